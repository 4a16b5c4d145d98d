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
