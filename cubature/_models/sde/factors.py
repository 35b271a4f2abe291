"""A user's equation on a lattice: Strang's splitting into its drift and each of its noises.

The nodes lie on a tensor grid in the equation's own coordinates, each stretched by itself. A
factor moves only some coordinates, by amounts that depend on only some, so its children are worked
out on just those axes.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import materialize
from cubature._core.types import Scalar
from cubature._graph.expression import TIME, Roughness
from cubature._models.factors import Coordinates, Factors, Move, Point, Stage
from cubature._models.sde.children import Follow, NoiseFactor, Solver, StageChildren, States
from cubature._models.sde.flows import SdeFlows
from cubature._models.sde.scales import Scales


class Arrangement(NamedTuple):
    """What a sweep must know of the factors."""

    factors: int
    autonomous: bool
    spot_factors: int
    rooted: tuple[bool, ...]  # for each coordinate, whether paths may reach an end

    @classmethod
    def of(cls, flows: SdeFlows) -> "Arrangement":
        n, equation = len(flows.x0), flows.equation
        # A noise that moves the spot alone smooths a kink by itself, and is the cheapest to refine.
        on_spot = [reads for reads in equation.structure.sparsity if reads[0] is not None]
        alone = any(reads[1:] == [None] * (n - 1) for reads in on_spot)
        count, rooted = 1 + equation.noises * (n * equation.noises > 1), flows.domain.may_reach
        return cls(
            count, TIME not in equation.structure.graph.reads, 1 if alone else len(on_spot), rooted
        )


class SdeCoordinates(Coordinates):
    """They need no coefficients."""

    def __init__(self, arrangement: Arrangement, scales: Scales) -> None:
        self.arrangement, self.all_scales = arrangement, scales
        self.count, self.autonomous, self.spot_factors, self.rooted_axes = arrangement
        self.scales = [Scales(*(part[i] for part in scales)) for i in range(len(self.rooted_axes))]

    def natural(self, y: Point, t: Scalar) -> Point:
        return list(map(Scales.natural, self.scales, y, self.rooted_axes))

    def place(self, x: Point, t: Scalar) -> Point:
        return list(map(Scales.place, self.scales, x, self.rooted_axes))


class SdeFactors(SdeCoordinates, Factors):
    """Each noise is a factor, and the drift the last. One noise in one dimension joins it.

    Strang's product of them has an error in even powers of the step, as each is symmetric.
    """

    def __init__(
        self, during: Callable[[Scalar, Scalar], SdeFlows], flows: SdeFlows, scales: Scales
    ) -> None:
        """`during` gives the flows of one step, from its ends."""
        super().__init__(Arrangement.of(flows), scales)
        self.during, domain, self.sparsity = during, flows.domain, flows.equation.structure.sparsity
        moved = [np.array([r is not None for r in reads]) for reads in self.sparsity]
        self.order = sorted(
            range(len(moved)),
            key=lambda j: (not moved[j][0], not moved[j][0] or moved[j][1:].any()),
        )
        self.smooth = flows.equation.structure.graph.roughness == Roughness.SMOOTH
        self.noises = [NoiseFactor.of(each, domain, domain.holds_kinks) for each in moved]

    def interpolates(self, factor: int) -> bool:
        reaching = np.array(self.rooted_axes)[self.noises[self.order[factor]].moved]
        return self.smooth and not reaching.any()

    def _states(self, y: Point) -> States:
        return jnp.stack(jnp.broadcast_arrays(*y))

    def moves(self, factor: int, stage: Stage, y: Point) -> list[Move]:
        return self.all_moves({factor: stage}, y)[factor]

    def all_moves(self, stages: dict[int, Stage], y: Point) -> dict[int, list[Move]]:
        """With one copy of the ODE solver."""
        any_stage = next(iter(stages.values()))
        flows = self.during(*(any_stage.middle + side * any_stage.step / 2 for side in (-1, 1)))
        solver = Solver(flows, any_stage, self.all_scales, self.noises)
        x, sizes = materialize(self.natural(y, 0.0)), [len(stage.z) for stage in stages.values()]
        # An end that is crossed adds children on the boundary, which a joined drift moves too.
        most = (max(sizes) + 2 * (self.count == 1)) * prod(a.size for a in y)

        def made(follow: Follow) -> dict[int, list[Move]]:
            return {
                k: self._moves(k, StageChildren(solver, follow, s), x) for k, s in stages.items()
            }

        return solver.pooled(made, most)

    def _moves(self, factor: int, children: StageChildren, y: Point) -> list[Move]:
        """From the nodes in natural coordinates."""
        stage = children.stage
        if self.count == 1:
            return self._joined(children, self._states(y))
        if factor == self.count - 1:
            end = children.drifted(self._states(y), stage.start, stage.length)
            return [Move(self.place(list(end), 0.0), jnp.ones((1,) * y[0].ndim))]
        # A flow is the same all along the axes that it does not read, which spares interpolation.
        j = self.order[factor]
        reading = self.sparsity[j]
        read = sorted({k for reads in reading for k in reads or ()})
        if self.noises[j].may_cross:
            reading = [reads and read for reads in reading]
        x = self._states([a if k in read else a[(slice(1),) * a.ndim] for k, a in enumerate(y)])

        def kept(ends: Array, reads: list[int]) -> Array:
            branches = (len(ends),) + (1,) * (ends.ndim - 1)
            shape = jnp.broadcast_shapes(branches, *(y[k].shape for k in reads))
            return ends[tuple(map(slice, shape))]

        moves = []
        for ends, weight in children.noise(j, x):
            pairs = zip(self.place(list(ends), 0.0), reading, strict=True)
            moves.append(Move([None if r is None else kept(a, r) for a, r in pairs], weight))
        return moves

    def _joined(self, children: StageChildren, x: States) -> list[Move]:
        stage = children.stage
        parts = children.noise(0, children.drifted(x, stage.start, stage.length / 2))
        ends = jnp.concatenate([part.ends for part in parts], axis=1)
        weight = jnp.concatenate([stage.weight, jnp.ones_like(stage.weight[: len(parts) - 1])])
        (y,) = self.place(list(children.drifted(ends, stage.middle, stage.length / 2, weight)), 0.0)
        split = y[: len(stage.z)], y[len(stage.z) :]
        return [Move([to], part.weight) for to, part in zip(split, parts, strict=False)]
