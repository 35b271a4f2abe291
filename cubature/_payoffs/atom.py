"""What a law is asked by: a smooth stand-in for the indicator of a boundary, and point masses.

With the distance d to a boundary that absorbs and r = d^exponent, the density of the paths that are
still alive is a series in r, r^2, ... A kernel in r / width that is 1 at zero and annihilates the
first terms therefore has the atom for its expectation, up to a high power of the width. The
indicator itself would leave an error of first order in the step.
"""

from functools import cache
from math import gamma

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.special import horner, power
from cubature._core.types import Averages
from cubature._graph.expression import Roughness
from cubature._models.facts import Boundary
from cubature._payoffs.claim import Claim, Kinks

# The kernel annihilates so many terms. With more it would swing too widely for a lattice.
_TERMS = 4

# Its polynomial starts with the series of exp(s^2), so that the kernel is 1 + O(s^6).
_FLAT = 1.0, 1.0, 0.5

# Beyond this s^2 the kernel is under rounding, and the polynomial is kept from overflowing.
_FAR = 100.0


@cache
def _coefficients() -> np.ndarray:
    """Of the polynomial p in the kernel p(s^2) exp(-s^2)."""
    powers = range(len(_FLAT) + _TERMS)
    moments = np.array([[gamma(m + (j + 1) / 2) for m in powers] for j in range(1, 1 + _TERMS)])
    known, free = np.split(moments, [len(_FLAT)], axis=1)
    return np.append(_FLAT, np.linalg.solve(free, -known @ _FLAT))


class NearBoundary(Claim):
    """The kernel at one boundary. Its `width` is a distance."""

    # It is 1 for the boundary's coordinate, and 0 for the others.
    along: np.ndarray
    place: float
    exponent: float
    width: float

    @classmethod
    def of(cls, boundary: Boundary, size: int, width: float) -> "NearBoundary":
        along = np.eye(size)[boundary.axis]
        return cls({}, along, boundary.place, boundary.exponent, width)

    @property
    def kinks(self) -> Kinks:
        return Kinks(Roughness.SMOOTH)

    def value(self, x: Array, a: Averages) -> Array:
        coordinate = (self.along[:, None] * x).sum(axis=0, keepdims=True)
        distance = jnp.abs(coordinate - self.place)
        square = jnp.minimum(power(distance / self.width, 2 * self.exponent), _FAR)
        return horner(_coefficients(), square) * jnp.exp(-square)


class AtPoints(Claim):
    """A unit mass at each point, so that its expectation is the density there."""

    points: Float[np.ndarray, "points n"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape[:1]

    @property
    def kinks(self) -> Kinks:
        return Kinks(Roughness.JUMP, along_axes=True)

    def value(self, x: Array, a: Averages) -> Array:
        raise TypeError("a point mass has no value on a path; only Kolmogorov() integrates it.")
