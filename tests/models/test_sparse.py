"""`ElasticNet` and `Logistic` find the optimum for the decoded matrix."""

import numpy as np
import pandas as pd
import pytest
import skglm
import torch
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import onebit_torch as ob
from onebit_torch.matrix import views
from onebit_torch.models import ElasticNet, Logistic, refining
from onebit_torch.solvers import paths
from tests.levels.tables import activations, genotypes, mixed_columns
from tests.models.problems import classes_of, packed_problem, scales_of, violation

pytestmark = pytest.mark.filterwarnings("error::onebit_torch.solvers.ConvergenceWarning")


@pytest.fixture(params=["small", "large", "too large to hold"])
def size(request, monkeypatch):
    """Send a small problem down each of the solver's ways, and return the precision of that."""
    if request.param == "small":
        return 2e-5
    monkeypatch.setattr(views, "_SMALL_ENTRIES", 0)
    if request.param == "too large to hold":
        monkeypatch.setattr(paths, "_MOST_HELD_BYTES", 0)
    return 3e-4


@pytest.mark.parametrize("l1_ratio", [1, 0.5, 0])
@pytest.mark.parametrize("classes", [0, 2, 3])
def test_the_fit_is_optimal(size, classes, l1_ratio, device):
    matrix, x, y = packed_problem()
    y = classes_of(y, classes) if classes else y
    weights = np.random.default_rng(0).integers(4, size=len(y)).astype(float)
    covariates = torch.randn(len(y), 2).double().numpy()
    model = (Logistic if classes else ElasticNet)(0.03, l1_ratio)
    model.fit(matrix.to(device), y, weights, covariates)
    assert violation(model, x, y, weights, covariates) < size
    assert violation(model, x, y, None, covariates) > 0.1


def test_many_rows_of_float32_leave_the_multinomial_hessian_definite(monkeypatch):
    monkeypatch.setattr(views, "_SMALL_ENTRIES", 0)
    x = activations(4096, 8).numpy()
    labels = classes_of(x[:, 0] / x[:, 0].std() + torch.randn(4096).numpy(), 5)
    assert violation(Logistic(0.02).fit(x, labels), x.astype(float), labels) < 1e-3


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("l1_ratio", [1, 0.3])
def test_alpha_means_what_it_does_in_scikit_learn(l1_ratio, fit_intercept):
    matrix, x, y = packed_problem()
    weights = torch.rand(len(y)).double().numpy()
    options = {"l1_ratio": l1_ratio, "fit_intercept": fit_intercept}
    ours = ElasticNet(0.1, standardize=False, **options).fit(matrix, y, weights)
    theirs = linear_model.ElasticNet(0.1, tol=1e-12, max_iter=10**5, **options).fit(x, y, weights)
    np.testing.assert_allclose(ours.predict(matrix), theirs.predict(x), atol=1e-4)
    np.testing.assert_allclose(ours.coef_[:-4], theirs.coef_[:-4], atol=1e-4)


def test_a_sparse_logistic_fit_equals_skglm():
    matrix, x, y = packed_problem()
    labels = np.where(y > np.quantile(y, 0.9), "rare", "common")
    ours = Logistic(0.01).fit(matrix, labels)
    standard = (x - x.mean(0)) / scales_of(x)
    theirs = skglm.SparseLogisticRegression(0.01, tol=1e-10).fit(standard, labels)
    wanted = theirs.decision_function(standard)
    np.testing.assert_allclose(ours.decision_function(x), wanted, atol=1e-4)
    assert (ours.predict(matrix) == theirs.predict(standard)).all()


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3, 2: 0.5}])
def test_a_multinomial_fit_equals_scikit_learn(class_weight):
    matrix, x, y = packed_problem(200, 80)
    labels = np.digitize(y, np.quantile(y, [0.1, 0.4]))
    ours = Logistic(0.05, 0, standardize=False, class_weight=class_weight).fit(matrix, labels)
    total = len(y) if class_weight == "balanced" else np.bincount(labels) @ [3, 1, 0.5]
    theirs = linear_model.LogisticRegression(
        C=1 / (0.05 * total), class_weight=class_weight, solver="newton-cholesky", tol=1e-12
    ).fit(x, labels)
    np.testing.assert_allclose(ours.predict_proba(matrix), theirs.predict_proba(x), atol=1e-5)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4)


