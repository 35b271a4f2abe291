"""Litterer and Lyons's filter: branch every node, weigh the children by the datum, and recombine.

Recombination keeps the integrals of polynomials times a rough guess at the next datum's likelihood.
The true one is far closer to those than to polynomials alone, and nodes stay where it needs them.

The gradient comes from one pass backwards. What the later data make of a state is such a
product on each patch, as in the backward pass of a price.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.columns import column_count
from cubature._core.noise import Rule
from cubature._filtering.observation import log_densities
from cubature._filtering.series import (
    Found,
    Series,
    Statistic,
    described,
    scaled_densities,
)
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.integration import BlewUp
from cubature._methods.paths.execution import Reading
from cubature._methods.paths.rules import rules
from cubature._methods.paths.runners import PathArray, Static, whole_problem
from cubature._methods.paths.simulation import Paths, Simulation, summed_over_paths
from cubature._problem.grid import StepRow, Stops
from cubature._problem.initial import Cloud
from cubature._problem.problem import Problem
from trees import PatchFit, recombine_patches

# By dimension, patches keep the moments up to this degree.
_DEGREES = {1: 9, 2: 7, 3: 5, 4: 5}
# The roughest cloud has patches of this mass times radius^(degree + 1), in its own deviations.
# Each finer one has a radius that is so many times smaller.
_FIRST_RADIUS = 7.0
_NARROWER = 1.4
# Before a datum, the noise that moves it takes so many nodes, by the cloud's fineness.
BEFORE_DATUM = 5, 7, 11, 17, 27, 45, 75, 125, 199
# A noise counts as moving a datum if it does so by this share of the datum's own deviation.
_MOVING = 0.2
# That is judged from so many of the data.
_SOME_DATA = 9
# A node with less than this share in the next datum's likelihood is dropped.
_NEGLIGIBLE = 1e-16
# The guess at that likelihood is kept above the exponential of this, so that it can divide.
_LEAST_LOG = -200.0
# A posterior that rests on fewer children than this is not resolved, whatever other runs give.
_FEWEST = 2.5
# One level may have so many children.
_MOST_CHILDREN = 2_000_000
# A level costs as much as so many children besides.
_LEVEL_COST = 3e3


class Passed(NamedTuple):
    found: Found
    work: float
    # For each row of the data, whether its posterior rests on too few children.
    is_thin: np.ndarray


class _Step(NamedTuple):
    # It is None at time 0, where a datum may be weighed and an initial law is recombined.
    row: StepRow | None
    # It ends on this row of the data, if on any.
    datum: int | None


class _Outlook(NamedTuple):
    """Roughly what the next datum will make of a state: a power of its density, at most 1.

    The power is that by which the noise until then would flatten a normal density.
    """

    datum: np.ndarray
    power: np.ndarray
    top: np.ndarray

    def of(self, logs: Any, xp: ModuleType) -> Any:
        return xp.exp(xp.maximum(self.power * (logs - self.top), _LEAST_LOG))


class _Level(NamedTuple):
    """What the backward pass needs of the nodes after one step."""

    cloud: Cloud
    patch: np.ndarray
    # Each child lay in this patch, or in any if it was dropped.
    label: np.ndarray
    gain: float
    outlook: _Outlook | None
    # The nodes had these weights under that.
    tilted: np.ndarray

    def displaced(self) -> np.ndarray:
        return PatchFit.displace(self.cloud.points, self.tilted, self.patch)


def _whitened(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In the cloud's own deviations. A direction in which it is flat stays so."""
    centred = x - (x @ weights)[:, None]
    widths = np.sqrt(centred**2 @ weights)
    is_wide = widths > 1e-13 * np.abs(x).max(axis=1)
    centred = centred / np.where(is_wide, widths, np.inf)[:, None]
    variances, axes = np.linalg.eigh(centred * weights @ centred.T)
    return np.asarray(axes.T @ centred / np.sqrt(np.maximum(variances, 1e-8))[:, None])


