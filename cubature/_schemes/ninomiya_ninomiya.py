"""The Ninomiya-Ninomiya scheme."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from cubature import AbstractScheme, Fields, Noise


@dataclass(frozen=True)
class NinomiyaNinomiya(AbstractScheme):
    """Weak order 2, from 2d normals and two ODEs a step, however many noises there are.

    For normal vectors Z and Z', it follows the straight paths

        (h / 2, sqrt(h) (Z / 2 + Z' / sqrt(2)))  and  (h / 2, sqrt(h) (Z / 2 - Z' / sqrt(2))),

    each by a Runge-Kutta step of order 5. Choose it for many noises whose flows have no closed
    form. It is due to M. and S. Ninomiya, Finance and Stochastics 13 (2009), 415-443.
    """

    order = 2

    def normals(self, fields: Fields) -> int:
        return 2 * fields.noises

    def step(
        self, fields: Fields, t: Array, h: Array, y: tuple[Array, ...], noise: Noise
    ) -> tuple[Array, ...]:
        whole, bridge = jnp.split(jnp.sqrt(h) * noise.z, 2)
        y = fields.follow(t, y, h / 2, whole / 2 + bridge / 2**0.5)
        return fields.follow(t + h / 2, y, h / 2, whole / 2 - bridge / 2**0.5)
