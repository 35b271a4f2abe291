"""Heston's model and the CIR short rate, which share the square-root diffusion."""

from collections.abc import Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cubature._core import checks
from cubature._core.noise import Noise, gauss_hermite
from cubature._core.special import exprel, exprel2, log, root
from cubature._core.tracing import concrete
from cubature._models.base import Flows, ItoForm, Model, State, Step, Traits, column
from cubature._models.square_root_step import Transition


def _traits(kappa: Any, theta: Any, xi: Any, name: str, commuting: bool) -> Traits:
    known = [concrete(value) for value in (kappa, theta, xi)]
    if known[0] is None or known[1] is None or known[2] is None:
        reason = f"under jit or vmap it is not known whether {name}^2 <= 4 kappa theta"
        return Traits("either", commuting, hermite_only=reason)
    square, bound = known[2] ** 2, 4 * known[0] * known[1]
    if square <= bound * (1 + 1e-14):
        return Traits("split", commuting)
    reason = f"{name}^2 = {square:.6g} exceeds 4 kappa theta = {bound:.6g}"
    return Traits("matched", commuting=True, hermite_only=reason)


class Heston(Model):
    """dS = (rate - dividend) S dt + sqrt(v) S dW, dv = kappa (theta - v) dt + xi sqrt(v) dB.

    W and B have correlation `rho`, and the state is (spot, variance). Where xi^2 exceeds
    4 kappa theta, splitting schemes step the variance by matching its exact moments.
    """

    spot: Any
    v0: Any
    kappa: Any
    theta: Any
    xi: Any
    rho: Any
    rate: Any
    dividend: Any

    ranges: ClassVar = {
        "spot": checks.POSITIVE,
        **dict.fromkeys(("v0", "kappa", "theta", "xi"), checks.NON_NEGATIVE),
        "rho": checks.CORRELATION,
        **dict.fromkeys(("rate", "dividend"), checks.REAL),
    }
    volatility: ClassVar = "v0"
    initial: ClassVar = ("spot", "v0")
    spot_noise: ClassVar = 1

    def __init__(
        self,
        spot: Any,
        v0: Any,
        kappa: Any,
        theta: Any,
        xi: Any,
        rho: Any,
        rate: Any = 0,
        dividend: Any = 0,
    ) -> None:
        self._store(spot=spot, v0=v0, kappa=kappa, theta=theta, xi=xi, rho=rho)
        self._store(rate=rate, dividend=dividend)

    @property
    def names(self) -> tuple[str, ...]:
        return ("spot", "variance")

    def traits(self) -> Traits:
        return _traits(self.kappa, self.theta, self.xi, "xi", commuting=False)

    def flows(self, mode: Hashable = "split") -> Flows:
        return _HestonFlows(self, mode)

    def ito(self) -> ItoForm:
        return _HestonFlows(self, "split")

    def nodes(self, traits: Traits) -> tuple[int, ...]:
        return (4 if traits.mode == "split" else 5), 7

    def _outlook(self, v: Array, remaining: Any) -> tuple[Array, Array]:
        """The mode and the width of the log-spot's move from here to maturity.

        Where the variance is likely to die out, the move is far narrower than its deviation:
        about fuel / xi wide, and centred on -rho fuel / xi, where fuel is v + kappa theta t.
        """
        span = exprel(-self.kappa * remaining)
        floor = 1e-4 * (self.v0 + self.theta) + 1e-50
        v = jnp.where(v < 0, 0.0, v) + floor
        variance = (v * span + self.theta * (1 - span)) * remaining
        fuel = v + self.kappa * self.theta * remaining
        mode = -self.rho * self.xi * fuel * variance / (self.xi**2 * variance + fuel**2)
        return mode, variance / (1 + self.xi**2 * variance / (4 * fuel**2 * (1 - self.rho**2)))

    def coordinates(self, x: Array, remaining: Any, maturity: Any) -> Array:
        mode, square = self._outlook(x[1], remaining)
        forward = log(x[0]) + (self.rate - self.dividend) * remaining
        debt = jnp.where(x[1] < 0, x[1], 0) / (self.v0 + self.theta + 1e-50)  # only Euler has any
        return jnp.stack([forward + mode, log(square + 1e-200) + debt])

    def spread(self, x: Array, remaining: Any, maturity: Any) -> Array:
        return root(self._outlook(x[1], remaining)[1])


class CIR(Model):
    """The short rate dr = kappa (theta - r) dt + sigma sqrt(r) dW. `price` discounts along it."""

    r0: Any
    kappa: Any
    theta: Any
    sigma: Any

    ranges: ClassVar = dict.fromkeys(("r0", "kappa", "theta", "sigma"), checks.NON_NEGATIVE)
    volatility: ClassVar = "sigma"
    initial: ClassVar = ("r0",)
    random_rate: ClassVar = True
    bond_rate: ClassVar = True
    logarithmic: ClassVar = False

    def __init__(self, r0: Any, kappa: Any, theta: Any, sigma: Any) -> None:
        self._store(r0=r0, kappa=kappa, theta=theta, sigma=sigma)

    @property
    def names(self) -> tuple[str, ...]:
        return ("rate",)

    def size(self) -> float:
        return 1.0

    def traits(self) -> Traits:
        return _traits(self.kappa, self.theta, self.sigma, "sigma", commuting=True)

    def flows(self, mode: Hashable = "split") -> Flows:
        return _RootFlows(self.r0, self.kappa, self.theta, self.sigma, mode)

    def ito(self) -> ItoForm:
        return _RootFlows(self.r0, self.kappa, self.theta, self.sigma, "split")

    def coordinates(self, x: Array, remaining: Any, maturity: Any) -> Array:
        return x

    def growth(self, x: Array) -> Array:
        return jnp.ones_like(x[0])


