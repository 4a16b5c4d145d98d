"""That held-out rows choose a regression well on uneven tables, or that it warns."""

import json
import warnings

import pytest
import torch
from sklearn.linear_model import Lasso

import onebit_torch as ob
from onebit_torch.estimators.bits.conversion import as_sums
from onebit_torch.estimators.dealing import fold_of
from onebit_torch.estimators.selection import choosing
from onebit_torch.estimators.sums import regression_sums
from onebit_torch.estimators.sums.thinning import thinned
from tests.estimators.bits.tables import factor_table, given, r_squared, support_of

either_form = pytest.mark.parametrize("keep", ["bits", "sums"])


def quietly(call, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return call(*arguments)


def rare_table(rows, width):
    return (torch.rand(rows, width) < 0.01).float(), (torch.rand(rows) < 0.05).float()


@either_form
def test_a_rare_label_of_pure_noise_gets_hardly_a_column(keep):
    sizes = []
    for _ in range(4):
        x, y = rare_table(700, 800)
        estimator = given(ob.SparseRegression(keep=keep), x, y)
        fits = quietly(estimator.compute), quietly(estimator.refine, [(x, y)])
        sizes += [len(support_of(fit)) for fit in fits]
    assert max(sizes) <= 3 and sizes.count(0) >= 6


def test_rows_that_are_held_out_after_the_rotation_take_chance_for_effects():
    x, y = rare_table(1100, 4200)
    state = given(ob.SparseRegression(), x, y).state_dict()
    del state["layout"]  # as a state of version 3
    estimator = ob.SparseRegression()
    estimator.load_state_dict(state)
    with pytest.warns(UserWarning, match="No rows could be held out"):
        assert len(support_of(estimator.compute())) > 3
    assert not support_of(estimator.refine([(x, y)]))


@either_form
def test_a_rare_column_that_explains_a_rare_label_is_found(keep):
    x, noise = rare_table(1500, 600)
    y = (x[:, 5] + x[:, 400] + noise * (torch.rand(1500) < 0.2)).clamp_max(1)
    assert {5, 400} <= set(support_of(given(ob.SparseRegression(keep=keep), x, y).compute()))


@either_form
@pytest.mark.parametrize("part", ["x", "y"])
def test_a_row_in_the_wrong_units_is_named(keep, part):
    x = torch.randn(600, 300)
    y = 3 * x[:, 7] + torch.randn(600)
    quietly(given(ob.SparseRegression(keep=keep), x, y).compute)
    {"x": x, "y": y}[part][5] *= 1000
    estimator = given(ob.SparseRegression(keep=keep), x, y)
    for solve in (estimator.compute, lambda: estimator.refine([(x, y)])):
        with pytest.warns(UserWarning, match=f"most of the variance of {part}"):
            solve()


def test_few_rows_and_drowned_effects_are_named():
    x = torch.randn(1000, 2000)
    with pytest.warns(UserWarning, match="With 60 rows and 2,000 columns"):
        given(ob.SparseRegression(keep="bits"), x[:60], x[:60, :9].sum(1)).compute()
    y = x[:, :70].sum(1) + 3 * torch.randn(1000)
    with pytest.warns(UserWarning, match="near the coding noise"):
        given(ob.SparseRegression(keep="bits"), x[:900], y[:900]).compute()


def objective(x, y, coef, penalty):
    return float((x @ coef - y).var(correction=0) / 2 + penalty * coef.abs().sum())


@pytest.mark.filterwarnings("ignore:At this penalty")
@either_form
def test_a_given_penalty_is_the_objective_of_the_exact_rows(keep):
    x = torch.randn(1500, 1500) * torch.linspace(0.7, 1.4, 1500)
    y = x[:, ::150].sum(1) + torch.randn(1500)
    seen = x[:500], y[:500]
    exact = torch.tensor(Lasso(0.1, tol=1e-8).fit(*(p.double().numpy() for p in seen)).coef_)
    estimator = given(ob.SparseRegression(penalty=0.1, keep=keep), *seen)
    fit = estimator.compute()
    empty, found, least = (objective(*seen, w.float(), 0.1) for w in (0 * exact, fit.coef, exact))
    assert empty - found > 0.9 * (empty - least)
    assert r_squared(fit, x[500:], y[500:]) > 0.8
    torch.testing.assert_close(estimator.refine([seen]).coef, exact.float(), rtol=0, atol=1e-4)


def targets(x):
    """Those for which a refit, a rescaled Lasso, a ridge and the empty fit win."""
    noise = torch.randn(len(x))
    many = x[:, :50].sum(1) / 12
    return torch.stack([x[:, 3] + noise, many + noise, x.sum(1) / 15 + noise, noise], 1) * 50


@pytest.mark.filterwarnings("ignore:Response")
@either_form
def test_the_chosen_penalty_gives_the_same_fit_when_it_is_passed_back(keep):
    x = torch.randn(1000, 400) * 7
    ys = targets(x / 7)
    estimator = given(ob.SparseRegression(keep=keep), x, ys)
    for solve in (estimator.compute, lambda: estimator.refine([(x, ys)])):
        estimator.penalty = "auto"
        wanted = solve().coef
        chosen = estimator.penalties
        assert len({penalty.kind for penalty in chosen}) == 4
        for form in (
            chosen,
            json.loads(json.dumps(chosen)),
            [size for _, size in chosen],
            [penalty.as_text() for penalty in chosen],
        ):
            estimator.penalty = form
            assert torch.equal(solve().coef, wanted) and estimator.penalties == chosen
    estimator.penalty = [float(size) for _, size in chosen]
    assert not torch.equal(solve().coef, wanted)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [("ridge", "needs a size"), ("ridge:-1", "penalty"), ("lasso:1", "'auto'"), ([], "penalty")],
)
def test_a_mistaken_penalty_is_refused(penalty, message):
    with pytest.raises(ValueError, match=message):
        ob.SparseRegression(penalty=penalty)
    with pytest.raises(ValueError, match="2 entries, and y has 1"):
        given(ob.SparseRegression(penalty=[1, 2]), torch.randn(9, 2), torch.randn(9)).compute()


