"""Reverse mode on a lattice, for any number of steps, in memory that grows like its root.

The adjoint of the values is the law. So the values go back in time, and the law then comes forward
and meets them at every operation, where autodiff of that one substep gives its part of the
gradient. The values are kept at the ends of segments only, and taken again within each.

JAX's own reverse mode must know the lengths of the loops, so it would compile anew for every number
of steps. It serves only under the user's `grad`. Forward mode takes a pass for each parameter, and
serves where that is less work.
"""

from collections.abc import Callable
from functools import partial
from math import isqrt, prod
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from cubature._methods.derivatives import value_and_slopes
from cubature._methods.estimate import Reversible, Shifts
from cubature._methods.lattice import payoff
from cubature._methods.lattice.steps import Map, Maps, Substep
from cubature._methods.lattice.sweep import (
    FORWARD_COST,
    GRADIENT_COST,
    Blueprint,
    Inputs,
    Itinerary,
    Sweep,
    fits_smoothly,
    stacked,
    when,
)
from cubature._problem.operation import Linearity
from cubature._problem.points import at_start
from cubature._problem.problem import Problem

T = TypeVar("T")


def itinerary(phases: np.ndarray, steps: int, room: int) -> Itinerary:
    """Back to the end of the first segment; then each segment in turn, back and forth.

    A segment has as many steps as the root of the `room` for them.
    """
    size = isqrt(room)
    all_steps = np.arange(steps)
    parts = [all_steps[size:][::-1]]
    for segment in np.split(all_steps, all_steps[size::size]):
        parts += [segment[::-1], -1 - segment]
    visits = np.concatenate(parts)

    phase_starts = phases[:, 0]
    visited = np.maximum(visits, -1 - visits)
    phase = np.searchsorted(phase_starts, visited, side="right") - 1
    firsts = np.flatnonzero(np.diff(phase, prepend=-1))
    ends = np.append(firsts, len(visits))[1:]
    legs = np.column_stack([firsts, ends, phase_starts[phase[firsts]]])

    def padded(array: np.ndarray) -> np.ndarray:
        """No step is visited more than three times."""
        return np.resize(array, (3 * room, *array.shape[1:])).astype(np.int32)

    return Itinerary(padded(visits), padded(legs), np.array(len(legs)))


class _Memory(NamedTuple):
    """What the adjoint carries from one visit to the next.

    The way back has come as far as `values`, and the law as far as `weights`. `checkpoints` are the
    values at time 0 and at the end of each segment. `arguments` are the values that went into each
    substep of the present segment.
    """

    values: Array
    checkpoints: Float[Array, "segments ..."]
    arguments: Float[Array, "steps substeps ..."]
    weights: Array
    slopes: Shifts


def _in_place_when(wanted: Array | None, change: Callable[[Array | int, T], T], given: T) -> T:
    """`when`, as a loop of one turn or none, in which XLA changes large arrays without copies.

    `change` must add the turn, which is 0, to an index, or XLA would do its work before the loop.
    """
    if wanted is None:
        return change(0, given)
    return jax.lax.fori_loop(0, wanted.astype(int), change, given)


def _added(total: T, part: T) -> T:
    return jax.tree.map(jnp.add, total, part)


def _zeros_like(tree: T) -> T:
    return jax.tree.map(jnp.zeros_like, tree)


def _moving_and_still(tree: T) -> tuple[T, T]:
    """Under autodiff: the leaves that have a derivative, and the others.

    JAX tells only a custom rule which derivatives it knows to be zero, so one is applied to ask.
    """
    leaves, structure = jax.tree.flatten(tree)
    moving = [False] * len(leaves)
    watched = jax.custom_jvp(lambda leaves: leaves)

    @partial(watched.defjvp, symbolic_zeros=True)
    def _(
        primals: tuple[list[Array]], tangents: tuple[list[Array]]
    ) -> tuple[list[Array], list[Array]]:
        moving[:] = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
        return primals[0], tangents[0]

    watched(leaves)
    return eqx.partition(tree, jax.tree.unflatten(structure, moving))


