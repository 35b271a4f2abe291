"""A formula given as text: its names, its tree and its value. Python never evaluates it."""

import operator
import re
import string
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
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
# Each with the fewest and the most arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Array], int, int]] = {
    **{name: (getattr(jnp, name), 1, 1) for name in _UNARY.split()},
    **{a + f: (getattr(jnp, "arc" + f), 1, 1) for f in _INVERSES.split() for a in ("a", "arc")},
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


class Node(NamedTuple):
    """A number, a name, or an operation on its `parts`. It spans text[start:end]."""

    # It is "number", "name", "mean", an operator or a function.
    kind: str
    start: int
    end: int
    parts: tuple["Node", ...] = ()
    value: float = 0.0
    # The product that marks a Stratonovich integral has the name "∘".
    name: str = ""

    def names(self) -> Iterator["Node"]:
        yield from [self] if self.kind == "name" else ()
        for part in self.parts:
            yield from part.names()

    def means(self) -> Iterator["Node"]:
        """The expectations in it, each after those that it holds."""
        for part in self.parts:
            yield from part.means()
        yield from [self] if self.kind == "mean" else ()

    def __call__(self, values: Mapping[str, Scalar]) -> Scalar:
        """`values` are by canonical name. An expectation goes by its text."""
        if self.kind in ("name", "mean"):
            return values[self.name] if self.name in values else CONSTANTS[self.name]
        if self.kind == "number":
            return self.value
        parts = [jnp.asarray(part(values), dtype=float) for part in self.parts]
        base = self.parts[0]
        power = self.parts[-1]
        if self.kind == "**" and base.name == "e" and "e" not in values:
            return jnp.exp(parts[1])
        if self.kind == "**" and power.kind == "number" and abs(power.value) <= _WHOLE_POWER:
            return parts[0] ** (int(power.value) if power.value.is_integer() else power.value)
        return (OPERATORS.get(self.kind) or FUNCTIONS[self.kind][0])(*parts)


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

    def quote(self, node: Node) -> str:
        return f"{self.text[node.start : node.end]!r:.60}"

    @property
    def typeset(self) -> bool:
        """Whether the text is LaTeX."""
        return bool(re.search(r"[\\$]|_\{", self.text))