def test_hundreds_of_effects_are_refitted_exactly():
    x = torch.randn(1500, 1600)
    y = x[:, :150].sum(1) + 0.5 * torch.randn(1500)
    estimator = given(ob.CompressedSensing(bits=8, keep="bits"), x, y)
    assert support_of(estimator.compute()) == list(range(150))


def test_a_path_that_is_cut_short_advises_nothing_that_is_refused(monkeypatch):
    x = factor_table(300, 1000)
    y = x.mean(1)
    monkeypatch.setattr(choosing, "LARGEST_SUPPORT", 20)
    with pytest.warns(UserWarning, match="ob.pack_matrix, and fit ob.models.Ridge"):
        given(ob.SparseRegression(keep="bits"), x, y).compute()
    assert ob.models.Ridge().fit(ob.pack_matrix(x, bits=2), y).score(x, y) > 0.9


def test_bits_become_the_folds_that_their_rows_would_have_made():
    x = torch.randn(2300, 140).double() * torch.linspace(1, 9, 140) + 30
    y = x[:, :2] + torch.randn(2300, 2)
    merged = given(ob.SparseRegression(keep="bits", bits=8), x[:1200], y[:1200]).coded_copy()
    merged.merge(given(ob.SparseRegression(keep="bits", bits=8), x[1200:], y[1200:]))
    folds = as_sums(merged.totals()).held.folds
    rows = torch.cat([x, y], 1)
    found = folds.mean_products(rows.mean(0), 1 / rows.std(0))
    units = (rows - rows.mean(0)) / rows.std(0)
    for fold, products in enumerate(found):
        own = units[fold_of(torch.arange(2300)) == fold]
        torch.testing.assert_close(products, own.T @ own / 2300, rtol=0, atol=2e-3)


