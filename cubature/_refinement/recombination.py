"""How `price` sets and refines the tolerance of recombination, and measures its noise."""

from dataclasses import replace
from typing import cast

import numpy as np

from cubature._methods.base import AbstractMethod
from cubature._methods.estimate import Estimate, Readout
from cubature._methods.recombination import Recombination
from cubature._problem.problem import Problem
from cubature._refinement import margins
from cubature._refinement.goal import Feature, Run, Sight, Tolerances
from cubature._refinement.policy import (
    NOISY,
    Advice,
    Finer,
    Levels,
    OwnError,
    Policy,
    Runs,
    Shortfall,
    passes,
    solving,
)
from cubature._refinement.tree import tree_reach

# A child's step takes this share of its cost, where the flows are closed.
_PATH_SHARE = 0.03
# The run that shows the noise has so many times the tolerance.
_LOOSER = 4
# An earlier run will do as well if it is looser by a factor in this range.
_NOTCH = 3, 12
# As measured, the noise grows with these powers of the tolerance and of the steps.
_NOISIER = 2 / 3
_PILING = 1.5
# The overhead of one level is worth so many children.
_LEVEL_COST = 1e4


def _rounded(tolerance: float, digits: int) -> float:
    return float(f"{tolerance:.{digits}g}")


def _is_heavy(problem: Problem) -> bool:
    """Decisions in three dimensions or more: slow to recombine, and Sobol cannot take them."""
    return problem.needs_induction and problem.dim > 2


def default_recombination(problem: Problem, readout: Readout, tol: float) -> Recombination:
    """A first try, fitted to the built-in models. Their errors fall about as tolerance^(3/4)."""
    loosest = 0.03
    if _is_heavy(problem):
        loosest = 2.0
    elif problem.nature.free_boundary:
        loosest = 0.1
        if not readout.differentiates:
            # Frequent exercise makes for small patches, but also for small kinks.
            loosest *= np.clip((problem.nature.dates.count or np.inf) / 7, 1, 15)
    tolerance = np.clip(1e-2 * (1e6 * tol / problem.model.facts().size()) ** 1.3, 1e-5, loosest)
    tolerance /= 20 if readout.second_order else 3 if readout.differentiates else 1
    # The worst of many strikes decides.
    tolerance /= 2 if problem.claim.shape else 1
    if problem.claim.average.size and problem.dim == 3 and not readout.differentiates:
        # That keeps 20 moments in the place of 56.
        return Recombination(_rounded(tolerance / 8, 1), degree=3)
    return Recombination(_rounded(tolerance, 1), degree=3 if _is_heavy(problem) else None)


def _tolerance(run: Run) -> float:
    return cast(Recombination, run.method).tolerance


def _with_tolerance(method: AbstractMethod, tolerance: float) -> AbstractMethod:
    return replace(cast(Recombination, method), tolerance=tolerance)


def _looser(run: Run, runs: Runs) -> Run | None:
    """The closest run so far on the same grid whose tolerance is looser by a notch."""
    same = (r for r in runs.made() if r.grid == run.grid and isinstance(r.method, Recombination))
    found = [r for r in same if _NOTCH[0] < _tolerance(r) / _tolerance(run) < _NOTCH[1]]
    return min(found, key=_tolerance, default=None)


class RecombinationPolicy(Policy):
    gaussian = False
    side_by_side = True
    keeps_levels = False

    def levels(self, pieces: int, tol: float) -> Levels:
        """Those that will be needed anyway are best run side by side."""
        problem = self.problem
        parts = [1, *sorted(m * 2**j for m in (2, 3) for j in range(12))]
        # Fewer steps are far from the limit.
        settled = [k for k in parts if k * pieces >= 3]
        if not problem.nature.free_boundary:
            relative = tol / problem.model.facts().size() / (3 if problem.claim.shape else 1)
            return Levels(settled, 6 if relative < 2e-7 else 5 if relative < 5e-7 else 4)
        # Gamma needs a level between the root and the first decision.
        first = 2 if _is_heavy(problem) else 3
        return Levels(parts[1:] if self.readout.second_order else settled, first)

    def at_level(self, method: AbstractMethod, steps: int) -> AbstractMethod:
        """The errors pile up step by step, so long runs take a tighter tolerance."""
        if not self.adjustable:
            return method
        share = min(1, max(12, 4 * (self.problem.nature.dates.count or 1)) / steps)
        return _with_tolerance(method, _rounded(cast(Recombination, method).tolerance * share, 2))

    def sees(self, feature: Feature, run: Run, estimate: Estimate) -> bool:
        # A patch keeps moments only, and its size is not known beforehand.
        return False

    def own_error(
        self, levels: list[Run], checked: list[Run], runs: Runs, allowed: Tolerances
    ) -> OwnError:
        """The noise shows against looser runs of two levels."""
        extra = []
        if sum(_looser(run, runs) is not None for run in checked) < min(len(checked), 2):
            lacking = (run for run in checked[-2:] if not _looser(run, runs))
            extra = [
                Run(r.grid, _with_tolerance(r.method, _LOOSER * _tolerance(r))) for r in lacking
            ]
        runs([*levels, *extra])
        pairs = [(run, looser) for run in checked if (looser := _looser(run, runs))][-2:]
        changes = [
            (runs([a])[0].value - runs([b])[0].value) / (_tolerance(b) / _tolerance(a)) ** _NOISIER
            for a, b in pairs
        ]
        growth = (checked[-1].grid.steps / pairs[-1][0].grid.steps) ** _PILING
        noise = growth * np.sqrt(np.mean(np.square(changes), axis=0))
        return OwnError(np.tile(noise, (len(levels), 1)), margins.RECOMBINED)

    def sight(self, run: Run, estimate: Estimate) -> Sight:
        """The default rule and degree are fine enough to be extrapolated with the scheme."""
        method = cast(Recombination, run.method)
        usual = self.adjustable or method == Recombination(method.tolerance)
        reach = tree_reach(self.problem, method._rule(self.problem), run.grid.steps)
        # The rule's nodes fall on one side of a barrier or on the other.
        return Sight(usual and not self.problem.nature.walls, reach)

    def advice(self, short: Shortfall, runs: Runs) -> Advice:
        """A finer one runs every level again, so one more level is cheaper while it can suffice."""
        finer = short.share > NOISY and short.share * short.excess > 1 - NOISY
        # One more level gains a factor under 30.
        is_far = short.excess > 30 and short.affordable > 10
        return Advice(finer, 2 if is_far else 1)

    def finer(self, method: AbstractMethod, short: Shortfall, runs: Runs) -> Finer | None:
        factor = 10 if short.share * short.excess < 4 else 100
        tolerance = _rounded(cast(Recombination, method).tolerance / factor, 3)
        return Finer(_with_tolerance(method, tolerance), factor**0.25)

    def cost(self, run: Run, paths: int | None) -> float:
        if paths is None:
            return passes(self) * _LEVEL_COST * run.grid.steps
        children = (
            paths * (1 + _PATH_SHARE * (solving(self, run) - 1)) + _LEVEL_COST * run.grid.steps
        )
        return passes(self) * children * max(self.problem.dim - 1, 1)
