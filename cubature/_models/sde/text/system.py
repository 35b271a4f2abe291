"""An equation in text once it has been read, and the coefficients that it stands for.

A line with an index is evaluated for all of its states at once, as an array.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks
from cubature._core.types import Scalar
from cubature._models.parameters import places_in_state
from cubature._models.sde.shapes import Pattern
from cubature._models.sde.structure import LARGEST_BY_ENTRY
from cubature._text.expressions import At, Definition, Node, canonical

# Correlations are multiplied by this, so that a singular matrix has a factor.
_SHRUNK = 1 - 1e-12

Params: TypeAlias = dict[str, Array]
# These are the letters of some indices, each with the values that it takes.
Running: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]


class Written(NamedTuple):
    """A formula as it was typed, and as it was parsed."""

    text: str
    node: Node


class Formula(NamedTuple):
    """A row of numbers: one for each combination of the `running` indices, and of the `sums`'."""

    node: Node
    running: Running = ()
    sums: tuple[Node, ...] = ()

    def at(self) -> At:
        found = At.over(dict(self.running))
        for each in self.sums:
            found = found.within(each)
        return found

    def places(self, index: Node) -> list[int]:
        """The value of an index for each of its numbers."""
        at = self.at()
        return np.broadcast_to(at.place(index), at.counts.shape)[at.counts].tolist()

    def __call__(self, values: Mapping[str, Scalar]) -> Float[Array, " numbers"]:
        at = self.at()
        found = jnp.broadcast_to(jnp.asarray(self.node(values, at), float), at.counts.shape).ravel()
        return found if at.counts.all() else found[np.flatnonzero(at.counts)]


class Term(NamedTuple):
    """The coefficient of dt or of a Brownian motion in one line. Each number has its place."""

    formula: Formula
    # These are the states' places, and for a noise the Brownian motions'.
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    # It is as in `Differential`.
    form: str
    # The line has this number, and a ∘ marks the term as Stratonovich's.
    line: int
    circled: bool


class Pairs(NamedTuple):
    """The correlations that one line gives, with the two Brownian motions of each."""

    formula: Formula
    noises: tuple[tuple[int, int], ...]


def _in_sums(node: Node, at: At) -> int:
    """How many entries of arrays its sums read, if each line has sums of its own."""
    if node.kind != "over":
        return sum(_in_sums(part, at) for part in node.parts)
    lines = at.counts.size if node.indices() else 1
    return lines * at.span(node) * sum(each.kind == "entry" for each in node.names())


def _rows_of(x: Array, rows: tuple[int, ...]) -> Array:
    is_run = rows == tuple(range(rows[0], rows[0] + len(rows)))
    return x[rows[0] : rows[0] + len(rows)] if is_run else x[np.array(rows)]


def _gathered(parts: list[Array], places: Iterable[int], size: int) -> Array:
    """The numbers of these parts, added up by their places."""
    numbers = jnp.concatenate([jnp.zeros(0), *parts])
    return Pattern.rows_only(tuple(places), size).summed(numbers)


