"""From the flags to a table, its columns, and batches of a fixed size."""

import shlex
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onebit_torch.quantize.keys import make_seed
from onebit_torch.quantize.quantizer import Quantizer
from onebit_torch.tables import plink
from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.features import FeatureReader, Features
from onebit_torch.tables.records import WHITESPACE
from onebit_torch.tables.table import Table
from onebit_torch.tables.text import head
from onebit_torch.tables.unread import refuse_unread_format

_SPELLED = {"tab": "\t", r"\t": "\t", "space": WHITESPACE}
_DIALECT_FLAGS = ("delimiter", "decimal", "encoding", "header", "skip_rows", "na", "transpose")
_COMMONEST = "\0"  # stands for the category without an indicator, whose name a file does not hold
_MOST_SKIPPED = 10**6  # the rows at the end are held until the file is over
_MANY_ROWS = 0.05  # the share of skipped rows from which the columns to blame are named


def quantizer(options: Any, role: int = 0) -> Quantizer:
    """Return the quantizer that the flags ask for. Each `role` gets a seed of its own."""
    return Quantizer(options.bits, options.scheme, seed=make_seed(options.seed, role))


def comma_separated(value: Any) -> list[str]:
    """Return the parts of a flag's text, or of a number or a list in YAML."""
    if value is None:
        return []
    parts = value if isinstance(value, list) else str(value).split(",")
    return [str(part).strip() for part in parts]


def _skipped_rows(value: Any) -> tuple[int, int]:
    """Return how many rows --skip-rows leaves out at the top and at the end."""
    try:
        counts = [0, *map(int, comma_separated(value))]
    except ValueError:
        counts = []
    if not counts or sum(n > 0 for n in counts) > 1 or sum(n < 0 for n in counts) > 1:
        raise ValueError(
            f"--skip-rows takes N for the top, -M for the end, or N,-M; not {value!r}."
        )
    if max(map(abs, counts)) > _MOST_SKIPPED:
        raise ValueError(f"--skip-rows leaves out at most {_MOST_SKIPPED:,} rows. Cut the file.")
    return max(counts), -min(counts)


def _is_valid_delimiter(delimiter: str) -> bool:
    return bool(delimiter) and delimiter.isascii() and set(delimiter).isdisjoint('"\r\n')


def refuse_dialect_flags(options: Any, subject: str) -> None:
    """Raise if a flag says how to read a table, where there is none."""
    for name in _DIALECT_FLAGS:
        is_given = options.transpose if name == "transpose" else getattr(options, name) is not None
        if is_given:
            raise ValueError(f"--{name.replace('_', '-')} is for {subject}. Leave it out.")


def require_packed(name: str) -> None:
    """Raise if a command that takes only .1bit files is given another format that is known."""
    path = Path(name)
    try:
        refuse_unread_format(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error} Then `onebit pack` it.") from None
    if path.is_file() and head(path).startswith(plink.MAGIC):
        raise ValueError(
            f"{path} is a PLINK .bed file, and not a .1bit file. Make one with `onebit pack "
            "--scheme levels`."
        )


def open_table(options: Any, keeps_empty_rows: bool = False, path: str | None = None) -> Table:
    """Open FILE, or `path`, as the flags describe it, with --transpose and --drop applied."""
    delimiter = _SPELLED.get(options.delimiter, options.delimiter)
    if delimiter is not None and not _is_valid_delimiter(delimiter):
        raise ValueError(f"--delimiter must be ASCII, 'tab' or 'space', not {delimiter!r}.")
    skip_first, skip_last = _skipped_rows(options.skip_rows)
    hints = Hints(
        delimiter,
        options.decimal,
        options.encoding,
        options.header,
        skip_first,
        skip_last,
        missing=tuple(comma_separated(options.na)),
        keeps_empty_rows=keeps_empty_rows,
        flags="all" if hasattr(options, "drop") else "reading",
    )
    table = Table(Path(path or options.file), hints)
    names = _names(table, getattr(options, "drop", None))
    if options.transpose:  # these flags may name the file's columns as well as its lines
        own = set(map(str.casefold, table.names))
        _drop(table, [name for name in names if name.casefold() in own])
        names = [name for name in names if name.casefold() not in own]
        chosen = _names(table, getattr(options, "columns", None))
        lines = table.transpose(chosen)
        if lines != chosen:
            options.columns = lines or None
    _drop(table, names)
    return table


