"""Find the drift trick's gamma: a Brownian drift that leaves every flow in closed form.

This is section 3.1 of Bayer, Friz and Loeffen, made mechanical. Some terms of the Stratonovich
drift V0 are terms of the noises too. Choosing which of them V0 - sum_j gamma_j V_j shall lose is a
linear system for gamma, and each choice is tried for whether what is left can be solved.
"""

from collections.abc import Hashable, Iterator, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

from cubature._drift_trick import solutions
from cubature._drift_trick.solutions import Flow
from cubature._drift_trick.terms import Sum, collected, derivative, expanded, product, scaled
from cubature._graph.expression import ZERO, Expr, Unsuited, Work, lifted

# So many choices of terms are tried. Two noises seldom leave more than eight.
_MOST_TRIED = 64
# The terms that one stage of the search may handle, in under half a second.
_MOST_WORK = 10_000


class Trick(NamedTuple):
    gamma: list[Expr]
    # The first is V0 - sum_j gamma_j V_j, and the others are the noises.
    fields: list[list[Sum]]
    flows: list[Flow]
    # These are the fields before the trick.
    plain: "StratonovichFields"


def _dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    return sum(map(Expr.__mul__, a, b), ZERO)


def _smallest(rows: Sequence[tuple[list[Expr], Expr]], size: int) -> list[Expr] | None:
    """The shortest gamma with row . gamma = target, by Gram and Schmidt. None if there is none.

    Unlike elimination this has no pivot, which could vanish at a harmless point such as rho = 0.
    """
    gamma = [ZERO] * size
    done: list[tuple[list[Expr], Expr, Expr]] = []
    for row, target in sorted(rows, key=lambda pair: sum(a.number != 0 for a in pair[0])):
        for other, length, value in done:
            share = _dot(row, other) / length
            row = [a - share * b for a, b in zip(row, other, strict=True)]
            target = target - share * value
        if any(a.number != 0 for a in row):
            length = _dot(row, row)
            done.append((row, length, target))
            gamma = [g + target / length * a for g, a in zip(gamma, row, strict=True)]
        elif target.number != 0:
            return None
    return gamma


class StratonovichFields:
    """The Stratonovich fields of an equation, as sums of terms."""

    def __init__(self, drift: Sequence[Expr], noises: Sequence[Sequence[Expr]], ito: bool) -> None:
        known: dict[Expr, Sum] = {}
        work = Work(_MOST_WORK)
        self.noises = [[expanded(entry, known, work) for entry in noise] for noise in noises]
        self.drift = [expanded(entry, known, work) for entry in drift]
        if ito:
            for i, terms in enumerate(self.drift):
                self.drift[i] = collected([*terms, *self._correction(i, work)])
        self.noise_flows = [solutions.flow(noise, False, work) for noise in self.noises]

    def _correction(self, i: int, work: Work) -> Sum:
        """Coordinate i of -1/2 sum_j (V_j . grad) V_j, which makes Itô's drift Stratonovich's."""
        parts: Sum = []
        for noise in self.noises:
            for k in range(len(self.drift)):
                slope = derivative(noise[i], k, work)
                work.spend(len(slope) * len(noise[k]))
                parts += product(slope, noise[k])
        return scaled(collected(parts), lifted(-0.5))

    def with_gamma(
        self,
        gamma: Sequence[Expr],
        lost: Sequence[tuple[int, Hashable]] = (),
        work: Work | None = None,
    ) -> Trick:
        """The `lost` terms are known to cancel."""
        work = work or Work(_MOST_WORK)
        work.spend(sum(len(terms) for field in (self.drift, *self.noises) for terms in field))
        left = []
        for i, terms in enumerate(self.drift):
            taken = (scaled(noise[i], -g) for g, noise in zip(gamma, self.noises, strict=True))
            left.append([t for t in collected(chain(terms, *taken)) if (i, t.key) not in lost])
        flows = [solutions.flow(left, True, work), *self.noise_flows]
        return Trick(list(gamma), [left, *self.noises], flows, self)

    def _cancellations(self) -> dict[tuple[int, Hashable], tuple[list[Expr], Expr]]:
        """For each term of a noise, by its coordinate and key, the equation that cancels it."""
        rows: dict[tuple[int, Hashable], tuple[list[Expr], Expr]] = {}
        for j, noise in enumerate(self.noises):
            for i, terms in enumerate(noise):
                for term in terms:
                    target = next((t.constant for t in self.drift[i] if t.key == term.key), ZERO)
                    row, _ = rows.setdefault((i, term.key), ([ZERO] * len(self.noises), target))
                    row[j] = term.constant
        return rows

    def _closing(self, most_first: bool) -> Iterator[Trick]:
        """Those that leave the drift with a closed flow, until the search's work is spent."""
        rows = self._cancellations()
        counts = sorted(range(1, len(rows) + 1), reverse=most_first)
        work = Work(_MOST_WORK)
        for lost in islice(chain(*(combinations(rows, count) for count in counts)), _MOST_TRIED):
            try:
                work.spend(len(lost) ** 2)
                gamma = _smallest([rows[each] for each in lost], len(self.noises))
                trick = self.with_gamma(gamma, lost, work) if gamma else None
            except Unsuited:
                return
            if trick and trick.flows[0].ends:
                yield trick

    def best(self, gentle: bool) -> Trick:
        """No gamma, if the drift needs none or if none helps.

        Otherwise it is the one that leaves the simplest drift, as in the paper: with no Gauss rule
        if possible. A `gentle` one cancels the fewest terms instead, and so is the smallest.
        """
        plain = self.with_gamma([ZERO] * len(self.noises))
        if plain.flows[0].ends:
            return plain
        by_rule = None
        for trick in self._closing(most_first=not gentle):
            if gentle or not trick.flows[0].by_rule:
                return trick
            by_rule = by_rule or trick
        return by_rule or plain
