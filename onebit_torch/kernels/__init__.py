"""Tensors in, bits out: a plain-torch reference, and the CPU and GPU kernels that equal it."""
