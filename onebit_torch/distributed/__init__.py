"""Exchanging gradients or changes of weights as bits, and pooling estimators across ranks."""

from onebit_torch.distributed.gradients.starting import compress_gradients
from onebit_torch.distributed.local import local_steps
from onebit_torch.distributed.pooling import pooled

__all__ = ["compress_gradients", "local_steps", "pooled"]
