"""The runner that calls each function of the paths from Python, as a program of its own.

All derivatives on trees and samplers are taken here, by JAX's rules for one such function. Going
forwards, `HyperDual`s carry two directions and their mixed derivative. Going backwards, a `Tape`
calls each function's `vjp`, which gives the first derivatives by all parameters at once.
"""

import copy
import operator
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from math import isqrt, prod
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from cubature._core.columns import ColumnProgram, Columns, Found, column_count
from cubature._core.types import Numbers, PyTree
from cubature._methods.estimate import Irreversible
from cubature._methods.paths import cluster
from cubature._methods.paths.runners import (
    HyperDual,
    Inline,
    Part,
    PathArray,
    is_dual,
    no_part,
    parts_of,
    without_derivatives,
)
from cubature._methods.paths.tape import Tape, Taped, add_slope, is_real, untaped
from cubature._problem.problem import Problem, forward_only

T = TypeVar("T")

# A tape keeps every turn of a loop up to this length. Of a longer one it keeps the root of their
# number, which costs one more pass forwards.
_KEPT_TURNS = 64


def _pays(function: Callable[..., PyTree]) -> bool:
    return getattr(function, "pays", False)


def _forwards(function: Callable[..., PyTree], part: PyTreeDef, given: Columns) -> Found:
    """Apply a function to arguments that may hold `HyperDual`s, by JAX's forward mode twice.

    If any does, so do all the results that are real numbers.
    """
    numbers, shared = given.shared
    leaves, structure = jax.tree.flatten((numbers, shared, given.each), is_dual)

    def of_values(values: list[Array]) -> PyTree:
        remaining = iter(values)
        filled = [next(remaining) if is_dual(leaf) else leaf for leaf in leaves]
        numbers, shared, paths = jax.tree.unflatten(structure, filled)
        return function(jax.tree.unflatten(part, numbers), *shared, *paths)

    duals = [leaf for leaf in leaves if is_dual(leaf)]
    if not duals:
        return Found(of_values([]))

    def along_first(values: list[Array], direction: list[Array]) -> tuple[PyTree, PyTree]:
        return jax.jvp(of_values, (values,), (direction,))

    is_pure = duals[0].second is None

    def joined(value: Array, first: Array, second: Array, mixed: Array) -> HyperDual | Array:
        dual = HyperDual(value, first, None if is_pure else second, mixed)
        return dual if is_real(value) else value

    value, first, second, mixed = map(list, zip(*duals, strict=True))
    if is_pure:
        second = first
    (value, first), (second, mixed) = jax.jvp(along_first, (value, first), (second, mixed))
    return Found(jax.tree.map(joined, value, first, second, mixed))


def _backwards(
    function: Callable[..., PyTree], part: PyTreeDef, moving: tuple[int, ...], given: Columns
) -> Found:
    """From the slopes of its real results to those of its real arrays and its `moving` numbers.

    What a function pays comes back too.
    """
    numbers, shared = given.shared
    arrays, structure = jax.tree.flatten(given.each)
    width = column_count(arrays)

    def real_results(real_arrays: list[Array], moved: list[Array]) -> list[Array]:
        remaining = iter(real_arrays)
        paths = jax.tree.unflatten(
            structure, [next(remaining) if is_real(a) else a for a in arrays]
        )
        changed = dict(zip(moving, moved, strict=True))
        own = [changed.get(place, number) for place, number in enumerate(numbers)]
        found = jax.tree.leaves(function(jax.tree.unflatten(part, own), *shared, *paths))
        return [jnp.broadcast_to(a, (*a.shape[:-1], width)) for a in found if is_real(a)]

    try:
        moved = [numbers[k] for k in moving]
        results, pull = jax.vjp(real_results, [*filter(is_real, arrays)], moved)
        by_array, by_number = pull(given.weights)
        return Found((by_array, results if _pays(function) else []), by_number)
    except (ValueError, NotImplementedError) as error:
        raise Irreversible from error


class _Bound(NamedTuple):
    program: ColumnProgram
    # Its numbers have these places among the problem's leaves.
    places: list[int]


