"""The places where a drift in two dimensions holds paths, whether or not any come near them.

A cell of a wide grid holds a zero of the drift only if each component changes its sign there. Such
cells are cut up a few times, which needs no derivative and so serves a drift that jumps.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from cubature._methods.kolmogorov.panels import Read

# From the start, in the coordinate's unit: 0.4% of it apart at first, and then 4% of the distance.
_OUTWARDS = 0.1 * np.sinh(np.linspace(0, np.arcsinh(1e4), 257)[1:] - 0.013)
_INWARDS = np.geomspace(1e-6, 0.5, 40)  # shares of the way from a bound to the start
_CUTS = np.linspace(0, 1, 5)
_ROUNDS = 5  # which place a zero to a thousandth of its cell
_MOST_CELLS = 2000  # nearest to the start; a component that is zero everywhere marks whole lines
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


def find(read: Read, start: np.ndarray, units: np.ndarray, limits: np.ndarray) -> list[Well]:
    """Within a thousand units of the start, the nearest first. `read` takes [coordinate, ...]."""
    grids = [_grid(*each) for each in zip(start, units, limits.T, strict=True)]
    _, low, high = _marked(read, grids[0][None], grids[1][None])
    widths = high - low
    for _ in range(_ROUNDS):
        nearest = np.argsort(np.abs((low.T - start) / units).sum(axis=1))[:_MOST_CELLS]
        if not len(nearest):
            return []
        cuts = low[:, nearest, None] + (high - low)[:, nearest, None] * _CUTS
        owners, low, high = _marked(read, *cuts)
        widths = widths[:, nearest[owners]]
    if not widths.size:
        return []

    # Differences over a sixteenth of the first cell straddle a jump, and stay inside the limits.
    places = (low + high) / 2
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
