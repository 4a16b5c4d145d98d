import cvxpy as cp
import pytest
import skglm
import sklearn.linear_model
import torch

from onebit_torch import solvers
from onebit_torch.solvers import (
    L1,
    Box,
    Nuclear,
    Quadratic,
    SquaredEntries,
    admm,
    proximal_gradient,
)

ALGORITHMS = [proximal_gradient, admm]
LASSOS = {
    "lasso": solvers.lasso,
    **{
        a.__name__: lambda Q, b, weight, a=a, **o: a(Quadratic(Q, b), L1(weight), **o)
        for a in ALGORITHMS
    },
}
every_lasso = pytest.mark.parametrize("lasso", LASSOS.values(), ids=LASSOS)


def problem(kind="correlated", rows=80, width=30):
    x = torch.randn(12 if kind == "wide" else rows, width, dtype=torch.float64)
    x += 2 * x[:, :1].clone() * (kind == "correlated")
    if kind == "degenerate":
        x[:, 1], x[:, 4], x[:, 5] = x[:, 0], 0, 1
    y = x[:, :3].sum(1) + 0.3 * torch.randn(len(x))
    return x, y, x.T @ x / len(x), x.T @ y / len(x)


def objective(Q, b, weight, x):
    x = torch.as_tensor(x).cpu().double()
    return float(x @ Q @ x / 2 - b @ x + weight * x.abs().sum())