class _Call(NamedTuple):
    function: Callable[..., PyTree]
    part: Part
    shared: tuple[object, ...]


class FromHost:
    """Runs functions on known numbers. Its methods are `Inline`'s. `small` work runs in NumPy."""

    xp: ModuleType = np

    def __init__(self, problem: Problem, small: bool) -> None:
        leaves, structure = jax.tree.flatten(problem)
        self.small = small
        self._structure: PyTreeDef | None = structure
        self._numbers: list[PathArray] = self._placed([np.asarray(leaf) for leaf in leaves])
        self._outputs = prod(problem.claim.shape)
        # What the paths pay is then only added up, with one factor for all.
        self._adds_payments = self._outputs == 1 and not problem.needs_induction
        # While duals are carried, this is one whose parts say which there are.
        self._dual: HyperDual | None = None
        self._tape: Tape | None = None
        # The tape takes derivatives by the leaves in these places.
        self._moving: frozenset[int] = frozenset()
        self._bound: dict[Hashable, _Bound] = {}
        self._leaf_places: dict[Part, int] = {}

    def _placed(self, numbers: T) -> T:
        return numbers if self.small else jax.device_put(numbers)

    def along(
        self, first: Sequence[Numbers | None], second: Sequence[Numbers | None] | None
    ) -> "FromHost":
        """With derivatives in two directions, given by leaf, or None for a leaf that stays.

        With no `second`, both are the first.
        """
        others = [None for _ in first] if second is None else second
        numbers = [
            value if a is None else HyperDual(value, a, b, 0 * a)
            for value, a, b in zip(self._numbers, first, others, strict=True)
        ]
        other = copy.copy(self)
        other._numbers = self._placed(numbers)
        other._dual = HyperDual(True, True, None if second is None else True, True)
        return other

    def recording(self, tape: Tape, moving: Sequence[int]) -> "FromHost":
        """With derivatives by the leaves in these places, which the tape will find."""
        other = copy.copy(self)
        other._tape = tape
        other._moving = frozenset(moving)
        return other

    def plain(self) -> "FromHost":
        """With no derivatives."""
        if self._dual is None and self._tape is None:
            return self
        other = copy.copy(self)
        other._numbers = without_derivatives(self._numbers)
        other._dual = None
        other._tape = None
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

    def _bind(self, call: _Call, paths: PyTree, slopes: list[np.ndarray]) -> _Bound:
        function, part, shared = call
        problem = self._numbered()
        places, structure = jax.tree.flatten(part(problem if slopes else forward_only(problem)))
        like = Columns(([self._numbers[place] for place in places], shared), paths, slopes)
        fixed: tuple[Hashable, ...] = function, structure
        if slopes:
            fixed = (*fixed, tuple(k for k, place in enumerate(places) if place in self._moving))
        rows = self._outputs if _pays(function) else 0
        way = _backwards if slopes else _forwards
        return _Bound(ColumnProgram(way, fixed, like, self.small, function.__name__, rows), places)

    def _run(self, call: _Call, paths: PyTree, slopes: list[np.ndarray]) -> tuple[Found, list[int]]:
        """Forwards, or with `slopes` backwards. Also the places of the numbers that it reads."""
        arrays, structure = jax.tree.flatten((paths, slopes))
        heights = tuple([(a.shape[:-1], a.dtype) for a in arrays])
        shared = jax.tree.structure(call.shared)
        key = (call.function, call.part, shared, structure, heights, self._dual)
        if key not in self._bound:
            if self._structure is None:
                raise cluster.NotSent
            self._bound.setdefault(key, self._bind(call, paths, slopes))
        program, places = self._bound[key]
        numbers = [self._numbers[place] for place in places]
        return program(Columns((numbers, call.shared), paths, slopes)), places

    def _lifted(self, a: PathArray) -> PathArray:
        """While duals are carried every real array is one, so that one program serves."""
        if isinstance(a, HyperDual | Taped):
            return a
        a = np.atleast_1d(a)
        if not (self._dual and is_real(a)):
            return a
        zero = np.zeros((*a.shape[:-1], 1))
        second = None if self._dual.second is None else zero
        return HyperDual(a, zero, second, zero)

    def __call__(
        self, function: Callable[..., T], part: Part = no_part, *shared: object
    ) -> Callable[..., T]:
        return partial(self._applied, _Call(function, part, shared))

    def _applied(self, call: _Call, *given: PyTree) -> PyTree:
        given = jax.tree.map(self._lifted, given, is_leaf=is_dual)
        tape = self._tape
        if tape is not None and tape.is_recording:
            return self._recorded(tape, call, given)
        paths = given if tape is None else jax.tree.map(untaped, given)
        return self._run(call, paths, [])[0].each

    def _recorded(self, tape: Tape, call: _Call, given: PyTree) -> PyTree:
        paths = jax.tree.map(untaped, given)
        # A payment's slope is known up to a factor, so one call can go both forwards and back.
        early = None
        if self._adds_payments and _pays(call.function):
            early, places = self._run(call, paths, [np.ones((1, 1))])
            _, (found,) = early.each
        else:
            (found, _), places = self._run(call, paths, [])
        moving = [place for place in places if place in self._moving]
        real_given = [*filter(is_real, jax.tree.leaves(given))]
        heights = [a.shape[:-1] for a in jax.tree.leaves(found) if is_real(a)]
        if not (moving or any(isinstance(a, Taped) for a in real_given)):
            return found

        def pull(slopes: list[np.ndarray | None]) -> None:
            pairs = zip(slopes, heights, strict=True)
            filled = [np.zeros((*height, 1)) if a is None else a for a, height in pairs]
            if early and not np.ptp(filled[0]):
                back = jax.tree.map(partial(np.multiply, filled[0].flat[0]), early)
            else:
                back, _ = self._run(call, paths, filled)
            (by_array, _), by_number = back
            for array, slope in zip(real_given, by_array, strict=True):
                add_slope(array, slope)
            for place, slope in zip(moving, by_number, strict=True):
                tape.by_number[place] = tape.by_number.get(place, 0.0) + slope

        return tape.recorded(found, pull)

    def remade(self, compute: Callable[[], T]) -> T:
        """`compute()`, whose arrays a tape makes again when it needs them."""
        return compute() if self._tape is None else self._tape.remade(compute)

    def across(self, function: Callable[[PyTree, PyTree], T], each: PyTree, paths: PyTree) -> T:
        """All the cases are laid side by side as paths, so that one call serves them."""
        cases = len(jax.tree.leaves(each)[0])
        columns = column_count((each, paths))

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
        def through(turns: range, carry: T) -> T:
            for number in turns:
                carry = body(number, carry)
            return carry

        turns = range(count)
        if self._tape is None or len(turns) <= _KEPT_TURNS:
            return through(turns, carry)
        length = isqrt(len(turns))
        for first in turns[::length]:
            carry = self.remade(partial(through, turns[first : first + length], carry))
        return carry

    def repeatable(self, step: Callable[[T], T]) -> Callable[[T], T]:
        return step

    def total(self, term: Callable[[PyTree], Array], items: PyTree, wanted: Numbers) -> PathArray:
        terms = (term(jax.tree.map(operator.itemgetter(i), items)) for i in np.flatnonzero(wanted))
        return reduce(partial(jax.tree.map, np.add), terms)

    def in_parts(self, function: Callable[[T], PathArray], paths: T, most: int) -> PathArray:
        if column_count(paths) <= most:
            return function(paths)
        parts = (self.remade(partial(function, part)) for part in parts_of(paths, most))
        return jax.tree.map(lambda *found: np.concatenate(found, axis=-1), *parts)

    def exported(self) -> "FromHost":
        """For another process, with the programs that have run so far in place of their source."""
        other = copy.copy(self)
        other._structure = None
        other._numbers = jax.device_get(self._numbers)
        other._bound = {
            key: bound._replace(program=bound.program.exported())
            for key, bound in self._bound.items()
        }
        return other


Runner: TypeAlias = Inline | FromHost
