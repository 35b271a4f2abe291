"""The method that `price` uses when none is named."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from cubature._core.tracing import frozen, replaced
from cubature._core.types import Given
from cubature._graph.expression import Roughness
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import TooLarge
from cubature._methods.integration import NotFinite
from cubature._methods.kolmogorov import Kolmogorov, Unserved
from cubature._methods.lattice import Lattice
from cubature._methods.regression import Regression
from cubature._methods.sampling import Sampler, Sobol
from cubature._methods.tree import Tree
from cubature._models.facts import Followed
from cubature._models.piecewise import integral
from cubature._payoffs.vanilla import Vanilla
from cubature._problem.advice import LATTICE_DIM, RECOMBINED_DIM, regresses
from cubature._problem.grid import Stops
from cubature._problem.problem import Problem, unseen_by_operations, variants
from cubature._refinement import audit, limit, margins
from cubature._refinement.goal import USUAL_WORK, Answer, Budget, Goal, Run
from cubature._refinement.lattice import default_lattice
from cubature._refinement.recombination import default_recombination
from cubature._refinement.refiner import Refiner
from cubature._refinement.runs import RunRecord, policy_for
from cubature._schemes.base import AbstractScheme
from cubature._schemes.classical import Strang

# Beyond so many dimensions recombination is slower than Sobol points.
_LOW = 3
# These samples and replicates take milliseconds a step, and give a steady stderr.
_FIRST_SAMPLES = 2**16
_REPLICATES = 16
# A step of a user's equation may cost ten times as much, so it starts with fewer.
_FIRST_TYPED = 2**13
# Compiling a lattice for a user's equation with three states takes about as long as this much work.
_COMPILING = USUAL_WORK / 3
# A Gauss-Hermite product rule with up to so many nodes is quicker than Sobol points.
_MOST_NODES = 4e5
# Recombination reaches this share of the spot where a lattice has struggled.
_RECOMBINED = 1e-5
# No method that takes steps gets closer than this share of the spot within a budget.
_BEYOND_STEPS = 1e-8
# Beyond three dimensions, recombination gets through so many dates of exercise in minutes.
_FEW_DATES = 3
# With fewer samples, a rule's own noise would pass for the bias of the steps.
FIRST_REGRESSION = Regression(2**16)


def takes_lattice(
    problem: Problem, scheme: AbstractScheme | None, method: AbstractMethod | None
) -> bool:
    """Whether the model's own factors on a lattice, or their limit, are named or may be tried."""
    named = method is None or isinstance(method, Lattice | Kolmogorov)
    return (
        named
        and problem.dim <= LATTICE_DIM
        and scheme in (None, Strang())
        and not (problem.mean_field or problem.nature.only_paths)
    )


def has_one_pass(
    problem: Problem, scheme: AbstractScheme | None, method: AbstractMethod | None
) -> bool:
    """Whether the law on a lattice is the way to price this problem at several maturities."""
    quadrature = method is None and problem.one_step_is_exact
    return problem.of_final_state and not quadrature and takes_lattice(problem, scheme, method)


def unseen_by_paths(problem: Problem, order: int, context: Context) -> dict[str, str]:
    """The names by which trees and samplers miss a break of the coefficients, and why."""

    def reach() -> np.ndarray | None:
        is_known = not context.staged and frozen((problem.model, problem.maturity)) is not None
        return context.pilot(problem).reach if is_known else None

    by_flows = not all(variant.stepper.scheme.ito for variant in problem.scheme.variants)
    discounted = problem.discounting.random
    paths = Followed(problem.maturity, by_flows, discounted, reach)
    return problem.model.facts().unseen_by_paths(order, paths)


def needs_lattice(problem: Problem, goal: Goal, context: Context) -> bool:
    """Other methods take one maturity at a time, and miss some derivatives."""
    names = goal.readout.names(problem)
    model = problem.model
    deep = goal.readout.second_order - set(model.parameters.roles.initial)
    if problem.maturities is not None or (problem.nature.free_boundary and deep):
        return True
    if names and any(each.order < 3 for each in unseen_by_operations(problem, lattice=False)):
        return True
    if names and names & unseen_by_paths(problem, 1, context).keys():
        return True
    if names and goal.readout.second_order & unseen_by_paths(problem, 2, context).keys():
        return True
    return bool(names and names & model.facts().undefined_derivatives(along_paths=True).keys())


def _has_few_dates(problem: Problem) -> bool:
    return not problem.nature.continuous and problem.nature.dates.count <= _FEW_DATES


def needs_regression(problem: Problem) -> bool:
    """Whether no other method would get through its dates of exercise."""
    can_recombine = _has_few_dates(problem) and problem.dim <= RECOMBINED_DIM
    return regresses(problem) and problem.dim > LATTICE_DIM and not can_recombine


