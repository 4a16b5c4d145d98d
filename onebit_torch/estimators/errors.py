"""How far an estimate is from a known answer, in the paper's norms."""

import torch
from torch import Tensor

from onebit_torch.estimators.fits import CompletionFit, RegressionFit
from onebit_torch.estimators.selection.thresholds import coupled_rows


def operator_norm(matrix: Tensor) -> float:
    """Return the largest absolute eigenvalue of a symmetric matrix."""
    coupled = coupled_rows(matrix)
    values = torch.linalg.eigvalsh(matrix[coupled][:, coupled])
    return float(torch.cat([values, matrix.diagonal()]).abs().max())


def _sparse_errors(matrix: Tensor, truth: Tensor) -> dict[str, float]:
    truth = truth.to_sparse_coo().to(matrix).coalesce()
    gap = (matrix - truth).coalesce().values()
    largest = float(gap.abs().max()) if len(gap) else 0.0
    return {"max": largest, "relative_frobenius": float(gap.norm() / (truth.values().norm() or 1))}


def errors_against(
    result: Tensor | RegressionFit | CompletionFit, truth: Tensor
) -> dict[str, float]:
    """Return the errors of what `compute()` returned, by the name of each norm."""
    if isinstance(result, RegressionFit):
        gap = result.coef - truth.to(result.coef)
        return {"l2": float(gap.norm()), "l1": float(gap.abs().sum())}
    if isinstance(result, Tensor) and result.is_sparse:
        return _sparse_errors(result, truth)
    matrix = result.dense() if isinstance(result, CompletionFit) else result
    gap = matrix - truth.to(matrix)
    if isinstance(result, CompletionFit):
        return {"frobenius": float(gap.norm())}
    return {
        "operator": operator_norm(gap),
        "max": float(gap.abs().max()),
        "relative_frobenius": float(gap.norm()) / (float(truth.norm()) or 1.0),
        # The diagonal is side information, so this is the part that the bits estimate.
        "relative_off_diagonal": float(gap.triu(1).norm()) / (float(truth.triu(1).norm()) or 1.0),
    }
