"""Fields and flows made from a user's drift and diffusion."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import adaptive, ode
from cubature._core.noise import Noise
from cubature._core.tracing import frozen
from cubature._core.types import Numbers, PyTree, Scalar, State
from cubature._models.charts import Flows, ItoForm, Step, column
from cubature._models.domain import Accuracy, Domain, Field, Kind
from cubature._models.equation import Equation

_TRIALS = 16  # points around x0 at which a supplied flow is checked
_TOLERANCE = 1e-6  # of a flow that one step cannot follow; such steps are few, and coarse
_SMALL = 0.05  # of a coordinate: a step that bends by less cannot have gone astray
_CLOSER = 2.5  # times, beyond which one step toward a root's zero loses its accuracy
_LAYER = 4.0  # deviations of a step from a boundary that leaks, within which flows would cross it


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
        gamma: Array | None = None,
        step: tuple[Scalar, Scalar] | None = None,
        domain: Domain | None = None,
    ) -> None:
        self.equation, self.x0, self.params, self.step = equation, x0, params, step
        self.closed = equation.flows
        self.domain = (
            (frozen(domain) or jax.lax.stop_gradient(domain))
            if domain
            else Domain.everywhere(len(x0))
        )
        given = equation.gamma(params) if equation.gamma else gamma
        self.has_gamma = given is not None
        self._gamma = jnp.zeros(equation.noises) if given is None else jnp.asarray(given, float)

    def inside(self, t: Scalar) -> Scalar:
        """The time, kept within the step."""
        return t if self.step is None else jnp.clip(t, *self.step)

    def start(self) -> State:
        return (column(self.x0),)

    def natural(self, y: State) -> Array:
        return self.domain.clipped(y[0])

    def unclipped(self, y: State) -> Array:
        return y[0]

    def constrain(self, y: State) -> State:
        """Reflect where the noise does not vanish. Elsewhere the overshoot is kept, as a debt."""
        domain = self.domain
        if not any(domain.may_reach):
            return y
        end = domain.nearest(y[0])
        reflects = (domain.exponent > 0.95) * domain.reachable * (1 - domain.absorbs)
        beyond = (domain.at(end, reflects) > 0) & (end.distance < 0)
        return (jnp.where(beyond, 2 * end.bound - y[0], y[0]),)

    def place(self, x: Array) -> State:
        return (x,)

    def gamma(self) -> Array:
        return column(self._gamma)

    def _diffusion(self, t: Scalar, x: Array) -> Array:
        return self.equation.diffusion_at(self.inside(t), x, self.params)

    def diffusion_at(self, t: Scalar, x: Array) -> Array:
        return self._diffusion(t, self.domain.inside(x))

    def correction(self, t: Scalar, x: Array, j: int) -> Array:
        """Half of (D V_j) V_j, for column j of the diffusion."""
        x = self.domain.inside(x)
        field = self._diffusion(t, x)[:, j]
        return jax.jvp(lambda x: self._diffusion(t, x)[:, j], (x,), (field,))[1] / 2

    def drift_at(self, t: Scalar, x: Array, ito: bool) -> Array:
        given = self.equation.drift_at(self.inside(t), self.domain.inside(x), self.params)
        if ito == self.equation.is_ito:
            return given
        correction = sum(self.correction(t, x, j) for j in range(self.equation.noises))
        return given + correction if ito else given - correction

    def rate_at(self, t: Scalar, x: Array) -> Array:
        return self.equation.rate_at(self.inside(t), self.domain.inside(x), self.params)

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

        change = per_path(one, y[0], dw)
        if any(self.domain.may_leak):
            end = self.domain.nearest(y[0])
            absorbed = (self.domain.at(end, self.domain.absorbs) > 0) & (end.distance <= 0)
            change = jnp.where(absorbed, 0.0, change)
        return (change,)

    def near_boundary(
        self, step: Step, t: Scalar, h: Scalar, y: State, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        """Close to a boundary that leaks, Euler's step with full truncation keeps the mean."""
        domain, d = self.domain, self.equation.noises
        if not any(domain.may_leak):
            return step(y, noise)
        (moved,), ratio = step((domain.clipped(y[0]),), noise)
        end = domain.nearest(y[0])
        variance = per_path(lambda x: (self.diffusion_at(t, x) ** 2).sum(axis=1), y[0]) * h
        layer = _LAYER * domain.at(end, domain.exponent) * jnp.sqrt(variance)
        near = ((domain.at(end, domain.leaks) > 0) & (end.distance <= layer)).any(axis=0)
        euler = y[0] + self.increment(t, y, h, jnp.sqrt(h) * noise.z[:d])[0]
        return (jnp.where(near[None], euler, moved),), jnp.where(near, 1.0, ratio)

    def _follow(self, field: Field, x: Array, order: int, kind: Kind) -> Array:
        """One Runge-Kutta step where it stays close to Euler's, and adaptive ones elsewhere."""
        domain, slope = self.domain, field(jnp.zeros(1), x)
        x = jnp.broadcast_to(x, slope.shape)
        end = ode.solve(lambda s, x: field(jnp.reshape(s, 1), x), x, order)
        start = column(jax.lax.stop_gradient(self.x0))
        unit = jnp.where(start == 0, 1.0, _SMALL * jnp.abs(start))
        size, safe = jnp.abs(x) + unit, jnp.isfinite(end)
        if domain.bounded:
            near = domain.nearest(x)
            size = jnp.where(near.exists, jnp.minimum(size, near.distance), size)
            safe &= ~near.exists | (_CLOSER * near.inward * (end - near.bound) >= near.distance)
        # For a linear field this admits growth rates from -1.6 to 1.25 per step.
        bend = jnp.abs(end - x - slope) - jnp.maximum(jnp.abs(slope), jnp.abs(end - x)) / 2
        astray = ~(safe & (bend <= _SMALL * size)).all(axis=0) & jnp.isfinite(x).all(axis=0)

        def rescued() -> Array:
            found = domain.follow(field, x, kind, Accuracy(_TOLERANCE, _SMALL * unit), astray)
            # A noise's flow may explode where the equation does not, as in the 3/2 model.
            found = jnp.where(jnp.isnan(found) & (kind == "noise"), x + slope, found)
            return jnp.where(astray[None], found, end)

        return domain.clipped(jax.lax.cond(adaptive.anywhere(astray), rescued, lambda: end))

    def solve(self, field: Callable[[Scalar, State], State], y: State, order: int) -> State:
        return (self._follow(lambda s, x: field(s[None], (x,))[0], y[0], order, "drift"),)

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        def one(t: Scalar, x: Array, dt: Scalar, dw: Array) -> Array:
            if trick and self.has_gamma:
                return self.field(0, t, x) * dt + self._shock(t, x, dw + self._gamma * dt)
            return self.drift_at(t, x, ito=False) * dt + self._shock(t, x, dw)

        t, dt = (jnp.ravel(a) if jnp.ndim(a) else a for a in (t, dt))
        return (per_path(one, t, y[0], dt, dw),)

    def closed_flow(self, j: int, t: Scalar, x: Array, s: Scalar) -> Array:
        def one(x: Array, s: Scalar) -> Array:
            return jnp.asarray(
                self.closed[j](self.inside(t), self.domain.inside(x), self.params, s), dtype=float
            )

        return per_path(one, x, s)

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        if 0 in self.closed and (trick or not self.has_gamma):
            return (self.closed_flow(0, t, y[0], s),)

        def one(t: Scalar, x: Array) -> Array:
            return (self.field(0, t, x) if trick else self.drift_at(t, x, ito=False)) * s

        return (self._follow(lambda u, x: per_path(one, t + u * s, x), y[0], self.order, "drift"),)

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        d, forward = self.equation.noises, jnp.reshape(forward, (1, -1))
        times = dw + self.gamma() * dt

        def flow(x: Array, place: Array) -> tuple[Array, None]:
            j = jnp.where(forward, place, d - 1 - place)
            own = jnp.where(np.arange(d)[:, None] == j, times, 0.0)
            moved = x
            if not self.closed.keys() >= set(range(1, d + 1)):
                # Increments are of size sqrt(h), so weak order m takes order 2 m + 1 here.
                moved = self._follow(
                    lambda _, x: per_path(self._shock, t, x, own), x, 2 * self.order + 1, "noise"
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
