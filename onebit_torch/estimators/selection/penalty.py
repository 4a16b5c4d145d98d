"""A regression's penalty: one that is given, or one that was chosen and can be passed back."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from onebit_torch.checks import require_nonnegative
from onebit_torch.estimators.arguments import Tuning, check_tuning, tuned

EMPTY = "none"
REFITTED = "lasso, then refitted"
RESCALED = "lasso, rescaled"
RIDGE = "ridge"
GIVEN = "given"
_KINDS = {"none": EMPTY, "refitted": REFITTED, "rescaled": RESCALED, "ridge": RIDGE, "given": GIVEN}
_WORDS = {kind: word for word, kind in _KINDS.items()}


class Penalty(NamedTuple):
    """A kind of fit, and its size: in the data's units if given, and else for standardised ones."""

    kind: str
    size: float

    def as_text(self) -> str:
        """Return it as `penalty=` and `--penalty` take it, such as "ridge:0.01"."""
        return f"{_WORDS[self.kind]}:{float(self.size)!r}"

    def reported(self) -> "Penalty":
        return Penalty(self.kind, _Size(self.size, self.kind))


class _Size(float):
    """A size that knows its kind. Passed back alone, it is then not taken for a given λ."""

    kind: str

    def __new__(cls, size: float, kind: str = GIVEN) -> Self:
        self = super().__new__(cls, size)
        self.kind = kind
        return self


PenaltyOption = Tuning | Penalty | Sequence[Tuning | Penalty]


def _chosen(value: Any) -> Penalty | None:
    """Return a penalty that was reported, in any of its forms, or None if this is none."""
    if isinstance(value, _Size):
        return Penalty(value.kind, float(value))
    if isinstance(value, str) and value.partition(":")[0] in _KINDS:
        word, _, size = value.partition(":")
        try:
            value = _KINDS[word], float(size)
        except ValueError:
            raise ValueError(f"penalty needs a size, as in '{word}:0.1'; got {value!r}.") from None
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if is_pair and isinstance(value[0], str) and value[0] in _WORDS:
        return Penalty(value[0], float(require_nonnegative(value[1], "penalty")))
    return None


def check_penalty(value: Any) -> PenaltyOption:
    """Return one option for all responses, or a list with one for each."""
    if isinstance(value, list | tuple) and value and not _chosen(value):
        return [_chosen(own) or check_tuning(own, "penalty") for own in value]
    return _chosen(value) or check_tuning(value, "penalty")


def penalties_for(option: Any, responses: int, samples: float, width: int) -> list[Penalty | None]:
    """Return each response's penalty. None is automatic."""
    option = check_penalty(option)
    options = option if isinstance(option, list) else [option] * responses
    if len(options) != responses:
        raise ValueError(
            f"penalty has {len(options)} entries, and y has {responses} columns. Give one for each."
        )
    return [_resolved(own, samples, width) for own in options]


def _resolved(option: Any, samples: float, width: int) -> Penalty | None:
    if isinstance(option, Penalty):
        return option
    return None if isinstance(option, str) else Penalty(GIVEN, tuned(option, samples, width))
