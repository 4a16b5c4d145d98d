"""Each schedule equals the paper's formula, which is written out again here."""

import re
from math import log, sqrt
from pathlib import Path

import pytest

import onebit_torch as ob

n, d, delta = 50_000, 70, 3.0
FORMULAS = {
    "subgaussian_scale": sqrt(log(n / (2 * delta * log(d)))),
    "subgaussian_threshold": log(n) * sqrt(delta * log(d) / n),
    "heavy_tailed_scale": (n / (delta * log(d))) ** (1 / 8),
    "heavy_tailed_threshold": (delta * log(d) / n) ** (1 / 4),
    "sensing_subgaussian_scale": sqrt(log(n)),
    "sensing_subgaussian_penalty": sqrt(delta * log(d) * log(n) / n),
    "sensing_heavy_tailed_x_truncation": (n / (delta * log(d))) ** (1 / 4),
    "sensing_heavy_tailed_scale": (n / (delta * log(d))) ** (1 / 6),
    "sensing_heavy_tailed_penalty": (delta * log(d) / n) ** (1 / 3),
    "completion_subgaussian_scale": sqrt(log(n / (delta * d * log(2 * d)))),
    "completion_subgaussian_penalty": sqrt(log(n) * delta * log(d) / (n * d)),
    "completion_heavy_tailed_scale": (n / (delta * d * log(d))) ** (1 / 4),
    "completion_heavy_tailed_penalty": (delta * log(d) / (n * d**3)) ** (1 / 4),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_value(formula):
    expected = pytest.approx(0.7 * FORMULAS[formula], rel=1e-12)
    assert float(ob.Schedule(formula, 0.7, delta=delta)(n, d)) == expected
    assert float(ob.Schedule(formula, 0.7, n, d, delta)(5, 9)) == expected


def test_every_schedule_is_checked_and_in_the_manual():
    with pytest.raises(ValueError, match="Use one of") as refusal:
        ob.Schedule("none")
    offered = set(re.findall(r"'(\w+_\w+)'", str(refusal.value)))
    page = (Path(__file__).parents[2] / "docs/paper.md").read_text(encoding="utf-8")
    assert offered == set(FORMULAS) == set(re.findall(r"(?m)^\| `(\w+)` \|", page))


def test_a_logarithm_is_held_at_one_for_few_rows():
    assert float(ob.Schedule("subgaussian_scale", 0.7)(2, d)) == 0.7
