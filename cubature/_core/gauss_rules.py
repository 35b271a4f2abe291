"""Gauss rules: of many laws side by side that are known by their moments, or of some points."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# A rule is its nodes and its weights.
_Rule = tuple[Array, Array]
# The halvings separate the roots, and each of Newton's steps then doubles their digits.
_HALVINGS = 11
_NEWTON = 5
# If Lanczos's next vector is shorter than this, the cloud has no more distinct points.
_EXHAUSTED = 1e-10


def _recurrence(moments: Array) -> tuple[Array, Array]:
    """a and b of p[k+1] = (x - a[k]) p[k] - b[k] p[k-1], by Chebyshev's algorithm.

    A row holds the integrals of p[k] x^(k + j), for j = 0, 1, ...
    """

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, ...], Array]:
        earlier, row, size = carry
        a = row[1] / row[0] - earlier[1] / size
        b = row[0] / size
        following = jnp.roll(row, -2, 0) - a[None] * jnp.roll(row, -1, 0)
        return (row, following - b[None] * jnp.roll(earlier, -2, 0), row[0]), jnp.stack([a, b])

    first = jnp.zeros_like(moments), moments, moments[0]
    both = jax.lax.scan(step, first, length=len(moments) // 2)[1]  # type: ignore[arg-type]
    return both[:, :1], both[:, 1:]


@jax.custom_jvp
def gauss_rule(moments: Float[Array, "2n laws"]) -> _Rule:
    """The n nodes and weights that have these moments, by Sturm's sequence and Newton's method.

    Batched LAPACK calls are slower, and deadlock when several threads run them at once.
    """
    a, b = _recurrence(moments)
    n = len(moments) // 2

    def polynomials(x: Array) -> tuple[list[Array], Array]:
        p = [0 * x, 0 * x + 1]
        slope = [0 * x, 0 * x]
        for k in range(n):
            slope.append(p[-1] + (x - a[k]) * slope[-1] - b[k] * slope[-2])
            p.append((x - a[k]) * p[-1] - b[k] * p[-2])
        return p[1:], slope[-1]

    reach = 2 * jnp.sqrt(b.max(axis=0))
    low = a.min(axis=0) - reach
    high = a.max(axis=0) + reach

    def bisect(i: Array, x: Array) -> Array:
        p = polynomials(x)[0]
        # The sequence changes its sign once for each root above x.
        above = sum(jnp.where((p[k] > 0) != (p[k + 1] > 0), 1.0, 0.0) for k in range(n))
        side = jnp.where(above >= n - np.arange(n)[:, None], 1, -1)
        return x + side * (high - low) * 0.5 ** (i + 2)

    def newton(_: Array, x: Array) -> Array:
        p, slope = polynomials(x)
        return x - p[-1] / slope

    x = jax.lax.fori_loop(0, _HALVINGS, bisect, jnp.tile((low + high) / 2, (n, 1)))
    x = jax.lax.fori_loop(0, _NEWTON, newton, x)
    total = jnp.zeros_like(x)
    norm = 1.0
    for value, factor in zip(polynomials(x)[0], b, strict=False):
        norm = norm * factor
        total += value**2 / norm
    return x, 1 / total


@gauss_rule.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Rule, _Rule]:
    """Integrate Hermite's basis against the change of the law: l^2 (x - node) for w d(node)."""
    x, weights = gauss_rule(*primals)
    n = len(x)
    (change,) = tangents
    own = np.eye(n, dtype=bool)[:, :, None]
    inverse = jnp.where(own, 0.0, 1 / jnp.where(own, 1.0, x[None] - x[:, None]))

    def times(product: Array, factor: tuple[Array, Array]) -> tuple[Array, None]:
        constant, slope = factor
        return constant[None] * product + slope[None] * jnp.roll(product, 1, 0), None

    # These are the coefficients of each node's Lagrange polynomial l, squared.
    factors = (
        jnp.tile(f, (2, 1, 1)) for f in (jnp.where(own, 1.0, -x[:, None] * inverse), inverse)
    )
    one = jnp.zeros((2 * n, *x.shape)).at[0].set(1.0)
    square = jax.lax.scan(times, one, tuple(factors))[0]  # type: ignore[arg-type]
    plain = (square * change[:, None]).sum(axis=0)
    raised = (jnp.roll(square, 1, 0) * change[:, None]).sum(axis=0)
    moved = raised - x * plain
    return (x, weights), (moved / weights, plain - 2 * inverse.sum(axis=0) * moved)


def of_points(x: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights for weighted points on a line, by Lanczos's iteration."""
    from scipy.linalg import eigh_tridiagonal

    shares = weights / weights.sum()
    mean = shares @ x
    deviation = np.sqrt(shares @ (x - mean) ** 2)
    u = (x - mean) / deviation
    basis = np.empty((count + 1, len(x)))
    basis[0] = np.sqrt(shares)
    diagonal = []
    beside = []
    for k in range(count):
        v = u * basis[k]
        parts = basis[: k + 1] @ v
        v -= parts @ basis[: k + 1]
        # It is made orthogonal twice, or rounding would make copies of nodes.
        v -= (basis[: k + 1] @ v) @ basis[: k + 1]
        norm = np.sqrt(v @ v)
        diagonal.append(parts[k])
        beside.append(norm)
        if norm < _EXHAUSTED:
            break
        basis[k + 1] = v / norm
    nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]), check_finite=False)
    return mean + deviation * nodes, weights.sum() * vectors[0] ** 2
