"""Turn a path's normals, so that the first of them move the payoff most.

Sobol points are evenest in their first coordinates. A rotation leaves the law of independent
normals as it is, so whichever is chosen brings no bias. The first direction is the payoff's mean
gradient on a few paths, and the next are the principal axes of what is left of those gradients.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Numbers
from cubature._methods.estimate import Readout
from cubature._methods.paths.whole import Integrand, NoiseLayout
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem

# So many directions are turned to. Later coordinates are hardly better than one another.
_DIRECTIONS = 16
# So many paths show that many directions.
_PILOT_PATHS = 64
# The directions are sought among about so many of the bridge's first normals, which carry all but
# its finest detail.
_COORDINATES = 128
# A difference over this shift of a normal keeps half of a gradient's digits, which is plenty.
_SHIFT = 1e-6
# The first normal is drawn with this deviation, and weighed back. A payoff that grows along it then
# fades at both ends of the unit interval, where Sobol points lose most. No weight exceeds this.
_WIDENED = 1.4


class Turn(NamedTuple):
    """The rotation 1 + `left` `right`^T, of the increments in the bridge's first rows."""

    left: Float[Numbers, "coordinates directions"]
    right: Float[Numbers, "coordinates directions"]

    def applied(
        self, increments: Float[Array, "steps noises paths"]
    ) -> tuple[Array, Float[Array, " paths"]]:
        """The turned normals, and the weight of each path."""
        rows = len(self.left) // increments.shape[1]
        x = increments[:rows].reshape(len(self.left), -1)
        weight = _WIDENED * jnp.exp((1 - _WIDENED**2) / 2 * x[0] ** 2)
        x = x.at[0].set(_WIDENED * x[0])
        x = x + self.left @ (self.right.T @ x)
        return increments.at[:rows].set(x.reshape(rows, *increments.shape[1:])), weight


def _rows(problem: Problem, steps: int) -> int:
    return min(steps, max(_COORDINATES // max(NoiseLayout.of(problem).increments, 1), 2))


def pilot_paths(problem: Problem, grid: Grid) -> int:
    return _PILOT_PATHS * (1 + _rows(problem, grid.steps) * NoiseLayout.of(problem).increments)


def _gradients(problem: Problem, grid: Grid, size: int) -> Float[np.ndarray, "paths size"]:
    """By differences, which need no program but the one that the run itself takes."""
    f = Integrand(problem, grid, Readout(), traced=False, paths=pilot_paths(problem, grid))
    rng = np.random.default_rng(0)
    shifts = _SHIFT * np.eye(size + 1, f.normals, -1)
    found = []
    # A few paths at a time keep the shifted copies small.
    for count in map(len, np.array_split(range(_PILOT_PATHS), 8)):
        z = rng.standard_normal((count, 1, f.normals)) + shifts
        u = rng.random((count, f.uniforms)).repeat(size + 1, axis=0)
        paid = np.sum(f(z.reshape(-1, f.normals), u), axis=1).reshape(count, -1)
        found.append((paid[:, 1:] - paid[:, :1]) / _SHIFT)
    return np.nan_to_num(np.vstack(found), posinf=0, neginf=0)


def _directions(gradients: np.ndarray) -> Float[np.ndarray, "directions size"]:
    """Each path counts alike, or the few that lie far out would decide."""
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    units = gradients / np.where(lengths > 0, lengths, 1.0)
    mean = units.sum(axis=0)
    if not mean.any():
        return np.zeros((0, len(mean)))
    mean /= np.linalg.norm(mean)
    axes = np.linalg.svd(units - np.outer(units @ mean, mean), full_matrices=False).Vh
    return np.linalg.qr(np.vstack([mean, axes[: _DIRECTIONS - 1]]).T).Q.T


def turn(problem: Problem, grid: Grid, room: int) -> Turn:
    """For these steps, in the shape that serves `room` of them. It is a product of reflections."""
    increments = NoiseLayout.of(problem).increments
    size = _rows(problem, grid.steps) * increments
    left, right = np.zeros((2, _rows(problem, room) * increments, _DIRECTIONS))
    for k, direction in enumerate(_directions(_gradients(problem, grid, size))):
        mirror = np.pad(direction, (0, len(left) - size))
        mirror += right @ (left.T @ mirror)
        mirror[k] += np.copysign(1.0, mirror[k])
        mirror /= np.linalg.norm(mirror)
        left[:, k] = -2 * (mirror + left @ (right.T @ mirror))
        right[:, k] = mirror
    return Turn(left, right)
