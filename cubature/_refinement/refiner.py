"""Refine until every quantity of a readout is within its tolerance, or the budget is spent."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil, prod

import numpy as np

from cubature._core.types import Given
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import TooLarge
from cubature._methods.integration import BlewUp
from cubature._problem.grid import MAX_STEPS, Grid, Stops
from cubature._problem.problem import Problem
from cubature._refinement import extrapolation, fit, margins, scatter
from cubature._refinement.goal import USUAL_WORK, Answer, Budget, Feature, Goal, Run
from cubature._refinement.policy import OwnError, Shortfall, least_steps
from cubature._refinement.runs import RunRecord, policy_for
from cubature._refinement.series import series

# From so many steps on, the first levels' cost is worked out before they are run.
_LONG = 1000
# An extrapolation may use so many levels. Coarser ones are far from the limit.
_WINDOW = 6
# If the method's own share of the error is over this, more steps alone cannot cure it.
_MOSTLY = 0.7
# A state that still blows up with so many steps is taken to mean it.
_STABLE = 256
# The first levels may take so many times the budget.
_OVERDRAFT = 2
# This much work counts as left for them, so that a small budget still gives an error.
_LEAST = USUAL_WORK / 20
_SPENT = "the budget ran out; raise budget or tol"


@dataclass
class _Ladder:
    """Grids from coarse to fine, of which the first `top` are in use."""

    # They are made on demand, since the finest are long.
    grids: list[Callable[[], Grid]]
    top: int
    named: Grid | None = None
    _made: dict[Callable[[], Grid], Grid] = field(default_factory=dict)

    def window(self) -> list[Grid]:
        used = self.grids[max(self.top - _WINDOW, 0) : self.top]
        self._made = {make: self._made.get(make) or make() for make in used}
        return list(self._made.values())

    @property
    def exhausted(self) -> bool:
        return self.top == len(self.grids)

    def give_up_finest(self) -> None:
        """Step down, and never come back."""
        self.top -= 1
        del self.grids[self.top :]


def _unresolved(problem: Problem, feature: Feature) -> str:
    names = problem.model.names
    name = names[feature.axis] if feature.axis < len(names) else "the average"
    cure = "Sobol(samples)" if feature.bridged or feature.amount else "more steps and nodes"
    return (
        f"{feature.what}, {feature.width:.2g} wide, at {name} = {feature.place[feature.axis]:.6g}, "
        f"which the method does not resolve; try {cure}"
    )


class Refiner:
    """Adds steps while the scheme's bias dominates, and refines the method while its error does."""

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        budget: Budget,
        method: AbstractMethod,
        adjustable: bool,
        context: Context,
    ) -> None:
        problem = method._with_flows(problem)
        self.problem = problem
        self.goal = goal
        self.budget = budget
        self.method = method
        policy = policy_for(method, problem, goal.readout, adjustable, context)
        self.policy = policy
        self.runs = RunRecord(policy, budget)
        self.series = series(problem, policy.on_lattice, policy.symmetric)
        # A level of so many steps takes this in the place of `method`.
        self.own: dict[int, AbstractMethod] = {}
        self.unbiased = policy.needs_no_steps
        stepped = (f for f in goal.worth_resolving() if not (f.bridged and policy.gaussian))
        self.least_steps = max(
            least_steps(problem, context), *(f.steps for f in stepped if adjustable), 0.0
        )

    def is_affordable(self, stops: Stops) -> bool:
        """Whether the budget that is left pays for the first levels."""
        return self._foreseen(self._ladder(stops, None).window()) <= self.budget.left

    def solve(self, stops: Stops, steps: Given | None, on_trial: bool = False) -> Answer:
        """With `steps`, the value is that of exactly those, and other grids measure its error.

        A sampler that is `on_trial` stops as soon as the budget looks too small for its noise.
        """
        answer = self._refined(stops, steps, on_trial)
        if not answer.sight.complete:
            # It will be checked against a method whose sight is complete.
            return answer
        missed = np.zeros(prod(self.problem.shape))
        obstacle = ""
        for feature, cost in sorted(self.goal.features, key=lambda pair: pair[1].max()):
            matters = cost.max() > margins.SPARE * answer.error[: len(cost)].min()
            if matters and not self.policy.sees(feature, answer.run, answer.estimate):
                missed = missed + cost
                obstacle = _unresolved(self.problem, feature)
                if feature.bridged:
                    # Blaming the method makes the caller try one that has a bridge.
                    own = answer.own + self.goal.spread(answer.value, cost)
                    answer = replace(answer, own=own)
        return answer.raised(self.goal, self.goal.spread(answer.value, missed), obstacle)

    def _refined(self, stops: Stops, steps: Given | None, on_trial: bool) -> Answer:
        ladder = self._ladder(stops, steps)
        answer = None
        refused = ""
        if steps is None and self.policy.adjustable and ladder.window()[-1].steps >= _LONG:
            self._require_budget(ladder.window())
        while not self._affordable(ladder.window()) and ladder.top > 1 and steps is None:
            ladder.give_up_finest()
            refused = _SPENT
        while True:
            window = ladder.window()
            try:
                answer, levels, own = self._answer(window, ladder.named)
            except TooLarge as refusal:
                refused = str(refusal).rstrip(".")
                if answer is not None:
                    return replace(answer, obstacle=refused)
                if ladder.top == 1 or window[-1] == ladder.named:
                    raise
                ladder.give_up_finest()
                continue
            except BlewUp as failure:
                if ladder.named or ladder.exhausted or failure.steps >= _STABLE * stops.pieces:
                    raise
                del ladder.grids[: max(ladder.top - len(window), 0) + 1]
                ladder.top = min(len(window), len(ladder.grids))
                if not self._affordable(ladder.window()):
                    raise
                continue
            if not self.goal.excess(answer).any():
                return answer
            if on_trial and self._work_for_noise(answer, window) > self.budget.left:
                return replace(answer, obstacle=_SPENT)
            if obstacle := self._advance(ladder, answer, levels, own, refused):
                return replace(answer, obstacle=own.cause or obstacle)

    def _work_for_noise(self, answer: Answer, grids: list[Grid]) -> float:
        """What it would take to bring the noise of Sobol points within the tolerance."""
        excess = np.max(answer.own / self.goal.allowed(answer.value))
        return self.runs.dearest(grids) * excess ** (2 / fit.RATE)

    def _method(self, grid: Grid) -> AbstractMethod:
        """A new level starts with that of the finest so far."""
        return self.own.get(min(grid.steps, max(self.own, default=0)), self.method)

    def _foreseen(self, grids: list[Grid]) -> float:
        return sum(self.policy.cost(Run(grid, self.method), None) for grid in grids)

    def _affordable(self, grids: list[Grid]) -> bool:
        return self._foreseen(grids) <= _OVERDRAFT * max(self.budget.left, _LEAST)

    def _require_budget(self, grids: list[Grid]) -> None:
        """One level is always run, so very many dates are refused before it is."""
        needed = self._foreseen(grids)
        if needed > _OVERDRAFT * max(self.budget.left, USUAL_WORK):
            raise TooLarge(
                f"the dates need at least {grids[0].steps:,} steps, and a budget of about "
                f"{needed / USUAL_WORK:,.0f}. Raise the budget, or use fewer dates; American and a "
                "continuous Barrier are the limits of many."
            )

    def _around(self, parts: float) -> list[int]:
        """Two levels that measure the error of a named one, coarser if possible."""
        least = 2 if self.problem.nature.free_boundary and self.goal.readout.second_order else 1
        coarser = sorted(k for k in {max(int(parts) // n, least) for n in (2, 4)} if k < parts)
        return sorted(
            [*coarser, *(k for k in self.policy.further(ceil(parts)) if k not in coarser)][:2]
        )

    def _ladder(self, stops: Stops, steps: Given | None) -> _Ladder:
        named = None
        pieces = stops.pieces
        parts, first = self.policy.levels(pieces, self.goal.tol)
        parts = [k for k in parts if k * pieces <= MAX_STEPS]
        if self.unbiased or not parts:
            parts = [1]
        if steps is not None:
            named = self.problem.stops().named(steps, self.problem.maturity)
            parts = self._around(named.steps / pieces)
        grids: list[Callable[[], Grid]] = [partial(stops.level, k) for k in parts]
        if named is not None:
            grids.insert(sum(k * pieces < named.steps for k in parts), lambda: named)
        return _Ladder(grids, min(len(grids), first), named)

    def _advance(
        self, ladder: _Ladder, answer: Answer, levels: list[Run], own: OwnError, refused: str
    ) -> str | None:
        """Choose the next runs, or say what stands in the way."""
        policy = self.policy
        latest = self.runs.dearest(ladder.window())
        excesses = self.goal.excess(answer)
        worst = int(excesses.argmax())
        excess = min(excesses[worst], 1e300)
        share = 1.0 if np.isinf(answer.own[worst]) else answer.own[worst] / answer.error[worst]
        allowed = self.goal.allowed(answer.value)
        short = Shortfall(levels, own, worst, excess, share, self.budget.left / latest, allowed)
        advice = policy.advice(short, self.runs)
        # With no level left, half of the tolerance is as much as the method may take.
        wanted = advice.finer or (ladder.exhausted and share * excess > 0.5)
        if wanted and policy.adjustable and (finer := policy.finer(self.method, short, self.runs)):
            needed = 2 * finer.growth * latest
            if finer.level is None:
                self.method = finer.method
            else:
                self.own = {run.grid.steps: self._method(run.grid) for run in levels}
                self.own[finer.level.grid.steps] = finer.method
            if not policy.keeps_levels:
                dropped = max(ladder.top - _WINDOW + 1, 0)
                ladder.grids = ladder.grids[dropped:]
                ladder.top = ladder.top - dropped
        elif share > _MOSTLY and wanted and not policy.adjustable:
            return f"{self.method} is too coarse; refine it, or leave it out"
        elif ladder.exhausted:
            reason = "steps was given; raise it, or leave it out" if ladder.named else refused
            return reason or "no finer level exists; raise tol"
        else:
            ladder.top = min(ladder.top + advice.levels, len(ladder.grids))
            needed = advice.growth * latest
        return _SPENT if needed > self.budget.left else None

    def _answer(self, grids: list[Grid], named: Grid | None) -> tuple[Answer, list[Run], OwnError]:
        problem = self.problem
        policy = self.policy
        goal = self.goal

        def method_on(grid: Grid) -> AbstractMethod:
            return self.method if grid == named else policy.at_level(self._method(grid), grid.steps)

        levels = [Run(grid, method_on(grid)) for grid in grids]
        at = -1 if named is None else grids.index(named)
        checked = (levels[-4:-1] or levels) if named is None else [levels[at]]
        own = policy.own_error(levels, checked, self.runs, self.goal.allowed)
        estimates = self.runs(levels)
        if own.random:
            own = scatter.with_unseen_events(own, problem, goal, levels, estimates, policy.context)
        values = np.array([estimate.value for estimate in estimates])
        smiles = problem.maturity_count, np.size(problem.claim.parameters.get("strike", 0))
        counts = np.array([grid.steps for grid in grids], float)
        powers, competing = self.series
        limit = extrapolation.limit(
            counts, values, own.noise, powers, own.cover, smiles, competing, own.guessed
        )
        if fitted := policy.fitted(levels, self.runs, own):
            limit = extrapolation.better(limit, fitted, own.cover)
        value = limit.value
        bias = limit.bias + own.bias
        noise = limit.stderr
        if named is not None:
            bias = bias + np.abs(values[at] - value)
            value = values[at]
            noise = own.noise[at]
        if grids[-1].steps < self.least_steps:
            bias = np.maximum(bias, np.abs(value) + goal.size)
        doubt = np.minimum(own.doubt, margins.SPARE * goal.allowed(value))
        own_part = own.cover * noise + own.common + doubt
        error = (0 if self.unbiased else bias) + own_part + goal.rounding(value)
        run = Run(grids[at], self._method(grids[at])) if own.random else levels[at]
        answer = Answer(
            problem,
            value,
            error,
            own=own_part,
            stderr=noise if own.random else np.zeros_like(noise),
            order=limit.order,
            run=run,
            estimate=estimates[at],
            sight=policy.sight(run, estimates[at]),
        )
        return answer, levels, own
