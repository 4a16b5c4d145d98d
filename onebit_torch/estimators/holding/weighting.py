"""Turning rows with weights into rows without, for packets, which know no weights."""

from torch import Tensor


def evenly_weighted(x: Tensor, weights: Tensor) -> Tensor:
    """Return n rows whose plain mean and covariance are the weighted ones of x (n, columns).

    The rows √w (x - mean) have the right scatter, and are orthogonal to √w. A Householder
    reflection makes them orthogonal to a constant instead. Products between two such batches are
    kept too, since the reflection depends on the weights alone.
    """
    root = (weights / weights.sum()).sqrt()
    even = len(x) ** -0.5
    rows = x.double()
    mean = rows[-1] + root.square() @ (rows - rows[-1])
    scaled = (rows - mean) * (root / even).unsqueeze(1)
    scaled.addr_(root + even, scaled.sum(0) * even / (1 + even * root.sum()), alpha=-1)
    return scaled.add_(mean).to(x.dtype)
