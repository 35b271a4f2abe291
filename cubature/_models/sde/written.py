"""An equation as it stands in a paper: lines of the form dX = a * dt + b * dW."""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._core.types import Given, PyTree, Scalar
from cubature._models.sde import written_noises
from cubature._models.sde.written_lines import split_line, terms_of
from cubature._symbolic import notation, parser
from cubature._symbolic.expressions import TAKEN, Node, Source, by_name, canonical
from cubature._symbolic.tokens import Names

T = TypeVar("T")

MAX_EQUATIONS = 32  # and as many Brownian motions; their entries are traced one by one
_CORRELATION = re.compile("rho|corr", re.IGNORECASE)  # in the names that people give one
_SHRUNK = 1 - 1e-12  # of a correlation, so that a singular matrix has a factor


@dataclass(frozen=True)
class System:
    """The parsed text. Its methods are an `SDE`'s coefficients."""

    equations: tuple[str, ...]
    states: tuple[str, ...]
    noises: tuple[str, ...]
    rows: tuple[tuple[Node | None, ...], ...]  # the coefficient of dt, and of each noise
    rate: tuple[str, Node] | None
    rho: str | None  # the parameter that is the correlation, if one is
    integrals: frozenset[tuple[int, int, bool]]  # a line, a noise, and whether a ∘ joins them
    gamma: tuple[tuple[str, Node], ...] | None = None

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
        sides = [split_line(source, start) for source in sources]
        states: list[str] = []
        for source, left in zip(sources, sides, strict=True):
            if canonical(left.state) in (*TAKEN, *params, *map(canonical, states)):
                source.refuse(1, f"the name {left.state!r} is taken. Give this state another.")
            states.append(left.state)
        known = {canonical(name): name for name in states} | params | {"t": "t"}
        names = Names(known, [*map(canonical, states)])
        lines = zip(sources, sides, strict=True)
        roots = [parser.parsed(s, names._replace(means=True), left.right) for s, left in lines]
        spellings = written_noises.noise_names([n.name for r in roots for n in r.names()], known)
        noises = written_noises.in_order(list(spellings.values()))
        if len(noises) > MAX_EQUATIONS:
            raise ValueError(
                f"equations has {len(noises)} Brownian motions; the limit is {MAX_EQUATIONS}."
            )
        rows = []
        integrals = set()
        differentials = {"dt": "dt", "dt_t": "dt"} | spellings
        for i, (source, left, root) in enumerate(zip(sources, sides, roots, strict=True)):
            written_noises.require_brownian(source, root, known)
            written_noises.require_no_square(source, root, spellings)
            allowed = known | differentials
            parser.require_known(source, root, allowed, "Or add it to params.")
            terms = terms_of(source, root, differentials)
            for name, circled in written_noises.integrals(root):
                integrals |= (
                    {(i, noises.index(spellings[name]), circled)} if name in spellings else set()
                )
            if left.relative:
                state = Node("name", 0, 0, name=canonical(left.state))
                terms = {k: Node("*", 0, 0, (state, c)) for k, c in terms.items()}
            rows.append(tuple(terms.get(column) for column in ("dt", *noises)))
        parsed = (rate, parser.read(Source("rate", rate), names)) if isinstance(rate, str) else None
        listed = tuple(equations), tuple(states), tuple(noises), tuple(rows)
        return cls(*listed, parsed, rho, frozenset(integrals))

    @property
    def means(self) -> list[Node]:
        found = (mean for formula in filter(None, chain(*self.rows)) for mean in formula.means())
        return [*{mean.name: mean for mean in found}.values()]

    def unread(self, names: Iterable[str]) -> list[str]:
        """Those of these parameters that no formula holds, and that are not the correlation."""
        gammas = [formula for _, formula in self.gamma or ()]
        formulas = filter(None, chain(*self.rows, [self.rate and self.rate[1]], gammas))
        read = {node.name for formula in formulas for node in formula.names()}
        return [name for name in names if canonical(name) not in read and name != self.rho]

    def depending_on_calculus(self, circled: bool, correlated: bool) -> list[int]:
        """The lines with an integral, with or without a ∘, whose integrand feels its own noise."""

        def feels(line: int, noise: int) -> bool:
            integrand = self.rows[line][1 + noise]
            read = {n.name for n in (integrand.names() if integrand else ())}
            driven = (i for i, k, _ in self.integrals if correlated or k == noise)
            return any(canonical(self.states[i]) in read for i in driven)

        return sorted({i for i, k, marked in self.integrals if marked == circled and feels(i, k)})

    def observables(self, t: Scalar, x: Array, p: dict[str, Array]) -> PyTree:
        return [mean.parts[0](self._values(t, x, p)) for mean in self.means]

    def _values(self, t: Scalar, x: Array, p: dict[str, Array]) -> dict[str, Scalar]:
        """A mean field's parameters hold its means, by their text."""
        named = {"t": t, **p, **{name: x[i] for i, name in enumerate(self.states)}}
        return {canonical(name): value for name, value in named.items()}

    def drift(self, t: Scalar, x: Array, p: dict[str, Array]) -> PyTree:
        return [row[0](self._values(t, x, p)) if row[0] else 0.0 for row in self.rows]

    def short_rate(self, t: Scalar, x: Array, p: dict[str, Array]) -> Scalar:
        return self.rate[1](self._values(t, x, p)) if self.rate else 0.0

    def gamma_at(self, p: dict[str, Array]) -> Array:
        """It reads the correlation that the diffusion has, so that their terms cancel exactly."""
        given = p | {self.rho: _SHRUNK * p[self.rho]} if self.rho else p
        values = {canonical(name): value for name, value in given.items()}
        return jnp.array([formula(values) for _, formula in self.gamma or ()], float)

    def diffusion(self, t: Scalar, x: Array, p: dict[str, Array], in_order: bool = False) -> PyTree:
        """Entry by entry, so that what is zero or does not read a coordinate can be seen to be."""
        values = self._values(t, x, p)
        factor = self._factor(p.get(self.rho or "correlation"), in_order)
        own = [{k: c(values) for k, c in enumerate(row[1:]) if c} for row in self.rows]
        return [
            [
                sum((c * factor[k, j] for k, c in row.items() if (k, j) in factor), 0.0)
                for j in range(len(self.noises) or 1)
            ]
            for row in own
        ]

    def mixing(self, p: dict[str, Array], in_order: bool = False) -> PyTree:
        factor = self._factor(p[self.rho or "correlation"], in_order)
        each = range(len(self.noises))
        return [[factor.get((k, j), 0.0) for j in each] for k in each]

    def _factor(self, correlation: Array | None, in_order: bool) -> dict[tuple[int, int], Scalar]:
        """Cholesky's. From the last noise up, the first noise moves the first state alone."""
        order = [*range(len(self.noises))][:: 1 if in_order else -1]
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


