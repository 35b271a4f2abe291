"""Independent solvers written out in NumPy, as a research script would have them."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtri
from scipy.stats import qmc

from papers._common import Loose

_CHUNK = 4096


def bridge(steps: int) -> np.ndarray:
    """From normals, coarse first, to increments over sqrt(h): a Cholesky factor, reordered."""
    order = [steps]
    spans = [(0, steps)]
    for low, high in spans:
        if high - low > 1:
            order.append((low + high) // 2)
            spans += [(low, order[-1]), (order[-1], high)]
    factor = np.linalg.cholesky(np.minimum.outer(order, order).astype(float))
    return np.diff(factor[np.argsort(order)], axis=0, prepend=0)


def increments(steps: int, samples: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Chunks of (steps, 2, paths) increments over unit time, and (steps, paths) coins."""
    engine = qmc.Sobol(3 * steps, rng=0)
    matrix = bridge(steps)
    for _ in range(samples // _CHUNK):
        u = np.ascontiguousarray(engine.random(_CHUNK).T) + 2.0**-31
        dw = matrix @ ndtri(u[: 2 * steps]).reshape(steps, -1) / np.sqrt(steps)
        yield dw.reshape(steps, 2, -1), u[2 * steps :] > 0.5


def sabr_step(
    xp: Loose, m: Loose, h: float, r: Loose, vol: Loose, dw: Loose, coin: Loose
) -> tuple[Loose, Loose]:
    """With the drift trick, in r = X^(1 - beta). Zero stops a flow but does not absorb."""
    e = 1 - m.beta
    b = m.volvol
    own = (1 - m.rho**2) ** 0.5
    first = xp.exp(b * m.rho * (dw[0] - b * m.rho * h / 2))
    second = xp.exp(b * own * (dw[1] - b * own * h / 2))
    r = xp.sqrt(xp.maximum(r**2 - m.beta * e * vol**2 * h / 2, 0))
    r = xp.maximum(r + e * xp.where(coin, vol, vol * second) * (first - 1) / (b * m.rho), 0)
    vol = vol * first * second
    return xp.sqrt(xp.maximum(r**2 - m.beta * e * vol**2 * h / 2, 0)), vol


def sabr_call(m: Loose, strike: float, steps: int, samples: int) -> float:
    total = 0.0
    for dw, coins in increments(steps, samples):
        r = m.spot ** (1 - m.beta)
        vol = m.vol
        for k in range(steps):
            r, vol = sabr_step(np, m, 1 / steps, r, vol, dw[k], coins[k])
        total += np.maximum(r ** (1 / (1 - m.beta)) - strike, 0).sum()
    return total / samples


def clipped_heston_call(m: Loose, strike: float, steps: int, samples: int) -> float:
    """The variance's flow stops at zero, where the true one passes through it."""
    h = 1 / steps
    total = 0.0
    level = m.theta - m.xi**2 / (4 * m.kappa)

    def drift(x: Loose, v: Loose) -> tuple[Loose, Loose]:
        after = level + (v - level) * np.exp(-m.kappa * h / 2)
        area = level * h / 2 + (v - after) / m.kappa
        return x - area / 2 - m.rho * m.xi * h / 8, after

    for dw, coins in increments(steps, samples):
        x = np.log(m.spot)
        v = m.v0
        for k in range(steps):
            x, v = drift(x, v)
            after = np.maximum(np.sqrt(v) + m.xi * dw[k, 0] / 2, 0) ** 2
            own = np.sqrt((1 - m.rho**2) * np.where(coins[k], after, v)) * dw[k, 1]
            x, v = drift(x + m.rho * (after - v) / m.xi + own, after)
        total += np.maximum(np.exp(x) - strike, 0).sum()
    return total / samples


def backward_equation(
    drift: Loose, noise: Loose, ends: tuple[float, float], x0: float, payoff: Loose, maturity: float
) -> float:
    """E f(X_T) in one dimension, by Kolmogorov's equation on 129 Chebyshev points.

    No boundary condition is set, so at the ends the noise must vanish or the drift must dominate.
    """
    x = np.mean(ends) + np.ptp(ends) / 2 * np.polynomial.chebyshev.chebpts1(129)
    basis = [np.polynomial.Chebyshev.basis(k, ends) for k in range(len(x))]
    values, slopes, bends = (np.column_stack([b.deriv(m)(x) for b in basis]) for m in range(3))
    generator = drift(x)[:, None] * slopes + noise(x)[:, None] ** 2 / 2 * bends
    start = np.linalg.solve(values, payoff(x[None]))
    end = expm(maturity * np.linalg.solve(values, generator)) @ start
    return float(np.polynomial.Chebyshev(end, ends)(x0))
