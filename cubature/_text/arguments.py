"""A bracket after a value may hold a factor, the time, or the argument of a function.

X(1 - X) is a product and X^3(t) is the cube of X. Whatever could be a function's value, or a state
at another time, is refused.
"""

from collections.abc import Sequence
from typing import NamedTuple

from cubature._core import checks
from cubature._text import notation
from cubature._text.expressions import CONSTANTS, FUNCTIONS, Node, Source
from cubature._text.notation import Token
from cubature._text.tokens import DIFFERENTIAL, Names


class Subject(NamedTuple):
    """What a bracket that follows a value could be the argument of."""

    # It is "name", "indicator", "number" or "other", or "enclosed" for a name in a root or in bars.
    kind: str
    name: str = ""


def subject(first: Token, value: Node) -> Subject:
    """That of the value which starts with this token."""
    if first.kind == "indicator":
        return Subject("indicator")
    if value.kind == "number":
        return Subject("number")
    if first.kind == "name" and value.kind in ("name", "entry"):
        return Subject("name", value.name)
    encloses = first.kind in ("|", r"\lvert") or first.text == "sqrt"
    if encloses and value.parts[0].kind in ("name", "entry"):
        return Subject("enclosed", value.parts[0].name)
    return Subject("other")


def is_time(tokens: Sequence[Token], at: int, names: Names | None) -> bool:
    """Whether (t) stands at this place."""
    if [token.kind for token in tokens[at : at + 3]] != ["(", "name", ")"]:
        return False
    return tokens[at + 1].text in tuple(names.times if names else "tT")


def outermost(inner: Sequence[Token]) -> list[Token]:
    """Those of these tokens that lie in no further brackets."""
    found = []
    at = 0
    while at < len(inner):
        found.append(inner[at])
        if inner[at].kind in notation.BRACKETS:
            at = notation.closing_place(inner, at) or at
        at += 1
    return found


def _outside_exponents(tokens: Sequence[Token], first: int, last: int) -> list[int]:
    """The places from `first` up to `last`, without those inside the braces of an exponent."""
    found = []
    while first < last:
        found.append(first)
        if (tokens[first].kind, tokens[first + 1].kind) == ("^", "{"):
            first = notation.closing_place(tokens, first + 1) or first
        first += 1
    return found


def _is_argument_list(inner: Sequence[Token], names: Names) -> bool:
    """Whether these brackets would be idle in a product, or hold several values."""
    if any(token.kind == "," for token in outermost(inner)):
        return True
    alone = len(inner) == 1 or (len(inner) == 4 and is_time(inner, 1, names))
    return alone and inner[0].kind in ("name", "number") and inner[0].text not in FUNCTIONS


def _is_other_time(inner: Sequence[Token], tokens: Sequence[Token], names: Names) -> bool:
    """Whether they hold a time such as t - 1, 2t or t^2."""
    read = {token.text for token in inner if token.kind == "name"}
    if not read & {*names.times} or read & {*names.states, *FUNCTIONS, "e"}:
        return False
    is_sum = any(token.kind in ("+", "-") for token in outermost(inner)[1:])
    is_shift = inner[0].text in tuple(names.times)
    if any(token.kind in notation.COMPARISONS for token in inner):
        return False
    # X(1 - t) is a product, unless the text gives its states their time in brackets.
    writes_times = any(
        token.text in names.states and is_time(tokens, at + 1, names)
        for at, token in enumerate(tokens)
    )
    return is_shift or not is_sum or writes_times


def time_argument(
    source: Source,
    tokens: Sequence[Token],
    first: int,
    at: int,
    subject: Subject,
    names: Names | None,
) -> int:
    """How many tokens from `at` on only give the time of the value that starts at `first`.

    It is 0 if a factor follows, or no bracket at all.
    """
    if tokens[at].kind not in ("(", "[") or subject.kind == "number":
        return 0
    if names is None:
        return 3 if is_time(tokens, at, names) else 0
    own = _outside_exponents(tokens, first, at)
    has_argument = any(is_time(tokens, k, names) for k in own[1:])
    timed = has_argument or any(tokens[k].timed or tokens[k].kind == "time" for k in own)
    is_state = subject.name in names.states
    is_known = any(subject.name in each for each in (names.known, names.shapes, CONSTANTS))
    unknown = subject.kind == "name" and not is_known
    if is_time(tokens, at, names) and (unknown or (is_state and not timed)):
        return 3
    start = tokens[first].start
    value = source.text[start : tokens[at - 1].end][:40]
    if unknown and DIFFERENTIAL.fullmatch(subject.name):
        source.refuse(
            tokens[at].start,
            f"only (t) may follow {value}. Write a factor before it or after a *, and leave out "
            "the equation's number.",
        )
    if unknown:
        hint = checks.suggest(subject.name, [*FUNCTIONS, *names.known.values()])
        source.refuse(start, f"{value!r} is an unknown name or function. {hint}")
    if (last := notation.closing_place(tokens, at)) is None or last == at + 1:
        return 0
    inner = tokens[at + 1 : last]
    could_be_function = subject.kind in ("name", "indicator") and not has_argument
    if (
        is_time(tokens, at, names)
        or (could_be_function and _is_argument_list(inner, names))
        or (is_state and not timed and _is_other_time(inner, tokens, names))
    ):
        bracket = source.text[tokens[at].start : tokens[last].end][:40]
        cure = "or write the function out as a formula"
        if is_state:
            cure = "since a state can be read only as a whole, and at the present time"
        source.refuse(
            start,
            f"{value + bracket!r} may mean {value} * {bracket} or a function {value}. Write the *, "
            f"{cure}.",
        )
    return 0
