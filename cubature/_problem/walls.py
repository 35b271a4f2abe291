"""Levels of the first coordinate at which paths end, and the diffusion as it looks beside one.

Near a barrier the first coordinate is about a Brownian motion, in the right chart. Its volatility
is taken to be linear there, sigma (1 + slope e) at the distance e. The chart log(1 + slope e) /
slope then has constant noise, which is exact for Black-Scholes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core.special import logrel
from cubature._core.types import Scalar
from cubature._models.base import Model

# Where the linear volatility is this many times the barrier's, or that many times less, the chart
# stands still. That keeps its logarithm finite where the line would reach zero.
_FARTHEST = 1e6

# A variance or a chance of this size stands for none, and can still be divided by.
_QUIET = 1e-40


class Side(NamedTuple):
    """One barrier."""

    # It is 1 for the upper barrier, and -1 for the lower.
    sign: int
    # That at time 0, until `Walls.at` gives another.
    level: Array
    # What a path gets on touching it.
    payment: Scalar = 0.0
    # Its level at any time, if it moves.
    curve: Callable[[Scalar], Array] | None = None
    speed: Scalar = 0.0


class Walls(NamedTuple):
    """A Dirichlet condition. With `active` 0 it ends no path, in the same compiled program."""

    sides: list[Side]
    active: Scalar
    # Whether they act at every instant, or else on dates only.
    continuous: bool
    # They are levels of this function of the states, or with None of the first coordinate.
    of: Callable[[Float[Array, "n paths"]], Float[Array, " paths"]] | None = None

    def watched(self, x: Array) -> Array:
        """What the levels are compared with, for states in columns."""
        return x[0] if self.of is None else self.of(x)

    @property
    def move(self) -> bool:
        return any(side.curve is not None for side in self.sides)

    @property
    def largest_payment(self) -> float:
        return max(abs(float(side.payment)) for side in self.sides)

    def at(self, t: Scalar, since: Scalar | None = None) -> "Walls":
        """As they stand at this time, with their mean speeds `since` an earlier one."""

        def moved(side: Side) -> Side:
            if side.curve is None:
                return side
            level = side.curve(t)
            speed = side.speed
            if since is not None:
                speed = (level - side.curve(since)) / jnp.where(t > since, t - since, 1.0)
            return side._replace(level=level, speed=speed)

        return self._replace(sides=[moved(side) for side in self.sides])

    def gaps(self, spot: Array) -> Float[Array, "sides ..."]:
        """Zero on a barrier, and positive beyond it."""
        beyond = jnp.stack([side.sign * (spot - side.level) for side in self.sides])
        return jnp.where(self.active > 0, beyond, -1.0)

    def outside(self, spot: Array) -> Array:
        """It is negative exactly where the spot is strictly between the barriers."""
        return self.gaps(spot).max(axis=0)

    def payment(self, upper: Scalar) -> Scalar:
        """What paths get, if this share of them ends on the upper side."""
        low = self.sides[0].payment
        high = self.sides[-1].payment
        return low if low is high else low + upper * (high - low)

    def payment_at(self, spot: Array) -> Scalar:
        """What the nearer barrier pays."""
        is_nearer_upper = 2 * spot > self.sides[0].level + self.sides[-1].level
        return self.payment(is_nearer_upper.astype(float))


class AtBarrier(NamedTuple):
    """The coefficients where the first coordinate is on a barrier, and the others are given."""

    variance: Array
    # The relative slope of the volatility, while the other coordinates stand still.
    slope: Array
    # What their moving `along` adds to that slope.
    bend: Array
    drift: Array
    # How far each other coordinate moves with the first, by their covariance.
    along: list[Array]

    @classmethod
    def of(cls, model: Model, t: Scalar, level: Array, others: Sequence[Array]) -> "AtBarrier":
        states = jnp.stack(jnp.broadcast_arrays(level, *others))

        def covariances_with_first(x: Array) -> Array:
            loading = model.diffusion(t, x)
            return (loading * loading[:1]).sum(axis=1)

        def at(x: Array) -> tuple[Array, Array, Array, Array]:
            """The covariances, the variance's changes with it and with the others, the drift."""
            covariances, change = jax.linearize(covariances_with_first, x)
            own = change(jnp.zeros_like(x).at[0].set(1))
            theirs = change(covariances.at[0].set(0))
            return covariances, own[0], theirs[0], model.drift(t, x)[0]

        flat = jax.vmap(at, in_axes=1, out_axes=-1)(states.reshape(len(states), -1))
        covariances, own, theirs, drift = (
            part.reshape(*part.shape[:-1], *states.shape[1:]) for part in flat
        )
        # A barrier may lie outside the equation's domain, or where its noise dies.
        noisy = (covariances[0] > _QUIET) & jnp.isfinite(covariances.sum(axis=0) + own)
        variance = jnp.where(noisy, covariances[0], _QUIET)
        covariances = jnp.where(noisy[None], covariances, 0.0)
        own = jnp.where(noisy, own, 0.0)
        theirs = jnp.where(noisy & jnp.isfinite(theirs), theirs, 0.0) / variance
        return cls(
            variance=variance,
            slope=own / (2 * variance),
            bend=theirs / (2 * variance),
            drift=jnp.where(jnp.isfinite(drift), drift, 0.0),
            along=[covariance / variance for covariance in covariances[1:]],
        )

    @classmethod
    def frozen(
        cls, model: Model, t: Scalar, function: Callable[[Array], Array], x: Array
    ) -> "AtBarrier":
        """For a function of the states, whose variance is taken to stay as it is at x."""

        def variance_at(x: Array) -> Array:
            gradient = jax.grad(lambda x: function(x[:, None])[0])(x)
            return ((gradient[:, None] * model.diffusion(t, x)).sum(axis=0) ** 2).sum()

        variance = jax.vmap(variance_at, in_axes=1)(x)
        none = jnp.zeros_like(variance)
        return cls(jnp.where(variance > _QUIET, variance, _QUIET), none, none, none, [])

    @property
    def charted_drift(self) -> Array:
        return self.drift - self.slope * self.variance / 2

    def _within(self, distance: Array) -> Array:
        """The distance, cut off where the chart stands still."""
        rise = self.slope * distance
        kept = jnp.clip(rise, 1 / _FARTHEST - 1, _FARTHEST)
        is_kept = kept == rise
        return jnp.where(is_kept, distance, kept / jnp.where(is_kept, 1.0, self.slope))

    def chart(self, distance: Array) -> Array:
        distance = self._within(distance)
        return distance * logrel(self.slope * distance)

    def steepness(self, distance: Array) -> Array:
        """The chart's derivative."""
        return 1 / (1 + self.slope * self._within(distance))

    def mirrored(self, distance: Array) -> Array:
        """The distance whose place in the chart is minus that of this one."""
        distance = self._within(distance)
        return -distance / (1 + self.slope * distance)


