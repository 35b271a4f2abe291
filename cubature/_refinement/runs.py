"""The runs of one refinement: each is made once, and charged to the call's budget."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cubature._core import subclasses
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout
from cubature._methods.integration import integrate
from cubature._methods.lattice import Lattice
from cubature._methods.paths import execution
from cubature._methods.recombination import Recombination
from cubature._methods.regression import Regression
from cubature._methods.sampling import Sampler, TreeSampling
from cubature._methods.tree import Tree
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem
from cubature._refinement.goal import Budget, Run
from cubature._refinement.lattice import LatticePolicy
from cubature._refinement.policy import Policy
from cubature._refinement.recombination import RecombinationPolicy
from cubature._refinement.regression import RegressionPolicy
from cubature._refinement.sampling import SamplerPolicy, TreeSamplerPolicy
from cubature._refinement.tree import TreePolicy

_POLICIES: dict[type, type[Policy]] = {
    Lattice: LatticePolicy,
    Recombination: RecombinationPolicy,
    Regression: RegressionPolicy,
    Tree: TreePolicy,
    TreeSampling: TreeSamplerPolicy,
    Sampler: SamplerPolicy,
    AbstractMethod: Policy,
}


def policy_for(
    method: AbstractMethod, problem: Problem, readout: Readout, adjustable: bool, context: Context
) -> Policy:
    kind = next(_POLICIES[cls] for cls in type(method).__mro__ if cls in _POLICIES)
    if kind is SamplerPolicy and not problem.scheme.stepper.sampled.normals:
        # A scheme that takes no normals is sampled on its own tree.
        kind = TreeSamplerPolicy
    return kind(method, problem, readout, adjustable, context)


def _key(run: Run) -> Hashable:
    return run.grid, id(type(run.method)), subclasses.frozen_settings(vars(run.method))


class RunRecord:
    def __init__(self, policy: Policy, budget: Budget) -> None:
        self.policy = policy
        self.budget = budget
        self._done: dict[Hashable, tuple[Run, Estimate]] = {}

    def _make(self, run: Run) -> Estimate:
        policy = self.policy
        on_grid = partial(
            integrate,
            problem=policy.problem,
            grid=run.grid,
            readout=policy.readout,
            context=policy.context,
        )
        found = policy.estimate(run, self, on_grid)
        return replace(found, value=np.asarray(found.value), stderr=np.asarray(found.stderr))

    def __call__(self, wanted: Sequence[Run]) -> list[Estimate]:
        policy = self.policy
        keys = list(map(_key, wanted))
        new = {key: run for key, run in zip(keys, wanted, strict=True) if key not in self._done}
        longest_first = sorted(new.values(), key=lambda run: -run.grid.steps)
        made: Iterator[Estimate] = map(self._make, longest_first)
        if policy.side_by_side and new:
            made = execution.in_threads(self._make, longest_first)
        for run, estimate in zip(longest_first, made, strict=True):
            self._done[_key(run)] = run, estimate
            self.budget.spend(policy.cost(run, estimate.paths), estimate.paths)
        return [self._done[key][1] for key in keys]

    def known(self, run: Run) -> Estimate | None:
        return self._done.get(_key(run), (run, None))[1]

    def made(self) -> list[Run]:
        return [run for run, _ in self._done.values()]

    def dearest(self, grids: Sequence[Grid]) -> float:
        done = self._done.values()
        return max(self.policy.cost(run, found.paths) for run, found in done if run.grid in grids)
