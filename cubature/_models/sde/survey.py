"""Find where an equation's paths go, so that a lattice can be laid over them.

A state that lies R standard deviations out is reached most cheaply by pushing the Brownian motion
steadily, with an energy of R^2 / 2. So the equation is solved under such pushes, in many
directions and over several extents of time, and the axes are fitted to the extremes. Steady pushes
fall short on an oscillator, so the axes also widen to where plain paths go.
"""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._core.types import Numbers, PyTree
from cubature._graph.per_path import per_path
from cubature._models.sde import solver
from cubature._models.sde.domain import INWARD
from cubature._models.sde.equation import Equation
from cubature._models.sde.flows import SdeFlows
from cubature._models.sde.scales import RADII, Scales, fitted
from cubature._models.sde.solver import DRIFT, Accuracy
from cubature._models.sde.structure import Sparsity
from cubature._models.survey import Extent, Pilot, Survey

_LIKELY = 6.0  # a path within this radius has a chance that eight digits would show
_LEAD = 0.4  # the share of a gentle push that leads over a barrier, before a late burst
# When the push acts, in shares of the maturity. Mean reversion forgets all but a short, late one.
_PUSHES = np.array([[0, 1], [0, 1 / 4], [3 / 4, 1], [0, 1 / 16], [15 / 16, 1]])
_STEPS = 16, 1024  # the second is tried if a path fails, as it may be merely stiff
_BRIEF = 4.0 ** -np.arange(3, 8)  # further late pushes, down to the memory of the stiffest drift
_DIRECTIONS = 8  # in two dimensions, an extreme is then missed by 8% at most
_RANDOM = 128  # paths, which tell the bulk of the law to a tenth of its width
_SUBSTEPS = 8  # of theirs, in each step of the pushes
_POOLED = np.array([0.25, 0.5, 0.75, 0.99])  # the times at which they are read
_NARROWEST = 0.1  # of the range within one deviation, in case those paths all stop alike
_RIDGE = 1e-6  # lets a singular diffusion be inverted
_BEYOND = 1.3  # times the reach: an unbounded payoff is spoilt some nodes in from an end
_TOLERANCE = 1e-3  # as estimated; Aitken's extrapolation needs the four digits that this leaves
# Of the start: under this a coordinate is not followed closely. The second serves one whose noise
# reaches an end, where it is stiff.
_FLOORS = 1e-3, 1.0
_ALIKE = 10.0  # times as far as in half the steps; a path that goes further is not believed
_SEEN = 2.5  # deviations out to which the plain paths tell the law
_SHORT = 3.5  # if they get as far as pushes of this radius, a lattice would end too soon


class _Paths(NamedTuple):
    x: Array
    low: Array
    high: Array
    failed: Array


def _directions(noises: int) -> Float[np.ndarray, "noises directions"]:
    if noises == 2:
        angles = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        return np.array([np.cos(angles), np.sin(angles)])
    drawn = np.random.default_rng(0).standard_normal((noises, 2 * _DIRECTIONS * (noises > 1)))
    half = np.hstack([np.eye(noises)[:, :_DIRECTIONS], drawn / np.linalg.norm(drawn, axis=0)])
    return np.hstack([half, -half])


def _pushes(flows: SdeFlows, times: Array) -> tuple[Array, Float[Array, "steps extents"]]:
    """Directions, and for each span of time a push of unit energy that follows the noise's size."""
    middle = (times[1:] + times[:-1]) / 2
    noise, lengths = jax.vmap(flows.diffusion_at, (0, None))(middle, flows.x0), jnp.diff(times)
    variances = (noise**2).sum(axis=2)
    strength = jnp.sqrt((variances / (lengths @ variances + 1e-300)[None]).sum(axis=1))
    # Besides fixed directions, those that move the coordinates so, which correlation can hide.
    rows = noise[0] / (jnp.linalg.norm(noise[0], axis=1, keepdims=True) + 1e-300)
    aimed = rows.T @ jnp.linalg.solve(
        rows @ rows.T + _RIDGE * np.eye(len(rows)), _directions(len(rows))
    )
    aimed = jnp.hstack([aimed, *[rows.T, -rows.T] * (flows.equation.noises > 2)])
    aimed /= jnp.linalg.norm(aimed, axis=0, keepdims=True) + 1e-300
    lines = jnp.hstack([_directions(flows.equation.noises), *[aimed] * (flows.equation.noises > 1)])
    begin, end = np.vstack([_PUSHES, np.column_stack([1 - _BRIEF, 1 + 0 * _BRIEF])]).T[:, None]
    share = middle[:, None] / times[-1]
    acting = ((begin < share) & (share < end)) * (strength[:, None] + 1e-100)
    acting /= jnp.sqrt(lengths @ acting**2)[None]
    led = _LEAD * acting[:, :1] + acting[:, len(_PUSHES) - 1 : -1]
    return lines, jnp.hstack([acting, led / jnp.sqrt(lengths @ led**2)[None]])


