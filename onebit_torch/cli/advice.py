"""Saying why a fit is far worse than its full-precision twin, and which --bits would serve."""

import math
from copy import copy
from typing import Any

from onebit_torch.cli.job import Job
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.selection.caveats import without_caveats

_FAR_WORSE = 0.1  # of R²
_CLOSE = 0.025
_RATINGS_WEIGHT = 1 / 3  # so that ratings are far worse from about a fifth more error
_TRIED_BITS = (2, 3, 4, 6, 8)
_MOST_TRIED_ENTRIES = 1 << 22  # up to here, fitting again takes a second or so


def _shortfall(errors: dict[str, float], exact: dict[str, float]) -> float:
    """Return how far R² falls short of the exact fit's, or a comparable number for ratings."""
    if "held_out_r2" in errors and "held_out_r2" in exact:
        return exact["held_out_r2"] - errors["held_out_r2"]
    if errors.get("held_out_rmse") and exact.get("held_out_rmse"):
        return _RATINGS_WEIGHT * (1 - (exact["held_out_rmse"] / errors["held_out_rmse"]) ** 2)
    return 0.0


@without_caveats()
def _fewest_sufficient_bits(job: Job, options: Any) -> int | None:
    """Return the fewest bits with which a new fit comes close to the exact one."""
    assert job.new_estimator is not None and job.errors is not None
    trial = copy(options)
    larger = [bits for bits in _TRIED_BITS if bits > options.bits]
    for bits in larger:
        trial.bits = bits
        estimator = job.new_estimator(trial)
        for batch in job.batches():
            estimator.update(*batch)
        if _shortfall(job.errors(estimator.compute()), job.baseline) <= _CLOSE:
            return bits
    return None


def advice(job: Job, fitted: Estimator, errors: dict[str, float], options: Any) -> str | None:
    """Return two sentences if the fit is far worse than the exact one, else None."""
    shortfall = _shortfall(errors, job.baseline)
    if job.new_estimator is None or not shortfall > _FAR_WORSE:
        return None
    spent = "one bit" if options.bits == 1 else f"{options.bits} bits"
    cause = (
        f"This is far worse than full precision: {fitted.n_samples:,} rows are too few for the "
        f"noise of {spent} to average out."
    )
    no_bits_serve = f"{cause} Even --bits 8 falls short, so look for outlying rows, or add rows."
    if options.bits >= _TRIED_BITS[-1]:
        return no_bits_serve
    if fitted.n_samples * sum(fitted.widths or [1]) > _MOST_TRIED_ENTRIES:
        more = math.ceil(math.log(shortfall / _CLOSE, 4))  # each bit quarters the noise
        return f"{cause} About --bits {min(options.bits + more, 8)} should serve."
    bits = _fewest_sufficient_bits(job, options)
    if bits is None:
        return no_bits_serve
    return f"{cause} With --bits {bits} it comes close."
