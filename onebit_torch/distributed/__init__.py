"""Exchanging gradients as packed bits, and pooling estimators across ranks."""

from onebit_torch.distributed.gradients import compress_gradients
from onebit_torch.distributed.pooling import pooled

__all__ = ["compress_gradients", "pooled"]
