"""Seeded random problems that take steps, each with a true price from a formula."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import ncx2, norm

import cubature as cb
from papers._common import Loose, closed_form


class Problem(NamedTuple):
    model: Loose
    payoff: Loose
    maturity: float
    true: float
    size: float  # what tolerances are relative to: mostly the spot


class Draw:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.uniform = self.rng.uniform

    def between(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def vanilla(self, strike: float) -> Loose:
        return (cb.Call, cb.Put)[self.rng.integers(2)](strike)


def black(forward: float, strike: float, variance: float, put: bool) -> float:
    low = (np.log(forward / strike) - variance / 2) / np.sqrt(variance)
    sign = 1 - 2 * put
    return sign * (forward * norm.cdf(sign * (low + variance**0.5)) - strike * norm.cdf(sign * low))


def schroder(spot: float, strike: float, beta: float, variance: float) -> float:
    """The call on dS = sigma S^beta dW, absorbed at zero; sigma^2 integrates to `variance`."""
    e = 1 - beta
    x, k = (s ** (2 * e) / (e**2 * variance) for s in (spot, strike))
    return spot * ncx2.sf(k, 1 / e + 2, x) - strike * ncx2.cdf(x, 1 / e, k)


def heston(draw: Draw) -> Problem:
    spot = draw.between(0.01, 1e4)
    maturity = draw.between(1 / 365, 15)
    sigma = draw.between(0.08, 0.7)
    kappa = draw.between(0.2, 8)
    theta = sigma**2 * draw.between(0.3, 3)
    xi = draw.between(0.03, 2)
    rho = draw.uniform(-0.95, 0.7)
    rate = draw.uniform(-0.01, 0.08)
    dividend = draw.uniform(0, 0.04)
    model = cb.Heston(spot, sigma**2, kappa, theta, xi, rho, rate, dividend)
    moneyness = (rate - dividend) * maturity + draw.uniform(-3, 3) * sigma * np.sqrt(maturity)
    payoff = draw.vanilla(spot * np.exp(np.clip(moneyness, -3, 3)))
    true = closed_form(model, payoff, maturity) * np.exp(-rate * maturity)
    return Problem(model, payoff, maturity, true, spot)


def cir_bond(draw: Draw) -> Problem:
    rates = draw.between(0.002, 0.3), draw.between(0.05, 5), draw.between(0.005, 0.3)
    given = cb.CIR(*rates, draw.between(0.01, 1.5)), cb.ZeroCouponBond(), draw.between(0.1, 30)
    return Problem(*given, closed_form(*given), 1.0)


def cev(draw: Draw) -> Problem:
    """SABR with a constant volatility, absorbed at zero."""
    spot = draw.between(0.01, 1e4)
    maturity = draw.between(0.02, 20)
    beta = draw.uniform(0.1, 0.95)
    sigma = draw.between(0.1, 0.8)
    e = 1 - beta
    strike = spot * np.exp(draw.uniform(-2, 2) * min(sigma * np.sqrt(maturity), 0.7))
    call = spot * schroder(1, strike / spot, beta, sigma**2 * maturity)
    model = cb.SABR(spot, sigma * spot**e, beta, 0.0, draw.uniform(-0.8, 0.8))
    return Problem(model, cb.Call(strike), maturity, call, spot)


def geometric_asian(draw: Draw) -> Problem:
    spot = draw.between(0.01, 1e4)
    maturity = draw.between(0.02, 10)
    sigma = draw.between(0.05, 0.8)
    rate = draw.uniform(-0.01, 0.08)
    variance = sigma**2 * maturity / 3
    forward = spot * np.exp((rate - sigma**2 / 2) * maturity / 2 + variance / 2)
    strike = forward * np.exp(draw.uniform(-3, 3) * variance**0.5)
    put = bool(draw.rng.integers(2))
    payoff = (cb.AsianCall, cb.AsianPut)[put](strike, "geometric")
    true = np.exp(-rate * maturity) * black(forward, strike, variance, put)
    return Problem(cb.BlackScholes(spot, sigma, rate), payoff, maturity, true, spot)


def _reverting(t: Array, x: Array, p: dict[str, Array]) -> Array:
    return x * (p["kappa"] * jnp.log(p["level"] / x) + p["sigma"] ** 2 / 2)


def _proportional(t: Array, x: Array, p: dict[str, Array]) -> Array:
    return p["sigma"] * x[:, None]


def typed_in(draw: Draw) -> Problem:
    """An `SDE` whose logarithm is an Ornstein-Uhlenbeck process."""
    spot = draw.between(0.01, 1e4)
    maturity = draw.between(0.02, 10)
    sigma = draw.between(0.05, 0.8)
    kappa = draw.between(0.05, 5)
    level = spot * draw.between(0.6, 1.6)
    variance = -(sigma**2) * np.expm1(-2 * kappa * maturity) / (2 * kappa)
    forward = level * (spot / level) ** np.exp(-kappa * maturity) * np.exp(variance / 2)
    payoff = draw.vanilla(forward * np.exp(draw.uniform(-3, 3) * variance**0.5))
    model = cb.SDE(
        [spot], _reverting, _proportional, {"kappa": kappa, "level": level, "sigma": sigma}
    )
    true = black(forward, payoff.strike, variance, isinstance(payoff, cb.Put))
    return Problem(model, payoff, maturity, true, spot)


def _outside_feller(draw: Draw, rho: float) -> tuple[Loose, Loose, float]:
    """A call between barriers, where 2 kappa theta / xi^2 is from 0.02 to 0.5."""
    variance = draw.between(0.01, 0.2)
    kappa = draw.between(0.3, 4)
    maturity = draw.between(0.1, 3)
    theta = variance * draw.between(0.5, 2)
    xi = np.sqrt(2 * kappa * theta / draw.between(0.02, 0.5))
    lower, upper = np.exp(draw.uniform(0.1, 2, 2) * [-1, 1] * np.sqrt(variance * maturity))
    payoff = cb.Barrier(cb.Call(draw.uniform(lower, 1 + (upper - 1) / 2)), lower, upper)
    return cb.Heston(1.0, variance, kappa, theta, xi, rho), payoff, maturity


def lipton(draw: Draw) -> Problem:
    """With no correlation and no rate, the spot is a lognormal one on the variance's clock."""
    model, payoff, maturity = _outside_feller(draw, 0.0)
    low, high, strike = np.log([payoff.lower, payoff.upper, payoff.payoff.strike])
    k = np.arange(1, 200_000) * np.pi / (high - low)

    def primitive(x: float) -> np.ndarray:
        waves = (
            weight * np.exp(a * x) * (a * np.sin(k * (x - low)) - k * np.cos(k * (x - low)))
            for a, weight in ((0.5, 1.0), (-0.5, -np.exp(strike)))
        )
        return sum(waves) / (k**2 + 0.25)

    rate = (k**2 + 0.25) / 2
    kappa = model.kappa
    xi = model.xi
    d = np.sqrt(kappa**2 + 2 * xi**2 * rate)
    below = d + kappa + (d - kappa) * np.exp(-d * maturity)
    exponent = (
        2 * kappa * model.theta / xi**2 * (np.log(2 * d / below) + (kappa - d) * maturity / 2)
    )
    clock = np.exp(exponent + 2 * rate * model.v0 * np.expm1(-d * maturity) / below)
    terms = clock * np.sin(-k * low) * (primitive(high) - primitive(strike))
    return Problem(model, payoff, maturity, 2 / (high - low) * terms.sum(), 1.0)


