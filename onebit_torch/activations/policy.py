"""How many bits each saved tensor gets."""

import math
import weakref
from collections.abc import Mapping
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from onebit_torch.activations.rules import KINDS, Lossy
from onebit_torch.checks import require_integer
from onebit_torch.quantize.keys import make_key, rank

ModuleChoice = nn.Module | type[nn.Module] | str

_NONLINEAR_BITS = 4  # their error reaches every earlier layer, and what is recomputed from them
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
        self.kinds: dict[str, int | None] = dict.fromkeys(KINDS, max(bits, _NONLINEAR_BITS))
        self.kinds |= {"linear": bits, "checkpoint": None, **kinds}
        self.chooses_modules = bool(modules)
        self._modules: dict[str, int | None] = {}
        for choice, value in modules.items():
            chosen = [(n, m) for n, m in model.named_modules() if _chooses(choice, n, m)]
            if not chosen:
                raise ValueError(f"modules has {choice!r}, which matches no part of the model.")
            for name, module in chosen:
                self._modules.update((n, value) for n, _ in module.named_modules(prefix=name))
        seed = torch.initial_seed() if seed is None else require_integer(seed, "seed", 0)
        _uses[model] = _uses.get(model, 0) + 1
        self.restart_keys((seed, _uses[model]))

    def restart_keys(self, seed: tuple[int, ...]) -> None:
        self._seed, self._keys = seed, 0

    def is_exact(self, owner: str) -> bool:
        return self._modules.get(owner, 1) is None

    def bits(self, owner: str, rule: Lossy) -> int | None:
        bits = self.kinds[rule.kind]
        bits = bits if rule.kind == "checkpoint" else self._modules.get(owner, bits)
        if bits is None or not rule.least_bits <= 8:
            return None
        return max(bits, math.ceil(rule.least_bits))

    def next_key(self) -> Tensor:
        self._keys += 1
        return make_key(*self._seed, self._keys, rank())