class _Pass:
    """The adjoint of one output. `sweep_at` gives the sweep for any shifts of the parameters."""

    def __init__(self, sweep_at: Callable[[Shifts], Sweep], shifts: Shifts, output: Array) -> None:
        self.sweep_at = sweep_at
        self.shifts = shifts
        self.output = output
        self.sweep = sweep_at(shifts)
        self.segment_size = isqrt(len(self.sweep.inputs.rows))
        assert self.sweep.inputs.itinerary is not None
        self.itinerary = self.sweep.inputs.itinerary

    def _substeps(self, sweep: Sweep, k: Array) -> list[Substep]:
        claim, index = payoff.single(sweep.problem.claim, self.output)
        return sweep.substeps(k, claim, index)

    def _back(self, maps: Maps, k: Array, memory: _Memory) -> _Memory:
        """Take the values back over step k, and note what went into each substep."""
        segment, place = jnp.divmod(k, self.segment_size)
        ends_segment = (place == self.segment_size - 1) | (k == self.sweep.last_swept)
        values = jnp.where(ends_segment, memory.checkpoints[segment + 1], memory.values)
        arguments = []
        for substep in self._substeps(self.sweep, k):
            arguments.append(values)
            values = when(substep.wanted, substep.given(maps), values)
        return memory._replace(
            values=values,
            # Its earlier steps overwrite this, so what stays is the value at the segment's start.
            checkpoints=memory.checkpoints.at[segment].set(values),
            arguments=memory.arguments.at[place].set(jnp.stack(arguments)),
        )

    def _forth(
        self, moving: Maps, still: Maps, k: Array, memory: _Memory, by_maps: Maps
    ) -> tuple[_Memory, Maps]:
        """Take the law forward over step k, and add up the derivatives of its substeps.

        One that applies a shared map is differentiated by that map's `moving` entries, and adds to
        `by_maps`. Any other is differentiated by the parameters themselves.
        """

        def pulled(
            apply: Callable[[T, Array], Array], at: T, j: int, k: Array, carry: tuple[Array, T]
        ) -> tuple[Array, T]:
            weights, total = carry
            _, pull = jax.vjp(apply, at, memory.arguments[k % self.segment_size, j])
            part, weights = pull(weights)
            return weights, _added(total, part)

        def over_map(
            substep: Substep, j: int, turn: Array | int, carry: tuple[Array, Map]
        ) -> tuple[Array, Map]:
            key = substep.key
            assert key is not None

            def apply(entries: Map, values: Array) -> Array:
                return substep.apply(eqx.combine(entries, still[key]), values)

            return pulled(apply, moving[key], j, k + turn, carry)

        def over_other(
            j: int, turn: Array | int, carry: tuple[Array, Shifts]
        ) -> tuple[Array, Shifts]:
            def apply(shifts: Shifts, values: Array) -> Array:
                return self._substeps(self.sweep_at(shifts), k + turn)[j].apply(None, values)

            return pulled(apply, self.shifts, j, k + turn, carry)

        weights = memory.weights
        slopes = memory.slopes
        by_maps = dict(by_maps)
        for j, substep in reversed(list(enumerate(self._substeps(self.sweep, k)))):
            if substep.key is None:
                weights, slopes = _in_place_when(
                    substep.wanted, partial(over_other, j), (weights, slopes)
                )
            else:
                weights, by_maps[substep.key] = _in_place_when(
                    substep.wanted, partial(over_map, substep, j), (weights, by_maps[substep.key])
                )
        return memory._replace(weights=weights, slopes=slopes), by_maps

    def _leg(self, number: Array, memory: _Memory) -> _Memory:
        """Make the visits of one leg. Their maps are differentiated once, for all of them."""
        visits = jnp.asarray(self.itinerary.visits)
        first, end, step = self.itinerary.legs[number]

        def maps_at(shifts: Shifts) -> tuple[Maps, Maps]:
            row = self.sweep.inputs.rows[step]
            return _moving_and_still(self.sweep_at(shifts).diffusion.maps(row))

        moving, pull, still = jax.vjp(maps_at, self.shifts, has_aux=True)
        maps = eqx.combine(moving, still)

        def visit(i: Array, carry: tuple[_Memory, Maps]) -> tuple[_Memory, Maps]:
            code = visits[i]

            def back(turn: Array | int, memory: _Memory) -> _Memory:
                return self._back(maps, code + turn, memory)

            def forth(turn: Array | int, carry: tuple[_Memory, Maps]) -> tuple[_Memory, Maps]:
                return self._forth(moving, still, turn - 1 - code, *carry)

            memory, by_maps = carry
            memory = _in_place_when(code >= 0, back, memory)
            return _in_place_when(code < 0, forth, (memory, by_maps))

        memory, by_maps = jax.lax.fori_loop(first, end, visit, (memory, _zeros_like(moving)))
        (slopes,) = pull(by_maps)
        return memory._replace(slopes=_added(memory.slopes, slopes))

    def _outside_steps(self, shifts: Shifts) -> tuple[Array, Array, Array]:
        """The final values, the weights that read the start, and the part that parity gives."""
        sweep = self.sweep_at(shifts)
        claim, index = payoff.single(sweep.problem.claim, self.output)
        final = jnp.broadcast_to(sweep.final(claim)[index], sweep.space.shape)
        parity_part = jnp.asarray(sweep.parity_part(claim, sweep.problem.maturity))
        return final, sweep.space.weights(), parity_part

    def run(self) -> tuple[Shifts, Array]:
        """The gradient, and the values at time 0."""
        shape = self.sweep.space.shape
        size = self.segment_size
        (final, weights, _), pull = jax.vjp(self._outside_steps, self.shifts)
        last_checkpoint = self.sweep.last_swept // size + 1
        substep_count = len(self._substeps(self.sweep, jnp.zeros((), int)))
        memory = _Memory(
            values=final,
            checkpoints=jnp.zeros((size + 1, *shape)).at[last_checkpoint].set(final),
            arguments=jnp.zeros((size, substep_count, *shape)),
            weights=weights,
            slopes=_zeros_like(self.shifts),
        )
        memory = jax.lax.fori_loop(0, self.itinerary.leg_count, self._leg, memory)
        # The final law weighs a change of the payoff, and the first values one of the start.
        values = memory.checkpoints[0]
        (outside,) = pull((memory.weights, values, jnp.ones(())))
        return _added(memory.slopes, outside), values


