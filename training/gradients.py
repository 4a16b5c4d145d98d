"""Train with each way of exchanging gradients, and compare validation loss against bytes."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch.nn.parallel import DistributedDataParallel

from training.ledger import CONFIGS, Ledger, parse
from training.ranks import attach, on_ranks
from training.tasks import Task, evaluate, load, summary, train

_CHECKS = 4


@dataclass
class Options:
    """`data` is the folder of the tasks' files. The first method is the baseline."""

    data: str
    tasks: list[Task]
    methods: list[str]
    ranks: list[int]
    seeds: int = 3
    out: str = "runs/gradients"


def _run(folder: str, task: Task, method: str, seed: int) -> list[dict[str, float]]:
    data, curve = load(Path(folder) / task.file), []
    torch.manual_seed(seed)
    model = DistributedDataParallel(data.build())
    ratio, size = attach(model, method, seed), sum(p.nbytes for p in model.parameters())

    def check(step: int) -> None:
        if dist.get_rank() == 0 and step * _CHECKS % task.steps < _CHECKS:
            sent = {"ratio": ratio(), "megabytes": step * size / ratio() / 1e6}
            curve.append(evaluate(model.module, data) | sent)

    train(model, task, data, seed, slice(dist.get_rank(), None, dist.get_world_size()), check)
    return curve


def _run_all(options: Options, jobs: list[tuple[Task, str, int]]) -> None:
    for job in jobs:
        curve = _run(options.data, *job)
        if dist.get_rank() == 0:
            Ledger(options.out)[dist.get_world_size(), *job] = curve


def main(arguments: list[str] | None = None) -> None:
    options = parse(Options, arguments, CONFIGS / "gradients.yaml")
    ledger, seeds = Ledger(options.out), range(options.seeds)
    for ranks in options.ranks:
        jobs = product(options.tasks, options.methods, seeds)
        if missing := [job for job in jobs if (ranks, *job) not in ledger]:
            on_ranks(ranks, _run_all, options, missing)

    figure = Figure(
        figsize=(5 * len(options.ranks), 3.6 * len(options.tasks)), layout="constrained"
    )
    panels = figure.subplots(len(options.tasks), len(options.ranks), squeeze=False).flat
    print("| data | ranks | method | ratio | validation loss | against the first | accuracy |")
    print("|---" * 7 + "|")
    for axes, (task, ranks) in zip(panels, product(options.tasks, options.ranks), strict=True):
        runs = {m: [ledger[ranks, task, m, seed] for seed in seeds] for m in options.methods}
        ends = {method: [curve[-1] for curve in curves] for method, curves in runs.items()}
        for method, curves in runs.items():
            points = np.mean([[(p["megabytes"], p["loss"]) for p in curve] for curve in curves], 0)
            axes.semilogx(*points.T, ".-", label=method)
            cells = summary(ends[method], ends[options.methods[0]])
            print(
                f"| {task.name} | {ranks} | {method} | {ends[method][0]['ratio']:.1f} | {cells} |"
            )
        axes.set(title=f"{task.name}, {ranks} ranks", xlabel="MB of gradients from each rank")
        axes.set_ylabel("validation loss")
        axes.legend(fontsize=7)
    figure.savefig(Path(options.out) / "gradients.png", dpi=90)


if __name__ == "__main__":
    main()
