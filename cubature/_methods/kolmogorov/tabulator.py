"""All that JAX traces for this method: functions of many points, and their derivatives.

A function reads a pytree, such as a payoff, and an array [input, point], and gives [row, point].
The pytree's numbers go in as one vector, so that a call costs little and a direction is a vector
too.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.columns import ByColumn, ColumnProgram, Columns, Found
from cubature._core.types import PyTree

_Tree = TypeVar("_Tree")
_Function: TypeAlias = Callable[[Any, Array], Array]


def flattened(tree: object) -> np.ndarray:
    """All the numbers of a pytree."""
    return np.concatenate([[], *(np.ravel(leaf) for leaf in jax.tree.leaves(tree))], dtype=float)


@dataclass(frozen=True)
class _OfNumbers:
    """A function with its pytree flattened. It is the key of the compiled code.

    JAX's `ravel_pytree` would dispatch an operation for each leaf, where NumPy needs none.
    """

    function: _Function
    structure: jax.tree_util.PyTreeDef
    shapes_and_types: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def __call__(self, numbers: Array, points: Array) -> Array:
        leaves = []
        used = 0
        for shape, dtype in self.shapes_and_types:
            leaves.append(numbers[used : used + prod(shape)].reshape(shape).astype(dtype))
            used += prod(shape)
        return self.function(jax.tree.unflatten(self.structure, leaves), points)


def _values(function: _OfNumbers, given: Columns) -> Found:
    return Found(function(given.shared, given.each))


def _gradient(function: _OfNumbers, given: Columns) -> Found:
    _, pull_back = jax.vjp(lambda numbers: function(numbers, given.each), given.shared)
    return Found((), pull_back(given.weights)[0])


def _derivatives(function: _OfNumbers, given: Columns) -> Found:
    numbers, directions = given.shared

    def along_first(numbers: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda numbers: function(numbers, given.each), (numbers,), (directions[0],))

    (_, slope), (_, mixed) = jax.jvp(along_first, (numbers,), (directions[1],))
    return Found(jnp.stack([slope, mixed]))


def _total_derivatives(function: _OfNumbers, given: Columns) -> Found:
    numbers, directions = given.shared
    x, by_first, by_second, by_both = jnp.split(given.each, 4)

    def along_first(numbers: Array, x: Array, by_first: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (numbers, x), (directions[0], by_first))

    tangents = directions[1], by_second, by_both
    (_, slope), (_, mixed) = jax.jvp(along_first, (numbers, x, by_first), tangents)
    return Found(jnp.stack([slope, mixed]))


def _in_a_row(points: np.ndarray) -> np.ndarray:
    return np.asarray(points, float).reshape(len(points), -1)


class Tabulator:
    """A function on one pytree. Results have the shape of the points, after their own rows."""

    def __init__(self, function: Callable[[_Tree, Array], Array], tree: _Tree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        shapes_and_types = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        self._function = _OfNumbers(function, structure, shapes_and_types)
        self.numbers = flattened(leaves)
        self._programs: dict[Hashable, ColumnProgram] = {}

    def _run(self, way: ByColumn, given: Columns) -> Found:
        key = way, len(given.each)
        if key not in self._programs:
            # Tabulating takes far less time than solving, so it is always small work.
            self._programs[key] = ColumnProgram(way, (self._function,), given, True, way.__name__)
        return self._programs[key](given)

    def _at(self, way: ByColumn, points: np.ndarray, shared: PyTree) -> np.ndarray:
        found = self._run(way, Columns(shared, _in_a_row(points))).each
        return np.array(found).reshape(*found.shape[:-1], *points.shape[1:])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._at(_values, points, self.numbers)

    def gradient(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative of the weighted sum of the results, by every number."""
        given = Columns(self.numbers, _in_a_row(points), _in_a_row(weights))
        return self._run(_gradient, given).sums

    def derivative(self, points: np.ndarray, directions: list[np.ndarray]) -> np.ndarray:
        """Of the order 0, 1 or 2, along so many directions among the numbers."""
        if not directions:
            return self(points)
        both = np.array([directions[0], directions[-1]])
        return self._at(_derivatives, points, (self.numbers, both))[len(directions) - 1]

    def total_derivative(
        self, points: list[np.ndarray], directions: list[np.ndarray]
    ) -> np.ndarray:
        """Of the order 1 or 2, where the points move too.

        They come with their derivatives along the first direction, the last, and both.
        """
        both = np.array([directions[0], directions[-1]])
        found = self._at(_total_derivatives, np.concatenate(points), (self.numbers, both))
        return found[len(directions) - 1]
