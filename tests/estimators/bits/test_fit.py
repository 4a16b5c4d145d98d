import pandas as pd
import pytest
import torch

import onebit_torch as ob
from onebit_torch.estimators.bits import fit as bits_fit
from onebit_torch.estimators.selection import choosing
from tests.estimators.bits.tables import (
    SUPPORT,
    WIDE,
    factor_table,
    given,
    r_squared,
    sparse_problem,
    support_of,
)

KINDS = [ob.SparseRegression, ob.CompressedSensing]


@pytest.mark.parametrize("kind", KINDS)
def test_the_support_is_found_among_more_columns_than_rows(kind, device):
    x, y, truth = (part.to(device) for part in sparse_problem())
    estimator = given(kind().to(device), x, y)
    fit = estimator.compute()
    assert estimator.keeps_bits and support_of(fit) == SUPPORT
    assert ((fit.coef - truth).abs() <= 4 * (fit.standard_errors + 0.5 / 1000**0.5)).all()
    assert fit.intercept.item() == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_pure_noise_a_constant_and_a_few_rows_give_no_model(kind):
    x = torch.randn(600, WIDE)
    assert not given(kind(), x, torch.randn(600)).compute().coef.any()
    assert given(kind(), x, torch.full((600,), 4.0)).compute().predict(x[:1]) == 4
    assert not given(kind(), 0 * x, torch.randn(600)).compute().coef.any()
    for rows in (1, 2, 5):
        assert given(kind(), x[:rows], torch.randn(rows)).compute().coef.isfinite().all()


def test_a_model_of_many_correlated_columns_is_a_rescaled_lasso():
    x = factor_table(3000, WIDE)
    y = x[:, :200].mean(1) + 0.05 * torch.randn(3000)
    estimator = given(ob.SparseRegression(), x[:1000], y[:1000])
    fit = estimator.compute()
    assert estimator.penalties[0][0] == "lasso, rescaled"
    found = r_squared(fit, x[1000:], y[1000:])
    exact = given(ob.CompressedSensing(bits=8), x[:1000], y[:1000]).compute()
    assert found > r_squared(exact, x[1000:], y[1000:]) - 0.05 > 0.6


def test_a_dense_model_gets_a_ridge_where_rows_are_many_or_a_warning(monkeypatch):
    x = torch.randn(6000, 400)
    y = x @ torch.randn(400) / 20
    estimator = given(ob.SparseRegression(keep="bits"), x[:5000], y[:5000])
    monkeypatch.setattr(choosing, "LARGEST_SUPPORT", 50)
    assert r_squared(estimator.compute(), x[5000:], y[5000:]) > 0.8
    monkeypatch.setattr(bits_fit, "_WIDEST_RIDGE", 100)
    with pytest.warns(UserWarning, match="ob.models.Ridge"):
        estimator.compute()


@pytest.mark.parametrize("penalty", ["auto", 1.0])
@pytest.mark.parametrize("kind", KINDS)
def test_dead_equal_and_heavy_tailed_columns(kind, penalty):
    x = torch.distributions.StudentT(2.5).sample((2000, WIDE))
    x[:, 10:20], x[:, 20:30], x[:, 30] = x[:, 3:4], 7, 0
    x[1500, 30] = 100  # it fires only after the training rows
    y = 2 * x[:, 3] - x[:, 99] + torch.randn(2000)
    fit = given(kind(penalty=penalty), x[:1000], y[:1000]).compute()
    assert r_squared(fit, x[1000:], y[1000:]) > 0.85 and not fit.coef[20:31].any()
    assert fit.standard_errors.isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_units_and_offsets_do_not_matter(kind):
    x, y, _ = sparse_problem(dtype=torch.float64)
    units = 10.0 ** torch.linspace(-100, 100, WIDE, dtype=torch.float64)
    fit = given(kind(), (x + 1e7) * units, y).compute()
    assert support_of(fit) == SUPPORT and fit.coef.dtype == torch.float64
    assert ((fit.coef * units)[SUPPORT] - 1).abs().max() < 0.2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_given_penalty_is_the_lasso_in_the_datas_units(kind, fit_intercept):
    x, y, _ = sparse_problem(dtype=torch.float64)
    x, y = x * torch.linspace(0.5, 2, WIDE) + 0.3, y - 4
    centred = x - x.mean(0) * fit_intercept
    wanted = ob.solvers.lasso(centred.T @ centred / 1000, centred.T @ y / 1000, 0.25).x
    estimator = kind(penalty=0.25, fit_intercept=fit_intercept, bits=8)
    fit = given(estimator, x, y).compute()
    torch.testing.assert_close(fit.coef, wanted, rtol=0, atol=0.01)
    assert bool(fit.intercept) == fit_intercept


