"""Local steps: each rank trains by itself, and the ranks exchange their changes now and then."""

from onebit_torch.distributed.local.averaging.outer_step import warmed_momentum
from onebit_torch.distributed.local.starting import local_steps
from onebit_torch.distributed.local.steps import LocalSteps

__all__ = ["LocalSteps", "local_steps", "warmed_momentum"]
