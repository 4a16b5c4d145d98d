"""The real tables as tensors."""

from pathlib import Path

import numpy as np
import pyarrow.csv
import torch
from torch import Tensor

from onebit_torch.tables.dialect import Hints
from onebit_torch.tables.table import Table


def numbers(path: Path, last: str | None = None) -> Tensor:
    """The numeric columns as float32, with the one named `last` at the end."""
    source = Table(path, Hints())
    columns = sorted(source.numeric_columns(), key=lambda column: source.names[column] == last)
    return torch.from_numpy(np.concatenate([rows.values for rows in source.rows(columns)])).float()


def shuffled_digits(folder: Path) -> Tensor:
    """Return mnist's pixels and label. In the file's order, a block's mean tells the label."""
    digits = numbers(folder / "mnist.csv", "label")
    return digits[torch.randperm(len(digits), generator=torch.Generator().manual_seed(0))]


def ratings(path: Path) -> tuple[Tensor, Tensor, Tensor]:
    """Users and items, numbered from 0, and their ratings."""
    users, items, stars = (torch.tensor(c.to_numpy()) for c in pyarrow.csv.read_csv(path).columns)
    return users.unique(return_inverse=True)[1], items.unique(return_inverse=True)[1], stars.float()


def wide(folder: Path, name: str) -> tuple[Tensor, Tensor, int]:
    """Return x, y (rows, responses), and how many of the first rows are for training."""
    arrays = np.load(folder / f"{name}.npz")
    x, y = (torch.from_numpy(arrays[part]).float() for part in "xy")
    return x, y.reshape(len(x), -1), {"neurons": 4096, "mice": 1024}[name]
