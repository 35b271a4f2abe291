"""Choose a line through the last step's noise, and integrate along it between the kinks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import Averages, Scalar
from cubature._methods.smoothing import partial_moments
from cubature._payoffs.base import Claim, Vanilla

_REACH = 9.0  # standard deviations, beyond which the Gaussian's mass is under rounding
_LEAST_RISE = 0.25  # a cosine: a part that rises more slowly could bend the sum back
_SCAN = np.concatenate([[-_REACH], np.linspace(-6, 6, 13), [_REACH]])  # for changes of sign
_BREAKS = np.array([-_REACH, -2.5, 2.5, _REACH])  # pieces on which 16 nodes resolve the Gaussian
_LEGENDRE = np.polynomial.legendre.leggauss(16)
_PROBE = 0.1  # the shift of a normal that shows which way the payoff's quantities move
_SLOPE = 1e-5  # the shift for a gap's slope at its root: the cube root of the rounding error
_NARROWINGS = 8  # of order 1.7 each, which takes a unit bracket to rounding


class Outcome(NamedTuple):
    """Where the last step ends."""

    x: Float[Array, "n paths"]
    a: Averages
    weight: Float[Array, " paths"]


class Line(NamedTuple):
    """What is known of the line beforehand."""

    axis: int | None  # the normal that it runs along, or None to find a direction for each path
    turned: bool  # z[0] is a placeholder, and the others span the remaining directions
    steady: bool  # the weight is the same all along it
    lognormal: bool  # so is each part of the underlying, exactly


Outcomes = Callable[[Scalar], Outcome]  # of the normals, or of the place on the line


def reach(claim: Claim, lognormal: bool) -> float:
    """How many standard deviations the integral covers."""
    return np.inf if lognormal and isinstance(claim, Vanilla) else _REACH


def integrate(
    claim: Claim, outcome: Outcomes, z: Float[Array, "normals paths"], known: Line
) -> Float[Array, "outputs paths"]:
    """The weighted payoff, averaged along the line through z."""
    axis = known.axis

    def line(direction: Array | None) -> Outcomes:
        if direction is None:
            own = np.arange(len(z))[:, None] == axis
            return lambda s: outcome(jnp.where(own, jnp.reshape(s, (1, -1)), z))
        across = _across(z, direction, known.turned)
        return lambda s: outcome(across + jnp.reshape(s, (1, -1)) * direction)

    directions = None if axis is not None else _directions(claim, outcome, z)
    first = line(None if directions is None else directions[0])
    if isinstance(claim, Vanilla) and known.steady:

        def parts(s: Scalar) -> tuple[Array, Array]:
            x, a, ratio = first(s)
            return claim.parts(x, a) + 0 * ratio[None], ratio

        values, ratios = jax.vmap(parts)(partial_moments.NODES)
        return (
            partial_moments.expected(claim, values, known.lognormal)
            * ratios[len(ratios) // 2][None]
        )
    if directions is None or claim.terms == 1:
        return _by_pieces(claim, 0, first)
    terms = jnp.arange(claim.terms), directions
    return jax.lax.map(lambda term: _by_pieces(claim, term[0], line(term[1])), terms).sum(axis=0)


def _directions(claim: Claim, outcome: Outcomes, z: Array) -> Array:
    """Unit vectors (terms, d, paths), each moving its own term's quantity and not the others'."""

    def slope(axis: Array) -> Array:
        ends = (
            claim.movers(*outcome(jnp.broadcast_to(s * axis[:, None], z.shape))[:2])
            for s in (_PROBE, -_PROBE)
        )
        return next(ends) - next(ends)

    slopes = jax.lax.stop_gradient(jax.vmap(slope, 0, 1)(jnp.eye(len(z))))
    if len(slopes) > 1:
        slopes = _dual(_unit(slopes)) if claim.terms > 1 else _raising_all(slopes)
    moving = (slopes != 0).any(axis=1, keepdims=True)
    return jnp.where(moving, _unit(slopes), jnp.eye(len(z))[:1, :, None])


def _unit(rows: Array) -> Array:
    """Rows of length one, or zero."""
    rows = rows / (jnp.abs(rows).max(axis=1, keepdims=True) + 1e-300)
    return rows / jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True), 1e-100)


def _raising_all(slopes: Array) -> Array:
    """The sum's steepest direction, bent until every part rises: it crosses a strike once."""
    steepest, rows = _unit(slopes.sum(axis=0)[None]), _unit(slopes)
    lacking = jnp.maximum(_LEAST_RISE - (rows * steepest).sum(axis=1, keepdims=True), 0)
    return jax.lax.cond(
        lacking.any(),
        lambda: steepest + (lacking * _dual(rows)).sum(axis=0)[None],
        lambda: steepest,
    )


