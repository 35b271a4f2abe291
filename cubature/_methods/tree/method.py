"""The method `Tree`: every leaf in chunks, or backward induction for early exercise."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from math import log10

import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.compilation import kernel
from cubature._core.noise import Rule, gauss_hermite
from cubature._core.types import Numbers, State
from cubature._methods import execution
from cubature._methods.base import AbstractMethod
from cubature._methods.dynamics import Dynamics, leaf_cost
from cubature._methods.estimate import Estimate, Readout, TooLarge
from cubature._methods.grid import Grid, padded
from cubature._methods.problem import Problem
from cubature._methods.refinement import Refinement, Run
from trees import Walk

MAX_POINTS = 200  # the weights of a longer Gauss-Hermite rule underflow
_LEAVES = 2**16  # a chunk's, if each is cheap
_LEAST_NODES = 128  # of a chunk, so that the calls cost little
# Up to so many nodes, following each from the root takes a millisecond. Then all depths share one
# program, whose chunks are small, since the smallest tree takes a whole one.
_FEW_NODES, _SMALL_CHUNK = 10_000, 512


def point_counts(points: int | Sequence[int]) -> int | tuple[int, ...]:
    """One count for all normals, or one each."""
    if isinstance(points, tuple | list):
        return tuple(checks.whole("points", n, 1, MAX_POINTS) for n in points)
    return checks.whole("points", points, 1, MAX_POINTS)


@dataclass(frozen=True)
class _Leaves:
    """Its data are the steps' rows, and how much deeper than the `walk` the last one starts."""

    points: int | tuple[int, ...]
    sparse: bool
    walk: Walk

    def __call__(self, problem: Problem, data: tuple[Array, Array | None], number: Array) -> Array:
        rows, deeper = data[0], 0 if data[1] is None else data[1]
        dynamics, (rule, last) = Dynamics(problem), problem.rules(self.points, self.sparse)
        branching = dynamics.branching(rule, rows)
        state, weight = self.walk.chunk(branching, dynamics.start(), number, deeper)
        return dynamics.last_values(last, rows[self.walk.depth + deeper], state) @ weight


@kernel(static=3)
def _induction(
    points: int | tuple[int, ...], sparse: bool, readout: Readout, problem: Problem, rows: Array
) -> Array:
    def root_value(problem: Problem) -> Array:
        dynamics, (rule, last) = Dynamics(problem), problem.rules(points, sparse)

        def decide(level: int, state: State, held: Array) -> Array:
            gain = dynamics.gain(rows[level], state, held)
            return held if gain is None else held + gain.clip(0)

        finish = partial(dynamics.last_branching(last).mean_of_children, rows[-1])
        branching, levels = dynamics.branching(rule, rows), range(len(rows) - 1)
        return branching.fold_back(dynamics.start(), levels, finish, decide)[:, 0]

    return readout(root_value, problem)


@dataclass(frozen=True)
class Tree(AbstractMethod):
    """The exact expectation of the discrete scheme: every leaf, in constant memory.

    Each normal becomes `points` Gauss-Hermite nodes; a tuple gives each its own count. `sparse`
    uses a degree-5 rule instead, with far fewer nodes than 3^d. Trees of over `max_leaves` leaves
    are refused.
    """

    points: int | tuple[int, ...] = 3
    _: KW_ONLY
    sparse: bool = False
    max_leaves: int = 4_000_000_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", point_counts(self.points))
        object.__setattr__(
            self, "max_leaves", checks.whole("max_leaves", self.max_leaves, 1, 2**62)
        )
        if checks.flag("sparse", self.sparse) and self.points != 3:
            raise ValueError(
                f"points is {self.points}, but the sparse rule is fixed. Leave it out."
            )

    def _estimate(self, problem: Problem, grid: Grid, readout: Readout) -> Estimate:
        rule, last = problem.rules(self.points, self.sparse)
        leaves = rule.size ** (grid.steps - 1) * last.size
        if leaves > self.max_leaves:
            size = log10(leaves)
            count = f"{leaves:,}" if size < 19 else f"about {10 ** (size % 1):.1f}e+{int(size)}"
            raise TooLarge(
                f"the tree has {count} leaves ({rule.size:,} branches, {grid.steps} steps), and "
                f"max_leaves is {self.max_leaves:,}. Use Lattice(), Recombination(), "
                "Sobol(samples) or TreeSampling(samples), or raise it with Tree(max_leaves=...)."
            )
        value: Numbers
        if problem.exercise:
            value = _induction(self.points, self.sparse, readout, problem, grid.intervals)
        else:
            value = self._walked(problem, grid, readout)
        return Estimate(value, np.zeros(value.shape), leaves)

    def _walked(self, problem: Problem, grid: Grid, readout: Readout) -> Numbers:
        (rule, last), depth = problem.rules(self.points, self.sparse), grid.steps - 1
        fitting = _LEAVES // (last.size * leaf_cost(problem))
        walk = compiled = Walk.plan(rule.size, depth, max(fitting, _LEAST_NODES))
        data: tuple[np.ndarray, int | None] = grid.intervals, None
        room = execution.room(problem, grid, readout)
        if room and depth and fitting >= _LEAST_NODES and rule.size**depth <= _FEW_NODES:
            walk = Walk(rule.size, depth, 0, min(fitting, _SMALL_CHUNK))
            compiled, data = replace(walk, depth=0), (padded(grid.intervals, room), depth)
        job = _Leaves(self.points, self.sparse, compiled)
        return execution.run(job, readout, problem, data, walk.chunks)[0]

    def _points(self, problem: Problem) -> str:
        return self._rule(problem).shown()

    def _rule(self, problem: Problem) -> Rule:
        return problem.rules(self.points, self.sparse)[0]

    def _refinement(self, problem: Problem, readout: Readout, adjustable: bool) -> Refinement:
        return TreeRefinement(problem, readout, adjustable, self.points, self.sparse)


class TreeRefinement(Refinement):
    """A tree cannot see the error of its own quadrature rule, so `price` checks it another way."""

    gaussian = False

    def __init__(
        self,
        problem: Problem,
        readout: Readout,
        adjustable: bool,
        points: int | tuple[int, ...],
        sparse: bool,
    ) -> None:
        super().__init__(problem, readout, adjustable)
        self.rule = problem.rules(points, sparse)[0]

    def parts(self, pieces: int, tol: float) -> list[int]:
        return list(range(1, 64))  # with two branches, no deeper tree could be numbered

    def first_levels(self, tol: float) -> int:
        return 3  # the fewest that show an order

    def reach(self, run: Run, estimate: Estimate) -> float:
        steps, farthest = run.grid.steps, gauss_hermite(max(self.rule.counts, default=3)).nodes[-1]
        last = self._smoothed_reach() if self.problem.smooth else farthest
        return (farthest * (steps - 1) + last) / np.sqrt(steps)

    def next_levels(self, run: Run, excess: float, affordable: float) -> tuple[int, float]:
        return 1, self.rule.size

    def cost(self, run: Run, estimate: Estimate) -> float:
        return self._path_cost(1) * estimate.paths
