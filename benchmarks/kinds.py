"""What each kind's bits buy: the gradient's error, and the bytes that are kept."""

from functools import partial

import torch

import onebit_torch as ob
from benchmarks.activations import gradient, loss_of, relative_error
from benchmarks.measure import Setup, table
from benchmarks.networks import NETWORKS

_MODELS = ("distilgpt2, 4 × 128", "DistilBERT, 16 × 32", "Llama 4 × 256, 8 × 128")
_CHANGES = [{}, {"linear": 2}, *({kind: 2} for kind in ("norm", "activation", "attention"))]
_CHANGES += [{"activation": 6}]


def run(setup: Setup) -> str:
    columns = []
    for name in _MODELS:
        torch.manual_seed(0)
        network = NETWORKS[name](setup.data)
        cells = []
        network.model.to(setup.device)
        forward = partial(loss_of, network, 1, False, None)
        exact = gradient(network, forward)
        for kinds in _CHANGES:
            with ob.compress_activations(network.model, kinds=kinds) as handle:
                error = relative_error(gradient(network, forward), exact)
            cells.append(f"{error:.3f} at {handle.report().stored_bytes / 2**20:.1f} MB")
        columns.append(cells)
    labels = [", ".join(f"`{k}` at {b} bits" for k, b in c.items()) or "default" for c in _CHANGES]
    return table(" | ".join(["bits", *_MODELS]), zip(labels, *columns, strict=True))
