"""Find where any payoff breaks along a line, and use Gauss-Legendre's rule between those places.

A payoff breaks where one of its gaps is zero. Each gap has two roots here: its rise through zero
that is nearest the centre, and its fall. All the rises come first.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.special import normal_tail
from cubature._core.types import Averages, Numbers, PyTree
from cubature._methods.paths.dynamics import claim_on_paths
from cubature._methods.paths.host import Runner
from cubature._methods.paths.runners import PathArray, Static, no_part, paying, without_derivatives
from cubature._payoffs.claim import Claim

# Beyond this many standard deviations, the Gaussian's mass is under rounding.
REACH = 9.0
# The gaps are scanned for changes of sign at these places.
_SCAN = np.concatenate([[-REACH], np.linspace(-6, 6, 13), [REACH]])
# The line is always cut here, so that the rule's 16 nodes resolve the Gaussian on every piece.
_BREAKS = np.array([-REACH, -2.5, 2.5, REACH])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# A gap's slope is a central difference over this shift, the cube root of the rounding error.
_SHIFT = 1e-5
# Each narrowing has order 1.7, so this many take a bracket of length 1 to rounding.
_NARROWINGS = 8
# A chord step starts on the root. It goes no further than this, should the gap be flat or jump.
_LONGEST_CHORD = 0.1
# For one gap the last step is taken about so often: to find the breaks, and then for the integral,
# by the rule or by a point on each piece.
SEARCH_STEPS = len(_SCAN) + 2 * _NARROWINGS + 4
STEPS = 4 + 4 * len(_NODES)
SAMPLED_STEPS = 4 + 3
# The inverse of erf is read no closer to 1, where it is infinite.
_NEARLY_ONE = 1 - 1e-15


class Outcome(NamedTuple):
    """Where the last step ends."""

    x: Float[Array, "n paths"]
    a: Averages
    weight: Float[Array, " paths"]


# It takes a function of outcomes, and places (places, paths) on the line, and stacks the results.
Along: TypeAlias = Callable[[Callable[[Outcome], PyTree], Numbers], PyTree]


class _Bracket(NamedTuple):
    """Two places a and b around each root, with the gap's values there."""

    a: Float[Array, "roots paths"]
    fa: Array
    # This is the latest point.
    b: Array
    fb: Array
    found: Array
    # Regula falsi gives this one next.
    trial: Array

    @classmethod
    def of(cls, a: Array, fa: Array, b: Array, fb: Array, found: Array) -> "_Bracket":
        trial = b - fb * (b - a) / jnp.where(found & (fb != fa), fb - fa, np.inf)
        return jax.lax.stop_gradient(cls(a, fa, b, fb, found, trial))


def _gaps(claim: Claim, term: int | Array, ends: Outcome) -> Array:
    return claim.gaps(term, ends.x, ends.a)


def _own(gaps: Float[Array, "roots gaps paths"]) -> Float[Array, "roots paths"]:
    """Of all the gaps at each root, the one that it belongs to."""
    roots = np.arange(len(gaps))
    return gaps[roots, roots % max(gaps.shape[1], 1)]


def _bracketed(_: None, scan: Float[Array, "places gaps paths"]) -> _Bracket:
    above = scan > 0
    rises = above[1:] & ~above[:-1]
    falls = above[:-1] & ~above[1:]
    crossed = jnp.concatenate([rises, falls], axis=1)
    distance = np.abs(_SCAN[1:] + _SCAN[:-1])[:, None, None]
    cell = jnp.where(crossed, distance, np.inf).argmin(axis=0)
    by_root = jnp.tile(scan, (1, 2, 1))

    def end(index: Array) -> tuple[Array, Array]:
        return jnp.take(_SCAN, index), jnp.take_along_axis(by_root, index[None], 0)[0]

    a, fa = end(cell)
    b, fb = end(cell + 1)
    return _Bracket.of(a, fa, b, fb, crossed.any(axis=0))


def _narrowed(_: None, bracket: _Bracket, gaps: Array) -> _Bracket:
    """With Anderson and Björck's damping of the end that stays."""
    a, fa, b, fb, found, c = bracket
    fc = _own(gaps)
    a_stays = (fc > 0) == (fb > 0)
    damping = 1 - fc / jnp.where(fb == 0, 1.0, fb)
    damped = fa * jnp.where(damping > 0, damping, 0.5)
    return _Bracket.of(jnp.where(a_stays, a, b), jnp.where(a_stays, damped, fb), c, fc, found)


def _slope(_: None, found: Array, beside: Array) -> Array:
    """That of each gap at its root. It is infinite where there is no root."""
    left, right = map(_own, jnp.split(jax.lax.stop_gradient(beside), 2))
    return jnp.where(found & (right != left), (right - left) / (2 * _SHIFT), np.inf)


