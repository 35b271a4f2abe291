"""Two ways to run code that is made of small functions of many paths.

Such a function takes a part of the problem, perhaps some arguments that all paths share, and then
arrays with a column per path, or one column for all. `Inline` writes it into the program that is
being traced. `FromHost` compiles it by itself, for blocks of one size, so that whatever calls it
(the steps, the branches, the samples) is plain Python and compiles nothing.

Between those functions, arrays may only be rearranged, added, and multiplied by constants, and all
of that through `jax.tree.map`. Then they may be `HyperDual`s, which carry derivatives along.
"""

import copy
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from types import ModuleType
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from cubature._core.compilation import kernel
from cubature._core.types import Numbers, PyTree
from cubature._methods.paths import cluster
from cubature._problem.problem import Problem

T = TypeVar("T")

# An array with paths on its last axis. It is JAX's under `Inline`. From the host it is NumPy's, or
# a `HyperDual` of those while derivatives are taken.
PathArray: TypeAlias = Any

# A function that picks a part of the problem. It must not look at the numbers.
Part: TypeAlias = Callable[[Problem], PyTree]

# With this many paths in one call, its 50 microseconds of overhead hardly count.
_BLOCK = 16 * 512
# A program loops over those slices of its block that are in use, and each slice fits the cache.
_SLICES = 16
# A block holds at most this many numbers, so one of wide paths is shorter.
_BLOCK_NUMBERS = 2**19


class HyperDual(NamedTuple):
    """A value, its derivatives in two directions, and the mixed second derivative."""

    value: Numbers
    first: Numbers
    second: Numbers
    mixed: Numbers


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static(Generic[T]):
    """A shared argument that must be known while compiling."""

    value: T


def _is_dual(value: object) -> bool:
    return isinstance(value, HyperDual)


def without_derivatives(tree: T) -> T:
    return jax.tree.map(lambda a: a.value if _is_dual(a) else a, tree, is_leaf=_is_dual)


def no_part(problem: Problem) -> None:
    """The `Part` for a function that reads nothing of the problem."""
    return None


def whole_problem(problem: Problem) -> Problem:
    """The `Part` for a function that reads all of it."""
    return problem


def paying(function: T) -> T:
    """Mark a function whose results have a row for each of the payoff's values."""
    function.pays = True  # type: ignore[attr-defined]
    return function


def _path_count(arrays: PyTree) -> int:
    """The length of the last axis, passing over the arrays that all paths share."""
    for array in jax.tree.leaves(arrays):
        if array.shape[-1] != 1:
            return array.shape[-1]
    return 1


def parts_of(paths: T, most: int) -> Iterator[T]:
    """Paths on the host, at most so many at a time."""
    for first in range(0, _path_count(paths), most):
        yield jax.tree.map(operator.itemgetter((..., slice(first, first + most))), paths)


