"""Take sampled paths through their steps chunk by chunk, and add them up in independent groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.noise import Rule
from cubature._core.tracing import ByValue, is_traced
from cubature._core.types import Numbers, State
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, TooLarge
from cubature._methods.paths import execution, mean_field
from cubature._methods.paths.dynamics import Dynamics, SchemeStep
from cubature._methods.paths.execution import power_of_two
from cubature._methods.paths.rules import rules
from cubature._methods.paths.runners import PathArray, Static, whole_problem
from cubature._methods.paths.simulation import Drawn, Paths, Simulation, Sums, leaf_cost
from cubature._methods.paths.smoothing import NODE_COUNT
from cubature._methods.paths.whole import MAX_BRIDGED, NoiseLayout, RandomNumbers, bridge, followed
from cubature._methods.sampling import turning
from cubature._methods.sampling.draws import (
    MAX_DIMENSION,
    WINDOW,
    Draws,
    Scrambles,
    Seeds,
    first_normals,
    first_particles,
    group_size,
    scrambles,
)
from cubature._methods.sampling.turning import Turn
from cubature._problem.advice import require_forwards, require_ordinary
from cubature._problem.grid import Grid, StepRow, padded
from cubature._problem.initial import Atoms, Cloud, InitialLaw
from cubature._problem.problem import Problem
from trees import Branching, Particles, descend

T = TypeVar("T")

# Fewer paths than this are not worth a call.
_FEWEST_PATHS = 64
# A chunk fits the cache if it has no more paths than this, and holds no more numbers than this.
_MOST_PATHS = 4096
_CACHED_NUMBERS = 2**17
# With this many dimensions times replicates, the direction numbers take half a gigabyte.
_MAX_DIRECTIONS = 2**22
# A system of particles is held whole. This many numbers take half a gigabyte on each thread.
_MOST_HELD = 2**26


class Design(NamedTuple):
    """What a sampler asks for."""

    # It is "random", "sobol" or "tbba".
    source: str
    # The tree that is sampled has so many points. With None the increments are Gaussian.
    points: int | None
    samples: int
    # The groups are independent of each other.
    groups: int
    seed: int
    time_reversal: bool = False
    # Each group leaves out so many Sobol points: as many as it takes, or none.
    skipped: int = 0
    turned: bool = False


def _chosen(
    problem: Problem,
    row: StepRow,
    points: Static[int],
    last: Static[bool],
    paths: Paths,
    source: Array | Particles,
) -> tuple[Array, Array, Particles | None]:
    """Each path's branch on a tree, its new weight, and the particles if they chose it."""
    scheme = problem.scheme.stepper.scheme
    usual_rule, last_rule = rules(problem, points.value)
    rule = last_rule if last.value else usual_rule

    def odds(row: StepRow, state: State) -> Array | None:
        if last.value or rule.points is None or scheme.ito:
            return None
        chart = SchemeStep.usual(problem).fields(row).chart
        y, _ = Dynamics(problem).split(state)
        step = problem.step(row)
        return chart.odds(step.start, step.length, y, rule.points, scheme.splits)

    # The children of this tree are the choices themselves. The step is taken afterwards.
    choosing = Branching(rule.factors, lambda row, state, choice: (choice, 1.0), odds)
    choice, ratio, particles = descend(choosing, row, paths.state, source)
    return choice, paths.weight * ratio, particles


class _Walkers(NamedTuple):
    """Paths on a tree, with their particles if the branching algorithm guides them."""

    paths: Paths
    particles: Particles | None


