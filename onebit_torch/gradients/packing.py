"""`pack_gradients`: pack each gradient as soon as backward has completed it."""

import warnings
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

from onebit_torch import torch_internals
from onebit_torch.checks import require_integer
from onebit_torch.gradients.store import GradientStore, can_pack
from onebit_torch.gradients.tensor import PackedGradient
from onebit_torch.gradients.updates import BatchedUpdates
from onebit_torch.quantize.keys import make_key

_NOT_UNDER_DDP = (
    "DDP keeps every gradient whole in its buckets, so packing them would save nothing. Use "
    "ob.distributed.local_steps in place of DDP, or leave the packing out."
)
_NOT_UNDER_FSDP = (
    "fully_shard reduces gradients into shards of its own, which cannot be packed. It already "
    "divides their memory among the ranks, so leave the packing out."
)
_packed_parameters: WeakIdKeyDictionary = WeakIdKeyDictionary()  # each with its handle's hook


class GradientReport(NamedTuple):
    """The bytes of all gradients, as backward last left each: whole, and as they are held."""

    original_bytes: int
    stored_bytes: int

    def metrics(self) -> dict[str, float]:
        """Returns both, under the names by which loggers know them."""
        return {
            "gradients/original_bytes": self.original_bytes,
            "gradients/stored_bytes": self.stored_bytes,
        }

    def __str__(self) -> str:
        sizes = (f"{size / 2**20:,.1f} MB" for size in (self.stored_bytes, self.original_bytes))
        return "Gradients take {} in place of {}.".format(*sizes)


class _RefuseDdp:
    """A forward pre-hook, for a model that is wrapped after the call. Its copies do nothing."""

    def __init__(self, is_active: bool = True) -> None:
        self._is_active = is_active

    def __call__(self, module: nn.Module, inputs: Any) -> None:
        if (
            self._is_active
            and not torch.compiler.is_compiling()
            and torch_internals.is_inside_ddp()
        ):
            raise ValueError(_NOT_UNDER_DDP)

    def __reduce__(self) -> tuple[Any, ...]:
        return _RefuseDdp, (False,)


class GradientHandle:
    """Returned by `pack_gradients`. As a context manager, it removes itself at the end."""

    def __init__(self, model: nn.Module, bits: int) -> None:
        self._model = model
        self._bits = bits
        self._parameters: dict[int, nn.Parameter] = {}
        self._sizes: dict[int, GradientReport] = {}
        self._has_warned = False
        self._updates = BatchedUpdates()
        self.restart_keys(torch.initial_seed())
        self._follow_parameters()
        self._hooks = [
            model.register_forward_pre_hook(_RefuseDdp()),
            register_optimizer_step_pre_hook(torch.compiler.disable(self._before_step)),
        ]

    def restart_keys(self, *seed: int) -> None:
        """Draw the noise from these numbers, such as a seed and a step, to resume exactly."""
        self._seed = seed
        self._codings = 0

    def _next_key(self) -> Tensor:
        self._codings += 1
        return make_key(*self._seed, self._codings)

    def _follow_parameters(self) -> None:
        """Hook the parameters that are new, also frozen ones, and let go of those that left."""
        present = {id(p): p for p in self._model.parameters() if not nn.parameter.is_lazy(p)}
        new = [p for key, p in present.items() if key not in self._parameters]
        if any(hasattr(parameter, "device_mesh") for parameter in new):
            raise ValueError(_NOT_UNDER_FSDP)
        if any(parameter in _packed_parameters for parameter in new):
            raise ValueError("These gradients are already packed. Remove the earlier handle first.")
        for key in self._parameters.keys() - present.keys():
            self._release(self._parameters.pop(key))
            self._sizes.pop(key, None)
        for parameter in new:
            if parameter.is_floating_point() and not parameter.is_inference():
                was_trained = parameter.requires_grad
                hook = parameter.requires_grad_().register_post_accumulate_grad_hook(self._pack)
                parameter.requires_grad_(was_trained)
                _packed_parameters[parameter] = hook
                self._parameters[id(parameter)] = parameter

    def _release(self, parameter: nn.Parameter) -> None:
        _packed_parameters.pop(parameter).remove()
        if isinstance(gradient := parameter.grad, PackedGradient):
            parameter.grad = gradient.part_of(gradient.store.values())

    @torch.compiler.disable
    def _pack(self, parameter: Tensor) -> None:
        if (gradient := parameter.grad) is None:
            return
        if can_pack(gradient) and not gradient.requires_grad:  # one with a graph is to be derived
            store = GradientStore(gradient, self._bits, self._next_key, self._warn)
            store.add(gradient)
            parameter.grad = gradient = PackedGradient(store)
        whole = gradient.numel() * gradient.itemsize
        stored = gradient.store.nbytes if isinstance(gradient, PackedGradient) else whole
        self._sizes[id(parameter)] = GradientReport(whole, stored)

    def _warn(self, operation: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{operation} may write to a packed gradient, which is now whole until the next "
                "backward. To keep the memory low, make such a change in a tensor hook of the "
                "parameter (register_hook), before the gradient is packed.",
                stacklevel=2,
            )

    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
        self._follow_parameters()
        held = (p for group in optimizer.param_groups for p in group["params"])
        if not any(id(parameter) in self._parameters for parameter in held):
            return None
        return self._updates.before_step(optimizer, args, kwargs)

    def report(self) -> GradientReport:
        """Returns the bytes of the gradients, whole and as they are held. Print it, or log it."""
        sizes = self._sizes.values()
        return GradientReport(
            sum(s.original_bytes for s in sizes), sum(s.stored_bytes for s in sizes)
        )

    def remove(self) -> None:
        """Stop packing. The gradients that are present become whole, so zero them first."""
        for hook in self._hooks:
            hook.remove()
        self._updates.remove()
        while self._parameters:
            self._release(self._parameters.popitem()[1])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.remove()


def pack_gradients(model: nn.Module, bits: int = 4) -> GradientHandle:
    """Hold the model's gradients as unbiased bits, from backward until the optimizer's step.

    The training loop stays as it is: accumulation, clipping, `GradScaler` and logging all work.
    Vectors, sparse gradients and those of under 4,096 entries stay exact.

    Args:
        bits: for each entry, 1 to 8. A sum of over 4 micro-batches gets one more, of over 16 two
            more, and so on, which keeps the noise of coding it again and again small.

    Returns:
        A handle, with `remove()` and `report()`.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be an nn.Module, not {type(model).__name__}.")
    if any(isinstance(module, DistributedDataParallel) for module in model.modules()):
        raise ValueError(_NOT_UNDER_DDP)
    return GradientHandle(torch_internals.uncompiled(model), require_integer(bits, "bits", 1, 8))
