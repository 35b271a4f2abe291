"""Litterer and Lyons's filter: branch every node, weigh the children by the datum, and recombine.

Recombination keeps the integrals of polynomials times a rough guess at the next datum's likelihood.
The true one is far closer to those than to polynomials alone, and nodes stay where it needs them.

The bias is the scheme's, and is extrapolated away. A finer cloud shows what recombination and the
rule before each datum leave.

The gradient comes from one pass backwards. What the later data make of a state is such a
product on each patch, as in the backward pass of a price.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import blas
from cubature._core.columns import column_count
from cubature._core.noise import Rule
from cubature._filtering.observation import log_densities
from cubature._filtering.series import (
    Filtered,
    Found,
    Series,
    Statistic,
    described,
    distance,
    is_resolved,
    scaled_densities,
)
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.integration import BlewUp
from cubature._methods.paths.execution import Reading, in_threads
from cubature._methods.paths.rules import rules
from cubature._methods.paths.runners import PathArray, Static, whole_problem
from cubature._methods.paths.simulation import Paths, Simulation, summed_over_paths
from cubature._problem.grid import StepRow, Stops
from cubature._problem.initial import Cloud
from cubature._problem.problem import Problem, variants
from cubature._refinement import extrapolation, margins
from cubature._refinement.series import series as bias_series
from trees import PatchFit, recombine_patches

# A usual gap takes so many steps on each level. Four levels are the fewest that extrapolate.
_LEVELS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64
_FIRST_LEVELS = 4
_WINDOW = 6
# By dimension, patches keep the moments up to this degree.
_DEGREES = {1: 9, 2: 7, 3: 5, 4: 5}
# The roughest cloud has patches of this mass times radius^(degree + 1), in its own deviations.
# Each finer one has a radius that is so many times smaller.
_FIRST_RADIUS = 7.0
_NARROWER = 1.4
# Before a datum, the noise that moves it takes so many nodes, by the cloud's fineness.
_BEFORE_DATUM = 5, 7, 11, 17, 27, 45, 75, 125, 199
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
# One level may have so many children, and all runs together so many for each datum.
_MOST_CHILDREN = 2_000_000
_BUDGET = 3e6
# A level costs as much as so many children besides.
_LEVEL_COST = 3e3
# However few the data, they have the budget of so many, which takes about a minute.
_LEAST_DATA = 20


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


def _sharpness(problem: Problem, series: Series) -> np.ndarray:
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
class _Run:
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
        fine = _BEFORE_DATUM[self.fineness] if moves.sum() == 1 else 3 + 2 * self.fineness
        counts = tuple(max(fine, usual) if each else usual for each in moves)
        further = self.problem.scheme.stepper.on_tree.normals - len(counts)
        return rules(self.problem, usual)[0], rules(self.problem, counts + (usual,) * further)[0]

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
        dates = grid.columns.date
        for row, is_date, count in zip(grid.intervals, dates, np.cumsum(dates), strict=True):
            yield _Step(row, int(count) - 1 + has_first if is_date else None)

    def _datum(self, step: _Step) -> np.ndarray | None:
        if step.datum is None or not self.series.has_datum(step.datum):
            return None
        return np.asarray(self.series.data[step.datum])

    def _first(self) -> Cloud | None:
        """A datum may be far sharper than the initial law, so that takes an even rule."""
        law = self.problem.initial
        if law is None:
            return None
        count = _BEFORE_DATUM[self.fineness] * {1: 16, 2: 6, 3: 3}.get(law.axes, 2)
        most = int(_MOST_CHILDREN ** (1 / max(law.axes, 1)) / 2)
        if law.is_stationary:
            return law.even(count, rough=self.fineness % 2 == 0)
        return law.even(min(count, most)) if law.axes < 3 else law.rule(min(count // 2, most))

    def _children(self, simulation: Simulation, step: _Step, nodes: Paths) -> Paths:
        if step.row is None:
            return nodes
        rule = self._rules[self._datum(step) is not None]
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
    ) -> tuple[Found, float, np.ndarray]:
        """Also its work, and the rows that are not resolved. It fills any `levels`."""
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
        return Found(gains, np.array(posterior)), work, is_thin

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
        branches = 1 if step.row is None else self._rules[self._datum(step) is not None].size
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


class _Refinement:
    def __init__(self, problem: Problem, series: Series) -> None:
        self.problem = problem
        self.series = series
        end = float(problem.maturity)
        self._stops = replace(
            problem.stops(resolve=True), dates=series.times[series.times > 0] / end, listed=True
        )
        self._sharpness = _sharpness(problem, series)
        self._done: dict[tuple[int, int], tuple[Found, float, np.ndarray]] = {}

    def _runs(self, parts: int, fineness: int) -> list[tuple[float, _Run]]:
        return [
            (weight, _Run(one, self.series, self._stops, self._sharpness, parts, fineness))
            for weight, one in variants(self.problem)
        ]

    def _passed(
        self, setting: tuple[int, int], statistic: Statistic | None = None
    ) -> tuple[Found, float, np.ndarray]:
        weights, runs = zip(*self._runs(*setting), strict=True)
        each, works, thin = zip(*(run.forwards(statistic) for run in runs), strict=True)
        found = jax.tree.map(lambda *parts: np.tensordot(weights, parts, 1), *each)
        return found, sum(works), np.any(thin, axis=0)

    def _all(self, settings: list[tuple[int, int]]) -> list[tuple[Found, float, np.ndarray]]:
        new = sorted({*settings} - self._done.keys(), reverse=True)
        self._done |= zip(new, in_threads(self._passed, new), strict=True) if new else ()
        return [self._done[setting] for setting in settings]

    def _limit(
        self, parts: list[int], values: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The limit, the error that the steps leave, and the cloud's.

        The rougher cloud is this `change` away, and has several times the error.
        """
        powers, competing = bias_series(self.problem, False, False)
        if len(self.problem.scheme.variants) > 1:
            # The variants' terms of first order cancel in the likelihood, and not in its logarithm.
            powers = [2 + np.arange(5.0)]
        noise = np.tile(change / margins.HALVED**3, (len(parts), 1))
        counts = np.array(parts, float)
        found = extrapolation.limit(
            counts, values, noise, powers, margins.RECOMBINED, (0, 0), competing
        )
        return found.value, found.bias, margins.RECOMBINED * found.stderr + change

    def _answer(self, parts: list[int], fineness: int) -> tuple[Filtered, float, float]:
        """Also the cloud's part in the error, and the work of the dearest level."""
        settings = [*((k, fineness) for k in parts), (parts[-2], fineness - 1)]
        each, works, thin = zip(*self._all(settings), strict=True)
        *fine, rough = each
        change = np.array([distance(fine[-2], rough)])
        totals = np.array([[found.gains.sum()] for found in fine])
        (value,), (bias,), (own,) = self._limit(parts, totals, change)
        worst = int(np.abs(fine[-2].gains - rough.gains).argmax())
        if not is_resolved(fine[-2], rough):
            own = np.inf
        if thin[-2].any():
            own = np.inf
            worst = int(thin[-2].argmax())
        doubt = 0.0 if np.isfinite(own) else np.inf

        def posterior(each: list[Found]) -> tuple[np.ndarray, np.ndarray]:
            *rows, rough = (found.posterior.ravel() for found in each)
            value, bias, own = self._limit(parts, np.array(rows), np.abs(rows[-2] - rough))
            count = len(self.series.times)
            return value.reshape(count, -1), (bias + own).reshape(count, -1) + doubt

        def means(statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
            passes = in_threads(partial(self._passed, statistic=statistic), settings)
            return posterior([found for found, *_ in passes])

        def gradient(readout: Readout) -> np.ndarray:
            def of_level(k: int) -> Any:
                return sum(
                    weight * run.gradient(readout) for weight, run in self._runs(k, fineness)
                )

            last = parts[-_FIRST_LEVELS:]
            values = np.array(list(in_threads(of_level, last[::-1]))[::-1])
            return self._limit(last, values, np.full(values.shape[1], change[0]))[0]

        moments, errors = posterior(list(each))
        found = Filtered(value, bias + own, moments, errors, "", worst, gradient, means, parts[-1])
        return found, own, works[-2]

    def refined(self, tol: float) -> Filtered:
        levels = list(_LEVELS)
        top = _FIRST_LEVELS
        fineness = 1
        budget = _BUDGET * max(len(self.series.times), _LEAST_DATA)
        best = None
        while True:
            parts = levels[max(top - _WINDOW, 0) : top]
            try:
                found, own, work = self._answer(parts, fineness)
            except BlewUp:
                if top == len(levels):
                    raise
                levels.pop(0)
                continue
            except TooLarge as refusal:
                if best is None:
                    raise TooLarge(f"{refusal}. Use fewer Brownian motions.") from None
                return best._replace(obstacle="the cloud is as large as it may be")
            if best is not None:
                # An earlier answer must allow for what a later one has found.
                apart = abs(best.log_likelihood - found.log_likelihood) - found.error
                best = best._replace(error=max(best.error, apart))
            if best is None or not found.error > best.error:
                best = found
            if best.error <= tol:
                return best
            needs_cloud = bool(own > tol / 2 and own >= found.error / 3)
            # A finer cloud runs all the levels again, each at about three times the work.
            ahead = 8 * work if needs_cloud else 1.5 * work
            is_last = fineness == len(_BEFORE_DATUM) - 1 if needs_cloud else top == len(levels)
            if is_last or sum(work for _, work, _ in self._done.values()) + ahead > budget:
                cause = (
                    "no finer cloud is affordable"
                    if needs_cloud
                    else "no more steps are affordable"
                )
                return best._replace(obstacle=cause)
            fineness += needs_cloud
            top += not needs_cloud


@blas.on_one_thread()
def filtered(problem: Problem, series: Series, tol: float) -> Filtered:
    return _Refinement(problem, series).refined(tol)
