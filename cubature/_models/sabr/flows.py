"""The fields and flows of the SABR family, for N assets:

    dX_i = a_i Y_i^alpha_i X_i^beta_i dB_i,    dY_i = kappa_i (theta_i - Y_i) dt + b_i Y_i dW_i.

(Bayer, Friz and Loeffen, sections 3.2 and 3.4.) Zero absorbs X, unless beta = 0.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from cubature._core import checks, ode
from cubature._core.compilation import materialize
from cubature._core.noise import Noise, first_rule
from cubature._core.special import exprel, log, logrel, power, root
from cubature._core.types import Scalar, State
from cubature._models.charts import Flows, ItoForm, StepFunction, column, mix
from cubature._models.parameters import Parameters

# A step is mended in full within the first of these distances from zero, and not at all beyond the
# second. They are in units of that step's deviation.
_INNER_LAYER = 3.5
_OUTER_LAYER = 6.0

# The layer is at least as wide as if 1 - beta were this much. So steps that are of relative size
# over 1 are mended too, even at beta = 1.
_WILD = 0.17

# This stands for the logarithm of an absorbed spot.
_NIL = -1e200


class SabrCoefficients(NamedTuple):
    """Columns with a row per asset. The defaults are those of the plain model."""

    spot: Array
    vol: Array
    beta: Array
    volvol: Array
    # The correlation's factor has rows for the assets, and then for their volatilities.
    cholesky: Float[Array, "2N 2N"]
    kappa: Array | None = None
    theta: Scalar = 0.0
    alpha: Scalar = 1.0
    scale: Scalar = 1.0
    shift: Scalar = 0.0

    @classmethod
    def of(cls, p: Parameters) -> "SabrCoefficients":
        """Those of any model of the family, whose term structures have been read at one time."""
        if "rho" in p:
            cholesky = jnp.array([[1.0, 0.0], [p.rho, jnp.sqrt(1 - p.rho**2)]])
        else:
            cholesky = checks.cholesky(checks.as_matrix(p.correlation, 2 * np.size(p.spot)))
        plain = cls(column(p.spot), column(p.vol), column(p.beta), column(p.volvol), cholesky)
        if "kappa" not in p:
            return plain._replace(shift=p.shift)
        return plain._replace(
            kappa=column(p.kappa),
            theta=column(p.theta),
            alpha=column(p.vol_power),
            scale=column(p.scale),
        )


class SabrIto(ItoForm):
    """The state is (X + shift, Y), as in the paper. A negative Y counts as zero."""

    def __init__(self, c: SabrCoefficients) -> None:
        self.c = c

    def start(self) -> State:
        return self.c.spot + self.c.shift, self.c.vol

    def natural(self, y: State) -> Array:
        spot, vol = y
        return jnp.concatenate(jnp.broadcast_arrays(spot - self.c.shift, jnp.maximum(vol, 0)))

    def place(self, x: Array) -> State:
        assets = len(x) // 2
        return x[:assets] + self.c.shift, x[assets:]

    def unclipped(self, y: State) -> Array:
        spot, vol = y
        return jnp.concatenate([spot - self.c.shift, vol])

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        c = self.c
        spot, vol = y
        vol = jnp.maximum(vol, 0)
        assets = len(spot)
        shock = mix(c.cholesky, dw)
        backbone = jnp.where(c.beta == 0, 1.0, power(spot, c.beta))
        if c.kappa is None:
            return vol * backbone * shock[:assets], c.volvol * vol * shock[assets:]
        return (
            c.scale * power(vol, c.alpha) * backbone * shock[:assets],
            c.kappa * (c.theta - vol) * dt + c.volvol * vol * shock[assets:],
        )

    def constrain(self, y: State) -> State:
        spot, vol = y
        return jnp.where((spot <= 0) & (self.c.beta > 0), 0.0, spot), vol


class _SpotField(NamedTuple):
    """One of the first N fields V_j, or all of them along a first axis.

    It has the `load` L_j and the `rate` alpha b M_j for each asset, and a `time` for each path.
    """

    load: Array
    rate: Array
    time: Array


class SabrFlows(Flows):
    """The chart is (u, l): u = ((X / X0)^e - 1) / e with e = 1 - beta, and l = log Y.

    It is smooth through beta = 1, and no flow needs a power of X. With the local volatility
    s = a Y^alpha / X0^e, r = 1 + e u, and the Cholesky rows L (spot) and M (volatility),

        V_j = (L_j s, b M_j),
        V0 = (-beta s^2 / (2 r) - alpha b (L . M) s / 2, kappa theta / Y - kappa - b^2 / 2),

    and the drift trick leaves V0 = (-beta s^2 / (2 r), kappa theta / Y). Absorbed paths rest
    at r = -1. The plain model keeps Y in place of l, which saves three exponentials a step.

    Without `has_gamma`, gamma is zero, as it must be where the correlation is singular.
    """

    def __init__(self, c: SabrCoefficients, has_gamma: bool = True) -> None:
        n = len(c.spot)
        self.c = c
        self.assets = n
        self.has_gamma = has_gamma
        self.plain = c.kappa is None
        self.normal = c.beta == 0
        self.e = 1 - c.beta

        # The chart must not move with the spot, or recombination could not take delta.
        self.unit = jax.lax.stop_gradient(jnp.where(self.normal, 1.0, c.spot + c.shift))
        self.scale = c.scale * self.unit**-self.e

        # These are L, b M, -alpha b (L . M) / 2 and kappa + b^2 / 2.
        self.spot_rows = c.cholesky[:n, :n]
        self.vol_rows = c.volvol * c.cholesky[n:]
        self.skew = -c.alpha * (self.spot_rows * self.vol_rows[:, :n]).sum(axis=1)[:, None] / 2
        self.decay = c.volvol**2 / 2 + (0.0 if c.kappa is None else c.kappa)

        # `spot_gamma` is the first N entries of gamma. `vol_gamma` is what the last N entries do
        # to l, which unlike them is finite at b = 0.
        if not has_gamma:
            self.spot_gamma = jnp.zeros_like(self.skew)
            self.vol_gamma = jnp.zeros_like(self.skew)
            return
        if n == 1:
            self.spot_gamma = self.skew
        else:
            self.spot_gamma = solve_triangular(self.spot_rows, self.skew, lower=True)
        self.vol_gamma = -self.decay - mix(self.vol_rows[:, :n], self.spot_gamma)

    def gamma(self) -> Array:
        n = self.assets
        b = self.c.volvol
        over_b = self.vol_gamma / jnp.where(b == 0, 1.0, b)
        # This is the limit of that quotient at b = 0, if kappa = 0.
        limit = -b / 2 - mix(self.c.cholesky[n:, :n], self.spot_gamma)
        target = jnp.where(b == 0, limit, over_b)
        rest = solve_triangular(self.c.cholesky[n:, n:], target, lower=True)
        return jnp.concatenate([self.spot_gamma, rest])

    def gamma_exists(self) -> Array:
        reverts_without_noise = (self.decay > 0) & (self.c.volvol == 0)
        return checks.is_regular_factor(self.c.cholesky) & ~reverts_without_noise.any()

    def start(self) -> State:
        return self.place(jnp.concatenate([self.c.spot, self.c.vol]))

    def place(self, x: Array) -> State:
        spot = x[: self.assets] + self.c.shift
        vol = x[self.assets :]
        dead = ~self.normal & (spot <= 0)
        log_spot = jnp.log(jnp.where(self.normal | dead, 1.0, spot / self.unit))
        u = jnp.where(self.normal, spot - 1, log_spot * exprel(self.e * log_spot))
        return self._absorb(dead, u), vol if self.plain else jnp.log(vol)

    def natural(self, y: State) -> Array:
        u, vol = y
        dead, log_spot = self._log_spot(u)
        spot = jnp.where(dead, 0.0, self.unit * jnp.exp(log_spot))
        spot = jnp.where(self.normal, 1 + u, spot)
        if not self.plain:
            vol = jnp.exp(vol)
        return jnp.concatenate(jnp.broadcast_arrays(spot - self.c.shift, vol))

    def constrain(self, y: State) -> State:
        u, vol = y
        dead, _ = self._radius(u)
        return self._absorb(dead, u), vol

    def _radius(self, u: Array) -> tuple[Array, Array]:
        """Which paths are absorbed, and r, which is 1 for those and for normal SABR."""
        r = jnp.where(self.normal, 1.0, 1 + self.e * u)
        dead = r <= 0
        return dead, jnp.where(dead, 1.0, r)

    def _absorb(self, dead: Array, u: Array) -> Array:
        return jnp.where(dead, -2 / jnp.where(self.e == 0, 1.0, self.e), u)

    def _log_spot(self, u: Array) -> tuple[Array, Array]:
        """Which paths are absorbed, and log(X / X0), which is 0 for those and for normal SABR."""
        dead, _ = self._radius(u)
        u = jnp.where(dead | self.normal, 0.0, u)
        return dead, u * logrel(self.e * u)

    def _local(self, vol: Array) -> Array:
        """The local volatility s, for the second block of a state."""
        return self.scale * (vol if self.plain else jnp.exp(self.c.alpha * vol))

    def _spot_velocity(self, u: Array, local: Array, dt: Scalar, shock: Scalar) -> Array:
        dead, r = self._radius(u)
        return jnp.where(dead, 0.0, local * (shock - self.c.beta * local * dt / (2 * r)))

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        c = self.c
        n = self.assets
        u, vol = y
        shock = mix(self.spot_rows, dw[:n])
        rise = mix(self.vol_rows, dw)
        if trick and self.has_gamma:
            shock += mix(self.spot_rows, self.spot_gamma) * dt
            rise += (mix(self.vol_rows[:, :n], self.spot_gamma) + self.vol_gamma) * dt
        else:
            shock += self.skew * dt
            rise -= self.decay * dt
        if c.kappa is None:
            rise *= vol
        else:
            rise += c.kappa * c.theta * jnp.exp(-vol) * dt
        return self._spot_velocity(u, self._local(vol), dt, shock), rise

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        """With the trick (section 3.2), Y grows linearly and r^2 falls by beta e int s^2 dt."""
        if not (trick and self.has_gamma):
            return self._classical_drift(y, s)
        c = self.c
        u, vol = y
        variance = self._local(vol) ** 2 * s
        if c.kappa is not None:
            # Y is multiplied by 1 + growth, so l rises by growth * relative.
            growth = c.kappa * c.theta * s * jnp.exp(-vol)
            relative = logrel(growth)
            variance *= relative * exprel((2 * c.alpha + 1) * growth * relative)
            vol += growth * relative
        dead, r = self._radius(u)
        square = r**2 - c.beta * self.e * variance
        moved = u - c.beta * variance / (r + root(square))
        return self._absorb(dead | (square <= 0), moved), vol

    def _classical_drift(self, y: State, s: Scalar) -> State:
        """As in section 2.2, Y has a closed form; u has none, and takes a Runge-Kutta step."""
        c = self.c
        u, vol = y

        def vol_after(time: Scalar) -> Array:
            if c.kappa is None:
                return vol * jnp.exp(-self.decay * time)
            inflow = c.kappa * c.theta * time * exprel(-self.decay * time)
            return log(jnp.exp(vol - self.decay * time) + inflow)

        def field(share: Scalar, u: Array) -> Array:
            return self._spot_velocity(u, self._local(vol_after(share * s)), s, self.skew * s)

        return self.constrain((ode.solve(field, u, self.order), vol_after(s)))

    def _along(self, field: _SpotField, u: Array, local: Array) -> tuple[Array, Array]:
        """u and the local volatility, after the flow of one of the first N fields."""
        exponent = field.rate * field.time
        if self.assets > 1:
            # This keeps the loops of the reverse pass short.
            exponent = materialize(exponent)
        relative = exprel(exponent)
        moved = u + local * field.load * field.time * relative
        was_dead, _ = self._radius(u)
        has_died, _ = self._radius(moved)
        return self._absorb(was_dead | has_died, moved), local * (1 + exponent * relative)

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        """V_j for a time w: l += b M_j w, u += L_j s w exprel(alpha b M_j w).

        The last N fields only translate l, so they are taken together.
        """
        n = self.assets
        u, vol = y
        forward = jnp.reshape(forward, (1, -1))
        times = dw[:n] + self.spot_gamma * dt
        translation = mix(self.vol_rows[:, n:], dw[n:]) + self.vol_gamma * dt
        translated = vol * jnp.exp(translation) if self.plain else vol + translation

        # On a path that goes backwards, the translation comes before the first N fields.
        local = self._local(jnp.where(forward, vol, translated))
        u, local, _ = jnp.broadcast_arrays(u, local, times)
        loads = self.spot_rows.T[:, :, None]
        rates = (self.vol_rows[:, :n] * self.c.alpha).T[:, :, None]
        fields = _SpotField(loads, rates, times[:, None])

        def take_turn(
            carry: tuple[Array, Array], both: tuple[_SpotField, _SpotField]
        ) -> tuple[tuple[Array, Array], None]:
            field = jax.tree.map(lambda ahead, back: jnp.where(forward, ahead, back), *both)
            return self._along(field, *carry), None

        if n == 1:
            u, _ = self._along(jax.tree.map(lambda part: part[0], fields), u, local)
        else:
            backwards = jax.tree.map(lambda part: part[::-1], fields)
            (u, _), _ = jax.lax.scan(take_turn, (u, local), (fields, backwards))

        rise = mix(self.vol_rows[:, :n], times)
        return u, translated * jnp.exp(rise) if self.plain else translated + rise

    def near_boundary(
        self, step: StepFunction, t: Scalar, h: Scalar, y: State, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        """Keep a single spot a martingale within a few deviations of zero, and in huge steps.

        Absorbing at the ends of flows alone misses paths that touch zero in between, and the
        mean drifts up. So the step is rescaled to have the right mean over the first normal.
        """
        if self.assets > 1 or not splits:
            return step(self, y, noise)
        u, vol = y
        dead, r = self._radius(u)
        deviation = self._local(vol) * jnp.sqrt(h)
        # With rho > 0 the lognormal spot is no martingale, and with volvol = 0 the step is exact.
        mends_wild_steps = (self.skew >= 0) & (self.c.volvol > 0)
        reach = jnp.maximum(self.e, jnp.where(mends_wild_steps, _WILD, 0.0)) * deviation
        near = ~dead & ~self.normal & (r < _OUTER_LAYER * reach)
        others = noise.z if noise.others is None else noise.others

        def mended() -> tuple[Array, Array]:
            """Where to start the step, and the change of u after it, in units of r."""
            blend = jnp.where(near, _fading(r / jnp.where(near, reach, 1.0)), 0.0)

            # From too close, every branch would be absorbed. So the step starts further out, at a
            # smooth maximum of r and the closest radius, and is scaled back.
            closest_square = deviation**2 * self.e * (self.c.beta + self.e / 4)
            lift = jnp.sqrt(jnp.sqrt(jnp.sqrt(r**8 + closest_square**4))) - r
            start = materialize(u + blend * lift / jnp.where(self.e == 0, 1.0, self.e))

            log_mean, survives = self._log_mean_spot(step, (start, vol), noise, others)
            _, log_spot = self._log_spot(u)
            log_factor = -blend * jnp.where(near & survives, log_mean - log_spot, 0.0)
            return start, log_factor * exprel(self.e * log_factor)

        def unmended() -> tuple[Array, Array]:
            return u, jnp.zeros((1, max(near.shape[1], others.shape[1])))

        # Without the checkpoint, reverse mode fills the mending's arrays even where it is skipped.
        start, change = jax.lax.cond(near.any(), jax.checkpoint(mended), unmended)
        (end, end_vol), ratio = step(self, (start, vol), noise)
        has_died, end_radius = self._radius(end)
        return (jnp.where(has_died, end, end + change * end_radius), end_vol), ratio

    def _log_mean_spot(
        self, step: StepFunction, y: State, noise: Noise, others: Array
    ) -> tuple[Array, Array]:
        """The log of the mean of X / X0 after the step, and whether any branch survives.

        The mean is over the first normal, while the `others` stay as they are.
        """

        def branch(z: Scalar) -> tuple[Array, Scalar]:
            (u, _), ratio = step(self, y, replace(noise, z=others.at[0].set(z)))
            dead, log_spot = self._log_spot(u)
            return jnp.where(dead, _NIL, log_spot), ratio * jnp.ones(1)

        rule = noise.first or first_rule(noise.points, padded=False)
        log_spots, ratios = materialize(jax.vmap(branch)(rule.nodes))
        weights = jnp.asarray(ratios) * rule.weights[:, None]
        # The largest term is factored out, against overflow.
        top = jax.lax.stop_gradient(log_spots.max(axis=0))
        total = (weights[:, None] * jnp.exp(log_spots - top[None])).sum(axis=0)
        return top + log(total / weights.sum(axis=0)[None]), top > _NIL


def _fading(distance: Array) -> Array:
    """1 within the inner layer and 0 beyond the outer one, with two continuous derivatives."""
    depth = jnp.clip((_OUTER_LAYER - distance) / (_OUTER_LAYER - _INNER_LAYER), 0, 1)
    return depth**3 * (10 - 15 * depth + 6 * depth**2)
