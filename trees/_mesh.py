"""Recombination on a fixed mesh: a child takes its value from the nodes around it.

Positions are in units of nodes, so 2.5 is halfway between nodes 2 and 3. Between nodes, values
come from the Lagrange polynomial through the nearest eight along each axis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from trees._stencils import (
    POWERS,
    WIDTH,
    Located,
    basis,
    cell_polynomials,
    interpolated,
    materialize,
    polynomial,
)

# The last cell's stencil needs this many nodes beyond an end.
_GHOSTS = WIDTH // 2 - 1
# This Gauss-Legendre rule has the stencil's order.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(WIDTH // 2)
# Row j holds the stencil's weights at node j of that rule, within one cell.
_BASIS = np.vander(_NODES / 2, WIDTH, increasing=True) @ POWERS
# This takes the values on a cell's stencil to the cell's shares in their projections.
_MASS = _BASIS.T * _WEIGHTS / 2 @ _BASIS
# Entry k is the share that the cells beyond an end would give the node k places inside it.
_MISSING = np.append(np.cumsum(_MASS.sum(axis=1))[_GHOSTS::-1], 0)
# This many roots are followed within a cell, or along a line of a cut. More would be noise.
_ROOTS = 4
# Newton's method takes so many steps to find a root, and then one for each of two derivatives.
_FINDING_STEPS = 3
_DERIVATIVE_STEPS = 2
# Where a polynomial's slope is under this share of its cell's rise, Newton's method takes the rise.
_NEARLY_FLAT = 0.1
# Short waves are damped by a central difference of this order.
_DAMPING_ORDER = 10

# Wrapping an index round would be one more loop to compile.
_slice = partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
_update = partial(jax.lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


@cache
def _extrapolation(degree: int) -> np.ndarray:
    ghosts = np.vander(np.arange(-_GHOSTS, 0), degree + 1)
    rule = ghosts @ np.linalg.inv(np.vander(np.arange(degree + 1)))
    return np.pad(rule, ((0, 0), (0, WIDTH - degree - 1)))


@dataclass(frozen=True)
class Mesh:
    """A tensor mesh, of which the first `counts` nodes along each axis are in use.

    Counts may be traced, so one compiled program serves a mesh and a coarser one. `ends` has, for
    each axis, the rule at its low and its high end: `Mesh.MIRROR` or a `Mesh.extrapolating`.
    """

    counts: Sequence[int | Array]
    ends: Sequence[tuple[ArrayLike, ArrayLike]]

    MIRROR: ClassVar[np.ndarray] = np.eye(WIDTH)[_GHOSTS:0:-1]

    @staticmethod
    def extrapolating(degree: int) -> np.ndarray:
        """The rule that continues a polynomial of this degree beyond an end."""
        return _extrapolation(degree)

    def place(self, axis: int, position: Array) -> Located:
        """Positions beyond an end count as that end."""
        last = self.counts[axis] - 1
        position = jnp.where(position < 0, 0.0, jnp.where(position > last, last, position))
        cell = jnp.floor(jax.lax.stop_gradient(position))
        # NaN goes to the last cell too, so that no gather goes astray.
        cell = jnp.where(cell < last, cell, last - 1)
        return Located(cell.astype(jnp.int32), position - cell - 0.5)

    def _extended(self, values: Array, axis: int, along: int) -> Array:
        """With ghost nodes beyond both ends of the mesh's `axis`, which is the array's `along`."""
        count = self.counts[axis]
        low, high = map(jnp.asarray, self.ends[axis])

        def ghosts(rule: Array, first: int | Array) -> Array:
            inside = jnp.expand_dims(_slice(values, first, WIDTH, along), along)
            rule = rule.reshape((1,) * along + rule.shape + (1,) * (values.ndim - along - 1))
            return (rule * inside).sum(axis=along + 1)

        above = ghosts(high[::-1, ::-1], count - WIDTH)
        padded = jnp.concatenate([ghosts(low, 0), values, jnp.zeros_like(above)], axis=along)
        return _update(padded, above, count + _GHOSTS, along)

    def mean(
        self,
        values: Array,
        places: Sequence[tuple[Array, Array] | None],
        weights: Float[Array, "branches ..."],
    ) -> Array:
        """For each node, the weighted sum over its children of the interpolated `values`.

        `places` says where the children are, or None along an axis on which they stay. Its arrays
        are `(branches, *mesh)`, with size 1 wherever they do not vary. Where one axis's places do
        not vary along the others that move, it is interpolated by itself, at 8 products a child
        in place of 64 or 512.
        """
        pending = {axis: Located(*place) for axis, place in enumerate(places) if place is not None}
        for axis in pending:
            values = self._extended(values, axis, axis)
        values = values[None]
        if not pending:
            return (values * weights).sum(axis=0)
        while pending:
            stencils = {axis: pending.pop(axis) for axis in _next_axes(pending)}
            values = interpolated(values, stencils, None if pending else weights)
            # Weights go in as early as they can, where their derivatives are cheap.
            if pending and all(weights.shape[1 + axis] == 1 for axis in pending):
                values = values * weights
                weights = jnp.ones((1,) * values.ndim)
        return values

    def _cells(self, values: Array, axis: int) -> Float[Array, "powers ... cells"]:
        """Each cell's polynomial. The mesh's `axis` is the array's last."""
        extended = self._extended(values, axis, values.ndim - 1)
        return jnp.moveaxis(cell_polynomials(extended), -1, 0)

    def project(
        self,
        axis: int,
        nodal: Float[Array, "... nodes"],
        gaps: Float[Array, "gaps ... nodes"],
        function: Callable[[Array], Array],
    ) -> Float[Array, "... nodes"]:
        """Node values for a function that jumps or kinks where any of the smooth `gaps` is zero.

        Each is the function's integral against that node's interpolation weight. Summed with
        smooth weights, they give its integral to the order of the stencil, wherever the kinks lie;
        its `nodal` values would give order 2. The mesh's `axis` is the arrays' last.

        `function` takes positions (points, ..., cells) to values (outputs, points, ..., cells).
        """
        cells = gaps.shape[-1] - 1
        roots = _roots(self._cells(gaps, axis), gaps[..., :-1], gaps[..., 1:])
        if len(roots) > 1:
            roots = jnp.sort(roots, axis=0)[:_ROOTS]

        # The roots cut each cell into pieces, and each piece gets a Gauss-Legendre rule.
        side = jnp.full((1, *roots.shape[1:]), 0.5)
        cuts = jnp.concatenate([-side, roots, side])[:, None]
        half = (cuts[1:] - cuts[:-1]) / 2
        rest = (1,) * (gaps.ndim - 1)
        offsets = cuts[:-1] + half * (1 + _NODES.reshape(1, -1, *rest))
        offsets = offsets.reshape(-1, *side.shape[1:])
        sizes = (half * _WEIGHTS.reshape(1, -1, *rest)).reshape(offsets.shape)

        values = function(offsets + np.arange(0.5, cells).reshape(*rest, -1))
        shares = ((values * sizes[None])[..., None] * basis(offsets)[None]).sum(axis=1)
        shares = jnp.where(self._in_use(axis, shares[..., 0])[..., None], shares, 0)
        projected = _gathered([shares[..., k] for k in range(WIDTH)])
        ends = self._with_ends(axis, projected, nodal.reshape(projected.shape), roots[:1] < 0.5)
        return ends.reshape(nodal.shape)

    def _in_use(self, axis: int, cells: Array) -> Array:
        cell = jnp.arange(cells.shape[-1]).reshape(*(1,) * (cells.ndim - 1), -1)
        return cell < self.counts[axis] - 1

    def _with_ends(self, axis: int, projected: Array, nodal: Array, crossed: Array) -> Array:
        """Near an end some cells are missing. If a kink is there, the end value stands for them."""
        node = np.arange(nodal.shape[-1]).reshape(*(1,) * (nodal.ndim - 1), -1)
        last = self.counts[axis] - 1
        depth = jnp.minimum(node, last - node)
        end = jnp.where(node < last / 2, nodal[..., :1], _slice(nodal, last, 1, -1))
        projected += end * jnp.asarray(_MISSING)[jnp.clip(depth, 0, _GHOSTS + 1)]
        low = (crossed & (node < WIDTH)[..., :-1]).any(-1, keepdims=True)
        high = (crossed & (node >= last - WIDTH)[..., :-1]).any(-1, keepdims=True)
        kinked = jnp.where(node < last / 2, low, high) & (depth > 0)
        return jnp.where(kinked | (depth > _GHOSTS), projected, nodal)

    def cut(self, axis: int, values: Array, gap: Array | None = None) -> Array:
        """`project` smooth `values` where `gap` is positive, and zero elsewhere, but more quickly.

        Without `gap`, that is their own positive part. Along each line, only the few roots with the
        largest values around them are followed. The mesh's `axis` is the arrays' last.
        """
        shape = values.shape
        cells = shape[-1] - 1
        own_gap = gap is None
        gap = values if gap is None else jnp.broadcast_to(gap, shape)
        values = values.reshape(-1, cells + 1)
        gap = gap.reshape(-1, cells + 1)
        inside = gap > 0
        used = self._in_use(axis, inside[:, 1:])
        crossed = (inside[:, 1:] != inside[:, :-1]) & used
        cell, found = _largest_crossings(values, crossed)

        # A cell with a root is integrated from there to the end at which the gap is positive.
        line = np.arange(len(values))[None]
        stencil = (line[..., None], cell[..., None] + np.arange(WIDTH)[None, None])
        extended = materialize(self._extended(values, axis, 1))
        near = extended[stencil] if own_gap else self._extended(gap, axis, 1)[stencil]
        left = near[..., _GHOSTS]
        right = near[..., _GHOSTS + 1]
        root = _roots(_coefficients(near), left, right)
        low = jnp.where(left > 0, -0.5, root)
        high = jnp.where(left > 0, root, 0.5)
        half = jnp.where(found, (high - low) / 2, 0)[None]
        offsets = materialize(low[None] + half * (1 + _NODES[:, None, None]))
        at_nodes = polynomial(_coefficients(extended[stencil])[:, None], offsets)
        parts = at_nodes * half * _WEIGHTS[:, None, None]
        split = jnp.zeros_like(extended).at[stencil].add((parts[..., None] * basis(offsets)).sum(0))

        # A cell that lies wholly inside needs only the mass matrix.
        whole = inside[:, 1:] & inside[:, :-1] & used
        windows = [extended[:, k : k + cells] for k in range(WIDTH)]
        shares = [jnp.where(whole, sum(map(jnp.multiply, row, windows)), 0) for row in _MASS]
        projected = _gathered(materialize(shares)) + split[:, _GHOSTS:-_GHOSTS]
        nodal = jnp.where(inside, values, 0)
        return self._with_ends(axis, projected, nodal, crossed).reshape(shape)

    def damped(self, axis: int, values: Array, passes: Array, most: int, stride: int = 1) -> Array:
        """Less of the short waves, which interpolation turns into noise.

        Each of up to `most` passes multiplies a wave of frequency w by 1 - sin(stride w / 2)^10.
        `passes` need not be whole. The mesh's `axis` is the array's last.
        """
        node = np.arange(values.shape[-1])
        reach = _DAMPING_ORDER // 2 * stride
        margins = [(0, 0)] * (values.ndim - 1) + [(reach, reach)]
        inner = (node >= reach) & (node < self.counts[axis] - reach)
        stencil = -np.poly(np.ones(_DAMPING_ORDER)) / 2**_DAMPING_ORDER

        def damp(i: Array, values: Array) -> Array:
            padded = jnp.pad(values, margins)
            waves = sum(
                c * padded[..., k * stride :][..., : len(node)] for k, c in enumerate(stencil)
            )
            strength = jnp.where(inner, jnp.clip(passes - i, 0, 1), 0)
            strength = jnp.broadcast_to(strength, values.shape)
            return values - jnp.where(strength > 0, strength * waves, 0)

        return jax.lax.fori_loop(0, most, damp, values)


