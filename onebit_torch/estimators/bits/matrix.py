"""The held rows as a matrix Z with standardised columns, and its products.

Z'Z is the Gram matrix of the decoded rows. It is positive semi-definite, and exceeds the
correlations by the coding noise, which strongly correlated columns share. `correlations` takes
that noise off, and may be indefinite.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from onebit_torch.devices import working_dtype
from onebit_torch.estimators.bits.held import HeldColumns
from onebit_torch.estimators.bits.links import correlation_of_levels
from onebit_torch.estimators.sums.columns import ROUNDING
from onebit_torch.kernels import operators, rotation
from onebit_torch.kernels.reference.products import LARGEST_WEIGHT
from onebit_torch.kernels.reference.tables import codebook
from onebit_torch.matrix.base import Matrix

Index = Tensor | slice
_ALL = slice(None)

_DIGITS = 4  # of base 62, to which a vector is rounded: 24 bits, as in float32
_COUNTED_BITS = 5  # the levels of more bits exceed the kernel's weights
_STRIP_ENTRIES = 1 << 20  # that are decoded at once; 4 MB stay in the last cache


class _StandardisedRun(NamedTuple):
    """A `StoredRun` in standardised units. A value is its block's step times an odd integer level.

    `deviations` and `steps` are (blocks, columns).
    """

    planes: Tensor
    deviations: Tensor
    steps: Tensor

    @property
    def size(self) -> int:
        """The rows of one block, with its padding."""
        return 8 * self.planes.shape[1] // len(self.steps)

    def levels(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return the levels as (columns, rows)."""
        signs = codebook(False, self.planes).to(dtype)
        total = None
        for plane in self.planes.flip(0):
            digit = torch.nn.functional.embedding(plane.T.contiguous().int(), signs).flatten(1)
            total = digit if total is None else digit.add_(total, alpha=2)
        assert total is not None
        return total

    def decoded(self) -> Tensor:
        """Return the values as (columns, rows)."""
        by_block = self.levels().unflatten(1, (len(self.steps), self.size))
        return by_block.mul_(self.steps.T.unsqueeze(2)).flatten(1)

    def add_products(self, weights: Tensor, weight_scales: Tensor, out: Tensor) -> None:
        """Add W Z to `out`, where W (m, rows) is int8 `weights` times a scale for each block."""
        for power, plane in enumerate(self.planes):
            scales = weight_scales * (self.size << power)
            operators.add_sign_products(plane, self.steps, weights, scales, False, out)

    def add_gram(self, other: "_StandardisedRun", out: Tensor) -> None:
        """Add the products of our decoded columns with those of `other` to `out`."""
        if len(self.planes) <= _COUNTED_BITS:
            other.add_products(self.levels(torch.int8), self.steps.T, out)
        else:
            out.addmm_(self.decoded(), other.decoded().T)

    def add_correlations(self, other: "_StandardisedRun", out: Tensor) -> None:
        """Add these rows' share of the correlations of our columns with `other`'s to `out`.

        At one bit, the kernel inverts the arcsine law in each block. Above, `links.py` does the
        same job for the whole run.
        """
        if len(self.planes) == 1:
            signs = self.levels(torch.int8)
            scales = self.deviations.T * self.size
            operators.add_sign_products(other.planes[0], other.deviations, signs, scales, True, out)
            return
        products = torch.zeros_like(out)
        self.add_gram(other, products)
        largest = (self.deviations.T * self.size) @ other.deviations  # at a correlation of 1
        means = products.div_(largest).nan_to_num_(0, 0, 0)
        out.addcmul_(correlation_of_levels(means, len(self.planes)), largest)


