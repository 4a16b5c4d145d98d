"""Arrays, DataFrames and lists, as users have them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

import onebit_torch as ob
from tests.estimators.harness import fed

X = 1.7e9 + 5 * np.random.default_rng(0).normal(size=(300, 3))  # float32 would round it to 128
FRAME = pd.DataFrame(X - 1.7e9, columns=["a", "b", "c"])
Y = 2 * FRAME["a"] - FRAME["c"]
FORMS = {
    "reversed": lambda: X[::-1].copy()[::-1],
    "reversed columns": lambda: X[:, ::-1].copy()[:, ::-1],
    "big-endian": lambda: X.astype(">f8"),
    "read-only": lambda: np.frombuffer(X.tobytes()).reshape(X.shape),
    "long double": lambda: X.astype(np.longdouble),
    "list": X.tolist,
    "list of arrays": lambda: list(X),
    "nothing masked": lambda: np.ma.masked_less(X, 0),
    "DataFrame": lambda: pd.DataFrame(X),
    "nullable": lambda: pd.DataFrame(X).astype("Float64"),
    "Arrow": lambda: pa.table(dict(zip("abc", X.T, strict=True))),
}


def covariance(x):
    return fed(ob.Covariance(ob.Quantizer(seed=0)), [(x,)]).compute()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_what_the_tensor_gives(form, tmp_path):
    x = torch.from_numpy(X)
    assert torch.equal(covariance(form()), covariance(x))
    assert len({ob.Quantizer(seed=0).encode(v).to_bytes() for v in (form(), x)}) == 1
    with ob.PackedWriter(tmp_path / "a.1bit") as writer:
        writer.write(form(), form())
    assert torch.equal(ob.PackedDataset(tmp_path / "a.1bit")[:][1], x)


def test_a_series_is_read_by_place_and_not_by_its_index():
    part = pd.Series(X[:, 0]).iloc[100:]
    assert torch.equal(covariance(part), covariance(torch.from_numpy(X[100:, 0])))
    ids = pd.Series(np.arange(300) % 5).iloc[100:]
    assert fed(ob.MatrixCompletion((5, 5)), [(ids, ids[::-1], part)]).n_samples == 200
    assert ob.Quantizer(scale=pd.Series([9.0, 1.0, 2.0]).iloc[1:]).scale.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ma.masked_greater(X, 1.7e9), "masked"),
        (list(np.ma.masked_greater(X, 1.7e9)), "masked"),
        (FRAME.assign(b="1.5"), "text"),
        (FRAME.assign(b=pd.Timestamp(0)), "numbers"),
        (FRAME.assign(b=np.nan), r"\(NaN\) at row 0, column 1"),
        (FRAME.assign(b=pd.array([True, None] * 150)), "NaN"),
        ([[1.0, None]], "NaN"),
        ([[1.0, 2.0], [3.0]], "equal length"),
    ],
)
def test_what_is_not_a_number_is_refused_by_its_name(values, message):
    for take in (ob.Covariance().update, ob.Quantizer().encode):
        with pytest.raises(ValueError, match=message):
            take(values)


def test_nan_is_named_in_every_place():
    rows, bad = torch.zeros(4, dtype=torch.long), torch.tensor([1, torch.nan, 2, 3])
    for call in (
        lambda: ob.MatrixCompletion((2, 2)).update(bad, rows, rows),
        lambda: ob.MatrixCompletion((2, 2)).update(rows, rows, bad),
        lambda: ob.SparseRegression().update(torch.ones(4, 2), bad),
        lambda: ob.Covariance().update(ob.Quantizer().encode(bad, check_finite=False)),
        lambda: fed(ob.MatrixCompletion((2, 2), check_finite=False), [(rows, rows, bad)]).compute(),
    ):
        with pytest.raises(ValueError, match="NaN"):
            call()


@pytest.mark.parametrize("kind", [ob.SparseRegression, ob.CompressedSensing])
def test_columns_are_matched_by_name(kind, tmp_path):
    shuffled, resumed = FRAME[["c", "a", "b"]], kind(bits=8)
    resumed.load_state_dict(fed(kind(bits=8), [(FRAME[:150], Y[:150])]).state_dict())
    fed(resumed, [(shuffled[150:], Y[150:])]).compute().save(tmp_path / "fit")
    fit = ob.load_fit(tmp_path / "fit")
    assert fit.names == ["a", "b", "c"]
    assert fit.coef.tolist() == pytest.approx([2, 0, -1], abs=0.01)
    assert torch.equal(fit.predict(shuffled.assign(note="text")), fit.predict(FRAME.to_numpy()))
    for refused in (
        lambda: fit.predict(FRAME[["a", "b"]]),
        lambda: resumed.update(FRAME.rename(columns={"c": "z"}), Y),
    ):
        with pytest.raises(ValueError, match=r"lacks the columns \['c'\]"):
            refused()
    with pytest.raises(ValueError, match="another order"):
        resumed.merge(fed(kind(bits=8), [(shuffled, Y)]))
    assert resumed.n_samples == 300


def test_the_writer_keeps_and_follows_a_frames_names(tmp_path):
    with ob.PackedWriter(tmp_path / "a.1bit", ob.Quantizer(8)) as writer:
        writer.write(FRAME[:150])
        writer.write(FRAME[["c", "a", "b"]][150:])
    data = ob.PackedDataset(tmp_path / "a.1bit")
    assert data.names == ["a", "b", "c"]
    assert np.abs(data[:].numpy() - FRAME.to_numpy()).mean() < 0.1
