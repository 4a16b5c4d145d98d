import pytest
import torch

import onebit_torch as ob
from onebit_torch.estimators.errors import operator_norm
from onebit_torch.kernels import reference
from onebit_torch.synthetic import CovarianceProblem
from tests.harness import fed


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
def test_one_heavy_tailed_row_does_not_pass_for_a_dense_covariance(row):
    x = torch.randn(4000, 100)
    x[row] = 7 * x[row].sign()
    estimate = fed(ob.Covariance(ob.Quantizer(4)), zip(x.split(256), strict=True)).compute()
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
    ("scheme", "bits"), [("subtractive", 1), ("subtractive", 6), ("plain", 1), ("plain", 3)]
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
    estimator = ob.Covariance()
    with pytest.raises(ValueError, match="3,000,000 columns are too many"):
        estimator.update(torch.zeros(1, 3_000_000))
    assert fed(estimator, [(torch.randn(5, 2),)]).compute().shape == (2, 2)
