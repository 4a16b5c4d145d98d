"""Matrices that are not Gaussian, and what their code costs."""

import torch


def genotypes(rows, columns):
    shares = 0.01 + 0.49 * torch.rand(columns)
    return (torch.rand(2, rows, columns) < shares).sum(0).float()


def activations(rows, columns):
    """Sparse and skewed, in unlike units, and with a few shared factors."""
    shared = torch.randn(rows, 4) @ torch.randn(4, columns) / 4
    before = shared + torch.randn(rows, columns) - 2 * torch.rand(columns)
    return torch.nn.functional.gelu(2 * before) * torch.randn(columns).exp()


def mixed_columns(rows, each):
    """So many columns of each kind that the code treats differently."""
    shape = rows, each
    outlying = torch.randn(shape)
    outlying[rows // 2] = 1e7
    kinds = [
        torch.randn(shape),
        activations(*shape),
        -activations(*shape),
        genotypes(*shape),
        torch.tensor([0.1, 0.7, 3.3])[torch.randint(3, shape)],
        (torch.rand(shape) < 0.5).float(),
        (torch.rand(shape) < 0.01).float(),
        torch.full(shape, 3.25),
        1000 + torch.randn(shape),
        torch.randn(shape) / torch.rand(shape).sqrt(),
        outlying,
    ]
    return torch.stack(kinds, 2).flatten(1)


def column_errors(matrix, x, rows=slice(None)):
    """Each column's squared error on these rows, over its variance there."""
    x = x.double()[rows]
    return (matrix.to_dense()[rows] - x).square().mean(0) / x.var(0, correction=0)
