"""All that JAX compiles for this method: functions of a block of points, and their derivatives.

A pytree's numbers go in as one vector, so that a call costs little and a direction is a vector too.
"""

from collections.abc import Callable, Hashable
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import kernel
from cubature._core.types import PyTree

BLOCK = 512  # points in a call, so that one size compiles

Function = Callable[[PyTree, Array], Array]  # from a pytree and [inputs, points] to [rows, points]


def flattened(tree: PyTree) -> np.ndarray:
    return np.concatenate([[], *(np.ravel(leaf) for leaf in jax.tree.leaves(tree))], dtype=float)


def _unpacked(form: PyTree, numbers: Array) -> PyTree:
    structure, kinds = form
    leaves = []
    at = 0
    for shape, dtype in kinds:
        leaves.append(numbers[at : at + prod(shape)].reshape(shape).astype(dtype))
        at += prod(shape)
    return jax.tree.unflatten(structure, leaves)


@kernel(static=2, nested=False)
def _values(function: Function, form: Hashable, numbers: Array, points: Array) -> Array:
    return function(_unpacked(form, numbers), points)


@kernel(static=2, nested=False)
def _pulled(function: Function, form: Hashable, numbers: Array, points: Array, bar: Array) -> Array:
    return jax.vjp(lambda n: function(_unpacked(form, n), points), numbers)[1](bar)[0]


@kernel(static=2, nested=False)
def _jets(function: Function, form: Hashable, numbers: Array, points: Array, both: Array) -> Array:
    def along_first(numbers: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda n: function(_unpacked(form, n), points), (numbers,), (both[0],))

    (_, first), (_, mixed) = jax.jvp(along_first, (numbers,), (both[1],))
    return jnp.stack([first, mixed])


@kernel(static=2, nested=False)
def _moving(
    function: Function, form: Hashable, numbers: Array, both: Array, points: Array
) -> Array:
    x, first, second, mixed = jnp.split(points, 4)

    def along_first(numbers: Array, x: Array, dx: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda n, x: function(_unpacked(form, n), x), (numbers, x), (both[0], dx))

    (_, slope), (_, twice) = jax.jvp(along_first, (numbers, x, first), (both[1], second, mixed))
    return jnp.stack([slope, twice])


def _blocks(points: np.ndarray, repeat: bool = True) -> np.ndarray:
    flat = points.reshape(len(points), -1)
    count = points[0].size
    padded = np.empty((len(flat), -(-count // BLOCK) * BLOCK))
    padded[:, :count] = flat
    padded[:, count:] = flat[:, -1:] if repeat else 0
    return np.ascontiguousarray(padded.reshape(len(flat), -1, BLOCK).swapaxes(0, 1))


class Program:
    """A function on one pytree. Results have the shape of the points, after their own rows."""

    def __init__(self, function: Function, tree: PyTree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        kinds = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        self.given = (function, (structure, kinds))
        self.numbers = flattened(leaves)

    def _joined(self, parts: list[Array], points: np.ndarray) -> np.ndarray:
        found = np.concatenate([*map(np.asarray, parts)], axis=-1)[..., : points[0].size]
        return found.reshape(*found.shape[:-1], *points.shape[1:])

    def __call__(self, points: np.ndarray, change: np.ndarray | float = 0.0) -> np.ndarray:
        numbers = self.numbers + change
        return self._joined(
            [_values(*self.given, numbers, b, draft=True) for b in _blocks(points)], points
        )

    def pulled(self, points: np.ndarray, bar: np.ndarray) -> np.ndarray:
        """The derivative of the sum of bar times the result, by every number."""
        pairs = zip(_blocks(points), _blocks(bar, repeat=False), strict=True)
        return np.sum(
            [_pulled(*self.given, self.numbers, *pair, draft=True) for pair in pairs], axis=0
        )

    def jets(self, points: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The derivative in the first direction, and the derivative of that in the second."""
        both = np.array([first, second])
        parts = [_jets(*self.given, self.numbers, b, both, draft=True) for b in _blocks(points)]
        return self._joined(parts, points)

    def moving(self, points: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """As `jets`, where the points move too. They come with their three derivatives."""
        both = np.array([first, second])
        rows = np.concatenate(points)
        parts = [_moving(*self.given, self.numbers, both, b, draft=True) for b in _blocks(rows)]
        return self._joined(parts, rows)
