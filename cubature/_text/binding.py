"""Put definitions in their places, and find what each index runs over.

A formula that has been `bound` holds nothing but states, parameters and the time. Its indices have
names of their own, and all their limits, and are known to stay within their arrays.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import count

import numpy as np

from cubature._core import checks
from cubature._text.expressions import (
    CONSTANTS,
    NO_INDEX,
    REDUCTIONS,
    At,
    Node,
    Source,
    spelt_out,
)
from cubature._text.tokens import NOISE, Names

# Definitions that hold each other may double a formula with every line. It may grow to so many
# operations, so deep.
_MOST_NODES = 20_000
_DEEPEST = 200
# Indices that run together may have so many combinations, as two over the most states do.
_MOST_COMBINATIONS = 2**17
# These letters are indices unless they have a value.
INDEX_LETTERS = "ijklm"
_NONLINEAR = "/", "**", "log", "ln", "log10", "log1p", "sqrt"


def unknown(source: Source, node: Node, names: Names, fix: str) -> None:
    """Refuse a name, with the likeliest cause."""
    name = node.name
    stem = re.split(r"[_\d]", name)[0]
    if stem in names.shapes:
        example = f"{stem}_i" if len(names.shapes[stem]) == 1 else f"{stem}_{{ij}}"
        what = "a list" if len(names.shapes[stem]) == 1 else "a matrix"
        source.refuse(
            node.start,
            f"{source.quote(node)} is not an entry of {stem}, which is {what}. Write one, as in "
            f"{example}. An equation for a whole vector is not read.",
        )
    if stem in names.known and re.fullmatch(rf"{stem}_[i-m]{{1,2}}(_t)?", name):
        source.refuse(
            node.start,
            f"{source.quote(node)} has an index, but {stem} is one number. Give {stem} as a list, "
            "or leave the index out.",
        )
    nearest = checks.suggest(name, names.known.values())
    source.refuse(node.start, f"{source.quote(node)} is an unknown name. {nearest} {fix}")


def noise_parts(name: str, letters: Collection[str], known: Collection[str]) -> list[str]:
    """Those of a Brownian motion's name. An index may follow a label, as in dW_{1i} and dW^{Si}."""
    found: list[str] = []
    for part in name.removesuffix("_t").split("_"):
        labelled = re.fullmatch(r"(\d+|[^\W\d])(\w)t?", part)
        if labelled and labelled[2] in letters and labelled[1] not in letters and part not in known:
            found += labelled.groups()
        else:
            found.append(part)
    return found


def _indexed_noise(
    source: Source, node: Node, letters: Mapping[str, Node], names: Names
) -> Node | None:
    """A Brownian motion that has an index, as dW_i, with {} in its name for each."""
    stem, *parts = noise_parts(node.name, letters, names.known)
    for part in parts:
        free = [c for c in part.removesuffix("t") if c in INDEX_LETTERS and c not in letters]
        is_index = re.fullmatch(rf"(\d*|[A-Z])[{INDEX_LETTERS}]+t?", part)
        has_lists = any(name in names.shapes for name in names.states)
        if free and is_index and has_lists and not {part, *free} & {*names.known, *names.shapes}:
            source.refuse(
                node.start,
                f"{source.quote(node)} has the index {free[0]}, which runs over nothing here. Put "
                f"it under a sum_{free[0]}, or give a common noise another ending, as in dW_0.",
            )
    split = [
        [*part.removesuffix("t")]
        if re.fullmatch(r"\w\w\w?", part) and part[0] in letters
        else [part]
        for part in parts
    ]
    pieces = [piece for each in split for piece in each]
    is_glued = any(len(piece) > 1 and piece[0] in letters for piece in pieces)
    if is_glued or any(len(each) > 1 and not set(each) <= set(letters) for each in split):
        source.refuse(
            node.start,
            f"{source.quote(node)} may be one Brownian motion, or one with an index and then a "
            "factor. Write the factor before it.",
        )
    if stem[2:] in letters:
        source.refuse(node.start, f"write this with a subscript, as {stem[:2]}_{stem[2:]}.")
    indices = tuple(letters[piece] for piece in pieces if piece in letters)
    if not indices:
        return None
    template = stem + "".join("{}" if piece in letters else piece for piece in pieces)
    return node._replace(kind="noise", name=template.replace("}{", "}x{"), parts=indices)


