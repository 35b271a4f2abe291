"""A second-order step for dv = kappa (theta - v) dt + xi sqrt(v) dW, for all parameters.

When xi^2 > 4 kappa theta the Stratonovich drift pushes v below zero, so splitting fails. Here
the next v is a non-negative variable with the exact transition's moments instead. There is no
threshold at which the construction switches, so it can be differentiated.
"""

from functools import cache
from math import comb, factorial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Chebyshev

from cubature._core.noise import Noise, gauss_hermite
from cubature._core.special import exprel, horner, log
from cubature._core.types import Scalar

MAX_NODES = 7  # beyond this, a Gauss rule made from moments loses too many digits
_LOG_PSI = (np.log(0.08), np.log(1e7))  # below, (b + z)^2 is never cut off; above, v is nil


@cache
def _cut_off_tables() -> tuple[np.ndarray, np.ndarray]:
    """b and log E (b + z)_+^2, as polynomials in the scaled log of variance / mean^2."""
    from scipy.special import ndtr

    b = np.linspace(-5.3, 7.1, 4000)  # a little more than the range of _LOG_PSI
    below, density = ndtr(b), np.exp(-(b**2) / 2) / np.sqrt(2 * np.pi)
    second = (b**2 + 1) * below + b * density
    fourth = (b**4 + 6 * b**2 + 3) * below + (b**3 + 5 * b) * density
    log_psi = np.log(fourth / second**2 - 1)
    inside = (log_psi > _LOG_PSI[0] - 0.02) & (log_psi < _LOG_PSI[1] + 0.05)
    fits = (Chebyshev.fit(log_psi[inside], y[inside], 40, _LOG_PSI) for y in (b, np.log(second)))
    shift, norm = (np.polynomial.chebyshev.cheb2poly(fit.coef) for fit in fits)
    return shift, norm


def _nodes_and_weights(diagonal: list[Array], below: list[Array]) -> tuple[Array, Array]:
    """The Gauss rule of p[k+1] = (x - diagonal[k]) p[k] - below[k] p[k-1], by Sturm and Newton.

    Batched LAPACK calls are slower, and deadlock when several threads run them at once.
    """
    n, recurrence = len(diagonal), (jnp.stack(diagonal)[:, None], jnp.stack(below)[:, None])
    fixed = jax.lax.stop_gradient(recurrence)

    def polynomials(x: Array, a: Array, b: Array) -> tuple[list[Array], Array]:
        p, slope = [0 * x, 0 * x + 1], [0 * x, 0 * x]
        for k in range(n):
            slope.append(p[-1] + (x - a[k]) * slope[-1] - b[k] * slope[-2])
            p.append((x - a[k]) * p[-1] - b[k] * p[-2])
        return p[1:], slope[-1]

    reach = 2 * jnp.sqrt(fixed[1].max(axis=0))
    low, high = fixed[0].min(axis=0) - reach, fixed[0].max(axis=0) + reach

    def bisect(i: Array, x: Array) -> Array:
        p = polynomials(x, *fixed)[0]
        above = sum(((p[k] > 0) != (p[k + 1] > 0)) * 1.0 for k in range(n))
        return x + jnp.where(above >= n - np.arange(n)[:, None], 1, -1) * (high - low) * 0.5 ** (
            i + 2
        )

    def newton(x: Array, a: Array, b: Array) -> Array:
        p, slope = polynomials(x, a, b)
        return x - p[-1] / slope

    # Eleven halvings separate the roots; Newton's steps then double their digits.
    x = jax.lax.fori_loop(0, 11, bisect, jnp.tile((low + high) / 2, (n, 1)))
    x = jax.lax.fori_loop(0, 3, lambda _, x: newton(x, *fixed), x)
    x = jax.lax.fori_loop(0, 2, lambda _, x: newton(x, *recurrence), x)  # two orders of derivatives
    total, norm = jnp.zeros_like(x), 1.0
    for value, factor in zip(polynomials(x, *recurrence)[0], recurrence[1], strict=False):
        norm = norm * factor
        total += value**2 / norm
    return x, 1 / total


