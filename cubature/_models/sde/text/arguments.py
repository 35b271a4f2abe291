"""The arguments of `SDE.from_text`, read and checked."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._core.compilation import kernel
from cubature._core.types import Given
from cubature._models.sde.text import noises as brownian
from cubature._models.sde.text.reading import MAX_STATES, Reader
from cubature._models.sde.text.system import System, Written
from cubature._text import binding, notation, parser
from cubature._text.expressions import FUNCTIONS, At, Node, Source, by_name, canonical
from cubature._text.tokens import Names

T = TypeVar("T")

# Each state may have a few definitions and correlations besides its own line.
_MOST_LINES = 4 * MAX_STATES
# People give a correlation a name that holds one of these.
_CORRELATION = re.compile("rho|corr", re.IGNORECASE)


def _for_states(what: str, table: Mapping[str, T] | None, states: Sequence[str]) -> dict[str, T]:
    """The table under the states' own spelling."""
    own = {canonical(name): name for name in states}
    found: dict[str, T] = {}
    for name, key in by_name(what, table).items():
        if (state := Names(own).find(name)) not in own or own[state] in found:
            raise ValueError(
                f"{what} holds {key!r}, which is no state. {checks.suggest(key, states)}"
            )
        found[own[state]] = (table or {})[key]
    return found


def _is_ito(system: System, calculus: str | None, correlated: bool) -> bool:
    marked = system.depending_on_calculus(circled=True, correlated=correlated)
    plain = system.depending_on_calculus(circled=False, correlated=correlated)
    if not calculus:
        if marked and plain:
            raise ValueError(
                f"equations[{marked[0]}] has a Stratonovich integral, marked by ∘, and "
                f"equations[{plain[0]}] an Itô one. Write every integral in one calculus, or pass "
                "calculus='stratonovich' if all are Stratonovich's."
            )
        return bool(plain) or not any(each.circled for each in system.shocks)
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
    # A list is no correlation, and nor is the length of one. Payoffs often read both.
    lengths = [shape[0] for _, shape in system.families if shape and shape[0] > 1]

    def may_be_one(value: Array) -> bool:
        is_length = np.ndim(value) == 0 and tracing.concrete(value) in lengths
        return np.ndim(value) != 1 and not is_length

    unread = system.unread(n for n, v in numbers.items() if n != "correlation" and may_be_one(v))
    named = [name for name in unread if _CORRELATION.search(canonical(name))]
    noises = ", ".join(system.noises)
    if unread and len(system.noises) > 1 and not system.is_correlated(numbers):
        name = (named or unread)[0]
        raise NoCorrelation(
            f"params holds {name!r}, which no equation reads, and no correlation of {noises} is "
            f"given. Pass correlation={name!r} if that is theirs, or correlation=0 if they are "
            "independent."
        )
    noisy_lines = {each.line for each in system.shocks}
    if named and len(system.noises) == 1 and len(noisy_lines) > 1:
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
    given = tracing.concrete(numbers.get(system.correlation_name, 0.0))
    for name in system.unread(numbers.keys() - {"correlation"}):
        if _CORRELATION.search(canonical(name)) and np.any(given):
            warnings.warn(
                f"params holds {name!r}, which no equation reads, so the Brownian motions do not "
                f"use it. If it is their correlation, pass correlation={name!r}.",
                stacklevel=5,
            )
    matrix = tracing.concrete(numbers["correlation"]) if "correlation" in numbers else None
    uneven = matrix is not None and matrix.ndim and np.ptp(matrix[~np.eye(len(matrix), dtype=bool)])
    is_indexed = any(len(term.columns) > 1 for term in system.shocks)
    if uneven and not (is_indexed or brownian.are_numbered(system.noises)):
        warnings.warn(
            f"the rows of correlation are taken to be {', '.join(system.noises)}, in the order in "
            "which these first appear. To choose the order, call them dW1, dW2, ...",
            stacklevel=5,
        )


