"""A payoff as methods see it: a function of many paths' ends, and where that is not smooth.

A built-in payoff states how its kinks lie. For a user's function, `examined` finds along which
coordinates they do, and whether one direction crosses them all.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Averages, Given, Scalar
from cubature._graph.expression import Roughness
from cubature._graph.graph import Landscape
from cubature._models.facts import Means

# A pytree that holds a function and its numbers, and how to get its gaps at many states.
_Owner = TypeVar("_Owner")
_Gaps: TypeAlias = Callable[[_Owner, Float[Array, "coordinates paths"]], Float[Array, "gaps paths"]]

# Smoothing looks for each root of each gap. With more gaps than this, no kink counts as located.
MAX_GAPS = 200

# Kinks are examined at so many states around the start. The deviation of their logarithms goes up
# to `_SPREAD`, which is about that of a long maturity.
_TRIALS = 256
_SPREAD = 1.5

# Rounding may move the cosine of two directions by this much.
_COSINE_ROUNDING = 1e-9


class Focus(NamedTuple):
    """Kinks that are levels of the spot, or of the first average."""

    on_average: bool
    levels: Scalar


class Kinks(NamedTuple):
    """What is known of a function's kinks and jumps."""

    roughness: Roughness = Roughness.KINK
    # Whether smoothing removes all of the roughness.
    located: bool = True
    # Whether the first coordinate alone decides on which side of one a path ends.
    on_spot: bool = False
    # A coordinate that crosses them all. Negative ones count back over the averages.
    crossing: int = 0
    # The function is a sum of so many terms, each smooth except where one of its own gaps is zero.
    terms: int = 1
    focus: Focus | None = None
    # Whether `gaps` shows them all, and each is a level of one coordinate.
    along_axes: bool = False


class Average(NamedTuple):
    """The time averages that a payoff reads."""

    size: int = 0
    # A count of dates or their times, and None if the averages are continuous.
    fixings: int | tuple[float, ...] | None = None
    # Whether the integrand reads the first coordinate alone.
    of_spot: bool = False
    # They are no averages, but what a `PathFunction` keeps of each date.
    by_date: bool = False


class Claim(eqx.Module):
    """A function of states x, (n, paths), and averages a, (k, paths)."""

    # Equinox's own lookup takes 0.1 ms to bind a method.
    __getattribute__ = object.__getattribute__

    # What a Greek may be taken by. Each is a float or an array, whose entries move together.
    parameters: dict[str, Any]
    # Those of them that are the model's parameters too.
    shared: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    # These are a formula's, and have a derivative by each entry.
    listed: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    average: Average = eqx.field(default=Average(), static=True, kw_only=True)

    is_bond: ClassVar[bool] = False
    # Whether each output belongs to one entry of the parameter "strike".
    by_strike: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one path's value, as the user sees it."""
        return np.shape(self.parameters["strike"]) if self.by_strike else ()

    @property
    @abstractmethod
    def kinks(self) -> Kinks: ...

    @abstractmethod
    def value(self, x: Array, a: Averages) -> Float[Array, "outputs paths"]: ...

    def intrinsic(self, x: Array, a: Averages) -> Float[Array, "outputs paths"]:
        """The value, but going on below zero where it would be cut off."""
        return self.value(x, a)

    def integrand(self, x: Array) -> Averages:
        """What its averages are averages of."""
        return x[:0]

    def bounds(self, means: Means | None, floor: float) -> tuple[Given, Given]:
        """What the expectation lies between, if the assets have these means and this floor."""
        return -np.inf, np.inf

    def term(self, i: int | Array, x: Array, a: Averages) -> Float[Array, "outputs paths"]:
        """One of the `kinks.terms` that add up to the value."""
        return self.value(x, a)

    def gaps(self, i: int | Array | None, x: Array, a: Averages) -> Float[Array, "gaps paths"]:
        """Quantities whose zeros hold the kinks of term i; for None, smooth ones for all terms."""
        return x[:0]

    def movers(self, x: Array, a: Averages) -> Float[Array, "terms paths"]:
        """What smoothing should move: for each term its own quantity, or a single term's parts."""
        return self.gaps(0, x, a).sum(axis=0)[None]


def trial_states(start: np.ndarray) -> Float[np.ndarray, "coordinates states"]:
    """States around the start, always the same. A coordinate keeps its sign, unless it is zero."""
    rng = np.random.default_rng(0)
    start = start[:, None]
    shocks = rng.standard_normal((len(start), _TRIALS)) * rng.uniform(0, _SPREAD, _TRIALS)
    return np.where(start == 0, 2 * _SPREAD * shocks, start * np.exp(shocks))


def examined(
    kinks: Kinks, gaps: _Gaps[_Owner], owner: _Owner, states: np.ndarray, averages: int = 0
) -> Kinks:
    """With what `gaps(owner, states)` shows. The last coordinates are the `averages`."""
    function = Landscape.of(_with_slopes(gaps), owner, range(len(states)))
    # For each gap, these are the coordinates that it reads.
    reads = [gap.reads for gap in function.graph.entries[0].flat]
    if not reads:
        return kinks._replace(located=False)
    slopes = np.nan_to_num(function.values(states.T, function.graph.outputs[1:]))
    slopes = slopes.reshape(-1, len(reads), len(states)).T
    # The crossing coordinate is the one that moves a gap most often. The averages come first
    # among the candidates, so that one of them wins a tie.
    moves = np.count_nonzero(slopes, axis=(1, 2))
    candidates = np.arange(len(states)) - averages
    return kinks._replace(
        located=kinks.located and len(reads) <= MAX_GAPS and _have_one_direction(slopes),
        along_axes=kinks.located and all(len(read) <= 1 for read in reads),
        on_spot=all(read <= {0} for read in reads),
        crossing=int(candidates[moves[candidates].argmax()]),
    )


# The function is the key of its graph, so the same `gaps` must give the same function.
@cache
def _with_slopes(gaps: _Gaps[_Owner]) -> Callable[[_Owner, Array], tuple[Array, Array]]:
    def function(owner: _Owner, x: Array) -> tuple[Array, Array]:
        def at(x: Array) -> Array:
            return gaps(owner, x[:, None])[:, 0]

        return at(x), jax.jacfwd(at)(x)

    return function


def _have_one_direction(slopes: Float[np.ndarray, "coordinates gaps states"]) -> bool:
    """Whether one direction crosses every gap once: their gradients are parallel and never turn."""
    sizes = np.linalg.norm(slopes, axis=0)
    units = slopes / np.where(sizes > 0, sizes, 1)
    # No gap's gradient at one state points against its gradient at another.
    between_states = np.einsum("agp,agq->gpq", units, units)
    never_turn = between_states.min(initial=0) > -_COSINE_ROUNDING
    # At each state, every gap that moves at all has the direction of the steepest.
    steepest = np.take_along_axis(units, sizes.argmax(axis=0)[None, None], axis=1)
    between_gaps = np.abs((units * steepest).sum(axis=0))
    parallel = np.all((sizes == 0) | (between_gaps > 1 - _COSINE_ROUNDING))
    return bool(never_turn and parallel)
