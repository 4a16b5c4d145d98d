"""Averaging one bucket of values over the ranks. Gradients and local steps share it."""
