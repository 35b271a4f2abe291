"""The places where a drift in two dimensions holds paths, whether or not any come near them.

A cell of a wide grid holds a zero of the drift only if each component changes its sign there. Such
cells are cut up a few times, which needs no derivative and so serves a drift that jumps.

A well that is narrower than a cell shows in no sign, so bounds on the drift pick smaller cells too.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from cubature._graph.graph import Landscape, cost, in_one_row
from cubature._methods.kolmogorov.panels import Read

# From the start, in the coordinate's unit: 0.4% of it apart at first, and then 4% of the distance.
_OUTWARDS = 0.1 * np.sinh(np.linspace(0, np.arcsinh(1e4), 257)[1:] - 0.013)
_INWARDS = np.geomspace(1e-6, 0.5, 40)  # shares of the way from a bound to the start
_CUTS = np.linspace(0, 1, 5)
_ROUNDS = 5  # which place a zero to a thousandth of its cell
_MOST_CELLS = 2000  # nearest to the start; a component that is zero everywhere marks whole lines
_STRIDE = 16  # cells of the grid along each side of a first box for bounds
_BOUNDED_ROUNDS = 7  # which end with boxes a thousandth as wide as a cell
_BOUNDED_WORK = 2**22  # boxes times entries of the graph in a round, to bound time and memory
_NEUTRAL = 1e-6  # of the largest rate: a smaller one is what differences make of zero
_STEPS = 1500  # along an orbit: some ten turns of a stiff cycle
_MOST_SOURCES = 8  # unstable zeros from which an orbit is followed, for up to half a second each
_GROWN = 1.2  # times the size of its earlier turns, for an orbit that is no cycle


class Well(NamedTuple):
    """A stable zero of the drift, or a stable cycle."""

    orbit: np.ndarray  # [coordinate, point]
    rate: float  # at which the drift turns a step from it: the slower one, or across a cycle

    @property
    def place(self) -> np.ndarray:
        return self.orbit[:, -1]


def _grid(start: float, unit: float, limits: np.ndarray) -> np.ndarray:
    parts = [start - unit * _OUTWARDS, start + unit * _OUTWARDS]
    parts += [limit + (start - limit) * _INWARDS for limit in limits[np.isfinite(limits)]]
    x = np.unique(np.concatenate(parts))
    return x[(limits[0] < x) & (x < limits[1])]


def _marked(read: Read, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Among the grids x[k] by y[k], the cells that may hold a zero: k, and two corners of each."""
    drift = read(np.array(np.broadcast_arrays(x[:, :, None], y[:, None])))[:2]
    halves = np.s_[:-1], np.s_[1:]
    corners = np.array([drift[:, :, i, j] for i in halves for j in halves])
    k, i, j = np.nonzero(((corners.min(axis=0) <= 0) & (corners.max(axis=0) >= 0)).all(axis=0))
    return k, np.array([x[k, i], y[k, j]]), np.array([x[k, i + 1], y[k, j + 1]])


