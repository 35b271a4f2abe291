"""Hashes that obey the rules of arithmetic.

Sums, products and quotients are taken exactly, modulo a large prime, and any other function counts
as a new unknown. So (a + b) c and a c + b c have one key, but nothing cancels because it happens to
be small. SymPy could decide that too, but it takes ten times as long to import as an analysis
takes, and it has no bound on its time.

A square root is an unknown whose square is known. The factors of correlation matrices need that.
"""

import hashlib
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

# Two different expressions share a key with a chance of their degree over this prime.
PRIME = 2**127 - 1
# With more products of roots than this in a sum, their squares are forgotten, which bounds the
# work. An entry of Cholesky's factor has one.
_MOST_PRODUCTS = 8


class _Root(NamedTuple):
    unknown: int
    square: int


class Key:
    """A sum of `parts`: by each product of distinct roots, its factor."""

    __slots__ = ("parts", "value")

    def __init__(self, parts: Mapping[frozenset[_Root], int]) -> None:
        kept = {roots: factor % PRIME for roots, factor in parts.items() if factor % PRIME}
        terms = (factor * math.prod(r.unknown for r in roots) for roots, factor in kept.items())
        self.value = sum(terms) % PRIME
        self.parts: Mapping[frozenset[_Root], int] = (
            kept if len(kept) <= _MOST_PRODUCTS else {frozenset(): self.value}
        )

    @classmethod
    def of(cls, number: Fraction | int) -> "Key":
        return cls({frozenset(): number.numerator * pow(number.denominator, -1, PRIME)})

    @classmethod
    def unknown(cls, *description: object) -> "Key":
        return cls.of(int.from_bytes(hashlib.sha256(repr(description).encode()).digest()))

    def __add__(self, other: "Key") -> "Key":
        parts = dict(self.parts)
        for roots, factor in other.parts.items():
            parts[roots] = parts.get(roots, 0) + factor
        return Key(parts)

    def __mul__(self, other: "Key") -> "Key":
        parts: dict[frozenset[_Root], int] = {}
        for first, a in self.parts.items():
            for second, b in other.parts.items():
                squares = math.prod(root.square for root in first & second)
                parts[first ^ second] = parts.get(first ^ second, 0) + a * b * squares
        return Key(parts)

    def __pow__(self, count: int) -> "Key":
        """For a key that is not zero."""
        if len(self.parts) > 1 and count > 0:
            return math.prod([self] * count, start=Key.of(1))  # type: ignore[call-overload]
        if len(self.parts) > 1:
            return Key.of(pow(self.value, count, PRIME))
        ((roots, factor),) = self.parts.items()
        squares = math.prod(root.square for root in roots)
        factor = pow(factor, count, PRIME) * pow(squares, count // 2, PRIME)
        return Key({roots if count % 2 else frozenset(): factor})

    def root(self) -> "Key":
        return Key({frozenset([_Root(Key.unknown("root", self.value).value, self.value)]): 1})

    def as_fraction(self, largest: int) -> Fraction | None:
        """The one with this key whose numerator and denominator are so small, if there is any.

        Euclid's algorithm finds it.
        """
        before = (PRIME, 0)
        after = (self.value, 1)
        while after[0] > largest:
            times = before[0] // after[0]
            before, after = after, (before[0] - times * after[0], before[1] - times * after[1])
        return Fraction(*after) if abs(after[1]) <= largest else None
