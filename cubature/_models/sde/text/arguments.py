"""The arguments of `SDE.from_text`, read and checked."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._core.types import Given
from cubature._models.sde.text import noises as brownian
from cubature._models.sde.text.system import MAX_EQUATIONS, System, Written
from cubature._text import notation, parser
from cubature._text.expressions import Source, by_name, canonical
from cubature._text.tokens import Names

T = TypeVar("T")

# People give a correlation a name that holds one of these.
_CORRELATION = re.compile("rho|corr", re.IGNORECASE)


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
    marked = system.depending_on_calculus(circled=True, correlated=correlated)
    plain = system.depending_on_calculus(circled=False, correlated=correlated)
    if not calculus:
        if marked and plain:
            raise ValueError(
                f"equations[{marked[0]}] has a Stratonovich integral, marked by ∘, and "
                f"equations[{plain[0]}] an Itô one. Write every integral in one calculus, or pass "
                "calculus='stratonovich' if all are Stratonovich's."
            )
        return bool(plain) or not any(each.circled for each in system.integrals)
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
    noisy_lines = {each.line for each in system.integrals}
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
                stacklevel=4,
            )
    matrix = tracing.concrete(numbers["correlation"]) if "correlation" in numbers else None
    uneven = matrix is not None and matrix.ndim and np.ptp(matrix[~np.eye(len(matrix), dtype=bool)])
    if uneven and not brownian.are_numbered(system.noises):
        warnings.warn(
            f"the rows of correlation are taken to be {', '.join(system.noises)}, in the order in "
            "which these first appear. To choose the order, call them dW1, dW2, ...",
            stacklevel=4,
        )


def is_no_trick(gamma: object) -> bool:
    return isinstance(gamma, int | float) and gamma == 0


def _gamma(given: Any, system: System, params: dict[str, str]) -> tuple[Written, ...]:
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
        found.append(Written(text, parser.read(source, Names(params), "It may read only params.")))
    return tuple(found)


class Text(NamedTuple):
    """`rate` is 0 if the system has a formula for it."""

    system: System
    is_ito: bool
    x0: list[Any]
    params: dict[str, Array]
    rate: Given
    domain: list[Sequence[float | None]] | None
    no_trick: bool


def read(
    equations: str | Sequence[str],
    start: Mapping[str, Given],
    params: Mapping[str, Given] | None,
    correlation: Given | str | None,
    domain: Mapping[str, Sequence[float | None]] | None,
    rate: Given | str,
    calculus: str | None,
    gamma: object,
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
        given = numbers[str(rho)] if isinstance(correlation, str) else correlation
        matrix = checks.correlation_matrix(given, len(system.noises), order)
        numbers[system.correlation_name] = matrix
    _require_no_lost_correlation(system, numbers)
    _warn_of_assumptions(system, numbers)
    ito = _is_ito(system, calculus, correlation is not None)
    starts = _for_states("start", start, system.states)
    bounds = _for_states("domain", domain, system.states)
    if missing := [name for name in system.states if name not in starts]:
        raise ValueError(f"start lacks {', '.join(missing)}. Give every state its value at time 0.")
    x0 = [checks.number(f"start.{name}", starts[name]) for name in system.states]
    box = [bounds.get(name, (None, None)) for name in system.states] if bounds else None
    constant_rate = 0 if isinstance(rate, str) else rate
    return Text(system, ito, x0, numbers, constant_rate, box, is_no_trick(gamma))
