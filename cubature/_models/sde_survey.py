"""Find where an equation's paths go, so that a lattice can be laid over them.

A state that lies R standard deviations out is reached most cheaply by pushing the Brownian motion
steadily, with an energy of R^2 / 2. So the equation is solved under such pushes, in many
directions and over several spans of time, and the axes are fitted to the extremes.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._core.special import exprel, logrel
from cubature._core.tracing import frozen
from cubature._models.sde_flows import per_path
from cubature._models.surveys import WIDTH, Span, Survey

if TYPE_CHECKING:
    from cubature._models.sde import SDE

_RADII = np.array([0.0, 1.0, 4.0, 5.0, 6.0, 8.5])  # the centre, the width, the poles and the end
# When the push acts, in shares of the maturity. Mean reversion forgets all but a short, late one.
_PUSHES = np.array([[0, 1], [0, 1 / 4], [3 / 4, 1], [0, 1 / 16], [15 / 16, 1], [63 / 64, 1]])
_STEPS = 128
_DIRECTIONS = 16  # in two dimensions, an extreme is then missed by 2% at most
_GROWTH = 1e30  # times the initial state; a path that goes further has exploded
_NEAREST_POLE = 1e-3  # of its distance from the centre: how close an axis crowds toward a boundary
_LEAST_WIDTH = 1e-9  # of a coordinate that stands still, relative to its size


class _Paths(NamedTuple):
    x: Array
    before: Array
    low: Array
    high: Array
    exploded: Array


def _directions(noises: int) -> Float[np.ndarray, "noises directions"]:
    if noises == 2:
        angles = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        return np.array([np.cos(angles), np.sin(angles)])
    drawn = np.random.default_rng(0).standard_normal((noises, _DIRECTIONS * (noises > 1)))
    half = np.hstack([np.eye(noises)[:, :_DIRECTIONS], drawn / np.linalg.norm(drawn, axis=0)])
    return np.hstack([half, -half])


def _extremes(model: "SDE", maturity: Array) -> Float[Array, "ends radii n"]:
    """The lowest and the highest value of each coordinate, under the pushes of each size."""
    flows, start, h = model.flows(), model.start(), maturity / _STEPS
    # Besides fixed directions, those that move each coordinate most at the start.
    rows = flows.diffusion_at(0.0, start).T
    rows = rows / (jnp.linalg.norm(rows, axis=0, keepdims=True) + 1e-300)
    lines = jnp.hstack([_directions(model.noises), *[rows, -rows] * (model.noises > 2)])
    size = _RADII[:, None] / np.sqrt(np.diff(_PUSHES).T) / jnp.sqrt(maturity)
    push = (lines[:, None, None] * size[None, :, :, None]).reshape(model.noises, -1)
    begin, end = (np.tile(np.repeat(p, lines.shape[1]), len(_RADII)) for p in _PUSHES.T)

    def change(t: Array, x: Array, push: Array) -> Array:
        """Exact where the field is linear in each coordinate, so stiff ones do no harm."""

        def field(x: Array) -> Array:
            return flows.drift_at(t, x, ito=False) + flows.diffusion_at(t, x) @ push

        return h * field(x) * exprel(h * jnp.diag(jax.jacfwd(field)(x)))

    def step(carry: _Paths, k: Array) -> tuple[_Paths, None]:
        x, share = carry.x, (k + 0.5) / _STEPS
        acting = push * ((begin < share) & (share < end))[None]
        after = x + per_path(partial(change, share * maturity), x, acting)
        # Outside the domain the coefficients are NaN. Then the last step is undone and halved.
        largest = _GROWTH * (1 + jnp.abs(start[:, None]))
        sound = (jnp.abs(after) < largest).all(axis=0)[None]
        return _Paths(
            jnp.where(sound, after, (x + carry.before) / 2),
            jnp.where(sound, x, carry.before),
            jnp.where(sound, jnp.minimum(carry.low, x), carry.low),
            jnp.where(sound, jnp.maximum(carry.high, x), carry.high),
            carry.exploded | (jnp.abs(after) >= largest).any(axis=0),
        ), None

    x = jnp.tile(start[:, None], (1, push.shape[1]))
    first = _Paths(x, x, x, x, jnp.zeros(push.shape[1], bool))
    *_, low, high, exploded = jax.lax.scan(step, first, jnp.arange(_STEPS + 1))[0]
    # If an everyday path explodes, so does the equation, and no lattice may pretend otherwise.
    low = jnp.where(exploded.reshape(len(_RADII), -1)[:2].any(), jnp.nan, low)
    low, high = (a.reshape(len(start), len(_RADII), -1) for a in (low, high))
    return jnp.stack([jax.lax.cummin(low.min(axis=2).T), jax.lax.cummax(high.max(axis=2).T)])


class Scales(NamedTuple):
    """The axis y = [log(1 + a d) - log(1 - b d)] / (a + b) of a coordinate, with d = x - centre.

    Its poles lie where the extremes pile up: a lognormal gets a log axis, and a process in an
    interval gets atanh. With no poles, y = d. No path goes beyond `low` and `high`.
    """

    centre: Array
    a: Array
    b: Array
    low: Array
    high: Array

    def place(self, x: Array) -> Array:
        d = jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x)) - self.centre
        ratio = d / (1 - self.b * d)
        return ratio * logrel((self.a + self.b) * ratio)

    def natural(self, y: Array) -> Array:
        grown = y * exprel((self.a + self.b) * y)
        return jnp.clip(self.centre + grown / (1 + self.b * grown), self.low, self.high)


@kernel()
def _surveyed(model: "SDE", maturity: Array) -> tuple[Scales, Float[Array, "ends radii n"]]:
    """The scales of all coordinates, and the extremes on their axes."""
    extremes = _extremes(model, maturity)
    centre = extremes[:, 0].mean(axis=0)
    least = _LEAST_WIDTH * jnp.where(centre == 0, 1.0, jnp.abs(centre))
    distance = jnp.abs(extremes - centre[None, None])
    still = distance[:, -1].sum(axis=0) < least
    distance += (still * least)[None, None] * (1 + _RADII[None, :, None])
    extremes = centre[None, None] + distance * np.array([-1, 1])[:, None, None]
    # Aitken's extrapolation tells where the extremes pile up, if they do.
    earlier, later = jnp.diff(distance[:, 2:5], axis=1).transpose(1, 0, 2)
    slowing = earlier - later + _NEAREST_POLE**2 * distance[:, 4]
    gap = later**2 / jnp.where(slowing > 0, slowing, 1.0)
    pole = jnp.maximum(distance[:, 4] + gap, (1 + _NEAREST_POLE) * distance[:, -1] + least[None])
    a, b = jnp.where(slowing > 0, 1 / pole, 0.0)
    scales = Scales(centre, a, b, extremes[0, -1], extremes[1, -1])
    return scales, jax.vmap(jax.vmap(scales.place))(extremes)


class SdeSurvey(Survey):
    def __init__(self, model: "SDE", maturity: Array) -> None:
        given = model, maturity
        self.findings, extremes = _surveyed(*(frozen(given) or jax.lax.stop_gradient(given)))
        super().__init__(extremes=extremes)

    def spans(self, reach: Sequence[float]) -> list[Span]:
        spans = []
        for i, radius in enumerate(reach):
            low, high = self.p.extremes[:, :, i]
            ends = (self.xp.interp(radius, _RADII, side) for side in (low, high))
            # A little wider than usual, since the bulk of the paths may move.
            spans.append(Span((low[1] + high[1]) / 2, 1.5 * WIDTH * (high[1] - low[1]) / 2, *ends))
        return spans
