"""How far an equation goes, for a first mesh. Refinement mends whatever this gets wrong.

A few paths are pushed outwards, each so that it stays a given number of deviations from the middle
of the law if the equation is linear. The drift's own rate is taken exponentially, so a stiff one
needs no more steps.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from cubature._methods.kolmogorov.elements import Chart

_STEPS = 8
_DIRECTIONS = 12
_MOST = 1.5  # that a logarithm moves in a step; noise over distance is no guide beyond
_FURTHEST = 1e7  # times the first step: a drift goes no further, but a path may explode


def _moved(
    chart: Chart, x: np.ndarray, drift: np.ndarray, shock: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    x = np.clip(x + drift, (x + 9 * chart.low) / 10, (x + 9 * chart.high) / 10)
    if not np.isfinite(chart).any():
        return x + shock
    slope = 1 / (x - chart.low + 1e-100) + 1 / (chart.high - x + 1e-100)
    inward = np.where(x - chart.low < chart.high - x, 1, -1)
    step = shock * slope - inward * np.minimum(variance * slope**2, np.abs(shock * slope) / 2)
    return chart.back(chart.of(x) + np.clip(step, -_MOST, _MOST))


def reach(
    table: Callable[[float, np.ndarray], np.ndarray],
    start: np.ndarray,
    maturity: float,
    charts: list[Chart],
    limits: np.ndarray,
    radii: np.ndarray,
) -> np.ndarray:
    """[time, coordinate, radius, direction]. `table` gives the coefficients at [n, ...] states."""
    n = len(start)
    angles = np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS
    pushes = (
        radii[:, None]
        * (np.array([np.cos(angles), np.sin(angles)]) if n > 1 else np.array([[1, -1]]))[:, None]
    )
    x = start[:, None, None] + 0 * pushes
    spread = np.zeros(pushes.shape)
    times = maturity * np.linspace(0, 1, _STEPS + 1) ** 2
    found = [x]
    a = np.abs(table(0.0, x)[n : 2 * n])
    for t, h in zip(times, np.diff(times), strict=False):
        # The drift's slope is taken over a step of the noise, as it may jump.
        delta = np.sqrt(2 * a * h) + 1e-6 * np.abs(x) + 1e-12
        delta = np.where(
            x + delta < limits[1, :, None, None],
            delta,
            -np.minimum(delta, (x - limits[0, :, None, None]) / 2),
        )
        rows = table(t + h / 2, x[:, None] + np.eye(n, n + 1, 1)[..., None, None] * delta[:, None])
        b = rows[:n, 0]
        a = np.maximum(rows[n : 2 * n, 0], 0)
        rate = np.minimum(np.nan_to_num((rows[range(n), range(1, n + 1)] - b) / delta * h), _MOST)
        later = np.sqrt(spread**2 * np.exp(2 * rate) + h * exprel(2 * rate))
        turned = pushes.copy()
        if n > 1:
            # An explicit step would pump an oscillation up, so that takes the trapezoidal rule.
            cross = np.nan_to_num((rows[[0, 1], [2, 1]] - b) / delta[::-1] * h / 2)
            cross *= cross.prod(axis=0) < 0
            b = (b + cross * b[::-1]) / (1 - cross.prod(axis=0))
            rho = np.clip(np.nan_to_num(rows[4, 0] / (2 * np.sqrt(a[0] * a[1]))), -1, 1)
            turned[1] = rho * pushes[0] + np.sqrt(1 - rho**2) * pushes[1]
        shock = turned * np.sqrt(2 * a) * (later - spread * np.exp(rate))
        spread = later
        parts = zip(charts, x, b * h * exprel(rate), shock, a * h * exprel(2 * rate), strict=True)
        moved = np.clip([_moved(*part) for part in parts], *limits[:, :, None, None])
        found.append(x := np.where(np.isfinite(moved), moved, x))
    first = np.ptp(found[:2], axis=(0, 2, 3))
    room = np.where(first > 0, _FURTHEST * first, np.inf)[:, None, None]
    return np.clip(found, found[0] - room, found[0] + room)
