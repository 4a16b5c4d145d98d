"""The automatic regression from sums, on problems where a simpler rule would fail."""

import torch
from sklearn.datasets import load_digits

import onebit_torch as ob
from onebit_torch.synthetic import RegressionProblem
from tests.estimators.harness import fed


def held_out_r2(x, y, rows, estimator=None):
    batches = zip(x[:rows].split(256), y[:rows].split(256), strict=True)
    fit = fed(estimator or ob.SparseRegression(), batches).compute()
    return float(1 - (fit.predict(x[rows:]) - y[rows:]).square().mean() / y[rows:].var())


def dense_r2(width, rows, noise):
    x = torch.randn(rows + 2000, width)
    y = x @ torch.randn(width) / width**0.5 + noise * torch.randn(len(x))
    return held_out_r2(x, y, rows)


def mean_error(width, sparsity, rows, runs, **options):
    problems = [RegressionProblem(width, sparsity, seed=seed) for seed in range(runs)]
    fits = [fed(ob.SparseRegression(**options), p.batches(rows, 256)).compute() for p in problems]
    return sum((fit.coef - p.truth).norm() for fit, p in zip(fits, problems, strict=True)) / runs


def test_a_given_lasso_stays_sharp_with_more_columns_than_rows():
    assert mean_error(600, 4, 300, 6, penalty=0.25) < 0.61


def test_the_refit_drops_what_the_lasso_admits_by_chance():
    assert mean_error(600, 6, 400, 6) < 0.42


def test_the_margin_for_coding_noise_rejects_fits_with_large_coefficients():
    assert min(dense_r2(100, 150, 0.1) for _ in range(8)) > 0.25


def test_a_wide_dense_model_is_found():
    assert dense_r2(600, 2000, 0.5) > 0.4


def test_a_sparse_fit_that_leaves_signal_loses():
    for _ in range(12):
        x = torch.randn(2600, 10).repeat(1, 20) + torch.randn(2600, 200)
        assert held_out_r2(x, 3 * x.mean(1) + 0.5 * torch.randn(2600), 600) > 0.65


def test_a_ridge_must_win_clearly_to_replace_a_sparse_fit():
    fits = [
        fed(ob.SparseRegression(), [(x, x[:, 0] + torch.randn(200))]).compute()
        for x in torch.randn(100, 200, 3)
    ]
    assert sum(bool(fit.coef.all()) for fit in fits) <= 6


def test_correlated_columns_are_not_flattened_by_a_floor():
    x = torch.randn(2300, 200)
    for column in range(1, 200):
        x[:, column] = 0.95 * x[:, column - 1] + 0.31 * x[:, column]
    assert held_out_r2(x, x[:, ::10].sum(1) + torch.randn(2300), 300) > 0.84


def test_rare_dithered_columns_do_not_wreck_a_fit():
    x, y = (torch.tensor(part).float() for part in load_digits(return_X_y=True))
    for seed in range(20):
        torch.manual_seed(seed)
        order, estimator = (
            torch.randperm(len(x)),
            ob.SparseRegression(ob.Quantizer(), ob.Quantizer()),
        )
        assert held_out_r2(x[order], y[order], 1347, estimator) > 0.25


def test_a_response_far_below_a_fixed_scale_is_still_fitted():
    for x in torch.randn(20, 6000, 5):
        estimator = ob.CompressedSensing(ob.Quantizer(scale=4.0, center=0))
        assert held_out_r2(x, 0.25 * x[:, 0], 4000, estimator) > 0.5


def squared_scores(x, y):
    fit = fed(ob.SparseRegression(), [(x, y)]).compute()
    chosen = (x - x.mean(0))[:, fit.coef != 0].double()
    exact = torch.linalg.lstsq(chosen, y.double().unsqueeze(1)).solution[:, 0]
    return ((fit.coef[fit.coef != 0] - exact) / fit.standard_errors[fit.coef != 0]).square()


def test_standard_errors_know_that_rotated_noise_is_orthogonal_to_its_column():
    scores = [
        squared_scores(x, x[:, 0] + 0.05 * torch.randn(2000)) for x in torch.randn(100, 2000, 1)
    ]
    assert abs(torch.cat(scores).mean() - 1) < 4 * (2 / 100) ** 0.5


def test_standard_errors_include_what_a_ridge_shrinks():
    x = torch.randn(10, 1000, 30) + 1.5 * torch.randn(10, 1000, 1)
    scores = [squared_scores(own, own @ torch.randn(30) + torch.randn(1000)) for own in x]
    assert torch.cat(scores).mean() < 1 + 4 * (2 / 300) ** 0.5
