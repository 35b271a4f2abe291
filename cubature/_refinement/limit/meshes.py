"""Refine spectral elements until every number of a question is within its tolerance.

A round solves twice: with the method's degree, and with two less and rougher steps. Their distance
is the error of the second, and so bounds that of the first. The adjoint then says which elements
to split. A third solve measures the error of the ends, and moves out those that have too much.

Prices, Greeks, laws and exits all go through the one loop in `refined`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from math import prod
from typing import NamedTuple, Protocol

import numpy as np

from cubature._core import blas
from cubature._methods.estimate import TooLarge
from cubature._methods.integration import NotFinite
from cubature._methods.kolmogorov import END, ElementMesh, Partition, Timing
from cubature._refinement import margins
from cubature._refinement.goal import USUAL_WORK, Budget, Tolerances
from cubature._refinement.limit import ends

# The check's degree is lower by this. A single mode may add nothing to a symmetric value.
CHECK_DEGREES = 2

# These are units of work, as measured: for a node in a solve, for a solve's overhead, and by
# dimension for a node's factorisation.
_NODE = 0.22
_SOLVE = 120.0
_FACTOR = {1: 1.0, 2: 10.0}

# Each further solve by the lower degree adds this share of the work of a run and its check.
_FURTHER_CHECK = 0.2

# With so many nodes a round takes several seconds, and up to 3 GB.
_MOST_NODES = 100_000

# The adjoint keeps the nodes of all stages twice, and so many then take a gigabyte.
_MOST_STAGES = 6e7

# An error under this share of the worst may be only the echo of that.
_POLLUTED = 1e-3

# If the elements' highest modes add so many times the distance, the steps have no part in it.
_EXPLAINED = 2.0

# Steps get finer if they make over the first share of the distance. Elements are split unless the
# steps make over the second.
_STEPS_MATTER = 0.1
_STEPS_RULE = 0.8

# A corner's element adds so many times its highest modes to the distance, since its error falls
# only as a low power of the degree.
_CORNERED = 100.0

# Refinement has stalled after so much work, half a second of it, that has not halved the error. If
# it is patient, it goes on so many times as long.
_STALLED = USUAL_WORK / 60
_PATIENCE = 6

# A round that leaves over the first share of the distance is at a singularity. It counts as leaving
# at most the second, so that its series has a sum.
_SLOW = 0.25
_SLOWEST = 0.95

# An error of so many times the best so far shows that refinement is unstable.
_WORSE = 1e3

_TINY = 1e-300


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
    """What a round is solved on."""

    partitions: list[Partition]
    timing: Timing

    def nodes(self, degree: int) -> int:
        return prod(degree * (len(each.edges) - 1) + 1 for each in self.partitions)

    @property
    def rougher_partitions(self) -> list[Partition]:
        return [partition.rougher() for partition in self.partitions]


class Round(NamedTuple):
    """What one setting gives, with an entry for each of the question's numbers."""

    value: np.ndarray
    # These are the same numbers by a lower degree and rougher steps, and the distance from them.
    check: np.ndarray
    distance: np.ndarray
    # For each axis, these are the elements' errors over the tolerance of the worst number.
    by_element: list[np.ndarray]
    # These are [axis, side, number].
    by_end: np.ndarray
    rounding: np.ndarray
    # This counts the nodes of all stages.
    size: int
    work: float
    steps: int = 1
    # This is the pace of a driver, if the steps were too long for the check to say anything.
    pace: float = 0.0

    @property
    def of_ends(self) -> np.ndarray:
        return self.by_end.sum(axis=(0, 1))

    @property
    def of_top_modes(self) -> float:
        return sum(part.sum() for part in self.by_element)


class MeshQuestion(Protocol):
    @property
    def allowed(self) -> Tolerances: ...

    def round(self, setting: Setting) -> Round: ...

    def time_error(self, setting: Setting, found: Round) -> np.ndarray:
        """The part of a round's distance that the rougher steps made."""

    def fitted(self, partitions: Sequence[Partition]) -> list[Partition]:
        """With the breaks that lie on them, after an end has moved out."""


@dataclass(frozen=True)
class Refined:
    value: np.ndarray
    error: np.ndarray
    allowed: np.ndarray
    steps: int
    obstacle: Obstacle = Obstacle.ROUNDING
    # For each set of places at which the ends have stood, this has the last round there.
    by_ends: tuple[Round, ...] = ()

    @property
    def excess(self) -> float:
        return float(np.max(self.error / self.allowed))


def work(
    mesh: ElementMesh, factorisations: int, solves: int, vectors: int, more_checks: int
) -> float:
    """That of a run on this mesh with its check, and of so many further checks."""
    per_node = factorisations * _FACTOR[mesh.dim] + vectors * _NODE
    return (per_node * mesh.size + solves * _SOLVE) * (1 + _FURTHER_CHECK * more_checks)


