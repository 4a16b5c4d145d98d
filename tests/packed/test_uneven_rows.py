"""Files and calibrations whose rows are huge, shrink, drift, or start a column late."""

import resource
import shutil
import warnings
from pathlib import Path

import pytest
import safetensors.torch
import torch

import onebit_torch as ob
from onebit_torch.packed.errors import ErrorSums

V3 = Path(__file__).parents[1] / "fixtures" / "v3"


def round_trip(path, x, **options):
    with ob.PackedWriter(path / "rows.1bit", seed=0, **options) as writer:
        for batch in x.split(1000):
            writer.write(batch)
    return ob.PackedDataset(path / "rows.1bit")[:], writer.relative_error


def relative(decoded, x):
    return float((decoded - x).square().mean() / x.var(0).mean())


HUGE = {
    "spikes": lambda x: x + 1500 * (torch.arange(x.shape[1]) < 3),
    "scaled": lambda x: 100 * x,
    "shifted": lambda x: x + 100,
}


@pytest.mark.parametrize("kind", HUGE)
@pytest.mark.parametrize("share", [0.01, 1 / 16, 0.25, 0.5, 0.7])
@pytest.mark.parametrize(("width", "basis"), [(128, False), (128, True), (8, False)])
def test_ordinary_rows_keep_their_error_beside_huge_ones(tmp_path, kind, share, width, basis):
    x = torch.randn(2000, width) + 1
    huge = torch.rand(len(x)) < share
    x[huge] = HUGE[kind](x[huge])
    decoded, reported = round_trip(tmp_path, x, basis=basis)
    error = relative(decoded[~huge], x[~huge])
    assert error < (0.55 if width > 8 else 0.8)  # 0.47 is the code's own, and narrow rows get 0.67
    assert reported > 0.8 * error  # it is measured on the smaller of the ordinary rows


@pytest.mark.parametrize("case", ["padding", "offset", "nearly all", "uneven scales"])
def test_ordinary_rows_are_found_wherever_they_lie(tmp_path, case):
    x = torch.randn(4000, 256) + {"padding": 100, "offset": 1000}.get(case, 0)
    x *= (0.7 * torch.randn(4000, 1)).exp() if case == "uneven scales" else 1
    odd = torch.rand(4000) < {"nearly all": 0.92, "uneven scales": 0.125}.get(case, 0.55)
    x[odd, :3] += 100 if case == "uneven scales" else 1500
    x[odd] *= case != "padding"
    decoded, reported = round_trip(tmp_path, x)
    error = relative(decoded[~odd], x[~odd])
    assert error < 0.55 and reported > 0.8 * error


def test_a_slow_drift_that_swamps_one_column_is_noticed():
    sender = ob.Quantizer(calibration=ob.Calibration.fit(torch.randn(256, 32)))
    x = torch.randn(4000, 32)
    x[:, 1:] += torch.linspace(0, 40, 4000)[:, None]
    estimator = ob.Covariance()
    with pytest.warns(UserWarning, match="new Calibration"):
        for batch in x.split(100):
            estimator.update(sender.encode(batch))
        estimator.compute()


def test_the_reported_error_shows_ordinary_rows_that_have_drowned():
    x = torch.randn(1600, 64)
    x[::16] += 1500
    errors = ErrorSums()
    errors.add(x, x + 7 * torch.randn_like(x))
    assert errors.relative() == pytest.approx(49, rel=0.05)


def test_spiky_rows_are_unbiased_and_their_calibration_is_stored():
    calibration = ob.Calibration.load(V3 / "spiky.calibration")
    stored = safetensors.torch.load_file(V3 / "spiky.safetensors")
    packet = ob.Packet.from_bytes(stored["packet"].numpy().tobytes(), calibration=calibration)
    assert calibration.spiky.nonzero().flatten().tolist() == [0, 1, 2]
    torch.testing.assert_close(packet.decode(), stored["decoded"], rtol=1e-5, atol=1e-4)
    row = stored["x"][0]
    draws = ob.Quantizer(calibration=calibration, seed=0)(row.expand(4000, -1))
    assert ((draws.mean(0) - row).abs() < 5 * draws.std(0) / len(draws) ** 0.5).all()


def test_a_basis_follows_rows_that_shrink_and_a_flag_that_starts_late(tmp_path):
    mixing = torch.rand(12, 64)
    x = torch.rand(16_384, 12) @ mixing + 0.02 * torch.randn(16_384, 64)
    shrunk = torch.cat([x[:8192], x[8192:] / 10])
    alone, _ = round_trip(tmp_path, shrunk[8192:], basis=True)
    after, _ = round_trip(tmp_path, shrunk, basis=True)
    assert relative(after[8192:], shrunk[8192:]) < 1.3 * relative(alone, shrunk[8192:])

    x[:, 5] = (torch.arange(len(x)) % 500 == 0) & (torch.arange(len(x)) > 6000)
    decoded, _ = round_trip(tmp_path, 10 * x, basis=True)
    assert decoded[x[:, 5] == 1, 5].mean() == pytest.approx(10, rel=0.2)


def test_a_folder_may_have_more_files_than_can_be_open(tmp_path):
    decoded, _ = round_trip(tmp_path, torch.randn(40, 32))
    for number in range(400):
        shutil.copy(tmp_path / "rows.1bit", tmp_path / f"{number}.1bit")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        assert torch.equal(ob.PackedDataset(tmp_path)[::40], decoded[:1].expand(401, -1))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("rows", [1, 100, 40_000])
@pytest.mark.parametrize(
    ("shift", "scale", "warns"), [(20, 1, True), (0, 20, False), (1, 1, False)]
)
def test_an_estimator_warns_of_rows_that_have_drifted(rows, shift, scale, warns):
    sender = ob.Quantizer(calibration=ob.Calibration.fit(torch.randn(256, 32)))
    estimator = ob.Covariance()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for batch in (scale * torch.randn(max(rows, 300), 32) + shift).split(rows):
            estimator.update(sender.encode(batch))
        estimator.compute()
    assert any("new Calibration" in str(warning.message) for warning in said) == warns