def _chord(_: None, root: Array, slope: Array, gaps: Array) -> Array:
    step = _own(gaps) / jax.lax.stop_gradient(slope)
    return root - jnp.clip(step, -_LONGEST_CHORD, _LONGEST_CHORD)


def _sorted_breaks(_: None, sampled: Static[bool], root: Array, slope: Array) -> Array:
    """A sort by ranks, since XLA's own is slow on many short columns."""
    roots = jnp.where(jnp.isinf(slope), REACH, jnp.clip(root, -REACH, REACH))
    cuts = _BREAKS[[0, -1]] if sampled.value else _BREAKS
    fixed = jnp.broadcast_to(cuts[:, None], (len(cuts), roots.shape[1]))
    breaks = jnp.concatenate([fixed, roots])
    index = np.arange(len(breaks))
    smaller = breaks[None] < breaks[:, None]
    tied_and_first = (breaks[None] == breaks[:, None]) & (index[None] < index[:, None])[:, :, None]
    rank = (smaller | tied_and_first).sum(axis=1)
    return jnp.where(rank[None] == index[:, None, None], breaks[None], 0).sum(axis=1)


def _breaks(
    run: Runner, term: int | Array, along: Callable[[Runner], Along], sampled: bool
) -> Float[Array, "breaks paths"]:
    """The ends of the pieces, in order. A root that does not exist lies at the line's far end."""
    plain = run.plain()
    plain_gaps = partial(along(plain), plain(_gaps, claim_on_paths, term))
    gaps = partial(along(run), run(_gaps, claim_on_paths, term))

    def narrow(_: int, bracket: _Bracket) -> _Bracket:
        return plain(_narrowed)(bracket, plain_gaps(bracket.trial))

    bracket = plain.loop(_NARROWINGS, narrow, plain(_bracketed)(plain_gaps(_SCAN[:, None])))
    beside = run.xp.concatenate([bracket.b - _SHIFT, bracket.b + _SHIFT])
    slope = plain(_slope)(bracket.found, plain_gaps(beside))

    def chord(_: int, root: Array) -> Array:
        return run(_chord)(root, slope, gaps(root))

    # Each chord step from the root makes one more order of its derivatives right.
    root = run.loop(2, chord, bracket.b)
    return run(_sorted_breaks, no_part, Static(sampled))(root, slope)


def _strata(_: None, breaks: Array, own_place: Array) -> tuple[Array, Array]:
    """Each piece's mass, and the place that divides it as the path's own does the whole line."""
    below = jax.lax.erf(breaks / np.sqrt(2))
    lengths = below[1:] - below[:-1]
    level = below[:-1] + lengths * normal_tail(-own_place)[None]
    return lengths / 2, np.sqrt(2) * jax.lax.erf_inv(jnp.clip(level, -_NEARLY_ONE, _NEARLY_ONE))


@paying
def _by_strata(claim: Claim, term: int | Array, masses: Array, ends: Outcome) -> Array:
    values = jax.vmap(partial(claim.term, term))(ends.x, ends.a)
    return (values * (masses * ends.weight)[:, None]).sum(axis=0)


@paying
def _piece(claim: Claim, term: int | Array, half: Array, places: Array, ends: Outcome) -> Array:
    density = ends.weight * jnp.exp(-(places**2) / 2) * _WEIGHTS[:, None] / np.sqrt(2 * np.pi)
    values = jax.vmap(partial(claim.term, term))(ends.x, ends.a)
    return (values * density[:, None]).sum(axis=0) * half[None]


def integrate(
    run: Runner, term: int | Array, along: Callable[[Runner], Along], own_place: PathArray | None
) -> Float[Array, "outputs paths"]:
    """The Gaussian integral of one term of the weighted payoff.

    Given each path's `own_place` on the line, it is an unbiased sample of that integral, which is
    as smooth in the parameters.
    """
    breaks = _breaks(run, term, along, sampled=own_place is not None)
    at_places = partial(along(run), lambda outcome: outcome)
    if own_place is not None:
        masses, places = run(_strata)(breaks, own_place)
        return run(_by_strata, claim_on_paths, term)(masses, at_places(places))

    def piece(limits: tuple[PathArray, PathArray]) -> Array:
        low, high = limits
        half = jax.tree.map(lambda low, high: (high - low) / 2, low, high)
        places = jax.tree.map(lambda low, h: low[None] + h[None] * (1 + _NODES[:, None]), low, half)
        ends = at_places(places)
        return run(_piece, claim_on_paths, term)(half, places, ends)

    lows = jax.tree.map(lambda a: a[:-1], breaks)
    highs = jax.tree.map(lambda a: a[1:], breaks)
    in_use = (without_derivatives(lows) < REACH).any(axis=1)
    return run.total(piece, (lows, highs), in_use)