def _drop(table: Table, names: list[str]) -> None:
    table.left_out.update(dict.fromkeys(named_columns(table, names, "--drop"), "dropped"))


def _names(table: Table, names: Any) -> list[str]:
    """Return the names in a text with commas, or in a list in YAML. One name may hold commas."""
    if names is None or isinstance(names, list):
        return [str(name) for name in names or ()]
    whole = str(names).casefold() in map(str.casefold, table.names)
    return [str(names)] if whole else str(names).split(",")


def named_columns(table: Table, names: Any, flag: str) -> list[int]:
    """Return the columns that a flag names, in order and each once."""
    return list(dict.fromkeys(c for n in _names(table, names) for c in table.find_all(n, flag)))


def features(
    table: Table, options: Any, targets: Sequence[int], read_targets: bool = True
) -> tuple[FeatureReader, Features]:
    """Return the reader and the features that --columns, --categories and --missing ask for."""
    automatic = options.categories == "auto"
    texts = [] if automatic else named_columns(table, options.categories, "--categories")
    texts = [column for column in texts if column not in targets]
    if options.columns is None:
        columns = table.numeric_columns([*targets, *texts], required=not options.categories)
        if automatic:
            texts += [c for c, why in table.left_out.items() if why == "text"]
    else:
        named = named_columns(table, options.columns, "--columns")
        named = [c for c in named if c not in (*targets, *texts) and c not in table.left_out]
        if automatic:
            texts += [c for c in named if table.source.kinds[c] == "text"]
        columns = [c for c in named if c not in texts]
        if not columns and not texts:
            raise ValueError("--columns leaves nothing to use beside --target and --drop.")
    targets_to_read = targets if read_targets else ()
    for column in (*columns, *targets_to_read):
        kind = table.source.kinds[column]
        if kind not in ("number", "text", "empty"):
            raise ValueError(
                f"Column {table.names[column]!r} holds a {kind}, and not numbers. Leave it out."
            )
    for column in targets_to_read:  # which --drop may have named with the rest of its array
        table.left_out.pop(column, None)
    if options.columns is None:
        table.note_siblings(targets_to_read, [*columns, *texts])
    reader = FeatureReader(table, columns, sorted(texts), targets_to_read)
    return reader, reader.learn_features(automatic, options.missing == "mean")


def reader_of_names(
    table: Table, names: list[str] | None, width: int, purpose: str, others: Sequence[int] = ()
) -> tuple[FeatureReader, Features]:
    """Return what reads a packed matrix's columns from a table, and then its columns `others`.

    Columns are found by their names, or by their places if they have none. A name
    such as cut=Ideal, at the end, may be an indicator that `--categories` made.
    """
    if names is None:
        columns = table.numeric_columns(others, required=False)
        found = [table.names[column] for column in columns]
        if len(found) != width:
            raise ValueError(
                f"{table.path} must have the {width:,} columns that were packed, in their order, "
                f"for {purpose}. It has {len(found):,} of numbers."
            )
        return FeatureReader(table, columns, (), others), Features(found)
    table.allow_absent(names)
    present = set(map(str.casefold, table.names))
    plain = list(names)
    categories: dict[str, list[str]] = {}
    while plain and plain[-1].casefold() not in present:
        name, _, value = plain[-1].partition("=")
        if name.casefold() not in present:
            break
        plain.pop()
        categories = {name: categories.get(name, [_COMMONEST])} | categories
        categories[name].insert(1, value)
    columns = table.find_each(plain, purpose, "number")
    texts = table.find_each(list(categories), purpose, "text")
    return FeatureReader(table, columns, texts, others), Features(plain, categories)