def _for_states(what: str, table: Mapping[str, T] | None, states: Sequence[str]) -> dict[str, T]:
    """The table under the states' own spelling."""
    own = {canonical(name): name for name in states}
    found = {}
    for name, key in by_name(what, table).items():
        if (state := Names(own).find(name)) not in own or own[state] in found:
            raise ValueError(
                f"{what} holds {key!r}, which is no state. {checks.suggest(key, states)}"
            )
        found[own[state]] = (table or {})[key]
    return found


def _is_ito(system: System, calculus: str | None, correlated: bool) -> bool:
    marked, plain = (system.depending_on_calculus(c, correlated) for c in (True, False))
    if not calculus:
        if marked and plain:
            raise ValueError(
                f"equations[{marked[0]}] has a Stratonovich integral, marked by ∘, and "
                f"equations[{plain[0]}] an Itô one. Write every integral in one calculus, or pass "
                "calculus='stratonovich' if all are Stratonovich's."
            )
        return bool(plain) or not any(circled for *_, circled in system.integrals)
    named = str(calculus).lower().replace("ô", "o").replace("ō", "o")
    ito = checks.one_of("calculus", named, ("ito", "stratonovich")) == "ito"
    if ito and marked:
        raise ValueError(
            "calculus is 'ito', but ∘ marks a Stratonovich integral. Drop one of them."
        )
    return ito


class NoCorrelation(ValueError):
    """No correlation is given, and a parameter may have been meant for one."""


def _require_no_lost_correlation(system: System, numbers: dict[str, Array]) -> None:
    """A parameter that no equation reads may be meant for a payoff, or as a correlation.

    In the second case the answer would be that of another model. So whatever its name, the user
    must say how the noises are correlated.
    """
    unread = system.unread(name for name in numbers if name != "correlation")
    named = [name for name in unread if _CORRELATION.search(canonical(name))]
    noises = ", ".join(system.noises)
    if unread and len(system.noises) > 1 and system.rho is None and "correlation" not in numbers:
        name = (named or unread)[0]
        raise NoCorrelation(
            f"params holds {name!r}, which no equation reads, and no correlation of {noises} is "
            f"given. Pass correlation={name!r} if that is theirs, or correlation=0 if they are "
            "independent."
        )
    if named and len(system.noises) == 1 and sum(row[1] is not None for row in system.rows) > 1:
        raise ValueError(
            f"params holds {named[0]!r}, which no equation reads, and the equations share the one "
            f"Brownian motion {noises}. Call theirs dW1, dW2, ... and pass "
            f"correlation={named[0]!r}, or move {named[0]!r} to the params of what reads it."
        )
    if system.rho and len(system.noises) > 2:
        stem = canonical(system.rho).rstrip("_0123456789")
        for name in unread:
            if name in named or canonical(name).rstrip("_0123456789") == stem:
                raise ValueError(
                    f"params holds {name!r}, which no equation reads, and correlation="
                    f"{system.rho!r} is that of every pair of {noises}. Pass a matrix as "
                    f"correlation, or move {name!r} to the params of what reads it."
                )