class _RootFlows(Flows, ItoForm):
    """V0 = kappa (theta - v) - xi^2 / 4 and V1 = xi sqrt(v). The state's last block is v.

    V1 moves sqrt(v) at constant speed, through zero if need be: clipping there would cost
    the second order. Euler's scheme uses full truncation.
    """

    def __init__(self, v0: Any, kappa: Any, theta: Any, xi: Any, mode: Hashable) -> None:
        self.v0, self.kappa, self.theta, self.xi, self.mode = v0, kappa, theta, xi, mode
        self.inflow = kappa * theta - xi**2 / 4

    def start(self) -> State:
        return (column(self.v0),)

    def natural(self, y: State) -> Array:
        return jnp.where(y[-1] < 0, 0.0, y[-1])

    def unclipped(self, y: State) -> Array:
        return jnp.concatenate([self.natural(y)[:-1], y[-1]])

    def gamma(self) -> Array:
        return jnp.zeros((1, 1))

    def increment(self, t: Any, y: State, dt: Any, dw: Array) -> State:
        v = _RootFlows.natural(self, y)
        return (self.kappa * (self.theta - v) * dt + self.xi * root(v) * dw[:1],)

    def velocity(self, t: Any, y: State, dt: Any, dw: Array, trick: bool) -> State:
        return ((self.inflow - self.kappa * y[-1]) * dt + self.xi * root(y[-1]) * dw[:1],)

    def drift(self, t: Any, y: State, s: Any, trick: bool) -> State:
        return (y[-1] + (self.inflow - self.kappa * y[-1]) * s * exprel(-self.kappa * s),)

    def diffuse(self, t: Any, y: State, dw: Array, tilt: Any, forward: Any) -> State:
        return ((root(y[0]) + self.xi * dw / 2) ** 2,)

    def _beyond(self) -> Array:
        return self.xi**2 > 4 * self.kappa * self.theta * (1 + 1e-14)

    def _transition(self, h: Any, y: State) -> Transition:
        xi = jnp.where(self._beyond(), self.xi, 1.0)  # the branch not taken must stay finite
        return Transition(self.kappa, self.theta, xi, _RootFlows.natural(self, y), h)

    def _matched(self, h: Any, y: State, noise: Noise) -> tuple[State, Any]:
        law = self._transition(h, y)
        deviation, ratio = law.draw(noise)
        return (law.mean + deviation,), ratio

    def odds(self, h: Any, y: State, points: int) -> Array | None:
        if self.mode == "split":
            return None
        matched = self._transition(h, y).gauss_rule(points)[1]
        return jnp.where(self._beyond(), matched, gauss_hermite(points)[1][:, None])

    def near_boundary(self, step: Step, h: Any, y: State, noise: Noise) -> tuple[State, Any]:
        if self.mode == "split":
            return step(y, noise)
        if self.mode == "matched":
            return self._matched(h, y, noise)
        both = self._matched(h, y, noise), step(y, noise)
        return jax.tree.map(lambda a, b: jnp.where(self._beyond(), a, b), *both)


class _HestonFlows(_RootFlows):
    """The state is (x, v) with x = log S. The first Brownian motion is the variance's:

    V0 = (mu - rho xi / 4 - v / 2, kappa (theta - v) - xi^2 / 4),
    V1 = (rho sqrt(v), xi sqrt(v)),  V2 = (sqrt(1 - rho^2) sqrt(v), 0).
    """

    def __init__(self, model: Heston, mode: Hashable) -> None:
        super().__init__(model.v0, model.kappa, model.theta, model.xi, mode)
        self.spot, self.rho, self.own = model.spot, model.rho, jnp.sqrt(1 - model.rho**2)
        self.carry = model.rate - model.dividend
        self.slope = self.carry - model.rho * model.xi / 4

    def start(self) -> State:
        return (jnp.log(column(self.spot)), *super().start())

    def natural(self, y: State) -> Array:
        return jnp.concatenate(jnp.broadcast_arrays(jnp.exp(y[0]), super().natural(y)))

    def gamma(self) -> Array:
        return jnp.zeros((2, 1))

    def _shock(self, v: Array, dw: Array) -> Array:
        return root(v) * (self.rho * dw[:1] + self.own * dw[1:])

    def increment(self, t: Any, y: State, dt: Any, dw: Array) -> State:
        v = super().natural(y)
        return ((self.carry - v / 2) * dt + self._shock(v, dw), *super().increment(t, y, dt, dw))

    def velocity(self, t: Any, y: State, dt: Any, dw: Array, trick: bool) -> State:
        dx = (self.slope - y[1] / 2) * dt + self._shock(y[1], dw)
        return (dx, *super().velocity(t, y, dt, dw, trick))

    def _area(self, v: Array, inflow: Any, s: Any) -> Array:
        """The integral over [0, s] of the solution of v' = inflow - kappa v."""
        return v * s + (inflow - self.kappa * v) * s**2 * exprel2(-self.kappa * s)

    def drift(self, t: Any, y: State, s: Any, trick: bool) -> State:
        x = y[0] + self.slope * s - self._area(y[1], self.inflow, s) / 2
        return (x, *super().drift(t, y, s, trick))

    def diffuse(self, t: Any, y: State, dw: Array, tilt: Any, forward: Any) -> State:
        before = root(y[1])
        after = before + self.xi * dw[:1] / 2
        seen = jnp.where(jnp.reshape(forward, (1, -1)), after, before)
        return y[0] + self.rho * dw[:1] * (before + after) / 2 + self.own * seen * dw[1:], after**2

    def _matched(self, h: Any, y: State, noise: Noise) -> tuple[State, Any]:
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
            + self.own * root(area) * noise.z[1:]
        )
        return (x, law.mean + deviation), ratio
