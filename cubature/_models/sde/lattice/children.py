"""Where one factor of a user's equation takes the nodes of a lattice.

The drift takes a node along its flow. A noise V takes it along the flow of V for the times
sqrt(h) z, where z runs over the nodes of a Gauss-Hermite rule: that is exp(h V^2 / 2), exactly.

Two cases need more. If V has a kink, its Stratonovich correction jumps, and if flows would cross a
boundary, that correction pushes paths out. There the factor is the Itô martingale dX = V dW
instead, and the drift keeps its Itô form.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from math import ceil, prod
from typing import Literal, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cubature._core import once
from cubature._core.noise import gauss_hermite
from cubature._core.types import Scalar
from cubature._graph.per_path import per_path
from cubature._models.factors import Stage
from cubature._models.sde.boundaries.domain import Domain
from cubature._models.sde.flows import solver
from cubature._models.sde.flows.fields import SdeFlows
from cubature._models.sde.flows.solver import DRIFT, NOISE, REPELLED, Accuracy
from cubature._models.sde.lattice.scales import Scales

T = TypeVar("T")
States: TypeAlias = Float[Array, "n branches ..."]

# The solver is told what kind of field it follows, and picks its chart near a boundary by that.
_KINDS = {"drift": DRIFT, "noise": NOISE, "approach": DRIFT, "repulsion": REPELLED}
# This bounds a flow's estimated error times its child's weight. The true error is of order 5, and
# far under it.
_TOLERANCE = 1e-9
# Even children of hardly any weight are followed to this tolerance.
_ROUGHEST = 1e-3
# So many children share the solver's loop, so that a stiff corner of the lattice holds up few.
_BLOCK = 512
# A dipole has this length, in deviations of the step, which is short enough to be a derivative.
_DIPOLE = 1e-3
# These are the roots of two times within a step. With the weights they integrate 1, the root of the
# time, and the time itself exactly.
_ROOT_TIMES = np.array([6 - 6**0.5, 6 + 6**0.5]) / 10
_TIME_WEIGHTS = np.array([9 - 6**0.5, 9 + 6**0.5]) / 18
# A kinked coefficient is averaged over so many Gauss-Hermite points.
_KINK_POINTS = 24


class Children(NamedTuple):
    ends: States
    weight: Float[Array, "branches ..."]


class NoiseFactor(NamedTuple):
    """How one noise is followed.

    As a martingale it takes its Stratonovich correction over from the drift. Toward a degenerate
    end it takes only the part along its own flow, and so stays on one curve.

    `moved` lists the coordinates that it moves. The flags say what code is compiled, as those of
    `Domain` do. `crossed` is 1 if its flow does cross an end at the present numbers, and `along`
    is 1 for the coordinate whose degenerate end it then approaches, if there is one.
    """

    moved: np.ndarray
    kinked: bool
    may_cross: bool
    may_degenerate: bool
    may_stay_noisy: bool
    crossed: Scalar
    along: Float[Array, " n"]

    @classmethod
    def of(cls, moves: Bool[np.ndarray, " n"], domain: Domain) -> "NoiseFactor":
        moved = np.flatnonzero(moves)

        def count(flags: tuple[bool, ...]) -> int:
            """How many of the coordinates that it moves have this flag."""
            return len([k for k in moved if flags[k]])

        several = len(moved) > 1
        noisy_at_an_end = count(domain.may_stay_noisy) > 0 or count(domain.may_cross) > 1
        crossed = jnp.where(moves, jnp.max(domain.crossed, axis=0), 0.0)
        crosses_one = crossed.sum() == 1
        return cls(
            moved=moved,
            kinked=domain.holds_kinks and count(domain.may_reach) == 0,
            may_cross=count(domain.may_cross) > 0,
            may_degenerate=several and count(domain.may_degenerate) > 0,
            may_stay_noisy=several and noisy_at_an_end,
            crossed=crossed.max(),
            along=jnp.where(moves & crosses_one, jnp.max(domain.degenerate, axis=0), 0.0),
        )


class _Flow(NamedTuple):
    """The drift's flow, or one that belongs to noise j. Each reads its own `data` of a child.

    - "noise" follows the noise's field, for the time in the data.
    - "approach" follows it until the one coordinate with a change in the data has made that change.
    - "repulsion" is the drift that keeps paths off a boundary, once the distance to it is the
      numeraire. The data mark that boundary's coordinate with a 1, and then give the bounds.
    """

    name: Literal["drift", "noise", "approach", "repulsion"]
    j: int = 0


# This follows a flow from some states. It takes their data, their weights, and the start and the
# length of the time, for the flows that read those.
Follow: TypeAlias = Callable[[_Flow, States, Array, Scalar, tuple[Scalar, Scalar]], States]
_TIMELESS = 0, 0


class _Given(NamedTuple):
    """What the solver gets with the states. Its shapes are the same for every flow."""

    data: Float[Array, "rows children"]
    weight: Float[Array, " children"]
    times: Float[Array, "2"]


def _as_columns(array: Array, shape: tuple[int, ...], rows: int, columns: int) -> Array:
    """Each row broadcast to the children's `shape` and flattened, and then zeros to fill up."""
    missing_axes = (1,) * (len(shape) + 1 - array.ndim)
    array = array.reshape(len(array), *missing_axes, *array.shape[1:])
    array = jnp.broadcast_to(array, (len(array), *shape)).reshape(len(array), -1)
    return jnp.pad(array, ((0, rows - len(array)), (0, columns - prod(shape))))


