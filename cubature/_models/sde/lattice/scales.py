"""The axes of a lattice for a user's equation, fitted to the extremes of its paths.

Interpolation is accurate where values are smooth in the axis's coordinate. So a coordinate whose
paths pile up against a point that they never reach gets a logarithm about that point, and one that
reaches a boundary gets the power of the distance in which values are even there.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cubature._core.special import exprel, logrel, power
from cubature._models.sde.boundaries.domain import INWARD, Domain

# The survey finds the extremes of the paths within so many standard deviations. The first radius
# gives the centre and the second the width. The next three locate the poles, and the rest the ends.
RADII = np.array([0.0, 1.0, 4.0, 5.0, 6.0, 8.5, 11.0, 14.0])
_OUTER = (RADII > 1)[None, :, None]

# An axis crowds toward a boundary until this share of its distance from the centre is left.
_NEAREST_POLE = 1e-3
# A coordinate that stands still gets this width, relative to its size, so that it has an axis.
_LEAST_WIDTH = 1e-9
# This share of the drift's own travel is added, so that stencils are sound around a path that has
# no noise.
_ROOM = 0.25
# A noise fades if it falls to this share far out. A lognormal's does with a deviation of 6%, and
# under that a logarithmic axis is nearly flat anyway.
_FADES = 0.7
# Paths count as reaching an end if they come within this share of its distance from the centre,
# in the chart where the noise is regular.
_TOUCHES = 0.25

_ByEnd: TypeAlias = Float[Array, "ends n"]
_ByRadius: TypeAlias = Float[Array, "ends radii n"]


class Scales(NamedTuple):
    """The axis y = [log(1 + a d) - log(1 - b d)] / (a + b) of a coordinate, with d = x - centre.

    Its poles lie where the extremes pile up: a lognormal gets a log axis, and a process in an
    interval gets atanh. With no poles, y = d. No path goes beyond `low` and `high`, and the usual
    ones stay within `spread` of the centre.

    `reached` counts the ends that paths reach. With one, y is the distance to it, to the power
    `exponent`, and `from_high` says which end that is. With two, y is the arctangent of that power
    of the two distances' ratio. Values are even in y there.
    """

    centre: Array
    a: Array
    b: Array
    low: Array
    high: Array
    spread: Array
    reached: Array
    from_high: Array
    exponent: Array

    def place(self, x: Array, may_reach: bool) -> Array:
        """The axis's y at x. Unless paths `may_reach` an end, no code for that is compiled."""
        x = jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))
        ratio = (x - self.centre) / (1 - self.b * (x - self.centre))
        y = ratio * logrel((self.a + self.b) * ratio)
        if not may_reach:
            return y
        both = self.reached > 1
        near = power(jnp.where(self.from_high, self.high - x, x - self.low), self.exponent)
        far = power(jnp.where(both, self.high - x, self.spread), self.exponent)
        with_one_end = near / jnp.where(both, 1, far)
        return jnp.where(both, jnp.arctan2(near, far), jnp.where(self.reached, with_one_end, y))

    def natural(self, y: Array, may_reach: bool) -> Array:
        """The inverse of `place`."""
        grown = y * exprel((self.a + self.b) * y)
        x = self.centre + grown / (1 + self.b * grown)
        if may_reach:
            both = self.reached > 1
            near = power(jnp.where(both, jnp.sin(y), y), 1 / self.exponent)
            far = power(jnp.cos(y), 1 / self.exponent)
            distance = near * jnp.where(both, (self.high - self.low) / (near + far), self.spread)
            from_end = jnp.where(self.from_high, self.high - distance, self.low + distance)
            x = jnp.where(self.reached, from_end, x)
        return jnp.clip(x, self.low, self.high)


