"""`PackedMatrix`, and files of levels as a data set."""

import pickle
import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import onebit_torch as ob
from tests.levels.tables import activations, mixed_columns


def write(path, x, labels=None, **options):
    with ob.PackedWriter(path, **options) as writer:
        writer.write(x, labels)


@pytest.fixture(params=["memory", "levels", "rotated", "basis", "columns", "shards"])
def packed(request, tmp_path, device):
    """A matrix, and its values as the data set decodes them."""
    x = mixed_columns(6000, 6) if request.param in ("memory", "levels") else activations(900, 66)
    path = tmp_path / "x.1bit"
    options = {"rotated": {}, "basis": {"basis": True}, "columns": {"quantizer": ob.Quantizer()}}
    write(path, x, **options.get(request.param, {"scheme": "levels", "bits": 1.5}))
    if request.param == "shards":
        write(tmp_path / "x10.1bit", x[:333])
        write(tmp_path / "x2.1bit", x[:0], scheme="levels")
        write(tmp_path / "x3.1bit", x[:500] + 1, scheme="levels", bits=3)
        path = tmp_path
    matrix = ob.pack_matrix(x, bits=1.5) if request.param == "memory" else ob.PackedMatrix(path)
    return matrix.to(device), ob.PackedDataset(path)[:].to(device)


def test_products_are_those_of_the_decoded_matrix(packed):
    matrix, dense = packed
    rows, columns = matrix.shape
    sizes = dense.double().abs()
    for shape in ((), (1,), (7,), (70,)):
        v = torch.randn(columns, *shape, device=dense.device)
        r = torch.randn(rows, *shape, device=dense.device)
        for found, wanted, size in (
            (matrix @ v, dense.double() @ v.double(), sizes @ v.abs().double()),
            (matrix.T @ r, dense.double().T @ r.double(), sizes.T @ r.abs().double()),
        ):
            assert found.shape == wanted.shape and found.dtype == torch.float32
            assert ((found - wanted).abs() <= 1e-6 * size).all()
        assert torch.equal((r.t() @ matrix).t(), matrix.T @ r)
        assert torch.equal((v.t() @ matrix.T).t(), matrix @ v)
    assert isinstance(matrix @ np.ones(columns), np.ndarray)
    assert (np.ones(rows) @ matrix).dtype == np.float64
    with pytest.raises(ValueError, match="vector of 66 numbers"):
        matrix @ torch.ones(rows)


def test_rows_and_columns_are_those_of_the_decoded_matrix(packed):
    matrix, dense = packed
    assert torch.equal(matrix.to_dense(), dense) and matrix.shape == dense.shape
    mask = torch.rand(len(dense)) < 0.01
    every = slice(None)
    for index in (
        *(3, -1, slice(5, 700, 7), [8, 0, 8, len(dense) // 2], mask, [], (2, 5)),
        *((every, 10), (every, [65, 10, 10]), (every, slice(3, 9)), (mask, slice(2)), (every, [])),
    ):
        torch.testing.assert_close(matrix[index], dense[index])
    for index in (len(dense), (0, 66), 0.5, (0, 0, 0)):
        with pytest.raises(IndexError):
            matrix[index]
    assert torch.equal(pickle.loads(pickle.dumps(matrix))[:9], matrix[:9])


def test_a_product_passes_its_gradient_on():
    matrix = ob.pack_matrix(activations(200, 9), bits=4)
    weight = torch.randn(9, 2, requires_grad=True)
    (matrix @ weight).square().sum().backward()
    dense = matrix.to_dense()
    torch.testing.assert_close(weight.grad, 2 * dense.T @ dense @ weight, rtol=1e-4, atol=1e-3)


def test_batches_give_the_same_file_as_the_array(tmp_path):
    x = activations(9500, 70)
    labels = torch.arange(9500)
    whole = ob.pack_matrix(x.numpy(), tmp_path / "a.1bit")
    assert whole.nbytes == (tmp_path / "a.1bit").stat().st_size and whole.labels is None
    assert ob.pack_matrix(iter(x.split(333))).fingerprint == whole.fingerprint
    labelled = ob.pack_matrix(DataLoader(TensorDataset(x, labels), 256), tmp_path / "b.1bit")
    assert torch.equal(labelled.labels, labels)
    assert labelled.bits_per_entry == pytest.approx(whole.bits_per_entry, abs=0.001)
    for rows, numbers in DataLoader(ob.PackedDataset(tmp_path / "b.1bit"), 4000, shuffle=True):
        assert torch.equal(rows, whole[numbers])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64, torch.uint8])
def test_a_data_set_keeps_the_shape_and_type_of_its_rows(tmp_path, dtype):
    x = torch.randint(4, (600, 3, 5)).to(dtype)
    write(tmp_path / "x.1bit", x, scheme="levels", bits=4)
    found = ob.PackedDataset(tmp_path / "x.1bit")[:]
    torch.testing.assert_close(found, x if dtype.is_floating_point else x.float(), rtol=0, atol=0)
    assert ob.PackedMatrix(tmp_path / "x.1bit").shape == (600, 15)


def test_levels_refuse_what_needs_an_unbiased_code(tmp_path):
    path = tmp_path / "x.1bit"
    ob.pack_matrix(torch.randn(99, 4), path)
    with pytest.raises(ValueError, match="do not average out"):
        ob.PackedDataset(path, noise=True)
    with pytest.raises(ValueError, match=r"onebit_torch\.models"):
        ob.PackedDataset(path).feed(ob.Covariance())
    for options in ({"basis": True}, {"seed": 1}, {"quantizer": ob.Quantizer()}):
        with pytest.raises(ValueError, match="Levels have no"):
            ob.PackedWriter(path, scheme="levels", **options)


def test_a_damaged_or_cut_file_never_gives_other_values(tmp_path):
    path = tmp_path / "x.1bit"
    write(path, mixed_columns(300, 1), torch.arange(300), scheme="levels", bits=3)
    whole = path.read_bytes()
    chance = random.Random(0)
    for trial, place in enumerate(chance.sample(range(len(whole)), 300)):
        changed = bytearray(whole[:place] if trial % 10 == 0 else whole)
        if trial % 10:
            changed[place] ^= 1 << chance.randrange(8)
        damaged = tmp_path / f"{trial}.1bit"
        damaged.write_bytes(changed)
        with pytest.raises(ValueError, match="damaged"):
            matrix = ob.PackedMatrix(damaged)
            matrix @ torch.ones(11), matrix.labels


def test_a_failed_packing_leaves_the_older_file(tmp_path):
    path = tmp_path / "x.1bit"
    before = ob.pack_matrix(torch.randn(99, 4), path).fingerprint
    for bad in ([torch.randn(9, 4), torch.randn(9, 5)], [], torch.ones(3), [[1.0, 2.0]], "x.csv"):
        with pytest.raises(ValueError):
            ob.pack_matrix(bad, path)
    assert ob.PackedMatrix(path).fingerprint == before and len(list(tmp_path.iterdir())) == 1
