"""Checks on a refined answer, for the errors that refinement cannot see."""

from dataclasses import replace
from math import prod

import numpy as np

from cubature._methods.context import Context
from cubature._problem.grid import Stops, instant
from cubature._problem.operation import Limits, paid_at
from cubature._problem.problem import Problem, each_maturity, european
from cubature._refinement import features, margins, tails, witness
from cubature._refinement.goal import Answer, Goal
from cubature._refinement.observables import thin_observables

# A tail with less than this share of the value shows in the noise, or as the levels reach further.
_TAIL = 0.05


def with_features(problem: Problem, goal: Goal, context: Context) -> Goal:
    """The goal, with the problem's thin features and the error that missing each may leave."""
    found = features.thin_features(problem, context, goal.readout.differentiates)
    found += thin_observables(problem, context)
    if not found:
        return goal
    size = np.full(prod(problem.shape), goal.size)
    walls = problem.nature.walls
    if problem.maturities is None and (seen := witness.plain_estimate(european(problem), context)):
        size = np.where(seen.spread > 0, np.abs(seen.value) + seen.spread, size)
    size = size + (walls.largest_payment if walls else 0.0)
    costs = (margins.FEATURE * (feature.share * size + feature.amount) for feature in found)
    return replace(goal, features=tuple(zip(found, costs, strict=True)))


def _against_plain_paths(answer: Answer, goal: Goal, context: Context) -> Answer:
    """A method that has gone astray on a user's equation is caught here, if it is far off."""
    problem = answer.problem
    if not (problem.scheme.traits.typed_in and witness.can_tell(problem)):
        return answer
    if not (seen := witness.plain_estimate(problem, context)):
        return answer
    error = np.zeros(prod(problem.shape))
    # Of a surface, only the last maturity is checked.
    last = slice(len(error) - len(seen.value), len(error))
    distance = np.abs(answer.value[last] - seen.value)
    error[last] = np.where(distance > answer.error[last] + seen.doubt, distance + seen.doubt, 0)
    worst = int(error[last].argmax())
    obstacle = (
        f"plain paths give {seen.value[worst]:.3g} ± {seen.doubt[worst]:.1g}, so "
        f"{answer.run.method} misses something; name another method"
    )
    return answer.raised(goal, goal.spread(answer.value, error), obstacle)


def audited(answer: Answer, goal: Goal, stops: Stops, context: Context) -> Answer:
    """Count what plain paths contradict, the tails beyond reach, and any breach of the bounds."""
    problem = answer.problem
    outputs = prod(answer.problem.shape)
    reach = answer.sight.reach
    price = answer.value[:outputs]
    answer = _against_plain_paths(answer, goal, context)
    if reach < tails.FARTHEST:
        alone = [(problem, stops)]
        if problem.maturities is not None:
            alone = [(part, part.stops()) for part in each_maturity(problem)]
        beyond = np.concatenate([tails.beyond(*part, reach) for part in alone])
        beyond = np.where(beyond > _TAIL * np.abs(price), answer.error[:outputs] + beyond, 0)
        obstacle = (
            f"much of the value lies over {reach:.1f} standard deviations out, which "
            f"{answer.run.method} does not reach; price a bounded payoff, or name another method"
        )
        answer = answer.raised(goal, goal.spread(answer.value, beyond), obstacle)
    low, high = bounds(problem)
    outside = np.maximum(low - price, price - high)
    outside = np.where(outside > answer.error[:outputs], margins.OUTSIDE * outside, 0)
    obstacle = "the value lies outside its no-arbitrage bounds; name another method"
    return answer.raised(goal, goal.spread(answer.value, outside), obstacle)


def bounds(problem: Problem) -> Limits:
    """What the price lies between, as far as every operation knows."""
    if problem.initial:
        return np.full(prod(problem.shape), -np.inf), np.full(prod(problem.shape), np.inf)
    if problem.maturities is not None:
        low, high = np.concatenate([bounds(part) for part in each_maturity(problem)], axis=1)
        return low, high
    maturity = float(problem.maturity)
    (*around, discounting) = problem.operations.each
    whole = problem.step(instant(last=True))._replace(model=problem.model, length=problem.maturity)
    limits = paid_at(whole, maturity, problem.model.facts().means(maturity))
    for operation in (*around[::-1], discounting):
        limits = operation.limits(whole, limits)
    return limits
