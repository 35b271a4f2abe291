"""What recombination needs to know of a model's state space."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core.special import log
from cubature._core.types import Scalar

# Gauss-Hermite nodes per normal, by the number of normals, which makes a few dozen branches in
# all. More normals take the fewest that reach degree 5.
_NODES = {1: 11, 2: 6, 3: 4}
_FEWEST_NODES = 3


class Geometry:
    """The defaults suit an equation of which nothing is known. `x` is the natural state."""

    # This says whether values grow like exponentials of the `coordinates`.
    logarithmic = False

    def coordinates(
        self, x: Float[Array, "n paths"], remaining: Scalar, maturity: Scalar
    ) -> Float[Array, "n paths"]:
        """Coordinates in which values are close to polynomials.

        Those of the assets are scaled from the data. Any others are logs of the variance to come.
        """
        return x

    def nodes(self, noises: int) -> tuple[int, ...]:
        """Gauss-Hermite nodes per Brownian motion: most where the spot moves most."""
        return (_NODES.get(noises, _FEWEST_NODES),) * noises

    def spread(self, x: Array, remaining: Scalar, maturity: Scalar) -> Float[Array, " paths"]:
        """How far the first coordinate has still to go from x, or zero to have it measured."""
        return jnp.zeros_like(x[0])

    def growth(self, x: Array) -> Float[Array, " paths"]:
        """How much more an error at x matters than one at the start."""
        return jnp.ones_like(x[0])


def soft_log(x: Array, floor: Scalar) -> Array:
    """asinh(x / floor): a logarithm well above `floor`, and smooth where x crosses zero."""
    size = jnp.where(x < 0, -x, x) / floor
    return jnp.where(x < 0, -1, 1) * log(size + jnp.sqrt(size**2 + 1))
