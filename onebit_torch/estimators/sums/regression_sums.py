"""The running sums of a regression: x's scatter, y's moments, and the products between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from onebit_torch.estimators.holding import memory_limits
from onebit_torch.estimators.holding.forms import SumsForm
from onebit_torch.estimators.holding.totals import State, Sums, SumWeights, Tally
from onebit_torch.estimators.sums.coding_noise import BlockSums, SupportNoise
from onebit_torch.estimators.sums.columns import ColumnSums
from onebit_torch.estimators.sums.folds import FoldSums
from onebit_torch.estimators.sums.scatter import Scatter
from onebit_torch.schemes.summary import Summary

_FOLDED_SIZE = 3  # times the memory: the folds' halves, their copy, and the squares for a solve


@dataclass
class RegressionSums(Sums):
    """The sums of a regression of k responses on d columns.

    `cross` (d, k) is the scatter between the columns of x and those of y. `fourth_powers` (d,) sums
    the fourth powers of x about each batch's mean, for the batches whose coding does not hide them.
    `folds` is None if any of the rows were added without them.
    """

    x: Scatter
    y: ColumnSums = field(metadata={"prefix": "y_"})
    cross: Tensor
    fourth_powers: Tensor
    blocks: BlockSums
    folds: FoldSums | None = field(default=None, metadata={"prefix": "fold_"})

    @classmethod
    def empty(
        cls, width: int, outputs: int, device: torch.device, blocked: bool = False
    ) -> "RegressionSums":
        x = Scatter.empty(width, device)
        blocks = BlockSums.empty(width, outputs, device, blocked)
        return cls(
            x,
            ColumnSums.empty(outputs, device),
            x.scatter.new_zeros(width, outputs),
            x.scatter.new_zeros(width),
            blocks,
        )

    def add(self, x: Summary, y: Summary, weights: SumWeights) -> None:
        x_shift = self.x.add(x, weights)
        y_shift = self.y.add(y.columns, weights)
        products = x.products_with(y) * (weights.added / x.rows)
        self.cross = (weights.decay * self.cross + products).addr_(x_shift, y_shift)
        self.fourth_powers = weights.decay * self.fourth_powers + weights.added * x.fourth_moments()
        self.blocks.add(x, y, torch.cat([x_shift, y_shift]), weights)
        if self.folds is not None:
            # Coding noise hides float32's rounding, unless decay has left the origin far behind.
            dtype = torch.float32 if x.is_coded and weights.decay == 1 else torch.float64
            mean = torch.cat([x.columns.mean, y.columns.mean])
            self.folds.add(torch.cat([x.centred(), y.centred()], 1), mean, weights, dtype)

    def merge(self, other: "RegressionSums", weights: SumWeights) -> None:
        x_shift = self.x.merge(other.x, weights)
        y_shift = self.y.merge(other.y, weights)
        self.cross = (self.cross + other.cross).addr_(x_shift, y_shift)
        self.fourth_powers = self.fourth_powers + other.fourth_powers
        self.blocks.merge(other.blocks, torch.cat([x_shift, y_shift]))
        if other.folds is None:
            self.folds = None
        elif self.folds is not None:
            self.folds.merge(other.folds)

    def moments(self, weight: float, about_zero: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean products of x with x (d, d), x with y (d, k), and each y with itself."""
        x = self.x.columns
        y = self.y
        gram = self.x.second_moments(weight, about_zero)
        power = y.variance / weight
        cross = self.cross / weight * x.control_factor().unsqueeze(1) * y.control_factor()
        if about_zero:
            return gram, cross.addr_(x.mean, y.mean), power + y.mean.square()
        return gram, cross, power

    def noise_on(self, support: Tensor, output: int, tally: Tally) -> SupportNoise:
        """Return what the standard errors of one response's coefficients on these columns need."""
        x = self.x.columns
        y = self.y
        size = len(support)
        scatter = self.cross.new_zeros(size + 1, size + 1)
        scatter[:-1, :-1] = self.x.scatter[support][:, support]
        scatter[:-1, -1] = self.cross[support, output]
        variances = torch.cat([x.variance[support], y.variance[output, None]])
        within = (scatter.triu_(1) + scatter.T).diagonal_scatter(variances)
        if len(self.blocks.between):
            joint = torch.nn.functional.pad(support, (0, 1), value=self.x.width + output)
            within -= self.blocks.between[joint][:, joint]
        noise = torch.cat([x.noise[support], y.noise[output, None]])
        return SupportNoise(
            within=within / tally.weight,
            noise=noise / tally.weight,
            co_variances=self.blocks.co_variances[support, output] / tally.weight,
            orthogonal=float(self.blocks.blocked) / tally.weight,
            samples=tally.effective_samples,
        )


def folded_bytes(width: int) -> int:
    """Return what sums of so many columns need with their folds, while they are solved."""
    return _FOLDED_SIZE * memory_limits.sums_bytes(width)


def folds_fit(width: int, device: torch.device) -> bool:
    """Return whether sums of so many columns leave room for their folds."""
    return folded_bytes(width) <= memory_limits.memory_of(device)


class RegressionForm(SumsForm[RegressionSums]):
    """The form that holds batches (x, y) as `RegressionSums`."""

    def empty(self, widths: Sequence[int], device: torch.device) -> RegressionSums:
        sums = RegressionSums.empty(widths[0], widths[1], device)
        if folds_fit(sum(widths), device):
            sums.folds = FoldSums.empty(sum(widths), device)
        return sums

    def add(self, held: RegressionSums, contents: Sequence[Summary], weights: SumWeights) -> None:
        held.add(contents[0], contents[1], weights)

    def merge(self, ours: RegressionSums, theirs: RegressionSums, weights: SumWeights) -> None:
        ours.merge(theirs, weights)

    def widths(self, held: RegressionSums) -> Sequence[int]:
        return held.cross.shape

    def load(self, saved: State, device: torch.device) -> RegressionSums:
        width = len(saved["mean"])
        outputs = len(saved["y_mean"])
        blocked = len(saved["between"]) > 0
        like = RegressionSums.empty(width, outputs, torch.device("meta"), blocked)
        if "fold_products" in saved:
            like.folds = FoldSums.empty(width + outputs, like.device)
        return like.filled(saved, device)

    def could_hold(self, held: RegressionSums, samples: int) -> bool:
        return held.folds is None or int(held.folds.dealt) == samples

    def migrated(self, saved: State, tally: Tally) -> State:
        """Fill in a state of version 1, which had one response, one path, and no blocks."""
        blocks = BlockSums.empty(len(saved["mean"]), 1, saved["mean"].device)
        blocks.co_variances.addr_(saved["variance"] / tally.weight, saved["y_variance"])
        added = {
            "cross": saved["cross"].unsqueeze(1),
            "fourth_powers": 0 * saved["mean"],
            "start": saved["start"].unsqueeze(0),
            "start_points": torch.tensor([len(saved["start"])], device="cpu"),
        }
        return saved | blocks.tensors() | added
