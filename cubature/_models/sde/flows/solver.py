"""Solve an ODE for many paths, each with steps of its own, without leaving the domain.

Near a boundary where the noise is a power of the distance, as a square root is, the field has no
derivative and a Runge-Kutta step loses its order. So a noise is followed in the power of the
distance that makes it constant: Lamperti's transform, to leading order.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core import adaptive, ode
from cubature._core.compilation import materialize
from cubature._core.special import log
from cubature._core.types import Numbers, Scalar
from cubature._models.sde.boundaries.domain import Domain, PerEnd

# The right side of an ODE takes a time in [0, 1] for each path, and the states.
RightSide: TypeAlias = Callable[[Array, Array], Array]

# The kinds of flow are numbers, so that they may be traced. `follow` says how each is treated.
DRIFT, NOISE, REPELLED = range(3)


class Accuracy(NamedTuple):
    """A step may err by `tolerance` times the sum of the distance that it moves and `unit`.

    A flow that leaves the `box` ends there.
    """

    tolerance: Scalar
    unit: Float[Numbers, "n 1"]
    box: PerEnd | None = None
    # The steps have this order, which is 5 or 8.
    order: int = 5
    # The tolerance never loosens, as in `adaptive.march`.
    strict: bool = False


def follow(
    domain: Domain,
    field: RightSide,
    x: Float[Array, "n paths"],
    kind: Array | int,
    accuracy: Accuracy,
    wanted: Array | bool,
    reversible: bool,
) -> Array:
    """Solve dx/ds = field(s, x) from 0 to 1. A path that cannot be followed becomes NaN.

    A drift stops at a boundary. A noise is followed in d^exponent, where it is regular, and
    goes back along its own line from there. A drift that is repelled like that of a Bessel
    process is regular in the square of that.
    """
    is_drift = isinstance(kind, int) and kind == DRIFT

    def attempt(y: Array, time: Array, step: Array) -> adaptive.Trial:
        x = y[:-1]
        direction = y[-1:]
        if is_drift or not domain.bounded:
            chart: _FlatChart | _PowerChart = _FlatChart(domain, x)
        else:
            chart = _PowerChart(domain, x, kind)

        def velocity(u: Scalar, w: Array) -> Array:
            point = materialize(chart.at(w))
            natural = materialize(field(time + u * step, point.x))
            return natural * point.slope * (direction * step[None])

        w, miss_in_chart = ode.embedded(velocity, chart.start, accuracy.order)
        end, _, turn = chart.at(w)
        miss = jnp.abs(miss_in_chart) * chart.stretch(w, end)
        relative = miss / (jnp.abs(end - x) + accuracy.unit)
        # The second term passes on a NaN, which the chart may have hidden.
        error = relative.max(axis=0) + 0 * w.sum(axis=0)

        has_left = jnp.zeros(len(time), bool)
        if accuracy.box is not None:
            low, high = accuracy.box[:, :, None]
            has_left = ((end < low) | (end > high)).any(axis=0)
            end = jnp.clip(end, low, high)
        y = jnp.vstack([end, direction * turn])
        return adaptive.Trial(y, error, (miss / accuracy.unit).max(axis=0), has_left)

    # The last row is the direction of each path along its line, which a reflection reverses.
    y = jnp.vstack([x, jnp.ones_like(x[:1])])
    return adaptive.march(attempt, y, accuracy.tolerance, wanted, reversible, accuracy.strict)[:-1]


class _ChartPoint(NamedTuple):
    """The state x, the factor that takes a field to the chart, and -1 if the flow has turned."""

    x: Array
    slope: Scalar
    turn: Scalar


class _FlatChart:
    """The state itself, stopped at the boundary."""

    def __init__(self, domain: Domain, x: Array) -> None:
        self.domain = domain
        self.start = x

    def at(self, w: Array) -> _ChartPoint:
        return _ChartPoint(self.domain.clipped(w), 1.0, 1.0)

    def stretch(self, w: Array, x: Array) -> Scalar:
        """What takes an error in this chart to one of the state."""
        return 1.0


class _PowerChart:
    """w = (d / d0)^exponent, for the distance d to the nearer end, which is d0 at the start.

    It is negative after a reflection. A coordinate that has no end stays as it is.
    """

    def __init__(self, domain: Domain, x: Array, kind: Array | int) -> None:
        self.domain = domain
        end = domain.nearest(x)
        end = end._replace(exists=end.exists & (kind != DRIFT))
        self.reflects = (domain.at(end, domain.accessible) > 0) & (kind == NOISE)

        of_noise = domain.at(end, domain.exponent)
        exponent = jnp.where(kind == NOISE, of_noise, 2 * of_noise)
        margin = domain.at(end, domain.margin)
        distance = jnp.where(end.distance > margin, end.distance, margin)
        unit = jax.lax.stop_gradient(distance)
        least = jnp.where(end.exists, margin / unit, 1.0) ** exponent
        self.start = jnp.where(end.exists, (distance / unit) ** exponent, x)
        self.end, self.exponent, self.unit, self.least = materialize((end, exponent, unit, least))

    def at(self, w: Array) -> _ChartPoint:
        end = self.end
        side = jnp.where(end.exists & (w < 0) & self.reflects, -1.0, 1.0)
        size = jnp.where(side * w > self.least, side * w, self.least)
        size = materialize(jnp.where(end.exists, size, 1.0))
        distance = materialize(self.unit * jnp.exp(log(size) / self.exponent))
        x = self.domain.clipped(jnp.where(end.exists, end.bound + end.inward * distance, w))
        slope = jnp.where(end.exists, end.inward * self.exponent * size / distance, 1.0)
        turn = side.prod(axis=0, keepdims=True)
        return _ChartPoint(x, slope * side * turn, turn)

    def stretch(self, w: Array, x: Array) -> Scalar:
        """What takes an error in this chart to one of the state."""
        distance = jnp.maximum(jnp.abs(x - self.end.bound), self.unit)
        per_unit = distance / (self.exponent * jnp.maximum(jnp.abs(w), 1))
        return jnp.where(self.end.exists, per_unit, 1.0)
