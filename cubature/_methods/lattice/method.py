"""The method `Lattice`: from a problem and a grid to the inputs of a compiled sweep."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from jaxtyping import Array, Int

from cubature._core import checks
from cubature._core.compilation import kernel
from cubature._core.tracing import ByValue, replaced
from cubature._methods.base import AbstractMethod, as_difference
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, WithZ
from cubature._methods.lattice import frontier, payoff
from cubature._methods.lattice.adjoint import Adjoint, FromStart, itinerary
from cubature._methods.lattice.axes import Layout
from cubature._methods.lattice.sizes import Sizes, normal_rules
from cubature._methods.lattice.sweep import Blueprint, Inputs, Sweep, goes_forward, has_kinks
from cubature._methods.lattice.table import Outline, tabulated
from cubature._methods.paths.execution import room_for
from cubature._methods.paths.rules import rules
from cubature._methods.tree import MAX_POINTS
from cubature._models.base import Traits
from cubature._models.sde.model import SdeModel
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.advice import require_no_paths, require_ordinary
from cubature._problem.grid import Grid, padded
from cubature._problem.problem import Problem, with_flows
from cubature._schemes.base import AbstractScheme
from cubature._schemes.classical import Strang
from cubature._schemes.fitted import FittedScheme

# An axis must hold the widest stencil.
LEAST_NODES = 10
# A compiled sweep has room for so many steps, or for a power of the growth times as many.
_LEAST_ROOM = 1024
_ROOM_GROWTH = 16
# Steps whose lengths differ by less than this share of the maturity do so by rounding only.
_SAME = 1e-13


@kernel(static=2)
def _value(blueprint: Blueprint, readout: Readout, problem: Problem, inputs: Inputs) -> Array:
    if isinstance(readout, WithZ):
        return Sweep(blueprint, problem, inputs).with_z()
    piece = FromStart if problem.nature.continuous else Adjoint
    return readout(piece(blueprint, inputs), problem)


@kernel(static=1, nested=False)
def _laws(blueprint: Blueprint, problem: Problem, inputs: Inputs) -> Array:
    return Sweep(blueprint, problem, inputs).laws()


@kernel(static=2, nested=False)
def _paid(
    blueprint: Blueprint, readout: Readout, problem: Problem, inputs: Inputs, laws: Array
) -> Array:
    return readout(lambda problem: Sweep(blueprint, problem, inputs).paid(laws), problem)


@dataclass(frozen=True)
class Lattice(AbstractMethod):
    """The tree, recombined on a fixed lattice by interpolation. It serves up to three dimensions.

    `nodes` is one count for every axis or a tuple, the model's coordinates first and then the time
    averages. More nodes also reach further into the tails. `points` is the size of the quadrature
    rule for each noise. Its time is linear in the steps and in the nodes, its error is smooth, and
    it runs under `jit`, `vmap` and `grad`. With `Strang()`, its default, it takes the noises one
    at a time; other schemes take all their branches at once, which is slower.
    """

    nodes: int | tuple[int, ...] | None = None
    points: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.nodes, tuple | list):
            nodes = tuple(checks.whole("nodes", n, LEAST_NODES) for n in self.nodes)
            object.__setattr__(self, "nodes", nodes)
        elif self.nodes is not None:
            object.__setattr__(self, "nodes", checks.whole("nodes", self.nodes, LEAST_NODES))
        if self.points is not None:
            object.__setattr__(self, "points", checks.whole("points", self.points, 1, MAX_POINTS))

    @staticmethod
    def _scheme() -> AbstractScheme:
        return Strang()

    def _missed_kink(self, problem: Problem) -> None:
        return None

    def _follows_scheme(self, problem: Problem) -> bool:
        return not self._sizes(problem).splits

    def _with_flows(self, problem: Problem) -> Problem:
        return with_flows(problem, by_factors=self._sizes(problem).splits)

    def _sizes(self, problem: Problem) -> Sizes:
        require_ordinary(problem, "the lattice")
        require_no_paths(problem, "the lattice")
        return Sizes.of(problem, self.nodes, self.points)

    def _in_use(self, sizes: Sizes) -> Sizes:
        """How much is used of the sizes that are compiled. A coarser twin uses less."""
        return sizes

    def _points(self, problem: Problem) -> str:
        sizes = self._sizes(problem)
        if sizes.tree_points is None:
            return str(sizes.points[1])
        return rules(problem, sizes.tree_points)[0].shown()

    def _estimate(
        self, problem: Problem, grid: Grid, readout: Readout, context: Context
    ) -> Estimate:
        if difference := as_difference(self, problem, grid, readout, context):
            return difference
        run = _Run(self, problem, grid, readout, context)
        by_law = context.many_payoffs or (goes_forward(problem) and not readout.differentiates)
        if by_law and not context.traced:
            # The law is found apart, so other strikes need neither its pass nor its compilation.
            shared = _for_any_payoff(run.problem, context.many_payoffs)
            laws = context.memory.get((self, grid, ByValue(shared)), lambda: run.laws(shared))
            value = _paid(run.blueprint, readout, run.problem, run.inputs, laws)
        else:
            readout, swept, inputs = run.prepared(run.problem, readout)
            value = _value(run.blueprint, readout, swept, inputs)
        return Estimate(value, np.zeros(value.shape), run.sizes.children(problem, grid))


class _Run:
    """One lattice on one grid."""

    def __init__(
        self, method: Lattice, problem: Problem, grid: Grid, readout: Readout, context: Context
    ) -> None:
        sizes = method._sizes(problem)
        sizes.require_room(problem)
        used = method._in_use(sizes)
        phases = _phases(grid)
        self.sizes = sizes
        self.grid = grid
        self.context = context
        self.phase_starts = phases[:, 0]
        self.branches = sizes.branches(problem)

        room = room_for(grid.steps, _LEAST_ROOM, _ROOM_GROWTH)
        visits = None
        if readout.differentiates:
            swept_steps = grid.steps if sizes.splits else grid.steps - 1
            visits = itinerary(phases, swept_steps, room)
        if context.traced:
            # The user's program is compiled for this grid alone, and needs no spare room.
            room = grid.steps
            longest = int(phases[:, 1].max())
            self.blueprint = Blueprint(sizes.nodes, sizes.tree_points, len(phases), longest)
        else:
            self.blueprint = Blueprint(sizes.nodes, sizes.tree_points)
        # These are plain numbers here, and become JAX's arrays in the kernel.
        self.inputs = Inputs(
            layout=Layout.of(problem, grid, used.nodes, context.survey(problem)),
            rules=normal_rules(used.points, sizes.points, sizes.fine_points(problem)),
            rows=cast(Array, padded(grid.intervals, room)),
            steps=cast(Array, grid.steps),
            phases=cast(Array, padded(phases, room)),
            phase_count=cast(Array, len(phases)),
            itinerary=visits,
            table=None,
        )

        self.problem = problem
        if sizes.splits:
            # The factors serve every regime that the flows tell apart, so one program does too.
            any_regime = FittedScheme((), Strang.order, Traits())
            self.problem = replaced(problem, scheme=any_regime)

    def prepared(self, problem: Problem, readout: Readout) -> tuple[Readout, Problem, Inputs]:
        """What to sweep. A user's equation gets a table of its children, and gives way to it."""
        model = problem.model
        if not isinstance(model, SdeModel) or not self.sizes.splits or self.context.traced:
            return readout, problem, self.inputs
        table = tabulated(
            problem,
            readout,
            capacity=self.blueprint.capacity,
            layout=self.inputs.layout,
            rules=self.inputs.rules,
            kinks=has_kinks(problem, self.blueprint),
            branches=self.branches,
            rows=self.grid.intervals,
            phase_starts=self.phase_starts,
        )
        inputs = self.inputs._replace(table=table)
        reads_model = problem.nature.continuous or problem.nature.has_term or problem.claim.shared
        outline = None if table is None or reads_model else Outline.of(model)
        outlined = problem if outline is None else replaced(problem, model=outline)
        return readout.renamed(problem, outlined), outlined, inputs

    def laws(self, problem: Problem) -> Array:
        _, swept, inputs = self.prepared(problem, Readout())
        inputs = inputs._replace(itinerary=None)
        return _laws(self.blueprint, swept, inputs)


