"""Files of very many columns, and files that have a line for each column."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import safetensors.numpy

from onebit_torch.tables import transposed
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.table import Table
from onebit_torch.tables.wide_text import WideTextSource

WIDTH = 21_000
VALUES = np.random.default_rng(0).integers(-999, 999, (30, WIDTH)) / 8
NAMES = [f"g{k}" for k in range(WIDTH)]
HEADER = ",".join(NAMES)
LINES = [",".join(map(str, row)) for row in VALUES.tolist()]
CLEAN = "\n".join([HEADER, *LINES]) + "\n"
FORMS = {
    "clean": CLEAN,
    "crlf, and no last line end": CLEAN.replace("\n", "\r\n")[:-2],
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "title, blanks and a note": "A study\n\n" + CLEAN.replace("\n", "\n\n") + "Source: a lab\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "R's row names": "\n".join([HEADER, *(f"s{k},{line}" for k, line in enumerate(LINES))]),
    "an index": "\n".join([f",{HEADER}", *(f"{k},{line}" for k, line in enumerate(LINES))]),
    "text at the end": "\n".join([f"{HEADER},tissue", *(f"{line},liver" for line in LINES)]),
}


def read(path, transposed=False):
    table = Table(path, Hints())
    if transposed:
        table.transpose()
    columns = table.numeric_columns()
    values = np.concatenate([rows.values for rows in table.rows(columns)])
    return [table.names[column] for column in columns], values, table


@pytest.mark.parametrize("form", FORMS)
def test_wide_text_reads_as_the_clean_table(tmp_path, form):
    (tmp_path / "table").write_text(FORMS[form], newline="")
    names, values, table = read(tmp_path / "table")
    assert isinstance(table.source, WideTextSource)
    assert names == NAMES and np.array_equal(values, VALUES)


def test_wide_text_without_a_header_and_with_a_gap(tmp_path):
    (tmp_path / "table").write_text("\n".join([*LINES, "NA" + LINES[0][LINES[0].index(",") :]]))
    names, values, table = read(tmp_path / "table")
    assert names[-1] == "column21000" and np.array_equal(values, VALUES)
    assert table.skipped_rows == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [(LINES[0] + ",1,2", "Line 32 has 21002 cells"), (LINES[0] + "x", "line 32, column 'g20999'")],
    ids=["ragged", "a bad cell"],
)
def test_a_fault_in_wide_text_is_located(tmp_path, line, message):
    (tmp_path / "table").write_text(f"{CLEAN}{line}\n{LINES[1]}")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "table")


def test_wide_arrays_and_lists(tmp_path):
    np.save(tmp_path / "x.npy", np.asfortranarray(VALUES, np.float32))
    safetensors.numpy.save_file({"x": VALUES.astype(np.float16)}, tmp_path / "x.safetensors")
    pyarrow.parquet.write_table(pa.table({"x": VALUES.tolist()}), tmp_path / "x.parquet")
    for name in ("x.npy", "x.safetensors", "x.parquet"):
        assert np.array_equal(read(tmp_path / name)[1], VALUES)


def test_a_transposed_file_takes_its_names_from_its_first_text_column(tmp_path):
    header = ",".join(["gene", "allele", *(f"mouse{k}" for k in range(30))])
    exact = VALUES + np.arange(WIDTH) // 20_000 / 3  # the last ones do not fit float32
    rows = zip(NAMES, exact.T.tolist(), strict=True)
    lines = [",".join([name, "A", *map(str, row)]) for name, row in rows]
    (tmp_path / "table").write_text("\n".join([header, *lines]))
    names, values, table = read(tmp_path / "table", transposed=True)
    assert names == NAMES and np.array_equal(values, exact)
    assert table.first_texts(0)[:2] == ["mouse0", "mouse1"]
    assert table.notes == ["Left out before transposing: 'allele'."]


def test_a_transposed_array_and_the_limit(tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", VALUES.T)
    names, values, _ = read(tmp_path / "x.npy", transposed=True)
    assert names[0] == "column1" and np.array_equal(values, VALUES)
    monkeypatch.setattr(transposed, "MAX_COLUMNS", 1000)
    with pytest.raises(ValueError, match="Leave out --transpose"):
        read(tmp_path / "x.npy", transposed=True)


def test_transposing_tells_annotations_from_samples_and_keeps_empty_samples(tmp_path):
    lines = [f"chr1,{k},rs{k},{k * 1000},{k % 3},NA,{k % 2}" for k in range(1, 13)]
    text = "\n".join(["arm,chr,snp,pos,a,b,c", *lines, "chr1,13,rs13,13000,NA,NA,NA"])
    (tmp_path / "table").write_text(text)
    names, values, table = read(tmp_path / "table", transposed=True)
    assert names == [f"rs{k}" for k in range(1, 13)] and table.left_out[13] == "empty"
    assert table.first_texts(0) == ["a", "b", "c"] and table.skipped_rows == 1
    assert values.tolist() == [[k % m for k in range(1, 13)] for m in (3, 2)]
