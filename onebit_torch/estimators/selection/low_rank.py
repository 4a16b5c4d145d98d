"""The default completion: offsets and a low-rank part, with rank and shrinkage set by the data.

A direction joins when the residual's singular value exceeds the penalty, as under the nuclear
norm. The penalty is the residual's operator norm after its signs are flipped at random, which is
what noise alone gives: Horn's parallel analysis. The refit replaces the nuclear norm's shrinkage by
each row's and column's own: mean-field empirical Bayes, with Gaussian priors learned on the way.
"""

import warnings

import torch
from torch import Tensor

from onebit_torch.solvers.solution import ConvergenceWarning
from onebit_torch.solvers.sparse import Cells, balanced

_TOLERANCE = 3e-3  # of the predictions' change in three sweeps, beside the noise
_MAX_SWEEPS = 60  # of one refit; the next round goes on from where it stopped
_NEARLY_ALL = 0.9  # of the cells; with a tenth missing, overfitting the rest costs little
_CLEAR_MARGIN = 1.25  # the norm of a small matrix of noise varies by about a tenth
_TRIAL_MARGIN = 1.01  # only rules out ties, since the refit drops a direction that joined by chance
_FIRST_OFFSET_VARIANCE = 0.05  # of the values'; a prior with no spread would pin offsets at zero
_PINNED = 1e12  # a precision that holds its value fixed, and is still finite in float32
_EQUILIBRATION_SWEEPS = 3  # the scales need only be rough
_FEWEST_TRIED = 4  # directions in one round; after that the rank may double each time
_SMALLEST_NOISE = 1e-6  # of the values' variance: float32 sums resolve no less


