"""Explicit Runge-Kutta methods of any order, for the flows that have no closed form."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import materialize
from cubature._core.types import Numbers, PyTree, Scalar

_UNROLLED = 4  # stages; more are looped over, to keep compilation short


def _extrapolated_midpoint(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Gragg's midpoint rule on 2, 4, ... substeps, extrapolated to order 2 * columns."""
    stages = columns**2 + 1
    a, b, unit = np.zeros((stages, stages)), np.zeros(stages), np.eye(stages)
    counts, stage = 2 * np.arange(1, columns + 1), 0
    for n in counts:
        previous, current = np.zeros(stages), unit[0] / n
        for _ in range(n - 1):
            stage += 1
            a[stage] = current
            previous, current = current, previous + 2 / n * unit[stage]
        b += np.prod([n**2 / (n**2 - k**2) for k in counts if k != n]) * current
    return a, b


@cache
def tableau(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Butcher's (A, b) for a method of at least this order."""
    if order <= 4:
        return np.diag([0.5, 0.5, 1.0], -1), np.array([1, 2, 2, 1]) / 6
    if order > 8:
        return _extrapolated_midpoint((order + 1) // 2)
    from scipy.integrate import DOP853, RK45

    method = RK45 if order == 5 else DOP853
    return np.pad(method.A, ((0, 0), (0, len(method.B) - method.A.shape[1]))), method.B


def solve(field: Callable[[Scalar, PyTree], PyTree], y: PyTree, order: int) -> PyTree:
    """One step of dy/ds = field(s, y) from s = 0 to s = 1."""
    a, b = tableau(order)
    if len(b) <= _UNROLLED:
        slopes: list[PyTree] = []

        def advance(row: np.ndarray) -> PyTree:
            return jax.tree.map(
                lambda y, *k: y + sum(float(c) * s for c, s in zip(row, k, strict=False) if c),
                y,
                *slopes,
            )

        for row in a:
            slopes.append(field(float(row.sum()), advance(row)))
        return advance(b)

    return jax.tree.map(lambda p: p[-1], _looped(field, y, np.vstack([a, b])))


def _looped(field: Callable[[Scalar, PyTree], PyTree], y: PyTree, rows: np.ndarray) -> PyTree:
    """y plus each row's sum of the slopes. Stage i is read at row i; the rest are results."""

    def stage(points: PyTree, step: tuple[Numbers, ...]) -> tuple[PyTree, None]:
        i, time, column = step
        slope = materialize(field(time, materialize(jax.tree.map(lambda p: p[i], points))))
        return jax.tree.map(lambda p, k: p + column[:, None, None] * k[None], points, slope), None

    points = jax.tree.map(
        lambda y, k: jnp.broadcast_to(y, (len(rows), *jnp.broadcast_shapes(y.shape, k.shape))),
        y,
        jax.eval_shape(field, 0.0, y),
    )
    count = rows.shape[1]
    stages: tuple[Numbers, ...] = np.arange(count), rows[:count].sum(axis=1), rows.T
    return jax.lax.scan(stage, points, stages)[0]


def embedded(field: Callable[[Scalar, Array], Array], y: Array) -> tuple[Array, Array]:
    """Dormand and Prince's step of order 5 from s = 0 to 1, and its estimate of the error."""
    from scipy.integrate import RK45

    rows = np.pad(np.vstack(tableau(5)), ((0, 0), (0, 1)))
    *_, end, other = _looped(field, y, np.vstack([rows, RK45.E]))
    return end, other - y
