"""The graph that a user's function is read into. A node is a number or an array.

What a node depends on follows from its structure alone, so it holds whatever the numbers are.

Two nodes are the same expression if they have one `key`, which `keys.py` explains.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from cubature._graph.keys import Key

# A variable is a coordinate's number, or the name of a time.
Variable: TypeAlias = int | str
Shape: TypeAlias = tuple[int, ...]

TIME = "t"
REAL = np.dtype(float)
BOOL = np.dtype(bool)

# A float stands for the fraction that rounds to it, if one has no larger denominator than this.
# Then 0.7 + 0.7 - 1 is 0.4, and 1/3 + 2/3 is 1.
_DENOMINATOR = 10**6
# Up to here a whole power is a product, which a negative base allows.
_WHOLE = 64


class Roughness(IntEnum):
    """The lowest derivative that plain autodiff gets wrong."""

    JUMP = 1
    KINK = 2
    SMOOTH = 3


class Unsuited(Exception):
    """An analysis cannot go on, and promises nothing. The message says why."""


class Work:
    """What an analysis may still spend. That bounds its time and its memory."""

    def __init__(self, most: float = math.inf) -> None:
        self.left = most

    def spend(self, amount: float) -> None:
        self.left -= amount
        if self.left < 0:
            raise Unsuited("the coefficients are too long to be analysed")


class Expr:
    """`op` applied to `args`. The operations and their `data` are listed in `values.py`.

    `inner` is an expression that `op` evaluates at other variables, which `data[0]` lists.
    A node within a library's function is no rougher than that is `vouched` to be.
    """

    __slots__ = ("_key", "args", "data", "dtype", "inner", "op", "reads", "shape", "vouched")

    def __init__(
        self,
        op: str,
        args: Iterable["Expr"] = (),
        data: Any = None,
        inner: "Expr | None" = None,
        shape: Shape = (),
        dtype: np.dtype = REAL,
        vouched: Roughness = Roughness.JUMP,
    ) -> None:
        self.op = op
        self.args = tuple(args)
        self.data = data
        self.inner = inner
        self.shape = shape
        self.dtype = dtype
        self.vouched = vouched
        self._key: Key | None = None
        self.reads: frozenset[Variable] = frozenset([data] if op == "variable" else [])
        for arg in self.args:
            if not arg.reads <= self.reads:
                self.reads = self.reads | arg.reads
        if inner is not None:
            self.reads |= inner.reads - set(data[0])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def number(self) -> float | None:
        """The value of all its entries, if it is a plain number."""
        return float(self.data) if self.op == "number" else None

    @property
    def key(self) -> int:
        """Equal for expressions that the rules of arithmetic make equal."""
        return self._hashed().value

    def _hashed(self) -> Key:
        if self._key is None:
            for node in ordered([self], lambda node: node._key is None):
                if node._key is None:
                    node._key = _key_of(node)
        assert self._key is not None
        return self._key

    # The algebra below is for single real numbers, and it is exact.

    def __add__(self, given: "Expr | float") -> "Expr":
        other = lifted(given)
        if self.number == 0:
            return other
        if other.number == 0:
            return self
        if _is_finite(self) and _is_finite(other):
            return lifted(_fraction(self) + _fraction(other))
        total = Expr("add", (self, other))
        return ZERO if total.key == 0 else total

    def __mul__(self, given: "Expr | float") -> "Expr":
        other = lifted(given)
        if self.number == 0 or other.number == 1:
            return self
        if other.number == 0 or self.number == 1:
            return other
        if _is_finite(self) and _is_finite(other):
            return lifted(_fraction(self) * _fraction(other))
        return Expr("mul", (self, other))

    def __truediv__(self, given: "Expr | float") -> "Expr":
        other = lifted(given)
        if _is_finite(other) and other.number != 0:
            return self * lifted(1 / _fraction(other))
        return self if self.number == 0 else Expr("div", (self, other))

    def __pow__(self, given: "Expr | float") -> "Expr":
        exponent = settled(lifted(given))
        if exponent.number == 0:
            return ONE
        if exponent.number == 1:
            return self
        if self.op == "exp":
            return exp(exponent * self.args[0])
        count = whole(exponent)
        if _is_finite(self) and self.number != 0 and count is not None:
            return lifted(_fraction(self) ** count)
        if self.number is not None and self.number > 0 and exponent.number is not None:
            return lifted(self.number**exponent.number)
        return Expr("pow", (self, exponent))

    def __neg__(self) -> "Expr":
        return self * -1.0

    def __sub__(self, other: "Expr | float") -> "Expr":
        return self + -lifted(other)

    __radd__ = __add__
    __rmul__ = __mul__


def ordered(roots: Iterable[Expr], enters: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """The nodes under the roots, each after its arguments. It looks into those that it `enters`.

    There is no recursion, as the factor of a correlation matrix nests deeply.
    """
    found: list[Expr] = []
    seen: set[Expr] = set()
    waiting = [(root, False) for root in reversed(list(roots))]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            found.append(node)
        elif node not in seen:
            seen.add(node)
            waiting.append((node, True))
            if enters is None or enters(node):
                waiting.extend((arg, False) for arg in reversed(node.args))
    return found


def leaves_of(roots: Iterable[Expr]) -> frozenset[int]:
    """The places of the parameters that they read."""
    return frozenset(node.data for node in ordered(roots) if node.op == "parameter")


def _is_finite(node: Expr) -> bool:
    return node.number is not None and math.isfinite(node.number)


def _fraction(node: Expr) -> Fraction:
    if isinstance(node.data, Fraction):
        return node.data
    exact = Fraction(float(node.data))
    simple = exact.limit_denominator(_DENOMINATOR)
    return simple if float(simple) == float(exact) else exact


def _key_of(node: Expr) -> Key:
    keys = [arg._hashed() for arg in node.args]
    if _is_finite(node):
        return Key.of(_fraction(node))
    if node.dtype.kind == "f":
        if node.op == "add":
            return keys[0] + keys[1]
        if node.op == "mul":
            return keys[0] * keys[1]
        if node.op == "div" and keys[1].value:
            return keys[0] * keys[1] ** -1
        if node.op == "pow" and keys[0].value and _is_finite(node.args[1]):
            power = _fraction(node.args[1])
            if power.denominator <= 2 and abs(power) <= _WHOLE:
                base = keys[0] if power.denominator == 1 else keys[0].root()
                return base**power.numerator
    data = node.data.tobytes() if isinstance(node.data, np.ndarray) else node.data
    inner = node.inner and node.inner.key
    return Key.unknown(node.op, data, node.shape, [key.value for key in keys], inner)


def lifted(value: Expr | float | Fraction) -> Expr:
    if isinstance(value, Expr):
        return value
    return Expr("number", data=value if isinstance(value, Fraction) else float(value))


ZERO = lifted(0)
ONE = lifted(1)


def constant(value: np.ndarray) -> Expr:
    """An array of known numbers. It is copied, since a user may write to it later."""
    if value.size and (value == value.flat[0]).all():
        return Expr("number", data=value.flat[0].item(), shape=value.shape, dtype=value.dtype)
    if value.ndim == 0:
        return Expr("number", data=value.item(), dtype=value.dtype)
    return Expr("constant", data=value.copy(), shape=value.shape, dtype=value.dtype)


def known(node: Expr) -> np.ndarray | None:
    """Its numbers, if it is a constant."""
    if node.op == "number":
        return np.broadcast_to(np.asarray(node.data, node.dtype), node.shape)
    return node.data if node.op == "constant" else None


def variable(name: Variable, dtype: np.dtype = REAL) -> Expr:
    return Expr("variable", data=name, dtype=dtype)


def parameter(place: int, shape: Shape = (), dtype: np.dtype = REAL) -> Expr:
    """A number or an array that is the same for all paths, and is given later."""
    return Expr("parameter", data=place, shape=shape, dtype=dtype)


def stacked(entries: Sequence[Expr], shape: Shape) -> Expr:
    """The array of these single numbers."""
    if not shape:
        return entries[0]
    places = np.arange(len(entries)).reshape(shape)
    return Expr("take", entries, places, shape=shape, dtype=entries[0].dtype if entries else REAL)


def exp(x: Expr) -> Expr:
    return ONE if x.number == 0 else Expr("exp", [x])


def settled(exponent: Expr) -> Expr:
    """The number that it is, if its parameters cancel as in b + (1 - b)."""
    if exponent.number is not None:
        return exponent
    fraction = exponent._hashed().as_fraction(_DENOMINATOR**2)
    return exponent if fraction is None else lifted(fraction)


def whole(exponent: Expr) -> int | None:
    number = exponent.number
    if number is None or not number.is_integer() or abs(number) > _WHOLE:
        return None
    return int(number)
