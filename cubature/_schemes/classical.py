"""The schemes of other papers: Euler's, Strang's, that of Ninomiya and Ninomiya, and Fujiwara's.

They use only what a user may import, which shows that the public interface is enough for a scheme.
The two splittings among them always take the drift trick, which `drift_trick.py` explains.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from cubature import AbstractScheme, Fields, Noise

# For each order of `Fujiwara`, the weights of 1, 2, ... substeps that cancel the lower errors.
_FUJIWARA_WEIGHTS = {4: (-1 / 3, 4 / 3), 6: (1 / 24, -16 / 15, 81 / 40)}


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
        dw = jnp.sqrt(h) * noise.z
        middle = t + h / 2
        y = fields.drift(t, y, h / 2, trick=True)
        if fields.commute:
            y = fields.diffuse(middle, y, dw, h)
        else:
            whole = dw[: fields.noises]
            # The two halves of the last field meet in the middle, so it needs no bridge.
            bridge = jnp.pad(dw[fields.noises :], ((0, 1), (0, 0)))
            y = fields.diffuse(middle, y, (whole + bridge) / 2, h / 2)
            y = fields.diffuse(middle, y, (whole - bridge) / 2, h / 2, reverse=True)
        return fields.drift(middle, y, h / 2, trick=True)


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
        if not isinstance(self.order, int) or self.order not in _FUJIWARA_WEIGHTS:
            raise ValueError(f"order is {self.order!r}; pass 4 or 6. For 2, use Strang().")

    def variants(self) -> list[tuple[float, AbstractScheme]]:
        weights = enumerate(_FUJIWARA_WEIGHTS[self.order], 1)
        return [(weight, _Substeps(count, self.order)) for count, weight in weights]


@dataclass(frozen=True)
class _Substeps(AbstractScheme):
    """One of Fujiwara's Q_n. Its `order` is that of their combination, which flows must match."""

    count: int
    order: int = 2
    splits = True

    def normals(self, fields: Fields) -> int:
        return self.count * fields.noises

    def choices(self, fields: Fields) -> list[tuple[float, ...]]:
        return [(0.5, 0.5)]

    def step(
        self, fields: Fields, t: Array, h: Array, y: tuple[Array, ...], noise: Noise
    ) -> tuple[Array, ...]:
        from scipy.linalg import helmert

        dt = h / self.count
        reverse = noise.choices[0] == 1
        # The normals are rotated, so that the first d of them make up the whole step's increments.
        rotation = helmert(self.count, full=True).T
        z = noise.z.reshape(self.count, fields.noises, -1)
        increments = jnp.sqrt(dt) * jnp.tensordot(rotation, z, 1)
        for k, dw in enumerate(increments):
            start = t + k * dt
            forward = fields.drift(start, y, dt, trick=True)
            forward = fields.diffuse(start + dt, forward, dw, dt)
            backward = fields.diffuse(start, y, dw, dt, reverse=True)
            backward = fields.drift(start, backward, dt, trick=True)
            y = jax.tree.map(partial(jnp.where, reverse[None]), backward, forward)
        return y
