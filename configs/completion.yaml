# The paper's completion problem, with heavy-tailed noise.
d: 100
n: 10000
structure: 2
heavy_tailed: true
