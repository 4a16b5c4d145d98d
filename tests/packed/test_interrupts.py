"""A batch gets into a file whole or not at all, whatever is raised and wherever."""

import os
from functools import partial

import pytest
import torch

import onebit_torch as ob
from onebit_torch.packed import coders
from tests.interrupts import interrupt, moments

TRIALS = None if os.environ.get("EVERY_LINE") else 3  # every line takes minutes
OPTIONS = {
    "rows": lambda: {"seed": 0},
    "basis": lambda: {"seed": 0, "basis": True},
    "quantizer": lambda: {"quantizer": ob.Quantizer(2, seed=0)},
    "levels": lambda: {"scheme": "levels", "bits": 4},
}


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(coders, "_CHUNK_ROWS", 96)
    monkeypatch.setattr(coders, "_FEWEST_LEVELS", 1)


def written(path, options, x, run, goes_on=True):
    """Write 130 rows, and then the others through `run`. Return all that can be told."""
    labels = torch.arange(len(x))
    with ob.PackedWriter(path, **options()) as writer:
        writer.write(x[:130], labels[:130])
        result = run(partial(writer.write, x[130:], labels[130:]))
        assert writer.n_samples in (130, len(x))
        if goes_on:
            writer.write(x[writer.n_samples :], labels[writer.n_samples :])
    return result, (path.read_bytes(), writer.relative_error, writer.n_samples)


def drifting_rows():
    """Return rows whose later chunks need another calibration."""
    return torch.randn(330, 16) * torch.logspace(0, 2, 330).unsqueeze(1) ** torch.rand(16)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_going_on_after_an_interrupt_gives_the_same_file(tmp_path, options):
    write = partial(written, tmp_path / "a.1bit", options, drifting_rows())
    _, unbroken = write(lambda action: action())
    chosen, _ = write(partial(moments, count=TRIALS))
    for moment in chosen:
        assert write(partial(interrupt, moment=moment)) == (True, unbroken), moment


@pytest.mark.parametrize("name", ["quantizer", "levels"])
def test_stopping_after_an_interrupt_leaves_no_trace_of_the_batch(tmp_path, name):
    write = partial(written, tmp_path / "a.1bit", OPTIONS[name], drifting_rows(), goes_on=False)
    write(lambda action: action())  # fills the caches, so that later runs take the same lines
    chosen, _ = write(moments)
    _, without = write(lambda action: None)
    assert write(partial(interrupt, moment=chosen[-1])) == (True, without)
    assert torch.equal(ob.PackedDataset(tmp_path / "a.1bit")[:][1], torch.arange(130))
