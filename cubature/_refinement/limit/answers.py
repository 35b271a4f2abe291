"""The answer of `Kolmogorov` to a problem, in the form that the other methods give theirs."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from cubature._core.tracing import ByValue
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate
from cubature._methods.kolmogorov import (
    BackwardEquation,
    Kolmogorov,
    LongRun,
    Stationary,
    Unresolved,
    Unserved,
    require_served,
)
from cubature._payoffs.atom import AtPoints
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.grid import Stops
from cubature._problem.operation import Linearity
from cubature._problem.points import at_start
from cubature._problem.problem import Problem, as_difference
from cubature._refinement.goal import Answer, Budget, Goal, Run, Sight
from cubature._refinement.limit import meshes
from cubature._refinement.limit.values import KeptLaws, PriceQuestion

# A stationary answer has hardly a digit if its error is over this share of itself, and of 1.
_UNRESOLVED = 0.02

_Kept = TypeVar("_Kept")


class _Numbers(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    obstacle: str = ""
    steps: int = 1


def _require_resolved(found: meshes.Refined, problem: Problem, goal: Goal, law: LongRun) -> None:
    """A stationary law, or a mean under it, that is far off on a mesh may as well be none."""
    has_missed = ~(found.error <= goal.allowed(found.value))
    is_far_off = has_missed & ~(found.error <= _UNRESOLVED * np.maximum(np.abs(found.value), 1))
    # A density may be too uneven at a point, though the law is resolved. That gets a warning.
    if not is_far_off[: prod(problem.shape)].any():
        return
    cause = found.obstacle.cause
    claim = problem.claim
    is_chance = isinstance(claim, OnCoordinate) and claim.kind == "digital"
    if law.known_law is None and (is_chance or isinstance(claim, AtPoints)):
        raise Unresolved(cause)
    raise ValueError(
        "maturity is inf, but this mean under the stationary law cannot be resolved, and perhaps "
        f"there is none: {cause}. Take the mean of a bounded function, or of a smoother one."
    )


def _starts_outside(problem: Problem) -> bool:
    walls = problem.nature.walls
    if walls is None or problem.starts is not None:
        return False
    return bool(walls.outside(problem.model.start()[0]) >= 0)


def _remembered(
    problem: Problem, method: Kolmogorov, context: Context, kind: type, make: Callable[[], _Kept]
) -> _Kept:
    """For all the payoffs of this call that read the same law."""
    key = ByValue((problem.model, problem.maturity, problem.starts))
    return context.memory.get((kind, method, key), make)


def kept_laws(problem: Problem, method: Kolmogorov, context: Context) -> KeptLaws:
    return _remembered(problem, method, context, KeptLaws, KeptLaws)


def _numbers(
    problem: Problem, goal: Goal, budget: Budget, method: Kolmogorov, context: Context, named: bool
) -> _Numbers:
    if parts := as_difference(problem):
        half = replace(goal, allowed=lambda values: goal.allowed(0 * values) / 2, tol=goal.tol / 2)
        whole, less = (_numbers(part, half, budget, method, context, named) for part in parts)
        worse = max(whole, less, key=lambda part: part.error.max())
        return worse._replace(value=whole.value - less.value, error=whole.error + less.error)

    if _starts_outside(problem):
        blank = np.zeros(prod(problem.shape))
        paid = goal.readout(lambda p: jnp.asarray(at_start(p, blank, Linearity.AFFINE)), problem)
        value = np.asarray(paid)
        return _Numbers(value, goal.rounding(value))

    equation = BackwardEquation(problem)

    kept = None
    if context.many_payoffs and problem.of_final_state and not problem.claim.is_bond:
        kept = kept_laws(problem, method, context)
    long_run = None
    if isinstance(method, Stationary):
        long_run = _remembered(problem, method, context, LongRun, lambda: LongRun.of(equation))
    question = PriceQuestion(equation, goal, method.degree, long_run, kept)
    # With a driver the lattice is slow too, so there is nothing better to turn to.
    patient = named or problem.nature.driven
    found = meshes.refined(question, question.first_setting(), method.degree, budget, patient)
    if long_run is not None:
        found = meshes.with_slow_tail(found)
        _require_resolved(found, problem, goal, long_run)
    return _Numbers(found.value, found.error, str(found.obstacle), found.steps)


def answer(
    problem: Problem, goal: Goal, budget: Budget, method: Kolmogorov, context: Context, named: bool
) -> Answer:
    """Unless the method was `named`, it gives up soon where it makes no headway."""
    before = budget.paths
    try:
        require_served(problem, goal.readout)
        with np.errstate(all="ignore"):
            value, error, obstacle, steps = _numbers(problem, goal, budget, method, context, named)
    except Unserved as refusal:
        if not isinstance(method, Stationary):
            raise
        # The user has named no method, and no other one has a stationary law.
        raise ValueError(
            f"maturity is inf, but {refusal.reason}. Pass a finite maturity."
        ) from None
    return Answer(
        problem=problem,
        value=value,
        error=error,
        own=error,
        stderr=0 * value,
        order=np.nan * value,
        run=Run(Stops(np.zeros(0), np.zeros(0)).level(steps), method),
        estimate=Estimate(value, 0 * value, budget.paths - before),
        sight=Sight(complete=True, reach=np.inf),
        obstacle=obstacle,
    )
