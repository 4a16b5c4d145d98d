"""Cache a layer's activations at one bit a value, and fit a linear probe from the file."""

import tempfile
from pathlib import Path

import torch
from torch import Tensor, nn

import onebit_torch as ob

WIDTH = 128
BATCH = 1000
BATCHES = 20

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(16, WIDTH), nn.GELU()).eval()  # put your own layers here


@torch.no_grad()
def activations_and_labels() -> tuple[Tensor, Tensor]:
    inputs = torch.randn(BATCH, 16)
    return model(inputs), inputs[:, 0] - 2 * inputs[:, 1]


with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "activations.1bit")
    with ob.PackedWriter(path) as writer:
        for _ in range(BATCHES):
            activations, labels = activations_and_labels()
            writer.write(activations, labels=labels)
    print(f"times smaller than float32: {BATCHES * activations.nbytes / path.stat().st_size:.1f}")
    # The estimator knows the coding noise, so the noise does not shrink the probe's weights.
    probe = ob.PackedDataset(path).feed(ob.SparseRegression()).compute()

activations, labels = activations_and_labels()
print(f"held-out R2: {1 - (probe.predict(activations) - labels).var() / labels.var():.3f}")
