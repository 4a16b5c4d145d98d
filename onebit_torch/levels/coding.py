"""Coding one chunk at a given step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels import dictionary
from onebit_torch.kernels.dispatch import select
from onebit_torch.kernels.level_format import DICTIONARY_WORDS, ESCAPE, MOST_VALUES, WORDS
from onebit_torch.levels.block import Block, segment_lengths, strips_for
from onebit_torch.levels.choosing import Codes, Spread, choose_codes
from onebit_torch.levels.sharing import share_dictionaries
from onebit_torch.levels.survey import Survey

_SEARCHED_ENTRIES = 1 << 22  # among which escapes are sought at once


class Coded(NamedTuple):
    block: Block
    spread: Spread


def _escape_places(levels: Tensor, has_escapes: Tensor) -> np.ndarray:
    """Return the rising flat places of the escapes, in the columns of this mask."""
    places = [np.zeros(0, np.int64)]
    flat = levels.numpy().reshape(-1)
    for start in range(0, len(flat) if has_escapes.any() else 0, _SEARCHED_ENTRIES):
        places.append(start + np.flatnonzero(flat[start : start + _SEARCHED_ENTRIES] == ESCAPE))
    found = np.concatenate(places)
    kept: np.ndarray = found[has_escapes.numpy()[found % levels.shape[1]]]
    return kept


def _trees(stored: Sequence[bytes], used: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return the ranks and the children of all dictionaries. Those not `used` are left unset."""
    ranks = np.empty((max(len(stored), 1), 256), np.uint8)
    children = np.empty((len(ranks), DICTIONARY_WORDS), np.int32)
    for number in set(used.tolist()):
        _, _, ranks[number], children[number] = dictionary.build(stored[number])
    return torch.from_numpy(ranks), torch.from_numpy(children)


def _tables(survey: Survey, codes: Codes, order: Tensor) -> Tensor:
    """Return the tables of the columns that have one, end to end in their sorted order."""
    columns = order[codes.table_sizes[order] > 0]
    tables = survey.few.tables[torch.searchsorted(survey.few.columns, columns)]
    return tables[torch.arange(MOST_VALUES, device="cpu") < codes.table_sizes[columns, None]]


def code_chunk(
    x: Tensor, survey: Survey, coarseness: float, bits: float, known: Sequence[bytes], room: Tensor
) -> Coded:
    """Code x (rows, columns), for a budget of about `bits` an entry.

    Args:
        known: the dictionaries that the file has so far.
        room: int8, with space for a level of each entry.
    """
    levels = room[: x.numel()].view(x.shape)
    codes, spread, has_escapes = choose_codes(x, survey, coarseness, bits >= 1, levels)
    places = _escape_places(levels, has_escapes)

    numbers = torch.zeros_like(codes.kinds)
    is_words = codes.kinds == WORDS
    numbers[is_words], new = share_dictionaries(codes.counts[is_words], known, bits * x.numel() / 8)
    keys = ((codes.kinds << 16) + (numbers << 8) + codes.table_sizes).numpy()
    distinct, labels = np.unique(keys, return_inverse=True)
    classes = np.stack([distinct >> 16, distinct >> 8, distinct], 1).astype(np.uint8)
    labels = labels.astype(np.uint8)
    order = torch.from_numpy(np.argsort(labels, kind="stable"))

    relevelling = codes.relevelled, codes.edges, codes.new_levels
    select("arrange_levels", x.device)(x, *relevelling, order.int(), levels)
    strips = strips_for(classes, labels, len(x))
    trees = _trees([*known, *new], classes[classes[:, 0] == WORDS, 1])
    payload, lengths = select("write_strips", x.device)(levels, torch.from_numpy(strips), *trees)
    block = Block(
        offsets=codes.offsets[order].numpy(),
        gains=codes.gains[order].numpy(),
        tables=_tables(survey, codes, order).numpy(),
        escape_values=x.numpy().reshape(-1)[places],
        escape_places=places.astype("<u4"),
        lengths=lengths.numpy()[segment_lengths(strips) < 0].astype("<u2"),
        classes=classes,
        labels=labels,
        dictionaries=np.frombuffer(b"".join(new), np.uint8),
        payload=payload.numpy(),
    )
    return Coded(block, spread)
