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


HEADS = {
    "gct": "#1.2\n12\t2\nName\tDescription\ta\tb\n",
    "geo": "!Series_title\tx\n!series_matrix_table_begin\nID_REF\tabout\ta\tb\n",
    "orange": "name\tabout\ta\tb\ns\ts\tc\tc\nmeta\tmeta\n",
    "tsv": "name\tabout\ta\tb\n",
    "csv": "name\tabout\ta\tb\n",
}
GENES = [[k % 5, k % 3 + 0.5] for k in range(12)]


def genes(form, about=(), rows=12):
    about = dict(about)
    lines = (f"g{k}\t{about.get(k, 'x')}\t{a}\t{b}\n" for k, (a, b) in enumerate(GENES[:rows]))
    content = HEADS[form] + "".join(lines) + "!series_matrix_table_end\n" * (form == "geo")
    return content.replace("\t", ",") if form == "csv" else content


@pytest.mark.parametrize("form", HEADS)
@pytest.mark.parametrize(
    "about",
    [{4: '"5 prime', 6: '3" end'}, {0: '"5', 1: 'to 3"'}, {10: '"', 11: '"'}, {7: '"never closed'}],
)
def test_a_stray_quotation_mark_joins_no_rows(read, form, about):
    with pytest.raises(ValueError, match="quotation mark"):
        read(genes(form, about))
    assert read(genes(form, {2: '3" end', 5: '"a ""b"""', 8: "5' end"}))[0] == GENES


def test_a_stray_quotation_mark_in_a_header_swallows_no_rows(read):
    rows = "1.5\t2\tx\n" * 9
    for content in (
        genes("tsv", {5: '3"'}).replace("about", '"about'),
        genes("orange", {5: '3"'}).replace("about", '"about'),
        f'a\tb\t"c\n{rows}1\t2\t3"\n{rows}',
    ):
        with pytest.raises(ValueError, match="quotation mark on line 1 "):
            read(content)
    assert read(f'"a\nin kg"\tb\t"c\nd"\n{rows}')[0] == [[1.5, 2]] * 9


def test_a_stray_quotation_mark_is_found_in_a_last_column_and_a_wide_table(read, monkeypatch):
    rows = "1.5\t2\tx\n" * 30
    with pytest.raises(ValueError, match="mark on line 32 joins the lines up to 62"):
        read(f'a\tb\tc\n{rows}3\t4\t"open\n{rows}')
    monkeypatch.setattr("onebit_torch.tables.wide_text._WIDEST_BY_COLUMN", 2)
    with pytest.raises(ValueError, match="quotation mark"):
        read(genes("gct", {4: '"5 prime', 6: '3" end'}))
    assert len(read('a,text\n1,"hello\n2, and bye"\n3,x\n4,y\n', delimiter=",")[0]) == 3


def test_announced_rows_are_counted(read):
    whole = genes("gct")
    counted = "!Sample_data_row_count\t12\t12\n!series_matrix_table_begin"
    assert read(whole, skip_first=2, skip_last=1)[0] == GENES[2:-1]
    for content in (
        genes("gct", rows=11),
        whole + "g\tx\t1\t2\n",
        whole.rpartition("\tx")[0],  # its last line would pass for a remark
        whole.replace("#1.2\n12\t2", "#1.3\n12\t2\t1\t1"),
        genes("geo", rows=11).replace("!series_matrix_table_begin", counted),
    ):
        for transpose in (False, True):
            with pytest.raises(ValueError, match=r"announces 12 rows, and has 1[13]"):
                read(content, transpose)
    with pytest.raises(ValueError, match="cut short"):
        read(genes("geo").rpartition("!")[0])
    with pytest.raises(ValueError, match="several GEO tables"):
        read(genes("geo") * 2)


def test_nothing_is_lost_beyond_the_size_that_a_binary_file_announces(read, tmp_path):
    with (tmp_path / "t").open("wb") as file:
        np.save(file, GENES)
        np.save(file, GENES)
    with pytest.raises(ValueError, match="goes on after"):
        read(None)
    book = openpyxl.Workbook()
    for row in (["a", "b"], *GENES):
        book.active.append(row)
    book.save(tmp_path / "book")
    with zipfile.ZipFile(tmp_path / "book") as old, zipfile.ZipFile(tmp_path / "t", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, re.sub(b'dimension ref=".*?"', b'dimension ref="A1:A5"', old.read(name))
            )
    assert read(None)[0] == GENES


ARFF = "@relation r\n@attribute x real\n@attribute c {red,green,2}\n@attribute y {-1,1,9}\n@data\n"


