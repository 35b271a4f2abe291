"""The worth of exercising between two dates.

Let waiting over a step lose the amount l inside the region of exercise. At the distance d outside
it, the value exceeds the payoff by l s^2, with s = d / sqrt(the variance of a step): the two fit
smoothly. One free step turns that into l (s^2 - R(s)), with R(s) = E max(Z - s, 0)^2. So adding
l R(s) to the value of waiting restores the American one, and s can be read off that value itself.
Exercise on dates alone has order 1; this leaves order 3/2, and no kink.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.special import horner
from cubature._problem.operation import OfStates, Step

# Where the value exceeds the payoff by this many times the loss, R is under rounding.
_FAR = 60.0

# A polynomial of this degree gives R to 1e-7.
_DEGREE = 12


@cache
def _polynomial() -> np.ndarray:
    """R exp(y / 2) in powers of 1 - 1 / sqrt(1 + 2 y), where y = s^2 - R(s) + 1/2."""
    from scipy.special import ndtr

    s = np.linspace(0, 1, 400) ** 2 * _FAR**0.5
    rest = (1 + s**2) * ndtr(-s) - s * np.exp(-(s**2) / 2) / np.sqrt(2 * np.pi)
    y = s**2 - rest + 0.5
    u = 1 - (1 + 2 * y) ** -0.5
    # The first two terms make the fit smooth exactly: R = 1/2 - y + ...
    first_two = [0.5, -0.75]
    left_over = rest * np.exp(y / 2) - 0.5 + 0.75 * u
    higher_powers = u[:, None] ** np.arange(2, _DEGREE + 1)
    return np.append(first_two, np.linalg.lstsq(higher_powers, left_over)[0])


def loss(step: Step, payoff: OfStates, x: Array) -> Float[Array, "outputs points"]:
    """How much the discounted payoff is expected to fall over this step, by the generator."""
    model = step.model
    h = step.length
    middle = step.start + h / 2

    def curvature(noise: Array) -> Array:
        def slope(x: Array) -> Array:
            return jax.jvp(payoff, (x,), (noise,))[1]

        return jax.jvp(slope, (x,), (noise,))[1]

    drift = jax.vmap(model.drift, in_axes=(None, 1), out_axes=1)(middle, x)
    noises = jax.vmap(model.diffusion, in_axes=(None, 1), out_axes=-1)(middle, x)
    value, rise = jax.jvp(payoff, (x,), (drift,))
    rise += sum(curvature(noises[:, j]) for j in range(model.noises)) / 2
    fall = value * step.discount(step.start) - (value + h * rise) * step.discount(step.end)
    nature = step.operations.nature
    if nature.has_term:
        fall -= h * step.operations.term(step, middle, x, value * step.discount(middle))
    # Nobody exercises for nothing, unless that ends a running cost.
    may_exercise = (value > 0) | nature.pays
    return jnp.where(may_exercise & jnp.isfinite(fall), fall, 0.0)


def american(payoff: Array, held: Array, loss: Array) -> Array:
    """The value, from the payoff and the value `held` of waiting for one step."""
    excess = held - payoff + loss / 2
    near = (excess > 0) & (excess < _FAR * loss)
    y = jnp.where(near, excess, 0.0) / jnp.where(near, loss, 1.0)
    rest = jnp.exp(-y / 2) * horner(_polynomial(), 1 - jax.lax.rsqrt(1 + 2 * y))
    return jnp.where(near, held + loss * rest, jnp.where(held > payoff, held, payoff))
