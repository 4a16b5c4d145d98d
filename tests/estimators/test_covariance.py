import pytest
import torch

import onebit_torch as ob
from onebit_torch.estimators.errors import operator_norm
from onebit_torch.kernels import reference
from onebit_torch.synthetic import CovarianceProblem
from tests.estimators.harness import fed
from tests.own_schemes import Rounding, ScaledSigns


def test_the_papers_estimator_is_its_formula():
    x, scale = torch.randn(500, 6, dtype=torch.float64), 2.5
    packet = ob.Quantizer(2, "plain", scale, center=0).encode(x)
    first, second = (
        2.0 * reference.unpack(p, 3000, False).double().view(500, 6) - 1
        for p in packet._contents.code.payload.split(1)
    )
    raw = scale**2 / (2 * 500) * (first.T @ second + second.T @ first)

    def estimate(threshold, **options):
        return fed(
            ob.Covariance(ob.Quantizer(2, "plain", scale, center=0), threshold, **options),
            [(packet,)],
        ).compute()

    torch.testing.assert_close(estimate(0), raw)
    torch.testing.assert_close(estimate(0.21), raw * (raw.abs() >= 0.21))
    values, vectors = torch.linalg.eigh(raw)
    torch.testing.assert_close(estimate(0, psd=True), (vectors * values.clamp_min(0)) @ vectors.T)


def test_the_projection_removes_negative_eigenvalues():
    batches = [(torch.randn(30, 40),)]
    raw, projected = (
        fed(ob.Covariance(threshold=0, psd=psd), batches).compute() for psd in (False, True)
    )
    assert torch.linalg.eigvalsh(raw)[0] < -0.1
    assert torch.linalg.eigvalsh(projected)[0] > -1e-5


def test_default_accuracy_on_the_papers_gaussian_model(device):
    errors = []
    for problem in (CovarianceProblem(1000, 3, seed=seed) for seed in range(20, 36)):
        estimate = fed(ob.Covariance().to(device), problem.batches(2700, 256)).compute()
        errors.append(operator_norm(estimate.cpu() - problem.truth))
    assert sum(errors) / len(errors) <= 0.065


@pytest.mark.parametrize("row", [0, 3000])
@pytest.mark.parametrize(
    ("bits", "scheme"), [(4, "subtractive"), (1, "rotated_columns"), (4, "rotated_columns")]
)
def test_one_heavy_tailed_row_does_not_pass_for_a_dense_covariance(row, bits, scheme):
    x = torch.randn(4000, 100)
    x[row] = 7 * x[row].sign()
    estimate = fed(
        ob.Covariance(ob.Quantizer(bits, scheme)), zip(x.split(256), strict=True)
    ).compute()
    assert (
        operator_norm(estimate - torch.eye(100))
        < 0.2
        < 1
        < operator_norm(x.T.cov() - torch.eye(100))
    )


def test_a_common_factor_with_a_volatile_spell_stays_dense():
    x = torch.randn(8000, 20) + torch.randn(8000, 1) * torch.linspace(0.15, 1, 20)
    x[5120:5376] *= 4
    assert fed(ob.Covariance(), zip(x.split(256), strict=True)).compute().count_nonzero() == 400


def test_a_dense_covariance_is_not_thresholded_away():
    x = torch.randn(4000, 60) + 0.4 * torch.randn(4000, 1)
    estimate = fed(ob.Covariance(), zip(x.split(256))).compute()
    assert estimate.count_nonzero() == 3600
    assert estimate.triu(1).sum() / 1770 == pytest.approx(0.16, abs=0.02)


