"""Running a job through Lightning, on one process or under torchrun."""

import io
import json
import logging
import math
import os
import shlex
import warnings
from collections.abc import Iterator
from contextlib import nullcontext, redirect_stdout
from importlib import import_module
from itertools import chain, islice, repeat
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from onebit_torch.checks import require_integer
from onebit_torch.cli.advice import advice
from onebit_torch.cli.folder import Folder, settings_of
from onebit_torch.cli.job import Job
from onebit_torch.cli.progress import bar_interval
from onebit_torch.distributed.pooling import merged
from onebit_torch.estimators.base import Estimator
from onebit_torch.lightning.module import EstimatorModule
from onebit_torch.storage import write_bytes

_NEED_A_FILE = ("target", "columns", "drop", "categories", "transpose", "skip_rows", "na")
_CHECKPOINTS = 20  # in a run, so that a stop loses a twentieth of it at most
_FEWEST_BETWEEN_CHECKPOINTS = 16  # steps; fewer are quicker to repeat than to save


class _RankBatches:
    """One rank's batches, with an empty one at the end if it has fewer than the others."""

    def __init__(self, job: Job, rank: int, ranks: int) -> None:
        self.job = job
        self.rank = rank
        self.ranks = ranks

    def __len__(self) -> int:
        return -(-self.job.steps // self.ranks)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        own = islice(self.job.batches(), self.rank, None, self.ranks)
        return islice(chain(own, repeat(())), len(self))


class _Progress(Callback):
    """A callback that shows progress, logs the baseline, and saves checkpoints."""

    def __init__(self, job: Job, folder: Folder, steps: int, step_rows: int, shown: bool) -> None:
        self.step_rows = step_rows
        # The same tags in a run of their own, so that TensorBoard draws both in one chart.
        self.baseline = TensorBoardLogger(
            folder.events, "full_precision", "", default_hp_metric=False
        )
        self.job = job
        self.folder = folder
        self.steps = steps
        self.reported = 0
        # A multiple of the fewest, since long rows then fill their blocks, and none is saved whole.
        periods = max(steps // (_CHECKPOINTS * _FEWEST_BETWEEN_CHECKPOINTS), 1)
        self.between = periods * _FEWEST_BETWEEN_CHECKPOINTS
        self.bar = tqdm(total=steps, unit=" batches", mininterval=bar_interval(), disable=not shown)

    def note_report(self, trainer: Trainer, module: Any) -> None:
        """Log the baseline and update the bar, if the tracker has reported since the last call."""
        samples = module.tracker.logged_samples
        if self.reported != samples:
            self.reported = samples
            if self.job.baseline and trainer.is_global_zero:
                self.baseline.log_metrics(
                    {f"error/{k}": v for k, v in self.job.baseline.items()}, samples
                )
            self.bar.set_postfix(dict(islice(module.tracker.metrics.items(), 1)), refresh=False)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.note_report(trainer, module)
        self.bar.update()
        step = module.new_batches_done
        if step and (step % self.between == 0 or step == self.steps):
            states = module.tracker.rank_states()
            if trainer.is_global_zero:
                self.folder.save(states, step, self.step_rows)


def _fit(job: Job, folder: Folder, options: Any, rank: int, ranks: int) -> EstimatorModule:
    """Feed this rank's batches to the estimator, from the checkpoint on if there is one."""
    module = EstimatorModule(job.estimator, job.errors)
    share = _RankBatches(job, rank, ranks)
    module.tracker.read = job.read
    first_new_sample = 0
    saved = None if options.overwrite else folder.load()
    if saved:
        states, batches_done = saved
        module.resume_from(states, [batches_done] * ranks)
        first_new_sample = merged(job.estimator, states).n_samples + 1
        print(f"Resuming after {first_new_sample - 1:,} samples.")
    local = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    progress = _Progress(job, folder, len(share), options.step_rows, shown=rank == 0)
    logger = TensorBoardLogger(
        folder.events, "", "", default_hp_metric=False, purge_step=first_new_sample
    )
    trainer = Trainer(
        accelerator="cuda" if options.device != "cpu" and torch.cuda.is_available() else "cpu",
        strategy="ddp" if ranks > 1 else "auto",
        devices=local,
        num_nodes=ranks // local,
        plugins=None if ranks > 1 else LightningEnvironment(),
        max_epochs=1,
        logger=logger,
        callbacks=[progress],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        log_every_n_steps=1,
    )
    try:
        with progress.bar:
            trainer.fit(module, share)
            progress.note_report(trainer, module)
    except SystemExit:  # how Lightning passes on Ctrl-C and SIGTERM
        raise KeyboardInterrupt from None
    progress.baseline.finalize("success")
    logger.finalize("success")
    return module


def _log_results(folder: Folder, samples: int, refined: dict[str, float]) -> None:
    """Add the refined errors and the pictures to TensorBoard."""
    with SummaryWriter(folder.events) as writer:
        for name, value in refined.items():
            writer.add_scalar(f"refined/{name}", value, samples)
        pictures = [path for path in folder.files() if path.suffix == ".png"]
        for path in pictures:
            writer.add_image(path.stem, imread(path)[..., :3], samples, dataformats="HWC")


def _held_bytes(total: Estimator) -> int:
    """Return the bytes that the estimator holds once its last rows are coded too."""
    totals = total.totals()
    return totals.nbytes if totals else 0


def _print_sizes(total: Estimator, held: int) -> None:
    """Print the memory of the bits, if they are kept, beside that of float32."""
    if total.widths is None or not getattr(total, "keeps_bits", False):
        return
    width = total.widths[0]
    held_size = tqdm.format_sizeof(held, "B")
    rows = tqdm.format_sizeof(4 * total.n_samples * width, "B")
    sums = tqdm.format_sizeof(4 * width**2, "B")
    print(f"Held {held_size}. As float32 the rows take {rows}, and one d × d matrix {sums}.")


def _report_results(job: Job, module: EstimatorModule, folder: Folder, options: Any) -> None:
    """Write the results and summary.json, and print the errors and any advice."""
    total = module.result
    metrics = module.tracker.metrics
    errors = {k.removeprefix("error/"): v for k, v in metrics.items() if k.startswith("error/")}
    chosen = job.write(total, folder.path)
    refined = chosen.get("refined_error", {})
    _log_results(folder, total.n_samples, refined)
    held = _held_bytes(total)
    summary = {
        "version": 1,
        "file": options.shown_file,
        "samples": total.n_samples,
        "bits_per_entry": total.bits_per_entry,
        "held_bytes": held,
        "clipped_share": total.clipped_share,
        "error_against": job.against,
        "error": {name: value if math.isfinite(value) else None for name, value in errors.items()},
        "full_precision_error": job.baseline,
        **chosen,
        **job.notes,
        "settings": folder.applied_settings(from_packets=bool(options.file) and not job.notes),
    }
    # Last, because it marks the run as finished.
    write_bytes(folder.path / "summary.json", json.dumps(summary, indent=2).encode() + b"\n")
    quoted = shlex.quote(str(folder.path))
    spent = f"{total.bits_per_entry:.3f} bits per entry"
    print(f"{total.n_samples:,} samples at {spent}, {total.clipped_share:.1%} of them clipped.")
    _print_sizes(total, held)
    print(f"Error against {job.against}{':' if errors else '.'}")
    for name, value in errors.items():
        beside = f"  (full precision: {job.baseline[name]:.4g})" if name in job.baseline else ""
        after = f", refined {refined[name]:.4g}" if name in refined else ""
        print(f"  {name}: {value:.4g}{after}{beside}")
    remedy = advice(job, total, refined or errors, options)
    if remedy:
        print(remedy)
    print(f"Results are in {folder.path}. For curves: tensorboard --logdir {quoted}")


def run(name: str, options: Any, default_scheme: str) -> None:
    """Run the command `name`: build its job, fit it, and on rank 0 write its results."""
    rank = int(os.environ.get("RANK", "0"))
    ranks = int(os.environ.get("WORLD_SIZE", "1"))
    require_integer(options.batch_size, "--batch-size", 1)
    if options.device == "cuda" and not torch.cuda.is_available():
        raise ValueError("torch sees no CUDA device. Use --device cpu.")
    if options.file is None and any(vars(options).get(flag) for flag in _NEED_A_FILE):
        flags = (f"--{flag.replace('_', '-')}" for flag in _NEED_A_FILE)
        raise ValueError(f"{', '.join(flags)} all need a FILE.")
    folder = Folder.choose(options, settings_of(name, options, ranks))
    options.scheme = folder.choose_scheme(default_scheme, resuming=not options.overwrite)
    options.step_rows = None if options.overwrite else folder.step_rows()
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(library).setLevel(logging.ERROR)
    output = nullcontext() if rank == 0 else redirect_stdout(io.StringIO())
    with warnings.catch_warnings(), output:
        # Lightning warns about settings of the loop, which a user of the command cannot change.
        warnings.filterwarnings("ignore", module=r"lightning\.")
        job = import_module(f"onebit_torch.cli.{name}").build(options)
        if rank == 0:
            folder.events.mkdir(parents=True, exist_ok=True)
            if options.overwrite:
                folder.clear()
        module = _fit(job, folder, options, rank, ranks)
        if rank == 0:
            _report_results(job, module, folder, options)
