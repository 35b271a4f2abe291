"""What a user has named, and the answer to one problem under those terms."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import NamedTuple

import numpy as np

from cubature._core import checks
from cubature._core.compilation import staging
from cubature._core.tracing import is_traced, replaced
from cubature._core.types import Given
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Key, TooLarge
from cubature._methods.kolmogorov import NO_STEPS, Kolmogorov
from cubature._models.public import AbstractModel
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._problem import posing
from cubature._problem.grid import Stops
from cubature._problem.initial import InitialLaw
from cubature._problem.operation import Linearity
from cubature._problem.points import at_start
from cubature._problem.problem import Problem, european, has_expired
from cubature._refinement import audit, choice, limit
from cubature._refinement.expiry import at_expiry
from cubature._refinement.goal import Answer, Budget, Goal, price_goal
from cubature._refinement.refiner import Refiner
from cubature._refinement.runs import policy_for
from cubature._schemes.base import AbstractScheme
from cubature._schemes.drift_trick import NinomiyaVictoir

# A check is so many times more accurate than the answer, so that it adds little to the error.
_CLOSER = 3
# This share of the spot is a tenth of a basis point.
DEFAULT_TOL = 1e-5
# Where no tol is given, a sampler aims at a digit less, since the fifth costs it forty times more.
_SAMPLED_SLACK = 10.0
# Early exercise shows orders from 1 to 3/2, and these allow for the next term.
_GAINING = 0.9, 1.7


class Entry(NamedTuple):
    """The price, or one derivative."""

    value: np.ndarray
    error: np.ndarray
    stderr: np.ndarray
    allowed: np.ndarray


class Solved(NamedTuple):
    entries: dict[Key, Entry]
    # There is none at a maturity of 0.
    answer: Answer | None
    paths: int

    @property
    def excess(self) -> float:
        """The worst error over its tolerance."""
        return max(float(np.max(e.error / e.allowed)) for e in self.entries.values())

    def with_entries(self, change: Callable[[np.ndarray], np.ndarray]) -> "Solved":
        return self._replace(entries={k: Entry(*map(change, e)) for k, e in self.entries.items()})


def _against_default(
    answer: Answer, goal: Goal, budget: Budget, stops: Stops, context: Context
) -> Answer:
    """Check a method that cannot measure its own error against the default one."""
    if answer.sight.complete or not np.isfinite(answer.error).all():
        return answer
    method = answer.run.method
    needed = np.maximum(goal.allowed(answer.value), answer.error) / _CLOSER
    scale = np.min(needed / goal.allowed(answer.value))
    finer = goal.scaled(scale)
    try:
        problem = answer.problem.with_scheme(NinomiyaVictoir())
        default = choice.solve(problem, finer, budget, stops, context)
    except TooLarge:
        obstacle = f"no other method can check the quadrature rule of {method} here"
        return answer.raised(goal, np.full_like(answer.error, np.inf), obstacle)
    distance = np.abs(answer.value - default.value)
    obstacle = f"the rule of {method} is too coarse; refine it, or leave it out"
    if np.max(default.error / needed) > np.max(distance / needed):
        obstacle = f"{method} could not be checked closely enough, as {default.obstacle}"
    return answer.raised(goal, distance + default.error, obstacle)


@dataclass(frozen=True)
class Request:
    """What the user has named. The rest is chosen."""

    tol: float | None = None
    steps: Given | None = None
    scheme: AbstractScheme | None = None
    method: AbstractMethod | None = None
    budget: float = 1.0
    context: Context = field(default_factory=Context)
    discounted: bool = True
    initial: InitialLaw | None = None

    def pose(
        self, model: AbstractModel, payoff: AnyPayoff | Claim, maturity: Given
    ) -> tuple[Problem, float]:
        """The checked problem, and its tolerance."""
        if self.method is not None:
            checks.instance(
                "method", self.method, AbstractMethod, "Recombination() or Sobol(2**16)"
            )
        if isinstance(self.method, Kolmogorov) and not (self.steps is None and self.scheme is None):
            raise ValueError(NO_STEPS)
        scheme = (self.method or AbstractMethod)._scheme() if self.scheme is None else self.scheme
        if not is_traced(maturity):
            problem = posing.pose(
                model, payoff, maturity, scheme, True, self.discounted, True, self.initial
            )
        if is_traced(maturity) or is_traced(problem) or staging():
            raise TypeError(
                "price and greeks decide from the numbers when to stop, so JAX cannot transform "
                "them. Use greeks for derivatives, or expectation under jax.grad, jit and vmap."
            )
        tol = DEFAULT_TOL * problem.model.facts().size() if self.tol is None else self.tol
        return problem, float(checks.number("tol", tol, checks.POSITIVE))

    @property
    def has_target(self) -> bool:
        """With named steps and no `tol`, the user has asked for no accuracy."""
        return self.tol is not None or self.steps is None

    def new_budget(self) -> Budget:
        """For one call."""
        return Budget(float(checks.number("budget", self.budget, checks.POSITIVE)))

    def answer(self, problem: Problem, goal: Goal, budget: Budget) -> tuple[Answer, int]:
        """The readout's whole vector with its errors, and the paths that it took, checks apart."""
        context = self.context
        stops = problem.stops(resolve=True)
        before = budget.paths
        if self.tol is None:
            goal = replace(goal, sampled_slack=_SAMPLED_SLACK)
        if self.method is None:
            answer = choice.solve(problem, goal, budget, stops, context, self.steps, self.scheme)
            return answer, budget.paths - before
        if isinstance(self.method, Kolmogorov):
            answer = limit.answer(problem, goal, budget, self.method, context, named=True)
            return answer, budget.paths - before
        slack = choice.slack_of(self.method, goal)
        goal = audit.with_features(problem, goal, context).scaled(slack)
        sampled = policy_for(self.method, problem, goal.readout, False, context).gaussian
        # No stderr shows a kink that is missed. At a barrier, more paths cost less.
        plain = problem.nature.walls and not goal.readout.differentiates
        if sampled and (plain or not problem.claim.kinks.located):
            problem = replaced(problem, smooth=False)
        answer = Refiner(problem, goal, budget, self.method, False, context).solve(
            stops, self.steps
        )
        paths = budget.paths - before
        answer = _against_default(answer, goal, budget, stops, context)
        return replace(audit.audited(answer, goal, stops, context), slack=slack), paths

    def _european(
        self, problem: Problem, goal: Goal, answer: Answer, budget: Budget
    ) -> np.ndarray | float:
        """A floor under an American's price, unless its levels plainly gain from more dates."""
        prices = slice(prod(problem.shape))
        has_order = (_GAINING[0] < answer.order) & (answer.order < _GAINING[1])
        gains = has_order & (answer.value - answer.estimate.value > answer.error)
        if self.steps is not None or self.method is not None or gains[prices].all():
            return -np.inf
        plain = self.solve(european(problem), price_goal(problem, goal.tol), budget).entries[()]
        return np.where(plain.error <= plain.allowed, plain.value, -np.inf).ravel()

    def solve(self, problem: Problem, goal: Goal, budget: Budget) -> Solved:
        if has_expired(problem):
            answer = None
            paths = 0
            value = np.array(at_expiry(problem, goal.readout))
            table = np.array([value, 0 * np.abs(value), 0 * np.abs(value), goal.allowed(value)])
        else:
            answer, paths = self.answer(problem, goal, budget)
            allowed = answer.slack * goal.allowed(answer.value)
            table = np.array([answer.value, answer.error, answer.stderr, allowed])
            prices = table[0, : prod(problem.shape)]
            if self.steps is None and problem.starts is None:
                # A limit may overshoot a bound a little.
                prices[:] = np.clip(prices, *audit.bounds(problem))
            if problem.is_american:
                prices[:] = at_start(problem, prices, Linearity.NONLINEAR)
                prices[:] = np.maximum(prices, self._european(problem, goal, answer, budget))
        entries = {key: Entry(*part) for key, part in goal.readout.split(problem, table).items()}
        return Solved(entries, answer, paths)
