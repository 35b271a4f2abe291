"""Recombination seen backwards: a polynomial on each patch, fitted at the points it kept.

Values at those points alone would interpolate, but a Carathéodory support can be nearly
degenerate, and says nothing across a flat patch. So each point is also evaluated slightly
displaced along each axis, and the fit is by least squares to values and slopes.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from trees import _monomials

# Slopes are weighed as differences over this share of a patch's half-width.
_SLOPE = 0.25
# A point is displaced by this share of the half-width, so that bias and rounding are both small.
_DISPLACEMENT = 1e-4
# Where a patch is flat, it is displaced by this share of a typical coordinate.
_LEAST_DISPLACEMENT = 1e-7
# A flat patch is given a half-width of this many displacements, so that they are still small.
_LEAST_WIDTH = 1e3
# Below this relative width a coordinate counts as constant.
_ROUNDING = 1e-13
# A displacement of fewer half-widths than this is rounding, and gives no slope.
_UNMOVED = 1e-12
# Where the data leave a choice, a ridge takes the lowest degree. It is this large for the constant,
# and so many times larger for the highest degree.
_RIDGE = 1e-8
_RIDGE_GROWTH = 1e2


def _spread(
    x: np.ndarray, share: np.ndarray, first: np.ndarray, patch: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's mean, and twice its standard deviation."""
    mean = np.add.reduceat(x * share, first, axis=1)
    variance = np.add.reduceat((x - mean[:, patch]) ** 2 * share, first, axis=1)
    return mean, 2 * np.sqrt(variance)


def _shares(weights: np.ndarray, patch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's share in its patch's weight, and each patch's first node."""
    first = np.flatnonzero(np.diff(patch, prepend=-1))
    return weights / np.add.reduceat(weights, first)[patch], first


@dataclass(frozen=True)
class PatchFit:
    """The linear map from values at displaced points to each patch's coefficients."""

    # A patch's row holds its centre, and then its inverse half-widths.
    boxes: np.ndarray
    # Its shape is (1 + dim, moments, nodes). The first part is for values, the others for
    # differences.
    operator: np.ndarray

    @staticmethod
    def displace(x: np.ndarray, weights: np.ndarray, patch: np.ndarray) -> np.ndarray:
        """(dim, nodes) points become (dim, 1 + dim, nodes). They move up, so bounds at 0 hold."""
        typical = np.sqrt(np.average(x**2, axis=1, weights=weights))[:, None]
        share, first = _shares(weights, patch)
        _, spread = _spread(x, share, first, patch)
        least = _LEAST_DISPLACEMENT * np.where(typical > 0, typical, 1)
        shift = np.maximum(_DISPLACEMENT * spread, least)[:, patch]
        return x[:, None] + np.eye(len(x), 1 + len(x), 1)[:, :, None] * shift[:, None]

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray, patch: np.ndarray, degree: int) -> "PatchFit":
        """`x` is (dim, 1 + dim, nodes), and `patch` is sorted and has no gaps."""
        dim = len(x)
        share, first = _shares(weights, patch)
        centre, half = _spread(x[:, 0], share, first, patch)
        moved = np.abs(x[:, 1:] - x[:, :1])
        mean_move = np.add.reduceat(moved.max(axis=1) * share, first, axis=1)
        half = np.maximum(half, _LEAST_WIDTH * mean_move)
        half = np.where(half > _ROUNDING * np.abs(centre), half, np.inf)

        # Each node gives one equation for its value, and one for each difference.
        local = (x - centre[:, None, patch]) / half[:, None, patch]
        rows = _monomials.weighted(local, np.ones(x.shape[1:]), degree)
        rows[:, 1:] -= rows[:, :1]
        distance = np.linalg.norm(moved / half[:, None, patch], axis=0)
        for_slopes = _SLOPE / np.where(distance > _UNMOVED, distance, np.inf)
        scale = np.vstack([np.ones(len(patch)), for_slopes]) * np.sqrt(share)

        # All the patches are solved at once, with rows of zeros for those that have fewer nodes.
        place = np.arange(len(patch)) - first[patch]
        design = np.zeros((len(first), place.max() + 1, 1 + dim, len(rows)))
        design[patch, place] = (rows * scale).T
        flat = design.reshape(len(first), -1, len(rows))
        ridge = np.diag(_RIDGE * _RIDGE_GROWTH ** (_monomials.degrees(dim, degree) / degree))
        ridge = ridge * np.maximum(np.linalg.norm(flat, axis=1), 1)[:, None]
        q, r = np.linalg.qr(np.concatenate([flat, ridge], axis=1))
        inverse = q[:, : flat.shape[1]] @ np.linalg.inv(r).mT
        operator = inverse.reshape(design.shape)[patch, place] * scale.T[:, :, None]

        # Shift the constant so that the fit has the patch's own weighted mean, as forwards.
        moments = np.add.reduceat(rows[:, 0] * share, first, axis=1).T[patch]
        operator[:, :, 0] = -np.einsum("nrm,nm->nr", operator[:, :, 1:], moments[:, 1:])
        operator[:, 0, 0] += share
        return cls(np.vstack([centre, 1 / half]).T, operator.transpose(1, 2, 0))

    @staticmethod
    def coefficients(
        operator: Array | np.ndarray,
        values: Float[Array, "outputs points nodes"],
        patch: Array | np.ndarray,
        patches: int,
    ) -> Float[Array, "patches moments outputs"]:
        """These nodes' part of every patch's coefficients, given their columns of `operator`."""
        data = [values[:, 0]] + [values[:, j] - values[:, 0] for j in range(1, len(operator))]
        parts = jnp.asarray(sum(operator[j][:, None] * row[None] for j, row in enumerate(data)))
        parts = jax.lax.optimization_barrier(parts)
        return jax.ops.segment_sum(parts.transpose(2, 0, 1), patch, patches)

    @staticmethod
    def evaluate(
        table: Array, boxes: Array, x: Float[Array, "dim points nodes"], patch: Array, degree: int
    ) -> Float[Array, "outputs points nodes"]:
        """Each node's own patch's polynomial, from a `table` of coefficients."""

        def by_node(by_patch: Array) -> Array:
            return jnp.moveaxis(jnp.take(by_patch, patch, axis=0, mode="clip"), 0, -1)

        terms, box, x = jax.lax.optimization_barrier((by_node(table), by_node(boxes), x))
        local = [((x[i] - box[i][None]) * box[len(x) + i][None])[None] for i in range(len(x))]
        return _monomials.polynomial(jnp.unstack(terms[:, :, None]), local, degree)

    @staticmethod
    def moments(boxes: Array, x: Array, weights: Array, degree: int) -> Array:
        """What `evaluate` multiplies the coefficients by, weighted. Each point has its own box."""
        local = (x - boxes[: len(x)]) * boxes[len(x) :]
        rows = [weights]
        for earlier, axis in _monomials.recipe(len(x), degree):
            rows.append(rows[earlier] * local[axis])
        return jnp.stack(rows)

    def weights(self, moments: np.ndarray, patch: np.ndarray) -> np.ndarray:
        """The transpose of `coefficients`: from moments[:, patch] to the displaced points."""
        found = np.einsum("jmn,mn->jn", self.operator, moments[:, patch])
        found[0] -= found[1:].sum(axis=0)
        return found.ravel()
