"""One run: a readout's numbers on one mesh, with one set of steps.

A value is start . exp(T L) payoff. Either side can be carried through time, with its derivatives,
and read with the other. The start goes forwards, as a law, if that leaves fewer vectors to carry.
A single value goes backwards, and then its adjoint gives all its first derivatives at once.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from cubature._core.tracing import replaced
from cubature._core.types import PyTree
from cubature._methods.kolmogorov import exponential
from cubature._methods.kolmogorov.indicators import Pairs, by_element
from cubature._methods.kolmogorov.jets import MATURITY, Jets, Key, splits, total
from cubature._methods.kolmogorov.operator import Step
from cubature._methods.kolmogorov.resolvent import Resolvent, applied, sensitivity

# In one dimension rounding kills no paths. A solve loses only what an element's inverse does, which
# is about this many last digits.
_INVERSE = 10.0


class Timing(NamedTuple):
    stages: int
    parts: int  # steps for each stretch in which the coefficients are steady
    fine_parts: int  # for each half of the maturity in which they are not
    pace: float = 0.0  # the square of a driver's slope in Z, which limits a step's length

    def rougher(self) -> "Timing":
        """With half of the steps too, as the fits with most stages err alike in a far tail."""
        return Timing(self.stages - 4, max(self.parts // 2, 1), self.fine_parts // 2, self.pace)

    def finer(self, excess: float) -> "Timing":
        """Magnus's steps have order 4, once they resolve the coefficients."""
        more = 4 if excess > 4**3 and self.fine_parts < 32 else 2
        parts = self.parts * (1 + (self.stages > 32))
        return Timing(min(self.stages + 8, 40), parts, more * self.fine_parts, self.pace)


