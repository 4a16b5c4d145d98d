"""Which columns a command takes: lists, samples, a target's siblings, and names that repeat."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

import onebit_torch as ob
from onebit_torch.cli.main import main
from tests.cli.helpers import assert_fails_in_one_line, cells, run

VALUES = np.random.default_rng(0).normal(size=(40, 4)).round(2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def packed(command):
    """Return the matrix that `pack` makes, which is the quickest way to see what was read."""
    assert main(f"pack {command} --scheme levels --bits 8 --out t.1bit --overwrite".split()) == 0
    return ob.PackedMatrix("t.1bit")


@pytest.mark.parametrize("cell", ["4;2", "1.5; 2;-3", "4|2"])
def test_a_column_of_lists_is_text_and_columns_may_name_the_samples(cell):
    frame = pd.DataFrame(VALUES, [f"P{k}" for k in range(40)], ["Score", "a", "b", "c"])
    frame.insert(0, "counts", [*range(30), cell, *range(9)])
    frame.to_csv("t.tsv", sep="\t", index_label="protein")
    assert packed("t.tsv").names == ["Score", "a", "b", "c"]
    matrix = packed("t.tsv --transpose --columns a,b,c")
    np.testing.assert_allclose(matrix.to_dense(), VALUES[:, 1:].T, atol=0.02)
    matrix = packed("t.tsv --transpose --columns a,P3,b,c,P1")
    np.testing.assert_allclose(matrix.to_dense(), VALUES[[3, 1], 1:].T, atol=0.02)


def test_a_name_of_both_a_line_and_a_column_still_chooses_the_line():
    pd.DataFrame(VALUES[:4], list("abcd"), list("abcd")).to_csv("t.csv")
    assert packed("t.csv --transpose --columns a,b").shape == (4, 2)
    np.save("t.npy", VALUES)
    assert packed("t.npy --transpose --columns column1,column2").shape == (4, 2)


@pytest.mark.parametrize("job", ["regression", "fit"])
def test_predict_takes_columns_of_one_name_in_their_order(job, capsys):
    frame = pd.DataFrame(VALUES[:, :3], columns=["a", "b", "a"])
    y = VALUES[:, :3] @ [1, 2, -3]
    frame.insert(0, "a", "text", allow_duplicates=True)
    frame.assign(y=y).to_csv("t.csv", index=False)
    if job == "fit":
        packed("t.csv --target y")
        run("fit t.1bit --alpha 1e-4")
    else:
        run("regression t.csv --target y --bits 8 --holdout 0")
        moved = frame.iloc[:, [2, 1, 3]]
        np.testing.assert_allclose(ob.load_fit("out/fit.safetensors").predict(moved), y, atol=0.1)
    frame.iloc[:, [2, 1, 3]].to_csv("moved.csv", index=False)
    for name in ("t.csv", "moved.csv"):
        assert main(["predict", "out", name, "--out", "p.csv", "--overwrite"]) == 0
        np.testing.assert_allclose(np.array(cells("p.csv")[1:], float)[:, 0], y, atol=0.1)
    capsys.readouterr()
    for order in ([1, 2], [1, 2, 3, 3]):
        frame.iloc[:, order].to_csv("other.csv", index=False)
        assert_fails_in_one_line("predict out other.csv --out q.csv", "must have 2 columns", capsys)
    assert not Path("q.csv").exists()


@pytest.mark.parametrize(
    ("name", "target", "sibling", "drop"),
    [
        ("t.npz", "y[0]", "y[1]", "y"),
        ("t.parquet", "y[1]", "y[0]", "y"),
        ("t.csv", "y=u", "y=v", "y=v"),
        ("t.tab", "u", "v", "v"),
    ],
)
def test_a_targets_siblings_are_named_with_the_flag_that_drops_them(
    name, target, sibling, drop, capsys
):
    x, y = VALUES[:, :2], VALUES[:, 2:]
    np.savez("t.npz", x=x, y=y)
    pd.DataFrame({"x": list(x), "y": list(y)}).to_parquet("t.parquet")
    np.savetxt("t.csv", VALUES, "%g", ",", header="x[0],x[1],y=u,y=v", comments="")
    head = "x[0]\tx[1]\tu\tv\nc\tc\tc\tc\n\t\tclass\tclass"
    np.savetxt("t.tab", VALUES, "%g", "\t", header=head, comments="")
    assert sibling in packed(f"{name} --target {target}").names
    said = capsys.readouterr().out
    assert f"include {sibling!r}" in said and f"add --drop {drop}." in said
    assert packed(f"{name} --target {target} --drop {drop}").names == ["x[0]", "x[1]"]
    said = capsys.readouterr().out
    assert "Warning" not in said and repr(target) not in said


def test_a_phenotype_is_no_item_to_complete():
    to_bed("g.bed", (VALUES > 0).astype("f4"), {"pheno": VALUES[:, 0].astype(str)})
    assert len(run("completion g.bed --layout wide --holdout 0")["columns"]) == 4
