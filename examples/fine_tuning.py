"""Fine-tune a transformer on a new task while its saved activations are compressed."""

import torch
from torch import nn

import onebit_torch as ob

TOKENS = 32
WIDTH = 64
STEPS = 40

torch.manual_seed(0)
model = nn.Sequential(  # put your own pretrained model here
    nn.Embedding(TOKENS, WIDTH),
    nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, activation="gelu", batch_first=True),
    nn.Linear(WIDTH, TOKENS),
)
optimizer = torch.optim.AdamW(model.parameters(), 3e-3)


def train(shift: int) -> list[float]:
    """Learn to add `shift` to each token. Returns the losses."""
    losses = []
    for tokens in torch.randint(TOKENS, (STEPS, 16, 32)):
        loss = nn.functional.cross_entropy(model(tokens).mT, (tokens + shift) % TOKENS)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


train(shift=1)
with ob.compress_activations(model) as handle:  # the only change to the training code
    losses = train(shift=5)

print(handle.report())
print(f"first loss: {losses[0]:.3f}")
print(f"last loss: {losses[-1]:.3f}")
