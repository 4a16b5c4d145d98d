"""Local steps: each rank trains by itself, and the ranks exchange their changes now and then."""

from onebit_torch.distributed.local.steps import LocalSteps, local_steps, warmed_momentum

__all__ = ["LocalSteps", "local_steps", "warmed_momentum"]
