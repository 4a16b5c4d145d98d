"""The tensor that stands in `.grad`, and answers torch's operations from a `GradientStore`.

| an operation that | gets |
|---|---|
| takes the norm, scales, clamps, zeroes or adds | an answer from the bits, a part at a time |
| makes a view | a packed view, which decodes nothing yet |
| only reads | a decoded copy, which is dropped afterwards |
| writes in another way, or is not torch's own | the whole gradient, which is then kept |
| works on lists of tensors | these same rules, for one tensor after another |
"""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from onebit_torch import data_access, torch_internals
from onebit_torch.gradients.store import GradientStore

View = Callable[[Tensor], Tensor]
_SAME_VALUES = {"detach", "alias"}
# The `_foreach_` operations that a packed gradient answers best through its own method.
_BY_METHOD = {"zero_", "mul_", "div_", "clamp_min_", "clamp_max_", "add_", "sub_"}


class PackedGradient(Tensor):
    """A gradient that is held as bits. A view of one has a function `view_of_whole`."""

    store: GradientStore
    view_of_whole: View | None

    __torch_function__ = torch_internals.no_torch_function

    def __new__(cls, store: GradientStore, view: View | None = None) -> "PackedGradient":
        form = store.meta if view is None else view(store.meta)
        packed: PackedGradient = torch_internals.wrapper_like(cls, form, store.device)
        packed.store = store
        packed.view_of_whole = view
        return packed

    def part_of(self, whole: Tensor) -> Tensor:
        """Return the entries of the whole gradient that this tensor, perhaps a view, stands for."""
        return whole if self.view_of_whole is None else self.view_of_whole(whole)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not torch.is_inference_mode_enabled():
            return _dispatch(operation, args, kwargs or {})
        # That mode passes composite operations on whole, and its tensors take no later write.
        with torch.inference_mode(False), torch.no_grad():
            result = operation.decompose(*args, **(kwargs or {}))
            return _dispatch(operation, args, kwargs or {}) if result is NotImplemented else result

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, values: Tensor) -> None:
        if not isinstance(values, PackedGradient):
            store = GradientStore(values, self.store.settings)
            store.whole = values.detach()
            store.is_shared = True
            store.settings.warn_of_unpacking("Setting .data")
            values = PackedGradient(store)
        data_access.set_unnoticed(self, values)  # which takes over its shape, dtype and device
        self.store = values.store
        self.view_of_whole = values.view_of_whole

    def _share_memory_with(self, operation: str) -> Tensor:
        """Return the whole gradient, for code that will hold on to its memory."""
        whole = self.store.unpack(operation)
        self.store.is_shared = True
        return self.part_of(whole)

    def data_ptr(self) -> int:
        return self._share_memory_with("data_ptr").data_ptr()

    def share_memory_(self) -> Tensor:
        self._share_memory_with("share_memory_").share_memory_()
        return self

    def __dlpack__(self, **options: Any) -> Any:
        return self._share_memory_with("DLPack").__dlpack__(**options)

    def __format__(self, specification: str) -> str:
        return format(self.clone(), specification)

    def numpy(self, *, force: bool = False) -> np.ndarray:
        array: np.ndarray = self.clone().numpy(force=force)
        array.flags.writeable = False  # it is a copy, so a write to it would be lost
        return array

    def tolist(self) -> Any:
        return self.clone().tolist()

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return f"PackedGradient({self.clone()})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1)


def _covers_its_store(packed: PackedGradient) -> bool:
    """Return whether it has each entry once, as a flat or transposed view does."""
    return packed.numel() == packed.store.meta.numel() and 0 not in packed.stride()


def _clamp_bounds(name: str, args: Any) -> tuple[Any, Any]:
    """Return the lower and upper bound of a clamp, with infinities for those that are left out."""
    given = (None, *args) if name == "clamp_max_" else args
    low, high = (*given, None, None)[:2]
    return -math.inf if low is None else low, math.inf if high is None else high


def _from_bits(name: str, packed: PackedGradient, args: Any, kwargs: dict[str, Any]) -> Any:
    """Return the result of an operation that needs no whole gradient, or else None."""
    store = packed.store
    if name == "zero_":
        store.clear()
        return packed
    is_sum = name in ("add_", "sub_") and type(args[0]) in (Tensor, nn.Parameter)
    if is_sum and args[0].shape == packed.shape and packed.view_of_whole is None:
        alpha = kwargs.get("alpha", 1)
        store.add(args[0].detach().to_dense(), alpha if name == "add_" else -alpha)
        return packed
    if store.whole is not None:
        return None
    if name in ("mul_", "div_") and _is_number(args[0]) and not any(kwargs.values()):
        factor = torch.as_tensor(args[0], dtype=store.dtype, device=packed.device).clone().view(())
        store.multiply(factor if name == "mul_" else 1 / factor)
        return packed
    if name in ("clamp_", "clamp_min_", "clamp_max_"):
        low, high = _clamp_bounds(name, args)
        if _is_number(low) and _is_number(high):
            store.clamp(float(low), float(high))
            return packed
    if name == "linalg_vector_norm" and tuple(args) in ((), (2,), (2, None)):
        return store.norm().to(kwargs.get("dtype") or packed.dtype, copy=True)
    return None


