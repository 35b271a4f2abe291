"""Built-in models, typed in as a user would: with plain roots, and no domain."""

import jax.numpy as jnp

import cubature as cb
from papers._common import Loose


def _correlated(spot: Loose, other: Loose, rho: Loose) -> Loose:
    return [[spot * rho, spot * jnp.sqrt(1 - rho**2)], [other, 0.0]]


def typed_heston(model: Loose) -> cb.SDE:
    return cb.SDE(
        [model.spot, model.v0],
        lambda t, x, p: [0.0, p["kappa"] * (p["theta"] - x[1])],
        lambda t, x, p: _correlated(jnp.sqrt(x[1]) * x[0], p["xi"] * jnp.sqrt(x[1]), p["rho"]),
        {name: getattr(model, name) for name in ("kappa", "theta", "xi", "rho")},
    )


def typed_sabr(model: Loose, nudge: float = 0.0) -> cb.SDE:
    return cb.SDE(
        [model.spot, model.vol + nudge],
        0.0,
        lambda t, x, p: _correlated(x[1] * x[0] ** p["beta"], p["volvol"] * x[1], p["rho"]),
        {name: getattr(model, name) for name in ("beta", "volvol", "rho")},
    )
