"""The models as scikit-learn's estimators, as saved files, and on several ranks."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import KFold, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import onebit_torch as ob
from onebit_torch.models import PCA, ElasticNet, Logistic, Ridge
from tests.levels.tables import activations
from tests.models.problems import classes_of, packed_problem
from tests.ranks import assert_identical, on_ranks


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [ElasticNet, Logistic, Ridge, PCA])
def test_scikit_learns_checks_pass(kind):
    statuses = [result["status"] for result in check_estimator(kind())]
    assert statuses.count("passed") > 50


def test_scikit_learns_own_loops_take_a_packed_matrix():
    matrix, x, y = packed_problem(150, 80)
    found = cross_val_score(ElasticNet(0.1), matrix, y, cv=2)
    np.testing.assert_allclose(found, cross_val_score(ElasticNet(0.1), x, y, cv=2), atol=1e-5)


def test_a_model_comes_back_whole_from_its_file_and_from_a_pickle(tmp_path):
    _, x, y = packed_problem(90, 70)
    frame = pd.DataFrame(x, columns=[f"={k}" for k in range(70)])
    labels = np.array(["b", "a", "ç"])[classes_of(y, 3)]
    for model, method in (
        (ElasticNet(cv=KFold(3)).fit(frame, y), "predict"),
        (Logistic(0.05, class_weight={"a": 2}).fit(frame, labels), "predict"),
        (Logistic(np.array([1, 0.05]), class_weight={1: 2}).fit(frame, y > 2), "predict_proba"),
        (Ridge().fit(frame, np.column_stack([y, -y])), "predict"),
        (PCA(2).fit(frame), "transform"),
    ):
        model.save(tmp_path / "model")
        for copy in (ob.models.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
            np.testing.assert_array_equal(
                getattr(copy, method)(frame), getattr(model, method)(frame)
            )
            for name, value in vars(model).items():
                if name != "cv" and not name.startswith("_"):
                    np.testing.assert_equal(getattr(copy, name), value)
    with pytest.raises(ValueError, match=r"Read it with models\.load"):
        ob.load_fit(tmp_path / "model")
    (tmp_path / "model").write_bytes((tmp_path / "model").read_bytes()[:-1] + b"\x55")
    with pytest.raises(ValueError, match="damaged"):
        ob.models.load(tmp_path / "model")


def fit_on_shards(rank, folder, x, y):
    whole = ob.PackedMatrix(folder)
    shard = ob.PackedMatrix(folder / f"{rank}.1bit")
    own = slice(0, 130) if rank == 0 else slice(130, None)
    weights = np.linspace(0.5, 2, len(y))
    covariates = np.cos(np.arange(len(y)))
    labels = np.array(["x", "y", "z"])[classes_of(y, 3)]  # the rows are sorted, so a rank lacks one
    for model, target, refine in (
        (ElasticNet(), y, None),
        (ElasticNet(0.1), y, x),
        (Logistic(cv=3, class_weight="balanced"), labels, None),
    ):
        wanted = model.fit(whole, target, weights, covariates, refine).coef_
        alpha = model.alpha_
        model.fit(
            shard, target[own], weights[own], covariates[own], refine if refine is None else x[own]
        )
        assert model.alpha_ == pytest.approx(alpha) and wanted.any()
        np.testing.assert_allclose(model.coef_, wanted, atol=1e-4)
        assert_identical(torch.from_numpy(model.coef_))
    shuffled = ElasticNet(cv=KFold(3, shuffle=True)).fit(shard, y[own])
    assert_identical(torch.from_numpy(shuffled.coef_))

    with pytest.raises(ValueError, match="y has 169 rows"):
        ElasticNet().fit(shard, y[own][rank:])
    with pytest.raises(ValueError, match="ranks differ"):
        ElasticNet(0.1 + rank).fit(shard, y[own])
    with pytest.raises(ValueError, match="same file"):
        ElasticNet(distributed=True).fit(whole, y)
    with pytest.warns(UserWarning, match="this rank's rows alone"):
        Ridge(1).fit(shard, y[own])
    if rank == 1:
        assert ElasticNet(0.1, distributed=False).fit(shard, y[own]).coef_.any()


def test_ranks_with_their_own_shards_give_the_fit_of_one_process(tmp_path):
    x = activations(300, 120)
    y = (x[:, :3] / x[:, :3].std(0)).sum(1) + torch.randn(300) / 2
    y, order = y.sort()
    x = x[order]
    for rank, rows in enumerate((x[:130], x[130:])):
        ob.pack_matrix(rows, tmp_path / f"{rank}.1bit", bits=3)
    on_ranks(2, fit_on_shards, tmp_path, x, y.double().numpy())
