"""The kernels of `reference.level_encoding` that sum over a chunk. A task is a panel of columns."""

import numpy as np
import torch
from numpy import float32, float64, int8, int16, int32, int64, uint8, uint16, uint64
from torch import Tensor

from onebit_torch.kernels.cpu.lanes import (
    LANES,
    convert,
    load,
    maximum,
    minimum,
    prefetch,
    reinterpret,
    spread,
    store,
    where,
)
from onebit_torch.kernels.cpu.runtime import inlined, kernel, run
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.level_format import (
    ESCAPE,
    GROUP_OF_BYTE,
    GROUPS,
    MOST_VALUES,
    OUTLIER_RATIO,
    ROUNDING,
)
from onebit_torch.kernels.reference.level_encoding import (
    BIN_SHIFT,
    BIN_SIZES,
    BIN_START,
    BINS,
    FIRST_BIN,
)

_PANEL = 512  # columns; a row of them is long enough for the hardware to prefetch
_BAND = 8  # rows whose sums stay in registers
_LINE = _PANEL + 64  # between a panel's lines, which a power of two would put in one cache set
_PITCH = BINS + 32  # between two columns' bins; a power of two would crowd a few cache sets
_SQUARES = BIN_SIZES.square().numpy()
_MAGNITUDE = 2**63 - 1  # the bits of a float64 without its sign


