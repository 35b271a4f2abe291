"""Random typed-in problems with a feature that is easily missed, and their true values."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh_tridiagonal, expm, solve_continuous_lyapunov
from scipy.special import log_ndtr, ndtr

import cubature as cb
from papers._common import Loose
from papers._problems import Draw

Case = tuple[cb.SDE, Loose, float, float]  # the model, the payoff, the maturity and the value

_CELLS = 500  # of the finite volumes, per unit; they then leave about 1e-6


def _square(x: Loose) -> Loose:
    return x[0] ** 2


def _one(x: Loose) -> Loose:
    return 1.0 + 0 * x[0]


def layer(draw: Draw) -> Case:
    """The chance that a Brownian motion with a strong drift away from a barrier never meets it."""
    sigma = draw.between(0.01, 1)
    maturity = draw.between(0.1, 20)
    drift = draw.between(1, 100) * sigma / maturity**0.5
    barrier = draw.between(0.1, 3) * sigma**2 / (2 * drift)
    spread = sigma * maturity**0.5
    mirrored = log_ndtr((drift * maturity - barrier) / spread) - 2 * drift * barrier / sigma**2
    true = ndtr((barrier + drift * maturity) / spread) - np.exp(mirrored)
    model = cb.SDE.from_text("dX = -m*dt + s*dW", {"X": 0}, {"m": drift, "s": sigma})
    return model, cb.Barrier(_one, upper=barrier), maturity, true


def oscillator(draw: Draw) -> Case:
    """E X^2, from the covariance of a linear equation."""
    omega = draw.between(0.3, 30)
    sigma = draw.between(0.01, 1)
    damping = omega * draw.between(1e-3, 0.05)
    maturity = 2 * np.pi * draw.between(2, 40) / omega
    drift = np.array([[0, 1], [-(omega**2), -damping]])
    settled = solve_continuous_lyapunov(drift, np.diag([0, -(sigma**2)]))
    flow = expm(drift * maturity)
    lines = ["dX = V*dt", "dV = -(w^2*X + c*V)*dt + s*dW"]
    model = cb.SDE.from_text(lines, {"X": 0, "V": 0}, {"w": omega, "c": damping, "s": sigma})
    return model, _square, maturity, (settled - flow @ settled @ flow.T)[0, 0]


def strip(draw: Draw) -> Case:
    """E X^2 where the drift acts on a strip alone, by finite volumes."""
    low = draw.uniform(0.1, 1)
    width = draw.between(1e-3, 1)
    drift = draw.uniform(-0.5, 0.5) / width
    ends = [-7, 0, low, low + width, 9]
    # Much thinner cells would round the eigenvalues away.
    parts = [
        np.linspace(a, b, int(_CELLS * (b - a)) + 8, endpoint=False) for a, b in pairwise(ends)
    ]
    x = np.concatenate(parts)
    speed = np.exp(2 * drift * np.clip((x[1:] + x[:-1]) / 2 - low, 0, width))
    flux = speed / (2 * np.diff(x))
    cell = speed * np.diff(x) / 2
    mass = np.append(cell, 0) + np.append(0, cell)
    diagonal = -(np.append(flux, 0) + np.append(0, flux)) / mass
    rates, modes = eigh_tridiagonal(
        diagonal, flux / np.sqrt(mass[1:] * mass[:-1]), select="v", select_range=(-40, 1)
    )
    values = modes @ (np.exp(rates) * (modes.T @ (np.sqrt(mass) * x**2))) / np.sqrt(mass)
    params = {"m": drift, "a": low, "b": low + width}
    model = cb.SDE.from_text("dX = m*(X > a)*(X < b)*dt + dW", {"X": 0}, params)
    return model, _square, 1.0, values[len(parts[0])]


FEATURES: dict[str, Callable[[Draw], Case]] = {
    "layer": layer,
    "oscillator": oscillator,
    "strip": strip,
}
