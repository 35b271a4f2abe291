"""The fields and flows of the SABR family, for N assets:

    dX_i = a_i Y_i^alpha_i X_i^beta_i dB_i,    dY_i = kappa_i (theta_i - Y_i) dt + b_i Y_i dW_i.

(Bayer, Friz and Loeffen, sections 3.2 and 3.4.) Zero absorbs X, unless beta = 0.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from cubature._core import ode
from cubature._core.compilation import materialize
from cubature._core.noise import Noise, first_rule
from cubature._core.special import exprel, log, logrel, power, root
from cubature._core.types import Scalar, State
from cubature._models.charts import Flows, ItoForm, StepFunction, mix

_LAYER = (3.5, 6.0)  # distances from zero, in one step's deviations, where the mending fades
_WILD = 0.17  # as if 1 - beta were this much: steps of relative size over 1 are mended too
_NIL = -1e200  # the logarithm of an absorbed spot


class Coefficients(NamedTuple):
    """Columns with a row per asset. `kappa` is None in the plain model."""

    spot: Array
    vol: Array
    beta: Array
    volvol: Array
    cholesky: Array  # (2N, 2N): assets, then volatilities
    kappa: Array | None = None
    theta: Scalar = 0.0
    alpha: Scalar = 1.0
    scale: Scalar = 1.0
    shift: Scalar = 0.0


class SabrIto(ItoForm):
    """Natural coordinates, as in the paper. A negative Y counts as zero."""

    def __init__(self, c: Coefficients) -> None:
        self.c = c

    def start(self) -> State:
        return self.c.spot + self.c.shift, self.c.vol

    def natural(self, y: State) -> Array:
        return jnp.concatenate(jnp.broadcast_arrays(y[0] - self.c.shift, jnp.maximum(y[1], 0)))

    def place(self, x: Array) -> State:
        return x[: len(x) // 2] + self.c.shift, x[len(x) // 2 :]

    def unclipped(self, y: State) -> Array:
        return jnp.concatenate([y[0] - self.c.shift, y[1]])

    def increment(self, t: Scalar, y: State, dt: Scalar, dw: Array) -> State:
        c, x, vol = self.c, y[0], jnp.maximum(y[1], 0)
        shock = mix(c.cholesky, dw)
        local = jnp.where(c.beta == 0, 1.0, power(x, c.beta))
        if c.kappa is None:
            return vol * local * shock[:1], c.volvol * vol * shock[1:]
        return (
            c.scale * power(vol, c.alpha) * local * shock[: len(x)],
            c.kappa * (c.theta - vol) * dt + c.volvol * vol * shock[len(x) :],
        )

    def constrain(self, y: State) -> State:
        return jnp.where((y[0] <= 0) & (self.c.beta > 0), 0.0, y[0]), y[1]


class SabrFlows(Flows):
    """The chart is (u, l): u = ((X / X0)^e - 1) / e with e = 1 - beta, and l = log Y.

    It is smooth through beta = 1, and no flow needs a power of X. With the local volatility
    s = a Y^alpha / X0^e, r = 1 + e u, and the Cholesky rows L (spot) and M (volatility),

        V_j = (L_j s, b M_j),
        V0 = (-beta s^2 / (2 r) - alpha b (L . M) s / 2, kappa theta / Y - kappa - b^2 / 2),

    and the drift trick leaves V0 = (-beta s^2 / (2 r), kappa theta / Y). Absorbed paths rest
    at r = -1. The plain model keeps Y in place of l, which saves three exponentials a step.
    """

    def __init__(self, c: Coefficients, tricks: bool = True) -> None:
        """Without `tricks` gamma is zero, as it must be where the correlation is singular."""
        self.c, self.assets, self.plain = c, len(c.spot), c.kappa is None
        n, self.tricks = self.assets, tricks
        self.e, self.normal = 1 - c.beta, c.beta == 0
        self.origin = c.spot + c.shift
        # The chart must not move with the spot, or recombination could not take delta.
        self.unit = jax.lax.stop_gradient(jnp.where(self.normal, 1.0, self.origin))
        self.scale = c.scale * self.unit**-self.e
        self.spot_rows, self.vol_rows = c.cholesky[:n, :n], c.volvol * c.cholesky[n:]
        self.skew = -c.alpha * (self.spot_rows * self.vol_rows[:, :n]).sum(axis=1)[:, None] / 2
        self.decay = c.volvol**2 / 2 + (0.0 if c.kappa is None else c.kappa)
        self.spot_gamma = (
            self.skew if n == 1 else solve_triangular(self.spot_rows, self.skew, lower=True)
        )
        # What the last N entries of gamma do to l. Unlike them, it is finite at b = 0.
        self.vol_gamma = -self.decay - mix(self.vol_rows[:, :n], self.spot_gamma)
        if not tricks:
            self.spot_gamma = self.vol_gamma = jnp.zeros_like(self.skew)

    def gamma(self) -> Array:
        b, n = self.c.volvol, self.assets
        rest = self.vol_gamma / jnp.where(b == 0, 1.0, b)
        at_zero = -b / 2 - mix(self.c.cholesky[n:, :n], self.spot_gamma)  # exact when kappa = 0
        rest = solve_triangular(
            self.c.cholesky[n:, n:], jnp.where(b == 0, at_zero, rest), lower=True
        )
        return jnp.concatenate([self.spot_gamma, rest])

    def start(self) -> State:
        return self.place(jnp.concatenate([self.c.spot, self.c.vol]))

    def place(self, x: Array) -> State:
        spot, vol = x[: self.assets] + self.c.shift, x[self.assets :]
        dead = ~self.normal & (spot <= 0)
        moved = jnp.log(jnp.where(self.normal | dead, 1.0, spot / self.unit))
        u = jnp.where(self.normal, spot - 1, moved * exprel(self.e * moved))
        return self._absorb(dead, u), vol if self.plain else jnp.log(vol)

    def _radius(self, u: Array) -> tuple[Array, Array]:
        """Which paths are absorbed, and r, which is 1 for those and for normal SABR."""
        r = jnp.where(self.normal, 1.0, 1 + self.e * u)
        return r <= 0, jnp.where(r <= 0, 1.0, r)

    def _absorb(self, dead: Array, u: Array) -> Array:
        return jnp.where(dead, -2 / jnp.where(self.e == 0, 1.0, self.e), u)

    def _log_spot(self, u: Array) -> tuple[Array, Array]:
        dead, _ = self._radius(u)
        u = jnp.where(dead | self.normal, 0.0, u)
        return dead, u * logrel(self.e * u)

    def natural(self, y: State) -> Array:
        dead, moved = self._log_spot(y[0])
        spot = jnp.where(self.normal, 1 + y[0], jnp.where(dead, 0.0, self.unit * jnp.exp(moved)))
        vol = y[1] if self.plain else jnp.exp(y[1])
        return jnp.concatenate(jnp.broadcast_arrays(spot - self.c.shift, vol))

    def constrain(self, y: State) -> State:
        return self._absorb(self._radius(y[0])[0], y[0]), y[1]

    def _local(self, vol: Array) -> Array:
        return self.scale * (vol if self.plain else jnp.exp(self.c.alpha * vol))

    def _spot_velocity(self, u: Array, local: Array, dt: Scalar, shock: Scalar) -> Array:
        dead, r = self._radius(u)
        return jnp.where(dead, 0.0, local * (shock - self.c.beta * local * dt / (2 * r)))

    def velocity(self, t: Scalar, y: State, dt: Scalar, dw: Array, trick: bool) -> State:
        c, n = self.c, self.assets
        shock, rise = mix(self.spot_rows, dw[:n]), mix(self.vol_rows, dw)
        if trick and self.tricks:
            shock += mix(self.spot_rows, self.spot_gamma) * dt
            rise += (mix(self.vol_rows[:, :n], self.spot_gamma) + self.vol_gamma) * dt
        else:
            shock, rise = shock + self.skew * dt, rise - self.decay * dt
        rise = rise * y[1] if c.kappa is None else rise + c.kappa * c.theta * jnp.exp(-y[1]) * dt
        return self._spot_velocity(y[0], self._local(y[1]), dt, shock), rise

    def drift(self, t: Scalar, y: State, s: Scalar, trick: bool) -> State:
        """With the trick (section 3.2), Y grows linearly and r^2 falls by beta e int s^2 dt."""
        if not (trick and self.tricks):
            return self._classical_drift(y, s)
        c, (u, vol) = self.c, y
        variance = self._local(vol) ** 2 * s
        if c.kappa is not None:
            growth = c.kappa * c.theta * s * jnp.exp(-vol)
            relative = logrel(growth)
            variance *= relative * exprel((2 * c.alpha + 1) * growth * relative)
            vol += growth * relative
        dead, r = self._radius(u)
        square = r**2 - c.beta * self.e * variance
        return self._absorb(dead | (square <= 0), u - c.beta * variance / (r + root(square))), vol

    def _classical_drift(self, y: State, s: Scalar) -> State:
        """As in section 2.2, Y has a closed form; u has none, and takes a Runge-Kutta step."""

        def vol(time: Scalar) -> Array:
            if self.c.kappa is None:
                return y[1] * jnp.exp(-self.decay * time)
            inflow = self.c.kappa * self.c.theta * time * exprel(-self.decay * time)
            return log(jnp.exp(y[1] - self.decay * time) + inflow)

        def field(part: Scalar, u: Array) -> Array:
            return self._spot_velocity(u, self._local(vol(part * s)), s, self.skew * s)

        return self.constrain((ode.solve(field, y[0], self.order), vol(s)))

    def diffuse(self, t: Scalar, y: State, dw: Array, dt: Scalar, forward: Array) -> State:
        """V_j for a time w: l += b M_j w, u += L_j s w exprel(alpha b M_j w).

        The last N fields only translate l, so they are taken together.
        """
        n, forward = self.assets, jnp.reshape(forward, (1, -1))
        times = dw[:n] + self.spot_gamma * dt
        translation = mix(self.vol_rows[:, n:], dw[n:]) + self.vol_gamma * dt

        def flow(carry: State, fields: tuple[State, State]) -> tuple[State, None]:
            u, local = carry
            ordered = (jnp.where(forward, a, b) for a, b in zip(*fields, strict=True))
            load, rate, w = fields[0] if n == 1 else ordered
            angle = (
                rate * w if n == 1 else materialize(rate * w)
            )  # keeps the reverse pass's loops short
            relative = exprel(angle)
            moved = u + local * load * w * relative
            dead = self._radius(u)[0] | self._radius(moved)[0]
            return (self._absorb(dead, moved), local * (1 + angle * relative)), None

        fields = (
            self.spot_rows.T[:, :, None],
            (self.vol_rows[:, :n] * self.c.alpha).T[:, :, None],
            times[:, None],
        )
        shifted = y[1] * jnp.exp(translation) if self.plain else y[1] + translation
        local = self._local(jnp.where(forward, y[1], shifted))
        carry = tuple(jnp.broadcast_arrays(y[0], local, times)[:2])
        both: tuple[State, State] = fields, tuple(part[::-1] for part in fields)
        if n == 1:
            carry, _ = flow(carry, jax.tree.map(lambda part: part[0], both))
        else:
            carry, _ = jax.lax.scan(flow, carry, both)
        rise = mix(self.vol_rows[:, :n], times)
        return carry[0], shifted * jnp.exp(rise) if self.plain else shifted + rise

    def near_boundary(
        self, step: StepFunction, t: Scalar, h: Scalar, y: State, noise: Noise, splits: bool
    ) -> tuple[State, Scalar]:
        """Keep a single spot a martingale within a few deviations of zero, and in huge steps.

        Absorbing at the ends of flows alone misses paths that touch zero in between, and the
        mean drifts up. So the step is rescaled to have the right mean over the first normal.
        """
        if self.assets > 1 or not splits:
            return step(self, y, noise)
        dead, r = self._radius(y[0])
        deviation = self._local(y[1]) * jnp.sqrt(h)
        # With rho > 0 the lognormal spot is no martingale, and with volvol = 0 the step is exact.
        reach = jnp.maximum(self.e, _WILD * ((self.skew >= 0) & (self.c.volvol > 0))) * deviation
        near = ~dead & ~self.normal & (r < _LAYER[1] * reach)
        others = noise.z if noise.others is None else noise.others

        def mending() -> tuple[Array, Array]:
            """Where to start the step, and the change of u after it, in units of r."""
            depth = (_LAYER[1] - r / jnp.where(near, reach, 1.0)) / (_LAYER[1] - _LAYER[0])
            depth = jnp.clip(depth, 0, 1)
            blend = jnp.where(near, depth**3 * (10 - 15 * depth + 6 * depth**2), 0.0)
            # From too close, every branch would be absorbed; start further out, and scale back.
            closest = deviation**2 * self.e * (self.c.beta + self.e / 4)
            lift = jnp.sqrt(jnp.sqrt(jnp.sqrt(r**8 + closest**4))) - r
            start = materialize(y[0] + blend * lift / jnp.where(self.e == 0, 1.0, self.e))

            def growth(z: Scalar) -> tuple[Array, Scalar]:
                (u, _), ratio = step(self, (start, y[1]), replace(noise, z=others.at[0].set(z)))
                absorbed, moved = self._log_spot(u)
                return jnp.where(absorbed, _NIL, moved), ratio * jnp.ones(1)

            rule = noise.first or first_rule(noise.points, padded=False)
            logs, ratios = materialize(jax.vmap(growth)(rule[0]))
            ratios *= rule[1][:, None]
            top = jax.lax.stop_gradient(logs.max(axis=0))
            total = (ratios[:, None] * jnp.exp(logs - top[None])).sum(axis=0)
            excess = top + log(total / ratios.sum(axis=0)[None]) - self._log_spot(y[0])[1]
            shrink = -blend * jnp.where(near & (top > _NIL), excess, 0.0)
            return start, shrink * exprel(self.e * shrink)

        shape = (1, max(near.shape[1], others.shape[1]))
        # Without the checkpoint, reverse mode fills the mending's arrays even where it is skipped.
        start, change = jax.lax.cond(
            near.any(), jax.checkpoint(mending), lambda: (y[0], jnp.zeros(shape))
        )
        (u, vol), ratio = step(self, (start, y[1]), noise)
        dead, after = self._radius(u)
        return (jnp.where(dead, u, u + change * after), vol), ratio
