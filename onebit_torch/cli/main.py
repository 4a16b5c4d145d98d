"""Flags, YAML and exit codes. Nothing heavy is imported until the flags are known to be good."""

import atexit
import gc
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

from jsonargparse import ArgumentParser

from onebit_torch import __version__

_JOBS = {
    "covariance": "Estimate the covariance of a table's numeric columns.",
    "regression": "Fit a sparse linear model of one column on the others.",
    "completion": "Complete a matrix from rows of user, item and value.",
    "pack": "Store a table as a .1bit file.",
}
_FORMATS = (
    "a table: text, .xlsx, Parquet, Feather, .npy, .npz, .safetensors, .mtx, .arff, svmlight, "
    "PLINK's .bed or .1bit; - reads a pipe"
)
_CONVERSIONS = {
    "predict": "Apply a saved fit to a table, by the names of its columns.",
    "unpack": "Write a .1bit file as a table.",
}
_FIT = "Fit a sparse, logistic or ridge regression on a .1bit file, and cross-validate it."
_MODULES = {"pack": "packing", "unpack": "packing", "predict": "predicting", "fit": "fitting"}
_DEFAULT_SCHEME = "rotated_columns"
# torch, C++ and the threading module each report it as a RuntimeError, in their own words.
_OUT_OF_MEMORY = re.compile(
    "(can't|cannot) allocate memory|out of memory|bad_alloc|can't start new thread", re.IGNORECASE
)