class FlowSolver:
    """Follows any of the flows of one step. They stop at the edge of the survey."""

    def __init__(
        self, flows: SdeFlows, middle: Array, scales: Scales, noises: Sequence[NoiseFactor]
    ) -> None:
        """The noises are read at the time `middle`, which is that of the step."""
        self.flows = flows
        self.middle = middle
        self.noises = noises
        self.unit = scales.spread[:, None]
        self.box = jnp.stack([scales.low, scales.high])

    def pooled(self, compose: Callable[[Follow], T], most: int) -> T:
        """`compose`, none of whose flows has more than `most` children, with one solver for all."""
        n = len(self.unit)
        blocks = ceil(most / _BLOCK)
        block_size = ceil(most / blocks)
        columns = blocks * block_size
        data_rows = 2 * n if any(noise.may_cross for noise in self.noises) else 1

        def follow(
            caller: once.Caller,
            flow: _Flow,
            x: States,
            data: Array,
            weight: Scalar,
            times: tuple[Scalar, Scalar],
        ) -> States:
            weight = jnp.asarray(weight, float)[None]
            shape = jnp.broadcast_shapes(x.shape[1:], data.shape[1:], weight.shape[1:])
            given = _Given(
                _as_columns(data, shape, data_rows, columns),
                _as_columns(weight, shape, 1, columns)[0],
                jnp.array(times, float),
            )
            ends = caller(once.Invocation(flow, _as_columns(x, shape, n, columns), given))
            return ends[:, : prod(shape)].reshape(n, *shape)

        return once.pooled(
            partial(self._solved, block_size),
            lambda caller: compose(partial(follow, caller)),
            like=jnp.zeros((n, columns)),
        )

    def _solved(
        self,
        block_size: int,
        occurring: Sequence[Hashable],
        which: Array | int,
        _repeats: Array | int,
        x: Float[Array, "n children"],
        given: _Given,
    ) -> Float[Array, "n children"]:
        """Follow the flow `occurring[which]`.

        Children of no weight stay where they are, and a block of such costs nothing.
        """
        flows = cast(Sequence[_Flow], occurring)
        kinds = [_KINDS[flow.name] for flow in flows]
        kind = kinds[0] if len(set(kinds)) == 1 else jnp.array(kinds)[which]
        t, h = given.times
        fields = [jax.jit(partial(per_path, partial(self._field, flow, t, h))) for flow in flows]

        def in_blocks(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, block_size), -2, 0)

        def solve(block: tuple[Array, Array, Array]) -> Array:
            starts, data, weight = block
            tolerance = jnp.minimum(_TOLERANCE / (weight + 1e-100), _ROUGHEST)
            return solver.follow(
                self.flows.domain,
                lambda s, x: jax.lax.switch(which, fields, s, x, data),
                starts,
                kind,
                Accuracy(tolerance, self.unit, self.box),
                weight > 0,
                self.flows.reversible,
            )

        ends = jax.lax.map(solve, (in_blocks(x), in_blocks(given.data), in_blocks(given.weight)))
        return ends.swapaxes(0, 1).reshape(x.shape)

    def noise(self, j: int, x: Array) -> Array:
        return self.flows.diffusion_at(self.middle, x)[:, j]

    def _taken_over(self, j: int, t: Array, x: Array) -> Array:
        """The part of its Stratonovich correction that noise j takes over from the drift."""
        noise = self.noises[j]
        correction = self.flows.correction(t, x, j)
        if noise.may_degenerate:
            field = self.flows.diffusion_at(t, x)[:, j]
            speed = (noise.along * field).sum()
            multiple = (noise.along * correction).sum() / jnp.where(speed == 0, 1.0, speed)
            correction = jnp.where(noise.along.any(), field * multiple, correction)
        return correction * noise.crossed if noise.may_cross else correction

    def _drift(self, t: Array, x: Array) -> Array:
        """Stratonovich's drift, without the corrections of the noises that are martingales."""
        ito = self.flows.equation.is_ito
        drift = self.flows.drift_at(t, x, ito)
        for j, noise in enumerate(self.noises):
            if ito and not noise.kinked:
                drift -= self.flows.correction(t, x, j)
            if noise.may_cross or (noise.kinked and not ito):
                drift += self._taken_over(j, t, x)
        return drift

    def _field(self, flow: _Flow, t: Array, h: Array, s: Array, x: Array, data: Array) -> Array:
        """dx/ds at one state, where s runs from 0 to 1."""
        if flow.name == "drift":
            return self._drift(t + s * h, x) * h
        if flow.name == "noise":
            return self.noise(flow.j, x) * data[0]
        if flow.name == "approach":
            noise = self.noise(flow.j, x)
            change = data[: len(x)]
            return noise * (change / jnp.where(noise == 0, jnp.inf, noise)).sum()
        mark, bound = data.reshape(2, -1)
        x = self.flows.domain.inside(x)
        noise = self.noise(flow.j, x)
        pull = (mark * noise / jnp.where(mark, x - bound, 1.0)).sum()
        return (pull * noise - self._taken_over(flow.j, self.middle, x)) * h


