"""Run under TRITON_INTERPRET=1 on a CPU, or as they are on a GPU."""

import pytest
import torch

import onebit_torch as ob
from onebit_torch.kernels import dispatch, gpu, probes, reference
from tests.kernels.cases import (
    COLUMN_SHAPES,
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
from tests.kernels.level_cases import check_level_decoding
from tests.levels.tables import mixed_columns

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bits", [1, 3, 8])
@pytest.mark.parametrize("subtractive", [False, True])
def test_scalar_kernels_equal_the_reference(device, shape, dtype, bits, subtractive):
    check_scalar(gpu, device, shape, dtype, bits, subtractive)


@pytest.mark.parametrize("blocks", [0, 1, 19])
@pytest.mark.parametrize("lattice", [False, True])
def test_block_kernels_equal_the_reference(device, blocks, lattice):
    check_blocks(gpu, device, blocks, lattice)


@pytest.mark.parametrize("shape", COLUMN_SHAPES)
@pytest.mark.parametrize(
    ("dtype", "bits"), [(torch.float32, 1), (torch.float64, 2), (torch.float32, 8)]
)
def test_column_kernels_equal_the_reference(device, shape, dtype, bits):
    check_columns(gpu, device, shape, dtype, bits)


@pytest.mark.parametrize("shape", PRODUCT_SHAPES)
@pytest.mark.parametrize("sine", [False, True])
def test_sign_products_equal_the_reference(device, shape, sine):
    check_products(gpu, device, shape, sine)


@pytest.mark.parametrize("bits", [1, 3])
def test_a_shared_rotation_equals_the_reference(device, bits):
    check_columns(gpu, device, (330, 9, 1), torch.float32, bits, shared=True)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_column_kernels_take_half_precision(device, dtype):
    check_half_columns(gpu, device, dtype)


@pytest.mark.parametrize("bits", [1, 3, 8])
def test_packing_equals_the_reference(device, bits):
    levels = torch.randint(2**bits, (4099,), dtype=torch.uint8)
    planes = gpu.pack(levels.to(device), bits)
    assert torch.equal(planes.cpu(), reference.pack(levels, bits))
    assert torch.equal(gpu.unpack(planes, 4099, True).cpu(), levels)


@pytest.mark.parametrize("shape", TILE_SHAPES)
@pytest.mark.parametrize("bits", [4, 7])
def test_tile_kernels_equal_the_reference(device, shape, bits):
    check_tiles(gpu, device, shape, bits)


def test_balancing_and_averaging_equal_the_reference(device):
    check_balanced_blocks(gpu, device, 3)


def test_segment_kernels_equal_the_reference(device):
    cases = SEGMENTS if device.type == "cuda" else [([77, 3], [1, 7])]  # the interpreter is slow
    for widths, bits in cases:
        check_segments(gpu, device, 7, widths, bits)


@pytest.mark.parametrize("name", gpu.__all__)
def test_kernels_pass_the_check_at_first_use(device, name):
    assert probes.agrees(name, getattr(gpu, name), device)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(
    "scheme", ["plain", "subtractive", "rotated", "lattice", "rotated_columns"]
)
def test_a_packet_made_by_triton_decodes_on_the_cpu(device, monkeypatch, dtype, scheme):
    with monkeypatch.context() as patch:
        patch.setitem(dispatch._BACKENDS, device.type, gpu.__name__)
        dispatch.select.cache_clear()
        packet = ob.Quantizer(scheme=scheme).encode(torch.randn(37, 23, device=device).to(dtype))
        decoded = packet.decode().cpu()
        assert dispatch.select("encode", device) is gpu.encode
    dispatch.select.cache_clear()
    assert torch.equal(ob.Packet.from_bytes(packet.to_bytes()).decode(), decoded)


@pytest.mark.parametrize("bits", [0.6, 1.05, 8])
def test_levels_decode_as_the_reference_does(device, bits):
    check_level_decoding(gpu, device, mixed_columns(70, 2), bits)
