"""Two learning tasks, and the one training loop that every experiment shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from training.models import CharacterTransformer, image_classifier
from training.pretrained import PretrainedLanguageModel, token_windows

_CONTEXT = 32
_HELD_OUT_WINDOWS = 512
_HELD_OUT_PASSAGES = 64  # for a pretrained model, whose every forward is slow


@dataclass(frozen=True)
class Task:
    """A .txt file trains the transformer. A CSV of pixels, then a label, trains the classifier."""

    file: str
    steps: int
    batch: int  # over all ranks
    learning_rate: float = 3e-3
    pretrained: str | None = None  # a language model on the Hugging Face hub, to fine-tune instead

    @property
    def name(self) -> str:
        return Path(self.file).name


class Data(NamedTuple):
    x: Tensor
    y: Tensor
    held_x: Tensor
    held_y: Tensor
    build: Callable[[], nn.Module]


@cache
def load(file: Path, pretrained: str | None = None) -> Data:
    if pretrained is not None:
        windows = token_windows(file, pretrained)
        x = windows[:, :-1]
        y = windows[:, 1:]
        held = _HELD_OUT_PASSAGES
        build: Callable[[], nn.Module] = partial(PretrainedLanguageModel, pretrained)
    elif file.suffix == ".txt":
        symbols, text = np.unique(np.fromfile(file, np.uint8), return_inverse=True)
        windows = torch.from_numpy(text).unfold(0, _CONTEXT + 1, _CONTEXT)
        x = windows[:, :-1]
        y = windows[:, 1:]
        held = min(_HELD_OUT_WINDOWS, len(windows) // 5)
        build = partial(CharacterTransformer, len(symbols), 64, 2, _CONTEXT)
    else:
        table = torch.from_numpy(np.loadtxt(file, np.float32, delimiter=",", skiprows=1))
        x = table[:, :-1] / table[:, :-1].max()
        y = table[:, -1].long()
        held = len(table) // 5
        build = partial(image_classifier, math.isqrt(x.shape[1]), int(y.max()) + 1)
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    return Data(x[order[held:]], y[order[held:]], x[order[:held]], y[order[:held]], build)


def loss_of(logits: Tensor, y: Tensor) -> Tensor:
    return nn.functional.cross_entropy(logits.flatten(0, -2), y.flatten())


@torch.no_grad()
def evaluate(model: nn.Module, data: Data) -> dict[str, float]:
    logits = model.eval()(data.held_x)
    model.train()
    accuracy = 100 * float((logits.argmax(-1) == data.held_y).float().mean())
    return {"loss": float(loss_of(logits, data.held_y)), "accuracy": accuracy}


def one_cycle(optimizer: torch.optim.Optimizer, task: Task) -> torch.optim.lr_scheduler.LRScheduler:
    return torch.optim.lr_scheduler.OneCycleLR(
        optimizer, task.learning_rate, task.steps, pct_start=0.1, cycle_momentum=False
    )


def batches(task: Task, data: Data, seed: int) -> Tensor:
    """The rows of each step, for all ranks together."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(len(data.x), (task.steps, task.batch), generator=generator)


def train(
    model: nn.Module,
    task: Task,
    data: Data,
    seed: int,
    share: slice = slice(None),
    after_step: Callable[[int], None] = lambda step: None,
) -> None:
    """AdamW with a one-cycle rate. Every rank draws the same batch, and takes its `share`."""
    optimizer = torch.optim.AdamW(model.parameters(), task.learning_rate, fused=True)
    schedule = one_cycle(optimizer, task)
    for step, rows in enumerate(batches(task, data, seed)[:, share], 1):
        optimizer.zero_grad()
        loss_of(model(data.x[rows]), data.y[rows]).backward()
        optimizer.step()
        schedule.step()
        after_step(step)


def summary(results: list[dict[str, float]], baseline: list[dict[str, float]]) -> str:
    """Table cells: loss and accuracy over the seeds, and their distance from the baseline's."""
    (loss, accuracy), (base_loss, base_accuracy) = (
        np.array([[run["loss"], run["accuracy"]] for run in runs]).T for runs in (results, baseline)
    )
    return (
        f"{loss.mean():.3f} ± {loss.std():.3f} | {loss.mean() / base_loss.mean() - 1:+.1%} | "
        f"{accuracy.mean():.1f} ({accuracy.mean() - base_accuracy.mean():+.1f})"
    )
