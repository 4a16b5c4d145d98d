"""Adam's step on one large parameter, a block of rows at a time.

Otherwise an embedding's whole gradient and the optimizer's two or three temporaries of its size set
the peak. Adam treats each entry by itself, so the result is the same if each block of rows takes
the step as a parameter of its own, with views of the state. The first step makes that state, and
so is taken whole.
"""

from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from onebit_torch import torch_internals
from onebit_torch.gradients.tensor import PackedGradient

# Where a `step` is defined that updates its state in place, and only reads the gradient.
_ENTRYWISE = {"torch.optim.adam", "torch.optim.adamw", "torchao.optim.adam"}


def _group_of(optimizer: Optimizer, parameter: Tensor) -> dict[str, Any]:
    groups = optimizer.param_groups
    return next(group for group in groups if any(p is parameter for p in group["params"]))


def _block_state(state: dict[str, Tensor], rows: slice) -> dict[str, Tensor]:
    """Each block gets its own copy of the count of steps, since each will add one to it."""
    return {name: t[rows].detach() if t.ndim else t.clone() for name, t in state.items()}


def can_slice(optimizer: Optimizer, parameter: Tensor, gradient: PackedGradient) -> bool:
    """Return whether `step_in_slices` is sure to give what a whole step would."""
    state = optimizer.state.get(parameter)
    if type(optimizer).step.__module__ not in _ENTRYWISE or not state:
        return False
    group = _group_of(optimizer, parameter)
    listings = sum(p is parameter for p in group["params"])
    if type(parameter) is not nn.Parameter or group.get("differentiable") or listings > 1:
        return False
    if not (gradient.store.has_row_blocks and gradient.view_of_whole is None):
        return False
    shapes = ((), parameter.shape)
    if not all(isinstance(t, Tensor) and t.shape in shapes for t in state.values()):
        return False
    # torchao's state has a scale for each run of entries, which a block must not cut.
    block_entries = gradient.store.block_rows * parameter[0].numel()
    if any(block_entries % getattr(t, "block_size", 1) for t in state.values()):
        return False
    return all(t.is_contiguous() for t in (parameter, gradient, *state.values()))


def step_in_slices(optimizer: Optimizer, parameter: Tensor, gradient: PackedGradient) -> None:
    """Update this parameter. None of the optimizer's parameters may have a `.grad`."""
    group = _group_of(optimizer, parameter)
    parameters = group["params"]
    state = optimizer.state[parameter]
    for rows, values in gradient.store.row_blocks():
        block = parameter.detach()[rows].detach()
        block.grad = values
        optimizer.state[block] = _block_state(state, rows)
        group["params"] = [block]
        try:
            torch_internals.step_without_hooks(optimizer)(optimizer)
        finally:
            group["params"] = parameters
            block_state = optimizer.state.pop(block)
    for name, tensor in state.items():
        if not tensor.ndim:
            tensor.copy_(block_state[name])
