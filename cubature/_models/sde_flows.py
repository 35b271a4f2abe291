"""Fields and flows made from a user's drift and diffusion."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import ode
from cubature._models.base import Flows, ItoForm, State, column


class Equation(NamedTuple):
    """The functions that define an `SDE`."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    is_ito: bool
    flows: tuple[tuple[int, Callable[..., Any]], ...]
    gamma: Callable[..., Any] | None
    noises: int = 0
    fingerprint: Any = None


def _per_path(function: Callable[..., Array], *arguments: Any) -> Array:
    """Map a function of one path over the last axis of its arguments, which may be scalars."""
    paths = max(jnp.shape(a)[-1] for a in arguments if jnp.ndim(a))
    wide = [
        jnp.broadcast_to(a, (*jnp.shape(a)[:-1], paths)) if jnp.ndim(a) else a for a in arguments
    ]
    return jax.vmap(function, [-1 if jnp.ndim(a) else None for a in wide], -1)(*wide)


class SdeFlows(Flows, ItoForm):
    """Both forms of the equation: the drifts differ by half of sum_j (D V_j) V_j."""

    def __init__(self, equation: Equation, x0: Array, params: Any, gamma: Any) -> None:
        self.equation, self.x0, self.params = equation, x0, params
        self.closed = dict(equation.flows)
        given = equation.gamma(params) if equation.gamma else gamma
        self.tilted = given is not None
        self.tilt = jnp.asarray(given, dtype=float) if self.tilted else jnp.zeros(equation.noises)

    def start(self) -> State:
        return (column(self.x0),)

    def natural(self, y: State) -> Array:
        return y[0]

    def gamma(self) -> Array:
        return column(self.tilt)

    def _diffusion(self, t: Any, x: Array) -> Array:
        return jnp.asarray(self.equation.diffusion(t, x, self.params), dtype=float)

    def _drift(self, t: Any, x: Array, ito: bool) -> Array:
        given = jnp.asarray(self.equation.drift(t, x, self.params), dtype=float)
        if ito == self.equation.is_ito:
            return given

        def along(j: Any, field: Array) -> Array:
            return jax.jvp(lambda x: self._diffusion(t, x)[:, j], (x,), (field,))[1]

        fields = self._diffusion(t, x).T
        correction = sum(along(j, field) for j, field in enumerate(fields)) / 2
        return given + correction if ito else given - correction

    def _shock(self, t: Any, x: Array, dw: Array) -> Array:
        return (self._diffusion(t, x) * dw[None]).sum(axis=1)

    def field(self, j: int, t: Any, x: Array) -> Array:
        """Field j at one point, as `flows` numbers them."""
        if j:
            return self._diffusion(t, x)[:, j - 1]
        return self._drift(t, x, ito=False) - self._shock(t, x, self.tilt)

    def increment(self, t: Any, y: State, dt: Any, dw: Array) -> State:
        def one(x: Array, dw: Array) -> Array:
            return self._drift(t, x, ito=True) * dt + self._shock(t, x, dw)

        return (_per_path(one, y[0], dw),)

    def velocity(self, t: Any, y: State, dt: Any, dw: Array, trick: bool) -> State:
        def one(t: Any, x: Array, dt: Any, dw: Array) -> Array:
            if trick and self.tilted:
                return self.field(0, t, x) * dt + self._shock(t, x, dw + self.tilt * dt)
            return self._drift(t, x, ito=False) * dt + self._shock(t, x, dw)

        t, dt = (jnp.ravel(a) if jnp.ndim(a) else a for a in (t, dt))
        return (_per_path(one, t, y[0], dt, dw),)

    def closed_flow(self, j: int, t: Any, x: Array, s: Any) -> Array:
        def one(x: Array, s: Any) -> Array:
            return jnp.asarray(self.closed[j](t, x, self.params, s), dtype=float)

        return _per_path(one, x, s)

    def drift(self, t: Any, y: State, s: Any, trick: bool) -> State:
        if 0 in self.closed and (trick or not self.tilted):
            return (self.closed_flow(0, t, y[0], s),)

        def one(t: Any, x: Array) -> Array:
            return s * (self.field(0, t, x) if trick else self._drift(t, x, ito=False))

        return (ode.solve(lambda u, x: _per_path(one, t + u * s, x), y[0], order=4),)

    def diffuse(self, t: Any, y: State, dw: Array, tilt: Any, forward: Any) -> State:
        d, forward = self.equation.noises, jnp.reshape(forward, (1, -1))
        times = dw + self.gamma() * tilt

        def flow(x: Array, place: Array) -> tuple[Array, None]:
            j = jnp.where(forward, place, d - 1 - place)
            own = jnp.where(np.arange(d)[:, None] == j, times, 0.0)
            moved = x
            if not self.closed.keys() >= set(range(1, d + 1)):
                # Increments are of size sqrt(h), so weak order 2 takes order 5 here.
                moved = ode.solve(lambda _, x: _per_path(self._shock, t, x, own), x, order=5)
            for k in self.closed.keys() - {0}:
                moved = jnp.where(j == k - 1, self.closed_flow(k, t, x, own[k - 1]), moved)
            return moved, None

        x = jnp.broadcast_to(y[0], (len(y[0]), max(y[0].shape[1], dw.shape[1])))
        return (jax.lax.scan(flow, x, jnp.arange(d))[0],)


@jax.jit
def flow_errors(model: Any) -> dict[int, Array]:
    """Each closed flow against fine Runge-Kutta steps, from points around x0, both ways."""
    flows, rng, errors = model.flows(), np.random.default_rng(0), {}
    x0 = column(model.x0)
    x = x0 + 0.2 * jnp.where(x0 == 0, 0.1, x0) * rng.uniform(-1, 1, (len(x0), 16))
    t, substeps = 0.3, 8
    for j in flows.closed:

        def field(t: Any, x: Array, j: int = j) -> Array:
            return _per_path(lambda t, x: flows.field(j, t, x), t, x)

        # Short enough that the fine steps are exact, and that no boundary is near.
        pace = jnp.abs(field(t, x) / (jnp.abs(x) + 0.1 * (x0 == 0))).max(axis=0)
        s = (rng.uniform(0.5, 1, 16) * (rng.choice([-1, 1], 16) if j else 1)) * 0.25 / (pace + 1)

        def substep(i: Array, x: Array, j: int = j, s: Any = s, field: Any = field) -> Array:
            def moving(u: Any, x: Array) -> Array:
                return field(t if j else t + (i + u) * s / substeps, x) * s[None] / substeps

            return ode.solve(moving, x, order=8)

        solved = jax.lax.fori_loop(0, substeps, substep, x)
        moved = jnp.abs(solved - x).max(axis=0) + 1e-6 * jnp.abs(x).max(axis=0)
        error = jnp.abs(flows.closed_flow(j, t, x, s) - solved).max(axis=0) / moved
        defined = jnp.isfinite(solved).all(axis=0)
        errors[j] = jnp.where(defined.any(), jnp.where(defined, error, 0).max(), jnp.nan)
    return errors
