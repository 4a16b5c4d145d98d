"""Train the classifier from a .1bit file, for its accuracy against the bits in a pixel."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

import onebit_torch as ob
from training.ledger import CONFIGS, Ledger, parse
from training.tasks import Task, evaluate, load, train


@dataclass
class Options:
    """`data` is the folder of the task's file. 32 bits means no packing."""

    data: str
    task: Task
    bits: list[int]
    seeds: int = 3
    out: str = "runs/pixels"


def _run(options: Options, bits: int, seed: int) -> list[float]:
    """Bits a pixel in the file, and accuracy on clean and on packed held-out images."""
    data, path = load(Path(options.data) / options.task.file), Path(options.out) / "images.1bit"
    packed, size = data, 32.0
    if bits < 32:
        with ob.PackedWriter(path, ob.Quantizer(bits, seed=seed)) as writer:
            writer.write(data.x, data.y)
            writer.write(data.held_x, data.held_y)
        x, _ = ob.PackedDataset(path)[:]
        packed = data._replace(x=x[: len(data.x)], held_x=x[len(data.x) :])
        size = 8 * path.stat().st_size / x.numel()
    torch.manual_seed(seed)
    model = data.build()
    train(model, options.task, packed, seed)
    return [size, evaluate(model, data)["accuracy"], evaluate(model, packed)["accuracy"]]


def main(arguments: list[str] | None = None) -> None:
    options = parse(Options, arguments, CONFIGS / "pixels.yaml")
    ledger = Ledger(options.out)
    print("| bits | bits a pixel in the file | accuracy on clean images | on packed images |")
    print("|---" * 4 + "|")
    for bits in options.bits:
        jobs = [(options.task, bits, seed) for seed in range(options.seeds)]
        for job in jobs:
            if job not in ledger:
                ledger[job] = _run(options, *job[1:])
        size, clean, packed = np.mean([ledger[job] for job in jobs], axis=0)
        print(f"| {bits} | {size:.2f} | {clean:.1f} | {packed:.1f} |")


if __name__ == "__main__":
    main()
