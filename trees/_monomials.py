"""The monomials of total degree up to r, which are the test functions of recombination."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from jaxtyping import Array


def count(dim: int, degree: int) -> int:
    """How many monomials in `dim` variables have degree at most `degree`."""
    return comb(dim + degree, degree)


@cache
def _words(dim: int, degree: int) -> list[tuple[int, ...]]:
    return [w for k in range(degree + 1) for w in combinations_with_replacement(range(dim), k)]


@cache
def recipe(dim: int, degree: int) -> list[tuple[int, int]]:
    """For each monomial after the constant: an earlier one and a variable that make it."""
    position = {word: i for i, word in enumerate(_words(dim, degree))}
    return [(position[word[:-1]], word[-1]) for word in _words(dim, degree)[1:]]


def degrees(dim: int, degree: int) -> np.ndarray:
    return np.array([len(word) for word in _words(dim, degree)])


def weighted(x: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """Weight times each monomial: (dim, ...) points give (monomials, ...)."""
    out = np.empty((count(len(x), degree), *weights.shape))
    out[0] = weights
    for i, (earlier, axis) in enumerate(recipe(len(x), degree), 1):
        np.multiply(out[earlier], x[axis], out=out[i])
    return out


def polynomial(coefficients: Sequence[Array], x: Sequence[Array], degree: int) -> Array:
    """The sum of coefficients[i] times monomial i, by Horner's rule."""
    terms = list(coefficients)
    for i, (earlier, axis) in reversed(list(enumerate(recipe(len(x), degree), 1))):
        terms[earlier] = terms[earlier] + terms[i] * x[axis]
    return terms[0]
