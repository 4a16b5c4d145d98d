"""The checks that every backend's kernels must pass against the reference."""

import torch

from onebit_torch.kernels import reference
from onebit_torch.kernels.layout import reach

KEY = (0xFEDCBA98, 0x89ABCDEF, 12345)
SHAPES = [(0, 3, 1), (1, 1, 1), (7, 3, 1), (5, 4, 13), (33, 67, 1), (1, 2, 1500)]


def moved(arguments, device):
    return [a.to(device) if isinstance(a, torch.Tensor) else a for a in arguments]


def check_scalar(backend, device, shape, dtype, bits, subtractive):
    x = 2 * torch.randn(shape, dtype=dtype)
    if x.numel() > 20:
        x.view(-1)[[3, 9, 17]] = torch.tensor([torch.nan, torch.inf, -torch.inf], dtype=dtype)
    center, scale = torch.randn(shape[1], dtype=dtype), 1 + torch.rand(shape[1], dtype=dtype)
    arguments = x, center, reach(bits, subtractive) / scale, KEY, bits, subtractive
    planes, counts = reference.encode(*arguments)
    found = backend.encode(*moved(arguments, device))
    assert torch.equal(found[0].cpu(), planes)
    assert torch.equal(found[1].cpu(), counts)
    arguments = planes, center, scale / 1000, KEY, shape[0], shape[2], subtractive
    assert torch.equal(
        backend.decode(*moved(arguments, device)).cpu(), reference.decode(*arguments)
    )


def check_blocks(backend, device, blocks, lattice):
    x = torch.randn(blocks, 256)
    if blocks > 5:
        x[0], x[1], x[2], x[3] = 0, 1e30 * x[1], 1e-30 * x[2], torch.eye(256)[5]
        x[4, 7], x[5, 200] = torch.inf, torch.nan
    codes, scales = reference.encode_blocks(x, KEY, lattice)
    found_codes, found_scales = (t.cpu() for t in backend.encode_blocks(x.to(device), KEY, lattice))
    finite = x.isfinite().all(1)
    assert torch.equal(found_codes[finite], codes[finite])
    torch.testing.assert_close(found_scales[finite], scales[finite], rtol=1e-5, atol=0)
    assert not found_scales[~finite].isfinite().any()
    arguments = codes, scales, KEY, lattice
    decoded = backend.decode_blocks(*moved(arguments, device)).cpu()
    torch.testing.assert_close(
        decoded, reference.decode_blocks(*arguments), rtol=0, atol=0, equal_nan=True
    )


COLUMN_SHAPES = [(0, 3, 1), (4, 0, 1), (1, 1, 1), (7, 3, 1), (5, 19, 53), (1900, 5, 1), (130, 9, 1)]


def check_columns(backend, device, shape, dtype, bits, shared=False):
    x = 3 + 2 * torch.randn(shape, dtype=dtype)
    if shape[1] > 8:
        x[:, 0], x[:, 1], x[:, 2], x[:, 3] = 7, 1e30 * x[:, 1], 1e-30 * x[:, 2], 0
        x[3, 3, 0], x[0, 4, 0], x[-1, 5, -1] = 1, torch.inf, torch.nan
    planes, side = reference.encode_columns(x, KEY, bits, shared)
    found_planes, found_side = (
        t.cpu() for t in backend.encode_columns(x.to(device), KEY, bits, shared)
    )
    finite = x.isfinite().all(2).all(0)
    assert torch.equal(found_planes[..., finite], planes[..., finite])
    torch.testing.assert_close(found_side[..., finite], side[..., finite], rtol=1e-5, atol=0)
    assert torch.equal(found_side[:2].isfinite().all(0), side[:2].isfinite().all(0))
    arguments = planes, side[0], side[1] * side[2], KEY, shape[0], shape[2]
    decoded = backend.decode_columns(*moved(arguments, device)).cpu()
    torch.testing.assert_close(
        decoded, reference.decode_columns(*arguments), rtol=0, atol=0, equal_nan=True
    )


# Vectors, blocks, rows of a block, and columns.
PRODUCT_SHAPES = [(0, 1, 64, 3), (2, 1, 64, 0), (1, 1, 64, 1), (5, 3, 128, 33), (17, 3, 1024, 130)]


