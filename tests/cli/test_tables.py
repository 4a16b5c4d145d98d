"""The command on tables as people have them: categories, gaps, pipes and predictions."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from onebit_torch.cli.main import main
from tests.cli.helpers import run


@pytest.fixture(autouse=True)
def houses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random, rows = np.random.default_rng(0), 3000
    frame = pd.DataFrame(
        {
            "owner": [f"person {k}" for k in range(rows)],
            "size": random.normal(100, 20, rows),
            "town": random.choice(["=A", "B", "C"], rows, p=[0.2, 0.5, 0.3]),
            "age": np.where(random.random(rows) < 0.4, np.nan, random.normal(size=rows)),
        }
    )
    effects = frame.town.map({"=A": 30, "B": 0, "C": -40}) + 5 * frame.age.fillna(0)
    frame = frame.assign(price=2 * frame["size"] + effects)
    frame.to_csv("houses.csv", index=False)
    return frame


def predicted(file):
    assert main(["predict", "out", file, "--out", "p.csv", "--overwrite"]) == 0
    return pd.read_csv("p.csv").prediction


def test_text_and_gaps_are_named_with_their_flags(capsys):
    summary, said = run("regression houses.csv --target price"), capsys.readouterr().out
    assert "--categories auto" in said and "--drop age, or --missing mean" in said
    assert summary["columns"] == ["size", "age"] and sum(summary["lines"].values()) == 3001
    assert summary["penalty"]["size"] >= 0 and not {"d", "n", "penalty"} & set(summary["settings"])


@pytest.mark.parametrize("categories", ["auto", "town"])
def test_categories_and_filled_gaps_carry_over_to_predictions(houses, categories, capsys):
    flags = f"--categories {categories} --missing mean --holdout 0 --bits 4"
    summary = run(f"regression houses.csv --target price {flags}")
    assert (summary["samples"], summary["columns"]) == (3000, ["size", "age", "town=C", "town==A"])
    houses[["age", "town", "size"]][::-1].to_parquet("new.parquet")
    assert np.abs(predicted("new.parquet").to_numpy()[::-1] - houses.price).max() < 2
    houses.assign(town="D").to_csv("new.csv")
    assert len(predicted("new.csv")) == 3000 and "not seen town=D" in capsys.readouterr().out
    coefficients = pd.read_csv("out/coefficients.csv", index_col=0)
    assert coefficients.standardised["size"] == pytest.approx(2 * 20 / houses.price.std(), rel=0.03)


def test_a_row_with_a_gap_keeps_its_place_and_a_missing_column_is_named(houses, capsys):
    run("regression houses.csv --target price --bits 4")
    assert predicted("houses.csv").isna().equals(houses.age.isna())
    houses.drop(columns="size").to_csv("new.csv")
    assert main(["predict", "out", "new.csv", "--out", "q.csv"]) == 1
    assert "no column named 'size'" in capsys.readouterr().err and not Path("q.csv").exists()


@pytest.mark.parametrize("form", ["wide", "time first", "colons"])
def test_ratings_in_any_layout_are_completed_and_predicted(form):
    users, items = np.indices((40, 12)).reshape(2, -1)
    frame = pd.DataFrame({"timestamp": 10**9 + items, "userId": users, "movieId": items + 100})
    frame["rating"] = users / 10 + items / 4
    seen = frame.sample(frac=0.7, random_state=0)
    if form == "wide":
        seen.pivot(index="userId", columns="movieId", values="rating").add_prefix("m").to_csv("r")
        frame["movieId"] = "m" + frame.movieId.astype(str)
    elif form == "colons":
        lines = ("{1:.0f}::{2:.0f}::{3}::{0:.0f}".format(*row) for row in seen.to_numpy())
        Path("r").write_text("\n".join(lines))
    else:
        seen.to_csv("r", index=False)
    assert run("completion r --holdout 0 --bits 4")["samples"] == len(seen)
    frame[["userId", "movieId"]].to_csv("asked.csv", index=False, header=form != "colons")
    assert np.abs(predicted("asked.csv") - frame.rating).max() < 0.3


def test_unpack_gives_the_table_back(houses):
    assert (
        main(
            [
                "pack",
                "houses.csv",
                "--target",
                "price",
                "--categories",
                "town",
                "--drop",
                "age",
                "--bits",
                "8",
                "--out",
                "h.1bit",
            ]
        )
        == 0
    )
    for name, read in (("h.csv", pd.read_csv), ("h.parquet", pd.read_parquet)):
        assert main(["unpack", "h.1bit", "--out", name]) == 0
        frame = read(name)
        assert list(frame) == ["size", "town=C", "town==A", "price"]
        np.testing.assert_allclose(frame.price, houses.price, rtol=1e-12)
        assert np.abs(frame["size"] - houses["size"]).mean() < 0.3
    assert main(["unpack", "h.1bit", "--out", "h.csv"]) == 1


def test_a_pipe_is_read_and_synthetic_data_is_announced(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("houses.csv").read_bytes())))
    summary = run("covariance - --drop age")
    assert (summary["file"], summary["samples"]) == ("-", 3000)
    assert "synthetic" not in capsys.readouterr().out
    run("covariance --d 9 --n 99 --overwrite")
    assert "synthetic problem" in capsys.readouterr().out


def test_correlations_are_written_and_scored_and_tensorboard_has_the_rest(houses):
    summary = run("covariance houses.csv --drop age")
    found = pd.read_csv("out/correlation.csv", index_col=0).price["size"]
    gap = abs(found - houses.price.corr(houses["size"]))
    assert gap == pytest.approx(summary["error"]["correlation_max"], abs=1e-9) and gap < 0.05
    run("regression houses.csv --target price --overwrite")
    ours, exact = (
        EventAccumulator(f"out/tensorboard/{run}").Reload().Tags() for run in ("", "full_precision")
    )
    assert "error/held_out_r2" in set(ours["scalars"]) & set(exact["scalars"])
    assert ours["images"] == ["coefficients"] and not Path("out/correlation.csv").exists()


def test_long_steps_give_the_answer_of_short_ones(monkeypatch):
    answers = []
    for fewest in (4, 10**6):
        monkeypatch.setattr("onebit_torch.cli.job._FEWEST_STEPS", fewest)
        run("covariance houses.csv --batch-size 32 --overwrite")
        answers.append(Path("out/covariance.csv").read_bytes())
    assert answers[0] == answers[1]


def predicted_from(text, suffix="csv"):
    Path(f"new.{suffix}").write_text(text)
    assert main(["predict", "out", f"new.{suffix}", "--out", "p.csv", "--overwrite"]) == 0
    return pd.read_csv("p.csv", skip_blank_lines=False).prediction.to_numpy()


def test_every_row_gets_a_prediction_however_its_category_is_spelt(houses):
    zones = houses.town.map({"=A": "1", "B": "Old Port", "C": "2"})
    zones[::2] = zones[::2].str.replace(" ", "\u00a0")
    houses.assign(zone=zones)[["size", "zone", "price"]].to_csv("zones.csv", index=False)
    assert (
        len(run("regression zones.csv --target price --categories zone --bits 4")["columns"]) == 3
    )
    found = predicted_from("size,zone\n,\n100,1.0\n,\n100,2.0\n100,Old  Port\n,\n")
    np.testing.assert_allclose(found, [np.nan, 230, np.nan, 160, 200, np.nan], atol=2)
    run("regression zones.csv --target price --columns size --overwrite")
    assert np.isnan(predicted_from('size\n100\n\n""\n90\n')).tolist() == [False, True, True, False]


def test_sparse_files_are_fitted_and_predicted_from():
    random = np.random.default_rng(0)
    rows = (f"{3 * a - b} 1:{a} 5:{b}\n" for a, b in random.normal(size=(500, 2)))
    Path("rows.svm").write_text("".join(rows))
    assert run("regression rows.svm --bits 6")["target"] == "label"
    np.testing.assert_allclose(predicted_from("0 1:2\n0 1:1 2:1\n", "svm"), [6, 3], atol=0.1)
    header = "%%MatrixMarket matrix coordinate integer general\n"
    entries = "".join(f"{i} {j} {i}\n" for i in range(1, 9) for j in range(1, 21) if i != j)
    Path("m.mtx").write_text(f"{header}8 20 152\n{entries}")
    assert run("completion m.mtx --holdout 0 --bits 6 --overwrite")["samples"] == 152
    np.testing.assert_allclose(predicted_from("user,item\n2.0,2\n7,7.0\n"), [2, 7], atol=0.3)


def test_a_poor_fit_names_the_bits_that_serve(capsys, houses):
    houses[:24].to_csv("few.csv", index=False)
    command = "regression few.csv --target price --categories town --drop age --holdout 0.4"
    run(command)
    bits = capsys.readouterr().out.partition("With --bits ")[2].split()[0]
    summary = run(f"{command} --bits {bits} --overwrite")
    assert summary["error"]["held_out_r2"] > summary["full_precision_error"]["held_out_r2"] - 0.025
    assert "far worse" not in capsys.readouterr().out


def test_a_lack_of_memory_and_of_users_each_give_one_line(capsys, monkeypatch):
    Path("ratings.csv").write_text("user,item,rating\n,a,1\n,b,2\n,c,3\n")
    assert main(["completion", "ratings.csv"]) == 1
    assert "most in 'user'" in capsys.readouterr().err
    monkeypatch.setattr("onebit_torch.cli.covariance.build", lambda options: torch.empty(10**15))
    assert main(["covariance", "houses.csv"]) == 1
    assert capsys.readouterr().err.startswith("onebit: Out of memory.")


def test_a_mark_of_a_missing_value_also_applies_to_ids():
    rows = "".join(f"{user},{k},{k % 5}\n" for user in (1, 2, -999, "gone") for k in range(20))
    Path("ratings.csv").write_text("user,item,rating\n" + rows)
    assert run("completion ratings.csv --na -999,gone --holdout 0")["samples"] == 40
