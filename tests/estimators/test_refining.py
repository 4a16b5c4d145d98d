import itertools
import warnings

import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm

import onebit_torch as ob
from onebit_torch.estimators.second_pass import exact_columns, screening
from onebit_torch.matrix.paged import PagedColumns
from tests.estimators.bits.tables import (
    SUPPORT,
    WIDE,
    assert_same_state,
    batches,
    factor_table,
    given,
    r_squared,
    sparse_problem,
    support_of,
)


@pytest.fixture(autouse=True)
def few_columns(monkeypatch):
    monkeypatch.setattr(screening, "_USUAL_COLUMNS", 600)


def least_squares(x, y):
    design = torch.cat([x, torch.ones_like(x[:, :1])], 1).double()
    return torch.linalg.lstsq(design, y.double().unsqueeze(1)).solution[:, 0].float()


@pytest.mark.parametrize("kind", [ob.SparseRegression, ob.CompressedSensing])
@pytest.mark.parametrize("width", [40, WIDE])
def test_it_is_least_squares_on_a_sparse_support_and_changes_nothing(kind, width, device):
    x, y, truth = sparse_problem(1000, width)
    estimator = given(kind().to(device), x.to(device), y.to(device))
    before = estimator.state_dict()
    fit = estimator.refine(DataLoader(TensorDataset(x, y), 64, shuffle=True))
    support = truth.nonzero().flatten().tolist()
    assert support_of(fit) == support and not fit.standard_errors.any()
    found = torch.cat([fit.coef[support], fit.intercept[None]]).cpu()
    torch.testing.assert_close(found, least_squares(x[:, support], y))
    assert_same_state(estimator.state_dict(), before)


def test_it_comes_near_full_precision_on_many_correlated_columns(monkeypatch):
    monkeypatch.undo()
    x = factor_table(3000, WIDE)
    y = x[:, :20].mean(1) + 0.05 * torch.randn(3000)
    estimator = given(ob.SparseRegression(), x[:1000], y[:1000])
    first, second = estimator.compute(), estimator.refine([(x[:1000], y[:1000])])
    exact = given(ob.CompressedSensing(bits=8), x[:1000], y[:1000]).compute()
    scores = [r_squared(fit, x[1000:], y[1000:]) for fit in (first, second, exact)]
    assert scores[1] > scores[0] and scores[1] > scores[2] - 0.02


def test_a_given_penalty_gives_the_exact_lasso():
    x, y, _ = sparse_problem(dtype=torch.float64)
    centred = x - x.mean(0)
    wanted = ob.solvers.lasso(centred.T @ centred / 1000, centred.T @ y / 1000, 0.2).x
    fit = given(ob.SparseRegression(penalty=0.2), x, y).refine(batches(x, y))
    torch.testing.assert_close(fit.coef, wanted)


def test_each_response_has_its_own_columns_and_frames_go_by_name():
    x, y, _ = sparse_problem()
    frame = pd.DataFrame(x.numpy(), columns=[f"n{k}" for k in range(WIDE)])
    ys = torch.stack([y, -3 * x[:, 77], torch.ones(1000)], 1)
    estimator = ob.SparseRegression()
    estimator.update(frame, ys)
    fit = estimator.refine(iter([(frame.iloc[:, ::-1], ys)]))
    assert fit.coef.nonzero().tolist() == [[3, 0], [77, 1], [1700, 0], [4999, 0]]
    assert fit.coef[77, 1] == pytest.approx(-3, abs=1e-5) and fit.names[77] == "n77"


def one_row_changed(x, y):
    x = x.clone()
    x[500] = torch.randn(x.shape[1])
    return [(x, y)]


