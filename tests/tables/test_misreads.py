"""Files that a lenient parser would misread without a word. Each is read right, or refused."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest

from onebit_torch.tables import text
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.table import Table


@pytest.fixture
def read(tmp_path):
    def read(content, transpose=False, **hints):
        if content is not None:
            (tmp_path / "t").write_text(content)
        table = Table(tmp_path / "t", Hints(**hints))
        if transpose:
            table.transpose()
        scan = table.scan(table.numeric_columns())
        return np.concatenate([values for values, _ in scan.blocks()]).tolist(), table

    return read


def mtx(kind, body):
    return f"%%MatrixMarket matrix {kind}\n% a remark\n\n{body}"


@pytest.mark.parametrize("field", ["real", "integer"])
@pytest.mark.parametrize(
    ("typed", "meant"),
    [("1.5D+02", 150), ("25d-1", 2.5), ("1e+05", 1e5), ("-.5E1", -5), ("3. % ok", 3), ("7\n", 7)],
)
def test_a_matrix_market_value_is_read_at_its_size(read, field, typed, meant):
    assert read(mtx(f"coordinate {field} general", f"1 1 1\n 1\t1 {typed}"))[0] == [[meant]]
    assert read(mtx(f"array {field} general", f"1 1\n{typed}\n"))[0] == [[meant]]


@pytest.mark.parametrize(
    "entry",
    ["1 1 " + value for value in ("1,5", "0x10", "1_000", "1.5+02", "1/2", "1e", "1.5Q2", "1 000")]
    + ["1 1.5 2", "1 1e1 2", "1 1"],
)
def test_any_other_matrix_market_entry_is_refused_with_its_line(read, monkeypatch, entry):
    monkeypatch.setattr(text, "CHUNK", 40)
    with pytest.raises(ValueError, match="line 55 is not like"):
        read(mtx("coordinate real general", "9 9 51\n" + "2 2 1\n" * 50 + entry))


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("coordinate real general", "2 2 2\n1 1 5\n"),
        ("coordinate real general", "2 2 1\n1 1 5\n2 2 5\n"),
        ("coordinate real general", "2 2 1e1\n1 1 5\n"),
        ("coordinate pattern general", "2 2 1\n1 1 5\n"),
        ("coordinate real symmetric", "2 2 2\n1 2 5\n2 1 5\n"),
        ("coordinate complex general", "2 2 1\n1 2 5 1\n"),
        ("array real general", "2 1\n1 2\n3 4\n"),
        ("array real general", "2 2\n1\n2\n3\n"),
        ("array real general", "1 2\n1\n2\n3\n"),
        ("array real symmetric", "2 2\n1\n2\n"),
        ("array real symmetric", "2 2\n1\n2\n2\n3\n"),
    ],
)
def test_a_matrix_market_file_must_hold_what_it_announces(read, kind, body):
    with pytest.raises(ValueError, match="Matrix Market"):
        read(mtx(kind, body))


def test_a_triangle_is_mirrored(read):
    assert read(mtx("array real symmetric", "2 2\n1\n2\n3\n"))[0] == [[1, 2], [2, 3]]
    assert read(mtx("array real skew-symmetric", "2 2\n2\n"))[0] == [[0, -2], [2, 0]]
    assert read(mtx("coordinate pattern symmetric", "2 2 2\n1 1\n2 1\n"))[0] == [[1, 1], [1, 0]]
