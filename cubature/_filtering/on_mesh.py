"""The filter on `Kolmogorov`'s elements. One mesh serves all times, so equal gaps share their work.

The law is a weight on each node. The fitted exponential carries it, and a datum multiplies it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Array

from cubature._filtering.observation import log_densities
from cubature._filtering.series import (
    UNRESOLVED,
    Filtered,
    Found,
    Series,
    Statistic,
    described,
    distance,
    is_resolved,
    scaled_densities,
)
from cubature._methods import kolmogorov
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.kolmogorov import (
    OUTWARD,
    BackwardEquation,
    Directions,
    ElementMesh,
    Ingredients,
    Operator,
    Partition,
    RepeatedSteps,
    Timing,
    surveyed,
    unit_element,
)
from cubature._methods.paths.execution import Reading
from cubature._methods.paths.runners import PathArray, whole_problem
from cubature._methods.paths.simulation import Simulation, summed_over_paths
from cubature._problem.initial import Cloud
from cubature._problem.problem import Problem
from cubature._refinement.goal import Budget
from cubature._refinement.limit import meshes
from cubature._refinement.limit.meshes import CHECK_DEGREES, Round, Setting

# By dimension, an initial law is summed over so many points on each axis. The check takes fewer.
_POINTS = {1: 4001, 2: 241}
# The first mesh is cut until so many data's densities have highest modes under this. It gives up
# after so many rounds.
_SOME_DATA = 100
_TOP_MODES = 1e-3
_CUTS = 12
# The gradient keeps the law before every step, in at most so many numbers.
_MOST_KEPT = 6e7
# So many numbers of an initial law are read onto the mesh at a time.
_BLOCK = 2**22
# A datum loses this much of its log-likelihood to rounding.
_ROUNDING = 2e-14
# One budget serves so many data.
_PER_BUDGET = 30
# This is the distance of a pass in which some likelihood was not even positive.
_LOST = 1e3


def _top_modes(mesh: ElementMesh, local: np.ndarray) -> list[np.ndarray]:
    """For each axis, the size of each element's two highest modes, summed over the other axis."""
    modes = unit_element(mesh.first.degree).modes[-2:]
    along = [np.moveaxis(local, (0, 1), (-2, -1)), local]
    return [np.abs(each @ modes.T).sum(axis=(0, 1, 3)) for each in along[: mesh.dim]]


def _weighed_logs(problem: Problem, datum: Array, x: Array, weights: Array) -> Array:
    return (weights * log_densities(problem, datum, x))[None]


