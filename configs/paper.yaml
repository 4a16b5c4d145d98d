# The paper's eight panels, on its grids. It gives no constants. These were picked on a small pilot
# at one point of each panel, knowing the truth, and on other seeds than the runs use.
runs: 15
panels:
  - title: Covariance, sub-Gaussian
    estimator: covariance
    heavy_tailed: false
    sizes: [[2500, 3], [2700, 3], [2900, 3], [2700, 9]]
    n: [900, 1200, 1500, 1800, 2100, 2400, 2700]
    rate: [1, 0.5]
    schedules:
      x_scale: [subgaussian_scale, 0.585]
      threshold: [subgaussian_threshold, 0.31]
  - title: Covariance, heavy-tailed
    estimator: covariance
    heavy_tailed: true
    sizes: [[2200, 3], [2400, 3], [2600, 3], [2400, 9]]
    untruncated: [[2400, 9]]
    n: &grid [900, 1200, 1500, 1800, 2100, 2400]
    rate: [0, 0.25]
    schedules:
      x_scale: [heavy_tailed_scale, 1.04]
      x_truncate: [heavy_tailed_scale, 0.988]
      threshold: [heavy_tailed_threshold, 1.69]
  - title: QC-CS, sub-Gaussian
    estimator: qc_cs
    heavy_tailed: false
    sizes: &sizes [[2400, 3], [2200, 6], [2400, 6], [2600, 6]]
    n: *grid
    rate: [1, 0.5]
    schedules:
      x_scale: [subgaussian_scale, 0.42]
      y_scale: [subgaussian_scale, 0.49]
      threshold: [subgaussian_threshold, 0.21]
      penalty: [subgaussian_threshold, 0.115]
  - title: QC-CS, heavy-tailed
    estimator: qc_cs
    heavy_tailed: true
    sizes: *sizes
    untruncated: [[2400, 3]]
    n: *grid
    rate: [0, 0.25]
    schedules:
      x_scale: [heavy_tailed_scale, 0.462]
      x_truncate: [heavy_tailed_scale, 0.439]
      y_scale: [heavy_tailed_scale, 0.49]
      y_truncate: [heavy_tailed_scale, 0.465]
      threshold: [heavy_tailed_threshold, 0.44]
      penalty: [heavy_tailed_threshold, 0.2]
  - title: 1-bit CS, sub-Gaussian
    estimator: cs
    heavy_tailed: false
    sizes: [[2400, 3], [2200, 9], [2400, 9], [2600, 9]]
    n: *grid
    rate: [0.5, 0.5]
    schedules:
      y_scale: [sensing_subgaussian_scale, 0.68]
      penalty: [sensing_subgaussian_penalty, 0.47]
  - title: 1-bit CS, heavy-tailed
    estimator: cs
    heavy_tailed: true
    sizes: *sizes
    untruncated: [[2400, 3]]
    n: *grid
    rate: [0, 0.3333]
    schedules:
      x_truncate: [sensing_heavy_tailed_x_truncation, 0.5]
      y_scale: [sensing_heavy_tailed_scale, 0.68]
      y_truncate: [sensing_heavy_tailed_scale, 0.646]
      penalty: [sensing_heavy_tailed_penalty, 0.43]
  - title: Completion, sub-Gaussian
    estimator: completion
    heavy_tailed: false
    sizes: &ranks [[100, 1], [100, 2], [120, 2]]
    n: &entries [6000, 7000, 8000, 9000, 10000]
    rate: [0.5, 0.5]
    schedules:
      y_scale: [completion_subgaussian_scale, 0.16]
      penalty: [completion_subgaussian_penalty, 0.048]
  - title: Completion, heavy-tailed
    estimator: completion
    heavy_tailed: true
    sizes: *ranks
    untruncated: [[120, 2]]
    n: *entries
    rate: [0, 0.25]
    schedules:
      y_scale: [completion_heavy_tailed_scale, 0.128]
      y_truncate: [completion_heavy_tailed_scale, 0.122]
      penalty: [completion_heavy_tailed_penalty, 0.068]
