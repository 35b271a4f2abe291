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
from jaxtyping import Array, Bool, Float

from cubature._core.compilation import kernel
from cubature._core.types import Numbers
from cubature._graph.per_path import per_path
from cubature._models.sde.boundaries.domain import INWARD
from cubature._models.sde.flows import solver
from cubature._models.sde.flows.fields import SdeFlows
from cubature._models.sde.flows.solver import DRIFT, Accuracy
from cubature._models.sde.lattice.scales import RADII, Scales, fitted
from cubature._models.sde.structure import Sparsity
from cubature._models.survey import Extent, Pilot, SamplePaths, Survey

# Distances are signed by this, so that further out is larger at both ends.
_OUTWARD = -INWARD

# A path within this radius has a chance that eight digits would show.
_LIKELY = 6.0

# These are the spans of time in which a push acts, in shares of the maturity. Mean reversion
# forgets all but a short, late one.
_SPANS = np.array([[0, 1], [0, 1 / 4], [3 / 4, 1], [0, 1 / 16], [15 / 16, 1]])

# Further late pushes last for these shares, down to the memory of the stiffest drift.
_BRIEF = 4.0 ** -np.arange(3, 8)

# Some pushes add this much of a gentle one, which leads over a barrier before their late burst.
_LEAD = 0.4

# With this many directions in two dimensions, an extreme is missed by 8% at most.
_DIRECTIONS = 8

# This lets a singular diffusion be inverted.
_RIDGE = 1e-6

# These are added to a divisor, and to a push whose square is one, where the noise is zero.
_TINY = 1e-300
_FAINTEST = 1e-100

# Pushes take the first number of steps. If a path fails they take the second, as it may be stiff.
_STEPS = (16, 1024)

# A step's coefficients are read this share of it away from its ends, where they may break.
_OFF_BREAK = 1e-6

# This is the solver's tolerance for its own estimate. It leaves four digits, which Aitken's
# extrapolation of the extremes needs.
_TOLERANCE = 1e-3

# A coordinate is not followed closely under this share of its start. One whose noise reaches an
# end is stiff there, so it has the second floor.
_FLOOR = 1e-3
_STIFF_FLOOR = 1.0

# So many of Euler's paths tell the bulk of the law to a tenth of its width. They take several
# steps in each step of the pushes, and are read at several shares of the maturity.
_EULER_PATHS = 128
_EULER_SUBSTEPS = 8
_READ_AT = np.array([0.25, 0.5, 0.75, 0.99])

# In case those paths all stop alike, an axis is as wide as this share of the range within one
# deviation at least.
_NARROWEST = 0.1

# An axis that is this wide, compared with its length of pi / 2, is evenly spaced.
_EVENLY = 1e3

# An unbounded payoff is spoilt some nodes in from an end, so axes go this many times the reach.
_BEYOND = 1.3

# The pilot's plain paths tell the law out to this many deviations.
_SEEN = 2.5

# If they get as far as pushes of this radius, a lattice would end too soon.
_OUTRUN = 3.5

# A plain path is not believed if it goes this many times as far as with the other length of step.
_ALIKE = 10.0


class _Pushed(NamedTuple):
    """The pushed paths now, their extremes so far, and whether each has failed."""

    x: Float[Array, "n paths"]
    low: Float[Array, "n paths"]
    high: Float[Array, "n paths"]
    failed: Bool[Array, " paths"]


def _directions(size: int) -> Float[np.ndarray, "size directions"]:
    """Unit vectors that are spread over the sphere, in opposite pairs."""
    if size == 1:
        return np.array([[1.0, -1.0]])
    if size == 2:
        angles = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        return np.array([np.cos(angles), np.sin(angles)])
    drawn = np.random.default_rng(0).standard_normal((size, 2 * _DIRECTIONS))
    half = np.hstack([np.eye(size)[:, :_DIRECTIONS], drawn / np.linalg.norm(drawn, axis=0)])
    return np.hstack([half, -half])


