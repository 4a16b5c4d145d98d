"""A .1bit file, or a folder of them, whose rows follow each other."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from onebit_torch.packed.file import PackedFile
from onebit_torch.storage import PathLike

_MOST_FILES = 50_000  # each is a memory map, of which Linux gives a process 65,530


def files_of(path: PathLike, any_label_type: bool = False) -> list[PackedFile]:
    """Open a file, or a folder's files in the order of their names, with 2 before 10."""
    if not Path(path).is_dir():
        return [PackedFile(path)]
    drafts = [draft.name for draft in Path(path).glob(".*.1bit.*.partial")]
    if drafts:
        warnings.warn(
            f"{path} holds the unfinished {drafts[0]}, whose rows are left out. Wait for every "
            "writer, or delete what a killed one left.",
            stacklevel=3,
        )
    paths = sorted(
        Path(path).glob("*.1bit"), key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(24), p.name)
    )
    if len(paths) > _MOST_FILES:
        raise ValueError(
            f"{path} holds {len(paths):,} files, and the limit is {_MOST_FILES:,}. Pack more rows "
            "into each."
        )
    files = [PackedFile(own) for own in paths]
    if not files:
        raise ValueError(f"{path} holds no .1bit file. Give a file, or the folder that has them.")
    ignored: dict[str, Any] = {"chunks": [], "levels": None}
    if any_label_type:
        ignored["label_dtype"] = None
    for file in files:
        if replace(file.index, **ignored) != replace(files[0].index, **ignored):
            raise ValueError(
                f"{file.path} and {files[0].path} have other shapes, names or types of label. Keep "
                "each data set in a folder of its own."
            )
    return files
