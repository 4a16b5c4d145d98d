tasks:
  - {file: shakespeare.txt, steps: 400, batch: 32, learning_rate: 0.02}  # tuned in comparison.yaml
  - {file: mnist.csv, steps: 240, batch: 64}
bits: [[1, 4], [1, 2]]
