"""Signatures of paths with time, graded so that the letter 0 (time) counts twice.

A signature is a list whose k-th entry is (words of degree k, paths).
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

Graded = list[np.ndarray]

# The signatures of many paths are made in blocks of so many numbers, which take 2 MB.
AT_ONCE = 2**18


@cache
def word_count(dim: int, degree: int) -> int:
    """How many words have exactly this degree. Each ends in a Brownian letter or in time."""
    if degree < 2:
        return dim**degree
    return dim * word_count(dim, degree - 1) + word_count(dim, degree - 2)


def word(dim: int, degree: int, index: int) -> tuple[int, ...]:
    """The word at this place. Those that end in a Brownian letter come first."""
    if degree == 0:
        return ()
    brownian = dim * word_count(dim, degree - 1)
    if index < brownian:
        return (*word(dim, degree - 1, index // dim), index % dim + 1)
    return (*word(dim, degree - 2, index - brownian), 0)


def _unit(dim: int, degree: int, paths: int) -> Graded:
    """The signature of paths that stand still: 1 at the empty word, and 0 at all others."""
    higher = [np.zeros((word_count(dim, k), paths)) for k in range(1, degree + 1)]
    return [np.ones((1, paths)), *higher]


def _append(series: Graded, dt: np.ndarray | float, dw: np.ndarray) -> Graded:
    """The tensor product with one increment; `dw` is (dim, paths)."""
    out = [np.zeros_like(series[0])]
    for k in range(1, len(series)):
        brownian = (series[k - 1][:, None] * dw).reshape(-1, dw.shape[1])
        out.append(np.vstack([brownian, series[k - 2] * dt]) if k > 1 else brownian)
    return out


def _times_exp(series: Graded, times_generator: Callable[[Graded], Graded]) -> Graded:
    """Horner's rule. The generator raises the degree, so inner factors need only the low ones."""
    total = series[:1]
    for j in range(len(series) - 1, 0, -1):
        raised = times_generator([*total, series[len(total)]])
        total = [own + more / j for own, more in zip(series, raised, strict=False)]
    return total


def of_paths(times: np.ndarray, increments: np.ndarray, degree: int) -> Graded:
    """By Chen's identity. `times` is (paths, pieces) and `increments` (paths, pieces, dim)."""
    series = _unit(increments.shape[2], degree, len(increments))
    for dt, dw in zip(times.T, increments.transpose(1, 2, 0), strict=True):
        series = _times_exp(series, partial(_append, dt=dt, dw=dw))
    return series


def expected(dim: int, degree: int) -> Graded:
    """That of Brownian motion at time 1: exp(e0 + sum_i e_i e_i / 2)."""
    letters = np.eye(dim)[:, :, None]

    def times_generator(series: Graded) -> Graded:
        terms = [_append(_append(series, 0.0, e / 2), 0.0, e) for e in letters]
        terms.append(_append(series, 1.0, np.zeros((dim, 1))))
        return [np.sum(parts, axis=0) for parts in zip(*terms, strict=True)]

    return _times_exp(_unit(dim, degree, 1), times_generator)
