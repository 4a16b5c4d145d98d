"""The held bits as the rows that they stand for, dealt into folds."""

from functools import cached_property

import torch
from torch import Tensor

from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.bits.row_map import RowMap
from onebit_torch.estimators.dealing import fold_of
from onebit_torch.estimators.selection.folds import Folds, Images, Predictions
from onebit_torch.estimators.selection.row_folds import RowFolds
from onebit_torch.matrix.base import HeldColumns, Matrix
from onebit_torch.matrix.paged import PAGE_ENTRIES

_MOST_DECODED = 1 << 27  # entries of a working set, 512 MB. A larger one stays as bits.
_COARSE_BITS = 2  # up to which the coding noise is far above the rounding of float16
_DIGITS = 3  # of a residual: 18 bits, where coding noise hides all but a few
_BAND = 512  # columns whose correlations are computed together
_ROUNDING = 1e-6  # of y's variance, in float32 products
_LEAST_PIVOT = 1e-5  # the same for a column's variance, after many of them


class DecodedRows(Matrix):
    """√n U Z: the rows as they came, with columns of unit variance plus the coding noise.

    Only vectors are rotated, and Z stays as it is held.
    """

    def __init__(self, held: RotatedSketch, rows: RowMap) -> None:
        self._held = held
        self._map = rows
        self._scale = rows.rows**0.5

    @property
    def shape(self) -> tuple[int, int]:
        return self._map.rows, self._held.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32

    @property
    def device(self) -> torch.device:
        return self._held.device

    @property
    def restricted_itemsize(self) -> int:
        return 0  # a working set never takes more than `_MOST_DECODED`, or the bits themselves

    def _held_times(self, vectors: Tensor) -> Tensor:
        return self._held.times(vectors)

    def times(self, vectors: Tensor) -> Tensor:
        held = self._held_times(vectors * self._scale).T.float()
        return self._map.as_rows(held).T.double().contiguous()

    def transposed_times(self, vectors: Tensor) -> Tensor:
        held = self._map.as_held(vectors.T.float())
        return self._held.transposed_times(held.T, _DIGITS).mul_(self._scale)

    def dense_columns(self, index: Tensor) -> Tensor:
        out = index.new_empty((len(index), self.shape[0]), dtype=self.dtype)
        for strip, values in self._held.restricted(index).decoded_strips():
            torch.mul(self._map.as_rows(values), self._scale, out=out[strip])
        return out

    def restricted(self, index: Tensor) -> Matrix:
        held = self._held.restricted(index)
        if len(index) * held.rows > _MOST_DECODED:
            return DecodedRows(held, self._map)
        return _WorkingSet(held, self._map)


class _WorkingSet(DecodedRows):
    """Columns that are decoded once they get a coefficient. Many candidates never do."""

    def __init__(self, held: RotatedSketch, rows: RowMap) -> None:
        super().__init__(held, rows)
        is_coarse = bool(held.runs) and held.bits <= _COARSE_BITS
        self._page_dtype = torch.float16 if is_coarse else self.dtype
        self._is_decoded = torch.zeros_like(held.std, dtype=torch.bool)
        self._pages: list[tuple[Tensor, Tensor]] = []  # each has columns' numbers, and their values

    def _decode(self, new: Tensor) -> None:
        """Add these columns, in pages that are small enough to reuse freed memory."""
        self._is_decoded[new] = True
        size = max(PAGE_ENTRIES // self._held.rows, 1)
        for index in new.split(size):
            values = self._held.dense_columns(index).to(self._page_dtype)
            while self._pages and len(self._pages[-1][0]) <= min(len(index), size - len(index)):
                last_index, last_values = self._pages.pop()
                index = torch.cat([last_index, index])
                values = torch.cat([last_values, values])
            self._pages.append((index, values))

    def _held_times(self, vectors: Tensor) -> Tensor:
        new = (vectors.any(1) & ~self._is_decoded).nonzero().squeeze(1)
        if len(new):
            self._decode(new)
        total = self.zeros(self._held.rows, vectors.shape[1])
        sizes = vectors.abs().amax(0).clamp_min(torch.finfo(vectors.dtype).tiny)  # for float16
        units = vectors / sizes
        for index, values in self._pages:
            total += HeldColumns(values).times(units[index])
        return total.mul_(sizes)


class BitsFolds(RowFolds):
    """The bits of x, and of one response. Unbiased products come from the rotated codes."""

    def __init__(self, x: RotatedSketch, y: RotatedSketch, rows: RowMap) -> None:
        first = torch.zeros(1, dtype=torch.int64, device=x.device)
        decoded_y = DecodedRows(y, rows).dense_columns(first)[0].double()
        numbers = torch.arange(rows.rows, device=x.device)
        super().__init__(DecodedRows(x, rows), decoded_y, fold_of(numbers))
        self._sketch = x
        self._rows = rows
        self._held_y = y.dense_columns().T.double()
        self.samples = x.samples
        self.noise = x.noise()
        self.cross = x.transposed_times(self._held_y)[:, 0]
        self.y_powers[-1] = 1
        self.rounding = _ROUNDING
        self.least_pivot = _LEAST_PIVOT
        self.product_dtype = torch.float32

    def unbiased_products(self, index: Tensor, decoded: Tensor) -> Tensor:
        if self.noise.any():
            return Folds.unbiased_products(self, index, decoded)
        whole = decoded.clone()  # exact x and coded y
        whole[-1, -1] = self.y_powers[-1]
        return whole

    def _predicted(self, index: Tensor, coefs: Tensor) -> Tensor:
        return DecodedRows(self._sketch.restricted(index), self._rows).times(coefs.T)

    def correlations(self, index: Tensor) -> Tensor:
        columns = self._sketch.restricted(index)
        upper = columns.correlations(columns).triu_(1)  # rounding differs between the halves
        return (upper + upper.T).fill_diagonal_(1).double()

    def decoded_gram(self, index: Tensor) -> Tensor:
        columns = self._sketch.restricted(index)
        return columns.gram(columns)

    def _variances(self, index: Tensor, coefs: Tensor) -> Tensor:
        """Return θ'Gθ for each fit, from one band of G's upper triangle at a time."""
        total = coefs.square().sum(1)
        columns = self._sketch.restricted(index)
        for top in range(0, len(index), _BAND):
            down = slice(top, top + _BAND)
            band = columns.restricted(down).correlations(columns.restricted(slice(top, None)))
            images = coefs[:, down].float() @ band.triu_(1)
            total += 2 * (images * coefs[:, top:]).sum(1)
        return total

    def predictions(self, index: Tensor, coefs: Tensor) -> Predictions:
        found = super().predictions(index, coefs)
        if self.noise.any():
            found.variances[-1] = self._variances(index, coefs)
        found.covariances[-1] = coefs @ self.cross[index]
        return found

    @cached_property
    def _all_correlations(self) -> Tensor:
        return self._sketch.correlations(self._sketch).fill_diagonal_(1)

    def images(self, vectors: Tensor) -> Images:
        found = super().images(vectors)
        if not self.noise.any():
            return found
        return found._replace(unbiased=(vectors.float() @ self._all_correlations).double())
