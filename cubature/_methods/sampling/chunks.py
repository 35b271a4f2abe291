"""Draw paths chunk by chunk, and add them up in independent groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from cubature._core.tracing import is_traced
from cubature._core.types import Numbers, State
from cubature._methods import execution, paths
from cubature._methods.dynamics import Dynamics, leaf_cost
from cubature._methods.estimate import Estimate, Readout, TooLarge
from cubature._methods.execution import power_of_two
from cubature._methods.grid import Grid, padded
from cubature._methods.problem import Problem
from cubature._methods.sampling import normals
from trees import Particles, Stream, descend, widen

_CHUNK = 64, 4096  # the fewest paths that are worth a call, and the most that fit the cache
_CACHED = 2**17  # numbers that a chunk may hold
_MAX_DIRECTIONS = 2**22  # dimensions times replicates: half a gigabyte of direction numbers

Bits = Callable[[int | Array], UInt32[Array, "columns paths"]]  # from a step's number


class Plan(NamedTuple):
    source: str  # "random", "sobol" or "tbba"
    points: int | None  # of the tree that is sampled, or None for Gaussian increments
    samples: int
    groups: int  # independent of each other
    seed: int
    time_reversal: bool = False
    skipped: int = 0  # Sobol points of each group, as many as it takes or none


class _Scrambles(NamedTuple):
    directions: UInt32[Numbers, "groups steps columns 32"]
    shift: UInt32[Numbers, "groups steps columns"]
    bridge: paths.Bridge
    skipped: int


class _Data(NamedTuple):
    """The numbers that may change without compiling."""

    rows: Numbers  # with room for more steps
    steps: int
    seed: int
    chunks: int  # per group
    each: int  # samples per group
    extra: int  # the first so many groups have one more
    sobol: _Scrambles | None


class _Course(NamedTuple):
    """What every path of a chunk goes through."""

    problem: Problem
    rows: Array
    steps: int | Array


@dataclass(frozen=True)
class _Chunk:
    """One chunk of paths. It returns the sum of their values, and perhaps of their squares."""

    source: str
    points: int | None
    size: int
    squares: bool
    time_reversal: bool
    steps: int | None  # unless they may change without compiling

    def columns(self, problem: Problem) -> int:
        """Random numbers per step."""
        if self.points is not None:
            return max(len(rule.factors) for rule in problem.rules(self.points))
        layout = paths.Layout.of(problem)
        return layout.normals + layout.uniforms

    def __call__(self, problem: Problem, data: _Data, number: Array) -> Array:
        group, place = jnp.divmod(number, data.chunks)
        index, count = place * self.size + jnp.arange(self.size), data.each + (group < data.extra)
        stream = Stream.of(data.seed).child(group)
        course = _Course(problem, jnp.asarray(data.rows), self.steps or data.steps)
        if data.sobol is None:
            values = self._pseudo_random(course, stream, place, index, count)
        else:
            values = self._quasi_random(course, data.sobol, group, index[0])
        values = jnp.where((index < count)[None], values, 0)
        return jnp.concatenate([values, values**2] if self.squares else [values]).sum(axis=1)

    def _pseudo_random(
        self, course: _Course, stream: Stream, place: Array, index: Array, count: Array
    ) -> Float[Array, "outputs paths"]:
        def bits(level: int | Array) -> Array:
            return stream.child(place).child(level).bits(self.columns(course.problem), self.size)

        if self.source == "tbba":
            particles = Particles.at_root(stream, count, jnp.minimum(index, count - 1))
            return self._on_tree(course, bits, particles)
        if self.points is not None:
            return self._on_tree(course, bits)
        layout = paths.Layout.of(course.problem)
        return paths.values(*course, self.size, lambda level: _drawn(layout, bits(level)))

    def _quasi_random(
        self, course: _Course, sobol: _Scrambles, group: Array, first: Array
    ) -> Float[Array, "outputs paths"]:
        def bits(level: int | Array) -> Array:
            directions, shift = (jnp.asarray(part)[group, level] for part in sobol[:2])
            return normals.sobol(directions, shift, sobol.skipped + first, self.size)

        if self.points is not None:
            return self._on_tree(course, bits)
        (problem, rows, steps), layout = course, paths.Layout.of(course.problem)

        def draw(level: Array, numbers: Array) -> Array:
            return numbers.at[level].set(jnp.concatenate(_drawn(layout, bits(level))))

        room = jnp.empty((len(rows), self.columns(problem), self.size))
        source = layout.bridged(sobol.bridge, jax.lax.fori_loop(0, steps, draw, room))
        if not self.time_reversal:
            return paths.values(*course, self.size, source)
        source = layout.both_ways(source, steps - problem.smooth)
        forward, backward = jnp.split(paths.values(*course, 2 * self.size, source), 2, axis=1)
        return (forward + backward) / 2

    def _on_tree(
        self, course: _Course, bits: Bits, particles: Particles | None = None
    ) -> Float[Array, "outputs paths"]:
        problem, rows, steps = course
        dynamics, (rule, last) = Dynamics(problem), problem.rules(self.points or 3)
        Carry = tuple[State, Array, Particles | None]

        def source(level: int | Array, particles: Particles | None) -> Array | Particles:
            return normals.uniform(bits(level)) if particles is None else particles

        def step(level: Array, carry: Carry) -> Carry:
            state, weight, particles = carry
            branching = dynamics.branching(rule, rows)
            state, ratio, particles = descend(branching, level, state, source(level, particles))
            return state, weight * ratio, particles

        carry = widen(dynamics.start(), self.size), jnp.ones(self.size), particles
        state, weight, particles = jax.lax.fori_loop(0, steps - 1, step, carry)
        drawn, branching = source(steps - 1, particles), dynamics.last_branching(last)
        return descend(branching, rows[steps - 1], state, drawn)[0] * weight[None]


def _drawn(layout: paths.Layout, bits: Array) -> tuple[Array, Array]:
    z, u = jnp.split(bits, [layout.normals])
    return normals.normal(z), normals.uniform(u)


def _scrambles(job: _Chunk, problem: Problem, grid: Grid, plan: Plan, room: int) -> _Scrambles:
    dimension = grid.steps * job.columns(problem)
    if (
        dimension > normals.MAX_DIMENSION
        or grid.steps > paths.MAX_BRIDGED
        or dimension * plan.groups > _MAX_DIRECTIONS
    ):
        raise TooLarge(
            f"steps is {grid.steps}, which needs Sobol dimension {dimension:,} in {plan.groups} "
            f"replicates; it serves up to dimension {normals.MAX_DIMENSION:,}, "
            f"{paths.MAX_BRIDGED:,} steps and {_MAX_DIRECTIONS:,} dimensions in all. Use fewer, "
            "or MonteCarlo(samples)."
        )
    directions, shift = normals.scrambles(dimension, plan.groups, plan.seed)
    places = np.arange(dimension).reshape(grid.steps, -1)
    places = padded(places if job.points else paths.Layout.of(problem).dealt(grid.steps), room)
    bridge = paths.bridge(problem, grid, room)
    return _Scrambles(directions[:, places], shift[:, places], bridge, plan.skipped)


def sample(problem: Problem, grid: Grid, readout: Readout, plan: Plan) -> Estimate:
    paths.require_no_exercise(problem)
    # A scheme that takes no normals is sampled on its own tree.
    points = plan.points or (None if problem.stepper.sampled.normals else 3)
    each, extra = divmod(plan.samples, plan.groups)
    shared = execution.room(problem, grid, readout)
    if shared and shared * problem.model.noises * plan.groups > _MAX_DIRECTIONS // 4:
        shared = None  # the spare steps' direction numbers would weigh too much
    room = shared or grid.steps
    stored = room * problem.model.noises * (plan.source == "sobol")
    load = max(stored, 2 * leaf_cost(problem), 2 * problem.dim)
    ways = 1 + (plan.time_reversal and points is None)
    size = int(np.clip(power_of_two(_CACHED / load), *_CHUNK)) // ways
    size = min(size, power_of_two(each + (extra > 0)))
    squares = plan.source == "random" and not readout.differentiates
    job = _Chunk(plan.source, points, size, squares, ways == 2, None if shared else grid.steps)
    chunks = -(-(each + (extra > 0)) // size)
    sobol = _scrambles(job, problem, grid, plan, room) if plan.source == "sobol" else None
    data = _Data(padded(grid.intervals, room), grid.steps, plan.seed, chunks, each, extra, sobol)
    sums = execution.run(job, readout, problem, data, chunks * plan.groups, plan.groups)
    found = _statistics(sums, plan, prod(problem.claim.shape) if squares else None)
    return replace(found, paths=ways * found.paths)


def _statistics(sums: Numbers, plan: Plan, squares_from: int | None) -> Estimate:
    """The scatter comes from the paths' squares where there are any, and else from the groups."""
    xp, samples = jnp if is_traced(sums) else np, plan.samples
    with np.errstate(invalid="ignore", over="ignore"):
        mean = sums.sum(axis=0) / samples
        if squares_from is None:
            counts = (samples - np.arange(plan.groups)[:, None] - 1) // plan.groups + 1
            rows, freedom = sums / counts, plan.groups - 1
            scatter = (counts * (rows - mean[None]) ** 2).sum(axis=0)
        else:
            mean, rows, freedom = mean[:squares_from], None, samples - 1
            scatter = xp.maximum(sums.sum(axis=0)[squares_from:] - samples * mean**2, 0)
        scatter = jax.lax.stop_gradient(scatter) if xp is jnp else scatter
        return Estimate(
            mean, xp.sqrt(scatter / freedom / samples), samples, freedom, replicates=rows
        )
