"""E f(U(z)) for calls, puts and digitals, from U at a few nodes; each strike is then cheap.

Each part of U is taken as exp(a z) p(z) with a polynomial p: exact for a lognormal and a normal.
Writing p = c + (z - a) q - q' gives its integral beyond any point r in closed form:

    E[U; z > r] = exp(a^2 / 2) (c Phi(a - r) + q(r) phi(r - a)).

The point that matters is the root r of U(r) = strike. Throughout, `u` lists U at the nodes.
"""

from functools import reduce
from math import factorial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from cubature._core.compilation import materialize
from cubature._core.noise import gauss_hermite
from cubature._core.special import horner, log, normal_tail
from cubature._models.charts import column
from cubature._payoffs.vanilla import Vanilla

# These give p the degree 11, which leaves about 1e-9 of a step that is far from lognormal.
NODE_COUNT = 12
NODES, _WEIGHTS = gauss_hermite(NODE_COUNT)
# The leading coefficient of p, times this, is that of its highest orthonormal Hermite polynomial.
_HIGHEST_MODE = factorial(NODE_COUNT - 1) ** 0.5
# This is the first node above zero.
_MIDDLE = NODE_COUNT // 2
# A root is followed this far beyond the outer nodes.
_FAR = 3.5
# A node must lie this far from the root for its side to be in no doubt.
_CLEAR = 0.3
# A step of Newton's is not taken if it is longer than this, as U is then nearly flat.
_LONGEST_STEP = 4
# The exponent comes from the two middle nodes, and is this far off at the outer ones by rounding.
_ROUNDING = 1e-11
# The Gaussian density underflows here.
_NEVER = 40.0


class _Guess(NamedTuple):
    """A first guess at the root, and bounds on it."""

    root: Array
    low: Array
    high: Array


def _to_coefficients() -> np.ndarray:
    """The matrix from a polynomial's values at the nodes to its coefficients, lowest first."""
    columns = []
    for j, node in enumerate(NODES):
        others = np.delete(NODES, j)
        columns.append(np.poly(others)[::-1] / np.prod(node - others))
    return np.column_stack(columns)


def _guess(u: list[Array], strike: Array, rate: Array) -> _Guess:
    """For the rise through the strike that is nearest the centre."""
    # Cell j lies between nodes j and j + 1. Where none has a rise, it is sought beyond the nodes.
    under = u[_MIDDLE] <= strike
    cell = jnp.where(under, NODE_COUNT - 1.0, -1.0)
    farthest_first = sorted(range(NODE_COUNT - 1), key=lambda j: -abs(j - _MIDDLE + 0.9))
    for j in farthest_first:
        cell = jnp.where((u[j] <= strike) & (u[j + 1] > strike), j, cell)
    cell = materialize(cell)

    inner = jnp.clip(cell, 0, NODE_COUNT - 2)
    left, right = NODES[:2]
    u_left, u_right = u[:2]
    for j in range(1, NODE_COUNT - 1):
        here = inner == j
        left = jnp.where(here, NODES[j], left)
        right = jnp.where(here, NODES[j + 1], right)
        u_left = jnp.where(here, u[j], u_left)
        u_right = jnp.where(here, u[j + 1], u_right)

    # Across the cell U is taken as linear, or its logarithm is if it grows exponentially.
    rising = u_right > u_left
    curved = rising & (rate > 0) & (strike > 0) & (u_left > 0)
    rise = jnp.where(curved, log(u_right / u_left), u_right - u_left)
    needed = jnp.where(curved, log(strike / u_left), strike - u_left)
    share = jnp.where(rising, needed / rise, jnp.where(under, np.inf, -np.inf))
    low = jnp.where(cell < 0, left - _FAR, jnp.where(cell > inner, right, left))
    high = jnp.where(cell > inner, right + _FAR + rate, jnp.where(cell < 0, left, right))
    return _Guess(jnp.clip(left + share * (right - left), low, high), low, high)


