"""Every estimator in one form, so that the same tests run on all."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

import onebit_torch as ob
from onebit_torch.synthetic import (
    CompletionProblem,
    CovarianceProblem,
    Problem,
    RegressionProblem,
)


class Case(NamedTuple):
    make: Callable  # from a function that gives quantizers, and options
    problem: Problem
    quantized: tuple[int, ...]  # which parts of a batch
    tolerance: float  # of the relative error, after `batches()`
    scheme: str = "subtractive"

    def build(self, seed=0, bits=1, **options):
        return self.make(lambda role=0: self.quantizer(seed, role, bits), **options)

    def quantizer(self, seed, role, bits=1):
        return ob.Quantizer(bits, self.scheme, seed=10 * seed + role)

    def batches(self, device="cpu", n=3000, size=250):
        return [tuple(part.to(device) for part in batch) for batch in self.problem.batches(n, size)]

    def packets(self, batches, seed=0):
        senders = {part: self.quantizer(seed, role) for role, part in enumerate(self.quantized)}
        return [
            tuple(sent(senders[k], part) if k in senders else part for k, part in enumerate(batch))
            for batch in batches
        ]

    def error(self, estimator):
        truth = self.problem.truth
        return float((answer(estimator).cpu() - truth).norm() / truth.norm())


def sent(sender, values):
    return ob.Packet.from_bytes(sender.encode(values).to_bytes()).to(values.device)


def answer(estimator):
    result = estimator.compute()
    if isinstance(result, torch.Tensor):
        return result
    return result.coef if hasattr(result, "coef") else result.dense()


def fed(estimator, batches):
    for batch in batches:
        estimator.update(*batch)
    return estimator


CASES = {
    "covariance": Case(lambda q, **o: ob.Covariance(q(), **o), CovarianceProblem(12, 3), (0,), 0.1),
    "regression": Case(
        lambda q, **o: ob.SparseRegression(q(), q(1), **o), RegressionProblem(12, 3), (0, 1), 0.2
    ),
    "sensing": Case(
        lambda q, **o: ob.CompressedSensing(q(), **o), RegressionProblem(12, 3), (1,), 0.12
    ),
    "completion": Case(
        lambda q, **o: ob.MatrixCompletion((20, 20), q(), **o), CompletionProblem(20, 1), (2,), 0.35
    ),
}
ROTATED = {
    f"{name}-rotated": case._replace(scheme="rotated_columns") for name, case in CASES.items()
}
EVERY = CASES | ROTATED
BITS = {
    f"{name}-bits": case._replace(make=partial(case.make, keep="bits"))
    for name, case in EVERY.items()
    if "completion" not in name
}