def _entries(node: Node) -> Iterator[Node]:
    return (each for each in node.names() if each.kind == "entry")


def _needs_care(body: Node, index: str, has_gap: bool) -> bool:
    """Whether it may be infinite at an index that is left out, as 1 / (X_i - X_j) is.

    A sum over one index leaves none out between its limits, unless it `has_gap`.
    """
    if body.kind in _NONLINEAR:
        risky = body.parts[1 if body.kind == "/" else 0].indices()
        if index in risky and (has_gap or len(risky) > 1):
            return True
    return any(_needs_care(part, index, has_gap) for part in body.parts)


class _Binder:
    def __init__(self, names: Names) -> None:
        self.names = names
        self.numbers = count()
        self.size = 0
        # These definitions are being put in place, each within the one before.
        self.open: list[str] = []

    def put(self, source: Source, node: Node, given: Mapping[str, Node], depth: int = 0) -> Node:
        """`given` has what each index, and each argument of a function, stands for."""
        self.size += 1
        if self.size > _MOST_NODES or depth > _DEEPEST:
            source.refuse(node.start, "with its definitions written out, the formula is too large.")
        if node.kind == "name" and node.name in given:
            return given[node.name]
        if node.kind in ("name", "entry", "call") and node.name in self.names.definitions:
            return self._defined(source, node, given, depth)
        if node.kind == "name":
            return self._name(source, node, given)
        if node.kind == "entry":
            indices = tuple(self._index(source, part, given) for part in node.parts)
            return node._replace(parts=indices, source=source)
        if node.kind == "over":
            return self._reduction(source, node, given, depth)
        parts = tuple(self.put(source, part, given, depth + 1) for part in node.parts)
        if node.kind != "mean":
            return node._replace(parts=parts)
        if parts[0].indices():
            source.refuse(
                node.start, "an expectation cannot hold a free index. Write each one out."
            )
        return node._replace(parts=parts, name=f"E[{spelt_out(parts[0])}]")

    def _name(self, source: Source, node: Node, given: Mapping[str, Node]) -> Node:
        if node.name in self.names.known or node.name in CONSTANTS:
            return node
        if self.open:
            unknown(source, node, self.names, "A definition reads what the formula around it may.")
        if NOISE.fullmatch(node.name) and self.names.means:
            return _indexed_noise(source, node, given, self.names) or node
        return node

    def _index(self, source: Source, node: Node, given: Mapping[str, Node]) -> Node:
        if node.kind != "name":
            return node._replace(parts=tuple(self._index(source, p, given) for p in node.parts))
        found = given.get(node.name)
        if found is None or any(found.names()):
            source.refuse(
                node.start,
                f"{source.quote(node)} has the index {node.name}, which runs over nothing here. "
                f"Put it on the left side or under a sum_{node.name}, or give it in params.",
            )
        return found

    def _defined(self, source: Source, node: Node, given: Mapping[str, Node], depth: int) -> Node:
        definition = self.names.definitions[node.name]
        if node.name in self.open:
            circle = " reads ".join([*self.open[self.open.index(node.name) :], node.name])
            source.refuse(node.start, f"the definitions run in a circle: {circle}. Break it.")
        subject, *arguments = node.parts if node.kind == "call" else (node,)
        if not arguments and definition.arguments == ("t",):
            arguments = [node._replace(kind="name", name="t", parts=())]
        if len(arguments) != len(definition.arguments):
            written = f"{node.name}({', '.join(definition.arguments)})"
            source.refuse(node.start, f"it is defined as {written}. Give it those arguments.")
        values = [self.put(source, argument, given, depth + 1) for argument in arguments]
        indices = [self._index(source, part, given) for part in subject.parts]
        inner = dict(
            zip((*definition.indices, *definition.arguments), indices + values, strict=True)
        )
        self.open.append(node.name)
        found = self.put(definition.source, definition.root, inner, depth + 1)
        self.open.pop()
        time = inner.get("t")
        if time and not (time.kind == "name" and time.name in self.names.times):
            self._require_no_state(source, node, found)
        return Node("pos", node.start, node.end, (found,))

    def _require_no_state(self, source: Source, call: Node, found: Node) -> None:
        is_of_time = self.names.definitions[call.name].arguments == ("t",)
        if is_of_time and any(each.name in self.names.states for each in found.names()):
            source.refuse(
                call.start,
                f"{source.quote(call)} would read a state at another time. For a product, "
                "write a *.",
            )

    def _reduction(self, source: Source, node: Node, given: Mapping[str, Node], depth: int) -> Node:
        *limits, body = node.parts
        operation, letter = node.name.split()
        index = Node("index", node.start, node.end, name=f"{letter}#{next(self.numbers)}")
        low, high, excluded = (self._index(source, part, given) for part in limits)
        body = self.put(source, body, {**given, letter: index}, depth + 1)
        if high == NO_INDEX:
            length = length_of(source, node.start, body, index.name, self.names)
            high = NO_INDEX._replace(value=length)
        if low == NO_INDEX:
            low = NO_INDEX._replace(value=1)
        return node._replace(
            parts=(low, high, excluded, body),
            name=f"{operation} {index.name}",
            value=float(_needs_care(body, index.name, excluded != NO_INDEX)),
            source=source,
        )


