"""Single rows under a calibration, from sender to estimator."""

import math
import random
import struct
import zlib
from contextlib import suppress

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import onebit_torch as ob
from tests.estimators.harness import fed


def table(rows, width=6):
    """Correlated and heavy-tailed, in unlike units, with a rare and a constant column."""
    common = torch.distributions.StudentT(5).sample((rows, 1))
    x = (common + torch.randn(rows, width)) * torch.logspace(-2, 3, width) + 7
    x[:, 1], x[:, 2] = (torch.rand(rows) < 0.02).float(), 3.0
    return x


def test_the_constructor_takes_the_arguments_of_every_release():
    fitted = ob.Calibration.fit(table(2000))
    columns, rare = (fitted.centers, fitted.sizes), torch.arange(6) == 1
    built = [
        ob.Calibration(*columns, rare, None),
        ob.Calibration(*columns, rare=rare, basis=None),
        ob.Calibration(*columns, rare=2.0 * rare),
        ob.Calibration(*columns, kinds=rare.long(), basis=None),
    ]
    assert len({calibration.to_bytes() for calibration in built}) == 1
    assert torch.equal(built[1].rare, rare)
    assert torch.equal(ob.Calibration(*columns, kinds=2 * rare, basis=None).spiky, rare)
    for options in ({}, {"kinds": rare, "rare": rare}):
        with pytest.raises(TypeError, match="kinds or rare"):
            ob.Calibration(*columns, **options)


def sent(quantizer, row):
    return ob.Packet.from_bytes(quantizer.encode(row).to_bytes(), calibration=quantizer.calibration)


@given(
    st.sampled_from([1, 2, 3, 7, 9, 20, 33, 257, 5000]),
    st.integers(1, 8),
    st.booleans(),
    st.booleans(),
)
def test_a_row_meets_its_budget_and_comes_back(width, bits, basis, rare):
    x = table(40, width) if rare and width > 2 else torch.randn(40, width)
    quantizer = ob.Quantizer(bits, calibration=ob.Calibration.fit(x, basis and width < 300))
    packet = quantizer.encode(x[0])
    data = packet.to_bytes()
    assert packet.nbytes == len(data) <= 1.1 * bits * width / 8 + 17
    decoded = ob.Packet.from_bytes(data, calibration=quantizer.calibration).decode()
    assert decoded.shape == (width,) and torch.equal(decoded, packet.decode())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_quick_path_for_one_row_is_the_general_one(device, dtype):
    x = table(300).to(dtype)
    calibration = ob.Calibration.fit(x)
    quick, general = (ob.Quantizer(3, seed=1, calibration=calibration) for _ in range(2))
    for row in x[:60].split(1):
        packet, other = quick.encode(row), general.encode(row, dim=1)
        assert type(packet) is not type(other) and packet.to_bytes() == other.to_bytes()
        torch.testing.assert_close(
            [*map(torch.as_tensor, packet.noisy_rows())], [*other.noisy_rows()]
        )
        torch.testing.assert_close(packet.to(device).decode().cpu(), other.decode())


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("width", [2, 3, 8, 21])
def test_noise_is_unbiased_uncorrelated_and_of_the_stated_size(device, width, bits):
    calibration, count = ob.Calibration.fit(torch.randn(200, width)), 40_000
    row = 30 * torch.eye(width)[:2].sum(0).to(device)  # far outside the sample's range
    packet = ob.Quantizer(bits, calibration=calibration).encode(row.expand(count, -1))
    noise = (packet.decode() - row).double()
    products = noise.unsqueeze(1) * noise.unsqueeze(2) - packet.noise_variance().diag_embed()
    for errors in (noise, products):
        assert (errors.mean(0).abs() < 4.5 * errors.std(0) / math.sqrt(count)).all()
    assert noise.var(0).min() > 100 * noise.mean(0).square().max()


def test_rare_and_constant_columns_are_exact_until_they_move_and_spare_the_others():
    x = table(2000, 20)
    quantizer = ob.Quantizer(calibration=ob.Calibration.fit(x[:256]))
    quiet = x[:, 1] == 0
    assert torch.equal(quantizer(x)[quiet, 1:3], x[quiet, 1:3])
    x[:, 2] += 1e6 * torch.randn(len(x))
    assert ((quantizer(x) - x).var(0) / x.var(0))[2:].max() < 0.8


def test_a_few_huge_rows_do_not_set_the_scale():
    x = torch.randn(4096, 256)
    x[::64, :2] += 500
    error = ob.Quantizer(calibration=ob.Calibration.fit(x))(x) - x
    assert error[x[:, 0] < 100].square().median() < 0.3


def test_a_basis_spends_its_bits_on_the_strong_axes_and_refuses_estimators():
    axes = torch.linalg.qr(torch.randn(64, 64)).Q
    x = torch.randn(3000, 64) / torch.arange(1, 65) @ axes
    plain, based = (
        ob.Quantizer(calibration=ob.Calibration.fit(x[:2000], b)) for b in (False, True)
    )
    errors = [
        (q(x[2000:]) - x[2000:]).square().sum() / x[2000:].square().sum() for q in (plain, based)
    ]
    assert errors[1] < 0.08 and 0.4 < errors[0] < 0.6
    estimator = ob.Covariance(based)
    for call in (
        based.encode(x).noise_variance,
        lambda: estimator.update(x),
        lambda: estimator.update(sent(based, x[0])),
    ):
        with pytest.raises(ValueError, match="without the basis"):
            call()
    assert estimator.n_samples == 0


