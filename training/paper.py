"""Rerun the paper's experiments, and draw them with their theoretical slopes."""

import math
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from tqdm import tqdm

from training.ledger import CONFIGS, Ledger, parse
from training.panels import Curve, Panel, run_curve

_STYLES = {"paper": "o-", "untruncated": "x:", "default": "ks-"}


@dataclass
class Options:
    """The paper's experiments. Finished runs in `out` are not repeated."""

    panels: list[Panel]
    runs: int = 15
    out: str = "runs/paper"
    workers: int = os.cpu_count() or 1


def _run_missing(options: Options, ledger: Ledger) -> None:
    jobs = [(p, c, seed) for p in options.panels for c in p.curves for seed in range(options.runs)]
    missing = [job for job in jobs if job not in ledger]
    if options.workers == 1:
        for job in tqdm(missing, disable=None):
            ledger[job] = run_curve(*job)
        return
    # Keeps glibc from returning each d × d temporary to the system: page faults are slow.
    os.environ.update(MALLOC_MMAP_MAX_="0", MALLOC_TRIM_THRESHOLD_=str(2**31))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, context, torch.set_num_threads, (1,)) as pool:
        futures = {pool.submit(run_curve, *job): job for job in missing}
        try:
            for future in tqdm(as_completed(futures), total=len(futures), disable=None):
                ledger[futures[future]] = future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def _slope(n: list[int], values: np.ndarray) -> float:
    return float(np.polyfit(np.log(n), np.log(values), 1)[0])


def _draw(axes: Axes, panel: Panel, means: dict[Curve, np.ndarray]) -> list[str]:
    """Draw one panel, and return its rows of the table."""
    theory = np.log(panel.n) ** panel.rate[0] / np.power(panel.n, panel.rate[1])
    letter = "r" if panel.estimator == "completion" else "s"
    rows = []
    for curve, errors in means.items():
        label = f"d={curve.d}, {letter}={curve.structure}"
        label += "" if curve.variant == "paper" else f", {curve.variant}"
        axes.loglog(panel.n, errors, _STYLES[curve.variant], markersize=4, label=label)
        slopes = f"{_slope(panel.n, errors):.2f} | {_slope(panel.n, theory):.2f}"
        rows.append(f"| {panel.title} | {label} | {errors[0]:.3f} | {errors[-1]:.3f} | {slopes} |")
    level = 0.85 * min(e[0] for curve, e in means.items() if curve.variant == "paper")
    axes.loglog(panel.n, theory * level / theory[0], "--", color="grey", label="theoretical slope")
    axes.set(title=panel.title, xlabel="n", ylabel=f"{panel.norm} error", xticks=panel.n[::2])
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return rows


def main(arguments: list[str] | None = None) -> None:
    options = parse(Options, arguments, CONFIGS / "paper.yaml")
    started = time.monotonic()
    ledger = Ledger(options.out)
    height = math.ceil(len(options.panels) / 2)
    _run_missing(options, ledger)
    figure = Figure(figsize=(13, 3.6 * height), layout="constrained")
    table = ["| panel | curve | error, first n | last n | slope | theory |", "|---" * 6 + "|"]
    for index, panel in enumerate(options.panels):
        runs = {c: [ledger[panel, c, seed] for seed in range(options.runs)] for c in panel.curves}
        means = {curve: np.mean(errors, axis=0) for curve, errors in runs.items()}
        table += _draw(figure.add_subplot(height, 2, index + 1), panel, means)
    figure.savefig(Path(options.out) / "paper.png", dpi=90)
    (Path(options.out) / "table.md").write_text("\n".join(table) + "\n")
    print(*table, f"Took {(time.monotonic() - started) / 60:.1f} minutes.", sep="\n")


if __name__ == "__main__":
    main()