def is_no_trick(gamma: object) -> bool:
    return isinstance(gamma, int | float) and gamma == 0


def _gamma(given: Any, system: System, params: Names) -> tuple[Written, ...]:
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
        found.append(Written(text, parser.read(source, params, "It may read only params.")))
    return tuple(found)


class Text(NamedTuple):
    """`rate` is 0 if the system has a formula for it."""

    system: System
    x0: list[Any]
    params: dict[str, Array]
    rate: Given
    domain: list[Sequence[float | None]] | None
    no_trick: bool
    # It is the correlation as it was given, if that has names among its entries.
    named_matrix: tuple[tuple[float | str, ...], ...] | None


def _lines(equations: str | Sequence[str]) -> list[str]:
    if isinstance(equations, str) and notation.LOST_BACKSLASH.search(equations):
        raise ValueError(f"equations is {equations!r:.60}: {notation.RAW}")
    lines = notation.lines(equations) if isinstance(equations, str) else equations
    texts = isinstance(lines, list | tuple) and all(isinstance(line, str) for line in lines)
    if not texts or not 0 < len(lines) <= _MOST_LINES:
        raise ValueError(
            f"equations is {equations!r:.60}; list 1 to {_MOST_LINES} lines such as "
            f'"dX = -X * dt + dW", for up to {MAX_STATES} states.'
        )
    return [part for line in lines for part in notation.side_by_side(line)]


@kernel(static=1)
def correlation_of(system: System, params: dict[str, Array]) -> Array:
    return system.correlation(params)


@kernel(static=1)
def _value_of(node: Node, params: dict[str, Array]) -> Array:
    return jnp.asarray(node(params), float)


def _starts(reader: Reader, given: dict[str, Given], numbers: dict[str, Array]) -> dict[str, Given]:
    """With those that lines give, as X_0 = 1. A name that has no value there is only a symbol."""
    found = dict(given)
    states = [*reader.families.values()]
    for source, name, right in reader.starts:
        key = Names({canonical(state): state for state in states}).find(name)
        state = reader.families.get(key or "")
        is_symbol = not any(reader.names.find(word.text) for word in right if word.kind == "word")
        if is_symbol and right and right[0].kind == "word" and right[0].text not in FUNCTIONS:
            continue
        if state is None or np.ndim(given.get(state, 0)):
            source.refuse(0, f"{name} is no single state. Give the values of a list in start.")
        params = Names.of(numbers)
        root = binding.bound(source, parser.parsed(source, params, right), params)
        parser.require_known(source, root, params, "A start may read only params.")
        binding.require_in_range(root, At(), params)
        value = _value_of(root, {canonical(k): v for k, v in numbers.items()}, small=True)
        both = tracing.frozen((found.get(state, value), value))
        if state in found and (both is None or both[0] != both[1]):
            source.refuse(0, f"{state} starts at {found[state]} elsewhere. Keep one of the two.")
        found[state] = value
    return found


def _in_starts(reader: Reader, system: System, numbers: dict[str, Array]) -> list[str]:
    """The parameters that only give a start. The state's own name stands for them in Greeks."""
    found = []
    for source, name, right in reader.starts:
        read = {reader.names.find(word.text) for word in right if word.kind == "word"}
        own = [key for key in numbers if canonical(key) in read]
        if both := [key for key in own if key not in system.unread(own)]:
            source.refuse(
                0,
                f"the equations read {both[0]} too, and a derivative by it would miss the start. "
                f"Give {name} its number in start.",
            )
        found += own
    return found


