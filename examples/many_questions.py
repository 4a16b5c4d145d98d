"""Store a wide matrix once at one bit an entry, and then ask it four questions."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch
from sklearn.metrics import r2_score, roc_auc_score
from torch import Tensor

import onebit_torch as ob

ROWS = 2048
COLUMNS = 20_000
torch.manual_seed(0)
loadings = torch.randn(3, COLUMNS) / 4


def activations(rows: int) -> tuple[Tensor, Tensor]:
    """Return sparse, skewed rows, and the three hidden factors that they share."""
    factors = torch.randn(rows, 3)
    return (factors @ loadings + torch.randn(rows, COLUMNS) - 1).relu(), factors


def batches() -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the rows, each with what is known of it. These labels are stored exactly."""
    for _ in range(ROWS // 256):
        x, factors = activations(256)
        yield x, torch.column_stack([score_of(x), factors])


def score_of(x: Tensor) -> Tensor:
    return 2 * x[:, 7] - x[:, 4000] + x[:, 12_345] + 0.2 * torch.randn(len(x))


with tempfile.TemporaryDirectory() as folder:
    X = ob.pack_matrix(batches(), Path(folder, "activations.1bit"), bits=1)
    print(f"times smaller than float32: {32 / X.bits_per_entry:.1f}")
    assert X.labels is not None
    score, factors = X.labels[:, 0], X.labels[:, 1:]
    new_x, new_factors = activations(1024)
    new_score = score_of(new_x)

    lasso = ob.models.ElasticNet().fit(X, score)
    print(f"which columns give the score? {sorted(abs(lasso.coef_).argsort()[-3:].tolist())}")
    print(f"its R² on new rows: {lasso.score(new_x, new_score):.3f}")

    rare = ob.models.Logistic().fit(X, score > 3)
    print(
        f"AUC for a rare label: {roc_auc_score(new_score > 3, rare.decision_function(new_x)):.3f}"
    )

    ridge = ob.models.Ridge().fit(X, factors)
    print(f"R² of a ridge for three factors: {r2_score(new_factors, ridge.predict(new_x)):.3f}")

    pca = ob.models.PCA(3).fit(X)
    print(f"share of the variance in three components: {pca.explained_variance_ratio_.sum():.3f}")
