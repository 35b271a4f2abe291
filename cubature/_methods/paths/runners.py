"""How code that is made of small functions of many paths is run.

Such a function takes a part of the problem, perhaps some arguments that all paths share, and then
arrays with a column per path, or one column for all. `Inline` writes it into the program that is
being traced. `FromHost`, in `host.py`, makes it a program by itself, so that whatever calls it (the
steps, the branches, the samples) is plain Python and compiles nothing.

Between those functions, arrays may only be rearranged, added, and multiplied by constants, and all
of that through `jax.tree.map`. Then they may be `HyperDual`s or `Taped`, and so carry derivatives.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.columns import column_count
from cubature._core.types import Numbers, PyTree
from cubature._methods.paths.tape import untaped
from cubature._problem.problem import Problem

T = TypeVar("T")

# An array with paths on its last axis. It is JAX's under `Inline`. From the host it is NumPy's, or
# while derivatives are taken a `HyperDual` of those, or one that is `Taped`.
PathArray: TypeAlias = Any

# A function that picks a part of the problem. It must not look at the numbers.
Part: TypeAlias = Callable[[Problem], PyTree]


class HyperDual(NamedTuple):
    """A value, its derivatives in two directions, and the mixed second derivative."""

    value: PathArray
    first: PathArray
    # It is None where both directions are the same.
    second: PathArray
    mixed: PathArray


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static(Generic[T]):
    """A shared argument that must be known while compiling."""

    value: T


def is_dual(value: object) -> bool:
    return isinstance(value, HyperDual)


def without_derivatives(tree: T) -> T:
    return jax.tree.map(lambda a: a.value if is_dual(a) else untaped(a), tree, is_leaf=is_dual)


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


def parts_of(paths: T, most: int) -> Iterator[T]:
    """Paths on the host, at most so many at a time."""
    for first in range(0, column_count(paths), most):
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

    def plain(self) -> "Inline":
        """With no derivatives. Here the functions stop them, and JAX drops what is unused."""
        return self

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
        count = column_count(paths)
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