def _slopes(read: Read, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """[place, component, coordinate]."""
    moves = np.eye(2)[:, :, None] * steps
    slopes = (read(places[:, None] + moves) - read(places[:, None] - moves))[:2] / (2 * steps)
    return np.nan_to_num(slopes, posinf=0, neginf=0).transpose(2, 0, 1)


def _cycle(read: Read, source: np.ndarray, cell: np.ndarray, known: list[Well]) -> Well | None:
    """The cycle that the drift leads to from beside an unstable zero, if it leads to a new one."""

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        return read(x[:, None])[:2, 0]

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
    traces = np.trace(_slopes(read, orbit, 0 * orbit + cell[:, None] / 16), axis1=1, axis2=2)
    return Well(orbit, float(np.abs(traces).max()))


def _may_vanish(function: Landscape, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each box, whether bounds leave room for a zero of both components of the drift."""
    nodes = function.graph.outputs
    time = np.zeros(low.shape[1])
    bounds = function.bounds(np.vstack([time, low]).T, np.vstack([time, high]).T)
    ends = zip(*(each.value for each in bounds.of(nodes)), strict=True)
    least, greatest = (in_one_row(nodes, end, low.shape[1:])[:, :2] for end in ends)
    keeps_sign = (least > 0) | (greatest < 0)
    return ~(keeps_sign[:, 0] | keeps_sign[:, 1])


def _cells(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two corners of every cell of the grids x[k] by y[k]."""
    points = np.array(np.broadcast_arrays(x[:, :, None], y[:, None]))
    return points[:, :, :-1, :-1].reshape(2, -1), points[:, :, 1:, 1:].reshape(2, -1)


def _nearest(places: np.ndarray, start: np.ndarray, units: np.ndarray) -> np.ndarray:
    return np.argsort(np.abs((places.T - start) / units).sum(axis=1))


def _cut(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return low[..., None] + (high - low)[..., None] * _CUTS


def _suspects(
    function: Landscape, grids: list[np.ndarray], start: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """[coordinate, box, edge]: small grids on the boxes that bounds cannot rule out."""
    parts = (len(_CUTS) - 1) ** 2
    most = min(_BOUNDED_WORK // cost(function.graph.outputs) // parts + 1, _MOST_CELLS // parts)
    low, high = _cells(*(np.append(x[:-1:_STRIDE], x[-1])[None] for x in grids))
    for _ in range(_BOUNDED_ROUNDS):
        order = _nearest(low, start, units)
        kept = order[_may_vanish(function, low, high)[order]][:most]
        cuts = _cut(low[:, kept], high[:, kept])
        if not len(kept):
            break
        low, high = _cells(*cuts)
    return cuts


def _zeros(
    read: Read, x: np.ndarray, y: np.ndarray, start: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those that signs show on the grids x[k] by y[k], and the widths of their cells."""
    if not len(x):
        return np.zeros((2, 0)), np.zeros((2, 0))
    _, low, high = _marked(read, x, y)
    widths = high - low
    for _ in range(_ROUNDS):
        nearest = _nearest(low, start, units)[:_MOST_CELLS]
        if not len(nearest):
            break
        owners, low, high = _marked(read, *_cut(low[:, nearest], high[:, nearest]))
        widths = widths[:, nearest[owners]]
    return (low + high) / 2, widths


def find(
    read: Read, function: Landscape, start: np.ndarray, units: np.ndarray, limits: np.ndarray
) -> list[Well]:
    """Within a thousand units of the start.

    `read` takes [coordinate, ...]. The `function` is the same coefficients, of the time and these.
    """
    grids = [_grid(*each) for each in zip(start, units, limits.T, strict=True)]
    places, widths = _zeros(read, grids[0][None], grids[1][None], start, units)
    x, y = _suspects(function, grids, start, units)
    narrow, narrow_widths = _zeros(read, x, y, start, units)
    # A zero that the wide grid has found lies within the last of its cuts.
    blurs = 2 * widths / (len(_CUTS) - 1) ** _ROUNDS
    is_known = (np.abs(narrow[..., None] - places[:, None]) < blurs[:, None]).all(axis=0)
    is_new = ~is_known.any(axis=1)
    places = np.hstack([places, narrow[:, is_new]])
    widths = np.hstack([widths, narrow_widths[:, is_new]])
    if not widths.size:
        return []

    # Differences over a sixteenth of the first cell straddle a jump, and stay inside the limits.
    room = np.abs(places - limits[:, :, None]).min(axis=0)
    rates = np.linalg.eigvals(_slopes(read, places, np.minimum(widths / 16, room / 2)))
    least = _NEUTRAL * np.abs(rates).max(axis=1)

    def distinct(chosen: np.ndarray) -> list[int]:
        kept = list[int]()
        for k in np.flatnonzero(chosen).tolist():
            if not (np.abs(places[:, kept].T - places[:, k]) < widths[:, k]).all(axis=1).any():
                kept.append(k)
        return kept

    stable = distinct(rates.real.max(axis=1) < -least)
    found = [Well(places[:, k, None], float(np.abs(rates[k]).min())) for k in stable]
    # Every cycle winds around a zero that is no saddle.
    for k in distinct(rates.real.min(axis=1) > least)[:_MOST_SOURCES]:
        if cycle := _cycle(read, places[:, k], np.minimum(widths[:, k], room[:, k]), found):
            found.append(cycle)
    return found
