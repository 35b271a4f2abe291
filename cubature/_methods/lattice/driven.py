"""A backward SDE's driver on the lattice: an ODE for the values, over half of a step.

Z is the slope of the values. Their shortest waves are not damped by a rule's few points, so the
slope is taken over a stride of about one step's deviation. Then it is stable on any lattice.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import materialize
from cubature._core.types import Scalar
from cubature._methods.lattice.space import Space
from cubature._models.base import Model
from cubature._problem.operation import Step
from cubature._problem.points import noises_at, reported

# These are the weights of the central difference of order 8, at one to four strides.
_CENTRAL = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280])
# A stride is so many deviations of a step. The difference's error is then of order h^4, which is
# under the scheme's.
_STRIDE = 0.6
# Each row is a stage of the classical Runge-Kutta step. It has the stage's weight in the result,
# and the share of its change at which the next stage is taken.
_STAGES = np.array([[1 / 6, 1 / 2], [1 / 3, 1 / 2], [1 / 3, 1], [1 / 6, 0]])


def _loadings(space: Space, model: Model, t: Scalar, x: Array) -> Float[Array, "noises axes nodes"]:
    """How fast each noise moves a node's position along each axis."""

    def positions(x: Array) -> Array:
        y = space.factors.place(list(x), t)
        return jnp.stack([axis.position(c) for axis, c in zip(space.axes, y, strict=True)])

    _, derivative = jax.linearize(positions, x)
    loadings = jax.vmap(derivative)(noises_at(model, t, x))
    return jnp.where(jnp.isfinite(loadings), loadings, 0.0)


def _strides(space: Space, loadings: Array, length: Array) -> list[Array]:
    """For each axis, every node's stride in cells. The whole difference must fit on the axis."""
    wanted = jax.lax.stop_gradient(_STRIDE * jnp.sqrt(length * (loadings**2).sum(axis=0)))
    return [
        jnp.clip(cells.round(), 1, (axis.used - 1) // len(_CENTRAL)).astype(jnp.int32)
        for cells, axis in zip(wanted.reshape(-1, *space.shape), space.axes, strict=True)
    ]


def _slope(space: Space, i: int, stride: Array, values: Array) -> Array:
    """The values' slope by the position along coordinate i.

    Beyond a mirrored end the values are even about it. Beyond any other they go straight on.
    """
    array_axis = space.order[i]
    last = space.axes[i].used - 1
    mirrored = space.axes[i].extent.mirrored
    node = jnp.minimum(space.along(i, jnp.arange(space.capacity[i]))[0], last)
    at_low_end = jax.lax.dynamic_slice_in_dim(values, 0, 1, array_axis)
    at_high_end = jax.lax.dynamic_slice_in_dim(values, last, 1, array_axis)

    def at(k: Array) -> Array:
        folded = last - abs(last - abs(k))
        found = jnp.take_along_axis(values, folded, array_axis, mode="clip")
        found = jnp.where((k < 0) & (mirrored <= 0), 2 * at_low_end - found, found)
        return jnp.where((k > last) & (mirrored <= 1), 2 * at_high_end - found, found)

    difference = jnp.zeros(())
    for k, weight in enumerate(_CENTRAL, 1):
        difference += weight * (at(node + k * stride) - at(node - k * stride))
    return difference / stride


def flow(space: Space, step: Step, t: Scalar, values: Array) -> Array:
    """The values once the driver has acted for half of the step, at its end t."""
    x, _, _ = space.observed(space.nodes, t)
    loadings = materialize(_loadings(space, step.model, t, x))
    strides = _strides(space, loadings, step.length)
    driver = step.operations.without(lambda nature: not nature.driven)
    values = jnp.broadcast_to(values, space.shape)

    def stage(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        total, y = carry
        weight, next_share = row
        slopes = [_slope(space, i, stride, y).ravel() for i, stride in enumerate(strides)]
        z = (loadings * jnp.stack(slopes)[None]).sum(axis=1)
        rate = driver.term(step, t, x, y.reshape(1, -1), z).reshape(space.shape)
        change = step.length / 2 * rate
        return (total + weight * change, values + next_share * change), None

    (total, _), _ = jax.lax.scan(stage, (values, values), jnp.asarray(_STAGES))
    return total


def at_start(space: Space, values: Array) -> Array:
    """Y and Z, from the values on the nodes at time 0."""
    model = space.problem.model.during(0.0, 0.0)
    start = model.start()

    def value_at(x: Array) -> Array:
        return (space.weights(space.factors.place(list(x), 0.0)) * values).sum()

    value, slope = jax.value_and_grad(value_at)(start)
    return reported(space.problem, jnp.append(value, slope @ model.diffusion(0.0, start)))
