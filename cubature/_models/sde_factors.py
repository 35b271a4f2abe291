"""A user's equation on a lattice: Strang's splitting of its Stratonovich fields."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cubature._core import ode
from cubature._core.types import Scalar
from cubature._models.factors import Factors, Move, Point, Stage
from cubature._models.sde_flows import per_path
from cubature._models.sde_survey import Scales

if TYPE_CHECKING:
    from cubature._models.sde import SDE

_SUBSTEPS = 2  # of order 5, per flow: 32 times under the error of the scheme's own single step


class SdeFactors(Factors["SDE"]):
    """The drift is the first factor, and each noise another. One noise in one dimension joins it.

    Flows stop at the edge of the survey, so the coefficients are read inside it only.
    """

    def __init__(self, model: "SDE", scales: Scales) -> None:
        self.joined = len(model.names) == model.noises == 1
        self.count = self.spot_factors = 1 if self.joined else 1 + model.noises
        self.autonomous, self.sparsity = not model.equation.reads_time, model.sparsity()
        self.scales = [Scales(*(part[i] for part in scales)) for i in range(len(model.names))]
        self.box = scales.low[:, None], scales.high[:, None]

    def natural(self, y: Point, t: Scalar) -> Point:
        return [scale.natural(part) for scale, part in zip(self.scales, y, strict=True)]

    def place(self, x: Point, t: Scalar) -> Point:
        return [scale.place(part) for scale, part in zip(self.scales, x, strict=True)]

    def _flow(self, field: Callable[[Scalar, Array], Array], x: Array, time: Scalar) -> Array:
        """Follow `field(share of the time, one state)` from each column of x."""

        def substep(k: Array, x: Array) -> Array:
            def velocity(u: Scalar, x: Array) -> Array:
                at = jnp.clip(x, *self.box)
                return per_path(lambda x: field((k + u) / _SUBSTEPS, x), at) * time / _SUBSTEPS

            return jnp.clip(ode.solve(velocity, x, order=5), *self.box)

        return jax.lax.fori_loop(0, _SUBSTEPS, substep, x)

    def moves(self, factor: int, model: "SDE", stage: Stage, y: Point) -> list[Move]:
        flows, n = model.flows(), len(y)

        def flat(x: Point) -> tuple[Array, tuple[int, ...]]:
            stacked = jnp.stack(jnp.broadcast_arrays(*x))
            return stacked.reshape(n, -1), stacked.shape

        def drifted(x: Point, start: Array, length: Array) -> Point:
            columns, shape = flat(x)
            end = self._flow(
                lambda u, x: flows.drift_at(start + u * length, x, ito=False), columns, length
            )
            return list(end.reshape(shape))

        def diffused(x: Point, j: int) -> Point:
            columns, shape = flat([coordinate + 0 * stage.z for coordinate in x])
            time = jnp.broadcast_to(jnp.sqrt(stage.length) * stage.z, shape[1:]).reshape(1, -1)
            return list(
                self._flow(
                    lambda _, x: flows.diffusion_at(stage.middle, x)[:, j], columns, time
                ).reshape(shape)
            )

        x = self.natural(y, 0.0)
        if self.joined:
            x = diffused(drifted(x, stage.start, stage.length / 2), 0)
            return [Move(self.place(drifted(x, stage.middle, stage.length / 2), 0.0), stage.weight)]
        if factor == 0:
            end = self.place(drifted(x, stage.start, stage.length), 0.0)
            return [Move(end, jnp.ones((1,) * y[0].ndim))]
        to: list[Array | None] = []
        for column, reads in zip(diffused(x, factor - 1), self.sparsity[factor - 1], strict=True):
            # It is the same all along the axes that it does not read, which spares interpolation.
            shape = jnp.broadcast_shapes(stage.z.shape, *(y[k].shape for k in reads or ()))
            kept = column[tuple(slice(size) for size in shape)]
            to.append(None if reads is None else self.scales[len(to)].place(kept))
        return [Move(to, stage.weight)]
