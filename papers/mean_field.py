"""Kuramoto's model by recombination, against a plain particle method at its best."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import cubature as cb
from papers._common import duration, hardware, ratio, table, timed
from papers.rivals.problems import Attempt, frontier, unlucky

_COUPLING = 2.0
_MATURITY = 2.0
_TOL = 1e-6
_SEEDS = 2  # whose errors are averaged in squares, since one may be small by luck


def by_fourier_modes(coupling: float, maturity: float, modes: int = 40) -> float:
    """E cos X from a start at 0. The moments E cos nX solve a closed system of ODEs."""
    from scipy.integrate import solve_ivp

    n = np.arange(1, modes + 1)

    def slope(t: float, c: np.ndarray) -> np.ndarray:
        around = np.concatenate([[1], c, [0]])
        return coupling * c[0] * n * (around[:-2] - around[2:]) / 2 - n**2 * c / 2

    found = solve_ivp(slope, (0, maturity), np.ones(modes), "DOP853", rtol=1e-12, atol=1e-14)
    return float(found.y[0, -1])


def _brownian(steps: int, count: int, seed: int) -> np.ndarray:
    """[time, particle], from scrambled Sobol points through a Brownian bridge."""
    normals = iter(ndtri(qmc.Sobol(steps, bits=52, seed=seed).random(count)).T)
    w = np.zeros((steps + 1, count))
    span = steps
    w[-1] = _MATURITY**0.5 * next(normals)
    while half := span // 2:
        for k in range(half, steps, span):
            spread = (_MATURITY / steps * half / 2) ** 0.5
            w[k] = (w[k - half] + w[k + half]) / 2 + spread * next(normals)
        span = half
    return w


def _heun(w: np.ndarray) -> float:
    def drift(x: np.ndarray) -> np.ndarray:
        sin = np.sin(x)
        cos = np.cos(x)
        return _COUPLING * (sin.mean() * cos - cos.mean() * sin)

    x = np.zeros(w.shape[1])
    h = _MATURITY / (len(w) - 1)
    for k in range(len(w) - 1):
        guess = x + h * (first := drift(x)) + w[k + 1] - w[k]
        x = guess + h * (drift(guess) - first) / 2
    return float(np.cos(x).mean())


def _extrapolated(w: np.ndarray) -> float:
    """Terms of orders 2 and 3 are removed, on the same paths."""
    return (32 * _heun(w) - 12 * _heun(w[::2]) + _heun(w[::4])) / 21


def _particles(steps: int, true: float) -> Iterator[Attempt]:
    """The time to draw the points is not counted."""
    for count in (2**k for k in range(12, 23, 2) if steps * 2**k <= 2**26):
        paths = (_brownian(steps, count, seed) for seed in range(_SEEDS))
        runs = [timed(partial(_extrapolated, w), repeats=0) for w in paths]
        error = float(np.sqrt(np.mean([(run.result - true) ** 2 for run in runs])))
        seconds = min(run.seconds for run in runs)
        yield Attempt(seconds, error, seconds, 0, f"Heun, {steps} steps, {count:,} particles")


def rows() -> Iterator[tuple[str, ...]]:
    text = "dX = K * (E[sin(X)] * cos(X) - E[cos(X)] * sin(X)) * dt + dW"
    model = cb.SDE.from_text(text, {"X": 0}, {"K": _COUPLING})
    true = by_fourier_modes(_COUPLING, _MATURITY)
    ours = timed(partial(cb.price, model, cb.Payoff(expression="cos(X)"), _MATURITY, tol=_TOL))
    assert ours.result.converged and abs(ours.result.value - true) <= ours.result.error
    times = map(duration, (ours.seconds, ours.seconds + ours.compile_seconds))
    settings = f"{type(ours.result.method).__name__}, {ours.result.steps} steps"
    yield "`price`", settings, f"{ours.result.error:.1e}", *times, "1"
    found = frontier(a for steps in (32, 64) for a in unlucky(_particles(steps, true)))
    best = next((attempt for attempt in found if attempt.error <= _TOL), found[-1])
    time = duration(best.seconds)
    slower = ratio(best.seconds / ours.seconds)
    yield "NumPy, Sobol points", best.settings, f"{best.error:.1e}", time, time, slower


if __name__ == "__main__":
    print(hardware())
    table("mean-field", ("Who", "With", "Error", "Wall", "First call", "Wall over ours"), rows())
