"""The held rows, rotated back, are the rows that came."""

import pytest
import torch

import onebit_torch as ob
from onebit_torch.estimators.bits.matrix import RotatedSketch
from onebit_torch.estimators.bits.row_map import row_map
from tests.estimators.bits.tables import given


def merged_parts(kind, x, y):
    """Blocks of every size, from a stream, from one long packet, and from merges of merges."""

    def part(rows):
        return given(kind(keep="bits", bits=8), x[rows], y[rows]).coded_copy()

    first = part(slice(0, 1100))
    second = part(slice(1100, 1101)).merge(part(slice(1101, 1700)))
    total = first.merge(second)
    total.update(x[1700:], ob.Quantizer(8, "rotated_columns").encode(y[1700:]))
    return total


@pytest.mark.parametrize("about_zero", [False, True])
@pytest.mark.parametrize("kind", [ob.SparseRegression, ob.CompressedSensing])
def test_it_gives_back_the_rows_and_has_a_transpose(kind, about_zero, device):
    x = torch.randn(4100, 6, device=device) + torch.linspace(0, 9, 4100, device=device)[:, None]
    held = merged_parts(kind, x, x[:, 0]).totals().held
    matrix = RotatedSketch.of(held.parts[0], len(x), about_zero)
    rows = row_map(held, about_zero)
    found = rows.as_rows(matrix.dense_columns()).T * matrix.std.float() * len(x) ** 0.5
    torch.testing.assert_close(found, x - x.mean(0) * (not about_zero), rtol=0, atol=0.1)
    left, right = torch.randn(2, len(x), device=device), torch.randn(2, matrix.rows, device=device)
    products = left @ rows.as_rows(right).T, rows.as_held(left) @ right.T
    torch.testing.assert_close(*products, rtol=1e-4, atol=1e-3)


def test_a_rare_event_is_in_its_own_row_again():
    x = torch.eye(600, 50)
    held = given(ob.Covariance(keep="bits"), x).totals().held
    rotated = RotatedSketch.of(held.parts[0], len(x)).dense_columns()
    assert row_map(held).as_rows(rotated).diagonal().min() > 0.9 > 10 * rotated.abs().max()


@pytest.mark.parametrize("decay", [None, 0.9])
@pytest.mark.parametrize("keep", ["bits", "sums"])
def test_a_state_whose_counts_disagree_with_its_rows_is_refused(keep, decay):
    options = {"keep": keep} if decay is None else {"decay": decay}
    x = torch.randn(1000, 7)
    state = given(ob.SparseRegression(**options), x, x[:, 0]).coded_copy().state_dict()
    estimator = ob.SparseRegression(**options)
    for samples in (0, 999, 1001, 1000 ^ 4096, -1000):
        counts = torch.cat([torch.tensor([samples]), state["counts"][1:]])
        with pytest.raises(ValueError, match="samples"):
            estimator.load_state_dict(state | {"counts": counts})
    assert estimator.n_samples == 0
    estimator.load_state_dict(state)
    assert estimator.n_samples == 1000


def test_a_layout_that_disagrees_with_the_bits_is_refused():
    x = torch.randn(4100, 6)
    state = merged_parts(ob.SparseRegression, x, x[:, 0]).state_dict()
    doubled = {name: 2 * state[name] for name in ("counts", "weights")}
    damaged = [doubled, {"layout": state["layout"][1:]}]
    for field in range(4):
        layout = state["layout"].clone()
        layout[1, field] += 3
        damaged.append({"layout": layout})
    for change in damaged:
        with pytest.raises(ValueError, match="disagrees with its rows"):
            ob.SparseRegression().load_state_dict(state | change)