@pytest.mark.parametrize("rows", [1, 5])
def test_a_wrong_or_missing_calibration_is_refused(tmp_path, rows):
    own, other = (ob.Calibration.fit(torch.randn(50, 4)) for _ in range(2))
    own.save(tmp_path / "c")
    data = ob.Quantizer(calibration=own).encode(torch.randn(rows, 4)).to_bytes()
    assert ob.Packet.from_bytes(data, calibration=ob.Calibration.load(tmp_path / "c")).shape == (
        rows,
        4,
    )
    for given_one, remedy in ((None, "Pass it as"), (other, "Load the one")):
        with pytest.raises(ValueError, match=remedy):
            ob.Packet.from_bytes(data, calibration=given_one)


def test_bad_input_is_refused_and_changes_nothing():
    calibration = ob.Calibration.fit(torch.randn(50, 4))
    quantizer, twin = (ob.Quantizer(seed=0, calibration=calibration) for _ in range(2))
    for call, cause in (
        (lambda: quantizer.encode(torch.ones(5)), "4 columns"),
        (lambda: quantizer.encode(torch.ones(4, 4), dim=0), "last dimension"),
        (lambda: quantizer.encode(torch.full((4,), torch.nan)), "NaN"),
        (lambda: ob.Quantizer(scheme="plain", calibration=calibration), "Leave scheme out"),
        (lambda: ob.Quantizer(scale=1.0, calibration=calibration), "Leave them out"),
        (lambda: ob.Calibration.fit(torch.ones(4)), "shape"),
        (lambda: ob.Calibration.fit(torch.ones(1, 9000), basis=True), "8,192"),
        (lambda: ob.Calibration.fit(torch.ones(2, 2) / 0), "non-finite"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
    assert len({q.encode(torch.ones(4)).to_bytes() for q in (quantizer, twin)}) == 1


@pytest.mark.filterwarnings("error")
def test_thousands_of_senders_with_one_seed_feed_every_estimator_in_any_order():
    x, coef = table(6000), torch.tensor([100.0, 5, 0, 0, 0, 1e-3])
    x, calibration = x[x[:, 0].argsort()], ob.Calibration.fit(x[:256])
    packets = [sent(ob.Quantizer(2, seed=0, calibration=calibration), row) for row in x]
    covariance = fed(ob.Covariance(threshold=0), zip(packets))
    scores = (covariance.compute() - x.T.cov()) / covariance.standard_errors()
    assert scores.abs().max() < 4 and 0.5 < scores.square().mean() < 2
    assert covariance.bits_per_entry == 8 * packets[0].nbytes / 6
    fit = fed(ob.SparseRegression(bits=4), zip(packets, x @ coef, strict=True)).compute()
    assert (fit.predict(x) - x @ coef).std() < 0.07 * (x @ coef).std()

    rows, cols = torch.randint(6, (2, 2000, 1))
    values = ((rows - 2.5) * (cols - 2.5)).float()
    sender = ob.Quantizer(calibration=ob.Calibration.fit(values))
    batches = zip(rows, cols, (sent(sender, value) for value in values), strict=True)
    fit = fed(ob.MatrixCompletion((6, 6)), batches).compute()
    assert (fit.predict(rows, cols) - values).abs().max() < 0.05


def test_senders_that_repeat_one_rotation_are_noticed():
    calibration, x = ob.Calibration.fit(torch.randn(50, 4)), torch.randn(500, 4).sign()
    estimator = fed(
        ob.Covariance(), [(sent(ob.Quantizer(seed=0, calibration=calibration), row),) for row in x]
    )
    with pytest.warns(UserWarning, match="its own seed"):
        estimator.compute()


@pytest.mark.parametrize("decay", [None, 0.99])
def test_waiting_packets_resume_exactly_and_mix_with_tensors(decay):
    x = table(300).double()
    sender = ob.Quantizer(8, calibration=ob.Calibration.fit(x))
    batches = [(row[None] if 200 <= k < 250 else sent(sender, row),) for k, row in enumerate(x)]
    unbroken, resumed = (ob.Covariance(threshold=0, bits=8, decay=decay) for _ in range(2))
    resumed.load_state_dict(fed(unbroken, batches[:100]).state_dict())
    found = [fed(estimator, batches[100:]).compute() for estimator in (unbroken, resumed)]
    exact = x.T.cov(aweights=(decay or 1) ** torch.arange(299.0, -1, -1).double())
    errors = resumed.standard_errors()
    assert torch.equal(*found) and ((found[0] - exact).abs() < 4 * errors + 1e-12).all()
    assert errors[0, 0] < 0.003 * exact[0, 0]


@pytest.mark.parametrize("basis", [False, True])
def test_fuzzed_calibrations_and_rows_never_crash(basis):
    chance, x, accepted = random.Random(0), table(50, 4), 0
    calibration = ob.Calibration.fit(x, basis)
    stored, quantizer = calibration.to_bytes(), ob.Quantizer(2, calibration=calibration)
    packets = [(calibration.fingerprint, quantizer.encode(x[0])), (b"", quantizer.encode(x[:3]))]

    def mutated(data, prefix=b""):
        body = bytearray(data[:-4])
        body[chance.randrange(len(body))] = chance.choice(
            [0, 1, 9, 127, 255, chance.randrange(256)]
        )
        body = bytes(body[: chance.choice([None] * 8 + [-1])])
        return body + struct.pack("<I", zlib.crc32(prefix + body))

    for _ in range(400):
        with suppress(ValueError):
            found = ob.Calibration.from_bytes(mutated(stored))
            assert ob.Quantizer(2, calibration=found)(x).shape == x.shape
        for prefix, packet in packets:
            with suppress(ValueError):
                found = ob.Packet.from_bytes(
                    mutated(packet.to_bytes(), prefix), calibration=calibration
                )
                accepted += 1
                assert found.decode().shape == found.shape
    assert 200 < accepted < 800
