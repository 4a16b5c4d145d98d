import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from onebit_torch.tables import text
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.table import Table


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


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
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"README.md": "about", "data/table.csv": CLEAN, "__MACOSX/._table.csv": ""}),
    "aligned": re.sub("(?m)^|,", "   ", CLEAN).encode(),
    "numpy's header": f"# {CLEAN}".replace(",", " ").encode(),
    "colons": CLEAN.replace(",", "::").encode(),
    "r's row names": re.sub(
        r"\n(?=(.{3}))", lambda m: f'\n"r {m.start()}" ', CLEAN.replace(",", " ")
    ).encode(),
    "footer": f"{CLEAN}\nSource: a survey\nSee also, for example, page 2\n".encode(),
    "padded footer": f"{CLEAN},\nSource: a survey,\n".encode(),
    "preamble": f"Report\nRows,4\nMade by us\n\n{CLEAN}".encode(),
    "tickers": CLEAN.replace("\n", "\nZZZ,ZZZ\n", 1).encode(),
    "money": CLEAN.replace("1234.25", '"$1,234.25"').replace("-8.75", "(8.75 €)").encode(),
    "percent": CLEAN.replace("0.125", "12.5%").replace("-2,", "2-,").encode(),
    "unlabelled totals": f"{CLEAN}29.625,1001233\n".encode(),
    "totals and means": f"{CLEAN}Summe,1001233\nAverage,250308.25\n".encode(),
    "totals first": CLEAN.replace("\n", "\n29.625,1001233\n", 1).encode(),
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
        ("639 519 595\n916 892 516\n", "--delimiter", {"delimiter": " "}, [639, 519, 595]),
        ("1990,2005\n1.5,2\n4,6.5\n", "--header", {"header": True}, [1.5, 2]),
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
    "holds 2 files": zipped({"a.csv": CLEAN, "b.csv": CLEAN}),
    "torch.save": zipped({"x/data.pkl": ""}),
    "archive is damaged": zipped({"a.csv": CLEAN})[:-30],
    "Line 6 has 1 cells": f"{CLEAN}4.5\n".encode(),
    "line 2, column 'r'": b"u,r\nu0,#DIV/0!\nu1,5\nu2,3\nu3,4\n",
    "no rows of data": b"a,b\n",
    "no numeric column": b"a,b\nx,y\nz,w\n",
    "no row is complete": b"a,b\n1,\n,2\n",
    "Line 4 has 3 cells": b"a,b\n1,5\n3,4\n5,6,7\n8,9\n",
    "'b' is empty at the top": b"a,b\n" + b"7,\n" * 600 + b"1,2\n",
    "damaged gzip": gzip.compress(CLEAN.encode())[:-9],
    "line of over": gzip.compress(b"1," * text.MAX_LINE, 1),
    "limit is 2,097,152": b"1," * 2**21 + b"1\n",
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


def test_typed_formats_read_as_the_clean_table(tmp_path):
    path, columns = tmp_path / "table", dict(zip(NAMES, VALUES.T.copy(), strict=True))

    def check(names):
        found = read(tmp_path, None)
        assert found[0] == names and (found[1] == VALUES).all()

    pyarrow.feather.write_feather(pa.table(columns), path)
    check(NAMES)
    pyarrow.parquet.write_table(pa.table({"emb": VALUES.tolist()}), path)
    check(["emb[0]", "emb[1]"])
    safetensors.torch.save_file({"x": torch.tensor(VALUES)}, path)
    check(["column1", "column2"])
    with path.open("wb") as file:
        np.savez_compressed(file, **columns)
    check(NAMES)
    book = openpyxl.Workbook()
    for row in (["Sales"], [], NAMES, *VALUES.tolist(), ["Total", VALUES[:, 1].sum()]):
        book.active.append(row)
    book.save(path)
    check(NAMES)
    path.unlink()
    path.mkdir()
    for part in (0, 2):
        pyarrow.parquet.write_table(pa.table(columns).slice(part, 2), path / f"{part}.parquet")
    check(NAMES)