def _split(partitions: Sequence[Partition], found: Round, excess: float) -> list[Partition]:
    """Cut the worst elements, until those that are left share an error that is small enough."""
    errors = [each.copy() for each in found.by_element]
    for partition, of_axis in zip(partitions, errors, strict=True):
        of_axis[[END[side] for side in partition.corners]] *= _CORNERED
    increasing = np.sort(np.concatenate(errors))
    scale = excess / max(increasing.sum(), _TINY)
    left = increasing[np.cumsum(increasing * scale) <= ends.OF_ELEMENTS]
    least = max(left.max(initial=0), increasing[-1] * _POLLUTED)
    return [
        partition.split(np.where(of_axis > least, of_axis * scale, 0))
        for partition, of_axis in zip(partitions, errors, strict=True)
    ]


def _next(question: MeshQuestion, setting: Setting, found: Round, inside: float) -> Setting:
    """`inside` is the error of the elements and the steps, in tolerances."""
    partitions, timing = setting
    if found.pace:
        return Setting(partitions, timing._replace(pace=found.pace))
    allowed = question.allowed(found.value)
    if inside > ends.OF_ELEMENTS:
        of_steps = 0.0
        if not found.of_top_modes > _EXPLAINED * inside:
            of_steps = np.max(question.time_error(setting, found) / allowed)
        if of_steps > max(ends.OF_ELEMENTS, _STEPS_MATTER * inside):
            timing = timing.finer(of_steps / ends.OF_ELEMENTS)
        if of_steps < _STEPS_RULE * inside:
            partitions = _split(partitions, found, inside)

    by_end = (found.by_end / allowed).max(axis=2)
    moving = np.argwhere(by_end > ends.worth_moving(inside))
    if not len(moving):
        return Setting(partitions, timing)
    partitions = list(partitions)
    for i, side in moving:
        # An end moves further by a tenth of its most for each power of ten in its error.
        share = min(0.3 + np.log10(1 + by_end[i, side]) / 10, 1)
        partitions[i] = partitions[i].widened(side, share)
    return Setting(question.fitted(partitions), timing)


def _outer_edges(setting: Setting) -> np.ndarray:
    return np.array([partition.edges[[0, 1, -2, -1]] for partition in setting.partitions])


def _obstacle(
    setting: Setting, later: Setting, degree: int, found: Round, budget: Budget, has_stalled: bool
) -> Obstacle | None:
    """What stands in the way of a round on the later setting, if anything."""
    growth = later.nodes(degree) / setting.nodes(degree)
    if later.timing != setting.timing:
        growth *= 2
    of_ends = found.of_ends.max()
    distance = found.distance.max()
    ends_are_stuck = np.array_equal(_outer_edges(setting), _outer_edges(later))
    # If the ends can go no further, more elements would only chase rounding.
    if ends_are_stuck and not found.pace and _POLLUTED * of_ends > distance:
        return Obstacle.BEYOND
    if growth <= 1 or has_stalled:
        return Obstacle.BEYOND if of_ends > distance else Obstacle.ELEMENTS
    if later.nodes(degree) > _MOST_NODES or growth * found.size > _MOST_STAGES:
        return Obstacle.SIZE
    return Obstacle.BUDGET if growth * found.work > budget.left else None


def _sound_rounds(found: Refined) -> list[Round]:
    """Those before rounding, which grows as the ends move out, took the third digit."""
    least_of_ends = np.min([each.of_ends for each in found.by_ends], axis=0)
    return [
        each
        for each in found.by_ends
        if np.all(
            each.distance + each.rounding <= _POLLUTED * np.maximum(abs(each.value), least_of_ends)
        )
    ]


def with_slow_tail(found: Refined) -> Refined:
    """With the error of a tail that falls too slowly for the ends, in an endless time.

    Drawing an end in shows only a part of a tail that falls like a low power. But that part falls
    as the whole does, so the value is linear in it. The secant from the round where it was greatest
    says what is still missing. If it has not even halved since, nothing bounds the error.
    """
    rounds = _sound_rounds(found)
    if found.excess <= 1 or len(rounds) < 2:
        return found
    last = rounds[-1]
    is_tail = last.of_ends > np.maximum(found.allowed, margins.DRAWN_IN * last.distance)
    if not is_tail.any():
        return found
    gains = np.array([each.of_ends for each in rounds])
    values = np.array([each.value for each in rounds])
    at_greatest = np.take_along_axis(values, gains.argmax(axis=0)[None], axis=0)[0]
    fall = gains.max(axis=0) - last.of_ends
    missing = np.abs(last.value - at_greatest) * last.of_ends / fall
    of_tail = np.where(
        fall >= last.of_ends, np.maximum(margins.SERIES * missing, last.of_ends), np.inf
    )
    return replace(
        found,
        value=np.where(is_tail, last.value, found.value),
        error=np.where(is_tail, of_tail + last.distance + last.rounding, found.error),
        obstacle=Obstacle.BEYOND,
    )


