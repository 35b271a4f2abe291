"""A price and its derivatives, as a question for the refinement of meshes."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from math import prod

import numpy as np

from cubature._core.types import PyTree
from cubature._graph.expression import Roughness
from cubature._methods import kolmogorov
from cubature._methods.integration import BAD_PAYOFF, NotFinite
from cubature._methods.kolmogorov import Evolution, Jets, Kolmogorov, Line, Operator, Timing
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.problem import Problem
from cubature._refinement import margins
from cubature._refinement.goal import Goal
from cubature._refinement.limit import ends
from cubature._refinement.limit.meshes import Round, Setting, rougher, work

_MESH, _STEPS = 0.5, 0.003  # times the price's accuracy, that its derivatives need of each
_GATHERED = 0.01  # of the mass; less at an end may be what unresolved elements send there
_KEPT = 1e7  # nodes times stages in the laws that are kept: with their factors, some 300 MB


class Kept:
    """Laws that other payoffs may read. One that is missing is solved again, to the same digits."""

    def __init__(self) -> None:
        self._runs: dict[Hashable, Evolution] = {}
        self._long_run: PyTree = None

    def long_run(self, equation: kolmogorov.Equation) -> PyTree:
        if self._long_run is None:
            self._long_run = kolmogorov.long_run(equation)
        return self._long_run

    def get(self, key: Hashable, solve: Callable[[], Evolution]) -> Evolution:
        # A dictionary keeps its order, so the law that was used longest ago comes first.
        run = self._runs[key] = self._runs.pop(key) if key in self._runs else solve()
        while sum(kept.size for kept in self._runs.values()) > max(_KEPT, 3 * run.size):
            del self._runs[next(iter(self._runs))]
        return run


class Values:
    """The numbers are those of the readout's vector. Its prices are [start, maturity, output]."""

    def __init__(self, problem: Problem, goal: Goal, method: Kolmogorov, kept: Kept | None) -> None:
        """With laws to be `kept`, the mesh ignores the payoff's kinks, so that others share it."""
        self.problem = problem
        self.goal = goal
        self.degree = method.degree
        self.allowed = goal.allowed
        self.kept = kept
        self.shared = kept is not None
        self.equation = kolmogorov.Equation(problem, isinstance(method, kolmogorov.Stationary))
        self.directions = kolmogorov.Directions(self.equation, goal.readout)
        shares = np.ones(1) if problem.maturities is None else np.asarray(problem.maturities)
        self.maturities = shares * self.equation.maturity
        self.shape = starts, _, outputs = (
            len(self.equation.starts),
            len(shares),
            prod(problem.claim.shape),
        )
        self.forwards = self.shared or len(shares) > 1 or outputs > starts
        count = prod(self.shape)
        parts = self.directions.parts
        # For each number, what it is a derivative by, and of which price.
        self.keys = [key for part in parts for key in part * count]
        self.prices = np.concatenate([np.arange(count).repeat(len(part)) for part in parts])
        self.money = float(problem.discount(0.0)) if problem.nature.pays else 1.0

    def first_setting(self) -> Setting:
        derivatives = self.goal.readout.differentiates
        accuracy = self.goal.tol / self.goal.size
        sharpness = max(np.sqrt(self.maturities[-1] / self.maturities[0]), 1 + derivatives)
        equation = self.equation
        fineness = accuracy * _MESH**derivatives
        if equation.settled:
            equation.known_law, equation.wells = (self.kept or Kept()).long_run(equation)
            lines = kolmogorov.law_lines(equation, fineness)
        else:
            lines = kolmogorov.first_lines(equation, fineness, not self.shared, sharpness)
        self.directions.require_smooth()
        return Setting(lines, Timing(kolmogorov.stages_for(accuracy * _STEPS**derivatives), 1, 2))

    def fitted(self, lines: Sequence[Line]) -> list[Line]:
        lines = kolmogorov.fitted(self.equation, lines, to_payoff=not self.shared)
        self.directions.require_smooth()
        return lines

    def _evolution(self, jets: Jets, timing: Timing) -> Evolution:
        kind = kolmogorov.Driven if self.problem.nature.driven else Evolution
        if self.equation.settled:
            kind = kolmogorov.Weighed if self.equation.known_law else kolmogorov.Settling
        return kind(jets, self.maturities, timing, self.forwards)

    def _run(
        self, lines: Sequence[Line], degree: int, timing: Timing
    ) -> tuple[Evolution, np.ndarray]:
        def posed(operator: Operator) -> Jets:
            jets = Jets(operator, self.directions)
            if not np.isfinite(self._paid(jets)).all():
                raise NotFinite(BAD_PAYOFF)
            return jets

        def fresh() -> Evolution:
            return self._evolution(posed(Operator(self.equation, lines, degree)), timing)

        if self.kept is None:
            run = fresh()
        else:
            key = degree, timing, *((line.edges.tobytes(), line.reflecting) for line in lines)
            law = self.kept.get(key, fresh)
            run = law.for_payoff(posed(law.jets.operator))
        found = run.solved()
        parts = (np.stack([found[key] for key in part], axis=-1) for part in self.directions.parts)
        return run, self.money * np.concatenate([part.ravel() for part in parts])

    def _paid(self, jets: Jets) -> np.ndarray:
        paid = jets.payoff(self.maturities[-1], ())
        assert paid is not None
        return paid

    def _by_element(
        self, run: Evolution, excess: np.ndarray, allowed: np.ndarray
    ) -> tuple[list[np.ndarray], float]:
        """The error of the elements, and of rounding, in units of the tolerance.

        They are for the worst number, and those that are nearly as bad.
        A derivative by anything but the start has no adjoint of its own, so its price stands in.
        """
        worst = int(np.abs(excess).argmax())
        key = self.keys[worst]
        start, _, output = np.unravel_index(self.prices[worst], self.shape)
        if run.forwards or abs(excess[worst]) < 1 or run.jets.start(key) is None:
            key = ()
        own = np.array([each == key for each in self.keys])
        units = np.where(excess[own] < 0, -allowed[own], allowed[own]).reshape(self.shape)
        shares = np.bincount(self.prices, excess**2 + 1e-300).reshape(self.shape)
        if run.forwards:
            column = start
            readers = self._paid(run.jets)
            weights = shares[start] / shares[start].sum() / units[start]
        else:
            column, readers = output, run.jets.start(key)  # type: ignore[assignment]
            weights = (shares[..., output] / shares[..., output].sum() / units[..., output]).T
        scale = weights.flat[np.abs(weights).argmax()]  # so that one price has the adjoint it had
        by_element, leak = run.errors(int(column), weights / scale @ readers)
        parts = zip(by_element, run.aliased, strict=False)
        found = [abs(scale) * (own + margins.ALIASED * aliased) for own, aliased in parts]
        return found, abs(scale) * leak

    @cached_property
    def _has_known_mean(self) -> bool:
        """Whether a vanilla's coordinate is a true martingale, whose mean stopped paths keep."""
        if not isinstance(self.problem.claim, OnCoordinate) or self.problem.nature.driven:
            return False
        means = self.problem.model.facts().means(self.equation.maturity)
        return means is not None and means.low[0] == means.high[0]

    def _out_of_sight(
        self, run: Evolution, lines: Sequence[Line], allowed: np.ndarray
    ) -> np.ndarray:
        count = prod(self.shape)
        found = np.zeros((len(lines), 2, self.shape[2]))
        for i, side in np.ndindex(len(lines), 2):
            found[i, side] = kolmogorov.out_of_sight(run, lines, i, side)
        found = self.money * found[..., self.prices % self.shape[2]]
        found[..., count:] *= margins.FAR_DERIVATIVE * (allowed / allowed[self.prices])[count:]
        for i, line in enumerate(lines if isinstance(run, kolmogorov.Settling) else ()):
            for side in line.far_sides:
                # Mass that follows the ends outwards has no law, though by symmetry it may leave
                # a value as it is.
                if (mass := kolmogorov.mass_at_end(run, line, i, side)) > _GATHERED:
                    found[i, side] += mass * allowed * self.goal.size / self.goal.tol
        return found

    def _require_finite(self, numbers: np.ndarray) -> None:
        if not np.isfinite(numbers).all():
            cause = "the solution blew up: " * self.problem.nature.driven
            raise NotFinite(
                f"{cause}a value or a derivative is not finite on the mesh. Use Lattice()."
            )

    def round(self, setting: Setting) -> Round:
        lines, timing = setting
        run, value = self._run(lines, self.degree, timing)
        checks: list[Sequence[Line]] = [lines]

        def checked(lines: Sequence[Line]) -> np.ndarray:
            checks.append(lines)
            return self._run(lines, self.degree - 2, timing.rougher())[1]

        lower, check = self._run(rougher(lines), self.degree - 2, timing.rougher())
        is_alike = True
        if isinstance(run, kolmogorov.Settling) and isinstance(lower, kolmogorov.Settling):
            is_alike = run.shares_like(lower)
        del lower  # its factors are as large as those of the solves that follow
        self._require_finite(value + check)
        allowed = self.allowed(value)
        distance = np.abs(value - check)
        if self.problem.nature.driven and self.problem.nature.roughness < Roughness.SMOOTH:
            distance *= margins.HALVED
        by_element, leak = self._by_element(run, (value - check) / allowed, allowed)
        if run.pace or not is_alike:
            distance = np.maximum(distance, allowed * self.goal.size / self.goal.tol)
        rounding = margins.ROUNDED_STAGES * self.goal.rounding(value) + leak * allowed

        is_dear = self.equation.n > 1 or self.problem.nature.driven
        small = ends.small(distance, allowed) if is_dear else None
        by_end = ends.measured(checked, rougher(lines), check, small, not self._has_known_mean)
        by_end += self._out_of_sight(run, lines, allowed)
        self._require_finite(by_end)

        passes = 2 + len(self.goal.readout.second_order)
        vectors = passes + len(self.directions.in_tables) * self.forwards
        factors = len({step.mixture for step in run.steps})
        cost = work(run.jets.mesh, factors, passes * run.solves, vectors * run.solves, len(checks))
        found = Round(value, check, distance, by_element, by_end, rounding, run.size, cost)
        return found._replace(steps=len(run.steps), pace=run.pace)

    def time_error(self, setting: Setting, found: Round) -> np.ndarray:
        finer = self._run(rougher(setting.lines), self.degree - 2, setting.timing)[1]
        return np.abs(finer - found.check)
