"""What exercise would gain along the spot, on the dates of a backward pass.

The exercise boundary is where that gain changes sign. It is read on one line of the lattice, with
the other coordinates at their starting values.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._methods.lattice.steps import Maps
from cubature._methods.lattice.sweep import Blueprint, Inputs, Sweep, when
from cubature._problem.exercise import advantage
from cubature._problem.problem import Problem

# Within this share of an axis from either end, paths that leave the lattice disturb the values.
_EDGE = 0.06


@kernel(static=2, nested=False)
def gains(
    blueprint: Blueprint, dates: int, problem: Problem, inputs: Inputs
) -> Float[Array, "dates 2 nodes"]:
    """Spots, and the gains there, with the other coordinates at their starting values.

    The dates lie equally many steps apart. Where the lattice cannot tell, the gain is NaN.
    """
    sweep = Sweep(blueprint, problem, inputs)
    space = sweep.space
    steps_per_date = inputs.steps // dates
    _, *others = problem.model.start()

    def along_spot(k: Array, values: Array) -> Float[Array, "2 nodes"]:
        """At the end of step k."""
        step = problem.step(inputs.rows[k])
        spots = space.factors.natural([space.nodes[0], *space.start()[1:]], step.end)[0]
        line = space.factors.place([spots, *others], step.end)
        y = [jnp.broadcast_to(coordinate, (1, *space.shape)) for coordinate in line]
        held = space.mesh.mean(values, space.cells(y), jnp.ones((1,) * spots.ndim))
        gain = advantage(step, replace(sweep.nodes(k, at_end=True, output=0), y=y), held)
        for coordinate, axis in zip(y, space.axes, strict=True):
            share = axis.position(coordinate[0]) / (axis.used - 1)
            clear_of_low_end = (share > _EDGE) | (axis.extent.mirrored > 0)
            gain = jnp.where(clear_of_low_end & (share < 1 - _EDGE), gain, jnp.nan)
        return jnp.stack([spots.ravel(), gain.reshape(-1, spots.size)[0]])

    def step_back(maps: Maps, k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values, found = carry

        def record(found: Array) -> Array:
            return found.at[k // steps_per_date].set(along_spot(k, values))

        found = when((k + 1) % steps_per_date == 0, record, found)
        return sweep.step_back(problem.claim, jnp.zeros((), int), maps, k, values), found

    final = jnp.broadcast_to(sweep.final(problem.claim)[0], space.shape)
    blank = jnp.zeros((dates, 2, blueprint.capacity[0]))
    _, found = sweep.over_steps((final, blank), step_back, backward=True)
    return found
