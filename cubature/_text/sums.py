"""The nodes of indices and of sums, and which factors a sum runs over.

`indices.py` has cut them out of the words, and `binding.py` later says how far each index runs.
What is said of a sum holds for a product, a maximum and a minimum too.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np

from cubature._core.tracing import concrete
from cubature._core.types import Given
from cubature._text.expressions import NO_INDEX, Node, Source
from cubature._text.notation import Limits, Token
from cubature._text.tokens import Names, is_differential

# An index is made of whole numbers and names, as in 2i - 1 and n + 1 - j.
_TERM = re.compile(r"([-+]?)(?:(\d+)\*?)?([^\W\d_][^\W_]*)?")


def index(source: Source, start: int, text: str, names: Names | None, end: int = 0) -> Node:
    """An expression such as n + 1 - j. A parameter in it becomes its whole number."""
    total = Node("number", start, end)
    for sign, factor, name in (found.groups() for found in _TERM.finditer(text) if found[0]):
        term = Node("number", start, end, value=int(factor or 1))
        if name and names and name in names.numbers:
            term = term._replace(
                value=term.value * _whole(source, start, name, names.numbers[name])
            )
        elif name:
            letter = Node("name", start, end, name=name)
            term = Node("*", start, end, (term, letter)) if factor else letter
        is_first = total == Node("number", start, end) and sign != "-"
        total = term if is_first else Node(sign or "+", start, end, (total, term))
    return total


def _whole(source: Source, at: int, name: str, given: Given) -> int:
    known = concrete(given)
    if known is None or known != np.round(known) or abs(known) > 2**30:
        value = "traced" if known is None else known
        source.refuse(
            at,
            f"{name} stands in an index, and is also a parameter, which is {value}. Make it a "
            "plain whole number, or give the index another letter.",
        )
    return int(known)


def limits_of(source: Source, over: Token, limits: Limits, names: Names | None) -> list[Node]:
    """The lowest index, the highest, and the one that is left out."""
    return [
        NO_INDEX if text is None else index(source, over.start, text, names, over.end)
        for text in (limits.low, limits.high, limits.excluded)
    ]


def require_free_letters(source: Source, words: Sequence[Token], names: Names) -> None:
    for word in words:
        for letter, *_ in word.limits:
            if letter in (*names.numbers, *names.states, *names.shapes):
                source.refuse(
                    word.start,
                    f"{letter} is an index here, and has a value too. Give one another name.",
                )


def _reads_any(node: Node, letters: Collection[str], names: Names | None) -> bool:
    def reads(name: str) -> bool:
        in_noise = is_differential(name, names) and re.search(f"_.*[{''.join(letters)}]", name)
        return name in letters or bool(in_noise)

    return any(reads(each.name) for each in node.names())


def split_term(
    product: Node, start: int, letters: Collection[str], names: Names | None
) -> tuple[Node, list[Node]]:
    """The term of a sum, which is the product at `start` less the last factors that have no index.

    Each of those is the second part of a node in the list, where the last comes first.
    """
    term = product
    outside = []
    while term.kind in ("*", "/") and not _reads_any(term.parts[1], letters, names):
        # A product that starts later than the term lies within brackets, and stays whole.
        if term.start != start or term.name == r"\frac":
            break
        outside.append(term)
        term = term.parts[0]
    return term, outside
