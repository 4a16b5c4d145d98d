"""A note or an error offers only flags that the command then accepts, and that help."""

import numpy as np
import pandas as pd
import pytest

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
