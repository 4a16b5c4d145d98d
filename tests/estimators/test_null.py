"""The null of a pair: that false discoveries and errors hold on uneven tables."""

import math
import warnings

import pytest
import torch
from scipy import stats

import onebit_torch as ob
from onebit_torch.estimators.null.margins import Margins
from onebit_torch.estimators.null.tail import bounded_scores, normal_scores
from onebit_torch.estimators.pairs import Pairs
from onebit_torch.estimators.selection.thresholds import discovery_level
from tests.estimators.bits.tables import given

either_form = pytest.mark.parametrize("keep", ["bits", "sums"])

PLANTED = 10
# At a rate of 0.005, ten true pairs come with 0.05 false ones. Three have a chance of 2e-5.
MOST_FALSE = 2


def latent(rows, width, correlation=0.95):
    """Gaussian columns, of which 2k and 2k + 1 are correlated for the first few k."""
    z = torch.randn(rows, width)
    first, second = z[:, : 2 * PLANTED : 2], z[:, 1 : 2 * PLANTED : 2]
    second.mul_((1 - correlation**2) ** 0.5).add_(first, alpha=correlation)
    return z


def rare(z):
    return (z > 2.5).float()


def mixed(z):
    kinds = torch.stack([z, rare(z), (z - 2).relu(), z.exp(), (z.exp() / 8).floor()])
    return kinds.gather(0, (torch.arange(z.shape[1]) // 2 % 5).expand(1, *z.shape))[0]


def with_outliers(z):
    z[[5, 1100, 1900]] *= 20
    return z


KINDS = {
    "rare": rare,
    "relu": lambda z: (z - 2).relu(),
    "heavy": lambda z: z.sign() * (1.2 * z.abs()).expm1(),
    "mixed": mixed,
    "sorted": lambda z: rare(z[z[:, -1].argsort()]),
    "outliers": with_outliers,
}


def true_and_false(rows, cols):
    true = int(((cols == rows + 1) & (rows % 2 == 0) & (cols < 2 * PLANTED)).sum())
    return true, int((rows < cols).sum()) - true


def assert_finds_the_planted(rows, cols):
    true, false = true_and_false(rows, cols)
    assert true >= PLANTED - 1 and false <= MOST_FALSE


def test_a_gaussian_null_fails_on_rare_columns():
    x = rare(torch.randn(2048, 300))
    scores = x.T.corrcoef().triu(1).abs() * len(x) ** 0.5
    assert (scores >= discovery_level(scores, 300 * 299 / 2)).sum() > 10 * MOST_FALSE


@either_form
@pytest.mark.parametrize("kind", KINDS)
def test_true_pairs_are_found_and_chance_ones_are_not(keep, kind, device):
    x = KINDS[kind](latent(2048, 300)).to(device)
    estimator = given(ob.Covariance(keep=keep).to(device), x, size=512)
    assert_finds_the_planted(*estimator.compute(sparse=True).indices())
    assert_finds_the_planted(*estimator.compute().nonzero().T)
    for pairs in (estimator.top_pairs(200), estimator.top_pairs(200, refine=x.split(100))):
        assert_finds_the_planted(pairs.rows[~pairs.within_noise], pairs.cols[~pairs.within_noise])


@pytest.mark.parametrize("way", ["merged", "saved", "decayed", "packets", "dithered"])
def test_the_null_follows_the_rows_however_they_come(way):
    x = rare(latent(4096, 200))
    options = {"decayed": {"decay": 0.9}, "dithered": {"quantizer": ob.Quantizer(2)}}
    estimator = ob.Covariance(**options.get(way, {}))
    for k, batch in enumerate(x.split(512)):
        if way == "merged":
            estimator.merge(given(ob.Covariance(keep=["bits", "sums"][k % 2]), batch))
        elif way in ("packets", "saved"):
            estimator.update(ob.Quantizer(scheme="rotated_columns", seed=k).encode(batch))
        else:
            estimator.update(batch)
        if way == "saved":
            state = estimator.state_dict()
            assert state["format"][0] == 4
            (estimator := ob.Covariance()).load_state_dict(state)
    assert_finds_the_planted(*estimator.compute(sparse=True).indices())


@either_form
def test_a_row_in_the_wrong_units_makes_no_discoveries(keep):
    x = torch.randn(500, 200)
    x[7] *= 1e6
    estimator = given(ob.Covariance(keep=keep), x)
    assert true_and_false(*estimator.compute(sparse=True).indices())[1] <= MOST_FALSE
    for pairs in (estimator.top_pairs(50), estimator.top_pairs(50, refine=[x])):
        assert pairs.correlations.abs().min() > 0.99 and pairs.within_noise.all()


def test_an_outlier_in_a_small_first_batch_is_left_out_whole():
    x = latent(1600, 100)
    x[0] *= 20
    estimator = given(ob.Covariance(ob.Quantizer(4)), x, size=8)
    assert_finds_the_planted(*estimator.compute(sparse=True).indices())


@either_form
@pytest.mark.parametrize("width", [2, 3, 8])
def test_a_rare_pair_in_a_narrow_table_is_not_taken_for_outlying_rows(keep, width):
    x = (torch.rand(4096, width) < 0.002).float()
    x[:, 1] = x[:, 0]
    found = given(ob.Covariance(keep=keep), x, size=4096).compute(sparse=True)
    assert true_and_false(*found.indices()) == (1, 0)


@either_form
def test_rows_of_an_earlier_release_get_a_warning(keep):
    x = latent(4096, 30)
    new = ob.Covariance(keep=keep).merge(given(ob.Covariance(keep=keep), x))  # no rows wait
    state = {k: v for k, v in new.state_dict().items() if not k.startswith(("margin_", "layout"))}
    tails = {"coupling": torch.zeros(()).double(), "loudest": torch.zeros(31).double()}
    old = ob.Covariance(keep=keep)
    old.load_state_dict(tails | state)
    with warnings.catch_warnings(action="error"):
        new.compute(sparse=True)
    for estimator in (old, new.merge(old)):
        estimator.load_state_dict(estimator.state_dict())
        with pytest.warns(UserWarning, match="earlier release"):
            assert estimator.compute(sparse=True).to_dense()[0, 1] > 0.8
        with pytest.warns(UserWarning, match="earlier release"):
            estimator.top_pairs(3)


def test_merged_margins_are_those_of_all_the_rows():
    x = torch.randn(600, 40).double().exp() * torch.rand(600, 1).double()
    mean, std = x.mean(0), x.std(0)
    parts = [Margins.of_rows(part, mean, std) for part in x.split([5, 295, 300])]
    merged = parts[0].merged(parts[1]).merged(parts[2]).in_unit(std)
    whole = merged.with_loud(torch.arange(0), torch.arange(len(merged.loud)))
    z = (x - mean) / std
    powers = torch.stack([z.pow(order).sum(0) for order in (2, 3, 4, 6)])
    torch.testing.assert_close(whole.powers, powers, rtol=1e-4, atol=0)
    overlap = (z.square().T @ z.square()).fill_diagonal_(0).sum(1)
    # Each part pools the other columns in its own proportions, so this one is only near.
    if_unrelated = powers[0] * (powers[0].sum() - powers[0]) / len(x)
    assert (whole.overlap() - overlap).norm() < 0.1 * (if_unrelated - overlap).norm()


@pytest.mark.parametrize(("rate", "count"), [(0.01, 4), (0.1, 7), (2.0, 16), (50.0, 95)])
def test_the_tail_of_pure_jumps_is_poissons(rate, count):
    size, jump = (count - rate) / rate**0.5, rate**-0.5
    score = float(normal_scores(*torch.tensor([[size], [jump], [1], [1e9]]).double()))
    assert stats.poisson.sf(count, rate) < stats.norm.sf(score) < stats.poisson.sf(count - 1, rate)
    assert stats.norm.sf(size) < stats.poisson.sf(count, rate)


@pytest.mark.parametrize("rows", [20, 60, 1000])
def test_the_tail_of_gaussian_columns_is_students(rows):
    t = stats.t.isf(1e-8, rows - 2)
    size = t * math.sqrt((rows - 1) / (rows - 2 + t**2))
    score = float(bounded_scores(torch.tensor(size), rows - 1))
    assert score == pytest.approx(stats.norm.isf(1e-8), abs=0.03)


def test_the_level_is_that_of_benjamini_and_hochberg():
    scores = (torch.randn(5000) + 4 * (torch.rand(5000) < 0.1)).abs().double()
    wanted = stats.false_discovery_control(2 * stats.norm.sf(scores)) <= 0.005
    assert (scores >= discovery_level(scores, 5000)).tolist() == wanted.tolist()


@either_form
@pytest.mark.parametrize("kind", ["few rows", "noise", "an outlying row", "near ties"])
def test_the_errors_of_top_pairs_include_the_luck_that_picked_them(keep, kind):
    x = torch.randn({"few rows": 20, "an outlying row": 60}.get(kind, 300), 600)
    if kind == "an outlying row":
        x[7] *= 10
    if kind == "near ties":
        x += 2 * torch.randn(300, 1)
    pairs = given(ob.Covariance(keep=keep), x).top_pairs(100)
    gaps = pairs.correlations - x.T.corrcoef()[pairs.rows, pairs.cols]
    scores = gaps.abs() / pairs.standard_errors
    assert (scores < 2).float().mean() > 0.95 - 4 * (0.95 * 0.05 / 100) ** 0.5
    assert scores.square().mean().sqrt() > 0.25 and scores.max() < 5


def test_pairs_can_be_built_as_before():
    assert Pairs(*torch.zeros(4, 1)).within_noise is None


@either_form
def test_a_row_that_drowns_the_others_is_named(keep):
    x = latent(600, 100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        given(ob.Covariance(keep=keep), x).top_pairs(10)
    x[77] *= 1000
    estimator = given(ob.Covariance(keep=keep), x)
    for ask in (
        lambda: estimator.compute(sparse=True),
        lambda: estimator.top_pairs(10),
        lambda: estimator.top_pairs(10, refine=[x]),
    ):
        with pytest.warns(UserWarning, match="A few rows hold most"):
            ask()
