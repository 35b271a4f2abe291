"""Refine spectral elements until every number of a question is within its tolerance.

A round solves twice: with the method's degree, and with two less and rougher steps. Their distance
is the error of the second, and so bounds that of the first. The adjoint then says which elements
to split. A third solve measures the error of the ends, and moves out those that have too much.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from math import prod
from typing import NamedTuple, Protocol

import numpy as np

from cubature._core import blas
from cubature._core.types import PyTree
from cubature._methods.estimate import TooLarge
from cubature._methods.integration import NotFinite
from cubature._methods.kolmogorov import Line, Timing
from cubature._refinement import margins
from cubature._refinement.goal import USUAL_WORK, Budget, Tolerances
from cubature._refinement.limit import ends

# Units of work, as measured: for a node in a solve, a solve's overhead, and a node's factorisation.
_NODE = 0.22
_SOLVE = 120.0
_FACTOR = (1.0, 10.0)
_CHECK = 0.2  # of the work of a run and its check, for each further solve by the lower degree
_MOST_NODES = 100_000  # a round then takes several seconds, and up to 3 GB
_MOST_STAGES = 6e7  # nodes times stages, which the adjoint keeps twice: a gigabyte
_AIM = ends.OF_ELEMENTS
_POLLUTED = 1e-3  # of the worst element's error; less may be only the echo of that
_EXPLAINED = 2.0  # times the distance that the highest modes add, if the steps have no part in it
_CORNERED = 100.0  # times its highest modes is what a corner's element adds to the distance
_STALLED = USUAL_WORK / 60  # work, half a second of it, that has not halved the error
_SLOW, _SLOWEST = 0.25, 0.95  # shares of the distance that a round leaves, at a singularity
_WORSE = 1e3  # times the best error so far, which shows that refinement is unstable


class Obstacle(Enum):
    """Why a refinement stopped short: the cause, and the cure."""

    ROUNDING = "rounding allows no more", "raise tol"
    BEYOND = "much of the value lies beyond any far end", "price a bounded payoff"
    ELEMENTS = "the elements do not converge, as in transport with little noise", "try Lattice()"
    SIZE = "the mesh is as large as it may be", "raise tol"
    BUDGET = "the budget ran out", "raise budget or tol"

    @property
    def cause(self) -> str:
        return self.value[0]

    def __str__(self) -> str:
        return "; ".join(self.value)


class Setting(NamedTuple):
    lines: list[Line]
    timing: Timing


class Round(NamedTuple):
    value: np.ndarray
    check: np.ndarray  # the same numbers, by a lower degree and rougher steps
    distance: np.ndarray  # from the check
    by_element: list[np.ndarray]  # over the tolerance of the worst number
    by_end: np.ndarray  # [axis, side, number]
    rounding: np.ndarray
    stages: int  # nodes times stages
    work: float
    steps: int = 1
    pace: float = 0.0  # of a driver, if the steps were too long for the check to say anything


class Question(Protocol):
    @property
    def allowed(self) -> Tolerances: ...

    def round(self, setting: Setting) -> Round: ...

    def time_error(self, setting: Setting, found: Round) -> np.ndarray:
        """The part of a round's distance that the rougher steps made."""

    def fitted(self, lines: Sequence[Line]) -> list[Line]: ...


@dataclass(frozen=True)
class Refined:
    value: np.ndarray
    error: np.ndarray
    allowed: np.ndarray
    setting: Setting
    steps: int
    obstacle: Obstacle = Obstacle.ROUNDING

    @property
    def excess(self) -> float:
        return float(np.max(self.error / self.allowed))


def work(mesh: PyTree, factorisations: int, solves: int, vectors: int, checks: int) -> float:
    """That of a run on this mesh, and of so many solves by a lower degree."""
    each = factorisations * _FACTOR[len(mesh.axes) - 1] + vectors * _NODE
    return (each * mesh.size + solves * _SOLVE) * (1 + _CHECK * (checks - 1))


def rougher(lines: Sequence[Line]) -> list[Line]:
    return [line.rougher() for line in lines]


def _split(lines: Sequence[Line], parts: list[np.ndarray], excess: float) -> list[Line]:
    for line, own in zip(lines, parts, strict=True):
        own[[-side for side in line.corners]] *= _CORNERED
    every = np.sort(np.concatenate(parts))
    scale = excess / max(every.sum(), 1e-300)
    left = every[np.cumsum(every * scale) <= _AIM]
    least = max(left.max(initial=0), every[-1] * _POLLUTED)
    return [
        line.split(np.where(own > least, own * scale, 0))
        for line, own in zip(lines, parts, strict=True)
    ]


def _next(question: Question, setting: Setting, found: Round, spatial: float) -> Setting:
    lines, timing = setting
    allowed = question.allowed(found.value)
    if found.pace:
        return Setting(lines, timing._replace(pace=found.pace))
    by_end = (found.by_end / allowed).max(axis=2)
    if spatial > _AIM:
        explained = sum(part.sum() for part in found.by_element) > _EXPLAINED * spatial
        temporal = 0.0 if explained else np.max(question.time_error(setting, found) / allowed)
        timing = timing.finer(temporal / _AIM) if temporal > max(_AIM, spatial / 10) else timing
        lines = _split(lines, found.by_element, spatial) if temporal < 0.8 * spatial else lines
    wanted = np.argwhere(by_end > ends.worth_moving(spatial))
    lines = list(lines)
    for i, side in wanted:
        lines[i] = lines[i].widened(side, min(0.3 + np.log10(1 + by_end[i, side]) / 10, 1))
    return Setting(question.fitted(lines) if len(wanted) else lines, timing)


