"""The CPU's kernels for levels equal the reference, and dictionaries are near the entropy."""

import numpy as np
import pytest
import torch

import onebit_torch as ob
from onebit_torch.kernels import cpu, dictionary, dispatch, reference
from onebit_torch.kernels.level_format import GROUP_OF_BYTE, GROUPS, WORDS
from onebit_torch.levels.block import strips_for
from tests.kernels.level_cases import check_level_decoding
from tests.levels.tables import mixed_columns

pytestmark = pytest.mark.filterwarnings("ignore:The matrix takes")


@pytest.mark.parametrize("bits", [0.6, 1.05, 3, 8])
@pytest.mark.parametrize(("rows", "each"), [(1, 1), (131, 3), (40, 130), (21_000, 1)])
def test_decoding_equals_the_reference(rows, each, bits):
    torch.set_num_threads(2)
    check_level_decoding(cpu, "cpu", mixed_columns(rows, each), bits)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rows", "each"), [(1, 1), (203, 50)])
def test_statistics_equal_the_reference(rows, each, dtype):
    torch.set_num_threads(2)
    x = mixed_columns(rows, each).to(dtype)
    centers = x[0].clone()
    broken = x.clone()
    broken[-1, :2] = torch.tensor([torch.nan, -torch.inf])
    arguments = broken, centers, 2
    found = cpu.column_scales(*arguments)
    torch.testing.assert_close(found, reference.column_scales(*arguments), equal_nan=True)
    assert found[0, :2].isnan().all()
    torch.testing.assert_close(cpu.distinct_values(x), reference.distinct_values(x), rtol=0, atol=0)
    levels = torch.empty(2, *x.shape, dtype=torch.int8)
    arguments = (
        x,
        centers,
        20 * torch.randn_like(centers),
        x[-1].clone(),
        127 * torch.rand(len(centers)),
    )
    counts, sums = cpu.round_to_levels(*arguments, levels[0])
    wanted_counts, wanted_sums = reference.round_to_levels(*arguments, levels[1])
    assert torch.equal(*levels) and torch.equal(counts, wanted_counts)
    torch.testing.assert_close(sums, wanted_sums, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("bits", [0.6, 1.05, 8])
def test_the_reference_writes_the_same_bytes(monkeypatch, bits):
    x = mixed_columns(150, 4)
    fast = ob.pack_matrix(x, bits=bits)
    monkeypatch.setattr(cpu, "arrange_levels", reference.arrange_levels)
    monkeypatch.setattr(cpu, "write_strips", reference.write_strips)
    dispatch.select.cache_clear()
    try:
        assert ob.pack_matrix(x, bits=bits).fingerprint == fast.fingerprint
    finally:
        dispatch.select.cache_clear()


@pytest.mark.parametrize("spread", [0.25, 0.5, 2, 5])
def test_words_take_at_most_a_seventh_more_than_the_entropy(spread):
    levels = torch.distributions.Laplace(0, spread).sample((512, 500)).round().to(torch.int8)
    shares = levels.unique(return_counts=True)[1] / levels.numel()
    counts = np.bincount(GROUP_OF_BYTE[levels.numpy().ravel()], minlength=GROUPS)
    built = dictionary.build(dictionary.design(counts))
    strips = strips_for(np.array([[WORDS, 0, 0]]), np.zeros(500, int), 512)
    trees = (torch.from_numpy(part[None]) for part in (built.ranks, built.children))
    payload, _ = cpu.write_strips(levels, torch.from_numpy(strips), *trees)
    assert 1 < 8 * len(payload) / levels.numel() / -(shares * shares.log2()).sum() < 8 / 7
