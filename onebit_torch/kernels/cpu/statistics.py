"""Column statistics in one pass. The work is split by shape alone, never by thread count."""

import numpy as np
import torch
from numpy import float32, float64
from torch import Tensor

from onebit_torch.kernels.cpu.runtime import kernel, run, summing_kernel
from onebit_torch.kernels.cpu.vectors import larger, smaller, use_wide_vectors

_MAX_PARTS = 32  # fixed, so that the sums do not depend on the number of threads
_PART_ROWS = 128  # with fewer, adding up the parts would be much of the work
_TILE = 128  # columns, of which 16 rows of scratch take 8 KB


@kernel
def _row_moments(
    first: int, last: int, x: np.ndarray, sums: np.ndarray, extremes: np.ndarray
) -> None:
    """Summarise the columns of x (rows, columns). A task is one part of the rows.

    `sums` (parts, 2, columns) gets the sums of x - x[0] and of its square. `extremes`, of the same
    shape, gets the minimum and the maximum.
    """
    use_wide_vectors()
    rows, columns = x.shape
    origin = x[0].astype(float64)  # sums about the first row do not cancel when the mean is large
    for part in range(first, last):
        start = rows * part // len(sums)
        stop = rows * (part + 1) // len(sums)
        total = sums[part, 0]
        squares = sums[part, 1]
        low = extremes[part, 0]
        high = extremes[part, 1]
        for j in range(columns):
            low[j] = high[j] = x[start, j]
        fours = stop - (stop - start) % 4
        for row in range(start, fours, 4):
            r0 = x[row]
            r1 = x[row + 1]
            r2 = x[row + 2]
            r3 = x[row + 3]
            for j in range(columns):
                a = r0[j] - origin[j]
                b = r1[j] - origin[j]
                c = r2[j] - origin[j]
                d = r3[j] - origin[j]
                total[j] += (a + b) + (c + d)
                squares[j] += (a * a + b * b) + (c * c + d * d)
            for j in range(columns):
                low[j] = smaller(low[j], smaller(smaller(r0[j], r1[j]), smaller(r2[j], r3[j])))
                high[j] = larger(high[j], larger(larger(r0[j], r1[j]), larger(r2[j], r3[j])))
        for row in range(fours, stop):
            for j in range(columns):
                total[j] += x[row, j] - origin[j]
                squares[j] += (x[row, j] - origin[j]) ** 2
                low[j] = smaller(low[j], x[row, j])
                high[j] = larger(high[j], x[row, j])


@summing_kernel
def _run_moments(
    first: int, last: int, x: np.ndarray, sums: np.ndarray, extremes: np.ndarray
) -> None:
    """Do as `_row_moments` for x (outer, columns, inner), in one part. A task is one column."""
    use_wide_vectors()
    for column in range(first, last):
        low = high = x[0, column, 0]
        origin = float64(low)
        total = 0.0
        squares = 0.0
        for outer in range(len(x)):
            values = x[outer, column]
            for i in range(len(values)):
                total += values[i] - origin
                squares += (values[i] - origin) * (values[i] - origin)
                low = smaller(low, values[i])
                high = larger(high, values[i])
        sums[0, 0, column] = total
        sums[0, 1, column] = squares
        extremes[0, 0, column] = low
        extremes[0, 1, column] = high


def moments(x: Tensor) -> Tensor:
    values = (x.view(1, 1, -1) if x.shape[1] == 1 else x).numpy()
    outer, columns, inner = values.shape
    parts = min(_MAX_PARTS, -(-outer // _PART_ROWS)) if inner == 1 else 1
    sums = np.zeros((parts, 2, columns))
    extremes = np.empty((parts, 2, columns), values.dtype)
    if inner == 1:
        run(_row_moments, parts, values.size, values.reshape(outer, columns), sums, extremes)
    else:
        run(_run_moments, columns, values.size, values, sums, extremes)
    with np.errstate(all="ignore"):
        mean, mean_square = sums.sum(0) / (outer * inner)
        std = np.sqrt(np.maximum(mean_square - mean * mean, 0))
        nan_or_zero = 0 * mean  # the vectorised minimum and maximum may skip a NaN
        low = extremes[:, 0].min(0) + nan_or_zero
        high = extremes[:, 1].max(0) + nan_or_zero
        return torch.from_numpy(np.stack([mean + values[0, :, 0], std, low, high]))


@summing_kernel
def _tail_sums(
    first: int,
    last: int,
    x: np.ndarray,
    every: int,
    mean: np.ndarray,
    inverse_std: np.ndarray,
    radii: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add `reference.tail_sums` to `out` (3, radii, columns). A task is `_TILE` columns."""
    use_wide_vectors()
    rows, columns = x.shape
    z = np.empty((16, _TILE), float32)
    for start in range(first * _TILE, min(last * _TILE, columns), _TILE):
        stop = min(start + _TILE, columns)
        center = mean[start:stop]
        factor = inverse_std[start:stop]
        for top in range(0, rows, 16 * every):
            z[:] = 0
            for r in range(min(16, -(-(rows - top) // every))):
                values = x[top + r * every, start:stop]
                standard = z[r]
                for j in range(len(values)):
                    standard[j] = (values[j] - center[j]) * factor[j]
            flat = z.reshape(-1)
            for k in range(len(radii)):
                radius = radii[k, start:stop]
                signed = out[0, k, start:stop]
                absolute = out[1, k, start:stop]
                squared = out[2, k, start:stop]
                for j in range(len(radius)):
                    signed_sum = absolute_sum = squared_sum = float32(0)
                    for r in range(16):
                        value = flat[np.uint64(r * _TILE + j)]
                        excess = value - smaller(larger(value, -radius[j]), radius[j])
                        signed_sum = signed_sum + excess
                        absolute_sum = absolute_sum + abs(excess)
                        squared_sum = squared_sum + excess * excess
                    signed[j] += signed_sum
                    absolute[j] += absolute_sum
                    squared[j] += squared_sum


def tail_sums(x: Tensor, every: int, mean: Tensor, inverse_std: Tensor, radii: Tensor) -> Tensor:
    out = radii.new_zeros((3, *radii.shape))
    arrays = mean.numpy(), inverse_std.numpy(), radii.numpy(), out.numpy()
    run(_tail_sums, -(-x.shape[1] // _TILE), 4 * x.numel() // every, x.numpy(), every, *arrays)
    return out
