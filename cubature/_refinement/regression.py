"""How `price` refines `Regression`."""

from dataclasses import replace
from typing import cast

import numpy as np

from cubature._methods.base import AbstractMethod
from cubature._methods.regression import Regression
from cubature._refinement.goal import Run, Tolerances
from cubature._refinement.policy import (
    Finer,
    OwnError,
    Policy,
    Runs,
    Shortfall,
    path_cost,
)

# Reading the basis on one date costs as much as so many closed steps.
_BASIS_STEPS = 3
_APART = "the two bounds lie too far apart; raise tol or budget, or give Regression a better basis"


class RegressionPolicy(Policy):
    """Doubles the samples. The distance to the bounds is an error that all levels share."""

    @property
    def needs_no_steps(self) -> bool:
        return self.problem.scheme.exact and not self.problem.nature.has_term

    def own_error(
        self, levels: list[Run], checked: list[Run], runs: Runs, allowed: Tolerances
    ) -> OwnError:
        own = super().own_error(levels, checked, runs, allowed)
        (estimate,) = runs(checked if len(checked) == 1 else levels[-1:])
        leeway = np.asarray(estimate.leeway)
        is_to_blame = np.any(leeway > allowed(np.asarray(estimate.value)))
        return own._replace(common=leeway, cause=_APART if is_to_blame else "")

    def finer(self, method: AbstractMethod, short: Shortfall, runs: Runs) -> Finer:
        coarse = cast(Regression, method)
        return Finer(replace(coarse, samples=2 * coarse.samples), 2)

    def cost(self, run: Run, paths: int | None) -> float:
        steps = run.grid.steps + _BASIS_STEPS * self.problem.nature.dates.count
        return path_cost(self, run, steps) * (paths or cast(Regression, run.method).samples)
