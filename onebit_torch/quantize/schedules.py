"""The paper's schedules for the dither scale γ, truncation η, threshold ζ and penalty λ."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from onebit_torch.checks import require_integer, require_positive


def _root_log(ratio: Tensor) -> Tensor:
    # The theorems assume large n. Below that, the logarithm is held at 1.
    return ratio.log().clamp_min(1).sqrt()


# Each takes n, d and L = δ log d. Beside it is the place in the paper that sets it.
_FORMULAS: dict[str, Callable[[Tensor, int, float], Tensor]] = {
    "subgaussian_scale": lambda n, d, L: _root_log(n / (2 * L)),  # (2.6)
    "subgaussian_threshold": lambda n, d, L: n.log() * (L / n).sqrt(),  # (2.9) and (3.19)
    "heavy_tailed_scale": lambda n, d, L: (n / L) ** (1 / 8),  # (2.15)
    "heavy_tailed_threshold": lambda n, d, L: (L / n) ** (1 / 4),  # (2.19) and (3.22)
    "sensing_subgaussian_scale": lambda n, d, L: _root_log(n),  # Theorem 9
    "sensing_subgaussian_penalty": lambda n, d, L: (L * n.log() / n).sqrt(),  # Theorem 9
    "sensing_heavy_tailed_x_truncation": lambda n, d, L: (n / L) ** (1 / 4),  # (3.27)
    "sensing_heavy_tailed_scale": lambda n, d, L: (n / L) ** (1 / 6),  # (3.27)
    "sensing_heavy_tailed_penalty": lambda n, d, L: (L / n) ** (1 / 3),  # Theorem 10
    "completion_subgaussian_scale": lambda n, d, L: _root_log(  # (4.12)
        n / (d * L * math.log(2 * d) / math.log(d))
    ),
    "completion_subgaussian_penalty": lambda n, d, L: (n.log() * L / (n * d)).sqrt(),  # (4.17)
    "completion_heavy_tailed_scale": lambda n, d, L: (n / (d * L)) ** (1 / 4),  # (4.20)
    "completion_heavy_tailed_penalty": lambda n, d, L: (L / n / d**3.0) ** (1 / 4),  # (4.22)
}


@dataclass(frozen=True)
class Schedule:
    """`constant` times one of the paper's formulas in n and d; docs/paper.md lists them.

    `constant` includes the paper's σ or M. The paper fixes `n` in advance; left out, it is the
    number of rows so far. `d` defaults to the width of the data, so give it for a response.
    """

    formula: str
    constant: float = 1.0
    n: int | None = None
    d: int | None = None
    delta: float = 1.0

    def __post_init__(self) -> None:
        if self.formula not in _FORMULAS:
            raise ValueError(f"Unknown schedule {self.formula!r}. Use one of {sorted(_FORMULAS)}.")
        require_positive(self.constant, "constant")
        require_positive(self.delta, "delta")
        for name, size in (("n", self.n), ("d", self.d)):
            if size is not None:
                require_integer(size, name, 1)

    def __call__(self, n: int | Tensor, d: int) -> Tensor:
        """Returns the value for n rows of d columns, unless the fields fix those."""
        rows = torch.as_tensor(self.n or n, dtype=torch.float64, device="cpu").clamp_min(1)
        width = max(self.d or d, 2)
        return self.constant * _FORMULAS[self.formula](rows, width, self.delta * math.log(width))
