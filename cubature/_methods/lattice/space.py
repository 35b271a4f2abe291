"""The lattice of one problem, and the way between its nodes and the model's states."""

from collections.abc import Sequence
from functools import reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel, materialize
from cubature._core.types import Averages, Numbers, Scalar
from cubature._methods.lattice.axes import (
    Axis,
    Extents,
    Layout,
    focused,
    near_barriers,
    stretched,
    stretched_ends,
)
from cubature._models.factors import Point
from cubature._models.survey import WIDTH, Extent
from cubature._problem.problem import Problem
from trees import Mesh

# Along one axis, a point lies in a cell of the mesh and at an offset within it.
InCell: TypeAlias = tuple[Array, Array]

# Beyond a far end the values go on as a cubic. Higher degrees amplify errors where paths leave.
_FAR_END = Mesh.extrapolating(3)
# An average's integrand is read at these places, from one end (0) through the start (1) to the
# other end (2), since it may turn in between.
_ACROSS = np.linspace(0, 2, 33)
# An average that stands still gets this width, relative to its size, so that it has an axis.
_LEAST_WIDTH = 1e-9
# An average's axis goes this many times as far as its paths. Nodes that no path reaches still lie
# in stencils, and their children go further.
_AVERAGE_MARGIN = 1.5


class Space:
    """Coordinates are the model's, and then forecasts m = a + rest g(x) of the time averages.

    Here `rest` is the weight that the integrand g has still to get, so a kink in the average stays
    where it is. Arrays hold the model's coordinates in reverse, so the spot's axis is contiguous.
    `order` takes a coordinate to its axis in the arrays, and back.

    Kinks are integrated along the coordinate `crossing`, which has `resolution` nodes across the
    law of one maturity.
    """

    def __init__(self, problem: Problem, capacity: tuple[int, ...], layout: Layout) -> None:
        self.problem = problem
        self.capacity = capacity
        self.factors = problem.model.factors(layout.frame)
        self.state_dim = len(problem.model.names)
        self.order = [*reversed(range(self.state_dim)), *range(self.state_dim, len(capacity))]
        self.shape = tuple(capacity[i] for i in self.order)

        self.crossing = 0
        if (self.factors.separable or problem.claim.average.size) and not problem.nature.walls:
            self.crossing = problem.claim.kinks.crossing % problem.dim

        counts = jnp.asarray(layout.counts)
        extents = jnp.asarray(layout.extents)
        if layout.boxes is not None:
            of_averages = jax.lax.stop_gradient(self._average_extents(layout.boxes))
            extents = jnp.vstack([extents, of_averages])
        self.resolution = counts[self.crossing]
        if problem.maturities is not None:
            before = jnp.diff(stretched_ends(extents), axis=0)[0]
            extents = focused(self.factors, extents, jnp.stack(self.start()), layout.focus)
            after = jnp.diff(stretched_ends(extents), axis=0)[0]
            self.resolution *= (before / after)[self.crossing]

        self.axes = self._axes(extents, counts, layout.unseen)
        in_order = [self.axes[i] for i in self.order]
        self.mesh = Mesh([axis.used for axis in in_order], [_end_rules(axis) for axis in in_order])
        self.nodes = [
            self.along(i, axis.at(jnp.arange(capacity[i]))) for i, axis in enumerate(self.axes)
        ]

    def _axes(self, extents: Extents, counts: Array, unseen: Scalar) -> list[Axis]:
        ends = stretched_ends(extents)
        apart = None
        if self.problem.nature.walls and self.factors.separable:
            row, apart = near_barriers(self.problem, self.factors, Extent(*extents[0]), unseen)
            extents = extents.at[0].set(row)
            # The nodes follow the barriers, so the stretched ends have no derivative.
            fixed, fixed_apart = jax.lax.stop_gradient((row, apart))
            ends = ends.at[:, 0].set(stretched(Extent(*fixed), fixed_apart, fixed[2:4]))
        first, last = materialize(ends)
        spacing = materialize((last - first) / (counts - 1))
        return [
            Axis(
                extent=Extent(*row),
                rooted=i in self.factors.rooted,
                first=first[i],
                spacing=spacing[i],
                used=counts[i],
                apart=apart if i == 0 else None,
            )
            for i, row in enumerate(extents)
        ]

    def along(self, i: int, values: Array) -> Array:
        """Values along one coordinate, shaped (1, *lattice)."""
        return values.reshape(1, *(-1 if j == i else 1 for j in self.order))

    def observed(self, y: Point, t: Scalar) -> tuple[Array, Averages, tuple[int, ...]]:
        """Natural states and averages as columns, and the shape that they came from."""
        n = self.state_dim
        stacked = jnp.stack(jnp.broadcast_arrays(*self.factors.natural(y[:n], t), *y[n:]))
        columns = stacked.reshape(len(stacked), -1)
        return columns[:n], columns[n:], stacked.shape[1:]

    def integrand(self, y: Point, t: Scalar) -> list[Array]:
        """That of each time average, at the points y."""
        claim = self.problem.claim
        x = self.factors.natural(y[: self.state_dim], t)
        if claim.average.of_spot:
            x = x[:1]
        stacked = jnp.stack(jnp.broadcast_arrays(*x))
        values = claim.integrand(stacked.reshape(len(stacked), -1))
        return list(values.reshape(-1, *stacked.shape[1:]))

    def start(self) -> list[Array]:
        """The point at which all paths start."""
        y = list(self.factors.start(list(self.problem.model.start())))
        if self.problem.claim.average.size:
            return y + self.integrand(y, 0.0)
        return y

    def weights(self, point: Point | None = None) -> Array:
        """The weights on the nodes that give the value at a point, by default the start."""
        point = point or self.start()
        by_axis = [
            self.along(i, axis.weights(point[i], self.capacity[i]))[0]
            for i, axis in enumerate(self.axes)
        ]
        return reduce(jnp.multiply, by_axis)

    def cells(self, to: Sequence[Array | None]) -> list[InCell | None]:
        """Where some points lie in the mesh. A coordinate that is None stays at the node's own."""
        found: list[InCell | None] = []
        for array_axis, i in enumerate(self.order):
            y = to[i]
            if y is None:
                found.append(None)
            else:
                found.append(self.mesh.place(array_axis, materialize(self.axes[i].position(y))))
        return found

    def _average_extents(self, boxes: Numbers) -> Extents:
        """Those of the time averages, from their integrands' values in the layout's two boxes."""
        start = self.start()[: self.state_dim]
        times = self.problem.maturity * np.array([0.0, 0.5, 1.0])

        def line(box: Extents, i: int) -> Array:
            ends = box[i, 2:4] ** 2 if i in self.factors.rooted else box[i, 2:4]
            return jnp.interp(_ACROSS, np.arange(3.0), jnp.insert(ends, 1, start[i]))

        def integrands(box: Extents) -> Float[Array, "averages times points"]:
            """All over a box, with the start in the middle of the points."""
            lines = [line(box, i) for i in range(self.state_dim)]
            points = [y.ravel() for y in jnp.meshgrid(*lines)]
            return jax.vmap(lambda t: jnp.stack(self.integrand(points, t)), out_axes=1)(times)

        usual, farthest = jax.vmap(integrands)(jnp.asarray(boxes))
        return jax.vmap(_average_extent)(usual, farthest)