def _assumed_distance(
    distance: _ByRadius, growth: _ByEnd, fades: Bool[Array, "ends n"], to_bound: _ByEnd
) -> _ByRadius:
    """How far paths should get at least, where the noise does not fade.

    From the third radius on, the distance grows as the root of the radius, or in proportion to it
    if the noise grows.
    """
    rate = jnp.where(growth > 1 / _FADES, 1.0, 0.5)[:, None]
    assumed = distance[:, 2:3] * (RADII / RADII[2])[None, :, None] ** rate
    assumed = jnp.where(_OUTER & ~fades[:, None], assumed, 0.0)
    return jnp.minimum(assumed, (1 - _NEAREST_POLE) * to_bound[:, None])


def _pile_up(distance: _ByRadius) -> tuple[Bool[Array, "ends n"], _ByEnd]:
    """Whether the extremes pile up, and at what distance, by Aitken's extrapolation."""
    earlier = distance[:, 3] - distance[:, 2]
    later = distance[:, 4] - distance[:, 3]
    slowing = earlier - later + _NEAREST_POLE**2 * distance[:, 4]
    piles_up = slowing > 0
    return piles_up, distance[:, 4] + later**2 / jnp.where(piles_up, slowing, 1.0)


def _exponents(domain: Domain, reached: Bool[Array, "ends n"]) -> Float[Array, " n"]:
    """A value is smooth in the distance to an end that lets paths go. Else it has higher powers."""
    smooth = (domain.exponent == 0.5) & (domain.absorbing == 0)
    at_end = jnp.where(smooth, 0.5, domain.exponent / 2)
    return jnp.where(reached, at_end, 1.0).min(axis=0)


def fitted(
    extremes: _ByRadius, domain: Domain, growth: _ByEnd, stopped: Bool[Array, ""]
) -> tuple[Scales, _ByRadius]:
    """The scales of all coordinates, and the extremes with room around them.

    `growth` is the factor on each one's noise far out, either way. `stopped` says that some path
    could not be followed, so that the coefficients may not exist beyond the extremes.
    """
    centre = extremes[:, 0].mean(axis=0)
    to_bound = INWARD * (centre[None] - domain.bounds)
    distance = jnp.abs(extremes - centre[None, None])
    least = _LEAST_WIDTH * jnp.where(centre == 0, 1.0, jnp.abs(centre))
    still = distance[:, -1].sum(axis=0) < least
    distance += jnp.where(still, least, 0.0)[None, None] * (1 + RADII[None, :, None])

    # Extremes pile up in earnest only where the noise fades. Elsewhere the pushes may be at fault.
    fades = ((growth > 0) & (growth < _FADES)) | stopped
    distance = jnp.maximum(distance, _assumed_distance(distance, growth, fades, to_bound))
    room = jnp.clip((to_bound - distance[:, -1]) / 2, 0, 2 * _ROOM * distance[:, 0])

    share_left = jnp.maximum(1 - distance[:, 5] / jnp.maximum(to_bound, 1e-300), 0)
    reached = jnp.asarray(domain.accessible > 0) & (share_left**domain.exponent < _TOUCHES)

    # A pole lies beyond the farthest extreme and its room. If it can, it lies within the domain.
    piles_up, limit = _pile_up(distance)
    nearest = (1 + _NEAREST_POLE) * distance[:, -1] + 2 * room + least[None]
    pole = jnp.maximum(jnp.minimum(limit, to_bound), nearest)
    has_pole = piles_up & fades & ~reached.any(axis=0)[None]
    a, b = jnp.where(has_pole, 1 / pole, 0.0)

    distance += jnp.where(_OUTER, room[:, None], 0.0)
    extremes = centre[None, None] - INWARD[..., None] * jnp.minimum(distance, to_bound[:, None])
    low, high = jnp.where(reached, domain.bounds, extremes[:, -1])
    scales = Scales(
        centre=centre,
        a=a,
        b=b,
        low=low,
        high=high,
        spread=distance[:, 1].sum(axis=0) / 2 + least,
        reached=jnp.count_nonzero(reached, axis=0),
        from_high=reached[1] & ~reached[0],
        exponent=_exponents(domain, reached),
    )
    return scales, extremes
