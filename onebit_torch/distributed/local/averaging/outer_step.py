"""The outer Nesterov step of DiLoCo (Douillard and others, 2023), on the ranks' mean change Δ:

m = μ m + Δ,    anchor = anchor - η (Δ + μ m).
"""

from collections.abc import Container
from dataclasses import dataclass, replace

from torch import Tensor
from torch.optim.sgd import sgd

from onebit_torch.devices import saturate
from onebit_torch.distributed.exchange.link import Traffic
from onebit_torch.distributed.local.averaging.change_exchange import ChangeExchange
from onebit_torch.distributed.local.model.weights import SharedWeight

# The first changes are the largest, and momentum on them overshoots. So the default momentum warms
# up over six exchanges. Its limit is under DiLoCo's 0.9, which needs far longer runs to pay.
_MOMENTUM = 0.5
_WARMUP_EXCHANGES = 6


def warmed_momentum(earlier_exchanges: int) -> float:
    """Return the default μ of an outer step, which rises linearly from 0 to its limit."""
    return _MOMENTUM * min(1.0, earlier_exchanges / _WARMUP_EXCHANGES)


def _nesterov_step(
    anchor: Tensor, velocity: Tensor, change: Tensor, rate: float, momentum: float
) -> None:
    """Update `anchor` and `velocity` in place, by torch's fused SGD with `change` as gradient."""
    if momentum == 0:
        velocity.copy_(change)
        anchor.sub_(change, alpha=rate)
        return
    sgd(
        [anchor],
        [change],
        [velocity],
        fused=True,
        lr=rate,
        momentum=momentum,
        nesterov=True,
        weight_decay=0,
        dampening=0,
        maximize=False,
    )


@dataclass
class PendingStep:
    """An outer step whose changes are on their way.

    Attributes:
        sent: this rank's weights when the exchange began. They are copies if training goes on.
        contributors: how many ranks had a change to send. The others sent zeros.
        traffic: the counters before anything was sent. A saved step is sent again when loaded.
        steps_since: training steps since the exchange began.
    """

    weights: dict[str, SharedWeight]
    sent: dict[str, Tensor]
    is_overlapped: bool
    contributors: int
    traffic: Traffic
    steps_since: int = 0
    exchange: ChangeExchange | None = None

    def __post_init__(self) -> None:
        self.traffic = replace(self.traffic)
        self.anchors = {name: weight.anchor for name, weight in self.weights.items()}

    def apply(self, ranks: int, rate: float, momentum: float, loaded: Container[str]) -> None:
        """Move the anchors, and the weights with them, except those that were `loaded` since."""
        assert self.exchange is not None
        for segment, mean in self.exchange.means():
            name = segment.slot.name
            weight = self.weights[name]
            if weight.anchor is not self.anchors[name]:  # resized since, so it has started anew
                continue
            anchor = segment.rows_of(weight.anchor)
            if self.contributors and mean.sum().isfinite():
                if self.contributors < ranks:
                    mean *= ranks / self.contributors
                velocity = segment.rows_of(weight.momentum)
                _nesterov_step(anchor, velocity, mean.to(anchor), rate, momentum)
            if name in loaded:
                continue
            values = segment.rows_of(weight.values)
            if self.is_overlapped:  # keep what this rank has learned in the meantime
                anchor = anchor + (values.to(anchor.dtype) - segment.rows_of(self.sent[name]))
            values.copy_(saturate(anchor, values.dtype))
