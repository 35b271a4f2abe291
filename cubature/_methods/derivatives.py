"""The readout of derivatives, by autodiff.

Inside a program, JAX differentiates the whole piece. A piece that is `Reversible` brings its own
reverse mode. From the host, each of the `passes` carries two directions forwards through the steps.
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

from cubature._core.types import Numbers
from cubature._methods.estimate import Key, Passes, Readout, Reversible, Shifts
from cubature._problem.parameters import moved, shapes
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
    # Forward mode lets these move too, at a speed of zero, so that one program serves any keys.
    others: tuple[str, ...] = field(default=(), compare=False)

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
        return replace(self, others=()) if set(self.others) - set(self.first) else self

    def entries(self, problem: Problem) -> list[list[tuple[_Entry, ...]]]:
        known = shapes(problem)
        parts = []
        for key in self.layout(problem):
            by_name = [[(name, i) for i in range(prod(known[name]))] for name in key]
            # They are sorted, since the order of differentiation does not matter.
            parts.append([tuple(sorted(entries)) for entries in product(*by_name)])
        return parts

    def _pairs(self, problem: Problem) -> list[tuple[_Entry, ...]]:
        """A pass for each second derivative, and one for every two first ones that are left."""
        wanted = dict.fromkeys(entries for part in self.entries(problem) for entries in part)
        pairs = [entries for entries in wanted if len(entries) == 2]
        met = {entry for pair in pairs for entry in pair}
        left = [entries[0] for entries in wanted if len(entries) == 1 and entries[0] not in met]
        if len(left) % 2:
            left.append(left[-1])
        return [*pairs, *zip(left[::2], left[1::2], strict=True)]

    def pass_count(self, problem: Problem) -> int:
        return len(self._pairs(problem))

    def passes(self, problem: Problem) -> Passes:
        known = shapes(problem)
        # A shift is linear, so in a problem of zeros it shows how each leaf moves.
        zeros = jax.tree.map(np.zeros_like, problem)

        def leaves_moved(shifts: dict[str, np.ndarray]) -> list[np.ndarray]:
            return jax.device_get(jax.tree.leaves(moved(zeros, shifts)))

        names = {*self.first, *self.others, *self.second_order}
        moving = [leaf.any() for leaf in leaves_moved({n: np.ones(known[n]) for n in names})]

        def direction(name: str, place: int) -> list[Numbers | None]:
            unit = np.zeros(known[name])
            unit.flat[place] = 1
            leaves = zip(leaves_moved({name: unit}), moving, strict=True)
            return [leaf if moves else None for leaf, moves in leaves]

        # Each pass gives four rows: the value, both first derivatives, and the mixed second.
        pairs = self._pairs(problem)
        rows: dict[tuple[_Entry, ...], int] = {(): 0}
        for number, (a, b) in enumerate(pairs):
            rows[a,] = 4 * number + 1
            rows[b,] = 4 * number + 2
            rows[a, b] = 4 * number + 3
        outputs = prod(problem.shape)
        picks = [
            outputs * rows[entries] + output
            for part in self.entries(problem)
            for output, entries in product(range(outputs), part)
        ]
        return Passes([(direction(*a), direction(*b)) for a, b in pairs], np.array(picks))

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
