"""A price and its derivatives, as a question for the refinement of meshes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod

import numpy as np

from cubature._graph.expression import Roughness
from cubature._methods import kolmogorov
from cubature._methods.integration import BAD_PAYOFF, NotFinite
from cubature._methods.kolmogorov import Evolution, Jets, Kolmogorov, Line, Operator, Timing
from cubature._problem.problem import Problem
from cubature._refinement import margins
from cubature._refinement.goal import Goal
from cubature._refinement.limit.meshes import Round, Setting, rougher, work

_MESH, _STEPS = 0.5, 0.003  # times the price's accuracy, that its derivatives need of each


@dataclass
class Latest:
    """The last round, which other payoffs of the same law may go on from."""

    setting: Setting | None = None
    runs: dict[int, tuple[list[bytes], Evolution]] = field(default_factory=dict)  # by degree


class Values:
    """The numbers are those of the readout's vector. Its prices are [start, maturity, output]."""

    def __init__(
        self, problem: Problem, goal: Goal, method: Kolmogorov, shared: Latest | None
    ) -> None:
        self.problem, self.goal, self.degree, self.allowed = (
            problem,
            goal,
            method.degree,
            goal.allowed,
        )
        self.equation = kolmogorov.Equation(problem, isinstance(method, kolmogorov.Stationary))
        self.latest, self.shared = shared or Latest(), shared is not None
        self.directions = kolmogorov.Directions(self.equation, goal.readout)
        shares = np.ones(1) if problem.maturities is None else np.asarray(problem.maturities)
        self.maturities = shares * self.equation.maturity
        self.shape = starts, _, outputs = (
            len(self.equation.starts),
            len(shares),
            prod(problem.claim.shape),
        )
        self.forwards = self.shared or len(shares) > 1 or outputs > starts
        count, parts = prod(self.shape), self.directions.parts
        # For each number, what it is a derivative by, and of which price.
        self.keys = [key for part in parts for key in part * count]
        self.prices = np.concatenate([np.arange(count).repeat(len(part)) for part in parts])
        self.money = float(problem.discount(0.0)) if problem.nature.pays else 1.0
        self._last_ends = np.array(np.inf)

    def first_setting(self) -> Setting:
        if (known := self.latest.setting) is not None:
            return known._replace(lines=self.fitted(known.lines))
        derivatives, accuracy = self.goal.readout.differentiates, self.goal.tol / self.goal.size
        sharpness = max(np.sqrt(self.maturities[-1] / self.maturities[0]), 1 + derivatives)
        given = accuracy * _MESH**derivatives, not self.shared, sharpness
        lines = kolmogorov.first_lines(self.equation, *given)
        self.directions.require_smooth()
        return Setting(lines, Timing(kolmogorov.stages_for(accuracy * _STEPS**derivatives), 1, 2))

    def fitted(self, lines: Sequence[Line]) -> list[Line]:
        lines = kolmogorov.fitted(self.equation, lines, to_payoff=not self.shared)
        self.directions.require_smooth()
        return lines

    def _evolution(self, jets: Jets, timing: Timing) -> Evolution:
        kind = kolmogorov.Settling if self.equation.settled else Evolution
        kind = kolmogorov.Driven if self.problem.nature.driven else kind
        return kind(jets, self.maturities, timing, self.forwards)

    def _run(
        self, lines: Sequence[Line], degree: int, timing: Timing
    ) -> tuple[Evolution, np.ndarray]:
        edges = [line.edges.tobytes() for line in lines]
        old, known = self.latest.runs.get(degree, ([], None))
        accuracy = self.goal.tol / self.goal.size
        known = known if old == edges else None
        operator = known.jets.operator if known else None
        if operator is None or operator.accuracy > accuracy:
            known, operator = None, Operator(self.equation, lines, degree, accuracy)
        jets = Jets(operator, self.directions)
        if not np.isfinite(self._paid(jets)).all():
            raise NotFinite(BAD_PAYOFF)
        again = known and self.shared and known.timing == timing
        run = known.for_payoff(jets) if known and again else self._evolution(jets, timing)
        found, self.latest.runs[degree] = run.solved(), (edges, run)
        parts = (np.stack([found[key] for key in part], axis=-1) for part in self.directions.parts)
        return run, self.money * np.concatenate([part.ravel() for part in parts])

    def _paid(self, jets: Jets) -> np.ndarray:
        paid = jets.payoff(self.maturities[-1], ())
        assert paid is not None
        return paid

    def _by_element(
        self, run: Evolution, excess: np.ndarray, allowed: np.ndarray
    ) -> list[np.ndarray]:
        """For the worst number, and those that are nearly as bad, in units of their tolerances.

        A derivative by anything but the start has no adjoint of its own, so its price stands in.
        """
        worst = int(np.abs(excess).argmax())
        key, (start, _, output) = self.keys[worst], np.unravel_index(self.prices[worst], self.shape)
        if run.forwards or abs(excess[worst]) < 1 or run.jets.start(key) is None:
            key = ()
        own = np.array([each == key for each in self.keys])
        units = np.where(excess[own] < 0, -allowed[own], allowed[own]).reshape(self.shape)
        shares = np.bincount(self.prices, excess**2 + 1e-300).reshape(self.shape)
        if run.forwards:
            column, readers = start, self._paid(run.jets)
            weights = shares[start] / shares[start].sum() / units[start]
        else:
            column, readers = output, run.jets.start(key)  # type: ignore[assignment]
            weights = (shares[..., output] / shares[..., output].sum() / units[..., output]).T
        scale = weights.flat[np.abs(weights).argmax()]  # so that one price has the adjoint it had
        pairs = run.pairs(int(column), weights / scale @ readers)[0]
        self.leak = abs(scale) * run.leak(pairs)
        parts = zip(kolmogorov.by_element(run.jets.operator, pairs), run.aliased, strict=False)
        return [abs(scale) * (own + margins.ALIASED * aliased) for own, aliased in parts]

    def _at_stake(self, run: Evolution, unit: float) -> np.ndarray:
        """[output, node]: what a path that reaches a far end there may be worth."""
        kind, walls = getattr(self.problem.claim, "kind", ""), self.problem.nature.walls
        mesh, table = run.jets.mesh, run.jets.operator.table(run.steps[0].mixture)
        paid, maturity = np.abs(self._paid(run.jets))[:, :-1], self.equation.maturity
        by_parity = kind == "call" and not (walls or self.problem.nature.driven)
        means = self.problem.model.facts().means(maturity) if by_parity else None
        if means and means.low[0] == means.high[0] and len(self.equation.breaks) == 2:
            # A far end keeps a martingale's mean. So only the put is at stake, and the growth.
            growth = np.abs(table[0]).max() / np.abs(mesh.axes[0].x).max()
            paid = np.minimum(paid, unit + paid * growth * maturity)
        paid += maturity * np.abs(mesh.joined(table[-1])) + (walls.largest_payment if walls else 0)
        return paid + (1.0 if kind == "digital" else unit)

    def _by_end(self, run: Evolution, lines: Sequence[Line], allowed: np.ndarray) -> np.ndarray:
        count = prod(self.shape)
        sizes = self._at_stake(run, allowed[:count].min() / self.goal.tol * self.goal.size)
        found = kolmogorov.by_end(run.jets.operator, lines, *run.laws(), sizes)
        found = self.money * found[..., self.prices % self.shape[2]]
        found[..., count:] *= margins.FAR_DERIVATIVE * (allowed / allowed[self.prices])[count:]
        return found

    def _blame_elements(
        self, run: Evolution, lines: Sequence[Line], excess: np.ndarray, parts: list[np.ndarray]
    ) -> None:
        """If moving an end out has not halved its excess, an element may be at fault instead."""
        stuck, self._last_ends = excess > np.maximum(self._last_ends / 2, 1), excess
        for i, side in np.argwhere(stuck):
            spent = np.sum([law for _, law in run.laws()[1]] or [run.laws()[0]], axis=0)
            source = kolmogorov.sawtooth_source(run.jets.mesh, spent, i, lines[i], side)
            parts[i] += excess[i, side] * source / margins.TOP_MODES

    def _require_finite(self, numbers: np.ndarray) -> None:
        if not np.isfinite(numbers).all():
            cause = "the solution blew up: " * self.problem.nature.driven
            raise NotFinite(
                f"{cause}a value or a derivative is not finite on the mesh. Use Lattice()."
            )

    def round(self, setting: Setting) -> Round:
        self.latest.setting = lines, timing = setting
        run, value = self._run(lines, self.degree, timing)
        self.check = self._run(rougher(lines), self.degree - 2, timing.rougher())[1]
        self._require_finite(value + self.check)
        allowed, difference = self.allowed(value), value - self.check
        by_element = self._by_element(run, difference / allowed, allowed)
        rounding = margins.ROUNDED_STAGES * self.goal.rounding(value) + self.leak * allowed
        passes = 2 + len(self.goal.readout.second_order)
        vectors = passes + len(self.directions.in_tables) * self.forwards
        factors = len({step.mixture for step in run.steps})
        cost = work(run.jets.mesh, factors, passes * run.solves, vectors * run.solves)
        ends, stages = self._by_end(run, lines, allowed), run.solves * run.jets.mesh.size
        self._require_finite(ends)
        self._blame_elements(run, lines, (ends / allowed).max(axis=2), by_element)
        rough = self.problem.nature.driven and self.problem.nature.roughness < Roughness.SMOOTH
        distance = np.abs(difference) * (margins.HALVED if rough else 1)
        return Round(value, distance, by_element, ends, rounding, stages, cost)

    def time_error(self, setting: Setting) -> np.ndarray:
        finer = self._run(rougher(setting.lines), self.degree - 2, setting.timing)[1]
        return np.abs(finer - self.check)