def _warn_of_assumptions(system: System, numbers: dict[str, Array]) -> None:
    given = tracing.concrete(numbers.get(system.rho or "correlation", 0.0))
    for name in system.unread(numbers.keys() - {"correlation"}):
        if _CORRELATION.search(canonical(name)) and np.any(given):
            warnings.warn(
                f"params holds {name!r}, which no equation reads, so the Brownian motions do not "
                f"use it. If it is their correlation, pass correlation={name!r}.",
                stacklevel=4,
            )
    matrix = tracing.concrete(numbers["correlation"]) if "correlation" in numbers else None
    uneven = matrix is not None and matrix.ndim and np.ptp(matrix[~np.eye(len(matrix), dtype=bool)])
    if uneven and not written_noises.are_numbered(system.noises):
        warnings.warn(
            f"the rows of correlation are taken to be {', '.join(system.noises)}, in the order in "
            "which these first appear. To choose the order, call them dW1, dW2, ...",
            stacklevel=4,
        )


def is_no_trick(gamma: PyTree) -> bool:
    return isinstance(gamma, int | float) and gamma == 0


def _gamma(given: PyTree, system: System, params: dict[str, str]) -> tuple[tuple[str, Node], ...]:
    listed = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(listed) != len(system.noises):
        raise ValueError(
            f"gamma is {given!r:.200}; pass a number or a formula for each of "
            f"{', '.join(system.noises)}, or 0 for no drift trick."
        )
    found = []
    for j, entry in enumerate(listed):
        text = entry if isinstance(entry, str) else repr(float(checks.number(f"gamma[{j}]", entry)))
        source = Source(f"gamma[{j}]", text)
        found.append((text, parser.read(source, Names(params), "It may read only params.")))
    return tuple(found)


class Text(NamedTuple):
    """The arguments of `SDE.from_text`, read and checked."""

    system: System
    is_ito: bool
    x0: PyTree
    params: dict[str, Array]
    rate: Given
    domain: list[Sequence[float | None]] | None
    no_trick: bool


def read(
    equations: str | Sequence[str],
    start: Mapping[str, Given],
    params: Mapping[str, Given] | None,
    correlation: PyTree,
    domain: Mapping[str, Sequence[float | None]] | None,
    rate: PyTree,
    calculus: str | None,
    gamma: PyTree,
) -> Text:
    if isinstance(equations, str) and notation.LOST_BACKSLASH.search(equations):
        raise ValueError(f"equations is {equations!r:.60}: {notation.RAW}")
    lines = notation.lines(equations) if isinstance(equations, str) else equations
    texts = isinstance(lines, list | tuple) and all(isinstance(line, str) for line in lines)
    if not texts or not 0 < len(lines) <= MAX_EQUATIONS:
        raise ValueError(
            f"equations is {equations!r:.60}; list 1 to {MAX_EQUATIONS} lines such as "
            '"dX = -X * dt + dW".'
        )
    names = by_name("params", params)
    numbers = {k: checks.number(f"params.{k}", v) for k, v in (params or {}).items()}
    rho = None
    if isinstance(correlation, str):
        rho = names[checks.one_of("correlation, if a name,", canonical(correlation), names)]
    system = System.of(lines, by_name("start", start), names, rate, rho)
    if system.means and (system.rate or not (gamma is None or is_no_trick(gamma))):
        raise ValueError(
            f"gamma is {gamma!r:.60} and rate is {rate!r:.60}, but an equation with E[...] takes "
            "no gamma, and only a number for its rate. Leave them out."
        )
    if gamma is not None and not is_no_trick(gamma):
        system = replace(system, gamma=_gamma(gamma, system, names))
    if correlation is not None:
        if len(system.noises) < 2:
            raise ValueError(
                "correlation is given, but it needs two Brownian motions, as dW1 and dW2."
            )
        order = f"in the order {', '.join(system.noises)}"
        matrix = checks.correlation_matrix(
            numbers[rho] if rho else correlation, len(system.noises), order
        )
        numbers[rho or "correlation"] = matrix
    _require_no_lost_correlation(system, numbers)
    _warn_of_assumptions(system, numbers)
    ito = _is_ito(system, calculus, correlation is not None)
    starts = _for_states("start", start, system.states)
    bounds = _for_states("domain", domain, system.states)
    if missing := [name for name in system.states if name not in starts]:
        raise ValueError(f"start lacks {', '.join(missing)}. Give every state its value at time 0.")
    x0: PyTree = [checks.number(f"start.{name}", starts[name]) for name in system.states]
    box = [bounds.get(name, (None, None)) for name in system.states] if bounds else None
    return Text(system, ito, x0, numbers, 0 if system.rate else rate, box, is_no_trick(gamma))
