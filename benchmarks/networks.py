"""Whole models with their own loss, on real text, for measuring activation compression."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_FIRST_CHARACTER = 2_000_000  # of the text, away from its front matter


class Network(NamedTuple):
    model: Any
    batch: Callable[[int], dict[str, Tensor]]  # the same for the same number


def _tokens(data: Path, name: str) -> Tensor:
    from transformers import AutoTokenizer

    text = (data / "shakespeare.txt").read_text()[_FIRST_CHARACTER:][:400_000]
    tokenizer = AutoTokenizer.from_pretrained(name)
    return torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False).input_ids)


def _language_batches(tokens: Tensor, rows: int, length: int) -> Callable[[int], dict[str, Tensor]]:
    batches = tokens[: len(tokens) // (rows * length) * rows * length].view(-1, rows, length)
    return lambda number: dict.fromkeys(("input_ids", "labels"), batches[number % len(batches)])


def distilgpt2(data: Path, lora: bool = False) -> Network:
    from transformers import AutoModelForCausalLM

    name = "distilbert/distilgpt2"
    model: Any = AutoModelForCausalLM.from_pretrained(name, use_cache=False)
    if lora:
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(r=8, fan_in_fan_out=True))
    return Network(model, _language_batches(_tokens(data, name), 4, 128))


def distilbert(data: Path) -> Network:
    """Its head is new, and the label says whether a window holds a question mark."""
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    name = "distilbert/distilbert-base-uncased"
    vocabulary = AutoTokenizer.from_pretrained(name).vocab
    windows = _language_batches(_tokens(data, name), 16, 32)

    def batch(number: int) -> dict[str, Tensor]:
        ids = windows(number)["input_ids"].clone()
        ids[:, 0] = vocabulary["[CLS]"]
        ids[:, -1] = vocabulary["[SEP]"]
        return {"input_ids": ids, "labels": (ids == vocabulary["?"]).any(1).long()}

    return Network(AutoModelForSequenceClassification.from_pretrained(name), batch)


def vit(data: Path) -> Network:
    from transformers import AutoModelForImageClassification

    table = torch.from_numpy(np.loadtxt(data / "mnist.csv", np.float32, delimiter=",", skiprows=1))

    def batch(number: int) -> dict[str, Tensor]:
        rows = table[number :: len(table) // 2 + 250]
        images = torch.nn.functional.interpolate(rows[:, :-1].view(-1, 1, 28, 28) / 127.5 - 1, 224)
        return {
            "pixel_values": images.expand(-1, 3, -1, -1).contiguous(),
            "labels": rows[:, -1].long(),
        }

    model = AutoModelForImageClassification.from_pretrained("google/vit-base-patch16-224")
    return Network(model, batch)


def llama(data: Path, width: int) -> Network:
    """With new weights, on bytes."""
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes: dict[str, Any] = {
        "hidden_size": width,
        "intermediate_size": width * 11 // 4,
        "vocab_size": 256,
    }
    config = LlamaConfig(
        num_hidden_layers=4, num_attention_heads=width // 64, use_cache=False, **sizes
    )
    text = torch.from_numpy(np.fromfile(data / "shakespeare.txt", np.uint8)[_FIRST_CHARACTER:])
    return Network(LlamaForCausalLM(config), _language_batches(text.long(), 8, 128))


NETWORKS: dict[str, Callable[[Path], Network]] = {
    "distilgpt2, 4 × 128": distilgpt2,
    "distilgpt2 with LoRA": partial(distilgpt2, lora=True),
    "DistilBERT, 16 × 32": distilbert,
    "ViT-B/16, 2 images": vit,
    "Llama 4 × 512, 8 × 128": partial(llama, width=512),
    "Llama 4 × 256, 8 × 128": partial(llama, width=256),
}
