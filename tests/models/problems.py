"""Problems for the models, and their optimality conditions from first principles."""

import numpy as np
import scipy.special
import torch

import onebit_torch as ob
from tests.levels.tables import activations, genotypes


def packed_problem(rows=300, columns=400, bits=2):
    """Return a matrix with rare, equal and constant columns, its values, and a response."""
    x = torch.cat([activations(rows, columns - 60), genotypes(rows, 60)], 1)
    x[:, -3:] = x[:, -4:-3]
    x[:, -5] = 2
    x[:, -6] = torch.arange(rows) == 7
    matrix = ob.pack_matrix(x, bits=bits)
    signal = (x[:, [0, 1, 2, -4]] / x[:, [0, 1, 2, -4]].std(0)).sum(1)
    y = (signal + torch.randn(rows)).double().numpy()
    return matrix, matrix.to_dense().double().numpy(), y


def classes_of(y, count):
    return np.digitize(y, np.quantile(y, np.arange(1, count) / count))


def scales_of(x, weights=None):
    mean = np.average(x, 0, weights)
    scales = np.sqrt(np.average((x - mean) ** 2, 0, weights))
    return np.where(scales > 1e-12, scales, 1)


def violation(model, x, y, weights=None, covariates=None):
    """The largest violation of the model's optimality conditions on x, over its alpha."""
    weights = np.ones(len(x)) if weights is None else weights
    extra = np.zeros((len(x), 0)) if covariates is None else covariates
    coef = np.atleast_2d(model.coef_)
    logits = x @ coef.T + extra @ np.atleast_2d(model.covariate_coef_).T + model.intercept_
    if not hasattr(model, "classes_"):
        residuals = logits - y[:, None]
    elif len(coef) == 1:
        residuals = scipy.special.expit(logits) - (y == model.classes_[1])[:, None]
    else:
        residuals = scipy.special.softmax(logits, 1) - (y[:, None] == model.classes_)
    residuals = residuals * (weights / weights.sum())[:, None]
    scales = scales_of(x, weights) if model.standardize else np.ones(x.shape[1])
    centred = x - np.average(x, 0, weights) * model.fit_intercept
    l1 = model.alpha_ * model.l1_ratio
    gradient = residuals.T @ centred / scales + (model.alpha_ - l1) * coef * scales
    gaps = np.where(coef != 0, np.abs(gradient + l1 * np.sign(coef)), np.abs(gradient) - l1)
    free = np.column_stack([np.full(len(x), model.fit_intercept), extra])
    return max(gaps.max(), np.abs(free.T @ residuals).max()) / model.alpha_
