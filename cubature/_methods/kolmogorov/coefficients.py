"""The generator's coefficients at given points, as JAX computes them.

Their *table* has a row for each coordinate's drift, and then one for half of each one's variance.
In two dimensions the covariance follows. The last two rows multiply the value itself and the
constant 1: they are minus the rate of killing, and the source.

Each point comes with these inputs: the time, the two ends of the stretch of time that holds it,
and the state. Equations with walls or with a jump in the noise take more, as `table` describes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.types import Scalar
from cubature._graph.expression import Roughness
from cubature._methods.kolmogorov.method import Unserved
from cubature._models.base import Model
from cubature._models.charts import column
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.discounting import Discounting
from cubature._problem.grid import GridStep, instant
from cubature._problem.operation import Linearity, Occasion, Operations, Past, Step
from cubature._problem.points import noises_at
from cubature._problem.problem import Problem
from cubature._problem.walls import Walls

# For each row of a table but the source, these are the derivatives that it multiplies.
ORDERS: dict[int, list[tuple[int, ...]]] = {
    1: [(1,), (2,), (0,)],
    2: [(1, 0), (0, 1), (2, 0), (0, 2), (1, 1), (0, 0)],
}
COVARIANCE = 4
REACTION = -2
SOURCE = -1

# So many inputs come before the state, and so many after it for each wall and each noise's jump.
TIMES = 3
PER_WALL = 3
PER_JUMP = 2

# Walls that meet stay this share of their first distance apart, so that the mesh keeps a width. No
# path survives that.
_SHUT = 1e-6

# Moving walls are examined at these shares of the maturity.
_EXAMINED = np.linspace(0, 1, 257)


class WallFrame(NamedTuple):
    """The first axis between walls.

    Walls that move in time carry the whole axis along, by an affine map, so that on the mesh they
    stand still. The mesh is the axis as it is at the maturity, where the payoff is read. A wall
    that only a derivative moves takes just the nearest nodes along, so the start and kinks stay.
    """

    # At this time the mesh is the axis itself. It is 0 if the walls meet before the maturity.
    reference: Scalar = 0.0
    # With one wall, this is 1 over its distance from a bound of the domain, which must stay.
    pull: Scalar = 0.0

    @classmethod
    def of(cls, walls: Walls | None, bounds: np.ndarray, maturity: float) -> "WallFrame":
        if not (walls and walls.move and walls.active):
            return cls()
        levels_at = jax.vmap(lambda t: [side.level for side in walls.at(t).sides])
        levels = np.array(levels_at(maturity * _EXAMINED))
        widths = levels[-1] - levels[0]
        are_apart = np.minimum.accumulate(widths) >= _SHUT * widths[0]
        while_apart = levels[:, are_apart]
        if not ((bounds[0] < while_apart) & (while_apart < bounds[1])).all():
            raise Unserved("a barrier moves out of the model's domain")
        # The bound on the paths' side of the wall comes first.
        anchors = [bound for bound in bounds[:: walls.sides[0].sign] if np.isfinite(bound)]
        return cls(
            reference=maturity if are_apart.all() else 0.0,
            pull=1 / (levels[0, -1] - anchors[0]) if anchors else 0.0,
        )

    def map(self, walls: Walls | None, t: Scalar) -> tuple[Scalar, Scalar]:
        """An offset and a scale. At this time, the place x of the mesh is offset + scale x."""
        if not (walls and walls.move):
            return 0.0, 1.0

        def levels(t: Scalar) -> list[Array]:
            fixed = [side._replace(level=jax.lax.stop_gradient(side.level)) for side in walls.sides]
            return [side.level for side in walls._replace(sides=fixed).at(t).sides]

        now = levels(t)
        then = levels(self.reference)
        if len(now) == 2:
            scale = jnp.maximum((now[1] - now[0]) / (then[1] - then[0]), _SHUT)
        else:
            scale = 1 + self.pull * (now[0] - then[0])
        offset = walls.active * (now[0] - scale * then[0])
        return offset, jnp.where(walls.active, scale, 1.0)

    def velocity(self, walls: Walls | None, t: Scalar, x: Scalar) -> Scalar:
        """That of the place x of the mesh."""
        _, (offset, scale) = jax.jvp(lambda t: self.map(walls, t), (t,), (jnp.ones_like(t),))
        return offset + scale * x


class GeneratorParts(NamedTuple):
    """What the coefficients depend on. All payoffs and all schemes share their compiled code."""

    model: Model
    # Only whether it is a bond matters, since a bond may be discounted at another rate.
    claim: Claim
    operations: Operations
    maturity: Array
    frame: WallFrame
    # This is added to all times, for a derivative by them. It is the last of the numbers.
    delay: Scalar = 0.0

    @classmethod
    def of(cls, problem: Problem, frame: WallFrame) -> "GeneratorParts":
        claim = problem.claim if problem.claim.is_bond else OnCoordinate({}, "call")
        return cls(problem.model, claim, problem.operations, problem.maturity, frame)

    @property
    def walls(self) -> Walls | None:
        return self.operations.nature.walls

    def step(self, start: Array, end: Array) -> Step:
        """Values are in the money of their own time, so no known discount applies."""
        return Step(
            start=start,
            length=end - start,
            row=GridStep(*instant(last=True)),
            maturity=self.maturity,
            model=self.model.during(start, end),
            claim=self.claim,
            discount=lambda t: 1.0,
            operations=self.operations,
        )


def noise_jumps(model: Model) -> bool:
    traits = model.traits()
    return traits.kinked_noise and traits.roughness == Roughness.JUMP


def _half_covariance(step: Step, t: Scalar, x: Array) -> Array:
    noise = step.model.diffusion(t, x)
    return (noise[:, None] * noise[None]).sum(axis=2) / 2


def _rows(step: Step, t: Scalar, x: Array) -> list[Array]:
    a = _half_covariance(step, t, x)
    rows = [*step.model.drift(t, x), *jnp.diag(a)]
    if len(x) > 1:
        rows.append(2 * a[0, 1])

    affine = step.operations.without(lambda nature: nature.linearity > Linearity.AFFINE)
    source = affine.term(step, t, x[:, None], 0.0)[0, 0]
    at_one = affine.term(step, t, x[:, None], 1.0)[0, 0]
    discounting = step.operations.each[-1]
    assert isinstance(discounting, Discounting)
    known_rate = jnp.asarray(discounting.known_rate(step.model, step.operations.nature.pays))
    return [*rows, at_one - source - known_rate, source]


def _rows_between_walls(
    parts: GeneratorParts, step: Step, t: Scalar, x: Array, shares: Array
) -> list[Array]:
    """The same in the mesh's own coordinate, which the walls carry along, by Ito's formula."""
    walls = parts.walls
    assert walls is not None
    # These are the shift of the point, and the first two derivatives of its place. A level's change
    # is zero, but has a derivative.
    carried = jnp.array([0.0, 1.0, 0.0])
    for k, side in enumerate(walls.sides):
        change = side.level - jax.lax.stop_gradient(side.level)
        carried += change * shares[PER_WALL * k : PER_WALL * (k + 1)]
    shift, stretch, bend = carried

    offset, scale = parts.frame.map(walls, t)
    place = x[0] + shift
    rows = _rows(step, t, x.at[0].set(offset + scale * place))
    if walls.move:
        rows[0] -= parts.frame.velocity(walls, t, place)
    stretch = stretch * scale
    bend = bend * scale
    n = len(x)
    rows[0] = rows[0] / stretch - rows[n] * bend / stretch**3
    rows[n] = rows[n] / stretch**2
    if n > 1:
        rows[COVARIANCE] = rows[COVARIANCE] / stretch
    return rows


def _joining_factor(step: Step, t: Scalar, x: Array, inputs: Array) -> Scalar:
    """Where the noise jumps across an edge, the slope is continuous.

    So the rows of the two elements are joined in proportion to their weights over their variances.
    """
    factor: Scalar = 1.0
    for i, (across, share) in enumerate(inputs.reshape(-1, PER_JUMP)):
        own = _half_covariance(step, t, x)[i, i]
        other = _half_covariance(step, t, x.at[i].set(across))[i, i]
        both = (1 - share) * other + share * own
        factor *= jnp.where(both > 0, other / jnp.where(both > 0, both, 1.0), 1.0)
    return factor


def table(parts: GeneratorParts, points: Array) -> Array:
    """[row, point].

    For each wall, three inputs give the share of its movement that a point makes under a
    derivative, and that share's two derivatives by the point. If the noise jumps, two more for each
    axis give the place across the nearest edge, and the share of the element there.
    """
    step = parts.step(points[1, 0], points[2, 0])
    n = len(parts.model.names)

    def at_point(inputs: Array) -> Array:
        t = inputs[0] + parts.delay
        x = inputs[TIMES : TIMES + n]
        if parts.walls:
            rows = _rows_between_walls(parts, step, t, x, inputs[TIMES + n :])
        else:
            rows = _rows(step, t, x)
        if noise_jumps(parts.model):
            return jnp.stack(rows) * _joining_factor(step, t, x, inputs[-PER_JUMP * n :])
        return jnp.stack(rows)

    return jax.vmap(at_point, 1, 1)(points)


def driver(parts: GeneratorParts, points: Array) -> Array:
    """That of a backward SDE. The inputs after the state are the value, and its gradient."""
    step = parts.step(points[1, 0], points[2, 0])
    n = len(parts.model.names)
    t = points[0, 0] + parts.delay
    x, y, gradient = jnp.split(points[TIMES:], [n, n + 1])
    z = (noises_at(step.model, t, x) * gradient[None]).sum(axis=1)
    return parts.operations.without(lambda nature: not nature.driven).term(step, t, x, y, z)


def _at_every_point(rows: Array, points: Array) -> Array:
    return column(rows) + 0 * points[:1]


def loadings(parts: GeneratorParts, points: Array) -> Array:
    """What each of the user's own noises adds to each coordinate, at time 0 and the first point."""
    model = parts.model.during(0.0, 0.0)
    noises = model.facts().as_written(model.diffusion(0.0, points[:, 0]).T)
    return _at_every_point(noises, points)


def constants(parts: GeneratorParts, points: Array) -> Array:
    """The start, what each wall pays, and what is added to the payoff at the living `points`."""
    start = parts.model.start()
    offset, scale = parts.frame.map(parts.walls, 0.0)
    start = start.at[0].set((start[0] - offset) / scale)
    payments = [side.payment for side in parts.walls.sides] if parts.walls else []

    x = points[:, :1]
    step = parts.step(jnp.zeros(()), jnp.zeros(()))
    cash = parts.operations.forward(step, x, x, Past(1.0, x[:0]), (Occasion.DATE,)).cash
    rows = [start, *(jnp.ravel(amount) for amount in (*payments, cash))]
    return _at_every_point(jnp.concatenate(rows), points)
