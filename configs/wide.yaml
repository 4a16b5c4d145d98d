# make demo: the paper's QC-CS problem, far too wide for d × d sums.
d: 100000
n: 4096
structure: 10
