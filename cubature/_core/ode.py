"""Explicit Runge-Kutta methods of any order, for the flows that have no closed form."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import materialize
from cubature._core.types import Numbers, PyTree, Scalar

# More stages than this are looped over, to keep compilation short.
_UNROLLED = 4
# Dormand and Prince's pair of orders 5 and 4: six stages, the step, and the estimate of its error.
# SciPy has them too, but importing its solvers would add a tenth to the wait for a first answer.
_DORMAND_PRINCE = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        [-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40],
    ]
)


def _extrapolated_midpoint(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Gragg's midpoint rule on 2, 4, ... substeps, extrapolated to order 2 * columns."""
    stages = columns**2 + 1
    a = np.zeros((stages, stages))
    b = np.zeros(stages)
    unit = np.eye(stages)
    counts = 2 * np.arange(1, columns + 1)
    stage = 0
    for n in counts:
        previous = np.zeros(stages)
        current = unit[0] / n
        for _ in range(n - 1):
            stage += 1
            a[stage] = current
            following = previous + 2 / n * unit[stage]
            previous = current
            current = following
        b += np.prod([n**2 / (n**2 - k**2) for k in counts if k != n]) * current
    return a, b


@cache
def tableau(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Butcher's (A, b) for a method of at least this order."""
    if order <= 4:
        return np.diag([0.5, 0.5, 1.0], -1), np.array([1, 2, 2, 1]) / 6
    if order == 5:
        return _DORMAND_PRINCE[:6, :6], _DORMAND_PRINCE[6, :6]
    if order > 8:
        return _extrapolated_midpoint((order + 1) // 2)
    from scipy.integrate import DOP853

    return DOP853.A, DOP853.B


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

    return _looped(field, y, a, b[None])[0]


def _looped(
    field: Callable[[Scalar, PyTree], PyTree], y: PyTree, a: np.ndarray, b: np.ndarray
) -> PyTree:
    """y plus the sum of the slopes by each row of b, from one copy of the field."""
    slope = jax.eval_shape(field, 0.0, y)
    y = jax.tree.map(
        lambda y, k: jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, k.shape)), y, slope
    )

    def moved(row: Numbers, y: Array, slopes: Array) -> Array:
        return sum((row[j] * slopes[j] for j in range(len(row))), y)

    def stage(slopes: PyTree, given: tuple[Numbers, ...]) -> tuple[PyTree, None]:
        i, time, row = given
        slope = field(time, materialize(jax.tree.map(partial(moved, row), y, slopes)))

        def put(stored: Array, new: Array) -> Array:
            new = jnp.broadcast_to(new, stored.shape[1:])
            return jax.lax.dynamic_update_index_in_dim(
                stored, new, i, axis=0, allow_negative_indices=False
            )

        return jax.tree.map(put, slopes, materialize(slope)), None

    stages: tuple[Numbers, ...] = np.arange(len(a)), a.sum(axis=1), a[:, :-1]
    blank = jax.tree.map(lambda y: jnp.zeros((len(a), *y.shape)), y)
    slopes = jax.lax.scan(stage, blank, stages)[0]
    return [jax.tree.map(partial(moved, np.trim_zeros(row, "b")), y, slopes) for row in b]


def with_euler(
    field: Callable[[Scalar, Array], Array], y: Array, order: int
) -> tuple[Array, Array]:
    """Euler's step from s = 0 to 1, and one of this order."""
    a, b = tableau(order)
    euler, end = _looped(field, y, a, np.array([np.eye(len(b))[0], b]))
    return euler, end


def embedded(field: Callable[[Scalar, Array], Array], y: Array, order: int) -> tuple[Array, Array]:
    """Dormand and Prince's step of order 5 or 8 from s = 0 to 1, and an estimate of its error."""
    a = _DORMAND_PRINCE[:7]
    b = _DORMAND_PRINCE[6:]
    if order == 8:
        from scipy.integrate import DOP853

        a = DOP853.A
        b = np.array([DOP853.B, DOP853.E5[:-1]])
    end, other = _looped(field, y, a, b)
    return end, other - y
