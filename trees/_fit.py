"""Recombination seen backwards: a polynomial on each patch, fitted at the points it kept.

The fit is by least squares to values and slopes. Values alone would interpolate, but a
Carathéodory support can be nearly degenerate, and says nothing across a flat patch.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from trees import _monomials

SLOPE = 0.15  # slopes are taken over this share of a patch's half-width


def _design(x: Array, degree: int) -> Float[Array, "rows m nodes"]:
    """The monomials at x, then their slopes along each axis."""
    values = [jnp.ones_like(x[0])]
    for earlier, axis in _monomials.recipe(len(x), degree):
        values.append(values[earlier] * x[axis])
    stacked = jnp.stack(values)
    slopes = SLOPE * jnp.einsum("aij,jn->ain", _monomials.derivatives(len(x), degree), stacked)
    return jnp.concatenate([stacked[None], slopes])


def normal_inverse(
    x: np.ndarray, weight: np.ndarray, patch: np.ndarray, patches: int, degree: int
) -> np.ndarray:
    """Invert each patch's normal equations. `x` is (dim, nodes), on the patch's own box.

    `weight` is (1 + dim, nodes): that of each value and slope. `patch` is sorted.
    """
    dim, m = len(x), _monomials.count(len(x), degree)
    size = np.bincount(patch, minlength=patches)
    first = np.cumsum(size) - size
    values = _monomials.weighted(x, np.ones(len(patch)), degree).T
    slopes = SLOPE * values @ _monomials.derivatives(dim, degree).transpose(0, 2, 1)
    rows = (np.concatenate([values[None], slopes]) * np.sqrt(weight)[:, :, None]).transpose(1, 0, 2)
    gram = np.zeros((patches, m, m))
    for count in np.unique(size[size > 0]):
        alike = np.flatnonzero(size == count)
        design = rows[first[alike, None] + np.arange(count)].reshape(len(alike), -1, m)
        gram[alike] = design.transpose(0, 2, 1) @ design
    # Where the data leave a choice, this ridge takes the lowest degree.
    order = np.repeat(np.arange(degree + 1), np.diff([_monomials.count(dim, k) for k in range(degree + 1)], prepend=0))
    return np.linalg.inv(gram + np.diag(1e-15 * 1e4 ** (order / max(degree, 1))))


def right_side(
    x: Array, weight: Array, patch: Array, data: Array, patches: int, degree: int
) -> Float[Array, "patches m outputs"]:
    """These nodes' part of the normal equations; `data` is (1 + dim, outputs, nodes)."""
    parts = (_design(x, degree)[:, :, None] * (weight[:, None] * data)[:, None]).sum(axis=0)
    return jax.ops.segment_sum(parts.transpose(2, 0, 1), patch, patches)


@jax.jit
def solve(inverse: Array, right: Array) -> Float[Array, "m outputs patches"]:
    """The coefficients. `right` may be padded beyond `inverse`, and the result is too."""
    solved = jnp.einsum("pij,pjl->ilp", inverse, right[: len(inverse)])
    return jnp.pad(solved, ((0, 0), (0, 0), (0, len(right) - len(inverse))))


def evaluate(coefficients: Array, x: Array, patch: Array, degree: int) -> Float[Array, "outputs n"]:
    """Each point's own patch's polynomial, at x on that patch's box."""
    terms = [jnp.take(row, patch, axis=1, mode="clip") for row in coefficients]
    return _monomials.polynomial(terms, x, degree)
