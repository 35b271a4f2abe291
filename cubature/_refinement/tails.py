"""How much of an expectation lies beyond the paths that a method has seen.

A far event is most likely to come about along a straight Brownian path. So the payoff is followed
along a few of those, and weighed by the Gaussian density of their ends.
"""

from dataclasses import replace
from math import ceil

import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._core.tracing import replaced
from cubature._methods.paths import whole
from cubature._methods.paths.simulation import Simulation
from cubature._models.base import Model
from cubature._problem.grid import GridStep, Stops
from cubature._problem.initial import Cloud, InitialLaw
from cubature._problem.operation import Linearity
from cubature._problem.problem import Problem, with_flows
from cubature._schemes.drift_trick import NinomiyaVictoir

# The Gaussian density underflows at so many standard deviations.
FARTHEST = 38.0
_RADII = np.arange(0.125, FARTHEST, 0.25)
# With so many steps, one step's increment stays under seven deviations.
_STEPS = 32
# The lines follow so many of the most volatile coordinates, and the assets' sum.
_DIRECTIONS = 4
# Two step sizes must agree within this factor. Otherwise the scheme has failed there.
_AGREE = 2.0


@kernel(nested=False)
def at_start(model: Model) -> tuple[Array, Array]:
    return model.start(), model.diffusion(0.0, model.start())


def _by_start(law: InitialLaw | None, size: int) -> Float[np.ndarray, "n normals"]:
    """How far each of an initial law's normals moves the start, over one deviation."""
    if law is None or not law.normals:
        return np.zeros((size, 0))
    half = np.eye(law.normals) / 2
    return law.at(half) - law.at(-half)


def _along_lines(problem: Problem, rows: np.ndarray) -> Float[np.ndarray, "outputs lines radii"]:
    """A line runs through the Brownian ends and the normals of any initial law."""
    model = problem.model
    law = problem.initial
    start, loading = map(np.asarray, at_start(problem.model, small=True))
    loading = np.hstack([loading * np.sqrt(problem.maturity), _by_start(law, len(start))])
    relative = np.linalg.norm(loading, axis=1) / np.where(start == 0, 1.0, np.abs(start))
    lines = loading[np.argsort(-relative, kind="stable")[:_DIRECTIONS]]
    lines = np.vstack([lines, loading[: model.assets].sum(0)])
    length = np.linalg.norm(lines, axis=1, keepdims=True)
    normals = lines.shape[1]
    lines = np.where(length > 0, lines / length, normals**-0.5)
    points = (np.vstack([lines, -lines]).T[:, :, None] * _RADII).reshape(normals, -1)
    ends, of_start = np.split(points, [model.noises])
    count = points.shape[1]

    def source(level: int | Array) -> tuple[np.ndarray, np.ndarray]:
        return np.sqrt(GridStep(*rows[level]).length) * ends, np.zeros((1, count))

    # These paths are no law, so a mean field must not read them.
    alone = replace(Simulation.from_host(problem, count * len(rows)), mean_field=0)
    cloud = None if law is None else Cloud(law.at(of_start), np.ones(count))
    _, paid = whole.followed(alone, rows, len(rows), alone.start(count, cloud=cloud), source)
    return np.abs(paid).reshape(-1, 2 * len(lines), len(_RADII))


def beyond(problem: Problem, stops: Stops, reach: float) -> np.ndarray:
    """The expectation of |payoff| over the Brownian ends further out than `reach`, roughly."""
    forwards = problem.operations.without(lambda nature: nature.linearity == Linearity.NONLINEAR)
    plain = replaced(problem, smooth=False, operations=forwards).with_scheme(NinomiyaVictoir())
    plain = with_flows(plain)
    few = many = stops.level(1).intervals
    if not plain.one_step_is_exact:
        parts = ceil(_STEPS / stops.pieces)
        few = stops.level(parts).intervals
        many = stops.level(2 * parts).intervals
    density = np.exp(-(_RADII**2) / 2) / np.sqrt(2 * np.pi) * (_RADII[1] - _RADII[0])
    with np.errstate(invalid="ignore", over="ignore"):
        coarse = _along_lines(plain, few)
        fine = _along_lines(plain, many)
        trusted = np.isfinite(fine) & (fine <= _AGREE * coarse) & (coarse <= _AGREE * fine)
        return (np.where(trusted & (reach < _RADII), fine, 0) @ density).max(axis=1)
