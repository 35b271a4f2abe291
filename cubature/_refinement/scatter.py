"""The error of a sample that shows no scatter.

If N paths all pay alike, an event that pays otherwise may still have a chance of some 5 / N. That
is ruled out only where the payment is an analytic function of the path, since such a function is
constant if it is so on a random sample. So what counts is whether chance decides any switch: a
kink, a jump or a barrier.
"""

from math import prod

import numpy as np

from cubature._graph.expression import Roughness
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate
from cubature._models.charts import column
from cubature._models.survey import SamplePaths
from cubature._payoffs.vanilla import Vanilla
from cubature._problem import landscape
from cubature._problem.problem import Problem
from cubature._refinement import audit, margins, witness
from cubature._refinement.goal import Goal, Run
from cubature._refinement.policy import OwnError

# An event that N paths expect this often is missed by all of them with the chance 1 - CONFIDENCE.
_MISSED = -np.log(1 - margins.CONFIDENCE)
_CAUSE = (
    "every sampled path paid the same, so a rare event that pays otherwise may have been missed; "
    "raise budget or samples, or make the event likelier by a change of measure"
)


def _is_constant(values: np.ndarray) -> bool:
    """Along the last axis, which holds the paths."""
    return bool(np.all(np.ptp(values, axis=-1) <= margins.ROUNDING * np.abs(values).max(axis=-1)))


def _is_still(estimate: Estimate, goal: Goal) -> np.ndarray:
    rounding = goal.rounding(np.asarray(estimate.value))
    if estimate.replicates is None:
        # A variance that is taken from the paths' squares keeps only half of the digits.
        rounding = rounding + np.abs(estimate.value) * np.sqrt(margins.ROUNDING / estimate.paths)
    return np.asarray(estimate.stderr) <= rounding


def _payoff_may_switch(problem: Problem, paths: SamplePaths | None) -> bool:
    """Whether chance may decide a switch of the payoff, or one of the model that it feels."""
    claim = problem.claim
    rough_payoff = claim.kinks.roughness < Roughness.SMOOTH
    rough_model = problem.scheme.traits.roughness < Roughness.SMOOTH
    is_averaged = claim.average.size and not claim.average.by_date
    if is_averaged or problem.nature.roughness < Roughness.SMOOTH:
        return True
    if paths is None or claim.average.by_date:
        return rough_payoff or rough_model
    if rough_model:
        # Only a payoff that reads no state is sure not to feel the model's switches.
        return any(node.reads for node in landscape.payoff(claim, problem.dim).graph.outputs)
    if not rough_payoff:
        return False
    final = paths.states[-1]
    shows_all = claim.kinks.located or claim.kinks.along_axes
    return not (shows_all and _is_constant(np.asarray(claim.gaps(0, final, final[:0]))))


def _starts_knocked_out(problem: Problem) -> bool:
    walls = problem.nature.walls
    knocks_in = any(operation.as_difference() for operation in problem.operations.each)
    if walls is None or not walls.continuous or knocks_in:
        return False
    return bool(np.all(walls.outside(walls.watched(column(problem.model.start()))) >= 0))


def _stake(problem: Problem, goal: Goal, context: Context) -> np.ndarray:
    """By output, how much more or less than the sampled paths an unseen one may pay."""
    nothing = np.zeros(prod(problem.shape))
    paths = context.pilot(problem).fine
    walls = problem.nature.walls
    if problem.initial:
        # Plain paths start from one point, and say nothing of the others.
        return nothing + (np.inf if walls or _payoff_may_switch(problem, None) else 0.0)
    if _starts_knocked_out(problem) or (paths is not None and _is_constant(paths.states)):
        return nothing
    if _payoff_may_switch(problem, paths):
        low, high = audit.bounds(problem)
        # A call has no bound, but it grows only as the state does.
        unbounded = goal.size if isinstance(problem.claim, Vanilla) else np.inf
        stake = np.where(np.isfinite(high - low), high - low, unbounded)
    elif walls is not None and paths is not None:
        final = paths.states[-1]
        stake = np.abs(problem.claim.value(final, final[:0])).max(axis=1) + walls.largest_payment
    else:
        return nothing if walls is None else nothing + np.inf
    if (plain := witness.plain_estimate(problem, context)) is None:
        return stake
    # Where single paths do differ, replicates agree because each puts as many points on either side
    # of a jump, or because smoothing has integrated all that varies.
    differ = plain.span > margins.ROUNDING * (np.abs(plain.value) + goal.size)
    return np.where(differ, 0.0 if problem.smooth else plain.span, stake)


def with_unseen_events(
    own: OwnError,
    problem: Problem,
    goal: Goal,
    levels: list[Run],
    estimates: list[Estimate],
    context: Context,
) -> OwnError:
    """A sampler's error, with what those of its levels that show no scatter may have missed."""
    outputs = prod(problem.shape)
    still = np.array([_is_still(estimate, goal) for estimate in estimates])
    if not still[:, :outputs].any():
        return own
    if problem.smooth and problem.one_step_is_exact and levels[-1].grid.steps == 1:
        # Smoothing has followed the whole path across the kink.
        return own
    if not (stake := _stake(problem, goal, context)).any():
        return own
    paths = np.array([estimate.paths for estimate in estimates])[:, None]
    # One path in N that pays J more leaves a standard error of J / N. So a level that has seen the
    # event tells the others its size.
    seen = (own.noise * paths).max(axis=0)
    noise = np.where(still & (not problem.smooth), _MISSED * seen / paths / own.cover, own.noise)
    missed = np.where(still[:, :outputs].all(axis=0), _MISSED * stake / paths.max(), 0.0)
    common = goal.spread(np.asarray(estimates[-1].value), missed)
    is_worst = np.any(common > goal.allowed(np.asarray(estimates[-1].value)))
    return own._replace(noise=noise, common=common, cause=_CAUSE if is_worst else "")
