"""Interval arithmetic on arrays. NaN stands for what is undefined, and spreads.

Rounding is not directed, so a bound may be off in its last digit.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np


class Interval(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: "Interval") -> "Interval":  # type: ignore[override]
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __sub__(self, other: "Interval") -> "Interval":
        return self + -other

    def __mul__(self, other: "Interval") -> "Interval":  # type: ignore[override]
        return spanning(*(_product(a, b) for a in self.ends for b in other.ends))

    @property
    def ends(self) -> tuple[np.ndarray, ...]:
        return (self.low,) if self.is_point else (self.low, self.high)

    @property
    def is_point(self) -> bool:
        """Whether it was made as one, which saves half of the work."""
        return self.low is self.high

    @property
    def holds_zero(self) -> np.ndarray:
        """Strictly inside."""
        return (self.low < 0) & (self.high > 0)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Interval":
        """The image under a function that never falls."""
        return Interval(function(self.low), function(self.high))


def point(value: np.ndarray | float) -> Interval:
    number = np.asarray(value, float)
    return Interval(number, number)


def spanning(*values: np.ndarray) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))


def where(condition: np.ndarray, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.low, b.low), np.where(condition, a.high, b.high))


ZERO = point(0.0)
ONE = point(1.0)
ANYTHING = Interval(np.array(-np.inf), np.array(np.inf))
UNDEFINED = point(np.nan)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """An infinite end is approached but never reached, so zero times it is zero."""
    found = a * b
    undefined = np.isnan(found)
    if not undefined.any():
        return found
    return np.where(undefined & ~np.isnan(a) & ~np.isnan(b), 0.0, found)


def size(x: Interval) -> Interval:
    """The absolute value."""
    least = np.maximum(np.maximum(x.low, -x.high), 0.0)
    return Interval(least, np.maximum(-x.low, x.high))


def square(x: Interval) -> Interval:
    return size(x).map(np.square)


def power(x: Interval, exponent: Interval) -> Interval:
    """A negative base counts only under a whole exponent. A pole at a single point is undefined."""
    is_whole = (exponent.low == exponent.high) & (exponent.low == np.floor(exponent.low))
    # The signs of the zeros say from which side a pole is approached.
    low = np.where((x.low == 0) | ((x.low < 0) & ~is_whole), 0.0, x.low)
    high = np.where(x.high == 0, -0.0, x.high)
    found = spanning(*(np.power(base, p) for base in (low, high) for p in exponent.ends))
    crosses = x.holds_zero & is_whole
    found = where(crosses & (exponent.low > 0), hull(found, ZERO), found)
    pole = where(exponent.low % 2 == 0, hull(found, point(np.inf)), ANYTHING)
    found = where(crosses & (exponent.low < 0), pole, found)
    return where((low == 0) & (high == 0) & (exponent.low < 0), UNDEFINED, found)


def inverse(x: Interval) -> Interval:
    return point(1 / np.where(x.low == 0, np.nan, x.low)) if x.is_point else power(x, point(-1))


def cosine(x: Interval) -> Interval:
    def reaches(phase: float) -> np.ndarray:
        return np.floor((x.high - phase) / (2 * np.pi)) >= np.ceil((x.low - phase) / (2 * np.pi))

    ends = spanning(np.cos(x.low), np.cos(x.high))
    return Interval(np.where(reaches(np.pi), -1.0, ends.low), np.where(reaches(0), 1.0, ends.high))


def sine(x: Interval) -> Interval:
    shifted = cosine(x - point(np.pi / 2))
    # The ends are taken from the sine itself, so that it is exactly zero at zero.
    ends = spanning(np.sin(x.low), np.sin(x.high))
    low = np.where(shifted.low == -1, -1.0, ends.low)
    return Interval(low, np.where(shifted.high == 1, 1.0, ends.high))