@dataclass(frozen=True)
class _Chunk:
    """One chunk of paths. It returns the sum of their values, and perhaps of their squares."""

    draws: Draws
    points: int | None
    # The tree-based branching algorithm chooses the paths.
    branching: bool
    squares: bool
    # It is None if the steps may change without compiling.
    steps: int | None
    initial: InitialLaw | None

    def __call__(self, problem: Problem, data: tuple[Array, Seeds], number: Array) -> Sums:
        """Compiled whole."""
        rows, seeds = data
        if self.steps is not None:
            seeds = seeds._replace(steps=self.steps)
        simulation = Simulation.inline(problem)
        values, tally = self.summed(self.rules(problem), rows, seeds, [number], simulation)
        return Sums(values[:, 0], tally)

    def rules(self, problem: Problem) -> tuple[Rule, Rule] | None:
        return None if self.points is None else rules(problem, self.points)

    def summed(
        self,
        rules: tuple[Rule, Rule] | None,
        rows: Numbers,
        seeds: Seeds,
        numbers: Sequence[int | Array],
        simulation: Simulation,
    ) -> Sums:
        """A column for each of these chunks, whose paths lie side by side."""
        draws = self.draws
        xp = simulation.run.xp
        small = simulation.is_small

        def side_by_side(parts: Sequence[T]) -> T:
            return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: xp.hstack(a), *parts)

        if simulation.on_host:
            samples = [draws.on_host(seeds, int(number), small) for number in numbers]
        else:
            samples = [draws.inline(seeds, jnp.asarray(number)) for number in numbers]

        def source(level: int | Array) -> tuple[PathArray, PathArray]:
            return side_by_side([each.source(level) for each in samples])

        cloud = None
        if self.initial:
            points = np.hstack([self._starts(seeds, int(number), small) for number in numbers])
            cloud = Cloud(points, np.ones(points.shape[1]))
        paths = simulation.start(len(numbers) * draws.size * draws.ways, tallied=True, cloud=cloud)
        if samples[0].weight is not None:
            paths = paths._replace(weight=side_by_side([each.weight for each in samples]))
        if rules is None:
            paths, found = followed(simulation, rows, seeds.steps, paths, source)
        else:
            particles = None
            if self.branching:
                particles = side_by_side(
                    [first_particles(draws, seeds, k, small=small) for k in numbers]
                )
            walkers = _Walkers(paths, particles)
            paths, found = self._on_tree(simulation, rules, rows, seeds.steps, source, walkers)
        # A group's last chunk may reach beyond its samples.
        counted = xp.stack([draws.counted(seeds, number) for number in numbers])
        tally = simulation.tally(
            rows[seeds.steps - 1], paths, found, xp.tile(counted, draws.ways).ravel()
        )

        def total(paid: Array) -> Array:
            paid = paid.reshape(len(paid), len(numbers), draws.ways, draws.size)
            paid = xp.where(counted[None], paid.sum(axis=2) / draws.ways, 0.0)
            if self.squares:
                paid = xp.concatenate([paid, paid**2])
            return paid.sum(axis=2)

        return Sums(jax.tree.map(total, found), tally)

    def _starts(self, seeds: Seeds, number: int, small: bool) -> np.ndarray:
        assert self.initial
        count = self.initial.normals
        z = np.zeros((0, self.draws.size))
        if count:
            z = np.asarray(first_normals(self.draws.size, count, seeds, number, small=small))
        return np.tile(self.initial.at(z), self.draws.ways)

    def _on_tree(
        self,
        simulation: Simulation,
        rules: tuple[Rule, Rule],
        rows: Numbers,
        steps: int,
        source: RandomNumbers,
        walkers: _Walkers,
    ) -> tuple[Paths, PathArray]:
        """As `followed`, for paths that choose a branch at each step."""
        usual_rule, last_rule = rules

        def choose(level: Array | int, walkers: _Walkers, last: bool) -> tuple[Drawn, _Walkers]:
            chosen = simulation.run(
                _chosen, whole_problem, rows[level], Static(self.points), Static(last)
            )
            rule = last_rule if last else usual_rule
            guide: PathArray = walkers.particles
            if guide is None:
                _, uniforms = source(level)
                guide = uniforms[: len(rule.factors)]
            choice, weight, particles = chosen(walkers.paths._replace(met_edge=None), guide)
            weighted = walkers.paths._replace(weight=weight)
            return Drawn.of(rule.noise(choice)), _Walkers(weighted, particles)

        def step(level: Array, walkers: _Walkers) -> _Walkers:
            drawn, (paths, particles) = choose(level, walkers, last=False)
            row = rows[level]
            points = usual_rule.points
            coupled = mean_field.for_particles(simulation, row, paths, drawn, points, last=False)
            return _Walkers(coupled.advance(row, paths, drawn, points), particles)

        walkers = simulation.run.loop(steps - 1, step, walkers)
        drawn, (paths, _) = choose(steps - 1, walkers, last=True)
        row = rows[steps - 1]
        points = last_rule.points
        coupled = mean_field.for_particles(simulation, row, paths, drawn, points, last=True)
        paid = coupled.finish(row, paths, drawn, points, turned=last_rule.skipped is not None)
        return walkers.paths, paid


class _Plan(NamedTuple):
    chunk: _Chunk
    seeds: Seeds
    fused: bool
    # All the paths together take about so many steps.
    steps: int
    # The chunk's programs serve up to so many steps.
    room: int


def _initial(problem: Problem, design: Design) -> InitialLaw | None:
    """A tree is sampled with its own first level."""
    if problem.initial is None or design.points is None:
        return problem.initial
    return InitialLaw([Atoms(problem.initial.rule(design.points))])