def _worth(
    problem: Problem,
    datum: Array | None,
    gain: Array,
    outlook: _Outlook | None,
    degree: Static[int],
    x: Array,
    weight: Array,
    boxes: Array,
    coefficients: Array,
) -> Array:
    """What this datum and the later ones make of each child, over their likelihood."""
    logs = 0.0 if datum is None else log_densities(problem, datum, x)
    weight = weight * jnp.exp(logs - gain)
    if outlook is not None:
        # What the parameters do to the later data is counted on the later steps.
        later = log_densities(jax.lax.stop_gradient(problem), jnp.asarray(outlook.datum), x)
        weight = weight * outlook.of(later, jnp)
    return (PatchFit.moments(boxes, x, weight, degree.value) * coefficients).sum(axis=0)[None]


def _curvatures(problem: Problem, datum: Array, t: Array, span: Array, x: Array) -> Array:
    """[noise, state]: the second differences of the log-density, over each noise's reach.

    For a normal density, that is the variance which the noise gives the datum, over its own.
    """

    def at(x: Array) -> Array:
        shocks = problem.model.during(t, t).diffusion(t, x) * jnp.sqrt(span)
        points = x[:, None] + jnp.hstack([0 * shocks, shocks, -shocks])
        middle, up, down = log_densities(problem, datum, points).reshape(3, -1)
        return jnp.abs(up + down - 2 * middle)

    return jax.vmap(at, 1, 1)(x)


def usual_sharpness(problem: Problem, series: Series) -> np.ndarray:
    """For each noise, the usual curvature in a unit of time, as seen from the start."""
    rows = series.some_rows(_SOME_DATA)
    if not rows:
        return np.zeros(problem.model.noises)
    gap = series.usual_gap or 1.0
    x = np.asarray(problem.model.start())[:, None]
    run = Simulation.from_host(problem, np.inf).run
    found = [run(_curvatures, whole_problem, series.data[row], 0.0, gap)(x)[:, 0] for row in rows]
    return np.asarray(np.median(np.nan_to_num(found, nan=np.inf, posinf=np.inf), axis=0) / gap)


