"""A continuous barrier on the lattice, by the reflection principle.

A value that meets the barrier has a smooth continuation beyond it: less the rebate, it is minus the
value at the mirror image, times Girsanov's weight for the drift. Nodes beyond the barrier get that
continuation before every step, and the step itself then knows nothing of the barrier. The mirror
moves every coordinate by its covariance with the first. So a barrier need not lie on a node, nor
stand still among them.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.compilation import materialize
from cubature._core.special import exprel
from cubature._core.types import Scalar
from cubature._methods.lattice.space import Space
from cubature._models.factors import Point
from cubature._problem.grid import StepRow, times
from cubature._problem.walls import AtBarrier, Side

# A chart bends by at most this on the way to the barrier. At 1 an image would be at infinity.
_BENT = 0.6
# A chart must be smooth over so many cells, which is the half-width of a stencil.
_CELLS = 4
# The coefficients are read this share of the way toward an axis's middle. At its end the noise may
# vanish, and then it has no direction.
_INWARD = 1e-9
# The logarithm of Girsanov's weight rises by at most this from node to node. Unchecked, the weight
# makes the steps unstable.
_PER_CELL = 0.5
# That logarithm levels off here, against overflow.
_HIGHEST = 30.0
# It levels off lower if the variance differs from node to node, since interpolation would carry
# large weights to where they do not belong.
_HIGHEST_IF_CURVED = 3.0
# This keeps the logarithm finite where there is no noise, and changes no other digit.
_SHARPEST = 1e14
# A mirror image that is more maturities than this away in time is never reached.
_LONGEST = 100.0


class Image(NamedTuple):
    """The value at a point is `rebate - weight * (the value at y)`, if the point is `beyond`.

    `share` is how much of a node's cell lies beyond. Through it, derivatives see the barrier pass
    the node.
    """

    beyond: Array
    share: Array
    y: list[Array]
    weight: Array
    rebate: Array


class _Wall(NamedTuple):
    """One barrier, as the points beside it see it. Its `payment` is discounted.

    `usual_slope` is the volatility's slope at the middle point. Any chart gives the order 3/2, and
    one chart for all points is quicker. `turned` says how the axes move with the first coordinate's
    noise, apart from that coordinate itself. `curvature` is what the time and the operations'
    terms ask of the value's second derivative on the barrier.
    """

    sign: Array
    level: Array
    payment: Array
    local: AtBarrier
    usual_slope: Array
    turned: list[Array]
    curvature: Array


def _is_curved(space: Space) -> bool:
    """Whether the other coordinates may change the first one's noise."""
    return space.state_dim > 1 and not space.factors.commute


def _end_of_step(space: Space, row: StepRow) -> Array:
    start, length = times(row, space.problem.maturity)
    return start + length