OTHERS = {
    "have 900 rows": lambda x, y: batches(x, y)[1:],
    "have 0 rows": lambda x, y: iter([]),
    "more than its 1,000 rows": lambda x, y: itertools.cycle(batches(x, y)),
    "of x has another mean": one_row_changed,
    "of y has another mean": lambda x, y: [(x, y * 1.01)],
    "another row of x": lambda x, y: [(x, y.flip(0))],
    "columns, but earlier": lambda x, y: [(x[:, 1:], y)],
    "row 0, column 0": lambda x, y: [(x * torch.nan, y)],
    "not its packet": lambda x, y: [(ob.Quantizer().encode(x), y)],
    "must be a pair": lambda x, y: (x, y),
    "iterable of batches": lambda x, y: x,
}


@pytest.mark.parametrize("width", [40, WIDE])
def test_other_batches_are_refused(width):
    x, y, _ = sparse_problem(1000, width)
    estimator = given(ob.SparseRegression(), x, y)
    before = estimator.state_dict()
    for message, other in OTHERS.items():
        with pytest.raises(ValueError, match=message):
            estimator.refine(other(x, y))
    assert_same_state(estimator.state_dict(), before)
    with pytest.raises(ValueError, match="decay"):
        given(ob.SparseRegression(decay=0.9), x[:, :9], y).refine([(x[:, :9], y)])


@pytest.mark.parametrize("keep", ["bits", "sums"])
@pytest.mark.parametrize("scheme", ["calibrated", "truncated", "paper", "subtractive"])
def test_rows_that_came_as_noisy_packets_are_recognised_after_a_merge(keep, scheme):
    x, y, _ = sparse_problem(2000, 300)
    x[:, 50:100] = x[:, 50:100].exp()
    sender = {
        "calibrated": lambda: ob.Quantizer(calibration=ob.Calibration.fit(x)),
        "truncated": lambda: ob.Quantizer(1, "rotated_columns", truncate=2.0),
        "paper": lambda: ob.Quantizer(2, "plain", 2.5, center=0),
        "subtractive": ob.Quantizer,
    }[scheme]()
    estimator = ob.SparseRegression(keep=keep)
    estimator.update(sender.encode(x[:1000]), y[:1000])
    estimator.merge(given(ob.SparseRegression(keep=keep), x[1000:], y[1000:]))
    assert support_of(estimator.refine([(x, y)])) == [SUPPORT[0], 298, 299]
    with pytest.raises(ValueError, match="not the batches"):
        estimator.refine([(x + 1, y)])


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_few_rows_with_shuffled_responses_are_refused(fit_intercept):
    x = torch.randn(100, 5000)
    y = 3 * x[:, 7] + 0.5 * torch.randn(100)
    estimator = ob.SparseRegression(fit_intercept=fit_intercept)
    estimator.update(x, y)
    assert estimator.refine([(x, y)]).coef[7] > 2.5
    with pytest.raises(ValueError, match="another row"):
        estimator.refine([(x, y.roll(1))])


def test_other_standardised_columns_are_refused():
    x = torch.randn(600, 200)
    x[:, 1] += x[:, 0]
    x = (x - x.mean(0)) / x.std(0)
    estimator = ob.Covariance(keep="bits")
    estimator.update(x)
    with pytest.raises(ValueError, match="not correlated"):
        estimator.top_pairs(1, refine=[x.flip(1)])


def test_batches_are_made_in_the_callers_autocast_and_grad_mode():
    layer, inputs = torch.nn.Linear(8, 20), torch.randn(300, 8)

    def batches():
        for part in inputs.split(100):
            assert torch.is_grad_enabled()
            yield layer(part), part[:, 0]

    regression, covariance = ob.SparseRegression(), ob.Covariance()
    with torch.autocast(inputs.device.type, torch.bfloat16):
        for x, y in batches():
            regression.update(x, y)
            covariance.update(x)
        assert not regression.refine(batches()).coef.requires_grad
        pairs = covariance.top_pairs(1, refine=(x for x, _ in batches()))
    assert pairs.correlations.dtype == torch.float32 and not pairs.correlations.requires_grad


