"""What compressed activations would cost on a GPU, counted on the meta device.

An operator with a Triton kernel counts as one pass. The others run as their reference does.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

import onebit_torch as ob
from benchmarks.measure import Setup, table
from onebit_torch.kernels import reference

_WITHOUT_TRITON = ("moments", "tail_sums")
_FREE = ("empty", "_unsafe_view", "detach")


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, Tensor) and values.is_meta else []


class Count(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations = self.traffic = self.peak = 0
        self._live: dict[StorageWeakRef, int] = {}

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = operator.__name__.split(".")[0]
        if operator.namespace == "onebit" and name in _WITHOUT_TRITON:
            with self:
                return getattr(reference, name)(*args)
        out = operator(*args, **(kwargs or {}))
        if _tensors(out) and not operator.is_view and not any(part in name for part in _FREE):
            self.operations += 1
            touched = _tensors([args, out])
            self.traffic += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in touched)
            for storage in (tensor.untyped_storage() for tensor in _tensors(out)):
                self._live.setdefault(StorageWeakRef(storage), storage.nbytes())
            self._live = {place: size for place, size in self._live.items() if not place.expired()}
            self.peak = max(self.peak, sum(self._live.values()))
        return out


def counted(depth: int, activation: type[nn.Module], compress: bool) -> tuple[int, int, int]:
    """Operations, bytes touched and the peak, for a step of MLP blocks on 32,768 × 1,024."""
    with torch.device("meta"):
        blocks = [
            nn.Sequential(
                nn.LayerNorm(1024), nn.Linear(1024, 4096), activation(), nn.Linear(4096, 1024)
            )
            for _ in range(depth)
        ]
        model = nn.Sequential(*blocks).bfloat16()
        x = torch.empty(32768, 1024, dtype=torch.bfloat16)
    if compress:
        ob.compress_activations(model)
    with Count() as count:
        model(x).sum().backward()
    return count.operations, count.traffic, count.peak


def run(setup: Setup) -> str:
    rows = []
    for activation in (nn.GELU, nn.ReLU):
        for depth in (2, 12):
            pairs = zip(
                *(counted(depth, activation, compress) for compress in (True, False)), strict=True
            )
            rows.append(
                [f"{depth} with {activation.__name__}", *(f"{a / b:.2f}×" for a, b in pairs)]
            )
    return table("blocks | operations | traffic | peak", rows)