class Adjoint(Reversible):
    """The value on one lattice, as a function of the problem."""

    def __init__(self, blueprint: Blueprint, inputs: Inputs) -> None:
        self.blueprint = blueprint
        self.inputs = inputs

    def _sweep(self, problem: Problem) -> Sweep:
        return Sweep(self.blueprint, problem, self.inputs)

    def __call__(self, problem: Problem) -> Array:
        return self._sweep(problem).value()

    def forward_cost(self, problem: Problem) -> float:
        if problem.maturities is not None:
            # The adjoint knows one maturity only, so a surface always takes forward mode.
            return 0.0
        outputs = prod(problem.shape)
        passes = min(outputs, FORWARD_COST) if problem.is_linear else outputs
        return passes / (GRADIENT_COST * outputs)

    def anchors(self, problem: Problem) -> tuple[str, ...]:
        anchored = self._sweep(problem).space.factors.anchored
        return problem.model.parameters.roles.initial if anchored else ()

    def gradient(
        self, moved: Callable[[Shifts], Problem], shifts: Shifts
    ) -> tuple[Array, Shifts, Callable[[Problem], Array]]:
        def of_output(output: Array) -> tuple[Shifts, Array]:
            return _Pass(lambda shifts: self._sweep(moved(shifts)), shifts, output).run()

        problem = moved(shifts)
        slopes, values = stacked(prod(problem.shape), of_output)

        def read_at_start(problem: Problem) -> Array:
            sweep = self._sweep(problem)
            read = values.reshape(len(values), -1) @ sweep.space.weights().ravel()
            return read + jnp.ravel(sweep.parity_part(problem.claim, problem.maturity))

        return read_at_start(problem), slopes, read_at_start


class FromStart(Adjoint):
    """The same, with the operations that may end a path at time 0, on the start itself."""

    def _acted(self, problem: Problem, waiting: Array) -> Array:
        """The value, given that of `waiting` beyond time 0."""
        first_step = None
        if fits_smoothly(problem, self.blueprint):
            first_step = problem.step(self.inputs.rows[0])
        return jnp.asarray(at_start(problem, waiting, Linearity.LINEAR, first_step))

    def __call__(self, problem: Problem) -> Array:
        return self._acted(problem, super().__call__(problem))

    def gradient(
        self, moved: Callable[[Shifts], Problem], shifts: Shifts
    ) -> tuple[Array, Shifts, Callable[[Problem], Array]]:
        waiting, waiting_slopes, read_at_start = super().gradient(moved, shifts)

        def to_first_order(change: Shifts) -> Array:
            changed = waiting
            for name, shift in change.items():
                changed += jnp.tensordot(waiting_slopes[name], shift, shift.ndim)
            return self._acted(moved(_added(shifts, change)), changed)

        value, slopes = value_and_slopes(to_first_order, _zeros_like(shifts), reverse=True)
        return value, slopes, lambda problem: self._acted(problem, read_at_start(problem))
