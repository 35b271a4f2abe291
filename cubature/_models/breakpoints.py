"""Find the times at which an equation's coefficients jump, kink or change abruptly.

Jumps and kinks are read off the program: each is a switch that depends on time. Between two
times at which every switch stands alike there is none, however brief the event.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, Int

from cubature._core import tracing
from cubature._core.compilation import kernel
from cubature._core.types import Numbers, PyTree, Scalar
from cubature._graph import switches

_TIME, _STATE, _FIRST_LEAF = 0, 1, 2  # places among a coefficient's flattened arguments
_SCAN = 2**16  # cells; a day in thirty years covers six
_WAYS = 16  # parts that a cell with a switch is cut into, nine times over: 2^-52 of the maturity
_ROUNDS = 9
_APART = 1e-11  # of the maturity; closer breaks are one, seen through rounding
_INSIDE = 4e-12  # of a step's end: more than the rounding of a break, and too little to matter
MAX_BREAKS = 20_000  # daily data for over fifty years

# By the degree of a polynomial, the misfit that passes, as a share of a coefficient's variation.
# A few steps see the first whole. The second misses only what is brief, such as a bump's far tail.
_SEEN = {6: 1e-3, 12: 1e-7}
_FEWEST = 32  # scanned times in a piece that is still worth halving


def _is_timed(read: switches.Sources) -> bool:
    return _TIME in read and _STATE not in read


class Switching(NamedTuple):
    """What the switches that depend on time, and not on the state, read."""

    found: bool = False
    leaves: frozenset[int] = frozenset()  # of params

    @classmethod
    def of(cls, programs: Iterable[ClosedJaxpr]) -> "Switching":
        """Of functions of (t, x, params)."""
        timed = [
            *filter(_is_timed, (read for p in programs for read in switches.sources(p, False)))
        ]
        return cls(
            bool(timed), frozenset(k - _FIRST_LEAF for read in timed for k in read - {_TIME})
        )


class Timed(Hashable, Protocol):
    """Some functions of the time and the state. They are equal if they compute alike."""

    @property
    def reads_time(self) -> bool: ...

    @property
    def switching(self) -> Switching: ...

    def coefficients(self, t: Scalar, x: Array, params: PyTree) -> Array:
        """All of their values in one vector."""


def interior(start: Scalar, end: Scalar) -> tuple[Scalar, Scalar]:
    """A step without its very ends, so that at a jump it reads the value on its own side."""
    return start + _INSIDE * end, end - _INSIDE * end


@kernel(static=1)
def _positions(equation: Timed, x: Array, params: PyTree, times: Array) -> Int[Array, " times"]:
    """A hash of how every switch stands."""

    def one(t: Array) -> Array:
        program = jax.make_jaxpr(equation.coefficients)(t, x, params)
        found = switches.decisions(program, t, x, *jax.tree.leaves(params))
        return switches.hashed([marks for marks, read in found if _is_timed(read)])

    return jax.vmap(one)(times)


@kernel(static=1)
def _values(equation: Timed, x: Array, params: PyTree, times: Array) -> Float[Array, "times k"]:
    return jax.vmap(lambda t: equation.coefficients(t, x, params))(times)


def _batched(function: Callable[[np.ndarray], Array], times: np.ndarray) -> np.ndarray:
    with jax.ensure_compile_time_eval():  # the grid must be known inside a user's `jit` too
        return tracing.in_batches(function, times.ravel())


def distinct(times: np.ndarray, maturity: float) -> np.ndarray:
    """Those inside (0, maturity), in order, without the repeats that rounding makes."""
    times = np.unique(times[(times > _APART * maturity) & (times < (1 - _APART) * maturity)])
    return times[np.diff(times, prepend=-np.inf) > _APART * maturity]


def _jumps(equation: Timed, x: Numbers, params: PyTree, maturity: float) -> np.ndarray:
    """The times at which a switch flips."""
    cuts = np.linspace(0, maturity, _SCAN + 1)[None]
    for _ in range(_ROUNDS + 1):
        stands = _batched(lambda t: _positions(equation, x, params, t), cuts).reshape(cuts.shape)
        flips = stands[:, 1:] != stands[:, :-1]
        low, high = cuts[:, :-1][flips], cuts[:, 1:][flips]
        if len(low) > MAX_BREAKS:
            raise ValueError(
                f"the coefficients jump or kink at over {MAX_BREAKS:,} times before the maturity, "
                f"{maturity:g}. Use a coarser table, or a smooth curve through it."
            )
        if not len(low):
            break
        cuts = np.linspace(low, high, _WAYS + 1, axis=1)
    return distinct(high, maturity)


def _is_plain(values: Float[np.ndarray, "times k"]) -> bool:
    every = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(values)), max(_SEEN))

    def misfit(basis: np.ndarray) -> float:
        return np.abs(values - basis @ np.linalg.solve(basis.T @ basis, basis.T @ values)).max()

    return all(misfit(every[:, : degree + 1]) <= seen for degree, seen in _SEEN.items())


def _abrupt(equation: Timed, x: Array, params: PyTree, ends: np.ndarray) -> np.ndarray:
    """Times that cut the pieces between `ends` until the coefficients at x are plain on each."""
    times = (np.arange(_SCAN) + 0.5) / _SCAN * ends[-1]
    values = _batched(lambda t: _values(equation, x, params, t), times)
    values = values[:, np.isfinite(values).all(axis=0)]
    variation = np.ptp(values, axis=0)
    moving = variation > 1e-12 * np.abs(values).max(axis=0)  # by more than rounding
    values, found = values[:, moving] / variation[moving], []
    pieces = list(zip(ends[:-1], ends[1:], strict=True)) if moving.any() else []
    while pieces:
        low, high = pieces.pop()
        inside = values[slice(*np.searchsorted(times, [low, high]))]
        if len(inside) >= _FEWEST and not _is_plain(inside):
            found.append((low + high) / 2)
            pieces += [(low, found[-1]), (found[-1], high)]
    return np.array(found)


def find(
    equation: Timed, x: Array, params: PyTree, listed: np.ndarray, maturity: Scalar, brief: bool
) -> np.ndarray:
    """The `listed` times and those of the switches; with `brief`, also those of abrupt changes."""
    timed, end = equation.switching, tracing.concrete(maturity)
    # Leaves that no switch reads may stay unknown.
    leaves, structure = jax.tree.flatten(params)
    known = [tracing.concrete(leaf) for leaf in leaves]
    if end is None or any(known[place] is None for place in timed.leaves):
        if (timed.found and not len(listed)) or (end is None and len(listed)):
            warnings.warn(
                "the coefficients may jump in time, but under jit or vmap it is not known where, "
                "so the time grid may step over a jump. Keep the maturity static, and list the "
                "times in breakpoints.",
                stacklevel=2,
            )
        return np.zeros(0) if end is None else distinct(listed, float(end))
    if timed.found:
        filled = [np.zeros(a.shape) if b is None else b for a, b in zip(leaves, known, strict=True)]
        fixed = jax.tree.unflatten(structure, filled)
        listed = np.append(listed, _jumps(equation, np.zeros(len(x)), fixed, float(end)))
    found = distinct(listed, float(end))
    if brief and equation.reads_time:
        ends = np.concatenate([[0], found, [end]])
        found = np.union1d(found, _abrupt(equation, x, params, ends))
    return found
