"""Noticing rows that have moved away from their calibration."""

import warnings

from torch import Tensor

_FEWEST_TO_JUDGE = 64  # rows, from which a column's variance is known to about a fifth
_ENOUGH_TO_JUDGE = 256  # rows
_FAR = 10  # noise over the calibration's squared size, which is about 0.5 in rows like its sample
_SWAMPED = 0.85  # the noise's share of a decoded column's variance; 0.36 is usual at one bit


def warn_of_drift(values: Tensor, deviations: Tensor, sizes: Tensor) -> None:
    """Warn if decoded rows lie so far from their calibration that a column is nearly all noise."""
    if len(values) < _FEWEST_TO_JUDGE:
        return
    step = max(len(values) // _ENOUGH_TO_JUDGE, 1)
    noise = deviations[::step].median(0).values.square()
    is_far = noise > _FAR * sizes.to(noise).square()
    is_swamped = deviations[::step].square().mean(0) > _SWAMPED * values[::step].var(0)
    if (is_far & is_swamped).any():
        warnings.warn(
            "These rows have drifted from their calibration: their coding noise is several times "
            "a column's variance, so an estimate from them needs far more rows. Fit a new "
            "Calibration on recent rows, and give it to the sender and the receiver.",
            stacklevel=2,
        )