def test_an_assigned_quantizer_keeps_its_bits():
    estimator = ob.SparseRegression()
    estimator.y_quantizer = own = ob.Quantizer(2, "plain")
    estimator.update(torch.randn(64, 100), torch.randn(64))
    assert own.bits == 2


class Counted(list):
    passes = 0

    def __iter__(self):
        self.passes += 1
        return super().__iter__()


def dominated_problem():
    """The bits see the first column alone, since its coding noise drowns the others."""
    x = torch.randn(1400, 3000)
    small = list(range(300, 3000, 300))
    return x, 20 * x[:, 5] + 0.5 * x[:, small].sum(1) + 0.5 * torch.randn(1400), [5, *small]


def test_columns_that_the_bits_missed_are_read_in_another_round():
    x, y, wanted = dominated_problem()
    estimator = given(ob.SparseRegression(keep="bits"), x[:600], y[:600])
    again = Counted(batches(x[:600], y[:600]))
    assert support_of(estimator.refine(again)) == wanted and again.passes >= 4
    shuffled = DataLoader(TensorDataset(x[:600], y[:600]), 64, shuffle=True)
    assert support_of(estimator.refine(shuffled)) == wanted


@pytest.mark.parametrize("wrap", [iter, lambda rows: tqdm(iter(rows), disable=True)])
def test_batches_that_come_only_once_are_named(wrap):
    x, y, wanted = dominated_problem()
    estimator = given(ob.SparseRegression(keep="bits"), x[:600], y[:600])
    with pytest.warns(UserWarning, match="read only once"):
        assert not set(wanted) <= set(support_of(estimator.refine(wrap(batches(x[:600], y[:600])))))
    narrow = given(ob.SparseRegression(), x[:, :50], y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        narrow.refine(wrap(batches(x[:, :50], y)))


def test_copies_of_the_true_columns_cost_no_signal():
    x = torch.randn(1400, 3000)
    y = x[:, ::300].sum(1) + torch.randn(1400)
    for column in range(0, 3000, 300):
        x[:, column : column + 100] = x[:, column, None].clone()
    fit = given(ob.SparseRegression(keep="bits"), x[:500], y[:500]).refine([(x[:500], y[:500])])
    assert r_squared(fit, x[500:], y[500:]) > 0.88


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_given_lasso_is_optimal_on_all_columns(fit_intercept):
    x, y, _ = dominated_problem()
    x = (x[:400] * torch.linspace(0.5, 2, 3000) + 0.2).double()
    y = y[:400].double()
    estimator = ob.SparseRegression(penalty=0.1, keep="bits", fit_intercept=fit_intercept)
    fit = given(estimator, x, y).refine(batches(x, y))
    gradient = x.T @ (y - fit.predict(x)) / 400
    assert gradient.abs().max() < 0.1 + 1e-6
    torch.testing.assert_close(gradient[fit.coef != 0], 0.1 * fit.coef[fit.coef != 0].sign())


def test_a_tall_table_is_refined_from_sums_like_one_from_rows(monkeypatch):
    x, y, _ = sparse_problem(3000, 20)
    estimator = given(ob.SparseRegression(), x, y)
    from_sums = estimator.refine(batches(x, y))
    monkeypatch.setattr(exact_columns, "folded_bytes", lambda width: torch.inf)
    torch.testing.assert_close(estimator.refine(batches(x, y)).coef, from_sums.coef)


def test_paged_columns_are_the_matrix_that_they_hold():
    x = torch.randn(30, 11, dtype=torch.float64)
    matrix = PagedColumns(list(x.T.contiguous().split(4)))
    vectors = torch.randn(11, 3, dtype=torch.float64).relu()
    torch.testing.assert_close(matrix.times(vectors), x @ vectors)
    torch.testing.assert_close(matrix.transposed_times(x), x.T @ x)
    assert torch.equal(matrix.dense_columns(torch.tensor([9, 0, 5])), x.T[[9, 0, 5]])
