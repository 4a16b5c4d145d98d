"""Train with compressed activations, and compare with exact training."""

from contextlib import nullcontext
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import torch

import onebit_torch as ob
from training.ledger import CONFIGS, Ledger, parse
from training.tasks import Task, evaluate, load, summary, train


@dataclass
class Options:
    """`data` is the folder of the tasks' files. `bits` pairs those of linear and other layers."""

    data: str
    tasks: list[Task]
    bits: list[tuple[int, int]]
    seeds: int = 3
    out: str = "runs/activations"


def _run(folder: str, task: Task, bits: tuple[int, int] | None, seed: int) -> dict[str, float]:
    data = load(Path(folder) / task.file)
    torch.manual_seed(seed)
    model = data.build()
    kinds = dict.fromkeys(("norm", "activation", "attention"), bits[1]) if bits else None
    with ob.compress_activations(model, bits[0], kinds=kinds) if bits else nullcontext():
        train(model, task, data, seed)
    return evaluate(model, data)


def main(arguments: list[str] | None = None) -> None:
    options = parse(Options, arguments, CONFIGS / "activations.yaml")
    ledger = Ledger(options.out)
    seeds = range(options.seeds)
    settings = [None, *options.bits]
    for job in product(options.tasks, settings, seeds):
        if job not in ledger:
            ledger[job] = _run(options.data, *job)
    print("| data | bits: linear, others | validation loss | against exact | accuracy |")
    print("|---" * 5 + "|")
    for task, bits in product(options.tasks, settings):
        runs, exact = ([ledger[task, b, seed] for seed in seeds] for b in (bits, None))
        print(f"| {task.name} | {bits or 'exact'} | {summary(runs, exact)} |")


if __name__ == "__main__":
    main()
