"""Heston's call by Lewis's Fourier integral, in JAX, so that it can be differentiated."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from papers._common import Loose

_EDGES = np.append(0, np.geomspace(0.02, 300, 60))  # of the panels, in units of 1 / deviation
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
NAMES = "spot", "v0", "kappa", "theta", "xi", "rho", "rate", "dividend"


def call(p: dict[str, Array]) -> Array:
    """Nothing is divided by xi, so it holds at xi = 0. It needs kappa > 0 there."""
    spot, v0, kappa, theta, xi, rho, rate, dividend = (p[name] for name in NAMES)
    t = p["maturity"]
    strike = p["strike"]
    half = np.diff(_EDGES)[:, None] / 2
    unit = jax.lax.stop_gradient(jnp.sqrt(t * (v0 + theta) / 2))
    u = (_EDGES[:-1, None] + half * (1 + _NODES[None])).ravel() / unit
    load = u**2 + 0.25
    pull = kappa - rho * xi * (0.5 + 1j * u)
    d = jnp.sqrt(pull**2 + xi**2 * load)
    limit = -load / (pull + d)
    span = (1 - jnp.exp(-d * t)) / d
    x = xi**2 * limit * span / 2
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1.0, x)
    ratio = jnp.where(small, sum((-x) ** k / (k + 1) for k in range(6)), jnp.log(1 + safe) / safe)
    exponent = kappa * theta * limit * (t - span * ratio) - v0 * load * span / (2 + 2 * x)
    forward = spot * jnp.exp((rate - dividend) * t)
    integrand = jnp.exp(1j * u * jnp.log(forward / strike) + exponent).real / load
    integral = integrand @ (half * _WEIGHTS[None]).ravel() / unit
    return jnp.exp(-rate * t) * (forward - jnp.sqrt(forward * strike) / np.pi * integral)


def digital(p: dict[str, Array]) -> Array:
    return -jax.grad(call)(p)["strike"]


@partial(jax.jit, static_argnums=(0, 1))
def _derivatives(formula: Loose, pair: tuple[str, str], p: dict[str, Array]) -> Loose:
    direction = {name: 1.0 * (name == pair[1]) for name in p}
    (value, slopes), (_, curvature) = jax.jvp(jax.value_and_grad(formula), (p,), (direction,))
    return {"price": value, ", ".join(pair): curvature[pair[0]], **slopes}


def greeks(
    model: Loose,
    strike: float,
    maturity: float,
    pair: tuple[str, str] = ("spot", "spot"),
    formula: Loose = call,
) -> dict[str, float]:
    """The price, its first derivatives and one second, under the labels of `Greeks.rows`."""
    p = {name: getattr(model, name) for name in NAMES} | {"maturity": maturity, "strike": strike}
    with jax.enable_x64(True):
        found = _derivatives(formula, pair, {name: np.float64(x) for name, x in p.items()})
        return {label: float(value) for label, value in found.items()}
