import pytest
import torch

import onebit_torch as ob
from onebit_torch.estimators.baselines import ExactMoments
from onebit_torch.kernels import reference
from onebit_torch.synthetic import RegressionProblem
from tests.estimators.harness import fed

KINDS = [ob.SparseRegression, ob.CompressedSensing]


def fit(estimator, x, y):
    return fed(estimator, zip(x.split(256), y.split(256), strict=True)).compute()


def r_squared(found, x, y):
    return float(1 - (found.predict(x) - y).square().mean() / y.var())


def test_the_papers_programs_are_solved_as_written():
    x = torch.randn(4000, 5, dtype=torch.float64)
    y = x[:, 0] - x[:, 2]
    x_quantizer, y_quantizer = (
        ob.Quantizer(2, "plain", 2.0, center=0),
        ob.Quantizer(1, "plain", 3.0, center=0),
    )
    x_packet, y_packet = x_quantizer.encode(x), y_quantizer.encode(y)
    first, second = (
        4.0 * reference.unpack(p, 20_000, False).double().view(4000, 5) - 2
        for p in x_packet._contents.code.payload.split(1)
    )
    raw = (first.T @ second + second.T @ first) / 8000
    expected = ob.solvers.lasso(
        raw * (raw.abs() >= 0.05), first.T @ y_packet.decode() / 4000, 0.1
    ).x
    found = fed(
        ob.SparseRegression(x_quantizer, y_quantizer, 0.1, threshold=0.05), [(x_packet, y_packet)]
    ).compute()
    torch.testing.assert_close(found.coef, expected, rtol=1e-5, atol=1e-6)
    assert found.intercept == 0

    cut = x.clamp(-1.5, 1.5)
    expected = ob.solvers.lasso(cut.T @ cut / 4000, cut.T @ y_packet.decode() / 4000, 0.1).x
    found = fed(ob.CompressedSensing(y_quantizer, 0.1, x_truncate=1.5), [(x, y_packet)]).compute()
    torch.testing.assert_close(found.coef, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("kind", "target"), list(zip(KINDS, (0.09, 0.10), strict=True)))
def test_default_accuracy_on_the_papers_gaussian_model(kind, target, device):
    problems = [RegressionProblem(2400, 6, seed=seed) for seed in range(20, 28)]
    fits = [fed(kind().to(device), problem.batches(2400, 256)).compute() for problem in problems]
    assert (
        sum((f.coef.cpu() - p.truth).norm() for f, p in zip(fits, problems, strict=True)) / 8
        <= target
    )


@pytest.mark.parametrize("kind", KINDS)
def test_units_do_not_matter_and_the_intercept_is_found(kind):
    x = torch.randn(5000, 6, dtype=torch.float64)
    y = 2 * x[:, 0] - x[:, 3] + 50 + 0.3 * torch.randn(5000)
    units, fits = 2.0 ** torch.tensor([-20, 0, 5, 20, 1, -3]), []
    for scaled in (x, x * units):
        torch.manual_seed(1)
        fits.append(fit(kind(), scaled, y))
    torch.testing.assert_close(fits[1].coef * units, fits[0].coef)
    assert fits[0].coef.nonzero().flatten().tolist() == [0, 3]
    assert fits[0].intercept == pytest.approx(50, abs=0.05)


@pytest.mark.parametrize("penalty", ["auto", 0.01])
@pytest.mark.parametrize("kind", KINDS)
def test_collinear_repeated_and_constant_columns(kind, penalty):
    base = torch.randn(6000, 1)
    x = torch.cat([base + 0.05 * torch.randn(6000, 4), base, base, torch.ones(6000, 1)], 1)
    y = 3 * base[:, 0] + torch.randn(6000)
    found = fit(kind(penalty=penalty), x[:5000], y[:5000])
    assert r_squared(found, x[5000:], y[5000:]) > 0.87
    assert found.coef[-1] == 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_dense_model_is_kept_and_pure_noise_is_not(kind):
    x = torch.randn(6000, 200)
    y = x @ torch.randn(200) / 14
    assert r_squared(fit(kind(), x[:5000], y[:5000]), x[5000:], y[5000:]) > 0.7
    assert not fit(kind(), x, torch.randn(6000)).coef.any()
    assert fit(kind(), x, torch.full((6000,), 4.0)).predict(x[:1]) == 4


def test_one_dither_for_x_and_y_is_avoided_or_refused():
    x, y = torch.randn(2, 4000, 1)
    estimator = ob.SparseRegression(ob.Quantizer(seed=1), ob.Quantizer(seed=1), penalty=0)
    assert fit(estimator, x, y).coef.abs() < 0.15
    with pytest.raises(ValueError, match="different seeds"):
        estimator.update(ob.Quantizer(seed=1).encode(x), ob.Quantizer(seed=1).encode(y))


