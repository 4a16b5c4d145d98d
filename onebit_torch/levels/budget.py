"""Coding a stream of chunks, each at the finest step whose real bytes fit the budget."""

import math
from collections.abc import Callable
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from onebit_torch.devices import no_grad_no_autocast
from onebit_torch.levels.choosing import Spread
from onebit_torch.levels.coding import Coded, code_chunk
from onebit_torch.levels.survey import Survey, huge_rows, survey_of

_FEWEST_BITS = 0.5  # a word holds at most 32 levels, so no coded column takes under 0.375
_MOST_BITS = 8
_SCARCEST_BITS = 0.45  # for the levels alone; with fewer, nearly all would have to be 0
_INDEX_BYTES = 130  # that a chunk adds to its file's index, at the most
_FILE_BYTES = 260  # of the rest of that index, and the file's first and last bytes
_OUTLIERS_SHARE = 0.25  # of the budget, that a column may spend on its own outliers
_MOST_HUGE = 0.1  # of the rows, which then cost 6.4 bits for each entry of all
_MOST_PARTS = 9
_SHORTEST_PART = 16  # rows; a part's side information costs as much as one or two exact rows
_LOST = 0.99  # of a column's variance, as its error
_FINEST = -10.0  # log₂ of the coarseness; at this price every column of few values is exact
_COARSEST = 4.0  # and at this one, nearly every level is 0
_SLACK = 0.03  # the share of the budget that may stay unused, which costs 4% more error at one bit
_MOST_TRIALS = 16
_NARROWEST_BRACKET = 0.004  # in log₂; within it, the bytes change by less than the slack
_SAMPLED_COLUMNS = 2048  # whose bytes foretell those of all to about 1%


def checked_bits(bits: object) -> float:
    is_number = isinstance(bits, Real) and not isinstance(bits, bool)
    if not is_number or not _FEWEST_BITS <= float(bits) <= _MOST_BITS:  # type: ignore[arg-type]
        raise ValueError(f"bits must be a number from 0.5 to 8 for levels, not {bits!r}.")
    return float(bits)  # type: ignore[arg-type]


def even_parts(x: Tensor) -> list[int]:
    """Return the rows of each part of a chunk that is cut where its baseline or its units jump."""
    runs = huge_rows(x).unique_consecutive(return_counts=True)[1]
    is_jump = len(runs) <= _MOST_PARTS and runs.min() >= _SHORTEST_PART
    return runs.tolist() if is_jump else [len(x)]


def _search(
    code: Callable[[float], Coded], start: float, allowed: float, entries: int, slack: float
) -> tuple[Coded, float]:
    """Return the finest code within `allowed` bytes, or else the smallest, and its log₂ coarseness.

    The bytes fall by about a bit an entry for each doubling of the step, which gives the first
    guesses. Once the answer is bracketed, the guesses are secants.
    """
    aim = (1 - slack / 2) * allowed
    too_large = None  # (log₂ coarseness, bytes) of the nearest trial on each side
    fitting = None
    best = None
    at = start
    for trial in range(_MOST_TRIALS):
        coded = code(2**at)
        size = coded.block.nbytes
        if size <= allowed:
            fitting = at, size
        else:
            too_large = at, size
        if size <= allowed or best is None or (fitting is None and size < best[0].block.nbytes):
            best = coded, at
        if (1 - slack) * allowed <= size <= allowed:
            break
        if fitting and too_large:
            width = fitting[0] - too_large[0]
            if width < _NARROWEST_BRACKET:
                break
            share = (too_large[1] - aim) / (too_large[1] - fitting[1])
            at = too_large[0] + width * min(max(share, 0.15), 0.85)
        elif at == (_FINEST if fitting else _COARSEST):
            break
        else:
            move = (size - aim) / min(entries / 8, allowed) * 2**trial
            at = min(max(at + move, _FINEST), _COARSEST)
    assert best is not None
    return best


