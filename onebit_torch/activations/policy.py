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
# How often each model was compressed. It enters the seed, so that a `with` block around each step
# does not repeat the random numbers of the step before.
_uses: weakref.WeakKeyDictionary[nn.Module, int] = weakref.WeakKeyDictionary()


def _matcher(choice: ModuleChoice) -> Callable[[str, nn.Module], bool]:
    """Return a test of whether a module, given with its name, is one that the user chose."""
    if isinstance(choice, str):
        return lambda name, _: fnmatchcase(name, choice)
    if isinstance(choice, type):
        return lambda _, module: isinstance(module, choice)
    chosen = weakref.ref(choice)  # a handle must not keep its model alive
    return lambda _, module: module is chosen()


class Policy:
    """The user's choices of bits for one model, and the random keys of its codes.

    The arguments are those of `compress_activations`. An owner is the name of the module that saved
    a tensor.
    """

    def __init__(
        self,
        model: nn.Module,
        bits: int,
        kinds: Mapping[str, int | None],
        modules: Mapping[ModuleChoice, int | None],
        seed: int | None,
    ) -> None:
        require_integer(bits, "bits", 1, 8)
        for given in (*kinds.values(), *modules.values()):
            if given is not None:
                require_integer(given, "bits", 1, 8)
        unknown = set(kinds) - set(KINDS)
        if unknown:
            raise ValueError(f"kinds has {sorted(unknown)}. Its keys must be among {KINDS}.")
        self.kinds: dict[str, int | None] = dict.fromkeys(KINDS, max(bits, _NONLINEAR_BITS))
        self.kinds |= {"linear": bits, "checkpoint": None, **kinds}
        self.chooses_modules = bool(modules)
        self._choices = [(_matcher(choice), value) for choice, value in modules.items()]
        named = dict(model.named_modules())
        for choice, (matches, _) in zip(modules, self._choices, strict=True):
            if not any(matches(name, module) for name, module in named.items()):
                raise ValueError(f"modules has {choice!r}, which matches no part of the model.")
        self.match_modules(named)
        seed = torch.initial_seed() if seed is None else require_integer(seed, "seed", 0)
        _uses[model] = _uses.get(model, 0) + 1
        self.restart_keys((seed, _uses[model]))

    def match_modules(self, named: Mapping[str, nn.Module]) -> None:
        """Apply the choices of modules to the model as it is now."""
        self._bits_by_module: dict[str, int | None] = {}
        for matches, bits in self._choices:
            for name, module in named.items():
                if matches(name, module):
                    for part_name, _ in module.named_modules(prefix=name):
                        self._bits_by_module[part_name] = bits

    def restart_keys(self, seed: tuple[int, ...]) -> None:
        """Make the keys from here on a function of this seed and the rank alone."""
        self._seed = seed
        self._keys_drawn = 0

    def is_exact(self, owner: str) -> bool:
        """Return whether the user chose to keep all that this module saves exact."""
        return self._bits_by_module.get(owner, 1) is None

    def bits(self, owner: str, rule: Lossy) -> int | None:
        """Return the bits for a tensor that this module saved, or None to keep it exact."""
        bits = self.kinds[rule.kind]
        if rule.kind != "checkpoint":
            bits = self._bits_by_module.get(owner, bits)
        fits_a_byte = rule.least_bits <= 8  # False for NaN too
        if bits is None or not fits_a_byte:
            return None
        return max(bits, math.ceil(rule.least_bits))

    def next_key(self) -> Tensor:
        """Return a new key for a rotation or a dither. It differs between ranks."""
        self._keys_drawn += 1
        return make_key(*self._seed, self._keys_drawn, rank())
