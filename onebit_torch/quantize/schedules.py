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


# Each takes n, d and L = δ log d.
_FORMULAS: dict[str, Callable[[Tensor, int, float], Tensor]] = {
    "subgaussian_scale": lambda n, d, L: _root_log(n / (2 * L)),
    "subgaussian_threshold": lambda n, d, L: n.log() * (L / n).sqrt(),
    "heavy_tailed_scale": lambda n, d, L: (n / L) ** (1 / 8),
    "heavy_tailed_threshold": lambda n, d, L: (L / n) ** (1 / 4),
    "sensing_subgaussian_scale": lambda n, d, L: _root_log(n),
    "sensing_subgaussian_penalty": lambda n, d, L: (L * n.log() / n).sqrt(),
    "sensing_heavy_tailed_x_truncation": lambda n, d, L: (n / L) ** (1 / 4),
    "sensing_heavy_tailed_scale": lambda n, d, L: (n / L) ** (1 / 6),
    "sensing_heavy_tailed_penalty": lambda n, d, L: (L / n) ** (1 / 3),
    "completion_subgaussian_scale": lambda n, d, L: _root_log(
        n / (d * L * math.log(2 * d) / math.log(d))
    ),
    "completion_subgaussian_penalty": lambda n, d, L: (n.log() * L / (n * d)).sqrt(),
    "completion_heavy_tailed_scale": lambda n, d, L: (n / (d * L)) ** (1 / 4),
    "completion_heavy_tailed_penalty": lambda n, d, L: (L / (n * float(d) ** 3)) ** (1 / 4),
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
        rows = torch.as_tensor(self.n or n, dtype=torch.float64, device="cpu").clamp_min(1)
        width = max(self.d or d, 2)
        return self.constant * _FORMULAS[self.formula](rows, width, self.delta * math.log(width))
