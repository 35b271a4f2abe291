"""A lattice's axes: how far each reaches, and where its nodes crowd.

Along each axis the nodes are evenly spaced in asinh((y - centre) / width). So they are dense where
the law is, and their spacing grows in proportion to the distance in its tails. The model's survey
gives the centres, the widths and the ends, and two kinds of problem change them.

- A surface's first maturity has a narrow law, so nodes must crowd toward the start.
- A barrier leaves a jump or a kink, so they crowd there instead, and few are needed beyond it.
"""

from functools import partial, reduce
from math import log2
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cubature._core.compilation import materialize
from cubature._core.special import root
from cubature._core.types import Numbers, PyTree, Scalar
from cubature._models.factors import Coordinates
from cubature._models.geometry import soft_log
from cubature._models.survey import FARTHEST, WIDTH, Extent, Survey
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem

# Each row holds the five numbers of an `Extent`.
Extents: TypeAlias = Float[Array, "axes 5"]

# The value at the start is read from so many nodes. That is two more than a stencil, for gamma.
_READ = 10
# A time average goes about 1 / sqrt(3) as far as its integrand.
_AVERAGED = 0.6
# Dates count as at least this share of the maturity apart, so that the levels which are
# extrapolated share their axes.
_LEAST_UNSEEN = 1 / 16
# Beyond a barrier, paths get this many times the room that they could cover before it next acts.
_STRAY = 1.2
# A barrier that lies more deviations than this from the centre draws no nodes to itself.
_REMOTE = 4.5
# Where another coordinate lets the noise die, the value has a corner at the barrier. Nodes then
# crowd there within this share of the usual width.
_CORNER = 0.2


def reach(count: int, farthest: float = FARTHEST) -> float:
    """Standard deviations that an axis of so many nodes covers.

    The mass beyond falls about as the interpolation error does, so more nodes reduce both.
    """
    return min(max(1.3 * log2(count) - 1, 3.0), farthest)


def escaping(survey: Survey, counts: tuple[int, ...]) -> float:
    """The share of the paths that reach the edge of a lattice with so many nodes for each state."""
    return survey.escaping([reach(count, survey.farthest) for count in counts])


def focus(problem: Problem) -> float:
    """The factor on a surface's widths. The root would suit the first maturity alone."""
    return 1.0 if problem.maturities is None else float(problem.maturities[0]) ** 0.35


class Layout(NamedTuple):
    """The numbers that place a lattice.

    `counts` are the nodes in use. `frame` and `extents` come from the model's survey, and each
    model has its own kind of frame. If there are time averages, the two `boxes` hold the paths of
    the usual averages and those of all. `unseen` is the longest share of the maturity for which no
    barrier acts.
    """

    counts: Int[Numbers, " dim"]
    frame: PyTree
    extents: Float[Numbers, "n 5"]
    boxes: Float[Numbers, "2 n 5"] | None
    focus: Scalar
    unseen: Scalar

    @classmethod
    def of(cls, problem: Problem, grid: Grid, counts: tuple[int, ...], survey: Survey) -> "Layout":
        n = len(problem.model.names)
        reaches = [reach(count, survey.farthest) for count in counts]
        boxes = None
        if problem.claim.average.size:
            radii = _AVERAGED, _AVERAGED * reaches[-1] + 1
            boxes = survey.xp.array([survey.table((radius,) * n) for radius in radii])
        unseen = 1.0
        if problem.nature.walls:
            dates = grid.fractions[1:][grid.columns.date > 0]
            unseen = np.diff(dates, prepend=0, append=1).max(initial=_LEAST_UNSEEN)
        extents = survey.table(tuple(reaches[:n]))
        return cls(np.array(counts), survey.frame, extents, boxes, focus(problem), unseen)


def stretched(extent: Extent, apart: Array | None, y: Array) -> Array:
    """asinh((y - centre) / width), or its mean for two centres that lie `apart` to either side."""

    def about(centre: Scalar) -> Array:
        # Without the clip, the square within would overflow.
        return soft_log(materialize(jnp.clip((y - centre) / extent.width, -1e100, 1e100)), 1.0)

    if apart is None:
        return about(extent.centre)
    return (about(extent.centre - apart) + about(extent.centre + apart)) / 2


def stretched_ends(extents: Extents) -> Float[Array, "2 axes"]:
    """The low and the high end of every axis, in its stretched coordinate."""
    centre = extents[:, :1]
    width = extents[:, 1:2]
    ends = extents[:, 2:4]
    return jnp.arcsinh((ends - centre) / width).T


