"""One solution of an equation with a backward SDE's driver, which no exponential serves.

Each step is Euler's, implicit in the generator and explicit in the driver, extrapolated from 1, 2,
... substeps. Derivatives go along by the same recursion. After a kink the steps start short, and
double.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np

from cubature._graph.expression import Roughness
from cubature._methods.kolmogorov import coefficients
from cubature._methods.kolmogorov.coefficients import ORDERS, REACTION, TIMES
from cubature._methods.kolmogorov.elements import unit_element
from cubature._methods.kolmogorov.evolution import Diagnosis, Occupation, Timing
from cubature._methods.kolmogorov.ingredients import MATURITY, Ingredients, Wrt, splits, total
from cubature._methods.kolmogorov.operator import Pairs, TimePoint, TimeStep
from cubature._methods.kolmogorov.resolvent import applied
from cubature._methods.kolmogorov.tabulator import Tabulator

# These give order 4. More would multiply what a kink leaves, and gain nothing.
_SUBSTEPS = range(1, 5)
_WEIGHTS = [prod(k / (k - j) for j in _SUBSTEPS if j != k) for k in _SUBSTEPS]

# Steps are halved up to so many times toward time 0, where Z feels a driver's kink most.
_EARLY = 8

# A step times the square of the driver's slope in Z is at most this. Beyond it the law's shift in a
# step is over two deviations, which an explicit driver does not follow. Two such runs may both give
# zero.
_PACE = 4.0

# A solution that has blown up overstates the pace, so the next has at most so many times the steps.
_MORE = 32

# It takes a state from a time over a length.
_EulerStep: TypeAlias = Callable[[np.ndarray, TimePoint, float], np.ndarray]


def _extrapolated(euler: _EulerStep, u: np.ndarray, start: TimePoint, length: float) -> np.ndarray:
    change = 0 * u
    for count, weight in zip(_SUBSTEPS, _WEIGHTS, strict=True):
        v = u
        for k in range(count):
            v = euler(v, TimePoint(start.t + length * k / count, start.piece), length / count)
        change += weight * (v - u)
    return u + change


class _Stretch(NamedTuple):
    start: TimePoint
    length: float


class _Backwards(NamedTuple):
    # These are the value and its derivatives, at time 0.
    at_start: dict[Wrt, np.ndarray]
    # This has the value at the beginning of each step.
    by_step: list[np.ndarray]


class DrivenEvolution:
    """Backwards, for one payoff. A state has a row for each derivative that is carried."""

    def __init__(self, ingredients: Ingredients, timing: Timing) -> None:
        self.ingredients = ingredients
        self._operator = ingredients.operator
        self._equation = ingredients.equation
        self._mesh = ingredients.mesh
        self._has_kink = self._equation.problem.nature.roughness < Roughness.SMOOTH
        self._stages = timing.stages
        self._stretches = self._cut(timing)
        self.steps = [
            TimeStep(((self._later(start, length / 2), 1.0),), length, {})
            for start, length in self._stretches
        ]

        directions = ingredients.directions
        moving = {*directions.in_tables, *directions.claims, MATURITY}
        parts = (part for wrt in directions.wanted for part, _ in splits(wrt))
        self._carried = sorted(dict.fromkeys(p for p in parts if {*p} <= moving), key=len)
        self.solves = len(self.steps) * sum(_SUBSTEPS) * len(self._carried)

        dim = self._mesh.dim
        self._driver = Tabulator(coefficients.driver, self._equation.parts)
        self._states = self._operator.inputs(self._stretches[0].start)[TIMES : TIMES + dim]
        # Where a coordinate has no noise, as at a far end, Z has no part from it.
        first_time, _ = self.steps[0].mixture[0]
        self._is_noisy = self._operator.at(first_time).is_kept[dim : 2 * dim]

    def _cut(self, timing: Timing) -> list[_Stretch]:
        """The steps, from time 0 on."""
        equation = self._equation
        is_rough = equation.problem.roughness < Roughness.SMOOTH
        halvings = 0.5 ** np.arange(timing.stages // 2 if is_rough else 2)
        shares = 1 - halvings
        if self._has_kink:
            shares = np.append(shares, halvings[1:_EARLY])
        fewest = 2 if self._has_kink else 1
        found = []
        for first, last in pairwise(np.union1d(equation.maturity * shares, equation.times)):
            piece = equation.piece_holding(first, last)
            count = max(fewest, int(np.ceil((last - first) * timing.pace / _PACE)))
            for t, later in pairwise(np.linspace(first, last, timing.fine_parts * count + 1)):
                found.append(_Stretch(TimePoint(t, piece), later - t))
        return found

    def _later(self, when: TimePoint, by: float = 0.0) -> TimePoint:
        return self._operator.standing_for(TimePoint(when.t + by, when.piece))

    def _inputs(self, u: np.ndarray, when: TimePoint | None = None) -> np.ndarray:
        """Those of the driver. Without a time, u is a derivative, and so are they."""
        mesh = self._mesh
        found = np.zeros((TIMES + 2 * mesh.dim + 1, *mesh.index.shape))
        if when is not None:
            found[0] = when.t
            found[1] = self._equation.times[when.piece]
            found[2] = self._equation.times[when.piece + 1]
            found[TIMES : TIMES + mesh.dim] = self._states
        local = mesh.local(u)
        found[TIMES + mesh.dim] = local
        for i, orders in enumerate(ORDERS[mesh.dim][: mesh.dim]):
            found[TIMES + mesh.dim + 1 + i] = mesh.derivative(local, orders) * self._is_noisy[i]
        return found

    def _driven(self, wrt: Wrt, inputs: dict[Wrt, np.ndarray]) -> np.ndarray:
        """The driver's total derivative, as a vector."""
        if wrt:
            points = [inputs[part] for part in ((), wrt[:1], wrt[-1:], wrt)]
            vectors = self.ingredients.directions.among_numbers(wrt)
            local = self._driver.total_derivative(points, vectors)[0]
        else:
            local = self._driver(inputs[()])[0]
        return np.append(self._mesh.joined(local), 0.0)

    # The value goes backwards.

    def _euler_back(self, u: np.ndarray, when: TimePoint, length: float) -> np.ndarray:
        """The length is negative."""
        end = self._later(when, length)
        solve = self._operator.resolvent(((end, 1.0),), -length)
        rows = dict(zip(self._carried, u, strict=True))
        inputs = {wrt: self._inputs(row, None if wrt else when) for wrt, row in rows.items()}
        found: dict[Wrt, np.ndarray] = {}
        for wrt, row in rows.items():
            rate = self._driven(wrt, inputs)
            for of_table, of_value in splits(wrt):
                table = self.ingredients.table_at(end, of_table) if of_table else None
                if table is not None:
                    rate = rate + applied(self._mesh, table, found[of_value])
            found[wrt] = solve((row - length * rate)[None])[0]
        return np.array([*found.values()])

    @cached_property
    def _backwards(self) -> _Backwards:
        u = np.zeros((len(self._carried), self._mesh.size + 1))
        for row, wrt in zip(u, self._carried, strict=True):
            if MATURITY not in wrt:
                payoff = self.ingredients.payoff_by(self._equation.maturity, wrt)
                row[:] = 0.0 if payoff is None else payoff[0]
        by_step = []
        for start, length in self._stretches[::-1]:
            u = _extrapolated(
                self._euler_back, u, TimePoint(start.t + length, start.piece), -length
            )
            by_step.append(u[0])

        at_start = dict(zip(self._carried, u, strict=True))
        if (MATURITY,) in at_start:
            # A later maturity is an earlier start, with all else delayed.
            first = self._stretches[0].start
            table = self._operator.at(self._later(first)).entries
            driven = self._driven((), {(): self._inputs(u[0], first)})
            at_start[MATURITY,] += applied(self._mesh, table, u[0]) + driven
        return _Backwards(at_start, by_step[::-1])

    def _read(self, wrt: Wrt) -> np.ndarray:
        values = self._backwards.at_start
        pairs = ((self.ingredients.start_by(a), values[b]) for a, b in splits(wrt) if b in values)
        found = total(start @ value for start, value in pairs if start is not None)
        return 0 * self._read(()) if found is None else found[:, None, None]

    def numbers(self) -> dict[Wrt, np.ndarray]:
        return {wrt: self._read(wrt) for wrt in self.ingredients.directions.wanted}

    # Laws go forwards, under the equation that is linearised about the value.

    def _linearised(self, inputs: np.ndarray) -> np.ndarray:
        """The table that the driver adds: its slope in Y kills, and its slope in Z is a drift."""
        dim = self._mesh.dim
        no_change = np.zeros(inputs.shape)
        same_numbers = [np.zeros(len(self._driver.numbers))]

        def slope(which_input: int, change: np.ndarray | float) -> np.ndarray:
            moved = no_change.copy()
            moved[which_input] = change
            points = [inputs, moved, no_change, no_change]
            return self._driver.total_derivative(points, same_numbers)[0]

        table = np.zeros((len(ORDERS[dim]) + 1, *self._mesh.index.shape))
        table[REACTION] = slope(TIMES + dim, 1.0)
        for i in range(dim):
            table[i] = slope(TIMES + dim + 1 + i, self._is_noisy[i])
        return table

    def _euler_forth(
        self, table: np.ndarray, laws: np.ndarray, when: TimePoint, length: float
    ) -> np.ndarray:
        solve = self._operator.resolvent(((self._later(when), 1.0),), length)
        pushed = laws + length * applied(self._mesh, table, laws, transposed=True)
        return solve(pushed, transposed=True)

    def _pace(self, table: np.ndarray, when: TimePoint, law: np.ndarray) -> float:
        """The square of the driver's slope in Z, on average under the law."""
        dim = self._mesh.dim
        variances = 2 * self._operator.at(self._later(when)).entries[dim : 2 * dim]
        squares = np.where(variances > 0, table[:dim] ** 2 / variances, 0.0).max(axis=0)
        return float(np.average(self._mesh.joined(squares), weights=np.abs(law[:-1])))

    def _aliased(self, laws: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The nodes' rule misses a kink by about the driver's highest modes, times the mass."""
        mesh = self._mesh
        # Its axes are the mesh's axis, the mode, and those of a local array.
        parts = np.zeros((mesh.dim, 2, *mesh.index.shape))
        for (start, length), law, u in zip(
            self._stretches, laws, self._backwards.by_step, strict=True
        ):
            driver = self._driver(self._inputs(u, start))[0]
            mass = np.abs(mesh.local(law)).max(axis=0)
            for i, axis in enumerate(mesh.axes):
                modes = np.tensordot(unit_element(axis.degree).modes[-2:], driver, (1, 1 + 2 * i))
                parts[i] += length * np.expand_dims(modes, 2 + 2 * i) * mass * mesh.shares
        sizes = np.abs(parts).sum(axis=(1, 3, 5))
        return [own.sum(axis=1 - i) for i, own in enumerate(sizes)]

    def diagnosis(self, column: int, readers: np.ndarray) -> Diagnosis:
        # The first row of the laws is the goal's, the last is the start's, and any others are Z's.
        directions = self.ingredients.directions
        wanted = directions.wanted[::-1] if directions.with_z else [()]
        starts = [self.ingredients.start_by(wrt) for wrt in wanted]
        laws = np.vstack([readers, *(start.mean(axis=0) for start in starts if start is not None)])

        values = self._backwards.by_step
        history = []
        needed_pace = 0.0
        for (start, length), u in zip(self._stretches, values, strict=True):
            table = self._linearised(self._inputs(u, start))
            pace = self._pace(table, start, laws[-1])
            if length * pace > _PACE:
                needed_pace = max(needed_pace, min(pace, _MORE * _PACE / length))
            laws = _extrapolated(partial(self._euler_forth, table), laws, start, length)
            history.append(laws)

        each = list(zip(self.steps, history, values, strict=True))
        pairs = [Pairs(step, step.length * own[:1], u[None]) for step, own, u in each]
        spent = [step.length * own[-1] / self._equation.maturity for step, own, _ in each]
        return Diagnosis(
            by_element=self._operator.errors_by_element(pairs),
            aliased=self._aliased(history) if self._has_kink else None,
            rounding=self._operator.rounding(pairs, self._stages),
            occupation=lambda: Occupation(laws[-1], spent),
            pace=needed_pace,
        )
