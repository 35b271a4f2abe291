"""How `price` deepens an exact tree."""

from typing import cast

import numpy as np

from cubature._core.noise import Rule, gauss_hermite
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout
from cubature._methods.tree import Tree
from cubature._problem.problem import Problem
from cubature._refinement.goal import Run, Sight
from cubature._refinement.policy import (
    Advice,
    Levels,
    Policy,
    Runs,
    Shortfall,
    path_cost,
    smoothed_reach,
)

# Even with two branches, no deeper tree's leaves could be numbered.
_DEEPEST = 63


def tree_reach(problem: Problem, rule: Rule, steps: int) -> float:
    """How many standard deviations out its farthest leaf lies."""
    farthest = gauss_hermite(max(rule.counts, default=3)).nodes[-1]
    last = smoothed_reach(problem) if problem.smooth else farthest
    return (farthest * (steps - 1) + last) / np.sqrt(steps)


class TreePolicy(Policy):
    """A tree cannot see the error of its own quadrature rule, so `price` checks it another way."""

    gaussian = False

    def __init__(
        self,
        method: AbstractMethod,
        problem: Problem,
        readout: Readout,
        adjustable: bool,
        context: Context,
    ) -> None:
        super().__init__(method, problem, readout, adjustable, context)
        self.rule = cast(Tree, method)._rule(problem)

    def levels(self, pieces: int, tol: float) -> Levels:
        # Three levels are the fewest that show an order.
        return Levels(list(range(1, _DEEPEST + 1)), first=3)

    def further(self, parts: int) -> list[int]:
        """Neighbours, since twice the steps would square the number of leaves."""
        return [parts + shift for shift in (-1, 1, 2) if parts + shift > 0]

    def sight(self, run: Run, estimate: Estimate) -> Sight:
        return Sight(False, tree_reach(self.problem, self.rule, run.grid.steps))

    def advice(self, short: Shortfall, runs: Runs) -> Advice:
        return Advice(False, growth=self.rule.size)

    def cost(self, run: Run, paths: int | None) -> float:
        return path_cost(self, run, 1) * (paths or min(self.rule.size**run.grid.steps, 2**62))
