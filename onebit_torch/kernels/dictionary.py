"""Dictionaries of words, each a run of levels: a variable-to-fixed code that decodes by copying.

A dictionary holds the likeliest runs, and with each run its beginnings, as in Marlin (Martinez and
others, 2017). The encoder takes the longest word that matches. All arithmetic that decides the
words is in integers, since a file stores only the costs from which they follow.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from onebit_torch.kernels.cpu.runtime import kernel
from onebit_torch.kernels.level_format import (
    DICTIONARY_WORDS,
    ESCAPE_GROUP,
    GROUP_OF_BYTE,
    GROUP_SIZES,
    LONGEST_WORD,
)

COST_UNIT = 64  # costs are in 64ths of a bit
COST_BYTES = 4 * ESCAPE_GROUP  # two uint16 for each group of levels
_LEVELS = 255
_LEVEL_BYTES = np.flatnonzero(GROUP_OF_BYTE != ESCAPE_GROUP).astype(np.uint8)
_SMALLEST_SHARE = 2.0**-24  # of a level that was never seen, which keeps its cost finite
_ROUNDS = 2  # of fitting the first levels' costs to the words; a third gains under 0.2%


class Dictionary(NamedTuple):
    """The words, for decoding, and their tree, for encoding.

    Attributes:
        words, lengths: (4096, 32) int8 and (4096,) uint8. Word r < 255 is the level of rank r.
        ranks: (256,) uint8, the rank of each level's byte, from the cheapest.
        children: (4096,) int32, 256 × the first child + their number. Child r appends rank r.
    """

    words: np.ndarray
    lengths: np.ndarray
    ranks: np.ndarray
    children: np.ndarray


@kernel
def _grow(
    first_costs: np.ndarray, costs: np.ndarray, limit: int, ties: int, children: np.ndarray
) -> int:
    """Number the words breadth first, and return their count, or more than fit.

    They are the single levels, the runs that cost less than `limit`, and the first `ties` runs that
    cost as much. The costs are in the order of rank.
    """
    totals = np.empty(DICTIONARY_WORDS, np.int64)
    lengths = np.ones(DICTIONARY_WORDS, np.int64)
    totals[:_LEVELS] = first_costs
    count = _LEVELS
    word = 0
    while word < count:
        first = count
        for rank in range(_LEVELS if lengths[word] < LONGEST_WORD else 0):
            total = totals[word] + costs[rank]
            if total > limit or (total == limit and ties == 0):
                break
            if count == DICTIONARY_WORDS:
                return count + 1
            ties -= total == limit
            totals[count] = total
            lengths[count] = lengths[word] + 1
            count += 1
        children[word] = 256 * first + count - first
        word += 1
    return count


@kernel
def _cheapest_tree(first_costs: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return `children` for the largest limit at which the cheaper runs all fit."""
    children = np.zeros(DICTIONARY_WORDS, np.int32)
    low = 0
    high = first_costs.max() + 2 * costs.max() + 1  # all pairs of levels cost less, and do not fit
    while high - low > 1:
        middle = (low + high) // 2
        if _grow(first_costs, costs, middle, 0, children) <= DICTIONARY_WORDS:
            low = middle
        else:
            high = middle
    room = DICTIONARY_WORDS - _grow(first_costs, costs, low, 0, children)
    children[:] = 0
    _grow(first_costs, costs, low, room, children)
    return children


@kernel
def _spell(children: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the words of a tree and their lengths. `levels` are in the order of rank."""
    words = np.zeros((DICTIONARY_WORDS, LONGEST_WORD), np.int8)
    lengths = np.ones(DICTIONARY_WORDS, np.uint8)
    for rank in range(_LEVELS):
        words[rank, 0] = levels[rank]
    for word in range(DICTIONARY_WORDS):
        for rank in range(children[word] & 255):
            child = (children[word] >> 8) + rank
            for place in range(LONGEST_WORD):
                words[child, place] = words[word, place]
            words[child, lengths[word]] = levels[rank]
            lengths[child] = lengths[word] + 1
    return words, lengths


@kernel
def _first_shares(children: np.ndarray, first: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return how often each rank starts a word, if the word before started as `first` says."""
    visits = np.zeros(DICTIONARY_WORDS)
    ends = np.zeros(_LEVELS + 1)  # the visits of words, by their number of children
    for rank in range(_LEVELS):
        visits[rank] = first[rank]
    for word in range(DICTIONARY_WORDS):
        ends[children[word] & 255] += visits[word]
        for rank in range(children[word] & 255):
            visits[(children[word] >> 8) + rank] = visits[word] * shares[rank]
    return np.cumsum(ends)[:_LEVELS] * shares


def _by_rank(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels' bytes from the cheapest, and their groups, given each group's cost."""
    level_bytes = _LEVEL_BYTES[np.argsort(costs[GROUP_OF_BYTE[_LEVEL_BYTES]], kind="stable")]
    return level_bytes, GROUP_OF_BYTE[level_bytes]


def _as_costs(shares: np.ndarray) -> np.ndarray:
    bits = -np.log2(np.maximum(shares, _SMALLEST_SHARE))
    return np.maximum(np.rint(COST_UNIT * bits), 1).astype(np.int64)


def design(counts: np.ndarray) -> bytes:
    """Return the stored form of a dictionary for levels with these counts in each group.

    A word ends where its likeliest sequels did not come, so its first level has costs of its own.
    """
    sizes = GROUP_SIZES[:ESCAPE_GROUP]
    shares = counts[:ESCAPE_GROUP] / counts[:ESCAPE_GROUP].sum() / sizes
    costs = _as_costs(shares)
    _, groups = _by_rank(costs)
    first = shares
    for _ in range(_ROUNDS):
        children = _cheapest_tree(_as_costs(first)[groups], costs[groups])
        by_rank = _first_shares(children, first[groups], shares[groups])
        first = np.bincount(groups, by_rank / by_rank.sum()) / sizes
    return np.stack([_as_costs(first), costs]).astype("<u2").tobytes()


def level_costs(stored: bytes) -> np.ndarray:
    """Return (2, groups): a level's cost as a word's first, and as a later one."""
    return np.frombuffer(stored, "<u2").reshape(2, -1).astype(np.int64)


@lru_cache(maxsize=64)  # a chunk has up to 16, and the next one mostly the same
def build(stored: bytes) -> Dictionary:
    """Return the dictionary that `design` described."""
    first_costs, costs = level_costs(stored)
    level_bytes, groups = _by_rank(costs)
    children = _cheapest_tree(first_costs[groups], costs[groups])
    ranks = np.zeros(256, np.uint8)
    ranks[level_bytes] = np.arange(_LEVELS)
    words, lengths = _spell(children, level_bytes.view(np.int8))
    return Dictionary(words, lengths, ranks, children)
