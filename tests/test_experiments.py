"""The experiments, at sizes that take seconds."""

import numpy as np
import pytest

from training import activations, gradients, ledger, paper, pixels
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


def test_training_with_compressed_gradients_learns(arguments, capsys):
    gradients.main(
        [*arguments, "--ranks", "[2]", "--methods", "[float32, lattice]", "--tasks", f"[{IMAGES}]"]
    )
    assert [score > 90 for score in accuracies(capsys)] == [True, True]
