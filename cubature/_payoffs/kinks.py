"""What states around the start show of a function's kinks: whether one direction crosses them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._payoffs.claim import Kinks

MAX_GAPS = 200  # smoothing looks for each root of each; with more, no kink counts as located
_TRIALS = 256  # states around the start at which the kinks are examined
_SPREAD = 1.5  # the largest deviation of their logarithms, about that of a long maturity
_PARALLEL = 1e-9  # how far from 1 the cosine of two directions may be by rounding


def trial_states(start: np.ndarray) -> Float[np.ndarray, "coordinates states"]:
    rng, start = np.random.default_rng(0), start[:, None]
    shocks = rng.standard_normal((len(start), _TRIALS)) * rng.uniform(0, _SPREAD, _TRIALS)
    return np.where(start == 0, 2 * _SPREAD * shocks, start * np.exp(shocks))


def examined(
    kinks: Kinks, gaps: jax.tree_util.Partial, states: np.ndarray, averages: int = 0
) -> Kinks:
    """With what the slopes of `gaps(states)` show. The last coordinates are the `averages`."""
    slopes = np.nan_to_num(np.asarray(_slopes(gaps, states)))
    often = (slopes != 0).sum(axis=(1, 2))
    order = np.arange(len(often)) - averages  # an average wins a tie
    return kinks._replace(
        located=kinks.located and slopes.shape[1] <= MAX_GAPS and _one_direction(slopes),
        along_axes=kinks.located and bool((slopes != 0).any(axis=2).sum(axis=0).max(initial=0) < 2),
        on_spot=not slopes[1:].any(),
        crossing=int(order[often[order].argmax()]),
    )


@kernel()
def _slopes(gaps: jax.tree_util.Partial, states: Array) -> Float[Array, "coordinates gaps states"]:
    def along(axis: Array) -> Array:
        return jax.jvp(gaps, (states,), (jnp.broadcast_to(axis[:, None], states.shape),))[1]

    return jax.vmap(along)(jnp.eye(len(states)))


def _one_direction(slopes: Float[np.ndarray, "coordinates gaps states"]) -> bool:
    """Whether one direction crosses every gap once: their gradients are parallel and never turn."""
    size = np.linalg.norm(slopes, axis=0)
    units = slopes / np.where(size > 0, size, 1)
    steady = np.einsum("agp,agq->gpq", units, units).min(initial=0) > -_PARALLEL
    steepest = np.take_along_axis(units, size.argmax(axis=0)[None, None], axis=1)
    cosines = np.abs((units * steepest).sum(axis=0))
    return bool(steady and np.all((size == 0) | (cosines > 1 - _PARALLEL)))
