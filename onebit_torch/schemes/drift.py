"""Noticing rows that have moved away from their calibration."""

import warnings

from torch import Tensor

_FEWEST_TO_JUDGE = 64  # rows, from which a column's variance is known to about a fifth
_ENOUGH_TO_JUDGE = 256  # rows
_DROWNED = 0.75  # the noise's share of a decoded column's variance; 0.36 is usual at one bit
_MOST_COLUMNS = 0.75  # in sorted data, up to about half of the columns can be constant for a while


def warn_of_drift(values: Tensor, deviations: Tensor) -> None:
    """Warn if decoded calibrated rows are nearly all noise, as they are far from their centres."""
    if len(values) < _FEWEST_TO_JUDGE:
        return
    step = max(len(values) // _ENOUGH_TO_JUDGE, 1)
    noise = deviations[::step].median(0).values.square()
    noisy = noise > 0
    drowned = noise[noisy] > _DROWNED * values[::step].var(0)[noisy]
    if drowned.sum() > _MOST_COLUMNS * len(drowned):
        warnings.warn(
            "These rows have drifted from their calibration: their coding noise is several times "
            "their variance, so an estimate from them needs far more rows. Fit a new Calibration "
            "on recent rows, and give it to the sender and the receiver.",
            stacklevel=2,
        )
