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
from jaxtyping import Array, Bool

from cubature._core.compilation import materialize
from cubature._core.types import Scalar
from cubature._graph.expression import TIME, Roughness
from cubature._models.factors import Coordinates, Factors, Move, Point, Stage
from cubature._models.sde.flows.fields import SdeFlows
from cubature._models.sde.lattice.children import (
    FlowSolver,
    Follow,
    NoiseFactor,
    StageChildren,
    States,
)
from cubature._models.sde.lattice.scales import Scales


class Arrangement(NamedTuple):
    """What a sweep must know of the factors. The first three are as in `Coordinates`.

    `may_reach` says for each coordinate whether paths may reach an end of it.
    """

    factor_count: int
    autonomous: bool
    spot_factors: int
    may_reach: tuple[bool, ...]

    @classmethod
    def of(cls, flows: SdeFlows) -> "Arrangement":
        equation = flows.equation
        scalar = len(flows.x0) * equation.noises <= 1
        on_spot = [moves for moves in _moved_by_noises(flows) if moves[0]]
        # A noise that moves the spot alone smooths a kink by itself, and is the cheapest to refine.
        alone = any(not moves[1:].any() for moves in on_spot)
        return cls(
            factor_count=1 if scalar else equation.noises + 1,
            autonomous=TIME not in equation.structure.graph.reads,
            spot_factors=1 if alone else len(on_spot),
            may_reach=flows.domain.may_reach,
        )


def _moved_by_noises(flows: SdeFlows) -> list[Bool[np.ndarray, " n"]]:
    """For each noise, which coordinates it moves."""
    sparsity = flows.equation.structure.sparsity
    return [np.array([reads is not None for reads in noise]) for noise in sparsity]


def _rank(moves: Bool[np.ndarray, " n"]) -> int:
    """Noises that move the spot alone go first, and those that leave it go last."""
    if not moves[0]:
        return 2
    return 1 if moves[1:].any() else 0


def _stacked(x: Point) -> States:
    return jnp.stack(jnp.broadcast_arrays(*x))


def _first_node(nodes: Array) -> Array:
    return nodes[(slice(1),) * nodes.ndim]


def _varying_with(coordinates: Point, ends: Array) -> Array:
    """The children `ends`, cut to size 1 along the axes on which these coordinates are constant."""
    branches = (len(ends),) + (1,) * (ends.ndim - 1)
    shape = jnp.broadcast_shapes(branches, *(nodes.shape for nodes in coordinates))
    return ends[tuple(slice(size) for size in shape)]


class SdeCoordinates(Coordinates):
    """The axes of a user's equation. They need none of its coefficients."""

    def __init__(self, arrangement: Arrangement, scales: Scales) -> None:
        self.count = arrangement.factor_count
        self.autonomous = arrangement.autonomous
        self.spot_factors = arrangement.spot_factors
        self.may_reach = arrangement.may_reach
        self.by_axis = [Scales(*(part[i] for part in scales)) for i in range(len(self.may_reach))]

    def natural(self, y: Point, t: Scalar) -> Point:
        return list(map(Scales.natural, self.by_axis, y, self.may_reach))

    def place(self, x: Point, t: Scalar) -> Point:
        return list(map(Scales.place, self.by_axis, x, self.may_reach))


class SdeFactors(SdeCoordinates, Factors):
    """Each noise is a factor, and the drift the last. One noise in one dimension joins it.

    Strang's product of them has an error in even powers of the step, as each is symmetric.
    """

    def __init__(
        self, during: Callable[[Scalar, Scalar], SdeFlows], flows: SdeFlows, scales: Scales
    ) -> None:
        """`during` gives the flows of one step, from its ends."""
        super().__init__(Arrangement.of(flows), scales)
        self.during = during
        self.scales = scales
        self.sparsity = flows.equation.structure.sparsity
        self.smooth = flows.equation.structure.graph.roughness == Roughness.SMOOTH
        moved = _moved_by_noises(flows)
        self.noises = [NoiseFactor.of(moves, flows.domain) for moves in moved]
        self.noise_of_factor = sorted(range(len(moved)), key=lambda j: _rank(moved[j]))

    def interpolates(self, factor: int) -> bool:
        noise = self.noises[self.noise_of_factor[factor]]
        return self.smooth and not any(self.may_reach[k] for k in noise.moved)

    def moves(self, factor: int, stage: Stage, y: Point) -> list[Move]:
        return self.all_moves({factor: stage}, y)[factor]

    def all_moves(self, stages: dict[int, Stage], y: Point) -> dict[int, list[Move]]:
        """They share one copy of the ODE solver, which is slow to compile."""
        any_stage = next(iter(stages.values()))
        middle = any_stage.middle
        flows = self.during(middle - any_stage.step / 2, middle + any_stage.step / 2)
        solver = FlowSolver(flows, middle, self.scales, self.noises)
        x = materialize(self.natural(y, 0.0))
        branches = max(len(stage.z) for stage in stages.values())
        if self.count == 1:
            # An end that is crossed adds children on the boundary, which a joined drift moves too.
            branches += 2

        def made(follow: Follow) -> dict[int, list[Move]]:
            return {
                factor: self._moves(factor, StageChildren(solver, follow, stage), x)
                for factor, stage in stages.items()
            }

        return solver.pooled(made, branches * prod(nodes.size for nodes in y))

    def _moves(self, factor: int, children: StageChildren, x: Point) -> list[Move]:
        """The moves from the nodes x, which are in natural coordinates."""
        if self.count == 1:
            return self._joined_moves(children, _stacked(x))
        if factor < self.count - 1:
            return self._noise_moves(self.noise_of_factor[factor], children, x)
        ends = children.drifted(_stacked(x), children.stage.start, children.stage.length)
        return [Move(self.place(list(ends), 0.0), jnp.ones((1,) * x[0].ndim))]

    def _noise_moves(self, j: int, children: StageChildren, x: Point) -> list[Move]:
        """A flow is the same along the axes that it does not read, which spares interpolation."""
        reads_by_axis = self.sparsity[j]
        all_read = sorted({k for reads in reads_by_axis for k in reads or ()})
        if self.noises[j].may_cross:
            # The boundary that stops one coordinate stops the others too.
            reads_by_axis = [None if reads is None else all_read for reads in reads_by_axis]
        starts = [nodes if k in all_read else _first_node(nodes) for k, nodes in enumerate(x)]
        moves = []
        for ends, weight in children.noise(j, _stacked(starts)):
            placed = self.place(list(ends), 0.0)
            to = [
                None if reads is None else _varying_with([x[k] for k in reads], y)
                for y, reads in zip(placed, reads_by_axis, strict=True)
            ]
            moves.append(Move(to, weight))
        return moves

    def _joined_moves(self, children: StageChildren, x: States) -> list[Move]:
        """Half of the drift, the only noise, and the other half of the drift, as one factor.

        The noise gives the rule's children, and at an end that absorbs one more on the boundary.
        """
        stage = children.stage
        half = stage.length / 2
        inside, *on_boundary = children.noise(0, children.drifted(x, stage.start, half))
        ends = jnp.concatenate([part.ends for part in (inside, *on_boundary)], axis=1)
        # These weights only say how accurately each child is followed.
        weight = jnp.concatenate([stage.weight, jnp.ones_like(stage.weight[: len(on_boundary)])])
        (y,) = self.place(list(children.drifted(ends, stage.middle, half, weight)), 0.0)
        branches = len(stage.z)
        stopped = [Move([y[branches:]], part.weight) for part in on_boundary]
        return [Move([y[:branches]], inside.weight), *stopped]
