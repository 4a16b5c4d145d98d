import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import onebit_torch as ob
from onebit_torch.kernels import rotation


def quantizer(bits=1, **options):
    return ob.Quantizer(bits, "rotated_columns", **options)


@pytest.mark.parametrize(
    ("bits", "noise"), [(1, 0.475), (2, 0.133), (3, 0.036), (4, 0.0096), (8, 4.2e-5)]
)
def test_noise_is_a_fixed_share_of_any_column_and_nothing_is_clipped(device, bits, noise):
    x = torch.distributions.StudentT(2).sample((2048, 200)).to(device) * torch.logspace(-9, 9, 200)
    packet = quantizer(bits).encode(x)
    squares = (packet.decode() - x).double().square()
    assert (squares.mean(0) / x.double().var(0)).mean() == pytest.approx(noise, rel=0.08)
    assert rotation.relative_noise(bits) == pytest.approx(noise, rel=0.03)
    assert packet.clipped == 0
    if bits < 8:
        torch.testing.assert_close(
            packet.noise_variance().mean(0).double(), squares.mean(0), rtol=0.03, atol=0
        )


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("rows", [3, 64, 300, 1025])
@pytest.mark.parametrize("kind", ["heavy tails", "three spikes"])
def test_it_is_unbiased_for_any_number_of_rows(device, bits, rows, kind):
    x, count = torch.distributions.StudentT(3).sample((rows,)), 4000
    if kind == "three spikes":
        x = torch.nn.functional.pad(torch.tensor([1, -0.4, -0.6]), (0, rows - 3))
    decoded = quantizer(bits)(x.unsqueeze(1).expand(rows, count).to(device)).cpu().double()
    # Each score's square has mean 1. Neighbours' noises are related, so they do not average out.
    errors = decoded.std(1) / math.sqrt(count) + 1e-7
    assert ((decoded.mean(1) - x) / errors).abs().max() < 4.8
    assert ((0.98 * decoded.mean(1) - x) / errors).abs().max() > 4.8


def test_columns_have_independent_noise_and_exact_means():
    x = torch.randn(4096, 1).expand(4096, 50) + 3
    noise = quantizer()(x) - x
    assert noise.T.corrcoef().triu(1).abs().max() < 4.5 / math.sqrt(4096)
    assert noise.mean(0).abs().max() < 1e-5


@given(rows=st.integers(1, 5000))
def test_blocks_cover_the_rows_with_little_padding(rows):
    blocks = rotation.blocks(rows)
    ends = [top + size for top, size in blocks]
    assert [top for top, _ in blocks] == [0, *ends[:-1]] and 0 <= ends[-1] - rows <= 128
    assert rotation.extent(rows) == (len(blocks), ends[-1] // 8) and len(blocks) <= rows // 1024 + 3


def test_any_dimension_may_hold_the_columns():
    x = torch.randn(6, 5, 7, 9)
    packet = quantizer(2, seed=0).encode(x, dim=1)
    last = quantizer(2, seed=0).encode(x.movedim(1, -1))
    assert torch.equal(packet.decode(), last.decode().movedim(-1, 1))
    assert torch.equal(packet.noise_variance(), last.noise_variance().movedim(-1, 1))
    with pytest.raises(ValueError, match="last dimension"):
        ob.Covariance().update(packet)


def test_float64_keeps_a_large_mean_and_costs_no_more_without_one():
    x = torch.randn(2048, 3, dtype=torch.float64)
    assert quantizer().encode(x).nbytes == quantizer().encode(x.float()).nbytes
    assert (quantizer(8)(x + 1e12) - (x + 1e12)).std() < 0.01
    with pytest.raises(ValueError, match="too large"):
        quantizer().encode(3e38 * torch.rand(100, 2))


@pytest.mark.parametrize(("truncate", "largest"), [(2.0, 2.2), ("auto", 20)])
def test_truncation_comes_before_the_rotation(truncate, largest):
    x = torch.randn(4096, 2)
    x[7, 0] = 100
    packet = quantizer(8, truncate=truncate).encode(x)
    assert 1.9 < packet.decode().abs().max() < largest and packet.clipped >= 1


def test_it_packs_files(tmp_path):
    x = torch.randn(5000, 6)
    with ob.PackedWriter(tmp_path / "a.1bit", quantizer(4)) as writer:
        writer.write(x)
    decoded, noise = ob.PackedDataset(tmp_path / "a.1bit", noise=True)[::7]
    assert [float((decoded - x[::7]).var()), float(noise.mean())] == pytest.approx(
        [0.0096] * 2, rel=0.1
    )
