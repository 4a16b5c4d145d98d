"""Strong pairs, the sparse estimate and components, from bits and from sums."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

import onebit_torch as ob
from onebit_torch.estimators.bits import components as bit_components
from onebit_torch.estimators.bits import covariance as bit_covariance
from onebit_torch.estimators.holding import memory_limits
from tests.estimators.bits.tables import factor_table, given

either_form = pytest.mark.parametrize("keep", ["bits", "sums"])


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(bit_covariance, "_TILE", (64, 192))


def as_set(rows, cols):
    return set(zip(rows.tolist(), cols.tolist(), strict=True))


def strongest_of(x, count):
    exact = x.double().T.corrcoef().nan_to_num(0)
    places = exact.triu(1).abs().flatten().topk(count).indices
    return exact, as_set(places // len(exact), places % len(exact))


def planted(rows, width):
    """Ten pairs with a correlation of 0.6, in columns of unlike sizes."""
    x = torch.randn(rows, width)
    x[:, -10:] = 0.6 * x[:, :10] + 0.8 * x[:, -10:]
    return x * torch.linspace(1, 3, width), {(k, width - 10 + k) for k in range(10)}


@either_form
def test_top_pairs_are_nearly_the_strongest_and_know_their_noise(keep, device):
    x = factor_table(2048, 500).to(device)
    x[:, 7] = 3
    exact, wanted = strongest_of(x, 1000)
    pairs = given(ob.Covariance(keep=keep).to(device), x).top_pairs(1000)
    assert len(as_set(pairs.rows, pairs.cols) & wanted) > 850
    assert (pairs.correlations.abs().diff() <= 0).all() and (pairs.rows < pairs.cols).all()
    scores = (pairs.correlations - exact[pairs.rows, pairs.cols]) / pairs.standard_errors
    assert 0.8 < scores.std() < 1.2


@either_form
def test_a_second_pass_makes_them_exact(keep):
    x = factor_table(1000, 500) + 1000
    exact, wanted = strongest_of(x, 300)
    estimator = given(ob.Covariance(keep=keep), x)
    pairs = estimator.top_pairs(300, refine=DataLoader(TensorDataset(x), 77, shuffle=True))
    assert as_set(pairs.rows, pairs.cols) == wanted and not pairs.standard_errors.any()
    torch.testing.assert_close(pairs.correlations, exact[pairs.rows, pairs.cols].float())
    with pytest.raises(ValueError, match="not the batches"):
        estimator.top_pairs(300, refine=[factor_table(1000, 500) + 1000])


@either_form
def test_fewer_pairs_come_back_where_there_are_fewer(keep):
    x = torch.randn(200, 4)
    x[:, 1], x[:, 3] = 5, -2 * x[:, 0]
    estimator = given(ob.Covariance(keep=keep), x)
    for pairs in (estimator.top_pairs(100), estimator.top_pairs(100, refine=[x])):
        assert as_set(pairs.rows, pairs.cols) == {(0, 2), (0, 3), (2, 3)}
        assert pairs.correlations[0] == pytest.approx(-1, abs=0.1)
    alone = given(ob.Covariance(keep=keep), x[:, :1])
    assert not len(alone.top_pairs(5).rows) and not len(alone.top_pairs(5, refine=[x[:, :1]]).rows)
    with pytest.raises(ValueError, match="count"):
        estimator.top_pairs(0)


@either_form
@pytest.mark.parametrize("tails", ["light", "one huge row", "loud spells"])
def test_the_sparse_estimate_keeps_what_noise_does_not_explain(keep, tails):
    x, wanted = planted(4000, 400)
    if tails == "one huge row":
        x[1234] *= 25
    if tails == "loud spells":
        x[1024:1536] *= 2.5
    found = given(ob.Covariance(keep=keep), x).compute(sparse=True)
    assert found.layout == torch.sparse_coo and found.dtype == torch.float32
    dense = found.to_dense()
    kept = as_set(*dense.triu(1).nonzero().unbind(1))
    assert len(kept - wanted) <= 1 and len(wanted - kept) <= 2 * (tails == "one huge row")
    assert torch.equal(dense, dense.T)
    torch.testing.assert_close(dense.diagonal(), x.var(0))


@either_form
@pytest.mark.parametrize("centred", [False, True])
def test_a_given_threshold_is_the_papers(keep, centred):
    x = planted(1000, 400)[0].double() / 2 + 0.3
    estimator = given(ob.Covariance(threshold=0.3, keep=keep, assume_centered=centred), x)
    dense = estimator.compute()
    assert 300 < dense.count_nonzero() < 10_000
    found = estimator.compute(sparse=True).to_dense()
    clear = (found.abs().maximum(dense.abs()) - 0.3).abs() > 1e-3  # rounding decides the others
    torch.testing.assert_close(found[clear], dense[clear], rtol=2e-3, atol=0)


def test_a_sparse_estimate_that_is_not_sparse_says_so(monkeypatch):
    x = torch.randn(1000, 100) + torch.randn(1000, 1)
    monkeypatch.setattr(bit_covariance, "_FEWEST_AUTOMATIC", 1000)
    monkeypatch.setattr(bit_covariance, "_AUTOMATIC_ENTRIES", 1)
    with pytest.warns(UserWarning, match="More than 1,000 pairs"):
        assert len(given(ob.Covariance(keep="bits"), x).compute(sparse=True).values()) == 2100
    estimator = given(ob.Covariance(keep="bits", threshold=0.1), x)
    monkeypatch.setattr(memory_limits, "memory_of", lambda device: 1e6)
    with pytest.raises(ValueError, match="Raise it"):
        estimator.compute(sparse=True)
    with pytest.raises(ValueError, match="psd"):
        given(ob.Covariance(psd=True), x).compute(sparse=True)


@either_form
@pytest.mark.parametrize("kind", ["factors", "one strong factor", "one loud column"])
def test_components_are_those_of_the_sample_covariance(keep, kind, monkeypatch):
    monkeypatch.setattr(bit_components, "_SAMPLED_COLUMNS", 400)
    factors = torch.randn(1500, 3) * torch.tensor([1, 0.6, 0.35])
    x = factors @ torch.randn(3, 1200) + torch.randn(1500, 1200)
    if kind == "one strong factor":  # whose columns share most of their noise
        x += 4 * torch.randn(1500, 1)
    if kind == "one loud column":
        x[:, 5] = 28 * torch.randn(1500)
    wanted_values, wanted_vectors = torch.linalg.eigh(x.T.cov())
    count = 1 if kind == "one strong factor" else 3
    values, vectors = given(ob.Covariance(keep=keep), x).components(count)
    torch.testing.assert_close(values, wanted_values.flip(0)[:count], rtol=0.05, atol=0)
    assert ((vectors * wanted_vectors.flip(1)[:, :count]).sum(0).abs() > 0.97).all()
    torch.testing.assert_close(vectors.T @ vectors, torch.eye(count))


@either_form
def test_components_of_tiny_and_constant_tables(keep):
    values, vectors = given(ob.Covariance(keep=keep), torch.ones(10, 3)).components(3)
    assert not values.any() and vectors.shape == (3, 3)
    with pytest.raises(ValueError, match="count"):
        given(ob.Covariance(keep=keep), torch.randn(10, 3)).components(4)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.entries = max(self.entries, result.numel())
        return result


def test_none_of_them_builds_a_square_matrix(monkeypatch):
    monkeypatch.setattr(bit_covariance, "_TILE", (256, 8192))
    x, wanted = planted(512, 9000)
    estimator = given(ob.Covariance(), x)
    with LargestTensor() as largest:
        pairs, sparse = estimator.top_pairs(10), estimator.compute(sparse=True)
        with pytest.warns(UserWarning, match="Coding noise hides"):
            estimator.components(2)
    assert largest.entries < 9000**2 / 16
    assert as_set(pairs.rows, pairs.cols) == wanted <= as_set(*sparse.indices())
