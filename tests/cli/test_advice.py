"""A note or an error offers only flags that the command then accepts, and that help."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from onebit_torch.cli.main import main

VALUES = np.random.default_rng(0).normal(size=(60, 4)).round(2)
FRAME = pd.DataFrame(VALUES, columns=list("abcy"))
PACK = "pack t.csv --bits 4 --out t.1bit --overwrite"
PREDICT = "predict out t.csv --out p.csv --overwrite"


@pytest.fixture
def said(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def said(command, code=0):
        assert main(command.split()) == code
        return "".join(capsys.readouterr())

    return said


def with_gaps(**rows):
    frame = FRAME.copy()
    for name, own in rows.items():
        frame.loc[own, name] = np.nan
    frame.to_csv("t.csv", index=False)


def test_when_gaps_drop_most_rows_filling_is_offered_first(said):
    with_gaps(a=slice(5, 54))
    text = said(f"{PACK} --target y")
    assert "Warning: missing values leave only 10 of 60 rows" in text
    assert "use --missing mean, or --drop a." in text
    assert "Wrote 60 rows" in said(f"{PACK} --target y --missing mean")
    assert "use --missing mean." in said(f"{PACK} --target y --columns a")
    with_gaps(a=slice(5, 20), b=slice(21, 36), c=slice(37, 52))
    assert "use --missing mean." in said(PACK)  # no one column is to blame
    with_gaps(a=slice(5, 20))
    assert "Warning" not in said(PACK)


def test_filling_is_not_offered_for_a_target_or_twice(said):
    with_gaps(y=slice(5, 44))
    text = said(f"{PACK} --target y")
    assert "Warning" in text and "--" not in text
    with_gaps(y=slice(5, 44), a=slice(2, 57))
    text = said(f"{PACK} --target y --missing mean")
    assert "Most gaps are in 'y' (40)." in text and "--" not in text
    with_gaps(y=slice(None))
    assert "--missing" not in said(f"{PACK} --target y", 1)


def test_fit_and_predict_warn_of_gaps_in_most_rows(said):
    with_gaps(y=slice(5, 44))
    said(f"{PACK} --scheme levels --target y")
    assert "leave only 20 of 60 rows" in said("fit t.1bit --alpha 1e-4 --out out")
    with_gaps(a=slice(5, 54))
    assert "add --missing mean" in said(PREDICT)
    assert "nan" not in said(f"{PREDICT} --missing mean")


def test_a_bad_table_is_offered_only_the_flags_that_reach_it(said):
    FRAME.to_csv("t.csv", index=False)
    said(f"{PACK} --scheme levels --target y")
    said("fit t.1bit --alpha 1e-4 --out out")
    FRAME.assign(a=[*FRAME.a[:9], "oops", *FRAME.a[10:]]).to_csv("t.csv", index=False)
    assert "--drop" in said(PACK, 1)
    for command in (PREDICT, "fit t.1bit --targets t.csv --target a"):
        text = said(command, 1)
        assert "--na" in text and "--drop" not in text
    text = said("fit t.1bit --alpha 1e-4 --refine t.csv", 1)
    assert "'oops'" in text and "--" not in text
    Path("t.csv").write_text("a;b;c\n1,234;5;1\n2,500;6;1\n")
    assert "--" not in said("fit t.1bit --alpha 1e-4 --refine t.csv", 1)


def test_examples_in_advice_are_ones_that_work(said, monkeypatch):
    FRAME.assign(town="x").to_csv("t.csv", index=False)
    assert "such as 'y'" in said("regression t.csv", 1)
    scipy.io.mmwrite("m.mtx", scipy.sparse.coo_array(np.vstack([VALUES, [900, 100, 700, 300]]).T))
    assert "--drop column61." in said("pack m.mtx --transpose --out m.1bit")
    assert "Wrote 60 rows" in said("pack m.mtx --transpose --drop column61 --out n.1bit")

    def fail(options):
        raise MemoryError

    monkeypatch.setattr("onebit_torch.cli.packing.pack", fail)
    assert "--batch-size" not in said(PACK, 1)
