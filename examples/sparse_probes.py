"""Find sparse probes among all 18,432 MLP neurons of distilgpt2, inside a Lightning loop.

Their sums would take 19 GB. The estimator holds one bit of each activation, and a second pass makes
the probes exact. It needs `pip install '.[huggingface]'`, and downloads the model.
"""

from pydoc_data.topics import topics  # Python's own manual stands in for your text
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer

import onebit_torch as ob

NAME = "distilbert/distilgpt2"
LENGTH = 32
TRAINING = 64
HELD_OUT = 16
FEATURES = ["position", "token length"]

torch.manual_seed(0)
tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModel.from_pretrained(NAME).eval()
layers: list[Tensor] = []
for block in model.h:
    block.mlp.act.register_forward_hook(lambda _module, _inputs, output: layers.append(output))


@torch.no_grad()
def neurons_and_features(sequences: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return (tokens, neurons) and (tokens, features)."""
    tokens = torch.stack(sequences)
    layers.clear()
    model(tokens)
    positions = torch.arange(LENGTH).repeat(len(tokens))
    lengths = torch.tensor([len(tokenizer.decode(token)) for token in tokens.flatten()])
    return torch.cat(layers, -1).flatten(0, 1), torch.stack([positions, lengths], 1).float()


text = " ".join(" ".join(topics.values()).split())[:100_000]
tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"]).unfold(0, LENGTH, LENGTH)
sequences: Any = list(tokens[torch.randperm(len(tokens))])
loader = DataLoader(sequences[:TRAINING], 8, collate_fn=neurons_and_features)
x, y = neurons_and_features(sequences[TRAINING : TRAINING + HELD_OUT])


def unexplained(fit: Any) -> dict[str, float]:
    """Return 1 - R² of each feature on the held-out tokens. TensorBoard gets their curves."""
    shares = (fit.predict(x) - y).square().mean(0) / y.var(0)
    return dict(zip(FEATURES, shares.tolist(), strict=True))


module = ob.lightning.EstimatorModule(ob.SparseRegression(), unexplained, every=4)
Trainer(max_epochs=1, devices=1, enable_checkpointing=False).fit(module, loader)
probes: Any = module.result
print(f"times smaller than float32: {4 * probes.n_samples * x.shape[1] / probes.nbytes:.1f}")

for stage, fit in (("from bits", probes.compute()), ("refined", probes.refine(loader))):
    for (feature, share), coef in zip(unexplained(fit).items(), fit.coef.T, strict=True):
        layer, neuron = divmod(int((coef * x.std(0)).abs().argmax()), x.shape[1] // len(model.h))
        print(f"{feature}, {stage}: {1 - share:.3f}")
        print(f"  R² from {coef.count_nonzero()} neurons, led by {neuron} of layer {layer}")
