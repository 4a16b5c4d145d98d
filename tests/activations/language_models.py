"""Hugging Face's models, at sizes that need no download."""

import transformers
from peft import LoraConfig, get_peft_model


def language_model(name):
    sizes = {"vocab_size": 64, "hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2}
    if name == "llama":
        return transformers.LlamaForCausalLM(
            transformers.LlamaConfig(intermediate_size=176, **sizes)
        )
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
    if name == "lora":
        model = get_peft_model(model, LoraConfig(r=4, lora_dropout=0.1, fan_in_fan_out=True))
    return model