class Axis(NamedTuple):
    """The nodes along one coordinate y, of which the first `used` count.

    In the stretched coordinate they start at `first`, and lie `spacing` from each other. If the
    axis is `rooted`, its extent is that of sqrt(y). With `apart`, nodes crowd that far to either
    side of the centre, and not at it.
    """

    extent: Extent
    rooted: bool
    first: Array
    spacing: Array
    used: Array
    apart: Array | None

    def at(self, position: Array) -> Array:
        """The coordinate at a position among the nodes."""
        grown = jnp.exp(self.first + self.spacing * jnp.minimum(position, self.used - 1))
        width = self.extent.width
        if self.apart is not None:
            width = jnp.hypot(width, 2 * self.apart / (grown + 1 / grown))
        y = self.extent.centre + width * (grown - 1 / grown) / 2
        # The first node may lie on a boundary, which rounding must not take it across.
        y = jnp.where(position == 0, self.extent.low, y)
        return y**2 if self.rooted else y

    def position(self, y: Array) -> Array:
        """The inverse of `at`."""
        on_axis = root(y) if self.rooted else y
        return (stretched(self.extent, self.apart, on_axis) - self.first) / self.spacing

    def weights(self, y: Array, capacity: int) -> Float[Array, " nodes"]:
        """Lagrange's weights for one point, with derivatives as smooth as the values."""
        position = self.position(y)
        first = jnp.round(jax.lax.stop_gradient(position) - (_READ - 1) / 2)
        first = jnp.clip(first, 0, self.used - _READ)
        stencil = first + np.arange(_READ)
        nodes = stencil
        if self.rooted:
            # Near zero the root has no derivative, so the polynomial is in a function of y itself.
            near_zero = (self.extent.mirrored > 0) & (first == 0)
            scale = 4 * self.extent.width**2
            nodes = jnp.where(near_zero, self.at(stencil) / (self.at(stencil) + scale), stencil)
            position = jnp.where(near_zero, y / (y + scale), position)
        diagonal = np.eye(_READ, dtype=bool)
        gaps = jnp.where(diagonal, 1.0, nodes[:, None] - nodes[None])
        ratios = jnp.where(diagonal, 1.0, (position - nodes)[None] / gaps)
        lagrange = reduce(jnp.multiply, ratios.T)
        scatter = jnp.where(np.arange(capacity)[:, None] == stencil[None], 1.0, 0.0)
        return scatter @ lagrange


def _is_rooted(factors: Coordinates, axes: int) -> np.ndarray:
    return np.isin(np.arange(axes), factors.rooted)


def _on_axes(factors: Coordinates, y: Array) -> Array:
    return jnp.where(_is_rooted(factors, len(y)), root(y), y)


def focused(factors: Coordinates, extents: Extents, start: Array, focus: Scalar) -> Extents:
    """The extents with their nodes crowded toward the start, as a first maturity needs."""
    start = _on_axes(factors, jax.lax.stop_gradient(start))
    usual = Extent(*extents.T)
    # A root's axis that is mirrored must stay even about its end.
    focus = jnp.where((usual.mirrored > 0) & _is_rooted(factors, len(extents)), 1.0, focus)
    centre = start + (usual.centre - start) * focus
    return jnp.stack(usual._replace(centre=centre, width=usual.width * focus), axis=1)


def _cut_off(extent: Extent, sign: int, farthest: Array, start: Array, unseen: Scalar) -> Array:
    """Where an axis could end on one side, if a barrier there goes as far as `farthest`."""
    end = extent.high if sign > 0 else extent.low
    travel = jnp.maximum(sign * (end - extent.centre), sign * (end - start))
    # A mirrored end stops the paths, so its distance does not tell how far they would travel.
    mirrored = extent.mirrored > (1 if sign > 0 else 0)
    travel = jnp.where(mirrored, extent.high - extent.low, travel)
    return farthest + sign * _STRAY * jnp.sqrt(unseen) * travel


