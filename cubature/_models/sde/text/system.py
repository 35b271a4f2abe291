"""The parsed lines of an equation in text, and the coefficients that they stand for."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.types import Scalar
from cubature._models.sde.text import noises as brownian
from cubature._models.sde.text.lines import SplitLine, split_line, terms_of
from cubature._text import parser
from cubature._text.expressions import TAKEN, Node, Source, canonical
from cubature._text.tokens import Names

# So many equations, and as many Brownian motions, are read. Their entries are traced one by one.
MAX_EQUATIONS = 32
# Correlations are multiplied by this, so that a singular matrix has a factor.
_SHRUNK = 1 - 1e-12

Params: TypeAlias = dict[str, Array]


class Integral(NamedTuple):
    """The term of one noise in one line, and whether a ∘ marks it as Stratonovich's."""

    line: int
    noise: int
    circled: bool


class Written(NamedTuple):
    """A formula as it was typed, and as it was parsed."""

    text: str
    node: Node


def _states(
    sources: Sequence[Source], lines: Sequence[SplitLine], params: Collection[str]
) -> list[str]:
    states: list[str] = []
    for source, line in zip(sources, lines, strict=True):
        if canonical(line.state) in (*TAKEN, *params, *map(canonical, states)):
            source.refuse(1, f"the name {line.state!r} is taken. Give this state another.")
        states.append(line.state)
    return states


def _times_state(terms: dict[str, Node], state: str) -> dict[str, Node]:
    """The terms of dX, from those of dX / X."""
    factor = Node("name", 0, 0, name=canonical(state))
    return {name: Node("*", 0, 0, (factor, term)) for name, term in terms.items()}


