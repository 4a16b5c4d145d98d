"""Encode and decode for the rotated and lattice schemes, one block of 256 values at a time."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import float32, float64, int32
from torch import Tensor

from onebit_torch.kernels.cpu.bits import dither, draw_key, key_array, nearest_byte
from onebit_torch.kernels.cpu.butterflies import butterflies
from onebit_torch.kernels.cpu.hadamard import aligned, as_nibbles
from onebit_torch.kernels.cpu.lanes import LANES, convert, load, look_up, store
from onebit_torch.kernels.cpu.runtime import inlined, kernel, output, run, summing_kernel
from onebit_torch.kernels.cpu.vectors import use_wide_vectors
from onebit_torch.kernels.layout import BLOCK, BLOCK_BYTES, block_codebook

_CODEBOOKS = {lattice: as_nibbles(block_codebook(lattice)) for lattice in (False, True)}
_transform = butterflies(BLOCK // LANES, mix_lanes=True)


@inlined
def _hadamard(values: np.ndarray) -> None:
    """Apply the reference's transform to 256 values in place, with the same additions."""
    _transform(values, 0, LANES)


@kernel
def _draw_signs(key: np.ndarray, block: int, first: np.ndarray, second: np.ndarray) -> None:
    """Fill `first` and `second` (256,) with the block's two random diagonals, as ±1/16."""
    use_wide_vectors()
    block_key = draw_key(key, 0, block * BLOCK)
    size = float32(0.0625)
    for i in range(BLOCK):
        random = dither(i, block_key)
        first[i] = -size if random & int32(0x8000) else size
        second[i] = -size if random & int32(0x4000) else size


@kernel
def _code_groups(y: np.ndarray, lattice: bool, codes: np.ndarray, matches: np.ndarray) -> None:
    """Fill `codes` (32,) with each group's byte, and `matches` with their inner products."""
    use_wide_vectors()
    for g in range(BLOCK_BYTES):
        codes[g], matches[g] = nearest_byte(y, g, BLOCK_BYTES, lattice)


@summing_kernel
def _unbiasing_scale(y: np.ndarray, matches: np.ndarray) -> float:
    """Return |y|² / <y, code>, or 0 for a block of zeros."""
    use_wide_vectors()
    energy = match = 0.0
    for i in range(len(y)):
        energy += float64(y[i]) * float64(y[i])
    for g in range(len(matches)):
        match += matches[g]
    return 0.0 if energy == 0 else energy / match


@kernel
def _encode(
    first: int,
    last: int,
    x: np.ndarray,
    key: np.ndarray,
    lattice: bool,
    sizes: np.ndarray,
    codes: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Code x / sizes (blocks, 256) into `codes` and `scales`. Empty `sizes` stand for ones."""
    use_wide_vectors()
    y = aligned(BLOCK, float32)
    signs = aligned(BLOCK, float32)
    matches = np.empty(BLOCK_BYTES, float32)
    for block in range(first, last):
        _draw_signs(key, block, y, signs)
        if len(sizes):
            for i in range(BLOCK):
                y[i] *= x[block, i] / sizes[block, i]
        else:
            for i in range(BLOCK):
                y[i] *= x[block, i]
        _hadamard(y)
        for i in range(BLOCK):
            y[i] *= signs[i]
        _hadamard(y)
        _code_groups(y, lattice, codes[block], matches)
        scales[block] = _unbiasing_scale(y, matches)


@kernel
def _average(
    first: int,
    last: int,
    codes: np.ndarray,
    scales: np.ndarray,
    keys: np.ndarray,
    codebook: np.ndarray,
    sizes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (blocks, 256) with sizes × the mean of `codes` (senders, blocks, 32), decoded."""
    use_wide_vectors()
    y = aligned(BLOCK, float32)
    total = aligned(BLOCK, float32)
    outer_signs = aligned(BLOCK, float32)
    inner_signs = aligned(BLOCK, float32)
    for block in range(first, last):
        total[:] = -0.0  # adding to +0.0 would lose the sign of a negative zero
        for sender in range(len(keys)):
            _draw_signs(keys[sender], block, outer_signs, inner_signs)
            for g in range(0, BLOCK_BYTES, LANES):
                at = (sender * len(out) + block) * BLOCK_BYTES + g
                nibbles = look_up(codebook, convert(load(codes, at, LANES), int32))
                for i in range(8):
                    value = convert((nibbles << 28 - 4 * i) >> 28, float32)
                    store(y, g + i * BLOCK_BYTES, LANES, value)
            _hadamard(y)
            for i in range(BLOCK):
                y[i] *= inner_signs[i]
            _hadamard(y)
            scale = scales[sender, block] * float32(1 / len(keys))
            for i in range(BLOCK):
                total[i] += y[i] * outer_signs[i] * scale
        if len(sizes):
            for i in range(BLOCK):
                out[block, i] = total[i] * sizes[block, i]
        else:
            for i in range(BLOCK):
                out[block, i] = total[i]


@summing_kernel
def _learn(
    first: int, last: int, mean: np.ndarray, rate: float32, floor: float32, sizes: np.ndarray
) -> None:
    """Update `sizes` (blocks, 256) in place, as `reference.learn_sizes`."""
    use_wide_vectors()
    for block in range(first, last):
        energy = 0.0
        for i in range(BLOCK):
            energy += float64(mean[block, i]) * float64(mean[block, i])
        factor = float32(np.sqrt(BLOCK / energy))
        factor = factor if factor < np.inf else float32(0)
        for i in range(BLOCK):
            share = mean[block, i] * factor
            square = sizes[block, i] * sizes[block, i]
            power = (float32(1) - rate) * square * square + rate * (floor + share * share)
            sizes[block, i] = np.sqrt(np.sqrt(power))


def _as_array(sizes: Tensor | None) -> np.ndarray:
    return np.empty((0, BLOCK), float32) if sizes is None else sizes.numpy()


def encode_blocks(
    x: Tensor, key: Sequence[int], lattice: bool, sizes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    codes = x.new_empty((len(x), BLOCK_BYTES), dtype=torch.uint8)
    scales = x.new_empty(len(x))
    outputs = codes.numpy(), scales.numpy()
    run(_encode, len(x), x.numel(), x.numpy(), key_array(key), lattice, _as_array(sizes), *outputs)
    return codes, scales


def average_blocks(
    codes: Tensor,
    scales: Tensor,
    key: Sequence[Sequence[int]],
    lattice: bool,
    sizes: Tensor | None,
    out: Tensor,
) -> None:
    source = (
        codes.contiguous().numpy(),
        scales.numpy(),
        np.array(key, np.uint32),
        _CODEBOOKS[lattice],
    )
    run(_average, len(out), out.numel(), *source, _as_array(sizes), out.numpy())


def decode_blocks(codes: Tensor, scales: Tensor, key: Sequence[int], lattice: bool) -> Tensor:
    out = output((len(codes), BLOCK), torch.float32)
    average_blocks(codes.unsqueeze(0), scales.unsqueeze(0), [key], lattice, None, out)
    return out


def learn_sizes(mean: Tensor, finite: Tensor, rate: float, floor: float, sizes: Tensor) -> None:
    if finite:
        run(
            _learn,
            len(mean),
            mean.numel(),
            mean.numpy(),
            float32(rate),
            float32(floor),
            sizes.numpy(),
        )
