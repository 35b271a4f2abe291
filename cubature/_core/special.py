"""Elementary functions that vectorise, and that are right at zero in value and in derivatives."""

from collections.abc import Sequence
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.types import Scalar

# This is the series of 2 atanh(s) / s, in powers of s^2.
_ATANH = [2 / (2 * k + 1) for k in range(10)]
# Below these sizes a closed form would cancel over a digit, and the series is exact to rounding.
_EXP_SERIES = 0.25
_LOG_SERIES = 0.03


def horner(coefficients: Sequence[Scalar] | np.ndarray, x: Scalar) -> Array:
    """The polynomial with these coefficients, the constant first."""
    if len(coefficients) > 7:
        # The even and the odd part of a long one run side by side in the processor.
        return horner(coefficients[::2], x * x) + x * horner(coefficients[1::2], x * x)
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return jnp.asarray(total)


@jax.custom_jvp
@jax.jit
def log(x: Scalar) -> Array:
    """The logarithm of x > 0. XLA's own is scalar in float64, and slows any loop that it is in."""
    raw = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (raw - np.float64(np.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(raw - (exponent << 52), float)
    s = (mantissa - 1) / (mantissa + 1)
    # The last term passes on NaN and infinity.
    return exponent.astype(jnp.int32).astype(float) * np.log(2) + s * horner(_ATANH, s * s) + 0 * x


log.defjvps(lambda dx, _, x: dx / x)


def _exp_remainder(x: Scalar, order: int) -> Array:
    """(e^x less its first `order` Taylor terms) / x^order."""
    small = jnp.abs(x) < _EXP_SERIES
    safe = jnp.where(small, 1.0, x)
    series = horner([1 / factorial(k + order) for k in range(12)], x)
    rest = jnp.exp(safe) - horner([1 / factorial(k) for k in range(order)], safe)
    return jnp.where(small, series, rest / safe**order)


@jax.jit
def exprel(x: Scalar) -> Array:
    """(e^x - 1) / x."""
    return _exp_remainder(x, 1)


@jax.jit
def exprel2(x: Scalar) -> Array:
    """(e^x - 1 - x) / x^2."""
    return _exp_remainder(x, 2)


@jax.jit
def logrel(x: Scalar, argument: Scalar | None = None) -> Array:
    """log(1 + x) / x. Where x is not small, another `argument` may stand for 1 + x."""
    small = jnp.abs(x) < _LOG_SERIES
    safe = jnp.where(small, 1.0, x)
    series = horner([(-1) ** k / (k + 1) for k in range(11)], x)
    return jnp.where(small, series, log(1 + safe if argument is None else argument) / safe)


@jax.jit
def root(x: Scalar) -> Array:
    """The square root of max(x, 0), with a finite derivative everywhere. NaN stays NaN."""
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))


@jax.jit
def power(x: Scalar, exponent: Scalar) -> Array:
    """x^exponent where x > 0 and zero elsewhere, with finite derivatives."""
    return jnp.where(x <= 0, 0.0, jnp.exp(exponent * log(jnp.where(x <= 0, 1.0, x))))


def normal_tail(x: Scalar) -> Array:
    """P(Z > x) for a standard normal Z."""
    return jax.lax.erfc(x / np.sqrt(2)) / 2
