"""Components are those of the exact rows, or come with a warning."""

import warnings

import pytest
import torch

import onebit_torch as ob
from tests.estimators.bits.tables import given

either_form = pytest.mark.parametrize("keep", ["bits", "sums"])

TABLES = 8
DEVIATION = 0.04  # of an eigenvalue's ratio to the exact one, from a block of 64 shared signs


@either_form
@pytest.mark.parametrize(("rows", "loading"), [(12, 1), (33, 0.5), (200, 0.25)])
def test_components_are_right_with_few_rows(keep, rows, loading):
    ratios = []
    for _ in range(TABLES):
        x = torch.randn(rows, 300) + loading * torch.randn(rows, 1) * torch.randn(300)
        _, singular, exact = torch.linalg.svd(x - x.mean(0), full_matrices=False)
        with warnings.catch_warnings(action="error"):
            values, vectors = given(ob.Covariance(keep=keep), x).components(1)
        assert (exact[0] @ vectors).abs() > 0.9
        ratios.append(float(values * (rows - 1) / singular[0] ** 2))
    assert sum(ratios) / TABLES == pytest.approx(1, abs=4 * DEVIATION / TABLES**0.5)


@either_form
@pytest.mark.parametrize("shape", [(33, 500), (2000, 60)])
def test_components_of_noise_get_a_warning(keep, shape):
    with pytest.warns(UserWarning, match="Coding noise hides"):
        given(ob.Covariance(keep=keep), torch.randn(shape)).components(2)