class Inline:
    """Runs functions inside a program that JAX is tracing."""

    xp: ModuleType = jnp

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def __call__(
        self, function: Callable[..., T], part: Part = no_part, *shared: object
    ) -> Callable[..., T]:
        """`function(part(problem), *shared, ...)`, as a function of the paths' arrays."""
        return partial(function, part(self._problem), *shared)

    def across(self, function: Callable[[PyTree, PyTree], T], each: PyTree, paths: PyTree) -> T:
        """`function(each[i], paths)` for all i, stacked."""
        return jax.vmap(function, (0, None))(each, paths)

    def loop(self, count: int | Array, body: Callable[[Any, T], T], carry: T) -> T:
        """`carry = body(i, carry)` for i from 0 to `count` - 1."""
        return jax.lax.fori_loop(0, count, body, carry)

    def repeatable(self, step: Callable[[T], T]) -> Callable[[T], T]:
        """A reverse pass repeats a step faster than it could store the step's arrays."""
        return jax.checkpoint(step, prevent_cse=False)

    def total(self, term: Callable[[PyTree], Array], items: PyTree, wanted: Numbers) -> PathArray:
        """The sum of `term(items[i])` over those i that are `wanted`."""

        def add(total: Array, given: tuple[PyTree, Array]) -> tuple[Array, None]:
            item, is_wanted = given
            return jax.lax.cond(is_wanted, lambda: total + term(item), lambda: total), None

        shape = jax.eval_shape(term, jax.tree.map(operator.itemgetter(0), items)).shape
        return jax.lax.scan(jax.checkpoint(add), jnp.zeros(shape), (items, wanted))[0]

    def in_parts(self, function: Callable[[T], PathArray], paths: T, most: int) -> PathArray:
        """`function(paths)`, of shape (rows, paths), on at most `most` paths at a time."""
        count = _path_count(paths)
        if count <= most:
            return function(paths)
        parts = -(-count // most)
        width = -(-count // parts)

        def cut(a: Array) -> Array:
            # The parts of a loop must be equal, so copies of the last path fill up the last.
            margins = [(0, 0)] * (a.ndim - 1) + [(0, parts * width - count)]
            filled = jnp.pad(a, margins, mode="edge")
            return jnp.moveaxis(filled.reshape(*a.shape[:-1], parts, width), -2, 0)

        found = jax.lax.map(jax.checkpoint(function), jax.tree.map(cut, paths))
        return jnp.moveaxis(found, 0, 1).reshape(found.shape[1], -1)[:, :count]


def _with_derivatives(function: Callable[..., PyTree], arguments: PyTree) -> PyTree:
    """Apply a function to arguments that may hold `HyperDual`s, by JAX's forward mode twice.

    If any does, so do all the results that are real numbers.
    """
    leaves, structure = jax.tree.flatten(arguments, _is_dual)
    duals = [leaf for leaf in leaves if _is_dual(leaf)]
    if not duals:
        return function(*arguments)

    def of_values(values: list[Array]) -> PyTree:
        remaining = iter(values)
        filled = [next(remaining) if _is_dual(leaf) else leaf for leaf in leaves]
        return function(*jax.tree.unflatten(structure, filled))

    def along_first(values: list[Array], direction: list[Array]) -> tuple[PyTree, PyTree]:
        return jax.jvp(of_values, (values,), (direction,))

    def joined(value: Array, *derivatives: Array) -> HyperDual | Array:
        return HyperDual(value, *derivatives) if jnp.issubdtype(value.dtype, float) else value

    value, first, second, mixed = map(list, zip(*duals, strict=True))
    (value, first), (second, mixed) = jax.jvp(along_first, (value, first), (second, mixed))
    return jax.tree.map(joined, value, first, second, mixed)


@cache
def _block_program(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function, compiled for the first so many slices of a block.

    The structure comes with each call, as an equal one may hold a function that has since changed.
    """

    def of_block(
        structure: PyTreeDef, numbers: list[PathArray], shared: PyTree, paths: PyTree, slices: Array
    ) -> PyTree:
        width = _path_count(paths) // _SLICES
        part = jax.tree.unflatten(structure, numbers)

        # With `jit` it is traced once, for its shapes and for the loop.
        @jax.jit
        def of_slice(first: Array) -> PyTree:
            def cut(a: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(
                    a, first, width, axis=-1, allow_negative_indices=False
                )

            found = _with_derivatives(function, (part, *shared, *jax.tree.map(cut, paths)))
            return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], width)), found)

        def add_slice(number: Array, found: PyTree) -> PyTree:
            first = number * width

            def put(block: Array, part: Array) -> Array:
                return jax.lax.dynamic_update_slice_in_dim(
                    block, part, first, axis=-1, allow_negative_indices=False
                )

            return jax.tree.map(put, found, of_slice(first))

        shapes = of_slice.eval_shape(slices)
        blank = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], _SLICES * width), a.dtype), shapes)
        return jax.lax.fori_loop(0, slices, add_slice, blank)

    of_block.__name__ = function.__name__
    return kernel(static=1)(of_block)


class _Bound(NamedTuple):
    """A program, where in the problem's leaves its numbers are, and the paths in its block."""

    program: Callable[..., PyTree]
    places: list[int]
    block: int


def _as_block(a: np.ndarray, first: int, count: int, block: int) -> np.ndarray:
    """Some columns at the head of a block. Copies of the last fill up the last slice in use."""
    shared = a.shape[-1] <= 1
    if count == block and not shared:
        return a[..., first : first + block]
    room = np.empty((*a.shape[:-1], block), a.dtype)
    room[..., :count] = a if shared else a[..., first : first + count]
    room[..., count : count + block // _SLICES] = room[..., max(count - 1, 0), None]
    return room


def _head(found: T, count: int) -> T:
    """The first columns of a program's results, as NumPy arrays."""
    return jax.tree.map(lambda a: np.asarray(a)[..., :count], found)


class FromHost:
    """Runs functions on known numbers, each as a program of its own. Its methods are `Inline`'s.

    `outputs` is how many values a path may end with.
    """

    xp: ModuleType = np

    def __init__(self, problem: Problem, outputs: int) -> None:
        leaves, structure = jax.tree.flatten(problem)
        self._structure: PyTreeDef | None = structure
        self._numbers: list[PathArray] = jax.device_put([np.asarray(leaf) for leaf in leaves])
        self._outputs = outputs
        self._differentiates = False
        self._bound: dict[Hashable, _Bound] = {}
        self._leaf_places: dict[Part, int] = {}
        # These are the arguments of each program's first call, whose shapes `exported` needs.
        self._examples: dict[Hashable, Sequence[PyTree]] = {}

    def along(
        self, first: Sequence[Numbers | None], second: Sequence[Numbers | None]
    ) -> "FromHost":
        """With derivatives in two directions, given by leaf, or None for a leaf that stays."""
        numbers = [
            value if a is None or b is None else HyperDual(value, a, b, 0 * a)
            for value, a, b in zip(self._numbers, first, second, strict=True)
        ]
        other = copy.copy(self)
        other._numbers = jax.device_put(numbers)
        other._differentiates = True
        return other

    def having(self, leaf: Part, value: PathArray) -> "FromHost":
        """With another value in the place of one leaf of the problem."""
        if leaf not in self._leaf_places:
            self._leaf_places[leaf] = leaf(self._numbered())
        other = copy.copy(self)
        other._numbers = list(self._numbers)
        other._numbers[self._leaf_places[leaf]] = value
        return other

    def _numbered(self) -> Problem:
        """The problem with each leaf's place in the list instead of its number."""
        assert self._structure is not None
        return jax.tree.unflatten(self._structure, range(len(self._numbers)))

    def _bind(self, function: Callable[..., PyTree], part: Part, arrays: list[Numbers]) -> _Bound:
        places, structure = jax.tree.flatten(part(self._numbered()))
        per_path = sum(a.size // max(a.shape[-1], 1) for a in arrays)
        if getattr(function, "pays", False):
            per_path += self._outputs
        fitting = 2 ** int(np.log2(_BLOCK_NUMBERS / max(per_path, 1)))
        # A slice has two paths at least, since an array with one column counts as shared.
        block = int(np.clip(fitting, 2 * _SLICES, _BLOCK))
        return _Bound(partial(_block_program(function), structure), places, block)

    def _lifted(self, a: PathArray) -> PathArray:
        """While derivatives are taken every real array has them, so that one program serves."""
        if _is_dual(a):
            return a
        a = np.atleast_1d(a)
        if not self._differentiates or a.dtype.kind != "f":
            return a
        zero = np.zeros((*a.shape[:-1], 1))
        return HyperDual(a, zero, zero, zero)

    def __call__(
        self, function: Callable[..., T], part: Part = no_part, *shared: object
    ) -> Callable[..., T]:
        return partial(self._in_blocks, function, part, shared)

    def _in_blocks(
        self, function: Callable[..., T], part: Part, shared: tuple[object, ...], *paths: PyTree
    ) -> T:
        arrays, structure = jax.tree.flatten(jax.tree.map(self._lifted, paths, is_leaf=_is_dual))
        shapes = tuple(a.shape[:-1] for a in arrays)
        key = (function, part, jax.tree.structure(shared), structure, shapes)
        if key not in self._bound:
            self._bound.setdefault(key, self._bind(function, part, arrays))
        program, places, block = self._bound[key]
        numbers = [self._numbers[place] for place in places]
        total = _path_count(arrays)

        # A call returns at once, so each block is computed while the next is filled.
        started = []
        for first in range(0, max(total, 1), block):
            count = min(block, total - first)
            filled = [_as_block(a, first, count, block) for a in arrays]
            slices = -(-count * _SLICES // block)
            arguments = (numbers, shared, jax.tree.unflatten(structure, filled), slices)
            self._examples.setdefault(key, arguments)
            started.append((program(*arguments), count))

        results = [_head(found, count) for found, count in started]
        if len(results) == 1:
            return results[0]
        return jax.tree.map(lambda *blocks: np.concatenate(blocks, axis=-1), *results)

    def across(self, function: Callable[[PyTree, PyTree], T], each: PyTree, paths: PyTree) -> T:
        """All the cases are laid side by side as paths, so that one call serves them."""
        cases = len(jax.tree.leaves(each)[0])
        columns = _path_count((each, paths))

        def side_by_side(a: np.ndarray) -> np.ndarray:
            wide = np.broadcast_to(a, (cases, *a.shape[1:-1], columns))
            return np.moveaxis(wide, 0, -2).reshape(*a.shape[1:-1], cases * columns)

        def repeated(a: np.ndarray) -> np.ndarray:
            return a if a.shape[-1] == 1 else np.tile(a, cases)

        def stacked(a: np.ndarray) -> np.ndarray:
            return np.moveaxis(a.reshape(*a.shape[:-1], cases, columns), -2, 0)

        found = function(jax.tree.map(side_by_side, each), jax.tree.map(repeated, paths))
        return jax.tree.map(stacked, found)

    def loop(self, count: int | Array, body: Callable[[Any, T], T], carry: T) -> T:
        for number in range(count):
            carry = body(number, carry)
        return carry

    def repeatable(self, step: Callable[[T], T]) -> Callable[[T], T]:
        return step

    def total(self, term: Callable[[PyTree], Array], items: PyTree, wanted: Numbers) -> PathArray:
        terms = (term(jax.tree.map(operator.itemgetter(i), items)) for i in np.flatnonzero(wanted))
        return reduce(partial(jax.tree.map, np.add), terms)

    def in_parts(self, function: Callable[[T], PathArray], paths: T, most: int) -> PathArray:
        if _path_count(paths) <= most:
            return function(paths)
        parts = map(function, parts_of(paths, most))
        return jax.tree.map(lambda *found: np.hstack(found), *parts)

    def exported(self) -> "FromHost":
        """For another process, with the programs that have run so far in place of their source."""
        other = copy.copy(self)
        other._structure = None
        other._examples = {}
        other._numbers = jax.device_get(self._numbers)
        other._bound = {}
        for key, bound in self._bound.items():
            program = cluster.Exported(bound.program, self._examples[key])
            other._bound[key] = bound._replace(program=program.compiled)
        return other


Runner: TypeAlias = Inline | FromHost
