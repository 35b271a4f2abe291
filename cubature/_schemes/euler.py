"""The Euler-Maruyama scheme."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from cubature import AbstractScheme, Fields, Noise


@dataclass(frozen=True)
class Euler(AbstractScheme):
    """Weak order 1, at one evaluation of the coefficients a step. Choose it as a baseline.

    Heston steps in log S, with full truncation of the variance.
    """

    order = 1
    ito = True

    def step(
        self, fields: Fields, t: Array, h: Array, y: tuple[Array, ...], noise: Noise
    ) -> tuple[Array, ...]:
        return fields.move(y, fields.increment(t, y, h, jnp.sqrt(h) * noise.z))
