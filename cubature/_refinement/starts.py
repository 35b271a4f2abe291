"""Many initial states: in one backward pass where `Kolmogorov` serves, and else one by one."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from cubature._core import checks
from cubature._core.tracing import replaced
from cubature._core.types import Given
from cubature._methods.estimate import TooLarge
from cubature._methods.integration import NotFinite
from cubature._methods.kolmogorov import Kolmogorov, Unserved
from cubature._problem.problem import Problem, has_expired
from cubature._refinement.goal import Budget, Goal
from cubature._refinement.request import Entry, Request, Solved

_MOST = 5000  # each is a vector on the mesh


def checked(given: Given, problem: Problem) -> np.ndarray:
    names = problem.model.names
    starts = np.asarray(checks.number("starts", given, max_rank=2))
    starts = starts[:, None] if starts.ndim == len(names) == 1 else starts
    if starts.shape[1:] != (len(names),) or len(starts) > _MOST:
        raise ValueError(
            f"starts has shape {starts.shape}; pass up to {_MOST:,} rows, each with a value for "
            f"{', '.join(names)}."
        )
    low, high = problem.model.facts().ends(len(names)).bounds
    for row, i in np.argwhere((starts < low) | (starts > high))[:1]:
        raise ValueError(
            f"starts[{row}] has {names[i]} = {starts[row, i]:g}, outside the model's domain "
            f"({low[i]:g}, {high[i]:g}). Leave it out."
        )
    return starts


def alone(problem: Problem, start: np.ndarray) -> Problem:
    return replaced(problem, model=problem.model.started(start, problem.maturity))


def _together(
    request: Request, problem: Problem, goal: Callable[[Problem], Goal], budget: Budget
) -> Solved | None:
    named = isinstance(request.method, Kolmogorov)
    if not named and any(a is not None for a in (request.method, request.scheme, request.steps)):
        return None
    with contextlib.suppress(*() if named else (Unserved, NotFinite, TooLarge)):
        limit = replace(request, method=request.method or Kolmogorov())
        return limit.solve(problem, goal(problem), budget)
    return None


def solve(
    request: Request, problem: Problem, starts: np.ndarray, goal: Callable[[Problem], Goal]
) -> Solved:
    """Each entry gets a first axis for the starts. What misses is tried again alone."""
    budget = request.new_budget()
    walls = problem.nature.walls
    whole = None
    live = np.ones(len(starts), bool)
    if walls is not None:
        live = np.asarray(walls.outside(jnp.asarray(starts[:, 0]))) < 0
    if live.any() and not has_expired(problem):
        whole = _together(request, replaced(problem, starts=starts[live]), goal, budget)
    layout = goal(problem).readout.layout(problem)
    excess = np.full(len(starts), np.inf)
    tables = {key: np.empty((4, len(starts), *shape)) for key, shape in layout.items()}
    answer, paths = (whole.answer, whole.paths) if whole else (None, 0)
    if whole is not None:
        for key, table in tables.items():
            table[:, live] = whole.entries[key]
        ratios = ((e.error / e.allowed).reshape(live.sum(), -1) for e in whole.entries.values())
        # A method that was named would do no better for one start alone.
        excess[live] = np.hstack([*ratios]).max(axis=1) if request.method is None else 0.0
    for k in np.flatnonzero(excess > 1):
        part = replace(request, context=request.context.part(int(k), len(starts)))
        one = alone(problem, starts[k])
        found = part.solve(one, goal(one), request.new_budget())
        if not found.excess > excess[k]:
            answer = found.answer if answer is None or found.excess > 1 else answer
            for key, table in tables.items():
                table[:, k] = found.entries[key]
        paths += found.paths
    return Solved({key: Entry(*table) for key, table in tables.items()}, answer, paths)
