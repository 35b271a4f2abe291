"""One line of an equation in text: its state, and the coefficient of each differential."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from cubature._text import notation
from cubature._text.expressions import Node, Source, canonical, is_name
from cubature._text.notation import Token, word_of
from cubature._text.tokens import upper_index

_COVARIATION = re.compile(r"d[WBZ].*d[WBZ]|d(langle|[\[<])")
_INITIAL = re.compile(r"\w+(0|\(0\))")


class SplitLine(NamedTuple):
    state: str
    # It gives dX / X, and not dX.
    relative: bool
    # These are the words after the equals sign.
    right: list[Token]


def _spelt(words: Sequence[Token]) -> str:
    return "".join(word.text or word.kind for word in words)


def _state(words: Sequence[Token]) -> str | None:
    """X_t and X(t) are X, and X^1_t is X1."""
    if [word.text or word.kind for word in words[-3:]] == ["(", "t", ")"]:
        words = words[:-3]
    if not words or words[0].kind != "word":
        return None
    state = "".join(letter.spelt for letter in words[0].letters).removesuffix("_t")
    rest = words[1:]
    if index := upper_index(rest):
        state = state.removesuffix("ₜ") + index.text
        rest = [*index.rest, *rest[index.length :]]
    return state if [word.text for word in rest] in ([], ["_t"]) and is_name(state) else None


def _differentiated(words: Sequence[Token]) -> str | None:
    """The X of dX."""
    if not words or words[0].kind != "word" or not words[0].text.startswith("d"):
        return None
    first, *others = words[0].letters
    if first.text != "d" and not first.spelt.startswith("d"):
        return None
    if first.text != "d":
        others.insert(0, first._replace(text=first.text[1:], spelt=first.spelt[1:]))
    return _state([word_of(others), *words[1:]] if others else words[1:])


def _above_and_below(left: Sequence[Token]) -> tuple[Sequence[Token], Sequence[Token] | None]:
    kinds = [word.kind for word in left]
    middle = notation.closing_place(left, 1) if kinds[:2] == [r"\frac", "{"] else None
    if middle and kinds[middle + 1 : middle + 2] == ["{"] and kinds[-1] == "}":
        return left[2:middle], left[middle + 2 : -1]
    if "/" in kinds:
        return left[: kinds.index("/")], left[kinds.index("/") + 1 :]
    return left, None


def split_line(source: Source, started: Collection[str]) -> SplitLine:
    """A small t below is a time index, unless it is part of a name that is `started`."""
    words = notation.words(source)
    equals = next((k for k, word in enumerate(words) if word.kind == "="), 0)
    above, below = _above_and_below(words[:equals])
    state = _differentiated(above)
    if state is None or (below is not None and _state(below) != state):
        cure = (
            "Each line gives the differential of one state. Write a definition out where it is "
            "used, and turn d log X or dX/dt into an equation for dX."
        )
        if _COVARIATION.search(_spelt(words[:equals])):
            cure = "Pass a correlation as correlation=..., not as a line."
        elif above and not above[0].text.startswith("d") and _INITIAL.fullmatch(_spelt(above)):
            cure = "Give initial values in start."
        source.refuse(0, f"it must start as in dX = or dX/X =. {cure}")
    if canonical(state) not in started:
        state = state.removesuffix("ₜ")
    return SplitLine(state, below is not None, words[equals + 1 :])


def _terms(source: Source, node: Node, differentials: Mapping[str, str]) -> dict[str, Node]:
    """The coefficient of each differential, or nothing if the node has none.

    `differentials` leads from their spellings to their names.
    """
    if node.kind == "name":
        name = differentials.get(node.name)
        return {name: node._replace(kind="number", value=1.0)} if name else {}
    found = [_terms(source, part, differentials) for part in node.parts]
    if not any(found):
        return {}
    if node.kind in ("+", "-"):
        for part, terms in zip(node.parts, found, strict=True):
            _require_differential(source, part, terms)
        left, right = found
        signed = {
            k: node._replace(kind="neg" if node.kind == "-" else "pos", parts=(c,))
            for k, c in right.items()
        }
        both = {k: node._replace(parts=(left[k], right[k])) for k in left.keys() & right.keys()}
        return left | signed | both
    linear = node.kind in ("neg", "pos") or (node.kind == "*" and not all(found))
    if not linear and not (node.kind == "/" and not found[1]):
        source.refuse(node.start, f"{source.quote(node)} must be a coefficient times one dt or dW.")
    place = 0 if found[0] else 1
    return {
        name: node._replace(parts=(*node.parts[:place], part, *node.parts[place + 1 :]))
        for name, part in found[place].items()
    }


def _require_differential(source: Source, node: Node, terms: dict[str, Node]) -> None:
    if not terms and (node.kind, node.value) != ("number", 0):
        source.refuse(
            node.start, f"the term {source.quote(node)} has no dt or dW. Multiply it by one."
        )


def terms_of(source: Source, root: Node, differentials: Mapping[str, str]) -> dict[str, Node]:
    _require_differential(source, root, terms := _terms(source, root, differentials))
    return terms
