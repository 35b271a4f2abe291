"""A payoff's values on the lattice's nodes, with its kinks and jumps integrated exactly.

Read at the nodes, a kink would leave an error of second order in their spacing, whose size depends
on where between two nodes it falls. So each node gets the payoff's integral against its own
interpolation weight instead. The sum against a smooth law is then as accurate as the interpolation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core.tracing import replaced
from cubature._core.types import Averages, Scalar
from cubature._graph.expression import Roughness
from cubature._methods.lattice import mirror
from cubature._methods.lattice.axes import Space
from cubature._models.factors import Point
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import Vanilla
from cubature._problem.grid import StepRow
from cubature._problem.operation import Moment, Past

# Passes of damping for so many nodes. Their own error falls as nodes^-10, so a finer lattice bears
# more: in proportion to nodes^4, the noise of Greeks by the strike and rho was least.
_PASSES, _NODES = 4, 48
_MOST_PASSES = 200  # beyond, they take longer than the steps
_BATCH = 64  # strikes that are projected together, where each is a single line of nodes

OfPoints = Callable[[Point], Array]


def observed(space: Space, y: Point, t: Scalar) -> tuple[Array, Averages, tuple[int, ...]]:
    """Natural states and averages as columns, and the shape that they came from."""
    n = space.states
    stacked = jnp.stack(jnp.broadcast_arrays(*space.factors.natural(y[:n], t), *y[n:]))
    flat = stacked.reshape(len(stacked), -1)
    return flat[:n], flat[n:], stacked.shape[1:]


def linear_part(space: Space, claim: Claim) -> Scalar:
    """1 if a call is priced as a put and a forward, else 0. The put is bounded, as a lattice is."""
    known, parity = space.factors.forward(0.0), space.problem.nature.parity
    call = isinstance(claim, Vanilla) and claim.kind == "call" and claim.linear
    never = isinstance(parity, float) and not parity
    return known[1] * parity if known and call and not never else 0.0


def reads_one_axis(space: Space, claim: Claim) -> bool:
    """Whether the payoff depends on the crossing coordinate alone."""
    separate = space.factors.separable or bool(claim.average.size)
    separate = separate and not space.problem.nature.mirrored
    return isinstance(claim, Vanilla) and claim.of_one_coordinate and separate


def damped(space: Space, values: Array, most: int = _MOST_PASSES) -> Array:
    """Values that hold a projected kink, less its shortest waves."""
    roughness = space.problem.roughness
    if roughness == Roughness.SMOOTH:
        return values
    last, axis = space.order[space.crossing], values.ndim - len(space.shape)
    values = jnp.moveaxis(values, axis + last, -1)
    # A jump's noise is the largest, and hardly falls with the nodes unless longer waves go too.
    for stride in (1, 2, 4)[: 3 if roughness == Roughness.JUMP else 1]:
        passes, room = (
            _PASSES * (n / _NODES / stride**2) ** 4 for n in (space.resolution, space.shape[last])
        )
        if stride == 1 or room > _PASSES:
            values = space.mesh.damped(last, values, passes, min(round(float(room)), most), stride)
    return jnp.moveaxis(values, -1, axis + last)


def projected(space: Space, y: Point, function: OfPoints, gaps: OfPoints | None) -> Array:
    """A function with a leading axis at the nodes y, integrated across the zeros of any `gaps`."""
    if gaps is None or not len(jax.eval_shape(gaps, y)):
        return function(y)[:, 0]
    i, last = space.crossing, space.order[space.crossing]
    y = [jnp.moveaxis(nodes, 1 + last, -1) for nodes in y]

    def between(position: Array) -> Array:
        return function([space.axes[i].at(position) if j == i else c for j, c in enumerate(y)])

    return jnp.moveaxis(space.mesh.project(last, function(y)[:, 0], gaps(y), between), -1, 1 + last)


def at_maturity(
    space: Space, claim: Claim, maturity: Scalar, last_row: StepRow | None = None
) -> Float[Array, "outputs ..."]:
    """The discounted payoff less its `linear_part`, of size 1 along axes that it does not read."""
    problem, linear, y = space.problem, linear_part(space, claim), list(space.nodes)
    if reads_one_axis(space, claim):
        y = [c if j == space.crossing else c[(slice(1),) * c.ndim] for j, c in enumerate(y)]
    walls, step = problem.nature.walls, None if last_row is None else problem.step(last_row)
    walls = walls.at(step.end, step.start) if walls and step else walls

    def paid(y: Point) -> Array:
        x, a, shape = observed(space, y, maturity)
        value = claim.value(x, a)
        if isinstance(claim, Vanilla) and claim.kind == "call":
            value = jnp.where(linear, jnp.maximum(-claim.intrinsic(x, a), 0.0), value)
        value *= problem.discount(maturity)
        if step is not None and problem.nature.stops:
            past = problem.operations.forward(step, x, x, Past(1.0, a), [Moment.DATE])
            value = jnp.reshape(past.cash, (1, -1)) + jnp.reshape(past.share, (1, -1)) * value
        return value.reshape(-1, *shape)

    def kinks(y: Point) -> Array:
        x, a, shape = observed(space, y, maturity)
        found = claim.gaps(None, x, a)
        return found.reshape(-1 if len(found) else 0, *shape[1:])

    def continued(y: Point) -> Array:
        assert walls and last_row is not None
        beyond, _, image, weight, rebate = mirror.image(space, last_row, y, walls.sides)
        seen = paid([jnp.where(beyond, a, b) for a, b in zip(image, y, strict=True)])
        return jnp.where(beyond[None], rebate[None] - weight[None] * seen, seen)

    def with_walls(y: Point) -> Array:
        assert walls and last_row is not None
        spot = jnp.broadcast_arrays(space.factors.natural(y, maturity)[0], *y)[0]
        mirrored = (
            mirror.image(space, last_row, y, [s]).y for s in walls.sides if walls.continuous
        )
        return jnp.concatenate([walls.gaps(spot)[:, 0], kinks(y), *map(kinks, mirrored)])

    gaps = with_walls if walls else kinks if problem.roughness < Roughness.SMOOTH else None
    return projected(space, y, continued if problem.nature.mirrored else paid, gaps)


def _is_smile(claim: Claim) -> bool:
    return claim.by_strike and bool(claim.shape)


def by_strike(
    claim: Claim, price: Callable[[Claim], Array], small: bool = False
) -> Float[Array, " outputs"]:
    """A smile's strikes apart, since each has kinks of its own; `small` ones in batches."""
    if not _is_smile(claim):
        return price(claim)
    strikes = claim.parameters["strike"]
    return jax.lax.map(
        lambda strike: price(replaced(claim, parameters={"strike": strike})),
        strikes,
        batch_size=_BATCH if small else None,
    ).ravel()


def single(claim: Claim, output: Array | int) -> tuple[Claim, Array | int]:
    """A claim that holds this output, and its place there."""
    if not _is_smile(claim):
        return claim, output
    return replaced(claim, parameters={"strike": claim.parameters["strike"][output]}), 0
