"""What each kind's bits buy: the gradient's error and the kept bytes, beside the default's."""

from functools import partial

import torch

import onebit_torch as ob
from benchmarks.activations import ERROR_BATCHES, gradient, loss_of, relative_error
from benchmarks.measure import Setup, table
from benchmarks.networks import NETWORKS, Network

_MODELS = ("distilgpt2, 4 × 128", "DistilBERT, 16 × 32", "Llama 4 × 256, 8 × 128")
_CHANGES = [{}, {"linear": 2}, *({kind: 2} for kind in ("norm", "activation", "attention"))]
_CHANGES += [{"activation": 6}]


def _cells(network: Network) -> list[str]:
    errors = torch.zeros(len(_CHANGES))
    sizes = torch.zeros(len(_CHANGES))
    for number in ERROR_BATCHES:
        forward = partial(loss_of, network, number, False, None)
        exact = gradient(network, forward)
        for k, kinds in enumerate(_CHANGES):
            with ob.compress_activations(network.model, kinds=kinds) as handle:
                errors[k] += relative_error(gradient(network, forward), exact)
            sizes[k] += handle.report().stored_bytes
    changes = zip(errors[1:] / errors[0], sizes[1:] / sizes[0], strict=True)
    return [f"{error:.1f}× at {size:.2f}×" for error, size in changes]


def run(setup: Setup) -> str:
    columns = []
    for name in _MODELS:
        torch.manual_seed(0)
        network = NETWORKS[name](setup.data)
        network.model.to(setup.device)
        columns.append(_cells(network))
    labels = [f"`{kind}` at {bits} bits" for own in _CHANGES for kind, bits in own.items()]
    return table(" | ".join(["bits", *_MODELS]), zip(labels, *columns, strict=True))
