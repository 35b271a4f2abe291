"""The law of a square-root diffusion after one step, which stands in for a normal near an edge.

When xi^2 > 4 kappa theta, the Stratonovich drift of dv = kappa (theta - v) dt + xi sqrt(v) dW
pushes v below zero, so splitting fails. The next v is then a non-negative variable with the exact
transition's moments. There is no threshold at which the construction switches, so it can be
differentiated.
"""

from functools import cache
from math import perm

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Chebyshev

from cubature._core import gauss_rules
from cubature._core.noise import Noise, gauss_hermite
from cubature._core.special import exprel, horner, log
from cubature._core.types import Scalar

# A Gauss rule that is made from moments loses too many digits with more nodes than this.
MAX_NODES = 7

# With psi = variance / mean^2, this is the range of log(psi) that the tables cover. Below it
# (b + z)^2 is never cut off, and above it v is nil.
MOST_PSI = 1e7
_LOG_PSI = (np.log(0.08), np.log(MOST_PSI))

# The square of a normal has psi = 2 at most, and at 2 itself no derivative by psi.
_MOST_QUADRATIC = 1.9

# This much inflow, in units of the step's noise, keeps the law from degenerating where v and theta
# are both zero.
_LEAST_INFLOW = 1e-14


@cache
def _cut_off_tables() -> tuple[np.ndarray, np.ndarray]:
    """b and log E (b + z)_+^2, as polynomials in log(psi), scaled so that its range is [-1, 1]."""
    from scipy.special import ndtr

    # These values of b give a little more than that range.
    b = np.linspace(-5.3, 7.1, 4000)
    below = ndtr(b)
    density = np.exp(-(b**2) / 2) / np.sqrt(2 * np.pi)
    second_moment = (b**2 + 1) * below + b * density
    fourth_moment = (b**4 + 6 * b**2 + 3) * below + (b**3 + 5 * b) * density
    log_psi = np.log(fourth_moment / second_moment**2 - 1)
    inside = (log_psi > _LOG_PSI[0] - 0.02) & (log_psi < _LOG_PSI[1] + 0.05)

    def fitted(values: np.ndarray) -> np.ndarray:
        series = Chebyshev.fit(log_psi[inside], values[inside], deg=40, domain=_LOG_PSI)
        return np.polynomial.chebyshev.cheb2poly(series.coef)

    return fitted(b), fitted(np.log(second_moment))


def _quadratic(psi: Array, z: Array) -> Array:
    """a (b + z)^2 - 1, of mean 0 and variance psi."""
    half_psi = psi / 2
    over_b = jnp.sqrt(half_psi / (1 - half_psi + jnp.sqrt(1 - half_psi)))
    return over_b * (2 * z + over_b * (z**2 - 1)) / (1 + over_b**2)


