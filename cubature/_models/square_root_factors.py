"""The square-root diffusion on a lattice, by its exact law's Gauss rule, and Heston's model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.special import exprel, root
from cubature._core.types import Scalar
from cubature._models.factors import SHORT, WIDTH, Factors, Move, Point, Span, Stage, horizon, moved
from cubature._models.square_root_step import MAX_NODES, Transition

if TYPE_CHECKING:
    from cubature._models.square_root import CIR, Heston

_NO_NOISE = 1e-8  # stands for xi = 0, where the law's Gauss rule has no scale
_NO_VARIANCE = 1e-20  # keeps the axes from collapsing where nothing moves
_MARGIN = 0.1  # of sqrt(v), so that the axis has a length even if v stands still
_EVEN = 1.0  # of the usual sqrt(v); nodes are evenly spaced up to there


def _variance_span(
    v0: Array, kappa: Array, theta: Array, xi: Array, t: Array, reach: Array
) -> Span:
    """sqrt(v) has the volatility xi / 2. Values are smooth in v, and so even in sqrt(v) at zero."""
    mean = theta + (v0 - theta) * jnp.exp(-kappa * t) + _NO_VARIANCE
    low, high = jnp.sqrt(jnp.minimum(v0, mean)), jnp.sqrt(jnp.maximum(v0, mean))
    spread = reach * xi / 2 * jnp.sqrt(horizon(kappa, t)) + _MARGIN * high
    touches = low - spread < _MARGIN * high
    bottom, centre = (
        jnp.where(touches, 0.0, low - spread),
        jnp.where(touches, 0.0, (low + high) / 2),
    )
    return Span(centre, _EVEN * high, bottom, high + spread, touches, rooted=True)


def _children(
    kappa: Array, theta: Array, xi: Array, v: Array, stage: Stage
) -> tuple[Array, Array, Array]:
    """The next v, its deviation from the mean over xi, and the weights."""
    xi = xi + _NO_NOISE * (xi < _NO_NOISE)
    law = Transition(kappa, theta, xi, v.reshape(1, -1), stage.length)
    deviation, weight = law.gauss_rule(min(len(stage.z), MAX_NODES))
    v, scaled, weight = (
        a.reshape(-1, *v.shape[1:]) for a in (law.mean + deviation, deviation / xi, weight)
    )
    return v, scaled, weight


class _Natural:
    def natural(self, y: Point, t: Scalar) -> Point:
        return y

    def place(self, x: Point, t: Scalar) -> Point:
        return x


class CirFactors(_Natural, Factors["CIR"]):
    count = 1
    spot_factors = 0  # its rule has a fixed size

    def spans(self, reach: Sequence[Array]) -> list[Span]:
        m = self.model
        return [_variance_span(m.r0, m.kappa, m.theta, m.sigma, self.maturity, reach[0])]

    def moves(self, factor: int, model: "CIR", stage: Stage, y: Point) -> list[Move]:
        rate, _, weight = _children(model.kappa, model.theta, model.sigma, y[0], stage)
        return [Move([rate], weight)]


class HestonFactors(Factors["Heston"]):
    """The axes are x = log(S / forward) and v. One factor moves x alone, and the other v and x.

    Given both ends of v, its integral over a step is about theta h + (v + v' - 2 theta) b, with
    b = tanh(kappa h / 2) / kappa, as for an Ornstein-Uhlenbeck bridge. So the variance's noise adds

        rho (1 + kappa b) (v' - E v') / xi

    to x, which stays finite as xi goes to zero. The rest of the move in x is Gaussian.
    """

    count = 2

    def __init__(self, model: "Heston", maturity: Array) -> None:
        super().__init__(model, maturity)
        self.unit = jax.lax.stop_gradient(model.spot)  # so delta needs only the first stencil

    def spans(self, reach: Sequence[Array]) -> list[Span]:
        m, t, short = self.model, self.maturity, reach[0] - SHORT
        total = m.theta * t + (m.v0 - m.theta) * horizon(m.kappa, t) + _NO_VARIANCE
        # Where the variance is likely to die out, x peaks near -rho w / xi and is about w / xi
        # wide, where w is all the variance that there is to lose.
        w = m.v0 + m.kappa * m.theta * t + _NO_VARIANCE
        dying = m.xi**2 * total / (m.xi**2 * total + w**2)
        peak = -m.rho * m.xi * w * total / (m.xi**2 * total + w**2) - (1 - dying) * total / 2
        core = jnp.sqrt(total * (1 - dying * (0.75 + 0.2 * m.rho**2) / (1 - 0.75 * (1 - dying))))
        # The tails fall exponentially, at the rates where moments explode.
        tail, far = m.xi / (m.kappa + jnp.pi / t) * short**2 / 2, short * jnp.sqrt(total)
        # A martingale exceeds e^L with a chance under e^-L, and below e^-L no payoff sees it.
        cap = reach[0] ** 2 / 2
        low = jnp.minimum(far + tail * (1 - m.rho) + total / 2, cap)
        high = jnp.minimum(far + tail * (1 + m.rho), cap)
        spot = Span(jnp.maximum(peak / 2, -low / 2), WIDTH * core, -low, high)
        return [spot, _variance_span(m.v0, m.kappa, m.theta, m.xi, t, reach[1])]

    def _unit(self, t: Scalar) -> Array:
        return self.unit * jnp.exp((self.model.rate - self.model.dividend) * t)

    def natural(self, y: Point, t: Scalar) -> Point:
        return [self._unit(t) * jnp.exp(y[0]), y[1]]

    def place(self, x: Point, t: Scalar) -> Point:
        return [jnp.log(x[0] / self._unit(t)), x[1]]

    def moves(self, factor: int, model: "Heston", stage: Stage, y: Point) -> list[Move]:
        m, h, (x, v) = model, stage.step, y
        bridge = h * exprel(-m.kappa * h) / (1 + jnp.exp(-m.kappa * h))
        if factor == 0:
            integral = m.theta * h / 2 + (v - m.theta) * bridge
            own = root((1 - m.rho**2 * 2 * bridge / h) * integral)
            return [moved(y, {0: x + (own * stage.z - integral / 2)}, stage.weight)]
        v, deviation, weight = _children(m.kappa, m.theta, m.xi, v, stage)
        return [Move([x + m.rho * (1 + m.kappa * bridge) * deviation, v], weight)]

    def forward(self, t: Scalar) -> tuple[Scalar, Scalar]:
        return self.model.spot * jnp.exp((self.model.rate - self.model.dividend) * t), 1.0