def _wall(space: Space, row: StepRow, others: list[Array], side: Side) -> _Wall:
    """One side, where the natural coordinates after the first are `others`."""
    step = space.problem.step(row)
    ones = jnp.ones((1,) * space.nodes[0].ndim)
    x = list(jnp.broadcast_arrays(side.level * ones, *others))
    local = AtBarrier.of(step.model, step.start + step.length / 2, x[0], others)
    # The drift counts as it is seen from the barrier.
    local = local._replace(drift=local.drift - side.speed)
    along = [jnp.zeros_like(x[0]), *local.along]
    _, turned = jax.jvp(lambda x: space.factors.place(x, step.end), (x,), (along,))

    payment = side.payment * step.discount(step.end)
    rate = jnp.log(step.discount(step.start) / step.discount(step.end)) / step.length
    curvature = ones * payment * rate
    if step.operations.nature.has_term:
        terms = step.operations.term(step, step.end, jnp.stack(x).reshape(len(x), -1), payment)
        curvature = curvature - terms.reshape(x[0].shape)
    wall = _Wall(
        sign=ones * side.sign,
        level=ones * side.level,
        payment=ones * payment,
        local=local,
        usual_slope=ones * local.slope.ravel()[local.slope.size // 2],
        turned=list(turned),
        curvature=curvature,
    )
    return materialize(wall)


def _girsanov(space: Space, wall: _Wall, depth: Array, cell: Array) -> tuple[Array, Array]:
    """The logarithm of the weight, and the time by which the rebate lags beyond the barrier.

    `depth` is the distance from the barrier and `cell` that between nodes, both in the chart. The
    fourth and eighth powers make a maximum and a minimum smooth, so that they have derivatives.
    """
    drift = wall.local.charted_drift
    # Where the drift leads away from the barrier the weight grows, but no faster than nodes follow.
    least = 2 * jnp.maximum(-wall.sign * drift, 0) * cell / _PER_CELL
    variance = jnp.sqrt(jnp.sqrt(wall.local.variance**4 + least**4))
    variance += jax.lax.stop_gradient(jnp.abs(drift * depth)) / _SHARPEST
    exponent = materialize(-2 * drift * depth / variance)
    # Toward the barrier it grows inside, where the nearest node takes a `share` of its image.
    inside = wall.sign * depth < 0
    highest = jnp.where(inside, _PER_CELL, _HIGHEST_IF_CURVED if _is_curved(space) else _HIGHEST)
    exponent /= jnp.sqrt(jnp.sqrt(jnp.sqrt(1 + (jnp.maximum(exponent, 0) / highest) ** 8)))
    exponent = materialize(exponent)
    lag = 2 * depth**2 / variance * exprel(exponent)
    return exponent, jnp.minimum(lag, _LONGEST * space.problem.maturity)


def _nearest(space: Space, row: StepRow, spot: Array, y: Point, sides: Sequence[Side]) -> _Wall:
    """The wall that is nearer to the spot, where the other axes are at y."""
    inner = [
        c + _INWARD * (axis.at(axis.used / 2) - c) for c, axis in zip(y, space.axes, strict=True)
    ]
    others = materialize(list(space.factors.natural(inner, _end_of_step(space, row))[1:]))
    walls = [_wall(space, row, others, side) for side in sides]
    if len(walls) == 1:
        return walls[0]
    lower, upper = walls
    nearer_lower = spot < (lower.level + upper.level) / 2
    return materialize(jax.tree.map(partial(jnp.where, nearer_lower), lower, upper))


def _turned(space: Space, wall: _Wall, others: Point, depth: Array) -> list[Array]:
    """The mirror image along the axes after the first, on which a point has these coordinates."""
    return [
        jnp.clip(c - 2 * depth * change, axis.at(jnp.zeros(())), axis.at(axis.used))
        for c, change, axis in zip(others, wall.turned[1:], space.axes[1:], strict=True)
    ]


def _facing(
    space: Space, row: StepRow, spot: Array, width: Array, y: Point, sides: Sequence[Side]
) -> _Wall:
    """The wall midway between a point and its image, in the chart of the shortest way there.

    Seen from the point itself, the image of an image would not be the point, and the order 3/2.
    """
    wall = _nearest(space, row, spot, y, sides)
    slope = wall.usual_slope
    if _is_curved(space):
        distance = spot - wall.level
        depth = wall.local._replace(slope=slope).chart(distance)
        mirrored = _turned(space, wall, y[1:], depth)
        midway = [y[0], *((a + b) / 2 for a, b in zip(y[1:], mirrored, strict=True))]
        wall = _nearest(space, row, spot, midway, sides)
        # The chart bends toward the local slope, as far as the distance and a stencil allow.
        bend = wall.local.slope + wall.local.bend - slope
        over_distance = (bend * distance / _BENT) ** 4
        over_stencil = (bend * _CELLS * width / _BENT) ** 4
        slope = materialize(slope + bend / (jnp.sqrt(jnp.sqrt(1 + over_distance)) + over_stencil))
    return wall._replace(local=wall.local._replace(slope=slope))


def _share_beyond(beyond: Array, active: Scalar, outward: Array, width: Array) -> Array:
    """How much of its cell lies beyond, for a node at the distance `outward` from the barrier."""
    size = jnp.abs(width)
    share = jnp.clip(0.5 + outward / jnp.where(size > 0, size, 1.0), 0, 1)
    return jnp.where((size > 0) & (active > 0), share, jnp.where(beyond, 1.0, 0.0))


def image(space: Space, row: StepRow, y: Point, sides: Sequence[Side]) -> Image:
    """That of the points y at the end of this step, in the nearest of these barriers.

    It is smooth across that barrier.
    """
    walls = space.problem.nature.walls
    assert walls is not None
    factors = space.factors
    t = _end_of_step(space, row)
    next_node = [space.axes[0].at(space.axes[0].position(y[0]) + 1), *y[1:]]
    spot, next_spot = materialize([factors.natural(point, t)[0] for point in (y, next_node)])
    width = jax.lax.stop_gradient(next_spot - spot)

    wall = _facing(space, row, spot, width, y, sides)
    distance = spot - wall.level
    depth, mirrored = materialize((wall.local.chart(distance), wall.local.mirrored(distance)))
    cell = jax.lax.stop_gradient(width * wall.local.steepness(distance))
    exponent, lag = _girsanov(space, wall, depth, cell)
    weight = jnp.exp(exponent)
    rebate = (1 + weight) * wall.payment + lag * wall.curvature

    first, *others = factors.place([wall.level + mirrored, *factors.natural(y, t)[1:]], t)
    if factors.separable:
        first = materialize(first)
        others = list(y[1:])
    else:
        first -= 2 * depth * wall.turned[0]
    others = _turned(space, wall, others, depth)

    outward = wall.sign * distance
    beyond = (outward >= 0) & (walls.active > 0)
    share = _share_beyond(beyond, walls.active, outward, width)
    return materialize(Image(beyond, share, [first, *others], weight, rebate))


def reflected(space: Space, row: StepRow, sides: Sequence[Side], values: Array) -> Array:
    """The values at the end of this step, continued beyond the barriers."""
    _, share, y, weight, rebate = image(space, row, space.nodes, sides)
    at_image = space.mesh.mean(values, materialize(space.cells(y)), jnp.ones((1,) * share.ndim))
    change = (share * (rebate - weight * at_image[None] - values[None]))[0]
    return jnp.where(share[0] > 0, values + change, values)
