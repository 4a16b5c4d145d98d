"""What the module and the callback share: counting each row once, logging, and checkpoints."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from torch import Tensor
from torch.utils.data import DistributedSampler

from onebit_torch.checks import require_integer
from onebit_torch.distributed.pooling import gathered, merged, pooled
from onebit_torch.estimators.base import Estimator
from onebit_torch.estimators.covariance import Covariance
from onebit_torch.estimators.errors import errors_against
from onebit_torch.estimators.holding.memory_limits import sums_fit
from onebit_torch.estimators.selection.caveats import without_caveats
from onebit_torch.quantize.keys import KeyStream, make_seed
from onebit_torch.quantize.wire import tensor_bytes

Errors = Callable[[Any], dict[str, float]]
RankStates = list[dict[str, Tensor]]
_GROWTH = 1.5  # of the steps between reports, which then look even on a log axis


def log(trainer: Trainer, metrics: dict[str, float], step: int) -> None:
    """Give the metrics to all the trainer's loggers, on rank 0."""
    if trainer.is_global_zero:
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step)


def is_logging_step(trainer: Trainer) -> bool:
    """Return whether the trainer has a logger, and `log_every_n_steps` falls on this step."""
    every = trainer.log_every_n_steps  # type: ignore[attr-defined]
    return bool(trainer.loggers and every and trainer.global_step % every == 0)


class BatchRows(NamedTuple):
    """A batch's samples, and how many at its end were repeated to even out the ranks."""

    samples: int
    repeats: int


def batch_rows(trainer: Trainer, batch_index: int) -> BatchRows:
    """Return this batch's counts, which are 0 unless a DistributedSampler may repeat samples."""
    loader = trainer.train_dataloader
    batches = getattr(loader, "batch_sampler", None)
    sampler = getattr(batches, "sampler", None) or getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or sampler.drop_last:
        return BatchRows(0, 0)
    total = len(sampler.dataset)  # type: ignore[arg-type]
    unrepeated = len(range(sampler.rank, total, sampler.num_replicas))
    size = getattr(batches, "batch_size", 1)
    start = batch_index * size
    end = min(start + size, len(sampler))
    return BatchRows(samples=end - start, repeats=max(end - unrepeated, 0))


def _digest(state: dict[str, Tensor]) -> Tensor:
    """Return a hash of the rows that an estimator's state holds, whatever its dither."""
    digest = hashlib.blake2b()
    for name, value in sorted(state.items()):
        if not name.endswith("_extra_state"):
            digest.update(tensor_bytes(value.contiguous()))
    return torch.tensor(list(digest.digest()), device="cpu")


class Tracker:
    """One rank's estimator in a fit, with its reports and its state for checkpoints.

    Attributes:
        metrics: what the last report logged.
        logged_samples: the number of samples at that report.
    """

    def __init__(
        self, estimator: Estimator, truth: Tensor | Errors | None, every: int | None
    ) -> None:
        if not isinstance(estimator, Estimator):
            raise ValueError(
                f"estimator must be one of onebit_torch's, not {type(estimator).__name__}."
            )
        self.estimator = estimator
        self.truth = truth
        self.every = None if every is None else require_integer(every, "every", 1)
        self.metrics: dict[str, float] = {}
        self.logged_samples = 0
        self.read: Callable[[Any], Any] | None = None  # in place of `compute`, for the errors

    def is_due(self, step: int) -> bool:
        """Return whether to report after this step, counted from 1."""
        if self.every:
            return step % self.every == 0
        if step == 1:
            return True
        exponent = math.floor(math.log(step, _GROWTH))
        previous_exponent = math.floor(math.log(step - 1, _GROWTH))
        return exponent > previous_exponent

    def start(self, trainer: Trainer) -> None:
        """Empty this rank's estimator if an earlier rank holds the same rows.

        That happens after a load or a fork, and pooling would then count the rows twice.
        """
        if trainer.world_size == 1:
            return
        state = self.estimator.state_dict()
        self.estimator.load_state_dict(state)  # spawned ranks begin on the same shared memory
        digests = [found["digest"] for found in gathered({"digest": _digest(state)})]
        own = trainer.global_rank
        if any(torch.equal(earlier, digests[own]) for earlier in digests[:own]):
            self.replace_rows(self.estimator.empty_copy())

    def replace_rows(self, other: Estimator) -> None:
        """Hold the rows of `other` in place of ours, and go on with our own keys."""
        streams = {
            quantizer: quantizer.stream for quantizer in self.estimator.quantizers().values()
        }
        self.estimator.load_state_dict(other.state_dict())
        for quantizer, stream in streams.items():
            quantizer.stream = stream

    def total(self, trainer: Trainer) -> Estimator:
        """Return an estimator with every rank's rows. Every rank must call this."""
        return self.estimator if trainer.world_size == 1 else pooled(self.estimator)

    @without_caveats()
    def estimate(self, total: Estimator) -> Any:
        """Return what the errors are measured on. It is sparse where the truth is, or must be."""
        if self.read is not None:
            return self.read(total)
        if not isinstance(total, Covariance):
            return total.compute()
        if isinstance(self.truth, Tensor):
            return total.compute(sparse=self.truth.layout != torch.strided)
        return total.compute(sparse=not sums_fit(len(total.mean), total.mean.device))

    def report(self, trainer: Trainer, total: Estimator, prefix: str = "") -> None:
        """Log the errors and bits of `total` against the samples seen, on rank 0."""
        if not trainer.is_global_zero or total.n_samples in (0, self.logged_samples):
            return
        errors = {}
        if isinstance(self.truth, Tensor):
            errors = errors_against(self.estimate(total), self.truth)
        elif self.truth is not None:
            errors = self.truth(self.estimate(total))
        self.metrics = {
            **{f"error/{name}": value for name, value in errors.items()},
            "bits/per_entry": total.bits_per_entry,
            "bits/total": 8.0 * total.tally.bytes,
            "bits/clipped_share": total.clipped_share,
        }
        self.logged_samples = total.n_samples
        prefixed = {prefix + name: value for name, value in self.metrics.items()}
        log(trainer, prefixed, total.n_samples)

    def rank_states(self) -> RankStates:
        """Return the state of every rank's estimator. Every rank must call this."""
        return gathered(self.estimator.state_dict())

    def merged_state(self, states: RankStates) -> dict[str, Tensor]:
        """Return one state that holds the rows of all these."""
        if len(states) == 1:
            return states[0]
        total = merged(self.estimator, states)
        for quantizer in total.quantizers().values():  # the old keys must not come again
            quantizer.stream = KeyStream.start(make_seed(quantizer.stream.seed, total.n_samples))
        return dict(total.state_dict())

    def restore(self, states: RankStates, trainer: Trainer) -> None:
        """Load this rank's state. If the number of ranks has changed, rank 0 loads them all."""
        if len(states) == trainer.world_size:
            self.estimator.load_state_dict(states[trainer.global_rank])
            return
        self.estimator.load_state_dict(self.merged_state(states))
        if not trainer.is_global_zero:
            self.estimator.reset()


def ranks_are_in_step(trainer: Trainer) -> bool:
    """Return whether all ranks run equally many batches, and so can pool during the fit."""
    if trainer.world_size == 1:
        return True
    own = torch.tensor(float(trainer.num_training_batches))
    counts = {float(state["batches"]) for state in gathered({"batches": own})}
    return len(counts) == 1 and math.inf not in counts
