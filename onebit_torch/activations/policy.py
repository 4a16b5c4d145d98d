"""How many bits each saved tensor gets."""

import math
import weakref
from collections.abc import Mapping
from fnmatch import fnmatchcase

import torch
from torch import nn

from onebit_torch.activations.rules import KINDS, Lossy
from onebit_torch.checks import require_integer
from onebit_torch.quantize.keys import make_seed
from onebit_torch.quantize.quantizer import Quantizer

ModuleChoice = nn.Module | type[nn.Module] | str

_NONLINEAR_BITS = 4
_HORIZON = 1024  # an optimizer averages over a few batches, not over the whole run
# A `with` block around each step must not repeat the dither of the step before.
_uses: weakref.WeakKeyDictionary[nn.Module, int] = weakref.WeakKeyDictionary()


def _chooses(choice: ModuleChoice, name: str, module: nn.Module) -> bool:
    if isinstance(choice, str):
        return fnmatchcase(name, choice)
    return isinstance(module, choice) if isinstance(choice, type) else module is choice


class Policy:
    def __init__(
        self,
        model: nn.Module,
        bits: int,
        kinds: Mapping[str, int | None],
        modules: Mapping[ModuleChoice, int | None],
        seed: int | None,
    ) -> None:
        for given in (bits, *(v for v in (*kinds.values(), *modules.values()) if v is not None)):
            require_integer(given, "bits", 1, 8)
        if unknown := set(kinds) - set(KINDS):
            raise ValueError(f"kinds has {sorted(unknown)}. Its keys must be among {KINDS}.")
        self._kinds = {**dict.fromkeys(KINDS, max(bits, _NONLINEAR_BITS)), "linear": bits, **kinds}
        self._modules: dict[str, int | None] = {}
        for choice, value in modules.items():
            chosen = [(n, m) for n, m in model.named_modules() if _chooses(choice, n, m)]
            if not chosen:
                raise ValueError(f"modules has {choice!r}, which matches no part of the model.")
            for name, module in chosen:
                self._modules.update((n, value) for n, _ in module.named_modules(prefix=name))
        seed = torch.initial_seed() if seed is None else require_integer(seed, "seed", 0)
        _uses[model] = _uses.get(model, 0) + 1
        self._seed, self._quantizers = (seed, _uses[model]), dict[int, Quantizer]()

    def is_exact(self, owner: str) -> bool:
        return self._modules.get(owner, 1) is None

    def quantizer(self, owner: str, rule: Lossy) -> Quantizer | None:
        bits = self._modules.get(owner, self._kinds[rule.kind])
        if bits is None or not rule.least_bits <= 8:
            return None
        bits = max(min(2 * bits, 8) if rule.sensitive else bits, math.ceil(rule.least_bits))
        if bits not in self._quantizers:
            # From 3 bits on, covering the whole range adds less error than clipping would.
            scale, seed = "auto" if bits < 3 else "max", make_seed(*self._seed, bits)
            self._quantizers[bits] = Quantizer(bits, scale=scale, seed=seed, horizon=_HORIZON)
        return self._quantizers[bits]