def _ways_to_keep_rows(table: Table, options: Any, gaps: list[tuple[int, int]]) -> list[str]:
    """Return the flags that would keep skipped rows. `gaps` has the worst column first."""
    if getattr(options, "missing", None) != "skip":  # ratings have no such flag
        return []
    if all(column in table.targets for column, _ in gaps):
        return []
    worst, count = gaps[0]
    name = table.names[worst]
    others = set(table.gaps) - {worst, *table.targets}
    can_drop = worst not in table.targets and bool(others) and table.namesakes(name) == [worst]
    if can_drop and 2 * count > table.skipped_rows and not name.startswith("-"):
        return ["--missing mean", f"--drop {shlex.quote(name)}"]
    return ["--missing mean"]


def _print_gaps(table: Table, options: Any) -> None:
    """Count the skipped rows. If they are many, name the columns to blame and a remedy."""
    skipped = table.skipped_rows
    used = table.lines["used"]
    is_most = skipped > used
    if is_most:
        print(f"Warning: missing values leave only {used:,} of {skipped + used:,} rows.")
    print(f"Skipped {skipped:,} rows with missing values.")
    gaps = [(column, count) for column, count in table.gaps.most_common() if count > 0]
    if getattr(options, "missing", None) == "mean":  # the others were filled
        gaps = [(column, count) for column, count in gaps if column in table.targets]
    if not gaps or skipped <= _MANY_ROWS * (skipped + used):
        return
    shown = ", ".join(f"{table.names[column]!r} ({count:,})" for column, count in gaps[:3])
    ways = _ways_to_keep_rows(table, options, gaps)
    flags = ", or ".join(ways if is_most else ways[::-1])
    remedy = f" To keep the rows, use {flags}." if ways else ""
    print(f"Most gaps are in {shown}.{remedy}")


def notes_on(table: Table, options: Any) -> dict[str, Any]:
    """Print what of the table was not used, and return it for the summary."""
    left_out = [
        {"name": table.names[c], "reason": why} for c, why in sorted(table.left_out.items())
    ]
    if left_out:
        shown = ", ".join(f"{item['name']!r} ({item['reason']})" for item in left_out[:20])
        print(f"Left out: {shown}{', and more' if len(left_out) > 20 else ''}.")
    reasons = set(table.left_out.values())
    could_use_text = hasattr(options, "categories") and not options.transpose
    if "text" in reasons and could_use_text and not options.categories:
        print("To use the text columns, add --categories auto.")
    ids = (column for column, why in table.left_out.items() if why in ("index", "identifier"))
    if hasattr(options, "columns") and any(table.source.kinds[c] == "number" for c in ids):
        print("To use an index or identifier, name it in --columns.")
    if table.skipped_rows:
        _print_gaps(table, options)
    for reason, where in (("above the table", "above"), ("footer", "below")):
        count = table.lines[reason]
        if count:
            print(f"Left out {count} line{'s' * (count > 1)} {where} the table.")
    count = table.lines["skipped"]
    if count:
        print(f"Left out {count:,} row{'s' * (count > 1)}, as --skip-rows asked.")
    for note in table.notes:
        print(note)
    return {"left_out": left_out, "skipped_rows": table.skipped_rows, "lines": dict(table.lines)}


def rebatched(blocks: Iterable[Sequence[np.ndarray]], size: int) -> Iterator[tuple[Tensor, ...]]:
    """Yield batches of `size` rows, so that results do not depend on how the file was read."""
    waiting: list[Sequence[np.ndarray]] = []
    for block in blocks:
        waiting.append(block)
        rows = sum(len(own[0]) for own in waiting)
        if rows >= size:
            joined = [np.concatenate(parts) for parts in zip(*waiting, strict=True)]
            whole = rows // size * size
            for start in range(0, whole, size):
                yield tuple(torch.from_numpy(part[start : start + size]) for part in joined)
            waiting = [[part[whole:] for part in joined]]
    if any(len(own[0]) for own in waiting):
        yield tuple(torch.from_numpy(np.concatenate(parts)) for parts in zip(*waiting, strict=True))


def held_out_masks(seed: int, share: float) -> Any:
    """Return a function that draws, for the next so many rows, a mask of those held out."""
    if not 0 <= share < 1:
        raise ValueError(f"--holdout must be at least 0 and below 1, not {share}.")
    random = np.random.default_rng([seed % 2**63, 2])
    return lambda rows: random.random(rows) < share