def _push_directions(diffusion: Float[Array, "n d"]) -> Float[Array, "d directions"]:
    """Fixed directions of the noises, and those that move the coordinates in fixed directions.

    Correlation can hide the second kind from the first.
    """
    size, noises = diffusion.shape
    if noises == 1:
        return jnp.asarray(_directions(1))
    rows = diffusion / (jnp.linalg.norm(diffusion, axis=1, keepdims=True) + _TINY)
    aimed = rows.T @ jnp.linalg.solve(rows @ rows.T + _RIDGE * np.eye(size), _directions(size))
    if noises > 2:
        # These move one coordinate each as far as it can go.
        aimed = jnp.hstack([aimed, rows.T, -rows.T])
    aimed /= jnp.linalg.norm(aimed, axis=0, keepdims=True) + _TINY
    return jnp.hstack([_directions(noises), aimed])


def _push_profiles(
    diffusions: Float[Array, "steps n d"], times: Array
) -> Float[Array, "steps profiles"]:
    """For each span of time, a push of unit energy that follows the noise's size."""
    lengths = jnp.diff(times)
    variances = (diffusions**2).sum(axis=2)
    strength = jnp.sqrt((variances / (lengths @ variances + _TINY)[None]).sum(axis=1))

    def of_unit_energy(pushes: Array) -> Array:
        return pushes / jnp.sqrt(lengths @ pushes**2)[None]

    begins = np.append(_SPANS[:, 0], 1 - _BRIEF)[None]
    ends = np.append(_SPANS[:, 1], np.ones(len(_BRIEF)))[None]
    share = _middles(times)[:, None] / times[-1]
    acts = (begins < share) & (share < ends)
    steady = of_unit_energy(jnp.where(acts, strength[:, None] + _FAINTEST, 0.0))

    gentle = steady[:, :1]
    bursts = steady[:, len(_SPANS) - 1 : -1]
    return jnp.hstack([steady, of_unit_energy(_LEAD * gentle + bursts)])


def _middles(times: Array) -> Array:
    return (times[1:] + times[:-1]) / 2


def _pushed_extremes(
    flows: SdeFlows, times: Array
) -> tuple[Float[Array, "ends radii n"], Bool[Array, " radii"]]:
    """The extremes within each of the `RADII`, and whether a path of that radius failed."""
    domain = flows.domain
    start = jnp.asarray(flows.x0)
    diffusions = jax.vmap(flows.diffusion_at, (0, None))(_middles(times), start)
    directions = _push_directions(diffusions[0])
    profiles = _push_profiles(diffusions, times)
    floor = jnp.where(domain.accessible.max(axis=0), _STIFF_FLOOR, _FLOOR)
    least = (floor * jnp.where(start == 0, _FLOOR, jnp.abs(start)))[:, None]

    def field(t: Array, x: Array, push: Array) -> Array:
        drift = flows.drift_at(t, x, ito=False)
        # Where that points outwards, it would hold a path that the process lets go.
        if any(domain.may_cross):
            drift = jnp.where(domain.crossed.any(), flows.drift_at(t, x, ito=True), drift)
        return drift + (flows.diffusion_at(t, x) * push[None]).sum(axis=1)

    def step(paths: _Pushed, row: tuple[Array, Array, Array]) -> tuple[_Pushed, None]:
        """There is a path for each radius, profile and direction, in that order."""
        t, h, strengths = row
        sizes = RADII[:, None] * strengths[None]
        push = (directions[:, None, None] * sizes[None, :, :, None]).reshape(len(directions), -1)

        def velocity(s: Array, x: Array) -> Array:
            return h * per_path(field, t + h * jnp.clip(s, _OFF_BREAK, 1 - _OFF_BREAK), x, push)

        accuracy = Accuracy(_TOLERANCE, jnp.abs(paths.x) / 10 + least)
        wanted = ~paths.failed & (h > 0)
        x = solver.follow(domain, velocity, paths.x, DRIFT, accuracy, wanted, reversible=False)
        failed = paths.failed | jnp.isnan(x).any(axis=0)
        x = jnp.where(failed[None], paths.x, x)
        return _Pushed(x, jnp.minimum(paths.low, x), jnp.maximum(paths.high, x), failed), None

    def follow(group: Float[Array, "steps profiles"]) -> _Pushed:
        count = len(RADII) * group.shape[1] * directions.shape[1]
        x = jnp.tile(start[:, None], (1, count))
        first = _Pushed(x, low=x, high=x, failed=jnp.zeros(count, bool))
        last, _ = jax.lax.scan(step, first, (times[:-1], jnp.diff(times), group))
        return last

    # A brief, hard push takes many short steps, for which the other profiles need not wait. With
    # few directions, though, one profile alone has too few paths to be worth a loop.
    one_by_one = directions.shape[1] >= _DIRECTIONS
    last = jax.lax.map(follow, profiles.T[:, :, None] if one_by_one else profiles[None])

    def by_radius(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], len(RADII), -1)

    low = jax.lax.cummin(by_radius(last.low).min(axis=(0, 3)).T)
    high = jax.lax.cummax(by_radius(last.high).max(axis=(0, 3)).T)
    return jnp.stack([low, high]), by_radius(last.failed).any(axis=(0, 2))