def lines_of(header, rows=20, label="n{}"):
    values = np.random.default_rng(0).normal(3, 0.5, (rows, header.split("\n")[0].count(",")))
    return [
        header,
        *(",".join([label.format(k), *map("{:.2f}".format, v)]) for k, v in enumerate(values)),
    ]


@pytest.mark.parametrize(
    ("header", "names", "skipped"),
    [
        ("country,1990,1995,2005", ["1990", "1995", "2005"], 0),
        ("sample,702.5,701.1,699.8", ["702.5", "701.1", "699.8"], 0),
        ("name,a,b\nn7,,\nn8,NA,NA", ["a", "b"], 2),
        ("Price,Close,High\nTicker,ZZZ,ZZZ\nDate,,", ["Close", "High"], 0),
        ("a,a,a,b", ["a", "a", "b"], 0),
        ("Price,Close,Close\nTicker,AA,BB", ["AA", "BB"], 0),
        (",left,,right,\nname,x,y,x,y", ["left x", "left y", "right x", "right y"], 0),
    ],
)
def test_a_header_is_found_whatever_it_holds(tmp_path, header, names, skipped):
    found, values, table = read(tmp_path, "\n".join(lines_of(header)))
    assert (found, len(values), table.skipped_rows) == (names, 20, skipped)


def test_a_row_that_is_only_called_total_is_kept(tmp_path):
    _, values, table = read(tmp_path, "\n".join([*lines_of("firm,a,b"), "Total,4.1,1.9"]))
    assert len(values) == 21 and "does not add up" in table.notes[0]


def test_identifiers_and_times_are_left_out_and_a_real_first_column_is_kept(tmp_path):
    rows = (
        f"{k},{900 + 7 * k},{k % 3},{10**9 + k},{k / 3},{k % 5},{k > 4},{k % 3}{'+' * (k % 3 == 2)}"
        for k in range(12)
    )
    header = "dose,customer_id,storeId,created_at,index,paid,garden,children"
    names, values, table = read(tmp_path, "\n".join([header, *rows]))
    assert names == ["dose", "index", "paid", "garden"] and values[:, 3].sum() == 7
    assert table.left_out == {1: "identifier", 2: "identifier", 3: "date", 7: "text"}


ODD_LINES = {
    "": "blank",
    ",,": "blank",
    "  ": "blank",
    "n1,,": "missing values",
    "n2,NA,1.5": "missing values",
    '"two\nlines",1.25,2': "used",
}


@given(
    st.lists(st.tuples(st.integers(1, 21), st.sampled_from(list(ODD_LINES))), max_size=8),
    st.booleans(),
)
def test_every_line_is_used_or_counted_with_its_reason(tmp_path_factory, insertions, framed):
    lines, wanted = lines_of("name,a,b"), Counter(used=20, header=1)
    for place, line in insertions:
        lines.insert(place, line)
        wanted.update([ODD_LINES[line], *["inside a quoted cell"] * line.count("\n")])
    if framed:
        lines = ["A title", *lines, "A remark"]
        wanted.update(["above the table", "footer"])
    _, values, table = read(tmp_path_factory.mktemp("lines"), content := "\n".join(lines) + "\n")
    assert table.lines == wanted and table.lines.total() == content.count("\n")
    assert len(values) == wanted["used"]


def test_the_ends_of_a_sparse_table_are_not_taken_for_totals(tmp_path):
    counts = np.zeros((40, 30))
    counts[[0, 7], 0] = counts[[0, 9], 1] = counts[[39, 3], 2] = counts[[39, 5], 3] = 1
    lines = [",".join(f"g{k}" for k in range(30)), *(",".join(map(str, row)) for row in counts)]
    assert (read(tmp_path, "\n".join(lines).encode())[1] == counts).all()
