"""Putting the shared weights into the model for a while."""

from collections.abc import Iterator
from contextlib import contextmanager

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.distributed.local.model.buffers import SharedBuffers
from onebit_torch.distributed.local.model.weights import ModelWeights


@contextmanager
def swapped_in(weights: ModelWeights, buffers: SharedBuffers) -> Iterator[None]:
    """Hold the anchors and the agreed buffers in the model for the length of the block.

    The swap does not count as an edit, so training goes on as if there had been none.
    """
    with no_grad_no_autocast():
        weights.record_edits(weights.named_parameters().values())
        moved = [weight for weight in weights.trained().values() if weight.has_moved()]
        own_weights = [weight.values.to("cpu", copy=True) for weight in moved]
        named = buffers.named_buffers()
        changed = [
            name
            for name, buffer in named.items()
            if name in buffers.agreed and buffers.has_changed(name, buffer)
        ]
        own_buffers = {name: named[name].to("cpu", copy=True) for name in changed}
        for weight in moved:
            weight.move_to_anchor()
        buffers.put({name: buffers.agreed[name] for name in changed})
    try:
        yield
    finally:
        with no_grad_no_autocast():
            weights.named_parameters()  # which puts shards back after a sharded model's forward
            for weight, values in zip(moved, own_weights, strict=True):
                weight.values.copy_(values)
                weights.shared(weight.parameter)  # forgets any use of `.data` inside the block
                weight.mark_seen()
            buffers.put(own_buffers)
