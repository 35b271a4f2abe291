"""One asset of the SABR family on a lattice.

With e = 1 - beta and u = ((X / X0)^e - 1) / e, r = 1 + e u and the local volatility s,

    du = -beta s^2 / (2 r) dt + s dB.

One factor moves u alone, by the part of B that is its own. The other moves the volatility exactly,
and u with it. Where paths reach zero, both are built in the measure that has X for its numeraire:
there r is a Bessel process that never reaches zero, and a value less that at zero, over X, is
smooth. So X stays a martingale exactly, and no child's place or weight has a kink.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.special import exprel, log, logrel, power, root
from cubature._core.types import Scalar
from cubature._models.factors import SHORT, WIDTH, Factors, Move, Point, Span, Stage, horizon, moved

if TYPE_CHECKING:
    from cubature._models.sabr import SabrFamily

_GENTLE = 0.85  # a larger beta approaches zero so slowly that plain absorption has order over 3
_LIKELY = 5.0  # standard deviations; a zero further away cannot change a digit by its treatment
_MARGIN = 0.05  # of log Y, so that the axis has a length even if Y stands still
_QUIET = 8.0  # e-folds below its start, beyond which a volatility is as good as zero
_EVEN = 4.0  # e-folds of the volatility, either way, over which its nodes are evenly spaced
_NEAREST = 0.25  # of a stage's variance: the least r^2 of a child, which keeps its weight bounded


class SabrFactors(Factors["SabrFamily"]):
    """The axes are 2 (sqrt(r) - 1) / e, which crowds toward zero, and log Y."""

    count = 2

    def __init__(self, model: "SabrFamily", maturity: Array) -> None:
        super().__init__(model, maturity)
        c = self.c = jax.tree.map(jnp.squeeze, model.coefficients())
        self.normal = c.beta == 0
        self.e = jnp.where(self.normal, 0.0, 1 - c.beta)  # normal SABR has no boundary
        # The axis must not move with the spot, so that delta needs only the first stencil.
        self.unit = jax.lax.stop_gradient(jnp.where(self.normal, 1.0, c.spot + c.shift))
        self.origin = jax.lax.stop_gradient(c.spot + c.shift)
        self.scale = c.scale * self.unit**-self.e
        self.zero = -2 / jnp.maximum(self.e, 1e-100)
        self.absorbs = (self.e > 1 - _GENTLE) & (self.e * self._u_range(_LIKELY)[0] >= 1)

    def _log_vol_range(self, reach: Scalar) -> tuple[Array, Array]:
        c, t = self.c, self.maturity
        kappa = 0.0 if c.kappa is None else c.kappa
        mean = c.theta + (c.vol - c.theta) * jnp.exp(-kappa * t)
        memory = horizon(2 * kappa * c.theta / jnp.maximum(c.vol, c.theta), t)
        spread = reach * c.volvol * jnp.sqrt(memory)
        # Mean reversion leaves a tail of power 1 + 2 kappa / volvol^2, which is 1 for a martingale.
        tail = reach**2 / 2 * c.volvol**2 / (c.volvol**2 + 2 * kappa + 1e-100)
        up = jnp.minimum(reach * c.volvol * jnp.sqrt(t), tail + spread * (kappa > 0))
        down = jnp.minimum(spread + c.volvol**2 * memory / 2, _QUIET / c.alpha + reach / 2)
        low, high = jnp.log(jnp.minimum(c.vol, mean)), jnp.log(jnp.maximum(c.vol, mean))
        return low - down - _MARGIN, high + up + _MARGIN

    def _usual_vol(self) -> Array:
        c = self.c
        if c.kappa is None:
            return c.vol
        return c.theta + (c.vol - c.theta) * horizon(c.kappa, self.maturity) / self.maturity

    def _u_range(self, reach: Scalar) -> tuple[Array, Array]:
        """How far down and up u goes. (u, Y) is Brownian motion in the hyperbolic plane."""
        c, rho, usual = self.c, self.c.cholesky[1, 0], self._usual_vol()
        rise = c.alpha * jnp.maximum(self._log_vol_range(reach)[1] - jnp.log(usual), _MARGIN)
        deviation = self.scale * usual**c.alpha * jnp.sqrt(self.maturity)
        both, skew = jnp.sinh(rise) / rise, rho * (jnp.cosh(rise) - 1) / rise
        down = reach * deviation * (both - skew) + c.beta * deviation**2 / 2
        return down, reach * deviation * (both + skew)

    def spans(self, reach: Sequence[Array]) -> list[Span]:
        c, t, (down, up) = self.c, self.maturity, self._u_range(reach[0] - SHORT)
        # A martingale exceeds e^L with a chance under e^-L, and below e^-L no payoff sees it.
        cap = jnp.where(self.normal, jnp.inf, reach[0] ** 2 / 2)
        lowest, highest = (
            jnp.where(self.normal, s * jnp.inf, s * cap * exprel(s * self.e * cap)) for s in (-1, 1)
        )
        low = jnp.where(self.absorbs, self.zero, self._to_axis(jnp.maximum(-down, lowest)))
        deviation = self.scale * self._usual_vol() ** c.alpha * jnp.sqrt(t)
        # A volatility that dies out leaves a peak about s / volvol wide.
        core = deviation / jnp.sqrt(1 + c.alpha**2 * c.volvol**2 * t / 2)
        centre = jnp.maximum(-c.beta * core**2 / 4, low / 2)
        spot = Span(
            centre, WIDTH * core, low, self._to_axis(jnp.minimum(up, highest)), low <= self.zero
        )
        bottom, top = self._log_vol_range(reach[1])
        width = jnp.minimum((top - bottom) / 2, _EVEN)
        return [spot, Span(jnp.log(self._usual_vol()), width, bottom, top)]

    def _to_axis(self, u: Array) -> Array:
        r = 1 + self.e * u
        return jnp.where(r > 0, 2 * u / (1 + root(r)), self.zero)

    def _from_axis(self, y: Array) -> Array:
        return y * (1 + self.e * y / 4)

    def natural(self, y: Point, t: Scalar) -> Point:
        alive = 1 + self.e * y[0] / 2 > 1e-12  # by more than rounding
        inside = jnp.where(alive & ~self.normal, y[0], 0.0)
        spot = jnp.where(alive, self.unit * jnp.exp(inside * logrel(self.e * inside / 2)), 0.0)
        return [jnp.where(self.normal, self.origin + y[0], spot) - self.c.shift, jnp.exp(y[1])]

    def place(self, x: Point, t: Scalar) -> Point:
        spot = x[0] + self.c.shift
        moved = jnp.log(jnp.where(self.normal | (spot <= 0), 1.0, spot / self.unit))
        inside = jnp.where(spot > 0, moved * exprel(self.e * moved / 2), self.zero)
        return [
            jnp.where(self.normal, spot - self.origin, inside),
            jnp.log(jnp.maximum(x[1], 1e-300)),
        ]

    def moves(self, factor: int, model: "SabrFamily", stage: Stage, y: Point) -> list[Move]:
        c = jax.tree.map(jnp.squeeze, model.coefficients())
        u, r, rho = self._from_axis(y[0]), (1 + self.e * y[0] / 2) ** 2, c.cholesky[1, 0]
        if factor == 0:
            variance = (self.scale * jnp.exp(c.alpha * y[1])) ** 2 * stage.length
            spot, weight = jax.lax.cond(
                self.absorbs, self._own_as_bessel, self._own, u, r, variance, rho, stage
            )
            stopped = (stage.weight - weight).sum(axis=0, keepdims=True)
            return [
                moved(y, {0: spot}, weight),
                moved(y, {0: jnp.full((1,) * u.ndim, self.zero)}, stopped),
            ]

        def reverted(log_vol: Array) -> Array:
            if c.kappa is None:
                return log_vol
            return log(
                c.theta + (jnp.exp(log_vol) - c.theta) * jnp.exp(-c.kappa * stage.length / 2)
            )

        shock = jnp.sqrt(stage.length) * stage.z - c.volvol * stage.length / 2
        first = reverted(y[1])
        before, after = (
            self.scale * jnp.exp(c.alpha * (first + k * c.volvol * shock)) for k in (0, 1)
        )
        # The second term takes out the Itô drift of Y^alpha.
        change = before * shock * exprel(c.alpha * c.volvol * shock)
        change = rho * (change - (c.alpha - 1) * c.volvol * stage.length * (before + after) / 4)
        variances = [rho**2 * s * after * stage.length for s in (before, after)]
        weight = jax.lax.cond(
            self.absorbs,
            lambda: self._tilted(r, r + self.e * change, variances, stage.weight),
            lambda: stage.weight * jnp.ones_like(u + change),
        )
        spot, vol = self._to_axis(u + change * (r > 0)), reverted(first + c.volvol * shock)
        zero = jnp.full((1,) * u.ndim, self.zero)
        return [Move([spot, vol], weight), Move([zero, vol], stage.weight - weight)]

    def _own(
        self, u: Array, r: Array, variance: Array, rho: Array, stage: Stage
    ) -> tuple[Array, Array]:
        """Half the drift, under which r^2 falls linearly; the noise; and half the drift."""

        def drifted(u: Array, alive: Array) -> tuple[Array, Array]:
            r, fall = 1 + self.e * u, self.c.beta * variance / 2
            square = r**2 - self.e * fall
            alive &= (r > 0) & (square > 0)
            return u - fall / jnp.where(alive, r + root(square), 1.0), alive

        u, alive = drifted(u, r > 0)
        u, alive = drifted(u + root((1 - rho**2) * variance) * stage.z, alive)
        return jnp.where(alive, self._to_axis(u), self.zero), stage.weight * jnp.ones_like(u)

    def _own_as_bessel(
        self, u: Array, r: Array, variance: Array, rho: Array, stage: Stage
    ) -> tuple[Array, Array]:
        """The same with X for the numeraire, whose drift in u the other factor has rho^2 of."""
        e = jnp.where(self.absorbs, self.e, 1.0)
        rise, least = e * (1 - rho**2 - self.c.beta / 2) * variance, _NEAREST * e**2 * variance

        def drifted(r: Array) -> Array:
            square = r**2 + rise
            size = jax.lax.stop_gradient(jnp.abs(square) + least)  # against overflow
            return jnp.sqrt(size * jnp.sqrt(jnp.sqrt((square / size) ** 4 + (least / size) ** 4)))

        end = drifted(drifted(r) + e * root((1 - rho**2) * variance) * stage.z)
        return 2 * (jnp.sqrt(end) - 1) / e, stage.weight * power(r / end, 1 / e)

    def _tilted(self, r: Array, end: Array, variances: list[Array], weight: Array) -> Array:
        """The weights of the children that stay alive, scaled so that the mean of X stays.

        X is harmonic for the move when that is killed at zero, and at the rate beta s^2 / (2 r^2).
        """
        e, alive = jnp.where(self.absorbs, self.e, 1.0), (r > 0) & (end > 0)
        r, end = (jnp.where(alive, a, 1.0) for a in (r, end))
        growth = log(end / r) / e
        logs = jnp.where(alive, growth - self.c.beta * variances[1] / (4 * end**2), -1e300)
        crossing = 2 * r * end / (e**2 * variances[0] + 1e-100)
        tilt = (
            weight
            * alive
            * (1 - jnp.exp(-crossing))
            * jnp.exp(logs - jax.lax.stop_gradient(logs.max(axis=0))[None])
        )
        return tilt / (tilt.sum(axis=0, keepdims=True) + 1e-100) * jnp.exp(-growth)

    def forward(self, t: Scalar) -> tuple[Scalar, Scalar]:
        """With beta = 1, a volatility that rises with the spot leaves a local martingale only."""
        return self.c.spot, 1.0 - (self.c.beta == 1) * (self.c.cholesky[1, 0] * self.c.volvol > 0)