def _scrambles(
    layout: NoiseLayout, problem: Problem, grid: Grid, design: Design, room: int, context: Context
) -> Scrambles:
    law = _initial(problem, design)
    first = law.normals if law else 0
    dimension = first + grid.steps * layout.columns
    if (
        dimension > MAX_DIMENSION
        or grid.steps > MAX_BRIDGED
        or dimension * design.groups > _MAX_DIRECTIONS
    ):
        raise TooLarge(
            f"steps is {grid.steps}, which needs Sobol dimension {dimension:,} in {design.groups} "
            f"replicates; it serves up to dimension {MAX_DIMENSION:,}, "
            f"{MAX_BRIDGED:,} steps and {_MAX_DIRECTIONS:,} dimensions in all. Use fewer, "
            "or MonteCarlo(samples)."
        )
    directions, shift = scrambles(dimension, design.groups, design.seed)
    places = first + padded(layout.dealt(grid.steps), room)
    turn = None
    if design.turned and layout.increments:
        context.require_numbers("turned Sobol points", "Leave turned out.")
        require_ordinary(problem, "Sobol(turned=True)")
        key = Turn, ByValue(problem), grid, room
        turn = context.memory.get(key, lambda: turning.turn(problem, grid, room))
    halvings = bridge(problem, grid, room)
    found = Scrambles(directions[:, places], shift[:, places], halvings, design.skipped, turn)
    return found._replace(first=(directions[:, :first], shift[:, :first])) if first else found


def _room(grid: Grid) -> int:
    """The grid's steps, rounded up so that few sizes of program compile."""
    return max(power_of_two(grid.steps), WINDOW)


def _spare_room(problem: Problem, grid: Grid, design: Design, reverse_mode: bool) -> int | None:
    """The steps that a chunk's programs should serve, or None if they must know their number.

    Reverse mode must, and where one step is exact no other number will be asked for. Nor is there
    room to spare if the direction numbers of the spare steps would take much memory.
    """
    room = _room(grid)
    heavy = room * problem.model.noises * design.groups > _MAX_DIRECTIONS // 4
    if reverse_mode or heavy or problem.one_step_is_exact:
        return None
    return room


def _numbers_per_path(problem: Problem, design: Design, room: int) -> int:
    bridged = room * problem.model.noises if design.source == "sobol" else 0
    return max(bridged, 2 * leaf_cost(problem), 2 * problem.dim)


def _full_chunk(per_path: int) -> int:
    return int(np.clip(power_of_two(_CACHED_NUMBERS / per_path), _FEWEST_PATHS, _MOST_PATHS))


