"""Choose a line through the last step's noise, and integrate along it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import materialize
from cubature._core.types import Numbers, PyTree
from cubature._methods.paths.dynamics import claim_on_paths
from cubature._methods.paths.host import Runner
from cubature._methods.paths.runners import (
    HyperDual,
    PathArray,
    Static,
    no_part,
    paying,
    without_derivatives,
)
from cubature._methods.paths.smoothing import partial_moments, pieces
from cubature._methods.paths.smoothing.pieces import Along, Outcome
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import Vanilla

# This is the least cosine between the line and a part's own slope. A part that rose more slowly
# could bend the sum back.
_LEAST_RISE = 0.25
# Each normal is shifted by this much both ways, to show which way the payoff's quantities move.
_PROBE = 0.1
# This is added to the diagonal of a Gram matrix of unit rows, which may be dependent.
_RIDGE = 1e-10


class Line(NamedTuple):
    """What is known of the line beforehand."""

    # It runs along this normal. With None, each path finds a direction of its own.
    axis: int | None
    # The payoff is a vanilla.
    by_moments: bool
    # The path's weight changes along the line.
    reweights: bool
    # Each piece of the line takes one point, which the path's own normals place.
    sampled: bool
    # Each part of the underlying is exactly lognormal.
    lognormal: bool
    # The payoff has so many terms.
    terms: int
    # It breaks in the first coordinate alone.
    on_spot: bool
    # z[0] is a placeholder, and the others span the remaining directions.
    turned: bool = False

    def steps(self, normals: int) -> tuple[int, int]:
        """About how often the last step is taken: without derivatives, and with them."""
        probes = 0 if self.axis is not None else 2 * normals
        if self.by_moments:
            return probes, partial_moments.NODE_COUNT
        return probes + pieces.SEARCH_STEPS, pieces.SAMPLED_STEPS if self.sampled else pieces.STEPS


# Where the last step ends, by a runner, given its normals and whatever else the paths have.
Outcomes: TypeAlias = Callable[[Runner, Array, PyTree], Outcome]


def reach(claim: Claim, lognormal: bool) -> float:
    """How many standard deviations the integral covers."""
    return np.inf if lognormal and isinstance(claim, Vanilla) else pieces.REACH


def integrate(
    run: Runner, line: Line, outcome: Outcomes, z: Float[Array, "normals paths"], paths: PyTree
) -> Float[Array, "outputs paths"]:
    """The weighted payoff, averaged along the line through z."""

    # The line and its breaks are sought without derivatives.
    plain = run.plain()

    def along(runner: Runner, direction: Numbers) -> Along:
        foot = z
        if line.axis is None:
            foot = plain(_foot, no_part, Static(line.turned))(z, direction)
        own = paths if runner is run else without_derivatives(paths)

        def at_places(read: Callable[[Outcome], PyTree], places: Numbers) -> PyTree:
            def at(place: Array, given: tuple[Array, Array, PyTree]) -> PyTree:
                foot, direction, paths = given
                return read(outcome(runner, _point(run, line.axis, place, foot, direction), paths))

            return run.across(at, places, (foot, direction, own))

        return at_places

    # There is a direction for each term of the payoff, or one for all.
    directions: Numbers
    if line.axis is None:
        probes = _PROBE * np.vstack([np.eye(len(z)), -np.eye(len(z))])[:, :, None]
        ends = run.across(partial(outcome, plain), probes, without_derivatives(paths))
        directions = plain(_directions, claim_on_paths)(ends)
    else:
        directions = np.eye(len(z))[None, line.axis, :, None]

    if line.by_moments:
        ends = along(run, directions[0])(lambda outcome: outcome, partial_moments.NODES[:, None])
        expected = run(_by_moments, claim_on_paths, Static(line.lognormal), Static(line.reweights))
        return expected(ends)

    def of_term(term: tuple[Array | int, Numbers]) -> Array:
        number, direction = term
        own_place = (z * direction).sum(axis=0) if line.sampled else None
        return pieces.integrate(run, number, partial(along, direction=direction), own_place)

    if line.axis is not None or line.terms == 1:
        return of_term((0, directions[0]))
    return run.total(of_term, (np.arange(line.terms), directions), np.full(line.terms, True))


def _point(
    run: Runner, axis: int | None, place: PathArray, foot: Array, direction: Array
) -> PathArray:
    """The normals at a place on the line. The place alone may have derivatives."""
    moved = jax.tree.map(lambda part: part[None] * direction, place)
    if axis is not None:
        foot = run.xp.where(direction > 0, 0.0, foot)
    if isinstance(moved, HyperDual):
        return moved._replace(value=moved.value + foot)
    return moved + foot if run.xp is np else materialize(moved + foot)


def _foot(_: None, turned: Static[bool], z: Array, direction: Array) -> Array:
    """The part of the noise at right angles to `direction`, which is the line's place 0."""
    if not turned.value:
        return z - (z * direction).sum(axis=0)[None] * direction
    # A reflection takes the first axis to the direction, and the others to its complement.
    z = z.at[0].set(0)
    mirror = direction.at[0].add(jnp.where(direction[0] < 0, -1.0, 1.0))
    return z - 2 * ((z * mirror).sum(axis=0) / (mirror**2).sum(axis=0))[None] * mirror


