"""What a regression is asked to solve, and what comes back for one response."""

from typing import NamedTuple

from torch import Tensor


class Program(NamedTuple):
    """A regression's options, with the paper's λ and ζ in the data's units. None is automatic."""

    penalty: float | None
    threshold: float | None
    fit_intercept: bool


class ResponseFit(NamedTuple):
    """The fit of one response. Its vectors are (d,) float64, in the data's units."""

    coef: Tensor
    errors: Tensor  # the standard errors of the coding noise
    penalty: tuple[str, float]  # its kind, and its size for standardised columns
    scores: Tensor  # in any units: larger for the columns that came nearer to being chosen
    covariance: float  # of the prediction and y, as the coded rows tell it
