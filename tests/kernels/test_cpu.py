import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import onebit_torch as ob
from onebit_torch.kernels import cpu, dispatch, gram, operators, reference
from onebit_torch.quantize.keys import make_key
from tests.kernels.cases import (
    COLUMN_SHAPES,
    KEY,
    PRODUCT_SHAPES,
    SEGMENTS,
    SHAPES,
    TILE_SHAPES,
    check_balanced_blocks,
    check_blocks,
    check_columns,
    check_half_columns,
    check_products,
    check_scalar,
    check_segments,
    check_tiles,
)

CPU = torch.device("cpu")


@pytest.mark.parametrize("shape", [*SHAPES, (300, 257, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("subtractive", [False, True])
def test_scalar_kernels_equal_the_reference(shape, dtype, subtractive):
    torch.set_num_threads(2)
    for bits in range(1, 9):
        check_scalar(cpu, CPU, shape, dtype, bits, subtractive)


@pytest.mark.parametrize("blocks", [0, 1, 301])
@pytest.mark.parametrize("lattice", [False, True])
def test_block_kernels_equal_the_reference(blocks, lattice):
    torch.set_num_threads(2)
    check_blocks(cpu, CPU, blocks, lattice)


@pytest.mark.parametrize("shape", [*COLUMN_SHAPES, (2100, 150, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shared", [False, True])
def test_column_kernels_equal_the_reference(shape, dtype, shared):
    torch.set_num_threads(2)
    for bits in range(1, 9):
        check_columns(cpu, CPU, shape, dtype, bits, shared)


@pytest.mark.parametrize("shape", [*PRODUCT_SHAPES, (9, 11, 256, 1100)])
@pytest.mark.parametrize("sine", [False, True])
def test_sign_products_equal_the_reference(shape, sine):
    torch.set_num_threads(2)
    check_products(cpu, CPU, shape, sine)


@pytest.mark.parametrize("shape", [*TILE_SHAPES, (300, 257)])
def test_tile_kernels_equal_the_reference(shape):
    torch.set_num_threads(2)
    for bits in range(2, 9):
        check_tiles(cpu, CPU, shape, bits)


def test_sign_products_need_no_avx2(tmp_path):
    code = (
        "from tests.kernels.cases import check_products; from onebit_torch.kernels import cpu;"
        "assert not cpu.vectors.HAS_AVX2; check_products(cpu, 'cpu', (5, 3, 128, 33), False)"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", code], env=os.environ | generic, cwd=root, check=True)


def test_the_reference_multiplies_weights_and_signs():
    plane = torch.tensor([[0b00000101]] + [[0]] * 7, dtype=torch.uint8)
    weights, out = torch.zeros(1, 64, dtype=torch.int8), torch.ones(1, 1)
    weights[0, :3] = torch.tensor([7, 2, -1])
    reference.add_sign_products(plane, 64 * out, weights, 3 * out, False, out)
    assert out == 1 + 3 * (7 - 2 - 1)


def test_a_shared_rotation_codes_each_column_as_it_would_alone():
    x = torch.randn(300, 40, 1)
    planes = cpu.encode_columns(x, KEY, 1, True)[0]
    alone = cpu.encode_columns(x[:, 33:34].contiguous(), KEY, 1, True)[0]
    assert torch.equal(planes[..., 33:34], alone)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_column_kernels_take_half_precision(dtype):
    check_half_columns(cpu, CPU, dtype)


@pytest.mark.parametrize("senders", [1, 3])
def test_balancing_and_averaging_equal_the_reference(senders):
    check_balanced_blocks(cpu, CPU, senders)


@pytest.mark.parametrize("rows", [0, 1, 50])
@pytest.mark.parametrize(("widths", "bits"), [*SEGMENTS, ([4096, 9, 9, 9], [1, 4, 6, 7])])
def test_segment_kernels_equal_the_reference(rows, widths, bits):
    torch.set_num_threads(2)
    check_segments(cpu, CPU, rows, widths, bits)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (3, 70), (257, 65), (1100, 130), (6500, 9)])
@pytest.mark.parametrize(
    ("bits", "subtractive", "crossed"),
    [(1, False, False), (2, False, True), (8, False, False), (1, True, False), (3, True, False)],
)
def test_gram_update_equals_the_reference(rows, columns, bits, subtractive, crossed):
    torch.set_num_threads(2)
    planes = reference.pack(torch.randint(2**bits, (rows * columns,)), bits)
    codes = gram.Codes(planes, rows, columns, torch.tensor(KEY), subtractive, crossed)
    scale, shift = torch.rand(2, columns, dtype=torch.float64)
    results = []
    for kind in (cpu.Gram, gram.Gram):
        found, total = kind(codes), torch.ones(columns, columns, dtype=torch.float64).triu()
        found.add_to(total, 0.5, scale, shift)
        results.append((found.mean, found.mean_square, total))
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-10)


def test_products_on_integer_matrix_units_are_exact(device):
    left, right = torch.randint(-63, 64, (2, 45, 19))
    assert torch.equal(
        gram.integer_products(left.to(device), right.to(device)).cpu().long(), left.T @ right
    )


@pytest.mark.parametrize("shape", [(1, 5, 1), (515, 131, 1), (9, 4, 33), (1000, 1, 1)])
def test_column_statistics_equal_the_reference(shape):
    x = 1e3 + torch.randn(shape)
    torch.testing.assert_close(cpu.moments(x), reference.moments(x))
    matrix = x.transpose(1, 2).reshape(-1, shape[1])
    arguments = matrix, 3, matrix.mean(0), torch.ones(shape[1]), 2 * torch.rand(4, shape[1])
    torch.testing.assert_close(
        cpu.tail_sums(*arguments), reference.tail_sums(*arguments), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("bits", [1, 3, 8])
def test_packing_round_trips(bits):
    levels = torch.randint(2**bits, (1003,), dtype=torch.uint8)
    assert torch.equal(cpu.pack(levels, bits), reference.pack(levels, bits))
    assert torch.equal(cpu.unpack(cpu.pack(levels, bits), 1003, True), levels)


@pytest.mark.parametrize(
    ("draw", "lag"), [(0, 1), (0, 2), (0, 256), (1, 0), (1, 1), (1, 2), (1, -2), (7, 0)]
)
def test_dither_is_uncorrelated_across_positions_and_draws(draw, lag):
    count, key = 1 << 18, make_key(5).tolist()
    first, other = ((reference.dither(count, key, CPU, d) - 32767.5) / 18918.6 for d in (0, draw))
    assert abs((first * other.roll(lag)).mean()) < 4 / math.sqrt(count)
    assert (first * first).mean() == pytest.approx(1, abs=4 / math.sqrt(count))


def operator_cases(device):
    x, key, ones = (
        torch.randn(9, 5, 1, device=device),
        torch.tensor(KEY),
        torch.ones(5, device=device),
    )
    planes, blocks = (
        operators.encode(x, ones, ones, key, 2, True)[0],
        torch.randn(3, 256, device=device),
    )
    return {
        "pack": ((x > 0).flatten(), 1),
        "unpack": (planes, 45, True),
        "moments": (x,),
        "tail_sums": (x.squeeze(2), 1, ones, ones, ones.repeat(2, 1)),
        "encode": (x, ones, ones, key, 2, True),
        "decode": (planes, ones, ones, key, 9, 1, True),
        "encode_columns": (x, key, 2),
        "decode_columns": (
            operators.encode_columns(x, key, 2)[0],
            ones[None],
            ones[None],
            key,
            9,
            1,
        ),
        "encode_segments": (segments := (blocks, key.to(device), [250, 6], [1, 3], [0.1, 0.0])),
        "decode_segments": (*operators.encode_segments(*segments), *segments[1:4]),
        "encode_blocks": (blocks, key, True),
        "decode_blocks": (*operators.encode_blocks(blocks, key, True), key, True),
    }


def test_operators_pass_opcheck(device):
    for name, arguments in operator_cases(device).items():
        assert set(torch.library.opcheck(getattr(operators, name), arguments).values()) == {
            "SUCCESS"
        }


@pytest.mark.parametrize("fault", ["disagrees", "ModuleNotFoundError"])
def test_an_unusable_kernel_falls_back_with_a_warning(monkeypatch, fault):
    if fault == "disagrees":
        monkeypatch.setattr(cpu, "decode", lambda *arguments: reference.decode(*arguments) + 1)
    else:
        monkeypatch.setitem(dispatch._BACKENDS, "cpu", "a_backend_that_is_not_installed")
    with pytest.warns(RuntimeWarning, match=fault):
        assert dispatch.select.__wrapped__("decode", CPU) is reference.decode


def test_bits_do_not_depend_on_the_thread_count():
    x, packets = torch.randn(700, 300), []
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        packets.append(ob.Quantizer(seed=1).encode(x).to_bytes())
    assert len(set(packets)) == 1


def test_forked_workers_survive_and_draw_their_own_dither():
    torch.set_num_threads(2)
    quantizer, x = ob.Quantizer(seed=0), torch.randn(400, 300)
    quantizer(x)
    loader = DataLoader(
        [x, x],
        None,
        num_workers=2,
        collate_fn=quantizer,
        timeout=60,
        multiprocessing_context="fork",
    )
    outputs = [*loader, *loader]
    assert len({float(output.sum()) for output in outputs}) == 4
