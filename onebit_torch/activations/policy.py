"""How many bits each saved tensor gets."""

import math
import weakref
from collections.abc import Callable, Mapping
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


def _chooser(choice: ModuleChoice) -> Callable[[str, nn.Module], bool]:
    if isinstance(choice, str):
        return lambda name, _: fnmatchcase(name, choice)
    if isinstance(choice, type):
        return lambda _, module: isinstance(module, choice)
    chosen = weakref.ref(choice)  # a handle must not keep its model alive
    return lambda _, module: module is chosen()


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
        unknown = set(kinds) - set(KINDS)
        if unknown:
            raise ValueError(f"kinds has {sorted(unknown)}. Its keys must be among {KINDS}.")
        self.kinds: dict[str, int | None] = dict.fromkeys(KINDS, max(bits, _NONLINEAR_BITS))
        self.kinds |= {"linear": bits, "checkpoint": None, **kinds}
        self.chooses_modules = bool(modules)
        self._choices = [(_chooser(choice), value) for choice, value in modules.items()]
        named = dict(model.named_modules())
        for choice, (chooses, _) in zip(modules, self._choices, strict=True):
            if not any(map(chooses, named, named.values())):
                raise ValueError(f"modules has {choice!r}, which matches no part of the model.")
        self.follow(named)
        seed = torch.initial_seed() if seed is None else require_integer(seed, "seed", 0)
        _uses[model] = _uses.get(model, 0) + 1
        self.restart_keys((seed, _uses[model]))

    def follow(self, named: Mapping[str, nn.Module]) -> None:
        """Apply the choices of modules to the model as it is now."""
        self._modules: dict[str, int | None] = {}
        for chooses, value in self._choices:
            for name in (name for name, module in named.items() if chooses(name, module)):
                self._modules.update((n, value) for n, _ in named[name].named_modules(prefix=name))

    def restart_keys(self, seed: tuple[int, ...]) -> None:
        self._seed = seed
        self._keys = 0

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
