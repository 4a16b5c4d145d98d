task: {file: mnist.csv, steps: 240, batch: 64}
bits: [32, 2, 1]
