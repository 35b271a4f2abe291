"""Term structures: parameters that are constant between given times."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.tracing import concrete, is_traced, replaced, shown
from cubature._core.types import Given, Numbers, Scalar
from cubature._models.breakpoints import MAX_BREAKS


class Piecewise(eqx.Module):
    """A parameter that is `values[i]` from `times[i - 1]` until `times[i]`.

    `values` has one entry more than `times`: the first holds from time 0, and the last for ever.
    For several assets, each entry may be a vector. Called with a time, it gives its value then.
    A Greek by such a parameter has an entry per piece.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    values: Array

    def __init__(self, times: Given, values: Given) -> None:
        self.times = checks.times("times", times, MAX_BREAKS)
        self.values = checks.number("values", values, max_rank=2)
        if np.shape(self.values)[:1] != (len(self.times) + 1,):
            raise ValueError(
                f"values has shape {np.shape(self.values)} for {len(self.times)} times; it needs "
                f"{len(self.times) + 1} entries, one before each time and one after the last."
            )

    def __repr__(self) -> str:
        return f"Piecewise({list(self.times)}, {shown(self.values)})"

    def __call__(self, t: Scalar) -> Array:
        xp = jnp if is_traced((self.values, t)) else np
        changes = np.reshape(self.times, (-1,) + (1,) * np.ndim(t))
        passed = changes <= xp.asarray(t)[None]
        return xp.asarray(self.values)[passed.sum(axis=0)]


Parameter: TypeAlias = Array | Piecewise


def joined(name: str, entries: Sequence[Given | Piecewise]) -> Piecewise:
    """One entry per asset, as one term structure of vectors."""
    starts = piece_starts(entries)
    columns = []
    for entry in entries:
        if isinstance(entry, Piecewise):
            columns.append(entry(starts))
        else:
            columns.append(checks.number(name, entry) + np.zeros(len(starts)))
    if any(np.ndim(column) != 1 for column in columns):
        raise ValueError(f"{name} lists a Piecewise of vectors; each asset's must hold numbers.")
    xp = jnp if is_traced(columns) else np
    return Piecewise(starts[1:], xp.stack(columns, axis=1))


def piece_starts(parameters: Iterable[object]) -> np.ndarray:
    """Time 0, and every time at which one of the parameters changes."""
    changes = (p.times for p in parameters if isinstance(p, Piecewise))
    return np.unique(np.concatenate([[0.0], *changes]))


def durations(starts: np.ndarray, t: Scalar) -> Numbers:
    """How much of [0, t] each piece holds.

    Only one piece moves with t, which is the earlier one if t is a break. Clipping t to each piece
    would give the same values, but would share the derivative between two pieces there.
    """
    xp = jnp if is_traced(t) else np
    ends = np.append(starts[1:], np.inf)
    has_begun = (t > starts) | (starts == 0)
    until = xp.where(t > ends, ends, xp.where(has_begun, t, starts))
    return until - starts


def integral(parameter: Parameter | float, t: Scalar, power: int = 1) -> Scalar:
    """The integral of a power of the parameter, from 0 to t."""
    if not isinstance(parameter, Piecewise):
        return parameter**power * t
    return durations(piece_starts([parameter]), t) @ parameter.values**power


def values_of(parameter: Parameter) -> Array:
    return parameter.values if isinstance(parameter, Piecewise) else parameter


def with_values(parameter: Parameter, values: Numbers) -> Parameter:
    if isinstance(parameter, Piecewise):
        return replaced(parameter, values=values)
    return cast(Array, values)


def known_maturity(maturity: Scalar) -> float:
    known = concrete(maturity)
    if known is None:
        raise TypeError(
            "maturity is traced, but the time grid must stop wherever a Piecewise changes. Under "
            "jit and vmap, keep the maturity a plain number."
        )
    return float(known)
