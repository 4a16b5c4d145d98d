import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from onebit_torch.tables import text
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.table import Table

NAMES = ["größe", "price"]
VALUES = np.array([[1.5, 1234.25], [-2.0, 1_000_000.5], [0.125, 7.0], [30.0, -8.75]])
CLEAN = "größe,price\n1.5,1234.25\n-2,1000000.5\n0.125,7\n30,-8.75\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": EUROPEAN.encode(),
    "european thousands": EUROPEAN.replace("1234", "1.234")
    .replace("1000000", "1 000 000")
    .encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "spaces": CLEAN.replace(",", " , ").replace("1234.25", '"1,234.25"').encode(),
    "thousands": CLEAN.replace("1234.25", '"1,234.25"')
    .replace("1000000.5", '"1,000,000.5"')
    .encode(),
    "title": f"Sales report\n\n{CLEAN}".encode(),
    "padded title": f"Sales report,\n,\n{CLEAN}".encode(),
    "excel's hint": f"sep=;\n{EUROPEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,\n  \n").encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "units": CLEAN.replace("\n", "\n[m],$\n", 1).encode(),
    "totals": f"{CLEAN}Total,1001233\n,\n".encode(),
    "no last newline": CLEAN.strip().encode(),
}


def read(tmp_path, content, **hints):
    path = tmp_path / "table"
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = Table(path, Hints(**hints))
    columns = table.numeric_columns()
    values = np.concatenate([rows.values for rows in table.rows(columns)])
    return [table.names[column] for column in columns], values, table


@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it_reads_as_the_clean_one(tmp_path, form):
    names, values, table = read(tmp_path, FORMS[form])
    assert (names, table.skipped_rows) == (NAMES, 0)
    np.testing.assert_array_equal(values, VALUES)


def test_parquet_npy_and_no_header(tmp_path):
    pyarrow.parquet.write_table(
        pa.table({"note": list("abcd"), **dict(zip(NAMES, VALUES.T, strict=True))}),
        tmp_path / "table",
    )
    names, values, _ = read(tmp_path, None)
    assert names == NAMES and (values == VALUES).all()
    with (tmp_path / "table").open("wb") as file:
        np.save(file, np.asfortranarray(VALUES.astype(">f4")))
    for content in (None, CLEAN.partition("\n")[2]):
        names, values, _ = read(tmp_path, content)
        assert names == ["column1", "column2"] and (values == VALUES).all()


def test_dates_indexes_and_text_are_left_out_and_missing_rows_counted(tmp_path):
    lines = [
        f'{k},2024-01-{k + 1:02},"a,\nb",{k * k},{"NA" if k == 3 else "" if k == 5 else k / 4}'
        for k in range(12)
    ]
    names, values, table = read(tmp_path, "\n".join(["n,when,note,x,y", *lines]))
    assert (names, len(values), table.skipped_rows) == (["x", "y"], 10, 2)
    assert table.left_out == {0: "index", 1: "text", 2: "text"}
    assert table.find("X", "--target") == 3


@pytest.mark.parametrize("cell", ["oops", "inf", "1.2.3", '"1,5"'])
@pytest.mark.parametrize("row", [2, 250_000])
def test_a_bad_cell_is_reported_with_its_line(tmp_path, cell, row):
    content = "title\n\na,b\n" + "1.5,2.5\n" * row + f"\n3,{cell}\n" + "1.5,2.5\n" * 5
    with pytest.raises(ValueError, match=f"line {row + 5}, column 'b'"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "flag", "hints", "first_row"),
    [
        ("a;b\n1,234;5\n2,500;6\n", "--decimal", {"decimal": ","}, [1.234, 5]),
        ("a;b\n1.234;5\n2.500;6\n", "--decimal", {"decimal": ","}, [1234, 5]),
        ("2019,2020,2021\n1.5,2,3\n4,5,6.5\n", "--header", {"header": True}, [1.5, 2, 3]),
        ("size\n1,5\n2,25\n", "--delimiter", {"delimiter": ";"}, [1.5]),
    ],
)
def test_an_ambiguous_form_names_the_flag_that_settles_it(
    tmp_path, content, flag, hints, first_row
):
    with pytest.raises(ValueError, match=flag):
        read(tmp_path, content)
    assert read(tmp_path, content, **hints)[1][0].tolist() == first_row


UNREADABLE = {
    "is empty": b"",
    "no rows of data": b"a,b\n",
    "no numeric column": b"a,b\nx,y\nz,w\n",
    "no row is complete": b"a,b\n1,\n,2\n",
    "Line 4 has 3 cells": b"a,b\n1,5\n3,4\n5,6,7\n8,9\n",
    "'b' is empty at the top": b"a,b\n" + b"7,\n" * 600 + b"1,2\n",
    "damaged gzip": gzip.compress(CLEAN.encode())[:-9],
    "line of over": b"1," * text.MAX_LINE,
    "limit is 20,000": b"1.5," * 20_001 + b"1\n",
    "not a text table": bytes(range(256)),
    "is damaged, or not a table": b"PAR1 and nothing more",
    "npy file is damaged": b"\x93NUMPY\x01\x00F\x00"
    + b"{'descr': '<f8', 'fortran_order': False, 'shape': (9999999999, 9), }".ljust(70),
}


@pytest.mark.parametrize("message", UNREADABLE)
def test_an_unreadable_file_is_named_with_the_cause(tmp_path, message):
    with pytest.raises(ValueError, match=f"table.*{message}"):
        read(tmp_path, UNREADABLE[message])


def test_pickled_arrays_are_never_loaded(tmp_path):
    with (tmp_path / "table").open("wb") as file:
        np.save(file, np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="objects"):
        read(tmp_path, None)
