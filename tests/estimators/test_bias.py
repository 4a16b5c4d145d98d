"""Streams on which an estimate once kept a bias however many rows came."""

import pytest
import torch

import onebit_torch as ob
from tests.estimators.harness import fed

QUANTIZERS = {
    "default": lambda: None,
    "subtractive": ob.Quantizer,
    "plain": lambda: ob.Quantizer(2, "plain"),
}
each_quantizer = pytest.mark.parametrize("quantizer", QUANTIZERS.values(), ids=QUANTIZERS)


def batches(*parts, size=4096):
    return zip(*(part.split(size) for part in parts), strict=True)


@each_quantizer
def test_a_rare_column_keeps_its_coefficient(quantizer):
    x = torch.cat([(torch.rand(1_000_000, 1) < 0.002).float(), torch.randn(1_000_000, 2)], 1)
    y = 10 * x[:, 0] + x[:, 1] + 0.1 * torch.randn(len(x))
    for estimator in (
        ob.SparseRegression(quantizer(), quantizer()),
        ob.CompressedSensing(quantizer()),
    ):
        fit = fed(estimator, batches(x, y)).compute()
        early = 0.5 * 10 * 32768 / len(x)  # the most that clipping the first rows can take
        assert abs(fit.coef[0] - 10) < 4 * fit.standard_errors[0] + early < 4  # clipping took 4.4


@each_quantizer
@pytest.mark.parametrize("order", ["sorted", "by size", "alternating"])
def test_no_order_of_rows_leaves_a_bias(quantizer, order):
    common = torch.distributions.StudentT(5).sample((300_000, 1))
    x = common * torch.tensor([1.0, -2.0, 0.5]) + torch.randn(len(common), 3)
    x = x[(x[:, 0].abs() if order == "by size" else x[:, 0]).argsort()]
    if order == "alternating":
        x = torch.stack([x, x.flip(0)], 1).flatten(0, 1)[: len(x)]
    estimator = fed(ob.Covariance(quantizer(), 0), batches(x))
    error = (estimator.compute() - x.T.cov()).abs()
    assert (error < 4 * estimator.standard_errors() + 2e-3 * x.T.cov().abs()).all()


def test_the_automatic_scale_stops_clipping_unless_it_has_a_horizon():
    x, growing, fixed = torch.randn(40_000, 4) ** 3, ob.Quantizer(), ob.Quantizer(horizon=256)
    assert growing.encode(x[:256]).clipped > 0
    assert growing.encode(x).clipped == 0 < fixed.encode(x).clipped


@pytest.mark.parametrize("bits", [1, 4])
@pytest.mark.parametrize("name", ["identity", "orthogonal", "wide", "rank one"])
def test_a_small_matrix_seen_many_times_is_recovered(name, bits):
    orthogonal = torch.linalg.qr(torch.randn(12, 12)).Q
    matrix = {
        "identity": torch.eye(12),
        "orthogonal": orthogonal,
        "wide": orthogonal[:3],
        "rank one": torch.outer(*orthogonal[:2]),
    }[name]
    rows, cols = (torch.randint(side, (500 * matrix.numel(),)) for side in matrix.shape)
    values = matrix[rows, cols] + 0.1 * torch.randn(len(rows))
    fit = fed(ob.MatrixCompletion(matrix.shape, bits=bits), [(rows, cols, values)]).compute()
    assert (fit.dense() - matrix).norm() < 0.08 * matrix.norm()
    assert name != "rank one" or fit.left.shape[1] == 1
