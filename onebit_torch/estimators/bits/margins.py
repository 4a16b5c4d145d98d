"""The margins of the held rows, which are rotated back to tell how each column is distributed."""

from collections.abc import Iterator

from torch import Tensor

from onebit_torch.estimators.bits.held import HeldBits
from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.bits.row_map import row_map
from onebit_torch.estimators.null.margins import Margins

_KEPT_ENTRIES = 1 << 24  # 64 MB of decoded rows, which then need not be rotated back twice


def margins_of(held: HeldBits, samples: int) -> Margins:
    """Return the margins of x. Without a layout they are those of the rotated rows."""
    matrix = RotatedSketch.of(held.parts[0], samples)
    rows = row_map(held)

    def strips() -> Iterator[Tensor]:
        for _, values in matrix.decoded_strips():
            yield rows.as_rows(values).mul_(samples**0.5).T  # keeps sixth powers in range

    if samples * matrix.width > _KEPT_ENTRIES:
        return Margins.of_strips(strips, matrix.std)
    kept = list(strips())
    return Margins.of_strips(lambda: kept, matrix.std)