@pytest.mark.parametrize("mark", ["0", "1", "2", "2.0", "9", "red", "green", "-1"])
def test_sparse_arff_has_the_values_and_gaps_of_the_dense_one(tmp_path, mark):
    found = []
    for rows in (
        "2,green,1\n0,red,-1\n1,2,9\ngone,red,?\n",
        "{0 2,1 green,2 1}\n{}\n{0 1,1 '2',2 9}\n{0 gone,2 ?}\n",
    ):
        (tmp_path / "t").write_text(ARFF + rows)
        table = Table(tmp_path / "t", Hints(missing=(mark, "gone")))
        (batch,) = table.source.batches([0, 2], [1])
        found.append((batch.values.tolist(), batch.texts[0].to_pylist()))
    np.testing.assert_equal(*found)


def test_sparse_arff_places_are_never_taken_for_values(read):
    with pytest.raises(ValueError, match="Line 6 gives one attribute two values"):
        read(ARFF + "{1 green,1 green}\n")
    with pytest.raises(ValueError, match="'c' is text"):
        read(ARFF + "{0 1,1 green}\n")[1].list_entries()


def test_a_mark_is_a_gap_in_a_sparse_matrix_however_it_is_turned(read):
    content = mtx("coordinate integer general", "2 2 2\n1 2 9\n2 2 4\n")
    np.testing.assert_equal(read(content, True, missing=("9",))[0], [[0, 0], [np.nan, 4]])
    table = read(content, missing=("9",))[1]
    table.list_entries()
    np.testing.assert_equal(next(table.source.batches([2])).values[:, 0], [np.nan, 4])


HTSEQ = [
    "__no_feature",
    "__ambiguous",
    "__too_low_aQual",
    "__not_aligned",
    "__alignment_not_unique",
]
STAR = ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"]
COUNTS = [f"g{k}\t{a}\t{b}\n" for k, (a, b) in enumerate(GENES)]


@pytest.mark.parametrize("header", ["gene\ta\tb\n", ""])
@pytest.mark.parametrize(("names", "place"), [(HTSEQ, 12), (STAR, 0), (["X__ambiguous"], 5)])
def test_a_counters_summary_lines_are_left_out_wherever_they_stand(read, header, names, place):
    tallies = [f"{name}\t{9000 * (k % 3)}\t{9000 * (k % 3)}\n" for k, name in enumerate(names)]
    content = header + "".join(COUNTS[:place] + tallies + COUNTS[place:])
    values, table = read(content)
    assert values == GENES and table.lines["summary"] == len(names)
    assert all(name in table.notes[0] for name in names) and len(table.notes) == 1
    assert table.scan([1, 2]).totals.means.tolist() == np.mean(GENES, 0).tolist()
    assert read(content, transpose=True)[0] == np.transpose(GENES).tolist()
    assert len(read(content, keeps_empty_rows=True)[0]) == 12 + len(names)


def test_the_flag_for_a_far_row_counts_the_summary_lines_beyond_it(read):
    content = "gene\ta\tb\n" + "".join(COUNTS * 2) + "far\t900\t700\n__no_feature\t5\t5\n"
    assert "--skip-rows -2." in read(content)[1].notes[-1]
    assert read(content, skip_last=2)[0] == GENES * 2


@pytest.mark.parametrize("transpose", [False, True])
def test_a_line_that_may_be_a_summary_is_kept_and_named(read, transpose):
    values, table = read("gene\ta\tb\nUNMAPPED\t1\t2\n" + "".join(COUNTS), transpose)
    assert np.size(values) == 26 and "Kept 'UNMAPPED'" in table.notes[0]


@pytest.mark.parametrize("ids", ["FID IID", "#FID IID PAT MAT", "#IID SID", "fid iid"])
def test_plinks_ids_are_no_data(read, ids):
    rows = (f"{7 * k} " * len(ids.split()) + f"{a} {b}\n" for k, (a, b) in enumerate(GENES))
    assert read(f"{ids} a b\n" + "".join(rows))[0] == GENES
    assert read("FID,MAT\n" + "".join(f"{a},{b}\n" for a, b in GENES))[0] == GENES


def test_plinks_map_positions_are_no_sample(read):
    rows = (f"1\trs{k}\t0\t{k}\tA\tG\t{a}\t{b}\n" for k, (a, b) in enumerate(GENES))
    content = "CHR\tSNP\t(C)M\tPOS\tCOUNTED\tALT\ta\tb\n" + "".join(rows)
    assert read(content, transpose=True)[0] == np.transpose(GENES).tolist()
