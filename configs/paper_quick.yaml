# Each of the paper's estimators at a small size, in seconds.
runs: 2
workers: 1
out: runs/paper_quick
panels:
  - {title: Covariance, estimator: covariance, heavy_tailed: true, sizes: [[30, 3]],
     untruncated: [[30, 3]], n: [500, 4000], rate: [0, 0.25],
     schedules: {x_scale: [heavy_tailed_scale, 1.3], x_truncate: [heavy_tailed_scale, 1.2],
                 threshold: [heavy_tailed_threshold, 2.4]}}
  - {title: QC-CS, estimator: qc_cs, heavy_tailed: false, sizes: [[40, 3]], n: [500, 4000],
     rate: [1, 0.5],
     schedules: {x_scale: [subgaussian_scale, 0.7], y_scale: [subgaussian_scale, 0.9],
                 threshold: [subgaussian_threshold, 0.6], penalty: [subgaussian_threshold, 0.3]}}
  - {title: 1-bit CS, estimator: cs, heavy_tailed: false, sizes: [[40, 3]], n: [500, 4000],
     rate: [0.5, 0.5],
     schedules: {y_scale: [sensing_subgaussian_scale, 0.85],
                 penalty: [sensing_subgaussian_penalty, 0.65]}}
  - {title: Completion, estimator: completion, heavy_tailed: false, sizes: [[20, 1]],
     n: [600, 4000], rate: [0.5, 0.5],
     schedules: {y_scale: [completion_subgaussian_scale, 0.3],
                 penalty: [completion_subgaussian_penalty, 0.08]}}
