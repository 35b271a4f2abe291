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
from cubature._methods.kolmogorov import Equation, Exit, Fate, Line, NoScale, Operator, Timing
from cubature._problem.problem import Problem
from cubature._refinement import margins
from cubature._refinement.goal import Budget
from cubature._refinement.limit import ends, meshes
from cubature._refinement.limit.meshes import Obstacle, Refined, Round, Setting

_DEGREE = 8
_GROWING = 0.9  # if widening adds this much of what it added before, a moment has no limit
_HOPELESS = 0.1  # of a moment or of all paths: with such an error no digit is right
_TOO_RARE = "an exit is so rare that {}. Move the barriers closer, or raise the noise."


class Found(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    cause: str  # for the user, if the error is too large


class _Moment:
    """For the order 0, the chances of the two sides."""

    def __init__(self, equation: Equation, order: int, tol: float, first: Sequence[Line]) -> None:
        self.equation = equation
        self.order = order
        self.tol = tol
        self.directions = kolmogorov.Directions(equation, Readout())
        self.gains: dict[bytes, float] = {}  # by where the ends stood, what they last added
        # The far ends that lose their paths, though it is not known that those would not return.
        self.doubted = [
            side
            for side in first[0].far_sides
            if side not in first[0].reflecting
            and kolmogorov.fates(equation, first, 0, side) != {Fate.LOST}
        ]

    def allowed(self, values: np.ndarray) -> np.ndarray:
        return self.tol * (np.abs(values) if self.order else np.ones(2))

    def fitted(self, lines: Sequence[Line]) -> list[Line]:
        return kolmogorov.fitted(self.equation, lines, to_payoff=False)

    def _run(self, lines: Sequence[Line], degree: int) -> tuple[Operator, Exit]:
        operator = Operator(self.equation, lines, degree)
        return operator, Exit(kolmogorov.Jets(operator, self.directions))

    def round(self, setting: Setting) -> Round:
        operator, run = self._run(setting.lines, _DEGREE)
        values = run.values(self.order)
        value = run.at_start(values)
        checks = []

        def checked(lines: Sequence[Line]) -> np.ndarray:
            checks.append(own := self._run(lines, _DEGREE - 2)[1])
            return own.at_start(own.values(self.order))

        lines = meshes.rougher(setting.lines)
        allowed = self.allowed(value)
        check = checked(lines)
        distance = np.abs(value - check)
        small = None if self.doubted else ends.small(distance, allowed)
        by_end = ends.measured(checked, lines, check, small, False)
        for side in self.doubted if self.order == 0 else ():
            # Where exits are rare, an end that is too near takes almost all of the paths, and then
            # the chance is small wherever it stands. But it grows by a large share of itself.
            if by_end[0, side].sum() > _HOPELESS * abs(value.sum()):
                by_end[0, side] = np.maximum(by_end[0, side], abs(1 - value.sum()))
        outer = np.hstack([line.edges[[0, -1]] for line in lines])
        self.gains[outer.tobytes()] = float(by_end.sum())

        leak = min(run.unaccounted(), 1.0)
        share = margins.ROUNDED_STAGES * margins.ROUNDING + margins.HALVED * leak
        worst = int(distance.argmax())
        by_element = kolmogorov.by_element(operator, run.pairs(values[worst] / allowed[worst]))
        # Polishing takes the most.
        cost = meshes.work(operator.mesh, 2, 60, 200, len(checks))
        rounding = share * allowed / self.tol
        return Round(value, check, distance, by_element, by_end, rounding, operator.mesh.size, cost)

    def time_error(self, setting: Setting, found: Round) -> np.ndarray:
        return np.zeros(1)


class SteadyExit:
    """The problem's maturity only guides the first mesh."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.equation = Equation(problem, settled=True)
        self.tol = tol

    @cached_property
    def _diffusion(self) -> kolmogorov.Diffusion:
        if self.equation.n > 1:
            raise NoScale
        return kolmogorov.diffusion(self.equation)

    @cached_property
    def _first_lines(self) -> list[Line]:
        return kolmogorov.exit_lines(self.equation, self.tol * 10)

    def _refined(self, order: int, tol: float) -> Refined:
        question = _Moment(self.equation, order, tol, self._first_lines)
        first = Setting(self._first_lines, Timing(0, 0, 0))
        try:
            found = meshes.refined(question, first, _DEGREE, Budget(1.0), patient=True)
        except TooLarge:
            raise ValueError(_TOO_RARE.format("no mesh resolves the ridges on the way")) from None
        if found.obstacle is Obstacle.BEYOND and found.excess > 1:
            gains = [*question.gains.values()]
            grows = len(gains) > 2 and gains[-1] >= _GROWING * gains[len(gains) // 2]
            # Rounding makes the gains grow too, once the ends are very far out.
            if order and grows and kolmogorov.returns_slowly(self.equation, first.lines, order):
                return replace(found, value=np.full(1, np.inf), error=np.zeros(1))
            # The last widening may have been cut short, and so show too little of a heavy tail.
            found = replace(found, error=found.error + max(gains[-2:]) / (1 - _GROWING))
        if not np.all(found.error < max(_HOPELESS, tol) * (found.value if order else 1)):
            if found.obstacle is Obstacle.ROUNDING:
                raise ValueError(_TOO_RARE.format("rounding loses the paths first"))
            raise ValueError(
                f"the {'moments' if order else 'chance'} of an exit cannot be resolved, as "
                f"{found.obstacle.cause}. Use cdf, for the chance of an exit by a finite time."
            )
        return found

    @np.errstate(all="ignore")
    def chances(self) -> Found:
        """Of the two sides, together within `tol`."""
        walled = np.array([side in self.equation.walls for side in (0, 1)])
        if not walled.any():
            return Found(np.zeros(2), np.zeros(2), "")
        try:
            value, error = self._diffusion.chances()
        except NoScale:
            found = self._refined(0, self.tol / 2)
            return Found(found.value, found.error, found.obstacle.cause)
        met = np.array([fate is Fate.WALL for fate in self._diffusion.fates])
        return Found(value * met, error * met, Obstacle.BEYOND.cause)

    @np.errstate(all="ignore")
    def mean_and_deviation(self) -> Found | None:
        """By Feller's integrals, if they serve."""
        try:
            return Found(*self._diffusion.moments(), Obstacle.BEYOND.cause)
        except NoScale:
            return None
        except OverflowError:
            raise ValueError(_TOO_RARE.format("its mean time is over 1e308")) from None

    @np.errstate(all="ignore")
    def moment(self, order: int, tol: float) -> Found:
        """On a mesh, to a relative `tol`, if every path leaves."""
        found = self._refined(order, tol)
        return Found(found.value[0], found.error[0], found.obstacle.cause)