@pytest.mark.parametrize(
    ("scheme", "bits"),
    [("subtractive", 1), ("subtractive", 6), ("plain", 1), ("plain", 3), ("rotated_columns", 1)],
)
def test_drift_large_means_and_constant_columns(scheme, bits):
    x = torch.randn(8000, 4, dtype=torch.float64) @ torch.rand(4, 4, dtype=torch.float64)
    x += torch.linspace(0, 5, 8000).unsqueeze(1) + 1e9
    x[:, 3] = 7
    estimate = fed(ob.Covariance(ob.Quantizer(bits, scheme)), zip(x.split(200))).compute()
    assert (estimate - x.T.cov()).norm() < 0.04 * x.T.cov().norm()
    assert not estimate[3].any()


def test_sums_stay_accurate_past_a_billion_rows():
    packet = ob.Quantizer().encode(1e4 + torch.randn(1024, 3, dtype=torch.float64))
    estimator, other = (fed(ob.Covariance(threshold=0), [(packet,)]) for _ in range(2))
    expected = estimator.compute() * 1023 / 1024
    for _ in range(21):
        other.load_state_dict(estimator.state_dict())
        estimator.merge(other)
    size = sum(value.numel() for value in estimator.state_dict().values())
    estimator.update(packet)
    assert estimator.n_samples == 2**31 + 1024
    torch.testing.assert_close(estimator.compute(), expected, rtol=1e-8, atol=1e-9)
    assert size == sum(value.numel() for value in estimator.state_dict().values())


def test_a_width_that_cannot_fit_is_refused_at_once():
    estimator = ob.Covariance(keep="sums")
    with pytest.raises(ValueError, match="3,000,000 columns are too many"):
        estimator.update(torch.zeros(1, 3_000_000))
    assert fed(estimator, [(torch.randn(5, 2),)]).compute().shape == (2, 2)


def test_the_mean_is_exact_and_correlations_have_no_units():
    x = torch.randn(6000, 4, dtype=torch.float64) @ torch.rand(4, 4, dtype=torch.float64) + 5
    x *= torch.tensor([1e-9, 1, 1e9, 0])
    estimator = fed(ob.Covariance(bits=3), zip(x.split(100)))
    torch.testing.assert_close(estimator.mean, x.mean(0), rtol=1e-6, atol=0)
    found = estimator.correlation()
    torch.testing.assert_close(found[:3, :3], x.T[:3].corrcoef(), rtol=0, atol=0.015)
    assert found[3].tolist() == [0, 0, 0, 1] and torch.equal(found, found.T)


def uneven_table():
    """Correlated, heavy-tailed, with loud spells and a trend: all that real tables have."""
    x = torch.distributions.StudentT(4).sample((5000, 30)) + 1.5 * torch.randn(5000, 1)
    x[1024:2048, :20] *= 3
    return (x + torch.linspace(0, 9, 5000).unsqueeze(1) * torch.randn(30)).double()


@pytest.mark.parametrize(("bits", "decay"), [(1, None), (4, None), (1, 0.9)])
def test_95_percent_intervals_hold_the_sample_covariance(bits, decay):
    x, scores = uneven_table(), []
    weights = ((decay or 1) ** torch.arange(19.0, -1, -1).double()).repeat_interleave(250)
    for _ in range(4):
        first, second = (ob.Covariance(threshold=0, bits=bits, decay=decay) for _ in range(2))
        estimator = first.merge(fed(second, zip(x.split(250))))
        errors, gap = estimator.standard_errors(), estimator.compute() - x.T.cov(aweights=weights)
        assert not errors.diagonal().any() and (gap.diagonal().abs() < 1e-5 * x.var(0)).all()
        scores.append((gap / errors)[*torch.triu_indices(30, 30, 1)])
    inside = (torch.cat(scores).abs() < 1.96).double().mean()
    assert abs(inside - 0.95) < 4 * (0.95 * 0.05 / 1740) ** 0.5


@pytest.mark.parametrize("options", [{"scale": "max"}, {"scheme": "lattice"}], ids=str)
def test_other_schemes_get_standard_errors_that_are_not_too_small(options):
    x = uneven_table()
    estimator = fed(ob.Covariance(ob.Quantizer(**options), 0), zip(x.split(250)))
    scores = ((estimator.compute() - x.T.cov()) / estimator.standard_errors())[
        *torch.triu_indices(30, 30, 1)
    ]
    assert 0.6 < scores.std() < 1.1