@paying
def _by_moments(
    claim: Vanilla, lognormal: Static[bool], reweights: Static[bool], ends: Outcome
) -> Array:
    # The second term carries the NaN of a state that has blown up at any node.
    values = jax.vmap(claim.parts)(ends.x, ends.a) + 0 * ends.weight[:, None]
    weight = ends.weight[len(values) // 2][None]
    factors = None
    if reweights.value:
        factors = jnp.where(weight != 0, ends.weight, 1.0) / jnp.where(weight != 0, weight, 1.0)
        factors = jnp.broadcast_to(factors[:, None], (len(values), 1, values.shape[2]))
    return weight * partial_moments.expected(claim, values, lognormal.value, factors)


def _directions(claim: Claim, ends: Outcome) -> Float[Array, "terms normals paths"]:
    """Unit vectors, each of which moves its own term's quantity and not the others'."""
    x, a = jax.lax.stop_gradient((ends.x, ends.a))
    up, down = jnp.split(jax.vmap(claim.movers, 0, 1)(x, a), 2, axis=1)
    slopes = up - down
    if len(slopes) > 1:
        slopes = _dual(_unit(slopes)) if claim.kinks.terms > 1 else _raising_all(slopes)
    # Where nothing moves the quantity, any direction will do.
    moving = (slopes != 0).any(axis=1, keepdims=True)
    first_axis = jnp.eye(slopes.shape[1])[:1, :, None]
    return jnp.where(moving, _unit(slopes), first_axis)


def _unit(rows: Array) -> Array:
    """Rows of length one, or zero. They are scaled first, so that no square underflows."""
    rows = rows / (jnp.abs(rows).max(axis=1, keepdims=True) + 1e-300)
    return rows / jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True), 1e-100)


def _raising_all(slopes: Array) -> Array:
    """The sum's steepest direction, bent until every part rises: it crosses a strike once."""
    steepest = _unit(slopes.sum(axis=0)[None])
    rows = _unit(slopes)
    lacking = jnp.maximum(_LEAST_RISE - (rows * steepest).sum(axis=1, keepdims=True), 0)

    def bent() -> Array:
        return steepest + (lacking * _dual(rows)).sum(axis=0)[None]

    return jax.lax.cond(lacking.any(), bent, lambda: steepest)


def _dual(rows: Array) -> Array:
    """The pseudo-inverse for each path, by Gauss-Jordan, as batched LAPACK is not thread-safe."""
    identity = jnp.eye(len(rows))[:, :, None]
    gram = (rows[:, None] * rows[None]).sum(axis=2) + _RIDGE * identity

    def eliminate(k: Array, tableau: Array) -> Array:
        multiples = (tableau[:, k] - identity[k]) / tableau[k, k][None]
        return tableau - multiples[:, None] * tableau[k][None]

    solved = jax.lax.fori_loop(0, len(rows), eliminate, jnp.concatenate([gram, rows], axis=1))
    return solved[:, len(rows) :]
