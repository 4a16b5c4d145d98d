"""Every kernel compiles for Ampere and Hopper. This needs no GPU."""

import pytest
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from onebit_torch.kernels.gpu import (
    blocks,
    columns,
    levels,
    planes,
    products,
    scalar,
    segments,
    tiles,
)
from onebit_torch.kernels.gpu.runtime import OPTIONS

CASES = [
    (kernel, real, {"BITS": bits, "SUBTRACTIVE": subtractive})
    for kernel in (scalar.encode_kernel, scalar.decode_kernel)
    for real, bits, subtractive in [("fp32", 1, True), ("fp32", 3, False), ("fp64", 8, True)]
]
CASES += [
    (blocks.encode_kernel, "fp32", {"LATTICE": flag, "SIZED": flag}) for flag in (False, True)
]
CASES += [(blocks.average_kernel, "fp32", {"SIZED": True}), (blocks.learn_kernel, "fp32", {})]
CASES += [(blocks.decode_kernel, "fp32", {})]
CASES += [
    (kernel, real, constants)
    for kernel in (columns.encode_kernel, columns.decode_kernel)
    for real, constants in [
        ("fp32", {"SIZE": 1024, "ROUNDS": 2, "BITS": 1, "inner": 1}),
        ("fp64", {"SIZE": 64, "ROUNDS": 3, "BITS": 3, "columns": 1}),
    ]
]
CASES += [
    (kernel, "fp32", {"SIZE": size, "BITS": bits})
    for kernel in (segments.encode_kernel, segments.decode_kernel)
    for size, bits in [(1024, 1), (16, 3)]
]
CASES += [
    (kernel, half, {"SIZE": 64, "ROUNDS": 3, "BITS": 4})
    for kernel, half in [(columns.encode_kernel, "bf16"), (columns.decode_kernel, "fp16")]
]
CASES += [(columns.encode_kernel, "fp32", {"SIZE": 256, "ROUNDS": 3, "BITS": 1, "SHARED": True})]
CASES += [
    (products.products_kernel, "fp32", constants)
    for constants in ({"SIZE": 1024, "SINE": True}, {"SIZE": 64, "SINE": False, "columns": 1})
]
CASES += [(kernel, "fp32", {"BITS": 5}) for kernel in (tiles.encode_kernel, tiles.decode_kernel)]
CASES += [(planes.pack_kernel, "fp32", {"BITS": 2})]
CASES += [(planes.unpack_kernel, "fp32", {"BITS": 2, "WEIGHTED": True})]
CASES += [(levels.unpack_kernel, "fp32", {"KIND": kind}) for kind in range(4)]
# Triton turns an integer argument that equals 1 into a constant.
CASES += [
    (kernel, "fp32", {"BITS": 1, "SUBTRACTIVE": True, "inner": 1, "columns": 1, "plane_bytes": 1})
    for kernel in (scalar.encode_kernel, scalar.decode_kernel)
]


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(("kernel", "real", "constants"), CASES)
def test_kernel_compiles(kernel, real, constants, capability):
    constants = ({"SHARED": False} if kernel is columns.encode_kernel else {}) | constants
    side = ("centers", "factors", "steps", "scales", "means", "side", "squares")
    types = dict.fromkeys(side, "*fp64" if real == "fp64" else "*fp32")
    types |= {
        "x": f"*{real}",
        "out": f"*{real}",
        "levels": "*u8",
        "planes": "*u8",
        "plane": "*u8",
        "weights": "*i8",
        "weight_scales": "*fp32",
        "codes": "*u8",
        "counts": "*i32",
        "nearest": "*i32",
        "shuffle": "*i32",
        "points": "*fp32",
        "turns": "*fp32",
        "sizes": "*fp32",
        "keys": "*i64",
        "scale_words": "*i16",
        "row_words": "*i16",
        "column_words": "*i16",
        "data": "*u8",
        "starts": "*i64",
        "segments": "*i64",
        "words": "*i8",
        "lengths": "*u8",
        "unpacked": "*i8",
        "finite": "*u8",
        **dict.fromkeys(("jitter", "share", "rate", "floor"), "fp32"),
    } | dict.fromkeys(constants, "constexpr")
    source = ASTSource(
        kernel, {name: types.get(name, "i32") for name in kernel.arg_names}, constants
    )
    compiled = triton.compile(source, GPUTarget("cuda", capability, 32), OPTIONS)
    assert f"sm_{capability}" in compiled.asm["ptx"]
    assert compiled.asm["cubin"]
    assert "fma.rn" not in compiled.asm["ptx"]
