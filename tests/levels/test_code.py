"""What the scheme promises of its bits and its error."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import onebit_torch as ob
from tests.levels.tables import activations, column_errors, genotypes, mixed_columns

SIGN_ERROR = 1 - 2 / math.pi


@pytest.mark.parametrize("make", [activations, torch.randn, lambda n, d: mixed_columns(n, d // 11)])
def test_any_budget_is_kept_and_more_bits_give_less_error(make):
    x = make(3000, 220)
    errors = []
    for bits in (0.5, 0.8, 1.05, 1.5, 2, 3.3, 6, 8):
        matrix = ob.pack_matrix(x, bits=bits)
        assert matrix.bits_per_entry <= bits
        assert matrix.bits_per_entry > 0.94 * bits or bits > 4
        errors.append(float(column_errors(matrix, x).nanmean()))
    assert errors == sorted(errors, reverse=True) and errors[-1] < 3e-4


def test_activations_get_under_half_the_error_of_rotated_rows(tmp_path):
    x = activations(4096, 512)
    with ob.PackedWriter(tmp_path / "rotated.1bit") as writer:
        writer.write(x)
    rotated = ob.PackedMatrix(tmp_path / "rotated.1bit")
    levels = ob.pack_matrix(x, bits=rotated.bits_per_entry)
    assert column_errors(levels, x).mean() < column_errors(rotated, x).mean() / 2


@pytest.mark.parametrize("others", [0, 300])
def test_no_gaussian_column_is_worse_than_its_sign(others):
    x = torch.cat([5 + torch.randn(4096, 100), activations(4096, others)], 1)
    matrix = ob.pack_matrix(x, bits=1)
    centred = x[:, :100] - x[:, :100].mean(0)
    of_signs = 1 - centred.abs().mean(0).square() / centred.square().mean(0)
    assert (column_errors(matrix, x)[:100] <= of_signs + 1e-4).all()
    assert of_signs.mean() == pytest.approx(SIGN_ERROR, abs=0.002)
    assert matrix.bits_per_entry < (1 if others else 1.03)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_columns_of_few_values_are_exact(dtype):
    x = genotypes(2000, 300).to(dtype)
    x[:, :100] = (x[:, :100] - x[:, :100].mean(0)) / x[:, :100].std(0)
    x[:, 100:200] = x[:, 100:200].where(torch.rand(2000, 100) > 0.02, x[:, 100:200].mean(0))
    x[:, 200] = torch.randn(32, dtype=dtype)[torch.randint(32, (2000,))]
    x[5, 201] = 1e30
    matrix = ob.pack_matrix(x, bits=2)
    assert torch.equal(matrix.to_dense(), x) and matrix.relative_error == 0
    assert matrix.bits_per_entry < 1.6
    assert not torch.equal(ob.pack_matrix(x, bits=0.8).to_dense(), x)


def test_indicators_are_exact_beside_other_columns():
    x = torch.cat([(torch.rand(3000, 40) < torch.rand(40) ** 4).float(), torch.randn(3000, 40)], 1)
    assert torch.equal(ob.pack_matrix(x, bits=1.5)[:, :40], x[:, :40])


def test_drifting_rows_and_late_columns_are_as_good_as_even_ones():
    rows = 14_000
    x = torch.randn(rows, 80) * torch.linspace(1, 30, rows)[:, None]
    x[:, :20] += torch.linspace(0, 100, rows)[:, None]
    x[:, 20:40] = x[:, 20:40].sort(0).values
    x[:9000, 40:60] = 0
    matrix = ob.pack_matrix(x.split(100), bits=2)
    assert column_errors(matrix, x).max() < 0.13
    assert column_errors(matrix, x, slice(9000, None))[40:].max() < 0.16
    assert not matrix[:8192, 40:60].any()


@pytest.mark.parametrize(
    "make", [torch.randn, activations, lambda n, d: torch.randn(n, d).sub(2).relu()]
)
@pytest.mark.parametrize("factor", [1e3, 1e12])
def test_outliers_do_not_drown_the_other_values(make, factor):
    clean = make(3000, 100)
    x = clean.clone()
    x[:3] *= factor
    x[3, ::2] = -9.9 * factor
    matrix = ob.pack_matrix(x, bits=2)
    expected = column_errors(ob.pack_matrix(clean, bits=1.8), clean).mean()
    assert column_errors(matrix, x, slice(4, None)).mean() < 1.3 * expected
    assert (matrix[:4] - x[:4]).norm() < 1e-3 * x[:4].norm()
    assert matrix.bits_per_entry <= 2


def test_many_rows_in_the_wrong_units_cost_bits_and_say_so():
    x = torch.randn(3000, 100)
    x[::20] *= 1e4
    with pytest.warns(UserWarning, match=r"takes [34]\.\d+ bits an entry, not 1"):
        matrix = ob.pack_matrix(x)
    assert column_errors(matrix, x, torch.arange(3000) % 20 > 0).mean() < 0.42


@pytest.mark.parametrize(
    ("dtype", "shift", "scale"),
    [(torch.float32, 0, 1e-30), (torch.float32, 0, 1e30), (torch.float64, 1e12, 1e-2)],
)
def test_units_do_not_matter(dtype, shift, scale):
    x = activations(2000, 50).to(dtype)
    expected = column_errors(ob.pack_matrix(x, bits=2), x).mean()
    moved = shift + scale * x
    assert column_errors(ob.pack_matrix(moved, bits=2), moved).mean() < 1.15 * expected


def test_a_model_on_many_like_columns_overshoots_little_on_exact_rows():
    factor = torch.randn(4000, 1)
    x = torch.nn.functional.gelu(factor + 2 * torch.randn(4000, 300) - 1)
    matrix = ob.pack_matrix(x, bits=1)
    torch.testing.assert_close(matrix.to_dense().var(0), x.var(0), rtol=0.01, atol=0)
    model = ob.models.Ridge(1e4).fit(matrix, factor[:, 0])
    overshoot = model.predict(x).std() / model.predict(matrix).std() - 1
    # With least-squares gains it would be about the whole relative error.
    assert 0 < overshoot < 0.7 * matrix.relative_error


@pytest.mark.parametrize("bits", [1, 6])
def test_the_stated_error_is_the_true_one(bits):
    x = activations(9000, 100) + torch.linspace(0, 1, 9000)[:, None]
    matrix = ob.pack_matrix(x, bits=bits)
    true = (matrix.to_dense() - x).square().mean() / x.var(0).mean()
    assert matrix.relative_error == pytest.approx(float(true), rel=0.01)


def test_missing_values_are_refused_by_name_or_set_to_the_mean(tmp_path):
    frame = pd.DataFrame(genotypes(21_000, 3).sort(0).values.numpy(), columns=["a", "b", "c"])
    frame.loc[20_000, "b"] = np.nan
    with pytest.raises(ValueError, match=r"row 20000, column 'b'.*missing='mean'"):
        ob.pack_matrix(frame, tmp_path / "x.1bit")
    assert not list(tmp_path.iterdir())
    for data in (frame, [frame[:7], frame[7:]], frame.astype("Float32")):
        matrix = ob.pack_matrix(data, bits=4, missing="mean")
        assert matrix.names == ["a", "b", "c"]
        np.testing.assert_allclose(matrix.to_dense(), frame.fillna(frame.mean()), rtol=1e-6)
    with pytest.raises(ValueError, match="twice"):
        ob.pack_matrix(iter([frame]), missing="mean")


@pytest.mark.parametrize("bits", [0.4, 9, True, "1", math.nan])
def test_other_budgets_are_refused(bits):
    with pytest.raises(ValueError, match=r"from 0\.5 to 8"):
        ob.pack_matrix(torch.randn(9, 3), bits=bits)


@pytest.mark.parametrize("jump", [lambda x: x + 1000 * torch.randn(x.shape[1]), lambda x: 1e3 * x])
def test_a_jump_of_the_baseline_or_the_units_starts_a_chunk(jump):
    x = torch.randn(3000, 100)
    x[2000:] = jump(x[2000:])
    matrix = ob.pack_matrix([(x, torch.arange(3000))], bits=2)
    assert matrix.bits_per_entry < 2.01 and torch.equal(matrix.labels, torch.arange(3000))
    for rows in (slice(2000), slice(2000, None)):
        assert column_errors(matrix, x, rows).mean() < 0.16


def test_frequent_large_rows_keep_the_others_or_warn():
    x = activations(3000, 100)
    x[::16] *= 100
    with pytest.warns(UserWarning, match="bits an entry"):
        matrix = ob.pack_matrix(x)
    assert column_errors(matrix, x, torch.arange(3000) % 16 > 0).mean() < 0.25
    x[1::4] *= 1e4
    with pytest.warns(UserWarning, match="lose their detail"):
        assert ob.pack_matrix(x).bits_per_entry <= 1


def test_columns_that_are_lost_below_one_bit_are_counted():
    with pytest.warns(UserWarning, match=r"\d+ columns decode as constants"):
        ob.pack_matrix((torch.rand(2, 2000, 50) < 0.5).sum(0), bits=0.5)