@pytest.mark.parametrize("standardize", [True, False])
def test_huge_means_outliers_and_tables_stay_optimal(monkeypatch, standardize):
    monkeypatch.setattr(views, "_SMALL_ENTRIES", 0)
    matrix = ob.pack_matrix(mixed_columns(21_000, 1)[:, : 11 if standardize else 10], bits=3)
    x = matrix.to_dense().double().numpy()
    y = 1e9 + (x / scales_of(x)) @ np.ones(x.shape[1]) + torch.randn(len(x)).numpy()
    model = ElasticNet(0.01, standardize=standardize).fit(matrix, y)
    assert violation(model, x, y) < 2e-3


@pytest.mark.parametrize("splits", ["number", "groups", "times"])
def test_cross_validation_equals_scikit_learn(splits):
    matrix, x, y = packed_problem(200, 100)
    by_group = list(GroupKFold(3).split(y, groups=np.arange(len(y)) % 7))
    cv = {"number": 4, "groups": by_group, "times": TimeSeriesSplit(3)}[splits]
    alphas = [0.04, 1, 0.15, 0.4]
    ours = ElasticNet(alphas, cv=cv, standardize=False).fit(matrix, y)
    theirs = linear_model.LassoCV(alphas=alphas, cv=cv, tol=1e-10, max_iter=10**5).fit(x, y)
    np.testing.assert_allclose(ours.cv_losses_, theirs.mse_path_, rtol=0.03)
    assert ours.alpha_ == theirs.alpha_
    np.testing.assert_allclose(ours.predict(x), theirs.predict(x), atol=1e-4)


@pytest.mark.parametrize("classes", [0, 3])
def test_the_chosen_alpha_gives_the_same_fit_when_passed_back(classes):
    matrix, x, y = packed_problem()
    y = classes_of(y, classes) if classes else y
    kind = Logistic if classes else ElasticNet
    chosen = kind().fit(matrix, y)
    path = chosen.path(matrix, y, [chosen.alpha_, 100])
    assert not path.coefs[0].any() and path.coefs[1].any()
    for coef in (kind(chosen.alpha_).fit(matrix, y).coef_, path.coefs[1]):
        np.testing.assert_allclose(x @ coef.T, x @ chosen.coef_.T, atol=1e-3)


def test_a_rare_label_that_is_noise_gets_few_columns_or_none():
    matrix = ob.pack_matrix((torch.rand(600, 1500) < 0.01).float())
    counts = []
    for _ in range(4):
        label = (torch.rand(600) < 0.05).numpy()
        counts += [
            np.count_nonzero(kind().fit(matrix, label).coef_) for kind in (ElasticNet, Logistic)
        ]
    assert np.median(counts) == 0 and max(counts) < 15


def test_small_effects_beside_a_dominant_one_are_found():
    x = genotypes(500, 300).double().numpy()
    y = 1e3 * x[:, 0] + x[:, 1:6] @ (1 / x[:, 1:6].std(0)) + 0.3 * torch.randn(500).numpy()
    model = ElasticNet().fit(ob.pack_matrix(x, bits=2.5), y)
    assert model.coef_[:6].all() and np.std(model.predict(x) - y) < 0.35


def test_every_kind_of_input_gives_the_same_fit(tmp_path):
    x = genotypes(150, 30).numpy()
    y = x[:, 0] + torch.randn(150).numpy()
    np.save(tmp_path / "x.npy", x.astype(np.int8))
    frame = pd.DataFrame(x, columns=[f"snp{k}" for k in range(30)])
    wanted = ElasticNet().fit(x, y).coef_
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for given in (mapped, torch.from_numpy(x), x.tolist(), ob.pack_matrix(frame, bits=4), frame):
        model = ElasticNet().fit(given, torch.from_numpy(y))
        np.testing.assert_allclose(model.coef_, wanted, atol=1e-5)
    with pytest.raises(ValueError, match="other column names"):
        model.predict(ob.pack_matrix(frame.iloc[:, ::-1], bits=4))


