"""A price and its derivatives, as a question for the refinement of meshes."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from math import prod

import numpy as np

from cubature._graph.expression import Roughness
from cubature._methods import kolmogorov
from cubature._methods.integration import BAD_PAYOFF, NotFinite
from cubature._methods.kolmogorov import (
    BackwardEquation,
    Beyond,
    Diagnosis,
    DrivenEvolution,
    ElementMesh,
    Evolution,
    Ingredients,
    LongRun,
    Operator,
    Partition,
    SharedLaw,
    Solution,
    StationarySolution,
    Timing,
)
from cubature._payoffs.vanilla import OnCoordinate
from cubature._refinement import margins
from cubature._refinement.goal import Goal
from cubature._refinement.limit import ends
from cubature._refinement.limit.meshes import CHECK_DEGREES, Round, Setting, work

# For derivatives, the first mesh and the first steps aim at these shares of the price's accuracy.
# Stages are cheap beside a second round, so they get the wider margin.
_MESH_FOR_DERIVATIVES = 0.5
_STEPS_FOR_DERIVATIVES = 0.003

# A mass under this at an end may be only what unresolved elements send there.
_GATHERED = 0.01

# Laws are kept up to so many nodes times stages, which with their factors take some 300 MB.
_KEPT = 1e7


def _size(solution: Solution) -> int:
    return solution.solves * solution.ingredients.mesh.size


class KeptLaws:
    """Laws that other payoffs may read. One that is missing is solved again, to the same digits."""

    def __init__(self) -> None:
        self._laws: dict[Hashable, SharedLaw] = {}

    def get(self, key: Hashable, solve: Callable[[], SharedLaw]) -> SharedLaw:
        # A dictionary keeps its order, so the law that was used longest ago comes first.
        law = self._laws.pop(key) if key in self._laws else solve()
        self._laws[key] = law
        # A round's run and its checks stay together, however large they are.
        while sum(map(_size, self._laws.values())) > max(_KEPT, 3 * _size(law)):
            del self._laws[next(iter(self._laws))]
        return law

    def latest(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The nodes and weights of a stationary law's latest round, and of its first check."""
        laws = [law for law in self._laws.values() if isinstance(law, StationarySolution)]
        degrees = [law.ingredients.mesh.first.degree for law in laws]
        last = len(degrees) - 1 - degrees[::-1].index(max(degrees))
        return [(law.ingredients.mesh.nodes, law.law.weights[:-1]) for law in laws[last : last + 2]]