def _panels(x: Tensor) -> int:
    return -(-x.shape[1] // _PANEL)


@inlined
def _read_bins(
    counts: np.ndarray, top: int, rows: int, most_outliers: int
) -> tuple[float, int, float]:
    """Return one column's scale, number of outliers and their bound, and clear its counts."""
    is_finite = counts[BINS - 1] == 0
    nonzero = rows - int(counts[0])
    counts[0] = 0
    bottom = top + 1
    found = 0
    while found < nonzero:
        bottom -= 1
        found += counts[bottom]
    below = 0
    total = 0.0
    bound = np.inf
    for own in range(bottom, top + 1):
        above = nonzero - below
        are_few = counts[own] > 0 and above <= most_outliers and above < below
        if are_few and _SQUARES[own] * below > OUTLIER_RATIO**2 * total:
            bound = np.sqrt(_SQUARES[own]) * BIN_START
            break
        below += counts[own]
        total += counts[own] * _SQUARES[own]
    for own in range(bottom, top + 1):
        counts[own] = 0
    return np.sqrt(total / rows) if is_finite else np.nan, nonzero - below, bound


@kernel
def _column_scales(
    first: int, last: int, x: np.ndarray, centers: np.ndarray, most_outliers: int, out: np.ndarray
) -> None:
    use_wide_vectors()
    rows, columns = x.shape
    counts = np.zeros(min(_PANEL, columns) * _PITCH, uint16)
    bins = np.zeros(_BAND * LANES, uint16)
    for left in range(first * _PANEL, last * _PANEL, _PANEL):
        width = min(_PANEL, columns - left)
        sums = np.zeros(_PANEL)
        tops = np.zeros(_PANEL, int32)
        for top in range(0, rows, _BAND):
            band = min(_BAND, rows - top)
            for j in range(0, width, LANES):
                used = min(width - j, LANES)
                center = load(centers, left + j, used)
                total = load(sums, j, LANES)
                highest = load(tops, j, LANES)
                for i in range(band):
                    prefetch(x, (top + i + _BAND) * columns + left + j)
                    values = load(x, (top + i) * columns + left + j, used)
                    deviations = convert(values - center, float64)
                    total = total + deviations
                    digits = (reinterpret(deviations, int64) & _MAGNITUDE) >> BIN_SHIFT
                    own = maximum(convert(digits, int32) - FIRST_BIN, spread(int32(0)))
                    own = minimum(own, spread(int32(BINS - 1)))
                    highest = maximum(highest, own)
                    store(bins, i * LANES, LANES, convert(own, uint16))
                store(sums, j, LANES, total)
                store(tops, j, LANES, highest)
                for i in range(band):
                    for lane in range(used):
                        counts[uint64((j + lane) * _PITCH) + bins[uint64(i * LANES + lane)]] += 1
        for j in range(width):
            scale, outliers, bound = _read_bins(counts[j * _PITCH :], tops[j], rows, most_outliers)
            out[0, left + j] = scale
            out[1, left + j] = sums[j] / rows
            out[2, left + j] = outliers
            out[3, left + j] = bound


def column_scales(x: Tensor, centers: Tensor, most_outliers: int) -> Tensor:
    out = x.new_empty((4, x.shape[1]), dtype=torch.float64)
    run(
        _column_scales,
        _panels(x),
        x.numel(),
        x.numpy(),
        centers.numpy(),
        most_outliers,
        out.numpy(),
    )
    return out


@inlined
def count_below(edges: np.ndarray, line: int, value: float) -> int:
    """Return how many of one line of 32 edges lie below the value."""
    count = int32(0)
    for k in range(MOST_VALUES):
        count = int32(count + int32(edges[uint64(line), uint64(k)] < value))
    return int(count)


@inlined
def _count_value(values: np.ndarray, counts: np.ndarray, column: int, value: float) -> bool:
    """Count one value in its column's rising list, and return whether there was room."""
    place = count_below(values, column, value)
    if place == MOST_VALUES or values[column, place] != value:
        if counts[column, MOST_VALUES - 1] or place == MOST_VALUES:
            return False
        for k in range(MOST_VALUES - 1, place, -1):
            values[column, k] = values[column, k - 1]
            counts[column, k] = counts[column, k - 1]
        values[column, place] = value
        counts[column, place] = 0
    counts[column, place] += 1
    return True


@kernel
def _distinct_values(
    first: int, last: int, x: np.ndarray, values: np.ndarray, counts: np.ndarray
) -> None:
    use_wide_vectors()
    for left in range(first * _PANEL, last * _PANEL, _PANEL):
        candidates = np.arange(left, min(left + _PANEL, x.shape[1]))
        remaining = len(candidates)
        for row in range(len(x)):
            kept = 0
            for k in range(remaining):
                column = candidates[k]
                if _count_value(values, counts, column, x[row, column]):
                    candidates[kept] = column
                    kept += 1
                else:
                    values[column] = np.inf
                    counts[column] = 0
            remaining = kept


def distinct_values(x: Tensor) -> tuple[Tensor, Tensor]:
    values = x.new_full((x.shape[1], MOST_VALUES), torch.inf)
    counts = torch.zeros_like(values, dtype=torch.int32)
    run(_distinct_values, _panels(x), x.numel(), x.numpy(), values.numpy(), counts.numpy())
    return values, counts


@inlined
def _round_band(
    x: np.ndarray, top: int, left: int, sides: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """Round up to 16 columns of one band of rows, and add to their sums.

    `sides`, `sums` and `out` are those of a panel, and start at these columns.
    """
    rows, columns = x.shape
    used = min(columns - left, LANES)
    center = load(sides, 0, LANES)
    factor = load(sides, _LINE, LANES)
    threshold = load(sides, 2 * _LINE, LANES)
    limit = convert(load(sides, 3 * _LINE, LANES), float32)
    zero = spread(float32(0))
    q_sum = qq_sum = e_sum = ee_sum = qe_sum = s_sum = su_sum = far_sum = far_squares = zero
    for row in range(top, min(top + _BAND, rows)):
        prefetch(x, (row + _BAND) * columns + left)
        values = load(x, row * columns + left, used)
        u = convert((values - center) * factor, float32)
        is_escape = maximum(u, zero - u) > limit
        far = where(is_escape, u, zero)
        u = where(is_escape, zero, u)
        levels = convert(u + where(u < 0, spread(float32(-ROUNDING)), ROUNDING), int32)
        store(out, (row - top) * _LINE, LANES, convert(where(is_escape, ESCAPE, levels), int8))
        q = convert(levels, float32)
        e = u - q
        s = where(is_escape, zero, where(values > threshold, 1, zero))
        q_sum = q_sum + q
        qq_sum = qq_sum + q * q
        e_sum = e_sum + e
        ee_sum = ee_sum + e * e
        qe_sum = qe_sum + q * e
        s_sum = s_sum + s
        su_sum = su_sum + s * u
        far_sum = far_sum + far
        far_squares = far_squares + far * far
    totals = q_sum, qq_sum, e_sum, ee_sum, qe_sum, s_sum, su_sum, far_sum, far_squares
    for line, total in enumerate(totals):
        store(sums, line * _LINE, LANES, load(sums, line * _LINE, LANES) + total)


@inlined
def _keep_row(level_bytes: np.ndarray, tallies: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = level_bytes[j]
    for j in range(len(out)):
        tallies[uint64(j * GROUPS) + GROUP_OF_BYTE[level_bytes[j]]] += 1


@kernel
def _round_to_levels(
    first: int,
    last: int,
    x: np.ndarray,
    sides: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    use_wide_vectors()
    rows, columns = x.shape
    levels = np.zeros(_BAND * _LINE, int8)
    level_bytes = levels.view(uint8)
    for left in range(first * _PANEL, last * _PANEL, _PANEL):
        width = min(_PANEL, columns - left)
        own_sides = np.zeros(len(sides) * _LINE, x.dtype)
        for line in range(len(sides)):
            for j in range(width):
                own_sides[line * _LINE + j] = sides[line, left + j]
        own_sums = np.zeros(len(sums) * _LINE, float32)
        tallies = np.zeros(_PANEL * GROUPS, int16)  # half the size of `counts`, for the first cache
        for top in range(0, rows, _BAND):
            for j in range(0, width, LANES):
                _round_band(x, top, left + j, own_sides[j:], own_sums[j:], levels[j:])
            for row in range(min(_BAND, rows - top)):
                _keep_row(level_bytes[row * _LINE :], tallies, out[top + row, left : left + width])
        for j in range(width):
            for group in range(GROUPS):
                counts[left + j, group] = tallies[j * GROUPS + group]
            for line in range(len(sums)):
                sums[line, left + j] = own_sums[line * _LINE + j]


def round_to_levels(
    x: Tensor, centers: Tensor, factors: Tensor, thresholds: Tensor, limits: Tensor, out: Tensor
) -> tuple[Tensor, Tensor]:
    counts = x.new_empty((x.shape[1], GROUPS), dtype=torch.int32)
    sums = x.new_zeros((9, x.shape[1]), dtype=torch.float32)
    sides = torch.stack([centers, factors, thresholds, limits]).numpy()
    results = counts.numpy(), sums.numpy(), out.numpy()
    run(_round_to_levels, _panels(x), x.numel(), x.numpy(), sides, *results)
    return counts, sums