def exercise_gains(
    method: Lattice, problem: Problem, grid: Grid, dates: int, context: Context
) -> np.ndarray:
    """What exercise would gain along the spot, as `frontier.gains` gives it."""
    run = _Run(method, problem, grid, Readout(), context)
    _, swept, inputs = run.prepared(run.problem, Readout())
    return np.asarray(frontier.gains(run.blueprint, dates, swept, inputs))


def _for_any_payoff(problem: Problem, kinked: bool) -> Problem:
    """The problem with a payoff that has the same law, and one strike."""
    claim = problem.claim
    crosses_other_axis = problem.maturities is not None and claim.kinks.crossing
    if claim.average.size or claim.is_bond or crosses_other_axis:
        first, _ = payoff.single(claim, 0)
        return replaced(problem, claim=first)
    return replaced(problem, claim=OnCoordinate.above(0.0), smooth=problem.smooth or kinked)


def _phases(grid: Grid) -> Int[np.ndarray, "phases 2"]:
    """The first step and the number of steps, of each row of steps that can share their maps."""
    steps = grid.columns
    lengths = np.array([steps.length, steps.fixed_length])
    other_length = np.abs(np.diff(lengths, axis=1)).max(axis=0) > _SAME
    other_coefficients = steps.fresh[1:] > 0
    firsts = np.append(0, 1 + np.flatnonzero(other_length | other_coefficients))
    return np.column_stack([firsts, np.diff(firsts, append=grid.steps)])
