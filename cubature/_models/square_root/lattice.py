"""The square-root diffusion and Heston's model on a lattice: where their paths go, and the factors.

The variance moves by the Gauss rule of its exact law.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.special import exprel, log, root
from cubature._core.types import Scalar
from cubature._models.factors import Factors, Move, Point, Stage, moved, own_share
from cubature._models.parameters import Parameters, forward_price, log_growth
from cubature._models.survey import MARGIN, WIDTH, Extent, Survey, shortened
from cubature._models.transition import MAX_NODES, Transition

# This much variance keeps the axes from collapsing where nothing moves.
_NO_VARIANCE = 1e-20

# This stands for xi = 0, where the law's Gauss rule has no scale.
_NO_NOISE = 1e-8

# The law's peak moves out from zero, and most of the way late. Nodes crowd at this share of it.
_ON_THE_WAY = 0.75


class RootSurvey(Survey):
    """Its numbers are `v0`, `kappa`, `theta`, `xi` and `t`.

    The axis is sqrt(v), whose volatility is xi / 2.
    """

    def extents(self, reach: Sequence[float]) -> list[Extent]:
        xp = self.xp
        p = self.p
        last_mean = p.theta + (p.v0 - p.theta) * xp.exp(-p.kappa * p.t) + _NO_VARIANCE
        low = xp.sqrt(xp.minimum(p.v0, last_mean))
        high = xp.sqrt(xp.maximum(p.v0, last_mean))
        spread = reach[-1] * p.xi / 2 * xp.sqrt(self._memory(p.kappa)) + MARGIN * high

        # Values are smooth in v, and so they are even in sqrt(v) at zero.
        touches = low - spread < MARGIN * high
        bottom = xp.where(touches, 0.0, low - spread)
        centre = xp.where(touches, 0.0, (low + high) / 2)
        return [Extent(centre, width=high, low=bottom, high=high + spread, mirrored=touches)]


class HestonSurvey(RootSurvey):
    """It takes `rho` besides. The first axis is log(S / forward)."""

    def extents(self, reach: Sequence[float]) -> list[Extent]:
        xp = self.xp
        p = self.p
        # This is the mean of the variance's integral.
        total = p.theta * p.t + (p.v0 - p.theta) * self._memory(p.kappa) + _NO_VARIANCE

        # Where the variance is likely to die out, the law peaks near -rho w / xi, and is about
        # w / xi wide, where w is all the variance that there is to lose.
        w = p.v0 + p.kappa * p.theta * p.t + _NO_VARIANCE
        dying = p.xi**2 * total / (p.xi**2 * total + w**2)
        peak = -p.rho * p.xi * w * total / (p.xi**2 * total + w**2) - (1 - dying) * total / 2
        core = xp.sqrt(total / (1 + p.xi**2 * total / (w**2 * (2 - p.rho**2))))

        # The tails fall exponentially, at about the rates where moments explode.
        radius = shortened(reach[0])
        gaussian = radius * xp.sqrt(total)
        tail = p.xi / (p.kappa + np.pi / p.t) * radius**2 / 2
        # A martingale exceeds e^L with a chance under e^-L, and below e^-L no payoff sees it.
        cap = reach[0] ** 2 / 2
        down = xp.minimum(gaussian + tail * (1 - p.rho) + total / 2, cap)
        up = xp.minimum(gaussian + tail * (1 + p.rho), cap)

        centre = xp.maximum(_ON_THE_WAY * peak, -down / 2)
        return [Extent(centre, WIDTH * core, -down, up), *super().extents(reach)]


def _children(
    kappa: Array, theta: Array, xi: Array, v: Array, stage: Stage
) -> tuple[Array, Array, Array]:
    """The next v, its deviation from the mean over xi, and the weights."""
    # Adding the floor, where `maximum` would replace xi, keeps the derivative by xi.
    xi = xi + jnp.where(xi < _NO_NOISE, _NO_NOISE, 0.0)
    law = Transition.after(kappa, theta, xi, v.reshape(1, -1), stage.length)
    deviation, weight = law.gauss_rule(min(len(stage.z), MAX_NODES))
    children = law.mean + xi * deviation
    shape = (-1, *v.shape[1:])
    return children.reshape(shape), deviation.reshape(shape), weight.reshape(shape)


class CirFactors(Factors):
    """The one axis is the rate."""

    count = 1
    rooted = (0,)
    # Its rule has a fixed size, so it cannot be made finer to smooth a kink.
    spot_factors = 0

    def __init__(self, p: Parameters) -> None:
        self.p = p

    def natural(self, y: Point, t: Scalar) -> Point:
        return y

    def place(self, x: Point, t: Scalar) -> Point:
        return x

    def moves(self, factor: int, stage: Stage, y: Point) -> list[Move]:
        p = self.p.at(stage.middle)
        rate, _, weight = _children(p.kappa, p.theta, p.sigma, y[0], stage)
        return [Move([rate], weight)]


class HestonFactors(Factors):
    """The axes are x = log(S / forward) and v. One factor moves x alone, and the other v and x.

    Given both ends of v, its integral over a step is about theta h + (v + v' - 2 theta) b, with
    b = tanh(kappa h / 2) / kappa, as for an Ornstein-Uhlenbeck bridge. So the variance's noise adds

        rho (1 + kappa b) (v' - E v') / xi

    to x, which stays finite as xi goes to zero. The rest of the move in x is Gaussian.
    """

    count = 2
    rooted = (1,)

    def __init__(self, p: Parameters) -> None:
        self.p = p
        # The axis must not move with the spot, so that delta needs only the first stencil.
        self._spot = jax.lax.stop_gradient(p.spot)

    def _unit(self, t: Scalar) -> Array:
        """The spot at x = 0."""
        return self._spot * jnp.exp(log_growth(self.p, t))

    def natural(self, y: Point, t: Scalar) -> Point:
        return [self._unit(t) * jnp.exp(y[0]), y[1]]

    def place(self, x: Point, t: Scalar) -> Point:
        return [log(x[0] / self._unit(t)), x[1]]

    def moves(self, factor: int, stage: Stage, y: Point) -> list[Move]:
        p = self.p.at(stage.middle)
        h = stage.step
        x, v = y
        bridge = h * exprel(-p.kappa * h) / (1 + jnp.exp(-p.kappa * h))
        if factor == 0:
            # This factor is taken twice a step, so each use has half of the integral.
            integral = p.theta * h / 2 + (v - p.theta) * bridge
            own = root(own_share(p.rho**2 * 2 * bridge / h) * integral)
            return [moved(y, {0: x + (own * stage.z - integral / 2)}, stage.weight)]
        v, deviation, weight = _children(p.kappa, p.theta, p.xi, v, stage)
        return [Move([x + p.rho * (1 + p.kappa * bridge) * deviation, v], weight)]

    def forward(self, t: Scalar) -> tuple[Scalar, Scalar]:
        return forward_price(self.p, t), 1.0
