"""The flags of each command. It imports nothing heavy."""

from typing import NoReturn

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
DEFAULT_SCHEME = "rotated_columns"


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
    kinds = float | str | None if job == "regression" else float | None  # text is a chosen penalty
    add(tuning, type=kinds, metavar="X", help="chosen from the data if left out")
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
        help=f"{'calibrated rows' if job == 'pack' else DEFAULT_SCHEME} if left out",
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


def command_parser() -> ArgumentParser:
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
