task: {file: shakespeare.txt, steps: 400, batch: 32}
timed: false
longer: [1.25, 1.5]
rates:
  float32: [0.01, 0.02, 0.04]
  onebit_local: [0.01, 0.02, 0.04]
  onebit_gradients: [0.02, 0.04, 0.08]
  diloco: [0.01, 0.02, 0.04]
  sparseloco: [0.005, 0.01, 0.02]
  powersgd: [0.01, 0.02, 0.04]
  onebit_adam: [0.01, 0.03, 0.1]
  lion: [0.003, 0.01, 0.03]
  sign_vote: [0.001, 0.003, 0.01]
  sign_feedback: [0.1, 0.3, 1.0]
extras:
  - {ranks: 2, steps: 2000, methods: [float32, onebit_local]}
  - {ranks: 4, steps: 400, methods: [float32, onebit_local]}
