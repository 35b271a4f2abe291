"""All that JAX compiles for this method: functions of a block of points, and their derivatives.

A function reads a pytree, such as a payoff, and an array [input, point], and gives [row, point].
The pytree's numbers go in as one vector, so that a call costs little and a direction is a vector
too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import kernel

# Points go through a program in blocks of this size, so that every mesh shares one compilation.
_BLOCK = 512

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


@kernel(static=1, nested=False)
def _values(function: _OfNumbers, numbers: Array, points: Array) -> Array:
    return function(numbers, points)


@kernel(static=1, nested=False)
def _gradient(function: _OfNumbers, numbers: Array, points: Array, weights: Array) -> Array:
    _, pull_back = jax.vjp(lambda numbers: function(numbers, points), numbers)
    return pull_back(weights)[0]


@kernel(static=1, nested=False)
def _derivatives(function: _OfNumbers, numbers: Array, points: Array, directions: Array) -> Array:
    def along_first(numbers: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda numbers: function(numbers, points), (numbers,), (directions[0],))

    (_, slope), (_, mixed) = jax.jvp(along_first, (numbers,), (directions[1],))
    return jnp.stack([slope, mixed])


@kernel(static=1, nested=False)
def _total_derivatives(
    function: _OfNumbers, numbers: Array, points: Array, directions: Array
) -> Array:
    x, by_first, by_second, by_both = jnp.split(points, 4)

    def along_first(numbers: Array, x: Array, by_first: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (numbers, x), (directions[0], by_first))

    tangents = directions[1], by_second, by_both
    (_, slope), (_, mixed) = jax.jvp(along_first, (numbers, x, by_first), tangents)
    return jnp.stack([slope, mixed])


def _blocks(points: np.ndarray, repeat_last: bool = True) -> np.ndarray:
    """[block, input, point]. The last block is filled up with its last point, or with zeros."""
    flat = points.reshape(len(points), -1)
    count = points[0].size
    padded = np.empty((len(flat), -(-count // _BLOCK) * _BLOCK))
    padded[:, :count] = flat
    padded[:, count:] = flat[:, -1:] if repeat_last else 0
    return np.ascontiguousarray(padded.reshape(len(flat), -1, _BLOCK).swapaxes(0, 1))


class Tabulator:
    """A function on one pytree. Results have the shape of the points, after their own rows."""

    def __init__(self, function: Callable[[_Tree, Array], Array], tree: _Tree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        shapes_and_types = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        self._function = _OfNumbers(function, structure, shapes_and_types)
        self.numbers = flattened(leaves)

    def _run(
        self, program: Callable[..., Array], points: np.ndarray, *more: np.ndarray
    ) -> np.ndarray:
        # All blocks are dispatched before the first is waited for.
        parts = [
            program(self._function, self.numbers, block, *more, draft=True)
            for block in _blocks(points)
        ]
        found = np.concatenate([np.asarray(part) for part in parts], axis=-1)
        return found[..., : points[0].size].reshape(*found.shape[:-1], *points.shape[1:])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._run(_values, points)

    def gradient(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative of the weighted sum of the results, by every number."""
        blocks = zip(_blocks(points), _blocks(weights, repeat_last=False), strict=True)
        parts = [_gradient(self._function, self.numbers, *both, draft=True) for both in blocks]
        return np.sum(parts, axis=0)

    def derivative(self, points: np.ndarray, directions: list[np.ndarray]) -> np.ndarray:
        """Of the order 0, 1 or 2, along so many directions among the numbers."""
        if not directions:
            return self(points)
        both = np.array([directions[0], directions[-1]])
        return self._run(_derivatives, points, both)[len(directions) - 1]

    def total_derivative(
        self, points: list[np.ndarray], directions: list[np.ndarray]
    ) -> np.ndarray:
        """Of the order 1 or 2, where the points move too.

        They come with their derivatives along the first direction, the last, and both.
        """
        both = np.array([directions[0], directions[-1]])
        return self._run(_total_derivatives, np.concatenate(points), both)[len(directions) - 1]
