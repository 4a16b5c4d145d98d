"""Seeded tables that are not Gaussian, each with a real target or one of pure noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

EFFECTS = 5  # columns that a real target depends on
_NEW_ROWS = 2000  # on which a fit is scored
_NOISE_SHARE = 0.2  # of a real target's variance, or of its small effects' beside a dominant one
_RARE_LABEL = 0.05
_FEW_ROWS = 40
_COPIES = 20  # of each column

Random = np.random.Generator
Shape = tuple[int, int]


class Drawn(NamedTuple):
    """Rows to fit, and new ones. The label marks the larger values of y."""

    x: np.ndarray
    y: np.ndarray
    label: np.ndarray
    new_x: np.ndarray
    new_y: np.ndarray
    new_label: np.ndarray


def _gaussian(random: Random, shape: Shape) -> np.ndarray:
    return random.standard_normal(shape, np.float32)


def _sparse(random: Random, shape: Shape) -> np.ndarray:
    """As after a ReLU: from 2% to 16% of a column is active."""
    return (_gaussian(random, shape) - random.uniform(1, 2, shape[1])).clip(0)


def _rare(random: Random, shape: Shape) -> np.ndarray:
    """As rare variants are: 1 in 1% to 5% of the rows."""
    return random.random(shape, np.float32) < random.uniform(0.01, 0.05, shape[1])


def _heavy_tailed(random: Random, shape: Shape) -> np.ndarray:
    return random.standard_t(3, shape)


def _duplicated(random: Random, shape: Shape) -> np.ndarray:
    distinct = _gaussian(random, (shape[0], shape[1] // _COPIES + 1))
    return distinct.repeat(_COPIES, 1)[:, : shape[1]]


KINDS: dict[str, Callable[[Random, Shape], np.ndarray]] = {
    "sparse": _sparse,
    "rare": _rare,
    "heavy-tailed": _heavy_tailed,
    "duplicated": _duplicated,
    "a dominant column": _gaussian,
    "an outlying row": _gaussian,
    "few rows": _gaussian,
    "sorted": _sparse,
}


def draw(kind: str, is_real: bool, shape: Shape, seed: int) -> Drawn:
    """Return a table of this kind. A target that is not real is a rare label, unrelated to x."""
    random = np.random.default_rng([seed, list(KINDS).index(kind), is_real])
    rows = _FEW_ROWS if kind == "few rows" else shape[0]
    x = KINDS[kind](random, (rows + _NEW_ROWS, shape[1])).astype(np.float32)
    support = np.arange(EFFECTS) * (shape[1] // EFFECTS)
    coef = random.choice([-1, 1], EFFECTS) * random.uniform(0.7, 1.3, EFFECTS)
    coef /= x[:, support].std(0)
    noise = (EFFECTS * _NOISE_SHARE / (1 - _NOISE_SHARE)) ** 0.5 * random.standard_normal(len(x))
    if kind == "a dominant column":
        coef[0] *= 20
    if kind == "an outlying row":
        x[random.integers(rows)] *= 1000
    y = x[:, support] @ coef + noise
    label = y > np.quantile(y, 0.75)
    if not is_real:
        cases = max(_RARE_LABEL, 5 / rows)  # so that each fold can have one
        label = np.concatenate([random.permutation(n) < cases * n for n in (rows, _NEW_ROWS)])
        y = label.astype(float)
    seen = y[:rows].argsort(kind="stable") if kind == "sorted" else np.arange(rows)
    y = y.astype(np.float32)
    return Drawn(x[seen], y[seen], label[seen], x[rows:], y[rows:], label[rows:])
