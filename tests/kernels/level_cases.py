"""The checks that every backend's kernels for levels must pass against the reference."""

import warnings

import numpy as np
import torch

import onebit_torch as ob
from onebit_torch.kernels import reference
from onebit_torch.levels.compact import compact_layout


def check_level_decoding(backend, device, x, bits):
    with warnings.catch_warnings(action="ignore"):  # so few rows are mostly side information
        layout = ob.pack_matrix(x, bits=bits)._files[0].levels(torch.device("cpu"))._layout
    places = torch.arange(x.shape[1]).flip(0) - 1
    for own in (layout, compact_layout(layout, places, x.shape[1] - 1)):
        _check_layout(backend, device, own)


def _check_layout(backend, device, layout):
    def both(name, *arguments):
        moved = [a.to(device, copy=True) if isinstance(a, torch.Tensor) else a for a in arguments]
        found = getattr(backend, name)(layout.to(device), *moved)
        wanted = getattr(reference, name)(layout, *arguments)
        return (moved[-1].cpu(), arguments[-1]) if found is None else (found.cpu(), wanted)

    rows, columns = layout.rows, layout.columns
    index = np.concatenate([np.arange(rows), np.random.default_rng(0).integers(rows, size=9)])
    found, dense = both("level_rows", index)
    assert torch.equal(found, dense)
    assert torch.equal(
        *both("level_columns", (torch.randperm(columns) - 2).clamp_min(-1), columns - 2)
    )
    centers = dense.double().mean(0)
    largest = float((dense - centers).abs().max())
    for name, length in (("level_times", columns), ("level_transposed_times", rows)):
        for count in (1, 7):
            found, wanted = both(name, torch.randn(length, count, dtype=torch.float64), centers)
            torch.testing.assert_close(found, wanted, rtol=0, atol=2e-5 * largest * length**0.5)
    torch.testing.assert_close(*both("level_moments", torch.rand(rows).double(), centers))
    height = int(layout.chunks[1, 0])
    positions = torch.arange(0, columns, 2)
    places = positions, positions // 2, torch.full_like(positions, len(positions))
    out = torch.zeros(height * len(positions), dtype=torch.uint8)
    assert torch.equal(*both("gather_levels", *places, out))