def _next_axes(pending: dict[int, Located]) -> list[int]:
    """The cheapest axis that can be interpolated by itself, or else all of them together."""
    alone = [
        axis
        for axis, place in pending.items()
        if all(place.cell.shape[1 + other] == 1 for other in pending if other != axis)
    ]
    if not alone:
        return sorted(pending)
    return [min(alone, key=lambda axis: pending[axis].cell.size)]


def _largest_crossings(values: Array, crossed: Array) -> tuple[Array, Array]:
    """On each line, the `_ROOTS` crossed cells with the largest values, and which of them exist."""
    size = jax.lax.stop_gradient(jnp.abs(values[:, 1:]) + jnp.abs(values[:, :-1]))
    size = jnp.where(crossed, size, -1.0)
    cells = []
    found = []
    for _ in range(_ROOTS):
        cell = size.argmax(axis=1)
        cells.append(cell)
        found.append(size.max(axis=1) >= 0)
        size = jnp.where(np.arange(size.shape[1])[None] == cell[:, None], -1.0, size)
    return materialize((jnp.stack(cells), jnp.stack(found)))


def _coefficients(windows: Float[Array, "... width"]) -> Float[Array, "powers ..."]:
    return materialize(jnp.moveaxis(cell_polynomials(windows)[..., 0, :], -1, 0))


