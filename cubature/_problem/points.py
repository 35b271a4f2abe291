"""Backward operations at given states, such as the nodes of a tree or the start itself."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core.types import Numbers, Scalar
from cubature._models.base import Model
from cubature._models.charts import column
from cubature._problem.grid import instant
from cubature._problem.operation import Linearity, Occasion, OfStates, Past, States, Step
from cubature._problem.problem import Problem
from cubature._problem.walls import Walls

# The coefficients at the maturity are those of a last step that takes this share of the time. It
# is too short to hold a break.
_LAST_INSTANT = 1e-9


class Points(NamedTuple):
    """They are `Nodes`, whose values have a row per output and a column per state."""

    x: States
    following: Step | None = None
    positive_part: Callable[[Array], Array] = lambda gain: gain.clip(0)

    @property
    def spot(self) -> Array:
        return self.x[:1]

    def of(self, function: OfStates, gaps: OfStates | None = None) -> Array:
        return function(self.x)

    def switched(self, values: Array, change: Array, gap: Array | None = None) -> Array:
        if gap is None:
            return values + self.positive_part(change)
        return values + jnp.where(gap > 0, change, 0)

    def bounded(self, values: Array, walls: Walls, discount: Scalar) -> Array:
        payment = walls.payment_at(self.spot) * discount
        return jnp.where(walls.outside(self.spot) >= 0, payment, values)


def decided(step: Step, points: Points, values: Array) -> Array:
    """The values just before the end of a step, under the operations that no path can carry."""
    for occasion, operation in step.operations.backwards(Linearity.NONLINEAR):
        values = operation.backward(occasion, step, points, values)
    return values


def at_start(
    problem: Problem, values: Numbers, least: Linearity, first: Step | None = None
) -> Numbers:
    """The price, after the operations from `least` on that may end a path at time 0 itself."""
    if not problem.nature.continuous or problem.initial:
        return values
    step = problem.step(instant(last=False))
    points = Points(column(problem.model.start()), following=first)
    for occasion, operation in problem.operations.backwards(least):
        if operation.nature.continuous:
            values = operation.backward(occasion, step, points, jnp.asarray(values)[:, None])[:, 0]
    return values


def paid_now(problem: Problem) -> Array:
    """The value at a maturity of zero."""
    x = column(problem.model.start())
    step = problem.step(instant(last=True))
    past = Past(1.0, problem.claim.integrand(x))
    past = problem.operations.forward(step, x, x, past, (Occasion.START, Occasion.DATE))
    payoff = problem.claim.value(x, past.averages)[:, 0]
    return jnp.ravel(past.cash + past.share * payoff)


def noises_at(model: Model, t: Scalar, x: States) -> Float[Array, "noises n paths"]:
    """The diffusion's vector fields at many states."""
    return jax.vmap(lambda x: model.diffusion(t, x).T, in_axes=1, out_axes=2)(x)


def paid_and_slopes(problem: Problem, x: States) -> Float[Array, "rows paths"]:
    """Y and Z at the maturity, discounted."""

    def payoff(x: States) -> Array:
        # The zeros give a constant payoff a column for each path too.
        return problem.claim.value(x, x[:0]) + 0 * x[:1]

    t = problem.maturity
    model = problem.model.during(t * (1 - _LAST_INSTANT), t)
    paid, slope_along = jax.linearize(payoff, x)
    slopes = [slope_along(noise) for noise in noises_at(model, t, x)]
    return jnp.concatenate([paid, *slopes]) * problem.discount(t)


def reported(problem: Problem, both: Array) -> Array:
    """Y and Z at time 0, with Z along the user's own noises."""
    facts = problem.model.during(0.0, 0.0).facts()
    return jnp.append(both[0], facts.as_written(both[1:, None]))
