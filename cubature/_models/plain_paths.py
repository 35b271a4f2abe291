"""A few thousand plain paths, which show where an equation goes whatever a method makes of it.

They follow the Itô drift by the classical Runge-Kutta step, which unlike Euler's keeps an
oscillator's amplitude, and take Euler's step for the noise. So they share nothing with the flows,
the survey's pushes or the lattice, and can contradict them.
"""

from functools import cached_property
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._core.types import State
from cubature._graph.expression import TIME
from cubature._graph.graph import Landscape
from cubature._models.base import Model
from cubature._models.survey import SamplePaths
from trees import widen

# So many paths tell a mean to 2% of its spread, and the law out to 2.5 deviations.
_PATHS = 2048
# With more coordinates or noises than this, the paths get fewer in proportion.
_WIDE = 16
# The steps lie between these. An equation that needs more has no plain paths.
_FEWEST = 32
_MOST = 4096
# With so many steps for each of the drift's time scales, a radian keeps its length to 1e-5.
_PER_RATE = 4
# The steps grow at most so much from one try to the next, since a try that blew up tells no rate.
_GROWTH = 8
# One call of compiled code takes so many steps.
_BLOCK = 16
# NumPy takes so many steps sooner than XLA compiles them.
_BRIEF = 256
# The drift's rate is read at these shares of the maturity.
_LATE = np.array([0.5, 0.75, 0.99])
# The paths tell the law at these normal scores, a unit apart for every other one.
_KNOTS = np.linspace(-2.5, 2.5, 11)
# Under 1e-9 of a normal law lies beyond these.
SCORES = np.linspace(-6, 6, 97)
# These are the time and the weight of each stage of the classical Runge-Kutta step.
_STAGES = np.array([[0, 1], [0.5, 2], [0.5, 2], [1, 1]]) / [1, 6]


@kernel(nested=False)
def _block(model: Model, y: State, times: Array, dw: Array) -> tuple[State, Array]:
    def step(y: State, given: tuple[Array, ...]) -> tuple[State, Array]:
        t, h, dw = given
        chart = model.during(t, t + h).ito()

        def stage(carry: tuple[State, State], row: Array) -> tuple[tuple[State, State], None]:
            last_slope, total = carry
            share, weight = row
            point = tuple(a + share * k for a, k in zip(y, last_slope, strict=True))
            slope = widen(chart.increment(t + share * h, point, h, 0 * dw), dw.shape[1])
            total = tuple(a + weight * k for a, k in zip(total, slope, strict=True))
            return (slope, total), None

        # The first stage takes none of the last slope, so y itself may stand in for that.
        (_, drifted), _ = jax.lax.scan(stage, (y, y), _STAGES)
        shock = chart.increment(t + h / 2, y, 0.0, dw)
        moved = chart.constrain(tuple(map(jnp.add, drifted, shock)))
        return moved, chart.natural(moved)

    return jax.lax.scan(step, y, (times[:-1], jnp.diff(times), dw))


@kernel(nested=False)
def _start(model: Model) -> tuple[State, Array]:
    return model.ito().start(), model.start()


def _drift_slopes(model: Model, point: Array) -> Array:
    return jax.jacfwd(model.drift, 1)(point[0], point[1:])


def quantiles(values: Float[np.ndarray, " paths"]) -> np.ndarray:
    """Those of the normal `SCORES`, and far beyond what the paths themselves show.

    The tails go on in a straight line: in the logarithm, if the law is nearer to normal in that.
    """
    knots = np.sort(values)[[int(NormalDist().cdf(z) * len(values)) for z in _KNOTS]]

    def extended(y: np.ndarray) -> np.ndarray:
        below = np.minimum(SCORES - _KNOTS[0], 0) * (y[2] - y[0])
        above = np.maximum(SCORES - _KNOTS[-1], 0) * (y[-1] - y[-3])
        return np.interp(SCORES, _KNOTS, y) + below + above

    def straightness(y: np.ndarray) -> float:
        return float(np.corrcoef(y, _KNOTS)[0, 1])

    with np.errstate(all="ignore"):
        sign = np.sign(knots[0])
        logs = sign * np.log(sign * knots)
        if straightness(logs) > straightness(knots):
            return sign * np.exp(sign * extended(logs))
        return extended(knots)