def _rate(u: list[Array]) -> Array:
    """The logarithm's slope at the centre, or zero if the sign changes.

    It is lowered where U levels off, or the Gaussian would be moved out to where p is wild.
    """
    one_sign = (reduce(jnp.minimum, u) > 0) | (reduce(jnp.maximum, u) < 0)
    centre = log(jnp.where(one_sign, u[_MIDDLE] / u[_MIDDLE - 1], 1.0)) / (2 * NODES[_MIDDLE])
    rise = jnp.where(centre > 0, u[-1] / u[_MIDDLE], u[0] / u[_MIDDLE - 1])
    outer = log(jnp.where(one_sign, rise, 1.0)) / (NODES[-1] - NODES[_MIDDLE])
    return jnp.sign(centre) * jnp.clip(outer, 0, jnp.abs(centre))


def _newton(r: Array, p: list[Array], a: Array, rate: Array, strike: Array) -> Array:
    """A step for sum exp(a r) p(r) = strike, with both sides divided by exp(rate r)."""
    value = p[-1]
    slope = 0 * r[None]
    for coefficient in p[-2::-1]:
        slope = slope * r[None] + value
        value = value * r[None] + coefficient
    if len(a) > 1:
        excess = a - rate[None]
        growth = jnp.exp(excess * r[None])
        value, slope = materialize((growth * value, growth * (slope + excess * value)))
    target = strike * jnp.exp(-rate * r)
    miss = value.sum(axis=0) - target
    slope = slope.sum(axis=0) + rate * target
    above_rounding = slope > 1e-14 * jnp.abs(target) + 1e-100
    usable = above_rounding & (jnp.abs(miss) < _LONGEST_STEP * slope)
    return jnp.where(usable, r - miss / jnp.where(usable, slope, 1.0), r)


def _root(p: list[Array], a: Array, rate: Array, strike: Array, guess: _Guess, jump: bool) -> Array:
    """Where U equals the strike. `jump` says that the payoff jumps there, and does not kink."""
    r, low, high = guess
    # The first steps only find the root. A sum of several exponentials needs more of them.
    for _ in range(2 if len(a) == 1 else 4):
        r = _newton(r, *stop_gradient((p, a, rate, strike)))
        r = materialize(jnp.clip(r, low, high))
    # A kink's second derivative needs the root's first, and a jump's its second. The bounds are
    # wider now, so that a root on a node keeps them.
    for _ in range(2 if jump else 1):
        r = _newton(r, p, a, rate, strike)
        r = materialize(jnp.clip(r, low - _CLEAR / 3, high + _CLEAR / 3))
    return r


def _turned_back(
    claim: Vanilla, u: list[Array], strike: Array, r: Array, factors: Array | None
) -> Array:
    """Where U turns back, the nodes on the wrong side of the strike count as they are."""
    total = jnp.zeros_like(r)
    weights = _WEIGHTS if factors is None else _WEIGHTS[:, None, None] * factors
    for node, weight, at_node in zip(NODES, weights, u, strict=True):
        above = at_node > strike
        gap = 1.0 if claim.kind == "digital" else at_node - strike
        left_out = above & (r > node + _CLEAR)
        taken_in = ~above & (r < node - _CLEAR)
        total += weight * jnp.where(left_out, gap, jnp.where(taken_in, -gap, 0))
    return total if claim.kind == "digital" else jnp.abs(total)


def _lognormal_fit(values: Array) -> tuple[list[Array], Array]:
    """The constant p and the exponent a of each part, from the two middle nodes."""
    left = values[_MIDDLE - 1]
    right = values[_MIDDLE]
    ratio = jnp.where(left == 0, 1.0, right) / jnp.where(left == 0, 1.0, left)
    a = materialize(log(ratio) / (2 * NODES[_MIDDLE]))
    return [materialize(right * jnp.exp(-NODES[_MIDDLE] * a))], a


