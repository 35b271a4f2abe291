"""Uniforms and normals from 32-bit integers, and scrambled Sobol points."""

from functools import cache, lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from cubature._core.compilation import materialize
from cubature._core.special import horner, log

MAX_DIMENSION = 21201  # of Joe and Kuo's direction numbers
_LOW_BITS = 6  # points come as 64 fine patterns on coarse ones, one XOR each
_OFFSET = 6.0  # moves the root's branch point away, so that degree 26 reaches 1e-11
_SPAN = np.sqrt(_OFFSET + np.array([0.0, 21.5]))  # 21.5 is -log(1 - x^2) in the outermost cell


def uniform(bits: Array) -> Array:
    """The centre of the integer's cell, so never 0 or 1."""
    return (bits.astype(float) + 0.5) * 2.0**-32


@cache
def _quantile_polynomial() -> np.ndarray:
    from scipy.special import ndtri

    def ratio(position: np.ndarray) -> np.ndarray:
        w = (_SPAN.mean() + position * np.diff(_SPAN) / 2) ** 2 - _OFFSET
        x = np.sqrt(-np.expm1(-w))
        return -ndtri(np.exp(-w) / (2 + 2 * x)) / x

    series = np.polynomial.chebyshev.chebinterpolate(ratio, 26)  # type: ignore[type-var, arg-type]
    return np.polynomial.chebyshev.cheb2poly(np.asarray(series, dtype=float))


def normal(bits: Array) -> Array:
    """The normal quantile of `uniform(bits)`, as x times a polynomial in sqrt(6 - log(1 - x^2))."""
    x = materialize(2 * uniform(bits) - 1)
    root = jnp.sqrt(_OFFSET - materialize(log((1 - x) * (1 + x))))
    return x * horner(_quantile_polynomial(), (root - _SPAN.mean()) * (2 / (_SPAN[1] - _SPAN[0])))


@lru_cache(maxsize=16)
def scrambles(dimension: int, replicates: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's scrambled direction numbers (replicates, dimension, 32), and its digital shifts."""
    from scipy.stats import qmc

    streams = np.random.default_rng(seed).spawn(replicates)
    engines = [qmc.Sobol(dimension, bits=32, rng=stream) for stream in streams]
    return np.stack([e._sv for e in engines]), np.stack([e._shift for e in engines])


def sobol(directions: Array, shift: Array, first: Array, size: int) -> UInt32[Array, "dim size"]:
    """The points numbered `first` onward; `size` is a power of two that divides `first`."""

    def points(index: Array) -> Array:
        used = (index[None] >> np.arange(32)[:, None]) & 1 == 1
        chosen = jnp.where(used[None], directions[:, :, None], 0)
        return jax.lax.reduce(chosen, np.uint32(0), jax.lax.bitwise_xor, (1,))

    low = min(size, 2**_LOW_BITS)
    coarse = points(first + jnp.arange(0, size, low)) ^ shift[:, None]
    coarse, fine = materialize((coarse, points(jnp.arange(low))))
    return (coarse[:, :, None] ^ fine[:, None]).reshape(len(shift), size)
