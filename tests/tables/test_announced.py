"""Files that announce their format, and the flags for skipped rows and missing values."""

import gzip

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.table import Table

VALUES = np.random.default_rng(0).normal(size=(20, 4)).round(2)
VALUES[VALUES < 0] = 0


def read(path, transpose=False, **hints):
    table = Table(path, Hints(**hints))
    if transpose:
        table.transpose()
    columns = table.numeric_columns()
    values = np.concatenate([rows.values for rows in table.rows(columns)])
    return [table.names[column] for column in columns], values, table


def lines(separator, before=lambda k: [], after=lambda k: []):
    rows = ([*before(k), *map(str, row), *after(k)] for k, row in enumerate(VALUES))
    return "".join(separator.join(row) + "\n" for row in rows)


ARFF = "% a note\n@RELATION r\n" + "".join(f"@attribute {n} real\n" for n in ("a", "'b'", "c", "d"))
ARFF += "@attribute kind {u, 'v, w'}\n@data\n% another\n"
SPARSE_ROWS = "".join(
    "{" + ", ".join(f"{k} {v}" for k, v in enumerate([*row, "'v, w'"]) if v) + "}\n"
    for row in VALUES
)
FILES = {
    "dense.arff": ARFF + lines(",", after=lambda k: ["'v, w' % checked"]),
    "sparse.arff": ARFF + SPARSE_ROWS,
    "old.gct": "#1.2\n20\t4\nName\tDescription\ta\tb\tc\td\n" + lines("\t", lambda k: [f"{k}"] * 2),
    "new.gct": "#1.3\n20\t4\t0\t1\nid\ta\tb\tc\td\ndose\t1\t2\t1\t2\n"
    + lines("\t", lambda k: [str(7 * k)]),
    "series.txt": '!Series_title\t"x"\n!Sample_count\t1\t1\t1\t1\n!series_matrix_table_begin\n'
    + '"ID_REF"\t"a"\t"b"\t"c"\t"d"\n'
    + lines("\t", lambda k: [str(7 * k)])
    + "!series_matrix_table_end\n",
    "orange.tab": "age\ta\tb\tc\td\nc\tc\tc\tc\tc\nmeta\n" + lines("\t", lambda k: ["1.5"]),
    "codes.csv": "date,a,b,c,d\nTransform:,50,50,20,50\n"
    + lines(",", lambda k: [f"1/{k + 1}/2000"]),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("form", ["plain", "crlf", "gzip"])
def test_a_format_is_read_as_it_says(tmp_path, name, form):
    data = FILES[name].replace("\n", "\r\n" if form == "crlf" else "\n").encode()
    (tmp_path / name).write_bytes(gzip.compress(data) if form == "gzip" else data)
    names, values, table = read(tmp_path / name)
    assert names == list("abcd") and np.array_equal(values, VALUES)
    if "arff" in name:
        assert table.first_texts(4) == ["v, w"] * 20
    if name != "codes.csv":
        assert np.array_equal(read(tmp_path / name, skip_first=2, skip_last=1)[1], VALUES[2:-1])


def test_sparse_matrices_are_read_by_their_own_libraries(tmp_path):
    for matrix in (VALUES, scipy.sparse.coo_array(VALUES)):
        scipy.io.mmwrite(tmp_path / "m.mtx", matrix)
        assert np.array_equal(read(tmp_path / "m.mtx")[1], VALUES)
        assert np.array_equal(read(tmp_path / "m.mtx", transpose=True)[1], VALUES.T)
    for zero_based in (False, True):
        dump_svmlight_file(VALUES, np.arange(20), str(tmp_path / "rows"), zero_based=zero_based)
        names, values, table = read(tmp_path / "rows")
        assert np.allclose(values, VALUES) and names[0] == f"column{1 - zero_based}"
        assert table.names[table.source.target] == "label"
    (tmp_path / "m.mtx").write_text("%%MatrixMarket matrix array real general\n99999 99999\n1\n")
    with pytest.raises(ValueError, match="too short"):
        read(tmp_path / "m.mtx")


@pytest.mark.parametrize("markers", [2, 21_000])
def test_plink_has_its_own_missing_phenotype(tmp_path, markers):
    header = "FID IID PAT MAT SEX PHENOTYPE " + " ".join(f"rs{k}_A" for k in range(markers))
    rows = [
        f"{k} {k} 0 0 1 {value} " + " ".join("1" * markers) for k, value in enumerate((5, -9, 7))
    ]
    (tmp_path / "p.raw").write_text("\n".join([header, *rows]))
    names, values, _ = read(tmp_path / "p.raw")
    assert names[:3] == ["SEX", "PHENOTYPE", "rs0_A"] and values[:, 1].tolist() == [5, 7]


def test_an_index_that_pandas_declares_is_left_out(tmp_path):
    frame = pd.DataFrame(VALUES, pd.Index(np.arange(20) ** 2, name="case"), list("abcd"))
    frame.to_parquet(tmp_path / "t.parquet")
    assert read(tmp_path / "t.parquet")[0] == list("abcd")


@pytest.mark.parametrize("head", ["a,b,c,d\n", "A title\n\na,b,c,d\n", None])
@pytest.mark.parametrize(("first", "last"), [(1, 0), (2, 0), (0, 1), (1, 2)])
def test_far_rows_are_named_with_a_flag_that_drops_them(tmp_path, head, first, last):
    far = [[900, 100, 700, 300]]
    whole = np.array(far * first + VALUES.tolist() + far * last)
    path = tmp_path / ("t.csv" if head else "t.npy")
    if head:
        np.savetxt(path, whole, "%g", ",", header=head.rstrip(), comments="")
    else:
        np.save(path, whole)
    _, values, table = read(path)
    counts = [0, *map(int, table.notes[-1].rstrip(".").rpartition("--skip-rows ")[2].split(","))]
    _, trimmed, table = read(path, skip_first=max(counts), skip_last=-min(counts))
    assert np.array_equal(values, whole) and np.array_equal(trimmed, VALUES) and not table.notes


def test_skipped_lines_may_look_like_data_and_any_mark_may_be_missing(tmp_path):
    text = "1,2\n3,4\nx,y\n" + "gap,1\n" * 5 + "1.5,-999.0\n2.5,3.5\n"
    (tmp_path / "t.csv").write_text(text)
    names, values, _ = read(tmp_path / "t.csv", skip_first=2, missing=("gap", "-999"))
    assert names == ["x", "y"] and values.tolist() == [[2.5, 3.5]]
    np.save(tmp_path / "t.npy", np.array([[1, -99.9], [2, 3]], np.float32))
    assert read(tmp_path / "t.npy", missing=("-99.9",))[1].tolist() == [[2, 3]]


def test_a_last_line_of_totals_is_no_column_when_transposed(tmp_path):
    totals = ",".join(["Total", *(f"{total:.2f}" for total in VALUES.sum(0))])
    (tmp_path / "t.csv").write_text("gene,a,b,c,d\n" + lines(",", lambda k: [f"g{k}"]) + totals)
    assert np.array_equal(read(tmp_path / "t.csv", transpose=True)[1], VALUES.T)
