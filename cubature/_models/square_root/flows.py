"""The fields and flows of the square-root diffusion, and of Heston's model around it."""

from collections.abc import Hashable

import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.noise import Noise, gauss_hermite
from cubature._core.special import exprel, exprel2, root
from cubature._core.types import Scalar, State
from cubature._models.charts import Flows, ItoForm, StepFunction, column
from cubature._models.parameters import Parameters
from cubature._models.transition import Transition

# These are the modes of a step. It follows the flows, or it matches the transition's moments, or
# both are compiled and the numbers choose between them.
SPLIT = "split"
MATCHED = "matched"
EITHER = "either"

# A path seldom reaches zero from further out than this many of a step's deviations in sqrt(v).
_LAYER = 4.0

# Parameters that are typed to meet xi^2 = 4 kappa theta may miss it by this share.
_ROUNDING = 1e-14


def splitting_fails(kappa: Array, theta: Array, xi: Array) -> Array:
    """Whether the Stratonovich drift points out of the domain, by more than rounding."""
    return xi**2 > 4 * kappa * theta * (1 + _ROUNDING)


def _truncated(v: Array) -> Array:
    """Euler's scheme remembers a negative v, and reads it as zero."""
    return jnp.where(v < 0, 0.0, v)


class RootFlows(Flows, ItoForm):
    """V0 = kappa (theta - v) - xi^2 / 4 and V1 = xi sqrt(v). The state's last block is v.

    V1 moves sqrt(v) at constant speed, through zero if need be: clipping there would cost
    the second order. Euler's scheme uses full truncation.
    """

    def __init__(self, v0: Array, kappa: Array, theta: Array, xi: Array, mode: Hashable) -> None:
        self.v0 = v0
        self.kappa = kappa
        self.theta = theta
        self.xi = xi
        self.mode = mode
        # This is V0 at v = 0.
        self.inflow = kappa * theta - xi**2 / 4

    def start(self) -> State:
        return (column(self.v0),)

    def natural(self, y: State) -> Array:
        return _truncated(y[-1])

    def place(self, x: Array) -> State:
        return (x,)

    def unclipped(self, y: State) -> Array:
        return jnp.concatenate([self.natural(y)[:-1], y[-1]])

    def gamma(self) -> Array:
        return jnp.zeros((1, 1))

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        v = _truncated(y[-1])
        return (self.kappa * (self.theta - v) * dt + self.xi * root(v) * dw[:1],)

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        v = y[-1]
        return ((self.inflow - self.kappa * v) * dt + self.xi * root(v) * dw[:1],)

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        v = y[-1]
        return (v + (self.inflow - self.kappa * v) * s * exprel(-self.kappa * s),)

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        return ((root(y[-1]) + self.xi * dw / 2) ** 2,)

    def _splitting_fails(self) -> Array:
        return splitting_fails(self.kappa, self.theta, self.xi)

    def _transition(self, h: Scalar, y: State) -> Transition:
        # Where the matched step is not taken, it must still be finite.
        xi = jnp.where(self._splitting_fails(), self.xi, 1.0)
        return Transition.after(self.kappa, self.theta, xi, _truncated(y[-1]), h)

    def _matched_step(self, h: Scalar, y: State, noise: Noise) -> tuple[State, Scalar]:
        law = self._transition(h, y)
        deviation, ratio = law.draw(noise)
        return (law.mean + deviation,), ratio

    def near_edge(self, t: Scalar, h: Scalar, y: State, splits: bool) -> Array:
        """Where the matched step is taken. A scheme that follows paths needs it only near zero."""
        near_zero = y[-1][0] < h * (_LAYER * self.xi / 2) ** 2
        return self._splitting_fails() & (splits | near_zero)

    def odds(self, t: Scalar, h: Scalar, y: State, points: int, splits: bool) -> Array | None:
        if self.mode == SPLIT:
            return None
        _, matched = self._transition(h, y).gauss_rule(points)
        normal = gauss_hermite(points).weights[:, None]
        return jnp.where(self.near_edge(t, h, y, splits)[None], matched, normal)

    def near_boundary(
        self, step: StepFunction, t: Scalar, h: Scalar, y: State, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        if self.mode == SPLIT:
            return step(self, y, noise)
        matched, matched_ratio = self._matched_step(h, y, noise)
        if self.mode == MATCHED and splits:
            return matched, matched_ratio
        by_flows, flows_ratio = step(self, y, noise)
        is_matched = self.near_edge(t, h, y, splits)
        moved = tuple(
            jnp.where(is_matched[None], one, other)
            for one, other in zip(matched, by_flows, strict=True)
        )
        return moved, jnp.where(is_matched, matched_ratio, flows_ratio)


class HestonFlows(RootFlows):
    """The state is (x, v) with x = log S. The first Brownian motion is the variance's:

    V0 = (mu - rho xi / 4 - v / 2, kappa (theta - v) - xi^2 / 4),
    V1 = (rho sqrt(v), xi sqrt(v)),  V2 = (sqrt(1 - rho^2) sqrt(v), 0).

    This is equation (6) of Bayer, Friz and Loeffen, whose section 2.1 gives the flows.
    """

    def __init__(self, p: Parameters, mode: Hashable) -> None:
        super().__init__(p.v0, p.kappa, p.theta, p.xi, mode)
        self.spot = p.spot
        self.mu = p.rate - p.dividend
        self.rho = p.rho
        self.rho_bar = jnp.sqrt(1 - p.rho**2)
        # This is the first entry of V0 at v = 0.
        self.growth = self.mu - p.rho * p.xi / 4

    def start(self) -> State:
        return (jnp.log(column(self.spot)), *super().start())

    def natural(self, y: State) -> Array:
        x, v = y
        return jnp.concatenate(jnp.broadcast_arrays(jnp.exp(x), _truncated(v)))

    def place(self, x: Array) -> State:
        return jnp.log(x[:1]), x[1:]

    def gamma(self) -> Array:
        return jnp.zeros((2, 1))

    def _shock(self, v: Array, dw: Array) -> Array:
        return root(v) * (self.rho * dw[:1] + self.rho_bar * dw[1:])

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        v = _truncated(y[1])
        dx = (self.mu - v / 2) * dt + self._shock(v, dw)
        return (dx, *super().increment(t, y, dt, dw))

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        v = y[1]
        dx = (self.growth - v / 2) * dt + self._shock(v, dw)
        return (dx, *super().velocity(t, y, dt, dw, trick))

    def _area(self, v: Array, inflow: Scalar, s: Scalar) -> Array:
        """The integral over [0, s] of the solution of v' = inflow - kappa v."""
        return v * s + (inflow - self.kappa * v) * s**2 * exprel2(-self.kappa * s)

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        x, v = y
        x = x + self.growth * s - self._area(v, self.inflow, s) / 2
        return (x, *super().drift(t, y, s, trick))

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        x, v = y
        before = root(v)
        after = before + self.xi * dw[:1] / 2
        # V2 leaves v alone, and sees it either after V1 or before.
        seen = jnp.where(jnp.reshape(forward, (1, -1)), after, before)
        x = x + self.rho * dw[:1] * (before + after) / 2 + self.rho_bar * seen * dw[1:]
        return x, after**2

    def _matched_step(self, h: Scalar, y: State, noise: Noise) -> tuple[State, Scalar]:
        """Given both ends of v, its integral is the mean plus a trapezoid of the deviation."""
        x, v = y
        law = self._transition(h, y)
        deviation, ratio = law.draw(noise)
        area = self._area(v, self.kappa * self.theta, h) + deviation * h / 2
        # The variance's own equation gives the integral of sqrt(v) against its noise.
        shared_noise = deviation * (1 + self.kappa * h / 2) / law.xi
        x = x + self.mu * h - area / 2 + self.rho * shared_noise
        x = x + self.rho_bar * root(area) * noise.z[1:2]
        return (x, law.mean + deviation), ratio
