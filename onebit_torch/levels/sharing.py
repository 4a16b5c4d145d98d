"""Sorting columns by their histograms, so that like ones share a dictionary."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels import dictionary
from onebit_torch.kernels.level_format import ESCAPE_GROUP
from onebit_torch.levels.choosing import entropy

MOST_DICTIONARIES = 255  # in a file; a reader holds 132 KB for each
_MOST_CLUSTERS = 16  # in a chunk; twice as many save under 1% more
_SHARE_OF_DICTIONARIES = 0.025  # of a chunk's bytes, at the most
_ROUNDS = 2  # of Lloyd's algorithm, which starts well from the order of the entropies
_TOLERATED_LOSS = 0.01  # of the bits, for which an earlier dictionary is used again


def _clusters(counts: Tensor, most: int) -> Tensor:
    """Return a cluster for each line of counts, by k-means on the cross-entropy."""
    entropies = entropy(counts)
    bounds = entropies.quantile(torch.arange(1, most + 1, device="cpu") / most)[:-1]
    labels = torch.searchsorted(bounds, entropies)
    for _ in range(_ROUNDS if most > 1 else 0):
        pooled = counts.new_ones(most, counts.shape[1]).index_add_(0, labels, counts)
        costs = -(pooled / pooled.sum(1, keepdim=True)).log2()
        labels = (counts @ costs.T).min(1).indices
    return labels


def _earlier_fit(counts: np.ndarray, known: Sequence[bytes]) -> int | None:
    """Return a dictionary that serves these counts about as well as a new one would, if any."""
    if not known:
        return None
    costs = np.stack([dictionary.level_costs(stored)[1] for stored in known])
    bits = costs @ counts[:ESCAPE_GROUP] / dictionary.COST_UNIT
    least = float(entropy(torch.from_numpy(counts))) * counts.sum()
    tolerated = max(_TOLERATED_LOSS * max(least, counts.sum()), 8 * dictionary.COST_BYTES)
    is_good = bits.min() <= least + tolerated
    return int(bits.argmin()) if is_good or len(known) == MOST_DICTIONARIES else None


def share_dictionaries(
    counts: Tensor, known: Sequence[bytes], chunk_bytes: float
) -> tuple[Tensor, list[bytes]]:
    """Return the number of each column's dictionary, and the new ones, which follow `known`.

    `counts` (columns, groups) are those of the columns that are coded as words.
    """
    if not len(counts):
        return counts.new_zeros(0, dtype=torch.int64), []
    affordable = int(_SHARE_OF_DICTIONARIES * chunk_bytes / dictionary.COST_BYTES)
    most = max(min(affordable, _MOST_CLUSTERS, len(counts)), 1)
    counts = counts.float()
    labels = _clusters(counts, most)
    pooled = counts.new_zeros(most, counts.shape[1]).index_add_(0, labels, counts).double().numpy()
    stored = list(known)
    numbers = labels.new_zeros(most)
    for cluster in np.flatnonzero(pooled.any(1)):
        number = _earlier_fit(pooled[cluster], stored)
        if number is None:
            number = len(stored)
            stored.append(dictionary.design(pooled[cluster]))
        numbers[cluster] = number
    return numbers[labels], stored[len(known) :]