def test_sums_without_room_for_folds_choose_as_for_gaussian_rows_and_say_so(monkeypatch):
    monkeypatch.setattr(regression_sums, "folds_fit", lambda width, device: False)
    x = torch.randn(900, 60)
    estimator = given(ob.SparseRegression(), x, x[:, 4] + torch.randn(900))
    with pytest.warns(UserWarning, match="no room for their folds"):
        assert support_of(estimator.compute()) == [4]
    parts, shares = thinned(x.T.double() @ x.double() / 900, 900)
    torch.testing.assert_close(parts.sum(0), x.T.double() @ x.double() / 900)
    torch.testing.assert_close(parts.diagonal(dim1=1, dim2=2).mean(1), shares, rtol=0.1, atol=0)


def test_sorted_and_periodic_rows_fill_all_folds_alike():
    numbers = torch.arange(3200)
    for group in (numbers < 160, numbers % 5 == 0, numbers % 64 == 0):
        counts = fold_of(numbers[group]).bincount(minlength=5)
        expected = group.sum() / 5
        assert ((counts - expected).abs() < 4 * expected.sqrt()).all()


@pytest.mark.parametrize(("rows", "width"), [(800, 300), (500, 100)])
def test_the_difference_of_two_close_columns_is_found(rows, width):
    x = torch.randn(rows + 500, width).relu()
    x[:, 1] = x[:, 0] + 0.06 * torch.randn(len(x))
    y = x[:, 1] - x[:, 0] + 0.012 * torch.randn(len(x))
    fit = given(ob.SparseRegression(), x[:rows], y[:rows]).refine([(x[:rows], y[:rows])])
    assert r_squared(fit, x[rows:], y[rows:]) > 0.9


def test_a_target_that_is_one_rare_column_gets_that_column_alone():
    for _ in range(4):
        x = (torch.rand(600, 300) < 0.03).float()
        assert support_of(given(ob.SparseRegression(), x, x[:, 9]).refine([(x, x[:, 9])])) == [9]


@either_form
def test_a_penalty_from_the_exact_rows_is_named_where_it_wrecks_the_coded_ones(keep):
    x = torch.randn(400, 150).relu()
    estimator = given(ob.SparseRegression(penalty="ridge:1e-6", keep=keep), x, x.sum(1))
    assert r_squared(quietly(estimator.refine, [(x, x.sum(1))]), x, x.sum(1)) > 0.99
    with pytest.warns(UserWarning, match="worse than the mean"):
        estimator.compute()


def test_estimators_of_one_row_fill_all_folds_when_they_merge():
    x = torch.randn(100, 4)
    total = ob.SparseRegression()
    for row in x.split(1):
        total.merge(given(ob.SparseRegression(), row, 2 * row[:, 1]))
    assert support_of(quietly(total.compute)) == [1]


@pytest.mark.parametrize(("shape", "rate"), [((1000, 10), 0.02), ((1000, 1000), 0.002)])
def test_rare_events_are_not_taken_for_huge_rows(shape, rate):
    x = (torch.rand(shape) < rate).float()
    quietly(given(ob.SparseRegression(keep="bits"), x, torch.randn(shape[0])).compute)


def test_huge_rows_in_every_fold_are_named():
    x = torch.randn(1000, 200)
    x[100:125] *= 1000
    with pytest.warns(UserWarning, match="most of the variance of x"):
        given(ob.SparseRegression(keep="bits"), x, torch.randn(1000)).compute()


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_a_few_rows_are_not_refused_as_other_ones(rows):
    for x in torch.randn(10, rows, 3):
        estimator = given(ob.SparseRegression(penalty=0.01, fit_intercept=False), x, x.sum(1))
        assert estimator.refine([(x, x.sum(1))]).coef.isfinite().all()
