"""Matrix completion from packets (the paper's section 4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from onebit_torch.arrays import as_floats, as_indices
from onebit_torch.checks import require_integer, require_positive
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.estimators.arguments import (
    Tuning,
    as_rows,
    check_tuning,
    require_inside,
    rows_and_columns,
    tuned,
)
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.fits import CompletionFit
from onebit_torch.estimators.holding.totals import State, Sums, Totals
from onebit_torch.estimators.selection import low_rank
from onebit_torch.estimators.sums.entries import EntryForm, Observations
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.rollback import atomic
from onebit_torch.solvers import Nuclear, SquaredEntries, admm
from onebit_torch.solvers.factored import factored_nuclear

MAX_SIDE = 10_000_000  # a larger side is probably an id, and its factors would take gigabytes
_DENSE_CELLS = 250_000  # up to here, a given penalty is solved on the dense matrix
_UNSOLVED = torch.tensor(False, device="cpu")


@dataclass
class _Factors(Sums):
    """The last fit's (factors, offset) of each row and column, and whether it is up to date."""

    left: Tensor
    right: Tensor
    solved: Tensor


class MatrixCompletion(Estimator):
    """A low-rank matrix from quantized entries, which may repeat and be unevenly spread.

    `compute` returns a `CompletionFit`. With a given penalty and `max_norm`, it solves the paper's
    program (4.6), whose error Theorems 12 and 13 bound.

    Args:
        shape: (rows, columns).
        quantizer: encodes the values given to `update`. None means `rotated_columns`.
        penalty: "auto" picks the rank and refits. A number or Schedule is λ in
            min Σ (Θ_ij - value)² / 2n + λ |Θ|_nuclear, with no refit.
        max_norm: the paper's bound α on every entry, for a given penalty.
        offsets: whether to fit a mean, and an offset for each row and column. None means yes,
            unless the quantizer has `center=0`.
        max_rank: the most directions that the factors may hold.
        bits, decay, check_finite: as for `Covariance`. The check also covers the indices.
    """

    quantizer: Quantizer
    _part_names = ("cells", "values")

    def __init__(
        self,
        shape: tuple[int, int],
        quantizer: Quantizer | None = None,
        penalty: Tuning = "auto",
        *,
        max_norm: float | None = None,
        offsets: bool | None = None,
        max_rank: int = 32,
        bits: int | None = None,
        decay: float | None = None,
        check_finite: bool = True,
    ) -> None:
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise ValueError(f"shape must be (rows, columns), not {shape!r}.")
        height, width = (require_integer(side, "each side of shape", 1, MAX_SIDE) for side in shape)
        if offsets is None:
            offsets = not (isinstance(quantizer, Quantizer) and quantizer.is_centered_at_zero)
        super().__init__(EntryForm(height * width, offsets), decay, check_finite)
        self.shape = height, width
        self._set_quantizers(bits, quantizer=quantizer)
        self.penalty = check_tuning(penalty, "penalty")
        self.max_norm = None if max_norm is None else require_positive(max_norm, "max_norm")
        can_solve_dense = not isinstance(penalty, str) and height * width <= 16 * _DENSE_CELLS
        if max_norm is not None and not can_solve_dense:
            raise ValueError(
                f"max_norm needs a given penalty and at most {16 * _DENSE_CELLS:,} cells, since it "
                "is solved on the dense matrix. Give a penalty, or leave max_norm out."
            )
        self.offsets = offsets
        self.max_rank = require_integer(max_rank, "max_rank", 1)
        self._warm_start: _Factors = self._warm_start_like(None)

    @atomic
    def update(self, rows: Tensor, cols: Tensor, values: Tensor | Packet) -> None:
        """Add the observations matrix[rows[k], cols[k]] ≈ values[k].

        All three have shape (n,). `values` may be a packet.
        """
        rows = as_indices(rows, "rows").flatten()
        cols = as_indices(cols, "cols").flatten()
        values = values if isinstance(values, Packet) else as_floats(values, "values").flatten()
        if not rows_and_columns(values) == (len(rows), 1) == (len(cols), 1):
            raise ValueError(
                f"rows, cols and values must be vectors of one length; got {len(rows)}, "
                f"{len(cols)} and shape {tuple(values.shape)}."
            )
        if not len(rows):
            return
        if self.check_finite:
            require_inside(rows, self.shape[0], "rows")
            require_inside(cols, self.shape[1], "cols")
        self._add((rows * self.shape[1] + cols).unsqueeze(1), as_rows(values))
        self._warm_start.solved = _UNSOLVED

    @atomic
    @no_grad_no_autocast()
    def compute(self) -> CompletionFit:
        """Solve for the entries so far. It starts from the last fit, so calling it often is cheap.

        Returns:
            A fit with factors (rows, rank) and (columns, rank), and the offsets.
        """
        totals = self._require_totals()
        totals = replace(totals, held=totals.held.compacted())
        self._rows.rearrange(totals)
        seen = totals.held.observations(self.shape, centred=self.offsets)
        last = self._warm_start.to(totals.held.device)
        scale = seen.scale
        if not last.solved:
            start = last.left, last.right
            if isinstance(self.penalty, str):
                found = low_rank.fit_rank_and_factors(
                    seen.cells, *start, seen.within, self.offsets, self.max_rank
                )
            else:
                penalty = tuned(self.penalty, totals.tally.effective_samples, max(self.shape))
                found = self._penalised(seen, *start, penalty / scale, totals.tally.weight)
            last = _Factors(*found, torch.tensor(True, device="cpu"))
            self._warm_start = last
        left = last.left.to(totals.dtype)
        right = last.right.to(totals.dtype)
        row_offsets = left[:, -1] * (scale * self.offsets)
        col_offsets = right[:, -1] * (scale * self.offsets)
        level = seen.mean + row_offsets.mean() + col_offsets.mean()
        return CompletionFit(
            left[:, :-1] * scale**0.5,
            right[:, :-1] * scale**0.5,
            row_offsets - row_offsets.mean(),
            col_offsets - col_offsets.mean(),
            level.to(left.dtype),
        )

    def _penalised(
        self, seen: Observations, left: Tensor, right: Tensor, penalty: float, weight: float
    ) -> tuple[Tensor, Tensor]:
        """Return (factors, offset) of the rows and of the columns, at a given nuclear penalty.

        The offsets are fitted first. The rest is solved by ADMM on the dense matrix if that is
        small or bounded, and otherwise in factors. `left` and `right` are the start.
        """
        cells, _, scale, within = seen
        a = left[:, -1:]
        b = right[:, -1:]
        if self.offsets:
            a, b, _ = low_rank.refit(cells, a, b, within, offsets=True)
            cells.values = cells.values - a[cells.rows, 0] - b[cells.cols, 0]
        u = left[:, :-1]
        v = right[:, :-1]
        if self.max_norm is None and math.prod(self.shape) > _DENSE_CELLS:
            u, v = factored_nuclear(cells, penalty * weight, u, v, self.max_rank)
        else:
            observed = cells.values.double(), cells.weights.double()
            loss = SquaredEntries(self.shape, cells.rows, cells.cols, *observed)
            bound = None if self.max_norm is None else self.max_norm / scale
            nuclear = Nuclear(penalty, bound)
            dense = admm(loss, nuclear, start=u @ v.T if u.numel() else None, tol=1e-5).x
            u, values, vt = torch.linalg.svd(dense, full_matrices=False)
            kept = values > 1e-5 * values[0]
            u = (u * values.sqrt())[:, kept].float()
            v = (vt.T * values.sqrt())[:, kept].float()
        return torch.cat([u, a], 1), torch.cat([v, b], 1)

    def options(self) -> dict[str, Any]:
        return {**super().options(), "shape": self.shape, "offsets": self.offsets}

    def _part_quantizers(self) -> Sequence[Quantizer | None]:
        return [None, self.quantizer]

    def _merge_totals(self, theirs: Totals) -> None:
        super()._merge_totals(theirs)
        self._warm_start.solved = _UNSOLVED

    def _warm_start_like(self, saved: State | None) -> _Factors:
        size = 1 if saved is None else max(saved["left"].shape[1], 1)
        left, right = (torch.zeros(n, size, dtype=torch.float32, device="cpu") for n in self.shape)
        return _Factors(left, right, _UNSOLVED)
