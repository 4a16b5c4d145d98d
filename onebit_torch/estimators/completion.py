"""Matrix completion from packets (the paper's section 4)."""

import math
from typing import Any

import torch
from torch import Tensor

from onebit_torch.checks import require_integer, require_positive
from onebit_torch.devices import exact_arithmetic, working_dtype
from onebit_torch.estimators import low_rank, scatter
from onebit_torch.estimators.arguments import (
    Tuning,
    as_floats,
    as_indices,
    check_tuning,
    checked_quantizer,
    require_inside,
    rows_and_columns,
    tuned,
)
from onebit_torch.estimators.base import Estimator, State
from onebit_torch.estimators.fits import CompletionFit
from onebit_torch.quantize.packet import Packet
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.solvers import Nuclear, SquaredEntries, admm
from onebit_torch.solvers.factored import factored_nuclear
from onebit_torch.solvers.sparse import Cells

MAX_SIDE = 10_000_000
_DENSE_CELLS = 250_000  # up to here, a given penalty is solved on the dense matrix
_LOG = ("cells", "cell_weights", "cell_totals", "cell_squares")


def _append(log: Tensor, new: Tensor) -> None:
    """Grow `log` in place, doubling its storage, so that a long stream is copied few times."""
    old, storage = len(log), log.untyped_storage()
    if (needed := (old + len(new)) * log.element_size()) > storage.nbytes():
        storage.resize_(needed * 3 // 2)
    log.resize_(old + len(new)).narrow(0, old, len(new)).copy_(new)


def _coalesced(sums: State, most: int) -> State:
    """One record for each cell, then empty ones up to `most`: a size known without waiting."""
    cells, order = sums["cells"].sort(stable=True)
    slots = (cells.diff(prepend=cells.narrow(0, 0, 1)) != 0).cumsum(0)
    merged = {"cells": cells.new_zeros(most).index_copy_(0, slots, cells)}
    for name in _LOG[1:]:
        merged[name] = (
            sums[name].new_zeros(most).index_add_(0, slots, sums[name].index_select(0, order))
        )
    return merged


class MatrixCompletion(Estimator):
    """A low-rank matrix from quantized entries, which may repeat and be unevenly spread.

    Args:
        shape: (rows, columns).
        quantizer: encodes the values given to `update`. None means `Quantizer()`.
        penalty: "auto" picks the rank and refits. A number or Schedule is λ in
            min Σ (Θ_ij - value)² / 2n + λ |Θ|_nuclear, with no refit.
        max_norm: the paper's bound α on every entry, for a given penalty.
        offsets: whether to fit a mean, and an offset for each row and column. None means yes,
            unless the quantizer has `center=0`.
        max_rank: the most directions that the factors may hold.
        decay, check_finite: as for `Covariance`. The check also covers the indices.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        quantizer: Quantizer | None = None,
        penalty: Tuning = "auto",
        *,
        max_norm: float | None = None,
        offsets: bool | None = None,
        max_rank: int = 32,
        decay: float | None = None,
        check_finite: bool = True,
    ) -> None:
        super().__init__(decay, check_finite)
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise ValueError(f"shape must be (rows, columns), not {shape!r}.")
        height, width = (require_integer(side, "each side of shape", 1, MAX_SIDE) for side in shape)
        self.shape = height, width
        self.quantizer = checked_quantizer(quantizer, "quantizer")
        self.penalty = check_tuning(penalty, "penalty")
        self.max_norm = None if max_norm is None else require_positive(max_norm, "max_norm")
        if max_norm is not None and (
            isinstance(penalty, str) or height * width > 16 * _DENSE_CELLS
        ):
            raise ValueError(
                f"max_norm needs a given penalty and at most {16 * _DENSE_CELLS:,} cells, since it "
                "is solved on the dense matrix. Give a penalty, or leave max_norm out."
            )
        self.offsets = not self.quantizer._centered_at_zero if offsets is None else offsets
        self.max_rank = require_integer(max_rank, "max_rank", 1)

    @exact_arithmetic()
    def update(self, rows: Tensor, cols: Tensor, values: Tensor | Packet) -> None:
        """Add the observations matrix[rows[k], cols[k]] ≈ values[k], or the values' packet."""
        rows, cols = as_indices(rows, "rows").flatten(), as_indices(cols, "cols").flatten()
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
        (packet,) = self._packets(("values", self.quantizer, values))
        self._record(rows, cols, self._decoded(packet), packet.dtype)
        self._account(len(rows), [packet])

    def _record(self, rows: Tensor, cols: Tensor, decoded: Tensor, dtype: torch.dtype) -> None:
        if not self._sums:
            self._sums = self._new_sums(decoded.device, working_dtype(dtype), 0, 1)
        if not self.n_samples and self.offsets:  # sums about it do not cancel when it is large
            self._sums["origin"] = decoded.mean()
        decoded = decoded - self._sums["origin"]
        cells = rows.to(decoded.device) * self.shape[1] + cols.to(decoded.device)
        records = cells, torch.ones_like(decoded), decoded, decoded.square()
        for name, new in zip(_LOG, records, strict=True):
            if self.decay < 1 and name != "cells":
                self._sums[name] *= self.decay
            _append(self._sums[name], new)
        if len(self._sums["cells"]) > 2 * math.prod(self.shape):
            self._sums.update(_coalesced(self._sums, math.prod(self.shape)))
        self._sums["solved"] = torch.zeros_like(self._sums["solved"])

    @staticmethod
    def _decoded(packet: Packet) -> Tensor:
        side = packet._side
        assert side is not None
        unit = scatter.unit_values(packet, packet._layout[0]).double().squeeze(1)
        if side.mean is None:
            return side.read_center(torch.float64) + side.scale.double() * unit
        return side.mean.double() + side.scale.double() * (unit - unit.mean())

    def _observations(self) -> tuple[Cells, float, float, float]:
        """The standardised cells, their mean and scale, and the scatter within repeated cells."""
        merged = _coalesced(self._sums, len(self._sums["cells"]))
        kept = merged["cell_weights"] > 1e-12  # decay has faded the rest
        self._sums.update({name: column[kept] for name, column in merged.items()})
        cells, weights, totals, squares = (self._sums[name] for name in _LOG)
        if not totals.sum().isfinite() or cells.min() < 0 or cells.max() >= math.prod(self.shape):
            raise ValueError("A bad value or index got in. Call reset(), and keep check_finite on.")
        mean = float(totals.sum() / weights.sum()) if self.offsets else 0.0
        scale = math.sqrt(max(float(squares.sum() / weights.sum()) - mean**2, 0)) or 1.0
        within = float((squares - totals.square() / weights).sum().clamp_min(0)) / scale**2
        values = ((totals / weights - mean) / scale).float()
        where = cells // self.shape[1], cells % self.shape[1]
        return Cells(self.shape, *where, values, weights.float()), mean, scale, within

    @exact_arithmetic()
    def compute(self) -> CompletionFit:
        """The fit so far. It starts from the last one, so calling it often is cheap."""
        self._require_data()
        sums = self._sums
        cells, mean, scale, within = self._observations()
        if not sums["solved"]:
            start = sums["left"], sums["right"]
            if isinstance(self.penalty, str):
                found = low_rank.pursue(cells, *start, within, self.offsets, self.max_rank)
            else:
                penalty = tuned(self.penalty, self._effective_samples, max(self.shape))
                found = self._penalised(cells, *start, within, penalty / scale, scale)
            sums["left"], sums["right"], sums["solved"] = *found, torch.ones_like(sums["solved"])
        left, right = (side.to(sums["dtype"].dtype) for side in (sums["left"], sums["right"]))
        row_offsets, col_offsets = (side[:, -1] * (scale * self.offsets) for side in (left, right))
        level = sums["origin"] + mean + row_offsets.mean() + col_offsets.mean()
        return CompletionFit(
            left[:, :-1] * scale**0.5,
            right[:, :-1] * scale**0.5,
            row_offsets - row_offsets.mean(),
            col_offsets - col_offsets.mean(),
            level.to(left.dtype),
        )

    def _penalised(
        self, cells: Cells, left: Tensor, right: Tensor, within: float, penalty: float, scale: float
    ) -> tuple[Tensor, Tensor]:
        a, b = left[:, -1:], right[:, -1:]
        if self.offsets:
            a, b, _ = low_rank.refit(cells, a, b, within, offsets=True)
            cells.values = cells.values - a[cells.rows, 0] - b[cells.cols, 0]
        u, v = left[:, :-1], right[:, :-1]
        if self.max_norm is None and math.prod(self.shape) > _DENSE_CELLS:
            u, v = factored_nuclear(cells, penalty * self._weight, u, v, self.max_rank)
        else:
            observed = cells.values.double(), cells.weights.double()
            loss = SquaredEntries(self.shape, cells.rows, cells.cols, *observed)
            nuclear = Nuclear(penalty, self.max_norm and self.max_norm / scale)
            dense = admm(loss, nuclear, start=u @ v.T if u.numel() else None, tol=1e-5).x
            u, values, vt = torch.linalg.svd(dense, full_matrices=False)
            kept = values > 1e-5 * values[0]
            u, v = (u * values.sqrt())[:, kept].float(), (vt.T * values.sqrt())[:, kept].float()
        return torch.cat([u, a], 1), torch.cat([v, b], 1)

    def _new_sums(self, device: torch.device, dtype: torch.dtype, records: int, size: int) -> State:
        zero = torch.zeros((), dtype=torch.float64, device=device)
        return {
            **{name: zero.new_zeros(records) for name in _LOG},
            "cells": zero.long().new_zeros(records),
            "left": zero.float().new_zeros(self.shape[0], size),
            "right": zero.float().new_zeros(self.shape[1], size),
            "origin": zero,
            "solved": zero.bool(),
            "clipped": zero.long(),
            "dtype": zero.to(dtype, copy=True),
        }

    def _empty_sums(self, like: State, device: torch.device) -> State:
        sizes = len(like["cells"]), max(like["left"].shape[1], 1)
        return self._new_sums(device, working_dtype(like["dtype"].dtype), *sizes)

    def _merged_sums(self, other: Estimator, theirs: State) -> State:
        cells, weights, totals, squares = (theirs[name] for name in _LOG)
        gap = theirs["origin"] - self._sums["origin"]
        moved = cells, weights, totals + gap * weights, squares + gap * (2 * totals + gap * weights)
        log = {
            name: torch.cat([self._sums[name], new]) for name, new in zip(_LOG, moved, strict=True)
        }
        return {**self._sums, **log, "solved": torch.zeros_like(theirs["solved"])}

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "shape": self.shape, "offsets": self.offsets}
