"""Run a function of many paths, or of many points, on any number of them with one program.

Small work runs in NumPy. Otherwise XLA compiles the function for a block of one size.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import Exported, in_numpy, kernel
from cubature._core.interpreter import ANY_COUNT
from cubature._core.types import PyTree

# With this many columns in one call, its 50 microseconds of overhead hardly count.
_BLOCK = 16 * 512
# XLA's program loops over those slices of its block that are in use, and each slice fits the cache.
_SLICES = 16
# A block holds at most this many numbers, so one of long columns is shorter.
_BLOCK_NUMBERS = 2**19


class Columns(NamedTuple):
    """A function's arguments. An array of the last two has all the columns, or one for all."""

    shared: PyTree
    each: PyTree
    # Columns that only fill up a block repeat the last of `each`, and have zeros for these.
    weights: PyTree = ()


class Found(NamedTuple):
    """Its results: arrays with a column each, and sums over the columns, weighted."""

    each: PyTree
    sums: PyTree = ()


# It takes some hashable arguments, and then its `Columns`.
ByColumn: TypeAlias = Callable[..., Found]


def column_count(arrays: PyTree) -> int:
    """The length of the last axis, passing over the arrays that all columns share."""
    for array in jax.tree.leaves(arrays):
        if array.shape[-1] != 1:
            return array.shape[-1]
    return 1


def _widened(found: Found, width: int) -> Found:
    each = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], width)), found.each)
    return found._replace(each=each)


def _at_once(function: ByColumn, fixed: tuple[Hashable, ...], given: Columns) -> Found:
    return _widened(function(*fixed, given), ANY_COUNT)


@cache
def _by_slices(name: str, nested: bool) -> Callable[..., Found]:
    """A kernel of this name, for the first so many slices of a block."""

    def of_block(
        function: ByColumn, fixed: tuple[Hashable, ...], given: Columns, slices: Array
    ) -> Found:
        width = column_count(given.each) // _SLICES

        # With `jit` it is traced once, for its shapes and for the loop.
        @jax.jit
        def of_slice(first: Array) -> Found:
            def cut(a: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(
                    a, first, width, axis=-1, allow_negative_indices=False
                )

            each, weights = jax.tree.map(cut, (given.each, given.weights))
            return _widened(function(*fixed, Columns(given.shared, each, weights)), width)

        def add_slice(number: Array, found: Found) -> Found:
            first = number * width

            def put(block: Array, part: Array) -> Array:
                return jax.lax.dynamic_update_slice_in_dim(
                    block, part, first, axis=-1, allow_negative_indices=False
                )

            each, sums = of_slice(first)
            return Found(
                jax.tree.map(put, found.each, each), jax.tree.map(jnp.add, found.sums, sums)
            )

        zeros = jax.tree.map(jnp.zeros_like, of_slice.eval_shape(slices))
        blank = jax.tree.map(
            lambda a: jnp.zeros((*a.shape[:-1], _SLICES * width), a.dtype), zeros.each
        )
        return jax.lax.fori_loop(0, slices, add_slice, Found(blank, zeros.sums))

    of_block.__name__ = name
    return kernel(static=2, nested=nested)(of_block)


def _as_block(a: np.ndarray, first: int, count: int, block: int, repeats: bool) -> np.ndarray:
    """Some columns at the head of a block. The last slice in use is filled up."""
    shared = a.shape[-1] <= 1
    if count == block and not shared:
        return a[..., first : first + block]
    room = np.empty((*a.shape[:-1], block), a.dtype)
    room[..., :count] = a if shared else a[..., first : first + count]
    filler = room[..., max(count - 1, 0), None] if repeats else 0
    room[..., count : count + block // _SLICES] = filler
    return room


def _some(a: np.ndarray, first: int, count: int) -> np.ndarray:
    if a.shape[-1] == count:
        return a
    return a.repeat(count, axis=-1) if a.shape[-1] == 1 else a[..., first : first + count]


class ColumnProgram:
    """`function(*fixed, columns)`, for columns of the heights and the types of those in `like`.

    A column of the results may have so many more `rows` than those that are given. The `name`
    appears in JAX's logs.
    """

    def __init__(
        self,
        function: ByColumn,
        fixed: tuple[Hashable, ...],
        like: Columns,
        small: bool,
        name: str,
        rows: int = 0,
    ) -> None:
        columns = like.each, like.weights
        height = rows + sum(a.size // max(a.shape[-1], 1) for a in jax.tree.leaves(columns))
        fitting = 2 ** int(np.log2(_BLOCK_NUMBERS / max(height, 1)))
        # A slice has two columns at least, since an array with one counts as shared.
        self._block = min(max(fitting, 2 * _SLICES), _BLOCK)

        def blank(width: int) -> Columns:
            def of_width(a: np.ndarray) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct((*a.shape[:-1], width), a.dtype)

            shared = jax.tree.map(np.asarray, like.shared)
            return Columns(shared, *jax.tree.map(of_width, columns))

        self._in_numpy = None
        if small:
            self._in_numpy = in_numpy(_at_once, (function, fixed), [blank(ANY_COUNT)], True)
        self._compiled: Callable[..., Found] | None = None
        if self._in_numpy is None:
            self._compiled = partial(_by_slices(name, False), function, fixed)
            self._to_export: Callable[..., Found] = partial(_by_slices(name, True), function, fixed)
            self._example: Sequence[PyTree] = (blank(self._block), 0)

    def __call__(self, given: Columns) -> Found:
        total = column_count((given.each, given.weights))
        block = self._block
        spans = [(first, min(block, total - first)) for first in range(0, max(total, 1), block)]
        if self._in_numpy:
            shared = [np.asarray(a) for a in jax.tree.leaves(given.shared)]
            arrays = jax.tree.leaves((given.each, given.weights))
            parts = [
                self._in_numpy([*shared, *[_some(a, first, count) for a in arrays]], count)
                for first, count in spans
            ]
        else:
            # A call returns at once, so each block is computed while the next is filled.
            started = [self._started(given, first, count) for first, count in spans]
            parts = [_head(found, count) for found, (_, count) in zip(started, spans, strict=True)]
        if len(parts) == 1:
            return parts[0]
        each, sums = zip(*parts, strict=True)
        return Found(
            jax.tree.map(lambda *blocks: np.concatenate(blocks, axis=-1), *each),
            jax.tree.map(lambda *terms: sum(terms), *sums),
        )

    def _started(self, given: Columns, first: int, count: int) -> Found:
        assert self._compiled
        block = self._block
        each = jax.tree.map(lambda a: _as_block(a, first, count, block, True), given.each)
        weights = jax.tree.map(lambda a: _as_block(a, first, count, block, False), given.weights)
        return self._compiled(Columns(given.shared, each, weights), -(-count * _SLICES // block))

    def exported(self) -> "ColumnProgram":
        """For another process, with the program in place of its source."""
        other = copy.copy(self)
        if self._compiled:
            other._compiled = Exported(self._to_export, self._example).compiled
            del other._to_export, other._example
        return other


def _head(found: Found, count: int) -> Found:
    """The first columns of a program's results, as NumPy arrays."""
    each = jax.tree.map(lambda a: np.asarray(a)[..., :count], found.each)
    return Found(each, jax.tree.map(np.asarray, found.sums))
