"""Bringing back a rank whose weights have become NaN or infinite."""

import warnings
from collections.abc import Iterable

from torch import Tensor
from torch.optim import Optimizer

from onebit_torch import torch_internals
from onebit_torch.distributed.local.agreement.survey import Decision
from onebit_torch.distributed.local.model.values import real_values


def _is_finite(value: object) -> bool:
    if not isinstance(value, Tensor):
        return True
    stored = torch_internals.sparse_parts(value)[1] if value.is_sparse else real_values(value)
    return bool(stored.float().isfinite().all())


def drop_diverged_steps(decision: Decision, optimizers: Iterable[Optimizer], rank: int) -> None:
    """Go back to the shared weights, and forget the optimizer state that is not finite."""
    warnings.warn(
        f"Rank {rank} has NaN or inf in its weights. Its last steps are dropped, and it goes on "
        "from the shared weights.",
        stacklevel=2,
    )
    sent_exactly = {values.data_ptr() for values in decision.exact_weights}
    for weight in decision.trained.values():
        # A weight that all ranks have loaded alike is newer than its anchor.
        if weight not in decision.restarted or weight.values.data_ptr() in sent_exactly:
            weight.move_to_anchor()
    for optimizer in optimizers:
        for parameter, state in list(optimizer.state.items()):
            if not all(map(_is_finite, state.values())):
                del optimizer.state[parameter]
