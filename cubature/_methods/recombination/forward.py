"""The forward pass of recombination: branch every node, then reduce the cloud patch by patch."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import kernel, materialize
from cubature._core.noise import Rule
from cubature._core.progress import Progress
from cubature._core.types import Numbers, State
from cubature._graph.expression import Roughness
from cubature._methods.estimate import LevelReport, TooLarge
from cubature._methods.paths import mean_field
from cubature._methods.paths.dynamics import Dynamics
from cubature._methods.paths.rules import rules
from cubature._methods.paths.runners import whole_problem
from cubature._methods.paths.simulation import Drawn, Paths, Simulation
from cubature._methods.recombination import clouds, scales
from cubature._problem.averaging import forecasts
from cubature._problem.grid import Grid, GridStep, StepRow
from cubature._problem.initial import Cloud
from cubature._problem.problem import Problem
from trees import recombine_patches

# A level with this many children takes about a gigabyte while it is reduced.
MAX_CHILDREN = 4_000_000
# A node whose weight times growth is below this cannot change a digit, and is dropped.
_NEGLIGIBLE = 1e-18
# A branch that is all but shut still matters to derivatives. So in that test each child has this
# share of its parent's weight besides its own.
_SHUT = 1e-6
# This many children are made at a time.
_BLOCK = 2**16
# A cloud needs this many points per moment before it is worth cutting into patches.
_POINTS_PER_MOMENT = 12
# A cloud's Gauss rule has this many nodes, and so many more for each digit of the tolerance.
_GAUSS_NODES = 24
_GAUSS_NODES_PER_DIGIT = 6
# Curvature is read from nodes that lie this share of one step's deviation apart.
_GRAIN = 0.8


class BlowUp(Exception):
    """A state that matters is not finite."""


@dataclass(frozen=True)
class Reduction:
    """All that compiled code needs to know of the method."""

    points: int | tuple[int, ...]
    sparse: bool
    degree: int
    # The kink of early exercise is rounded off.
    soft: bool = False
    with_z: bool = False
    split: clouds.Split | None = field(default=None, compare=False)

    def rules(self, problem: Problem) -> tuple[Rule, Rule]:
        return rules(problem, self.points, self.sparse)

    def branches(self, problem: Problem) -> int:
        return self.rules(problem)[0].size

    def moments(self, problem: Problem) -> int:
        return comb(problem.dim + self.degree, self.degree)


@dataclass(frozen=True)
class Generation:
    """The nodes of one level."""

    # They have the shape (dim, nodes), and lie in the scheme's chart.
    states: np.ndarray
    weights: np.ndarray
    # This is each node's number among the children, counted branch by branch.
    origin: np.ndarray
    report: LevelReport
    # Each node lies in this patch, unless the level was left whole.
    patch: np.ndarray | None = None
    # Each child lay in this patch, or has -1 if it was dropped. The shape is (branches, parents).
    label: np.ndarray | None = None


class _Children(NamedTuple):
    """Those of one level, as (branches, parents) arrays; the first two have a leading axis."""

    states: np.ndarray
    coordinates: np.ndarray
    weights: np.ndarray
    growth: np.ndarray
    spread: np.ndarray


def way_out(problem: Problem) -> str:
    """What to do about a problem that is too large."""
    return "use Tree(sparse=True) on few dates" if problem.needs_induction else "use Sobol(samples)"


def _digits(tolerance: float) -> float:
    """Those that a tolerance asks for, up to the 16 of a float."""
    return float(np.clip(-np.log10(tolerance), 0, 16))


def first_level(problem: Problem, tolerance: float) -> Cloud | None:
    """The rule for an initial law. It grows with the digits, so a looser run shows its error."""
    if (law := problem.initial) is None:
        return None
    nodes = _GAUSS_NODES / 2 + _GAUSS_NODES_PER_DIGIT * _digits(tolerance)
    return law.rule(max(round(nodes / max(law.axes, 1) ** 2), 3))


def whole_levels(reduction: Reduction, problem: Problem, grid: Grid) -> int:
    """The first level to recombine: a cloud too sparse to cut could carry no polynomials."""
    if problem.nature.driven or (problem.initial and problem.initial.axes):
        return 1
    enough = _POINTS_PER_MOMENT * reduction.moments(problem)
    first = int(np.ceil(np.log(enough) / np.log(max(reduction.branches(problem), 2))))
    # Gamma needs a polynomial between the root and the first decision.
    if problem.nature.free_boundary:
        first = min(first, int(np.argmax(grid.columns.date)))
    return max(first, 1)


def _time_to_kink(problem: Problem, interval: GridStep) -> Array:
    """The time from the end of a step to the next kink in the value."""
    if problem.nature.stops:
        # Between dates it is the same for all steps, so that the coordinates stand still.
        remaining = problem.operations.spacing
    else:
        remaining = 1 - interval.start - interval.length
    return jnp.maximum(remaining, interval.length / 2) * problem.maturity


def locate(dynamics: Dynamics, row: StepRow, state: State) -> Array:
    """Coordinates at the end of a step. Averages give way to forecasts of their end values."""
    problem = dynamics.problem
    y, averages = dynamics.split(state)
    x = dynamics.chart.unclipped(y)
    time_to_kink = _time_to_kink(problem, GridStep(*row))
    placed = problem.model.geometry().coordinates(x, time_to_kink, problem.maturity)
    if not problem.claim.average.size:
        return placed
    forecast = forecasts(problem.step(row), dynamics.chart.natural(y), averages)
    return jnp.concatenate([placed, forecast])


@kernel(nested=False)
def _root(problem: Problem, spots: Numbers) -> tuple[State, Array]:
    """The initial state, and the coordinates of these levels of the spot."""
    floor = problem.model.facts().floor()
    if floor is not None:
        # A logarithm has no value on the floor itself.
        spots = jnp.maximum(spots, floor + 1e-100)
    x = jnp.tile(problem.model.start()[:, None], len(spots)).at[0].set(spots)
    placed = problem.model.geometry().coordinates(x, 0.0, problem.maturity)
    dynamics = Dynamics(problem)
    return dynamics.stored(dynamics.start()), placed[0]


def _described(problem: Problem, row: StepRow, children: Paths) -> Array:
    """The rows of `_Children`, one under another."""
    dynamics = Dynamics(problem)
    geometry = problem.model.geometry()
    x, _ = dynamics.observe(children.state)
    placed = locate(dynamics, row, children.state)
    spread = geometry.spread(x, _time_to_kink(problem, GridStep(*row)), problem.maturity)
    single_rows = [a[None] for a in (children.weight, geometry.growth(x), spread)]
    return jnp.concatenate(materialize([*dynamics.stored(children.state), placed, *single_rows]))


def _columns(rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Of a (rows, branches, parents) array, the children with these numbers."""
    return rows.reshape(len(rows), -1).take(numbers, axis=1)


