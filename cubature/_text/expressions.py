"""A formula given as text: its names, its tree and its value. Python never evaluates it."""

import operator
import re
import string
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.types import Scalar

# So many operations may lie within each other, which is far inside Python's limit on recursion.
MAX_DEPTH = 100
# No state or parameter may have one of these names.
TAKEN = "t", "dt", "maturity", "correlation"
# Up to here a whole power is a product, which a negative base allows.
_WHOLE_POWER = 64

_UNARY = "exp expm1 log log1p log10 sqrt abs sign sin cos tan sinh cosh tanh"
_INVERSES = "sin cos tan sinh cosh tanh"
_RECIPROCALS = {"cot": jnp.tan, "coth": jnp.tanh, "sech": jnp.cosh}


def _reciprocal(function: Callable[[Array], Array], x: Array) -> Array:
    return 1 / function(x)


# Each with the fewest and the most arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Array], int, int]] = {
    **{name: (getattr(jnp, name), 1, 1) for name in _UNARY.split()},
    **{a + f: (getattr(jnp, "arc" + f), 1, 1) for f in _INVERSES.split() for a in ("a", "arc")},
    **{name: (partial(_reciprocal, of), 1, 1) for name, of in _RECIPROCALS.items()},
    "ln": (jnp.log, 1, 1),
    "sgn": (jnp.sign, 1, 1),
    "erf": (jax.lax.erf, 1, 1),
    "min": (lambda *a: reduce(jnp.minimum, a), 2, MAX_DEPTH),
    "max": (lambda *a: reduce(jnp.maximum, a), 2, MAX_DEPTH),
    "where": (lambda test, a, b: jnp.where(test, a, b), 3, 3),
}
CONSTANTS = {"pi": np.pi, "e": np.e}
OPERATORS: dict[str, Callable[..., Scalar]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    "pos": operator.pos,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def script_of(character: str) -> str:
    """It is "super" for a raised character, "sub" for a lowered one, and else empty."""
    found = re.fullmatch(r"<(super|sub)> \w+", unicodedata.decomposition(character))
    return found[1] if found else ""


def is_letter(character: str) -> bool:
    return character == "_" or (character.isalpha() and not script_of(character))


def canonical(name: str) -> str:
    """κ and kappa are one name, and so are v₀ and v0."""

    def spelt(letter: str) -> str:
        found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
        word = found[2].lower().replace("lamda", "lambda") if found else letter
        return word.title() if found and found[1] == "CAPITAL" else word

    return "".join(map(spelt, unicodedata.normalize("NFKC", name)))


def spelt_as_in(names: Collection[str], name: str) -> str:
    """The one of the names that this one is another spelling of, as X_1 is of X₁. Else itself."""

    def plain(name: str) -> str:
        return canonical(name).replace("_", "")

    alike = [other for other in names if plain(other) == plain(name)]
    return alike[0] if len(alike) == 1 else name


def is_name(text: object) -> bool:
    """A letter, and then letters and digits, which may be lowered but not raised."""
    if not (isinstance(text, str) and text and is_letter(text[0])):
        return False
    return all(
        is_letter(c) or c in string.digits or (c.isalnum() and script_of(c) == "sub") for c in text
    )


def by_name(what: str, table: Mapping[str, object] | None) -> dict[str, str]:
    """From the canonical names of a table's keys to the keys."""
    if not isinstance(table, Mapping | None):
        raise TypeError(f"{what} is {table!r:.60}; give a value for each name, as in {{x = 1}}.")
    names: dict[str, str] = {}
    for key in table or ():
        if not is_name(key) or canonical(key) in (*TAKEN, *names):
            raise ValueError(
                f"{what} holds {key!r:.60}; use a name of letters and digits, once, and none of "
                f"{', '.join(TAKEN)}."
            )
        names[canonical(key)] = key
    return names


@dataclass(frozen=True)
class Source:
    """A text, and what to call it in messages."""

    place: str
    text: str

    def refuse(self, at: int, problem: str) -> NoReturn:
        shown = (
            repr(self.text)
            if len(self.text) <= 90
            else f"near {self.text[max(at - 30, 0) : at + 30]!r}"
        )
        raise ValueError(f"{self.place}, column {at + 1} of {shown}: {problem}")

    def quote(self, node: "Node") -> str:
        return f"{self.text[node.start : node.end]!r:.60}"

    @property
    def typeset(self) -> bool:
        """Whether the text is LaTeX."""
        return bool(re.search(r"[\\$]|_\{", self.text))


class Reduction(NamedTuple):
    function: Callable[..., Array]
    # This is its value on no terms.
    of_none: float


REDUCTIONS = {
    "sum": Reduction(jnp.sum, 0.0),
    "prod": Reduction(jnp.prod, 1.0),
    "max": Reduction(jnp.max, -np.inf),
    "min": Reduction(jnp.min, np.inf),
}


class At(NamedTuple):
    """The values of the indices that are running, which have an axis each."""

    indices: Mapping[str, np.ndarray] = {}
    # It says which of their combinations lie within the limits.
    counts: np.ndarray = np.ones((), bool)

    @classmethod
    def over(cls, running: Mapping[str, Sequence[int]]) -> "At":
        indices = dict(zip(running, np.ix_(*running.values()), strict=True))
        return cls(indices, np.ones([*map(len, running.values())], bool))

    def place(self, index: "Node") -> np.ndarray:
        """The values of an expression in indices and whole numbers."""
        if index.kind == "index":
            return self.indices[index.name]
        if index.kind == "number":
            return np.array(int(index.value))
        return np.asarray(OPERATORS[index.kind](*map(self.place, index.parts)))

    def span(self, over: "Node") -> int:
        """How many values the index of a sum takes in all."""
        low, high = map(self.place, over.parts[:2])
        return max(int(high.max() - low.min()) + 1, 1)

    def within(self, over: "Node") -> "At":
        """With the index of a sum on a last axis."""
        low, high, excluded = (self.place(part)[..., None] for part in over.parts[:3])
        own = low.min() + np.arange(self.span(over)).reshape(*(1,) * self.counts.ndim, -1)
        counts = self.counts[..., None] & (low <= own) & (own <= high) & (own != excluded)
        indices = {name: values[..., None] for name, values in self.indices.items()}
        indices[over.name.split()[1]] = own
        if over.value and counts.any():
            # Its terms may be infinite beyond the limits, so there one from within is repeated.
            for name, values in indices.items():
                some = np.broadcast_to(values, counts.shape)[counts][0]
                indices[name] = np.where(counts, values, some)
        return At(indices, counts)


class Node(NamedTuple):
    """A number, a name, or an operation on its `parts`. It spans text[start:end].

    Besides the operators and the functions, these kinds have parts:

        entry   of the array `name`, at these indices
        over    a reduction such as "sum j": the lowest index, the highest, one that is left out,
                and the term. Its `value` says that the term may be infinite where it is left out
        call    of a definition: what is called, and then the arguments
        noise   a Brownian motion with these indices
        mean    an expectation, which goes by the text in its `name`
    """

    kind: str
    start: int
    end: int
    parts: tuple["Node", ...] = ()
    value: float = 0.0
    # The product that marks a Stratonovich integral has the name "∘".
    name: str = ""
    # An entry or a reduction may come from a definition, and so knows its own text.
    source: Source | None = None

    def names(self) -> Iterator["Node"]:
        if self.kind in ("name", "entry"):
            yield self
        for part in self.parts:
            yield from part.names()

    def indices(self) -> set[str]:
        """Those that it reads, and does not itself run over."""
        found = {self.name} if self.kind == "index" else set()
        found = found.union(*(part.indices() for part in self.parts))
        return found - {self.name.split()[1]} if self.kind == "over" else found

    def means(self) -> Iterator["Node"]:
        """The expectations in it, each after those that it holds."""
        for part in self.parts:
            yield from part.means()
        if self.kind == "mean":
            yield self

    def __call__(self, values: Mapping[str, Scalar], at: At = At()) -> Scalar:
        """`values` are by canonical name. The result has the axes of `at`, or none."""
        if self.kind in ("name", "mean"):
            return values[self.name] if self.name in values else CONSTANTS[self.name]
        if self.kind == "number":
            return self.value
        if self.kind == "index":
            return at.place(self).astype(float)
        if self.kind == "entry":
            return _entries(jnp.asarray(values[self.name]), [*map(at.place, self.parts)])
        if self.kind == "over":
            return self._reduced(values, at)
        parts = [jnp.asarray(part(values, at), dtype=float) for part in self.parts]
        base = self.parts[0]
        power = self.parts[-1]
        if self.kind == "**" and (base.kind, base.name) == ("name", "e") and "e" not in values:
            return jnp.exp(parts[1])
        if self.kind == "**" and power.kind == "number" and abs(power.value) <= _WHOLE_POWER:
            return parts[0] ** (int(power.value) if power.value.is_integer() else power.value)
        return (OPERATORS.get(self.kind) or FUNCTIONS[self.kind][0])(*parts)

    def _reduced(self, values: Mapping[str, Scalar], at: At) -> Array:
        function, of_none = REDUCTIONS[self.name.split()[0]]
        # Only the indices that it reads need an axis, so a sum that all lines share is taken once.
        read = self.indices()
        shapes = [(1,) * at.counts.ndim, *(at.indices[name].shape for name in read)]
        shape = np.broadcast_shapes(*shapes)
        unread = tuple(axis for axis, size in enumerate(shape) if size == 1)
        counts = np.asarray(at.counts.any(unread, keepdims=True))
        inner = At({name: at.indices[name] for name in read}, counts).within(self)
        terms = jnp.asarray(self.parts[-1](values, inner), dtype=float)
        terms = jnp.broadcast_to(terms, inner.counts.shape)
        return function(
            terms if inner.counts.all() else jnp.where(inner.counts, terms, of_none), -1
        )


# It stands for a limit that is not written.
NO_INDEX = Node("number", 0, 0, value=-(2**40))


def _entries(array: Array, places: list[np.ndarray]) -> Array:
    """They count from 1. Any that lie outside belong to terms that are left out."""
    index = [np.clip(own, 1, size) - 1 for own, size in zip(places, array.shape, strict=True)]
    first = int(index[0].flat[0])
    is_run = np.array_equal(index[0].ravel(), first + np.arange(index[0].size))
    if len(index) == 1 and is_run:
        # A slice costs nothing, where a gather would copy.
        return array[first : first + index[0].size].reshape(index[0].shape)
    return array[tuple(np.broadcast_arrays(*index))]


def spelt_out(node: Node) -> str:
    """A text that only equal formulas share."""
    if node.kind in ("name", "mean", "number", "index"):
        return node.name or repr(node.value)
    head = node.name if node.kind in ("entry", "over") else node.kind
    return f"{head}({', '.join(map(spelt_out, node.parts))})"


class Definition(NamedTuple):
    """As V = ..., a_i = ... or g(x) = ..."""

    name: str
    indices: tuple[str, ...]
    arguments: tuple[str, ...]
    root: Node
    source: Source