def check_products(backend, device, shape, sine):
    vectors, blocks, size, columns = shape
    plane = torch.randint(256, (blocks * size // 8, columns), dtype=torch.uint8)
    weights = torch.randint(-31, 32, (vectors, blocks * size), dtype=torch.int8)
    plane[:, :1], weights[:1] = 255, 31  # the largest sum that a kernel must hold
    if sine:
        weights = torch.where(weights < 0, -1, 1).to(torch.int8)
    arguments = plane, torch.rand(blocks, columns), weights, torch.randn(vectors, blocks), sine
    wanted = torch.randn(vectors, columns)
    found = wanted.to(device, copy=True)
    reference.add_sign_products(*arguments, wanted)
    backend.add_sign_products(*moved(arguments, device), found)
    torch.testing.assert_close(found.cpu(), wanted, rtol=1e-5, atol=2e-5)


SEGMENTS = [([1], [1]), ([2, 3, 8], [1, 8, 1]), ([21, 1, 64], [1, 3, 2]), ([77, 300], [5, 1])]


def check_segments(backend, device, rows, widths, bits):
    x, keys = torch.randn(rows, sum(widths)), torch.randint(2**32, (rows,))
    if rows > 5:
        x[0], x[1], x[2], x[3, 1:] = 0, 1e30 * x[1], 1e-30 * x[2], 0
        x[4, 0], x[5, -1] = torch.inf, torch.nan
    arguments = x, keys, widths, bits, [0.25] * len(widths)
    codes, scales = reference.encode_segments(*arguments)
    found_codes, found_scales = (
        t.cpu() for t in backend.encode_segments(*moved(arguments, device))
    )
    finite = x.isfinite().all(1)
    assert torch.equal(found_codes[finite], codes[finite])
    assert torch.equal(scales.isfinite().all(1), finite)
    # A sum in another order can tip the rounding of a scale by one step.
    torch.testing.assert_close(found_scales, scales, rtol=2**-7, atol=0, equal_nan=True)

    arguments = codes, scales, keys, widths, bits
    found, wanted = (
        backend.decode_segments(*moved(arguments, device)),
        reference.decode_segments(*arguments),
    )
    torch.testing.assert_close(found[0].cpu(), wanted[0], rtol=0, atol=0, equal_nan=True)
    torch.testing.assert_close(found[1].cpu(), wanted[1], rtol=1e-5, atol=0, equal_nan=True)


def check_half_columns(backend, device, dtype):
    x = torch.randn(70, 9, 1).to(dtype)
    x[:, 0] = 65_000 * x[:, 0].sign()  # noise takes it past float16's largest value
    planes, side = reference.encode_columns(x.float(), KEY, 1)
    found_planes, found_side = backend.encode_columns(x.to(device), KEY, 1)
    assert torch.equal(found_planes.cpu(), planes) and found_side.dtype == torch.float32
    arguments = planes, side[0], side[1] * side[2], KEY, 70, 1, dtype
    decoded = backend.decode_columns(*moved(arguments, device)).cpu()
    assert decoded.isfinite().all()
    torch.testing.assert_close(decoded, reference.decode_columns(*arguments))


def check_balanced_blocks(backend, device, senders):
    x, sizes = torch.randn(senders, 11, 256), 0.5 + torch.rand(11, 256)
    x[:, 0] = 0
    keys = [(KEY[0] + sender, KEY[1], 0) for sender in range(senders)]
    coded = [
        reference.encode_blocks(own, key, True, sizes) for own, key in zip(x, keys, strict=True)
    ]
    found = backend.encode_blocks(*moved((x[0], keys[0], True, sizes), device))
    assert torch.equal(found[0].cpu(), coded[0][0])
    results = []
    for kernels, place in ((reference, "cpu"), (backend, device)):
        out, learned = (sizes.to(place, copy=True) for _ in range(2))
        parts = moved([*map(torch.stack, zip(*coded, strict=True)), keys, True, sizes], place)
        kernels.average_blocks(*parts, out)
        for finite in (True, False):
            kernels.learn_sizes(out, torch.tensor(finite, device=place), 0.15, 1e-3, learned)
        results.append((out.cpu(), learned.cpu()))
    assert torch.equal(results[0][0], results[1][0])
    torch.testing.assert_close(results[0][1], results[1][1])
    assert (results[0][0] - x.mean(0)).square().mean() < 0.7 / senders


TILE_SHAPES = [(0, 3), (1, 1), (64, 128), (37, 21), (139, 300)]


def check_tiles(backend, device, shape, bits):
    x = torch.randn(shape) * torch.rand(shape[1]).pow(4)
    if shape[0] > 30:
        x[0] = x[:, 5] = x[9, ::2] = 0
        x[1] *= 1e30
        x[2] *= 1e-39
        x[3, 0] = torch.inf
        x[4, -1] = torch.nan
    wanted = reference.encode_tiles(x, KEY, bits)
    found = [part.cpu() for part in backend.encode_tiles(x.to(device), KEY, bits)]
    torch.testing.assert_close(found[:3], wanted[:3], rtol=0, atol=0, equal_nan=True)
    torch.testing.assert_close(found[3], wanted[3], equal_nan=True)
    arguments = *wanted[:3], KEY, torch.tensor(-0.3)
    decoded = torch.empty(shape, device=device)
    backend.decode_tiles(*moved(arguments, device), decoded)
    reference.decode_tiles(*arguments, expected := torch.empty(shape))
    torch.testing.assert_close(decoded.cpu(), expected, rtol=0, atol=0, equal_nan=True)
