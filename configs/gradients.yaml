tasks:
  - {file: shakespeare.txt, steps: 400, batch: 32}
  - {file: mnist.csv, steps: 240, batch: 64}
methods: [float32, fp16, powersgd, lattice, lattice+unbalanced, lattice+feedback, rotated, subtractive, plain]
ranks: [2, 4]
