"""A sketch of each column's own distribution, from which the null of every pair follows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from onebit_torch.estimators.holding.totals import Sums

# Rows that are kept whole. They cost 128 bytes a column, and the rest of a heavy tail is mild.
LOUD_ROWS = 16
_ORDERS = 2, 3, 4, 6  # of the power sums: the size, the skewness, the kurtosis and the jumps
_STRIP_ENTRIES = 1 << 18  # whose powers stay in the cache
_NARROWEST_STRIP = 64  # columns, so that whole cache lines are read

# Yields a table (rows, d) in strips of columns, at each of two calls. The second changes them.
Strips = Callable[[], Iterable[Tensor]]


def _others(squares: Tensor) -> Tensor:
    """Return each column's sum of squares, times that of all the other columns."""
    return squares * (squares.sum() - squares)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0.0)


def _sums_over_rows(values: Tensor, row_squares: Tensor) -> Tensor:
    """Return the columns' power sums, and then Σ_t z_ti² Σ_j z_tj² over the other columns j."""
    squares = values.square()
    cubes = values.mul_(squares)
    sums = [squares.sum(0), cubes.sum(0)]
    overlap = row_squares @ squares
    sums += [squares.square_().sum(0), cubes.square_().sum(0)]
    return torch.stack([*sums, overlap - sums[2]]).double()


def _concentration(sums: Tensor) -> Tensor:
    """Return `Margins.concentration` from what `_sums_over_rows` gives."""
    return _ratio(sums[-1], _others(sums[0]))


@dataclass
class Margins(Sums):
    """The decoded rows less their mean, times the root of their weight, in each column's `unit`.

    The rows with the largest sums of squares are kept whole as `loud` (rows, d), padded with zeros.
    `roots` has the roots of their weights.
    Of the others, `powers` (4, d) sums the second, third, fourth and sixth powers. `concentration`
    is Σ_t z_ti² z_tj² / (Σ z_i² Σ z_j²) for column i, pooled over the others j. That is 1 / n if
    their sizes are unrelated, and more if they are large in the same rows.
    """

    unit: Tensor
    powers: Tensor
    concentration: Tensor
    loud: Tensor
    roots: Tensor

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "Margins":
        zeros = torch.zeros(width, dtype=torch.float64, device=device)
        powers = zeros.new_zeros(len(_ORDERS), width)
        loud = zeros.new_zeros(LOUD_ROWS, width)
        return cls(zeros, powers, zeros.clone(), loud, zeros.new_zeros(LOUD_ROWS))

    @classmethod
    def of_strips(cls, strips: Strips, unit: Tensor) -> "Margins":
        """Return the margins of a centred table that is given in this unit."""
        row_squares = sum(torch.linalg.vector_norm(strip, dim=1).square() for strip in strips())
        assert isinstance(row_squares, Tensor)
        loudest = row_squares.topk(min(LOUD_ROWS, len(row_squares))).indices
        loud = []
        sums = []
        for strip in strips():
            loud.append(strip.index_select(0, loudest))
            sums.append(_sums_over_rows(strip.index_fill_(0, loudest, 0), row_squares))
        rows = torch.nn.functional.pad(torch.cat(loud, 1), (0, 0, 0, LOUD_ROWS - len(loudest)))
        roots = (torch.arange(LOUD_ROWS, device=unit.device) < len(loudest)).double()
        totals = torch.cat(sums, 1)
        return cls(unit, totals[:-1], _concentration(totals), rows.double(), roots)

    @classmethod
    def of_rows(cls, rows: Tensor, mean: Tensor, std: Tensor) -> "Margins":
        """Return the margins of rows (n, d) about `mean`. `std` need only be near their spread."""
        centre = mean.to(rows.dtype)
        inverse = (1 / std).to(rows.dtype).nan_to_num_(0, 0)
        width = max(_STRIP_ENTRIES // len(rows), _NARROWEST_STRIP)
        parts = zip(rows.split(width, 1), centre.split(width), inverse.split(width), strict=True)
        strips = [(part - origin).mul_(factor).float() for part, origin, factor in parts]
        return cls.of_strips(lambda: strips, std)

    def weighted(self, weight: float) -> "Margins":
        """Return the margins after each row's weight was multiplied by this one."""
        return replace(self, unit=self.unit * weight**0.5, roots=self.roots * weight**0.5)

    def recentred(self, step: Tensor) -> "Margins":
        """Return the margins after the mean took this step, which matters only to outliers.

        An early outlier drags the mean towards itself, and so at first seems smaller than it is.
        """
        moved = self.in_unit(torch.hypot(self.unit, step))
        return replace(moved, loud=moved.loud.addr(self.roots, _ratio(step, moved.unit), alpha=-1))

    def in_unit(self, unit: Tensor) -> "Margins":
        factor = _ratio(self.unit, unit)
        powers = self.powers * torch.stack([factor**order for order in _ORDERS])
        return replace(self, unit=unit, powers=powers, loud=self.loud * factor)

    def squares(self) -> Tensor:
        """Return each column's sum of squares over all rows, in its unit."""
        return self.powers[0] + self.loud.square().sum(0)

    def overlap(self) -> Tensor:
        """Return Σ_t z_ti² Σ_j z_tj² for each column i, over the other columns j."""
        return self.concentration * _others(self.powers[0])

    def with_loud(self, kept: Tensor, others: Tensor) -> "Margins":
        """Return the margins with the loud rows at `kept`, and the `others` added to the sums."""
        quiet = self.loud.index_select(0, others)
        sums = _sums_over_rows(quiet, quiet.square().sum(1))
        sums[:-1] += self.powers
        sums[-1] += self.overlap()
        loud = self.loud.index_select(0, kept)
        return Margins(self.unit, sums[:-1], _concentration(sums), loud, self.roots[kept])

    def merged(self, other: "Margins") -> "Margins":
        """Return the margins of both sets of rows, in units that give each column a norm of 1."""
        unit = torch.hypot(self.unit * self.squares().sqrt(), other.unit * other.squares().sqrt())
        ours = self.in_unit(unit)
        theirs = other.in_unit(unit)
        rows = torch.cat([ours.loud, theirs.loud])
        order = rows.square().sum(1).argsort(descending=True, stable=True)
        powers = ours.powers + theirs.powers
        concentration = _ratio(ours.overlap() + theirs.overlap(), _others(powers[0]))
        both = Margins(unit, powers, concentration, rows, torch.cat([ours.roots, theirs.roots]))
        return both.with_loud(order[:LOUD_ROWS], order[LOUD_ROWS:])