def test_a_given_penalty_is_not_shrunk_by_the_noise_of_one_bit():
    x, y, _ = sparse_problem(4000)
    coef = given(ob.SparseRegression(penalty=0.2), x, y).compute().coef
    torch.testing.assert_close(coef[SUPPORT], torch.full((3,), 0.8), rtol=0, atol=0.08)


def test_95_percent_intervals_hold_the_least_squares_coefficients():
    x = torch.randn(2048, 300) + 0.7 * torch.randn(2048, 1)
    x[1024:] *= 2
    y = x[:, :6].sum(1) + 2 * torch.randn(2048)
    scores = []
    for _ in range(40):
        fit = given(ob.SparseRegression(keep="bits"), x, y, size=2048).compute()
        chosen = (x - x.mean(0))[:, support := support_of(fit)]
        exact = torch.linalg.lstsq(chosen, y.unsqueeze(1)).solution[:, 0]
        scores.append((fit.coef[support] - exact) / fit.standard_errors[support])
    inside = (torch.cat(scores).abs() < 1.96).double().mean()
    assert abs(inside - 0.95) < 4 * (0.95 * 0.05 / 240) ** 0.5


def test_several_responses_from_dataframes_whose_columns_move():
    x, y, _ = sparse_problem()
    frame = pd.DataFrame(x.numpy(), columns=[f"n{k}" for k in range(WIDE)])
    ys = torch.stack([y, -3 * x[:, 77], torch.ones(1000)], 1)
    estimator = ob.SparseRegression()
    estimator.update(frame[:400], ys[:400])
    estimator.update(frame[400:].iloc[:, ::-1], ys[400:])
    fit = estimator.compute()
    assert fit.coef.nonzero().tolist() == [[3, 0], [77, 1], [1700, 0], [4999, 0]]
    assert fit.names[77] == "n77" and fit.coef[77, 1] == pytest.approx(-3, abs=0.02)


@pytest.mark.parametrize("scheme", ["rotated_columns", "subtractive", "lattice", "calibrated"])
def test_received_packets_count_their_own_bits_and_noise(scheme):
    x, y, truth = sparse_problem(2000)
    options = (
        {"calibration": ob.Calibration.fit(x)} if scheme == "calibrated" else {"scheme": scheme}
    )
    sender, estimator, size = ob.Quantizer(**options), ob.SparseRegression(), 0
    for rows, responses in zip(x.split(200), y.split(200), strict=True):
        packet = sender.encode(rows, moments=True)
        estimator.update(packet, responses)
        size += packet.nbytes
    fit = estimator.compute()
    assert support_of(fit) == SUPPORT and (fit.coef - truth).abs().max() < 0.2
    assert estimator.bits_per_entry == pytest.approx(8 * size / x.numel(), abs=0.01)


def test_a_packed_file_feeds_it(tmp_path):
    x, y, _ = sparse_problem()
    with ob.PackedWriter(tmp_path / "rows.1bit") as writer:
        writer.write(x, labels=y)
    estimator = ob.PackedDataset(tmp_path / "rows.1bit").feed(ob.SparseRegression())
    assert estimator.keeps_bits and support_of(estimator.compute()) == SUPPORT
