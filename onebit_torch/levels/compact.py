"""Some columns of a matrix of levels, as a byte for each entry, which is quick to read again."""

import numpy as np
import torch
from torch import Tensor

from onebit_torch.kernels.dispatch import select
from onebit_torch.kernels.level_format import BYTES, Layout, Strip
from onebit_torch.levels.block import placed, segment_lengths, strips_for


def _ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return range(start, start + size) of each pair, end to end."""
    return np.asarray(np.arange(sizes.sum()) + np.repeat(starts + sizes - sizes.cumsum(), sizes))


def compact_layout(layout: Layout, places: Tensor, count: int) -> Layout:
    """Return the layout of `count` columns. Column j becomes places[j], unless that is -1."""
    positions = (places >= 0)[layout.order].nonzero().squeeze(1)
    new_columns = places[layout.order[positions]].int().numpy(force=True).reshape(-1, count)
    wanted = positions.numpy(force=True).reshape(-1, count)  # a line for each chunk
    table = layout.strips.numpy()
    old_positions = Strip(*table.T).position
    first_rows = layout.chunks[:, 0].tolist()
    bases = np.empty_like(wanted)
    pitches = np.empty_like(wanted)
    strips, orders, starts, sources = [], [], [], []
    segments = reals = 0
    for chunk, own in enumerate(wanted):
        old = Strip(*table[np.searchsorted(old_positions, own, "right") - 1].T)
        sizes, labels = np.unique(old.table_size, return_inverse=True)
        order = np.argsort(labels, kind="stable")
        classes = np.stack([BYTES + 0 * sizes, 0 * sizes, sizes], 1)
        new = strips_for(classes, labels, first_rows[chunk + 1] - first_rows[chunk])
        starts.append(first_rows[chunk] * count + np.cumsum(np.append(0, segment_lengths(new))))
        holders = Strip(*np.repeat(new, Strip(*new.T).width, 0).T)
        bases[chunk, order] = (
            starts[-1][holders.first_segment] + np.arange(count) - holders.position
        )
        pitches[chunk, order] = holders.width
        within = own - old.position
        tables = _ranges((old.tables + within * old.table_size)[order], sizes[labels[order]])
        sources += [(old.offsets + within)[order], (old.gains + within)[order], tables]
        orders.append(new_columns[chunk, order])
        strips.append(placed(new, first_rows[chunk], segments, chunk * count, reals))
        segments += len(starts[-1])
        reals += 2 * count + len(tables)
    device = layout.data.device

    def joined(parts: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.concatenate(parts))

    data = layout.data.new_empty(layout.rows * count)
    gathering = positions, joined(list(bases)).to(device), joined(list(pitches)).to(device)
    select("gather_levels", device)(layout, *gathering, data)
    chunks = np.stack([first_rows, np.cumsum([0, *map(len, strips)])], 1)
    return layout._replace(
        data=data,
        reals=layout.reals[joined(sources).to(device)],
        order=joined(orders).to(device),
        starts=joined(starts).to(device),
        strips=joined(strips),
        chunks=torch.from_numpy(chunks),
        columns=count,
    )
