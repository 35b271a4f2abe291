"""The forward pass of recombination: branch every node, then reduce the cloud patch by patch."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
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
from cubature._methods.paths import cloud
from cubature._methods.paths.drivers import whole
from cubature._methods.paths.dynamics import Dynamics
from cubature._methods.paths.rules import rules
from cubature._methods.paths.simulation import Drawn, Paths, Simulation, leaf_cost
from cubature._methods.recombination import clouds, scales
from cubature._problem.averaging import forecasts
from cubature._problem.grid import Grid, Interval, StepRow
from cubature._problem.operation import Linearity
from cubature._problem.problem import Problem
from trees import recombine_patches

MAX_CHILDREN = 4_000_000  # of one level: about a gigabyte while it is reduced
_NEGLIGIBLE = 1e-18  # weight times growth below which a node cannot change a digit
_SHUT = 1e-6  # of its parent's weight; a branch that is all but shut still matters to derivatives
_BLOCK = 2**16  # children that are made at a time
_WHOLE = 12  # points per moment that a cloud needs before it is worth cutting into patches
_GAUSS = 24, 6  # nodes of a cloud's Gauss rule, and how many more for each digit of the tolerance
_GRAIN = 0.8  # of one step's deviation: the spacing of the nodes that curvature is read from


class BlowUp(Exception):
    """A state that matters is not finite."""


@dataclass(frozen=True)
class Reduction:
    """All that compiled code needs to know of the method."""

    points: int | tuple[int, ...]
    sparse: bool
    degree: int
    soft: bool = False  # round off the kink of early exercise
    with_z: bool = False
    split: clouds.Split | None = field(default=None, compare=False)

    def rules(self, problem: Problem) -> tuple[Rule, Rule]:
        return rules(problem, self.points, self.sparse)

    def moments(self, problem: Problem) -> int:
        return comb(problem.dim + self.degree, self.degree)


@dataclass(frozen=True)
class Generation:
    states: np.ndarray  # (dim, nodes), in the scheme's chart
    weights: np.ndarray
    origin: np.ndarray  # each node's number among the children, branch by branch
    report: LevelReport
    patch: np.ndarray | None = None  # of each node; None if the level was left whole
    label: np.ndarray | None = None  # (branches, parents): of each child, or -1 if dropped


class _Children(NamedTuple):
    """Those of one level, as (branches, parents) arrays; the first two have a leading axis."""

    states: np.ndarray
    coordinates: np.ndarray
    weights: np.ndarray
    growth: np.ndarray
    spread: np.ndarray


def way_out(problem: Problem) -> str:
    """What to do about a problem that is too large."""
    inductive = problem.nature.linearity == Linearity.NONLINEAR
    return "use Tree(sparse=True) on few dates" if inductive else "use Sobol(samples)"


def blocks(size: int, *arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Slices of the last axis; the final one is filled up with copies of the last node."""
    nodes = arrays[0].shape[-1]
    for start in range(0, nodes, size):
        index = np.minimum(np.arange(start, start + size), nodes - 1)
        yield [a.take(index, axis=-1) for a in arrays]


def _outlook(problem: Problem, step: Interval) -> tuple[Array, Array]:
    """The time from the end of a step to the next kink in the value, and the maturity."""
    # Between dates it is the same for all steps, so that the coordinates stand still.
    remaining = problem.operations.spacing if problem.nature.stops else 1 - step.start - step.length
    return jnp.maximum(remaining, step.length / 2) * problem.maturity, problem.maturity


def locate(dynamics: Dynamics, row: StepRow, state: State) -> Array:
    """Coordinates at the end of a step. Averages give way to forecasts of their end values."""
    problem, step, (y, a) = dynamics.problem, Interval(*row), dynamics.split(state)
    x = dynamics.chart.unclipped(y)
    placed = problem.model.geometry().coordinates(x, *_outlook(problem, step))
    if not problem.claim.average.size:
        return placed
    return jnp.concatenate([placed, forecasts(problem.step(row), dynamics.chart.natural(y), a)])


@kernel(nested=False)
def _root(problem: Problem, levels: Numbers) -> tuple[State, Array]:
    """The initial state, and the coordinates of the spot levels given."""
    x, floor = jnp.tile(problem.model.start()[:, None], len(levels)), problem.model.facts().floor()
    x = x.at[0].set(levels if floor is None else jnp.maximum(levels, floor + 1e-100))
    placed = problem.model.geometry().coordinates(x, 0.0, problem.maturity)
    dynamics = Dynamics(problem)
    return dynamics.stored(dynamics.start()), placed[0]


