"""The argument `params` of a user's functions, which may hold term structures or a law's means.

An equation reads its own law through the means of some observables. Within one step they are taken
to be linear in time, so the equation is an ordinary one there. The method that holds the cloud of
paths sets their values at the two ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Given, Numbers, PyTree, Scalar
from cubature._models.piecewise import Piecewise

# This is added to the length of a span, which is zero where a step has none.
_TINY = 1e-300


def _is_piecewise(leaf: object) -> bool:
    return isinstance(leaf, Piecewise)


def has_term_structure(params: PyTree) -> bool:
    return any(map(_is_piecewise, jax.tree.leaves(params, _is_piecewise)))


def at_time(params: PyTree, t: Scalar) -> PyTree:
    """With the values that term structures have then."""
    return jax.tree.map(lambda p: p(t) if _is_piecewise(p) else p, params, is_leaf=_is_piecewise)


class WithMeans(NamedTuple):
    """What stands in the place of the user's `params` in a mean field."""

    params: PyTree
    means: Float[Numbers, "2 observables"]
    span: tuple[Scalar, Scalar] = (0.0, 1.0)

    @classmethod
    def blank(cls, params: PyTree, count: int) -> "WithMeans":
        return cls(params, np.zeros((2, count)))

    def at(self, t: Scalar) -> Array:
        first, last = self.means
        start, end = self.span
        return first + (last - first) * ((t - start) / (end - start + _TINY))


def reading_means(function: Callable[..., Given]) -> Callable[..., Given]:
    """From a function of (t, x, m, params) to one of (t, x, params)."""
    return lambda t, x, given: function(t, x, given.at(t), given.params)
