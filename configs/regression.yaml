# The paper's QC-CS problem. `exact_x: true` makes it 1-bit compressed sensing.
d: 2400
n: 2400
structure: 6
exact_x: false
