"""How often the 95% intervals of the coding noise hold the full-precision value, on real tables."""

import torch
from torch import Tensor

import onebit_torch as ob
from benchmarks.measure import Setup, fed, table
from benchmarks.real_tables import numbers, shuffled_digits

_FEWEST_SEEDS, _MOST_SEEDS = 3, 100  # a wide table has enough entries in a few
_BUSY_PIXELS = 30  # least squares on all of mnist's has no one answer


def _covariance_scores(x: Tensor, bits: int) -> Tensor:
    estimator = fed(ob.Covariance(threshold=0, bits=bits), [x])
    errors = estimator.standard_errors()
    return ((estimator.compute() - x.T.cov()) / errors)[errors.triu(1) > 0]


def _coefficient_scores(x: Tensor, bits: int) -> Tensor:
    """Against least squares on the columns that the fit chose."""
    fit = fed(ob.SparseRegression(bits=bits), [x[:, :-1], x[:, -1]]).compute()
    centred = x - x.mean(0)
    chosen = fit.coef != 0
    exact = torch.linalg.lstsq(centred[:, :-1][:, chosen], centred[:, -1:]).solution.squeeze(1)
    scores: Tensor = (fit.coef[chosen] - exact) / fit.standard_errors[chosen]
    return scores


def run(setup: Setup) -> str:
    digits = shuffled_digits(setup.data).double()
    busy = digits[:, [*digits[:, :-1].var(0).topk(_BUSY_PIXELS).indices.tolist(), -1]]
    returns = numbers(setup.data / "sp500.csv").double()
    diamonds = numbers(setup.data / "diamonds.csv", "price").double()
    rows = []
    for name, whole, modelled in (
        ("sp500; the last stock on the others", returns, returns),
        ("diamonds; price", diamonds, diamonds),
        (f"mnist; the label on the {_BUSY_PIXELS} busiest pixels", digits, busy),
    ):
        cells = []
        for scores, x in ((_covariance_scores, whole), (_coefficient_scores, modelled)):
            seeds = _MOST_SEEDS if x.shape[1] < 100 else _FEWEST_SEEDS
            for bits in (1, 4):
                torch.manual_seed(100)
                found = torch.cat([scores(x, bits) for _ in range(seeds)])
                cells.append(f"{(found.abs() < 1.96).double().mean():.1%}")
        rows.append([name, *cells])
    return table("table | covariance, 1 bit | 4 bits | coefficients, 1 bit | 4 bits", rows)
