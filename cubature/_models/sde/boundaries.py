"""Read an equation's boundaries off its coefficients: where they lie, and of what kind they are.

A bound is a place that no path can cross, because the noise vanishes there and the drift does not
point outwards. Candidates are 0, 1, -1 and the places beyond which a coefficient is NaN.

Near a bound the noise is a power of the distance. Two readings close to it give that power, and
with the drift they give the dimension of the Bessel process that the coordinate resembles there.
Feller's test for that process then says whether the end is accessible, and whether it absorbs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import kernel
from cubature._core.tracing import frozen
from cubature._core.types import Numbers, PyTree, Scalar
from cubature._graph import switches
from cubature._models.sde.domain import INWARD, Domain
from cubature._models.sde.equation import Equation
from cubature._models.sde.flows import SdeFlows
from cubature._symbolic.evaluation import GENTLE

_TIMES = np.linspace(0.001, 0.999, 16)  # shares of the maturity at which coefficients are read
_OFFSETS = np.array([1e-10, 1e-8])  # from a boundary: rounding costs them six digits at most
_VANISHES = 0.8  # from one offset to the other: a power of the distance over 0.05
_EXPONENTS = 0.01, 4.0  # the first makes the power as good as a logarithm
_MARGINS = 1e-30, 1e-11  # of the start's distance, and of a bound that is not zero
_USUAL = 0.0, 1.0, -1.0  # bounds that are tried even if no NaN lies beyond them
_SCAN = 2.0 ** np.arange(-8, 24)  # times the start's size: where NaN is looked for
_CUTS = np.insert(np.linspace(0, 1, len(_SCAN)), 1, 2.0**-50)  # of a bracket around its edge
_SPREAD = np.array([1, 0.5, 2, -1, 0.01, 100, -100, -0.01])  # for the other coordinates
_STATES, _NUDGE = 2**14, 0.02  # so that a quarter of the nudge takes a jump past some of them
_BATCH = 128  # points per call, so that one size compiles


class Instance(NamedTuple):
    """An equation with its numbers."""

    equation: Equation
    params: PyTree
    start: Numbers
    maturity: Scalar

    @classmethod
    def of(cls, flows: SdeFlows, maturity: Scalar) -> "Instance":
        numbers = flows.params, flows.x0, maturity
        return cls(flows.equation, *(frozen(numbers) or numbers))


class _Reading(NamedTuple):
    """What the coefficients say of one coordinate."""

    drift: PyTree  # Itô's
    noise: PyTree  # the size of its row of the diffusion
    columns: PyTree  # that of all the columns which move it
    undefined: PyTree  # 1 if any coefficient is NaN
    switches: PyTree  # a hash of how those in the diffusion stand


@kernel(static=1)
def _rows(equation: Equation, params: PyTree, t: Array, x: Array, i: Array) -> Array:
    """The entries of a `_Reading`, a row for each point."""
    flows = SdeFlows(equation, x[0], params)

    def one(t: Array, x: Array, i: Array) -> Array:
        undefined = jnp.isnan(equation.coefficients(t, x, params)).any()
        matrix = flows.diffusion_at(t, x)
        noise, columns = (jnp.linalg.norm(a) for a in (matrix[i], matrix * (matrix[i] != 0)[None]))
        marks = [jnp.zeros(0)]
        if equation.kinked_noise:
            program = jax.make_jaxpr(flows.diffusion_at)(t, x)
            marks += [mark for mark, _ in switches.decisions(program, t, x)]
        flat = jnp.concatenate(marks)
        stands = (flat * np.random.default_rng(0).integers(1, 2**20, len(flat))).sum()
        return jnp.array([flows.drift_at(t, x, ito=True)[i], noise, columns, undefined, stands])

    return jax.vmap(one)(t, x, i)


def _read(given: Instance, share: Numbers, x: Numbers, i: Numbers, at: Numbers) -> _Reading:
    """`_rows` where coordinate i of x is `at`. All broadcast, but for the last axis of x."""
    xp: PyTree = np if frozen(given[1:]) else jnp
    t, i, at, _ = xp.broadcast_arrays(share * given.maturity, i, at, x[..., 0])
    x = xp.where(np.arange(x.shape[-1]) == i[..., None], at[..., None], x)
    flat = t.ravel(), x.reshape(t.size, -1), i.ravel()
    if xp is jnp:
        return _Reading(*_rows(given.equation, given.params, *flat).T.reshape(-1, *t.shape))
    batches = np.resize(np.arange(t.size), (-(-t.size // _BATCH), _BATCH))
    with jax.core.eval_context(), jax.debug_nans(False):  # also inside a user's `jit`
        found = [_rows(given.equation, given.params, *(a[b] for a in flat)) for b in batches]
    return _Reading(*np.concatenate(found)[: t.size].T.reshape(len(_Reading._fields), *t.shape))


def _size(bound: PyTree, start: PyTree) -> PyTree:
    """What offsets from a bound are measured in."""
    return abs(bound) + (bound == 0) * (abs(start) + (start == 0))


def undefined_beyond(given: Instance) -> np.ndarray:
    """How far each coordinate may move from the start until a coefficient is NaN, either way."""
    start, i = np.asarray(given.start), np.arange(len(given.start))
    last = (
        np.where(_read(given, _TIMES[:1], start, i, start).undefined, np.nan, start)[None]
        + 0 * INWARD
    )
    points = start[:, None] - INWARD[..., None] * _size(0.0, start)[:, None] * np.append(0, _SCAN)
    for _ in range(12):  # each narrows the bracket 31 times, or closes it on its last good point
        bad = _read(given, _TIMES[0], start, i[:, None], points).undefined > 0
        first, found = bad.argmax(axis=-1)[..., None], bad.any(axis=-1) & ~np.isnan(last)
        if not found.any():
            break
        last, beyond = (np.take_along_axis(points, first - k, -1)[..., 0] for k in (1, 0))
        if (np.abs(beyond - last) <= _CUTS[1] * _size(last, start))[found].all():
            break
        points = last[..., None] + (beyond - last)[..., None] * _CUTS
        points[..., -1] = beyond
    usual = [np.abs(last - bound) < 1e-13 * _size(bound, start) for bound in _USUAL]
    return np.where(found, np.select(usual, _USUAL, last), -INWARD * np.inf)


def find(given: Instance) -> np.ndarray:
    """The bounds that no path can cross: the noise vanishes there, and no drift points outwards.

    That must hold at all times and wherever the other coordinates are. Failing that, there is no
    bound, since a wrong one would change the equation.
    """
    start, edges = np.asarray(given.start), undefined_beyond(given)
    bounds, places = 0 * start - INWARD * np.inf, np.arange(len(start))
    # Each coordinate meets every one of the factors, and all the others' in some order.
    factors = np.random.default_rng(0).permuted(np.tile(_SPREAD, (len(start), 2)), axis=1).T
    others = np.where(start == 0, 1.0, start) * factors
    usual = np.array(_USUAL)[:, None, None] + np.zeros(edges.shape)
    tried = np.concatenate([edges[None], usual])
    ahead = (
        (INWARD * (start - tried) >= 0) & (INWARD * tried >= INWARD * edges) & np.isfinite(tried)
    )
    ahead[1:, 1] &= (tried[1:, 1] != start) | (start != 0)  # a start at zero is on the low end
    kind, side, i = np.nonzero(ahead)
    bound, inward = tried[ahead], INWARD[side, 0]
    at = (bound + inward * _size(bound, start[i]) * _OFFSETS[:, None])[:, None]
    for _ in range(2 if len(places) > 1 else 1):  # one bound may rest on another
        x = np.clip(others, *np.where(np.isfinite(bounds), bounds, edges))[:, None]
        drift, noise, *_ = _read(given, _TIMES[:, None], x, i, at)
        outward = -inward * drift
        crosses = (noise[0] > _VANISHES * noise[1]) | (
            outward[0] > _VANISHES * np.maximum(outward[1], 0)
        )
        plain = ~crosses.any(axis=0) & ((noise[1] > 0).any(axis=0) | (kind == 0))
        plain &= np.isfinite(noise[0] + drift[0]).any(axis=0)
        for k in np.flatnonzero(plain):
            if inward[k] * (bound[k] - bounds[side[k], i[k]]) > 0:
                bounds[side[k], i[k]] = bound[k]
    bounds[1, bounds[0] == bounds[1]] = np.inf
    return bounds


def probe(given: Instance, bounds: np.ndarray, absorbing: bool) -> Domain:
    """How each end behaves, with the other coordinates at their start.

    One where the noise does not vanish reflects, unless all are `absorbing`.
    """
    exists, known = np.isfinite(bounds), frozen(given[1:])
    if not exists.any():
        return Domain.everywhere(bounds.shape[1])
    xp: PyTree = np if known else jnp
    given = Instance(given.equation, *(known or jax.lax.stop_gradient(given[1:])))
    start, bound = given.start, np.where(exists, bounds, 0.0)
    size = _size(bound, start)
    near = size * _OFFSETS[:, None, None, None]
    at = xp.where(exists, bound + INWARD * near, start)
    drift, noise, columns, *_ = _read(
        given, _TIMES[:, None, None], start, np.arange(len(start)), at
    )
    inward, (close, further) = INWARD * drift, noise.max(axis=1)
    with np.errstate(all="ignore"):
        noisy = exists & (close > 0)
        power = xp.where(noisy, xp.log(further / close) / np.log(_OFFSETS[1] / _OFFSETS[0]), 0.0)
        power = xp.round(power, 5)  # which the two offsets tell to six digits
        vanishes, accessible = close <= _VANISHES * further, noisy & (1 - power > GENTLE)
        releases = (inward[0] > _VANISHES * xp.maximum(inward[1], 0)).any(axis=0)
        absorbs = accessible & ((vanishes & ~releases) | absorbing)
        # Over the Stratonovich correction, which is power * noise^2 / (2 d).
        ratio = xp.where(noise[0] > 0, 2 * inward[0] * near[0] / (power * noise[0] ** 2), np.inf)
        dimension = xp.where(accessible & vanishes, xp.clip(ratio.min(axis=0), 0, 4), 4.0)
        lean = (columns / noise).max(axis=1)  # how far the rest moves for each unit toward the end
    degenerate = _VANISHES * lean[0] < lean[1]
    crossed = absorbs | (dimension < 1 - 1e-5)

    def possible(flag: np.ndarray) -> tuple[bool, ...]:
        return tuple(map(bool, (flag if known else exists).sum(axis=0)))

    return Domain(
        bounds,
        margin=xp.where(bound == 0, _MARGINS[0], _MARGINS[1]) * size,
        exponent=xp.clip(1 - power, *_EXPONENTS),
        accessible=1.0 * accessible,
        absorbing=1.0 * absorbs,
        crossed=1.0 * crossed,
        degenerate=1.0 * (crossed & degenerate),
        dimension=dimension,
        bounded=True,
        may_reach=possible(accessible),
        may_cross=possible(crossed),
        may_degenerate=possible(crossed & degenerate),
        may_stay_noisy=possible(crossed & ~degenerate),
    )


def has_kinked_noise(given: Instance, bounds: np.ndarray) -> bool:
    """Whether a switch in the diffusion flips inside the bounds, as that of sqrt(|v|) does not."""
    if not given.equation.kinked_noise or frozen(given[1:]) is None:
        return given.equation.kinked_noise
    start, finite = np.asarray(given.start), np.where(np.isfinite(bounds), bounds, 0.0)
    low, high = (bounds + INWARD * _size(finite, start) * _OFFSETS[1])[..., None]
    offsets = _size(0.0, start)[:, None] * np.concatenate([-_SCAN, _SCAN])
    at, i = np.clip(start[:, None] + offsets, low, high), np.arange(len(start))[:, None]
    stands = _read(
        given, _TIMES[::5, None, None], np.clip(start, low[:, 0], high[:, 0]), i, at
    ).switches
    return bool(np.ptp(stands, axis=(1, 2)).any())


def moved_by(given: Instance, domain: Domain, params: PyTree) -> bool:
    """Whether with these other `params` the noise no longer vanishes at an accessible bound."""
    reached = np.asarray(domain.accessible) > 0
    other = probe(given._replace(params=params), np.asarray(domain.bounds), False)
    changed = (np.abs(other.exponent - domain.exponent) > 0.01) | (other.accessible == 0)
    return bool(np.any(reached & changed))


def moves_a_jump(given: Instance, nudged: Callable[[float], PyTree]) -> bool:
    """Whether params that are `nudged` by a share move a place where a coefficient jumps.

    Then the largest change of the coefficients, over many states, does not shrink with the nudge.
    """
    start, rng = np.asarray(given.start), np.random.default_rng(0)
    spread = _size(0.0, start) * 10 ** rng.uniform(-1, 1, (_STATES, 1))
    x = start + spread * rng.standard_normal(spread.shape)
    share, i = rng.choice(_TIMES, _STATES), rng.integers(len(start), size=_STATES)
    base, *moved = (
        np.array(
            _read(given._replace(params=nudged(by)), share, x, i, x[np.arange(_STATES), i])[:2]
        )
        for by in (0.0, _NUDGE, _NUDGE / 4)
    )
    with np.errstate(invalid="ignore"):
        far, near = (np.nan_to_num(np.abs(a - base), posinf=0).max(axis=1) for a in moved)
    return bool((near > _VANISHES * far).any())
