"""The experiments, at sizes that take seconds."""

import json

import numpy as np
import pytest

from training import activations, comparison, ledger, paper, pixels
from training.ledger import CONFIGS


def test_the_quick_paper_run_draws_falling_curves_and_resumes(tmp_path, monkeypatch, capsys):
    arguments = ["--config", str(CONFIGS / "paper_quick.yaml"), "--out", str(tmp_path)]
    paper.main(arguments)
    table = (tmp_path / "table.md").read_text()
    slopes = [float(line.split("|")[5]) for line in table.splitlines()[2:]]
    assert len(slopes) == 9 and max(slopes) < 0 and (tmp_path / "paper.png").exists()
    monkeypatch.setattr(paper, "run_curve", None)
    paper.main(arguments)
    assert capsys.readouterr().out.count(table) == 2


def test_the_full_config_has_the_papers_eight_panels():
    options = ledger.parse(paper.Options, [], CONFIGS / "paper.yaml")
    assert (len(options.panels), options.runs) == (8, 15)
    assert [bool(panel.untruncated) for panel in options.panels] == [False, True] * 4


@pytest.fixture
def arguments(tmp_path):
    (tmp_path / "text.txt").write_text("to be or not to be " * 200)
    labels = np.arange(200) % 2
    images = np.random.default_rng(0).random((200, 64)) + labels[:, None]
    np.savetxt(
        tmp_path / "images.csv", np.column_stack([images, labels]), "%.2f", ",", header="pixels"
    )
    return ["--data", str(tmp_path), "--out", str(tmp_path), "--seeds", "1"]


def accuracies(capsys):
    rows = capsys.readouterr().out.splitlines()[2:]
    return [float(row.split("|")[-2].split()[0]) for row in rows]


IMAGES = "{file: images.csv, steps: 40, batch: 32}"


def test_training_with_compressed_activations_learns(arguments, capsys):
    activations.main(
        [*arguments, "--bits", "[[1, 4]]", "--tasks", "[{file: text.txt, steps: 30, batch: 8}]"]
    )
    assert [score > 55 for score in accuracies(capsys)] == [True, True]


def test_training_from_a_packed_file_learns(arguments, capsys):
    pixels.main([*arguments, "--bits", "[1]", "--task", IMAGES])
    assert accuracies(capsys)[0] > 90


def test_every_method_learns_in_the_comparison(arguments, capsys, tmp_path):
    names = ledger.parse(comparison.Options, arguments[:2], CONFIGS / "comparison.yaml").rates
    assert len(names) == len(list((CONFIGS.parent / "training/methods").glob("[!_]*.py"))) - 1
    rates = {name: [0.1 if name == "sign_feedback" else 0.003] for name in names}
    task = {"file": "text.txt", "steps": 50, "batch": 4}
    config = {"task": task, "rates": rates, "longer": [], "timed": False}
    (tmp_path / "own.yaml").write_text(json.dumps(config))
    comparison.main(["--config", str(tmp_path / "own.yaml"), *arguments[:4]])
    rows = [row.split("|") for row in capsys.readouterr().out.splitlines()[2:12]]
    assert max(float(row[3].split()[0]) for row in rows) < 1.6  # guessing gives 1.8
    savings = {row[1].strip(): float(row[4].strip(" ×").replace(",", "")) for row in rows}
    assert savings["onebit_local"] > 500 and savings["diloco"] == 25 and savings["lion"] > 30
    assert (tmp_path / "comparison.png").exists() and list(
        tmp_path.glob("tensorboard/lion/*/events*")
    )