def _require_dates(problem: Problem, steps: Given | None) -> None:
    is_large = problem.nature.free_boundary and problem.dim > LATTICE_DIM
    if not is_large or regresses(problem) or _has_few_dates(problem) or steps is not None:
        return
    cure = "Price one strike at a time"
    if problem.is_american:
        cure = "Name dates of exercise, as in Bermudan(payoff, exercises=50)"
    raise TooLarge(
        f"the state has {problem.dim} dimensions, and the lattice serves up to {LATTICE_DIM}. "
        f"Beyond those, early exercise is priced by Regression. {cure}."
    )


def solve(
    problem: Problem,
    goal: Goal,
    budget: Budget,
    stops: Stops,
    context: Context,
    steps: Given | None = None,
    scheme: AbstractScheme | None = None,
) -> Answer:
    """Try these in turn, those that serve the problem, until one meets the tolerance.

    1. A quadrature rule, if one step is exact.
    2. `Kolmogorov`, unless a scheme or steps are named.
    3. For a user's equation with three states, Sobol points while the budget looks enough for them.
    4. The lattice, in up to three dimensions.
    5. `Regression`, for a `Bermudan` in more.
    6. Sobol points, or recombination for backward induction and for few dimensions.

    `problem` has the named `scheme`, or else Ninomiya and Victoir's.
    """
    _require_dates(problem, steps)
    answers: list[Answer] = []
    for answer in _tried(problem, goal, budget, stops, context, steps, scheme):
        answers.append(answer)
        if not goal.excess(answer).any():
            return answer
    best = min(answers, key=lambda answer: goal.excess(answer).max())
    blamed = best if isinstance(best.run.method, Kolmogorov) else answers[-1]
    return replace(best, obstacle=blamed.obstacle)


def _tried(
    problem: Problem,
    goal: Goal,
    budget: Budget,
    stops: Stops,
    context: Context,
    steps: Given | None,
    scheme: AbstractScheme | None,
) -> Iterator[Answer]:
    """The methods that take steps are audited for what they cannot see."""
    featured = cache(lambda: audit.with_features(problem, goal, context))

    def audited(answer: Answer) -> Answer:
        return audit.audited(answer, featured(), stops, context)

    doubted = False
    # A rule's nodes could miss a thin feature.
    plain = steps is None and problem.one_step_is_exact and not problem.initial
    plain = plain and not featured().features
    if quick := plain and _by_quadrature(problem, goal, budget, stops, context):
        doubted = True
        yield audited(quick)
    if steps is None and scheme is None:
        solved = None
        with contextlib.suppress(Unserved, NotFinite, TooLarge), budget.sparing(0.5):
            solved = limit.answer(problem, goal, budget, Kolmogorov(), context, named=False)
        if solved is not None:
            yield solved
            if goal.excess(solved).max() * goal.tol < _BEYOND_STEPS * goal.size:
                return
    goal = featured()
    if regresses(problem) and problem.dim > LATTICE_DIM and not goal.readout.second_order:
        slack = slack_of(FIRST_REGRESSION, goal)
        loose = goal.scaled(slack)
        regressed = Refiner(problem, loose, budget, FIRST_REGRESSION, True, context)
        with budget.sparing(0.0 if needs_regression(problem) else 0.5):
            answer = audit.audited(regressed.solve(stops, steps), loose, stops, context)
        yield replace(answer, slack=slack)
        if needs_regression(problem):
            return
    method = _first_method(problem, goal, steps)
    slack = slack_of(method, goal)
    last = problem
    if isinstance(method, Sobol) and _better_unsmoothed(problem, goal, doubted):
        last = replaced(problem, smooth=False)
    elif isinstance(method, Sobol) and problem.smooth and not problem.one_step_is_exact:
        is_gaussian = all(each.stepper.sampled.normals for each in problem.scheme.variants)
        last = replaced(problem, samples_pieces=is_gaussian)
    refiner = cache(lambda: Refiner(last, goal.scaled(slack), budget, method, True, context))

    def by_last_method(on_trial: bool) -> Answer:
        answer = refiner().solve(stops, steps, on_trial)
        return replace(audit.audited(answer, goal.scaled(slack), stops, context), slack=slack)

    if takes_lattice(problem, scheme, None) and not problem.initial:
        is_needed = needs_lattice(problem, goal, context)
        has_rival = _has_dear_lattice(problem, steps) and not is_needed
        spent_before = budget.spent
        if has_rival:
            with contextlib.suppress(NotFinite, TooLarge):
                trial = by_last_method(on_trial=True)
                yield trial
        split = problem.with_scheme(Strang())
        found = None
        # A lattice also holds states that no path reaches, where a coefficient may be undefined.
        # But a driver's solution that blows up there would take minutes to do so again.
        passed = [TooLarge] if problem.nature.driven else [NotFinite, TooLarge]
        # Sobol points that have got through half of the budget are the better use of the rest.
        if not has_rival or budget.left > max(_COMPILING, budget.spent - spent_before):
            first = default_lattice(split, goal, context)
            on_lattice = Refiner(split, goal, budget, first, True, context)
            with contextlib.suppress(*([] if is_needed else passed)):
                if not has_rival or on_lattice.is_affordable(stops):
                    found = on_lattice.solve(stops, steps)
        if found is not None:
            yield audited(found)
            if is_needed or not goal.excess(found).any() or _suits_lattice(found, goal, steps):
                return
    yield by_last_method(on_trial=False)