class _Parser(ArgumentParser):
    """A parser that raises ValueError on a bad flag, so that `main` prints it as one line."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See `onebit --help`.")


def _add_table_flags(parser: ArgumentParser, job: str) -> None:
    """Add FILE, and the flags that choose its columns and say how to read it."""
    add = parser.add_argument
    if job == "pack":
        add("file", help=_FORMATS)
    else:
        add(
            "file",
            nargs="?",
            help=f"{_FORMATS}; without it, the paper's synthetic problem",
        )
    targets = {
        "covariance": "a column to leave out",
        "regression": "the column to predict",
        "completion": "the column of values, if it is not the third",
        "pack": "columns to keep exact as labels, separated by commas",
    }
    add("--target", metavar="COLUMN", help=targets[job])
    add("--columns", metavar="A,B", help="use only these columns")
    add("--drop", metavar="A,B", help="leave these columns out")
    if job == "completion":
        add("--layout", default="auto", choices=["auto", "long", "wide"], help="a list or a matrix")
    else:
        add("--categories", metavar="auto|A,B", help="give each value of these an indicator column")
        add(
            "--missing",
            default=None if job == "pack" else "skip",
            choices=["skip", "mean"],
            help="for a row with a gap" + ("; skip, but levels refuse it" if job == "pack" else ""),
        )
    _add_dialect_flags(parser)


def _add_dialect_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--delimiter", metavar="TEXT", help="between cells, 'tab' or 'space'; detected if left out")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','; detected if left out")
    add("--encoding", metavar="NAME", help="such as cp1251; detected if left out")
    add("--header", type=bool | None, metavar="true|false", help="whether a row names the columns")
    add(
        "--skip-rows",
        dest="skip_rows",
        metavar="N",
        help="leave out N lines at the top, not counting the header; -N for the last rows",
    )
    add("--na", metavar="TEXT", help="further marks of a missing value, separated by commas")
    add("--transpose", action="store_true", help="the file has a line for each column")


def _add_run_flags(parser: ArgumentParser, job: str) -> None:
    """Add the flags of the commands that fit an estimator."""
    # A dithered packet with one value in a row is mostly header, unless it is long.
    rows = 1024 if job == "completion" else 256
    add = parser.add_argument
    add(
        "--batch-size",
        dest="batch_size",
        type=int,
        default=rows,
        metavar="N",
        help="rows in an update",
    )
    add("--device", default="auto", choices=["auto", "cpu", "cuda"], help="where to compute")
    tuning = "--threshold" if job == "covariance" else "--penalty"
    add(tuning, type=float | None, metavar="X", help="chosen from the data if left out")
    if job != "covariance":
        add(
            "--holdout",
            type=float,
            default=0.1,
            metavar="SHARE",
            help="of a file's rows, to score on",
        )
    if job != "completion":
        add(
            "--refine",
            action="store_true",
            help="read the rows again, to make the result exact on what the bits chose",
        )
    if job == "covariance":
        add("--top", type=int | None, metavar="N", help="write the N most correlated pairs")
    if job == "regression":
        add(
            "--exact-x",
            dest="exact_x",
            action="store_true",
            help="quantize y alone (compressed sensing)",
        )
    _add_synthetic_flags(parser, job)


def _add_synthetic_flags(parser: ArgumentParser, job: str) -> None:
    """Add the flags that describe the synthetic problem, which runs when there is no file."""
    add = parser.add_argument
    d = 100 if job == "completion" else 1000
    n = 10_000 if job == "completion" else 2700
    add("--d", type=int, default=d, metavar="N", help="without a file: the dimension")
    add("--n", type=int, default=n, metavar="N", help="without a file: the number of samples")
    structure = {"covariance": 3, "regression": 6, "completion": 2}[job]
    add(
        "--structure",
        type=int,
        default=structure,
        metavar="N",
        help="without a file: sparsity or rank",
    )
    add(
        "--heavy-tailed",
        dest="heavy_tailed",
        action="store_true",
        help="without a file: Student's t",
    )


def _job_parser(job: str, description: str) -> ArgumentParser:
    """Return the parser of a command that quantizes a table."""
    parser = _Parser(description=description, print_config=None)
    add = parser.add_argument
    add("--config", action="config", help="a YAML file of these options")
    _add_table_flags(parser, job)
    if job == "pack":
        add(
            "--bits",
            type=int | float,
            default=1,
            metavar="N",
            help="1 to 8; for levels, any from 0.5",
        )
    else:
        add("--bits", type=int, default=1, metavar="N", help="for each number, 1 to 8")
    add(
        "--scheme",
        choices=["rotated_columns", "subtractive", "plain", *["levels"] * (job == "pack")],
        help=f"{'calibrated rows' if job == 'pack' else _DEFAULT_SCHEME} if left out",
    )
    add(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="of the dither, the split and synthetic data",
    )
    if job == "pack":
        add("--out", required=True, metavar="FILE.1bit", help="the file to write")
        add("--basis", action="store_true", help="less error, but no unbiased estimates")
    else:
        add("--out", metavar="DIR", help=f"for the results; runs/{job}-N if left out")
        _add_run_flags(parser, job)
    add("--overwrite", action="store_true", help="replace earlier results")
    return parser


def _conversion_parser(job: str, description: str) -> ArgumentParser:
    """Return the parser of `predict` or `unpack`, which each write one table."""
    parser = _Parser(description=description, print_config=None)
    add = parser.add_argument
    if job == "predict":
        add("run", help="the --out of a fit, a regression or a completion")
        add("--covariates", metavar="TABLE", help="those of `onebit fit`, if FILE lacks them")
        add("--missing", choices=["mean"], help="for `onebit fit`: fill a gap, and do not give nan")
        _add_dialect_flags(parser)
    add("file", help=_FORMATS if job == "predict" else "a .1bit file, or a folder")
    add("--out", required=True, metavar="FILE", help="a .csv or .parquet to write")
    add("--overwrite", action="store_true", help="replace that file")
    return parser


def _fit_parser() -> ArgumentParser:
    parser = _Parser(description=_FIT, print_config=None)
    add = parser.add_argument
    add("--config", action="config", help="a YAML file of these options")
    add("file", help="a .1bit file, or a folder of them")
    add("--targets", metavar="TABLE", help="with a row for each of FILE's; else FILE's own labels")
    add("--target", metavar="A,B", help="the columns to predict, unless there is only one")
    add("--covariates", metavar="A,B", help="columns of numbers to fit without a penalty")
    add("--weights", metavar="COLUMN", help="each row's weight")
    add("--groups", metavar="COLUMN", help="rows that share a value stay in one fold")
    add(
        "--model",
        default="auto",
        choices=["auto", "elastic_net", "logistic", "ridge"],
        help="auto is logistic for text or two values, and ridge for several targets",
    )
    add("--alpha", type=float | None, metavar="X", help="cross-validated if left out")
    add("--l1-ratio", dest="l1_ratio", type=float | None, metavar="X", help="1 if left out")
    add("--cv", type=int | None, metavar="N", help="folds of consecutive rows; 5 if left out")
    add("--class-weight", dest="class_weight", choices=["balanced"], help="for logistic")
    add("--standardize", type=bool, default=True, metavar="true|false", help="before the penalty")
    add("--refine", metavar="TABLE", help="FILE's exact rows, to solve on the chosen columns")
    _add_dialect_flags(parser)
    add("--device", default="auto", choices=["auto", "cpu", "cuda"], help="where to compute")
    add("--out", metavar="DIR", help="for the results; runs/fit-N if left out")
    add("--overwrite", action="store_true", help="replace earlier results")
    return parser


def _parser() -> ArgumentParser:
    parser = _Parser(
        prog="onebit", description="Learning from one bit per number.", version=__version__
    )
    jobs = parser.add_subcommands(dest="job")
    for job, description in _JOBS.items():
        jobs.add_subcommand(job, _job_parser(job, description), help=description)
    jobs.add_subcommand("fit", _fit_parser(), help=_FIT)
    for job, description in _CONVERSIONS.items():
        jobs.add_subcommand(job, _conversion_parser(job, description), help=description)
    return parser


@contextmanager
def _rereadable(options: Any) -> Iterator[None]:
    """Replace a pipe in `options.file` by a temporary copy, since a table is read repeatedly."""
    name = options.file
    options.shown_file = name
    is_stdin = name == "-"
    is_pipe = is_stdin or (name is not None and Path(name).is_fifo())
    if not is_pipe:
        yield
        return
    has_other_ranks = int(os.environ.get("WORLD_SIZE", "1")) > 1
    if has_other_ranks or (is_stdin and sys.stdin.isatty()):
        raise ValueError("- reads a table that is piped into one process. Give a file instead.")
    with tempfile.TemporaryDirectory() as folder:
        options.file = str(Path(folder, "standard input"))
        with (
            open(options.file, "wb") as copy,
            nullcontext(sys.stdin.buffer) if is_stdin else open(name, "rb") as pipe,
        ):
            shutil.copyfileobj(pipe, copy)
        try:
            yield
        except ValueError as error:
            raise ValueError(str(error).replace(f"{folder}{os.sep}", "")) from None


def _imported(name: str) -> ModuleType:
    """Import a module of the command, and keep the garbage collector off what torch brings.

    Those imports make a million objects that live until exit, and each collection would walk them.
    """
    if "torch" in sys.modules or not gc.isenabled():
        return import_module(f"onebit_torch.cli.{name}")
    gc.disable()
    try:
        return import_module(f"onebit_torch.cli.{name}")
    finally:
        gc.freeze()
        gc.enable()
        if "triton" in sys.modules:  # at exit, it would report its frozen objects as leaks
            atexit.register(gc.unfreeze)


def _run(job: str, options: Any) -> None:
    if job in _MODULES:
        getattr(_imported(_MODULES[job]), job)(options)
    else:
        _imported("runner").run(job, options, _DEFAULT_SCHEME)


def _join_negative_values(arguments: Sequence[str]) -> list[str]:
    """Join a flag to a value such as -999,missing, which the parser would take for another flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] in (["--na"], ["--skip-rows"]) and not argument.startswith("--"):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _system_error_message(error: BaseException) -> str | None:
    """Return the cause and the remedy of a lack of memory or a fault of the system, else None."""
    if isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error)):
        return "Out of memory. Use fewer columns or a smaller --batch-size, or free some memory."
    if isinstance(error, OSError):
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return f"{cause}. Check the path, its permissions and the free space."
    return None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `onebit` command, and return its exit code. A user's mistake prints one line."""
    try:
        parsed = _parser().parse_args(
            _join_negative_values(sys.argv[1:] if arguments is None else arguments)
        )
        with _rereadable(parsed[parsed.job]):
            _run(parsed.job, parsed[parsed.job])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (MemoryError, RuntimeError, OSError) as error:
        message = _system_error_message(error)
        if message is None:
            raise
        print(f"onebit: {message}", file=sys.stderr)
        return 1
    except ValueError as error:
        print("onebit:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("onebit: Interrupted. Run the same command to go on.", file=sys.stderr)
        return 130
    return 0
