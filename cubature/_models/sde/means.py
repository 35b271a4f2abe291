"""How an equation reads its own law: through the means of some observables.

Within one step they are taken to be linear in time, so the equation is an ordinary one there. The
method that holds the cloud of paths sets their values at the two ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Given, Numbers, PyTree, Scalar


class WithMeans(NamedTuple):
    """What stands in the place of the user's `params`."""

    params: PyTree
    means: Float[Numbers, "2 observables"]
    span: tuple[Scalar, Scalar] = (0.0, 1.0)

    @classmethod
    def blank(cls, params: PyTree, count: int) -> "WithMeans":
        return cls(params, np.zeros((2, count)))

    def at(self, t: Scalar) -> Array:
        first, last = self.means
        start, end = self.span
        return first + (last - first) * ((t - start) / (end - start + 1e-300))


def reading_means(function: Callable[..., Given]) -> Callable[..., Given]:
    """From a function of (t, x, m, params) to one of an `Equation`."""
    return lambda t, x, given: function(t, x, given.at(t), given.params)
