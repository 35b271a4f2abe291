"""Steps through many gaps on one mesh, of which equal ones share their work."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property, partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from cubature._methods.kolmogorov import exponential
from cubature._methods.kolmogorov.evolution import Timing
from cubature._methods.kolmogorov.operator import Mixture, Operator, TimeStep
from cubature._methods.kolmogorov.resolvent import sensitivity

# Steps with the same generator and length are equal.
StepKey: TypeAlias = tuple[Mixture, float]

# A step that recurs is made a matrix on up to so many nodes. That costs as much as carrying this
# share of their number of laws one by one.
_DENSE = 1500
_DENSE_COST = 1 / 8
# So many numbers go through a step's stages at a time.
_BLOCK = 2**22


class RepeatedSteps:
    """The `gaps` end at these times, and each is a list of steps."""

    def __init__(self, operator: Operator, times: np.ndarray, timing: Timing) -> None:
        self.operator = operator
        self.mesh = operator.mesh
        self.times = times
        self.timing = timing
        self._matrices: dict[StepKey, np.ndarray] = {}
        self._fit = exponential.fitted(timing.stages)

    def _steps(self, first: float, last: float) -> list[TimeStep]:
        equation = self.operator.equation
        inside = equation.times[(first < equation.times) & (equation.times < last)]
        count = self.timing.parts if equation.is_steady else self.timing.fine_parts
        # Gaps that differ by the rounding of their times count as equal.
        unit = 4 * np.spacing(equation.maturity)
        found = []
        for start, stop in pairwise(np.unique([first, *inside, last])):
            piece = equation.piece_holding(start, stop)
            for ends in pairwise(np.linspace(start, stop, count + 1)):
                for step in self.operator.steps_between(piece, *ends, equation.times[-1:]):
                    length = max(round(step.length / unit), 1) * unit
                    found.append(step._replace(length=length, reads={}))
        return found

    @cached_property
    def gaps(self) -> list[list[TimeStep]]:
        return [self._steps(*ends) for ends in pairwise([0.0, *self.times])]

    @cached_property
    def counts(self) -> Counter[StepKey]:
        return Counter(step[:2] for gap in self.gaps for step in gap)

    def _solve(self, step: TimeStep, transposed: bool) -> partial[np.ndarray]:
        shift = exponential.shift(self.timing.stages) * step.length
        return partial(self.operator.resolvent(step.mixture, shift), transposed=transposed)

    def _blocks(self, count: int) -> list[slice]:
        size = max(_BLOCK // (self.timing.stages * self.mesh.size), 1)
        return [slice(first, first + size) for first in range(0, count, size)]

    def carried(self, step: TimeStep, vector: np.ndarray, forwards: bool) -> np.ndarray:
        """A law to the end of the step, or values to its start."""

        def carry(rows: np.ndarray, forwards: bool) -> np.ndarray:
            _, terms = exponential.powers(self._solve(step, forwards), rows, self.timing.stages)
            return np.tensordot(self._fit, terms, 1)

        key = step[:2]
        size = len(vector)
        if size > _DENSE or self.counts[key] < _DENSE_COST * size:
            return np.asarray(carry(vector[None], forwards)[0])
        if key not in self._matrices:
            units = np.eye(size)
            self._matrices[key] = np.vstack([carry(units[b], True) for b in self._blocks(size)])
        matrix = self._matrices[key]
        return np.asarray(vector @ matrix if forwards else matrix @ vector)

    def through_tables(self, pairs: Mapping[StepKey, list[list[np.ndarray]]]) -> np.ndarray:
        """The derivative by the generator's numbers, from each step's laws and later values."""
        operator = self.operator
        table = operator.equation.table
        found = np.zeros(len(table.numbers))
        for key, both in pairs.items():
            step = TimeStep(*key, {})
            laws, values = np.swapaxes(np.array(both), 0, 1)
            if len(laws) > laws.shape[1]:
                # Only the sum of their products counts.
                values = laws.T @ values
                laws = np.eye(laws.shape[1])
            by_entry = 0.0
            for block in self._blocks(len(laws)):
                stages, _ = exponential.powers(
                    self._solve(step, True), laws[block], self.timing.stages
                )
                given = np.multiply.outer(self._fit, values[block])
                adjoint = exponential.reversed_stages(self._solve(step, False), given)
                flat = (a.reshape(-1, laws.shape[1]) for a in (stages, adjoint))
                by_entry = by_entry + sensitivity(self.mesh, *flat)
            by_entry = by_entry * exponential.shift(self.timing.stages) * step.length
            for when, weight in step.mixture:
                kept = weight * by_entry * operator.at(when).is_kept
                found += table.gradient(operator.inputs(when), kept)
        return found