class Transition:
    """The law of v after a time h: a scaled non-central chi-square."""

    def __init__(self, kappa: Array, theta: Array, xi: Array, v: Array, h: Scalar) -> None:
        span = h * exprel(-kappa * h)
        self.unit = xi**2 * span / 2
        # The floor keeps the law non-degenerate when v and theta are both zero.
        self.inflow = kappa * theta * span + 1e-14 * self.unit
        self.carried = v * jnp.exp(-kappa * h)
        self.mean = self.inflow + self.carried

    def cumulant(self, n: int, scale: Scalar) -> Array:
        """The n-th cumulant of v / scale."""
        size = (self.inflow + n * self.carried) / scale
        return factorial(n - 1) * (self.unit / scale) ** (n - 1) * size

    def gauss_rule(self, points: int) -> tuple[Array, Array]:
        """Deviations from the mean, and their weights, that match 2 * points - 1 moments."""
        n = min(points, MAX_NODES)
        scale = jnp.sqrt(self.cumulant(2, 1.0) + self.unit**2)
        moments = [jnp.ones_like(scale), jnp.zeros_like(scale)]
        cumulants = {j: self.cumulant(j, scale) for j in range(2, 2 * n)}
        for k in range(2, 2 * n):
            moments.append(
                sum(
                    (comb(k - 1, j - 1) * cumulants[j] * moments[k - j] for j in range(2, k + 1)),
                    moments[1],
                )
            )
        # Chebyshev's algorithm: the three-term recurrence from the moments.
        row = jnp.concatenate(moments)
        earlier, diagonal, below = jnp.zeros_like(row), [row[1]], [row[0]]
        for k in range(1, n):
            following = (
                jnp.roll(row, -1, axis=0) - diagonal[-1][None] * row - below[-1][None] * earlier
            )
            diagonal.append(following[k + 1] / following[k] - row[k] / row[k - 1])
            below.append(following[k] / row[k - 1])
            earlier, row = row, following
        nodes, weights = _nodes_and_weights(diagonal, below)
        spare = ((0, points - n), (0, 0))
        return jnp.pad(nodes * scale, spare), jnp.pad(weights, spare)

    def from_normal(self, z: Array) -> Array:
        """The deviation of a (b + z)_+^2, with a and b matching the mean and the variance.

        Far from zero this is the quadratic branch of Andersen's QE scheme. Cutting it off,
        where QE switches to another law, keeps it differentiable in v.
        """
        psi = self.cumulant(2, self.mean)
        far = psi < np.exp(_LOG_PSI[0])
        half = jnp.where(far, psi, 0.05) / 2
        q = jnp.sqrt(half / (1 - half + jnp.sqrt(1 - half)))  # 1 / b
        whole = q * (2 * z + q * (z**2 - 1)) / (1 + q**2)
        low, high = _LOG_PSI
        position = 2 * (jnp.clip(log(psi), low, high) - low) / (high - low) - 1
        shift, norm = (horner(table, position) for table in _cut_off_tables())
        cut = jnp.maximum(shift + z, 0) ** 2 * jnp.exp(-norm) - 1
        return self.mean * jnp.where(far, whole, cut)

    def draw(self, noise: Noise) -> tuple[Array, Scalar]:
        """The deviation that the first normal stands for, and its branch's weight multiplier."""
        if noise.points is None or noise.node is None:
            return self.from_normal(noise.z[:1]), 1.0
        nodes, weights = self.gauss_rule(noise.points)
        chosen = np.arange(noise.points)[:, None] == noise.node[None]
        ratio = weights / gauss_hermite(noise.points)[1][:, None]
        return jnp.where(chosen, nodes, 0).sum(axis=0)[None], jnp.where(chosen, ratio, 0).sum(
            axis=0
        )
