"""The price along some plain paths: rough, but independent of the method whose answer it checks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._methods.context import Context
from cubature._models.survey import SamplePaths
from cubature._problem.grid import Stops, padded
from cubature._problem.operation import Past
from cubature._problem.problem import Problem
from cubature._refinement import margins

# So many paths must carry the scatter. With fewer, rare paths hold the value.
_TYPICAL = 100
# One call of compiled code takes so many steps.
_ROOM = 32


class PlainEstimate(NamedTuple):
    """An entry per output."""

    value: np.ndarray
    # It is infinite where the paths cannot tell.
    doubt: np.ndarray
    # What single paths pay has this deviation, and this distance from its least to its most.
    spread: np.ndarray
    span: np.ndarray


@kernel(nested=False)
def _carried(problem: Problem, past: Past, rows: Array, states: Array, count: int) -> Past:
    """Through the operations of the first so many of these steps."""

    def step(k: Array, past: Past) -> Past:
        return problem.operations.forward(problem.step(rows[k]), states[k], states[k + 1], past)

    return jax.lax.fori_loop(0, count, step, past)


@kernel(nested=False)
def _final(problem: Problem, x: Array, past: Past) -> Array:
    paid = problem.claim.value(x, past.averages) * problem.discount(problem.maturity)
    cash, share, weight = map(jnp.atleast_2d, (past.cash, past.share, past.weight))
    return (cash + share * paid) * weight


def _paid(problem: Problem, paths: SamplePaths) -> Float[np.ndarray, "outputs paths"]:
    times, states = paths
    none = np.zeros(0)
    ones = np.ones(states.shape[-1])
    past = Past(ones, np.zeros((problem.claim.average.size, len(ones))), ones, 0 * ones)  # type: ignore[arg-type]
    if problem.acts_along_paths:
        rows = Stops(none, none, always=True).grid(times / times[-1]).intervals
        for first in range(0, len(rows), _ROOM):
            some = rows[first : first + _ROOM]
            index = np.minimum(first + np.arange(_ROOM + 1), len(rows))
            past = _carried(
                problem, past, padded(some, _ROOM), states[index], len(some), small=True
            )
    return np.asarray(_final(problem, states[-1], past, small=True))


def can_tell(problem: Problem) -> bool:
    """Plain paths have steps of their own, cannot look ahead, and do not feel each other.

    They all start from one point.
    """
    is_coupled = problem.needs_induction or problem.mean_field
    return not (is_coupled or problem.nature.dates.count or problem.initial)


def plain_estimate(problem: Problem, context: Context) -> PlainEstimate | None:
    """None where plain paths cannot be had. Unless they `can_tell`, they give the spread only."""
    paths = context.pilot(problem)
    if not (paths.fine and paths.coarse):
        return None
    with np.errstate(all="ignore"):
        fine = _paid(problem, paths.fine)
        coarse = _paid(problem, paths.coarse)
        value = fine.mean(axis=1)
        spread = fine.std(axis=1)
        change = fine - coarse
        squares = (fine - value[:, None]) ** 2
        # Where all paths pay alike, their scatter is only rounding.
        squares[~(np.ptp(fine, axis=1) > margins.ROUNDING * np.abs(value))] = 0
        typical = squares.sum(axis=1) ** 2 / (squares**2).sum(axis=1) > _TYPICAL
        noise = (spread + change.std(axis=1)) / np.sqrt(paths.count)
        doubt = margins.WITNESS_NOISE * noise + margins.WITNESS_BIAS * np.abs(change.mean(axis=1))
        span = np.ptp(fine, axis=1)
    doubt = np.where(typical & can_tell(problem), doubt, np.inf)
    return PlainEstimate(value, doubt, np.nan_to_num(spread), span)
