"""What a regression is asked to solve, and what comes back for one response."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from onebit_torch.estimators.selection.penalty import Penalty


class Program(NamedTuple):
    """A regression's options, with the paper's ζ in the data's units. None is automatic."""

    penalties: Sequence[Penalty | None]  # for each response
    threshold: float | None
    fit_intercept: bool


class ResponseFit(NamedTuple):
    """The fit of one response. Its vectors are (d,) float64, in the data's units."""

    coef: Tensor
    errors: Tensor  # the standard errors of the coding noise
    penalty: Penalty
    scores: Tensor  # in any units: larger for the columns that came nearer to being chosen
    covariance: float  # of the prediction and y, as the coded rows tell it
    caveats: tuple[str, ...] = ()  # what the user must be warned of
