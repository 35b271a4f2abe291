"""One solution of a linear equation: a readout's numbers on one mesh, with one set of steps.

A value is start . exp(T L) payoff. Either side can be carried through time, with its derivatives,
and read with the other. The start goes forwards, as a law, if that leaves fewer vectors to carry.
A single value goes backwards, and then its adjoint gives all its first derivatives at once.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple, Protocol

import numpy as np

from cubature._methods.kolmogorov import exponential
from cubature._methods.kolmogorov.ingredients import MATURITY, Ingredients, Wrt, splits, total
from cubature._methods.kolmogorov.operator import Pairs, TimePoint, TimeStep
from cubature._methods.kolmogorov.resolvent import Resolvent, applied, sensitivity


class Timing(NamedTuple):
    """How finely time is resolved."""

    # These are the solves in one step.
    stages: int
    # These are the steps in each stretch of steady coefficients.
    parts: int
    # These are the steps in each half of the maturity, if the coefficients are not steady.
    fine_parts: int
    # This is the square of a driver's slope in Z, which limits a step's length.
    pace: float = 0.0

    def rougher(self) -> "Timing":
        """With half of the steps too, as the fits with most stages err alike in a far tail."""
        return Timing(self.stages - 4, max(self.parts // 2, 1), self.fine_parts // 2, self.pace)

    def finer(self, excess: float) -> "Timing":
        """For an error that is so many times too large.

        Magnus's steps have order 4 once they resolve the coefficients, so a large excess asks for
        four times as many. Steady stretches are cut once the stages are about to run out.
        """
        stages = self.stages + 8
        parts = 2 * self.parts if stages > exponential.MOST_STAGES else self.parts
        more = 4 if excess > 4**3 and self.fine_parts < 32 else 2
        return Timing(
            min(stages, exponential.MOST_STAGES), parts, more * self.fine_parts, self.pace
        )


class Occupation(NamedTuple):
    """Where the paths from all the starts are, as weights on the nodes."""

    last: np.ndarray
    # This has the law's integral over each step, divided by the maturity.
    by_step: list[np.ndarray]


class Diagnosis(NamedTuple):
    """What the adjoint says of the error of one goal."""

    # For each axis, this has what each element's highest modes add.
    by_element: list[np.ndarray]
    # This is the same for kinks inside elements, if there are any.
    aliased: list[np.ndarray] | None
    rounding: float
    # It may cost a pass through time, and is seldom needed.
    occupation: Callable[[], Occupation]
    # This is as in `Timing`, if the steps were too long for the driver, and otherwise 0.
    pace: float = 0.0


class Solution(Protocol):
    """What refinement asks of each way to solve on a mesh. The order of the calls is free."""

    ingredients: Ingredients
    steps: list[TimeStep]
    # This counts those of one pass through time.
    solves: int

    def numbers(self) -> dict[Wrt, np.ndarray]:
        """[start, maturity, output], for each derivative that is wanted."""

    def diagnosis(self, column: int, readers: np.ndarray) -> Diagnosis:
        """For the goal that reads this one of the carried vectors with readers[maturity]."""


class SharedLaw(Solution, Protocol):
    def for_payoff(self, ingredients: Ingredients) -> "SharedLaw":
        """The same law, read with another payoff."""


class _Carried(NamedTuple):
    # These are [maturity, column, node], for the derivatives that are not zero.
    states: dict[Wrt, np.ndarray]
    # For each step, this has what its stages solved for, without derivatives.
    stages: list[np.ndarray]


class _Adjoint(NamedTuple):
    pairs: list[Pairs]
    # This is the readers' side, carried through all the steps.
    last: np.ndarray


class Evolution:
    """By the fitted exponential. If a `law` is given, what that has carried serves here too."""

    def __init__(
        self,
        ingredients: Ingredients,
        maturities: np.ndarray,
        timing: Timing,
        forwards: bool,
        law: "Evolution | None" = None,
    ) -> None:
        self.ingredients = ingredients
        self._operator = ingredients.operator
        self._directions = ingredients.directions
        self._maturities = maturities
        self._timing = timing
        self._forwards = forwards
        self._law = law
        # The steps are in the order in which they are taken.
        self.steps: list[TimeStep]
        if law is None:
            steps = self._operator.steps(maturities, timing.parts, timing.fine_parts)
            self.steps = steps if forwards else steps[::-1]
        else:
            self.steps = law.steps
        self.solves = len(self.steps) * timing.stages
        self._adjoints: dict[tuple[int, bytes], _Adjoint] = {}

    def for_payoff(self, ingredients: Ingredients) -> "Evolution":
        return Evolution(ingredients, self._maturities, self._timing, self._forwards, law=self)

    def _shift(self, step: TimeStep) -> float:
        return exponential.shift(self._timing.stages) * step.length

    def _resolvent(self, step: TimeStep) -> Resolvent:
        return self._operator.resolvent(step.mixture, self._shift(step))

    def _fit(self, share: float = 1.0) -> np.ndarray:
        return exponential.fitted(self._timing.stages, share)

    def _reads(self, step: TimeStep) -> dict[int, float]:
        """Going backwards, the one maturity is read at time 0."""
        if self._forwards:
            return step.reads
        return {0: 1.0} if step is self.steps[-1] else {}

    def _first_state(self, wrt: Wrt) -> np.ndarray | None:
        if not self._forwards:
            return self.ingredients.payoff_by(self._maturities[-1], wrt)
        return None if MATURITY in wrt else self.ingredients.start_by(wrt)

    def _reader(self, maturity: float, wrt: Wrt) -> np.ndarray | None:
        if self._forwards:
            return self.ingredients.payoff_by(maturity, wrt)
        return self.ingredients.start_by(wrt)

    # Carrying one side through time

    @cached_property
    def _needed(self) -> list[Wrt]:
        """The derivatives of the state that are carried. The adjoint gives any others."""
        wanted = self._directions.wanted
        starts = len(self.ingredients.equation.starts)
        if not self._forwards and len(self.ingredients.payoff) == starts == 1:
            wanted = [wrt for wrt in wanted if len(wrt) > 1]
        return [*dict.fromkeys([(), *(part for wrt in wanted for part, _ in splits(wrt))])]

    @cached_property
    def _plain_law(self) -> _Carried:
        return self.carry([()])

    @cached_property
    def _carried(self) -> _Carried:
        moves_law = any({*wrt} & self._directions.vectors.keys() for wrt in self._needed)
        if self._law is None or moves_law:
            return self.carry(self._needed)
        return self._law._plain_law

    def carry(self, derivatives: Sequence[Wrt]) -> _Carried:
        """Take these derivatives of the state through all the steps."""
        first = {wrt: self._first_state(wrt) for wrt in derivatives}
        plain = first[()]
        assert plain is not None
        in_tables = self._directions.in_tables
        u = {}
        for wrt, given in first.items():
            # A derivative that starts at zero stays so, unless the tables' derivatives feed it.
            if any({*a} <= in_tables and first.get(b) is not None for a, b in splits(wrt)):
                u[wrt] = 0 * plain if given is None else given
        # Each order needs the stages of the lower ones. Those of one order share their solves.
        orders = sorted({len(wrt) for wrt in u})
        groups = [[wrt for wrt in u if len(wrt) == order] for order in orders]

        states = {wrt: np.zeros((len(self._maturities), *plain.shape)) for wrt in u}
        plain_stages = []
        for step in self.steps:
            reads = self._reads(step)
            fits = np.array([self._fit(share) for share in (1.0, *reads.values())])
            solve = partial(self._resolvent(step), transposed=self._forwards)
            stages: dict[Wrt, np.ndarray] = {}
            for group in groups:
                together = np.concatenate([u[wrt] for wrt in group])
                added = self._pushes(step, group, stages)
                solved, terms = exponential.powers(solve, together, self._timing.stages, added)
                sums = np.tensordot(fits, terms, 1)
                for k, wrt in enumerate(group):
                    columns = slice(k * len(plain), (k + 1) * len(plain))
                    stages[wrt] = solved[:, columns]
                    u[wrt] = sums[0, columns]
                    states[wrt][list(reads)] = sums[1:, columns]
            plain_stages.append(stages[()])
        return _Carried(states, plain_stages)

    def _pushes(
        self, step: TimeStep, group: Sequence[Wrt], stages: dict[Wrt, np.ndarray]
    ) -> np.ndarray | None:
        """[stage, column, node]: what the tables' derivatives add to these derivatives' stages."""
        mesh = self._operator.mesh

        def term(of_table: Wrt, of_state: Wrt) -> np.ndarray | None:
            table = self.ingredients.table_by(step.mixture, of_table)
            if table is None or of_state not in stages:
                return None
            return applied(mesh, self._shift(step) * table, stages[of_state], self._forwards)

        pushes = [total(term(a, b) for a, b in splits(wrt) if a) for wrt in group]
        if all(push is None for push in pushes):
            return None
        none = np.zeros(stages[()].shape)
        return np.concatenate([none if push is None else push for push in pushes], axis=1)

    # The adjoint

    def _adjoint(self, column: int, readers: np.ndarray) -> _Adjoint:
        """For the goal that reads this carried column with readers[maturity]."""
        goal = column, readers.tobytes()
        if goal in self._adjoints:
            return self._adjoints[goal]
        pairs = []
        back = np.zeros(readers.shape[1])
        for step, stages in zip(self.steps[::-1], self._carried.stages[::-1], strict=True):
            given = np.outer(self._fit(), back)
            for m, share in self._reads(step).items():
                given += np.outer(self._fit(share), readers[m])
            solve = partial(self._resolvent(step), transposed=not self._forwards)
            adjoint = exponential.reversed_stages(solve, given[:, None])[:, 0]
            weighed = self._shift(step) * adjoint
            if self._forwards:
                pairs.append(Pairs(step, laws=stages[:, column], values=weighed))
            else:
                pairs.append(Pairs(step, laws=weighed, values=stages[:, column]))
            back = adjoint[0]
        self._adjoints[goal] = _Adjoint(pairs, back)
        return self._adjoints[goal]

    @property
    def _adjoint_of_starts(self) -> _Adjoint:
        """Going backwards, that of the first output at all the starts."""
        return self._adjoint(0, self.ingredients.start.sum(axis=0)[None])

    @cached_property
    def _gradient(self) -> np.ndarray:
        """The derivative of a single value through the tables, by all the generator's numbers."""
        operator = self._operator
        by_entries: dict[TimePoint, np.ndarray] = {}
        for step, laws, values in self._adjoint_of_starts.pairs:
            of_step = sensitivity(operator.mesh, laws, values)
            for when, weight in step.mixture:
                by_entries[when] = by_entries.get(when, 0.0) + weight * of_step
        parts = (
            operator.equation.table.gradient(operator.inputs(when), own * operator.at(when).is_kept)
            for when, own in by_entries.items()
        )
        return reduce(np.add, parts)

    # Results

    def _read(self, wrt: Wrt) -> np.ndarray:
        """[start, maturity, output], from the states that were carried."""
        states = self._carried.states
        rows = []
        for m, maturity in enumerate(self._maturities):
            pairs = (
                (states[a][m], self._reader(maturity, b)) for a, b in splits(wrt) if a in states
            )
            row = total(state @ reader.T for state, reader in pairs if reader is not None)
            if row is None:
                return 0 * self._read(())
            rows.append(row)
        return np.transpose(rows, (1, 0, 2) if self._forwards else (2, 0, 1))

    def numbers(self) -> dict[Wrt, np.ndarray]:
        found = {wrt: self._read(wrt) for wrt in self._directions.wanted}
        for wrt in found.keys() - self._needed:
            # This first derivative was not carried, so only the start's part has been read.
            (direction,) = wrt
            payoff = self._first_state(wrt)
            if payoff is not None:
                found[wrt] = found[wrt] + payoff[0] @ self._adjoint_of_starts.last
            if direction in self._directions.in_tables:
                vector = self._directions.vectors[direction]
                # Numbers that it does not move may have no derivative.
                moves = vector != 0
                found[wrt] = found[wrt] + self._gradient[moves] @ vector[moves]
        return found

    def diagnosis(self, column: int, readers: np.ndarray) -> Diagnosis:
        pairs = self._adjoint(column, readers).pairs
        by_element = self._operator.errors_by_element(pairs)
        rounding = self._operator.rounding(pairs, self._timing.stages)
        return Diagnosis(by_element, None, rounding, lambda: self._occupation)

    @cached_property
    def _occupation(self) -> Occupation:
        if self._forwards:
            last = self._carried.states[()][-1].sum(axis=0)
            # With L = 0 the adjoint's stages are the weights of an integral over the step.
            weights = exponential.reversed_stages(lambda u: u, self._fit())
            each = zip(self.steps, self._carried.stages, strict=True)
            spent = [self._shift(step) * weights @ stages.sum(axis=1) for step, stages in each]
        else:
            pairs, last = self._adjoint_of_starts
            spent = [each.laws.sum(axis=0) for each in pairs]
        return Occupation(last, [law / self._maturities[-1] for law in spent])
