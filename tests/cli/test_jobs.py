import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import onebit_torch as ob
from onebit_torch.cli.folder import Folder
from onebit_torch.cli.main import main
from tests.cli.helpers import assert_fails_in_one_line, cells, run

NAMES = ["=cmd()", "$a_$b^", "@x", "Price"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    x = random.standard_normal((4000, 3))
    table = np.column_stack([x, 2 * x[:, 0] + 10 + 0.1 * random.standard_normal(4000)])
    np.savetxt("table.csv", table, "%.4f", ",", header=",".join(NAMES), comments="")
    users, items = random.integers(30, size=(2, 4000))
    for name, prefix in (("ratings.csv", "+u"), ("numbered.csv", "")):
        lines = (
            f"{prefix}{u},{100 * i},{u / 10 + i / 30:.3f}"
            for u, i in zip(users, items, strict=True)
        )
        Path(name).write_text("\n".join(["user,item,stars", *lines]))


def test_covariance_of_a_file(capsys):
    summary, rows = run("covariance table.csv"), cells("out/covariance.csv")
    assert rows[0][1:] == [row[0] for row in rows[1:]] == ["'=cmd()", "$a_$b^", "'@x", "Price"]
    assert float(rows[1][4]) == pytest.approx(2, abs=0.15)
    assert summary["error"]["relative_frobenius"] < 0.05 and summary["samples"] == 4000
    assert f"{summary['bits_per_entry']:.3f} bits per entry" in capsys.readouterr().out
    assert Path("out/covariance.png").read_bytes()[1:4] == b"PNG" and list(
        Path("out/tensorboard").glob("events*")
    )


def test_regression_of_a_file_is_scored_and_can_be_loaded():
    summary, fit = run("regression table.csv --target price"), ob.load_fit("out/fit.safetensors")
    assert (
        0.98
        < summary["error"]["held_out_r2"]
        <= summary["full_precision_error"]["held_out_r2"] + 1e-3
    )
    assert fit.names == NAMES[:3] and fit.predict(torch.ones(3)) == pytest.approx(12, abs=0.2)
    assert cells("out/coefficients.csv")[1][0] == "'=cmd()"


@pytest.mark.parametrize("order", [1, -1])
def test_completion_keeps_the_ids_in_either_order_of_columns(order):
    Path("ratings.csv").write_text(
        "\n".join(",".join(row[::order]) for row in cells("ratings.csv"))
    )
    summary, fit = run("completion ratings.csv"), ob.load_fit("out/fit.safetensors")
    assert (
        summary["full_precision_error"]["held_out_rmse"] < summary["error"]["held_out_rmse"] < 0.2
    )
    assert fit.predict_ids(["+u20", "a stranger"], [1500, 1500]).tolist() == pytest.approx(
        [2.5, 1.95], abs=0.3
    )
    assert cells("out/row_factors.csv")[1][0].startswith("'+u")


@pytest.mark.parametrize(
    ("job", "norm"), [("covariance", "operator"), ("regression", "l2"), ("completion", "frobenius")]
)
def test_the_synthetic_problems_run_from_their_configs(job, norm):
    summary = run(
        f"{job} --config {Path(__file__).parents[2]}/configs/{job}.yaml --d 30 --n 4000 --bits 2"
    )
    assert summary["error"][norm] < 0.2 and summary["settings"]["d"] == 30


def test_every_command_reads_a_packed_file():
    assert main(["pack", "table.csv", "--target", "PRICE", "--out", "table.1bit"]) == 0
    assert run("covariance table.1bit")["bits_per_entry"] < 1.1
    run("regression table.1bit --overwrite")
    assert ob.load_fit("out/fit.safetensors").coef.tolist() == pytest.approx([2, 0, 0], abs=0.2)
    assert main(["pack", "numbered.csv", "--target", "user,item", "--out", "ratings.1bit"]) == 0
    run("completion ratings.1bit --overwrite")
    assert ob.load_fit("out/fit.safetensors").predict_ids([20], [1500]).item() == pytest.approx(
        2.5, abs=0.3
    )
    assert main(["pack", "table.1bit", "--out", "again.1bit"]) == 0
    assert ob.PackedDataset("again.1bit").names == NAMES


@pytest.mark.parametrize(
    "command",
    ["covariance table.csv", "regression table.csv --target Price", "completion ratings.csv"],
)
def test_an_interrupted_run_resumes_to_the_same_answer(command, monkeypatch, capsys):
    command, save = f"{command} --batch-size 100", Folder.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "save", save_and_stop)
        assert main([*command.split(), "--out", "out"]) == 130
    assert main([*command.split(), "--out", "out", "--seed", "1"]) == 1
    resumed = run(command), [path.read_bytes() for path in sorted(Path("out").glob("*.csv"))]
    assert "Resuming after 1,600 samples" in capsys.readouterr().out
    assert resumed == (
        run(f"{command} --overwrite"),
        [path.read_bytes() for path in sorted(Path("out").glob("*.csv"))],
    )


