"""The places where a drift in two dimensions holds paths, whether or not any come near them.

A cell of a wide grid holds a zero of the drift only if each component changes its sign there. Such
cells are cut up a few times, which needs no derivative and so serves a drift that jumps.

A well that is narrower than a cell shows in no sign, so bounds on the drift pick smaller cells too.
Arrays of places are [coordinate, place], and arrays of grids are [coordinate, grid, edge].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from cubature._graph.graph import cost, in_one_row
from cubature._methods.kolmogorov.equation import BackwardEquation

# The wide grid lies so far from the start, in the coordinate's unit. Its lines are 0.4% of that
# apart at first, and then 4% of the distance, out to a thousand units.
_OUTWARDS = 0.1 * np.sinh(np.linspace(0, np.arcsinh(1e4), 257)[1:] - 0.013)

# Beside a bound it has more lines, at these shares of the way from there to the start.
_INWARDS = np.geomspace(1e-6, 0.5, 40)

# A cell is cut into so many parts along each side. So many rounds of that place a zero to a
# thousandth of its cell.
_PARTS = 4
_ROUNDS = 5

# A round keeps so many cells, the nearest to the start. A component that is zero everywhere would
# mark whole lines of them.
_MOST_CELLS = 2000

# A first box for bounds has so many cells of the wide grid along each side. So many rounds end with
# boxes a thousandth as wide as a cell.
_STRIDE = 16
_BOUNDED_ROUNDS = 7

# A round of bounds takes at most so many boxes times entries of the graph, for time and memory.
_BOUNDED_WORK = 2**22

# A sum under this share of its terms is what differences make of zero.
_NEUTRAL = 1e-6

# An orbit is followed for so many steps, which are some ten turns of a stiff cycle.
_STEPS = 1500

# Orbits are followed from so many unstable zeros, for up to half a second each.
_MOST_SOURCES = 8

# An orbit whose last turns are this many times as large as its earlier ones is no cycle.
_GROWN = 1.2


class Well(NamedTuple):
    """A stable zero of the drift, or a stable cycle."""

    orbit: np.ndarray
    # The drift turns a step from it at this rate: the slower of two, or that across a cycle.
    rate: float

    @property
    def place(self) -> np.ndarray:
        return self.orbit[:, -1]

    @property
    def is_cycle(self) -> bool:
        return self.orbit.shape[1] > 1


class _Zeros(NamedTuple):
    places: np.ndarray
    # These are the widths of the cells in which they were first seen.
    widths: np.ndarray


def _wide_grid(start: float, unit: float, limits: np.ndarray) -> np.ndarray:
    parts = [start - unit * _OUTWARDS, start + unit * _OUTWARDS]
    parts += [limit + (start - limit) * _INWARDS for limit in limits[np.isfinite(limits)]]
    x = np.unique(np.concatenate(parts))
    return x[(limits[0] < x) & (x < limits[1])]


def _points(grids: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """[coordinate, grid, first edge, second edge]."""
    x, y = grids
    return np.array(np.broadcast_arrays(x[:, :, None], y[:, None]))


def _cut(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A small grid on each box between these corners."""
    return low[..., None] + (high - low)[..., None] * np.linspace(0, 1, _PARTS + 1)


