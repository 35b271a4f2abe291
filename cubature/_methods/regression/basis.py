"""What the value of holding on is regressed on.

The default knows no model. It has quadratics in the state, and powers of the payoff now and of its
mean one date on. That mean carries the payoff's shape, smoothed as the value is.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import materialize
from cubature._core.special import log
from cubature._core.types import Numbers
from cubature._graph.function import Closure
from cubature._problem.grid import StepRow
from cubature._problem.problem import Problem

# The mean one date on is taken over so many points and their mirror images.
_PAIRS = 8
# The payoff and that mean enter up to this degree.
_DEGREE = 3
# With more coordinates, their products would outnumber all the rest five times over.
_MOST_IN_PAIRS = 12


class Frame(NamedTuple):
    """Where the paths lay on one date. Its arrays have a row for each coordinate."""

    # A polynomial is not trusted beyond the paths that it was fitted on.
    low: Numbers
    high: Numbers
    # A coordinate that was positive on all of them is taken in logarithms.
    in_logs: Numbers
    centre: Numbers
    width: Numbers
    # The payoff is measured in this unit.
    unit: Numbers

    @classmethod
    def of(cls, x: Float[np.ndarray, "n paths"], paid: np.ndarray) -> "Frame":
        low = x.min(axis=1, keepdims=True)
        in_logs = low > 0
        charted = np.where(in_logs, np.log(np.where(in_logs, x, 1.0)), x)
        width = charted.std(axis=1, keepdims=True)
        centre = charted.mean(axis=1, keepdims=True)
        high = x.max(axis=1, keepdims=True)
        unit = np.array(np.abs(paid).max() or 1.0)
        return cls(low, high, in_logs, centre, np.where(low < high, width, 1.0), unit)


class Outlook(NamedTuple):
    """What the basis reads on one date."""

    frame: Frame
    # The steps to the next date start with this one, and take this share of the maturity.
    row: StepRow
    span: Numbers
    users: Closure | None


@cache
def _normals(noises: int) -> Float[np.ndarray, "noises points"]:
    """They have the mean 0 and the variance 1 in each row."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    z = ndtri(qmc.Sobol(noises, rng=0).random(_PAIRS).T)
    z = np.hstack([z, -z])
    return z / z.std(axis=1, keepdims=True)


def _paid(problem: Problem, x: Array) -> Float[Array, " paths"]:
    """Euler's step may leave the states at which the payoff exists."""
    return jnp.nan_to_num(problem.claim.value(x, x[:0])[0], posinf=0.0, neginf=0.0)


def _paid_soon(problem: Problem, outlook: Outlook, x: Array) -> Float[Array, " paths"]:
    """By one step of Euler's. A basis need not be accurate."""
    step = problem.step(outlook.row)
    span = outlook.span * problem.maturity
    shocks = jnp.sqrt(span) * _normals(problem.model.noises)
    drift = jax.vmap(lambda x: step.model.drift(step.start, x), 1, 1)(x)
    loading = jax.vmap(lambda x: step.model.diffusion(step.start, x), 1, 2)(x)
    centre = x + span * drift
    ends = centre[:, None] + jnp.einsum("ijp,jk->ikp", loading, shocks)
    return _paid(problem, ends.reshape(len(x), -1)).reshape(2 * _PAIRS, -1).mean(axis=0)


def rows(problem: Problem, outlook: Outlook, x: Array) -> list[Float[Array, "some paths"]]:
    """The basis at these states, in blocks."""
    frame = outlook.frame
    x = jnp.clip(x, frame.low, frame.high)
    one = jnp.ones_like(x[:1])
    if outlook.users is not None:
        return [one, outlook.users.per_path((x,), {})]
    charted = jnp.where(frame.in_logs, log(jnp.where(frame.in_logs, x, 1.0)), x)
    u = (charted - frame.centre) / frame.width
    now = _paid(problem, x)[None] / frame.unit
    soon = _paid_soon(problem, outlook, x)[None] / frame.unit
    u, now, soon = materialize((u, now, soon))
    pairs = [u[i:] * u[i : i + 1] for i in range(len(u))] if len(u) <= _MOST_IN_PAIRS else [u**2]
    powers = [now**i * soon**j for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
    return [*powers, u, *pairs, u * now, u * soon]


def stacked(problem: Problem, outlook: Outlook, x: Array) -> Float[Array, "basis paths"]:
    return jnp.concatenate(rows(problem, outlook, x))


def combined(problem: Problem, outlook: Outlook, weights: Array, x: Array) -> Array:
    """The fitted function, without an array for the whole basis."""
    blocks = rows(problem, outlook, x)
    parts = jnp.split(weights, np.cumsum([len(block) for block in blocks])[:-1])
    terms = ((part[:, None] * block).sum(axis=0) for part, block in zip(parts, blocks, strict=True))
    return sum(terms, jnp.zeros(x.shape[1]))