def _with_correlation(
    reader: Reader, system: System, numbers: dict[str, Array], correlation: Any
) -> System:
    """`numbers` gains the correlation, if that is given in numbers."""
    if correlation is not None and len(system.noises) < 2:
        raise ValueError("correlation is given, but it needs two Brownian motions, as dW1 and dW2.")
    if correlation is not None and system.pairs:
        raise ValueError(
            f"correlation is {correlation!r:.60}, and equations gives correlations too. Keep one."
        )
    order = f"in the order {', '.join(system.noises):.200}"
    if _has_names(correlation):
        system = replace(system, pairs=reader.matrix(correlation, system.noises))
    if system.pairs:
        checks.correlation_matrix(correlation_of(system, numbers, small=True), len(system.noises))
    elif correlation is not None:
        given = numbers[str(system.rho)] if isinstance(correlation, str) else correlation
        numbers[system.correlation_name] = checks.correlation_matrix(
            given, len(system.noises), order
        )
    return system


def _has_names(correlation: object) -> bool:
    rows = correlation if isinstance(correlation, list | tuple) else ()
    return any(isinstance(e, str) for row in rows if isinstance(row, list | tuple) for e in row)


def _entries(start: Any, shape: tuple[int, ...]) -> list[Any]:
    return list(start) if shape else [start]


def _require_positive(system: System, x0: list[Any]) -> None:
    for term in (*system.drifts, *system.shocks):
        for row in term.rows if term.form == "log" else ():
            name = f"start.{system.states[row]}, whose logarithm has an equation,"
            checks.number(name, x0[row], checks.POSITIVE)


@tracing.in_float64
def read(
    equations: str | Sequence[str],
    start: Mapping[str, Given] | None,
    params: Mapping[str, Given] | None,
    correlation: Any,
    domain: Mapping[str, Sequence[float | None]] | None,
    rate: Given | str,
    calculus: str | None,
    gamma: object,
) -> Text:
    lines = _lines(equations)
    names = by_name("params", params)
    by_name("start", start)
    numbers = {k: checks.number(f"params.{k}", v, max_rank=2) for k, v in (params or {}).items()}
    first = {k: checks.number(f"start.{k}", v, max_rank=1) for k, v in (start or {}).items()}
    rho = None
    if isinstance(correlation, str):
        rho = names[checks.one_of("correlation, if a name,", canonical(correlation), names)]
    reader = Reader(lines, first, numbers)
    system = reader.system(rate, rho)
    if system.means and (system.rate or not (gamma is None or is_no_trick(gamma))):
        raise ValueError(
            f"gamma is {gamma!r:.60} and rate is {rate!r:.60}, but an equation with E[...] takes "
            "no gamma, and only a number for its rate. Leave them out."
        )
    if gamma is not None and not is_no_trick(gamma):
        system = replace(system, gamma=_gamma(gamma, system, Names.of(numbers)))
    system = _with_correlation(reader, system, numbers, correlation)

    families = dict(system.families)
    starts = _starts(reader, _for_states("start", first, [*families]), numbers)
    only_in_starts = _in_starts(reader, system, numbers)
    numbers = {name: value for name, value in numbers.items() if name not in only_in_starts}
    judged = {k: v for k, v in numbers.items() if canonical(k) not in reader.counts}
    _require_no_lost_correlation(system, judged)
    _warn_of_assumptions(system, judged)
    system = replace(system, is_ito=_is_ito(system, calculus, system.is_correlated(numbers)))

    if missing := [name for name in families if name not in starts]:
        raise ValueError(f"start lacks {', '.join(missing)}. Give every state its value at time 0.")
    x0 = [x for name, shape in families.items() for x in _entries(starts[name], shape)]
    _require_positive(system, x0)
    if isinstance(domain, list | tuple) and len(domain) == len(system.states):
        # This is the form that `SDE` takes, and that messages give.
        domain = dict(zip(system.states, domain, strict=True))
    bounds = _for_states("domain", domain, [*dict.fromkeys([*families, *system.states])])
    box = None
    if bounds:
        pairs = zip(system.states, system.family_of, strict=True)
        box = [bounds.get(name, bounds.get(family, (None, None))) for name, family in pairs]
    constant_rate = 0 if isinstance(rate, str) else rate
    named_matrix = tuple(map(tuple, correlation)) if _has_names(correlation) else None
    return Text(system, x0, numbers, constant_rate, box, is_no_trick(gamma), named_matrix)
