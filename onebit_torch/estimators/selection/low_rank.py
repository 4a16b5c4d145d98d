"""The default completion: offsets and a low-rank part, with rank and shrinkage set by the data.

The model is value_ij = a_i + b_j + u_i'v_j + noise. Throughout, `left` (rows, rank + 1) holds (u_i,
a_i), and `right` (columns, rank + 1) holds (v_j, b_j).

A direction joins when the residual's singular value exceeds the penalty, as under the nuclear norm.
The penalty is the residual's operator norm after its signs are flipped at random, which is what
noise alone gives: parallel analysis (Horn, 1965). The refit replaces the nuclear norm's shrinkage
by each row's and column's own: mean-field empirical Bayes, with Gaussian priors learned on the way
(as in Lim and Teh, 2007).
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


def _offsets_as_factors(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Return (u, a, 1) and (v, 1, b), whose product is the model with its offsets."""
    u = torch.cat([left, left.new_ones(len(left), 1)], 1)
    v = torch.cat([right[:, :-1], right.new_ones(len(right), 1), right[:, -1:]], 1)
    return u, v


class _FactorPosterior:
    """The Gaussian posterior of the (factors, offset) of every row, or of every column.

    A line is a row if `axis` is 0, and a column if it is 1. With k = rank + 1, `mean` is (lines,
    k), and `second_moments` is (lines, k²).
    """

    def __init__(self, cells: Cells, axis: int, mean: Tensor, offsets: bool) -> None:
        self.lines = cells.lines[axis]
        self.mean = mean.clone()
        self.offsets = offsets
        self.weights = cells.weights[self.lines.order]
        self.totals = self.weights * cells.values[self.lines.order]
        # The prior is the average over the lines that have an observation.
        self.prior_weights = (cells.degrees[axis] > 0).to(mean.dtype)
        self.prior_weights /= self.prior_weights.sum()
        self.second_moments = (mean.unsqueeze(2) * mean.unsqueeze(1)).flatten(1)

    def _prior(self, is_first_sweep: bool) -> tuple[Tensor, Tensor]:
        """Return the prior's diagonal precision, and that times its mean, both (k,).

        The prior is fitted to the lines' posteriors. Only the offset has a mean other than 0.
        """
        size = self.mean.shape[1]
        covariance = (self.prior_weights @ self.second_moments).view(size, size).double()
        center = covariance.new_zeros(size)
        center[-1] = self.prior_weights @ self.mean[:, -1]
        variances = covariance.diagonal() - center.square()
        if is_first_sweep:
            variances[-1] += _FIRST_OFFSET_VARIANCE
        precision = 1 / variances.clamp_min(1 / _PINNED)
        if not self.offsets:
            precision[-1] = _PINNED
            center[-1] = 0
        return precision.to(self.mean.dtype), (precision * center).to(self.mean.dtype)

    def update(self, other: "_FactorPosterior", noise: Tensor, is_first_sweep: bool) -> Tensor:
        """Refit every line given the other side. Return the expected squared error less Σ w value².

        For a line's cells with weights w, the other side's features f = (v, 1) and offsets b, and a
        prior of precision P and mean m:

            covariance = (Σ w E[f f'] / noise + P)⁻¹
            mean = covariance (Σ w E[f (value - b)] / noise + P m)
        """
        size = self.mean.shape[1]
        precision, precision_times_mean = self._prior(is_first_sweep)
        features = torch.cat([other.mean[:, :-1], torch.ones_like(other.mean[:, -1:])], 1)
        value_sums = self.lines.times(self.totals, torch.cat([features, other.mean[:, -1:]], 1))
        weight_sums = self.lines.times(self.weights, torch.cat([features, other.mean[:, -1:]], 1))
        error = -2 * value_sums[:, -1].double().sum()
        for lines, span, band in self.lines.bands(size * size):
            normal = band.times(self.weights[span], other.second_moments).view(-1, size, size)
            # The last coordinate is the other side's offset. Move it into the target, and put
            # in its place the constant 1 that multiplies this side's offset.
            error += normal[:, -1, -1].double().sum()
            offset_sums = torch.cat([normal[:, -1, :-1], weight_sums[lines, -1:]], 1)
            target = value_sums[lines, :-1] - offset_sums
            normal[:, -1] = normal[:, :, -1] = weight_sums[lines, :-1]
            covariance = torch.linalg.inv_ex(normal / noise + precision.diag()).inverse
            mean = (covariance * (target / noise + precision_times_mean).unsqueeze(1)).sum(2)
            second_moments = covariance.addcmul_(mean.unsqueeze(2), mean.unsqueeze(1))
            self.mean[lines] = mean
            self.second_moments[lines] = second_moments.flatten(1)
            line_errors = (normal * second_moments).sum((1, 2)) - 2 * (mean * target).sum(1)
            error += line_errors.double().sum()
        return error