class StageChildren:
    """Makes the children for one stage."""

    def __init__(self, shared: FlowSolver, follow: Follow, stage: Stage) -> None:
        self.solver = shared
        self.flows = shared.flows
        self.stage = stage
        self._follow = follow

    def _noise_at(self, j: int, x: States) -> States:
        return per_path(partial(self.solver.noise, j), x.reshape(len(x), -1)).reshape(x.shape)

    def _boxed(self, x: States) -> States:
        low, high = (end.reshape((-1,) + (1,) * (x.ndim - 1)) for end in self.solver.box)
        return jnp.clip(x, low, high)

    def drifted(self, x: States, t: Array, h: Array, weight: Scalar = 1.0) -> States:
        """Where the drift takes x, in the time h from t."""
        if 0 in self.flows.closed:
            return self._boxed(self.flows.closed_flow(0, t, x, h))
        return self._follow(_Flow("drift"), x, jnp.zeros(1), weight, (t, h))

    def noise(self, j: int, x: States) -> list[Children]:
        """Where noise j takes x. The first part has a child for each node of the stage's rule."""
        noise = self.solver.noises[j]
        if noise.may_cross:
            return self._absorbed(j, x)
        ends = self._expanded(j, x) if noise.kinked else self._diffused(j, x)
        return [Children(ends, self.stage.weight)]

    def _diffused(self, j: int, x: States) -> States:
        """Along the flow of noise j, for the times sqrt(h) z + gamma h."""
        stage = self.stage
        time = jnp.sqrt(stage.length) * stage.z[None] + self.flows.gamma()[j, 0] * stage.length
        if j + 1 in self.flows.closed:
            return self._boxed(self.flows.closed_flow(j + 1, stage.middle, x, time[0]))
        return self._follow(_Flow("noise", j), x, time, stage.weight, _TIMELESS)

    def _expanded(self, j: int, x: States) -> States:
        """The martingale dX = V(X) dW, to its second Wiener chaos. It takes no derivative of V.

        The two kernels are the time integrals of E V(X) and E V(X) W, here along Euler's step.
        A kink in V leaves an error of order 3/2, and in the square of the kink's size.
        """
        rule = gauss_hermite(_KINK_POINTS)
        by_branch = (1, -1) + (1,) * (x.ndim - 2)
        deviation = jnp.sqrt(self.stage.length)
        w = deviation * np.outer(_ROOT_TIMES, rule.nodes).reshape(by_branch)
        weight = np.outer(_TIME_WEIGHTS, rule.weights).reshape(by_branch)
        euler = self._boxed(x + self._noise_at(j, x) * w)
        weighted = self._noise_at(j, euler) * weight
        first = weighted.sum(axis=1, keepdims=True)
        second = (weighted * w).sum(axis=1, keepdims=True)
        z = self.stage.z[None]
        return self._boxed(x + first * deviation * z + second * (z**2 - 1))

    def _nearest_end(
        self, x: States, field: States, candidates: Array
    ) -> tuple[Bool[Array, "n ..."], States]:
        """Of the ends that a noise with this field may reach, the one fewest deviations away.

        The results mark its coordinate, if there is one, and give each coordinate's nearer bound.
        """
        domain = self.flows.domain
        end = domain.nearest(x.reshape(len(x), -1))
        distance = end.distance + domain.at(end, domain.margin)
        nearness = domain.at(end, domain.accessible) / distance * candidates[:, None]
        nearness = jnp.abs(field) * nearness.reshape(x.shape)
        nearest = jax.nn.one_hot(nearness.argmax(axis=0), len(x), axis=0, dtype=bool)
        return nearest & (nearness > 0), end.bound.reshape(x.shape)

    def _absorbed(self, j: int, x: States) -> list[Children]:
        """The martingale dX = V(X) dW, stopped at the boundary.

        It is followed in the measure that has the distance d to the boundary for its numeraire,
        where it never gets there. A child's weight is multiplied by d / d', and the rest of the
        mass lies on the boundary.
        """
        stage = self.stage
        noise = self.solver.noises[j]
        field = self._noise_at(j, x)
        degenerate = noise.along.any() & noise.may_degenerate
        candidates = jnp.where(degenerate, noise.along, noise.crossed)
        chosen, bound = self._nearest_end(x, field, candidates)

        # In that measure the noise acts between two halves of a repelling drift.
        data = jnp.concatenate([chosen.astype(float), bound])
        half = 0, stage.length / 2
        ends = self._follow(_Flow("repulsion", j), x, data, 1.0, half)
        ends = self._diffused(j, ends)
        ends = self._follow(_Flow("repulsion", j), ends, data, stage.weight, half)
        ratios = (x - bound) / jnp.where(chosen & (ends != bound), ends - bound, 1.0)
        weight = stage.weight * jnp.where(chosen, ratios, 1.0).prod(axis=0)

        # Paths that stop at a degenerate end do so where the noise's own curve meets it.
        stopped = jnp.where(chosen, bound, x)
        stopped_weight = stage.weight - weight
        if noise.may_degenerate:
            change = jnp.where(chosen, bound - x, 0.0)
            met = self._follow(_Flow("approach", j), x, change, 1.0, _TIMELESS)
            stopped = jnp.where(degenerate & ~chosen, met, stopped)

        # At any other end, the other coordinates are martingales too. Dipoles there keep their
        # means. One that is too short for its coordinate's digits would be all rounding.
        dipoles = []
        for k in noise.moved if noise.may_stay_noisy else ():
            length = _DIPOLE * jnp.sqrt(stage.length) * jax.lax.stop_gradient(jnp.abs(field[k]))
            active = ~degenerate & chosen.any(axis=0) & ~chosen[k]
            active &= length > _DIPOLE**4 * jnp.abs(x[k])
            moment = weight * (x[k] - ends[k]) / jnp.where(active, length, 1.0)
            moment = jnp.where(active, moment, 0.0)
            dipoles.append(Children(stopped.at[k].add(length), moment))
            stopped_weight -= moment
        return [Children(ends, weight), Children(stopped, stopped_weight), *dipoles]
