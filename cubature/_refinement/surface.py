"""Several maturities: in one forward pass where that serves, and else one by one."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter

import numpy as np

from cubature._core.tracing import replaced
from cubature._methods.estimate import TooLarge
from cubature._methods.integration import NotFinite
from cubature._problem.problem import Problem
from cubature._refinement import choice
from cubature._refinement.goal import Budget, Goal
from cubature._refinement.request import Request, Solved

MAX_MATURITIES = 2000  # each takes steps of its own, and keeps a law
_SAME = 1e-11  # of the last maturity; a break this close to another falls on it


def _in_one_pass(
    request: Request,
    last: Problem,
    times: np.ndarray,
    goal: Callable[[Problem], Goal],
    budget: Budget,
) -> list[Solved]:
    """A row per maturity, or none."""
    problem = replaced(last, maturities=times / times[-1])
    if request.steps is not None or not choice.has_one_pass(last, request.scheme, request.method):
        return []
    # Each price's derivative moves its own maturity, which would move such a break for the later.
    on_break = np.abs(last.stops(resolve=True).breaks[:, None] - times / times[-1]) < _SAME
    if on_break.any() and any("maturity" in key for key in goal(last).readout.layout(last)):
        return []
    with contextlib.suppress(NotFinite, TooLarge), budget.sparing(0 if request.method else 0.5):
        whole = request.solve(problem, goal(problem), budget)
        first, *others = (whole.with_entries(itemgetter(i)) for i in range(len(times)))
        return [first, *(row._replace(paths=0) for row in others)]
    return []


def solve(
    request: Request,
    last: Problem,
    posed: Callable[[float], Problem],
    times: np.ndarray,
    goal: Callable[[Problem], Goal],
) -> list[Solved]:
    """For increasing `times`, of which `last` has the last. What misses is tried again alone."""
    live = times[times > 0]
    budget = request.new_budget()
    rows = _in_one_pass(request, last, live, goal, budget) if len(live) > 1 else []
    shared = dict(zip(live, rows, strict=False))
    found = []
    for number, t in enumerate(times):
        row = shared.get(t)
        if row is None or row.excess > 1:
            problem = last if t == times[-1] else posed(t)
            part = replace(request, context=request.context.part(number, len(times)))
            alone = part.solve(problem, goal(problem), budget)
            tried = [alone] if row is None else [alone, row]
            row = min(tried, key=lambda row: row.excess)._replace(paths=sum(r.paths for r in tried))
        found.append(row)
    return found
