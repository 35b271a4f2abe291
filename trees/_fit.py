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

_SLOPE = 0.25  # slopes are weighed as differences over this share of a patch's half-width
_DISPLACEMENT = 1e-4  # of a patch's half-width: the slope's bias and its rounding are both small
_LEAST_DISPLACEMENT = 1e-7  # of a typical coordinate, where the patch is flat
_ROUNDING = 1e-13  # a relative width below which a coordinate counts as constant
_RIDGE = 1e-8, 1e2  # for the constant, and how many times more for the highest degree


def _spread(
    x: np.ndarray, share: np.ndarray, first: np.ndarray, patch: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's mean, and twice its standard deviation."""
    mean = np.add.reduceat(x * share, first, axis=1)
    return mean, 2 * np.sqrt(np.add.reduceat((x - mean[:, patch]) ** 2 * share, first, axis=1))


def _shares(weights: np.ndarray, patch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = np.flatnonzero(np.diff(patch, prepend=-1))
    return weights / np.add.reduceat(weights, first)[patch], first


@dataclass(frozen=True)
class PatchFit:
    """The linear map from values at displaced points to each patch's coefficients."""

    boxes: np.ndarray  # (patches, 2 dim): centres, then inverse half-widths
    operator: np.ndarray  # (1 + dim, moments, nodes), for values and then for differences

    @staticmethod
    def displace(x: np.ndarray, weights: np.ndarray, patch: np.ndarray) -> np.ndarray:
        """(dim, nodes) points become (dim, 1 + dim, nodes). They move up, so bounds at 0 hold."""
        typical = np.sqrt(np.average(x**2, axis=1, weights=weights))[:, None]
        spread = _spread(x, *_shares(weights, patch), patch)[1]
        least = _LEAST_DISPLACEMENT * np.where(typical > 0, typical, 1)
        shift = np.maximum(_DISPLACEMENT * spread, least)[:, patch]
        return x[:, None] + np.eye(len(x), 1 + len(x), 1)[:, :, None] * shift[:, None]

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray, patch: np.ndarray, degree: int) -> "PatchFit":
        """`x` is (dim, 1 + dim, nodes), and `patch` is sorted and has no gaps."""
        dim, (share, first) = len(x), _shares(weights, patch)
        centre, half = _spread(x[:, 0], share, first, patch)
        moved = np.abs(x[:, 1:] - x[:, :1])
        # A flat patch is given a width in which the displacements are still small.
        half = np.maximum(half, 1e3 * np.add.reduceat(moved.max(axis=1) * share, first, axis=1))
        half = np.where(half > _ROUNDING * np.abs(centre), half, np.inf)
        local = (x - centre[:, None, patch]) / half[:, None, patch]
        rows = _monomials.weighted(local, np.ones(x.shape[1:]), degree)
        rows[:, 1:] -= rows[:, :1]
        distance = np.linalg.norm(moved / half[:, None, patch], axis=0)
        scale = np.vstack(
            [np.ones(len(patch)), _SLOPE / np.where(distance > 1e-12, distance, np.inf)]
        )
        scale *= np.sqrt(share)

        place = np.arange(len(patch)) - first[patch]
        design = np.zeros((len(first), place.max() + 1, 1 + dim, len(rows)))
        design[patch, place] = (rows * scale).T
        flat = design.reshape(len(first), -1, len(rows))
        # Where the data leave a choice, this ridge takes the lowest degree.
        ridge = np.diag(_RIDGE[0] * _RIDGE[1] ** (_monomials.degrees(dim, degree) / degree))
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
        terms, box = (
            jnp.moveaxis(jnp.take(a, patch, axis=0, mode="clip"), 0, -1) for a in (table, boxes)
        )
        terms, box, x = jax.lax.optimization_barrier((terms, box, x))
        local = [((x[i] - box[i][None]) * box[len(x) + i][None])[None] for i in range(len(x))]
        return _monomials.polynomial(jnp.unstack(terms[:, :, None]), local, degree)

    @staticmethod
    def moments(boxes: Array, x: Array, weights: Array, degree: int) -> Array:
        """What `evaluate` multiplies the coefficients by, weighted. Each point has its own box."""
        local, rows = (x - boxes[: len(x)]) * boxes[len(x) :], [weights]
        for earlier, axis in _monomials.recipe(len(x), degree):
            rows.append(rows[earlier] * local[axis])
        return jnp.stack(rows)

    def weights(self, moments: np.ndarray, patch: np.ndarray) -> np.ndarray:
        """The transpose of `coefficients`: from moments[:, patch] to the displaced points."""
        found = np.einsum("jmn,mn->jn", self.operator, moments[:, patch])
        found[0] -= found[1:].sum(axis=0)
        return found.ravel()
