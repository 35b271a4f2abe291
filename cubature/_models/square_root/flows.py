"""The fields and flows of the square-root diffusion, and of Heston's model around it."""

from collections.abc import Hashable

import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.noise import Noise, gauss_hermite
from cubature._core.special import exprel, exprel2, root
from cubature._core.types import Scalar, State
from cubature._models.charts import Flows, ItoForm, StepFunction, column
from cubature._models.square_root.step import Transition

_LAYER = 4.0  # deviations of a step in sqrt(v); a path from further out seldom reaches zero


def splitting_fails(kappa: Array, theta: Array, xi: Array) -> Array:
    """Whether the Stratonovich drift points out of the domain, by more than rounding."""
    return xi**2 > 4 * kappa * theta * (1 + 1e-14)


class RootFlows(Flows, ItoForm):
    """V0 = kappa (theta - v) - xi^2 / 4 and V1 = xi sqrt(v). The state's last block is v.

    V1 moves sqrt(v) at constant speed, through zero if need be: clipping there would cost
    the second order. Euler's scheme uses full truncation.
    """

    def __init__(self, v0: Array, kappa: Array, theta: Array, xi: Array, mode: Hashable) -> None:
        self.v0, self.kappa, self.theta, self.xi, self.mode = v0, kappa, theta, xi, mode
        self.inflow = kappa * theta - xi**2 / 4

    def start(self) -> State:
        return (column(self.v0),)

    def natural(self, y: State) -> Array:
        return jnp.where(y[-1] < 0, 0.0, y[-1])

    def place(self, x: Array) -> State:
        return (x,)

    def unclipped(self, y: State) -> Array:
        return jnp.concatenate([self.natural(y)[:-1], y[-1]])

    def gamma(self) -> Array:
        return jnp.zeros((1, 1))

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        v = RootFlows.natural(self, y)
        return (self.kappa * (self.theta - v) * dt + self.xi * root(v) * dw[:1],)

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        return ((self.inflow - self.kappa * y[-1]) * dt + self.xi * root(y[-1]) * dw[:1],)

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        return (y[-1] + (self.inflow - self.kappa * y[-1]) * s * exprel(-self.kappa * s),)

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        return ((root(y[0]) + self.xi * dw / 2) ** 2,)

    def _beyond(self) -> Array:
        return splitting_fails(self.kappa, self.theta, self.xi)

    def _transition(self, h: Scalar, y: State) -> Transition:
        xi = jnp.where(self._beyond(), self.xi, 1.0)  # the branch not taken must stay finite
        return Transition(self.kappa, self.theta, xi, RootFlows.natural(self, y), h)

    def _matched(self, h: Scalar, y: State, noise: Noise) -> tuple[State, Scalar]:
        law = self._transition(h, y)
        deviation, ratio = law.draw(noise)
        return (law.mean + deviation,), ratio

    def _replaced(self, h: Scalar, y: State, splits: bool) -> Array:
        """Where the matched step is taken. A scheme that follows paths needs it near zero."""
        return self._beyond() & (splits | (y[-1][0] < h * (_LAYER * self.xi / 2) ** 2))

    def odds(self, h: Scalar, y: State, points: int, splits: bool) -> Array | None:
        if self.mode == "split":
            return None
        matched = self._transition(h, y).gauss_rule(points)[1]
        return jnp.where(
            self._replaced(h, y, splits)[None], matched, gauss_hermite(points)[1][:, None]
        )

    def near_boundary(
        self, step: StepFunction, t: Scalar, h: Scalar, y: State, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        if self.mode == "split":
            return step(self, y, noise)
        if self.mode == "matched" and splits:
            return self._matched(h, y, noise)
        (matched, ratio), (moved, own) = self._matched(h, y, noise), step(self, y, noise)
        near = self._replaced(h, y, splits)
        blocks = (jnp.where(near[None], *both) for both in zip(matched, moved, strict=True))
        return tuple(blocks), jnp.where(near, ratio, own)


class HestonFlows(RootFlows):
    """The state is (x, v) with x = log S. The first Brownian motion is the variance's:

    V0 = (mu - rho xi / 4 - v / 2, kappa (theta - v) - xi^2 / 4),
    V1 = (rho sqrt(v), xi sqrt(v)),  V2 = (sqrt(1 - rho^2) sqrt(v), 0).

    This is equation (6) of Bayer, Friz and Loeffen, whose section 2.1 gives the flows.
    """

    def __init__(self, spot: Array, carry: Array, rho: Array, variance: RootFlows) -> None:
        super().__init__(variance.v0, variance.kappa, variance.theta, variance.xi, variance.mode)
        self.spot, self.carry, self.rho, self.own = spot, carry, rho, jnp.sqrt(1 - rho**2)
        self.slope = carry - rho * self.xi / 4

    def start(self) -> State:
        return (jnp.log(column(self.spot)), *super().start())

    def natural(self, y: State) -> Array:
        return jnp.concatenate(jnp.broadcast_arrays(jnp.exp(y[0]), super().natural(y)))

    def place(self, x: Array) -> State:
        return jnp.log(x[:1]), x[1:]

    def gamma(self) -> Array:
        return jnp.zeros((2, 1))

    def _shock(self, v: Array, dw: Array) -> Array:
        return root(v) * (self.rho * dw[:1] + self.own * dw[1:])

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        v = super().natural(y)
        return ((self.carry - v / 2) * dt + self._shock(v, dw), *super().increment(t, y, dt, dw))

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        dx = (self.slope - y[1] / 2) * dt + self._shock(y[1], dw)
        return (dx, *super().velocity(t, y, dt, dw, trick))

    def _area(self, v: Array, inflow: Scalar, s: Scalar) -> Array:
        """The integral over [0, s] of the solution of v' = inflow - kappa v."""
        return v * s + (inflow - self.kappa * v) * s**2 * exprel2(-self.kappa * s)

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        x = y[0] + self.slope * s - self._area(y[1], self.inflow, s) / 2
        return (x, *super().drift(t, y, s, trick))

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        before = root(y[1])
        after = before + self.xi * dw[:1] / 2
        seen = jnp.where(jnp.reshape(forward, (1, -1)), after, before)
        return y[0] + self.rho * dw[:1] * (before + after) / 2 + self.own * seen * dw[1:], after**2

    def _matched(self, h: Scalar, y: State, noise: Noise) -> tuple[State, Scalar]:
        """Given both ends of v, its integral is the mean plus a trapezoid of the deviation."""
        law = self._transition(h, y)
        deviation, ratio = law.draw(noise)
        area = self._area(y[1], self.kappa * self.theta, h) + deviation * h / 2
        driven = deviation * (1 + self.kappa * h / 2) / jnp.where(self._beyond(), self.xi, 1.0)
        x = (
            y[0]
            + self.carry * h
            - area / 2
            + self.rho * driven
            + self.own * root(area) * noise.z[1:2]
        )
        return (x, law.mean + deviation), ratio
