"""Strang's symmetric splitting."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from cubature import AbstractScheme, Fields, Noise


@dataclass(frozen=True)
class Strang(AbstractScheme):
    """Weak order 2 with no coin, and an error in even powers of the step. The lattice's default.

    With L_j = V_j^2 / 2 + gamma_j V_j, and the drift trick's V0, a step has the expectation

        exp(h V0 / 2) exp(h L_1 / 2) ... exp(h L_d) ... exp(h L_1 / 2) exp(h V0 / 2).

    That takes 2d - 1 normals, or d where the fields commute. On a tree, `NinomiyaVictoir` has
    fewer branches.
    """

    order = 2
    splits = True

    def normals(self, fields: Fields) -> int:
        return fields.noises if fields.commute else 2 * fields.noises - 1

    def step(
        self, fields: Fields, t: Array, h: Array, y: tuple[Array, ...], noise: Noise
    ) -> tuple[Array, ...]:
        dw, middle = jnp.sqrt(h) * noise.z, t + h / 2
        y = fields.drift(t, y, h / 2, trick=True)
        if fields.commute:
            y = fields.diffuse(middle, y, dw, h)
        else:
            # The two halves of the last field meet in the middle, so only their sum matters.
            whole, bridge = dw[: fields.noises], jnp.pad(dw[fields.noises :], ((0, 1), (0, 0)))
            y = fields.diffuse(middle, y, (whole + bridge) / 2, h / 2)
            y = fields.diffuse(middle, y, (whole - bridge) / 2, h / 2, reverse=True)
        return fields.drift(middle, y, h / 2, trick=True)
