"""Each rule of the automatic covariance, on rows where the estimate is worse without it."""

import torch

import onebit_torch as ob
from onebit_torch.estimators.errors import operator_norm
from onebit_torch.estimators.sums.columns import ColumnSums
from tests.estimators.harness import fed


def estimate(x, **options):
    return fed(ob.Covariance(**options), zip(x.split(256))).compute()


def mean_distance(tables, **options):
    """From the sample covariance, relative to it."""
    return sum(
        (estimate(x, **options) - x.T.cov()).norm() / x.T.cov().norm() for x in tables
    ) / len(tables)


def test_the_control_variate_cuts_the_error_of_strong_correlations(monkeypatch):
    tables, errors = 0.3 * torch.randn(10, 4000, 10) + torch.randn(10, 4000, 1), []
    for _ in ("with it", "without"):
        errors.append(mean_distance(tables, quantizer=ob.Quantizer(seed=0), threshold=0))
        monkeypatch.setattr(ColumnSums, "control_factor", lambda sums: torch.ones_like(sums.mean))
    assert errors[0] < 0.85 * errors[1]


def test_a_volatile_spell_does_not_pass_for_correlation():
    x = torch.randn(4000, 100)
    x[1000:1400] *= 3
    assert operator_norm(estimate(x, bits=2) - 1.8 * torch.eye(100)) < 0.3


def test_very_heavy_tails_do_not_hide_strong_correlations():
    found = []
    for z in torch.randn(10, 3000, 60):
        z[:, 1::2] = 0.8 * z[:, 1::2] + 0.6 * z[:, ::2]
        x = z * torch.distributions.Chi2(2.5).sample((3000, 1)).rsqrt()
        found.append(estimate(x).diagonal(1)[::2] != 0)
    assert torch.cat(found).float().mean() > 0.95


def test_a_factor_too_weak_for_any_entry_is_found_by_its_eigenvalue():
    x = torch.randn(4000, 200) + 0.11 * torch.randn(4000, 1)
    assert operator_norm(estimate(x) - torch.eye(200) - 0.11**2) < 1 < 200 * 0.11**2


def test_the_correlated_errors_of_a_banded_matrix_do_not_pass_for_a_factor():
    places = torch.arange(400)
    truth = 0.6 ** (places - places.unsqueeze(1)).abs()
    x = torch.randn(1500, 400) @ torch.linalg.cholesky(truth).T
    assert (estimate(x, bits=2) - truth).norm() < 0.6 * (x.T.cov() - truth).norm()
    assert estimate(x + 0.2 * torch.randn(1500, 1), bits=2).count_nonzero() == 400**2


def test_weak_entries_beside_strong_factors_are_not_taken_for_correlated_errors():
    places = torch.arange(400)
    truth = 0.8 ** (places - places.unsqueeze(1)).abs()
    x = torch.randn(1500, 400) @ torch.linalg.cholesky(truth).T
    x += torch.randn(1500, 100) @ torch.randn(100, 400) * 0.06
    assert estimate(x, bits=2).count_nonzero() == 400**2


def test_many_heavy_rows_do_not_pass_for_a_dense_covariance():
    x = torch.randn(4000, 200) * torch.distributions.Chi2(3.0).sample((4000, 1)).rsqrt()
    assert estimate(x).triu(1).count_nonzero() <= 2


def test_a_crash_along_a_common_factor_is_no_outlier():
    loadings = torch.linspace(0.15, 1, 20)
    tables = torch.randn(20, 1000, 20) + torch.randn(20, 1000, 1) * loadings
    tables[:, 100] = 20 * loadings + torch.randn(20, 20)
    assert mean_distance(tables) < 0.11


def test_no_correlation_exceeds_one():
    found = estimate(torch.randn(300, 1) + 0.01 * torch.randn(300, 10))
    assert (found.abs() <= 1.000001 * torch.outer(found.diagonal(), found.diagonal()).sqrt()).all()
