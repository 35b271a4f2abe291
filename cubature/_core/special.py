"""Functions with a removable singularity at zero, right there in value and in derivatives."""

from math import factorial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def horner(coefficients: Any, x: Any) -> Array:
    """The polynomial with these coefficients, the constant first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def exprel(x: Any) -> Array:
    """(e^x - 1) / x."""
    small = jnp.abs(x) < 0.03
    safe = jnp.where(small, 1.0, x)
    series = horner([1 / factorial(k + 1) for k in range(9)], x)
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def exprel2(x: Any) -> Array:
    """(e^x - 1 - x) / x^2."""
    small = jnp.abs(x) < 0.1
    safe = jnp.where(small, 1.0, x)
    series = horner([1 / factorial(k + 2) for k in range(11)], x)
    return jnp.where(small, series, (jnp.expm1(safe) - safe) / safe**2)


def logrel(x: Any) -> Array:
    """log(1 + x) / x."""
    small = jnp.abs(x) < 0.01
    safe = jnp.where(small, 1.0, x)
    series = horner([(-1) ** k / (k + 1) for k in range(10)], x)
    return jnp.where(small, series, jnp.log1p(safe) / safe)


def root(x: Any) -> Array:
    """The square root of max(x, 0), with a finite derivative everywhere. NaN stays NaN."""
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))


def power(x: Any, exponent: Any) -> Array:
    """x^exponent where x > 0 and zero elsewhere, with finite derivatives."""
    return jnp.where(x <= 0, 0.0, jnp.exp(exponent * jnp.log(jnp.where(x <= 0, 1.0, x))))
