"""The answer of `Kolmogorov` to a problem, in the form that the other methods give theirs."""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cubature._core.tracing import ByValue
from cubature._methods import kolmogorov
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate
from cubature._methods.kolmogorov import Kolmogorov, require_served
from cubature._problem.grid import Stops
from cubature._problem.operation import Linearity
from cubature._problem.points import at_start
from cubature._problem.problem import Problem, as_difference
from cubature._refinement.goal import Answer, Budget, Goal, Run, Sight
from cubature._refinement.limit import meshes
from cubature._refinement.limit.values import Kept, Values

_UNRESOLVED = 0.02  # of a probability, or of a value's size


class _Found(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    obstacle: str = ""
    steps: int = 1


def _require_resolved(found: meshes.Refined, goal: Goal, is_law_known: bool) -> None:
    """A stationary law, or a mean under it, that is far off on a mesh may as well be none."""
    allowed = goal.allowed(found.value)
    if np.all(found.error <= allowed * max(_UNRESOLVED * goal.size / goal.tol, 1)):
        return
    if not is_law_known:
        raise kolmogorov.Unresolved(found.obstacle.cause)
    if found.obstacle is meshes.Obstacle.BEYOND:
        raise ValueError(
            "maturity is inf, but this mean under the stationary law cannot be resolved, and "
            f"perhaps there is none: {found.obstacle.cause}. Take the mean of a bounded function."
        )


def _found(
    problem: Problem, goal: Goal, budget: Budget, method: Kolmogorov, context: Context, named: bool
) -> _Found:
    if parts := as_difference(problem):
        half = replace(goal, allowed=lambda values: goal.allowed(0 * values) / 2, tol=goal.tol / 2)
        whole, less = (_found(part, half, budget, method, context, named) for part in parts)
        worse = max(whole, less, key=lambda part: part.error.max())
        return worse._replace(value=whole.value - less.value, error=whole.error + less.error)
    walls = problem.nature.walls
    shared = None
    if problem.starts is None and walls and walls.outside(problem.model.start()[0]) >= 0:
        blank = np.zeros(prod(problem.shape))
        paid = goal.readout(lambda p: jnp.asarray(at_start(p, blank, Linearity.AFFINE)), problem)
        value = np.asarray(paid)
        return _Found(value, goal.rounding(value))
    if context.many_payoffs and problem.of_final_state and not problem.claim.is_bond:
        shared = context.memory.get((method, ByValue((problem.model, problem.maturity))), Kept)
    question = Values(problem, goal, method, shared)
    patient = named or problem.nature.driven  # for which the lattice is slow too
    found = meshes.refined(question, question.first_setting(), method.degree, budget, patient)
    if question.equation.settled:
        _require_resolved(found, goal, question.equation.known_law is not None)
    return _Found(found.value, found.error, str(found.obstacle), found.steps)


def answer(
    problem: Problem, goal: Goal, budget: Budget, method: Kolmogorov, context: Context, named: bool
) -> Answer:
    """Unless the method was `named`, it gives up soon where it makes no headway."""
    require_served(problem, goal.readout)
    before = budget.paths
    with np.errstate(all="ignore"):
        value, error, obstacle, steps = _found(problem, goal, budget, method, context, named)
    run = Run(Stops(np.zeros(0), np.zeros(0)).level(steps), method)
    estimate = Estimate(value, 0 * value, budget.paths - before)
    sight = Sight(True, np.inf)
    numbers = value, error, error, 0 * value, np.nan * value
    return Answer(problem, *numbers, run, estimate, sight, obstacle)
