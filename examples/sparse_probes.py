"""Store all 18,432 MLP neurons of distilgpt2 once as bits, and probe them for several features.

It needs `pip install '.[huggingface]'`, and downloads the model.
"""

from collections.abc import Iterator
from pydoc_data.topics import topics  # Python's own manual stands in for your text

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

import onebit_torch as ob

NAME = "distilbert/distilgpt2"
LENGTH = 32
TRAINING = 48
HELD_OUT = 16

torch.manual_seed(0)
tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModel.from_pretrained(NAME).eval()
layers: list[Tensor] = []
for block in model.h:
    block.mlp.act.register_forward_hook(lambda _module, _inputs, output: layers.append(output))


@torch.no_grad()
def neurons(sequences: Tensor) -> Iterator[Tensor]:
    """Yield (tokens, neurons), for eight sequences at a time."""
    for batch in sequences.split(8):
        layers.clear()
        model(batch)
        yield torch.cat(layers, -1).flatten(0, 1)


def features(sequences: Tensor) -> dict[str, np.ndarray]:
    """Return a number, a rare label and one of three classes, for each token."""
    words = np.array([tokenizer.decode(token) for token in sequences.flatten()])
    is_word = np.char.isalpha(np.char.strip(words))
    return {
        "position": np.tile(np.arange(LENGTH), len(sequences)),
        "follows a comma": np.roll(words == ",", 1),
        "kind": np.select([~is_word, np.char.startswith(words, " ")], ["other", "start"], "inside"),
    }


text = " ".join(" ".join(topics.values()).split())[:100_000]
tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"]).unfold(0, LENGTH, LENGTH)
seen, unseen = tokens[torch.randperm(len(tokens))[: TRAINING + HELD_OUT]].split(TRAINING)

X = ob.pack_matrix(neurons(seen), bits=1)  # give a path to keep it
print(f"times smaller than float32: {32 / X.bits_per_entry:.1f}")
y = features(seen)
new_x = torch.cat(list(neurons(unseen)))
new_y = features(unseen)

position = ob.models.ElasticNet(cv=3).fit(X, y["position"])
print(f"position, R² from bits: {position.score(new_x, new_y['position']):.3f}")
position.set_params(alpha=position.alpha_).fit(X, y["position"], refine=neurons(seen))
print(f"position, R² refined: {position.score(new_x, new_y['position']):.3f}")

comma = ob.models.Logistic(cv=3).fit(X, y["follows a comma"])
area = roc_auc_score(new_y["follows a comma"], comma.decision_function(new_x))
print(f"share that follows a comma: {y['follows a comma'].mean():.3f}")
print(f"follows a comma, AUC: {area:.3f}")
layer, neuron = divmod(int(abs(comma.coef_ * new_x.std(0).numpy()).argmax()), layers[0].shape[-1])
print(f"  from {np.count_nonzero(comma.coef_)} neurons, led by {neuron} of layer {layer}")

kind = ob.models.Logistic(cv=3).fit(X, y["kind"])
print(f"start of a word, inside one or other, accuracy: {kind.score(new_x, new_y['kind']):.3f}")
