task: {file: shakespeare.txt, steps: 200, batch: 2, pretrained: distilbert/distilgpt2}
tuning_steps: 50
longer: [1.25]
never_longer: [powersgd, sparseloco]
out: runs/pretrained
rates:
  float32: [0.0001, 0.0002, 0.0003]  # the outer two tie
  onebit_local: [0.0001, 0.0003]
  diloco: [0.0001, 0.0003]
  powersgd: [0.0001, 0.0003]
  sparseloco: [0.0001, 0.0003]
