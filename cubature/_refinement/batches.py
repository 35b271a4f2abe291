"""Many maturities, or many starts: in one pass where that serves, and else one by one."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from cubature._core import checks
from cubature._core.types import Given
from cubature._methods.estimate import TooLarge
from cubature._methods.integration import NotFinite
from cubature._methods.kolmogorov import Kolmogorov, Unserved
from cubature._problem.problem import Problem, has_expired, started_at
from cubature._refinement import choice
from cubature._refinement.goal import Budget, Goal
from cubature._refinement.request import Entry, Request, Solved

_GoalOf: TypeAlias = Callable[[Problem], Goal]
_Solve: TypeAlias = Callable[[Request, Problem, Goal, Budget], Solved]

# Memory sets both limits. Each maturity takes steps of its own and keeps a law, and each start is a
# vector on the mesh.
MAX_MATURITIES = 2000
_MAX_STARTS = 5000

# One mesh serves starts that lie up to so many deviations apart. From some hundred times that, an
# element is so wide that no mass leaves its nodes, and all degrees agree on a wrong value.
_WIDEST = 1e5

# A break within this share of the last maturity from another falls on it, but for rounding.
_SAME = 1e-11


def _retried(
    request: Request,
    excess: np.ndarray,
    alone: Callable[[int], Problem],
    goal: _GoalOf,
    budget: Callable[[], Budget],
    solve: _Solve = Request.solve,
) -> tuple[dict[int, Solved], int]:
    """Solve alone each member of a batch whose `excess` is over 1. It is infinite if none is known.

    Returns the answers that are no worse, by their numbers, and the paths that all of them took.
    """
    better = {}
    paths = 0
    for k in np.flatnonzero(excess > 1).tolist():
        part = replace(request, context=request.context.part(k, len(excess)))
        problem = alone(k)
        found = solve(part, problem, goal(problem), budget())
        paths += found.paths
        if not found.excess > excess[k]:
            better[k] = found
    return better, paths


# Maturities


def _in_one_forward_pass(
    request: Request, last: Problem, times: np.ndarray, goal: _GoalOf, budget: Budget
) -> Solved | None:
    if len(times) < 2 or request.steps is not None or last.initial:
        return None
    if not choice.has_one_pass(last, request.scheme, request.method):
        return None
    # Each price's derivative moves its own maturity, which would move such a break for the later.
    shares = times / times[-1]
    is_on_break = np.abs(last.stops(resolve=True).breaks[:, None] - shares) < _SAME
    if is_on_break.any() and any("maturity" in key for key in goal(last).readout.layout(last)):
        return None
    # Unless a method is named, half of the budget is kept for other methods to try.
    with contextlib.suppress(NotFinite, TooLarge), budget.sparing(0 if request.method else 0.5):
        problem = replace(last, maturities=shares)  # type: ignore[arg-type]
        return request.solve(problem, goal(problem), budget)
    return None


def over_maturities(
    request: Request,
    last: Problem,
    posed: Callable[[float], Problem],
    times: np.ndarray,
    goal: _GoalOf,
    solve: _Solve,
) -> list[Solved]:
    """A row for each of the increasing `times`, of which `last` has the last.

    They share one budget, and the first row counts the paths of all.
    """
    budget = request.new_budget()
    live = np.flatnonzero(times > 0).tolist()
    rows = {}
    excess = np.full(len(times), np.inf)
    together = _in_one_forward_pass(request, last, times[live], goal, budget)
    if together is not None:
        rows = {k: together.with_entries(itemgetter(i)) for i, k in enumerate(live)}
        excess[live] = [row.excess for row in rows.values()]

    def alone(k: int) -> Problem:
        return last if k == len(times) - 1 else posed(times[k])

    better, paths = _retried(request, excess, alone, goal, lambda: budget, solve)
    rows |= better
    if together is not None:
        paths += together.paths
    return [rows[k]._replace(paths=paths if k == 0 else 0) for k in range(len(times))]


# Starts


def checked_starts(given: Given, problem: Problem) -> np.ndarray:
    names = problem.model.names
    starts = np.asarray(checks.number("starts", given, max_rank=2))
    if starts.ndim == len(names) == 1:
        starts = starts[:, None]
    if starts.shape[1:] != (len(names),) or len(starts) > _MAX_STARTS:
        raise ValueError(
            f"starts has shape {starts.shape}; pass up to {_MAX_STARTS:,} rows, each with a value "
            f"for {', '.join(names)}."
        )
    low, high = problem.model.facts().ends(len(names)).bounds
    outside = np.argwhere((starts < low) | (starts > high))
    if len(outside):
        row, i = outside[0]
        raise ValueError(
            f"starts[{row}] has {names[i]} = {starts[row, i]:g}, outside the model's domain "
            f"({low[i]:g}, {high[i]:g}). Leave it out."
        )
    return starts


def fit_one_mesh(problem: Problem, starts: np.ndarray) -> bool:
    """Whether these lie near enough to each other, for how far the noise takes the middle one."""
    middle = np.quantile(starts, 0.5, axis=0, method="nearest")
    noise = np.asarray(problem.model.during(0.0, 0.0).diffusion(0.0, jnp.asarray(middle)))
    width = np.linalg.norm(np.nan_to_num(noise), axis=1) * np.sqrt(problem.maturity)
    return bool(np.all(np.ptp(starts, axis=0) <= _WIDEST * np.maximum(width, np.abs(middle) / 10)))


def _in_one_backward_pass(
    request: Request, problem: Problem, starts: np.ndarray, goal: _GoalOf
) -> Solved | None:
    """Only `Kolmogorov` has one. If it was named, its refusal stands."""
    if not len(starts) or has_expired(problem) or not fit_one_mesh(problem, starts):
        return None
    problem = replace(problem, starts=starts)
    if isinstance(request.method, Kolmogorov):
        return request.solve(problem, goal(problem), request.new_budget())
    if all(named is None for named in (request.method, request.scheme, request.steps)):
        with contextlib.suppress(Unserved, NotFinite, TooLarge):
            by_limit = replace(request, method=Kolmogorov())
            return by_limit.solve(problem, goal(problem), request.new_budget())
    return None


def over_starts(request: Request, problem: Problem, starts: np.ndarray, goal: _GoalOf) -> Solved:
    """Each entry gets a first axis for the starts. One that is solved alone has its own budget."""
    walls = problem.nature.walls
    is_live = np.ones(len(starts), bool)
    if walls is not None:
        is_live = np.asarray(walls.outside(walls.watched(jnp.asarray(starts.T)))) < 0
    layout = goal(problem).readout.layout(problem)
    tables = {key: np.empty((len(Entry._fields), len(starts), *layout[key])) for key in layout}
    excess = np.full(len(starts), np.inf)
    answer = None

    together = _in_one_backward_pass(request, problem, starts[is_live], goal)
    if together is not None:
        answer = together.answer
        for key, table in tables.items():
            table[:, is_live] = together.entries[key]
        ratios = [
            (e.error / e.allowed).reshape(is_live.sum(), -1) for e in together.entries.values()
        ]
        # A method that was named would do no better for one start alone.
        excess[is_live] = np.hstack(ratios).max(axis=1) if request.method is None else 0.0

    def alone(k: int) -> Problem:
        return started_at(problem, starts[k])

    better, paths = _retried(request, excess, alone, goal, request.new_budget)
    for k, found in better.items():
        for key, table in tables.items():
            table[:, k] = found.entries[key]
        # An answer that has missed explains the warning.
        if answer is None or found.excess > 1:
            answer = found.answer
    if together is not None:
        paths += together.paths
    return Solved({key: Entry(*table) for key, table in tables.items()}, answer, paths)
