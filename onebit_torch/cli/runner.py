"""Running a job through Lightning, on one process or under torchrun."""

import io
import json
import logging
import math
import os
import shlex
import sys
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
from onebit_torch.cli.folder import Folder, settings_of
from onebit_torch.cli.job import Job
from onebit_torch.distributed.pooling import merged
from onebit_torch.lightning.module import EstimatorModule
from onebit_torch.storage import write_bytes

_NEED_A_FILE = ("target", "columns", "drop", "categories", "transpose")
_CHECKPOINTS = 20  # in a run, so that a stop loses a twentieth of it at most
_FEWEST_BETWEEN_CHECKPOINTS = 16  # steps; fewer are quicker to repeat than to save


class _Share:
    """One rank's batches, with an empty one at the end if it has fewer than the others."""

    def __init__(self, job: Job, rank: int, ranks: int) -> None:
        self.job, self.rank, self.ranks = job, rank, ranks

    def __len__(self) -> int:
        return -(-self.job.steps // self.ranks)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        own = islice(self.job.batches(), self.rank, None, self.ranks)
        return islice(chain(own, repeat(())), len(self))


class _Progress(Callback):
    """Shows progress, draws the baseline beside each report, and saves checkpoints."""

    def __init__(self, job: Job, folder: Folder, steps: int, step_rows: int, shown: bool) -> None:
        self.step_rows = step_rows
        # The same tags in a run of their own, so that TensorBoard draws both in one chart.
        self.baseline = TensorBoardLogger(
            folder.events, "full_precision", "", default_hp_metric=False
        )
        self.job, self.folder, self.steps, self.reported = job, folder, steps, 0
        self.between = max(steps // _CHECKPOINTS, _FEWEST_BETWEEN_CHECKPOINTS)
        # In a log file, a line now and then is enough.
        pause = 0.1 if sys.stderr.isatty() else 10
        self.bar = tqdm(total=steps, unit=" batches", mininterval=pause, disable=not shown)

    def note_report(self, trainer: Trainer, module: Any) -> None:
        if self.reported != (samples := module.tracker.logged_samples):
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
    module, share = EstimatorModule(job.estimator, job.errors), _Share(job, rank, ranks)
    first_new_sample = 0
    if not options.overwrite and (saved := folder.load()):
        module.resume_from(saved[0], [saved[1]] * ranks)
        first_new_sample = merged(job.estimator, saved[0]).n_samples + 1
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


def _log_pictures(folder: Folder, samples: int) -> None:
    with SummaryWriter(folder.events) as writer:
        for path in (path for path in folder.files() if path.suffix == ".png"):
            writer.add_image(path.stem, imread(path)[..., :3], samples, dataformats="HWC")


def _conclude(job: Job, module: EstimatorModule, folder: Folder, options: Any) -> None:
    total, metrics = module.result, module.tracker.metrics
    errors = {k.removeprefix("error/"): v for k, v in metrics.items() if k.startswith("error/")}
    chosen = job.write(total, folder.path)
    _log_pictures(folder, total.n_samples)
    summary = {
        "version": 1,
        "file": options.shown_file,
        "samples": total.n_samples,
        "bits_per_entry": total.bits_per_entry,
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
    print(f"Error against {job.against}{':' if errors else '.'}")
    for name, value in errors.items():
        beside = f"  (full precision: {job.baseline[name]:.4g})" if name in job.baseline else ""
        print(f"  {name}: {value:.4g}{beside}")
    print(f"Results are in {folder.path}. For curves: tensorboard --logdir {quoted}")


def run(name: str, options: Any, default_scheme: str) -> None:
    rank, ranks = int(os.environ.get("RANK", "0")), int(os.environ.get("WORLD_SIZE", "1"))
    require_integer(options.batch_size, "--batch-size", 1)
    if options.device == "cuda" and not torch.cuda.is_available():
        raise ValueError("torch sees no CUDA device. Use --device cpu.")
    if options.file is None and any(vars(options).get(flag) for flag in _NEED_A_FILE):
        raise ValueError("--target, --columns, --drop, --categories and --transpose need a FILE.")
    folder = Folder.choose(options, settings_of(name, options, ranks))
    options.scheme = folder.settle_scheme(default_scheme, resuming=not options.overwrite)
    options.step_rows = None if options.overwrite else folder.step_rows()
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(library).setLevel(logging.ERROR)
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()) if rank else nullcontext():
        # Lightning warns about settings of the loop, which a user of the command cannot change.
        warnings.filterwarnings("ignore", module=r"lightning\.")
        job = import_module(f"onebit_torch.cli.{name}").build(options)
        if rank == 0:
            folder.events.mkdir(parents=True, exist_ok=True)
            if options.overwrite:
                folder.clear()
        module = _fit(job, folder, options, rank, ranks)
        if rank == 0:
            _conclude(job, module, folder, options)
