"""The right side of a line, as a coefficient for each differential."""

from collections.abc import Mapping
from typing import NamedTuple

from cubature._text.expressions import Node, Source

DT = "dt"


class Of(NamedTuple):
    """A differential: dt or a Brownian motion, whose name has {} for each of its `indices`."""

    name: str
    indices: tuple[Node, ...] = ()
    # These sums run over its indices, the outermost first.
    sums: tuple[Node, ...] = ()
    # A ∘ marks it as Stratonovich's.
    circled: bool = False


def _through_sum(node: Node, terms: dict[Of, Node]) -> dict[Of, Node]:
    """A sum stays around a coefficient, unless it runs over the Brownian motions."""
    index = node.name.split()[1]
    found = {}
    for of, coefficient in terms.items():
        if of.sums or any(index in part.indices() for part in of.indices):
            found[of._replace(sums=(node, *of.sums))] = coefficient
        else:
            found[of] = node._replace(parts=(*node.parts[:-1], coefficient))
    return found


def _terms(source: Source, node: Node, differentials: Mapping[str, str]) -> dict[Of, Node]:
    """The coefficient of each differential, or nothing if the node has none.

    `differentials` leads from their spellings to their names.
    """
    one = Node("number", node.start, node.end, value=1.0)
    if node.kind == "noise":
        return {Of(node.name, node.parts): one}
    if node.kind == "name":
        name = differentials.get(node.name)
        return {Of(name): one} if name else {}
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
    if node.kind == "over" and node.name.startswith("sum"):
        return _through_sum(node, found[-1])
    linear = node.kind in ("neg", "pos") or (node.kind == "*" and not all(found))
    if not linear and not (node.kind == "/" and not found[1]):
        source.refuse(node.start, f"{source.quote(node)} must be a coefficient times one dt or dW.")
    place = 0 if found[0] else 1
    terms = {}
    for of, part in found[place].items():
        marked = of
        if place == 1 and node.name == "∘" and of.name != DT:
            marked = of._replace(circled=True)
        terms[marked] = node._replace(parts=(*node.parts[:place], part, *node.parts[place + 1 :]))
    return terms


def _require_differential(source: Source, node: Node, terms: dict[Of, Node]) -> None:
    if not terms and (node.kind, node.value) != ("number", 0):
        source.refuse(
            node.start, f"the term {source.quote(node)} has no dt or dW. Multiply it by one."
        )


def terms_of(source: Source, root: Node, differentials: Mapping[str, str]) -> dict[Of, Node]:
    terms = _terms(source, root, differentials)
    _require_differential(source, root, terms)
    return terms
