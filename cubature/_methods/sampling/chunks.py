"""Draw paths chunk by chunk, and add them up in independent groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from cubature._core.compilation import kernel
from cubature._core.noise import Rule
from cubature._core.tracing import is_traced
from cubature._core.types import Numbers, PyTree, State
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, TooLarge
from cubature._methods.paths import cloud, execution
from cubature._methods.paths.drivers import Static, whole
from cubature._methods.paths.dynamics import Dynamics
from cubature._methods.paths.execution import power_of_two
from cubature._methods.paths.rules import rules
from cubature._methods.paths.simulation import Drawn, Paths, Simulation, leaf_cost
from cubature._methods.paths.smoothing import NODE_COUNT
from cubature._methods.paths.step import SchemeStep
from cubature._methods.paths.whole import (
    MAX_BRIDGED,
    Bridge,
    NoiseLayout,
    RandomNumbers,
    bridge,
    values,
)
from cubature._methods.sampling import normals
from cubature._problem.grid import Grid, StepRow, padded
from cubature._problem.problem import Problem, require_forwards
from trees import Branching, Particles, Stream, descend

_CHUNK = 64, 4096  # the fewest paths that are worth a call, and the most that fit the cache
_CACHED = 2**17  # numbers that a chunk may hold
_MAX_DIRECTIONS = 2**22  # dimensions times replicates: half a gigabyte of direction numbers
_MOST_HELD = 2**26  # numbers of one system of particles: half a gigabyte on each thread
_WINDOW = 8  # steps that are drawn for at once, which holds the first levels of `price`


class Design(NamedTuple):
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
    bridge: Bridge
    skipped: int


class _Seeds(NamedTuple):
    """The numbers that decide what is drawn, and may change without compiling."""

    steps: int
    seed: int
    chunks: int  # per group
    each: int  # samples per group
    extra: int  # the first so many groups have one more
    sobol: _Scrambles | None


@dataclass(frozen=True)
class _Draws:
    """The random numbers of a chunk of paths. On a tree they are all uniforms."""

    layout: NoiseLayout
    size: int
    bridged: bool
    time_reversal: bool
    smooth: bool

    def samples(self, seeds: _Seeds, number: Array | int) -> tuple[PyTree, PyTree]:
        """The paths' numbers within their group, and how many that has."""
        group, place = divmod(number, seeds.chunks)
        return place * self.size + np.arange(self.size), seeds.each + (group < seeds.extra)

    def source(self, seeds: _Seeds, number: Array) -> RandomNumbers:
        layout, (group, place), sobol = self.layout, divmod(number, seeds.chunks), seeds.sobol
        columns = layout.normals + layout.uniforms

        def drawn(level: int | Array) -> tuple[Array, Array]:
            if sobol is None:
                stream = Stream.of(seeds.seed).child(group).child(place)
                return _drawn(layout, stream.child(level).bits(columns, self.size))
            directions, shift = (jnp.asarray(part)[group, level] for part in sobol[:2])
            first = sobol.skipped + place * self.size
            return _drawn(layout, normals.sobol(directions, shift, first, self.size))

        def draw(level: Array, numbers: Array) -> Array:
            return numbers.at[level].set(jnp.concatenate(drawn(level)))

        if sobol is None or not self.bridged:
            return drawn
        room = jnp.empty((sobol.shift.shape[1], columns, self.size))
        source = layout.bridged(sobol.bridge, jax.lax.fori_loop(0, seeds.steps, draw, room))
        return layout.both_ways(source, seeds.steps - self.smooth) if self.time_reversal else source

    def on_host(self, seeds: _Seeds, number: int) -> RandomNumbers:
        """The same, drawn for several steps at a time."""
        room = _WINDOW if seeds.sobol is None else seeds.sobol.shift.shape[1]

        @lru_cache(maxsize=1)
        def window(first: int) -> list[np.ndarray]:
            return [*map(np.asarray, _window(self, room, seeds, number, first))]

        return lambda level: tuple(a[level % room] for a in window(level // room * room))


@kernel(static=2, nested=False)
def _window(draws: _Draws, room: int, seeds: _Seeds, number: Array, first: Array) -> PyTree:
    source, count = draws.source(seeds, number), jnp.minimum(room, seeds.steps - first)

    def put(i: Array, found: PyTree) -> PyTree:
        return jax.tree.map(lambda a, row: a.at[i].set(row), found, source(first + i))

    width = draws.size * (1 + draws.time_reversal)
    blank = tuple(jnp.empty((room, rows, width)) for rows in draws.layout[1:])
    return jax.lax.fori_loop(0, count, put, blank)


@kernel(static=1)
def _particles(draws: _Draws, seeds: _Seeds, number: Array) -> Particles:
    index, count = draws.samples(seeds, number)
    stream = Stream.of(seeds.seed).child(number // seeds.chunks)
    return Particles.at_root(stream, count, jnp.minimum(index, count - 1))


def _chosen(
    problem: Problem,
    row: StepRow,
    which: Static[tuple[int, bool]],
    paths: Paths,
    source: Array | Particles,
) -> tuple[Array, Array, Particles | None]:
    """Each path's branch and its new weight. `which` is the points, and if the step is last."""
    (points, last), scheme = which.value, problem.scheme.stepper.scheme
    rule = rules(problem, points)[last]

    def odds(row: StepRow, state: State) -> Array | None:
        if last or rule.points is None or scheme.ito:
            return None
        chart, y = SchemeStep.usual(problem).fields(row).chart, Dynamics(problem).split(state)[0]
        return chart.odds(problem.step(row).length, y, rule.points, scheme.splits)

    choosing = Branching(rule.factors, lambda row, state, choice: (choice, 1.0), odds)
    choice, ratio, particles = descend(choosing, row, paths.state, source)
    return choice, paths.weight * ratio, particles


@dataclass(frozen=True)
class _Chunk:
    """One chunk of paths. It returns the sum of their values, and perhaps of their squares."""

    draws: _Draws
    points: int | None
    branching: bool  # by the tree-based branching algorithm
    squares: bool
    steps: int | None  # unless they may change without compiling

    def __call__(self, problem: Problem, data: tuple[Array, _Seeds], number: Array) -> Array:
        """Compiled whole."""
        rows, seeds = data[0], data[1]._replace(steps=self.steps or data[1].steps)
        return self.summed(self.rules(problem), rows, seeds, number, Simulation.inline(problem))

    def rules(self, problem: Problem) -> tuple[Rule, Rule] | None:
        return None if self.points is None else rules(problem, self.points)

    def summed(
        self,
        rules: tuple[Rule, Rule] | None,
        rows: Numbers,
        seeds: _Seeds,
        number: PyTree,
        simulation: Simulation,
    ) -> PyTree:
        draws, xp = self.draws, simulation.run.xp
        source = (draws.on_host if xp is np else draws.source)(seeds, number)
        index, count = draws.samples(seeds, number)
        if rules is None:
            width = draws.size * (1 + draws.time_reversal)
            found = values(simulation, rows, seeds.steps, width, source)
        else:
            particles = _particles(draws, seeds, number) if self.branching else None
            found = self._on_tree(simulation, rules, rows, seeds.steps, source, particles)

        def total(paid: Array) -> Array:
            if draws.time_reversal:
                paid = (paid[:, : draws.size] + paid[:, draws.size :]) / 2
            paid = xp.where((index < count)[None], paid, 0)
            return xp.concatenate([paid, paid**2] if self.squares else [paid]).sum(axis=1)

        return jax.tree.map(total, found)

    def _on_tree(
        self,
        simulation: Simulation,
        rules: tuple[Rule, Rule],
        rows: Numbers,
        steps: int,
        source: RandomNumbers,
        particles: Particles | None,
    ) -> Float[Array, "outputs paths"]:
        Carry = tuple[Paths, Particles | None]

        def choose(level: Array | int, carry: Carry, last: bool) -> tuple[Drawn, Carry]:
            chosen = simulation.run(_chosen, whole, rows[level], Static((self.points, last)))
            choice, weight, particles = chosen(carry[0], carry[1] or source(level)[1])
            return Drawn.of(rules[last].noise(choice)), (Paths(carry[0].state, weight), particles)

        def step(level: Array, carry: Carry) -> Carry:
            drawn, (paths, particles) = choose(level, carry, False)
            given = rows[level], paths, drawn, rules[0].points
            return cloud.for_particles(simulation, *given, False).advance(*given), particles

        carry = simulation.run.loop(steps - 1, step, (simulation.start(self.draws.size), particles))
        (drawn, (ends, _)), last = choose(steps - 1, carry, True), rules[1]
        given = rows[steps - 1], ends, drawn, last.points
        return cloud.for_particles(simulation, *given, True).finish(
            *given, last.skipped is not None
        )


def _drawn(layout: NoiseLayout, bits: Array) -> tuple[Array, Array]:
    z, u = jnp.split(bits, [layout.normals])
    return normals.normal(z), normals.uniform(u)


def _scrambles(
    draws: _Draws, problem: Problem, grid: Grid, design: Design, room: int
) -> _Scrambles:
    dimension = grid.steps * (draws.layout.normals + draws.layout.uniforms)
    if (
        dimension > normals.MAX_DIMENSION
        or grid.steps > MAX_BRIDGED
        or dimension * design.groups > _MAX_DIRECTIONS
    ):
        raise TooLarge(
            f"steps is {grid.steps}, which needs Sobol dimension {dimension:,} in {design.groups} "
            f"replicates; it serves up to dimension {normals.MAX_DIMENSION:,}, "
            f"{MAX_BRIDGED:,} steps and {_MAX_DIRECTIONS:,} dimensions in all. Use fewer, "
            "or MonteCarlo(samples)."
        )
    directions, shift = normals.scrambles(dimension, design.groups, design.seed)
    places = padded(draws.layout.dealt(grid.steps), room)
    return _Scrambles(
        directions[:, places], shift[:, places], bridge(problem, grid, room), design.skipped
    )


def _room(problem: Problem, grid: Grid, design: Design, fixed: bool) -> int | None:
    """The steps that a chunk's programs should serve, or None if they must know their number.

    Reverse mode must, and where one step is exact no other number will be asked for.
    """
    room = max(power_of_two(grid.steps), _WINDOW)
    heavy = (
        room * problem.model.noises * design.groups > _MAX_DIRECTIONS // 4
    )  # with the spare steps
    known = fixed or heavy or problem.one_step_is_exact
    return None if known else room


def _planned(
    problem: Problem, grid: Grid, readout: Readout, design: Design, context: Context
) -> tuple[_Chunk, _Seeds, int | None]:
    """The chunks, and the steps that their program has room for if they are compiled whole."""
    require_forwards(problem)
    # A scheme that takes no normals is sampled on its own tree.
    points = design.points or (None if problem.scheme.stepper.sampled.normals else 3)
    layout, ways = NoiseLayout.of(problem), 1 + (design.time_reversal and points is None)
    if points is not None:
        layout = NoiseLayout(0, 0, max(len(rule.factors) for rule in rules(problem, points)))
    work = ways * design.samples * (grid.steps + problem.smooth * NODE_COUNT)
    fused, (each, extra) = (
        execution.fuses(problem, readout, work, context),
        divmod(design.samples, design.groups),
    )
    room = _room(problem, grid, design, fixed=context.traced or (fused and readout.differentiates))
    stored = (room or grid.steps) * problem.model.noises * (design.source == "sobol")
    load = max(stored, 2 * leaf_cost(problem), 2 * problem.dim)
    size = int(np.clip(power_of_two(_CACHED / load), *_CHUNK)) // ways
    size = min(size, power_of_two(each + (extra > 0)))
    if problem.mean_field:  # a chunk is then a whole system of particles
        size = (each + (extra > 0) + 1) // 2 * 2  # random bits come in pairs
        if ways * size * max(load, _WINDOW * layout.normals) > _MOST_HELD:
            raise TooLarge(
                f"samples is {design.samples:,}, and a system of {size:,} particles must be held "
                f"whole, which here takes over {_MOST_HELD:,} numbers. Use fewer samples or steps."
            )
    draws = _Draws(layout, size, points is None, ways == 2, problem.smooth)
    squares = design.source == "random" and not (readout.differentiates or problem.mean_field)
    job = _Chunk(draws, points, design.source == "tbba", squares, None if room else grid.steps)
    chunks, room = -(-(each + (extra > 0)) // size), room or grid.steps
    sobol = _scrambles(draws, problem, grid, design, room) if design.source == "sobol" else None
    seeds = _Seeds(grid.steps, design.seed, chunks, each, extra, sobol)
    return job, seeds, room if fused else None


def sample(
    problem: Problem, grid: Grid, readout: Readout, design: Design, context: Context
) -> Estimate:
    job, seeds, room = _planned(problem, grid, readout, design, context)
    counts = seeds.chunks * design.groups, design.groups
    sums: Numbers
    if room is not None:
        data = padded(grid.intervals, room), seeds
        sums = execution.fused(job, readout, problem, data, context, *counts)
    else:
        chunk = partial(job.summed, job.rules(problem), grid.intervals, seeds)
        sums = execution.driven(chunk, readout, problem, context, *counts)
    found = _statistics(sums, design, prod(problem.claim.shape) if job.squares else None)
    return replace(found, paths=(1 + job.draws.time_reversal) * found.paths)


def each_chunk(
    problem: Problem, grid: Grid, design: Design, simulation: Simulation
) -> Iterator[np.ndarray]:
    """Take `simulation` through the chunks of `sample`. After each, say which paths count."""
    job, seeds, _ = _planned(problem, grid, Readout(), design, Context())
    for number in range(seeds.chunks * design.groups):
        job.summed(job.rules(problem), grid.intervals, seeds, number, simulation)
        index, count = job.draws.samples(seeds, number)
        yield np.tile(index < count, 1 + job.draws.time_reversal)


def _statistics(sums: Numbers, design: Design, squares_from: int | None) -> Estimate:
    """The scatter comes from the paths' squares where there are any, and else from the groups."""
    xp, samples = jnp if is_traced(sums) else np, design.samples
    with np.errstate(invalid="ignore", over="ignore"):
        mean = sums.sum(axis=0) / samples
        if squares_from is None:
            counts = (samples - np.arange(design.groups)[:, None] - 1) // design.groups + 1
            rows, freedom = sums / counts, design.groups - 1
            scatter = (counts * (rows - mean[None]) ** 2).sum(axis=0)
        else:
            mean, rows, freedom = mean[:squares_from], None, samples - 1
            scatter = xp.maximum(sums.sum(axis=0)[squares_from:] - samples * mean**2, 0)
        scatter = jax.lax.stop_gradient(scatter) if xp is jnp else scatter
        return Estimate(
            mean, xp.sqrt(scatter / freedom / samples), samples, freedom, replicates=rows
        )
