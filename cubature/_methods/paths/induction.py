"""One step of backward induction: the values of a tree's nodes, from those of their children.

The exact tree and the recombined one both take this step. They differ only in where the children's
values come from. A node's value is the mean of theirs, after any decision such as early exercise.

For a backward SDE each node holds Y, and under it a row of Z for each noise. Y takes the
trapezoidal rule in time. So does E[Y dW], whose rate of change holds Z, and that gives Z to the
second order too:

    Y0 = E[a] + h f0 / 2,  Z0 = 2 E[a dW] / h - E[Z1],  where a = Y1 + h f1 / 2.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core.noise import Noise, Rule
from cubature._core.types import State
from cubature._methods.paths.dynamics import Dynamics, SchemeStep
from cubature._methods.paths.runners import PathArray, Static, paying, whole_problem
from cubature._methods.paths.simulation import Drawn, Paths, Simulation
from cubature._problem import points
from cubature._problem.grid import StepRow
from cubature._problem.problem import Problem
from trees import node_count

# What stands in for max(gain, 0) where a holder decides.
PositivePart: TypeAlias = Callable[[Array], Array]

# From an error of order h, five of Newton's steps for Y reach rounding. The others are spare.
_NEWTON_STEPS = 8
# The equation for Y counts as solved if it misses by less than this share of its terms' size.
_SOLVED = 1e-10


def stepped_back(
    simulation: Simulation,
    rule: Rule,
    row: StepRow,
    parents: State,
    children: Paths,
    held: PathArray,
    smoothed: PathArray | None = None,
    positive_part: PositivePart | None = None,
) -> PathArray:
    """The values (rows, parents) of nodes whose children hold the values `held`.

    The parents were `opened`. The children come branch by branch, with their conditional weights.
    For a backward SDE, `smoothed` may give a better mean of the children's Y than the rule does.
    """
    run = simulation.run
    count = node_count(parents)
    if not simulation.has_driver:
        decide = run(_decided, whole_problem, row, Static(positive_part))
        return _summed_by_parent(decide(children, held), count)
    choice, _ = rule.branches(slice(None))
    drawn = Drawn.of(rule.noise(choice.repeat(count, axis=1)))
    summands = run(_bsde_summands, whole_problem, row)(children, held, drawn)
    sums = _summed_by_parent(summands, count)
    return run(_bsde_solved, whole_problem, row)(parents, sums, smoothed)


def _summed_by_parent(values: PathArray, parents: int) -> PathArray:
    return jax.tree.map(lambda a: a.reshape(len(a), -1, parents).sum(axis=1), values)


@paying
def _decided(
    problem: Problem,
    row: StepRow,
    positive_part: Static[PositivePart | None],
    children: Paths,
    held: Array,
) -> Array:
    """What each child is worth to its parent, after the operations that no path can carry."""
    dynamics = Dynamics(problem)
    nodes = points.Points(dynamics.observe(children.state)[0])
    if positive_part.value is not None:
        nodes = nodes._replace(positive_part=positive_part.value)
    values = points.decided(problem.step(row), nodes, held)
    return dynamics.settled(children.state, values) * children.weight[None]


def bsde_at_maturity(problem: Problem, state: State) -> Float[Array, "rows paths"]:
    """Y and Z at the leaves."""
    return points.paid_and_slopes(problem, Dynamics(problem).observe(state)[0])


def _bsde_summands(
    problem: Problem, row: StepRow, children: Paths, held: Array, drawn: Drawn
) -> Array:
    """The rows a, Y1, 2 a dW / h - Z1 and 2 dW / h of each child, times its weight."""
    step = problem.step(row)
    fields = SchemeStep.usual(problem).fields(row)
    noise = problem.scheme.stepper.scheme._with_increments(fields, Noise(drawn.z, drawn.choices))
    x, _ = Dynamics(problem).observe(children.state)
    y = held[:1]
    z = held[1:]
    a = y + step.length / 2 * problem.operations.term(step, step.end, x, y, z)
    increment = 2 * noise.z[: len(z)] / jnp.sqrt(step.length) + 0 * z
    return jnp.concatenate([a, y, a * increment - z, increment]) * children.weight[None]


def _bsde_solved(
    problem: Problem, row: StepRow, state: State, sums: Array, smoothed: Array | None
) -> Array:
    """Y and Z at the parents, from the sums of `_bsde_summands`. Y is NaN where it is not found."""
    step = problem.step(row)
    x, _ = Dynamics(problem).observe(state)
    mean_a, mean_y = sums[:2, None]
    z, mean_increment = jnp.split(sums[2:], 2)
    # Where a scheme changes the odds, dW has a mean of its own.
    z -= mean_a * mean_increment
    known = mean_a if smoothed is None else mean_a + smoothed - mean_y

    def missed(y: Array) -> Array:
        return y - known - step.length / 2 * problem.operations.term(step, step.start, x, y, z)

    def newton(_: Array, y: Array) -> Array:
        miss, slope = jax.jvp(missed, (y,), (jnp.ones_like(y),))
        # The root that tends to Y1 as the step shrinks has a positive slope. Any other is spurious.
        return y - miss / jnp.where(slope > 0, slope, jnp.nan)

    y = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, known)
    size = jnp.abs(y) + jnp.abs(known) + step.length * jnp.abs(z).sum(axis=0, keepdims=True)
    solved = jnp.abs(missed(y)) <= _SOLVED * size
    return jnp.concatenate([jnp.where(solved, y, jnp.nan), z])


def bsde_reported(problem: Problem, root: Float[Array, "rows 1"]) -> Array:
    """Y and Z at the root, with Z along the user's own noises."""
    return jax.vmap(lambda both: points.reported(problem, both), 1, 1)(root)
