"""The readout of derivatives, by autodiff.

On trees and samplers the host takes `passes` through the steps: one backwards for the first
derivatives, and one forwards for each second. A grid method's piece is `Reversible`, and brings its
own reverse mode. JAX differentiates any other piece whole.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from math import prod
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._methods.estimate import Key, Passes, Readout, Reversible, Shifts
from cubature._problem.parameters import MovingLeaves, moved, shapes
from cubature._problem.problem import Problem, forward_only

# One number of a parameter: its name, and the place in its flattened array.
_Entry: TypeAlias = tuple[str, int]


class _Found(NamedTuple):
    value: Array
    slopes: Shifts
    curvatures: dict[str, Shifts]


def _zeros(problem: Problem, names: Iterable[str]) -> Shifts:
    known = shapes(problem)
    return {name: jnp.zeros(known[name]) for name in names}


def _size(shifts: Shifts) -> int:
    return sum(shift.size for shift in shifts.values())


def _shifted(
    piece: Callable[[Problem], Array], problem: Problem, reverse: bool, shifts: Shifts
) -> Array:
    """The piece at shifted parameters. Without reverse mode, its flows need not be replayed."""
    return piece(moved(problem if reverse else forward_only(problem), shifts))


def value_and_slopes(
    function: Callable[[Shifts], Array], shifts: Shifts, reverse: bool
) -> tuple[Array, Shifts]:
    """A vector and its Jacobian, from one evaluation."""

    def twice(shifts: Shifts) -> tuple[Array, Array]:
        value = function(shifts)
        return value, value

    jacobian = jax.jacrev if reverse else jax.jacfwd
    slopes, value = jacobian(twice, has_aux=True)(shifts)
    return value, slopes


@dataclass(frozen=True)
class Derivatives(Readout):
    """The value, then these first derivatives, then these second ones."""

    first: tuple[str, ...]
    second: tuple[tuple[str, str], ...]
    # The host lets these move too, so that one program serves any keys.
    others: tuple[str, ...] = field(default=(), compare=False)
    # The host may go backwards.
    reversible: bool = field(default=True, compare=False)

    @property
    def differentiates(self) -> bool:
        return True

    @property
    def second_order(self) -> frozenset[str]:
        return frozenset(name for pair in self.second for name in pair)

    def layout(self, problem: Problem) -> dict[Key, tuple[int, ...]]:
        """Each part has the value's axes, and then the parameters'."""
        known = shapes(problem)
        keys: list[Key] = [(), *((name,) for name in self.first), *self.second]
        return {key: sum((known[name] for name in key), problem.shape) for key in keys}

    def renamed(self, problem: Problem, other: Problem) -> Readout:
        new_name = dict(zip(shapes(problem), shapes(other), strict=True))
        first = tuple(new_name[a] for a in self.first)
        second = tuple((new_name[a], new_name[b]) for a, b in self.second)
        return Derivatives(first, second)

    def narrowed(self) -> Readout:
        if self.reversible or set(self.others) - set(self.first):
            return replace(self, others=(), reversible=False)
        return self

    def entries(self, problem: Problem) -> list[list[tuple[_Entry, ...]]]:
        known = shapes(problem)
        parts = []
        for key in self.layout(problem):
            by_name = [[(name, i) for i in range(prod(known[name]))] for name in key]
            # They are sorted, since the order of differentiation does not matter.
            parts.append([tuple(sorted(entries)) for entries in product(*by_name)])
        return parts

    def passes(self, problem: Problem, reversible: bool) -> Passes:
        outputs = prod(problem.shape)
        parts = self.entries(problem)
        wanted = dict.fromkeys(entries for part in parts for entries in part)
        pairs = [entries for entries in wanted if len(entries) == 2]
        met = {entry for pair in pairs for entry in pair}
        left = [entries[0] for entries in wanted if len(entries) == 1 and entries[0] not in met]
        # Going back from one output costs about as much as going forwards in two directions.
        goes_back = reversible and self.reversible and len(left) > 2 * outputs
        if not goes_back:
            # An odd one out is paired with itself.
            pairs += zip(left[::2], left[1::2] + left[-1:], strict=False)

        leaves = MovingLeaves(problem, {*self.first, *self.others, *self.second_order})
        # Each entry has an array [output, term] of places among the results of the passes.
        by_output = np.arange(outputs)[:, None]
        rows: dict[tuple[_Entry, ...], np.ndarray] = {(): by_output}
        for number, (a, b) in enumerate(pairs):
            for part, entries in enumerate([(a,), (b,), (a, b)], 1):
                rows[entries] = (4 * number + part) * outputs + by_output
        if goes_back:
            starts = (4 * len(pairs) + 1) * outputs + leaves.size * by_output
            rows |= {(entry,): starts + leaves.moved_by(*entry)[None] for entry in left}

        picked = [rows[e][k] for part in parts for k, e in product(range(outputs), part)]
        picks = np.full((len(picked), max(1, *map(len, picked))), -1)
        for row, terms in zip(picks, picked, strict=True):
            row[: len(terms)] = terms
        # A pass that moves the start alone, as for gamma, has far less to carry through a step.
        initial = set(problem.model.parameters.roles.initial)
        carried = leaves
        if all(name in initial for pair in pairs for name, _ in pair):
            carried = MovingLeaves(problem, initial)
        is_pure = carried is not leaves and all(a == b for a, b in pairs)
        directions = [
            (carried.direction(*a), None if is_pure else carried.direction(*b)) for a, b in pairs
        ]
        return Passes(directions, leaves.sizes if goes_back else {}, picks)

    def __call__(self, piece: Callable[[Problem], Array], problem: Problem) -> Array:
        if isinstance(piece, Reversible):
            found = self._by_adjoint(piece, problem)
        else:
            found = self._by_jax(piece, problem)
        slopes = [found.slopes[name] for name in self.first]
        curvatures = [found.curvatures[a][b] for a, b in self.second]
        return jnp.concatenate([jnp.ravel(part) for part in (found.value, *slopes, *curvatures)])

    def _by_jax(self, piece: Callable[[Problem], Array], problem: Problem) -> _Found:
        """A reverse pass costs about two forward ones, so the counts choose between them."""
        outputs = prod(problem.shape)
        shifts = _zeros(problem, self.first)
        if outputs == 1:
            value, pull = jax.vjp(partial(_shifted, piece, problem, True), shifts)
            (slopes,) = pull(jnp.ones(1))
        else:
            reverse = _size(shifts) > 2 * outputs
            at = partial(_shifted, piece, problem, reverse)
            value, slopes = value_and_slopes(at, shifts, reverse)
        if not self.second:
            return _Found(value, slopes, {})
        shifts = _zeros(problem, sorted(self.second_order))
        reverse = _size(shifts) > 2 * outputs
        jacobian = jax.jacrev if reverse else jax.jacfwd
        curvatures = jax.jacfwd(jacobian(partial(_shifted, piece, problem, reverse)))(shifts)
        return _Found(value, slopes, curvatures)

    def _by_adjoint(self, piece: Reversible, problem: Problem) -> _Found:
        """Second derivatives are forward mode over the first, so that all share one program.

        Those by the piece's anchors alone are cheap, and need no further pass.
        """
        zeros = _zeros(problem, self.first)
        reverse = (1 + _size(zeros)) * piece.forward_cost(problem) > 1
        cheap = set(piece.anchors(problem)) & self.second_order if reverse else set()
        costly = [pair for pair in self.second if not cheap.issuperset(pair)]

        def found_at(outer: Shifts) -> _Found:
            base = moved(problem, outer)
            if not reverse:
                at = partial(_shifted, piece, base, False)
                return _Found(*value_and_slopes(at, zeros, reverse=False), {})
            value, slopes, near = piece.gradient(partial(moved, base), zeros)
            if not cheap:
                return _Found(value, slopes, {})
            hessian = jax.jacfwd(jax.jacfwd(lambda shifts: near(moved(base, shifts))))
            return _Found(value, slopes, hessian(_zeros(problem, sorted(cheap))))

        if not costly:
            return found_at({})

        def costly_slopes(outer: Shifts) -> tuple[Shifts, _Found]:
            found = found_at(outer)
            return {a: found.slopes[a] for a, _ in costly}, found

        outer = _zeros(problem, (b for _, b in costly))
        more, found = jax.jacfwd(costly_slopes, has_aux=True)(outer)
        curvatures = {a: more.get(a, {}) | found.curvatures.get(a, {}) for a, _ in self.second}
        return found._replace(curvatures=curvatures)
