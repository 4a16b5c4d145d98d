"""From the flags to a table, its columns, and batches of a fixed size."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.quantize.keys import make_seed
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.sources import TextSource
from onebit_torch.tables.table import Table
from onebit_torch.tables.text import guessed_code_page


def quantizer(options: Any, role: int = 0) -> Quantizer:
    return Quantizer(options.bits, options.scheme, seed=make_seed(options.seed, role))


def open_table(options: Any) -> Table:
    delimiter = "\t" if options.delimiter in ("tab", r"\t") else options.delimiter
    if delimiter is not None and (
        len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n'
    ):
        raise ValueError(f"--delimiter must be one ASCII character or 'tab', not {delimiter!r}.")
    table = Table(
        Path(options.file), Hints(delimiter, options.decimal, options.encoding, options.header)
    )
    table.left_out.update(dict.fromkeys(named_columns(table, options.drop, "--drop"), "dropped"))
    return table


def named_columns(table: Table, names: Any, flag: str) -> list[int]:
    """From names separated by commas, one name that has commas, or a list in YAML."""
    if names is None:
        return []
    if not isinstance(names, list):
        whole = str(names).casefold() in map(str.casefold, table.names)
        names = [names] if whole else str(names).split(",")
    return list(dict.fromkeys(table.find(str(name), flag) for name in names))


def feature_columns(table: Table, options: Any, targets: Sequence[int]) -> list[int]:
    if options.columns is None:
        return table.numeric_columns(targets)
    named = named_columns(table, options.columns, "--columns")
    if chosen := [c for c in named if c not in targets and c not in table.left_out]:
        return chosen
    raise ValueError("--columns leaves nothing to use beside --target and --drop.")


def notes_on(table: Table, options: Any) -> dict[str, Any]:
    """Print what of the table was not used, and return it for the summary."""
    left_out = [
        {"name": table.names[c], "reason": why} for c, why in sorted(table.left_out.items())
    ]
    if left_out:
        shown = ", ".join(f"{item['name']!r} ({item['reason']})" for item in left_out[:20])
        print(f"Left out: {shown}{', and more' * (len(left_out) > 20)}.")
    if table.skipped_rows:
        print(f"Skipped {table.skipped_rows:,} rows with missing values.")
    if isinstance(table.source, TextSource) and table.source.has_totals:
        print("Left out the last row, which holds totals.")
    text = isinstance(table.source, TextSource) and not options.encoding
    if text and guessed_code_page(table.path):
        print("Read as Windows-1252. If names look wrong, give --encoding.")
    return {"left_out": left_out, "skipped_rows": table.skipped_rows}


def rebatched(blocks: Iterable[Sequence[np.ndarray]], size: int) -> Iterator[tuple[Tensor, ...]]:
    """Batches of `size` rows, so that results do not depend on how the file was read."""
    rest: Sequence[np.ndarray] = ()
    for block in blocks:
        block = [np.concatenate(pair) for pair in zip(rest, block, strict=True)] if rest else block
        whole = len(block[0]) // size * size
        for start in range(0, whole, size):
            yield tuple(torch.tensor(part[start : start + size]) for part in block)
        rest = [part[whole:] for part in block]
    if rest and len(rest[0]):
        yield tuple(torch.tensor(part) for part in rest)


def held_out_masks(seed: int, share: float) -> Any:
    """A function that says, for the next so many rows, which are held out."""
    if not 0 <= share < 1:
        raise ValueError(f"--holdout must be at least 0 and below 1, not {share}.")
    random = np.random.default_rng([seed % 2**63, 2])
    return lambda rows: random.random(rows) < share
