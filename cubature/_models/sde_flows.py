"""Fields and flows made from a user's drift and diffusion."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import ode
from cubature._core.types import Numbers, PyTree, Scalar, State
from cubature._models.charts import Flows, ItoForm, column
from cubature._models.equation import Equation

_TRIALS = 16  # points around x0 at which a supplied flow is checked


def per_path(function: Callable[..., Array], *arguments: Scalar) -> Array:
    """Map a function of one path over the last axis of its arguments, which may be scalars."""
    paths = max(jnp.shape(a)[-1] for a in arguments if jnp.ndim(a))
    wide = [
        jnp.broadcast_to(a, (*jnp.shape(a)[:-1], paths)) if jnp.ndim(a) else a for a in arguments
    ]
    return jax.vmap(function, [-1 if jnp.ndim(a) else None for a in wide], -1)(*wide)


class SdeFlows(Flows, ItoForm):
    """Both forms of the equation: the drifts differ by half of sum_j (D V_j) V_j."""

    def __init__(
        self,
        equation: Equation,
        x0: Array,
        params: PyTree,
        gamma: Array | None,
        step: tuple[Scalar, Scalar] | None,
    ) -> None:
        self.equation, self.x0, self.params, self.step = equation, x0, params, step
        self.closed = equation.flows
        given = equation.gamma(params) if equation.gamma else gamma
        self.has_gamma = given is not None
        self._gamma = jnp.zeros(equation.noises) if given is None else jnp.asarray(given, float)

    def inside(self, t: Scalar) -> Scalar:
        """The time, kept within the step."""
        return t if self.step is None else jnp.clip(t, *self.step)

    def start(self) -> State:
        return (column(self.x0),)

    def natural(self, y: State) -> Array:
        return y[0]

    def place(self, x: Array) -> State:
        return (x,)

    def gamma(self) -> Array:
        return column(self._gamma)

    def diffusion_at(self, t: Scalar, x: Array) -> Array:
        return jnp.asarray(self.equation.diffusion(self.inside(t), x, self.params), dtype=float)

    def drift_at(self, t: Scalar, x: Array, ito: bool) -> Array:
        given = jnp.asarray(self.equation.drift(self.inside(t), x, self.params), dtype=float)
        if ito == self.equation.is_ito:
            return given

        def along(j: int, field: Array) -> Array:
            return jax.jvp(lambda x: self.diffusion_at(t, x)[:, j], (x,), (field,))[1]

        fields = self.diffusion_at(t, x).T
        correction = sum(along(j, field) for j, field in enumerate(fields)) / 2
        return given + correction if ito else given - correction

    def _shock(self, t: Scalar, x: Array, dw: Array) -> Array:
        return (self.diffusion_at(t, x) * dw[None]).sum(axis=1)

    def field(self, j: int, t: Scalar, x: Array) -> Array:
        """Field j at one point, as `flows` numbers them."""
        if j:
            return self.diffusion_at(t, x)[:, j - 1]
        return self.drift_at(t, x, ito=False) - self._shock(t, x, self._gamma)

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        def one(x: Array, dw: Array) -> Array:
            return self.drift_at(t, x, ito=True) * dt + self._shock(t, x, dw)

        return (per_path(one, y[0], dw),)

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        def one(t: Scalar, x: Array, dt: Scalar, dw: Array) -> Array:
            if trick and self.has_gamma:
                return self.field(0, t, x) * dt + self._shock(t, x, dw + self._gamma * dt)
            return self.drift_at(t, x, ito=False) * dt + self._shock(t, x, dw)

        t, dt = (jnp.ravel(a) if jnp.ndim(a) else a for a in (t, dt))
        return (per_path(one, t, y[0], dt, dw),)

    def closed_flow(self, j: int, t: Scalar, x: Array, s: Scalar) -> Array:
        def one(x: Array, s: Scalar) -> Array:
            return jnp.asarray(self.closed[j](self.inside(t), x, self.params, s), dtype=float)

        return per_path(one, x, s)

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        if 0 in self.closed and (trick or not self.has_gamma):
            return (self.closed_flow(0, t, y[0], s),)

        def one(t: Scalar, x: Array) -> Array:
            return (self.field(0, t, x) if trick else self.drift_at(t, x, ito=False)) * s

        return (ode.solve(lambda u, x: per_path(one, t + u * s, x), y[0], self.order),)

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        d, forward = self.equation.noises, jnp.reshape(forward, (1, -1))
        times = dw + self.gamma() * dt

        def flow(x: Array, place: Array) -> tuple[Array, None]:
            j = jnp.where(forward, place, d - 1 - place)
            own = jnp.where(np.arange(d)[:, None] == j, times, 0.0)
            moved = x
            if not self.closed.keys() >= set(range(1, d + 1)):
                # Increments are of size sqrt(h), so weak order m takes order 2 m + 1 here.
                moved = ode.solve(
                    lambda _, x: per_path(self._shock, t, x, own), x, 2 * self.order + 1
                )
            for k in self.closed.keys() - {0}:
                moved = jnp.where(j == k - 1, self.closed_flow(k, t, x, own[k - 1]), moved)
            return moved, None

        x = jnp.broadcast_to(y[0], (len(y[0]), max(y[0].shape[1], dw.shape[1])))
        return (jax.lax.scan(flow, x, jnp.arange(d))[0],)


@jax.jit
def flow_errors(model: PyTree) -> dict[int, Array]:
    """Each closed flow against fine Runge-Kutta steps, from points around x0, both ways."""
    flows, rng, errors = model.flows(), np.random.default_rng(0), {}
    x0 = column(model.x0)
    x = x0 + 0.2 * jnp.where(x0 == 0, 0.1, x0) * rng.uniform(-1, 1, (len(x0), _TRIALS))
    t, substeps = 0.3, 8
    for j in flows.closed:

        def field(t: Scalar, x: Array, j: int = j) -> Array:
            return per_path(lambda t, x: flows.field(j, t, x), t, x)

        # Short enough that the fine steps are exact, and that no boundary is near.
        pace = jnp.abs(field(t, x) / (jnp.abs(x) + 0.1 * (x0 == 0))).max(axis=0)
        s = (
            (rng.uniform(0.5, 1, _TRIALS) * (rng.choice([-1, 1], _TRIALS) if j else 1))
            * 0.25
            / (pace + 1)
        )

        def substep(
            i: Array, x: Array, j: int = j, s: Numbers = s, field: Callable[..., Array] = field
        ) -> Array:
            def moving(u: Scalar, x: Array) -> Array:
                return field(t if j else t + (i + u) * s / substeps, x) * s[None] / substeps

            return ode.solve(moving, x, order=8)

        solved = jax.lax.fori_loop(0, substeps, substep, x)
        moved = jnp.abs(solved - x).max(axis=0) + 1e-6 * jnp.abs(x).max(axis=0)
        error = jnp.abs(flows.closed_flow(j, t, x, s) - solved).max(axis=0) / moved
        defined = jnp.isfinite(solved).all(axis=0)
        errors[j] = jnp.where(defined.any(), jnp.where(defined, error, 0).max(), jnp.nan)
    return errors
