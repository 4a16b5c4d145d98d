"""Small inputs on which a fast kernel must agree with the reference before it is used."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from onebit_torch.kernels import reference
from onebit_torch.kernels.gram import Codes, Gram
from onebit_torch.kernels.row_rotation import row_bytes

_KEY = (0xDEADBEEF, 0x8BADF00D, 7)


def _calls(name: str) -> Iterator[tuple[Any, ...]]:
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(37, 21, 1, generator=generator, dtype=torch.float32)
    blocks = x.flatten()[:768].view(3, 256)
    center = x[0, :, 0] / 4
    ones = x.new_ones(21)
    for flag in (False, True):  # subtractive, lattice or weighted
        bound = (3 if flag else 1) * 32768 * ones
        encoding = (x, center, bound / 2, _KEY, 2, flag)
        planes = reference.encode(*encoding)[0]
        columns, side = reference.encode_columns(x, _KEY, 1 + 2 * flag)
        rows = x[:3, :, 0].clone()
        keys = torch.tensor(_KEY)
        cuts = ([19, 2], [1 + 2 * flag, 5])
        sizes = blocks.abs() + 1
        senders = [
            part.repeat(2, *[1] * part.ndim) for part in reference.encode_blocks(blocks, _KEY, flag)
        ]
        weights = (blocks[:, :64].sign() if flag else 6 * blocks[:, :64]).to(torch.int8)
        products = columns[0], side[1], weights, rows[:, :1].clone(), flag, rows.clone()
        matrix = x.squeeze(2)
        tiles = reference.encode_tiles(matrix, _KEY, 4 + flag)[:3]
        yield {
            "add_sign_products": products,
            "average_blocks": (*senders, [_KEY, (1, 2, 0)], flag, sizes, 0 * blocks),
            "learn_sizes": (blocks, torch.tensor(flag), 0.25, 0.5, sizes),
            "encode_segments": (rows, keys, *cuts, [0.125, 0.0]),
            "decode_segments": (
                planes[0, : 3 * row_bytes(*cuts)].view(3, -1),
                rows[:, :2].bfloat16(),
                keys,
                *cuts,
            ),
            "pack": ((x > 0).flatten(), 1),
            "unpack": (planes, x.numel(), flag),
            "moments": (x,),
            "tail_sums": (x.squeeze(2), 2, center, ones, torch.stack([ones, 2 * ones])),
            "encode": encoding,
            "decode": (planes, center, 1 / bound, _KEY, 37, 1, flag),
            "decode_rows": (planes, center, 1 / bound, _KEY, 37, torch.tensor([36, 1]), flag),
            "encode_blocks": (blocks, _KEY, flag, sizes),
            "decode_blocks": (*reference.encode_blocks(blocks, _KEY, flag), _KEY, flag),
            "encode_columns": (x, _KEY, 1 + 2 * flag),
            "decode_columns": (columns, *side[:2], _KEY, 37, 1),
            "encode_tiles": (matrix, _KEY, 4 + flag),
            "decode_tiles": (*tiles, _KEY, ones[0] / 3, 0 * matrix),
            "Gram": (planes, 37, 21, torch.tensor(_KEY), flag, not flag),
        }[name]
        if name == "encode_columns":
            yield x, _KEY, 1 + 2 * flag, True


def _results(name: str, kernel: Any, arguments: tuple[Any, ...]) -> tuple[Tensor, ...]:
    if name != "Gram":
        result = kernel(*arguments)
        result = arguments[-1] if result is None else result  # it works in place
        return result if isinstance(result, tuple) else (result,)
    gram = kernel(Codes(*arguments))
    total = torch.zeros_like(gram.mean).diag()
    gram.add_to(total, 1.0, gram.mean + 2, gram.mean)
    return gram.mean, gram.mean_square, total


def agrees(name: str, kernel: Any, device: torch.device) -> bool:
    for arguments in _calls(name):
        moved = tuple(a.to(device, copy=True) if isinstance(a, Tensor) else a for a in arguments)
        expected = _results(name, Gram if name == "Gram" else getattr(reference, name), arguments)
        for found, wanted in zip(_results(name, kernel, moved), expected, strict=True):
            tolerance = 1e-4 if wanted.is_floating_point() else 0  # sums may be reordered
            if not torch.allclose(found.cpu().to(wanted.dtype), wanted, tolerance, tolerance):
                return False
    return True
