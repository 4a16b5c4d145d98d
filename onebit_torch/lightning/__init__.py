"""Modules, callbacks and strategies: all that the library builds on Lightning."""

from onebit_torch.lightning.callbacks import CompressActivations, FeedEstimator, PackGradients
from onebit_torch.lightning.local_strategy import LocalStepsStrategy
from onebit_torch.lightning.module import EstimatorModule
from onebit_torch.lightning.strategy import OneBitStrategy

__all__ = [
    "CompressActivations",
    "EstimatorModule",
    "FeedEstimator",
    "LocalStepsStrategy",
    "OneBitStrategy",
    "PackGradients",
]
