"""Every use of torch's private interface. Check this file first when raising torch's pin."""

import inspect
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import is_traceable_wrapper_subclass

_RAW = "_raw_saved_"

foreach_add_ = torch._foreach_add_
foreach_copy_ = torch._foreach_copy_
int8_matmul = torch._int_mm
map_only = pytree.tree_map_only
no_torch_function: Any = torch._C._disabled_torch_function_impl


def is_in_backward() -> bool:
    """True also for a forward that a checkpoint recomputes."""
    return bool(torch._C._current_graph_task_id() != -1)


def after_backward(callback: Callable[[], None]) -> None:
    """From inside a backward: call this when it ends, after what DDP queues in the meantime."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(lambda: queue(callback))


def has_saved_tensor_hooks() -> bool:
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None


def is_transforming() -> bool:
    """Whether a transform of torch.func, or forward-mode differentiation, is running."""
    forward_mode = torch.autograd.forward_ad._current_level >= 0
    return forward_mode or torch._C._functorch.peek_interpreter_stack() is not None


@cache
def offer_hooks_to_compiler(offered: Callable[[], Any]) -> None:
    """Where no saved-tensor hooks are active, let the compiler trace those that `offered` returns.

    Active hooks would also reach eager code. There they turn off the check for changes in place,
    and torch.func refuses them. Only the compiler asks with `while_tracing`.
    """
    autograd: Any = torch._C._autograd
    active = autograd._top_saved_tensors_default_hooks

    def top_hooks(while_tracing: bool) -> Any:
        return active(while_tracing) or (offered() if while_tracing else None)

    autograd._top_saved_tensors_default_hooks = top_hooks


def next_node_number() -> int:
    """Autograd numbers its nodes in the order in which it makes them."""
    return int(torch._C._autograd._get_sequence_nr())


def node_number(node: Any) -> int:
    return int(node._sequence_nr())


def saved_names(node_type: type) -> tuple[str, ...]:
    """The names of the tensors that this kind of node saves."""
    return tuple(name.removeprefix(_RAW) for name in dir(node_type) if name.startswith(_RAW))


def saved_value(node: Any, name: str) -> Any:
    """A tensor or argument that the node saved, or None if it has none of that name."""
    return getattr(node, f"_saved_{name}", None)


def saved_handle(node: Any, name: str) -> Any:
    """The object on which hooks for one saved tensor are registered, or a tuple of them."""
    return getattr(node, _RAW + name)


def result_form(node: Any, number: int = 0) -> tuple[tuple[int, ...], torch.dtype]:
    """The shape and dtype of one result of the operation that made this node."""
    form = node._input_metadata[number]
    return tuple(form.shape), form.dtype


def checkpoint_inputs() -> list[Any]:
    """Inside a checkpoint that is not reentrant: the handles of the tensors that it keeps."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    cells = getattr(hooks and hooks[0], "__closure__", None) or ()
    kept = [getattr(cell.cell_contents, "saved_args", ()) for cell in cells]
    return [
        a for arguments in kept for a in arguments if isinstance(a, torch._C._autograd.SavedTensor)
    ]


def graphs_being_compiled() -> tuple[torch.fx.Node, torch.fx.Graph, set[int]] | None:
    """Inside a saved-tensor hook that is being traced: the saved node of the forward graph, the
    backward graph, and which of the forward's inputs are parameters or buffers.
    """
    from torch._functorch._aot_autograd.graph_compile import _get_saved_tensor_hook_context

    if (context := _get_saved_tensor_hook_context()) is None:
        return None
    # The context lacks the indices of parameters and buffers, so read them from a caller's frame.
    callers = (frame.f_locals for frame, _ in traceback.walk_stack(inspect.currentframe()))
    static = next(found["static_input_indices"] for found in callers if "pack_hook_gm" in found)
    return context["_node"], context["_bw_graph"], set(static)


def run_eagerly_unless_inlined(function: Callable[..., Any]) -> None:
    """Called from code that the compiler passes over, it is not compiled by itself either."""
    frames: Any = torch._C._dynamo.eval_frame
    skip = frames._FrameAction.SKIP
    frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))


def compiled_call(module: nn.Module) -> Any:
    """What `module.compile()` put in place of its call, or None."""
    return module._compiled_call_impl


def set_compiled_call(module: nn.Module, call: Any) -> None:
    module._compiled_call_impl = call


def own_parameter(module: nn.Module, name: str) -> Tensor | None:
    """Unlike `getattr`, it runs no parametrization."""
    return module._parameters.get(name)


def has_pre_hooks(module: nn.Module) -> bool:
    return bool(module._forward_pre_hooks)


