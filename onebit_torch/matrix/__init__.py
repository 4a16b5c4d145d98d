"""The interface through which solvers see a matrix, and views that transform one."""