def refit(
    cells: Cells, left: Tensor, right: Tensor, scatter: float, offsets: bool
) -> tuple[Tensor, Tensor, float]:
    """Return the posterior means of `left` and `right`, and the variance of the noise.

    Rows and columns are updated in turn. The values have about unit variance. `scatter` is the
    squared error within repeated cells.
    """
    rows = _FactorPosterior(cells, 0, left, offsets)
    cols = _FactorPosterior(cells, 1, right, offsets)
    total = cells.weights.double().sum()
    residuals = cells.residuals(*_offsets_as_factors(left, right))
    power = (cells.weights * cells.values.square()).double().sum() + scatter
    noise = ((residuals.square() / cells.weights).double().sum() + scatter) / total
    for sweep in range(_MAX_SWEEPS):
        level = noise.clamp_min(_SMALLEST_NOISE).to(left.dtype)
        rows.update(cols, level, is_first_sweep=sweep == 0)
        noise = (power + cols.update(rows, level, is_first_sweep=sweep == 0)) / total
        if sweep % 3 == 2:
            before = residuals
            residuals = cells.residuals(*_offsets_as_factors(rows.mean, cols.mean))
            change = ((residuals - before).square() / cells.weights).sum()
            if change <= _TOLERANCE**2 * level * total:
                break
    return rows.mean, cols.mean, max(float(noise), _SMALLEST_NOISE)


def _equilibration(cells: Cells, residuals: Tensor) -> list[Tensor]:
    """Return scales for the rows and the columns that even out their sums of squares (Sinkhorn).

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
    """Return the deviation of each weighted residual under noise alone, or None if it is unknown.

    Repeats of the cells tell it. Residuals with random signs overstate the noise when many
    directions are equally strong. But repeats may be copies that share their noise, so they are
    believed only if nearly every cell has them, and little is left to predict.
    """
    if (cells.weights >= 2).sum() < _NEARLY_ALL * cells.shape[0] * cells.shape[1]:
        return None
    variance = scatter / (cells.weights - 1).clamp_min(0).sum()
    return (cells.weights * variance.clamp_min(_SMALLEST_NOISE)).sqrt()


def _new_directions(
    cells: Cells, residuals: Tensor, scatter: float, count: int, margin: float
) -> tuple[Tensor, Tensor]:
    """Return up to `count` directions in the residuals that are `margin` times as strong as noise.

    They come as factors (rows, found) and (columns, found).
    """
    row_scale, col_scale = _equilibration(cells, residuals)
    scales = row_scale[cells.rows] * col_scale[cells.cols]
    coins = torch.rand(len(scales), generator=torch.Generator().manual_seed(0)) < 0.5
    signed_scales = torch.where(coins.to(scales.device), scales, -scales)
    penalty = cells.leading_singular_triplets(residuals * signed_scales, 1)[1]
    noise = _replicate_noise(cells, scatter)
    if noise is not None:
        penalty = penalty.minimum(
            _CLEAR_MARGIN * cells.leading_singular_triplets(noise * signed_scales, 1)[1]
        )
    u, strengths, v = cells.leading_singular_triplets(residuals * scales, count)
    joining = strengths > margin * penalty
    return u[:, joining] * row_scale.unsqueeze(1), v[:, joining] * col_scale.unsqueeze(1)


def _drop_weak_directions(
    cells: Cells, left: Tensor, right: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    """Drop directions that explain less than one noisy observation does."""
    u, v = balanced(left[:, :-1], right[:, :-1])
    explained = (cells.degrees[0] @ u.square()) * (cells.degrees[1] @ v.square())
    kept = explained > noise * cells.weights.sum()
    left = torch.cat([u[:, kept], left[:, -1:]], 1)
    right = torch.cat([v[:, kept], right[:, -1:]], 1)
    return left, right


def fit_rank_and_factors(
    cells: Cells, left: Tensor, right: Tensor, scatter: float, offsets: bool, max_rank: int
) -> tuple[Tensor, Tensor]:
    """Return `left` and `right`, grown and refitted until the residual looks like noise."""
    rank = -1
    while True:
        left, right, noise = refit(cells, left, right, scatter, offsets)
        left, right = _drop_weak_directions(cells, left, right, noise)
        if left.shape[1] - 1 <= rank:  # the refit kept none of the new directions
            return left, right
        rank = left.shape[1] - 1
        residuals = cells.residuals(*_offsets_as_factors(left, right))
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
        u, v = cells.scaled_to_residuals(residuals, u[:, :room], v[:, :room])
        left = torch.cat([u, left], 1)
        right = torch.cat([v, right], 1)
