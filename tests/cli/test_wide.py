"""The command on tables whose columns outnumber their rows."""

from pathlib import Path

import numpy as np
import pytest
import torch

import onebit_torch as ob
from onebit_torch.cli import regression
from onebit_torch.cli.folder import Folder
from onebit_torch.cli.main import main
from onebit_torch.estimators.selection.caveats import CaveatWarning
from tests.cli.helpers import assert_fails_in_one_line, cells, run
from tests.lightning.helpers import curve

WIDTH = 21_000


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """Column 1 is the target, and column 21,000 nearly repeats column 10."""
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).standard_normal((400, WIDTH), np.float32)
    x[:, 0] = 0.3 * x[:, 0] + 2 * x[:, 4] - x[:, 15_000]
    x[:, -1] = -x[:, 9] + 0.1 * x[:, -1]
    np.save("x.npy", x)
    return x


def test_a_refined_regression_is_written_scored_and_applied(table, capsys):
    summary = run("regression x.npy --target column1 --refine")
    rows = cells("out/coefficients.csv")
    found = {row[0]: float(row[1]) for row in rows[1:]}
    wanted = dict.fromkeys(found, 0) | {"column5": 2, "column15001": -1}
    assert len(found) < 6 and found == pytest.approx(wanted, abs=0.1) and float(rows[1][2]) == 0
    assert summary["refined_error"]["held_out_r2"] > 0.97 and summary["error"]["held_out_r2"] > 0.9
    assert summary["full_precision_error"]["held_out_r2"] > 0.97
    assert summary["column_count"] == WIDTH - 1 and summary["held_bytes"] < table.nbytes / 15
    assert "one d × d matrix 1.76GB" in capsys.readouterr().out
    for tag, key in (("error", "error"), ("refined", "refined_error")):
        logged = curve("out/tensorboard", f"{tag}/held_out_r2")[-1][1]
        assert logged == pytest.approx(summary[key]["held_out_r2"])
    assert main(["predict", "out", "x.npy", "--out", "y.csv"]) == 0
    predicted = np.loadtxt("y.csv", skiprows=1)
    assert np.allclose(predicted, ob.load_fit("out/fit.safetensors").predict(table[:, 1:]))


def test_a_transposed_file_resumes_to_the_same_answer(table, monkeypatch, capsys):
    np.save("t.npy", table[:, :5000].T)
    monkeypatch.setattr(regression, "_BASELINE_CELLS", 0)
    monkeypatch.setattr(regression, "_BARS", 0)  # so the picture is the one for many coefficients
    command, save = "regression t.npy --transpose --target column1 --batch-size 20", Folder.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "save", save_and_stop)
        assert main([*command.split(), "--out", "out"]) == 130
    resumed = run(command), cells("out/coefficients.csv")
    assert "Resuming after 320 samples" in capsys.readouterr().out
    assert resumed == (run(f"{command} --overwrite"), cells("out/coefficients.csv"))
    assert float(resumed[1][4][1]) == pytest.approx(2, abs=0.3)
    assert not resumed[0]["full_precision_error"] and Path("out/coefficients.png").exists()


@pytest.mark.parametrize("flags", ["", "--top 3 --refine"])
def test_a_wide_covariance_gives_its_strongest_pairs(table, flags):
    summary, rows = run(f"covariance x.npy {flags}"), cells("out/pairs.csv")
    assert [row[:2] for row in rows[1:3]] == [["column10", "column21000"], ["column1", "column5"]]
    exact = np.corrcoef(table[:, 9], table[:, -1])[0, 1]
    assert abs(float(rows[1][2]) - exact) <= 4 * float(rows[1][3]) + 1e-7
    assert rows[0][4] == "within_noise" and [row[4] for row in rows[1:4]] == ["0", "0", "0"]
    assert summary["pairs_within_noise"] == summary["pairs"] - 3
    assert summary["pairs"] == len(rows) - 1 == (3 if flags else 10_000)
    assert summary["error"]["correlation_rms"] == pytest.approx((1.47 / 400) ** 0.5, rel=0.25)
    assert Path("out/pairs.png").exists() and not Path("out/covariance.csv").exists()


def test_a_narrow_covariance_gives_both_and_keeps_names_as_text():
    Path("t.csv").write_text("=a,b,c\n" + "".join(f"{k % 7},{k % 5},{k % 7}\n" for k in range(99)))
    run("covariance t.csv --top 1 --refine")
    assert cells("out/pairs.csv")[1] == ["'=a", "c", "1", "0", "0"]
    assert Path("out/covariance.csv").exists()


def test_a_wide_packed_file_and_the_synthetic_problems(table):
    np.save("x.npy", table[:, :5000])
    assert main(["pack", "x.npy", "--target", "column1", "--out", "x.1bit"]) == 0
    run("regression x.1bit")
    assert ob.load_fit("out/fit.safetensors").coef.argmax() == 3
    assert run("covariance x.1bit --top 5 --overwrite")["pairs"] == 5
    demo = Path(__file__).parents[2] / "configs/wide.yaml"
    assert run(f"regression --config {demo} --d 5000 --overwrite")["error"]["l2"] < 0.15
    run("covariance --d 5000 --n 500 --top 3 --overwrite")
    assert {row[0] for row in cells("out/pairs.csv")[1:]} == {"column1", "column4", "column7"}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("covariance x.npy --top 0", "--top"),
        ("covariance x.npy --threshold 0.5", "Use --top"),
        ("covariance x.npy --columns column1,column2 --refine", "how many with --top"),
        ("regression --transpose", "need a FILE"),
        ("regression --d 3000000", "too many"),
    ],
)
def test_a_mistake_gives_one_line(command, message, capsys):
    assert_fails_in_one_line(command, message, capsys)


def test_the_chosen_penalty_is_passed_back_and_only_the_last_fit_may_warn(recwarn):
    random = np.random.default_rng(0)
    x = random.standard_normal((700, 4200), np.float32)
    np.savez("table.npz", x=x, y=90 * x[:, 3] + 30 * random.standard_normal(700))
    command = "regression table.npz --target y --refine --batch-size 32"
    chosen = run(command)["penalty"]
    first = ob.load_fit("out/fit.safetensors").coef
    assert not [warning for warning in recwarn if warning.category is CaveatWarning]
    assert run(f"{command} --overwrite --penalty {chosen['argument']}")["penalty"] == chosen
    assert torch.equal(ob.load_fit("out/fit.safetensors").coef, first)
