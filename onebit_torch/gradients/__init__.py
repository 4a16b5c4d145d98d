"""Gradients held as bits between backward and the optimizer's step."""