class PriceQuestion:
    """The numbers are those of the readout's vector. Its prices are [start, maturity, output].

    With a `long_run`, they are means under the stationary law. If laws are `kept`, the mesh ignores
    the payoff's kinks, so that other payoffs share it.
    """

    def __init__(
        self,
        equation: BackwardEquation,
        goal: Goal,
        degree: int,
        long_run: LongRun | None,
        kept: KeptLaws | None,
    ) -> None:
        self.allowed = goal.allowed
        self._equation = equation
        self._problem = problem = equation.problem
        self._goal = goal
        self._degree = degree
        self._long_run = long_run
        self._kept = kept
        self._directions = kolmogorov.Directions(equation, goal.readout)

        shares = np.ones(1) if problem.maturities is None else np.asarray(problem.maturities)
        self._maturities = shares * equation.maturity
        starts = len(equation.starts)
        outputs = prod(problem.claim.shape)
        self._shape = starts, len(shares), outputs
        carries_law = (
            kept is not None or long_run is not None or len(shares) > 1 or outputs > starts
        )
        self._forwards = carries_law and not problem.nature.driven
        # Solutions are in the money of their own time, and this brings them to that of the price.
        self._money = float(problem.discount(0.0)) if problem.nature.pays else 1.0

        # For each number, these say what it is a derivative by, and of which price.
        count = prod(self._shape)
        parts = self._directions.by_part
        self._wrt = [wrt for part in parts for wrt in part * count]
        self._prices = np.concatenate([np.arange(count).repeat(len(part)) for part in parts])

    def first_setting(self) -> Setting:
        of_mesh = of_steps = self._goal.tol / self._goal.size
        sharpness = np.sqrt(self._maturities[-1] / self._maturities[0])
        if self._goal.readout.differentiates:
            of_mesh *= _MESH_FOR_DERIVATIVES
            of_steps *= _STEPS_FOR_DERIVATIVES
            sharpness = max(sharpness, 2)
        if self._long_run is None:
            to_kinks = self._kept is None
            partitions = kolmogorov.first_partitions(self._equation, of_mesh, to_kinks, sharpness)
        else:
            partitions = self._long_run.first_partitions(self._equation, of_mesh)
        self._directions.require_smooth(partitions)
        return Setting(partitions, Timing(kolmogorov.stages_for(of_steps), parts=1, fine_parts=2))

    def fitted(self, partitions: Sequence[Partition]) -> list[Partition]:
        found = kolmogorov.fitted(self._equation, partitions, to_kinks=self._kept is None)
        self._directions.require_smooth(found)
        return found

    # Solutions

    def _ingredients(self, operator: Operator, partitions: Sequence[Partition]) -> Ingredients:
        ingredients = Ingredients(operator, self._directions, partitions)
        if not np.isfinite(ingredients.payoff).all():
            raise NotFinite(BAD_PAYOFF)
        return ingredients

    def _solution(self, partitions: Sequence[Partition], degree: int, timing: Timing) -> Solution:
        def ingredients() -> Ingredients:
            return self._ingredients(Operator(self._equation, partitions, degree), partitions)

        def linear() -> SharedLaw:
            if self._long_run is None:
                return Evolution(ingredients(), self._maturities, timing, self._forwards)
            return self._long_run.solution(ingredients(), timing.stages)

        if self._problem.nature.driven:
            return DrivenEvolution(ingredients(), timing)
        if self._kept is None:
            return linear()
        mesh = tuple((each.edges.tobytes(), each.reflecting) for each in partitions)
        law = self._kept.get((degree, timing, mesh), linear)
        return law.for_payoff(self._ingredients(law.ingredients.operator, partitions))

    def _vector(self, solution: Solution) -> np.ndarray:
        numbers = solution.numbers()
        parts = (np.stack([numbers[wrt] for wrt in part], -1) for part in self._directions.by_part)
        return self._money * np.concatenate([part.ravel() for part in parts])

    def _require_finite(self, numbers: np.ndarray) -> None:
        if not np.isfinite(numbers).all():
            cause = "the solution blew up: " if self._problem.nature.driven else ""
            raise NotFinite(
                f"{cause}a value or a derivative is not finite on the mesh. Use Lattice()."
            )

    # Errors

    def _diagnosis(
        self, solution: Solution, excess: np.ndarray, allowed: np.ndarray
    ) -> tuple[Diagnosis, float]:
        """For the worst number and those nearly as bad, with what takes it to tolerances.

        A derivative by anything but the start has no adjoint of its own, so its price stands in.
        """
        worst = int(np.abs(excess).argmax())
        start, _, output = np.unravel_index(self._prices[worst], self._shape)
        wrt = self._wrt[worst]
        start_by = None
        if not self._forwards and abs(excess[worst]) >= 1:
            start_by = solution.ingredients.start_by(wrt)
        if start_by is None:
            wrt = ()
            start_by = solution.ingredients.start

        # The goal is a sum of these numbers, each in its own tolerance and with its error's sign.
        is_alike = np.array([each == wrt for each in self._wrt])
        units = np.where(excess < 0, -allowed, allowed)[is_alike].reshape(self._shape)
        badness = np.bincount(self._prices, excess**2 + 1e-300).reshape(self._shape)
        if self._forwards:
            column = start
            readers = solution.ingredients.payoff
            weights = badness[start] / badness[start].sum() / units[start]
        else:
            column = output
            readers = start_by
            weights = (badness[..., output] / badness[..., output].sum() / units[..., output]).T
        # The largest weight becomes 1, so that a single price has the adjoint of its Greeks.
        scale = weights.flat[np.abs(weights).argmax()]
        return solution.diagnosis(int(column), weights / scale @ readers), abs(scale)

    @cached_property
    def _has_known_mean(self) -> bool:
        """Whether a vanilla's coordinate is a true martingale, whose mean stopped paths keep."""
        if not isinstance(self._problem.claim, OnCoordinate) or self._problem.nature.driven:
            return False
        means = self._problem.model.facts().means(self._equation.maturity)
        return means is not None and means.low[0] == means.high[0]

    def _whole_size(self, allowed: np.ndarray) -> np.ndarray:
        """For each number, an error that leaves it no digit."""
        return allowed * self._goal.size / self._goal.tol

    def _out_of_sight(
        self,
        mesh: ElementMesh,
        diagnosis: Diagnosis,
        partitions: list[Partition],
        allowed: np.ndarray,
    ) -> np.ndarray:
        """[axis, side, number]: what no moved end would show."""
        outputs = self._shape[2]
        derivatives = slice(prod(self._shape), None)
        law_is_solved_for = self._long_run is not None and self._long_run.known_law is None
        found = np.zeros((len(partitions), 2, len(allowed)))
        for i, side in np.ndindex(len(partitions), 2):
            beyond = Beyond(self._equation, mesh, diagnosis.occupation, partitions, i, side)
            worth = self._money * np.broadcast_to(beyond.worth(), outputs)[self._prices % outputs]
            of_price = (allowed / allowed[self._prices])[derivatives]
            worth[derivatives] *= margins.FAR_DERIVATIVE * of_price
            if law_is_solved_for and partitions[i].is_far(side):
                # Mass that follows the ends outwards has no law, though by symmetry it may leave
                # a value as it is.
                mass = beyond.mass_at_end()
                if mass > _GATHERED:
                    worth += mass * self._whole_size(allowed)
            found[i, side] = worth
        return found

    def _work(self, solution: Solution, more_checks: int) -> float:
        passes = 2 + len(self._goal.readout.second_order)
        vectors = passes + len(self._directions.in_tables) if self._forwards else passes
        return work(
            solution.ingredients.mesh,
            factorisations=len({step.mixture for step in solution.steps}),
            solves=passes * solution.solves,
            vectors=vectors * solution.solves,
            more_checks=more_checks,
        )

    def round(self, setting: Setting) -> Round:
        partitions, timing = setting
        nature = self._problem.nature

        def rough_solution(partitions: Sequence[Partition]) -> Solution:
            return self._solution(partitions, self._degree - CHECK_DEGREES, timing.rougher())

        solution = self._solution(partitions, self._degree, timing)
        value = self._vector(solution)
        rough = rough_solution(setting.rougher_partitions)
        check = self._vector(rough)
        disputed = None
        if isinstance(solution, StationarySolution) and isinstance(rough, StationarySolution):
            disputed = solution.disputed_well(rough)
        # Its factors are as large as those of the solves that follow.
        del rough
        self._require_finite(value + check)

        allowed = self.allowed(value)
        diagnosis, scale = self._diagnosis(solution, (value - check) / allowed, allowed)
        in_solves = scale * diagnosis.rounding * allowed
        if disputed is not None:
            # The numbers may be blind to that well, so its share says which elements to split.
            diagnosis = solution.diagnosis(0, disputed)
            scale = self._goal.size / self._goal.tol
        by_element = diagnosis.by_element
        if diagnosis.aliased is not None:
            both = zip(by_element, diagnosis.aliased, strict=True)
            by_element = [of_modes + margins.ALIASED * aliased for of_modes, aliased in both]
        distance = np.abs(value - check)
        if nature.driven and nature.roughness < Roughness.SMOOTH:
            distance *= margins.HALVED
        if diagnosis.pace or disputed is not None:
            distance = np.maximum(distance, self._whole_size(allowed))

        is_dear = self._equation.dim > 1 or nature.driven
        by_end, more_checks = ends.measured(
            lambda moved: self._vector(rough_solution(moved)),
            setting.rougher_partitions,
            check,
            small=ends.negligible(distance, allowed) if is_dear else None,
            reflecting=not self._has_known_mean,
        )
        by_end += self._out_of_sight(solution.ingredients.mesh, diagnosis, partitions, allowed)
        self._require_finite(by_end)
        return Round(
            value=value,
            check=check,
            distance=distance,
            by_element=[scale * errors for errors in by_element],
            by_end=by_end,
            rounding=margins.ROUNDED_STAGES * self._goal.rounding(value) + in_solves,
            size=_size(solution),
            work=self._work(solution, more_checks),
            steps=len(solution.steps),
            pace=diagnosis.pace,
        )

    def time_error(self, setting: Setting, found: Round) -> np.ndarray:
        degree = self._degree - CHECK_DEGREES
        finer = self._solution(setting.rougher_partitions, degree, setting.timing)
        return np.abs(self._vector(finer) - found.check)
