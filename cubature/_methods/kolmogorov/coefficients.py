"""The generator's coefficients at given points, as JAX computes them. Their rows are `ORDERS`.

Each point comes with these inputs: the time, the two ends of the stretch of time that holds it,
and the state. Equations with walls or with a jump in the noise take more, as described below.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.tracing import replaced
from cubature._core.types import Scalar
from cubature._graph.expression import Roughness
from cubature._methods.kolmogorov.frame import Frame
from cubature._models.charts import column
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.grid import GridStep, instant
from cubature._problem.operation import Linearity, Occasion, Past, Step
from cubature._problem.points import noises_at
from cubature._problem.problem import Problem

TIMES = 3  # the inputs before the state


def lean(problem: Problem) -> Problem:
    """Without the payoff and the scheme, so that all of them share one compiled program."""
    claim = problem.claim if problem.claim.is_bond else OnCoordinate({}, "call")
    return replaced(problem, claim=claim, scheme=None, smooth=False, maturities=None, starts=None)


def step_of(problem: Problem, start: Scalar, end: Scalar) -> Step:
    """Values are in the money of their own time, so no known discount applies."""
    row = GridStep(*instant(last=True))
    model = problem.model.during(start, end)
    given = problem.maturity, model, problem.claim, lambda t: 1.0, problem.operations
    return Step(start, end - start, row, *given)  # type: ignore[arg-type]


def noise_jumps(problem: Problem) -> bool:
    traits = problem.model.traits()
    return traits.kinked_noise and traits.roughness == Roughness.JUMP


def _covariance(step: Step, t: Scalar, x: Array) -> Array:
    noise = step.model.diffusion(t, x)
    return (noise[:, None] * noise[None]).sum(axis=2) / 2


def _rows(problem: Problem, step: Step, t: Scalar, x: Array) -> list[Array]:
    a = _covariance(step, t, x)
    b = step.model.drift(t, x)
    affine = problem.operations.without(lambda nature: nature.linearity > Linearity.AFFINE)
    source, unit = (affine.term(step, t, x[:, None], value)[0, 0] for value in (0.0, 1.0))
    known = problem.operations.each[-1].known_rate(step.model, problem.nature.pays)  # type: ignore[attr-defined]
    return [*b, *jnp.diag(a), *[2 * a[0, -1]] * (len(x) > 1), unit - source - known, source]


def table(tree: tuple[Problem, Frame], points: Array) -> Array:
    """[row, point].

    For each wall, three inputs give the share of its movement that a point makes under a
    derivative, and that share's two derivatives by the point.

    Where the noise jumps across an edge the slope is continuous, so the rows of the two elements
    must be joined in proportion to their weights over their variances. For each axis, two inputs
    give the place across the edge and the other element's share.
    """
    problem, frame = tree
    step = step_of(problem, points[1, 0], points[2, 0])
    n = len(problem.model.names)
    walls = problem.nature.walls
    levels = [side.level for side in walls.sides] if walls else []

    def between_walls(t: Array, x: Array, shares: Array) -> list[Array]:
        changes = (level - jax.lax.stop_gradient(level) for level in levels)
        moves = (change * shares[3 * k : 3 * k + 3] for k, change in enumerate(changes))
        moved, stretch, bend = sum(moves, jnp.array([0.0, 1.0, 0.0]))
        offset, scale = frame.map(walls, t)
        place = x[0] + moved
        rows = _rows(problem, step, t, x.at[0].set(offset + scale * place))
        if walls and walls.move:
            rows[0] -= frame.velocity(walls, t, place)
        stretch = stretch * scale
        bend = bend * scale
        rows[0] = rows[0] / stretch - rows[n] * bend / stretch**3
        rows[n] = rows[n] / stretch**2
        rows[4:5] = [rows[4] / stretch] if n > 1 else []
        return rows

    def one(inputs: Array) -> Array:
        t = inputs[0] + frame.delay
        x = inputs[TIMES : TIMES + n]
        more = inputs[TIMES + n :]
        rows = between_walls(t, x, more) if walls else _rows(problem, step, t, x)
        factor: Scalar = 1.0
        for i in range(n * noise_jumps(problem)):
            across, share = more[3 * len(levels) + 2 * i :][:2]
            own, other = (_covariance(step, t, y)[i, i] for y in (x, x.at[i].set(across)))
            both = (1 - share) * other + share * own
            factor *= jnp.where(both > 0, other / jnp.where(both > 0, both, 1.0), 1.0)
        return jnp.stack(rows) * factor

    return jax.vmap(one, 1, 1)(points)


def driver(tree: tuple[Problem, Frame], points: Array) -> Array:
    """The inputs after the state are the value, and its gradient."""
    problem = tree[0]
    step = step_of(problem, points[1, 0], points[2, 0])
    n = len(problem.model.names)
    t = points[0, 0] + tree[1].delay
    x, y, gradient = jnp.split(points[TIMES:], [n, n + 1])
    z = (noises_at(step.model, t, x) * gradient[None]).sum(axis=1)
    return problem.operations.without(lambda nature: not nature.driven).term(step, t, x, y, z)


def loadings(tree: tuple[Problem, Frame], points: Array) -> Array:
    """What each of the user's own noises adds to each coordinate, at time 0."""
    model = tree[0].model.during(0.0, 0.0)
    return column(model.facts().as_written(model.diffusion(0.0, points[:, 0]).T)) + 0 * points[:1]


def constants(tree: tuple[Problem, Frame], points: Array) -> Array:
    """The start, what each wall pays, and what is added to the payoff at the living `points`."""
    problem, frame = tree
    step = step_of(problem, 0.0, 0.0)
    walls = problem.nature.walls
    x = points[:, :1]
    start = problem.model.start()
    cash = problem.operations.forward(step, x, x, Past(1.0, x[:0]), (Occasion.DATE,)).cash
    offset, scale = frame.map(walls, 0.0)
    paid = [*(side.payment for side in (walls.sides if walls else ())), cash]
    found = [start.at[0].set((start[0] - offset) / scale), *(jnp.ravel(a) for a in paid)]
    return column(jnp.concatenate(found)) + 0 * points[:1]
