"""Fujiwara's extrapolated splitting."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from cubature import AbstractScheme, Fields, Noise

# The weights of 1, 2, ... substeps that cancel the errors in h^2, h^4, ...
_WEIGHTS = {4: (-1 / 3, 4 / 3), 6: (1 / 24, -16 / 15, 81 / 40)}


@dataclass(frozen=True)
class Fujiwara(AbstractScheme):
    """Weak order 4 or 6 on smooth payoffs, as a signed combination of splittings.

    Let Q_n run the flows V0, V1, ..., Vd as n substeps of h / n, or all of that backwards, as a
    coin decides. Order 4 is -Q_1 / 3 + 4 Q_2 / 3, and order 6 is Q_1 / 24 - 16 Q_2 / 15 +
    81 Q_3 / 40, each Q_n over a whole path. A tree needs `points=order + 1` to show the order.
    See Oshima, Teichmann and Velušček, Annals of Applied Probability 22 (2012), 1008-1045.
    """

    order: int = 4
    splits = True

    def __post_init__(self) -> None:
        if not isinstance(self.order, int) or self.order not in _WEIGHTS:
            raise ValueError(f"order is {self.order!r}; pass 4 or 6. For 2, use Strang().")

    def variants(self) -> list[tuple[float, AbstractScheme]]:
        return [(w, _Substeps(n, self.order)) for n, w in enumerate(_WEIGHTS[self.order], 1)]


@dataclass(frozen=True)
class _Substeps(AbstractScheme):
    count: int
    order: int = 2  # that of the combination, which numerical flows must match
    splits = True

    def normals(self, fields: Fields) -> int:
        return self.count * fields.noises

    def choices(self, fields: Fields) -> list[tuple[float, ...]]:
        return [(0.5, 0.5)]

    def step(
        self, fields: Fields, t: Array, h: Array, y: tuple[Array, ...], noise: Noise
    ) -> tuple[Array, ...]:
        from scipy.linalg import helmert

        dt, reverse = h / self.count, noise.choices[0] == 1
        # A rotation, so that the first d normals make up the whole step's increments.
        z = noise.z.reshape(self.count, fields.noises, -1)
        increments = jnp.sqrt(dt) * jnp.tensordot(helmert(self.count, full=True).T, z, 1)
        for k, dw in enumerate(increments):
            start = t + k * dt
            forward = fields.diffuse(start + dt, fields.drift(start, y, dt, True), dw, dt)
            backward = fields.drift(start, fields.diffuse(start, y, dw, dt, True), dt, True)
            y = jax.tree.map(lambda a, b: jnp.where(reverse[None], b, a), forward, backward)
        return y