def _quartiles(flows: SdeFlows, times: Array) -> Float[Array, "3 n"]:
    """Those of some of Euler's paths. Pushes cannot see a peak, as where a volatility dies."""
    starts = jnp.linspace(times[:-1], times[1:], _EULER_SUBSTEPS, endpoint=False, axis=1).ravel()
    lengths = jnp.diff(starts, append=times[-1])
    shape = (len(starts), flows.equation.noises, _EULER_PATHS)
    normals = jnp.asarray(np.random.default_rng(0).standard_normal(shape, np.float32))

    def step(x: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, h, z = row
        (change,) = flows.increment(t + h / 2, (x,), h, jnp.sqrt(h) * z)
        moved = x + change
        return moved, moved

    first = jnp.tile(flows.x0[:, None], (1, _EULER_PATHS))
    _, states = jax.lax.scan(step, first, (starts, lengths, normals))
    read = states[jnp.searchsorted(starts, times[-1] * _READ_AT) - 1].swapaxes(0, 1)
    return jnp.quantile(read.reshape(len(read), -1), np.array([0.25, 0.5, 0.75]), axis=1)


def _widened(extremes: Float[Array, "ends radii n"], seen: Float[Array, "ends n"]) -> Array:
    """Where plain paths were `seen` to outrun the pushes, their distance grows with the radius."""
    pushed = _OUTWARD[..., None] * extremes
    unpushed = pushed[:, :1]
    plain = (_OUTWARD * seen)[:, None]
    share = (_OUTRUN - RADII[1]) / (RADII[2] - RADII[1])
    outrun = plain > (1 - share) * pushed[:, 1:2] + share * pushed[:, 2:3]
    assumed = unpushed + (plain - unpushed) * (RADII / _SEEN)[None, :, None]
    return _OUTWARD[..., None] * jnp.where(outrun, jnp.maximum(pushed, assumed), pushed)


def _noise_growth(
    flows: SdeFlows, maturity: Array, extremes: Float[Array, "ends radii n"]
) -> Float[Array, "ends n"]:
    """The factor on each coordinate's noise, from its usual place to its far ends."""

    def largest_noise(places: Array) -> Array:
        """That of each coordinate over time, when it alone has left the start for its place."""
        points = jnp.where(np.eye(len(places), dtype=bool), places[None], flows.x0[None])
        at_points = jax.vmap(flows.diffusion_at, (None, 0))
        diffusions = jax.vmap(at_points, (0, None))(maturity * _READ_AT, points)
        return jnp.diagonal(jnp.linalg.norm(diffusions, axis=-1).max(axis=0))

    far = jax.vmap(largest_noise)(extremes[:, 4])
    usual = largest_noise(extremes[:, 1].mean(axis=0))
    return far / (usual[None] + _TINY)


class Exploration(NamedTuple):
    """What the pushes and the plain paths found.

    The `extremes` and the `quartiles` lie on the axes of the `scales`. `natural` holds the extremes
    of the state itself, and `visited` those of each of the pilot's paths.
    """

    scales: Scales
    extremes: Float[Numbers, "ends radii n"]
    quartiles: Float[Numbers, "3 n"]
    failed: Bool[Numbers, " radii"]
    natural: Float[Numbers, "ends radii n"]
    visited: Float[np.ndarray, "ends paths n"] | None = None

    def exploding_radii(self) -> np.ndarray:
        """The radii of the paths that failed, and that may well occur."""
        return RADII[np.asarray(self.failed) & (RADII <= _LIKELY)]

    def require_no_explosion(self, cause: Callable[[], str]) -> None:
        radii = self.exploding_radii()
        if radii.size:
            raise ValueError(
                "the solution blew up: before the maturity the state becomes infinite or NaN, on "
                f"Brownian paths that lie at most {max(radii[0], 2):.0f} standard deviations out. "
                + (cause() or "Check the drift's sign, or shorten the maturity.")
            )


@kernel()
def _explored(flows: SdeFlows, times: Array, seen: Float[Array, "ends n"]) -> Exploration:
    extremes, failed = _pushed_extremes(flows, times)
    extremes = _widened(extremes, seen)
    growth = _noise_growth(flows, times[-1], extremes)
    scales, extremes = fitted(extremes, flows.domain, growth, failed.any())

    place = jax.vmap(lambda x: scales.place(x, any(flows.domain.may_reach)))
    on_axes = jnp.sort(jax.vmap(place)(extremes), axis=0)
    # If a path that may well occur explodes, so does the equation, and no lattice may hide it.
    on_axes = jnp.where(failed[RADII <= _LIKELY].any(), jnp.nan, on_axes)

    # Euler's paths leave the extremes only where the drift is too stiff for them. Then the range
    # within one deviation stands for the quartiles.
    quartiles = _quartiles(flows, times)
    sound = (extremes[0, 2] <= quartiles[0]) & (quartiles[2] <= extremes[1, 2])
    usual = jnp.linspace(on_axes[0, 1], on_axes[1, 1], 3)
    quartiles = jnp.where(sound[None], place(quartiles), usual)
    return Exploration(scales, on_axes, quartiles, failed, natural=extremes)


def _visited(
    flows: SdeFlows, pilot: Pilot
) -> tuple[Float[np.ndarray, "ends n"], Float[np.ndarray, "ends paths n"] | None]:
    """How far the plain paths get at `_SEEN` deviations, and how far each of them does.

    Euler's step overshoots toward a bound, so that side is left out. So is whatever its coarser
    steps do not confirm.
    """
    start = np.asarray(flows.x0)
    if pilot.fine is None or pilot.coarse is None:
        return np.array([start, start]), None

    def outward(paths: SamplePaths) -> Float[np.ndarray, "ends n times paths"]:
        return _OUTWARD[..., None, None] * paths.states.swapaxes(0, 1)

    fine = outward(pilot.fine)[:, :, ::2]
    coarse = outward(pilot.coarse)
    at_start = (_OUTWARD * start)[..., None, None]
    unbounded = np.isinf(flows.domain.bounds)[..., None, None]
    nearer = np.minimum(fine, coarse)
    nearer = np.where(unbounded & np.isfinite(nearer), nearer, at_start)
    rank = int(NormalDist().cdf(_SEEN) * nearer.shape[-1])
    seen = np.partition(nearer, rank)[..., rank].max(axis=2)

    # Under a superlinear noise a few of Euler's paths explode, to wholly different sizes.
    believed = np.maximum(fine, coarse) - at_start <= _ALIKE * (nearer - at_start)
    furthest = np.where(believed, nearer, at_start).max(axis=2)
    return _OUTWARD * seen, (_OUTWARD[..., None] * furthest).swapaxes(1, 2)


def _shares(steps: int) -> np.ndarray:
    """The pushes' grid in shares of the maturity, with the starts of the brief ones."""
    return np.union1d(np.linspace(0, 1, steps + 1), 1 - _BRIEF)


def explored(
    flows: SdeFlows, maturity: Array, breaks: np.ndarray, pilot: Pilot | None
) -> Exploration:
    """Without a `pilot` the numbers may be traced, so the pushes are tried once and alone."""
    # The pushes read only the coefficients, so one program serves whichever flows were found.
    flows = SdeFlows(flows.equation, flows.x0, flows.params, flows.domain, reversible=False)
    if pilot is None:
        flows = jax.lax.stop_gradient(flows)
        times = jax.lax.stop_gradient(maturity * _shares(_STEPS[0]))
        return _explored(flows, times, jnp.tile(flows.x0, (2, 1)))

    seen, visited = _visited(flows, pilot)
    for steps in _STEPS:
        grid = np.union1d(maturity * _shares(steps), breaks)
        # Steps of length zero fill the grid up to a power of two, so that few lengths compile.
        room = 2 ** int(np.ceil(np.log2(len(grid))))
        grid = np.pad(grid, (0, room - len(grid)), "edge")
        found = jax.device_get(_explored(flows, grid, seen))
        if not found.exploding_radii().size:
            break
    return found._replace(visited=visited)


class SdeSurvey(Survey):
    """Axes that are fitted to an `Exploration`. Its frame is their `Scales`."""

    # Pushes may fall short, which only a lattice that goes further shows.
    farthest = RADII[-1]

    def __init__(self, found: Exploration, sparsity: Sparsity) -> None:
        super().__init__(
            extremes=found.extremes,
            quartiles=found.quartiles,
            reached=found.scales.reached,
            exponent=found.scales.exponent,
        )
        self._found = found
        self.frame = found.scales
        # The volatilities are the other coordinates that the first one's noise reads.
        self._volatilities = {k for noise in sparsity for k in noise[0] or ()} - {0}
        for noise in sparsity:
            reading_several = [reads for reads in noise if reads and len(reads) > 1]
            if len(reading_several) > 1:
                self.tangled = True

    def _radii(self, reach: Sequence[float]) -> list[float]:
        return [r if i in self._volatilities else r * _BEYOND for i, r in enumerate(reach)]

    def escaping(self, reach: Sequence[float]) -> float:
        """The Gaussian share, or that of the pilot's paths if more of them get there."""
        gaussian = super().escaping(reach)
        if self._found.visited is None:
            return gaussian
        lowest, highest = self._found.visited
        escapes = np.zeros(len(lowest), bool)
        for i, radius in enumerate(self._radii(reach)):
            low, high = (np.interp(radius, RADII, side) for side in self._found.natural[:, :, i])
            escapes |= (lowest[:, i] < low) | (highest[:, i] > high)
        return max(gaussian, escapes.mean())

    def extents(self, reach: Sequence[float]) -> list[Extent]:
        return [self._extent(i, radius) for i, radius in enumerate(self._radii(reach))]

    def _extent(self, i: int, radius: float) -> Extent:
        xp = self.xp
        lows, highs = self.p.extremes[:, :, i]
        lower, centre, upper = self.p.quartiles[:, i]
        if i in self._volatilities:
            # No kink crosses this axis, so even spacing is best.
            width = (highs[2] - lows[2]) / 2
        else:
            width = xp.maximum(xp.abs(upper - lower), _NARROWEST * (highs[1] - lows[1]))

        # An end that paths reach lies at 0 on the axis, and a second one at pi / 2.
        ends_reached = self.p.reached[i]
        low = xp.where(ends_reached > 0, 0.0, xp.interp(radius, RADII, lows))
        high = xp.where(ends_reached > 1, np.pi / 2, xp.interp(radius, RADII, highs))

        # A mirror is exact only on an axis that is evenly spaced there.
        even = (ends_reached > 0) & (self.p.exponent[i] == 0.5)
        centre = xp.where(even, 0.0, centre)
        width = xp.where(even, highs[1], width)
        width = xp.where(ends_reached > 1, _EVENLY, width)
        return Extent(centre, width, low, high, mirrored=ends_reached)
