"""Finding a batch's samples in a layer's output, so that repeated ones can be left out."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, unpack_sequence


def _is_batch_first(layer: nn.Module) -> bool:
    """Return the first `batch_first` among the layer and its parts, or True if none has one."""
    flags = (part.batch_first for part in layer.modules() if hasattr(part, "batch_first"))
    return bool(next(flags, True))


def _first_tensor(output: Any) -> Tensor | PackedSequence:
    """Return the output itself, or the first item of its nested tuples, lists and mappings."""
    while not isinstance(output, Tensor | PackedSequence):
        output = next(iter(output.values())) if isinstance(output, Mapping) else output[0]
    return output


class OutputRows:
    """Turns one layer's outputs into (..., features). `dim` is their dimension of features."""

    def __init__(self, layer: nn.Module, dim: int) -> None:
        self._batch_first = _is_batch_first(layer)
        self._dim = dim
        self._unlike_batch: set[int] = set()  # dimensions that cannot be the batch's, by size

    def __call__(self, output: Any, samples: int, repeats: int) -> Tensor:
        """Return the output as (..., features), without the last `repeats` of its `samples`."""
        output = _first_tensor(output)
        if isinstance(output, PackedSequence):
            return self._join_sequences(unpack_sequence(output), repeats)
        if output.is_nested:
            return self._join_sequences(output.unbind(), repeats)
        values = output.movedim(self._dim, -1) if output.ndim > 1 else output.unsqueeze(1)
        self._unlike_batch |= {dim for dim, size in enumerate(values.shape) if size != samples}
        return self._drop_repeats(values, samples, repeats) if repeats else values

    def _join_sequences(self, sequences: Sequence[Tensor], repeats: int) -> Tensor:
        """Return the rows of sequences of uneven lengths, without the last `repeats` sequences."""
        joined = torch.cat([sequence.detach() for sequence in sequences])
        rows = joined.movedim(min(self._dim, -1), -1)
        kept = sequences[: len(sequences) - repeats]
        return rows[: sum(map(len, kept))]

    def _drop_repeats(self, values: Tensor, samples: int, repeats: int) -> Tensor:
        """Find the dimension of the batch, and cut the repeated samples from its end."""
        if repeats == samples:
            return values[:0]
        usual_dim = 0 if self._batch_first else 1
        usual_first = sorted(range(values.ndim - 1), key=lambda dim: dim != usual_dim)
        for dim in usual_first:
            if dim not in self._unlike_batch:
                return values.narrow(dim, 0, samples - repeats)
        if len(values) % samples == 0:  # the samples were flattened with their positions
            shape = (samples, -1) if self._batch_first else (-1, samples)
            return values.unflatten(0, shape).narrow(usual_dim, 0, samples - repeats)
        warnings.warn(
            f"No dimension of the output {tuple(values.shape)} is the batch of {samples}, so a "
            "sample that DistributedSampler repeated counts twice. Give it drop_last=True.",
            stacklevel=2,
        )
        return values
