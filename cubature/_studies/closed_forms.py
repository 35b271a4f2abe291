"""Undiscounted expectations that have a formula. They share no code with the schemes."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtr

from cubature._core.subclasses import overrides
from cubature._models.black_scholes import BlackScholes
from cubature._models.piecewise import integral, piece_starts
from cubature._models.square_root.model import CIR, Heston
from cubature._payoffs.built_in import Call, Digital, Put, ZeroCouponBond

# Under this size log(1 + x) / x would cancel, and three terms of its series are exact to rounding.
_SERIES = 1e-5
# The Fourier integral is taken over intervals that double, until what is left is under rounding.
_DOUBLINGS = 40
_NEGLIGIBLE = 1e-16


class Reference(NamedTuple):
    value: float
    error: float
    source: str


def _black(forward: float, strike: float, variance: float, digital: bool) -> float:
    if variance == 0 or strike <= 0:
        if digital:
            return 1.0 if forward > strike else 0.0
        return max(forward - strike, 0.0)
    low = (np.log(forward / strike) - variance / 2) / np.sqrt(variance)
    return ndtr(low) if digital else forward * ndtr(low + np.sqrt(variance)) - strike * ndtr(low)


def _riccati(
    kappa: float, theta: float, xi: float, rate: complex, pull: complex, t: float
) -> tuple[complex, complex]:
    """A(t) and B(t) for B' = xi^2 B^2 / 2 - pull B - rate and A' = kappa theta B, from zero.

    Written so that nothing is divided by xi.
    """
    d = np.sqrt(pull**2 + 2 * xi**2 * rate)
    if d == 0:
        return 0.0, -rate * t
    limit = -2 * rate / (pull + d)
    span = -np.expm1(-d * t) / d
    x = xi**2 * limit * span / 2
    log_over_x = 1 - x / 2 + x**2 / 3 if abs(x) < _SERIES else np.log(1 + x) / x
    return kappa * theta * limit * (t - span * log_over_x), -rate * span / (1 + x)


def _heston(
    m: Heston, forward: float, strike: float, t: float, digital: bool
) -> tuple[float, float]:
    """Lewis's Fourier integral, of the difference from Black-Scholes; and its error."""
    given = m.arguments()
    kappa, theta, xi, rho = (float(given[name]) for name in ("kappa", "theta", "xi", "rho"))
    variance = t * (theta + (m.v0 - theta) * exprel(-kappa * t))
    black = _black(forward, strike, variance, digital)
    if xi == 0 or variance == 0 or strike <= 0:
        return black, 0.0

    from scipy.integrate import quad

    def excess(u: float) -> complex:
        rate = (u**2 + 0.25) / 2
        a, b = _riccati(kappa, theta, xi, rate, kappa - rho * xi * (0.5 + 1j * u), t)
        gap = np.exp(a + b * m.v0) - np.exp(-rate * variance)
        return gap / (strike * (0.5 + 1j * u)) if digital else -gap / (2 * rate)

    total = 0.0
    error = 0.0
    low = 0.0
    k = np.log(forward / strike)
    for high in 2.0 ** np.arange(_DOUBLINGS) / np.sqrt(variance):
        for weight, part in (("cos", lambda u: excess(u).real), ("sin", lambda u: -excess(u).imag)):
            value, bound, *_ = quad(
                part,
                low,
                high,
                weight=weight,
                wvar=k,
                epsabs=1e-15,
                epsrel=1e-13,
                limit=200,
                full_output=1,
            )
            total += value
            error += bound
        low = high
        if abs(excess(high)) * high < _NEGLIGIBLE:
            break
    scale = np.sqrt(forward * strike) / np.pi
    return black + scale * total, scale * error + 1e-15 * forward


def closed_form(model: object, payoff: object, maturity: float) -> Reference | None:
    """None if there is no formula, as for a subclass that changes the equation or the payoff."""
    if overrides(model, "start", "drift", "diffusion") or overrides(payoff, "__call__"):
        return None
    if isinstance(model, Heston | CIR) and len(piece_starts(model.arguments().values())) > 1:
        return None
    if isinstance(model, CIR) and isinstance(payoff, ZeroCouponBond):
        kappa, theta, sigma = (float(model.arguments()[k]) for k in ("kappa", "theta", "sigma"))
        a, b = _riccati(kappa, theta, sigma, 1.0, kappa, maturity)
        return Reference(float(np.exp(a + b * model.r0)), 0.0, "closed form (Cox-Ingersoll-Ross)")
    if not (isinstance(payoff, Call | Put | Digital) and isinstance(model, BlackScholes | Heston)):
        return None
    forward = np.ravel(
        model.spot * np.exp(integral(model.rate, maturity) - integral(model.dividend, maturity))
    )[0]
    strike = float(payoff.strike)
    digital = isinstance(payoff, Digital)
    if isinstance(model, Heston):
        name = "Heston, by Fourier"
        value, error = _heston(model, forward, strike, maturity, digital)
    else:
        name = "Black-Scholes"
        variance = np.ravel(integral(model.sigma, maturity, 2))[0]
        value = _black(forward, strike, variance, digital)
        error = 0.0
    if isinstance(payoff, Put):
        value += strike - forward
    return Reference(float(value), float(error), f"closed form ({name})")
