"""Which second derivatives a recombined tree has. Its polynomials know only where nodes are."""

from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._core.tracing import is_traced
from cubature._methods.recombination import forward
from cubature._models.base import Model
from cubature._problem.grid import Grid, GridStep
from cubature._problem.parameters import places, shapes, tables
from cubature._problem.problem import Problem

# Over a smaller relative width than this, a polynomial shows no curvature.
_FLAT = 1e-4
# Brackets may vanish at a node by accident, but hardly at so many.
_TRIED = 8


def traced_names(problem: Problem) -> frozenset[str]:
    """The parameters that a transformation of JAX is tracing."""
    numbers = tables(problem)
    names = frozenset(
        name
        for name, own in places(problem).items()
        if is_traced([numbers[table][key] for table, key in own])
    )
    return names or frozenset(["a number that a function closes over"])


def check(names: frozenset[str], problem: Problem, grid: Grid, last: forward.Generation) -> None:
    """The polynomials know no curvature across a flat cloud, nor that of an exercise boundary."""
    if not names:
        return
    by_initial_state = names <= set(problem.model.parameters.roles.initial)
    decides_at_once = GridStep(*grid.intervals[0]).date
    if problem.nature.free_boundary and (decides_at_once or not by_initial_state):
        raise ValueError(
            "early exercise has second derivatives by the initial state only, and they need "
            "at least two steps before the first date. Change wrt or steps."
        )
    if cause := _flatness(names, problem, last):
        raise ValueError(
            f"{cause}, so a recombined tree has no second derivative by "
            f"{', '.join(sorted(names))}. Pass method=Sobol(2**16), or ask for first derivatives "
            "only with wrt."
        )


def _flatness(names: frozenset[str], problem: Problem, last: forward.Generation) -> str | None:
    """Why the cloud has no width in a direction that these names may move it in, if it has none."""
    coordinates = problem.model.names
    states = last.states[: len(coordinates)]
    flat = np.ptp(states, axis=1) <= _FLAT * np.abs(states).max(axis=1)
    # The spot and the strike need curvature along the spots' axes alone, which come first.
    needed = len(coordinates)
    if names <= {"spot", "strike"}:
        needed = prod(shapes(problem)["spot"]) if "spot" in names else 1
    if flat[:needed].any():
        return f"{coordinates[flat.argmax()]} is not random here"

    # A cloud may also be flat along no axis, as with a correlation of 1.
    if needed == 1:
        return None
    covariance = np.cov(states[:needed], aweights=last.weights, bias=True)
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    if np.linalg.eigvalsh(correlation)[0] <= _FLAT**2:
        return "the coordinates move together exactly here"
    if problem.model.noises < needed and not _spreads_everywhere(problem.model, states):
        return "the noises are too few to spread the paths in every direction"
    return None


def _spanning(model: Model, t: float, x: Array) -> Float[Array, "n fields"]:
    """The noises' fields, and their Lie brackets with each other and with the drift."""

    def fields(x: Array) -> Array:
        noises = model.diffusion(t, x)
        slopes = jax.jacfwd(model.diffusion, 1)(t, x)
        correction = jnp.einsum("ijk,kj->i", slopes, noises) / 2
        return jnp.column_stack([model.drift(t, x) - correction, noises])

    here = fields(x)
    along = jnp.einsum("ijk,kl->ijl", jax.jacfwd(fields)(x), here)
    brackets = along - along.swapaxes(1, 2)
    return jnp.hstack([here[:, 1:], brackets.reshape(len(x), -1)])


@kernel(nested=False)
def _spanning_at(model: Model, t: float, states: Array) -> Array:
    return jax.vmap(partial(_spanning, model, t), 1)(states)


def _spreads_everywhere(model: Model, states: Float[np.ndarray, "n nodes"]) -> bool:
    """Hörmander's condition, at some of the nodes. Without it a cloud may lie on a curve.

    Deeper brackets do not count, since the width that they give a patch is too slight.
    """
    some = states[:, np.linspace(0, states.shape[1] - 1, _TRIED).astype(int)]
    spans = np.nan_to_num(_spanning_at(model, 0.0, some, small=True))
    scaled = spans / np.ptp(states, axis=1)[:, None]
    return bool(np.linalg.matrix_rank(scaled, rtol=_FLAT).max() == len(states))