def _described(problem: Problem, row: StepRow, children: Paths) -> Array:
    """The rows of `_Children`, one under another."""
    dynamics, geometry, child = Dynamics(problem), problem.model.geometry(), children.state
    x, placed = dynamics.observe(child)[0], locate(dynamics, row, child)
    spread = geometry.spread(x, *_outlook(problem, Interval(*row)))
    rows = children.weight, geometry.growth(x), spread
    return jnp.concatenate(materialize([*dynamics.stored(child), placed, *(a[None] for a in rows)]))


def whole_levels(reduction: Reduction, problem: Problem, grid: Grid) -> int:
    """The first level to recombine: a cloud too sparse to cut could carry no polynomials."""
    enough = _WHOLE * reduction.moments(problem)
    first = int(np.ceil(np.log(enough) / np.log(max(reduction.rules(problem)[0].size, 2))))
    # Gamma needs a polynomial between the root and the first decision.
    if problem.nature.free_boundary:
        first = min(first, int(np.argmax(Interval(*grid.intervals.T).date)))
    return 1 if problem.nature.driven else max(first, 1)


def _columns(rows: np.ndarray, children: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), -1).take(children, axis=1)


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
        self.reduction, self.tolerance, self.problem, self.grid = (
            reduction,
            tolerance,
            problem,
            grid,
        )
        self.labels, self.curved, self.rule = labels, curved, reduction.rules(problem)[0]
        self.first, self.simulation = (
            whole_levels(reduction, problem, grid),
            Simulation.from_host(problem),
        )
        self.logarithmic, focus = problem.model.geometry().logarithmic, problem.claim.kinks.focus
        ends = (
            np.ones(2) if focus is None else np.array([f(focus.levels) for f in (np.min, np.max)])
        )
        root, placed = jax.device_get(_root(problem, ends))
        self.root, self.cuts = np.concatenate(root), np.cumsum([*map(len, root)])[:-1]
        self.kinks = None if focus is None else ends if focus.on_average else placed

    def levels(self, depth: int, progress: Progress) -> Iterator[Generation]:
        """The root and the next `depth` levels."""
        level = Generation(self.root, np.ones(1), np.zeros(1, int), LevelReport(0.0, 1, 1, 0, 0.0))
        yield level
        for k in range(1, depth + 1):
            children, time = (
                self._children(level, k),
                self.grid.fractions[k] * self.problem.maturity,
            )
            count = children.weights.size
            report = LevelReport(float(time), count, count, 0, 0.0)
            if k < self.first:
                states = children.states.reshape(-1, count)
                level = Generation(states, children.weights.ravel(), np.arange(count), report)
            else:
                level = self._reduced(children, level.weights, k, report)
                level = self._with_means(level, children, k) if self.problem.mean_field else level
                progress.report(k / depth)
            yield level

    def _nodes(self, level: Generation, most: int) -> Iterator[Paths]:
        """Those of a level, so many at a time, each with the weight 1."""
        for first in range(0, len(level.weights), max(most, 1)):
            states = np.split(level.states[:, first : first + max(most, 1)], self.cuts)
            yield self.simulation.opened(tuple(states))

    def paths(self, states: np.ndarray, weights: np.ndarray) -> Paths:
        stored = np.split(states.reshape(len(states), -1), self.cuts)
        return Paths(self.simulation.opened(tuple(stored)).state, weights.ravel())

    def _leaving(self, level: Generation, row: StepRow) -> Simulation:
        return cloud.for_tree(
            self.simulation, self.rule, row, self.paths(level.states, level.weights)
        )

    def _with_means(self, level: Generation, born: _Children, k: int) -> Generation:
        """The observables keep their means exactly."""
        row, weights = self.grid.intervals[k - 1], np.maximum(level.weights, 1e-100)
        means = cloud.means(self.simulation, row, self.paths(born.states, born.weights), True)
        own = cloud.observed(self.simulation, row, self.paths(level.states, weights), True)
        if not np.isfinite(own.sum() + means.sum()):
            raise BlowUp
        return replace(level, weights=clouds.tilted(weights, own / weights, means))

    def natural(self, states: np.ndarray) -> np.ndarray:
        """With any averages so far, under the model's coordinates."""
        paths, averages = self.paths(states, np.ones(1)), self.problem.claim.average.size
        return np.vstack([self.simulation.natural(paths), states[len(states) - averages :]])

    def value(self, level: Generation) -> np.ndarray:
        """The expectation, from the level before maturity."""
        rule, most = self.reduction.rules(self.problem)[1], _BLOCK // leaf_cost(self.problem)
        row = self.grid.intervals[-1]
        with np.errstate(invalid="ignore", over="ignore"):
            finish = partial(self._leaving(level, row).last_values, rule, row, most=most)
            return np.hstack([*map(finish, self._nodes(level, most // rule.size))]) @ level.weights

    def _children(self, level: Generation, k: int) -> _Children:
        count, dim = self.rule.size * len(level.weights), self.problem.dim
        if count > MAX_CHILDREN:
            raise TooLarge(
                f"level {k} of the recombined tree would have {count:,} nodes before reduction, "
                f"and the limit is {MAX_CHILDREN:,}. Raise tolerance from {self.tolerance:g}, "
                f"lower points from {self.reduction.points}, or {way_out(self.problem)}."
            )
        simulation = self._leaving(level, row := self.grid.intervals[k - 1])

        def described(paths: Paths, drawn: Drawn) -> Array:
            children = simulation.advance(row, paths, drawn, self.rule.points)
            return simulation.run(_described, whole, row)(children)

        parts = [
            simulation.over_branches(self.rule, described, p)
            for p in self._nodes(level, _BLOCK // self.rule.size)
        ]
        states, coordinates, (weights, growth, spread) = np.split(
            np.concatenate(parts, axis=-1).swapaxes(0, 1), [dim, 2 * dim]
        )
        return _Children(states, coordinates, weights * level.weights, growth, spread)

    def _horizon(self, k: int) -> float:
        """From level k to the next date or the maturity, and at least one step."""
        fractions, dates = self.grid.fractions, Interval(*self.grid.intervals.T).date
        later = np.flatnonzero(dates[k:]) + k + 1
        end = fractions[later[0]] if self.problem.nature.stops and len(later) else 1.0
        return max(end - fractions[k], fractions[k] - fractions[k - 1])

    def _gauss_rule(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """For a mean field on a line, if all is smooth. Then its error is smooth too."""
        problem, rough = (
            self.problem,
            min(self.problem.roughness, self.problem.scheme.traits.roughness),
        )
        plain = problem.mean_field and problem.dim == 1 and rough == Roughness.SMOOTH
        if not plain or self.labels or self.reduction.split:
            return None
        digits = np.clip(-np.log10(self.tolerance), 0, 16)
        return clouds.gauss_rule(x, weights, round(_GAUSS[0] + _GAUSS[1] * digits))

    def _reduced(
        self, born: _Children, parents: np.ndarray, k: int, report: LevelReport
    ) -> Generation:
        with np.errstate(invalid="ignore", over="ignore"):
            alive = ~((born.weights + _SHUT * parents) * born.growth < _NEGLIGIBLE)
            total = (born.states + born.coordinates).sum(axis=0) + born.weights + born.growth
            if not np.isfinite((total + born.spread)[alive]).all() or not alive.any():
                raise BlowUp
            if rule := self._gauss_rule(born.states[0][alive], born.weights[alive]):
                report = report._replace(points=len(rule[0]), patches=1)
                return Generation(rule[0][None], rule[1], np.zeros(0, int), report)
            spread = np.where(alive, born.spread, 0)
            living = scales.Cloud(born.coordinates, born.weights * alive, spread, born.growth)
            step = Interval(*self.grid.intervals[k - 1])
            scaled = scales.scaled(
                self.problem, step, self._horizon(k), living, self.kinks, self.logarithmic
            )
        weights = np.maximum(born.weights[alive], 1e-100)  # a patch needs some mass to be fitted
        kept = np.flatnonzero(alive)
        curved = self.curved and k == self.first
        own = None
        if split := self.reduction.split:
            own = clouds.divided(
                split, report.time, self.natural(_columns(born.states, kept)).T, weights
            )
        patches = recombine_patches(
            _columns(born.coordinates, kept),
            weights,
            scaled=_columns(scaled, kept),
            mass=weights * born.growth[alive],
            degree=self.reduction.degree,
            tolerance=self.tolerance,
            grain=_GRAIN * scales.step_size(scaled[0], living.weights) if curved else 0,
            label=own,
        )
        origin, label = kept[patches.kept], None
        if self.labels:
            label = np.full(alive.shape, -1, dtype=np.int32)
            label[alive] = patches.label
        report = report._replace(
            points=len(origin), patches=patches.count, residual=patches.residual
        )
        states = _columns(born.states, origin)
        return Generation(
            states, patches.weights, origin, report, patches.label[patches.kept], label
        )