def test_a_saved_fit_predicts_and_scores_from_moments(tmp_path):
    x = torch.randn(500, 3)
    y = x[:, 1] + 2
    found, moments = fit(ob.SparseRegression(), x, y), ExactMoments(4)
    found.save(tmp_path / "fit")
    assert torch.equal(ob.load_fit(tmp_path / "fit").predict(x), found.predict(x))
    moments.update(torch.column_stack([x, y]))
    assert moments.scores(found)["held_out_r2"] == pytest.approx(r_squared(found, x, y), abs=1e-3)


@pytest.mark.parametrize("penalty", ["auto", 0.02])
@pytest.mark.parametrize("kind", KINDS)
def test_several_responses_each_get_their_own_fit(kind, penalty, tmp_path):
    x, truth = torch.randn(6000, 8), torch.zeros(8, 3)
    truth[0, 0], truth[3, 0], truth[5, 1] = 2, -1, 30
    y = x @ truth + torch.tensor([1.0, 2, 3])
    estimator = kind(penalty=penalty, bits=3)
    found = fit(estimator, x.view(-1, 2, 8), y.view(-1, 2, 3))
    assert ((found.coef - truth).abs() <= 0.04 * truth.norm(dim=0)).all()
    torch.testing.assert_close(found.intercept, torch.tensor([1.0, 2, 3]), rtol=0, atol=0.05)
    found.save(tmp_path / "fit")
    assert torch.equal(ob.load_fit(tmp_path / "fit").predict(x), x @ found.coef + found.intercept)
    assert not found.standard_errors[found.coef == 0].any()
    assert (found.standard_errors[:, 0][found.coef[:, 0] != 0] > 0).all()
    with pytest.raises(ValueError, match="y has 2 columns, but earlier batches had 3"):
        estimator.update(x, y[:, :2])
    assert fit(kind(), x, y[:, :1]).coef.shape == (8,)


@pytest.mark.parametrize("kind", KINDS)
def test_95_percent_intervals_hold_the_least_squares_coefficients(kind):
    x = (
        torch.randn(4000, 10) + torch.randn(4000, 1) + torch.linspace(0, 4, 4000).unsqueeze(1)
    ).double()
    x[1024:2048] *= 2
    y = x @ torch.linspace(1, 2, 10).double() + 3 * torch.randn(4000)
    exact = torch.linalg.lstsq(x - x.mean(0), y.unsqueeze(1)).solution[:, 0]
    fits = [fit(kind(penalty=0), x, y) for _ in range(50)]
    inside = torch.stack([(f.coef - exact).abs() < 1.96 * f.standard_errors for f in fits])
    assert abs(inside.double().mean() - 0.95) < 4 * (0.95 * 0.05 / 500) ** 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_a_ridge_does_not_trust_columns_that_are_almost_always_zero(kind):
    # As pixels at an image's edge are: most of their few events are faint.
    common, rare = (
        torch.randn(6000, 100),
        (torch.rand(6000, 300) < 0.002) * torch.rand(6000, 300) ** 3,
    )
    x, y = torch.cat([common, rare], 1), common.sum(1) / 10 + torch.randn(6000)
    assert r_squared(fit(kind(), x[:2000], y[:2000]), x[2000:], y[2000:]) > 0.35


@pytest.mark.parametrize(
    ("width", "responses", "bits", "wanted"),
    [(19, 1, 1, 1), (20, 1, 1, 2), (20, 1, 3, 4), (140, 1, 1, 8), (200, 4, 1, 3), (500, 1, 8, 8)],
)
def test_y_gets_the_bits_that_cost_under_a_twentieth_of_a_bit_an_entry(
    width, responses, bits, wanted
):
    batch = torch.randn(1024, width), torch.randn(1024, responses)
    estimator = fed(ob.SparseRegression(bits=bits), [batch])
    chosen = (ob.Quantizer(bits, "rotated_columns") for _ in range(2))
    plain = fed(ob.SparseRegression(*chosen), [batch])
    assert (estimator.y_quantizer.bits, plain.y_quantizer.bits) == (wanted, bits)
    assert 0 <= estimator.bits_per_entry - plain.bits_per_entry < 0.05
    resumed = ob.SparseRegression(bits=bits)
    resumed.load_state_dict(estimator.state_dict())
    assert resumed.bits_per_entry == estimator.bits_per_entry
