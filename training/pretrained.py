"""A pretrained language model and its tokens, in the form that the tasks use."""

from pathlib import Path

import torch
from torch import Tensor, nn

_CONTEXT = 64  # tokens
_CHARACTERS = slice(2_000_000, 3_000_000)  # away from the text's front matter


class PretrainedLanguageModel(nn.Module):
    """Maps (batch, length) tokens to logits."""

    def __init__(self, name: str) -> None:
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.model = AutoModelForCausalLM.from_pretrained(name, use_cache=False)
        self.train()

    def forward(self, tokens: Tensor) -> Tensor:
        logits: Tensor = self.model(tokens).logits
        return logits


def token_windows(file: Path, name: str) -> Tensor:
    """Return (windows, context + 1) tokens of the text."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(name)
    tokens = tokenizer(file.read_text()[_CHARACTERS], add_special_tokens=False, verbose=False)
    return torch.tensor(tokens.input_ids).unfold(0, _CONTEXT + 1, _CONTEXT)
