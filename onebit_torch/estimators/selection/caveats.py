"""What a fit warns of, since cross-validation cannot set it right. None of this chooses a fit."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor

CUT_SHORT = (
    "The fit stopped at about {columns:,} columns, though more would improve it. For a dense "
    "model, store the table with ob.pack_matrix, and fit ob.models.Ridge."
)
NOISE_WOULD_CHOOSE = (
    "At this penalty, the coding noise would choose many columns. The fit has fewer: those that "
    "lowered the same objective on held-out rows. More bits, or a second pass, come nearer to the "
    "exact Lasso."
)
READ_ONCE = (
    "The batches could be read only once, so the fit is exact on {columns:,} columns, and was not "
    "checked against the others. Give a list, a DataLoader, or another iterable that can restart."
)
WORSE_THAN_THE_MEAN = (
    "At this penalty, the fit does worse than the mean on held-out rows. A penalty that was chosen "
    "on exact rows, or on other ones, need not suit these. Let it be chosen anew."
)
NOT_HELD_OUT = (
    "No rows could be held out, since {cause}. The choice of columns assumes Gaussian data, and "
    "may take chance for an effect where columns or labels are rare. {remedy}."
)
_OUTSIZE = 4  # times the median: one fold of five then outweighs the other four
_LARGE_EFFECT = 0.05  # of y's variance; a user would want to know that one may have been missed
# Above both, exact rows gained 0.25 to 0.55 in R² on drawn tables. Real ones stayed below.
_NOISY_GAIN = 1.15  # the decoded variance of the predictions, over their true one
_CROWDED_SUPPORT = 0.05  # columns for each row


class CaveatWarning(UserWarning):
    """A result may be far from that of the exact rows, or of more of them."""


def warn_of(caveats: Iterable[str], prefix: str = "") -> None:
    for caveat in caveats:
        warnings.warn(prefix + caveat, CaveatWarning, stacklevel=2)


@contextmanager
def without_caveats() -> Iterator[None]:
    """Silence them for a result that is only scored, such as a point of a learning curve."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CaveatWarning)
        yield


def _is_dominated(powers: Tensor) -> bool:
    """Return whether the outsize ones among these parts of a unit variance hold most of it."""
    is_outsize = powers > _OUTSIZE * powers.median(0).values
    return bool(((powers * is_outsize).sum(0) > 1 / 2).any())


def uneven_rows(x_powers: Tensor, y_powers: Tensor, loud_share: float = 0.0) -> tuple[str, ...]:
    """Return a caveat if a few rows dominate x, or else any y.

    The powers split a variance of 1 among folds, along their first dimension. `loud_share` is
    the part of x's that lies in huge rows, which may be in all folds.
    """
    x_is_dominated = loud_share > 1 / 2 or _is_dominated(x_powers)
    for part, is_dominated in (("x", x_is_dominated), ("y", _is_dominated(y_powers))):
        if is_dominated:
            return (
                f"A few rows hold most of the variance of {part}, so they decide the fit, and "
                "held-out rows cannot judge it. Look for rows in the wrong units, or clip or "
                f"transform {part}.",
            )
    return ()


def few_rows(samples: float, width: int, unexplained: float, noise: float = 0.0) -> tuple[str, ...]:
    """Return a caveat if chance could hide a large effect among more columns than rows.

    The best of d unrelated columns explains 2 log d / n of the residual, and more with coding
    `noise`. `unexplained` is the residual's share of y.
    """
    chance = min(2 * math.log(width) * (1 + noise) / samples, 1) * min(unexplained, 1)
    if width <= samples or not chance > _LARGE_EFFECT:
        return ()
    return (
        f"With {samples:,.0f} rows and {width:,} columns, a column that explains under "
        f"{chance:.0%} of y cannot be told from chance, so the fit may miss large effects. Give "
        "it more rows, or fewer columns.",
    )


def drowned_effects(gain: float, columns: int, samples: float) -> tuple[str, ...]:
    """Return a caveat if a Lasso with this `gain` has spent its rows on coding noise."""
    if gain <= _NOISY_GAIN or columns <= _CROWDED_SUPPORT * samples:
        return ()
    return (
        "Many weak effects lie near the coding noise, so the exact rows may give a far better fit. "
        "Use more bits, or a second pass.",
    )
