"""The lines of an equation in text: what each one says, by its left side."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, NoReturn

from cubature._text import notation
from cubature._text.binding import INDEX_LETTERS
from cubature._text.expressions import Source, canonical, is_name
from cubature._text.indices import entry_of
from cubature._text.notation import Token, word_of
from cubature._text.tokens import upper_index

_HAS_DIFFERENTIAL = re.compile(r"dt\b|d ?[WBZ]|\bd t\b")
# Two differentials are multiplied, perhaps within E[...], or two noises are in brackets after a d.
_COVARIATIONS = (
    re.compile(
        r"(?:E ?[\[(] ?|langle |< )?(d[WBZ]\w*?) ?[*,]? ?(d[WBZ]\w*) ?(?:[\])>]|rangle)?(?:_t)?"
    ),
    re.compile(r"d ?(?:langle|[\[<]) ?([WBZ]\w*) , ([WBZ]\w*) (?:rangle|[\]>])(?:_t)?"),
)
_DOTS = r"(?:\.\.\.?|…|\\[lc]?dots)"
_RANGE = re.compile(
    rf"(?:\\text\{{for\}}|for)?([a-z](?:,[a-z])*)=(\w+)(?:,(\w+))?,?{_DOTS},?([-+\w]+)"
)
# A correlation never holds on the diagonal, so this says nothing.
_UNEQUAL = re.compile(r"(,|\\q?quad)(\s|\\q?quad|\\[,; ])*[a-z]\s*(\\neq?\b|≠|!=)\s*[a-z][\s.,]*$")


class Differential(NamedTuple):
    """A line that gives dX, or dX / X if it is "relative", or d log X."""

    source: Source
    state: str
    # It is the index of a state that is a list: a letter, a number, or a parameter.
    entry: str | None
    form: str
    right: list[Token]


class Defining(NamedTuple):
    source: Source
    name: str
    indices: tuple[str, ...]
    arguments: tuple[str, ...]
    right: list[Token]


class Covariation(NamedTuple):
    source: Source
    noises: tuple[str, str]
    right: list[Token]


class Start(NamedTuple):
    source: Source
    state: str
    right: list[Token]


class Range(NamedTuple):
    """As i = 1, ..., n. It belongs to the line before it."""

    source: Source
    letters: tuple[str, ...]
    low: str
    second: str | None
    high: str


Line = Differential | Defining | Covariation | Start | Range


def _spelt(words: Sequence[Token]) -> str:
    """With a space between any two words, and superscripts as subscripts."""
    text = " ".join(word.text or word.kind for word in words).replace(" ( t )", "")
    text = re.sub(r" \^ (?:\{ (?:\( )?(\w+)(?: \))? \}|(\w+))", r"_\1\2", text)
    return re.sub(r"\bd ([WBZ])", r"d\1", text.replace(" _", "_"))


def _state(words: Sequence[Token], lists: Collection[str]) -> str | None:
    """X_t and X(t) are X, and X^1_t is X1. An entry of one of the `lists` is S[i]."""
    if len(words) > 2 and (words[0].kind, words[-1].kind) in (("(", ")"), ("{", "}")):
        words = words[1:-1]
    if [word.text or word.kind for word in words[-3:]] == ["(", "t", ")"]:
        words = words[:-3]
    if not words or words[0].kind != "word":
        return None
    if entry := entry_of(_spelt(words), dict.fromkeys(lists, 1), "t", ()):
        return entry
    state = "".join(letter.spelt for letter in words[0].letters).removesuffix("_t")
    rest = words[1:]
    if index := upper_index(rest):
        state = state.removesuffix("ₜ") + index.text
        rest = [*index.rest, *rest[index.length :]]
    return state if [word.text for word in rest] in ([], ["_t"]) and is_name(state) else None


def _after_d(words: Sequence[Token]) -> Sequence[Token]:
    """The X of dX, or nothing."""
    if not words or words[0].kind != "word" or not words[0].text.startswith("d"):
        return []
    first, *others = words[0].letters
    if first.text != "d" and not first.spelt.startswith("d"):
        return []
    if first.text != "d":
        others.insert(0, first._replace(text=first.text[1:], spelt=first.spelt[1:]))
    return [word_of(others), *words[1:]] if others else words[1:]


def _above_and_below(left: Sequence[Token]) -> tuple[Sequence[Token], Sequence[Token] | None]:
    kinds = [word.kind for word in left]
    middle = notation.closing_place(left, 1) if kinds[:2] == [r"\frac", "{"] else None
    if middle and kinds[middle + 1 : middle + 2] == ["{"] and kinds[-1] == "}":
        return left[2:middle], left[middle + 2 : -1]
    if "/" in kinds:
        return left[: kinds.index("/")], left[kinds.index("/") + 1 :]
    return left, None


def _differential(
    source: Source, left: Sequence[Token], right: list[Token], started: Mapping[str, bool]
) -> Differential | None:
    """`started` says of each state whether it is a list. A t below may be part of such a name."""
    lists = [name for name, is_list in started.items() if is_list]
    above, below = _above_and_below(left)
    inner = _after_d(above)
    form = "plain" if below is None else "relative"
    if len(inner) > 1 and inner[0].text in ("log", "ln") and below is None:
        form = "log"
        inner = inner[1:]
    state = _state(inner, lists)
    if state is None or (below is not None and _state(below, lists) != state):
        return None
    state, _, index = state.removesuffix("]").partition("[")
    if canonical(state) not in started:
        state = state.removesuffix("ₜ")
        # Without a differential on the right, delta = ... is a definition.
        if not _HAS_DIFFERENTIAL.search(_spelt(right)) and _spelt(right) != "0":
            return None
    if not index and canonical(state) in lists:
        source.refuse(
            0,
            f"{state} is a list, and an equation for a vector is not read. Write d{state}_i = ...",
        )
    return Differential(source, state, index or None, form, right)


def _defining(
    source: Source, left: Sequence[Token], right: list[Token], valued: Collection[str]
) -> Defining | None:
    """`valued` are the states and the parameters."""
    text = " ".join(word.text or word.kind for word in left)
    arguments: tuple[str, ...] = ()
    if called := re.fullmatch(r"(.+) \( (\w+(?: , \w+)*) \)", text):
        arguments = tuple(called[2].split(" , "))
        left = left[: -2 * len(arguments) - 1]
    name = re.sub(r"_t(?=_|$)", "", _spelt(left))
    if not is_name(name) or not all(map(is_name, arguments)) or len({*arguments}) < len(arguments):
        return None
    stem, _, subscript = name.partition("_")
    letters = tuple(subscript.replace("_", ""))
    if letters and all(letter in INDEX_LETTERS and letter not in valued for letter in letters):
        return Defining(source, stem, letters, arguments, right)
    return Defining(source, name, (), arguments, right)


def _refuse_left(source: Source, left: Sequence[Token]) -> NoReturn:
    text = _spelt(left)
    cure = "A line gives the differential of a state, a definition, a correlation or a start."
    if re.match(r"d?dot\b", text) or re.search(r"/ d ?t$|\{ d ?t \}$", text):
        cure = "A derivative by the time is not read. Multiply the equation by dt."
    source.refuse(0, f"it must start as in dX = or dX/X =. {cure}")


def split_line(source: Source, started: Mapping[str, bool], params: Collection[str]) -> Line:
    """A start is taken for a definition here, until the states are known."""
    if ranged := _RANGE.fullmatch(notation.content(source.text)):
        letters, low, second, high = ranged.groups()
        return Range(source, tuple(letters.split(",")), low, second, high)
    words = notation.words(Source(source.place, _UNEQUAL.sub("", source.text)))
    equals = next((k for k, word in enumerate(words) if word.kind == "="), 0)
    left = words[:equals]
    right = words[equals + 1 :]
    for pattern in _COVARIATIONS:
        if pair := pattern.fullmatch(_spelt(left)):
            first, second = ("d" + noise.removeprefix("d") for noise in pair.groups())
            return Covariation(source, (first, second), right)
    if at_zero := re.fullmatch(r"(\w+) \( 0 \)", _spelt(left)):
        return Start(source, at_zero[1], right)
    found = None
    if not re.match(r"d?dot\b", _spelt(left)):
        found = _differential(source, left, right, started)
        if found is None and not _HAS_DIFFERENTIAL.search(_spelt(right)):
            return _defining(source, left, right, {*started, *params}) or _refuse_left(source, left)
    return found or _refuse_left(source, left)


def as_start(line: Line, states: Collection[str]) -> Line:
    """X_0 = 1 gives a start if X is a state."""
    if isinstance(line, Defining) and not (line.indices or line.arguments):
        found = re.fullmatch(r"(.+?)_?0|(.+)_0(_.+)", line.name)
        state = found and (found[1] or found[2] + found[3])
        if state and state.replace("_", "") in {name.replace("_", "") for name in states}:
            return Start(line.source, state, line.right)
    return line
