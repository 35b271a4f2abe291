"""Recombination of one weighted cloud."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from trees import _monomials
from trees._caratheodory import reduce_rows

# The work grows as the cube of the moments, and with this many it takes minutes.
_MAX_MOMENTS = 4000
# This many monomials' values are held at once.
_BLOCK = 2**19
# A round has this many groups per moment, for few passes over the points and a small matrix.
_POOLS = 32
# Rounding leaves a dependent moment less than this share of the largest singular value.
_RANK = 1e-13


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def _require_finite(name: str, values: np.ndarray) -> None:
    bad = np.argwhere(~np.isfinite(values))
    if len(bad):
        raise ValueError(
            f"{name}{bad[0].tolist()} is {values[tuple(bad[0])]}; every entry must be finite. "
            "Drop or repair that point."
        )


def _cloud(points: ArrayLike, weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    x = _numbers("points", points)
    x = x[:, None] if x.ndim == 1 else x
    if weights is None:
        w = np.ones(x.shape[:1])
        w /= max(w.size, 1)
    else:
        w = _numbers("weights", weights)
    if x.ndim != 2 or not x.size or w.shape != x.shape[:1]:
        raise ValueError(
            f"points has shape {x.shape} and weights {w.shape}; pass (N, dim) points and "
            "N weights, with N >= 1."
        )
    _require_finite("weights", w)
    if w.min() < 0 or w.max() == 0:
        raise ValueError(
            f"weights[{w.argmin()}] is {w.min()}; weights must be non-negative and not all zero."
        )
    return x, w


def _pool(
    weights: np.ndarray, index: np.ndarray, ends: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Weighted sums of the rows `index` of `values`, between consecutive `ends`."""
    from scipy.sparse import csr_array

    return csr_array((weights, index, ends), shape=(len(ends) - 1, len(values))) @ values


def _polynomial_sums(
    x: np.ndarray, weights: np.ndarray, ends: np.ndarray, degree: int
) -> np.ndarray:
    """The weighted moments of the points between consecutive `ends`, a row for each group."""
    moments = _monomials.count(x.shape[1], degree)
    group = np.repeat(np.arange(len(ends) - 1), np.diff(ends))
    sums = np.zeros((len(ends) - 1, moments))
    block = max(_BLOCK // moments, 1)
    for i in range(0, len(x), block):
        part = slice(i, i + block)
        first = np.flatnonzero(np.diff(group[part], prepend=-1))
        rows = _monomials.weighted(np.ascontiguousarray(x[part].T), weights[part], degree)
        sums[group[part][first]] += np.add.reduceat(rows, first, axis=1).T
    return sums


def _unit_columns(rows: np.ndarray) -> np.ndarray:
    """With each column divided by its largest entry, unless it is zero."""
    return rows / np.maximum(np.abs(rows).max(axis=0), 1e-300)


def _independent(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """New weights with the same sum of `rows`, which are zero on all but independent ones."""
    left, singular, _ = np.linalg.svd(_unit_columns(rows), full_matrices=False)
    rank = np.count_nonzero(singular > _RANK * singular[0])
    if rank == len(rows):
        return weights
    kept, factor = reduce_rows(left[:, :rank] * weights[:, None], np.zeros(len(rows), np.intp), 1)
    return np.bincount(kept, factor, len(rows)) * weights


def recombine(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    degree: int = 1,
    *,
    functions: Callable[[np.ndarray], ArrayLike] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Find a positive measure on few of the points that has the same moments.

    `points` is (N, dim) or (N,), and `weights` are 1 / N by default. The total mass and all
    polynomial moments up to `degree` are kept. With `functions`, which maps the (N, dim) points
    to (N, m) values, the mass and those m integrals are kept instead. Returns
    `(indices, new_weights)`, with at most as many entries as there are moments that are linearly
    independent on these points, the mass included.
    """
    x, w = _cloud(points, weights)
    if isinstance(degree, bool) or not isinstance(degree, int | np.integer) or degree < 0:
        raise ValueError(f"degree is {degree!r}; pass a whole number from 0 up.")
    name = "points"
    if functions is not None:
        if degree != 1:
            raise ValueError(f"degree is {degree} and functions is given; pass only one of them.")
        name = "functions(points)"
        x = _numbers(name, functions(x))
        if x.ndim not in (1, 2) or len(x) != len(w):
            raise ValueError(
                f"{name} has shape {x.shape}; return one row per point: ({len(w)}, m)."
            )
        x = x.reshape(len(w), -1)
    moments = _monomials.count(x.shape[1], degree)
    index = np.flatnonzero(w)
    # A first round that sums every point shows for free whether all are finite.
    sums_all = degree == 1 and len(index) == len(w) and len(index) > moments
    if not sums_all:
        _require_finite(name, x)
    if moments > _MAX_MOMENTS and len(index) <= moments:
        return index, w[index]
    if moments > _MAX_MOMENTS:
        raise ValueError(
            f"degree {degree} in {x.shape[1]} dimensions has {moments:,} moments, and the limit "
            f"is {_MAX_MOMENTS:,}. Lower the degree, or pass fewer functions."
        )
    unit = w.max()
    w = w[index] / unit
    scaled = _unit_columns(x) if degree > 1 else x

    # Each round pools the points into groups, and keeps or drops each group whole.
    while len(index) > moments:
        groups = min(len(index), _POOLS * moments)
        ends = np.arange(groups + 1) * len(index) // groups
        if degree == 1:
            rows = np.column_stack([np.add.reduceat(w, ends[:-1]), _pool(w, index, ends, x)])
        else:
            rows = _polynomial_sums(scaled[index], w, ends, degree)
        if not np.isfinite(rows).all():
            _require_finite(name, x)
            raise ValueError(f"the moments of {name} overflow; divide it by a constant.")
        rows = _unit_columns(rows)
        kept, factor = reduce_rows(rows, np.zeros(groups, dtype=np.intp), batch=1)
        sizes = np.diff(ends)[kept]
        new_starts = np.cumsum(sizes) - sizes
        alive = np.arange(sizes.sum()) + np.repeat(ends[kept] - new_starts, sizes)
        index = index[alive]
        w = w[alive] * np.repeat(factor, sizes)

    index = index[w > 0]
    w = w[w > 0]
    rows = _monomials.weighted(scaled[index].T, np.ones(len(w)), degree).T
    w = _independent(rows, w) * unit
    return index[w > 0], w[w > 0]