def _crowded(
    problem: Problem, extent: Extent, levels: list[Array]
) -> tuple[Array, Array, Scalar, Array]:
    """Whether any of these barriers draws the nodes, and then their centre, width and `apart`."""
    near = [jnp.abs(level - extent.centre) < _REMOTE * extent.width / WIDTH for level in levels]
    narrowing: Scalar = _CORNER if len(problem.model.names) > 1 else 1.0
    if not problem.nature.mirrored:
        # Each date leaves a jump, which has little time to spread.
        narrowing = jnp.minimum(2 * jnp.sqrt(problem.operations.spacing), 1)
    centre = jnp.where(near[0], levels[0], levels[-1])
    width = narrowing * jnp.maximum(extent.width, WIDTH * jnp.abs(centre - extent.centre))
    apart = jnp.zeros(())
    if len(levels) == 2:
        lower, upper = levels
        both = near[0] & near[1] & (lower < upper)
        centre = jnp.where(both, (lower + upper) / 2, centre)
        apart = jnp.where(both, (upper - lower) / 2, 0.0)
        width = jnp.where(both, narrowing * jnp.minimum(extent.width, apart), width)
    return near[0] | near[-1], centre, width, apart


def _following_barriers(extent: Extent, apart: Array) -> tuple[Extent, Array]:
    """The same numbers, whose derivatives move all nodes along with the barriers.

    If a barrier passed among the nodes, that would show as noise. A mirrored axis cannot move.
    """
    fixed, fixed_apart = jax.lax.stop_gradient((extent, apart))
    follows = extent.mirrored == 0
    shift = jnp.where(follows, extent.centre - fixed.centre, 0.0)
    stretch = (apart - fixed_apart) / jnp.where(fixed_apart > 0, fixed_apart, 1.0)
    stretch = jnp.where(follows, stretch, 0.0)
    moving = Extent(
        centre=fixed.centre + shift,
        width=fixed.width * (1 + stretch),
        low=fixed.low + shift + (fixed.low - fixed.centre) * stretch,
        high=fixed.high + shift + (fixed.high - fixed.centre) * stretch,
        mirrored=extent.mirrored,
    )
    return moving, fixed_apart * (1 + stretch)


def near_barriers(
    problem: Problem, factors: Coordinates, extent: Extent, unseen: Scalar
) -> tuple[Float[Array, "5"], Array | None]:
    """The first axis's extent, cut off beyond the barriers and even about the one that matters.

    `unseen` is the longest share of the maturity for which no barrier acts. On nodes that are even
    about a barrier, the jump there stays odd when its short waves are damped. The second result is
    the axis's `apart`. It is None for one barrier, and zero for two unless both matter.
    """
    walls = problem.nature.walls
    assert walls is not None
    spot, *others = problem.model.start()
    active = walls.active > 0

    def on_axis(level: Array, t: Scalar) -> Array:
        return _on_axes(factors, jnp.stack(factors.place([level, *others], t)))[0]

    def level_at(side: int, t: Scalar) -> Array:
        return on_axis(walls.at(t).sides[side].level, t)

    # Even a constant barrier may move along the axis, as the coordinates change with the time.
    times = problem.maturity * np.linspace(0, 1, 17 if walls.move else 5)
    start = on_axis(spot, 0.0)
    low = extent.low
    high = extent.high
    levels = []
    for k, side in enumerate(walls.sides):
        path = jax.vmap(partial(level_at, k))(times)
        levels.append(path.mean() if walls.move else path[-1])
        farthest = side.sign * jnp.max(side.sign * jnp.append(path, start))
        end = _cut_off(extent, side.sign, farthest, start, unseen)
        if side.sign > 0:
            high = jnp.where(active & (end < high), end, high)
        else:
            # The high end cannot be mirrored alone, so the low one stays if both are.
            low = jnp.where(active & (end > low) & (extent.mirrored < 2), end, low)

    # An end that was cut off is no longer mirrored.
    mirrored = jnp.minimum(extent.mirrored, jnp.where(high < extent.high, 1, 2))
    mirrored = jnp.where(low > extent.low, 0, mirrored)

    # An axis that is even about a mirrored end must stay so.
    even = (mirrored > 0) & ((0 in factors.rooted) | (extent.centre == extent.low))
    draws, centre, width, apart = _crowded(problem, extent, levels)
    recentred = draws & active & ~even
    centre = jnp.where(recentred, centre, extent.centre)
    width = jnp.where(recentred, width, extent.width)
    apart = jnp.where(recentred, apart, 0.0)
    extent, apart = _following_barriers(Extent(centre, width, low, high, mirrored), apart)
    return jnp.array(extent), apart if len(levels) > 1 else None
