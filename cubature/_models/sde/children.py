"""Where one factor of a user's equation takes the nodes of a lattice.

The drift takes a node along its flow. A noise V takes it along the flow of V for the times
sqrt(h) z, where z runs over the nodes of a Gauss-Hermite rule: that is exp(h V^2 / 2), exactly.

Two cases need more. If V has a kink, its Stratonovich correction jumps, and if flows would cross a
boundary, that correction pushes paths out. There the factor is the Itô martingale dX = V dW
instead, and the drift keeps its Itô form.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import once
from cubature._core.noise import gauss_hermite
from cubature._core.types import PyTree, Scalar
from cubature._graph.per_path import per_path
from cubature._models.factors import Stage
from cubature._models.sde import solver
from cubature._models.sde.domain import Domain
from cubature._models.sde.flows import SdeFlows
from cubature._models.sde.scales import Scales
from cubature._models.sde.solver import DRIFT, NOISE, REPELLED, Accuracy

T = TypeVar("T")
States: TypeAlias = Float[Array, "n branches ..."]

_KINDS = {"drift": DRIFT, "noise": NOISE, "approach": DRIFT, "repulsion": REPELLED}
_TOLERANCE = 1e-9  # of a flow, times its child's weight; the error of order 5 is far under it
_ROUGHEST = 1e-3  # for children of hardly any weight
_BLOCK = 512  # children that share a loop, so that a stiff corner of the lattice holds up few
_DIPOLE = 1e-3  # its length, in deviations of the step: short enough to be a derivative
# Roots of times within a step, and weights that integrate 1, the root and the time exactly.
_INSTANTS = np.array([6 - 6**0.5, 6 + 6**0.5]) / 10, np.array([9 - 6**0.5, 9 + 6**0.5]) / 18
_AVERAGED = 24  # points over which a kinked coefficient is averaged


class Children(NamedTuple):
    ends: States
    weight: Float[Array, "branches ..."]


class NoiseFactor(NamedTuple):
    """How one noise is followed.

    As a martingale it takes its Stratonovich correction over from the drift. Toward a degenerate
    end it takes only the part along its own flow, and so stays on one curve.
    """

    moved: np.ndarray  # the coordinates that it moves
    kinked: bool
    may_cross: bool
    may_degenerate: bool
    may_stay_noisy: bool
    crossed: Scalar
    along: Array  # 1 for the coordinate whose degenerate end it approaches, if there is one

    @classmethod
    def of(cls, moves: np.ndarray, domain: Domain, kinked: bool) -> "NoiseFactor":
        kinds = domain.may_reach, domain.may_cross, domain.may_degenerate, domain.may_stay_noisy
        reached, crossing, degenerate, noisy = (int((moves & flags).sum()) for flags in kinds)
        crossed, several = moves * jnp.max(domain.crossed, axis=0), bool(moves.sum() > 1)
        along = moves * jnp.max(domain.degenerate, axis=0) * (crossed.sum() == 1)
        flags = crossing > 0, several and degenerate > 0, several and (noisy > 0 or crossing > 1)
        return cls(np.flatnonzero(moves), kinked and not reached, *flags, crossed.max(), along)


class _Flow(NamedTuple):
    """The "drift", or for noise j: its "noise", the "approach" to an end, or its "repulsion"."""

    name: str
    j: int = 0


# Of a flow, the states, what its field reads of each, their weights, and a time and a duration.
Follow: TypeAlias = Callable[[_Flow, States, Array, Scalar, tuple[Scalar, Scalar]], States]


class Solver:
    """Follows any of the flows of one step. They stop at the edge of the survey."""

    def __init__(
        self, flows: SdeFlows, stage: Stage, scales: Scales, noises: Sequence[NoiseFactor]
    ) -> None:
        self.flows, self.middle, self.noises = flows, stage.middle, noises
        self.unit, self.box = scales.spread[:, None], jnp.stack([scales.low, scales.high])

    def pooled(self, compose: Callable[[Follow], T], most: int) -> T:
        """`compose`, none of whose flows has more than `most` children."""
        n, blocks = len(self.unit), -(-most // _BLOCK)
        size = -(-most // blocks)
        rows = 2 * n if any(noise.may_cross for noise in self.noises) else 1

        def follow(
            caller: once.Caller, flow: _Flow, x: States, data: Array, weight: Scalar, times: PyTree
        ) -> States:
            weight = jnp.asarray(weight, float)[None]
            shape = jnp.broadcast_shapes(x.shape[1:], data.shape[1:], weight.shape[1:])

            def flat(a: Array, rows: int) -> Array:
                a = a.reshape(len(a), *(1,) * (len(shape) + 1 - a.ndim), *a.shape[1:])
                a = jnp.broadcast_to(a, (len(a), *shape)).reshape(len(a), -1)
                return jnp.pad(a, ((0, rows - len(a)), (0, blocks * size - prod(shape))))

            given = flat(data, rows), flat(weight, 1)[0], jnp.array(times, float)
            ends = caller(once.Invocation(flow, flat(x, n), given))
            return ends[:, : prod(shape)].reshape(n, *shape)

        like = jnp.zeros((n, blocks * size))
        return once.pooled(partial(self._solved, size), lambda c: compose(partial(follow, c)), like)

    def _solved(
        self,
        size: int,
        flows: Sequence[PyTree],
        which: Array | int,
        _: PyTree,
        x: Array,
        given: PyTree,
    ) -> Array:
        """Children of no weight stay where they are, and a block of such costs nothing."""
        (data, weight, times), kinds = given, [_KINDS[flow.name] for flow in flows]
        kind = kinds[0] if len(set(kinds)) == 1 else jnp.array(kinds)[which]
        fields = [jax.jit(partial(per_path, partial(self._field, f, *times))) for f in flows]

        def block(x: Array, data: Array, weight: Array) -> Array:
            tolerance = jnp.minimum(_TOLERANCE / (weight + 1e-100), _ROUGHEST)
            accuracy, field = (
                Accuracy(tolerance, self.unit, self.box),
                partial(jax.lax.switch, which, fields),
            )
            return solver.follow(
                self.flows.domain,
                lambda s, x: field(s, x, data),
                x,
                kind,
                accuracy,
                weight > 0,
                self.flows.reversible,
            )

        blocked = (
            jnp.moveaxis(a.reshape(*a.shape[:-1], -1, size), -2, 0) for a in (x, data, weight)
        )
        return jax.lax.map(lambda a: block(*a), tuple(blocked)).swapaxes(0, 1).reshape(x.shape)

    def noise(self, j: int, x: Array) -> Array:
        return self.flows.diffusion_at(self.middle, x)[:, j]

    def _correction(self, j: int, t: Array, x: Array) -> Array:
        """What noise j takes over."""
        noise, whole = self.noises[j], self.flows.correction(t, x, j)
        if noise.may_degenerate:
            field = self.flows.diffusion_at(t, x)[:, j]
            speed, part = ((noise.along * a).sum() for a in (field, whole))
            part /= jnp.where(speed == 0, 1.0, speed)
            whole = jnp.where(noise.along.any(), field * part, whole)
        return whole * noise.crossed if noise.may_cross else whole

    def _drift(self, t: Array, x: Array) -> Array:
        flows, ito = self.flows, self.flows.equation.is_ito
        drift = flows.drift_at(t, x, ito)
        for j, noise in enumerate(self.noises):
            if ito and not noise.kinked:
                drift -= flows.correction(t, x, j)
            if noise.may_cross or (noise.kinked and not ito):
                drift += self._correction(j, t, x)
        return drift

    def _field(self, flow: _Flow, t: Array, h: Array, s: Array, x: Array, data: Array) -> Array:
        if flow.name == "drift":
            return self._drift(t + s * h, x) * h
        if flow.name == "noise":  # for the time data[0]
            return self.noise(flow.j, x) * data[0]
        if flow.name == "approach":  # until one coordinate has made its change
            noise = self.noise(flow.j, x)
            return noise * (data[: len(x)] / jnp.where(noise == 0, jnp.inf, noise)).sum()
        (chosen, bound), x = data.reshape(2, -1), self.flows.domain.inside(x)
        noise = self.noise(flow.j, x)
        pull = (chosen * noise / jnp.where(chosen, x - bound, 1.0)).sum()
        return (pull * noise - self._correction(flow.j, self.middle, x)) * h


class StageChildren:
    """Makes children for one stage."""

    def __init__(self, shared: Solver, follow: Follow, stage: Stage) -> None:
        self.solver, self._follow, self.stage = shared, follow, stage
        self.flows, self.noises, self.box = shared.flows, shared.noises, shared.box

    def _noises(self, j: int, x: States) -> States:
        return per_path(partial(self.solver.noise, j), x.reshape(len(x), -1)).reshape(x.shape)

    def _boxed(self, x: States) -> States:
        return jnp.clip(x, *(end.reshape((-1,) + (1,) * (x.ndim - 1)) for end in self.box))

    def drifted(self, x: States, t: Array, h: Array, weight: Scalar = 1.0) -> States:
        if 0 in self.flows.closed:
            return self._boxed(self.flows.closed_flow(0, t, x, h))
        return self._follow(_Flow("drift"), x, jnp.zeros(1), weight, (t, h))

    def noise(self, j: int, x: States) -> list[Children]:
        if self.noises[j].may_cross:
            return self._absorbed(j, x)
        ends = self._expanded(j, x) if self.noises[j].kinked else self._diffused(j, x)
        return [Children(ends, self.stage.weight)]

    def _diffused(self, j: int, x: States) -> States:
        time = jnp.sqrt(self.stage.length) * self.stage.z[None]
        time += self.flows.gamma()[j, 0] * self.stage.length
        if j + 1 in self.flows.closed:
            return self._boxed(self.flows.closed_flow(j + 1, self.stage.middle, x, time[0]))
        return self._follow(_Flow("noise", j), x, time, self.stage.weight, (0, 0))

    def _expanded(self, j: int, x: States) -> States:
        """The martingale dX = V(X) dW, to its second Wiener chaos. It takes no derivative of V.

        The two kernels are the time integrals of E V(X) and E V(X) W, here along Euler's step.
        A kink in V leaves an error of order 3/2, and in the square of the kink's size.
        """
        (roots, shares), rule = _INSTANTS, gauss_hermite(_AVERAGED)
        along = (1, -1) + (1,) * (x.ndim - 2)
        w = jnp.sqrt(self.stage.length) * np.outer(roots, rule.nodes).reshape(along)
        weight = np.outer(shares, rule.weights).reshape(along)
        seen = self._noises(j, self._boxed(x + self._noises(j, x) * w)) * weight
        first, second = (a.sum(axis=1, keepdims=True) for a in (seen, seen * w))
        z = self.stage.z[None]
        return self._boxed(x + first * jnp.sqrt(self.stage.length) * z + second * (z**2 - 1))

    def _absorbed(self, j: int, x: States) -> list[Children]:
        """The martingale dX = V(X) dW, stopped at the boundary.

        It is followed in the measure that has the distance d to the boundary for its numeraire,
        where it never gets there. A child's weight is multiplied by d / d', and the rest of the
        mass lies on the boundary.
        """
        domain, stage, noise = self.flows.domain, self.stage, self._noises(j, x)
        end, own = domain.nearest(x.reshape(len(x), -1)), self.noises[j]
        degenerate = own.along.any() & own.may_degenerate
        # Of the ends that this noise may reach, the one that is fewest deviations away.
        nearness = domain.at(end, domain.accessible) / (
            end.distance + domain.at(end, domain.margin)
        )
        nearness *= jnp.where(degenerate, own.along, own.crossed)[:, None]
        nearness = jnp.abs(noise) * nearness.reshape(x.shape)
        chosen = jax.nn.one_hot(nearness.argmax(axis=0), len(x), axis=0, dtype=bool) & (
            nearness > 0
        )
        bound = end.bound.reshape(x.shape)
        data, half = jnp.concatenate([chosen * 1.0, bound]), (0, stage.length / 2)
        ends = self._diffused(j, self._follow(_Flow("repulsion", j), x, data, 1.0, half))
        ends = self._follow(_Flow("repulsion", j), ends, data, stage.weight, half)
        ratios = (x - bound) / jnp.where(chosen & (ends != bound), ends - bound, 1.0)
        weight = stage.weight * jnp.where(chosen, ratios, 1.0).prod(axis=0)
        face, rest, dipoles = jnp.where(chosen, bound, x), stage.weight - weight, []
        if own.may_degenerate:
            met = self._follow(_Flow("approach", j), x, chosen * (bound - x), 1.0, (0, 0))
            face = jnp.where(degenerate & ~chosen, met, face)
        # Else the other coordinates are martingales too. Dipoles on the boundary keep their means.
        for k in own.moved if own.may_stay_noisy else ():
            length = _DIPOLE * jnp.sqrt(stage.length) * jax.lax.stop_gradient(jnp.abs(noise[k]))
            active = ~degenerate & chosen.any(axis=0) & ~chosen[k]
            active &= length > _DIPOLE**4 * jnp.abs(x[k])
            moment = active * weight * (x[k] - ends[k]) / jnp.where(active, length, 1.0)
            dipoles.append(Children(face.at[k].add(length), moment))
            rest -= moment
        return [Children(ends, weight), Children(face, rest), *dipoles]