class _Pass:
    """On one mesh, with one set of steps."""

    def __init__(
        self, question: "_Question", partitions: Sequence[Partition], degree: int, timing: Timing
    ) -> None:
        self.question = question
        self.operator = Operator(question.equation, partitions, degree)
        self.mesh = self.operator.mesh
        self.steps = RepeatedSteps(self.operator, question.series.times, timing)
        self.is_check = degree < question.degree

    def _first_law(self) -> np.ndarray:
        problem = self.question.problem
        cloud = Cloud(np.asarray(problem.model.start())[:, None], np.ones(1))
        if law := problem.initial:
            count = _POINTS[max(law.axes, 1)]
            cloud = law.even(3 * count // 4 if self.is_check else count, self.is_check)
        found = np.zeros(self.mesh.shape)
        size = max(_BLOCK // max(self.mesh.shape), 1)
        for first in range(0, len(cloud.weights), size):
            points, weights = cloud.some(slice(first, first + size))
            each = zip(self.mesh.axes, points, strict=True)
            rows = [axis.reading(np.clip(x, *axis.edges[[0, -1]]), 0) for axis, x in each]
            found += (rows[0].T * weights) @ (
                rows[1] if len(rows) > 1 else np.ones((len(weights), 1))
            )
        return np.append(found, 0.0)

    def forwards(
        self, statistic: Statistic | None = None, laws: list[np.ndarray] | None = None
    ) -> Found:
        """It fills any `laws` with that before each step, and before each datum."""
        question = self.question
        mesh = self.mesh
        unit = unit_element(mesh.first.degree).weights
        masses = mesh.along(0, unit[None]) * (mesh.along(1, unit[None]) if mesh.dim > 1 else 1)
        gains = np.zeros(len(question.series.times))
        posterior = []
        self.top_modes = [np.zeros(len(axis.x)) for axis in mesh.axes]
        self.occupied = np.zeros(mesh.size)
        self.lost: int | None = None
        keep = (lambda _: None) if laws is None else laws.append
        law = self._first_law()
        is_smooth = False
        for row, gap in enumerate(self.steps.gaps):
            for step in gap:
                keep(law)
                law = self.steps.carried(step, law, forwards=True)
                is_smooth = True
            keep(law)
            if question.series.has_datum(row):
                densities, top = question.densities(row, mesh.nodes)
                weighed = law * np.append(densities, 0.0)
                if not weighed.sum() > 0:
                    self.lost = row if self.lost is None else self.lost
                    weighed = np.abs(weighed) + np.append(1e-300 * densities, 0.0)
                gains[row] = top + np.log(weighed.sum())
                law = weighed / weighed.sum()
            posterior.append(described(Cloud(mesh.nodes, law[:-1]), statistic))
            self.occupied += np.abs(law[:-1])
            if not self.is_check and (is_smooth or question.problem.initial):
                own = _top_modes(mesh, mesh.local(law) * mesh.shares / masses)
                self.top_modes = [a + b for a, b in zip(self.top_modes, own, strict=True)]
        return Found(gains, np.array(posterior))

    def at_ends(self) -> np.ndarray:
        """[axis, side]: the posteriors' mass near each far end, once `forwards` has run."""
        found = np.zeros((self.mesh.dim, 2))
        for i, partition in enumerate(self.operator.partitions):
            for side in partition.far_sides:
                is_out = OUTWARD[side] * (self.mesh.nodes[i] - partition.inner[side]) >= 0
                found[i, side] = self.occupied[is_out].sum()
        return found

    def gradient(self, readout: Readout) -> np.ndarray:
        """The log-likelihood's, by one pass backwards of what the later data make of a state."""
        question = self.question
        mesh = self.mesh
        if 2 * mesh.size * sum(self.steps.counts.values()) > _MOST_KEPT:
            raise TooLarge(
                f"wrt is given, and the gradient must keep {mesh.size:,} nodes at every step, in "
                f"over {_MOST_KEPT:,.0f} numbers. Raise tol, or use fewer data."
            )
        directions = Directions(question.equation, readout)
        directions.require_smooth(self.operator.partitions)
        laws: list[np.ndarray] = []
        self.forwards(laws=laws)
        reading = Reading.of(question.problem, readout, np.inf)
        by_observation = np.zeros(len(directions.wanted))
        pairs = defaultdict(list)
        values = np.append(np.ones(mesh.size), 0.0)
        for row, gap in reversed([*enumerate(self.steps.gaps)]):
            law = laws.pop()
            if question.series.has_datum(row):
                densities, _ = question.densities(row, mesh.nodes)
                values = values * np.append(densities, 0.0)
                values = values / (law @ values)
                if question.problem.claim.parameters:
                    is_seen = densities > 0
                    cloud = Cloud(mesh.nodes, (law * values)[:-1]).some(is_seen)
                    by_observation += reading(partial(question.mean_log, row, cloud))[:, 0]
            for step in gap[::-1]:
                pairs[step[:2]].append([laws.pop(), values])
                values = self.steps.carried(step, values, forwards=False)
        by_numbers = self.steps.through_tables(pairs) if directions.in_tables else None
        ingredients = Ingredients(self.operator, directions, self.operator.partitions)
        found = by_observation
        for k, wrt in enumerate(directions.wanted):
            if wrt and wrt[0] in directions.in_tables and by_numbers is not None:
                vector = directions.vectors[wrt[0]]
                found[k] += by_numbers[vector != 0] @ vector[vector != 0]
            elif wrt and (start := ingredients.start_by(wrt)) is not None:
                found[k] += start[0] @ values
        return found


class _Question:
    """Its one number is the log-likelihood."""

    def __init__(self, problem: Problem, series: Series, tol: float, degree: int) -> None:
        self.problem = problem
        self.series = series
        self.degree = degree
        self.tol = tol
        starts = None
        if problem.initial:
            points = problem.initial.even(9).points
            inner = problem.initial.at(np.zeros((problem.initial.normals, 1)))
            starts = np.hstack(
                [inner, points.min(1, keepdims=True), points.max(1, keepdims=True)]
            ).T
        self.equation = BackwardEquation(replace(problem, starts=starts))
        self._simulation = Simulation.from_host(problem, np.inf)
        # Each round's passes are kept by its value.
        self.rounds: dict[float, tuple[Setting, Found, Found, int | None]] = {}

    def allowed(self, values: np.ndarray) -> np.ndarray:
        return np.full(values.shape, self.tol)

    def densities(self, row: int, x: np.ndarray) -> tuple[np.ndarray, float]:
        logs = self._simulation.run(log_densities, whole_problem, self.series.data[row])(x)
        return scaled_densities(self.series, row, np.asarray(logs))

    def mean_log(self, row: int, cloud: Cloud, simulation: Simulation) -> PathArray:
        weighed = simulation.run(_weighed_logs, whole_problem, self.series.data[row])
        return summed_over_paths(weighed(*cloud))

    def fitted(self, partitions: Sequence[Partition]) -> list[Partition]:
        return self._around_data(kolmogorov.fitted(self.equation, partitions, to_kinks=False))

    def _around_data(self, partitions: list[Partition]) -> list[Partition]:
        """A datum that falls between two nodes would spoil a pass, and tell refinement nothing."""
        rows = self.series.some_rows(_SOME_DATA)
        for _ in range(_CUTS if rows else 0):
            mesh = ElementMesh([partition.axis(self.degree) for partition in partitions])
            worst = [np.zeros(len(axis.x)) for axis in mesh.axes]
            for row in rows:
                grid = self.densities(row, mesh.nodes)[0].reshape(mesh.shape)
                for i, axis in enumerate(mesh.axes):
                    # Along this axis, the other one is where the density is greatest.
                    profile = grid.max(axis=1 - i)
                    if max(profile[0], profile[-1]) < 1:
                        top = profile[axis.index] @ unit_element(self.degree).modes[-2:].T
                        is_ridge = mesh.dim > 1 and max(profile[0], profile[-1]) > _TOP_MODES
                        worst[i] = np.maximum(worst[i], 0 if is_ridge else np.abs(top).sum(axis=1))
            if max(map(np.max, worst)) <= _TOP_MODES:
                break
            each = zip(partitions, worst, strict=True)
            partitions = [one.split(np.where(own > _TOP_MODES, 1.0, 0.0)) for one, own in each]
        return partitions

    def first_setting(self) -> Setting:
        equation = self.equation
        times = self.series.times
        accuracy = self.tol / len(times)
        sharpness = min(np.sqrt(equation.maturity / (times[times > 0].min(initial=np.inf))), 2**6)
        partitions = surveyed(
            equation, equation.starts, equation.maturity, accuracy, sharpness=max(sharpness, 1)
        )
        timing = Timing(kolmogorov.stages_for(accuracy / 10), parts=1, fine_parts=2)
        return Setting(self.fitted(partitions), timing)

    def passes(self, setting: Setting) -> tuple[_Pass, _Pass]:
        partitions, timing = setting
        fine = _Pass(self, partitions, self.degree, timing)
        rough = _Pass(self, partitions, self.degree - CHECK_DEGREES, timing.rougher())
        return fine, rough

    def round(self, setting: Setting) -> Round:
        fine, rough = self.passes(setting)
        found = fine.forwards()
        check = rough.forwards()
        value = found.gains.sum()
        if np.isnan(value):
            raise ValueError(
                "the mesh cannot carry this law, as where no path leaves the start. Pass "
                "method=Recombination()."
            )
        lost = rough.lost if fine.lost is None else fine.lost
        self.rounds[value] = setting, found, check, lost
        apart = distance(found, check) if lost is None else _LOST
        # The law's highest modes say where to cut, and the check how much that matters.
        scale = apart / self.tol / max(sum(map(np.sum, fine.top_modes)), 1e-300)
        stages = setting.timing.stages
        solves = stages * sum(fine.steps.counts.values())
        return Round(
            value=np.array([value]),
            check=np.array([check.gains.sum()]),
            distance=np.array([apart]),
            by_element=[scale * each for each in fine.top_modes],
            by_end=fine.at_ends()[..., None],
            rounding=np.array([_ROUNDING * len(found.gains)]),
            size=stages * fine.mesh.size,
            # Refinement judges its headway by the work, which it must count for so many data.
            work=meshes.work(fine.mesh, len(fine.steps.counts), solves, solves, 0) / self.budgets,
        )

    @property
    def budgets(self) -> float:
        return max(len(self.series.times) / _PER_BUDGET, 1)

    def time_error(self, setting: Setting, found: Round) -> np.ndarray:
        _, _, check, lost = self.rounds[found.value[0]]
        finer = _Pass(self, setting.partitions, self.degree - CHECK_DEGREES, setting.timing)
        return np.array([distance(finer.forwards(), check) if lost is None else _LOST / 2])


def filtered(problem: Problem, series: Series, tol: float, degree: int) -> Filtered:
    with np.errstate(all="ignore"):
        question = _Question(problem, series, min(tol, UNRESOLVED / 2), degree)
        best = meshes.refined(question, question.first_setting(), degree, Budget(1), patient=True)
    setting, found, check, lost = question.rounds[best.value[0]]
    doubt = 0.0 if lost is None and is_resolved(found, check) else np.inf

    def means(statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
        fine, rough = (each.forwards(statistic).posterior for each in question.passes(setting))
        return fine, np.abs(fine - rough) + doubt

    return Filtered(
        log_likelihood=float(best.value[0]),
        error=float(best.error[0]) + doubt,
        posterior=found.posterior,
        posterior_error=np.abs(found.posterior - check.posterior) + doubt,
        obstacle=best.obstacle.cause,
        worst=int(np.abs(found.gains - check.gains).argmax()) if lost is None else lost,
        gradient=lambda readout: question.passes(setting)[0].gradient(readout),
        means=means,
        steps=0,
    )
