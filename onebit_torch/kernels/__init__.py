"""The kernels that encode, decode and multiply bits.

`reference` defines each kernel in plain torch, and documents its formula and shapes. `cpu` (Numba)
and `gpu` (Triton) give the same results faster. `dispatch` chooses among the three, and `operators`
is how the rest of the library calls them. `layout`, `rotation` and `row_rotation` define the
formats.
"""