@pytest.mark.parametrize("classes", [0, 3])
def test_refining_gives_the_fit_of_the_exact_rows(classes):
    exact = activations(400, 1500)
    y = (exact[:, :3] / exact[:, :3].std(0)).sum(1).numpy() + torch.randn(400).numpy() / 2
    y = classes_of(y, classes) if classes else y
    matrix = ob.pack_matrix(exact)
    model = (Logistic if classes else ElasticNet)(0.05)
    x = exact.double().numpy()
    assert violation(model.fit(matrix, y), x, y) > 0.1
    for rows in (exact.numpy(), ((batch, None) for batch in exact.split(32))):
        assert violation(model.fit(matrix, y, refine=rows), x, y) < 1e-4
    for rows, cause in (
        (exact.flip(0), "same order"),
        (torch.cat([exact[:40].flip(0), exact[40:]]), "same order"),
        (exact[1:], "399 rows"),
        (exact.T, "columns"),
    ):
        with pytest.raises(ValueError, match=cause):
            model.fit(matrix, y, refine=rows)


def test_bad_input_is_named_and_leaves_the_fit():
    matrix, x, y = packed_problem(100, 70)
    labels = classes_of(y, 2)
    model = Logistic(0.05).fit(matrix, labels)
    before = model.predict_proba(x)
    order = np.argsort(labels)
    for options, arguments, cause in (
        ({}, (labels[1:],), "y has 99 rows"),
        ({}, (0 * labels,), "only one class"),
        ({"cv": [(order[:40], order[40:])]}, (labels,), "fold 0 has only one class"),
        ({"cv": [(order, order + 1)]}, (labels,), "numbers of rows"),
        ({"alpha": 0}, (x[:, 0] > np.median(x[:, 0]),), "separable"),
        ({}, (labels, None, y), "separable"),
        ({}, (labels, -np.ones(100)), "≥ 0"),
        ({"alpha": -1}, (labels,), "alpha must"),
        ({"l1_ratio": 2}, (labels,), "l1_ratio must"),
    ):
        model.set_params(**{"alpha": "cv", "cv": 3, "l1_ratio": 1} | options)
        with pytest.raises(ValueError, match=cause):
            model.fit(matrix, *arguments)
        np.testing.assert_array_equal(model.predict_proba(x), before)
    with pytest.raises(ValueError, match="fitted with 0 covariates"):
        model.predict(x, y)


@pytest.mark.parametrize("kind", [ElasticNet, Logistic, ob.models.Ridge])
def test_a_flat_start_of_the_path_does_not_end_it(kind):
    x = activations(400, 20).double().numpy()
    x /= x.std(0)
    y = x[:, 1] - x[:, 2] + 0.1 * torch.randn(400).numpy()
    y = y > np.median(y) if kind is Logistic else y
    x[:, 0] *= 1e5
    assert kind(standardize=False).fit(x, y).score(x, y) > 0.9


def test_a_class_that_a_fold_never_saw_does_not_decide_the_penalty():
    x = activations(300, 30).double().numpy()
    labels = classes_of(x[:, 0], 3)
    labels[270:] = 3
    with pytest.warns(UserWarning, match="do not train on"):
        model = Logistic(cv=TimeSeriesSplit(3)).fit(x, labels)
    assert model.score(x[:270], labels[:270]) > 0.8


def test_covariates_are_found_by_their_names():
    matrix, _, y = packed_problem(100, 70)
    covariates = pd.DataFrame({"age": 50 + 9 * y, "sex": np.arange(100) % 2})
    model = ElasticNet(0.1).fit(matrix, y, covariates=covariates)
    assert model.score(matrix, y, covariates=covariates[["sex", "age"]]) == pytest.approx(1)
    with pytest.raises(ValueError, match="lacks the columns"):
        model.predict(matrix, covariates.rename(columns={"age": "weight"}))


@pytest.mark.parametrize("standardize", [True, False])
def test_refine_reads_the_columns_that_the_bits_missed(standardize, monkeypatch):
    monkeypatch.setattr(refining, "_FEWEST_CANDIDATES", 20)
    x = torch.randn(300, 900) * torch.linspace(0.5, 2, 900) + 3
    y = (30 * x[:, 5] + x[:, 100::100].sum(1)).numpy()
    matrix = ob.pack_matrix(x, bits=2)
    model = ElasticNet(0.5, standardize=standardize)
    wanted = clone(model).fit(x, y).coef_
    np.testing.assert_allclose(model.fit(matrix, y, refine=x.split(64)).coef_, wanted, atol=1e-3)
    monkeypatch.setattr(refining, "_CANDIDATES_PER_COLUMN", 1)
    with pytest.warns(UserWarning, match="read only once"):
        assert abs(model.fit(matrix, y, refine=iter(x.split(64))).coef_ - wanted).max() > 0.1
