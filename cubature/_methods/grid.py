"""Time grids, and what happens on each of their steps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cubature._core import checks
from cubature._core.tracing import concrete, is_traced

MAX_STEPS = 100_000


class Leg(NamedTuple):
    """One step. Times are fractions of the maturity."""

    start: Any
    length: Any
    before: Any  # the weights of its two ends in a time average
    after: Any
    rest: Any  # the weight that later steps hold
    date: Any  # 1 if it ends on a fixing or exercise date


def kusuoka_grid(maturity: float, steps: int, gamma: float = 2.0) -> np.ndarray:
    """The times T (1 - (1 - k/K)^gamma), k = 0..K, which crowd toward maturity."""
    maturity = checks.number("maturity", maturity, checks.POSITIVE)
    steps, gamma = (
        checks.whole("steps", steps, 1, MAX_STEPS),
        checks.number("gamma", gamma, checks.POSITIVE),
    )
    return maturity * (1 - (1 - np.arange(steps + 1) / steps) ** gamma)


def _fractions(steps: Any, maturity: Any) -> np.ndarray:
    if is_traced(steps):
        raise TypeError(
            "steps is traced, but it sets array sizes. Pass a count or a NumPy grid; a grid is "
            "stretched with the maturity when that is differentiated."
        )
    if not isinstance(steps, list | tuple) and np.ndim(steps) == 0:
        count = checks.whole("steps", steps, 1, MAX_STEPS)
        return np.arange(count + 1) / count
    times = checks.number("steps", steps, checks.NON_NEGATIVE, max_rank=1)
    times = times if times[0] == 0 else np.append(0.0, times)
    if len(times) < 2 or (np.diff(times) <= 0).any():
        raise ValueError(f"steps is {steps}; a time grid must increase strictly from 0.")
    end = concrete(maturity)
    if end is not None and abs(times[-1] - end) > 1e-12 * end:
        raise ValueError(f"steps ends at {times[-1]}, but maturity is {end}. End the grid there.")
    return times / times[-1]


@dataclass(frozen=True)
class Grid:
    fractions: np.ndarray  # from 0 to 1
    legs: np.ndarray  # a `Leg` a row

    @classmethod
    def of(cls, steps: Any, maturity: Any, dates: int | None = None) -> "Grid":
        fractions = _fractions(steps, maturity)
        length = np.diff(fractions)
        date, before, after = np.zeros_like(length), length / 2, length / 2
        if dates:
            wanted = np.arange(1, dates + 1) / dates
            place = np.searchsorted(fractions, wanted - 1e-12)
            missed = wanted[np.abs(fractions[place] - wanted) > 1e-12]
            if len(missed):
                raise ValueError(
                    f"steps is {steps}, which misses the payoff's date at {missed[0]:.6g} of the "
                    f"maturity. Use a multiple of {dates} steps, or a grid with all {dates} dates."
                )
            date[place - 1] = 1
            before, after = 0 * date, date / dates
        rest = np.maximum(1 - np.cumsum(before + after), 0)
        return cls(fractions, np.column_stack([fractions[:-1], length, before, after, rest, date]))

    @property
    def steps(self) -> int:
        return len(self.legs)
