# onebit covariance --config configs/covariance.yaml. Any flag may stand here, and flags override it.
d: 1000
n: 2700
structure: 3
bits: 1
batch_size: 256
