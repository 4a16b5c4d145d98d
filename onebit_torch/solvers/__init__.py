"""Losses, penalties and the algorithms that minimise their sum, on unquantized tensors."""

from onebit_torch.solvers.losses import Quadratic, SquaredEntries
from onebit_torch.solvers.operators import Operator
from onebit_torch.solvers.penalties import L1, Box, Nuclear
from onebit_torch.solvers.proximal import path, proximal_gradient
from onebit_torch.solvers.solution import ConvergenceWarning, Solution, UnboundedError
from onebit_torch.solvers.splitting import admm
from onebit_torch.solvers.working_sets import lasso, lasso_path

__all__ = [
    "L1",
    "Box",
    "ConvergenceWarning",
    "Nuclear",
    "Operator",
    "Quadratic",
    "Solution",
    "SquaredEntries",
    "UnboundedError",
    "admm",
    "lasso",
    "lasso_path",
    "path",
    "proximal_gradient",
]
