"""A payoff's values on the lattice's nodes, with its kinks and jumps integrated exactly.

Read at the nodes, a kink would leave an error of second order in their spacing, whose size depends
on where between two nodes it falls. So each node gets the payoff's integral against its own
interpolation weight instead. The sum against a smooth law is then as accurate as the interpolation.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cubature._core.tracing import replaced
from cubature._core.types import Scalar
from cubature._graph.expression import Roughness
from cubature._methods.lattice import mirror
from cubature._methods.lattice.space import Space
from cubature._models.factors import Point
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import Vanilla
from cubature._problem.grid import StepRow
from cubature._problem.operation import Occasion, Past

# A lattice of `_NODES` nodes gets `_PASSES` passes of damping. Their own error falls as nodes^-10,
# so a finer lattice bears more. In proportion to nodes^4, Greeks by the strike and by rho had the
# least noise.
_PASSES = 4
_NODES = 48
# More passes than this would take longer than the steps.
_MOST_PASSES = 200
# So many strikes are projected together, where each needs only a single line of nodes.
_BATCH = 64

OfPoints: TypeAlias = Callable[[Point], Array]


def is_known_zero(number: Scalar) -> bool:
    """Whether it is zero whatever the parameters are, so that its code need not be compiled."""
    return isinstance(number, float) and number == 0


def linear_part(space: Space, claim: Claim) -> Scalar:
    """1 if a call is priced as a put and a forward, else 0. The put is bounded, as a lattice is."""
    forward = space.factors.forward(0.0)
    parity = space.problem.nature.parity
    is_call = isinstance(claim, Vanilla) and claim.kind == "call" and claim.linear
    if forward is None or not is_call or is_known_zero(parity):
        return 0.0
    _, certainty = forward
    return certainty * parity


def reads_one_axis(space: Space, claim: Claim) -> bool:
    """Whether the payoff depends on the crossing coordinate alone."""
    if space.problem.nature.mirrored:
        return False
    separate = space.factors.separable or claim.average.size > 0
    return separate and isinstance(claim, Vanilla) and claim.of_one_coordinate


def _passes(nodes: Scalar, stride: int) -> Scalar:
    return _PASSES * (nodes / _NODES / stride**2) ** 4


def damped(space: Space, values: Array, most: int = _MOST_PASSES) -> Array:
    """Values that hold a projected kink, less its shortest waves."""
    roughness = space.problem.roughness
    if roughness == Roughness.SMOOTH:
        return values
    mesh_axis = space.order[space.crossing]
    array_axis = values.ndim - len(space.shape) + mesh_axis
    values = jnp.moveaxis(values, array_axis, -1)
    # A jump's noise is the largest, and hardly falls with the nodes unless longer waves go too.
    strides = (1, 2, 4) if roughness == Roughness.JUMP else (1,)
    for stride in strides:
        # The loop has room for the passes of a lattice that uses all of its nodes.
        room = float(_passes(space.shape[mesh_axis], stride))
        if stride == 1 or room > _PASSES:
            passes = jnp.asarray(_passes(space.resolution, stride))
            values = space.mesh.damped(mesh_axis, values, passes, min(round(room), most), stride)
    return jnp.moveaxis(values, -1, array_axis)


def projected(space: Space, y: Point, function: OfPoints, gaps: OfPoints | None) -> Array:
    """A function with a leading axis at the nodes y, integrated across the zeros of any `gaps`."""
    if gaps is None or not len(jax.eval_shape(gaps, y)):
        return function(y)[:, 0]
    mesh_axis = space.order[space.crossing]
    y = [jnp.moveaxis(nodes, 1 + mesh_axis, -1) for nodes in y]

    def between_nodes(position: Array) -> Array:
        point = list(y)
        point[space.crossing] = space.axes[space.crossing].at(position)
        return function(point)

    values = space.mesh.project(mesh_axis, function(y)[:, 0], gaps(y), between_nodes)
    return jnp.moveaxis(values, -1, 1 + mesh_axis)


def at_maturity(
    space: Space, claim: Claim, maturity: Scalar, last_row: StepRow | None = None
) -> Float[Array, "outputs ..."]:
    """The discounted payoff less its `linear_part`, of size 1 along axes that it does not read.

    Operations that may end a path need `last_row`, which is the step that ends at the maturity.
    """
    problem = space.problem
    linear = linear_part(space, claim)
    step = None if last_row is None else problem.step(last_row)
    walls = problem.nature.walls
    if walls and step:
        walls = walls.at(step.end, step.start)

    def paid(y: Point) -> Array:
        x, averages, shape = space.observed(y, maturity)
        value = claim.value(x, averages)
        if isinstance(claim, Vanilla) and claim.kind == "call":
            put = jnp.maximum(-claim.intrinsic(x, averages), 0.0)
            value = jnp.where(linear, put, value)
        value *= problem.discount(maturity)
        if step is not None and problem.nature.stops:
            past = problem.operations.forward(step, x, x, Past(1.0, averages), [Occasion.DATE])
            value = jnp.reshape(past.cash, (1, -1)) + jnp.reshape(past.share, (1, -1)) * value
        return value.reshape(-1, *shape)

    def paid_or_mirrored(y: Point) -> Array:
        assert walls and last_row is not None
        beyond, _, image, weight, rebate = mirror.image(space, last_row, y, walls.sides)
        value = paid([jnp.where(beyond, a, b) for a, b in zip(image, y, strict=True)])
        return jnp.where(beyond[None], rebate[None] - weight[None] * value, value)

    def kinks(y: Point) -> Array:
        x, averages, shape = space.observed(y, maturity)
        gaps = claim.gaps(None, x, averages)
        return gaps.reshape(-1 if len(gaps) else 0, *shape[1:])

    def kinks_and_walls(y: Point) -> Array:
        """The walls, the payoff's kinks, and the images of those in a continuous barrier."""
        assert walls and last_row is not None
        spot = jnp.broadcast_arrays(space.factors.natural(y, maturity)[0], *y)[0]
        gaps = [walls.gaps(spot)[:, 0], kinks(y)]
        if walls.continuous:
            gaps += [kinks(mirror.image(space, last_row, y, [side]).y) for side in walls.sides]
        return jnp.concatenate(gaps)

    nodes = space.nodes
    if reads_one_axis(space, claim):
        nodes = [y if i == space.crossing else y[(slice(1),) * y.ndim] for i, y in enumerate(nodes)]
    if walls:
        function = paid_or_mirrored if walls.continuous else paid
        return projected(space, nodes, function, kinks_and_walls)
    return projected(space, nodes, paid, kinks if problem.roughness < Roughness.SMOOTH else None)


def _is_smile(claim: Claim) -> bool:
    return claim.by_strike and bool(claim.shape)


def by_strike(
    claim: Claim, price: Callable[[Claim], Array], batched: bool = False
) -> Float[Array, " outputs"]:
    """Price a smile's strikes apart, since each has kinks of its own."""
    if not _is_smile(claim):
        return price(claim)
    return jax.lax.map(
        lambda strike: price(replaced(claim, parameters={"strike": strike})),
        claim.parameters["strike"],
        batch_size=_BATCH if batched else None,
    ).ravel()


def single(claim: Claim, output: Array | int) -> tuple[Claim, Array | int]:
    """A claim that holds this output, and the output's index in it."""
    if not _is_smile(claim):
        return claim, output
    return replaced(claim, parameters={"strike": claim.parameters["strike"][output]}), 0