def _without_formula(model: Loose, payoff: Loose, maturity: float, size: float) -> Problem:
    """The truth is a run of a higher degree, to a hundredth of the tightest tolerance."""
    found = cb.price(model, payoff, maturity, tol=1e-8 * size, method=cb.Kolmogorov(11))
    return Problem(model, payoff, maturity, float(found), size)


def correlated_barrier(draw: Draw) -> Problem:
    return _without_formula(*_outside_feller(draw, draw.uniform(-0.9, 0.3)), 1.0)


def absorbed_sabr(draw: Draw) -> Problem:
    spot = draw.between(0.01, 100)
    maturity = draw.between(0.5, 15)
    beta = draw.uniform(0.1, 0.8)
    sigma = draw.between(0.2, 1.2)
    volvol = draw.between(0.1, 0.9)
    model = cb.SABR(spot, sigma * spot ** (1 - beta), beta, volvol, draw.uniform(-0.8, 0.5))
    return _without_formula(model, draw.vanilla(spot * draw.between(0.2, 2.5)), maturity, spot)


def several_assets(draw: Draw) -> Problem:
    """A call on the first of two assets takes Sobol points. Alone, it has two dimensions."""
    maturity = draw.between(0.25, 2)
    rho = draw.uniform(-0.8, 0.3)
    ranges = (0.15, 0.4), (0.6, 1), (0.3, 0.7), (0.2, 1), (0.15, 0.4), (0.5, 1)
    vol, beta, volvol, kappa, theta, power = (draw.uniform(low, high, 2) for low, high in ranges)
    correlation = np.kron([[1, rho], [rho, 1]], [[1, 0.4], [0.4, 1]])
    model = cb.MultiSABR([1, 1], vol, beta, volvol, correlation, kappa, theta, power)
    alone = cb.GeneralizedSABR(1, vol[0], beta[0], volvol[0], rho, kappa[0], theta[0], power[0])
    strike = draw.between(0.7, 1.4)
    true = float(cb.price(alone, cb.Call(strike), maturity, tol=3e-7))
    return Problem(model, cb.BasketCall(strike, [1, 0]), maturity, true, 30.0)


Kinds: TypeAlias = Sequence[Callable[[Draw], Problem]]
KINDS = heston, heston, heston, cev, heston, cir_bond, heston, geometric_asian, heston, typed_in
HARD = (*KINDS[2:7], typed_in, lipton, correlated_barrier, absorbed_sabr, absorbed_sabr)


def problem(seed: int, kinds: Kinds = KINDS) -> Problem:
    return kinds[seed % len(kinds)](Draw(seed))
