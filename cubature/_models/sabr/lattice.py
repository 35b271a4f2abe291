"""One asset of the SABR family on a lattice: where its paths go, and its factors.

With e = 1 - beta and u = ((X / X0)^e - 1) / e, r = 1 + e u and the local volatility s,

    du = -beta s^2 / (2 r) dt + s dB.

One factor moves u alone, by the part of B that is its own. The other moves the volatility exactly,
and u with it. Where paths reach zero, both are built in the measure that has X for its numeraire:
there r is a Bessel process that never reaches zero, and a value less that at zero, over X, is
smooth. So X stays a martingale exactly, and no child's place or weight has a kink.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import materialize
from cubature._core.special import exprel, log, logrel, power, root
from cubature._core.types import Scalar
from cubature._models.factors import Factors, Move, Point, Stage, own_share
from cubature._models.parameters import Parameters
from cubature._models.survey import MARGIN, WIDTH, Extent, Survey, shortened

T = TypeVar("T")

# With a larger beta the spot approaches zero so slowly that plain absorption has order over 3.
_GENTLE = 0.85

# If zero is further away than this many standard deviations, how it is treated changes no digit.
_LIKELY = 4.0

# A volatility that has fallen by this many e-folds is as good as zero.
_QUIET = 8.0

# A volatility's nodes are evenly spaced over this many e-folds, either way.
_EVEN = 4.0

# Where zero absorbs, values change most at the volatility whose deviation is this many times the
# distance to zero. Nodes crowd halfway there.
_ABSORBING = 3.0

# Where zero absorbs, the spot's axis spans this many e-folds for each deviation of reach. Nodes are
# scarce below the strike then. This leaves out 4e-8 of the paths at 96 nodes, which is far less
# than they miss anyway.
_FOLDS = 2.25

# The survey's formulas divide by e, and at this e they have reached their lognormal limit.
_LOGNORMAL = 1e-9

# A child's r^2 is at least this share of a stage's variance, which keeps its weight bounded.
_NEAREST = 0.25

# The node at zero has a sqrt(r) that is under this, though rounding may not leave it exactly 0.
_ROUNDING = 1e-12

# This is added to a divisor that may be zero. Its square does not underflow, so derivatives hold.
_TINY = 1e-100

# A volatility that Euler's scheme has left at zero counts as this one, which is below every node.
_LEAST_VOL = 1e-300

# This stands for the logarithm of an absorbed child's weight.
_NIL = -1e300


class OneAsset(NamedTuple):
    """The parameters of one asset, under the names of the most general model."""

    spot: Array
    vol: Array
    beta: Array
    volvol: Array
    rho: Array
    kappa: Scalar = 0.0
    theta: Scalar = 0.0
    alpha: Scalar = 1.0
    scale: Scalar = 1.0
    shift: Scalar = 0.0

    @classmethod
    def of(cls, p: Parameters) -> "OneAsset":
        found = p.arrays()
        if np.ndim(p.spot) > 0:
            # This is a basket of one asset, whose parameters end in an axis of length 1.
            found = {name: a if name == "correlation" else a[..., 0] for name, a in found.items()}
        if "correlation" in found:
            correlation = found.pop("correlation")
            found["rho"] = correlation[0, 1] if np.ndim(correlation) else correlation
        if "vol_power" in found:
            found["alpha"] = found.pop("vol_power")
        return cls(**found)


class SabrSurvey(Survey):
    """Its numbers are those of `OneAsset`, and `t`. Its frame says whether paths reach zero."""

    def __init__(self, **numbers: Scalar) -> None:
        super().__init__(**numbers)
        xp = self.xp
        p = self.p
        # Normal SABR has no boundary.
        self.e = xp.where(p.beta > 0, 1 - p.beta, 0.0)
        unit = xp.where(p.beta > 0, p.spot + p.shift, 1.0)
        self.usual_vol = p.theta + (p.vol - p.theta) * self._memory(p.kappa) / p.t
        # This is the deviation of u at the maturity, at the usual volatility.
        self.deviation = p.scale * unit**-self.e * self.usual_vol**p.alpha * xp.sqrt(p.t)

        down, _ = self._moves(_LIKELY)
        self.absorbs = (self.e > 1 - _GENTLE) & (self.e * down >= 1)
        self.frame = self.absorbs

    def _log_vols(self, reach: float) -> tuple[Scalar, Scalar]:
        """The lowest and the highest log Y."""
        xp = self.xp
        p = self.p
        memory = self._memory(2 * p.kappa * p.theta / xp.maximum(p.vol, p.theta))
        spread = reach * p.volvol * xp.sqrt(memory)
        # With no boundary values grow like Y, whose mean comes from further out.
        further = xp.minimum(p.volvol * xp.sqrt(memory), reach / 2)
        radius = reach + xp.where(p.beta == 0, further, 0.0)

        # Mean reversion leaves a tail of power 1 + 2 kappa / volvol^2, which is 1 for a martingale.
        tail = radius**2 / 2 * p.volvol**2 / (p.volvol**2 + 2 * p.kappa + _TINY)
        by_tail = tail + xp.where(p.kappa > 0, spread, 0.0)
        up = xp.minimum(radius * p.volvol * xp.sqrt(p.t), by_tail)
        down = xp.minimum(spread + p.volvol**2 * memory / 2, _QUIET / p.alpha + radius / 2)

        last_mean = p.theta + (p.vol - p.theta) * xp.exp(-p.kappa * p.t)
        low = xp.log(xp.minimum(p.vol, last_mean))
        high = xp.log(xp.maximum(p.vol, last_mean))
        return low - down - MARGIN, high + up + MARGIN

    def _moves(self, reach: float) -> tuple[Scalar, Scalar]:
        """How far down and up u goes. (u, Y) is Brownian motion in the hyperbolic plane."""
        xp = self.xp
        p = self.p
        _, top = self._log_vols(reach)
        rise = p.alpha * (top - xp.log(self.usual_vol))
        either_way = xp.sinh(rise) / rise
        skew = p.rho * (xp.cosh(rise) - 1) / rise
        down = reach * self.deviation * (either_way - skew) + p.beta * self.deviation**2 / 2
        up = reach * self.deviation * (either_way + skew)
        return down, up

    def _spot_extent(self, reach: float) -> Extent:
        xp = self.xp
        p = self.p
        e = xp.maximum(self.e, _LOGNORMAL)
        zero = -2 / e
        # A martingale exceeds e^L with a chance under e^-L, and below e^-L no payoff sees it.
        folds = reach * xp.where(self.absorbs, min(reach / 2, _FOLDS), reach / 2)

        def end_at(u: Scalar, sign: int) -> Scalar:
            r = 1 + self.e * u
            on_axis = xp.where(r > 0, 2 * u / (1 + xp.sqrt(xp.abs(r))), zero)
            cap = xp.where(p.beta > 0, 2 * xp.expm1(sign * e * folds / 2) / e, u)
            return sign * xp.minimum(sign * on_axis, sign * cap)

        down, up = self._moves(shortened(reach))
        low = xp.where(self.absorbs, zero, end_at(-down, sign=-1))
        high = end_at(up, sign=1)
        # A volatility that dies out leaves a peak about s / volvol wide.
        core = self.deviation / xp.sqrt(1 + p.alpha**2 * p.volvol**2 * p.t / 2)
        centre = xp.maximum(-p.beta * core**2 / 4, low / 2)
        return Extent(centre, WIDTH * core, low, high, mirrored=self.absorbs)

    def _vol_extent(self, reach: float) -> Extent:
        xp = self.xp
        low, high = self._log_vols(reach)
        e = xp.maximum(self.e, _LOGNORMAL)
        halfway = xp.log(_ABSORBING / (e * self.deviation + _TINY)) / (2 * self.p.alpha)
        rise = xp.where(self.absorbs, xp.clip(halfway, 0, (high - low) / 8), 0.0)
        width = xp.minimum((high - low) / 2, xp.where(self.absorbs, _EVEN / 2, _EVEN))
        return Extent(xp.log(self.usual_vol) + rise, width, low, high)

    def extents(self, reach: Sequence[float]) -> list[Extent]:
        return [self._spot_extent(reach[0]), self._vol_extent(reach[1])]


class SabrFactors(Factors):
    """The axes are 2 (sqrt(r) - 1) / e, which crowds toward zero, and log Y.

    `absorbs` is the survey's frame. If it is a plain bool, only one kind of move is compiled.
    """

    count = 2

    def __init__(self, p: Parameters, absorbs: bool | Array) -> None:
        self.p = p
        self.absorbs = absorbs
        c = OneAsset.of(p.at(0.0))
        self.spot = c.spot
        self.shift = c.shift
        self.beta = c.beta

        # With beta = 1, a volatility that rises with the spot leaves a local martingale only.
        each = OneAsset.of(p.at_each_piece())
        self.is_strictly_local = (c.beta == 1) & jnp.any(each.rho * each.volvol > 0)

        # Normal SABR has no boundary.
        self.normal = c.beta == 0
        self.e = jnp.where(self.normal, 0.0, 1 - c.beta)
        # The axis must not move with the spot, so that delta needs only the first stencil.
        self.origin = jax.lax.stop_gradient(c.spot + c.shift)
        self.unit = jnp.where(self.normal, 1.0, self.origin)
        self.per_unit = self.unit**-self.e
        # This is where X = 0 lies on the axis.
        self.zero = -2 / jnp.maximum(self.e, _TINY)

    def _either(self, absorbing: Callable[[], T], plain: Callable[[], T]) -> T:
        if isinstance(self.absorbs, bool):
            return absorbing() if self.absorbs else plain()
        return jax.lax.cond(self.absorbs, absorbing, plain)

    def _to_axis(self, u: Array) -> Array:
        r = 1 + self.e * u
        return jnp.where(r > 0, 2 * u / (1 + root(r)), self.zero)

    def _from_axis(self, y: Array) -> tuple[Array, Array]:
        """u and r."""
        return y * (1 + self.e * y / 4), (1 + self.e * y / 2) ** 2

    def natural(self, y: Point, t: Scalar) -> Point:
        on_axis, log_vol = y[:2]
        alive = 1 + self.e * on_axis / 2 > _ROUNDING
        inside = jnp.where(alive & ~self.normal, on_axis, 0.0)
        spot = jnp.where(alive, self.unit * jnp.exp(inside * logrel(self.e * inside / 2)), 0.0)
        spot = jnp.where(self.normal, self.origin + on_axis, spot)
        return [spot - self.shift, jnp.exp(log_vol)]

    def place(self, x: Point, t: Scalar) -> Point:
        spot = x[0] + self.shift
        log_spot = jnp.log(jnp.where(self.normal | (spot <= 0), 1.0, spot / self.unit))
        on_axis = jnp.where(spot > 0, log_spot * exprel(self.e * log_spot / 2), self.zero)
        on_axis = jnp.where(self.normal, spot - self.origin, on_axis)
        return [on_axis, jnp.log(jnp.maximum(x[1], _LEAST_VOL))]

    def forward(self, t: Scalar) -> tuple[Scalar, Scalar]:
        return self.spot, jnp.where(self.is_strictly_local, 0.0, 1.0)

    def moves(self, factor: int, stage: Stage, y: Point) -> list[Move]:
        c = OneAsset.of(self.p.at(stage.middle))
        if factor == 0:
            spot, weight = self._alone(c, stage, y)
            log_vol = None
        else:
            spot, log_vol, weight = self._with_vol(c, stage, y)
        alive = Move([spot, log_vol], weight)
        if self.absorbs is False:
            return [alive]
        # The weight that the living children lack goes to zero.
        zero = jnp.full((1,) * spot.ndim, self.zero)
        return [alive, Move([zero, log_vol], stage.weight - weight)]

    def _local(self, c: OneAsset, log_vol: Array) -> Array:
        """The local volatility s."""
        return c.scale * self.per_unit * jnp.exp(c.alpha * log_vol)

    def _plain_weights(self, stage: Stage, like: Array) -> Array:
        """The rule's own weights. As a branch of `cond` they must have the shape of the others."""
        return stage.weight if self.absorbs is False else stage.weight * jnp.ones_like(like)

    def _alone(self, c: OneAsset, stage: Stage, y: Point) -> tuple[Array, Array]:
        """The children's spots and weights under the first factor."""
        u, r = self._from_axis(y[0])
        variance = materialize(self._local(c, y[1]) ** 2 * stage.length)
        return self._either(
            absorbing=lambda: self._alone_as_bessel(r, variance, c.rho, stage),
            plain=lambda: self._alone_plainly(u, r, variance, c.rho, stage),
        )

    def _alone_plainly(
        self, u: Array, r: Array, variance: Array, rho: Array, stage: Stage
    ) -> tuple[Array, Array]:
        """Half the drift, under which r^2 falls linearly; the noise; and half the drift."""

        def drifted(u: Array, alive: Array) -> tuple[Array, Array]:
            r = 1 + self.e * u
            fall = self.beta * variance / 2
            square = r**2 - self.e * fall
            alive &= (r > 0) & (square > 0)
            return u - fall / jnp.where(alive, r + root(square), 1.0), alive

        u, alive = drifted(u, r > 0)
        u, alive = drifted(u + root(own_share(rho**2) * variance) * stage.z, alive)
        return jnp.where(alive, self._to_axis(u), self.zero), self._plain_weights(stage, u)

    def _alone_as_bessel(
        self, r: Array, variance: Array, rho: Array, stage: Stage
    ) -> tuple[Array, Array]:
        """The same with X for the numeraire, whose drift in u the other factor has rho^2 of."""
        e = jnp.where(self.absorbs, self.e, 1.0)
        rise = e * (1 - rho**2 - self.beta / 2) * variance
        least = _NEAREST * e**2 * variance

        def drifted(r: Array) -> Array:
            """The root of a smooth maximum of r^2 + rise and `least`."""
            square = r**2 + rise
            # The size is factored out, against overflow.
            size = jax.lax.stop_gradient(jnp.abs(square) + least)
            norm = jnp.sqrt(jnp.sqrt((square / size) ** 4 + (least / size) ** 4))
            return jnp.sqrt(size * norm)

        end = drifted(drifted(r) + e * root(own_share(rho**2) * variance) * stage.z)
        return 2 * (jnp.sqrt(end) - 1) / e, stage.weight * power(r / end, 1 / e)

    def _with_vol(self, c: OneAsset, stage: Stage, y: Point) -> tuple[Array, Array, Array]:
        """The children's spots, log Y and weights under the second factor."""

        def half_reverted(log_vol: Array) -> Array:
            if "kappa" not in self.p:
                return log_vol
            kept = jnp.exp(-c.kappa * stage.length / 2)
            return log(c.theta + (jnp.exp(log_vol) - c.theta) * kept)

        u, r = self._from_axis(y[0])
        shock = jnp.sqrt(stage.length) * stage.z - c.volvol * stage.length / 2
        log_vol = half_reverted(y[1])
        shocked = log_vol + c.volvol * shock
        before = self._local(c, log_vol)
        after = self._local(c, shocked)

        # The integral of s against the volatility's noise is the change of Y^alpha, less its drift.
        integral = before * shock * exprel(c.alpha * c.volvol * shock)
        ito_drift = (c.alpha - 1) * c.volvol * stage.length * (before + after) / 4
        change = materialize(c.rho * (integral - ito_drift))

        mean_variance = c.rho**2 * before * after * stage.length
        last_variance = c.rho**2 * after * after * stage.length
        weight = self._either(
            absorbing=lambda: self._tilted(
                r, r + self.e * change, mean_variance, last_variance, stage.weight
            ),
            plain=lambda: self._plain_weights(stage, u + change),
        )
        spot = self._to_axis(u + jnp.where(r > 0, change, 0.0))
        return spot, half_reverted(shocked), weight

    def _tilted(
        self, r: Array, end: Array, mean_variance: Array, last_variance: Array, weight: Array
    ) -> Array:
        """The weights of the children that stay alive, scaled so that the mean of X stays.

        X is harmonic for the move from r to `end` when that is killed at zero, and at the rate
        beta s^2 / (2 r^2). The variances are the move's, at the mean s and at the last.
        """
        e = jnp.where(self.absorbs, self.e, 1.0)
        alive = (r > 0) & (end > 0)
        r = jnp.where(alive, r, 1.0)
        end = jnp.where(alive, end, 1.0)
        growth = log(end / r) / e
        logs = jnp.where(alive, growth - self.beta * last_variance / (4 * end**2), _NIL)
        top = jax.lax.stop_gradient(logs.max(axis=0))

        # This is the chance that a Brownian bridge between the two radii stays clear of zero.
        stays_clear = 1 - jnp.exp(-(2 * r * end / (e**2 * mean_variance + _TINY)))
        tilt = jnp.where(alive, weight, 0.0) * stays_clear * jnp.exp(logs - top[None])
        return tilt / (tilt.sum(axis=0, keepdims=True) + _TINY) * jnp.exp(-growth)