def _pushed(flows: SdeFlows, times: Array) -> tuple[Float[Array, "ends radii n"], Array]:
    """The extremes and whether a path failed, by radius."""
    start, (lines, profiles) = flows.x0, _pushes(flows, times)
    least = jnp.where(flows.domain.accessible.max(axis=0), _FLOORS[1], _FLOORS[0])
    least = (least * jnp.where(start == 0, _FLOORS[0], jnp.abs(start)))[:, None]

    def field(t: Array, x: Array, push: Array) -> Array:
        drift = flows.drift_at(t, x, ito=False)
        # Where that points outwards, it would hold a path that the process lets go.
        if any(flows.domain.may_cross):
            drift = jnp.where(flows.domain.crossed.any(), flows.drift_at(t, x, ito=True), drift)
        return drift + (flows.diffusion_at(t, x) * push[None]).sum(axis=1)

    def step(paths: _Paths, given: tuple[Array, ...]) -> tuple[_Paths, None]:
        t, h, profile = given
        sizes = RADII[:, None] * profile[None]
        push = (lines[:, None, None] * sizes[None, :, :, None]).reshape(flows.equation.noises, -1)

        def velocity(s: Array, x: Array) -> Array:
            return h * per_path(field, t + h * jnp.clip(s, 1e-6, 1 - 1e-6), x, push)  # off a break

        accuracy = Accuracy(_TOLERANCE, jnp.abs(paths.x) / 10 + least)
        x = solver.follow(
            flows.domain, velocity, paths.x, DRIFT, accuracy, ~paths.failed & (h > 0), False
        )
        failed = paths.failed | jnp.isnan(x).any(axis=0)
        x = jnp.where(failed[None], paths.x, x)
        return _Paths(x, jnp.minimum(paths.low, x), jnp.maximum(paths.high, x), failed), None

    def follow(some: Float[Array, "steps extents"]) -> _Paths:
        x = jnp.tile(start[:, None], (1, len(RADII) * some.shape[1] * lines.shape[1]))
        first = _Paths(x, x, x, jnp.zeros(x.shape[1], bool))
        return jax.lax.scan(step, first, (times[:-1], jnp.diff(times), some))[0]

    # A brief, hard push takes many short steps, for which the other extents need not wait.
    apart = lines.shape[1] >= _DIRECTIONS
    last = jax.lax.map(follow, profiles.T[:, :, None] if apart else profiles[None])
    low, high, failed = (a.reshape(*a.shape[:-1], len(RADII), -1) for a in last[1:])
    extremes = jax.lax.cummin(low.min(axis=(0, 3)).T), jax.lax.cummax(high.max(axis=(0, 3)).T)
    return jnp.stack(extremes), failed.any(axis=(0, 2))


