"""What regression and completion return: models that predict, and can be saved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from onebit_torch.arrays import as_floats, as_indices, by_names
from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.estimators.arguments import require_inside
from onebit_torch.solvers.sparse import entries_of_product
from onebit_torch.spelling import TextIndex
from onebit_torch.storage import PathLike, load_tensors, save_tensors


class _Savable:
    """The base of the fits, which saves their fields."""

    def save(self, path: PathLike) -> None:
        """Write a safetensors file that `load_fit` reads."""
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        details = {name: value for name, value in vars(self).items() if name not in tensors}
        save_tensors(path, "fit", tensors, details)


@dataclass(frozen=True, eq=False)
class RegressionFit(_Savable):
    """The model y ≈ x @ coef + intercept.

    Attributes:
        coef: (d,), or (d, k) for k responses.
        intercept: a scalar, or (k,).
        names: those of the d columns, if the fit came from a table.
        standard_errors: of the coding noise, in the shape of `coef`, and 0 where that is. They say
            how far each coefficient is from the full-precision fit on the same columns.
    """

    coef: Tensor
    intercept: Tensor
    names: list[str] | None = None
    standard_errors: Tensor | None = None
    inputs: dict[str, Any] | None = None  # how the command made its columns from a file

    def predict(self, x: Tensor) -> Tensor:
        """Returns x @ coef + intercept for x (..., d), with shape (...) or (..., k).

        If the fit has `names`, a DataFrame's columns are found by them.
        """
        x = as_floats(by_names(x, self.names, "x"), "x")
        if x.shape[-1:] != self.coef.shape[:1]:
            raise ValueError(
                f"x must have {len(self.coef)} columns; its shape is {tuple(x.shape)}."
            )
        x = x.to(torch.promote_types(x.dtype, self.coef.dtype))
        return x @ self.coef.to(x) + self.intercept.to(x)


@dataclass(frozen=True, eq=False)
class CompletionFit(_Savable):
    """The model matrix[i, j] ≈ mean + row_offsets[i] + col_offsets[j] + left[i] @ right[j].

    Attributes:
        left: (rows, rank).
        right: (columns, rank).
        row_offsets: (rows,), with a mean of 0.
        col_offsets: (columns,), with a mean of 0.
        mean: a scalar.
        row_ids: the name of each row, if the fit came from the command.
        col_ids: the same for the columns.
    """

    left: Tensor
    right: Tensor
    row_offsets: Tensor
    col_offsets: Tensor
    mean: Tensor
    row_ids: list[str] | None = None
    col_ids: list[str] | None = None
    inputs: dict[str, Any] | None = None  # the columns from which the command read the ids

    def predict(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Returns the entries at these indices, in the shape to which the two broadcast."""
        rows = as_indices(rows, "rows")
        cols = as_indices(cols, "cols")
        require_inside(rows, len(self.left), "rows")
        require_inside(cols, len(self.right), "cols")
        i, j = torch.broadcast_tensors(rows.to(self.left.device), cols.to(self.left.device))
        products = entries_of_product(self.left, self.right, i.flatten(), j.flatten())
        return self.mean + self.row_offsets[i] + self.col_offsets[j] + products.view(i.shape)

    def predict_ids(self, row_ids: Sequence[object], col_ids: Sequence[object]) -> Tensor:
        """Returns the (n,) entries for n pairs of ids of the table that was fitted.

        The id 2.0 matches 2. An unknown id adds no effect of its own.
        """
        if self.row_ids is None or self.col_ids is None:
            raise ValueError("This fit has no ids. Use predict() with indices.")

        def numbered(asked: Sequence[object], known: list[str]) -> Tensor:
            places = TextIndex(known)
            found = (places.find(str(name)) for name in asked)
            return torch.tensor([len(known) if place is None else place for place in found])

        parts = self.left, self.right, self.row_offsets, self.col_offsets
        left, right, rows, cols = (torch.cat([p, p.new_zeros(1, *p.shape[1:])]) for p in parts)
        padded = CompletionFit(left, right, rows, cols, self.mean)
        return padded.predict(numbered(row_ids, self.row_ids), numbered(col_ids, self.col_ids))

    @no_grad_no_autocast()
    def dense(self) -> Tensor:
        """Returns the whole (rows, columns) matrix."""
        offsets = self.mean + self.row_offsets.unsqueeze(1) + self.col_offsets
        return offsets.addmm_(self.left, self.right.T)


def load_fit(path: PathLike) -> RegressionFit | CompletionFit:
    """Returns the fit that `fit.save` or a command wrote, on the CPU. Damage raises ValueError."""
    tensors, details = load_tensors(path, "fit")
    try:
        fit: RegressionFit | CompletionFit
        fit = (RegressionFit if "coef" in tensors else CompletionFit)(**(details | tensors))
    except TypeError as error:
        raise ValueError(f"{path} does not hold a whole fit ({error}).") from None
    return fit
