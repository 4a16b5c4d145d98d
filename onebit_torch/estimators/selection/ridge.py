"""Ridge regressions on the unbiased products, for all folds and penalties at once.

The solutions of (G + α I) θ = c for every α lie in one Krylov space, which grows until the least
held-out loss has settled. So no d × d matrix is factorised.
"""

import torch
from torch import Tensor

from onebit_torch.estimators.selection.folds import Folds
from onebit_torch.estimators.selection.path import Candidate
from onebit_torch.estimators.selection.penalty import RIDGE, Penalty

_POWERS = -9, 3, 61  # five for each power of ten, from least squares to nearly no fit
_FIRST_STEPS = 2  # of Lanczos; their number then doubles
_NARROW = 64  # columns; up to here all steps are cheap, and are taken at once
_NARROW_EXACT = 512  # exact columns, for which as many steps are taken at once
_HOPELESS = 0.03  # of the lead of another fit; a doubling that gains less will not catch up
_SETTLED = 1e-3  # of the least loss, by which a doubling must change it
_FEWEST_EVENTS = 4  # a column with k events in n rows has kurtosis n / k
_RARE_KURTOSIS = 30  # ten times a Gaussian's, so that a short stream keeps its ordinary columns


def common_columns(folds: Folds) -> Tensor:
    """Mark the columns that are nonzero often enough for a ridge to use them.

    A column that was nonzero in only a few rows has a tiny deviation. Its next event can be
    hundreds of deviations high, and a ridge's coefficient would wreck that row.
    """
    is_live = folds.cross != 0
    return is_live & (folds.kurtosis() < max(folds.samples / _FEWEST_EVENTS, _RARE_KURTOSIS))


class _Krylov:
    """For each fit, an orthonormal basis (fits, steps, d) of c, Gc, G²c and so on."""

    def __init__(self, folds: Folds, is_used: Tensor) -> None:
        self._folds = folds
        self._is_used = is_used
        self._crosses = folds.training_means(folds.unbiased(folds.decoded_crosses(), folds.cross))
        self._next = self._crosses * is_used
        self._basis = self._next.new_zeros(len(self._next), 0, len(is_used))
        self._own_images = self._basis  # under each fit's own G
        self._images = self._basis  # under that of all rows

    def grow_to(self, steps: int) -> None:
        while self._basis.shape[1] < steps:
            vectors = self._next
            before = vectors.norm(dim=1, keepdim=True)
            for _ in range(2):  # once leaves a vector that is mostly rounding far from orthogonal
                vectors = vectors - (vectors.unsqueeze(1) @ self._basis.mT @ self._basis)[:, 0]
            norms = vectors.norm(dim=1, keepdim=True)
            vectors = torch.where(norms > self._folds.rounding * before, vectors / norms, 0.0)
            images = self._folds.images(vectors)
            self._next = (images.training + images.unbiased - images.decoded) * self._is_used
            self._basis = torch.cat([self._basis, vectors.unsqueeze(1)], 1)
            self._own_images = torch.cat([self._own_images, self._next.unsqueeze(1)], 1)
            self._images = torch.cat([self._images, images.unbiased.unsqueeze(1)], 1)

    def ridges(self, penalties: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fits on all rows (penalties, d), and the losses (penalties, folds)."""
        folds = self._folds
        basis = self._basis
        own_gram = basis @ self._own_images.mT
        own_cross = basis @ self._crosses.unsqueeze(2)
        values, vectors = torch.linalg.eigh(own_gram)
        inverse = 1 / (values.clamp_min(0).unsqueeze(2) + penalties)
        coefs = vectors @ (inverse * (vectors.mT @ own_cross))  # (fits, steps, penalties)

        def errors(gram: Tensor, cross: Tensor, y_powers: Tensor) -> Tensor:
            return y_powers.view(-1, 1) + (coefs * (gram @ coefs - 2 * cross)).sum(1)

        y_powers = folds.unbiased(folds.y_powers[:-1], folds.y_powers[-1])
        training = errors(own_gram, own_cross, folds.training_means(y_powers))
        whole = errors(basis @ self._images.mT, basis @ folds.cross[:, None], folds.y_powers[-1])
        held_out = whole - folds.training_shares.unsqueeze(1) * training
        noise = (coefs * ((basis * folds.noise) @ basis.mT @ coefs)).sum(1)
        return coefs[-1].T @ basis[-1], folds.with_margin(held_out[:-1], noise[:-1]).T


def ridges(folds: Folds, given: float | None = None, to_beat: float = torch.inf) -> list[Candidate]:
    """Return the best ridge, or the one with a `given` penalty. The list is empty without columns.

    One that stays far above the loss `to_beat` is solved only roughly.
    """
    is_used = common_columns(folds)
    index = is_used.nonzero().squeeze(1)
    if not len(index):
        return []
    penalties = torch.logspace(*_POWERS, dtype=torch.float64, device="cpu").to(folds.cross)
    if given is not None:
        penalties = torch.nn.functional.pad(
            penalties, (0, 1), value=max(given, float(penalties[0]))
        )
    krylov = _Krylov(folds, is_used)
    # The loss is flat until the steps reach the small eigenvalues, which only coding noise hides.
    is_thorough = len(index) <= (_NARROW_EXACT if folds.is_nearly_exact else _NARROW)
    steps = _NARROW if is_thorough else _FIRST_STEPS
    before = torch.inf
    while True:
        krylov.grow_to(min(steps, len(index)))
        coefs, losses = krylov.ridges(penalties)
        totals = losses.sum(1).nan_to_num(torch.inf)
        least = float(totals.min())
        enough = max(_SETTLED * abs(least), _HOPELESS * (least - to_beat), folds.rounding)
        if steps >= len(index) or abs(before - least) <= enough:
            break
        before = least
        steps *= 2
    chosen = int(totals.argmin()) if given is None else -1
    penalty = Penalty(RIDGE, float(penalties[chosen]))
    return [Candidate(penalty, index, coefs[chosen, index], losses[chosen].cpu())]
