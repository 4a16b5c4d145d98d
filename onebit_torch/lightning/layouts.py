"""Finding a batch's samples in a layer's output, so that repeated ones can be left out."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, unpack_sequence


def _is_batch_first(layer: nn.Module) -> bool:
    """As the layer or its first part with an opinion says. Most layers have none, and are."""
    flags = (part.batch_first for part in layer.modules() if hasattr(part, "batch_first"))
    return bool(next(flags, True))


class OutputRows:
    """Turns one layer's outputs into (..., features). `dim` is their dimension of features."""

    def __init__(self, layer: nn.Module, dim: int) -> None:
        self._batch_first = _is_batch_first(layer)
        self._dim = dim
        self._unlike_batch: set[int] = set()  # dimensions that cannot be the batch's, by size

    def __call__(self, output: Any, samples: int, repeats: int) -> Tensor:
        """Without the last `repeats` of the batch's `samples`."""
        while not isinstance(output, Tensor | PackedSequence):
            output = next(iter(output.values())) if isinstance(output, Mapping) else output[0]
        if isinstance(output, PackedSequence) or output.is_nested:
            parts = (
                unpack_sequence(output) if isinstance(output, PackedSequence) else output.unbind()
            )
            rows = torch.cat([part.detach() for part in parts]).movedim(min(self._dim, -1), -1)
            return rows[: sum(map(len, parts[: len(parts) - repeats]))]
        values = output.movedim(self._dim, -1) if output.ndim > 1 else output.unsqueeze(1)
        self._unlike_batch |= {k for k, size in enumerate(values.shape) if size != samples}
        return self._without(values, samples, repeats) if repeats else values

    def _without(self, values: Tensor, samples: int, repeats: int) -> Tensor:
        if repeats == samples:
            return values[:0]
        order = sorted(range(values.ndim - 1), key=lambda k: k != (0 if self._batch_first else 1))
        for dim in order:
            if dim not in self._unlike_batch:
                return values.narrow(dim, 0, samples - repeats)
        if len(values) % samples == 0:  # the samples were flattened with their positions
            split, dim = ((samples, -1), 0) if self._batch_first else ((-1, samples), 1)
            return values.unflatten(0, split).narrow(dim, 0, samples - repeats)
        warnings.warn(
            f"No dimension of the output {tuple(values.shape)} is the batch of {samples}, so a "
            "sample that DistributedSampler repeated counts twice. Give it drop_last=True.",
            stacklevel=2,
        )
        return values
