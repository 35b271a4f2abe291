"""How a function's kinks lie: along which coordinates, and whether one direction crosses them."""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import PyTree
from cubature._graph.graph import Landscape
from cubature._payoffs.claim import Kinks

Gaps: TypeAlias = Callable[[PyTree, Float[Array, "coordinates paths"]], Float[Array, "gaps paths"]]

MAX_GAPS = 200  # smoothing looks for each root of each; with more, no kink counts as located
_TRIALS = 256  # states around the start at which the kinks are examined
_SPREAD = 1.5  # the largest deviation of their logarithms, about that of a long maturity
_PARALLEL = 1e-9  # how far from 1 the cosine of two directions may be by rounding


def trial_states(start: np.ndarray) -> Float[np.ndarray, "coordinates states"]:
    rng, start = np.random.default_rng(0), start[:, None]
    shocks = rng.standard_normal((len(start), _TRIALS)) * rng.uniform(0, _SPREAD, _TRIALS)
    return np.where(start == 0, 2 * _SPREAD * shocks, start * np.exp(shocks))


def examined(
    kinks: Kinks, gaps: Gaps, tree: PyTree, states: np.ndarray, averages: int = 0
) -> Kinks:
    """With what `gaps(tree, states)` shows. The last coordinates are the `averages`."""
    function = Landscape.of(_with_slopes(gaps), tree, range(len(states)))
    entries = function.graph.entries[0]
    reads = [entry.reads for entry in entries.flat]
    if not reads:
        return kinks._replace(located=False)
    slopes = np.nan_to_num(function.values(states.T, function.graph.outputs[1:]))
    slopes = slopes.reshape(-1, len(reads), len(states)).T
    often = (slopes != 0).sum(axis=(1, 2))
    order = np.arange(len(often)) - averages  # an average wins a tie
    return kinks._replace(
        located=kinks.located and len(reads) <= MAX_GAPS and _one_direction(slopes),
        along_axes=kinks.located and max(map(len, reads)) < 2,
        on_spot=all(each <= {0} for each in reads),
        crossing=int(order[often[order].argmax()]),
    )


@cache
def _with_slopes(gaps: Gaps) -> Callable[[PyTree, Array], tuple[Array, Array]]:
    def function(tree: PyTree, x: Array) -> tuple[Array, Array]:
        def at(x: Array) -> Array:
            return gaps(tree, x[:, None])[:, 0]

        return at(x), jax.jacfwd(at)(x)

    return function


def _one_direction(slopes: Float[np.ndarray, "coordinates gaps states"]) -> bool:
    """Whether one direction crosses every gap once: their gradients are parallel and never turn."""
    size = np.linalg.norm(slopes, axis=0)
    units = slopes / np.where(size > 0, size, 1)
    steady = np.einsum("agp,agq->gpq", units, units).min(initial=0) > -_PARALLEL
    steepest = np.take_along_axis(units, size.argmax(axis=0)[None, None], axis=1)
    cosines = np.abs((units * steepest).sum(axis=0))
    return bool(steady and np.all((size == 0) | (cosines > 1 - _PARALLEL)))