class Transition:
    """The law of v after a time h: a scaled non-central chi-square.

    Its mean is the sum of what is `carried` over from v, and the `inflow` from theta. With
    u = xi^2 half_span, its j-th cumulant is (j - 1)! u^(j - 1) (inflow + j carried).
    """

    def __init__(self, inflow: Array, carried: Array, half_span: Array, xi: Scalar) -> None:
        self.inflow = inflow
        self.carried = carried
        self.half_span = half_span
        self.xi = xi
        self.mean = inflow + carried

    @classmethod
    def after(cls, kappa: Array, theta: Array, xi: Array, v: Array, h: Scalar) -> "Transition":
        span = h * exprel(-kappa * h)
        inflow = kappa * theta * span + _LEAST_INFLOW * xi**2 * span / 2
        return cls(inflow, v * jnp.exp(-kappa * h), span / 2, xi)

    @property
    def psi(self) -> Array:
        """The variance over the squared mean."""
        return self.xi**2 * self.half_span / self.mean * (1 + self.carried / self.mean)

    def gauss_rule(self, points: int) -> tuple[Array, Array]:
        """Deviations from the mean over xi, and weights, that match 2 * points - 1 moments.

        Nothing here is divided by xi, so derivatives hold as it goes to zero. Points beyond
        `MAX_NODES` get no weight.
        """
        n = min(points, MAX_NODES)
        half_span = self.half_span
        scale = jnp.sqrt(half_span * (self.inflow + 2 * self.carried) + (self.xi * half_span) ** 2)

        # In units of that scale, the cumulant of order j is (j - 1)! unit^(j - 2) size_j. The
        # moment k is the sum over j of (k - 1)! / (k - j)! unit^(j - 2) size_j moment_(k - j).
        orders = np.arange(2, 2 * n + 1)
        sizes = half_span * (self.inflow + orders[:, None] * self.carried) / scale**2
        unit = self.xi * half_span / scale
        factorials = [[perm(k - 1, j - 1) for j in orders] for k in range(2, 2 * n)]

        def next_moment(
            carry: tuple[Array, Array], factors: Array
        ) -> tuple[tuple[Array, Array], Array]:
            """`earlier` holds unit^(j - 2) moment_(k - j), for each of the orders j."""
            last, earlier = carry
            moment = (factors[:, None] * sizes * earlier).sum(axis=0, keepdims=True)
            return (moment, jnp.concatenate([last, unit * earlier[:-1]])), moment[0]

        mean = jnp.zeros_like(scale)
        earlier = jnp.zeros_like(sizes).at[0].set(1.0)
        rows = np.array(factorials, dtype=float).reshape(-1, len(orders))
        _, higher = jax.lax.scan(next_moment, (mean, earlier), jnp.asarray(rows))
        nodes, weights = gauss_rules.gauss_rule(jnp.concatenate([earlier[:1], mean, higher]))
        spare = ((0, points - n), (0, 0))
        return jnp.pad(nodes * scale, spare), jnp.pad(weights, spare)

    def from_normal(self, z: Array) -> Array:
        """The deviation of a (b + z)_+^2, with a and b matching the mean and the variance.

        Far from zero this is the quadratic branch of Andersen's QE scheme. Cutting it off,
        where QE switches to another law, keeps it differentiable in v.
        """
        low, high = _LOG_PSI
        psi = self.psi
        far = psi < np.exp(low)

        # Elsewhere any small psi will do, which keeps the branch that is not taken finite.
        whole = _quadratic(jnp.where(far, psi, 0.05), z)

        position = 2 * (jnp.clip(log(psi), low, high) - low) / (high - low) - 1
        b, log_norm = (horner(table, position) for table in _cut_off_tables())
        cut_off = jnp.maximum(b + z, 0) ** 2 * jnp.exp(-log_norm) - 1
        return self.mean * jnp.where(far, whole, cut_off)

    def from_quadratic(self, z: Array) -> tuple[Array, Array]:
        """The deviation of a (b + z)^2, and its variance, which falls short very near zero.

        It is a polynomial, so any rule of degree 4 for z keeps the mean and that variance.
        """
        psi = jnp.minimum(self.psi, _MOST_QUADRATIC)
        return self.mean * _quadratic(psi, z), self.mean**2 * psi

    def draw(self, noise: Noise) -> tuple[Array, Scalar]:
        """The deviation that the first normal stands for, and its branch's weight multiplier.

        On a tree, the node of the law's own Gauss rule takes the place of the normal's node.
        """
        if noise.points is None or noise.node is None:
            return self.from_normal(noise.z[:1]), 1.0
        nodes, weights = self.gauss_rule(noise.points)
        ratios = weights / gauss_hermite(noise.points).weights[:, None]
        chosen = np.arange(noise.points)[:, None] == noise.node[None]
        deviation = jnp.where(chosen, self.xi * nodes, 0).sum(axis=0)
        ratio = jnp.where(chosen, ratios, 0).sum(axis=0)
        return deviation[None], ratio