class _SlowSeries(NamedTuple):
    """The rounds' values, as a geometric series.

    At a singularity the error is a low power of an element's width, and of the degree. So the check
    is nearly as good as the answer, and only the changes from round to round show the error.
    """

    last: Round | None = None
    # These are the size and the sign of the last change.
    change: np.ndarray | float = 0.0
    direction: np.ndarray | float = 0.0
    # This is what later rounds would still add, if they gain so little.
    rest: np.ndarray | float = 0.0

    def after(self, found: Round) -> "_SlowSeries":
        if self.last is None:
            return _SlowSeries(found)
        of_ends = np.abs(self.last.by_end - found.by_end).sum(axis=(0, 1))
        change = np.maximum(np.abs(found.value - self.last.value) - of_ends, 0)
        # A change that dwarfs both distances is that of ends which moved, whatever they measured.
        change = np.minimum(change, np.maximum(found.distance, self.last.distance) / _POLLUTED)
        ratio = found.distance / (self.last.distance + _TINY)
        # Finer steps may cut the distance, while the values go on as slowly as before.
        goes_on = (self.rest > 0) & (change < self.change)
        ratio = np.where(goes_on, np.maximum(ratio, change / (self.change + _TINY)), ratio)
        left = np.minimum(ratio, _SLOWEST)
        rest = np.maximum(margins.SERIES * change * left / (1 - left), self.rest * left)
        # Values that swing about their limit, as a driver's kink makes them, are within a change.
        direction = np.sign(found.value - self.last.value)
        rest = np.where(direction * self.direction < 0, np.minimum(rest, change), rest)
        return _SlowSeries(found, change, direction, np.where(ratio > _SLOW, rest, 0.0))


@blas.on_one_thread()
def refined(
    question: MeshQuestion, setting: Setting, degree: int, budget: Budget, patient: bool
) -> Refined:
    """The best of its rounds. Unless it is `patient`, it stops soon where it makes no headway."""
    if (nodes := setting.nodes(degree)) > _MOST_NODES:
        raise TooLarge(
            f"the mesh needs {nodes:,} nodes, and the limit is {_MOST_NODES:,}. Use Lattice()."
        )
    best: Refined | None = None
    series = _SlowSeries()
    by_ends: dict[bytes, Round] = {}
    idle_work = 0.0
    ends_had_to_move = False
    while True:
        try:
            found = question.round(setting)
        except NotFinite:
            # Ends that have moved far out may take in places where the payoff overflows.
            if best is None or not ends_had_to_move:
                raise
            best = replace(best, obstacle=Obstacle.BEYOND)
            break
        budget.spend(found.work, found.size)
        series = series.after(found)
        by_ends[_outer_edges(setting)[:, END].tobytes()] = found

        tolerance = question.allowed(found.value)
        allowed = np.maximum(tolerance, 2 * found.rounding)
        of_modes = found.of_top_modes * margins.TOP_MODES * tolerance
        inside = np.maximum(np.maximum(found.distance, of_modes), series.rest)
        ends_had_to_move = bool((found.of_ends > tolerance).any())
        obstacle = Obstacle.BEYOND if ends_had_to_move else Obstacle.ROUNDING
        error = inside + found.of_ends + found.rounding
        now = Refined(found.value, error, allowed, found.steps, obstacle)

        if best is None or now.excess < best.excess / 2:
            idle_work = 0.0
        elif np.max(inside / allowed) > np.max(found.of_ends / allowed):
            # Other rounds do not count. A heavy tail may show no headway until its bulk is passed.
            idle_work += found.work
        if best is not None:
            if now.excess > _WORSE * best.excess:
                idle_work += _STALLED
            # An earlier round must allow for what a later one has found.
            apart = np.abs(best.value - now.value) - now.error
            best = replace(best, error=np.maximum(best.error, apart))
            # A round that rounding has spoiled would seem the best, as its tolerance rises too.
            if np.max(found.rounding / best.allowed) > max(best.excess, 1):
                break
        if best is None or now.excess < best.excess:
            best = now
        if best.excess <= 1:
            break

        later = _next(question, setting, found, float(np.max(inside / allowed)))
        has_stalled = idle_work >= (_PATIENCE * _STALLED if patient else _STALLED)
        if in_the_way := _obstacle(setting, later, degree, found, budget, has_stalled):
            best = replace(best, obstacle=in_the_way)
            break
        setting = later
    return replace(best, by_ends=tuple(by_ends.values()))
