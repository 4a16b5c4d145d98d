"""What an estimator needs of a batch that `rotated_columns` coded."""

from itertools import groupby

import torch
from torch import Tensor

from onebit_torch.kernels import rotation
from onebit_torch.schemes.base import Code
from onebit_torch.schemes.column_blocks import block_moments, block_rows, decode_with_moments
from onebit_torch.schemes.summary import Blocks, Columns, Summary, mixed_products, upper_bands

_SAMPLED_ENTRIES = 1 << 17  # enough to measure the tails, and cheap beside the products


class RotatedColumnsSummary(Summary):
    """A summary that takes products within each block in float32, in units of the column's spread.

    The blocks' means are exact, and their scatter is added in float64.
    """

    keeps_pair_noise = True

    def __init__(self, code: Code) -> None:
        self.rows = code.rows
        self._sizes = block_rows(code.rows)
        means, stds = block_moments(code, torch.float64)
        padded = torch.cat(
            [means.new_full((r.blocks, 1), r.size) for r in rotation.runs(code.rows)]
        )
        counts = padded.minimum(code.rows + padded - padded.cumsum(0))
        self._shares = rotation.relative_noise(code.bits) * counts / padded  # of a block's variance
        fractions = counts.squeeze(1) / code.rows
        self.center = fractions @ (means - means[0]) + means[0]
        self._blocks = Blocks(self._sizes, counts, means - self.center, stds.square())
        within = fractions @ self._blocks.variances
        between = fractions @ self._blocks.offsets.square()
        noise = fractions @ (self._shares * self._blocks.variances)
        self.columns = Columns(self.center, within + between, noise, torch.zeros_like(noise))
        self.scale = within.sqrt()
        self._stds = torch.where(self.scale > 0, stds / self.scale, 0.0).float()
        self._within = decode_with_moments(code, torch.zeros_like(self._stds), self._stds).squeeze(
            2
        )

    def blocks(self, sizes: list[int] | None = None) -> Blocks | None:
        return self._blocks if sizes in (None, self._sizes) else None

    def _offset_rows(self, every: int = 1) -> Tensor:
        """Return, for one row in `every`, its block's mean less the batch's."""
        tops = range(0, self.rows, every)
        ends = self._blocks.counts.squeeze(1).cumsum(0)
        places = torch.arange(len(tops), dtype=ends.dtype, device=ends.device) * every
        return self._blocks.offsets.index_select(0, torch.searchsorted(ends, places, right=True))

    def centred(self) -> Tensor:
        return torch.addcmul(self._offset_rows(), self._within.double(), self.scale)

    def fourth_moments(self) -> Tensor:
        """Return the fourth moments within the blocks, less what the noise adds.

        Gaussian noise of variance n adds 6 s n + 3 n² to a signal of variance s.
        """
        decoded = self._within.square().square_().mean(0) * self.scale**4
        return decoded - 3 * self.columns.noise * (2 * self.scale.square() + self.columns.noise)

    def tail_sample(self) -> Tensor:
        every = max(self._within.numel() // _SAMPLED_ENTRIES, 8) | 1
        return torch.addcmul(self._offset_rows(every), self._within[::every].double(), self.scale)

    def outlying_rows(self) -> tuple[Tensor, int]:
        """Return the largest row's squares less the noise, and 1. The code clips no outlier."""
        index = torch.linalg.vector_norm(self._within, dim=1).argmax(0, keepdim=True)
        row = self._within.index_select(0, index).squeeze(0) * self.scale
        return row.square() - self.columns.noise, 1

    def products_with(self, other: Summary) -> Tensor:
        theirs = other.centred()
        within = mixed_products(self._within, theirs)
        totals = torch.stack([part.sum(0) for part in theirs.split(self._sizes)])
        return within * self.scale.unsqueeze(1) + self._blocks.offsets.T @ totals

    def add_scatter(
        self, total: Tensor, decay: float, weight: float, shift: Tensor, noise: Tensor | None = None
    ) -> None:
        """Add the weighted scatter to `total`, and the variance that coding gave it to `noise`.

        For a block of r rows with variances s, covariances c and noise v s, the variance of a sum
        of products is r v ((2 + v) s_i s_j - 2 c_ij²).
        """
        counts = self._blocks.counts
        shares = self._shares
        between = torch.cat([self._blocks.offsets * (weight * counts).sqrt(), shift.unsqueeze(0)])
        powers = self._stds.square() * (counts * shares * (2 + shares)).sqrt().float()
        slopes = (-2 * shares / counts).float()
        scale = self.scale * weight**0.5
        runs = [(size, len(list(same))) for size, same in groupby(self._sizes)]
        parts = self._within.split([size * count for size, count in runs])
        stacks = [
            part.view(count, size, -1) for part, (size, count) in zip(parts, runs, strict=True)
        ]
        for down, across in upper_bands(len(total)):
            products = [torch.bmm(run[..., down].mT, run[..., across]) for run in stacks]
            by_block = products[0] if len(products) == 1 else torch.cat(products)
            scales = torch.outer(scale[down], scale[across])
            band = total[down, across].addmm_(between[:, down].T, between[:, across], beta=decay)
            band.addcmul_(by_block.sum(0).double(), scales)
            if noise is not None:
                spread = (slopes.T @ by_block.square_().flatten(1)).view_as(scales)
                spread.addmm_(powers[:, down].T, powers[:, across])
                band = noise[down, across] if decay == 1 else noise[down, across].mul_(decay**2)
                band.addcmul_(spread.double(), scales.square_())
