"""Streaming rows into a .1bit file."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

from torch import Tensor

from onebit_torch.estimators.arguments import checked_quantizer
from onebit_torch.packed.chunk_writer import ChunkWriter
from onebit_torch.packed.coders import ChunkCoder, LevelChunks, PacketChunks
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.storage import PathLike, replacing


def _coder_factory(
    quantizer: Quantizer | None, scheme: str | None, bits: Any, basis: bool, seed: int | None
) -> Callable[[], ChunkCoder]:
    """Check the options together, and return what makes the coder of one file."""
    if scheme not in (None, "levels"):
        raise ValueError(
            f"scheme must be 'levels' or None, not {scheme!r}. For another, pass a Quantizer."
        )
    if scheme == "levels":
        if quantizer is not None or basis or seed is not None:
            raise ValueError("Levels have no quantizer, basis or seed. Leave those out.")
        return partial(LevelChunks, 1 if bits is None else bits)
    if quantizer is None:
        return partial(PacketChunks, Quantizer(1 if bits is None else bits, seed=seed), True, basis)
    if bits is not None or basis or seed is not None:
        raise ValueError("bits, basis and seed are for the default. Leave the quantizer out.")
    return partial(PacketChunks, checked_quantizer(quantizer, "quantizer"), False, False)


class PackedWriter:
    """Writes rows as bits, and their labels exactly. Use it in a `with` block.

    The file appears, or replaces an older one, only when the block ends without an error.

    Args:
        quantizer: None codes each row by itself, with a calibration from the first rows, and a new
            one when the error grows. Rows of under 16 entries get `Quantizer(bits)` instead,
            unless some are huge.
        scheme: "levels" codes for the least error, as `pack_matrix` does. Their errors do not
            average out, so they cannot feed an estimator or `corrected_mse`.
        bits: for each entry; None means 1. Levels take any number from 0.5 to 8.
        seed: of the default's rotations. None takes one from torch's generator.
        basis: spend the bits on the principal axes, which the file then holds. The rows come back
            with far less error, but shrunk, so they cannot feed an estimator or `corrected_mse`.
        names, label_names: of the entries of a row and of its label. A DataFrame brings its own.
    """

    def __init__(
        self,
        path: PathLike,
        quantizer: Quantizer | None = None,
        *,
        scheme: str | None = None,
        bits: float | None = None,
        basis: bool = False,
        seed: int | None = None,
        names: Sequence[str] | None = None,
        label_names: Sequence[str] | None = None,
    ) -> None:
        self._path = path
        self._new_coder = _coder_factory(quantizer, scheme, bits, basis, seed)
        self._coder = self._new_coder()
        self._names = [None if given is None else list(given) for given in (names, label_names)]
        self._writer: ChunkWriter | None = None
        self._finished_rows = 0

    @property
    def n_samples(self) -> int:
        """How many rows it has taken. After an interrupted `write`, go on from here."""
        return self._finished_rows if self._writer is None else self._writer.rows

    @property
    def relative_error(self) -> float:
        """The squared error of the chunks so far, over their variance.

        Where some rows are huge, it is that of the ordinary rows, if theirs is clearly larger.
        """
        return self._coder.relative_error()

    def __enter__(self) -> Self:
        self._coder = self._new_coder()
        self._exit = ExitStack()
        file = self._exit.enter_context(replacing(self._path))
        self._exit.push(self._finish)
        self._writer = ChunkWriter(file, self._coder, *self._names)
        return self

    def __exit__(self, *exception: Any) -> None:
        try:
            self._exit.__exit__(*exception)
        finally:
            self._finished_rows = self.n_samples
            self._writer = None

    def _finish(self, error: type[BaseException] | None, *details: Any) -> None:
        if error is None and self._writer is not None:
            self._writer.finish(self._path)

    def write(self, x: Tensor, labels: Tensor | None = None) -> None:
        """Add rows (n, ...) and their labels (n, ...): all, or none if it raises midway."""
        if self._writer is None:
            raise ValueError("Use the writer in a block: `with PackedWriter(path) as writer:`.")
        self._writer.write(x, labels)
