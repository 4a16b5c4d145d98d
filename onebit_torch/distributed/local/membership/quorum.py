"""Exchanges among ranks that come and go, on a torchft Manager, which decides who takes part."""

import secrets
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from onebit_torch import torch_internals
from onebit_torch.distributed.exchange.link import Link, Traffic
from onebit_torch.distributed.local.agreement.messages import DisagreementError, Messages, digest

# Each lost rank costs one attempt. More failures in a row than this have a cause that lasts.
_MOST_ATTEMPTS = 8
Result = TypeVar("Result")


class QuorumLink(Link):
    """A link among the members of the present quorum. `enter` tells it this rank's place."""

    _rank = 0

    @property
    def rank(self) -> int:
        return self._rank

    @property
    def ranks(self) -> int:
        return int(self.group.size())

    def start_all_gather(self, received: Tensor, own: Tensor) -> Any:
        # torchft's groups gather only into a list of tensors.
        return dist.all_gather(list(received), own, self.group, async_op=True)

    def enter(self, device: torch.device) -> int:
        """Find this rank's place, which torchft does not tell. Return a name for this attempt."""
        token = secrets.randbits(63)
        tokens = [other for (other,) in Messages(self, device).gather([token])]
        self._rank = tokens.index(token)
        return digest(tokens)


class Quorum:
    """A torchft Manager, with a link among the ranks that it admits.

    `last_commit` names the attempt from which this rank's shared state comes.
    """

    def __init__(self, manager: Any, device: torch.device) -> None:
        if not hasattr(manager, "start_quorum"):
            raise ValueError(f"manager must be a torchft.Manager, not {type(manager).__name__}.")
        if torch_internals.is_quorum_asynchronous(manager):
            raise ValueError("Make the torchft Manager with use_async_quorum=False.")
        self.manager = manager
        self.link = QuorumLink(torch_internals.quorum_group(manager), Traffic())
        self.last_commit = secrets.randbits(63)  # so that new ranks all differ, and copy one
        self.device = device

    def run(self, attempt: Callable[[], Result]) -> Result:
        """Call `attempt` in a new quorum until it can be committed, and return its result.

        Raises:
            RuntimeError: if it fails again and again. The shared state is then unchanged.
        """
        manager = self.manager
        failure: Exception | None = None
        for _ in range(_MOST_ATTEMPTS):
            manager.start_quorum(allow_heal=torch_internals.has_state_functions(manager))
            if manager.errored() is None:
                try:
                    name = self.link.enter(self.device)
                    result = attempt()
                except DisagreementError:
                    raise
                except ValueError:  # this rank cannot join, and the others go on without it
                    self.link.group.abort(errored=False)
                    raise
                except RuntimeError as error:  # how a backend reports a lost rank
                    failure = error.with_traceback(None)  # whose frames hold the sockets open
                    manager.report_error(failure)
                    self.link.group.abort(errored=False)  # so that no peer waits for this rank
            if manager.should_commit():
                self.last_commit = name
                return result
        raise RuntimeError(
            f"{_MOST_ATTEMPTS} exchanges in a row could not be committed. Check the links, and "
            "that at least the Manager's min_replica_size ranks are running."
        ) from failure