class LevelCoder:
    """Codes the chunks of one file, and keeps their dictionaries and the sums of their errors."""

    def __init__(self, bits: float) -> None:
        self.bits = checked_bits(bits)
        self.has_drowned_rows = False  # beside more huge ones than can be stored exactly
        self._dictionaries: list[bytes] = []
        self._last_choice: float | None = None
        self._spread: Spread | None = None
        self._room = torch.empty(0, dtype=torch.int8, device="cpu")

    def error_and_scatter(self) -> tuple[float, float]:
        """Return the squared error so far, and the scatter about the columns' means.

        Both leave out a column's outliers, whose size would hide the error of all other values.
        """
        spread = self._spread
        if spread is None:
            return 0.0, 0.0
        return float(spread.error.sum()), float(spread.scatter.sum())

    def lost_columns(self) -> int:
        """Count the columns that vary, of which nothing but the mean is left."""
        spread = self._spread
        return 0 if spread is None else int((spread.error > _LOST * spread.scatter).sum())

    def _allowed_bytes(self, x: Tensor, survey: Survey) -> float:
        """Return the budget. It rises by what would otherwise leave the levels too little."""
        index = _INDEX_BYTES + (_FILE_BYTES if self._spread is None else 0)
        side = x.shape[1] * (2 * x.itemsize + 1) + _FILE_BYTES
        budget = self.bits * x.numel() / 8
        outliers = int(survey.outliers.sum()) * (4 + x.itemsize)
        excess = max(outliers - _OUTLIERS_SHARE * budget, 0)
        least = max(budget / 2, _SCARCEST_BITS * x.numel() / 8)
        return max(budget - index + excess, side + outliers + least)

    def _code(self, x: Tensor, survey: Survey) -> Callable[[float], Coded]:
        known = self._dictionaries
        return lambda coarseness: code_chunk(x, survey, coarseness, self.bits, known, self._room)

    def _first_guess(self, x: Tensor, survey: Survey, allowed: float) -> float:
        """Return a log₂ coarseness to try first. A wide chunk takes it from some of its columns."""
        guess = 2 - self.bits if self._last_choice is None else self._last_choice
        every = x.shape[1] // _SAMPLED_COLUMNS | 1  # odd, since layers have even widths
        if every < 5 or self._last_choice is not None:
            return guess
        sample = torch.from_numpy(x.numpy().take(np.arange(0, x.shape[1], every), 1))
        share = sample.shape[1] / x.shape[1] * (1 - _SLACK / 4)
        code = self._code(sample, survey.of_columns(every))
        return _search(code, guess, share * allowed, sample.numel(), _SLACK / 2)[1]

    def _add_spread(self, new: Spread) -> None:
        old = self._spread or Spread(*(0 * part for part in new))
        rows = old.rows + new.rows
        gap = new.mean - old.mean
        between = gap.square() * old.rows * new.rows / rows
        mean = old.mean + gap * new.rows / rows
        self._spread = Spread(
            rows, mean, old.scatter + new.scatter + between, old.error + new.error
        )

    @no_grad_no_autocast()
    def encode(self, x: Tensor, start: int) -> list[bytes | memoryview]:
        """Return the bytes of a chunk (rows, columns) on the CPU, for a file of `start` bytes."""
        escape_bits = 8 * (4 + x.itemsize)
        is_huge = huge_rows(x)
        if is_huge.sum() > _MOST_HUGE * len(x):
            self.has_drowned_rows = True
            is_huge = torch.zeros_like(is_huge)
        most_outliers = math.ceil(_OUTLIERS_SHARE * self.bits * len(x) / escape_bits)
        survey = survey_of(x, is_huge, most_outliers)
        if len(self._room) < x.numel():
            self._room = torch.from_numpy(np.empty(x.numel(), np.int8))  # in huge pages
        allowed = self._allowed_bytes(x, survey)
        code = self._code(x, survey)
        coded = code(2**_FINEST) if len(survey.few.columns) == x.shape[1] else None
        if coded is None or coded.block.nbytes > allowed:
            guess = self._first_guess(x, survey, allowed)
            coded, self._last_choice = _search(code, guess, allowed, x.numel(), _SLACK)
        self._dictionaries = self._dictionaries + coded.block.new_dictionaries()  # see `rollback`
        self._add_spread(coded.spread)
        return coded.block.to_parts(start)