@dataclass(frozen=True)
class System:
    """Its methods are an `SDE`'s coefficients."""

    equations: tuple[str, ...]
    # Each state has its shape, which is () unless it is a list.
    families: tuple[tuple[str, tuple[int, ...]], ...]
    noises: tuple[str, ...]
    drifts: tuple[Term, ...]
    shocks: tuple[Term, ...]
    definitions: tuple[Definition, ...]
    rate: Written | None
    # The correlation is this parameter, or is given pair by pair, or is the entry "correlation".
    rho: str | None = None
    pairs: tuple[Pairs, ...] = ()
    gamma: tuple[Written, ...] | None = None
    is_ito: bool = True

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the coordinates."""
        return tuple(
            f"{name}_{k + 1}" if shape else name
            for name, shape in self.families
            for k in range(shape[0] if shape else 1)
        )

    @cached_property
    def family_of(self) -> tuple[str, ...]:
        """For each coordinate, the name of the list that it is in, or else its own."""
        return tuple(name for name, shape in self.families for _ in np.ndindex(shape))

    @cached_property
    def is_large(self) -> bool:
        """Whether it stays an array, and is not written out in the search for its flows."""
        formulas = (term.formula for term in (*self.drifts, *self.shocks))
        in_sums = sum(_in_sums(formula.node, formula.at()) for formula in formulas)
        return max(len(self.states) * len(self.noises), in_sums) > LARGEST_BY_ENTRY

    def by_family(self, x: Array) -> dict[str, Array]:
        return {name: x[place] for name, place in places_in_state(self.families).items()}

    @property
    def correlation_name(self) -> str:
        """That under which the params hold the correlation, if they do."""
        return self.rho or "correlation"

    def _formulas(self) -> Iterator[Node]:
        return (term.formula.node for term in (*self.drifts, *self.shocks))

    @cached_property
    def means(self) -> list[Node]:
        found = (mean for formula in self._formulas() for mean in formula.means())
        return [*{mean.name: mean for mean in found}.values()]

    def in_correlation(self, names: Iterable[str]) -> list[str]:
        """Those of these parameters that the correlation reads."""
        read = {node.name for each in self.pairs for node in each.formula.node.names()}
        return [name for name in names if canonical(name) in read or name == self.correlation_name]

    def unread(self, names: Iterable[str]) -> list[str]:
        """Those of these parameters that no formula holds, and that are not the correlation."""
        others = [written.node for written in (self.rate, *(self.gamma or ())) if written]
        others += [definition.root for definition in self.definitions]
        read = {node.name for formula in (*self._formulas(), *others) for node in formula.names()}
        left = [name for name in names if canonical(name) not in read]
        return [name for name in left if name not in self.in_correlation(left)]

    def depending_on_calculus(self, circled: bool, correlated: bool) -> list[int]:
        """The lines with an integral, with or without a ∘, whose integrand feels its own noise."""
        moved_by: dict[int | None, set[str]] = {}
        for term in self.shocks:
            for row, column in zip(term.rows, term.columns, strict=True):
                family = canonical(self.family_of[row])
                moved_by.setdefault(None if correlated else column, set()).add(family)

        def feels(term: Term) -> bool:
            read = {node.name for node in term.formula.node.names()}
            moved = (moved_by[None if correlated else column] for column in term.columns)
            return term.form == "relative" or any(read & families for families in moved)

        return sorted(
            {term.line for term in self.shocks if term.circled == circled and feels(term)}
        )

    # These are the coefficients.

    def _values(self, t: Scalar, x: Array, p: Params) -> dict[str, Scalar]:
        """A mean field's parameters hold its means, by their text."""
        named = {"t": t, **p, **self.by_family(x)}
        return {canonical(name): value for name, value in named.items()}

    def observables(self, t: Scalar, x: Array, p: Params) -> list[Scalar]:
        values = self._values(t, x, p)
        return [mean.parts[0](values) for mean in self.means]

    def short_rate(self, t: Scalar, x: Array, p: Params) -> Scalar:
        return self.rate.node(self._values(t, x, p)) if self.rate else 0.0

    def gamma_at(self, p: Params) -> Array:
        """It reads the correlation that the diffusion has, so that their terms cancel exactly."""
        given = p | {name: _SHRUNK * p[name] for name in self.in_correlation(p)}
        values = {canonical(name): value for name, value in given.items()}
        return jnp.array([written.node(values) for written in self.gamma or ()], float)

    @staticmethod
    def _of_states(term: Term, values: dict[str, Scalar], x: Array) -> Array:
        """The term as one of dX."""
        numbers = term.formula(values)
        return numbers if term.form == "plain" else _rows_of(x, term.rows) * numbers

    def drift(self, t: Scalar, x: Array, p: Params) -> Array:
        values = self._values(t, x, p)
        parts = [self._of_states(term, values, x) for term in self.drifts]
        rows = [row for term in self.drifts for row in term.rows]
        # Itô's formula takes d log X to dX.
        logarithmic = [term for term in self.shocks if term.form == "log" and self.is_ito]
        for one, other in product(logarithmic, repeat=2):
            if one.line == other.line:
                own, variance = self._covariances(one, other, values, p)
                parts.append(_rows_of(x, own) * variance / 2)
                rows += own
        return _gathered(parts, rows, len(self.states))

    def _covariances(
        self, one: Term, other: Term, values: dict[str, Scalar], p: Params
    ) -> tuple[tuple[int, ...], Array]:
        """What two terms add to the variances of their states, with the place of each."""
        first, second = np.nonzero(np.equal.outer(one.rows, other.rows))
        found = one.formula(values)[first] * other.formula(values)[second]
        columns = np.array(one.columns)[first], np.array(other.columns)[second]
        if not np.array_equal(*columns):
            found = found * self.correlation(p)[columns]
        return tuple(np.array(one.rows)[first].tolist()), found

    @cached_property
    def _places(self) -> list[tuple[int, int]]:
        return [pair for term in self.shocks for pair in zip(term.rows, term.columns, strict=True)]

    @cached_property
    def pattern(self) -> Pattern:
        """Where the `loadings` lie in the matrix of the noises as they were written."""
        distinct = sorted(set(self._places))
        rows = tuple(row for row, _ in distinct)
        columns = tuple(column for _, column in distinct)
        # An equation with no noise has a column of zeros.
        return Pattern(rows, columns, len(self.states), max(len(self.noises), 1))

    def loadings(self, t: Scalar, x: Array, p: Params) -> Array:
        values = self._values(t, x, p)
        number = {pair: k for k, pair in enumerate(sorted(set(self._places)))}
        parts = [self._of_states(term, values, x) for term in self.shocks]
        return _gathered(parts, (number[pair] for pair in self._places), len(number))

    def diffusion(
        self, t: Scalar, x: Array, p: Params, in_order: bool = False
    ) -> list[list[Scalar]]:
        """Entry by entry, so that what is zero or does not read a coordinate can be seen to be."""
        factor = self._factor(p, in_order)
        pattern = self.pattern
        as_written: list[dict[int, Scalar]] = [{} for _ in self.states]
        loadings = self.loadings(t, x, p)
        for number, (row, k) in enumerate(zip(pattern.rows, pattern.columns, strict=True)):
            as_written[row][k] = loadings[number]

        def entry(row: dict[int, Scalar], j: int) -> Scalar:
            return sum((term * factor[k, j] for k, term in row.items() if (k, j) in factor), 0.0)

        return [[entry(row, j) for j in range(pattern.noises)] for row in as_written]

    # These make the user's Brownian motions of independent ones.

    def is_correlated(self, p: Iterable[str]) -> bool:
        return bool(self.pairs) or self.correlation_name in p

    def is_matrix(self, name: str) -> bool:
        """Whether this parameter is itself the correlation of some noises with each other."""
        if not self.pairs:
            return name == self.correlation_name
        for formula, noises in self.pairs:
            read = [(node.name, len(node.parts)) for node in formula.node.names()]
            if read == [(canonical(name), 2)] and any(first == second for first, second in noises):
                return True
        return False

    def correlation(self, p: Params) -> Float[Array, "d d"]:
        count = len(self.noises)
        if not self.pairs:
            return checks.as_matrix(p.get(self.correlation_name, jnp.zeros(())), count)
        values = {canonical(name): value for name, value in p.items()}
        # The 0 and the 1 of the identity come first, and then the numbers of the pairs.
        numbers = jnp.concatenate([jnp.arange(2.0), *(each.formula(values) for each in self.pairs)])
        first, second = np.array([pair for each in self.pairs for pair in each.noises]).T
        places = np.eye(count, dtype=int)
        # A pair that is given both ways keeps both, so that they can be seen to agree.
        places[second, first] = 2 + np.arange(len(first))
        places[first, second] = 2 + np.arange(len(first))
        return numbers[places]

    def mixing(self, p: Params) -> Float[Array, "d d"]:
        """As `_factor`, as one array."""
        shrunk = jnp.where(np.eye(len(self.noises), dtype=bool), 1.0, _SHRUNK * self.correlation(p))
        return jnp.linalg.cholesky(shrunk[::-1, ::-1])[::-1, ::-1]

    def mixing_by_entry(self, p: Params, in_order: bool = False) -> list[list[Scalar]]:
        factor = self._factor(p, in_order)
        each = range(len(self.noises))
        return [[factor.get((k, j), 0.0) for j in each] for k in each]

    def _factor(self, p: Params, in_order: bool) -> dict[tuple[int, int], Scalar]:
        """Cholesky's. From the last noise up, the first noise moves the first state alone."""
        order = list(range(len(self.noises)))
        if not in_order:
            order.reverse()
        if not self.is_correlated(p):
            return {(k, k): 1.0 for k in order}
        correlation = self.correlation(p) if self.pairs else p[self.correlation_name]
        named = {frozenset(pair) for each in self.pairs for pair in each.noises}
        factor: dict[tuple[int, int], Scalar] = {}
        for place, j in enumerate(order):
            for k in order[place:]:
                earlier = [
                    m for m in sorted(order[:place]) if (k, m) in factor and (j, m) in factor
                ]
                is_named = not self.pairs or frozenset((k, j)) in named
                rest: Scalar = 1.0 if k == j else 0.0
                if k != j and is_named:
                    entry = correlation[min(k, j), max(k, j)] if correlation.ndim else correlation
                    rest = _SHRUNK * entry
                elif k != j and not earlier:
                    continue
                rest -= sum(factor[k, m] * factor[j, m] for m in earlier)
                factor[k, j] = jnp.sqrt(rest) if k == j else rest / factor[j, j]
        return factor