def _quartiles(flows: SdeFlows, times: Array) -> Float[Array, "3 n"]:
    """Of some of Euler's paths. Pushes cannot see a peak, as of a spot whose volatility dies."""
    rng = np.random.default_rng(0)
    fine = jnp.linspace(times[:-1], times[1:], _SUBSTEPS, endpoint=False, axis=1).ravel()

    def step(x: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        t, h, z = given
        return (x + flows.increment(t + h / 2, (x,), h, jnp.sqrt(h) * z)[0],) * 2

    z = jnp.asarray(rng.standard_normal((len(fine), flows.equation.noises, _RANDOM), np.float32))
    steps = fine, jnp.diff(fine, append=times[-1]), z
    seen = jax.lax.scan(step, jnp.tile(flows.x0[:, None], (1, _RANDOM)), steps)[1]
    pooled = seen[jnp.searchsorted(fine, times[-1] * _POOLED) - 1].swapaxes(0, 1)
    return jnp.quantile(pooled.reshape(len(pooled), -1), np.arange(1, 4) / 4, axis=1)


class Exploration(NamedTuple):
    scales: Scales
    extremes: Float[Numbers, "ends radii n"]  # on the axes
    quartiles: Float[Numbers, "3 n"]
    failed: np.ndarray  # by radius
    natural: Float[Numbers, "ends radii n"]  # the extremes of the state itself
    visited: Float[np.ndarray, "ends paths n"] | None = None  # those of each plain path

    def require_no_explosion(self, cause: Callable[[], str]) -> None:
        for radius in RADII[self.failed & (RADII <= _LIKELY)][:1]:
            raise ValueError(
                "the solution blew up: before the maturity the state becomes infinite or NaN, on "
                f"Brownian paths that lie at most {max(radius, 2):.0f} standard deviations out. "
                + (cause() or "Check the drift's sign, or shorten the maturity.")
            )


def _widened(extremes: Array, seen: Float[Array, "ends n"]) -> Array:
    """Where plain paths were `seen` to outrun the pushes, their distance grows with the radius."""
    outward, still = -INWARD[..., None] * extremes, (-INWARD * extremes[:, 0])[:, None]
    share, seen = (_SHORT - RADII[1]) / (RADII[2] - RADII[1]), (-INWARD * seen)[:, None]
    short = seen > (1 - share) * outward[:, 1:2] + share * outward[:, 2:3]
    assumed = still + (seen - still) * (RADII / _SEEN)[None, :, None]
    return -INWARD[..., None] * jnp.where(short, jnp.maximum(outward, assumed), outward)


@kernel(static=1)
def _explored(
    equation: Equation, numbers: PyTree, times: Array, seen: Float[Array, "ends n"]
) -> Exploration:
    flows = SdeFlows(equation, *numbers, reversible=False)  # type: ignore[misc]
    extremes, failed = _pushed(flows, times)
    extremes = _widened(extremes, seen)

    def noise(far: Array) -> Array:
        """The largest that each coordinate has, with it alone out there."""
        points = jnp.where(np.eye(len(far), dtype=bool), far[None], flows.x0[None])
        at = jax.vmap(jax.vmap(flows.diffusion_at, (None, 0)), (0, None))(
            times[-1] * _POOLED, points
        )
        return jnp.diagonal(jnp.linalg.norm(at, axis=-1).max(axis=0))

    growth = jax.vmap(noise)(extremes[:, 4]) / (noise(extremes[:, 1].mean(axis=0))[None] + 1e-300)
    scales, extremes = fitted(extremes, flows.domain, growth, failed.any())
    place = jax.vmap(lambda x: scales.place(x, any(flows.domain.may_reach)))
    placed = jax.vmap(place)(extremes)
    # If a path that may well occur explodes, so does the equation, and no lattice may hide it.
    placed = jnp.where(failed[RADII <= _LIKELY].any(), jnp.nan, jnp.sort(placed, axis=0))
    quartiles = _quartiles(flows, times)
    # Euler's paths leave the extremes only where the drift is too stiff for them.
    sound = (extremes[0, 2] <= quartiles[0]) & (quartiles[2] <= extremes[1, 2])
    usual = jnp.linspace(placed[0, 1], placed[1, 1], 3)
    quartiles = jnp.where(sound[None], place(quartiles), usual)
    return Exploration._make([scales, placed, quartiles, failed, extremes, None])


def _shares(steps: int) -> np.ndarray:
    return np.union1d(np.linspace(0, 1, steps + 1), 1 - _BRIEF)


def _visited(flows: SdeFlows, paths: Pilot) -> tuple[np.ndarray, np.ndarray | None]:
    """How far the plain paths get at `_SEEN` deviations, and how far each of them does.

    Euler's step overshoots toward a bound, so that side is left out. So is whatever its coarser
    steps do not confirm.
    """
    start = np.asarray(flows.x0)
    if not (paths.fine and paths.coarse):
        return np.array([start, start]), None
    outward = [
        -INWARD[..., None, None] * p.states.swapaxes(0, 1) for p in (paths.fine, paths.coarse)
    ]
    least, free = (-INWARD * start)[..., None, None], np.isinf(flows.domain.bounds)
    both = np.minimum(outward[0][:, :, ::2], outward[1])
    both = np.where(free[..., None, None] & np.isfinite(both), both, least)
    rank = int(NormalDist().cdf(_SEEN) * both.shape[-1])
    seen = np.partition(both, rank)[..., rank].max(axis=2)
    # Under a superlinear noise a few of Euler's paths explode, to wholly different sizes.
    further = np.maximum(outward[0][:, :, ::2], outward[1])
    both = np.where(further - least <= _ALIKE * (both - least), both, least)
    return -INWARD * seen, (-INWARD[..., None] * both.max(axis=2)).swapaxes(1, 2)


def explored(
    flows: SdeFlows, maturity: Array, breaks: np.ndarray, pilot: Pilot | None
) -> Exploration:
    if pilot is None:
        given = flows.numbers, maturity * _shares(_STEPS[0]), jnp.tile(flows.x0, (2, 1))
        return _explored(flows.equation, *jax.lax.stop_gradient(given))
    seen, visited = _visited(flows, pilot)
    for steps in _STEPS:
        times = np.union1d(maturity * _shares(steps), breaks)
        room = 2 ** int(np.ceil(np.log2(len(times))))  # so that few lengths compile
        found = jax.device_get(
            _explored(
                flows.equation, flows.numbers, np.pad(times, (0, room - len(times)), "edge"), seen
            )
        )
        if not found.failed[RADII <= _LIKELY].any():
            break
    return found._replace(visited=visited)


class SdeSurvey(Survey):
    farthest = RADII[-1]  # pushes may fall short, which only a lattice that goes further shows

    def __init__(self, found: Exploration, sparsity: Sparsity) -> None:
        self.volatilities = {k for noise in sparsity for k in noise[0] or ()} - {0}
        self.tangled = any(sum(len(r or ()) > 1 for r in reads) > 1 for reads in sparsity)
        self.frame = scales = found.scales
        self._found = found
        super().__init__(**scales._asdict(), extremes=found.extremes, quartiles=found.quartiles)

    def _radii(self, reach: Sequence[float]) -> list[float]:
        return [r * (1 if i in self.volatilities else _BEYOND) for i, r in enumerate(reach)]

    def escaping(self, reach: Sequence[float]) -> float:
        if (visited := self._found.visited) is None:
            return super().escaping(reach)
        axes = zip(self._radii(reach), self._found.natural.transpose(2, 0, 1), strict=True)
        ends = np.array(
            [[np.interp(radius, RADII, side) for side in both] for radius, both in axes]
        )
        beyond = (visited[0] < ends[None, :, 0]) | (visited[1] > ends[None, :, 1])
        return max(super().escaping(reach), beyond.any(axis=1).mean())

    def extents(self, reach: Sequence[float]) -> list[Extent]:
        xp, extents = self.xp, []
        for i, radius in enumerate(self._radii(reach)):
            (low, high), reached = self.p.extremes[:, :, i], self.p.reached[i]
            bottom, top = (xp.interp(radius, RADII, side) for side in (low, high))
            lower, centre, upper = self.p.quartiles[:, i]
            width = xp.maximum(xp.abs(upper - lower), _NARROWEST * (high[1] - low[1]))
            if i in self.volatilities:  # no kink crosses it, so even spacing is best
                width = (high[2] - low[2]) / 2
            # A mirror is exact only on an axis that is evenly spaced there.
            even = (reached > 0) & (self.p.exponent[i] == 0.5)
            centre, width = xp.where(even, 0.0, centre), xp.where(even, high[1], width)
            top, width = xp.where(reached > 1, np.pi / 2, top), xp.where(reached > 1, 1e3, width)
            extents.append(Extent(centre, width, xp.where(reached, 0.0, bottom), top, reached))
        return extents