def with_offsets(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """From (factors, offset) for each side, two factors whose product includes the offsets."""
    ones = [side.new_ones(len(side), 1) for side in (left, right)]
    return torch.cat([left, ones[0]], 1), torch.cat([right[:, :-1], ones[1], right[:, -1:]], 1)


class _Side:
    """Gaussian beliefs about the (factors, offset) of every row, or of every column."""

    def __init__(self, cells: Cells, axis: int, mean: Tensor, offsets: bool) -> None:
        self.lines = cells.lines[axis]
        self.mean = mean.clone()
        self.offsets = offsets
        self.weights = cells.weights[self.lines.order]
        self.totals = self.weights * cells.values[self.lines.order]
        self.seen = (cells.degrees[axis] > 0).to(mean.dtype)
        self.seen /= self.seen.sum()
        self.second = (mean.unsqueeze(2) * mean.unsqueeze(1)).flatten(1)

    def _prior(self, fresh: bool) -> tuple[Tensor, Tensor]:
        """Its precision, and that times its mean. Only the offset has a mean."""
        size = self.mean.shape[1]
        covariance = (self.seen @ self.second).view(size, size).double()
        center = covariance.new_zeros(size)
        center[-1] = self.seen @ self.mean[:, -1]
        variances = covariance.diagonal() - center.square()
        if fresh:
            variances[-1] += _FIRST_OFFSET_VARIANCE
        precision = 1 / variances.clamp_min(1 / _PINNED)
        if not self.offsets:
            precision[-1] = _PINNED
            center[-1] = 0
        return precision.to(self.mean.dtype), (precision * center).to(self.mean.dtype)

    def update(self, other: "_Side", noise: Tensor, fresh: bool) -> Tensor:
        """Refit given the other side. Returns the expected squared error, less Σ w value²."""
        size = self.mean.shape[1]
        precision, pull = self._prior(fresh)
        features = torch.cat([other.mean[:, :-1], torch.ones_like(other.mean[:, -1:])], 1)
        matches = self.lines.times(self.totals, torch.cat([features, other.mean[:, -1:]], 1))
        sums = self.lines.times(self.weights, torch.cat([features, other.mean[:, -1:]], 1))
        error = -2 * matches[:, -1].double().sum()
        for these, span, band in self.lines.bands(size * size):
            normal = band.times(self.weights[span], other.second).view(-1, size, size)
            # The last coordinate is the other side's offset. Move it into the target, and put
            # in its place the constant 1 that multiplies this side's offset.
            error += normal[:, -1, -1].double().sum()
            target = matches[these, :-1] - torch.cat([normal[:, -1, :-1], sums[these, -1:]], 1)
            normal[:, -1] = normal[:, :, -1] = sums[these, :-1]
            covariance = torch.linalg.inv_ex(normal / noise + precision.diag()).inverse
            mean = (covariance * (target / noise + pull).unsqueeze(1)).sum(2)
            second = covariance.addcmul_(mean.unsqueeze(2), mean.unsqueeze(1))
            self.mean[these] = mean
            self.second[these] = second.flatten(1)
            error += ((normal * second).sum((1, 2)) - 2 * (mean * target).sum(1)).double().sum()
        return error


def refit(
    cells: Cells, left: Tensor, right: Tensor, scatter: float, offsets: bool
) -> tuple[Tensor, Tensor, float]:
    """Posterior means, whose last columns are the offsets, and the noise's variance.

    The values have about unit variance. `scatter` is the squared error within repeated cells.
    """
    rows = _Side(cells, 0, left, offsets)
    cols = _Side(cells, 1, right, offsets)
    total = cells.weights.double().sum()
    residuals = cells.residuals(*with_offsets(left, right))
    power = (cells.weights * cells.values.square()).double().sum() + scatter
    noise = ((residuals.square() / cells.weights).double().sum() + scatter) / total
    for sweep in range(_MAX_SWEEPS):
        level = noise.clamp_min(_SMALLEST_NOISE).to(left.dtype)
        rows.update(cols, level, fresh=sweep == 0)
        noise = (power + cols.update(rows, level, fresh=sweep == 0)) / total
        if sweep % 3 == 2:
            before = residuals
            residuals = cells.residuals(*with_offsets(rows.mean, cols.mean))
            if (
                (residuals - before).square() / cells.weights
            ).sum() <= _TOLERANCE**2 * level * total:
                break
    return rows.mean, cols.mean, max(float(noise), _SMALLEST_NOISE)


def _equilibration(cells: Cells, residuals: Tensor) -> list[Tensor]:
    """Sinkhorn's scales, which give rows and columns like sums of squares.

    Without them a few busy rows would set the penalty. Half the mean is added to each sum, as in
    regularised spectral clustering, so that a row with one entry is not blown up.
    """
    scales = [torch.ones_like(degree) for degree in cells.degrees]
    squares = [residuals.square()[lines.order] for lines in cells.lines]
    for axis in (0, 1) * _EQUILIBRATION_SWEEPS:
        energy = cells.lines[axis].times(squares[axis], scales[1 - axis].square().unsqueeze(1))
        scales[axis] = (energy.squeeze(1) + energy.mean() / 2).clamp_min(1e-20).rsqrt()
    return scales


def _replicate_noise(cells: Cells, scatter: float) -> Tensor | None:
    """The size of each weighted residual under noise alone, where repeats of the cells tell it.

    Scrambled residuals overstate the noise when many directions are equally strong. But repeats
    may be copies that share their noise, so they are believed only if little is left to predict.
    """
    if (cells.weights >= 2).sum() < _NEARLY_ALL * cells.shape[0] * cells.shape[1]:
        return None
    variance = scatter / (cells.weights - 1).clamp_min(0).sum()
    return (cells.weights * variance.clamp_min(_SMALLEST_NOISE)).sqrt()


def _new_directions(
    cells: Cells, residuals: Tensor, scatter: float, count: int, margin: float
) -> tuple[Tensor, Tensor]:
    """Up to `count` directions in the residuals that are `margin` times as strong as noise."""
    row_scale, col_scale = _equilibration(cells, residuals)
    scales = row_scale[cells.rows] * col_scale[cells.cols]
    coins = torch.rand(len(scales), generator=torch.Generator().manual_seed(0)) < 0.5
    scrambling = torch.where(coins.to(scales.device), scales, -scales)
    penalty = cells.leading(residuals * scrambling, 1)[1]
    noise = _replicate_noise(cells, scatter)
    if noise is not None:
        penalty = penalty.minimum(_CLEAR_MARGIN * cells.leading(noise * scrambling, 1)[1])
    u, strengths, v = cells.leading(residuals * scales, count)
    joining = strengths > margin * penalty
    return u[:, joining] * row_scale.unsqueeze(1), v[:, joining] * col_scale.unsqueeze(1)


def _without_faded(
    cells: Cells, left: Tensor, right: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    """Drop directions that explain less than one noisy observation does."""
    u, v = balanced(left[:, :-1], right[:, :-1])
    explained = (cells.degrees[0] @ u.square()) * (cells.degrees[1] @ v.square())
    kept = explained > noise * cells.weights.sum()
    return torch.cat([u[:, kept], left[:, -1:]], 1), torch.cat([v[:, kept], right[:, -1:]], 1)


def fit_rank_and_factors(
    cells: Cells, left: Tensor, right: Tensor, scatter: float, offsets: bool, max_rank: int
) -> tuple[Tensor, Tensor]:
    """Grow and refit (factors, offset) for rows and columns until the residual looks like noise."""
    rank = -1
    while True:
        left, right = _without_faded(cells, *refit(cells, left, right, scatter, offsets))
        if left.shape[1] - 1 <= rank:
            return left, right
        rank = left.shape[1] - 1
        residuals = cells.residuals(*with_offsets(left, right))
        # At max_rank no refit can drop a false direction, so the warning needs clearer evidence.
        margin = _TRIAL_MARGIN if rank < max_rank else _CLEAR_MARGIN
        u, v = _new_directions(cells, residuals, scatter, max(rank, _FEWEST_TRIED), margin)
        if not u.shape[1] or rank >= min(cells.shape):
            return left, right
        if rank >= max_rank:
            message = f"The data holds more than max_rank={max_rank} directions. Raise max_rank."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            return left, right
        room = min(max_rank, *cells.shape) - rank
        u, v = cells.sized(residuals, u[:, :room], v[:, :room])
        left = torch.cat([u, left], 1)
        right = torch.cat([v, right], 1)
