"""What a calibration learns from its sample: each column's centre and size, and principal axes."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels import rotation
from onebit_torch.kernels.row_rotation import LONGEST_SEGMENT

_TAIL = 0.05  # of the rows, at each end: it tames heavy tails, and barely shrinks a normal
_LIKE_SIZES = 8  # columns within this factor of the median keep their units under a basis
_PRIOR_ROWS = 1 / 8  # for each column: enough to rank the axes that a short sample does not span
_SPARE = 0.09  # the share of the bits that scales may add, which keeps a file within 1.1 times
_MOST_SEGMENTS = 6  # of a basis, for each of which a row pays a 16-bit scale
_BISECTIONS = 40  # of the water level's logarithm, which then parts any two unlike variances
_FEW_RARE = 1 / 16  # of the columns; more, such as the pixels of a border, would take many bits
_SPARSE = 0.75  # a column is sparse if at least a quarter of its rows share one value


def centers_and_sizes(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the winsorised means and deviations of float64 (rows, columns), and which are rare.

    A rare column has one value in nearly all rows. That is its centre, and its size is that of its
    other values. A constant column is a rare one whose size has to be guessed.
    """
    rows, width = x.shape
    cut = int(_TAIL * rows)
    ordered = x.sort(0).values
    low = ordered[cut]
    median = ordered[rows // 2]
    high = ordered[rows - 1 - cut]
    size, center = torch.std_mean(x.clamp(low, high), 0, correction=0)
    spread = (x - median).square().mean(0).sqrt()
    others = (x != median).double().mean(0)
    # Winsorising would cut a sparse column's signal, which lies in its tails. And the floor keeps
    # one column's outliers from adding more to a row's norm than all the others do together.
    size = torch.where(others < _SPARSE, x.std(0, correction=0), size).maximum(spread / width**0.5)
    rare = low == high
    size = torch.where(rare, spread / others.sqrt(), size)
    known = size > 0
    peers = size[known & rare] if (known & rare).any() else size[known]
    guess = peers.median() if len(peers) else size.new_ones(())
    return torch.where(rare, median, center), torch.where(known, size, guess), rare


def basis_units(x: Tensor, sizes: Tensor, rare: Tensor) -> Tensor:
    """Return the unit in which a basis measures each column.

    Columns of like sizes are taken to share their units, so that the plain squared error is least.
    A few rare columns, such as flags, each count as much as a usual column, or they would be lost.
    """
    usual = sizes.median()
    units = sizes / (sizes / usual).clamp(1 / _LIKE_SIZES, _LIKE_SIZES)
    deviations = x.std(0, correction=0)
    flags = rare & (deviations > 0)
    if flags.sum() > _FEW_RARE * len(sizes):
        return units
    return (deviations / usual).where(flags, units)


def principal_axes(centred: Tensor, sizes: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """Return the variances and axes in these units, largest first.

    The covariance is shrunk toward its diagonal.
    """
    rows, width = centred.shape
    standard = centred / units
    scatter = standard.T @ standard
    prior = (scatter.diagonal() / rows).minimum((sizes / units).square())
    scatter.diagonal().add_(prior, alpha=_PRIOR_ROWS * width)
    variances, axes = torch.linalg.eigh(scatter / (rows + _PRIOR_ROWS * width))
    floor = 1e-12 * float(variances[-1])  # below it, an eigenvalue is rounding error
    if floor == 0:
        floor = 1.0
    return variances.flip(0).clamp_min(floor), axes.flip(1)


@cache
def _distortions() -> np.ndarray:
    """Return the share of an axis's variance that shrunk decoding loses, at 0 to 8 bits."""
    noise = np.array([rotation.relative_noise(bits) for bits in range(1, 9)])
    return np.concatenate([[1], noise / (1 + noise)])


def _row_bytes(bits: np.ndarray) -> int:
    """Return the bytes of a row's codes and scales, if its axes get these bits."""
    counts = np.bincount(bits, minlength=9)[1:]
    return int((-(-counts * np.arange(1, 9) // 8) + 2 * -(-counts // LONGEST_SEGMENT)).sum())


def _water_filled(variances: np.ndarray, choices: list[int], budget: int) -> np.ndarray:
    """Return each axis's bits that minimise distortion + λ bits, at the least λ that fits."""
    options = np.array(choices)
    low = np.log(variances[-1]) - 20
    high = np.log(variances[0]) + 1
    losses = np.outer(variances, _distortions()[options])
    best = np.zeros(len(variances), int)
    for _ in range(_BISECTIONS):
        level = (low + high) / 2
        bits = options[(losses + np.exp(level) * options).argmin(1)]
        if _row_bytes(bits) <= budget:
            best = bits
            high = level
        else:
            low = level
    if not best.any():
        best[0] = max(choices)
    return best


def allocated_bits(variances: Tensor, bits: int) -> Tensor:
    """Return each axis's bits, by reverse water-filling (Cover and Thomas, section 10.3.3).

    Every number of bits in use costs a scale, so they are dropped one by one while that pays.
    """
    values = variances.numpy()
    entries = bits * len(variances)
    budget = max(int((1 + _SPARE) * entries / 8), -(-entries // 8) + 2)

    def loss(choices: list[int]) -> float:
        return float(values @ _distortions()[_water_filled(values, choices, budget)])

    choices = sorted({0, *_water_filled(values, list(range(9)), budget + 16).tolist()})
    while len(choices) > 2:
        fewer = min(([c for c in choices if c != dropped] for dropped in choices[1:]), key=loss)
        if len(choices) <= _MOST_SEGMENTS + 1 and loss(fewer) >= loss(choices):
            break
        choices = fewer
    return torch.from_numpy(_water_filled(values, choices, budget).astype(np.uint8))
