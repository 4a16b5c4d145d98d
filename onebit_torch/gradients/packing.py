"""`pack_gradients`: pack each gradient as soon as backward has completed it."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.hooks import RemovableHandle

from onebit_torch import torch_internals
from onebit_torch.checks import require_integer
from onebit_torch.gradients.store import GradientStore, Settings, can_pack
from onebit_torch.gradients.tensor import PackedGradient
from onebit_torch.gradients.tied import detach_weight_gradient, tied_linear_layers
from onebit_torch.gradients.updates import BatchedUpdates

_NOT_UNDER_DDP = (
    "DDP keeps every gradient whole in its buckets, so packing them would save nothing. Use "
    "ob.distributed.local_steps in place of DDP, or leave the packing out."
)
_NOT_UNDER_FSDP = (
    "fully_shard reduces gradients into shards of its own, which cannot be packed. It already "
    "divides their memory among the ranks, so leave the packing out."
)
_handles: "weakref.WeakSet[GradientHandle]" = weakref.WeakSet()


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
    """A forward pre-hook, for a model that is wrapped after the call. Its copies do nothing.

    Through it the model keeps its handle alive, and the two are freed together.
    """

    def __init__(self, handle: "GradientHandle | None" = None) -> None:
        self._handle = handle

    def __call__(self, module: nn.Module, inputs: Any) -> None:
        is_active = not torch.compiler.is_compiling() and self._handle is not None
        if is_active and torch_internals.is_inside_ddp():
            raise ValueError(_NOT_UNDER_DDP)

    def __reduce__(self) -> tuple[Any, ...]:
        return _RefuseDdp, ()


@torch.compiler.disable
def _call_if_alive(method: weakref.WeakMethod[Any], *arguments: Any) -> Any:
    bound = method()
    return None if bound is None else bound(*arguments)


def _weakly(method: Any) -> Any:
    """Return a hook that does not keep the method's object alive."""
    return partial(_call_if_alive, weakref.WeakMethod(method))


class GradientHandle:
    """Returned by `pack_gradients`. As a context manager, it removes itself at the end."""

    def __init__(self, model: nn.Module, bits: int) -> None:
        self._model = model
        self._settings = Settings(bits)
        self._hooked: dict[int, tuple[nn.Parameter, Any]] = {}  # by id, each with its hook
        self._sizes: dict[int, GradientReport] = {}
        self._updates = BatchedUpdates()
        self._forward_hooks: list[RemovableHandle] = []
        self._remove_step_hook: Callable[[], object] = lambda: None
        if torch_internals.supports("packed gradients", "gradients stay exact"):
            self._attach(model)

    def _attach(self, model: nn.Module) -> None:
        self._follow_parameters()
        self._forward_hooks.append(model.register_forward_pre_hook(_RefuseDdp(self)))
        for layer in tied_linear_layers(model):
            self._forward_hooks.append(layer.register_forward_hook(detach_weight_gradient))
        step_hook = register_optimizer_step_pre_hook(_weakly(self._before_step))
        self._remove_step_hook = weakref.finalize(self, step_hook.remove)
        _handles.add(self)

    def restart_keys(self, *seed: int) -> None:
        """Draw the noise from these numbers, such as a seed and a step, to resume exactly."""
        self._settings.restart_keys(*seed)

    def packs(self, parameter: Tensor) -> bool:
        return id(parameter) in self._hooked

    def _follow_parameters(self) -> None:
        """Hook the parameters that are new, also frozen ones, and let go of those that left."""
        present = {id(p): p for p in self._model.parameters() if not nn.parameter.is_lazy(p)}
        new = [parameter for parameter in present.values() if not self.packs(parameter)]
        if any(hasattr(parameter, "device_mesh") for parameter in new):
            raise ValueError(_NOT_UNDER_FSDP)
        if any(handle.packs(parameter) for handle in _handles for parameter in new):
            raise ValueError("These gradients are already packed. Remove the earlier handle first.")
        for key in self._hooked.keys() - present.keys():
            self._release(key)
            self._sizes.pop(key, None)
        for parameter in new:
            if parameter.is_floating_point() and not parameter.is_inference():
                was_trained = parameter.requires_grad
                parameter.requires_grad_()
                hook = parameter.register_post_accumulate_grad_hook(_weakly(self._pack))
                parameter.requires_grad_(was_trained)
                self._hooked[id(parameter)] = parameter, hook

    def _release(self, key: int) -> None:
        parameter, hook = self._hooked.pop(key)
        hook.remove()
        gradient = parameter.grad
        if isinstance(gradient, PackedGradient):
            parameter.grad = gradient.part_of(gradient.store.values())

    def _pack(self, parameter: Tensor) -> None:
        gradient = parameter.grad
        if gradient is None:
            return
        if can_pack(gradient) and not gradient.requires_grad:  # one with a graph is to be derived
            store = GradientStore(gradient, self._settings)
            store.add(gradient)
            parameter.grad = gradient = PackedGradient(store)
        whole = gradient.numel() * gradient.itemsize
        stored = gradient.store.nbytes if isinstance(gradient, PackedGradient) else whole
        self._sizes[id(parameter)] = GradientReport(whole, stored)

    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
        self._follow_parameters()
        held = (p for group in optimizer.param_groups for p in group["params"])
        if not any(map(self.packs, held)):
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
        for hook in self._forward_hooks:
            hook.remove()
        self._remove_step_hook()
        self._updates.remove()
        for key in list(self._hooked):
            self._release(key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.remove()


def pack_gradients(model: nn.Module, bits: int = 4) -> GradientHandle:
    """Hold the model's gradients as unbiased bits, from backward until the optimizer's step.

    The training loop stays as it is: accumulation, clipping, `GradScaler` and logging all work.
    Vectors, sparse gradients and those of under 4,096 entries or 32 rows stay exact.

    Args:
        bits: for each entry, 1 to 8. A sum of over 4 micro-batches gets one more for each
            doubling, up to 8, which keeps the noise of coding it again and again small.

    Returns:
        A handle, with `remove()` and `report()`.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be an nn.Module, not {type(model).__name__}.")
    if any(isinstance(module, DistributedDataParallel) for module in model.modules()):
        raise ValueError(_NOT_UNDER_DDP)
    return GradientHandle(torch_internals.uncompiled(model), require_integer(bits, "bits", 1, 8))