def _end_rules(axis: Axis) -> tuple[Array, Array]:
    """How the values go on beyond the low end and the high one."""
    low = jnp.where(axis.extent.mirrored > 0, Mesh.MIRROR, _FAR_END)
    high = jnp.where(axis.extent.mirrored > 1, Mesh.MIRROR, _FAR_END)
    return low, high


def _average_extent(
    usual: Float[Array, "times points"], farthest: Float[Array, "times points"]
) -> Float[Array, "5"]:
    """That of one average, from its integrand on the usual paths and on all of them."""
    centre = usual[1, usual.shape[1] // 2]
    least = _LEAST_WIDTH * jnp.where(centre == 0, 1.0, jnp.abs(centre))
    finite = jnp.isfinite(farthest)
    down = jnp.where(finite, centre - farthest, 0).max() + 8 * least
    up = jnp.where(finite, farthest - centre, 0).max() + 8 * least
    # A skewed average is densest on its shorter side, unless it starts at its least.
    shorter, longer = jnp.sort(jnp.array([centre - usual.min(), usual.max() - centre]))
    width = jnp.where(shorter > least, shorter, longer + (down + up) / 64)
    low = centre - _AVERAGE_MARGIN * down
    high = centre + _AVERAGE_MARGIN * up
    return jnp.array(Extent(centre, WIDTH * width, low, high))


@kernel(static=2, nested=False)
def cell_width(
    capacity: tuple[int, ...], i: int, problem: Problem, layout: Layout, x: Array, t: float
) -> Array:
    """The distance between nodes along coordinate i, at the state and averages x."""
    space = Space(problem, capacity, layout)
    n = space.state_dim
    axis = space.axes[i]
    y = [*space.factors.place(list(x[:n]), t), *x[n:]]

    def at(offset: float) -> Array:
        moved = list(y)
        moved[i] = axis.at(axis.position(y[i]) + offset)
        return [*space.factors.natural(moved[:n], t), *moved[n:]][i]

    return jnp.abs(at(0.5) - at(-0.5))
