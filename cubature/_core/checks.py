"""Argument checks. Every message gives the argument, the value and the fix."""

import difflib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import concrete, is_traced, require_float64
from cubature._core.types import Given, Numbers


class Range(NamedTuple):
    holds: Callable[[Array], Array]
    words: str


# Every step multiplies by a correlation matrix with a row for each asset.
MAX_ASSETS = 1000
# Each date takes a step, and so many are daily for centuries.
MAX_DATES = 100_000
# No array has more axes than this.
ANY_RANK = 32
# A matrix that was typed to twelve digits may be this far from a correlation matrix.
_ROUNDING = 1e-12

REAL = Range(lambda x: x == x, "a finite number")
POSITIVE = Range(lambda x: x > 0, "a positive, finite number")
NON_NEGATIVE = Range(lambda x: x >= 0, "a finite number, zero or positive")
UNIT = Range(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
CORRELATION = Range(lambda x: abs(x) <= 1, "between -1 and 1")


def require(value: Array, holds: Numbers, message: Callable[[], str], traced_message: str) -> Array:
    """Return `value` if `holds`. Under `jit` the check waits for the numbers."""
    known = concrete(holds)
    if known is None:
        return eqx.error_if(jnp.asarray(value), ~jnp.all(holds), traced_message)
    if not known.all():
        raise ValueError(message())
    return value


def number(name: str, value: object, allowed: Range = REAL, max_rank: int = 0) -> Array:
    """`value` as float64, with at most `max_rank` axes and every entry in range."""
    array: Any
    if is_traced(value):
        require_float64(value)
        array = jnp.asarray(value, dtype=float)
        require_float64(array)
    else:
        try:
            array = np.array(value)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "iuf":
            what = "a number or a rectangular array of numbers" if max_rank else "a number"
            raise TypeError(f"{name} is {value!r:.200}; it must be {what}.")
        array = array.astype(float)[()]
    if array.ndim > max_rank or array.size == 0:
        kinds = ("one number", "a number or a non-empty vector", "a number or a matrix")
        raise ValueError(f"{name} has shape {array.shape}; pass {kinds[min(max_rank, 2)]}.")
    known = concrete(array)
    seen = array if known is None else known
    holds = allowed.holds(cast(Array, seen)) & (abs(seen) < np.inf)

    def message() -> str:
        index = np.argwhere(~np.asarray(holds))[0]
        place = str(index.tolist()) if array.ndim else ""
        return f"{name}{place} is {seen[tuple(index)]}; it must be {allowed.words}."

    return require(array, holds, message, f"{name} must be {allowed.words}.")


def times(name: str, value: object, most: int) -> tuple[float, ...]:
    """Positive times in increasing order, perhaps none. They shape a grid, so they are static."""
    if isinstance(value, list | tuple | np.ndarray) and not len(value):
        return ()
    known = concrete(number(name, value, POSITIVE, max_rank=1))
    if known is None:
        raise TypeError(f"{name} is traced, but it sets the time grid. Pass plain numbers.")
    known = known.ravel()
    if len(known) > most:
        raise ValueError(f"{name} has {len(known):,} entries; pass at most {most:,}.")
    disordered = np.flatnonzero(np.diff(known) <= 0)
    if disordered.size:
        i = disordered[0]
        raise ValueError(
            f"{name}[{i + 1}] is {known[i + 1]}, after {known[i]}; list the times in increasing "
            "order, each once."
        )
    return tuple(known.tolist())


def whole(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    """A count. 1e6 is accepted, as it is how people write a million."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    value = cast(float, value)
    if isinstance(value, bool) or not is_number or not abs(value) < 1e300 or value != int(value):
        raise ValueError(f"{name} is {value!r}; it must be a whole number, at least {low}.")
    if value < low or (high is not None and value > high):
        limit = f"at least {low}" if high is None else f"from {low} to {high:,}"
        kind = "a positive whole number" if low > 0 else "a whole number"
        raise ValueError(f"{name} is {value!r}; it must be {kind}, {limit}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; pass True or False.")
    return bool(value)


def suggest(word: object, valid: Iterable[str]) -> str:
    """The nearest valid name, and the others."""
    names = {name.lower(): name for name in valid}
    nearest = difflib.get_close_matches(str(word).lower(), names, n=1, cutoff=0.5)
    guess = f"Did you mean {names[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Valid: {', '.join(names.values())}."


def one_of(name: str, value: object, valid: Iterable[str]) -> str:
    valid = list(valid)
    if value not in valid:
        raise ValueError(f"{name} is {value!r}. {suggest(value, valid)}")
    return str(value)


def instance(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        hint = " (note the brackets)" if isinstance(value, type) else ""
        raise TypeError(f"{name} is {value!r}; pass one such as {example}{hint}.")


def per_asset(values: dict[str, Array]) -> dict[str, Array]:
    """Repeat single numbers to the length that the vectors among `values` share."""
    lengths = {name: len(value) for name, value in values.items() if np.ndim(value)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"mismatched shapes: {listed} entries. Give one entry per asset, or one number for all."
        )
    if not lengths:
        return values
    for name, length in lengths.items():
        if length > MAX_ASSETS:
            raise ValueError(
                f"{name} has {length:,} entries; a model may have {MAX_ASSETS:,} assets."
            )
    ones = np.ones(max(lengths.values()))
    return {
        name: value[..., None] * ones if not np.ndim(value) else value
        for name, value in values.items()
    }


def correlation_matrix(value: Given, size: int, layout: str = "one per asset") -> Array:
    """A valid correlation matrix, or one number that stands for all off-diagonal entries."""
    given = number("correlation", value, max_rank=2)
    if given.shape not in ((), (size, size)):
        raise ValueError(
            f"correlation has shape {given.shape}; pass one number or a matrix of shape "
            f"({size}, {size}), with rows {layout}."
        )
    known = concrete(given)
    if known is None:
        matrix = as_matrix(given, size)
        holds = (
            jnp.isfinite(cholesky(matrix)).all()
            & (abs(matrix - matrix.T) <= _ROUNDING).all()
            & (abs(jnp.diag(matrix) - 1) <= _ROUNDING).all()
        )
        words = "correlation must be symmetric and positive semidefinite, with a unit diagonal."
        return require(given, holds, lambda: words, words)
    if known.ndim:
        _check_matrix(known)
    elif not -(1 + _ROUNDING) / max(size - 1, 1) <= known <= 1:
        raise ValueError(
            f"correlation is {known}; for {size} variables it must lie between "
            f"{-1 / max(size - 1, 1):.6g} and 1, or the matrix is not positive semidefinite."
        )
    return given


def as_matrix(correlation: Array, size: int) -> Array:
    if np.ndim(correlation):
        return correlation
    return jnp.where(np.eye(size, dtype=bool), 1.0, correlation)


def is_singular(matrix: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] <= _ROUNDING * len(matrix))


def is_regular(matrix: Array) -> Array:
    """For a correlation that may be traced."""
    fixed = jax.lax.stop_gradient(jnp.asarray(matrix))
    return (jnp.diag(jnp.linalg.cholesky(fixed)) ** 2 > _ROUNDING * len(matrix)).all()


def is_regular_factor(factor: Array) -> Array:
    """Whether `cholesky` had a regular matrix. Its shift leaves a singular one smaller pivots."""
    return (jnp.diag(factor) ** 2 > 10 * _ROUNDING * len(factor) ** 2).all()


def cholesky(matrix: Array) -> Array:
    """A correlation's lower factor. A singular one is moved inwards, by as much as rounding may."""
    n = len(matrix)
    shift = jnp.where(is_regular(matrix), 0.0, 2 * _ROUNDING * n)
    return jnp.linalg.cholesky((matrix + shift * np.eye(n)) / (1 + shift))


def _check_matrix(matrix: np.ndarray) -> None:
    def entry(i: int | np.integer, j: int | np.integer) -> str:
        return f"correlation[{i}, {j}] = {matrix[i, j]:.12g}"

    uneven = np.argwhere(np.triu(np.abs(matrix - matrix.T) > _ROUNDING))
    if len(uneven):
        pairs = "; ".join(f"{entry(i, j)} but {entry(j, i)}" for i, j in uneven[:3])
        raise ValueError(
            f"correlation is not symmetric: {pairs} (counting from 0). Make them equal."
        )
    not_one = np.flatnonzero(np.abs(np.diag(matrix) - 1) > _ROUNDING)
    if not_one.size:
        i = not_one[0]
        raise ValueError(f"{entry(i, i)}; the diagonal must be 1. Is this a covariance matrix?")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * len(matrix):
        # These are the terms of v'Cv for the worst eigenvector v. The lowest are most to blame.
        blame = np.triu(np.outer(vectors[:, 0], vectors[:, 0]) * matrix, 1)
        worst = zip(*np.unravel_index(np.argsort(blame, axis=None)[:3], blame.shape), strict=True)
        named = ", ".join(entry(i, j) for i, j in worst if blame[i, j] < 0)
        raise ValueError(
            f"correlation is not positive semidefinite: its smallest eigenvalue is "
            f"{values[0]:.3g}. Most to blame: {named} (counting from 0). Move these toward zero."
        )


def dates(name: str, given: Given) -> int | tuple[float, ...]:
    """A count of dates, or their times."""
    if not isinstance(given, list | tuple | range) and np.ndim(given) == 0:
        if isinstance(given, float) and 0 < given < np.inf and not given.is_integer():
            raise ValueError(
                f"{name} is {given}; pass a whole number of dates, or a list such as [{given}]."
            )
        return whole(name, given, 1, MAX_DATES)
    listed = times(name, given, MAX_DATES)
    if not listed:
        raise ValueError(f"{name} is empty; list at least one time, or pass a number of dates.")
    return listed