def _polynomial_fit(values: Array) -> tuple[list[Array], Array, Array]:
    """The coefficients of p and the exponent a of each part, and the paths that they do not fit."""
    fixed = stop_gradient(values)
    a = _rate(list(jnp.unstack(fixed)))
    # The exponent moves the Gaussian to a, and beyond the nodes p is wild unless it is constant.
    is_constant = jnp.abs(fixed[-1] * jnp.exp(-2 * NODES[-1] * a) / fixed[0] - 1) < _ROUNDING
    fits = (jnp.abs(a) < NODES[-1]) | is_constant
    a = materialize(jnp.where(fits, a, 0.0))
    # The middle value is taken out, so that rounding is relative to the rest.
    base = materialize(values[_MIDDLE] * jnp.exp(-NODES[_MIDDLE] * a))
    rest = jnp.unstack(materialize(values * jnp.exp(-NODES[:, None, None] * a[None]) - base[None]))
    by_node = zip(_to_coefficients().T, rest, strict=True)
    terms = (basis[:, None, None] * value[None] for basis, value in by_node)
    p = list(jnp.unstack(materialize(reduce(jnp.add, terms))))
    # Nor does p fit once its highest Hermite mode outgrows the central values. The fit is then a
    # few per cent off, as the plain sum over the nodes is, and it soon gets far worse.
    central = jnp.abs(jnp.stack(rest[_MIDDLE - 2 : _MIDDLE + 2]) + base[None]).max(axis=0)
    fits &= jnp.abs(p[-1]) * _HIGHEST_MODE <= central
    return [p[0] + base, *p[1:]], a, ~fits.all(axis=0)


def _partial_mean(p: list[Array], a: Array, r: Array, side: float) -> Array:
    """E[U; z > r] if `side` is 1, and -E[U; z < r] if it is -1, for each part."""
    r = r[None]
    # The coefficients of q follow from the highest down. Two zeros start the recurrence.
    q = [0.0 * a, 0.0 * a]
    for k in range(len(p) - 1, 0, -1):
        q.insert(0, p[k] + a * q[0] + (k + 1) * q[1])
    mean = materialize((p[0] + a * q[0] + q[1]) * jnp.exp(a**2 / 2))
    q_at_root = horner(q[:-2] or q[:1], r)
    edge = materialize(q_at_root * jnp.exp(a * r - r**2 / 2)) / np.sqrt(2 * np.pi)
    return side * mean * materialize(normal_tail(side * (r - a))) + edge


def expected(
    claim: Vanilla,
    values: Float[Array, "nodes parts paths"],
    lognormal: bool,
    factors: Float[Array, "nodes 1 paths"] | None = None,
) -> Float[Array, "strikes paths"]:
    """If every part is `lognormal`, p is a constant, and this is exact at any variance.

    The payoff may be multiplied by `factors` that change along the line, as a random discount does.
    """
    strike = column(claim.strike)
    # The nodes are symmetric, so a line along which U falls can be read from its other end.
    values = materialize(values)
    falling = (values[_MIDDLE] - values[_MIDDLE - 1]).sum(axis=0) < 0
    values = materialize(jnp.where(falling[None, None], values[::-1], values))
    if factors is not None:
        factors = materialize(jnp.where(falling[None, None], factors[::-1], factors))
    u = list(jnp.unstack(materialize(values.sum(axis=1, keepdims=True))))

    p, a, is_wild = (*_lognormal_fit(values), False) if lognormal else _polynomial_fit(values)
    rate = a if len(a) == 1 else materialize(_rate(stop_gradient(u)))
    # From here on their axes are the parts, the strikes and the paths.
    p = [coefficient[:, None] for coefficient in p]
    a = a[:, None]
    guess = materialize(_guess(stop_gradient(u), stop_gradient(strike), stop_gradient(rate)))
    r = _root(p, a, rate, strike, guess, jump=claim.kind == "digital")

    side = -1.0 if claim.kind == "put" else 1.0
    # With a root so far out the fit adds nothing, and the nodes count as they are.
    r = jnp.where(jnp.broadcast_to(is_wild, r.shape), side * _NEVER, r)
    is_digital = claim.kind == "digital"
    if factors is None:
        chance = materialize(normal_tail(side * r))
        means = None if is_digital else _partial_mean(p, a, r, side)
    else:
        # The factor is fitted as one more part.
        p, a, _ = _polynomial_fit(jnp.concatenate([values * factors, factors], axis=1))
        found = _partial_mean([coefficient[:, None] for coefficient in p], a[:, None], r, side)
        chance = side * found[-1]
        means = None if is_digital else found[:-1]
    value = chance if means is None else means.sum(axis=0) - side * strike * chance
    value += materialize(_turned_back(claim, u, strike, r, factors))
    return jnp.where(value < 0, 0.0, value)
