"""A user's equation on a lattice: Strang's splitting of its fields.

Where a boundary leaks, each noise that moves toward it keeps its own Stratonovich correction. Its
factor is then a martingale that the boundary absorbs, and the drift's factor lets the mass go again.
That martingale is followed in the measure that has the distance d to the boundary for its
numeraire, where it never gets there. A child's weight is multiplied by d / d', and what is left
of the mass lies on the boundary.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Scalar
from cubature._models.domain import Accuracy, Kind
from cubature._models.factors import Factors, Move, Point, Stage
from cubature._models.sde_flows import SdeFlows, per_path
from cubature._models.sde_survey import Scales

if TYPE_CHECKING:
    from cubature._models.sde import SDE

States = Float[Array, "n ..."]

_TOLERANCE = 1e-9  # of a flow, times its child's weight; the error of order 5 is far under it
_ROUGHEST = 1e-4  # for children of hardly any weight
_BLOCK = 512  # children that share a loop, so that a stiff corner of the lattice holds up few


class SdeFactors(Factors["SDE"]):
    """The drift is the first factor, and each noise another. One noise in one dimension joins it.

    Flows stop at the edge of the survey.
    """

    def __init__(self, model: "SDE", scales: Scales) -> None:
        domain, n = model.flows().domain, len(model.names)
        self.joined = n == model.noises == 1
        self.count = self.spot_factors = 1 if self.joined else 1 + model.noises
        self.autonomous, self.sparsity = model.is_autonomous(), model.sparsity()
        self.scales = [Scales(*(part[i] for part in scales)) for i in range(n)]
        self.rooted_axes, self.unit = domain.may_reach, scales.spread[:, None]
        self.box = jnp.stack([scales.low, scales.high])
        moved = np.array([[reads is not None for reads in noise] for noise in self.sparsity])
        self.may_leak = (moved & domain.may_leak).any(axis=1)  # by noise
        self.leaks = (moved * domain.leaks.max(axis=0)[None]).max(axis=1)

    def natural(self, y: Point, t: Scalar) -> Point:
        return list(map(Scales.natural, self.scales, y, self.rooted_axes))

    def place(self, x: Point, t: Scalar) -> Point:
        return list(map(Scales.place, self.scales, x, self.rooted_axes))

    def _follow(
        self,
        flows: SdeFlows,
        kind: Kind,
        field: Callable[[Array, Array, Array], Array],
        x: States,
        data: Array,
        weight: Scalar,
    ) -> States:
        """Follow `field(s, state, datum)`. Each child has a datum, and a weight."""
        shape = jnp.broadcast_shapes(x.shape[1:], data.shape[1:], jnp.shape(weight))
        tolerance = jnp.minimum(
            _TOLERANCE / jnp.reshape(weight + 1e-100, (1, *jnp.shape(weight))), _ROUGHEST
        )
        count = int(np.prod(shape))
        blocks = -(-count // _BLOCK)
        size = -(-count // blocks)

        def blocked(a: Array) -> Array:
            a = a.reshape(len(a), *(1,) * (len(shape) + 1 - a.ndim), *a.shape[1:])
            flat = jnp.broadcast_to(a, (len(a), *shape)).reshape(len(a), count)
            padded = jnp.pad(flat, ((0, 0), (0, blocks * size - count)), mode="edge")
            return padded.reshape(len(a), blocks, size).swapaxes(0, 1)

        def block(given: tuple[Array, ...]) -> Array:
            x, data, tolerance = given
            accuracy = Accuracy(tolerance[0], self.unit, self.box)
            return flows.domain.follow(lambda s, x: per_path(field, s, x, data), x, kind, accuracy)

        end = jax.lax.map(block, tuple(map(blocked, (x, data, tolerance))))
        return end.swapaxes(0, 1).reshape(len(x), -1)[:, :count].reshape(len(x), *shape)

    def _drifted(self, flows: SdeFlows, x: States, t: Array, h: Array, weight: Scalar) -> States:
        def field(s: Array, x: Array, _: Array) -> Array:
            if self.may_leak.all() and not isinstance(self.leaks, jax.core.Tracer):
                return flows.drift_at(t + s * h, x, ito=True) * h
            kept = (
                (1 - self.leaks[j]) * flows.correction(t + s * h, x, j)
                for j in range(len(self.leaks))
            )
            if not self.may_leak.any():
                return flows.drift_at(t + s * h, x, ito=False) * h
            return (flows.drift_at(t + s * h, x, ito=True) - sum(kept)) * h

        return self._follow(flows, "drift", field, x, jnp.zeros(1), weight)

    def _diffused(self, flows: SdeFlows, j: int, stage: Stage, x: States) -> States:
        def field(s: Array, x: Array, z: Array) -> Array:
            return flows.diffusion_at(stage.middle, x)[:, j] * z[0]

        time = jnp.sqrt(stage.length) * stage.z
        return self._follow(flows, "noise", field, x, time[None], stage.weight)

    def _absorbed(
        self, flows: SdeFlows, j: int, stage: Stage, x: States
    ) -> list[tuple[States, Array]]:
        """The children of noise j's martingale, with their weights."""
        domain, flat = flows.domain, x.reshape(len(x), -1)
        end = domain.nearest(flat)
        noise = per_path(lambda x: flows.diffusion_at(stage.middle, x)[:, j], flat)
        # Of the ends that this noise may reach, the one that is fewest deviations away.
        distance = jnp.maximum(end.distance, domain.at(end, domain.margin))
        closeness = jnp.abs(noise) / distance * domain.at(end, domain.reachable) * self.leaks[j]
        chosen = (np.arange(len(x))[:, None] == closeness.argmax(axis=0)[None]) & (closeness > 0)
        chosen, bound = chosen.reshape(x.shape), end.bound.reshape(x.shape)

        def field(s: Array, x: Array, data: Array) -> Array:
            (chosen, bound), x = data.reshape(2, -1), domain.inside(x)
            noise = flows.diffusion_at(stage.middle, x)[:, j]
            pull = jnp.where(chosen, noise / jnp.where(chosen, x - bound, 1.0), 0.0).sum()
            change = pull * noise - self.leaks[j] * flows.correction(stage.middle, x, j)
            return change * stage.length / 2

        data = jnp.concatenate([chosen * 1.0, bound])
        child = self._diffused(
            flows, j, stage, self._follow(flows, "repelled", field, x, data, 1.0)
        )
        child = self._follow(flows, "repelled", field, child, data, stage.weight)
        ratios = (x - bound) / jnp.where(chosen & (child != bound), child - bound, 1.0)
        weight = stage.weight * jnp.where(chosen, ratios, 1.0).prod(axis=0)
        face, rest = jnp.where(chosen, bound, x), 1 - weight.sum(axis=0, keepdims=True)
        if sum(reads is not None for reads in self.sparsity[j]) == 1:
            return [(child, weight), (face, rest)]
        # The other coordinates are martingales too. A dipole on the boundary keeps their means.
        missing = -(weight[None] * (child - x)).sum(axis=1, keepdims=True)
        shifted = face + jnp.where(chosen | ~chosen.any(axis=0, keepdims=True), 0.0, missing)
        pair = jnp.concatenate([face, shifted], axis=1)
        return [(child, weight), (pair, jnp.concatenate([rest - 1, jnp.ones_like(rest)]))]

    def _children(
        self, flows: SdeFlows, j: int, stage: Stage, x: States
    ) -> list[tuple[States, Array]]:
        if self.may_leak[j]:
            return self._absorbed(flows, j, stage, x)
        return [(self._diffused(flows, j, stage, x), stage.weight)]

    def moves(self, factor: int, model: "SDE", stage: Stage, y: Point) -> list[Move]:
        flows, half = model.flows(), stage.length / 2

        def states(y: Point) -> States:
            return jnp.stack(jnp.broadcast_arrays(*self.natural(y, 0.0)))

        if self.joined:
            x = self._drifted(flows, states(y), stage.start, half, 1.0)
            ends, weights = zip(*self._children(flows, 0, stage, x), strict=True)
            shares = jnp.concatenate(
                [stage.weight, *map(jnp.ones_like, [stage.weight[:1]][: len(ends) - 1])]
            )
            end = self._drifted(flows, jnp.concatenate(ends, axis=1), stage.middle, half, shares)
            parts = jnp.split(end, [len(stage.z)][: len(ends) - 1], axis=1)
            return [Move(self.place(list(x), 0.0), w) for x, w in zip(parts, weights, strict=True)]
        if factor == 0:
            end = self._drifted(flows, states(y), stage.start, stage.length, 1.0)
            return [Move(self.place(list(end), 0.0), jnp.ones((1,) * y[0].ndim))]
        # A flow is the same all along the axes that it does not read, which spares interpolation.
        reading = self.sparsity[factor - 1]
        read = {k for reads in reading for k in reads or ()}
        x = states([a if k in read else a[(slice(1),) * a.ndim] for k, a in enumerate(y)])

        def move(x: States, weight: Array, whole: bool) -> Move:
            to: list[Array | None] = []
            for part, reads in zip(self.place(list(x), 0.0), reading, strict=True):
                axes = (y[k].shape for k in (read if whole else reads or ()))
                shape = jnp.broadcast_shapes((len(part),) + (1,) * (part.ndim - 1), *axes)
                to.append(None if reads is None else part[tuple(map(slice, shape))])
            return Move(to, weight)

        whole = bool(self.may_leak[factor - 1])
        return [move(*part, whole) for part in self._children(flows, factor - 1, stage, x)]
