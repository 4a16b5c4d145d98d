"""`Ridge` and `PCA` against scikit-learn, by each of their methods."""

import warnings

import numpy as np
import pytest
import torch
from sklearn import decomposition, linear_model
from sklearn.model_selection import KFold, TimeSeriesSplit

from onebit_torch.matrix import views
from onebit_torch.models import PCA, ElasticNet, Ridge, pca
from onebit_torch.solvers import ridge
from tests.models.problems import packed_problem, scales_of

pytestmark = pytest.mark.filterwarnings("error::onebit_torch.solvers.ConvergenceWarning")


@pytest.fixture(params=["wide", "tall", "wide float32", "tall float32", "products"])
def problem(request, monkeypatch, device):
    if request.param not in ("wide", "tall"):
        monkeypatch.setattr(views, "_SMALL_ENTRIES", 0)
    if request.param == "products":
        monkeypatch.setattr(ridge, "_LARGEST_GRAM", 0)
        monkeypatch.setattr(pca, "_SMALL_GRAM", 0)
    matrix, x, y = packed_problem(*((150, 300) if "wide" in request.param else (400, 100)))
    ys = np.column_stack([y, 50 + x.sum(1), torch.randn(len(y))])
    return matrix.to(device), x, ys, np.random.default_rng(0).integers(4, size=len(y))


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_ridge_equals_scikit_learn(problem, standardize, fit_intercept):
    matrix, x, y, weights = problem
    ours = Ridge(30, standardize=standardize, fit_intercept=fit_intercept).fit(matrix, y, weights)
    scales = scales_of(x, weights) if fit_intercept else np.sqrt(np.average(x**2, 0, weights))
    scales = np.where(standardize & (scales > 0), scales, 1)
    theirs = linear_model.Ridge(30, fit_intercept=fit_intercept).fit(x / scales, y, weights)
    errors = (ours.predict(x) - theirs.predict(x / scales)) / y.std(0)
    assert np.abs(errors[weights > 0]).max() < 1e-3


def test_covariates_are_not_penalised(problem):
    matrix, x, y, weights = problem
    covariates = np.column_stack([100 + y[:, 0] + torch.randn(len(y)).numpy(), np.ones(len(y))])
    model = Ridge(1000).fit(matrix, y, weights, covariates)
    residuals = weights[:, None] * (y - model.predict(x, covariates)) / y.std(0)
    assert np.abs(residuals.T @ (covariates - 100)).max() < 0.01 * len(y)
    pull = residuals.T @ (x - np.average(x, 0, weights)) / scales_of(x, weights)
    np.testing.assert_allclose(
        pull, 1000 * model.coef_ * scales_of(x, weights) / y.std(0)[:, None], atol=0.02
    )


@pytest.mark.parametrize("cv", [KFold(3), TimeSeriesSplit(2)])
def test_each_target_gets_the_alpha_of_its_least_held_out_error(problem, cv):
    matrix, x, y, _ = problem
    model = Ridge([1e5, 10, 1e3], cv, standardize=False).fit(matrix, y)
    for alpha, losses in zip(model.alphas_, model.cv_losses_, strict=True):
        for (train, test), found in zip(cv.split(y), losses, strict=True):
            errors = linear_model.Ridge(alpha).fit(x[train], y[train]).predict(x[test]) - y[test]
            np.testing.assert_allclose(found, np.mean(errors**2, 0), rtol=0.01)
    np.testing.assert_array_equal(model.alpha_, model.alphas_[model.cv_losses_.mean(1).argmin(0)])
    path = model.path(matrix, y[:, 1], model.alpha_[1])
    np.testing.assert_allclose(path.coefs[0], model.coef_[1], atol=1e-3)


def test_automatic_alphas_shrink_noise_and_keep_signal(problem):
    matrix, x, y, _ = problem
    model = Ridge().fit(matrix, y)
    kept = model.predict(x).std(0) / y.std(0)
    assert kept[1] > 0.8 and kept[2] < 0.25


def test_a_tiny_alpha_is_solved_in_float64(monkeypatch):
    monkeypatch.setattr(views, "_SMALL_ENTRIES", 0)
    x = (torch.randn(300, 1) + 1e-3 * torch.randn(300, 20)).numpy()
    y = x[:, 0] - x[:, 1]
    theirs = linear_model.Ridge(1e-5).fit(x.astype(float), y)
    np.testing.assert_allclose(
        Ridge(1e-5, standardize=False).fit(x, y).coef_, theirs.coef_, atol=1e-4
    )


@pytest.mark.parametrize("standardize", [False, True])
def test_pca_equals_scikit_learn(problem, standardize):
    matrix, x, _, weights = problem
    ours = PCA(4, standardize).fit(matrix, sample_weight=weights)
    scaled = x / scales_of(x, weights) if standardize else x
    theirs = decomposition.PCA(4, svd_solver="full").fit(scaled.repeat(weights, 0))
    for name in ("explained_variance_", "explained_variance_ratio_", "singular_values_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-4)
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=1e-3)
    scores = theirs.transform(scaled)
    np.testing.assert_allclose(ours.transform(matrix), scores, atol=1e-3 * np.abs(scores).max())


def test_all_components_give_the_rows_back():
    matrix, x, _ = packed_problem(40, 90, bits=4)
    model = PCA().fit(matrix)
    assert model.n_components_ == 39
    np.testing.assert_allclose(model.inverse_transform(model.transform(x)), x, atol=1e-6)


def test_folds_are_solved_in_float64_where_float32_would_mislead(monkeypatch):
    monkeypatch.setattr(views, "_SMALL_ENTRIES", 0)
    x = torch.randn(400, 60).numpy()
    y = x[:, 1:].sum(1)
    x[:, 0] *= 1e4
    fits = [Ridge([1, 1e3, 1e6], standardize=False).fit(own, y) for own in (x, x.astype(float))]
    np.testing.assert_allclose(fits[0].cv_losses_, fits[1].cv_losses_, rtol=1e-3)


@pytest.mark.parametrize("kind", [Ridge, ElasticNet])
def test_rows_that_are_sorted_by_the_target_are_named(kind):
    x = torch.randn(200, 20)
    y = x.sum(1)
    order = y.argsort()
    with pytest.warns(UserWarning, match="sorted by y"):
        kind().fit(x[order], y[order])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kind().fit(x, y)
        kind(cv=KFold(5, shuffle=True, random_state=0)).fit(x[order], y[order])
