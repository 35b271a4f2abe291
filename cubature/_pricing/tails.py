"""How much of an expectation lies beyond the paths that a method has seen.

A far event is most likely to come about along a straight Brownian path. So the payoff is followed
along a few of those, and weighed by the Gaussian density of their ends.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._core.tracing import replaced
from cubature._methods import paths
from cubature._methods.grid import Interval, Stops
from cubature._methods.problem import Problem
from cubature._schemes.ninomiya_victoir import NinomiyaVictoir

FARTHEST = 38.0  # standard deviations, where the Gaussian density underflows
_RADII = np.arange(0.125, FARTHEST, 0.25)
_STEPS = 32  # so that one step's increment stays under seven deviations
_DIRECTIONS = 4  # of the most volatile coordinates, besides that of the assets' sum
_IDLE = 1e-16  # of the maturity
_AGREE = 2.0  # the factor within which two step sizes must agree; beyond, the scheme has failed


@kernel(nested=False)
def _along_lines(problem: Problem, rows: Array) -> Float[Array, "outputs lines radii"]:
    model, start = problem.model, problem.model.start()
    loading = model.diffusion(0.0, start)
    relative = jnp.linalg.norm(loading, axis=1) / jnp.where(start == 0, 1.0, jnp.abs(start))
    lines = jnp.vstack(
        [loading[jnp.argsort(-relative)[:_DIRECTIONS]], loading[: model.assets].sum(0)]
    )
    length = jnp.linalg.norm(lines, axis=1, keepdims=True)
    lines = jnp.where(length > 0, lines / length, model.noises**-0.5)
    ends = (jnp.vstack([lines, -lines]).T[:, :, None] * _RADII[None, None]).reshape(
        model.noises, -1
    )

    def source(level: int | Array) -> tuple[Array, Array]:
        share = jnp.sqrt(Interval(*rows[level]).length)
        return share * ends, jnp.zeros((1, ends.shape[1]))

    return paths.values(problem, rows, len(rows), ends.shape[1], source).reshape(
        -1, 2 * len(lines), len(_RADII)
    )


def beyond(problem: Problem, stops: Stops, reach: float) -> np.ndarray:
    """The expectation of |payoff| over the Brownian ends further out than `reach`, roughly."""
    plain = replaced(problem, smooth=False, exercise=None).with_scheme(NinomiyaVictoir())
    parts = 1 if plain.one_step_is_exact else -(-_STEPS // stops.pieces)
    few, many = (stops.level(k).intervals for k in (parts, (2 - plain.one_step_is_exact) * parts))
    # Steps of no length make the two grids equally long, so that one program serves both.
    idle = Interval(*0 * few[0])._asdict() | {"length": _IDLE, "rest": 1.0}
    few = np.vstack([np.tile(list(idle.values()), (len(many) - len(few), 1)), few])
    coarse, fine = (np.abs(_along_lines(plain, rows)) for rows in (few, many))
    density = np.exp(-(_RADII**2) / 2) / np.sqrt(2 * np.pi) * (_RADII[1] - _RADII[0])
    with np.errstate(invalid="ignore", over="ignore"):
        trusted = np.isfinite(fine) & (fine <= _AGREE * coarse) & (coarse <= _AGREE * fine)
        return (np.where(trusted & (reach < _RADII), fine, 0) @ density).max(axis=1)
