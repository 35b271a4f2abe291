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

from trees._stencils import POWERS, WIDTH, Place, basis, cell_polynomials, interpolated, polynomial

_GHOSTS = WIDTH // 2 - 1  # nodes beyond each end that the last cell's stencil needs
_GAUSS = np.polynomial.legendre.leggauss(WIDTH // 2)  # of the stencil's order
_BASIS = np.vander(_GAUSS[0] / 2, WIDTH, increasing=True) @ POWERS
_MASS = _BASIS.T * _GAUSS[1] / 2 @ _BASIS  # a cell's shares, from its stencil's values
_MISSING = np.append(np.cumsum(_MASS.sum(axis=1))[_GHOSTS::-1], 0)  # beyond an end
_ROOTS = 4  # that are followed within a cell, or along a line of a cut; more are noise
_NEWTON = 3, 2  # steps to find a root, and steps that carry its first two derivatives

_kept = jax.lax.optimization_barrier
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

    def place(self, axis: int, position: Array) -> Place:
        """Positions beyond an end count as that end."""
        last = self.counts[axis] - 1
        position = jnp.where(position < 0, 0.0, jnp.where(position > last, last, position))
        cell = jnp.floor(jax.lax.stop_gradient(position))
        cell = jnp.where(cell < last, cell, last - 1)  # NaN too, so that no gather goes astray
        return Place(cell.astype(jnp.int32), position - cell - 0.5)

    def _extended(self, values: Array, axis: int, along: int) -> Array:
        """With ghost nodes beyond both ends of the mesh's `axis`, which is the array's `along`."""
        count, (low, high) = self.counts[axis], map(jnp.asarray, self.ends[axis])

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
        pending = {axis: Place(*place) for axis, place in enumerate(places) if place is not None}
        for axis in pending:
            values = self._extended(values, axis, axis)
        values = values[None]
        while pending:
            alone = [
                a
                for a, p in pending.items()
                if all(p.cell.shape[1 + b] == 1 for b in pending if b != a)
            ]
            axes = [min(alone, key=lambda a: pending[a].cell.size)] if alone else sorted(pending)
            stencils = {axis: pending.pop(axis) for axis in axes}
            values = interpolated(values, stencils, None if pending else weights)
            # Weights go in as early as they can, where their derivatives are cheap.
            if pending and all(weights.shape[1 + axis] == 1 for axis in pending):
                values, weights = values * weights, jnp.ones((1,) * values.ndim)
        return (
            values if any(place is not None for place in places) else (values * weights).sum(axis=0)
        )

    def _cells(self, values: Array, axis: int) -> Float[Array, "powers ... cells"]:
        """Each cell's polynomial. The mesh's `axis` is the array's last."""
        return jnp.moveaxis(cell_polynomials(self._extended(values, axis, values.ndim - 1)), -1, 0)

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
        polynomials, cells = self._cells(gaps, axis), gaps.shape[-1] - 1
        roots = _roots(polynomials, gaps[..., :-1], gaps[..., 1:])
        roots = jnp.sort(roots, axis=0)[:_ROOTS] if len(roots) > 1 else roots
        side = jnp.full((1, *roots.shape[1:]), 0.5)
        cuts, rest = jnp.concatenate([-side, roots, side])[:, None], (1,) * (gaps.ndim - 1)
        half = (cuts[1:] - cuts[:-1]) / 2
        offsets = cuts[:-1] + half * (1 + _GAUSS[0].reshape(1, -1, *rest))
        offsets, sizes = (
            a.reshape(-1, *side.shape[1:])
            for a in (offsets, half * _GAUSS[1].reshape(1, -1, *rest))
        )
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
        low, high = (
            (crossed & side[..., :-1]).any(-1, keepdims=True)
            for side in (node < WIDTH, node >= last - WIDTH)
        )
        kinked = jnp.where(node < last / 2, low, high) & (depth > 0)
        return jnp.where(kinked | (depth > _GHOSTS), projected, nodal)

    def cut(self, axis: int, values: Array, gap: Array | None = None) -> Array:
        """`project` smooth `values` where `gap` is positive, and zero elsewhere, but more quickly.

        Without `gap`, that is their own positive part. Along each line, only the few roots with the
        largest values around them are followed. The mesh's `axis` is the arrays' last.
        """
        shape, cells = values.shape, values.shape[-1] - 1
        own, gap = gap is None, values if gap is None else jnp.broadcast_to(gap, shape)
        values, gap = (a.reshape(-1, cells + 1) for a in (values, gap))
        inside, line = gap > 0, np.arange(len(values))[None]
        used = self._in_use(axis, inside[:, 1:])
        crossed = (inside[:, 1:] != inside[:, :-1]) & used
        size = jax.lax.stop_gradient(jnp.abs(values[:, 1:]) + jnp.abs(values[:, :-1]))
        size, chosen = jnp.where(crossed, size, -1.0), []
        for _ in range(_ROOTS):
            cell = size.argmax(axis=1)
            chosen.append((cell, size.max(axis=1) >= 0))
            size = jnp.where(np.arange(cells)[None] == cell[:, None], -1.0, size)
        cell, found = _kept(tuple(map(jnp.stack, zip(*chosen, strict=True))))

        stencil = line[..., None], cell[..., None] + np.arange(WIDTH)[None, None]
        extended = _kept(self._extended(values, axis, 1))
        near = extended[stencil] if own else self._extended(gap, axis, 1)[stencil]
        left, right = near[..., _GHOSTS], near[..., _GHOSTS + 1]
        root = _roots(_coefficients(near), left, right)
        low, high = jnp.where(left > 0, -0.5, root), jnp.where(left > 0, root, 0.5)
        nodes, weights = (a[:, None, None] for a in _GAUSS)
        half = (found * (high - low) / 2)[None]
        offsets = _kept(low[None] + half * (1 + nodes))
        parts = polynomial(_coefficients(extended[stencil])[:, None], offsets) * half * weights

        whole = inside[:, 1:] & inside[:, :-1] & used
        windows = [extended[:, k : k + cells] for k in range(WIDTH)]
        shares = _kept([whole * sum(map(jnp.multiply, row, windows)) for row in _MASS])
        split = jnp.zeros_like(extended).at[stencil].add((parts[..., None] * basis(offsets)).sum(0))
        projected = _gathered(shares) + split[:, _GHOSTS:-_GHOSTS]
        return self._with_ends(axis, projected, inside * values, crossed).reshape(shape)

    def damped(self, axis: int, values: Array, passes: Array, most: int, stride: int = 1) -> Array:
        """Less of the short waves, which interpolation turns into noise.

        Each of up to `most` passes multiplies a wave of frequency w by 1 - sin(stride w / 2)^10.
        `passes` need not be whole. The mesh's `axis` is the array's last.
        """
        node, margin, half = np.arange(values.shape[-1]), [(0, 0)] * (values.ndim - 1), 5 * stride
        inner, stencil = (
            (node >= half) & (node < self.counts[axis] - half),
            -np.poly(np.ones(10)) / 2**10,
        )

        def damp(i: Array, values: Array) -> Array:
            padded = jnp.pad(values, [*margin, (half, half)])
            waves = sum(
                c * padded[..., k * stride :][..., : len(node)] for k, c in enumerate(stencil)
            )
            strength = jnp.broadcast_to(inner * jnp.clip(passes - i, 0, 1), values.shape)
            return values - jnp.where(strength > 0, strength * waves, 0)

        return jax.lax.fori_loop(0, most, damp, values)


def _coefficients(windows: Float[Array, "... width"]) -> Float[Array, "powers ..."]:
    return _kept(jnp.moveaxis(cell_polynomials(windows)[..., 0, :], -1, 0))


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
    for moving, steps in enumerate(_NEWTON):
        known = polynomials if moving else jax.lax.stop_gradient(polynomials)

        def newton(_: int, x: Array, known: Array = known) -> Array:
            value, slope = jax.jvp(lambda x: polynomial(known, x), (x,), (jnp.ones_like(x),))
            x = x - value / jnp.where(slope / rise > 0.1, slope, rise)  # else it is nearly flat
            # A root on a node must keep its derivative, whichever side rounding puts it.
            return x + jax.lax.stop_gradient(jnp.clip(x, -0.5, 0.5) - x)

        x = jax.lax.fori_loop(0, steps, newton, x)
    return jnp.where(crosses, x, 0.5)