def _chunk_size(
    problem: Problem, design: Design, layout: NoiseLayout, per_path: int, full: int, ways: int
) -> int:
    """The samples in a chunk, each of which gives `ways` paths."""
    largest_group = -(-design.samples // design.groups)
    if not problem.mean_field:
        return min(full // ways, power_of_two(largest_group))
    # A chunk is a whole system of particles. Its size is even, as random bits come in pairs.
    size = largest_group + largest_group % 2
    if ways * size * max(per_path, WINDOW * layout.normals) > _MOST_HELD:
        raise TooLarge(
            f"samples is {design.samples:,}, and a system of {size:,} particles must be held "
            f"whole, which here takes over {_MOST_HELD:,} numbers. Use fewer samples or steps."
        )
    return size


def _planned(
    problem: Problem, grid: Grid, readout: Readout, design: Design, context: Context
) -> _Plan:
    require_forwards(problem)
    points = design.points
    if points is None and not problem.scheme.stepper.sampled.normals:
        # A scheme that takes no normals is sampled on its own tree.
        points = 3
    if points is None:
        layout = NoiseLayout.of(problem)
    else:
        factors = max(len(rule.factors) for rule in rules(problem, points))
        stepper = problem.scheme.stepper
        unused = max(len(stepper.sampled.choices) - len(stepper.on_tree.choices), 0)
        layout = NoiseLayout(increments=0, normals=0, uniforms=factors + unused)
    time_reversal = design.time_reversal and points is None
    ways = 2 if time_reversal else 1

    steps_per_path = grid.steps + NODE_COUNT if problem.smooth else grid.steps
    steps = ways * design.samples * steps_per_path
    fused = execution.fuses(problem, readout, steps, context)
    spare_room = _spare_room(problem, grid, design, reverse_mode=context.traced)
    room = spare_room or grid.steps

    per_path = _numbers_per_path(problem, design, room)
    full = _full_chunk(per_path)
    size = _chunk_size(problem, design, layout, per_path, full, ways)
    draws = Draws(
        layout,
        size,
        most=size if problem.mean_field else full // ways,
        bridged=points is None,
        time_reversal=time_reversal,
        smooth=problem.smooth,
    )
    chunk = _Chunk(
        draws,
        points,
        branching=design.source == "tbba",
        squares=design.source == "random" and not (readout.differentiates or problem.mean_field),
        steps=None if spare_room else grid.steps,
        initial=_initial(problem, design),
    )
    chunks = -(-design.samples // (design.groups * size))
    sobol = None
    if design.source == "sobol":
        sobol = _scrambles(layout, problem, grid, design, room, context)
    seeds = Seeds(grid.steps, design.seed, chunks, design.samples, design.groups, sobol)
    return _Plan(chunk, seeds, fused, steps, room)


def sample(
    problem: Problem, grid: Grid, readout: Readout, design: Design, context: Context
) -> Estimate:
    """The mean of the readout over the design's paths, with its standard error."""
    chunk, seeds, fused, steps, room = _planned(problem, grid, readout, design, context)
    chunks = seeds.chunks * design.groups
    if fused:
        data = (padded(grid.intervals, room), seeds)
        sums, tally = execution.fused(chunk, problem, data, context, chunks, design.groups)
    else:
        summed = partial(chunk.summed, chunk.rules(problem), grid.intervals, seeds)
        reading = execution.Reading.of(problem, readout, steps)
        # Short chunks share their calls. A system of particles must stay by itself.
        together = chunk.draws.most // chunk.draws.size
        sums, tally = execution.from_host(summed, reading, context, chunks, design.groups, together)
    found = _statistics(sums, design, prod(problem.claim.shape) if chunk.squares else None)
    return replace(found, paths=chunk.draws.ways * found.paths, tally=tally)


def each_chunk(
    problem: Problem, grid: Grid, design: Design, simulation: Simulation
) -> Iterator[np.ndarray]:
    """Take `simulation` through the chunks of `sample`. After each, say which paths count."""
    chunk, seeds, *_ = _planned(problem, grid, Readout(), design, Context())
    for number in range(seeds.chunks * design.groups):
        chunk.summed(chunk.rules(problem), grid.intervals, seeds, [number], simulation)
        yield np.tile(chunk.draws.counted(seeds, number), chunk.draws.ways)


@dataclass(frozen=True)
class PlainDraws:
    """Bridged Sobol points, chunk by chunk, for a method that takes the steps itself."""

    draws: Draws
    seeds: Seeds
    small: bool

    @classmethod
    def of(
        cls, problem: Problem, grid: Grid, samples: int, groups: int, seed: int, small: bool
    ) -> "PlainDraws":
        design = Design("sobol", None, samples, groups, seed)
        layout = NoiseLayout.of(problem)
        room = _room(grid)
        full = _full_chunk(_numbers_per_path(problem, design, room))
        size = min(full, samples // groups)
        sobol = _scrambles(layout, problem, grid, design, room, Context())
        seeds = Seeds(grid.steps, seed, samples // (groups * size), samples, groups, sobol)
        draws = Draws(layout, size, most=full, bridged=True, time_reversal=False, smooth=False)
        return cls(draws, seeds, small)

    @property
    def size(self) -> int:
        return self.draws.size

    @property
    def per_group(self) -> int:
        return self.seeds.chunks * self.size

    @property
    def chunks(self) -> int:
        return self.seeds.chunks * self.seeds.groups

    def chunks_of(self, group: int) -> range:
        return range(group * self.seeds.chunks, (group + 1) * self.seeds.chunks)

    def source(self, number: int) -> RandomNumbers:
        return self.draws.on_host(self.seeds, number, self.small).source


def _statistics(sums: Numbers, design: Design, squares_from: int | None) -> Estimate:
    """The scatter comes from the paths' squares where there are any, and else from the groups."""
    xp = jnp if is_traced(sums) else np
    samples = design.samples
    with np.errstate(invalid="ignore", over="ignore"):
        total = sums.sum(axis=0)
        if squares_from is None:
            mean = total / samples
            group_sizes = group_size(samples, design.groups, np.arange(design.groups)[:, None])
            replicates = sums / group_sizes
            freedom = design.groups - 1
            scatter = (group_sizes * (replicates - mean[None]) ** 2).sum(axis=0)
        else:
            mean = total[:squares_from] / samples
            replicates = None
            freedom = samples - 1
            scatter = xp.maximum(total[squares_from:] - samples * mean**2, 0)
        if xp is jnp:
            # The root of a scatter of zero has no derivative.
            scatter = jax.lax.stop_gradient(scatter)
        stderr = xp.sqrt(scatter / freedom / samples)
    return Estimate(mean, stderr, samples, freedom, replicates=replicates)
