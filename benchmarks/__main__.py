"""Run benchmarks, and put each one's table between its markers in docs/."""

import argparse
import re
from importlib import import_module
from pathlib import Path

import torch

from benchmarks.measure import Setup
from onebit_torch.storage import write_bytes

NAMES = (
    "matrix_accuracy",
    "matrix_speed",
    "model_speed",
    "matrix_scale",
    "accuracy",
    "intervals",
    "convergence",
    "wide_regression",
    "uneven_tables",
    "refine_peak",
    "wide_speed",
    "wide_scale",
    "streams",
    "single_rows",
    "stores",
    "kernels",
    "codecs",
    "solvers",
    "large_completion",
    "activations",
    "whole_step",
    "packed_accuracy",
    "kinds",
    "fine_tuning",
    "device_cost",
    "slow_link",
    "exchange",
    "files",
)
_DOCS = Path(__file__).parents[1] / "docs"


def _put_in_docs(name: str, text: str) -> None:
    for page in _DOCS.glob("*.md"):
        parts = re.split(f"(?s)<!-- {name} -->.*?<!-- end -->", page.read_text())
        if len(parts) == 2:
            write_bytes(page, f"<!-- {name} -->\n{text}\n<!-- end -->".join(parts).encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--data", default="data", help="the folder of the real tables")
    options = parser.parse_args()
    unknown = set(options.names) - set(NAMES)
    if unknown:
        parser.error(f"unknown benchmarks {sorted(unknown)}")
    found = "cuda" if torch.cuda.is_available() else "cpu"
    setup = Setup(
        torch.device(found if options.device == "auto" else options.device), Path(options.data)
    )
    for name in options.names:
        try:
            text = import_module(f"benchmarks.{name}").run(setup)
        except (FileNotFoundError, PermissionError) as error:
            print(f"{name} was skipped, and its table is unchanged: {error}")
            continue
        print(f"{name}\n{text}\n", flush=True)
        _put_in_docs(name, text)


if __name__ == "__main__":
    main()
