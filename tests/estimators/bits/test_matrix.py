"""The products that are taken on the bits, against those of the decoded and of the exact rows."""

import pytest
import torch

import onebit_torch as ob
from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.bits.noise import pair_variances
from tests.estimators.bits.tables import given


def matrix_of(x, bits):
    totals = given(ob.Covariance(bits=bits, keep="bits"), x).totals()
    return RotatedSketch.of(totals.held.parts[0], len(x))


@pytest.mark.parametrize("bits", [1, 2, 5, 8])
def test_products_equal_those_of_the_decoded_rows(bits, device):
    matrix = matrix_of(torch.randn(2500, 70, device=device).cumsum(0), bits)
    decoded = matrix.dense_columns().double()
    vector = torch.randn(matrix.rows, device=device) ** 3
    close = {"rtol": 1e-5, "atol": 1e-5}
    torch.testing.assert_close(
        matrix.transposed_times(vector[:, None])[:, 0], decoded @ vector.double(), **close
    )
    some = torch.tensor([69, 3, 4], device=device)
    found = matrix.restricted(some).gram(matrix.restricted(slice(2, 40)))
    torch.testing.assert_close(found.double(), decoded[some] @ decoded[2:40].T, **close)


@pytest.mark.parametrize("bits", [1, 2, 3, 6])
@pytest.mark.parametrize("rho", [0.3, -0.7, 0.95])
def test_correlations_are_unbiased_and_know_their_noise(bits, rho):
    first = torch.randn(2048, 300)
    second = rho * first + (1 - rho**2) ** 0.5 * torch.randn(2048, 300)
    x = torch.cat([first, second], 1)
    matrix, exact = matrix_of(x, bits), x.T.corrcoef().diagonal(300)
    left, right = matrix.restricted(slice(0, 300)), matrix.restricted(slice(300, 600))
    found = left.correlations(right)
    scores = (found.diagonal() - exact) / pair_variances(left, right, found).diagonal().sqrt()
    assert scores.mean().abs() < 4 / 300**0.5
    assert 0.7 < scores.std() < 1 + 4 / 600**0.5
    if bits == 1 and abs(rho) > 0.5:  # the control: the decoded rows share their noise
        assert (left.gram(right).diagonal() - exact).mean().abs() > 0.05


@pytest.mark.parametrize("bits", [1, 2, 8])
def test_equal_columns_have_a_correlation_of_one(bits):
    x = torch.randn(3000, 1) * torch.tensor([1, 1, -4, 0]) + 7
    matrix = matrix_of(x, bits)
    found = matrix.correlations(matrix)[0]
    torch.testing.assert_close(found, torch.tensor([1.0, 1, -1, 0]), rtol=0, atol=2e-3)