def _gathered(shares: list[Array]) -> Array:
    """A node gathers from the eight cells whose stencils hold it."""
    margin = [(0, 0)] * (shares[0].ndim - 1)
    spread = (jnp.pad(share, [*margin, (k, WIDTH - 1 - k)]) for k, share in enumerate(shares))
    return reduce(jnp.add, spread)[..., _GHOSTS:-_GHOSTS]


def _roots(polynomials: Array, left: Array, right: Array) -> Array:
    """Where each cell's polynomial changes sign, or 1/2 if it does not."""
    crosses = (left > 0) != (right > 0)
    rise = jax.lax.stop_gradient(jnp.where(crosses, right - left, 1.0))
    x = jax.lax.stop_gradient(jnp.where(crosses, -left / rise - 0.5, 0.0))

    def newton(polynomials: Array, _: int, x: Array) -> Array:
        value, slope = jax.jvp(partial(polynomial, polynomials), (x,), (jnp.ones_like(x),))
        x = x - value / jnp.where(slope / rise > _NEARLY_FLAT, slope, rise)
        # A root on a node must keep its derivative, whichever side rounding puts it.
        return x + jax.lax.stop_gradient(jnp.clip(x, -0.5, 0.5) - x)

    x = jax.lax.fori_loop(0, _FINDING_STEPS, partial(newton, jax.lax.stop_gradient(polynomials)), x)
    x = jax.lax.fori_loop(0, _DERIVATIVE_STEPS, partial(newton, polynomials), x)
    return jnp.where(crosses, x, 0.5)