def survival(
    model: Model, walls: Walls, t: Array, h: Array, before: Array, after: Array
) -> tuple[Float[Array, " paths"], Scalar]:
    """The chance that a Brownian bridge between two states touches no barrier, and its payment.

    A barrier that moves counts as a straight line in the chart. Two count as independent, which
    errs by the chance of touching both in one step.
    """
    early = walls.at(t)
    late = walls.at(t + h)
    first_spot = walls.watched(before)
    last_spot = walls.watched(after)
    both_inside = (early.outside(first_spot) < 0) & (late.outside(last_spot) < 0)
    alive = jnp.where(both_inside, 1.0, 0.0)

    def beside(side: Side, x: Array) -> AtBarrier:
        if walls.of is None:
            return AtBarrier.of(model, t + h / 2, side.level[None], list(x[1:]))
        return AtBarrier.frozen(model, t + h / 2, walls.of, x)

    touched = []
    for start, end, beyond in zip(early.sides, late.sides, late.gaps(last_spot), strict=True):
        first = beside(start, before)
        last = beside(end, after)
        # A bridge between the distances a and b touches with the chance exp(-2 a b / variance h).
        product = first.chart(first_spot - start.level) * last.chart(last_spot - end.level)
        crossing = jnp.exp(-4 * jnp.maximum(product, 0) / ((first.variance + last.variance) * h))
        alive *= 1 - walls.active * crossing
        touched.append(jnp.where(beyond >= 0, 1.0, crossing) + _QUIET)
    return alive, walls.payment(touched[-1] / sum(touched))
