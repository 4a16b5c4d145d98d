"""Keeping a model's buffers alike on all ranks, without sending those that never change."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from onebit_torch import torch_internals
from onebit_torch.distributed.local.model.values import real_values


def _same_bits(first: Tensor, second: Tensor) -> bool:
    """Return whether the tensors are equal bit for bit, so that NaN equals itself."""
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device):
        return False
    as_bytes = [tensor.contiguous().view(-1).view(torch.uint8) for tensor in (first, second)]
    return not first.numel() or torch.equal(*as_bytes)


class SharedBuffers:
    """A model's persistent buffers. `agreed` has each as it was after the last exchange."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self.agreed: dict[str, Tensor] = {}

    def named_buffers(self) -> dict[str, Tensor]:
        """Look the buffers up again. Lazy ones are left out until they have a shape."""
        buffers = torch_internals.persistent_buffers(self._model)
        return {name: b for name, b in buffers.items() if not nn.parameter.is_lazy(b)}

    def has_changed(self, name: str, buffer: Tensor) -> bool:
        return name not in self.agreed or not _same_bits(buffer, self.agreed[name])

    def repair(self, buffers: Mapping[str, Tensor]) -> None:
        """Give the entries that are not finite the values that were last agreed."""
        for name, buffer in buffers.items():
            old = self.agreed.get(name)
            if old is not None and old.shape == buffer.shape:
                buffer.copy_(buffer.where(buffer.isfinite(), old.to(buffer)))

    def agree(self) -> None:
        """Record that all ranks hold the buffers as they are now."""
        self.agreed = {
            name: buffer.detach().clone() if self.has_changed(name, buffer) else self.agreed[name]
            for name, buffer in self.named_buffers().items()
        }

    def put(self, values: Mapping[str, Tensor]) -> None:
        """Write values into the model's buffers, which take their shapes."""
        buffers = self.named_buffers()
        for name, new in values.items():
            if buffers[name].shape != new.shape:
                buffers[name].resize_(new.shape)
            real_values(buffers[name]).copy_(real_values(new))

    def load(self, current: Mapping[str, Tensor], agreed: Mapping[str, Tensor]) -> None:
        """Put `current` into the model's buffers, and keep copies of `agreed`."""
        self.put(current)
        buffers = self.named_buffers()
        self.agreed = {
            name: saved.to(buffers[name].device, copy=True)
            for name, saved in agreed.items()
            if name in buffers
        }