class _Search:
    """A coordinate's unit is its start, or its noise's spread if that is more."""

    def __init__(self, equation: BackwardEquation) -> None:
        self._equation = equation
        self._start = equation.starts[0]
        half_variances = equation.at(0.0, self._start[:, None])[2:4, 0]
        units = np.maximum(np.abs(self._start), np.sqrt(2 * half_variances * equation.maturity))
        self._units = np.where(units == 0, units.max() or 1.0, units)

    def _drift(self, x: np.ndarray) -> np.ndarray:
        return self._equation.at(0.0, x)[:2]

    def _nearest_first(self, places: np.ndarray) -> np.ndarray:
        return np.argsort(np.abs((places.T - self._start) / self._units).sum(axis=1))

    def _slopes(self, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """[place, component, coordinate]."""
        moves = np.eye(2)[:, :, None] * steps
        rises = self._drift(places[:, None] + moves) - self._drift(places[:, None] - moves)
        return np.nan_to_num(rises / (2 * steps), posinf=0, neginf=0).transpose(2, 0, 1)

    # Zeros

    def _marked(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells in which both components change sign: the grid and two corners of each."""
        drift = self._drift(points)
        halves = np.s_[:-1], np.s_[1:]
        corners = np.array([drift[:, :, i, j] for i in halves for j in halves])
        changes_sign = (corners.min(axis=0) <= 0) & (corners.max(axis=0) >= 0)
        grid, i, j = np.nonzero(changes_sign.all(axis=0))
        return grid, points[:, grid, i, j], points[:, grid, i + 1, j + 1]

    def _zeros_by_signs(self, points: np.ndarray) -> _Zeros:
        if not points.size:
            return _Zeros(np.zeros((2, 0)), np.zeros((2, 0)))
        _, low, high = self._marked(points)
        widths = high - low
        for _ in range(_ROUNDS):
            kept = self._nearest_first(low)[:_MOST_CELLS]
            if not len(kept):
                break
            parents, low, high = self._marked(_points(_cut(low[:, kept], high[:, kept])))
            widths = widths[:, kept[parents]]
        kept = self._nearest_first(low)[:_MOST_CELLS]
        return _Zeros((low + high)[:, kept] / 2, widths[:, kept])

    def _may_vanish(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For each box, whether bounds leave room for a zero of both components."""
        function = self._equation.landscape
        nodes = function.graph.outputs
        time = np.zeros(low.shape[1])
        bounds = function.bounds(np.vstack([time, low]).T, np.vstack([time, high]).T)
        ends = zip(*(each.value for each in bounds.of(nodes)), strict=True)
        least, greatest = (in_one_row(nodes, end, low.shape[1:])[:, :2] for end in ends)
        keeps_sign = (least > 0) | (greatest < 0)
        return ~(keeps_sign[:, 0] | keeps_sign[:, 1])

    def _suspects(self, wide: Sequence[np.ndarray]) -> np.ndarray:
        """The points of small grids on the boxes that bounds cannot rule out."""
        affordable = _BOUNDED_WORK // cost(self._equation.landscape.graph.outputs)
        most = min(affordable // _PARTS**2 + 1, _MOST_CELLS // _PARTS**2)
        points = _points([np.append(x[:-1:_STRIDE], x[-1])[None] for x in wide])
        for _ in range(_BOUNDED_ROUNDS):
            low = points[:, :, :-1, :-1].reshape(2, -1)
            high = points[:, :, 1:, 1:].reshape(2, -1)
            order = self._nearest_first(low)
            kept = order[self._may_vanish(low, high)[order]][:most]
            points = _points(_cut(low[:, kept], high[:, kept]))
            if not len(kept):
                break
        return points

    def _zeros(self) -> _Zeros:
        grids = list(map(_wide_grid, self._start, self._units, self._equation.limits.T))
        wide = self._zeros_by_signs(_points([x[None] for x in grids]))
        narrow = self._zeros_by_signs(self._suspects(grids))
        # A zero that the wide grid has found lies within the last of its cuts.
        blurs = 2 * wide.widths / _PARTS**_ROUNDS
        distances = np.abs(narrow.places[..., None] - wide.places[:, None])
        is_new = ~(distances < blurs[:, None]).all(axis=0).any(axis=1)
        return _Zeros(
            np.hstack([wide.places, narrow.places[:, is_new]]),
            np.hstack([wide.widths, narrow.widths[:, is_new]]),
        )

    # Wells

    def _cycle(self, source: np.ndarray, cell: np.ndarray, known: list[Well]) -> Well | None:
        """The cycle that the drift leads to from beside an unstable zero, if that is a new one."""

        def drift(t: float, x: np.ndarray) -> np.ndarray:
            return self._drift(x[:, None])[:, 0]

        solver = LSODA(drift, 0.0, source + cell / 2, 1e300, rtol=1e-4, atol=1e-4 * cell)
        points = []
        for _ in range(_STEPS):
            if solver.step() or solver.status != "running" or not np.isfinite(solver.y).all():
                return None
            if any((np.abs(well.orbit.T - solver.y) < cell).all(axis=1).any() for well in known):
                return None
            points.append(solver.y)
        _, earlier, orbit = np.split(np.transpose(points), 3, axis=1)
        sizes = np.ptp(orbit, axis=1)
        if (sizes < cell).any() or (sizes > _GROWN * np.ptp(earlier, axis=1)).any():
            return None
        steps = np.broadcast_to(cell[:, None] / 16, orbit.shape)
        divergences = np.trace(self._slopes(orbit, steps), axis1=1, axis2=2)
        return Well(orbit, float(np.abs(divergences).max()))

    def wells(self) -> list[Well]:
        places, widths = self._zeros()
        if not widths.size:
            return []
        # Differences over a sixteenth of the first cell straddle a jump, and keep off the limits.
        room = np.abs(places - self._equation.limits[:, :, None]).min(axis=0)
        slopes = self._slopes(places, np.minimum(widths / 16, room / 2))
        rates = np.abs(np.linalg.eigvals(slopes))
        trace = np.trace(slopes, axis1=1, axis2=2)
        # The determinant is judged by its own terms, as one rate may be far slower than the other.
        diagonal = slopes[:, 0, 0] * slopes[:, 1, 1]
        across = slopes[:, 0, 1] * slopes[:, 1, 0]
        is_no_saddle = diagonal - across > _NEUTRAL * (np.abs(diagonal) + np.abs(across))
        is_decided = is_no_saddle & (np.abs(trace) > 2 * _NEUTRAL * rates.max(axis=1))

        # A drift such as -y³ is flat at its zero, and has its rate over a longer step.
        slower = rates.min(axis=1)
        is_flat = is_decided & (slower < _NEUTRAL * rates.max(axis=1))
        if is_flat.any():
            over_unit = self._slopes(places, np.minimum(self._units[:, None], room / 2))
            slower_over_unit = np.abs(np.linalg.eigvals(over_unit)).min(axis=1)
            slower = np.where(is_flat, np.maximum(slower, slower_over_unit), slower)

        def distinct(is_chosen: np.ndarray) -> list[int]:
            kept: list[int] = []
            for k in np.flatnonzero(is_chosen).tolist():
                if not (np.abs(places[:, kept].T - places[:, k]) < widths[:, k]).all(axis=1).any():
                    kept.append(k)
            return kept

        found = [
            Well(places[:, k, None], float(slower[k])) for k in distinct(is_decided & (trace < 0))
        ]
        # Every cycle winds around a zero that is no saddle.
        for k in distinct(is_decided & (trace > 0))[:_MOST_SOURCES]:
            cycle = self._cycle(places[:, k], np.minimum(widths[:, k], room[:, k]), found)
            if cycle is not None:
                found.append(cycle)
        return found


def wells_of(equation: BackwardEquation) -> list[Well]:
    """Those within a thousand units of the start. In one dimension none are sought."""
    return _Search(equation).wells() if equation.dim > 1 else []