@every_lasso
@pytest.mark.parametrize("kind", ["correlated", "wide", "degenerate"])
@pytest.mark.parametrize("weight", [0.3, 0.005])
def test_lasso_agrees_with_scikit_learn(device, lasso, kind, weight):
    x, y, Q, b = problem(kind)
    oracle = sklearn.linear_model.Lasso(weight, fit_intercept=False, tol=1e-12, max_iter=10**6).fit(
        x.numpy(), y.numpy()
    )
    found = lasso(Q.to(device), b.to(device), weight)
    assert found.converged and found.residual <= 1e-8 and found.x.device == device
    assert objective(Q, b, weight, found.x) == pytest.approx(
        objective(Q, b, weight, oracle.coef_), abs=1e-8
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_path_agrees_with_skglm(dtype):
    x, y, Q, b = problem(rows=300, width=120)
    weights = [1.0, 0.1, 0.01]
    paths = (
        solvers.lasso_path(Q.to(dtype), b.to(dtype), weights),
        solvers.path(Quadratic(Q, b), map(L1, weights)),
    )
    for weight, quick, general in zip(weights, *paths, strict=True):
        oracle = torch.from_numpy(
            skglm.Lasso(weight, fit_intercept=False, tol=1e-10).fit(x.numpy(), y.numpy()).coef_
        )
        torch.testing.assert_close(quick.x, oracle.to(dtype), rtol=0, atol=1e-3)
        torch.testing.assert_close(general.x, oracle, rtol=0, atol=1e-4)


@every_lasso
def test_a_warm_start_ends_at_once(lasso):
    *_, Q, b = problem()
    cold = lasso(Q, b, 0.02)
    assert lasso(Q, b, 0.02, start=cold.x).iterations <= cold.iterations / 5


@every_lasso
def test_zero_input_and_zero_penalty(lasso):
    *_, Q, b = problem()
    for system in ((0 * Q, 0 * b), (Q, 0 * b), (0 * Q, b / 100)):
        assert not lasso(*system, 1.0).x.any()
    torch.testing.assert_close(lasso(Q, b, 0.0).x, torch.linalg.solve(Q, b), rtol=0, atol=1e-4)


@every_lasso
def test_non_convergence_warns(lasso):
    *_, Q, b = problem(rows=200, width=100)
    with pytest.warns(solvers.ConvergenceWarning, match="max_iterations"):
        assert not lasso(Q, b, 1e-4, max_iterations=1).converged


@every_lasso
@pytest.mark.parametrize(
    "Q", [[[1, 2], [2, 1]], [[1, 0], [0, -1]], [[1, 1], [1, 1]], [[0, 0], [0, 0]]]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unbounded_problem_raises(lasso, Q, dtype):
    with pytest.raises(solvers.UnboundedError):
        lasso(torch.tensor(Q, dtype=dtype), torch.tensor([1, -0.5], dtype=dtype), 0.1)


@every_lasso
def test_bad_input_is_named(lasso):
    Q, b = torch.eye(3), torch.ones(3)
    for arguments, message in [
        ((Q / 0, b, 1), "NaN"),
        ((Q, b[:2], 1), "square"),
        ((Q, b, -1), "penalty"),
        ((Q.half(), b, 1), "float32"),
    ]:
        with pytest.raises(ValueError, match=message):
            lasso(*arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", [(0, 0), (0, 1), (0, 590), (590, 0), (580, 590), (590, 590)])
@pytest.mark.parametrize("penalty", [0.1, 2])
def test_one_bad_entry_of_a_wide_matrix_is_named_wherever_it_is(value, place, penalty):
    Q, b = torch.eye(600), (torch.arange(600) < 3).float()
    Q[place] = value
    for matrix in (Q, Q.T):
        with pytest.raises(ValueError, match="Q has NaN"):
            solvers.lasso(matrix, b, penalty)


def test_an_asymmetric_matrix_is_refused():
    Q, b = torch.eye(600), (torch.arange(600) < 3).float()
    Q[590, 0] = 0.05
    for matrix in (Q, Q.T):
        with pytest.raises(ValueError, match="symmetric"):
            solvers.lasso(matrix, b, 0.1)


def test_a_path_is_refused_if_any_of_its_solutions_meets_an_asymmetry():
    Q, b = torch.eye(600), torch.zeros(600)
    Q[590, 0], b[0], b[1] = 0.05, 0.5, 1
    assert solvers.lasso_path(Q, b, [0.7, 2.0])[0].x.nonzero().tolist() == [[1]]
    for last in (0.7, 2.0):
        with pytest.raises(ValueError, match="symmetric"):
            solvers.lasso_path(Q, b, [0.1, last])


def minimiser(variable, expression, bound=None):
    constraints = [] if bound is None else [cp.abs(variable) <= bound]
    cp.Problem(cp.Minimize(expression), constraints).solve(cp.CLARABEL)
    return torch.from_numpy(variable.value)


def test_the_nuclear_norm_in_a_box_is_not_clipping_afterwards():
    v, x = 2 * torch.randn(6, 5, dtype=torch.float64), cp.Variable((6, 5))
    expected = minimiser(x, cp.sum_squares(x - v.numpy()) / 2 + 1.5 * cp.normNuc(x), 0.8)
    torch.testing.assert_close(Nuclear(1.5, 0.8).prox(v, 1.0), expected, rtol=0, atol=5e-4)
    assert (Nuclear(1.5).prox(v, 1.0).clamp(-0.8, 0.8) - expected).abs().max() > 0.05


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("bound", [None, 0.6])
def test_completion_and_trace_regression_agree_with_cvxpy(device, algorithm, bound):
    x, i, j, values = (
        cp.Variable((5, 4)),
        torch.randint(5, (60,)),
        torch.randint(4, (60,)),
        torch.randn(60).double() + 1,
    )
    expected = minimiser(
        x,
        cp.sum_squares(x[i.numpy(), j.numpy()] - values.numpy()) / 120 + 0.03 * cp.normNuc(x),
        bound,
    )
    loss = SquaredEntries((5, 4), i.to(device), j.to(device), values.to(device))
    torch.testing.assert_close(
        algorithm(loss, Nuclear(0.03, bound), tol=1e-7).x.cpu(), expected, rtol=0, atol=2e-3
    )

    *_, Q, b = problem("independent", width=20)
    flat = cp.vec(x, "C")
    expected = minimiser(
        x, cp.quad_form(flat, Q.numpy()) / 2 - b.numpy() @ flat + 0.2 * cp.normNuc(x), bound
    )
    loss = Quadratic(Q.to(device), b.view(5, 4).to(device))
    torch.testing.assert_close(
        algorithm(loss, Nuclear(0.2, bound), tol=1e-7).x.cpu(), expected, rtol=0, atol=2e-3
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_box_bounds_a_linear_loss(algorithm):
    found = algorithm(Quadratic(torch.zeros(2, 2), torch.tensor([1.0, -2.0])), Box(3.0))
    assert found.x.tolist() == [3, -3]


def test_each_penalty_has_its_value_and_a_box_is_infinite_outside():
    x = torch.tensor([[3.0, 0.0], [4.0, 0.0]])
    penalties = L1(2), Nuclear(2), Nuclear(2, 4), Nuclear(2, 3.9), Box(4), Box(3.9)
    values = [float(penalty.value(x)) for penalty in penalties]
    assert values == pytest.approx([14, 10, 10, torch.inf, 0, torch.inf])


def test_admm_adapts_rho_to_an_ill_conditioned_problem():
    _, _, Q, b = problem()
    loss, penalty = Quadratic(Q, b), L1(0.005)
    fixed = admm(loss, penalty, rho=float(loss.curvature()) / 8)  # where the adaptation starts
    assert 3 * admm(loss, penalty).iterations < fixed.iterations


class Products(solvers.Operator):
    """X'X / n, by products alone."""

    def __init__(self, x):
        self.x = x

    def times(self, v):
        return self.x.T @ (self.x @ v) / len(self.x)


def test_an_operator_gives_the_solution_of_its_matrix():
    x = torch.randn(60, 150, dtype=torch.float64)
    b = x.T @ (x[:, :3].sum(1) + 0.1 * torch.randn(60)) / 60
    wanted = solvers.lasso(x.T @ x / 60, b, 0.1).x
    assert 3 <= wanted.count_nonzero() < 30
    torch.testing.assert_close(solvers.lasso(Products(x), b, 0.1).x, wanted)
    torch.testing.assert_close(solvers.lasso_path(Products(x), b, [0.5, 0.1])[1].x, wanted)
    found = solvers.proximal_gradient(solvers.Quadratic(Products(x), b), solvers.L1(0.1))
    torch.testing.assert_close(found.x, wanted, rtol=0, atol=1e-6)


def test_an_operator_that_cannot_serve_is_refused():
    x, b = torch.randn(20, 5), torch.ones(5)
    with pytest.raises(ValueError, match="proximal_gradient"):
        solvers.admm(solvers.Quadratic(Products(x), b), solvers.L1(0.1))
    with pytest.raises(ValueError, match="product has NaN"):
        solvers.lasso(Products(x * torch.nan), b, 0.1)
    short = Products(x)
    short.times = lambda v: v[:3]
    with pytest.raises(ValueError, match="vector like its argument"):
        solvers.lasso(short, b, 0.1)