def test_the_default_and_the_dithered_schemes_mix():
    x = torch.randn(6000, 5) @ torch.rand(5, 5)
    for order in (1, -1):
        first, second = [ob.Covariance(), ob.Covariance(ob.Quantizer(2))][::order]
        first.update(x[:2000])
        second.update(x[2000:4000])
        first.merge(second).update(ob.Quantizer(4, "plain").encode(x[4000:]))
        second.load_state_dict(first.state_dict())
        assert (second.compute() - x.T.cov()).norm() < 0.04 * x.T.cov().norm()
        assert second.n_samples == 6000
    with pytest.raises(ValueError, match="default quantizer"):
        ob.Covariance(ob.Quantizer(), bits=2)


@pytest.mark.parametrize("scheme", ["rotated", "lattice", Rounding()], ids=str)
def test_a_flat_scheme_feeds_it_whatever_the_units(scheme):
    x = (torch.randn(8000, 4) @ torch.rand(4, 4) + 20) * torch.tensor([0.01, 1, 100, 1])
    estimator = fed(ob.Covariance(ob.Quantizer(scheme=scheme), 0), zip(x[:4000].split(1000)))
    data = ob.Quantizer(scheme=scheme).encode(x[4000:], moments=True).to_bytes()
    estimator.update(ob.Packet.from_bytes(data, Rounding()))
    assert (
        (estimator.compute() - x.T.cov()).abs()
        <= 4 * estimator.standard_errors() + 1e-4 * x.var(0).diag()
    ).all()
    torch.testing.assert_close(estimator.correlation(), x.T.corrcoef(), rtol=0, atol=0.06)


def test_flat_packets_without_moments_lose_their_noise_or_say_that_they_cannot():
    x, estimator = torch.randn(20_000, 8), ob.Covariance()
    estimator.update(ob.Quantizer(scheme="lattice").encode(x))
    torch.testing.assert_close(estimator.compute(), x.T.cov(), rtol=0, atol=0.05)
    with pytest.warns(UserWarning, match="moments=True"):
        estimator.update(ob.Quantizer(scheme=Rounding()).encode(x))


def test_a_biased_scheme_is_refused_and_changes_nothing():
    estimator = ob.Covariance(ob.Quantizer(scheme=ScaledSigns()))
    before = estimator.state_dict()
    with pytest.raises(ValueError, match=r"unbiased scheme.* 0\.6"):
        estimator.update(torch.randn(100, 3))
    torch.testing.assert_close(estimator.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("bits", [1, 2])
def test_one_outlying_row_lets_no_false_entry_through(bits):
    x = torch.randn(10_000, 60)
    x[1234] *= 25
    assert (x.T.corrcoef().triu(1).abs() > 0.06).sum() > 50  # six standard errors
    estimate = fed(ob.Covariance(bits=bits), [(x,)]).compute()
    assert estimate.triu(1).count_nonzero() == 0


def test_a_nan_that_was_let_in_is_named_before_the_eigensolver():
    x = torch.randn(300, 4)
    x[7, 2] = torch.nan
    estimator = ob.Covariance(psd=True, check_finite=False)
    estimator.update(x)
    with pytest.raises(ValueError, match="NaN"):
        estimator.compute()


def test_the_papers_two_draws_know_their_noise_where_it_dominates():
    x = torch.randn(2000, 60, dtype=torch.float64).clamp(-4, 4)
    estimator = fed(ob.Covariance(ob.Quantizer(2, "plain", 5.0, center=0), 0), [(x,)])
    scores = (estimator.compute() - x.T @ x / 2000) / estimator.standard_errors()
    pairs = scores[*torch.triu_indices(60, 60, 1)]
    assert abs(pairs.var() - 1) < 4 * (2 / len(pairs)) ** 0.5
