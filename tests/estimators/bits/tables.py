"""Wide tables with a known answer."""

import torch

from tests.estimators.harness import fed

WIDE = 5000  # columns; the default keeps bits from 4,097
SUPPORT = [3, 1700, 4999]


def sparse_problem(rows=1000, width=WIDE, dtype=torch.float32):
    x = torch.randn(rows, width, dtype=dtype)
    truth = torch.zeros(width, dtype=dtype)
    truth[[min(column, width - 1 - k) for k, column in enumerate(SUPPORT[::-1])]] = 1
    return x, x @ truth + 5 + 0.5 * torch.randn(rows, dtype=dtype), truth


def factor_table(rows, width, factors=20):
    """Every column mixes a few common factors with its own noise, as neurons do."""
    loadings = torch.randn(factors, width) * (torch.rand(factors, width) < 0.15)
    return torch.randn(rows, factors) @ loadings + 0.7 * torch.randn(rows, width)


def batches(*parts, size=100):
    return list(zip(*(part.split(size) for part in parts), strict=True))


def given(estimator, *parts, size=100):
    return fed(estimator, batches(*parts, size=size))


def support_of(fit):
    return fit.coef.nonzero().flatten().tolist()


def r_squared(fit, x, y):
    return float(1 - (fit.predict(x) - y).square().mean() / y.var())


def assert_same_state(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)
