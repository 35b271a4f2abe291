"""From an initial law, the methods that hold values integrate them over many starts."""

from dataclasses import replace

import numpy as np

from cubature._methods.estimate import Key, TooLarge
from cubature._methods.kolmogorov import Kolmogorov, Unserved, require_served
from cubature._problem.initial import Cloud
from cubature._problem.problem import Problem, has_expired
from cubature._refinement import batches, choice, margins
from cubature._refinement.goal import Budget, Goal
from cubature._refinement.request import Entry, Request, Solved

# Starts that are solved one by one take Gauss rules of these sizes, up to so many points in all.
_GAUSS = 3, 5, 8, 12, 18, 27, 40
_MOST_ALONE = 150
# A law with no more points than this is always taken point by point.
_FEW_ATOMS = 16
# One pass on a line gives these even rules at little cost. In the plane it takes Gauss's.
_EVEN = [2**k + 1 for k in range(4, 13)]
_MOST_TOGETHER = 4100
# What starts of less weight than this add is counted as error, since a rule ends there.
_FAINT = 1e-12
COARSE = "the rule for the initial law is too coarse; raise tol, or name Sobol(samples)"


def _is_one_pass(request: Request, problem: Problem, goal: Goal) -> bool:
    named = request.steps is not None or request.scheme is not None
    if named or not isinstance(request.method, Kolmogorov | None) or has_expired(problem):
        return False
    try:
        require_served(replace(problem, initial=None), goal.readout)
    except Unserved:
        return False
    return fits_one_mesh(problem)


def fits_one_mesh(problem: Problem) -> bool:
    """Whether the tails of any initial law are light enough for that."""
    law = problem.initial
    return law is None or batches.fit_one_mesh(problem, law.even(_EVEN[0]).points.T)


def is_needed(request: Request, problem: Problem, goal: Goal) -> bool:
    """Otherwise the paths themselves start from the law."""
    law = problem.initial
    if law is None:
        return False
    if has_expired(problem):
        return True
    if problem.mean_field:
        return False
    if request.method is not None:
        return not request.method._takes_law(problem, goal.readout)
    atoms = np.inf if law.axes else len(law.rule(1).weights)
    if _is_one_pass(request, problem, goal) and (law.axes or atoms <= _MOST_TOGETHER):
        return True
    on_lattice = choice.takes_lattice(problem, request.scheme, None)
    on_lattice = on_lattice and choice.needs_lattice(problem, goal, request.context)
    return problem.needs_induction or on_lattice or atoms <= _FEW_ATOMS


def _over(
    request: Request, problem: Problem, goal: Goal, cloud: Cloud, dropped: float
) -> tuple[Solved, np.ndarray]:
    """The integral by this rule, and what its faintest starts and a `dropped` mass might add."""
    starts, weights = cloud
    readout = goal.readout
    # The starts' errors add up to half of the tolerance, and light ones may have more.
    shares = np.maximum(1, 1 / (len(weights) * np.maximum(np.abs(weights), _FAINT))) / 4

    def goal_of(some: Problem) -> Goal:
        if some.starts is None:
            (own,) = np.nonzero(np.equal(starts.T, some.model.start()).all(axis=1))
            return goal.scaled(shares[own].min() if len(own) else 1 / 4)
        places = {x.tobytes(): k for k, x in enumerate(starts.T.copy())}
        own = np.array([places[x.tobytes()] for x in some.starts])

        def allowed(values: np.ndarray) -> np.ndarray:
            parts = readout.split(some, values).values()
            mixed = np.concatenate([np.tensordot(weights[own], a, 1).ravel() for a in parts])
            each = readout.split(problem, goal.allowed(mixed)).values()
            return np.concatenate([np.multiply.outer(shares[own], a).ravel() for a in each])

        return replace(goal, allowed=allowed, tol=goal.tol / 4)

    each = batches.over_starts(request, problem, starts.T.copy(), goal_of)
    faint = np.abs(weights) * (np.abs(weights) < _FAINT)
    entries: dict[Key, Entry] = {}
    for key, (value, error, stderr, allowed) in each.entries.items():
        mixed = (np.tensordot(np.abs(weights), a, 1) for a in (error, stderr, allowed))
        entries[key] = Entry(np.tensordot(weights, value, 1), *mixed)
    values = np.hstack([np.reshape(e.value, (len(weights), -1)) for e in each.entries.values()])
    tails = faint @ np.abs(values) + dropped * np.ptp(values[np.abs(weights) >= dropped], axis=0)
    return each._replace(entries=entries), tails


def solved(request: Request, problem: Problem, goal: Goal, budget: Budget) -> Solved:
    """By ever finer rules, until they agree."""
    law = problem.initial
    assert law is not None
    is_one_pass = _is_one_pass(request, problem, goal)
    rules = map(law.rule, _GAUSS)
    if is_one_pass and law.size == 1 and not law.is_stationary:
        rules = map(law.even, _EVEN)
    problem = replace(problem, initial=None)
    most = _MOST_TOGETHER if is_one_pass else _MOST_ALONE
    best = None
    value = change = np.full(1, np.inf)
    paths = 0
    for cloud in rules:
        if len(cloud.weights) > most:
            break
        found, tails = _over(request, problem, goal, cloud, law.blocks[0].dropped)
        paths += found.paths
        table = np.hstack([np.reshape(e, (len(e), -1)) for e in found.entries.values()])
        earlier = change
        change = np.abs(table[0] - value) if law.axes else 0 * tails
        value = table[0]
        of_rule = margins.HALVED * np.maximum(change, earlier / margins.LUCK if law.axes else 0)
        table[1] += of_rule + tails
        table[3] = goal.allowed(value) * (found.answer.slack if found.answer else 1.0)
        answer = found.answer
        is_to_blame = np.any(of_rule + tails > table[3] / 2)
        if answer and is_to_blame:
            answer = replace(answer, obstacle=COARSE)
        entries = {key: Entry(*part) for key, part in goal.readout.split(problem, table).items()}
        best = Solved(entries, answer, paths)
        if not (law.axes and is_to_blame and np.any(of_rule >= table[1] / 2)):
            break
    if best is None:
        raise TooLarge(
            f"initial needs {len(cloud.weights):,} starts, and this method takes up to {most:,}. "
            "Pass fewer points, or name Sobol(samples)."
        )
    budget.paths += paths
    return best


def solve(request: Request, problem: Problem, goal: Goal, budget: Budget) -> Solved:
    """As `Request.solve`, for a problem that may have an initial law."""
    if is_needed(request, problem, goal):
        return solved(request, problem, goal, budget)
    return request.solve(problem, goal, budget)