def _as_digits(blocks: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Split k vectors (k, blocks, size) into so many int8 digits.

    Returns:
        The digits (count × k, rows), and their scales (count × k, blocks).
    """
    base = 2 * LARGEST_WEIGHT
    unit = (blocks.abs().amax(2) / LARGEST_WEIGHT).clamp_min(torch.finfo(blocks.dtype).tiny)
    rest = blocks / unit.unsqueeze(2)
    digits = []
    for _ in range(count):
        digits.append(rest.round())
        rest = (rest - digits[-1]) * base
    scales = torch.cat([unit / base**place for place in range(count)])
    return torch.cat(digits).flatten(1).to(torch.int8), scales


@dataclass(frozen=True)
class RotatedSketch(Matrix):
    """The matrix Z (rows, d): the rows of `runs`, then those of `exact` times `inverse_norms`.

    Its columns have unit norm, but for the coding noise, and a constant column is zero. Products
    are float32. `std` is in the data's units, and `input_noise` is the variance that a column had
    from packets, over its own.
    """

    runs: list[_StandardisedRun]
    exact: list[Tensor]
    inverse_norms: Tensor
    std: Tensor
    input_noise: Tensor
    samples: int

    @classmethod
    def of(cls, held: HeldColumns, samples: int, about_zero: bool = False) -> "RotatedSketch":
        """Standardise the held columns of so many rows, about their means or about zero."""
        sums = held.sums
        if not (sums.mean.sum() + sums.variance.sum()).isfinite():
            raise ValueError("The bits hold NaN or inf. Call reset(), and keep check_finite on.")
        exact = [rows.to(working_dtype(rows.dtype)) for rows in held.exact]
        # A variance that is estimated from noisy rows may come out near or below zero.
        squares = sums.variance.maximum(sums.noise * (2 / samples) ** 0.5)
        if about_zero:
            exact.append(samples**0.5 * sums.mean.unsqueeze(0))
            squares = squares + samples * sums.mean.square()
        live = squares > samples * (ROUNDING * sums.mean).square()
        # Rounded as the side information is, the norms give equal columns a correlation of 1.
        rounded = (squares + held.rounding_error()).clamp_min(0)
        inverse_norms = torch.where(live, rounded.rsqrt(), 0.0)
        runs = []
        for run in held.runs:
            deviations = (run.deviations * inverse_norms).float()
            runs.append(_StandardisedRun(run.planes, deviations, run.gains().mul_(deviations)))
        std = torch.where(live, squares / samples, 0.0).sqrt()
        input_noise = sums.noise * inverse_norms.square()
        return cls(runs, exact, inverse_norms, std, input_noise, samples)

    @property
    def width(self) -> int:
        return len(self.std)

    @property
    def rows(self) -> int:
        return sum(self._run_rows()) + sum(map(len, self.exact))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.width

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32

    @property
    def device(self) -> torch.device:
        return self.std.device

    def _run_rows(self) -> list[int]:
        return [8 * run.planes.shape[1] for run in self.runs]

    def restricted(self, index: Index) -> "RotatedSketch":
        """Return the matrix of these columns alone, still as bits."""

        def taken(tensor: Tensor) -> Tensor:
            if isinstance(index, slice):
                return tensor[..., index].contiguous()
            return tensor.gather(-1, index.expand(*tensor.shape[:-1], -1))

        runs = [_StandardisedRun(*map(taken, run)) for run in self.runs]
        return RotatedSketch(
            runs=runs,
            exact=[taken(rows) for rows in self.exact],
            inverse_norms=taken(self.inverse_norms),
            std=taken(self.std),
            input_noise=taken(self.input_noise),
            samples=self.samples,
        )

    def exact_columns(self) -> Tensor:
        """Return the part of Z' that is not coded, as (columns, exact rows)."""
        return (torch.cat(self.exact) * self.inverse_norms).float().T

    def dense_columns(self, index: Index = _ALL) -> Tensor:
        part = self if index is _ALL else self.restricted(index)
        return torch.cat([*(run.decoded() for run in part.runs), part.exact_columns()], 1)

    def decoded_strips(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices that cover the columns, each with its part of Z'."""
        width = max(_STRIP_ENTRIES // self.rows, 1)
        for left in range(0, self.width, width):
            strip = slice(left, left + width)
            yield strip, self.dense_columns(_ALL if width >= self.width else strip)

    def times(self, vectors: Tensor) -> Tensor:
        """Return Z V. It decodes every column, so restrict it to the nonzero ones first."""
        total = vectors.new_zeros(vectors.shape[1], self.rows, dtype=torch.float32)
        for strip, values in self.decoded_strips():
            total.addmm_(vectors[strip].T.float(), values)
        return total.T.double()

    def transposed_times(self, vectors: Tensor, digits: int = _DIGITS) -> Tensor:
        """Return Z'R, straight from the bits. The vectors are rounded to so many `digits`."""
        count = vectors.shape[1]
        parts = vectors.T.float().split([*self._run_rows(), *map(len, self.exact)], 1)
        by_digit = parts[0].new_zeros(digits * count if self.runs else 0, self.width)
        for run, part in zip(self.runs, parts, strict=False):
            run.add_products(*_as_digits(part.reshape(count, -1, run.size), digits), by_digit)
        total = self.zeros(count, self.width)
        for rows, part in zip(self.exact, parts[len(self.runs) :], strict=True):
            total += part.to(rows.dtype) @ rows
        total *= self.inverse_norms
        return total.add_(by_digit.view(-1, count, self.width).sum(0)).T

    def gram(self, other: "RotatedSketch") -> Tensor:
        """Return Z'W, where W is other columns of the same matrix."""
        out = self.exact_columns() @ other.exact_columns().T
        for ours, theirs in zip(self.runs, other.runs, strict=True):
            ours.add_gram(theirs, out)
        return out

    def correlations(self, other: "RotatedSketch", out: Tensor | None = None) -> Tensor:
        """Return the unbiased correlations of our columns with `other`'s, (ours, theirs).

        Only that of a column with itself is biased: it keeps its `input_noise`.
        """
        out = torch.mm(self.exact_columns(), other.exact_columns().T, out=out)
        for ours, theirs in zip(self.runs, other.runs, strict=True):
            ours.add_correlations(theirs, out)
        return out

    def block_variances(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return three tensors that describe the coded blocks.

        They are each block's share of each column's variance (blocks, columns), its rows (blocks,
        1), and the relative noise of its code (blocks, 1).
        """
        shares = [self.std.new_zeros(0, self.width)]
        sizes = []
        noises = []
        for run in self.runs:
            shares.append(run.size * run.deviations.double().square())
            sizes += [run.size] * len(run.steps)
            noises += [rotation.relative_noise(len(run.planes), shared=True)] * len(run.steps)
        columns = self.std.new_tensor([sizes, noises]).unsqueeze(2)
        return torch.cat(shares), columns[0], columns[1]

    def noise(self) -> Tensor:
        """Return the variance that all coding added to each column, over its own."""
        total = self.input_noise.clone()
        for run in self.runs:
            share = rotation.relative_noise(len(run.planes), shared=True) * run.size
            total.add_(run.deviations.square().sum(0), alpha=share)
        return total

    @property
    def bits(self) -> int:
        """The most bits an entry that any run has."""
        return max(len(run.planes) for run in self.runs)