def storage_id(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


def version(tensor: Tensor) -> int:
    """A count of the changes made in place."""
    return tensor._version


def is_transformed(tensor: Tensor) -> bool:
    """Whether it is a value under torch.func."""
    return bool(torch._C._functorch.is_functorch_wrapped_tensor(tensor))


def is_wrapped(tensor: Tensor) -> bool:
    """Whether it stands for other tensors, as a DTensor or a value under torch.func does."""
    return is_transformed(tensor) or is_traceable_wrapper_subclass(tensor)


def views_a_parameter(tensor: Tensor) -> bool:
    return isinstance(tensor if tensor._base is None else tensor._base, nn.Parameter)


def sparse_parts(tensor: Tensor) -> Sequence[Tensor]:
    """Indices and values as stored, without coalescing them."""
    return tensor._indices(), tensor._values()


def uncompiled(model: nn.Module) -> nn.Module:
    """The module inside torch.compile's wrapper, or `model` itself."""
    inner = getattr(model, "_modules", {}).get("_orig_mod")
    return model if inner is None else inner


class FsdpShard(NamedTuple):
    """One rank's padded part of a parameter, as a matrix. A vector's is one row."""

    rows: int
    width: int
    trained: bool
    placement: str  # of the parameter before FSDP, such as under tensor parallelism


class FsdpGroup:
    """The parameters that one FSDP2 module reduces together."""

    def __init__(self, group: Any) -> None:
        self._group = group

    @classmethod
    def of(cls, module: Any) -> "FsdpGroup | None":
        groups = module._get_fsdp_state()._fsdp_param_groups
        return cls(groups[0]) if groups else None

    def shards(self) -> Iterator[FsdpShard]:
        for parameter in self._group.fsdp_params:
            size, sharded = parameter.padded_sharded_param_size, parameter.sharded_param
            rows = size[0] if len(size) > 1 else 1
            outer = sharded.placements[self._group.mesh_info.mesh.ndim :]
            placement = "".join(str(part) for part in outer if not part.is_replicate())
            trained = sharded.requires_grad and size.numel() > 0
            yield FsdpShard(rows, size.numel() // max(rows, 1), trained, placement)

    def unsharded_parameters(self) -> Iterator[tuple[int, Tensor]]:
        for index, parameter in enumerate(self._group.fsdp_params):
            if hasattr(parameter, "_unsharded_param"):
                yield index, parameter._unsharded_param

    def replica(self) -> tuple[int, int]:
        """This rank's number among HSDP's replicas, and how many there are."""
        info = self._group.mesh_info
        return getattr(info, "replicate_mesh_rank", 0), getattr(info, "replicate_mesh_size", 1)

    def averages_replicas(self) -> bool:
        return bool(self._group.all_reduce_grads)


def timeout_of(group: Any, device: torch.device) -> Any:
    """A process group's time-out, which the groups made from it do not inherit."""
    return group._get_backend(device).options._timeout


def group_count() -> int:
    """How many process groups this rank belongs to. torch names some new groups by it."""
    return len(torch.distributed.distributed_c10d._world.pg_names)


def persistent_buffers(model: nn.Module) -> dict[str, Tensor]:
    """The buffers that a `state_dict` holds, under their names in `named_buffers`."""
    saved = {
        id(buffer)
        for module in model.modules()
        for name, buffer in module._buffers.items()
        if name not in module._non_persistent_buffers_set
    }
    return {name: buffer for name, buffer in model.named_buffers() if id(buffer) in saved}


def quorum_group(manager: Any) -> Any:
    """The process group that a torchft Manager sets up anew for each quorum."""
    return manager._pg


def is_quorum_asynchronous(manager: Any) -> bool:
    return bool(manager._use_async_quorum)


def has_state_functions(manager: Any) -> bool:
    """Whether the user gave the Manager state of their own to bring to a returning rank."""
    return bool(manager._user_state_dicts)


def wrapper_like(subclass: Any, form: Tensor, device: torch.device) -> Any:
    """A tensor of this subclass with the shape, strides and dtype of `form`, and no memory."""
    return Tensor._make_wrapper_subclass(
        subclass, form.shape, form.stride(), form.storage_offset(), dtype=form.dtype, device=device
    )


def operation_name(operation: Any) -> str:
    """Without its namespace and overload, such as "add_"."""
    return str(operation._schema.name.partition("::")[2])


def written_arguments(operation: Any, args: Any, kwargs: Any, kind: type) -> list[Any]:
    """The arguments of this kind to which an operation may write.

    Only torch's own operations are trusted to declare that. The collectives do not.
    """
    declared = operation._schema.arguments
    given = dict(zip((argument.name for argument in declared), args, strict=False)) | kwargs
    written = [
        given.get(argument.name)
        for argument in declared
        if operation.namespace != "aten" or (argument.alias_info and argument.alias_info.is_write)
    ]
    return [leaf for leaf in pytree.tree_leaves(written) if isinstance(leaf, kind)]


def step_without_hooks(optimizer: Any) -> Callable[..., Any]:
    """The `step` function of the optimizer's class, less torch's wrapper that calls the hooks."""
    step = type(optimizer).step
    found: Callable[..., Any] = step.__wrapped__ if getattr(step, "hooked", False) else step
    return found


def prepend_step_post_hook(optimizer: Any, hook: Callable[..., None]) -> Any:
    handle = optimizer.register_step_post_hook(hook)
    optimizer._optimizer_step_post_hooks.move_to_end(handle.id, last=False)
    return handle


def is_inside_ddp() -> bool:
    """Whether the forward of a DistributedDataParallel is running."""
    return nn.parallel.DistributedDataParallel._get_active_ddp_module() is not None
