"""A run with a backward SDE's driver, which no exponential serves.

Each step is Euler's, implicit in the generator and explicit in the driver, extrapolated from 1, 2,
... substeps. Derivatives go along by the same recursion. After a kink the steps start short, and
double.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from math import prod
from typing import cast

import numpy as np

from cubature._graph.expression import Roughness
from cubature._methods.kolmogorov import coefficients
from cubature._methods.kolmogorov.coefficients import TIMES
from cubature._methods.kolmogorov.elements import reference
from cubature._methods.kolmogorov.indicators import Pairs
from cubature._methods.kolmogorov.jets import MATURITY, Jets, Key, splits, total
from cubature._methods.kolmogorov.operator import Moment, Step
from cubature._methods.kolmogorov.programs import Program
from cubature._methods.kolmogorov.resolvent import ORDERS, applied
from cubature._methods.kolmogorov.solution import Evolution, Timing

_SUBSTEPS = range(1, 5)  # for order 4; more would multiply what a kink leaves, and gain nothing
_EARLY = 8  # halvings of the steps toward time 0, where Z feels a driver's kink most
# A step times the square of the driver's slope in Z. Beyond this the law's shift in a step is over
# two deviations, which an explicit driver does not follow. Two such runs may both give zero.
_PACE = 4.0
_MORE = 32  # times as many steps, at most, for the next run
_WEIGHTS = [prod(k / (k - j) for j in _SUBSTEPS if j != k) for k in _SUBSTEPS]

Euler = Callable[[np.ndarray, Moment, float], np.ndarray]  # from a time, over a length


def _extrapolated(euler: Euler, u: np.ndarray, start: Moment, length: float) -> np.ndarray:
    found = 0 * u
    for count, weight in zip(_SUBSTEPS, _WEIGHTS, strict=True):
        v = u
        for k in range(count):
            v = euler(v, start._replace(t=start.t + length * k / count), length / count)
        found += weight * (v - u)
    return u + found


class Driven(Evolution):
    """Backwards, for one payoff. The rows of a state are its `keys`."""

    def __init__(self, jets: Jets, maturities: np.ndarray, timing: Timing, forwards: bool) -> None:
        self.jets = jets
        self.maturities = maturities
        self.timing = timing
        self.forwards = False
        equation = jets.equation
        directions = jets.directions
        rough = equation.problem.roughness < Roughness.SMOOTH
        self._kinked = equation.problem.nature.roughness < Roughness.SMOOTH
        left = 0.5 ** np.arange(timing.stages // 2 if rough else 2)
        early = left[:_EARLY] * self._kinked
        ends = np.union1d(equation.maturity * np.append(1 - left, early[1:]), equation.breaks)
        self.spans = []
        for first, last in pairwise(ends):
            piece = int(np.searchsorted(equation.breaks, (first + last) / 2)) - 1
            count = max(1 + self._kinked, int(np.ceil((last - first) * timing.pace / _PACE)))
            times = pairwise(np.linspace(first, last, timing.fine_parts * count + 1))
            self.spans += [(Moment(t, piece), later - t) for t, later in times]
        self.steps = [Step(((self._moment(m, h / 2), 1.0),), h, {}) for m, h in self.spans]
        moving = {*directions.in_tables, *directions.claims, MATURITY}
        parts = {part for key in directions.keys for part, _ in splits(key) if {*part} <= moving}
        self.keys = sorted(parts, key=len)
        self.program = Program(coefficients.driver, equation.tree)
        self._inputs = jets.operator.inputs(self.spans[0][0])[: TIMES + equation.n]
        # Where a coordinate has no noise, as at a far end, Z has no part from it.
        self._noisy = jets.operator.read(self.steps[0].mixture[0][0])[1][
            equation.n : 2 * equation.n
        ]

    @property
    def solves(self) -> int:
        return len(self.steps) * sum(_SUBSTEPS) * len(self.keys)

    def _moment(self, moment: Moment, later: float) -> Moment:
        return self.jets.operator.standing_for(moment._replace(t=moment.t + later))

    def _points(self, u: np.ndarray, moment: Moment | None = None) -> np.ndarray:
        """The driver's inputs, or without a moment their derivatives."""
        mesh = self.jets.mesh
        local = self.jets.mesh.local(u)
        slopes = [
            mesh.derivative(local, order) for order in ORDERS[len(mesh.axes)][: len(mesh.axes)]
        ]
        found = np.concatenate([self._inputs * (moment is not None), [local], slopes * self._noisy])
        if moment is not None:
            found[0] = moment.t
            found[1:TIMES].T[...] = self.jets.equation.breaks[moment.piece :][:2]
        return found

    def _driver(self, key: Key, points: dict[Key, np.ndarray]) -> np.ndarray:
        if not key:
            return np.append(self.jets.mesh.joined(self.program(points[()])[0]), 0.0)
        numbers = map(self.jets.directions.vector, (key[0], key[-1]))
        given = np.array([points[part] for part in ((), key[:1], key[-1:], key)])
        return np.append(
            self.jets.mesh.joined(self.program.moving(given, *numbers)[len(key) - 1, 0]), 0
        )

    def _back(self, u: np.ndarray, moment: Moment, length: float) -> np.ndarray:
        mixture = ((self._moment(moment, length), 1.0),)
        h = -length
        solve = self.jets.operator.resolvent(mixture, h)
        found: dict[Key, np.ndarray] = {}
        points = {
            k: self._points(a, None if k else moment) for k, a in zip(self.keys, u, strict=True)
        }
        for key, own in zip(self.keys, u, strict=True):
            tables = ((self.jets.at(mixture[0][0], a), b) for a, b in splits(key) if a)
            pushes = (applied(self.jets.mesh, t, found[b]) for t, b in tables if t is not None)
            found[key] = solve((own + h * sum(pushes, self._driver(key, points)))[None])[0]
        return np.array([*found.values()])

    def solved(self) -> dict[Key, np.ndarray]:
        maturity = self.maturities[-1]
        self._values: list[np.ndarray] = []
        paid = [None if MATURITY in key else self.jets.payoff(maturity, key) for key in self.keys]
        u = np.concatenate([0 * paid[0] if own is None else own for own in paid])  # type: ignore[operator]
        for moment, length in self.spans[::-1]:
            u = _extrapolated(self._back, u, moment._replace(t=moment.t + length), -length)
            self._values.insert(0, u[0])
        held = dict(zip(self.keys, u, strict=True))
        first = self.spans[0][0]
        if (MATURITY,) in held:  # a later maturity is an earlier start, with all else delayed
            table = self.jets.operator.read(self._moment(first, 0.0))[0]
            driven = self._driver((), {(): self._points(u[0], first)})
            held[MATURITY,] += applied(self.jets.mesh, table, u[0]) + driven

        def read(key: Key) -> np.ndarray:
            pairs = ((self.jets.start(a), held.get(b)) for a, b in splits(key))
            found = total(start @ v for start, v in pairs if start is not None and v is not None)
            return 0 * read(()) if found is None else found[:, None, None]

        return {key: read(key) for key in self.jets.directions.keys}

    def _forth(self, table: np.ndarray, law: np.ndarray, moment: Moment, h: float) -> np.ndarray:
        solve = self.jets.operator.resolvent(((self._moment(moment, 0.0), 1.0),), h)
        return solve(law + h * applied(self.jets.mesh, table, law, True), True)

    def _pace(self, table: np.ndarray, moment: Moment, law: np.ndarray) -> float:
        """The square of the driver's slope in Z, on average under the law."""
        n = self.jets.equation.n
        mesh = self.jets.mesh
        variances = 2 * self.jets.operator.read(self._moment(moment, 0.0))[0][n : 2 * n]
        squares = np.where(variances > 0, table[:n] ** 2 / variances, 0.0).max(axis=0)
        return float(np.average(mesh.joined(squares), weights=np.abs(law[:-1])))

    def _laws(self, law: np.ndarray) -> Iterator[np.ndarray]:
        """After each step, under the equation that is linearised about the solution."""
        n = self.jets.equation.n
        still = 0 * self.program.numbers
        for (moment, length), values in zip(self.spans, self._values, strict=True):
            points = self._points(values, moment)
            table = np.zeros((len(ORDERS[n]) + 1, *self.jets.mesh.index.shape))
            for row, place in zip((-2, *range(n)), range(TIMES + n, len(points)), strict=True):
                given = np.array([points, *[0 * points] * 3])
                given[1, place] = 1.0 if row < 0 else self._noisy[row]
                table[row] = self.program.moving(given, still, still)[0, 0]
            if length * (pace := self._pace(table, moment, law[-1])) > _PACE:
                # A solution that has blown up overstates the pace, so that rises by stages.
                self.pace = max(self.pace, min(pace, _MORE * _PACE / length))
            yield (law := _extrapolated(partial(self._forth, table), law, moment, length))

    def pairs(self, column: int, readers: np.ndarray) -> tuple[list[Pairs], np.ndarray]:
        keys = self.jets.directions.keys if self.jets.directions.with_z else [()]
        starts = [cast(np.ndarray, self.jets.start(key)).mean(axis=0) for key in keys[::-1]]
        self._carried_laws = [*self._laws(np.vstack([readers, *starts]))]
        each = zip(self.steps, self._carried_laws, self._values, strict=True)
        self.aliased = self._aliased() if self._kinked else self.aliased
        return [Pairs(s, s.length * law[:1], values[None]) for s, law, values in each], readers[0]

    def _aliased(self) -> list[np.ndarray]:
        """The nodes' rule misses a kink by about the driver's highest modes, times the mass."""
        mesh = self.jets.mesh
        parts = np.zeros((len(mesh.axes), 2, *mesh.index.shape))
        for (moment, h), law, u in zip(self.spans, self._carried_laws, self._values, strict=True):
            own = self.program(self._points(u, moment))[0]
            mass = np.abs(mesh.local(law)).max(axis=0)
            for i, axis in enumerate(mesh.axes):
                modes = np.tensordot(reference(axis.degree).modes[-2:], own, (1, 1 + 2 * i))
                parts[i] += h * np.expand_dims(modes, 2 + 2 * i) * mass * mesh.shares
        sizes = np.abs(parts).sum(axis=(1, 3, 5))
        return [own.sum(axis=1 - i) for i, own in enumerate(sizes)]

    def laws(self) -> tuple[np.ndarray, Iterator[tuple[Step, np.ndarray]]]:
        spent = zip(self.steps, self._carried_laws, strict=True)
        return self._carried_laws[-1][-1], ((step, step.length * law[-1]) for step, law in spent)
