"""Dealing a stream's rows into the folds of cross-validation."""

from torch import Tensor

from onebit_torch.kernels.reference.hashing import hash32

FOLDS = 5  # as in scikit-learn


def fold_of(numbers: Tensor) -> Tensor:
    """Return the fold of each row, from its number in the stream.

    Each run of five rows gives one to each fold, so sorted rows leave the folds alike. The order
    within a run is hashed, so that rows with a period do too.
    """
    return (numbers + hash32(numbers // FOLDS)) % FOLDS
