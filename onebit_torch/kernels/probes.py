"""Small inputs on which a fast kernel must agree with the reference before it is used."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from onebit_torch.kernels import level_probes, reference
from onebit_torch.kernels.gram import Codes, Gram
from onebit_torch.kernels.layout import reach
from onebit_torch.kernels.level_format import Layout
from onebit_torch.kernels.row_rotation import row_bytes

_KEY = (0xDEADBEEF, 0x8BADF00D, 7)


def _arguments_by_kernel(x: Tensor, variant: bool) -> dict[str, tuple[Any, ...]]:
    """Return the arguments of one call of each kernel, built from the (37, 21, 1) values x.

    `variant` sets each kernel's switch (subtractive, lattice, weighted or sine), and its bits.
    """
    key_tensor = torch.tensor(_KEY)
    matrix = x.squeeze(2)
    center = x[0, :, 0] / 4
    ones = x.new_ones(21)
    bits = 3 if variant else 1

    bound = reach(2, variant) * ones
    encoding = (x, center, bound / 2, _KEY, 2, variant)
    planes, _ = reference.encode(*encoding)

    blocks = x.flatten()[:768].view(3, 256)
    sizes = blocks.abs() + 1
    block_code = reference.encode_blocks(blocks, _KEY, variant)
    two_senders = [torch.stack([part, part]) for part in block_code]

    rows = x[:3, :, 0].clone()
    segments = ([19, 2], [bits, 5])  # their widths, and their bits
    segment_codes = planes[0, : 3 * row_bytes(*segments)].view(3, -1)

    column_planes, side = reference.encode_columns(x, _KEY, bits)
    weights = blocks[:, :64].sign() if variant else 6 * blocks[:, :64]
    products = (column_planes[0], side[1], weights.to(torch.int8), rows[:, :1].clone())

    tile_bits = 5 if variant else 4
    tile_code = reference.encode_tiles(matrix, _KEY, tile_bits)[:3]
    return {
        "add_sign_products": (*products, variant, rows.clone()),
        "average_blocks": (*two_senders, [_KEY, (1, 2, 0)], variant, sizes, 0 * blocks),
        "learn_sizes": (blocks, torch.tensor(variant), 0.25, 0.5, sizes),
        "encode_segments": (rows, key_tensor, *segments, [0.125, 0.0]),
        "decode_segments": (segment_codes, rows[:, :2].bfloat16(), key_tensor, *segments),
        "pack": ((x > 0).flatten(), 1),
        "unpack": (planes, x.numel(), variant),
        "moments": (x,),
        "tail_sums": (matrix, 2, center, ones, torch.stack([ones, 2 * ones])),
        "encode": encoding,
        "decode": (planes, center, 1 / bound, _KEY, 37, 1, variant),
        "decode_rows": (planes, center, 1 / bound, _KEY, 37, torch.tensor([36, 1]), variant),
        "encode_blocks": (blocks, _KEY, variant, sizes),
        "decode_blocks": (*block_code, _KEY, variant),
        "encode_columns": (x, _KEY, bits),
        "decode_columns": (column_planes, *side[:2], _KEY, 37, 1),
        "encode_tiles": (matrix, _KEY, tile_bits),
        "decode_tiles": (*tile_code, _KEY, ones[0] / 3, 0 * matrix),
        "Gram": (planes, 37, 21, key_tensor, variant, not variant),
    }


def _calls(name: str) -> Iterator[tuple[Any, ...]]:
    """Yield the arguments of each call with which the named kernel is checked."""
    if getattr(reference, name, Gram).__module__.rpartition(".")[2].startswith("level_"):
        yield level_probes.arguments(name)
        return
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(37, 21, 1, generator=generator, dtype=torch.float32)
    for variant in (False, True):
        arguments = _arguments_by_kernel(x, variant)[name]
        yield arguments
        if name == "encode_columns":
            yield (*arguments, True)  # with a shared rotation


def _results(name: str, kernel: Any, arguments: tuple[Any, ...]) -> tuple[Tensor, ...]:
    """Call the kernel, and return the tensors that it computed."""
    if name != "Gram":
        result = kernel(*arguments)
        if result is None:  # it wrote into its last argument
            result = arguments[-1]
        return result if isinstance(result, tuple) else (result,)
    gram = kernel(Codes(*arguments))
    total = torch.zeros_like(gram.mean).diag()
    gram.add_to(total, 1.0, gram.mean + 2, gram.mean)
    return gram.mean, gram.mean_square, total


def _moved(argument: Any, device: torch.device) -> Any:
    if isinstance(argument, Layout):
        return argument.to(device)
    return argument.to(device, copy=True) if isinstance(argument, Tensor) else argument


def agrees(name: str, kernel: Any, device: torch.device) -> bool:
    """Return whether `kernel`, run on `device`, gives the results of the reference `name`."""
    for arguments in _calls(name):
        moved = tuple(_moved(argument, device) for argument in arguments)
        reference_kernel = Gram if name == "Gram" else getattr(reference, name)
        expected = _results(name, reference_kernel, arguments)
        for found, wanted in zip(_results(name, kernel, moved), expected, strict=True):
            tolerance = 1e-4 if wanted.is_floating_point() else 0  # sums may be reordered
            if not torch.allclose(found.cpu().to(wanted.dtype), wanted, tolerance, tolerance):
                return False
    return True
