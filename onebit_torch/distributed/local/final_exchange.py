"""The extra exchange with which a training framework ends a run of local steps."""

from torch import Tensor

from onebit_torch.distributed.local.steps import LocalSteps


class FinalExchange:
    """Synchronizes the ranks after the last step, and keeps this rank's state from before that.

    A longer run would not have exchanged there. So the last checkpoint holds the earlier state,
    from which such a run resumes exactly.
    """

    def __init__(self) -> None:
        self._earlier_state: dict[str, Tensor] | None = None

    def synchronize(self, steps: LocalSteps, will_save: bool) -> None:
        """Synchronize. If a checkpoint will follow, keep the state from before the first call."""
        if will_save and self._earlier_state is None:
            self._earlier_state = {name: value.cpu() for name, value in steps.state_dict().items()}
        steps.synchronize()

    def state_to_save(self, steps: LocalSteps) -> dict[str, Tensor]:
        """Return the state from before the final exchange if it was kept, or else the present."""
        return self._earlier_state or steps.state_dict()

    def forget(self) -> None:
        """Drop the kept state, because training has gone on or the run is over."""
        self._earlier_state = None
