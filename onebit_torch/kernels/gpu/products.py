"""`reference.add_sign_products`. A program unpacks a tile of signs for the matrix units."""

import math

import triton
import triton.language as tl
from torch import Tensor

from onebit_torch.kernels.gpu.runtime import launch
from onebit_torch.kernels.reference.products import SINE_TERMS

_VECTORS = tl.constexpr(16)  # the fewest that tl.dot takes
_COLUMNS = tl.constexpr(128)  # a row of their bytes is one cache line
_ROWS = tl.constexpr(64)  # the shortest block
_S1, _S3, _S5, _S7, _S9 = map(tl.constexpr, SINE_TERMS)
_SLOPE = tl.constexpr(math.pi**2 / 4)


@triton.jit
def _correlation_of_signs(t: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    square = t * t
    sine = t * (_S1 + square * (_S3 + square * (_S5 + square * (_S7 + square * _S9))))
    return sine * (1 + (_SLOPE * (1 - square) - (1 - sine * sine)) * (0.5 / SIZE))


@triton.jit(do_not_specialize=["vectors", "blocks"])
def products_kernel(
    plane: tl.tensor,
    scales: tl.tensor,
    weights: tl.tensor,
    weight_scales: tl.tensor,
    out: tl.tensor,
    vectors: tl.int32,
    columns: tl.int32,
    blocks: tl.int32,
    SIZE: tl.constexpr,
    SINE: tl.constexpr,
) -> None:
    """Add to `out` (vectors, columns) the products of `weights` with the signs in `plane`.

    `weights` is (vectors, blocks × SIZE), and `plane` is (blocks × SIZE / 8, columns).
    """
    strips = tl.cdiv(columns, _COLUMNS)
    program = tl.program_id(0).to(tl.int64)
    vector = program // strips * _VECTORS + tl.arange(0, _VECTORS)[:, None]
    column = program % strips * _COLUMNS + tl.arange(0, _COLUMNS)[None, :]
    step = tl.arange(0, _ROWS)
    total = tl.zeros((_VECTORS, _COLUMNS), tl.float32)
    block = tl.zeros((), tl.int64)
    while block < blocks:
        sums = tl.zeros((_VECTORS, _COLUMNS), tl.float32)
        for top in range(0, SIZE, _ROWS):
            row = block * SIZE + top + step
            codes = tl.load(plane + row[:, None] // 8 * columns + column, column < columns, 0)
            signs = 2 * ((codes.to(tl.int32) >> (step[:, None] % 8)) & 1) - 1
            tile_weights = tl.load(
                weights + vector * blocks * SIZE + row[None, :], vector < vectors, 0
            )
            sums = tl.dot(
                tile_weights.to(tl.float16), signs.to(tl.float16), sums
            )  # integers, so exact
        means = sums * (1 / SIZE)
        if SINE:
            means = _correlation_of_signs(means, SIZE)
        means *= tl.load(scales + block * columns + column, column < columns, 0)
        total += means * tl.load(weight_scales + vector * blocks + block, vector < vectors, 0)
        block += 1
    place = out + vector * columns + column
    inside = (vector < vectors) & (column < columns)
    tl.store(place, tl.load(place, inside, 0) + total, inside)


def add_sign_products(
    plane: Tensor, scales: Tensor, weights: Tensor, weight_scales: Tensor, sine: bool, out: Tensor
) -> None:
    vectors, columns = out.shape
    programs = -(-vectors // _VECTORS.value) * -(-columns // _COLUMNS.value)
    tensors = plane, scales, weights, weight_scales, out
    size = weights.shape[1] // len(scales)
    launch(products_kernel, programs, *tensors, vectors, columns, len(scales), size, sine)