def _lengths(root: Node, index: str, names: Names) -> list[tuple[Node, int]]:
    """The entries that have this index alone, with the lengths of their arrays along it.

    An array that is also read at a shifted index, as dates are, may be longer than the others.
    """
    plain: list[tuple[Node, int]] = []
    shifted: list[tuple[Node, int]] = []
    for entry in _entries(root):
        for axis, part in enumerate(entry.parts):
            if index in part.indices():
                (plain if part.kind == "index" else shifted).append((entry, axis))
    longer = {entry.name for entry, _ in shifted}
    telling = [(entry, axis) for entry, axis in plain if entry.name not in longer]
    return [(entry, names.shapes[entry.name][axis]) for entry, axis in telling]


def require_length(root: Node, index: str, names: Names, length: int, of: str) -> None:
    """`of` names what has this length."""
    for entry, own in _lengths(root, index, names):
        if own != length:
            assert entry.source
            entry.source.refuse(
                entry.start,
                f"{entry.name} has {own} entries along {index.partition('#')[0]}, but {of} has "
                f"{length}. Give them one length, or write the index's limits.",
            )


def length_of(source: Source, at: int, root: Node, index: str, names: Names) -> int:
    """What an index runs up to, where no limit is written."""
    lengths = _lengths(root, index, names)
    if not lengths:
        letter = index.partition("#")[0]
        source.refuse(
            at, f"nothing shows how far {letter} runs. Write limits, as in _{{{letter}=1}}^n."
        )
    entry, length = lengths[0]
    require_length(root, index, names, length, entry.name)
    return length


def require_in_range(node: Node, at: At, names: Names) -> None:
    if node.kind == "over":
        assert node.source
        if at.counts.size * at.span(node) > _MOST_COMBINATIONS:
            node.source.refuse(node.start, f"its indices have over {_MOST_COMBINATIONS:,} values.")
        inner = at.within(node)
        is_extreme = not np.isfinite(REDUCTIONS[node.name.split()[0]].of_none)
        if is_extreme and (at.counts & ~inner.counts.any(axis=-1)).any():
            node.source.refuse(node.start, "these limits leave it no term. Widen them.")
        require_in_range(node.parts[-1], inner, names)
    elif node.kind == "entry":
        assert node.source
        for part, length in zip(node.parts, names.shapes[node.name], strict=True):
            places, counts = np.broadcast_arrays(at.place(part), at.counts)
            outside = counts & ((places < 1) | (places > length))
            if outside.any():
                node.source.refuse(
                    node.start,
                    f"{node.source.quote(node)} reaches the index {places[outside][0]}, but those "
                    f"of {node.name} run from 1 to {length}. Narrow the limits, or give that entry "
                    "a line of its own.",
                )
    else:
        for part in node.parts:
            require_in_range(part, at, names)


def bound(source: Source, root: Node, names: Names, free: Mapping[str, Node] = {}) -> Node:
    """The `free` letters stand for these. Unknown names are left for the caller to judge."""
    return _Binder(names).put(source, root, free)
