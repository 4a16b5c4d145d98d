"""`onebit pack --scheme levels`, `onebit fit`, and `onebit predict` on its result."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from bed_reader import to_bed
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import onebit_torch as ob
from onebit_torch.cli.main import main
from tests.cli.helpers import assert_fails_in_one_line, cells, run
from tests.levels.tables import activations, genotypes


@pytest.fixture
def table(tmp_path, monkeypatch):
    """x.csv, packed with its label y as x.1bit, and a second table about the same rows."""
    monkeypatch.chdir(tmp_path)
    x = activations(240, 40)
    x = pd.DataFrame((x / x.std(0)).numpy(), columns=[f"n{k}" for k in range(39)] + ["=n"])
    y = 2 * x.n0 - x["=n"] + torch.randn(240).numpy() / 4
    x.assign(y=y).to_csv("x.csv", index=False)
    about = pd.DataFrame({"y": y, "age": torch.randn(240), "site": np.arange(240) // 20})
    about["kind"] = np.array(["none", "-", "=high"])[np.digitize(y, y.quantile([0.4, 0.8]))]
    about["z"] = y + 3 * about.age
    about.to_csv("about.csv", index=False)
    ok("pack x.csv --scheme levels --bits 3.5 --target y --out x.1bit")
    return x, about


def ok(command):
    assert main(command.split()) == 0


def predictions(source):
    ok(f"predict out {source} --out new.csv --overwrite")
    return pd.read_csv("new.csv")


def test_a_fit_of_the_files_label_is_the_librarys(table):
    x, about = table
    summary = run("fit x.1bit")
    matrix = ob.PackedMatrix("x.1bit")
    assert 3.3 < matrix.bits_per_entry < 3.52
    wanted = ob.models.ElasticNet().fit(matrix, about.y)
    assert summary["alpha"] == pytest.approx(wanted.alpha_)
    lines = {name: float(value) for name, value in cells("out/coefficients.csv")[1:]}
    assert lines["n0"] == pytest.approx(2, abs=0.2) and lines["'=n"] == pytest.approx(-1, abs=0.2)
    curve = EventAccumulator("out/tensorboard").Reload().Scalars("cross_validation/loss")
    np.testing.assert_allclose([p.value for p in curve], wanted.cv_losses_.mean(1), rtol=1e-4)
    assert Path("out/cross_validation.png").stat().st_size > 5000
    x.iloc[:, ::-1].to_csv("reversed.csv", index=False)
    np.testing.assert_allclose(predictions("reversed.csv").prediction, wanted.predict(x), atol=1e-5)
    np.testing.assert_allclose(predictions("x.1bit").prediction, wanted.predict(matrix), atol=1e-5)


def test_classes_come_from_a_second_table_that_has_gaps(table):
    x, about = table
    about.assign(kind=about.kind.mask(about.index < 30, "NA")).to_csv("gaps.csv", index=False)
    summary = run("fit x.1bit --targets gaps.csv --target kind --groups site --cv 3")
    assert summary["skipped_rows"] == 30 and summary["classes"] == ["-", "=high", "none"]
    x.loc[0, "n0"] = np.nan
    x.to_csv("rows.csv", index=False)
    found = predictions("rows.csv")
    assert found.iloc[0].isna().all()
    assert (found.prediction.str.lstrip("'") == about.kind).mean() > 0.75
    assert set(found.prediction[1:]) == {"'-", "'=high", "none"}


def test_covariates_refining_and_several_targets(table):
    x, about = table
    run("fit x.1bit --targets about.csv --target z --covariates age --alpha 0.05 --refine x.csv")
    wanted = ob.models.ElasticNet(0.05).fit(x, about.z, covariates=about.age)
    x.assign(age=about.age).to_csv("both.csv", index=False)
    np.testing.assert_allclose(
        predictions("both.csv").prediction, wanted.predict(x, about.age), atol=1e-4
    )
    assert run("fit x.1bit --targets about.csv --target y,age --overwrite")["model"] == "Ridge"
    assert not Path("out/checkpoint.safetensors").exists()
    assert np.corrcoef(predictions("x.csv")["prediction of y"], about.y)[0, 1] > 0.95


def test_categories_are_made_again_for_a_prediction(table):
    _, about = table
    about.to_csv("t.csv", index=False)
    ok(
        "pack t.csv --scheme levels --bits 8 --columns age --categories kind --target z "
        "--out t.1bit"
    )
    run("fit t.1bit --alpha 0.001")
    np.testing.assert_allclose(predictions("t.csv"), predictions("t.1bit"), atol=0.2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit x.1bit --targets short.csv --target y", "has 239 rows, and the matrix has 240"),
        ("fit x.1bit --targets about.csv", "Name what to predict"),
        ("fit x.1bit --target nothing", "no label 'nothing'"),
        ("fit x.1bit --targets about.csv --target kind --groups kind --cv 3 --model ridge", "kind"),
        ("fit x.1bit --targets about.csv --target kind --covariates y", "separable"),
        ("fit x.1bit --alpha 1 --cv 3", "--cv and --groups"),
        ("fit x.1bit --class-weight balanced", "for classes"),
        ("fit x.1bit --delimiter ;", "--delimiter is for"),
        ("fit cut.1bit", "damaged"),
        ("fit x.csv", "not a .1bit file"),
        ("regression x.1bit --target y", "onebit fit"),
        ("pack x.csv --scheme levels --bits 0.2 --out o.1bit", "from 0.5 to 8"),
        ("pack x.csv --bits 1.5 --out o.1bit", "integer"),
    ],
)
def test_a_mistake_is_named(table, capsys, command, message):
    table[1][1:].to_csv("short.csv", index=False)
    Path("cut.1bit").write_bytes(Path("x.1bit").read_bytes()[:-9])
    assert_fails_in_one_line(command, message, capsys)


def test_genotypes_are_read_from_plink_and_their_gaps_are_named(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = genotypes(600, 50).numpy()
    cases = 1 + (x[:, 7] + torch.randn(600).numpy() / 4 > x[:, 7].mean()).astype(int)
    cases[:2] = -9, 0
    x[3:9, 4] = np.nan
    to_bed("g.bed", x, {"sid": [f"rs{k}" for k in range(50)], "pheno": cases.astype(str)})
    command = "pack g.bed --scheme levels --bits 2.5 --target PHENOTYPE --out g.1bit"
    assert_fails_in_one_line(command, "missing values in 'rs4_A1' (6)", capsys)
    ok(f"{command} --missing mean")
    filled = np.where(np.isnan(x), np.nanmean(x, 0), x)
    np.testing.assert_allclose(ob.PackedMatrix("g.1bit").to_dense(), filled, rtol=1e-6)
    summary = run("fit g.1bit --cv 3")
    assert summary["classes"] == [1, 2] and summary["skipped_rows"] == 2
    assert cells("out/coefficients.csv")[0] == ["column", "coefficient for 2"]
    assert (predictions("g.1bit").prediction == cases).mean() > 0.8

    age = torch.randn(600).numpy()
    about = pd.DataFrame({"FID": 1, "IID": range(600), "ill": cases, "age": age})
    about.to_csv("about.txt", sep=" ", index=False)
    flags = "--target ill --covariates age --alpha 0.001 --refine g.bed --overwrite"
    summary = run(f"fit g.1bit --targets about.txt {flags}")
    assert summary["classes"] == [1, 2] and summary["skipped_rows"] == 2
    found = predictions("g.bed --covariates about.txt --missing mean")
    np.testing.assert_allclose(found, predictions("g.1bit --covariates about.txt"), atol=1e-5)
    assert predictions("g.bed --covariates about.txt").prediction.isna().sum() == 6
    Path("g.bim").write_text(Path("g.bim").read_text().replace("A1\tA2", "A2\tA1", 1))
    assert_fails_in_one_line(
        "predict out g.bed --covariates about.txt --out p.csv", "rs0_A1", capsys
    )
    Path("g.bed").write_bytes(Path("g.bed").read_bytes()[:-5])
    assert_fails_in_one_line(f"{command} --overwrite", "g.bed", capsys)


def test_arrays_pack_and_unpack(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = genotypes(500, 30)
    np.save("x.npy", x.numpy())
    safetensors.torch.save_file({"x": x}, "x.safetensors")
    for name in ("x.npy", "x.safetensors"):
        ok(f"pack {name} --scheme levels --bits 3 --out x.1bit --overwrite")
        ok("unpack x.1bit --out back.csv --overwrite")
        np.testing.assert_array_equal(pd.read_csv("back.csv"), x)


def test_torchrun_gives_the_fit_of_one_process(table):
    x, _ = table
    Path("shards").mkdir()
    for number, rows in enumerate((x[:50], x[50:90], x[90:])):
        ob.pack_matrix(rows, f"shards/{number}.1bit", bits=4)
    command = "fit shards --targets about.csv --target y --alpha 0.1"
    run(command)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} -m onebit_torch"
    subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *f"{flags} {command} --out two".split()],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        timeout=240,
        check=True,
    )
    found, wanted = (ob.models.load(f"{out}/fit.safetensors").coef_ for out in ("two", "out"))
    np.testing.assert_allclose(found, wanted, atol=1e-6)