def _apply_view(
    operation: Any, args: Any, kwargs: Any, packed: PackedGradient, whole: Tensor
) -> Any:
    return operation(packed.part_of(whole), *args, **kwargs)


def _nth_view(views: Callable[[Tensor], Any], number: int, whole: Tensor) -> Tensor:
    found: Tensor = views(whole)[number]
    return found


def _as_view(operation: Any, packed: PackedGradient, args: Any, kwargs: Any) -> Any:
    """Return the packed view, or the list of them, that a viewing operation makes."""
    view = partial(_apply_view, operation, args, kwargs, packed)
    forms = view(packed.store.meta)
    if isinstance(forms, Tensor):
        return PackedGradient(packed.store, view)
    return [PackedGradient(packed.store, partial(_nth_view, view, k)) for k in range(len(forms))]


def _on_whole_tensors(operation: Any, args: Any, kwargs: dict[str, Any], written: list[Any]) -> Any:
    """Run the operation on decoded gradients. Those that it writes to are kept whole."""
    name = torch_internals.operation_name(operation)
    for packed in written:
        packed.store.unpack(name)
    wholes: dict[int, Tensor] = {}
    originals: dict[int, PackedGradient] = {}

    def decoded(packed: PackedGradient) -> Tensor:
        if id(packed.store) not in wholes:
            wholes[id(packed.store)] = packed.store.values()
        values = packed.part_of(wholes[id(packed.store)])
        originals[id(values)] = packed
        return values

    args, kwargs = torch_internals.map_only(PackedGradient, decoded, (args, kwargs))
    result = operation(*args, **kwargs)
    return originals.get(id(result), result) if written else result


def is_bits(gradient: Any) -> bool:
    """Return whether it is a packed gradient that is not held whole."""
    return isinstance(gradient, PackedGradient) and gradient.store.whole is None


def unscale_as_fused(packed: Tensor, scale: Tensor | None, found_inf: Any) -> None:
    """Divide the gradient by a loss scale unless there was an overflow, as a fused step does."""
    if scale is not None:
        packed.div_(scale.where(found_inf.to(scale.device) == 0, 1))


def _one_at_a_time(operation: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Run a `_foreach_` or `_fused_` operation on lists of one tensor."""
    name = torch_internals.operation_name(operation)
    method = name.removeprefix("_foreach_")
    count = len(args[0])
    results = []
    for k in range(count):
        own = [a[k : k + 1] if isinstance(a, list | tuple) else a for a in args]
        if method.startswith("addc") and isinstance(own[-1], Tensor):  # a scalar for each tensor
            own[-1] = own[-1][k : k + 1]
        first, *others = (a[0] if isinstance(a, list | tuple) and a else a for a in own)
        if method in _BY_METHOD:
            getattr(first, method)(*others, **kwargs)
        elif method == "norm":
            dtype = others[1] if len(others) > 1 else kwargs.get("dtype")
            results.append(torch.linalg.vector_norm(first, *others[:1], dtype=dtype))
        elif name.startswith("_fused_") and is_bits(others[0]):
            _on_whole_tensors(operation, own, kwargs, [])  # it writes gradients only to unscale
            unscale_as_fused(others[0], kwargs.get("grad_scale"), kwargs.get("found_inf"))
        else:
            written = torch_internals.written_arguments(operation, own, kwargs, PackedGradient)
            results += _on_whole_tensors(operation, own, kwargs, written) or []
    return None if name.endswith("_") else results


def _unscale(gradients: list[Tensor], found_inf: Tensor, factor: Tensor, operation: Any) -> None:
    """Check the gradients for overflow and multiply them by `factor`, as `GradScaler` does."""
    plain = []
    for gradient in gradients:
        if not isinstance(gradient, PackedGradient):
            plain.append(gradient)
        elif gradient.store.whole is not None or gradient.view_of_whole is not None:
            plain.append(gradient.part_of(gradient.store.unpack("unscale_")))
        else:
            found_inf.masked_fill_(~gradient.store.is_finite, 1)
            gradient.store.multiply(factor.reshape(()))
    if plain:
        operation(plain, found_inf, factor)


def _dispatch(operation: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Run one of torch's operations by the first rule of this file's table that applies."""
    name = torch_internals.operation_name(operation)
    if torch.Tag.inplace_view in operation.tags:
        raise RuntimeError(f"{name} would change a packed gradient's form. Use it on a clone().")
    if name == "_amp_foreach_non_finite_check_and_unscale_":
        return _unscale(args[0], args[1], args[2], operation)
    if name.startswith(("_foreach_", "_fused_")) and isinstance(args[0], list | tuple):
        return _one_at_a_time(operation, args, kwargs)
    first = args[0] if args else None
    if isinstance(first, PackedGradient):
        if name in _SAME_VALUES:
            return PackedGradient(first.store, first.view_of_whole)
        if operation.is_view:
            return _as_view(operation, first, args[1:], kwargs)
        if _covers_its_store(first) and not first.store.is_shared and "out" not in kwargs:
            result = _from_bits(name, first, args[1:], kwargs)
            if result is not None:
                return result
    written = torch_internals.written_arguments(operation, args, kwargs, PackedGradient)
    return _on_whole_tensors(operation, args, kwargs, written)
