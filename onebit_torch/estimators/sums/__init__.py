"""Holding rows as running sums, and estimating from those."""