def _dual(rows: Array) -> Array:
    """The pseudo-inverse for each path, by Gauss-Jordan, as batched LAPACK is not thread-safe."""
    unit = jnp.eye(len(rows))[:, :, None]
    gram = (rows[:, None] * rows[None]).sum(axis=2) + 1e-10 * unit  # for dependent rows

    def eliminate(k: Array, both: Array) -> Array:
        return both - ((both[:, k] - unit[k]) / both[k, k][None])[:, None] * both[k][None]

    solved = jax.lax.fori_loop(0, len(rows), eliminate, jnp.concatenate([gram, rows], axis=1))
    return solved[:, len(rows) :]


def _across(z: Array, direction: Array, turned: bool) -> Array:
    """The part of the noise at right angles to `direction`."""
    if not turned:
        return z - (z * direction).sum(axis=0)[None] * direction
    # A reflection takes the first axis to the direction, and the others to its complement.
    z = z.at[0].set(0)
    mirror = direction.at[0].add(jnp.where(direction[0] < 0, -1.0, 1.0))
    return z - 2 * ((z * mirror).sum(axis=0) / (mirror**2).sum(axis=0))[None] * mirror


def _crossings(gaps: Callable[[Scalar], Array]) -> Array:
    """For each gap, the rise through zero and the fall nearest the centre: (2 gaps, paths)."""
    scan = jax.lax.stop_gradient(jax.vmap(gaps)(_SCAN))
    above, count = scan > 0, scan.shape[1]
    crossed = jnp.concatenate([above[1:] & ~above[:-1], above[:-1] & ~above[1:]], axis=1)
    distance = np.abs(_SCAN[1:] + _SCAN[:-1])[:, None, None]
    cell = jnp.where(crossed, distance, np.inf).argmin(axis=0)
    found, scan = crossed.any(axis=0), jnp.tile(scan, (1, 2, 1))

    def own(s: Array) -> Array:
        return jax.vmap(lambda s, row: gaps(s)[row])(s, np.tile(np.arange(count), 2))

    def narrow(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        """Regula falsi, with Anderson and Björck's damping of the end that stays."""
        a, fa, b, fb = bracket
        c = b - fb * (b - a) / jnp.where(found & (fb != fa), fb - fa, np.inf)
        fc = jax.lax.stop_gradient(own(c))
        same = (fc > 0) == (fb > 0)
        damping = 1 - fc / jnp.where(fb == 0, 1.0, fb)
        damped = fa * jnp.where(damping > 0, damping, 0.5)
        return jnp.where(same, a, b), jnp.where(same, damped, fb), c, fc

    ends = [
        (jnp.take(_SCAN, j), jnp.take_along_axis(scan, j[None], 0)[0]) for j in (cell, cell + 1)
    ]
    root = jax.lax.fori_loop(0, _NARROWINGS, narrow, (*ends[0], *ends[1]))[2]
    sides = jax.vmap(lambda shift: own(root + shift))(np.array([-_SLOPE, _SLOPE]))
    slope = jax.lax.stop_gradient(sides[1] - sides[0]) / (2 * _SLOPE)
    found &= slope != 0
    slope = jnp.where(found, slope, np.inf)
    # Each chord step from the root makes one more order of its derivatives right.
    root = jax.lax.fori_loop(0, 2, lambda _, s: s - jnp.clip(own(s) / slope, -0.1, 0.1), root)
    return jnp.where(found, jnp.clip(root, -_REACH, _REACH), _REACH)


def _by_pieces(claim: Claim, i: int | Array, line: Outcomes) -> Array:
    """Gauss-Legendre between the places where one term breaks."""
    roots = _crossings(lambda s: claim.gaps(i, *line(s)[:2]))
    fixed = jnp.broadcast_to(_BREAKS[:, None], (len(_BREAKS), roots.shape[1]))
    breaks = jnp.concatenate([fixed, roots])
    # A sort by ranks, since XLA's own is slow on many short columns.
    place = np.arange(len(breaks))
    earlier = (breaks[None] < breaks[:, None]) | (
        (breaks[None] == breaks[:, None]) & (place[None] < place[:, None])[:, :, None]
    )
    rank = earlier.sum(axis=1)

    def at(s: Array) -> Array:
        x, a, ratio = line(s)
        return claim.term(i, x, a) * (ratio * jnp.exp(-(s**2) / 2))[None]

    def piece(total: Array, j: Array) -> tuple[Array, None]:
        low, high = (jnp.where(rank == k, breaks, 0).sum(axis=0) for k in (j, j + 1))
        half = (high - low) / 2

        def added() -> Array:
            values = jax.vmap(lambda u: at(low + half * (1 + u)))(_LEGENDRE[0])
            return total + (_LEGENDRE[1][:, None, None] * values).sum(axis=0) * half[None]

        return jax.lax.cond((low < _REACH).any(), added, lambda: total), None

    start = jnp.zeros(jax.eval_shape(at, breaks[0]).shape)
    return jax.lax.scan(jax.checkpoint(piece), start, place[:-1])[0] / np.sqrt(2 * np.pi)
