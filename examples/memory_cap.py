"""Fine-tune DistilBERT with accumulation and clipping, under a cap on memory (on Linux).

python examples/memory_cap.py          # fits
python examples/memory_cap.py --plain  # the same loop without our two calls runs out of memory
"""

import argparse
import ctypes
import re
import resource
from pathlib import Path

import torch
from torch import nn
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import onebit_torch as ob

NAME = "distilbert/distilbert-base-uncased"
CAP = 330 * 2**20  # bytes that a step may add to the weights and the optimizer's state
MICRO_BATCHES = 4
M_MMAP_THRESHOLD = -3  # from malloc.h

parser = argparse.ArgumentParser()
parser.add_argument("--plain", action="store_true")
parser.add_argument("--steps", type=int, default=8)
options = parser.parse_args()
ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 1 << 16)  # freed tensors go back to the system at once

torch.manual_seed(0)
torch.set_num_threads(2)
tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModelForSequenceClassification.from_pretrained(NAME).train()
optimizer = torch.optim.AdamW(model.parameters(), 5e-5, fused=True)
if not options.plain:
    ob.pack_gradients(model)
    ob.compress_activations(model)


def loss_on(rows: int) -> torch.Tensor:
    """Put your own data here. These reviews of 32 tokens are made up."""
    labels = torch.randint(2, (rows,))
    texts = [f"The film was {('dull', 'superb')[label]}. " * 6 for label in labels]
    loss: torch.Tensor = model(**tokenizer(texts, return_tensors="pt"), labels=labels).loss
    return loss


def step(micro_batches: int) -> float:
    total = 0.0
    for _ in range(micro_batches):
        loss = loss_on(16) / micro_batches
        loss.backward()
        total += loss.item()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    optimizer.zero_grad()
    return total


print(f"first loss: {step(1):.3f}")  # makes the optimizer's state, and loads the kernels
ctypes.CDLL(None).malloc_trim(0)
(in_use,) = re.findall(r"VmData:\s*(\d+) kB", Path("/proc/self/status").read_text())
limit = 1024 * int(in_use) + CAP
resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
losses = [step(MICRO_BATCHES) for _ in range(options.steps)]
print(f"last loss: {losses[-1]:.3f}")