def _nodes(setting: Setting, degree: int) -> int:
    return prod(degree * (len(line.edges) - 1) + 1 for line in setting.lines)


def _outer_edges(setting: Setting) -> np.ndarray:
    return np.array([line.edges[[0, 1, -2, -1]] for line in setting.lines])


def _obstacle(
    setting: Setting, later: Setting, degree: int, found: Round, budget: Budget, stalled: float
) -> Obstacle | None:
    growth = _nodes(later, degree) / _nodes(setting, degree)
    if later.timing != setting.timing:
        growth *= 2
    beyond = found.by_end.sum(axis=(0, 1)).max()
    distance = found.distance.max()
    stuck = np.array_equal(_outer_edges(setting), _outer_edges(later))
    # If the ends can go no further, more elements would only chase rounding.
    if stuck and not found.pace and _POLLUTED * beyond > distance:
        return Obstacle.BEYOND
    if growth <= 1 or stalled >= _STALLED:
        return Obstacle.BEYOND if beyond > distance else Obstacle.ELEMENTS
    if _nodes(later, degree) > _MOST_NODES or growth * found.stages > _MOST_STAGES:
        return Obstacle.SIZE
    return Obstacle.BUDGET if growth * found.work > budget.left else None


class _Series(NamedTuple):
    """The rounds' values, as a geometric series.

    At a singularity the error is a low power of an element's width, and of the degree. So the check
    is nearly as good as the answer, and only the changes from round to round show the error.
    """

    last: Round | None = None
    change: np.ndarray | float = 0.0
    rest: np.ndarray | float = 0.0  # what later rounds would still add, if they gain so little
    direction: np.ndarray | float = 0.0  # the sign of the change

    def after(self, found: Round) -> "_Series":
        if self.last is None:
            return _Series(found)
        of_ends = np.abs(self.last.by_end - found.by_end).sum(axis=(0, 1))
        change = np.maximum(np.abs(found.value - self.last.value) - of_ends, 0)
        # A change that dwarfs both distances is that of ends which moved, whatever they measured.
        change = np.minimum(change, np.maximum(found.distance, self.last.distance) / _POLLUTED)
        ratio = found.distance / (self.last.distance + 1e-300)
        # Finer steps may cut the distance, while the values go on as slowly as before.
        goes_on = (self.rest > 0) & (change < self.change)
        ratio = np.where(goes_on, np.maximum(ratio, change / (self.change + 1e-300)), ratio)
        left = np.minimum(ratio, _SLOWEST)
        rest = np.maximum(margins.SERIES * change * left / (1 - left), self.rest * left)
        # Values that swing about their limit, as a driver's kink makes them, are within a change.
        direction = np.sign(found.value - self.last.value)
        rest = np.where(direction * self.direction < 0, np.minimum(rest, change), rest)
        return _Series(found, change, np.where(ratio > _SLOW, rest, 0.0), direction)


@blas.on_one_thread()
def refined(
    question: Question, setting: Setting, degree: int, budget: Budget, patient: bool
) -> Refined:
    """Unless it is `patient`, it stops soon where it makes no headway."""
    best = None
    stalled = 0.0
    last = None
    series = _Series()
    if (nodes := _nodes(setting, degree)) > _MOST_NODES:
        raise TooLarge(
            f"the mesh needs {nodes:,} nodes, and the limit is {_MOST_NODES:,}. Use Lattice()."
        )
    while True:
        try:
            found = question.round(setting)
        except NotFinite:
            if best is None or last is not Obstacle.BEYOND:
                raise
            return replace(best, obstacle=Obstacle.BEYOND)
        budget.spend(found.work, found.stages)
        allowed = np.maximum(question.allowed(found.value), 2 * found.rounding)
        modes = sum(part.sum() for part in found.by_element) * margins.TOP_MODES
        spatial = np.maximum(found.distance, modes * question.allowed(found.value))
        series = series.after(found)
        spatial = np.maximum(spatial, series.rest)
        beyond = found.by_end.sum(axis=(0, 1))
        error = spatial + beyond + found.rounding
        now = Refined(found.value, error, allowed, setting, found.steps)
        if (beyond > question.allowed(found.value)).any():
            now = replace(now, obstacle=Obstacle.BEYOND)
        if best is None or now.excess < best.excess / 2:
            stalled = 0.0
        elif np.max(spatial / allowed) > np.max(beyond / allowed):
            # A heavy tail may show no headway until the ends are past its bulk.
            stalled += found.work
        stalled += _STALLED * (best is not None and now.excess > _WORSE * best.excess)
        if best is not None:  # an earlier round must allow for what a later one has found
            best = replace(
                best, error=np.maximum(best.error, np.abs(best.value - now.value) - error)
            )
            # Such a round would seem the best, as its tolerance rises with its rounding.
            if np.max(found.rounding / best.allowed) > max(best.excess, 1):
                return best
        best = now if best is None or now.excess < best.excess else best
        if best.excess <= 1:
            return best
        later = _next(question, setting, found, float(np.max(spatial / allowed)))
        if cause := _obstacle(setting, later, degree, found, budget, stalled / (1 + 5 * patient)):
            return replace(best, obstacle=cause)
        setting = later
        last = now.obstacle
