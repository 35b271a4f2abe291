"""The exact sum over a cubature tree."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from math import log10, prod
from typing import Any

import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._methods import execution
from cubature._methods.base import Estimate, Method, Probe, TooLarge
from cubature._methods.grid import Grid
from cubature._methods.problem import Dynamics, Problem
from trees._branching import Walk, fold_back, mean_of_children
from trees._compile import kernel

MAX_POINTS = 200
_LEAVES = 2**16  # a chunk's, if each is cheap


def smoothing_cost(problem: Problem) -> int:
    """Roughly how many plain leaves one smoothed leaf is worth, in memory."""
    return prod(problem.claim.shape) + (12 if problem.smooth else 0)


@dataclass(frozen=True)
class _Leaves:
    points: int | tuple[int, ...]
    sparse: bool
    walk: Walk

    def __call__(self, problem: Problem, legs: Array, number: Array) -> Array:
        dynamics, (rule, last) = Dynamics(problem), problem.rules(self.points, self.sparse)
        state, weight = self.walk.chunk(dynamics.branching(rule, legs), dynamics.start(), number)
        values = mean_of_children(
            dynamics.last_branching(last), legs[-1], state, smoothing_cost(problem)
        )
        return values @ weight


@kernel(static=3)
def _induction(points: Any, sparse: bool, probe: Probe, problem: Problem, legs: Array) -> Array:
    def root_value(problem: Problem) -> Array:
        dynamics, (rule, last) = Dynamics(problem), problem.rules(points, sparse)
        return fold_back(
            dynamics.branching(rule, legs),
            dynamics.start(),
            range(len(legs) - 1),
            partial(mean_of_children, dynamics.last_branching(last), legs[-1]),
            lambda level, state, held: held + dynamics.gain(legs[level], state, held).clip(0),
        )[:, 0]

    return probe(root_value, problem)


@dataclass(frozen=True)
class Tree(Method):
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
        several = isinstance(self.points, tuple | list)
        given: Any = self.points if several else [self.points]
        counts = tuple(checks.whole("points", n, 1, MAX_POINTS) for n in given)
        object.__setattr__(self, "points", counts if several else counts[0])
        object.__setattr__(
            self, "max_leaves", checks.whole("max_leaves", self.max_leaves, 1, 2**62)
        )
        if checks.flag("sparse", self.sparse) and self.points != 3:
            raise ValueError(
                f"points is {self.points}, but the sparse rule is fixed. Leave it out."
            )

    def leaves(self, problem: Problem, steps: int) -> int:
        rule, last = problem.rules(self.points, self.sparse)
        return rule.size ** (steps - 1) * last.size

    def integrate(self, problem: Problem, grid: Grid, probe: Probe) -> Estimate:
        leaves, (rule, last) = (
            self.leaves(problem, grid.steps),
            problem.rules(self.points, self.sparse),
        )
        if leaves > self.max_leaves:
            size = log10(leaves)
            count = f"{leaves:,}" if size < 19 else f"about {10 ** (size % 1):.1f}e+{int(size)}"
            raise TooLarge(
                f"the tree has {count} leaves ({rule.size:,} branches, {grid.steps} steps), and "
                f"max_leaves is {self.max_leaves:,}. Use Recombination(), Sobol(samples) or "
                "TreeSampling(samples), or raise the limit with Tree(max_leaves=...)."
            )
        value: Any
        if problem.exercises:
            value = _induction(self.points, self.sparse, probe, problem, grid.legs)
        else:
            nodes = max(_LEAVES // (last.size * smoothing_cost(problem)), 128)
            walk = Walk.plan(rule.size, grid.steps - 1, nodes)
            job = _Leaves(self.points, self.sparse, walk)
            value = execution.run(job, probe, problem, grid.legs, walk.chunks)[0]
        return Estimate(value, np.zeros(value.shape), leaves)