def _alive(children: _Children, parent_weights: np.ndarray) -> np.ndarray:
    """Which children matter. Those must be finite."""
    negligible = (children.weights + _SHUT * parent_weights) * children.growth < _NEGLIGIBLE
    alive = ~negligible
    # A sum is finite only if all its terms are.
    total = (children.states + children.coordinates).sum(axis=0)
    total += children.weights + children.growth + children.spread
    if not alive.any() or not np.isfinite(total[alive]).all():
        raise BlowUp
    return alive


class Growth:
    """The levels of one recombined tree.

    `labels` keeps every child's patch. `curved` keeps the first patches wide enough for gamma.
    """

    def __init__(
        self,
        reduction: Reduction,
        tolerance: float,
        problem: Problem,
        grid: Grid,
        labels: bool = False,
        curved: bool = False,
    ) -> None:
        self.reduction = reduction
        self.tolerance = tolerance
        self.problem = problem
        self.grid = grid
        self.simulation = Simulation.from_host(problem, np.inf)
        self._labels = labels
        self._curved = curved
        self._rule, self._last_rule = reduction.rules(problem)
        self._first_reduced = whole_levels(reduction, problem, grid)
        self._logarithmic = problem.model.geometry().logarithmic

        focus = problem.claim.kinks.focus
        outer_kinks = np.ones(2)
        if focus is not None:
            outer_kinks = np.array([np.min(focus.levels), np.max(focus.levels)])
        root, placed_kinks = jax.device_get(_root(problem, outer_kinks, small=True))
        self.roots = first_level(problem, tolerance)
        if self.roots is not None:
            root = self.simulation.stored(self.simulation.start(cloud=self.roots))
        self._root = np.concatenate(root)
        # A level's states are one array. These are the rows at which its blocks begin.
        self._cuts = np.cumsum([len(block) for block in root])[:-1]
        self._kinks = None
        if focus is not None:
            self._kinks = outer_kinks if focus.on_average else placed_kinks

    def levels(self, depth: int, progress: Progress) -> Iterator[Generation]:
        """The root and the next `depth` levels."""
        weights = np.ones(1) if self.roots is None else self.roots.weights
        count = len(weights)
        report = LevelReport(0.0, children=count, points=count, patches=0, residual=0.0)
        level = Generation(self._root, weights, np.zeros(count, int), report)
        yield level
        for k in range(1, depth + 1):
            children = self._children(level, k)
            count = children.weights.size
            time = float(self.grid.fractions[k] * self.problem.maturity)
            report = LevelReport(time, children=count, points=count, patches=0, residual=0.0)
            if k < self._first_reduced:
                states = children.states.reshape(-1, count)
                level = Generation(states, children.weights.ravel(), np.arange(count), report)
            else:
                level = self._reduced(children, level.weights, k, report)
                if self.problem.mean_field:
                    level = self._with_means(level, children, k)
                progress.report(k / depth)
            yield level

    def paths(self, states: np.ndarray, weights: np.ndarray) -> Paths:
        """Nodes as the simulation takes them."""
        stored = np.split(states.reshape(len(states), -1), self._cuts)
        return Paths(self.simulation.opened(tuple(stored)).state, weights.ravel())

    def natural(self, states: np.ndarray) -> np.ndarray:
        """With any averages so far, under the model's coordinates."""
        x = self.simulation.natural(self.paths(states, np.ones(1)))
        averages = states[len(states) - self.problem.claim.average.size :]
        return np.vstack([x, averages])

    def value(self, level: Generation) -> np.ndarray:
        """The expectation, from the level before maturity."""
        rule = self._last_rule
        row = self.grid.intervals[-1]
        most = _BLOCK // self.simulation.leaf_cost
        with np.errstate(invalid="ignore", over="ignore"):
            simulation = self._leaving(level, row)
            values = [
                simulation.last_values(rule, row, nodes, most)
                for nodes in self._nodes(level, most // rule.size)
            ]
            return np.hstack(values) @ level.weights

    def _nodes(self, level: Generation, most: int) -> Iterator[Paths]:
        """Those of a level, so many at a time, each with the weight 1."""
        size = max(most, 1)
        for first in range(0, len(level.weights), size):
            stored = np.split(level.states[:, first : first + size], self._cuts)
            yield self.simulation.opened(tuple(stored))

    def _leaving(self, level: Generation, row: StepRow) -> Simulation:
        """The simulation of the step that leaves a level, on which a mean field depends."""
        nodes = self.paths(level.states, level.weights)
        return mean_field.for_tree(self.simulation, self._rule, row, nodes)

    def _children(self, level: Generation, k: int) -> _Children:
        """Level k before it is reduced, from the level above."""
        rule = self._rule
        count = rule.size * len(level.weights)
        if count > MAX_CHILDREN:
            raise TooLarge(
                f"level {k} of the recombined tree would have {count:,} nodes before reduction, "
                f"and the limit is {MAX_CHILDREN:,}. Raise tolerance from {self.tolerance:g}, "
                f"lower points from {self.reduction.points}, or {way_out(self.problem)}."
            )
        row = self.grid.intervals[k - 1]
        simulation = self._leaving(level, row)

        def described(paths: Paths, drawn: Drawn) -> Array:
            children = simulation.advance(row, paths, drawn, rule.points)
            return simulation.run(_described, whole_problem, row)(children)

        parts = [
            simulation.over_branches(rule, described, nodes)
            for nodes in self._nodes(level, _BLOCK // rule.size)
        ]
        rows = np.concatenate(parts, axis=-1).swapaxes(0, 1)
        dim = self.problem.dim
        states, coordinates, (weights, growth, spread) = np.split(rows, [dim, 2 * dim])
        return _Children(states, coordinates, weights * level.weights, growth, spread)

    def _reduced(
        self, children: _Children, parent_weights: np.ndarray, k: int, report: LevelReport
    ) -> Generation:
        """Level k, cut down to a few points on each patch."""
        with np.errstate(invalid="ignore", over="ignore"):
            alive = _alive(children, parent_weights)
            if rule := self._gauss_rule(children.states[0][alive], children.weights[alive]):
                nodes, weights = rule
                report = report._replace(points=len(nodes), patches=1)
                return Generation(nodes[None], weights, np.zeros(0, int), report)
            cloud = scales.Cloud(
                children.coordinates,
                np.where(alive, children.weights, 0),
                np.where(alive, children.spread, 0),
                children.growth,
            )
            interval = GridStep(*self.grid.intervals[k - 1])
            scaled = scales.scaled(
                self.problem, interval, self._horizon(k), cloud, self._kinks, self._logarithmic
            )
        living = np.flatnonzero(alive)
        weights = np.maximum(children.weights[alive], clouds.LEAST_WEIGHT)
        grain = 0.0
        if self._curved and k == self._first_reduced:
            grain = _GRAIN * scales.step_size(scaled[0], cloud.weights)
        users_patches = None
        if self.reduction.split:
            points = self.natural(_columns(children.states, living)).T
            users_patches = clouds.divided(self.reduction.split, report.time, points, weights)
        patches = recombine_patches(
            _columns(children.coordinates, living),
            weights,
            scaled=_columns(scaled, living),
            mass=weights * children.growth[alive],
            degree=self.reduction.degree,
            tolerance=self.tolerance,
            grain=grain,
            label=users_patches,
        )
        origin = living[patches.kept]
        label = None
        if self._labels:
            label = np.full(alive.shape, -1, dtype=np.int32)
            label[alive] = patches.label
        return Generation(
            _columns(children.states, origin),
            patches.weights,
            origin,
            report._replace(points=len(origin), patches=patches.count, residual=patches.residual),
            patches.label[patches.kept],
            label,
        )

    def _horizon(self, k: int) -> float:
        """From level k to the next date or the maturity, and at least one step."""
        fractions = self.grid.fractions
        later_dates = np.flatnonzero(self.grid.columns.date[k:]) + k + 1
        end = fractions[later_dates[0]] if self.problem.nature.stops and len(later_dates) else 1.0
        return max(end - fractions[k], fractions[k] - fractions[k - 1])

    def _gauss_rule(
        self, x: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """For a mean field on a line, if all is smooth. Then its error is smooth too."""
        problem = self.problem
        roughness = min(problem.roughness, problem.scheme.traits.roughness)
        suits = problem.mean_field and problem.dim == 1 and roughness == Roughness.SMOOTH
        if not suits or self._labels or self.reduction.split:
            return None
        nodes = _GAUSS_NODES + _GAUSS_NODES_PER_DIGIT * _digits(self.tolerance)
        return clouds.gauss_rule(x, weights, round(nodes))

    def _with_means(self, level: Generation, children: _Children, k: int) -> Generation:
        """Level k, with weights under which the observables have the children's means exactly."""
        row = self.grid.intervals[k - 1]
        weights = np.maximum(level.weights, clouds.LEAST_WEIGHT)
        before = self.paths(children.states, children.weights)
        after = self.paths(level.states, weights)
        means = mean_field.means(self.simulation, row, before, at_end=True)
        weighted = mean_field.observed(self.simulation, row, after, at_end=True)
        if not np.isfinite(weighted.sum() + means.sum()):
            raise BlowUp
        return replace(level, weights=clouds.tilted(weights, weighted / weights, means))
