"""Running a command. Nothing heavy is imported until its flags are known to be good."""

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
from typing import Any

from onebit_torch.cli.flags import DEFAULT_SCHEME, command_parser

_MODULES = {"pack": "packing", "unpack": "packing", "predict": "predicting", "fit": "fitting"}
# torch, C++ and the threading module each report it as a RuntimeError, in their own words.
_OUT_OF_MEMORY = re.compile(
    "(can't|cannot) allocate memory|out of memory|bad_alloc|can't start new thread", re.IGNORECASE
)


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
        _imported("runner").run(job, options, DEFAULT_SCHEME)


def _join_negative_values(arguments: Sequence[str]) -> list[str]:
    """Join a flag to a value such as -999,missing, which the parser would take for another flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] in (["--na"], ["--skip-rows"]) and not argument.startswith("--"):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _system_error_message(error: BaseException, job: str | None) -> str | None:
    """Return the cause and the remedy of a lack of memory or a fault of the system, else None."""
    if isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error)):
        or_batches = " or a smaller --batch-size" * (job not in _MODULES)
        return f"Out of memory. Use fewer columns{or_batches}, or free some memory."
    if isinstance(error, OSError):
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return f"{cause}. Check the path, its permissions and the free space."
    return None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `onebit` command, and return its exit code. A user's mistake prints one line."""
    job = None
    try:
        parsed = command_parser().parse_args(
            _join_negative_values(sys.argv[1:] if arguments is None else arguments)
        )
        job = parsed.job
        with _rereadable(parsed[job]):
            _run(job, parsed[job])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (MemoryError, RuntimeError, OSError) as error:
        message = _system_error_message(error, job)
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