def slack_of(method: AbstractMethod, goal: Goal) -> float:
    """With no `tol`, a sampler may stop a digit short, and two bounds one more."""
    if isinstance(method, Regression):
        return goal.sampled_slack**2
    return goal.sampled_slack if isinstance(method, Sampler) else 1.0


def _has_dear_lattice(problem: Problem, steps: Given | None) -> bool:
    """Whether Sobol points are a lattice's rival: on a user's equation with three states."""
    is_large = problem.scheme.traits.typed_in and len(problem.model.names) == LATTICE_DIM
    return is_large and steps is None and not problem.needs_induction


def _suits_lattice(answer: Answer, goal: Goal, steps: Given | None) -> bool:
    """Whether no other method would do better: the steps are at fault, or the digits are many."""
    precise = answer.own.max() < _RECOMBINED * goal.size
    return bool(steps is not None or precise or answer.own.max() < answer.error.max() / 2)


def _first_method(problem: Problem, goal: Goal, steps: Given | None) -> AbstractMethod:
    low = max(problem.dim, problem.model.noises) <= _LOW
    forwards = not problem.needs_induction
    sampled = not low or problem.nature.walls or (problem.one_step_is_exact and steps is None)
    sampled = sampled or bool(problem.nature.only_paths)
    needs_particles = problem.nature.pays or bool(goal.worth_resolving())
    if problem.mean_field:
        sampled = sampled or needs_particles
    else:
        sampled = sampled or _has_dear_lattice(problem, steps) or bool(problem.initial)
    traits = problem.scheme.traits
    samples = _FIRST_TYPED if traits.typed_in and not problem.mean_field else _FIRST_SAMPLES
    sobol = Sobol(samples, _REPLICATES, time_reversal=not traits.commuting)
    if sampled and forwards:
        return sobol
    method = default_recombination(problem, goal.readout, goal.tol)
    try:
        for _, variant in variants(problem):
            method._reduction(variant)
    except TooLarge:
        # The scheme may have too many branches.
        if forwards:
            return sobol
    return method


def _better_unsmoothed(problem: Problem, goal: Goal, doubted: bool) -> bool:
    """Whether a sampler should leave the last step alone, which only a plain price allows.

    A kink costs more to smooth than it saves in noise, unless that step is the only one. And
    smoothing that is `doubted`, or that misses a kink, has an error which no `stderr` shows.
    """
    claim = problem.claim
    costly = (
        bool(problem.nature.walls or claim.kinks.roughness == Roughness.KINK)
        and not problem.one_step_is_exact
    )
    unsafe = not claim.kinks.located or (doubted and not isinstance(claim, Vanilla))
    return not goal.readout.differentiates and (costly or unsafe)


def _rules(problem: Problem, stops: Stops) -> list[Run]:
    """Ever finer Gauss-Hermite rules, where one step is exact and leaves a smooth integrand."""
    claim = problem.claim
    normals = max(v.stepper.on_tree.normals for v in problem.scheme.variants)
    smooth = isinstance(claim, Vanilla) or claim.kinks.roughness == Roughness.SMOOTH
    if not problem.one_step_is_exact or not (smooth or (normals == 1 and claim.kinks.located)):
        return []
    free = normals * stops.pieces
    if problem.smooth:
        free -= 1
    if free:
        counts = (8, 12, 16, 24, 32, 48) if free > 2 else (24, 48, 96, 192)
        return [Run(stops.level(1), Tree(n)) for n in counts if n**free <= _MOST_NODES]
    # No normal is left to refine. Smoothing is exact for a vanilla; a second step checks the rest.
    check = [] if isinstance(claim, Vanilla) else [Run(stops.level(2), Tree(64))]
    return [*check, Run(stops.level(1), Tree())]


def _by_quadrature(
    problem: Problem, goal: Goal, budget: Budget, stops: Stops, context: Context
) -> Answer | None:
    rules = _rules(problem, stops)
    answer = None
    earlier = np.zeros(1)
    exact = len(rules) == 1 and rules[0].method == Tree()
    runs = RunRecord(policy_for(Tree(), problem, goal.readout, True, context), budget)
    for coarse, fine in zip(rules, rules if exact else rules[1:], strict=False):
        before, after = runs([coarse, fine])
        value = np.asarray(after.value)
        change = np.abs(after.value - before.value)
        # The lognormal's exponent is rounded too, in proportion to its variance.
        variance = np.max(integral(problem.model.parameters.sigma, problem.maturity, 2))
        error = margins.HALVED * np.maximum(change, earlier / margins.LUCK)
        error = error + goal.rounding(value) * (1 + variance)
        sight = policy_for(fine.method, problem, goal.readout, True, context).sight(fine, after)
        answer = Answer(
            problem,
            value,
            error,
            own=error,
            stderr=np.zeros_like(value),
            order=np.full_like(value, np.nan),
            run=fine,
            estimate=after,
            sight=sight,
        )
        if not goal.excess(answer).any():
            break
        earlier = change
    return answer
