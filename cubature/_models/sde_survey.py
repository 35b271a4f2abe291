"""Find where an equation's paths go, so that a lattice can be laid over them.

A state that lies R standard deviations out is reached most cheaply by pushing the Brownian motion
steadily, with an energy of R^2 / 2. So the equation is solved under such pushes, in many
directions and over several spans of time, and the axes are fitted to the extremes.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.special import exprel, logrel
from cubature._models.factors import WIDTH, Span
from cubature._models.sde_flows import per_path

if TYPE_CHECKING:
    from cubature._models.sde import SDE

_RADII = np.array([0.0, 1.0, 4.0, 5.0, 6.0])  # the centre, the width, and three to extrapolate
# When the push acts, in shares of the maturity. Mean reversion forgets all but a short, late one.
_PUSHES = np.array([[0, 1], [0, 1 / 4], [3 / 4, 1], [0, 1 / 16], [15 / 16, 1], [63 / 64, 1]])
_STEPS = 128
_DIRECTIONS = 16  # in two dimensions, an extreme is then missed by 2% at most
_GROWTH = 1e30  # times the initial state; a path that goes further has exploded
_NEAREST_POLE = 1e-3  # of its distance from the centre: how close an axis crowds toward a boundary
_LEAST_WIDTH = 1e-9  # of a coordinate that stands still, relative to its size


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

    def step(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        x, before, low, high = carry
        share = (k + 0.5) / _STEPS
        after = x + per_path(
            partial(change, share * maturity), x, push * ((begin < share) & (share < end))[None]
        )
        # Outside the domain the coefficients are NaN. Then the last step is undone and halved.
        sound = (jnp.abs(after) < _GROWTH * (1 + jnp.abs(start[:, None]))).all(axis=0)[None]
        low, high = (
            jnp.where(sound, jnp.minimum(low, x), low),
            jnp.where(sound, jnp.maximum(high, x), high),
        )
        return (
            jnp.where(sound, after, (x + before) / 2),
            jnp.where(sound, x, before),
            low,
            high,
        ), None

    x = jnp.tile(start[:, None], (1, push.shape[1]))
    _, _, low, high = jax.lax.scan(step, (x, x, x, x), jnp.arange(_STEPS + 1))[0]
    low, high = (a.reshape(len(start), len(_RADII), -1) for a in (low, high))
    return jnp.stack([jax.lax.cummin(low.min(axis=2).T), jax.lax.cummax(high.max(axis=2).T)])


class Survey(NamedTuple):
    """The axis y = [log(1 + a d) - log(1 - b d)] / (a + b) of a coordinate, with d = x - centre.

    Its poles lie where the extremes pile up: a lognormal gets a log axis, and a process in an
    interval gets atanh. With no poles, y = d.
    """

    centre: Array
    a: Array
    b: Array
    extremes: Array  # in y

    @classmethod
    def of(cls, model: "SDE", maturity: Array) -> "Survey":
        extremes = _extremes(model, maturity)
        centre = extremes[:, 0].mean(axis=0)
        least = _LEAST_WIDTH * jnp.where(centre == 0, 1.0, jnp.abs(centre))
        distance = jnp.abs(extremes - centre[None, None]) + least[None, None] * (
            1 + _RADII[None, :, None]
        )
        # Aitken's extrapolation of the last three: one over the distance at which they end.
        earlier, later = jnp.diff(distance[:, -3:], axis=1).transpose(1, 0, 2)
        slowing = jnp.maximum(earlier - later, 0) + 1e-300 * (later <= 1e-6 * distance[:, -1])
        gap = jnp.maximum(
            later**2 / jnp.where(slowing > 0, slowing, 1.0), _NEAREST_POLE * distance[:, -1]
        )
        a, b = jnp.where(slowing > 0, 1 / (distance[:, -1] + gap), 0.0)
        bare = cls(centre, a, b, extremes)
        signed = centre[None, None] + distance * np.array([-1, 1])[:, None, None]
        return cls(centre, a, b, jax.vmap(jax.vmap(lambda x: bare.place(x[:, None])[:, 0]))(signed))

    def of_axis(self, i: int) -> "Survey":
        return Survey(self.centre[i], self.a[i], self.b[i], self.extremes)

    def _parts(self) -> tuple[Array, ...]:
        return tuple(p[:, None] if p.ndim else p for p in (self.centre, self.a, self.b))

    def place(self, x: Array) -> Array:
        centre, a, b = self._parts()
        d = x - centre
        # A scheme that knows no lattice may step beyond a pole.
        d = jnp.where(
            a * d <= -1,
            -(1 - 1e-12) / (a + 1e-300),
            jnp.where(b * d >= 1, (1 - 1e-12) / (b + 1e-300), d),
        )
        ratio = d / (1 - b * d)
        return ratio * logrel((a + b) * ratio)

    def natural(self, y: Array) -> Array:
        centre, a, b = self._parts()
        grown = y * exprel((a + b) * y)
        return centre + grown / (1 + b * grown)

    def spans(self, reach: Array) -> Span:
        """The spans of all axes at once."""
        low, high = self.extremes[:, -1] + (reach - _RADII[-1])[None] * (
            self.extremes[:, -1] - self.extremes[:, -2]
        )
        near = self.extremes[:, 1]
        width = 1.5 * WIDTH * (near[1] - near[0]) / 2  # a little wide, since the pushes are few
        return Span(near.mean(axis=0), width, jnp.minimum(low, near[0]), jnp.maximum(high, near[1]))