@dataclass(frozen=True)
class CloudPass:
    """One pass, for a scheme with one variant."""

    problem: Problem
    series: Series
    stops: Stops
    sharpness: np.ndarray
    parts: int
    fineness: int

    @cached_property
    def _simulation(self) -> Simulation:
        return Simulation.from_host(self.problem, np.inf)

    @cached_property
    def _rules(self) -> tuple[Rule, Rule]:
        """That of a usual step, and that of a step before a datum."""
        usual = max(self.problem.scheme.order + 1, 3)
        gap = self.series.usual_gap
        moves = self.sharpness * gap >= min(_MOVING**2, self.sharpness.max() * gap)
        fine = BEFORE_DATUM[self.fineness] if moves.sum() == 1 else 3 + 2 * self.fineness
        counts = tuple(max(fine, usual) if each else usual for each in moves)
        further = self.problem.scheme.stepper.on_tree.normals - len(counts)
        return rules(self.problem, usual)[0], rules(self.problem, counts + (usual,) * further)[0]

    def _rule(self, step: _Step) -> Rule:
        usual, before_datum = self._rules
        return usual if self._datum(step) is None else before_datum

    def _steps(self) -> Iterator[_Step]:
        times = self.series.times
        has_first = times[0] == 0
        if has_first or self.problem.initial:
            yield _Step(None, 0 if has_first else None)
        if times[-1] == 0:
            return
        stops = self.stops.level(1).fractions
        lengths = np.diff(stops)
        counts = np.maximum(np.round(lengths / np.median(np.diff(self.stops.dates, prepend=0))), 1)
        so_far = np.append(0, np.cumsum(counts))
        places = np.arange(self.parts * so_far[-1] + 1) / self.parts
        grid = self.stops.grid(np.interp(places, so_far, stops))
        data_rows = itertools.count(1 if has_first else 0)
        for row, is_date in zip(grid.intervals, grid.columns.date, strict=True):
            yield _Step(row, next(data_rows) if is_date else None)

    def _datum(self, step: _Step) -> np.ndarray | None:
        if step.datum is None or not self.series.has_datum(step.datum):
            return None
        return np.asarray(self.series.data[step.datum])

    def _first(self) -> Cloud | None:
        """A datum may be far sharper than the initial law, so that takes an even rule."""
        law = self.problem.initial
        if law is None:
            return None
        count = BEFORE_DATUM[self.fineness] * {1: 16, 2: 6, 3: 3}.get(law.axes, 2)
        most = int(_MOST_CHILDREN ** (1 / max(law.axes, 1)) / 2)
        if law.is_stationary:
            return law.even(count, rough=self.fineness % 2 == 0)
        return law.even(min(count, most)) if law.axes < 3 else law.rule(min(count // 2, most))

    def _children(self, simulation: Simulation, step: _Step, nodes: Paths) -> Paths:
        if step.row is None:
            return nodes
        rule = self._rule(step)
        if (count := rule.size * column_count(nodes.state)) > _MOST_CHILDREN:
            raise TooLarge(f"a level would have {count:,} nodes")
        return simulation.children(rule, step.row, nodes)

    def _logs(self, datum: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._simulation.run(log_densities, whole_problem, datum)(x))

    def _outlook(self, step: _Step, row: int, x: np.ndarray) -> tuple[_Outlook | None, np.ndarray]:
        """For the datum in this row, from the end of a step. Also its values at these states."""
        series = self.series
        if row < len(series.times) and series.has_datum(row):
            now = 0.0 if step.row is None else float(sum(step.row[:2]) * self.problem.maturity)
            left = max(float(series.times[row] - now), 0.0)
            datum = series.data[row]
            logs = self._logs(datum, x)
            if np.isfinite(logs).all():
                # A guess that is too sharp does harm, so the greater of two curvatures counts.
                at_peak = self._simulation.run(_curvatures, whole_problem, datum, now, left)
                bend = np.maximum(at_peak(x[:, [logs.argmax()]]).sum(), self.sharpness.sum() * left)
                power = np.nan_to_num(1 / (1 + bend))
                outlook = _Outlook(datum, np.array(power), np.array(logs.max()))
                return outlook, outlook.of(logs, np)
        return None, np.ones(x.shape[1])

    def _reduced(
        self, step: _Step, row: int, children: Cloud, gain: float
    ) -> tuple[_Level, np.ndarray]:
        """Also the numbers of the children that are kept."""
        x, weights = children
        degree = _DEGREES[len(x)]
        outlook, guess = self._outlook(step, row, x)
        guess = guess / (weights @ guess)
        alive = np.flatnonzero(weights * guess > _NEGLIGIBLE)
        tilted = Cloud(x, weights * guess).some(alive)
        patches = recombine_patches(
            *tilted,
            scaled=_whitened(*tilted),
            mass=tilted.weights,
            degree=degree,
            tolerance=(_FIRST_RADIUS / _NARROWER**self.fineness) ** (degree + 1),
        )
        kept = alive[patches.kept]
        label = np.zeros(len(weights), np.int32)
        label[alive] = patches.label
        nodes = Cloud(x[:, kept], patches.weights / guess[kept])
        return _Level(nodes, label[kept], label, gain, outlook, patches.weights), kept

    def forwards(
        self, statistic: Statistic | None = None, levels: list[_Level] | None = None
    ) -> Passed:
        """It fills any `levels`."""
        simulation = self._simulation
        series = self.series
        nodes = simulation.start(cloud=self._first())
        gains = np.zeros(len(series.times))
        is_thin = np.zeros(len(gains), bool)
        posterior: list[np.ndarray] = []
        work = 0.0
        for step in self._steps():
            children = self._children(simulation, step, nodes)
            x = simulation.natural(children)
            weights = np.maximum(children.weight, 0)
            work += len(weights) + _LEVEL_COST
            is_finite = np.isfinite(x.sum(axis=0) + weights)
            if not np.nansum(weights[~is_finite]) < _NEGLIGIBLE**0.5 or not is_finite.any():
                raise BlewUp(self.problem, self.parts * len(gains))
            x = np.where(is_finite, x, x[:, is_finite][:, :1])
            weights = np.where(is_finite, weights, 0.0)
            gain = np.log(weights.sum())
            if (datum := self._datum(step)) is not None:
                assert step.datum is not None
                was_spread = np.ptp(x, axis=1).any() and step.row is not None
                with np.errstate(divide="ignore"):
                    logs = self._logs(datum, x) + np.log(weights)
                weights, top = scaled_densities(series, step.datum, logs)
                gain = top + np.log(weights.sum())
                is_thin[step.datum] = (
                    was_spread and weights.sum() ** 2 < _FEWEST * weights @ weights
                )
            weights = weights / weights.sum()
            gains[len(posterior)] += gain
            if step.datum is not None:
                posterior.append(described(Cloud(x, weights).some(weights > 0), statistic))
            level, kept = self._reduced(step, len(posterior), Cloud(x, weights), gain)
            wide = (np.broadcast_to(block, (len(block), len(weights))) for block in children.state)
            nodes = Paths(tuple(block[:, kept] for block in wide), level.cloud.weights)
            if levels is not None:
                levels.append(level)
        return Passed(Found(gains, np.array(posterior)), work, is_thin)

    def _worth_of(
        self,
        step: _Step,
        level: _Level,
        fit: PatchFit,
        table: np.ndarray,
        cloud: Cloud | None,
        simulation: Simulation,
    ) -> PathArray:
        """For each child of the cloud's nodes. Displaced copies keep their nodes' patches."""
        children = self._children(simulation, step, simulation.start(cloud=cloud))
        parents = 1 if cloud is None else len(cloud.weights)
        branches = 1 if step.row is None else self._rule(step).size
        by_branch = level.label.reshape(branches, -1)
        label = np.tile(by_branch, parents // by_branch.shape[1]).ravel()
        degree = Static(_DEGREES[self.problem.dim])
        shared = self._datum(step), np.float64(level.gain), level.outlook, degree
        worth = simulation.run(_worth, whole_problem, *shared)
        return worth(
            simulation.natural(children), children.weight, fit.boxes[label].T, table[:, label]
        )

    def gradient(self, readout: Readout) -> np.ndarray:
        """The log-likelihood's, which is the sum of what each step does to the later data."""
        levels: list[_Level] = []
        self.forwards(levels=levels)
        reading = Reading.of(self.problem, readout, np.inf)
        degree = _DEGREES[self.problem.dim]
        clouds = [self._first(), *(level.cloud for level in levels[:-1])]
        total = 0.0
        values = np.ones((1 + self.problem.dim, len(levels[-1].patch)))
        displaced = levels[-1].displaced()
        for k, step in reversed([*enumerate(self._steps())]):
            level = levels[k]
            fit = PatchFit.of(displaced, level.tilted, level.patch, degree)
            if level.outlook is not None:
                logs = self._logs(level.outlook.datum, displaced.reshape(len(displaced), -1))
                values = values / level.outlook.of(logs, np).reshape(values.shape)
            data = np.vstack([values[:1], values[1:] - values[:1]])
            firsts = np.flatnonzero(np.diff(level.patch, prepend=-1))
            table = np.add.reduceat(np.einsum("jmn,jn->mn", fit.operator, data), firsts, axis=1)
            worth = partial(self._worth_of, step, level, fit, table)
            total = total + reading(lambda own: summed_over_paths(worth(clouds[k], own)))[:, 0]  # noqa: B023
            if k:
                displaced = levels[k - 1].displaced()
                points = displaced.reshape(len(displaced), -1)
                found = worth(Cloud(points, np.ones(points.shape[1])), self._simulation)
                values = found.reshape(-1, *displaced.shape[1:]).sum(axis=0)
        return np.asarray(total)
