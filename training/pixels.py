"""Train the classifier from a .1bit file, for its accuracy against the bits in a pixel."""

from dataclasses import dataclass
from itertools import product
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


def _run(options: Options, bits: int, basis: bool, seed: int) -> list[float]:
    """Bits a pixel in the packets, and accuracy on clean and on packed held-out images."""
    data = load(Path(options.data) / options.task.file)
    path = Path(options.out) / "images.1bit"
    packed = data
    size = 32.0
    if bits < 32:
        with ob.PackedWriter(path, bits=bits, basis=basis, seed=seed) as writer:
            writer.write(data.x, data.y)
            writer.write(data.held_x, data.held_y)
        x, _ = ob.PackedDataset(path)[:]
        packed = data._replace(x=x[: len(data.x)], held_x=x[len(data.x) :])
        size = 8 * sum(packet.nbytes for packet, _ in ob.PackedDataset(path).packets()) / x.numel()
    torch.manual_seed(seed)
    model = data.build()
    train(model, options.task, packed, seed)
    return [size, evaluate(model, data)["accuracy"], evaluate(model, packed)["accuracy"]]


def main(arguments: list[str] | None = None) -> None:
    options = parse(Options, arguments, CONFIGS / "pixels.yaml")
    ledger = Ledger(options.out)
    print("| bits | basis | bits a pixel | accuracy on clean images | on packed images |")
    print("|---" * 5 + "|")
    for bits, basis in product(options.bits, (False, True)):
        if basis and bits == 32:
            continue
        jobs = [(options.task, bits, basis, seed) for seed in range(options.seeds)]
        for job in jobs:
            if job not in ledger:
                ledger[job] = _run(options, *job[1:])
        size, clean, packed = np.mean([ledger[job] for job in jobs], axis=0)
        print(f"| {bits} | {'yes' if basis else 'no'} | {size:.2f} | {clean:.1f} | {packed:.1f} |")


if __name__ == "__main__":
    main()
