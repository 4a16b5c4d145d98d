"""Compressed gradients and activations in Hugging Face's Trainer."""

from importlib.util import find_spec

if find_spec("transformers") is None:
    raise ImportError("This needs transformers. Install onebit_torch with its huggingface extra.")

from onebit_torch.huggingface.trainer import compress

__all__ = ["compress"]
