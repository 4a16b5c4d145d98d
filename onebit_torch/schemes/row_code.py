"""Rows to segments and back, under one calibration and at one number of bits.

Without a basis, the segments are the standardised columns, with the rare ones apart: a row without
a rare value then has those exactly. Spiky columns are apart too, with more bits.

The noise of a rotated segment z is orthogonal to it, so

    E[ẑẑ'] = (1 - κ) zz' + κ |z|² I,    κ = v / (width - 1),

where v is the noise over the signal. That shrinks every product of two columns. Multiplying the
scale by 1 ± √e at random, with e = κ / (1 - κ), leaves zz' + e |z|² I: noise that is uncorrelated
between columns, as estimators and `corrected_mse` assume.
"""

import weakref
from functools import cache, cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast, widest_float
from onebit_torch.kernels import operators, rotation, row_rotation
from onebit_torch.kernels.dispatch import segment_kernels
from onebit_torch.schemes.calibration import Basis, Calibration
from onebit_torch.schemes.typical_rows import spiky_bits

_SIMULATED_ENTRIES = 1 << 19  # measure v to about 0.3% of itself
_BFLOAT16_INFINITY = 0x7F80
_SIMULATED_WIDTH = 512  # beyond it, v is within 0.3% of its limit


@cache
def _noise_share(width: int, bits: int) -> float:
    """Return e of the module's formula, for a segment of this width and bits.

    A uniform rotation gives every vector the same v, so one vector measures it.
    """
    if width == 1:
        return 0.0
    noise = rotation.relative_noise(bits)
    if width <= _SIMULATED_WIDTH:
        keys = torch.arange(_SIMULATED_ENTRIES // max(width, 8), device="cpu")
        ones = torch.ones(len(keys), width, dtype=torch.float32, device="cpu")
        coded = operators.encode_segments(ones, keys, [width], [bits], [0.0])
        noise = float((operators.decode_segments(*coded, keys, [width], [bits])[0] - 1).var())
    return noise / (width - 1 - noise)


def _even_widths(width: int) -> list[int]:
    """Split `width` into the fewest segments that a kernel takes, of nearly equal widths."""
    count = -(-width // row_rotation.LONGEST_SEGMENT)
    return [width * (k + 1) // count - width * k // count for k in range(count)]


class _Tables(NamedTuple):
    """A calibration on one device. A row is coded as (x - centers) / sizes, in `order` or times
    `analysis`, and comes back by `places` or `synthesis`.
    """

    centers: Tensor
    sizes: Tensor
    order: Tensor | None = None
    places: Tensor | None = None
    segment_of: Tensor | None = None  # the segment that holds each column
    noise_factors: Tensor | None = None  # a column's noise deviation over its segment's size
    analysis: Tensor | None = None
    synthesis: Tensor | None = None


class RowCode:
    """The coder of rows for one calibration and number of bits. Get one from `row_code`."""

    @no_grad_no_autocast()
    def __init__(self, calibration: Calibration, bits: int) -> None:
        if calibration.basis is None:
            self._plan_columns(calibration, bits)
        else:
            self._plan_axes(calibration, calibration.basis, bits)
        self.row_bytes = row_rotation.row_bytes(self.widths, self.bits)
        self._moved: dict[tuple[torch.device, torch.dtype], _Tables] = {}

    def _plan_columns(self, calibration: Calibration, bits: int) -> None:
        """Set the segments and tables: usual columns first, then rare, then spiky ones."""
        centers = calibration.centers
        sizes = calibration.sizes
        kinds = calibration.rare + 2 * calibration.spiky
        usual, rare, spiky = kinds.bincount(minlength=3).tolist()
        self.widths = [*_even_widths(usual), *_even_widths(rare)]
        self.bits = [bits] * len(self.widths)
        self.widths += _even_widths(spiky)
        self.bits += [spiky_bits(bits, calibration.width, spiky)] * len(_even_widths(spiky))
        shares = centers.new_tensor(list(map(_noise_share, self.widths, self.bits)))
        self._jitters = shares.sqrt().tolist()
        order = kinds.argsort(stable=True)
        places = order.argsort()
        counts = order.new_tensor(self.widths)
        segment_of = torch.repeat_interleave(counts)[places]
        factors = (shares * counts / (1 + shares * counts)).sqrt()[segment_of] * sizes
        self._cpu_tables = _Tables(centers, sizes, segment_of=segment_of, noise_factors=factors)
        if max(usual, rare, spiky) < calibration.width:
            self._cpu_tables = self._cpu_tables._replace(order=order, places=places)

    def _plan_axes(self, calibration: Calibration, basis: Basis, bits: int) -> None:
        """Set the segments and tables: runs of axes with equal bits, and a Wiener filter."""
        centers = calibration.centers
        sizes = calibration.sizes
        runs = [(b, len(list(run))) for b, run in groupby(basis.bits[bits - 1].tolist()) if b]
        self.widths = [width for _, count in runs for width in _even_widths(count)]
        self.bits = [own for own, count in runs for _ in _even_widths(count)]
        self._jitters = [0.0] * len(self.widths)
        # Dividing an axis by the root of its deviation leaves the least error in a segment.
        deviations = basis.variances[: sum(self.widths)].sqrt()
        parts = zip(deviations.split(self.widths), self.bits, strict=True)
        wiener = torch.cat([s / (s + rotation.relative_noise(b) * s.mean()) for s, b in parts])
        axes = basis.axes[:, : len(deviations)].double()
        roots = deviations.sqrt()
        analysis = (axes / roots).float()
        synthesis = (axes * roots * wiener).T.float()
        self._cpu_tables = _Tables(centers, sizes, analysis=analysis, synthesis=synthesis)

    def _tables(self, device: torch.device, dtype: torch.dtype) -> _Tables:
        if (device, dtype) not in self._moved:
            dtypes = {torch.float64: dtype if dtype == widest_float(device) else torch.float32}
            with no_grad_no_autocast():
                moved = [
                    t if t is None else t.to(device, dtypes.get(t.dtype, t.dtype))
                    for t in self._cpu_tables
                ]
            self._moved[device, dtype] = _Tables(*moved)  # type: ignore[arg-type]
        return self._moved[device, dtype]

    def encode(self, x: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
        """Return codes (rows, bytes) and scales (rows, segments) of float32 or float64 x."""
        tables = self._tables(x.device, x.dtype)
        z = (x - tables.centers).div_(tables.sizes).float()
        if tables.analysis is not None:
            with no_grad_no_autocast():
                z = z @ tables.analysis
        elif tables.order is not None:
            z = z.index_select(1, tables.order)
        coded: tuple[Tensor, Tensor]
        coded = operators.encode_segments(z, keys, self.widths, self.bits, self._jitters)
        return coded

    def decode(
        self, codes: Tensor, scales: Tensor, keys: Tensor, dtype: torch.dtype, noise: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """Return the rows and, with `noise`, each entry's noise deviation (unbiased in square)."""
        tables = self._tables(codes.device, dtype)
        z, segment_sizes = operators.decode_segments(codes, scales, keys, self.widths, self.bits)
        if tables.synthesis is not None:
            with no_grad_no_autocast():
                z = z @ tables.synthesis
        elif tables.places is not None:
            z = z.index_select(1, tables.places)
        values = z.to(tables.sizes.dtype).mul_(tables.sizes).add_(tables.centers)
        if not noise:
            return values, None
        if len(self.widths) > 1:
            segment_sizes = segment_sizes.index_select(1, tables.segment_of)
        return values, segment_sizes * tables.noise_factors

    @cached_property
    def single(self) -> "SingleRows | None":
        """The same code for one row on the CPU, where there is a quicker way."""
        kernels = segment_kernels(self.widths, self.bits, self._jitters)
        if kernels is None or self._cpu_tables.analysis is not None:
            return None
        cpu = torch.device("cpu")
        dtypes = (torch.float32, torch.float64)
        tables = [[t if t is None else t.numpy() for t in self._tables(cpu, d)] for d in dtypes]
        return SingleRows(kernels, {4: tables[0], 8: tables[1]}, 2 * len(self.widths))


class SingleRows(NamedTuple):
    """`RowCode` in NumPy. A record is a row's scales and then its codes."""

    kernels: Any
    tables: dict[int, list[Any]]  # by the size of a value
    scale_bytes: int

    def encode(self, x: np.ndarray, key: int) -> bytes | None:
        """Return the row's record, or None if the row is not finite."""
        centers, sizes, order, *_ = self.tables[x.itemsize]
        with np.errstate(all="ignore"):
            z = ((x - centers) / sizes).astype(np.float32)
        codes, scales = self.kernels.encode(
            (z if order is None else z[order])[None], np.array([key])
        )
        finite = max(scales[0].tolist()) < _BFLOAT16_INFINITY
        return bytes(scales.tobytes() + codes.tobytes()) if finite else None

    def decode(self, record: bytes, key: int, itemsize: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the row, and the standard deviations of its noise."""
        centers, sizes, _, places, segment_of, factors, *_ = self.tables[itemsize]
        stored = np.frombuffer(bytearray(record), np.uint8)[None]
        codes = stored[:, self.scale_bytes :]
        scales = stored[:, : self.scale_bytes].view(np.int16)
        (z,), (segment_sizes,) = self.kernels.decode(codes, scales, np.array([key]))
        with np.errstate(all="ignore"):
            values = (z if places is None else z[places]) * sizes + centers
            return values, segment_sizes[segment_of] * factors


_codes: weakref.WeakKeyDictionary[Calibration, dict[int, RowCode]] = weakref.WeakKeyDictionary()


def row_code(calibration: Calibration, bits: int) -> RowCode:
    """Return the coder for these bits. It is built once, and lives as long as its calibration."""
    if bits not in _codes.get(calibration, ()):
        _codes.setdefault(calibration, {})[bits] = RowCode(calibration, bits)
    return _codes[calibration][bits]
