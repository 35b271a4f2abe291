"""The generator on one mesh, through time: its tables, its factorisations and its steps."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from cubature._methods.integration import NotFinite
from cubature._methods.kolmogorov import exponential
from cubature._methods.kolmogorov.coefficients import TIMES
from cubature._methods.kolmogorov.elements import Mesh
from cubature._methods.kolmogorov.equation import Equation
from cubature._methods.kolmogorov.region import Line
from cubature._methods.kolmogorov.resolvent import Resolvent, Skeleton

_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
_MAGNUS = 0.5 + np.array([1, -1]) / 3**0.5  # the weights of the nearer Gauss point and the other
_KEPT = 4e7  # numbers in the factorisations that are kept for the adjoint


class Moment(NamedTuple):
    t: float
    piece: int  # between two breaks


Mixture: TypeAlias = tuple[tuple[Moment, float], ...]  # a generator, as a weighted sum of tables


class Step(NamedTuple):
    mixture: Mixture
    length: float
    reads: dict[int, float]  # for the maturities that lie in it, how far through it they do


class Operator:
    def __init__(self, equation: Equation, lines: Sequence[Line], degree: int) -> None:
        self.equation = equation
        self.lines = lines
        self.mesh = Mesh([line.axis(degree) for line in lines])
        self._tables: dict[Moment, tuple[np.ndarray, np.ndarray]] = {}
        self._resolvents: dict[tuple[Mixture, float], Resolvent] = {}

    @cached_property
    def skeleton(self) -> Skeleton:
        return Skeleton(self.mesh)

    def inputs(self, moment: Moment) -> np.ndarray:
        return self.equation.inputs(self.mesh, *moment)

    def read(self, moment: Moment) -> tuple[np.ndarray, np.ndarray]:
        """The table, and which of its entries count."""
        if moment not in self._tables:
            table = self.equation.program(self.inputs(moment))
            keep = self.equation.kept(self.mesh, table, self.lines)
            self._tables[moment] = table, keep = np.where(keep, table, 0.0), keep
            if not np.isfinite(table).all():
                raise NotFinite(
                    "a coefficient or a cost is NaN or infinite at some state near the paths. "
                    + (
                        self.equation.problem.model.facts().trouble(self.equation.maturity)
                        or "Make it finite there, or give a domain."
                    )
                )
        return self._tables[moment]

    def masses(self, t: float) -> np.ndarray | float:
        """A factor on the elements' shares in their nodes: a density jumps with the noise."""
        if not self.equation.noise_jumps:
            return 1.0
        inputs = self.inputs(self.before(t))
        n = self.equation.n
        joined = self.equation.program(inputs)[n]
        own = self.equation.at(t, inputs[TIMES : TIMES + n])[n]
        return np.where(own > 0, joined / own, 1.0)

    def table(self, mixture: Mixture) -> np.ndarray:
        return sum(weight * self.read(moment)[0] for moment, weight in mixture)  # type: ignore[return-value]

    def rates(self, mixture: Mixture) -> np.ndarray:
        """About the generator's diagonal. Its last digit acts like a rate of killing."""
        mesh = self.mesh
        noises = self.table(mixture)[self.equation.n :]
        each = (noises[i] / mesh.along(i, axis.weights) ** 2 for i, axis in enumerate(mesh.axes))
        return np.abs([*each]).sum(axis=0)

    def resolvent(self, mixture: Mixture, shift: float) -> Resolvent:
        if (key := (mixture, float(f"{shift:.13g}"))) not in self._resolvents:
            if (
                len(self._resolvents) * self.mesh.by_element.size * self.mesh.by_element.shape[1]
                > _KEPT
            ):
                self._resolvents.popitem()
            self._resolvents[key] = Resolvent(self.skeleton, self.table(mixture), shift)
        return self._resolvents[key]

    def _middle(self, piece: int) -> Moment:
        return Moment(self.equation.breaks[piece : piece + 2].mean(), piece)

    def before(self, t: float) -> Moment:
        """The moment just before a time."""
        piece = max(int(np.searchsorted(self.equation.breaks, t * (1 - 1e-12))) - 1, 0)
        return self.standing_for(Moment(t, piece))

    def standing_for(self, moment: Moment) -> Moment:
        """One moment serves the whole of a steady piece."""
        return self._middle(moment.piece) if self.equation.is_steady else moment

    def _magnus(self, piece: int, first: float, last: float) -> Iterator[Mixture]:
        """The two halves of the commutator-free step of order 4."""
        moments = [Moment(first + share * (last - first), piece) for share in _GAUSS]
        halves = [tuple(zip(moments, weights, strict=True)) for weights in (_MAGNUS, _MAGNUS[::-1])]
        n = self.equation.n
        if any((self.table(half)[n : 2 * n] < 0).any() for half in halves):  # noise that leaps up
            halves = [((moments[0], 1.0),), ((moments[1], 1.0),)]
        yield from halves

    def steps(self, maturities: np.ndarray, parts: int, fine_parts: int) -> list[Step]:
        """A steady piece is cut into `parts`. Any other gets its share of `fine_parts` steps."""
        found: list[Step] = []
        breaks = self.equation.breaks
        near = 1e-12 * maturities[-1]
        for piece, (t, end) in enumerate(zip(breaks, breaks[1:], strict=False)):
            steady = self.equation.is_steady
            while t < end - near:
                stops = np.append(
                    maturities[(maturities > t + near) & (maturities < end - near)], end
                )
                last = stops[stops <= max((1 + exponential.GROWTH) * t * steady, stops[0])][-1]
                count = parts if steady else fine_parts * int(np.ceil(2 * (last - t) / breaks[-1]))
                times = np.linspace(t, last, count + 1)
                for first, t in zip(times, times[1:], strict=False):
                    inside = np.flatnonzero((maturities > first + near) & (maturities <= t + near))
                    reads = {
                        int(m): min(round((maturities[m] - first) / (t - first), 12), 1.0)
                        for m in inside
                    }
                    if steady:
                        found.append(Step(((self._middle(piece), 1.0),), t - first, reads))
                    else:
                        early, late = self._magnus(piece, first, t)
                        found += [
                            Step(early, (t - first) / 2, {}),
                            Step(late, (t - first) / 2, reads),
                        ]
        return found