class Evolution:
    aliased: Sequence[np.ndarray | float] = (0.0, 0.0)  # what kinks add, by axis and element
    pace = 0.0  # as in `Timing`, if the steps were too long for it

    def __init__(self, jets: Jets, maturities: np.ndarray, timing: Timing, forwards: bool) -> None:
        self.jets = jets
        self.maturities = maturities
        self.timing = timing
        self.forwards = forwards
        self.steps = jets.operator.steps(maturities, timing.parts, timing.fine_parts)
        self.steps = self.steps if forwards else self.steps[::-1]
        self.shift = exponential.shift(timing.stages)
        self._stages: list[np.ndarray] = []
        self._states: dict[Key, np.ndarray | None] = {}
        self._paired: dict[tuple[int, bytes], tuple[list[Pairs], np.ndarray]] = {}

    def for_payoff(self, jets: Jets) -> "Evolution":
        """The same law, read with another payoff."""
        if () not in self._states:
            self.carry([()])
        return replaced(self, jets=jets, _paired={}, _states={(): self._states[()]})

    @property
    def size(self) -> int:
        """Nodes times stages."""
        return self.solves * self.jets.mesh.size

    @property
    def solves(self) -> int:
        """Those of one pass through time."""
        return len(self.steps) * self.timing.stages

    def _resolvent(self, step: Step) -> Resolvent:
        return self.jets.operator.resolvent(step.mixture, self.shift * step.length)

    def _reads(self, step: Step) -> dict[int, float]:
        return step.reads if self.forwards else {0: 1.0} if step is self.steps[-1] else {}

    def _carried(self, key: Key) -> np.ndarray | None:
        if MATURITY in key and self.forwards:
            return None
        return self.jets.start(key) if self.forwards else self.jets.payoff(self.maturities[-1], key)

    def carry(self, keys: list[Key]) -> None:
        """Take these derivatives of the state through all the steps, the lower orders first."""
        keys, given = sorted(keys, key=len), {key: self._carried(key) for key in keys}
        in_tables = self.jets.directions.in_tables
        alive = [
            k
            for k in keys
            if any({*a} <= in_tables and given.get(b) is not None for a, b in splits(k))
        ]
        u: PyTree = {key: 0 * given[()] if given[key] is None else given[key] for key in alive}  # type: ignore[operator]
        found = {key: np.zeros((len(self.maturities), *u[key].shape)) for key in alive}
        self._stages = []
        for step in self.steps:
            solve = partial(self._resolvent(step), transposed=self.forwards)
            solved: PyTree = {}
            shares = {-1: 1.0} | self._reads(step)
            fits = np.array([exponential.fitted(self.timing.stages, s) for s in shares.values()])
            for order in sorted({*map(len, alive)}):
                group = [key for key in alive if len(key) == order]
                pushes = [self._push(step, key, solved) for key in group]
                stages, sums = self._advance(
                    solve, np.concatenate([u[k] for k in group]), pushes, fits
                )
                parts = (np.split(a, len(group), axis=1) for a in (stages, sums))
                for key, own, (u[key], *read) in zip(group, *parts, strict=True):
                    solved[key] = own
                    found[key][list(shares)[1:]] = read or 0.0
            self._stages.append(solved[()])
        self._states |= dict.fromkeys(keys) | found

    def _push(self, step: Step, key: Key, solved: dict[Key, np.ndarray]) -> np.ndarray | None:
        """What the tables' derivatives add to each stage."""
        pairs = ((self.jets.table(step.mixture, a), solved.get(b)) for a, b in splits(key) if a)
        return total(
            applied(self.jets.mesh, self.shift * step.length * table, stages, self.forwards)
            for table, stages in pairs
            if table is not None and stages is not None
        )

    def _advance(
        self,
        solve: partial[np.ndarray],
        u: np.ndarray,
        pushes: list[np.ndarray | None],
        fits: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        count = self.timing.stages
        width = len(u) // len(pushes)
        added = (
            np.zeros((count, *u.shape)) if any(p is not None for p in pushes) else np.zeros(count)
        )
        for k, push in enumerate(pushes):
            if push is not None:
                added[:, k * width : (k + 1) * width] = push
        each = iter(added)
        stages, powers = map(
            np.array,
            zip(*exponential.powers(lambda u: solve(u + next(each)), u, count), strict=True),
        )
        return stages, np.tensordot(fits, powers[1:], 1)

    def _reader(self, m: int, key: Key) -> np.ndarray | None:
        return self.jets.payoff(self.maturities[m], key) if self.forwards else self.jets.start(key)

    def pairs(self, column: int, readers: np.ndarray) -> tuple[list[Pairs], np.ndarray]:
        """For the goal that reads this carried column with readers[maturity], and its adjoint."""
        if (name := (column, readers.tobytes())) not in self._paired:
            found = []
            back = np.zeros(readers.shape[1])
            for step, stages in zip(self.steps[::-1], self._stages[::-1], strict=True):
                given = np.outer(exponential.fitted(self.timing.stages), back)
                for m, share in self._reads(step).items():
                    given += np.outer(exponential.fitted(self.timing.stages, share), readers[m])
                solve = partial(self._resolvent(step), transposed=not self.forwards)
                adjoint = exponential.reversed_stages(solve, given[:, None])[:, 0]
                both = self.shift * step.length * adjoint, stages[:, column]
                found.append(Pairs(step, *both[:: -1 if self.forwards else 1]))
                back = adjoint[0]
            self._paired[name] = found, back
        return self._paired[name]

    def errors(self, column: int, readers: np.ndarray) -> tuple[list[np.ndarray], float]:
        """What each axis's elements add to the error of that goal, and what rounding may add."""
        pairs = self.pairs(column, readers)[0]
        return by_element(self.jets.operator, pairs), self._leak(pairs)

    def _leak(self, pairs: Sequence[Pairs]) -> float:
        """What rounding in the solves may add to the goal of these pairs, to first order."""
        operator = self.jets.operator
        found = np.zeros(self.jets.mesh.size)
        for step, laws, values in pairs:
            if operator.equation.n == 1:
                rates: PyTree = _INVERSE * self.timing.stages / step.length
            else:
                rates = operator.mesh.joined(operator.rates(step.mixture))
            found += np.finfo(float).eps * rates * np.einsum("ki,ki->i", laws, values)[:-1]
        return float(np.abs(found).sum())

    def plain_pairs(self) -> tuple[list[Pairs], np.ndarray]:
        """Going backwards, those of the first output at all the starts."""
        return self.pairs(0, self.jets.start(()).sum(axis=0)[None])  # type: ignore[union-attr]

    def laws(self) -> tuple[np.ndarray, Iterator[tuple[Step, np.ndarray]]]:
        """The last law of all the starts together, and its integral over each step."""
        if not self.forwards:
            pairs, law = self.plain_pairs()
            return law, ((each.step, each.laws.sum(axis=0)) for each in pairs)
        weights = exponential.reversed_stages(lambda u: u, exponential.fitted(self.timing.stages))
        spent = (
            self.shift * s.length * weights @ a.sum(axis=1)
            for s, a in zip(self.steps, self._stages, strict=True)
        )
        return self._states[()][-1].sum(axis=0), zip(self.steps, spent, strict=True)  # type: ignore[index]

    @cached_property
    def _gradient(self) -> np.ndarray:
        """The derivative of a single value through the tables, by all of the problem's numbers."""
        operator = self.jets.operator
        bars: PyTree = {}
        for step, laws, values in self.plain_pairs()[0]:
            bar = sensitivity(self.jets.mesh, laws, values)
            bars |= {moment: bars.get(moment, 0.0) + w * bar for moment, w in step.mixture}
        program = operator.equation.program
        parts = (
            program.pulled(operator.inputs(m), b * operator.read(m)[1]) for m, b in bars.items()
        )
        return reduce(np.add, parts)

    def _read(self, key: Key) -> np.ndarray:
        """[start, maturity, output]."""
        rows = []
        for m in range(len(self.maturities)):
            pairs = (
                (self._states.get(a), self._reader(m, b))
                for a, b in splits(key)
                if self._states.get(a) is not None
            )
            rows.append(total(state[m] @ reader.T for state, reader in pairs if reader is not None))  # type: ignore[index]
        if rows[0] is None:
            return 0 * self._read(())
        return np.transpose(np.array(rows), (1, 0, 2) if self.forwards else (2, 0, 1))

    def solved(self) -> dict[Key, np.ndarray]:
        directions = self.jets.directions
        payoff = self.jets.payoff(self.maturities[-1], ())
        single = not self.forwards and len(payoff) == len(self.jets.equation.starts) == 1  # type: ignore[arg-type]
        carried = [key for key in directions.keys if not single or len(key) > 1]
        needed = [*dict.fromkeys([(), *(part for key in carried for part, _ in splits(key))])]
        if () not in self._states or any({*k} & directions.vectors.keys() for k in needed):
            self.carry(needed)
        found = {key: self._read(key) for key in directions.keys}
        for key in (key for key in directions.keys if key not in needed):
            if (own := self._carried(key)) is not None:
                found[key] = found[key] + own[0] @ self.plain_pairs()[1]
            if key[0] in directions.in_tables:
                vector = directions.vectors[key[0]]
                found[key] = found[key] + self._gradient[vector != 0] @ vector[vector != 0]
        return found
