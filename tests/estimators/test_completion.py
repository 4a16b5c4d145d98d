import cvxpy as cp
import pytest
import torch

import onebit_torch as ob
from onebit_torch.estimators import completion
from onebit_torch.synthetic import CompletionProblem
from tests.estimators.harness import fed


def fit(estimator, *columns):
    return fed(estimator, zip(*(column.split(1000) for column in columns), strict=True)).compute()


def test_default_accuracy_on_the_papers_model(device):
    for problem in (CompletionProblem(100, 2, seed=seed) for seed in range(20, 23)):
        found = fed(
            ob.MatrixCompletion((100, 100)).to(device), problem.batches(10_000, 256)
        ).compute()
        assert (found.dense().cpu() - problem.truth).norm() <= 0.18


def test_the_papers_program_is_solved_as_written():
    quantizer = ob.Quantizer(1, "plain", 2.0, center=0)
    i, j = torch.randint(8, (300,)), torch.randint(6, (300,))
    packet = quantizer.encode(torch.outer(torch.randn(8), torch.randn(6))[i, j])
    found = fed(
        ob.MatrixCompletion((8, 6), quantizer, 0.02, max_norm=0.5), [(i, j, packet)]
    ).compute()
    x = cp.Variable((8, 6))
    loss = cp.sum_squares(x[i.numpy(), j.numpy()] - packet.decode().numpy()) / 600
    cp.Problem(cp.Minimize(loss + 0.02 * cp.normNuc(x)), [cp.abs(x) <= 0.5]).solve(cp.CLARABEL)
    assert abs(x.value).max() > 0.499
    torch.testing.assert_close(found.dense(), torch.tensor(x.value).float(), rtol=0, atol=2e-3)


def test_the_factored_solver_agrees_with_the_dense_one(monkeypatch):
    batches = list(CompletionProblem(40, 2).batches(3000, 1000))
    dense = fed(ob.MatrixCompletion((40, 40), ob.Quantizer(3, seed=0), 1e-4), batches).compute()
    monkeypatch.setattr(completion, "_DENSE_CELLS", 0)
    factored = fed(ob.MatrixCompletion((40, 40), ob.Quantizer(3, seed=0), 1e-4), batches).compute()
    assert (factored.dense() - dense.dense()).norm() < 0.01 * dense.dense().norm()


def test_rectangular_uneven_with_offsets_and_empty_rows():
    truth = torch.randn(150, 2) @ torch.randn(2, 60) + torch.randn(150, 1) + torch.randn(60) + 1000
    i, j = (148 * torch.rand(20_000) ** 2).long(), torch.randint(60, (20_000,))
    found = fit(ob.MatrixCompletion((150, 60), ob.Quantizer(4, scale="max")), i, j, truth[i, j])
    assert found.left.shape[1] in (2, 3)
    # Least squares, told the rank, spends three numbers on each row and on each column.
    noise = (
        ob.Quantizer(4, scale="max")(truth[i, j].view(20, 1000).T) - truth[i, j].view(20, 1000).T
    )
    floor = noise.std() * (3 * (1 / i.bincount()).mean() + 3 * (1 / j.bincount()).mean()).sqrt()
    assert (found.dense() - truth)[:148].std() < 1.25 * floor
    torch.testing.assert_close(found.dense()[149], found.dense()[:148].mean(0), rtol=0, atol=0.5)
    torch.testing.assert_close(found.predict(i, j), found.dense()[i, j])


@pytest.mark.parametrize("count", [1, 500])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (30, 20)])
def test_constant_values_come_back(shape, count):
    i, j = (torch.randint(side, (count,)) for side in shape)
    found = fit(ob.MatrixCompletion(shape), i, j, torch.full((count,), 3.0))
    torch.testing.assert_close(found.dense(), torch.full(shape, 3.0))


def test_a_matrix_too_large_to_hold_is_fitted():
    i, j = 1000 * torch.randint(100, (2, 8000))
    found = fit(ob.MatrixCompletion((100_000, 100_000)), i, j, i / 1e5)
    assert (found.predict(i, j) - i / 1e5).std() < 0.08


def test_the_log_of_a_small_matrix_stays_bounded():
    estimator = fed(
        ob.MatrixCompletion((5, 5), ob.Quantizer()), CompletionProblem(5, 1).batches(5000, 20)
    )
    assert len(estimator.state_dict()["cells"]) <= 50
    estimator = fed(ob.MatrixCompletion((5, 5)), CompletionProblem(5, 1).batches(100_000, 500))
    assert len(estimator.state_dict()["cells"]) <= 50


@pytest.mark.parametrize(
    ("rows", "message"), [([0, 3], r"rows\[1\] is 3"), ([-1, 0], "is -1"), ([0.5, 1], "integers")]
)
def test_bad_indices_are_located(rows, message):
    estimator = ob.MatrixCompletion((3, 3))
    with pytest.raises(ValueError, match=message):
        estimator.update(torch.tensor(rows), torch.tensor([0, 0]), torch.ones(2))
    assert estimator.n_samples == 0


def test_a_few_busy_rows_do_not_hide_the_directions():
    truth = torch.randn(500, 3) @ torch.randn(3, 500) / 3**0.5
    i, j = (500 * torch.rand(2, 20_000) ** 4).long()
    values = truth[i, j] + torch.randn(20_000)
    found = fit(ob.MatrixCompletion((500, 500)), i[2000:], j[2000:], values[2000:])
    assert (found.predict(i, j) - truth[i, j])[:2000].std() < 0.65


@pytest.mark.filterwarnings("error")
def test_parallel_analysis_tells_whether_max_rank_is_enough():
    batches = list(CompletionProblem(100, 2).batches(10_000, 1000))
    assert fed(ob.MatrixCompletion((100, 100), max_rank=2), batches).compute().left.shape[1] == 2
    with pytest.warns(ob.solvers.ConvergenceWarning, match="Raise max_rank"):
        fed(ob.MatrixCompletion((100, 100), max_rank=1), batches).compute()
