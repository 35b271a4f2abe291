"""How `price` refines a sampler."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from cubature._methods.base import AbstractMethod
from cubature._methods.estimate import Estimate, joined
from cubature._methods.sampling import NextPoints, Sampler, Sobol, pilot_paths
from cubature._refinement import fit
from cubature._refinement.extrapolation import Limit
from cubature._refinement.goal import Run, Sight
from cubature._refinement.policy import (
    Advice,
    Finer,
    Levels,
    OwnError,
    Policy,
    Runs,
    Shortfall,
    least_steps,
)
from cubature._refinement.series import series

# The first four levels then end on the first that resolves the drift.
_BELOW_STIFF = 8
# With so many times its own work ahead, a trial that fails costs under a fifth more.
_WORTH_A_TRIAL = 5
# Two equal standard errors, each from 16 replicates, differ by this factor one time in five.
_CLEARLY_LESS = 0.8


class SamplerPolicy(Policy):
    """Doubles the points of an adjustable `Sobol`. Its sequence goes on, so only half are new."""

    def estimate(
        self, run: Run, runs: Runs, integrate: Callable[[AbstractMethod], Estimate]
    ) -> Estimate:
        if self.problem.mean_field or not (self.adjustable and isinstance(run.method, Sobol)):
            return integrate(run.method)
        half = replace(run.method, samples=run.method.samples // 2)
        if (first := runs.known(Run(run.grid, half))) is None or first.replicates is None:
            return integrate(run.method)
        second = integrate(NextPoints(**vars(half)))
        assert second.replicates is not None
        both = Estimate.of_replicates((first.replicates + second.replicates) / 2, second.paths)
        return replace(both, tally=joined([first, second]))

    def levels(self, pieces: int, tol: float) -> Levels:
        """Under a stiff drift, the coarsest levels are the dearest, and far from any series."""
        parts = super().levels(pieces, tol).parts
        least = least_steps(self.problem, self.context) / _BELOW_STIFF if self.adjustable else 0.0
        first = min(sum(k * pieces < least for k in parts), len(parts) - fit.LEVELS)
        return Levels(parts[first:])

    def advice(self, short: Shortfall, runs: Runs) -> Advice:
        finer = super().advice(short, runs).finer and not self._has_clear_bias(short, runs)
        # Twice the steps, and perhaps both halves of the points where the last run took one.
        return Advice(finer, growth=4.0 if self.adjustable else 2.0)

    def _has_clear_bias(self, short: Shortfall, runs: Runs) -> bool:
        """Whether the steps leave over half of the tolerance, which no more points could cure."""
        found = self._fit(short.levels)
        if found is None or (1 - short.share) * short.excess < 1 / 2:
            return False
        values = np.array([estimate.value for estimate in runs(short.levels[-fit.LEVELS :])])
        gap, noise = found.misfit(values, short.own.noise[-fit.LEVELS :])
        return bool((gap - short.own.cover * noise)[short.worst] > 0)

    def _fit(self, levels: list[Run]) -> fit.Fit | None:
        """Where the bias is one series in the step, and the points may be shared out."""
        last = levels[-fit.LEVELS :]
        powers, competing = series(self.problem, False, False)
        samples = [run.method.samples for run in last if isinstance(run.method, Sobol)]
        plain = len(powers) == 1 and not len(competing) and not self.problem.mean_field
        if not (self.adjustable and plain and len(samples) == fit.LEVELS):
            return None
        return fit.Fit(np.array([run.grid.steps for run in last]), np.array(samples), powers[0])

    def fitted(self, levels: list[Run], runs: Runs, own: OwnError) -> Limit | None:
        if (found := self._fit(levels)) is None:
            return None
        last = runs(levels[-fit.LEVELS :])
        return found.limit(np.array([e.value for e in last]), own.noise[-fit.LEVELS :])

    def _turned(self, method: Sobol, short: Shortfall, runs: Runs) -> Sobol | None:
        """The same with its normals turned, if a trial on the finest level shows that to pay.

        There is one trial, before any level has more points, and only where much work lies ahead.
        """
        finest = short.levels[-1]
        made = [cast(Sobol, run.method) for run in runs.made()]
        is_first = all(each.samples == method.samples and not each.turned for each in made)
        if not is_first or self.problem.mean_field:
            return None
        trial_work = 1 + pilot_paths(self.problem, finest.grid) / method.samples
        if short.share * short.excess < (_WORTH_A_TRIAL * trial_work) ** (fit.RATE / 2):
            return None
        turned = replace(method, turned=True)
        before, after = runs([finest, Run(finest.grid, self.at_level(turned, finest.grid.steps))])
        allowed = short.allowed
        pays = np.max(after.stderr / allowed) < _CLEARLY_LESS * np.max(before.stderr / allowed)
        return turned if pays else None

    def finer(self, method: AbstractMethod, short: Shortfall, runs: Runs) -> Finer | None:
        if not isinstance(method, Sobol):
            return None
        if turned := self._turned(method, short, runs):
            return Finer(turned, growth=1.0)
        if (found := self._fit(short.levels)) is None:
            return Finer(replace(method, samples=2 * method.samples), 2)
        last = short.levels[-fit.LEVELS :]
        costs = np.array([self.cost(run, None) for run in last])
        limit = cast(Limit, self.fitted(last, runs, short.own))
        worst = short.worst
        holds = limit.bias[worst] < short.own.cover * limit.stderr[worst]
        k = found.worth_doubling(short.own.noise[-fit.LEVELS :, worst], costs, holds)
        doubled = replace(method, samples=2 * int(found.samples[k]))
        return Finer(doubled, costs[k] / costs.max() / 2, last[k])

    def cost(self, run: Run, paths: int | None) -> float:
        return super().cost(run, paths or cast(Sampler, run.method).samples)


class TreeSamplerPolicy(SamplerPolicy):
    gaussian = False

    def sight(self, run: Run, estimate: Estimate) -> Sight:
        """Its `stderr` does not see the error of the tree's quadrature rule."""
        return super().sight(run, estimate)._replace(complete=False)
