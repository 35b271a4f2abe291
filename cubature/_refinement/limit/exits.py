"""The chances and the moments of an exit, for an equation that does not change in time.

In one dimension they are Feller's integrals. In two, and where those do not exist, each is a
question for the refinement of meshes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cubature._methods import kolmogorov
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.kolmogorov import (
    SIDES,
    BackwardEquation,
    ExitSolution,
    Fate,
    Ingredients,
    Kolmogorov,
    NoScale,
    Operator,
    Partition,
    Timing,
)
from cubature._problem.problem import Problem
from cubature._refinement import margins
from cubature._refinement.goal import Budget
from cubature._refinement.limit import ends, meshes
from cubature._refinement.limit.meshes import CHECK_DEGREES, Obstacle, Refined, Round, Setting

_DEGREE = Kolmogorov().degree

# With an error of this share of a moment, or of all paths, no digit is right.
_HOPELESS = 0.1

_TOO_RARE = "an exit is so rare that {}. Move the barriers closer, or raise the noise."


class ExitNumbers(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    # This is for the user, if the error is too large.
    cause: str = ""


class _ExitQuestion:
    """A moment of the time, or for the order 0 the chances of the two sides."""

    def __init__(
        self, equation: BackwardEquation, order: int, tol: float, first: Sequence[Partition]
    ) -> None:
        self._equation = equation
        self._order = order
        self._tol = tol
        self._directions = kolmogorov.Directions(equation, Readout())
        # These far ends lose their paths, though it is not known that those would not return.
        self._doubted = [
            side
            for side in first[0].far_sides
            if side not in first[0].reflecting
            and kolmogorov.fate_beyond(equation, first, side) is not Fate.LOST
        ]

    def allowed(self, values: np.ndarray) -> np.ndarray:
        return self._tol * (np.abs(values) if self._order else np.ones(2))

    def fitted(self, partitions: Sequence[Partition]) -> list[Partition]:
        return kolmogorov.fitted(self._equation, partitions, to_kinks=False)

    def _solution(self, partitions: Sequence[Partition], degree: int) -> ExitSolution:
        operator = Operator(self._equation, partitions, degree)
        return ExitSolution(Ingredients(operator, self._directions, partitions))

    def _check(self, partitions: Sequence[Partition]) -> np.ndarray:
        solution = self._solution(partitions, _DEGREE - CHECK_DEGREES)
        return solution.at_start(solution.values(self._order))

    def round(self, setting: Setting) -> Round:
        solution = self._solution(setting.partitions, _DEGREE)
        on_nodes = solution.values(self._order)
        value = solution.at_start(on_nodes)
        allowed = self.allowed(value)
        check = self._check(setting.rougher_partitions)
        distance = np.abs(value - check)

        small = None if self._doubted else ends.negligible(distance, allowed)
        by_end, more_checks = ends.measured(
            self._check, setting.rougher_partitions, check, small=small, reflecting=False
        )
        if self._order == 0:
            # Where exits are rare, an end that is too near takes almost all of the paths, and then
            # the chance is small wherever it stands. But it grows by a large share of itself.
            for side in self._doubted:
                if by_end[0, side].sum() > _HOPELESS * abs(value.sum()):
                    by_end[0, side] = np.maximum(by_end[0, side], abs(1 - value.sum()))

        leak = min(solution.unaccounted(), 1.0)
        rounded_share = margins.ROUNDED_STAGES * margins.ROUNDING + margins.HALVED * leak
        worst = int(distance.argmax())
        mesh = solution.operator.mesh
        return Round(
            value=value,
            check=check,
            distance=distance,
            by_element=solution.errors_by_element(on_nodes[worst] / allowed[worst]),
            by_end=by_end,
            rounding=rounded_share * allowed / self._tol,
            size=mesh.size,
            # There are few solves, but polishing them takes as long as so many.
            work=meshes.work(
                mesh, factorisations=2, solves=60, vectors=200, more_checks=more_checks
            ),
        )

    def time_error(self, setting: Setting, found: Round) -> np.ndarray:
        return np.zeros(1)


class SteadyExit:
    """The problem's maturity only guides the first mesh."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self._equation = BackwardEquation(problem)
        self._tol = tol

    @cached_property
    def _diffusion(self) -> kolmogorov.Diffusion:
        if self._equation.dim > 1:
            raise NoScale
        return kolmogorov.whole_line(self._equation)

    @cached_property
    def _first_partitions(self) -> list[Partition]:
        return kolmogorov.exit_partitions(self._equation, self._tol * 10)

    def _on_meshes(self, order: int, tol: float) -> Refined:
        first = self._first_partitions
        question = _ExitQuestion(self._equation, order, tol, first)
        setting = Setting(first, Timing(stages=0, parts=0, fine_parts=0))
        try:
            found = meshes.refined(question, setting, _DEGREE, Budget(1.0), patient=True)
        except TooLarge:
            raise ValueError(_TOO_RARE.format("no mesh resolves the ridges on the way")) from None
        last = found.by_ends[-1]
        if found.excess > 1 and np.all(last.distance + last.rounding <= found.error):
            # Elements that do not converge may agree by luck. The last round is as good a witness.
            apart = np.abs(found.value - last.value) + last.distance
            found = replace(found, error=np.maximum(found.error, apart))
        found = meshes.with_slow_tail(found)
        # A tail that has not begun to fall may do so further out, so Feller's integral decides.
        is_growing = order > 0 and np.isinf(found.error).any()
        if is_growing and kolmogorov.returns_slowly(self._equation, first, order):
            return replace(found, value=np.full(1, np.inf), error=np.zeros(1))
        if not np.all(found.error < max(_HOPELESS, tol) * (found.value if order else 1)):
            # Rounding that spoils even the first ends makes their errors seem large too.
            nearest = found.by_ends[0]
            is_rounded = np.any(nearest.rounding > question.allowed(nearest.value))
            if is_rounded or found.obstacle is Obstacle.ROUNDING:
                raise ValueError(_TOO_RARE.format("rounding loses the paths first"))
            raise ValueError(
                f"the {'moments' if order else 'chance'} of an exit cannot be resolved, as "
                f"{found.obstacle.cause}. Use cdf, for the chance of an exit by a finite time."
            )
        return found

    @np.errstate(all="ignore")
    def chances(self) -> ExitNumbers:
        """Of the two sides, together within `tol`."""
        if not self._equation.walls:
            return ExitNumbers(np.zeros(2), np.zeros(2))
        try:
            value, error = self._diffusion.chances()
        except NoScale:
            found = self._on_meshes(0, self._tol / 2)
            return ExitNumbers(found.value, found.error, found.obstacle.cause)
        # Paths that end in any other way have not left.
        is_wall = [self._diffusion.fates[side] is Fate.WALL for side in SIDES]
        value, error = np.where(is_wall, [value, error], 0.0)
        return ExitNumbers(value, error, Obstacle.BEYOND.cause)

    @np.errstate(all="ignore")
    def mean_and_deviation(self) -> ExitNumbers | None:
        """By Feller's integrals, if they serve."""
        try:
            return ExitNumbers(*self._diffusion.moments(), Obstacle.BEYOND.cause)
        except NoScale:
            return None
        except OverflowError:
            raise ValueError(_TOO_RARE.format("its mean time is over 1e308")) from None

    @np.errstate(all="ignore")
    def moment(self, order: int, tol: float) -> ExitNumbers:
        """On a mesh, to a relative `tol`, if every path leaves."""
        found = self._on_meshes(order, tol)
        return ExitNumbers(found.value[0], found.error[0], found.obstacle.cause)
