"""Compare ways of training over a slow link: loss against bytes, and against time.

1. Each method's learning rate is the best of its list, on seed 0.
2. It is then run on seed 1, also for more steps until it reaches the first method's final loss.
3. Its steps and exchanges are timed on throttled links, three times each, in a short run. A run's
   time is its count of steps and of exchanges, each times its median.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch.distributed as dist
from matplotlib.figure import Figure

from training import link
from training.ledger import CONFIGS, Ledger, parse
from training.method_run import Curve, method_class, run_method, time_method
from training.ranks import on_ranks
from training.tasks import Task

_LINKS = ("100 Mbit/s", "1 Gbit/s")


@dataclass
class Extra:
    """A further run of some methods, at their tuned rates."""

    ranks: int
    steps: int
    methods: list[str]


@dataclass
class Options:
    """`rates` maps each file of training/methods to the learning rates to try.

    The first method is the baseline. `longer` are the multiples of the task's steps to try.
    `tuning_steps` shortens the runs that choose a rate, and `never_longer` spares some methods
    the longer runs.
    """

    data: str
    task: Task
    rates: dict[str, list[float]]
    longer: list[float]
    extras: list[Extra] = field(default_factory=list)
    tuning_steps: int | None = None
    never_longer: list[str] = field(default_factory=list)
    timed: bool = True
    out: str = "runs/comparison"


class _Runs:
    """Results from the ledger. On ranks, what is missing is run first."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self._ledger = Ledger(options.out)

    def curve(self, name: str, task: Task, seed: int, ranks: int = 2) -> Curve:
        settings = name, task, seed, ranks
        if (
            dist.is_initialized()
            and ranks == dist.get_world_size()
            and settings not in self._ledger
        ):
            logs = Path(self.options.out, "tensorboard")
            curve = run_method(name, task, seed, self.options.data, logs)
            if dist.get_rank() == 0:
                self._ledger[settings] = curve
            dist.barrier()
        found: Curve = self._ledger[settings]
        return found

    def tuned(self, name: str, steps: int | None = None) -> Task:
        task = self.options.task
        short = replace(task, steps=self.options.tuning_steps or task.steps)

        def loss_at(rate: float) -> float:
            loss = self.curve(name, replace(short, learning_rate=rate), 0)[-1]["loss"]
            return math.inf if math.isnan(loss) else loss

        best = min(self.options.rates[name], key=loss_at)
        return replace(task, learning_rate=best, steps=steps or task.steps)

    def final(self, name: str, steps: int | None = None, ranks: int = 2) -> Curve:
        return self.curve(name, self.tuned(name, steps), 1, ranks)

    def reaching(self, name: str) -> Curve | None:
        """The shortest run that ends at or below the baseline's loss."""
        goal = self.final(next(iter(self.options.rates)))[-1]["loss"]
        longer = [] if name in self.options.never_longer else self.options.longer
        lengths = (round(factor * self.options.task.steps) for factor in (1, *longer))
        curves = (self.final(name, steps) for steps in lengths)
        return next((curve for curve in curves if curve[-1]["loss"] <= goal), None)

    def timings(self, name: str) -> dict[str, dict[str, float]]:
        settings = name, self.options.task, _LINKS
        if dist.is_initialized() and settings not in self._ledger:
            seconds = time_method(name, self.options.task, self.options.data, list(_LINKS))
            if dist.get_rank() == 0:
                self._ledger[settings] = seconds
            dist.barrier()
        found: dict[str, dict[str, float]] = self._ledger[settings]
        return found

    def seconds(self, name: str, rate: str, steps: float) -> float:
        timing = self.timings(name)[rate]
        exchanges = math.ceil(steps / method_class(name).every)
        return steps * timing["step"] + exchanges * timing["exchange"]


def _train(options: Options) -> None:
    runs = _Runs(options)
    if dist.get_world_size() == 2:
        for name in options.rates:
            runs.reaching(name)
    for extra in (e for e in options.extras if e.ranks == dist.get_world_size()):
        for name in extra.methods:
            runs.final(name, extra.steps, extra.ranks)


def _time(options: Options) -> None:
    for name in options.rates:
        _Runs(options).timings(name)


def _against(curve: Curve, baseline: Curve) -> str:
    last = curve[-1]
    base = baseline[-1]
    excess = last["loss"] / base["loss"] - 1
    return f"{last['loss']:.3f} ({excess:+.1%}) | {base['bytes'] / last['bytes']:,.0f}×"


def _tables(runs: _Runs, links: tuple[str, ...]) -> Iterator[str]:
    baseline = runs.final(next(iter(runs.options.rates)))
    yield (
        "| "
        + " | ".join(["method | rate | loss | fewer bytes | steps to the first's loss", *links])
        + " |"
    )
    yield "|---" * (5 + len(links)) + "|"
    for name in runs.options.rates:
        steps = curve[-1]["step"] if (curve := runs.reaching(name)) else 0
        times = [f"{runs.seconds(name, rate, steps):,.0f} s" if steps else "" for rate in links]
        cells = f"{runs.tuned(name).learning_rate:g}", _against(runs.final(name), baseline)
        yield "| " + " | ".join([name, *cells, f"{steps or 'not reached'}", *times]) + " |"
    if links:
        yield "\n| method | " + " | ".join(f"step, exchange at {rate}" for rate in links) + " |"
        yield "|---" * (1 + len(links)) + "|"
        for name in runs.options.rates:
            pairs = (runs.timings(name)[rate].values() for rate in links)
            shown = (", ".join(f"{s:.2f} s" for s in pair if s) for pair in pairs)
            yield f"| {name} | {' | '.join(shown)} |"
    yield "\n| ranks | steps | method | loss | fewer bytes |\n" + "|---" * 5 + "|"
    for extra in runs.options.extras:
        curves = [runs.final(name, extra.steps, extra.ranks) for name in extra.methods]
        for name, own in zip(extra.methods, curves, strict=True):
            yield f"| {extra.ranks} | {extra.steps:,} | {name} | {_against(own, curves[0])} |"


def _draw(runs: _Runs, links: tuple[str, ...]) -> Figure:
    figure = Figure(figsize=(4 * (1 + len(links)), 4.2), layout="constrained")
    by_bytes, *by_time = figure.subplots(1, 1 + len(links), sharey=True, squeeze=False)[0]
    by_bytes.set(xscale="log", xlabel="MB sent by each rank", ylabel="held-out loss")
    for name in runs.options.rates:
        curve = runs.reaching(name) or runs.final(name)
        losses = [point["loss"] for point in curve]
        by_bytes.plot([point["bytes"] / 1e6 for point in curve], losses, ".-", label=name)
        for axes, rate in zip(by_time, links, strict=True):
            axes.plot([runs.seconds(name, rate, p["step"]) for p in curve], losses, ".-")
            axes.set(xscale="log", xlabel=f"seconds at {rate}")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def main(arguments: list[str] | None = None) -> None:
    options = parse(Options, arguments, CONFIGS / "comparison.yaml")
    for ranks in dict.fromkeys([2, *(extra.ranks for extra in options.extras)]):
        on_ranks(ranks, _train, options)
    if options.timed:
        link.on_link(_time, options)
    runs = _Runs(options)
    links = _LINKS if options.timed else ()
    _draw(runs, links).savefig(Path(options.out) / "comparison.png", dpi=90)
    print(*_tables(runs, links), sep="\n")


if __name__ == "__main__":
    main()