@dataclass(frozen=True)
class System:
    """The parsed text. Its methods are an `SDE`'s coefficients."""

    equations: tuple[str, ...]
    states: tuple[str, ...]
    noises: tuple[str, ...]
    # Each has the coefficient of dt, and then that of each noise.
    rows: tuple[tuple[Node | None, ...], ...]
    integrals: frozenset[Integral]
    rate: Written | None
    # The parameter that is the correlation, if one is.
    rho: str | None
    gamma: tuple[Written, ...] | None = None

    @classmethod
    def of(
        cls,
        equations: Sequence[str],
        start: Collection[str],
        params: dict[str, str],
        rate: object,
        rho: str | None,
    ) -> "System":
        sources = [Source(f"equations[{i}]", text) for i, text in enumerate(equations)]
        lines = [split_line(source, start) for source in sources]
        states = _states(sources, lines, params)
        known = {canonical(name): name for name in states} | params | {"t": "t"}
        names = Names(known, [*map(canonical, states)])
        roots = [
            parser.parsed(source, names._replace(means=True), line.right)
            for source, line in zip(sources, lines, strict=True)
        ]

        used = [node.name for root in roots for node in root.names()]
        spellings = brownian.noise_names(used, known)
        noises = brownian.in_order(list(spellings.values()))
        if len(noises) > MAX_EQUATIONS:
            raise ValueError(
                f"equations has {len(noises)} Brownian motions; the limit is {MAX_EQUATIONS}."
            )

        rows = []
        integrals = set()
        differentials = {"dt": "dt", "dt_t": "dt"} | spellings
        for i, (source, line, root) in enumerate(zip(sources, lines, roots, strict=True)):
            brownian.require_brownian(source, root, known)
            brownian.require_no_square(source, root, spellings)
            parser.require_known(source, root, known | differentials, "Or add it to params.")
            terms = terms_of(source, root, differentials)
            if line.relative:
                terms = _times_state(terms, line.state)
            rows.append(tuple(terms.get(column) for column in ("dt", *noises)))
            for name, circled in brownian.integrals(root):
                if name in spellings:
                    integrals.add(Integral(i, noises.index(spellings[name]), circled))

        short_rate = None
        if isinstance(rate, str):
            short_rate = Written(rate, parser.read(Source("rate", rate), names))
        return cls(
            equations=tuple(equations),
            states=tuple(states),
            noises=tuple(noises),
            rows=tuple(rows),
            integrals=frozenset(integrals),
            rate=short_rate,
            rho=rho,
        )

    @property
    def correlation_name(self) -> str:
        """That under which the params hold the correlation, if they do."""
        return self.rho or "correlation"

    @property
    def means(self) -> list[Node]:
        found = (mean for formula in filter(None, chain(*self.rows)) for mean in formula.means())
        return [*{mean.name: mean for mean in found}.values()]

    def unread(self, names: Iterable[str]) -> list[str]:
        """Those of these parameters that no formula holds, and that are not the correlation."""
        others = [written.node for written in (self.rate, *(self.gamma or ())) if written]
        formulas = filter(None, chain(*self.rows, others))
        read = {node.name for formula in formulas for node in formula.names()}
        return [name for name in names if canonical(name) not in read and name != self.rho]

    def depending_on_calculus(self, circled: bool, correlated: bool) -> list[int]:
        """The lines with an integral, with or without a ∘, whose integrand feels its own noise."""

        def feels(line: int, noise: int) -> bool:
            integrand = self.rows[line][1 + noise]
            read = {node.name for node in (integrand.names() if integrand else ())}
            moved = (each.line for each in self.integrals if correlated or each.noise == noise)
            return any(canonical(self.states[i]) in read for i in moved)

        alike = (each for each in self.integrals if each.circled == circled)
        return sorted({each.line for each in alike if feels(each.line, each.noise)})

    def observables(self, t: Scalar, x: Array, p: Params) -> list[Scalar]:
        return [mean.parts[0](self._values(t, x, p)) for mean in self.means]

    def _values(self, t: Scalar, x: Array, p: Params) -> dict[str, Scalar]:
        """A mean field's parameters hold its means, by their text."""
        named = {"t": t, **p, **{name: x[i] for i, name in enumerate(self.states)}}
        return {canonical(name): value for name, value in named.items()}

    def drift(self, t: Scalar, x: Array, p: Params) -> list[Scalar]:
        return [row[0](self._values(t, x, p)) if row[0] else 0.0 for row in self.rows]

    def short_rate(self, t: Scalar, x: Array, p: Params) -> Scalar:
        return self.rate.node(self._values(t, x, p)) if self.rate else 0.0

    def gamma_at(self, p: Params) -> Array:
        """It reads the correlation that the diffusion has, so that their terms cancel exactly."""
        given = p | {self.rho: _SHRUNK * p[self.rho]} if self.rho else p
        values = {canonical(name): value for name, value in given.items()}
        return jnp.array([written.node(values) for written in self.gamma or ()], float)

    def diffusion(
        self, t: Scalar, x: Array, p: Params, in_order: bool = False
    ) -> list[list[Scalar]]:
        """Entry by entry, so that what is zero or does not read a coordinate can be seen to be."""
        values = self._values(t, x, p)
        factor = self._factor(p.get(self.correlation_name), in_order)
        as_written = [
            {k: term(values) for k, term in enumerate(row[1:]) if term} for row in self.rows
        ]

        def entry(row: dict[int, Scalar], j: int) -> Scalar:
            return sum((term * factor[k, j] for k, term in row.items() if (k, j) in factor), 0.0)

        # An equation with no noise has a column of zeros.
        columns = range(max(len(self.noises), 1))
        return [[entry(row, j) for j in columns] for row in as_written]

    def mixing(self, p: Params, in_order: bool = False) -> list[list[Scalar]]:
        factor = self._factor(p[self.correlation_name], in_order)
        each = range(len(self.noises))
        return [[factor.get((k, j), 0.0) for j in each] for k in each]

    def _factor(self, correlation: Array | None, in_order: bool) -> dict[tuple[int, int], Scalar]:
        """Cholesky's. From the last noise up, the first noise moves the first state alone."""
        order = list(range(len(self.noises)))
        if not in_order:
            order.reverse()
        if correlation is None:
            return {(k, k): 1.0 for k in order}
        factor: dict[tuple[int, int], Scalar] = {}
        for place, j in enumerate(order):
            for k in order[place:]:
                entry = correlation[min(k, j), max(k, j)] if correlation.ndim else correlation
                rest: Scalar = 1.0 if k == j else _SHRUNK * entry
                rest -= sum(factor[k, m] * factor[j, m] for m in sorted(order[:place]))
                factor[k, j] = jnp.sqrt(rest) if k == j else rest / factor[j, j]
        return factor
