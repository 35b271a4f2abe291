"""Coefficients in the shapes that people write, brought to (n,) and (n, d)."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.types import Given

# A coefficient may return nested lists of numbers and arrays.
Function: TypeAlias = Callable[..., Any]


class Pattern(NamedTuple):
    """Where a row of numbers lies in a matrix of `size` rows and `noises` columns."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    size: int
    noises: int

    @classmethod
    def diagonal(cls, size: int) -> "Pattern":
        return cls(tuple(range(size)), tuple(range(size)), size, size)

    @classmethod
    def rows_only(cls, rows: tuple[int, ...], size: int) -> "Pattern":
        """Each number takes the next free column of its row."""
        used = [0 for _ in range(size)]
        columns = []
        for row in rows:
            columns.append(used[row])
            used[row] += 1
        return cls(rows, tuple(columns), size, max([1, *used]))

    def places(self) -> np.ndarray:
        """For each entry of the matrix its number's place, or for a zero the one after the last."""
        found = np.full((self.size, self.noises), len(self.rows))
        found[list(self.rows), list(self.columns)] = np.arange(len(self.rows))
        return found

    def matrix(self, numbers: Array) -> Array:
        return jnp.append(numbers, 0.0)[self.places()]

    def summed(self, numbers: Array) -> Array:
        """By row, in work that grows with the numbers and not with the matrix."""
        if self.rows == tuple(range(self.size)):
            return numbers
        packed = Pattern.rows_only(self.rows, self.size).matrix(numbers)
        return packed[:, 0] if packed.shape[1] == 1 else packed.sum(axis=1)


def _array(value: Given) -> Array:
    """Nested lists may mix numbers with arrays of one entry, as in [x, 0.3] in one dimension."""
    if not isinstance(value, list | tuple) or not value:
        return jnp.asarray(value, dtype=float)
    parts = [_array(entry) for entry in value]
    if len({part.shape for part in parts}) > 1:
        parts = [jnp.squeeze(part) for part in parts]
    return jnp.stack(parts)


def as_function(given: Function | Given) -> Callable[..., Array]:
    """A constant stands for the function that returns it."""
    return lambda *arguments: _array(given(*arguments) if callable(given) else given)


def drift(value: Array, size: int) -> Array:
    return jnp.broadcast_to(value.ravel(), size)


def diffusion(value: Array, size: int, pattern: Pattern | None) -> Array:
    return value.reshape(size, -1) if pattern is None else pattern.matrix(value)


def expect(name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if shape != wanted:
        raise ValueError(f"{name} has shape {shape}; it must have shape {wanted}.")


def _is_flat(shape: tuple[int, ...]) -> bool:
    return len(shape) - shape.count(1) <= 1 and 0 not in shape


def check_drift(name: str, shape: tuple[int, ...], size: int, reads_state: bool) -> None:
    """One number serves every coordinate, unless it reads the state: that is likely a slip."""
    fits = _is_flat(shape) and max(shape, default=1) == size
    is_shared = shape == () and not reads_state
    if not (fits or is_shared):
        raise ValueError(
            f"{name}, for a state of length {size}, has shape {shape}; it must have shape "
            f"{(size,)}."
        )


def noises(name: str, shape: tuple[int, ...], size: int) -> int:
    """How many Brownian motions a diffusion of this shape has."""
    if size == 1 and _is_flat(shape):
        return max(shape, default=1)
    if shape == (size,) or (len(shape) == 2 and shape[0] == size and shape[1]):
        return shape[-1]
    if shape in ((), (1,)):
        raise ValueError(
            f"{name} is one number s, for a state of length {size}, which could mean two things. "
            f"For a Brownian motion per coordinate, return s * jnp.ones({size}); for one that all "
            f"share, s * jnp.ones(({size}, 1))."
        )
    raise ValueError(
        f"{name} has shape {shape}; it must have shape ({size}, d), a column per Brownian motion, "
        f"or ({size},) for one Brownian motion per coordinate."
    )