def test_earlier_results_are_kept_unless_asked(capsys):
    run("covariance table.csv")
    before = Path("out/covariance.csv").read_bytes()
    assert main(["covariance", "table.csv", "--bits", "2", "--out", "out"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (
        main(["covariance", "table.csv", "--target", "nothing", "--out", "out", "--overwrite"]) == 1
    )
    assert Path("out/covariance.csv").read_bytes() == before
    assert [main(["covariance", "--d", "9", "--n", "9"]) for _ in range(2)] == [0, 0]
    assert sorted(path.name for path in Path("runs").iterdir()) == ["covariance-1", "covariance-2"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "one of {covariance"),
        ("covariance missing.csv", "No such file"),
        ("covariance .", "directory without"),
        ("covariance --bits 9", "from 1 to 8"),
        ("covariance --bits many", "bits"),
        ("covariance --colour red", "colour"),
        ("covariance --config table.csv", "config"),
        ("covariance --d 9999999", "too many"),
        ("covariance table.csv --encoding nonsense", "--encoding"),
        ("covariance table.csv --out table.csv", "folder"),
        ("regression table.csv", "--target"),
        ("regression table.csv --target cost", "no column named 'cost'"),
        ("regression table.csv --target Price --holdout 1", "--holdout"),
        ("completion table.csv --columns Price", "user, item and value"),
        ("pack table.csv --out table.csv --overwrite", "input file"),
    ],
)
def test_a_mistake_gives_one_line(command, message, capsys):
    assert_fails_in_one_line(command, message, capsys)


def test_help_and_import_load_nothing_heavy():
    code = (
        "import sys, onebit_torch.cli.main as m; m.command_parser().format_help();"
        "assert 'torch' not in sys.modules;"
        "import onebit_torch as ob; ob.Covariance();"
        "assert not {'lightning', 'numba'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_the_garbage_collector_runs_again_after_the_imports():
    code = (
        "import gc, onebit_torch.cli.main as m;"
        "assert m.main(['unpack', 'absent.1bit', '--out', 'x.csv']) == 1;"
        "assert gc.isenabled() and gc.get_freeze_count() > 10_000"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_under_torchrun_each_row_counts_once():
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr",
        "127.0.0.1",
        "--nproc-per-node",
        "2",
    ]
    job = [
        "-m",
        "onebit_torch",
        "covariance",
        "table.csv",
        "--batch-size",
        "900",
        "--device",
        "cpu",
        "--out",
        "out",
    ]
    done = subprocess.run([*launch, *job], timeout=240, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["samples"] == 4000 and summary["error"]["relative_frobenius"] < 0.05


def test_pack_reports_its_error_and_jobs_refuse_a_basis(tmp_path, capsys):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(500, 20)).cumsum(1))
    errors = []
    for name, flags in (("plain", []), ("basis", ["--basis"])):
        out = str(tmp_path / f"{name}.1bit")
        assert main(["pack", str(tmp_path / "x.npy"), "--out", out, *flags]) == 0
        errors.append(float(capsys.readouterr().out.split("squared error is ")[1].split()[0]))
        assert main(["covariance", out, "--out", str(tmp_path / name)]) == len(flags)
    assert "without the basis" in capsys.readouterr().err
    assert errors[1] < 0.1 and 0.4 < errors[0] < 0.7