class PlainPaths:
    """Of one model with known numbers, until one maturity. Each part is made when first read."""

    def __init__(self, model: Model, maturity: float) -> None:
        self.model = model
        self.maturity = maturity
        self.count = _PATHS * _WIDE // max(len(model.names), model.noises, _WIDE)

    def _followed(self, times: np.ndarray, dw: np.ndarray) -> SamplePaths:
        # Steps of no length fill the last block.
        spare = -len(dw) % _BLOCK
        padded = np.pad(times, (0, spare), "edge")
        dw = np.pad(dw, ((0, spare), (0, 0), (0, 0)))
        y, first = jax.device_get(_start(self.model, small=True))
        y = tuple(np.repeat(a, self.count, axis=1) for a in y)
        parts = []
        for k in range(0, len(dw), _BLOCK):
            some = padded[k : k + _BLOCK + 1], dw[k : k + _BLOCK]
            y, seen = _block(self.model, y, *some, small=len(dw) <= _BRIEF)
            parts.append(seen)
        states = np.concatenate([np.tile(first[None, :, None], self.count), *parts])
        return SamplePaths(times, states[: len(times)])

    def _rate(self, paths: SamplePaths) -> float:
        """The drift's fastest, at the middle of the paths. NaN if most of them blew up."""
        late = np.searchsorted(paths.times, _LATE * self.maturity)
        middle = np.sort(paths.states[late], axis=-1)[..., self.count // 2]
        if not np.isfinite(middle).all():
            return np.nan
        times = (paths.times[late - 1] + paths.times[late]) / 2
        size = middle.shape[1]
        function = Landscape.of(_drift_slopes, self.model, [TIME, *range(size)])
        slopes = function.values(np.column_stack([times, middle])).reshape(-1, size, size)
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0)))
        return float(np.median(rates.max(axis=1)))

    @cached_property
    def _settled(self) -> tuple[SamplePaths | None, np.ndarray, float]:
        """Paths with enough steps for the drift's rate, their increments, and that rate."""
        breaks = self.model.breaks(self.maturity, resolve=True)
        steps = _FEWEST
        while True:
            ends = np.union1d(np.linspace(0, self.maturity, steps // 2 + 1), breaks)
            times = np.interp(np.arange(2 * len(ends) - 1) / 2, np.arange(len(ends)), ends)
            if len(times) > 2 * _MOST:
                return None, times, np.nan
            shape = len(times) - 1, self.model.noises, self.count
            dw = _normals(shape) * np.sqrt(np.diff(times))[:, None, None]
            paths = self._followed(times, dw)
            rate = self._rate(paths)
            needed = _PER_RATE * rate * self.maturity
            if needed <= steps or steps == _MOST:
                # At the most steps, one for each of the drift's time scales has to do.
                is_resolved = needed <= _PER_RATE * steps
                return (paths if is_resolved else None), dw, rate
            steps = int(np.nanmin([2 ** np.ceil(np.log2(needed)), _GROWTH * steps, _MOST]))

    @property
    def fine(self) -> SamplePaths | None:
        """None if the drift is too stiff for them, or the equation explodes."""
        return self._settled[0]

    @cached_property
    def coarse(self) -> SamplePaths | None:
        """The same Brownian paths in half as many steps, which shows what the steps leave."""
        fine, dw, _ = self._settled
        return fine and self._followed(fine.times[::2], dw[::2] + dw[1::2])

    @cached_property
    def reach(self) -> Float[np.ndarray, "2 n"] | None:
        """The low ends and the high ones of a box that the law hardly ever leaves."""
        if self.fine is None:
            return None
        some = self.fine.states[np.linspace(0, len(self.fine.times) - 1, _FEWEST + 1).astype(int)]
        ends = np.array([[quantiles(row)[[0, -1]] for row in states] for states in some])
        low = np.nan_to_num(ends[..., 0].min(axis=0), nan=-np.inf)
        high = np.nan_to_num(ends[..., 1].max(axis=0), nan=np.inf)
        return np.array([low, high])

    @cached_property
    def stiffness(self) -> float:
        """The drift's fastest rate of growth, decay or rotation: late on, or else at the start."""
        if np.isfinite(rate := self._settled[2]):
            return rate
        still = np.tile(np.asarray(self.model.start())[None, :, None], (2, 1, self.count))
        return self._rate(SamplePaths(np.array([0, self.maturity]), still))


def _normals(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)
