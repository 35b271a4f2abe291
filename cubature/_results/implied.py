"""Black's implied volatility.

With x = -|log(forward / strike)|, s = volatility sqrt(maturity), h = x / s and Y = cdf / pdf of the
normal law, an option's time value over sqrt(forward strike) is

    b = vega (Y(h + s/2) - Y(h - s/2)),  where  vega = exp(-h^2/2 - s^2/8) / sqrt(2 pi).

Since vega is log-concave in s, so are b and its distance from its limit. Newton's method on the
logarithm of the smaller of the two therefore converges from one side, however far from the money.
"""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.tracing import in_float64, is_traced
from cubature._core.types import Given, Numbers

# Under this s the difference of Y would cancel, so its derivative is integrated instead.
_SHORT = 1.0
# This rule is exact to rounding over that length.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# About six steps are usual, so the limit only guards against a loop without end.
_ITERATIONS = 200
# After a relative step this small, the error is its square, which is far under rounding.
_LAST_STEP = 1e-10
# A price in the money and its intrinsic value are each rounded, which blurs their difference.
_ROUNDING = 2 * np.finfo(float).eps
_LOG_ROOT = np.log(2 * np.pi) / 2


def _mills(z: np.ndarray) -> np.ndarray:
    from scipy.special import erfcx

    return np.sqrt(np.pi / 2) * erfcx(-z / np.sqrt(2))


def _newton_step(s: np.ndarray, x: np.ndarray, target: np.ndarray, low: np.ndarray) -> np.ndarray:
    """Towards the `target`, which is the time value where `low` and its distance elsewhere."""
    h = x / s
    half = s / 2
    z = h[:, None] + half[:, None] * _NODES
    integrated = half * ((1 + z * _mills(z)) @ _WEIGHTS)
    value_over_vega = np.where(s < _SHORT, integrated, _mills(h + half) - _mills(h - half))
    room_over_vega = _mills(-h - half) + _mills(h - half)
    ratio = np.where(low, value_over_vega, room_over_vega)
    # One logarithm keeps the digits of a small value, unless it is so small as to overflow.
    logs = np.log(ratio / target)
    logs = np.where(np.isfinite(logs), logs, np.log(ratio) - np.log(target))
    step = ((h + half) ** 2 / 2 + _LOG_ROOT - logs) * ratio
    return np.where(low, step, -step)


def _deviation(x: np.ndarray, value: np.ndarray, room: np.ndarray) -> np.ndarray:
    """s, for a time value and its distance from its limit, both as shares of that limit."""
    from scipy.special import ndtri

    low = value < room
    target = np.minimum(value, room)
    # From above the root, a step towards a low value may overshoot zero. These two starts are
    # below it, since b is at most exp(-h^2/2), and at most s / sqrt(2 pi).
    far_from_the_money = -x / np.sqrt(-2 * np.log(target) - x)
    at_the_money = np.sqrt(2 * np.pi) * value * np.exp(x / 2)
    near_the_limit = -2 * ndtri(room * np.exp(x / 2) / 2)
    s = np.where(low, np.maximum(far_from_the_money, at_the_money), near_the_limit)
    going = np.ones(x.shape, bool)
    for _ in range(_ITERATIONS):
        step = _newton_step(s, x, target, low)
        s = np.where(going, s + step, s)
        going &= np.abs(step) > _LAST_STEP * s
        if not going.any():
            return s
    raise ArithmeticError("the implied volatility did not converge; please report these inputs.")


def volatility(
    price: Numbers,
    forward: Numbers,
    strike: Numbers,
    maturity: Numbers,
    discount: Numbers,
    call: bool,
    error: Numbers | float = 0.0,
) -> np.ndarray:
    """NaN, with a warning, where there is none or the price's `error` leaves it open."""
    given = np.broadcast_arrays(price, forward, strike, maturity, discount, error)
    paid, forward, strike, maturity, discount, error = (np.ravel(a) for a in given)
    with np.errstate(all="ignore"):
        intrinsic = np.maximum(forward - strike if call else strike - forward, 0) * discount
        most = (forward if call else strike) * discount
        limit = np.minimum(forward, strike) * discount
        value = paid - intrinsic
        room = most - paid
        error = error + _ROUNDING * intrinsic
        reasons = {
            "Black's formula needs a positive forward and strike": ~(limit > 0),
            "at maturity 0 the price does not depend on it": maturity == 0,
            "the price is below the option's intrinsic value": value < -error,
            "the price is not below that of an infinite volatility": room <= 0,
            "the price's error swamps its time value": (value <= error) & (error > 0),
            "the price is within its error of that of an infinite volatility": room <= error,
        }
        found = np.full(paid.shape, np.nan)
        left = np.ones(paid.shape, bool)
        for reason, holds in reasons.items():
            bad = np.flatnonzero(left & holds)
            if bad.size:
                place = "at strike {:.6g} and maturity {:.6g}".format
                listed = ", ".join(place(strike[i], maturity[i]) for i in bad[:3])
                more = f", and {bad.size - 3} more" if bad.size > 3 else ""
                warnings.warn(f"no implied volatility {listed}{more}: {reason}.", stacklevel=4)
            left &= ~holds
        found[left & (value == 0)] = 0.0
        left &= value > 0
        x = -np.log1p(np.abs(forward - strike) / np.minimum(forward, strike))
        s = _deviation(x[left], (value / limit)[left], (room / limit)[left])
        found[left] = s / np.sqrt(maturity[left])
    return found.reshape(given[0].shape)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced(call: bool, *numbers: Array) -> Array:
    # Numbers travel as pairs of words, since a callback's thread may not have float64.
    def solve(words: Array) -> np.ndarray:
        given = np.ascontiguousarray(words).view(float)[..., 0]
        price, forward, strike, maturity, discount = np.moveaxis(given, -1, 0)
        found = volatility(price, forward, strike, maturity, discount, call)
        return found[..., None].view(np.uint32)

    words = jax.lax.bitcast_convert_type(jnp.stack(numbers, axis=-1), jnp.uint32)
    like = jax.ShapeDtypeStruct((*numbers[0].shape, 2), jnp.uint32)
    found = jax.pure_callback(solve, like, words, vmap_method="broadcast_all")
    return jax.lax.bitcast_convert_type(found, jnp.float64)


@_traced.defjvp
def _(call: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The implicit function theorem on Black's formula."""
    price, forward, strike, maturity, discount = primals
    sigma = _traced(call, *primals)
    s = sigma * jnp.sqrt(maturity)
    sign = 1 if call else -1
    high = jnp.log(forward / strike) / s + s / 2
    vega = forward * jnp.exp(-(high**2) / 2 - _LOG_ROOT) * jnp.sqrt(maturity)
    by_forward = sign * jax.scipy.special.ndtr(sign * high)
    by_strike = sign * jax.scipy.special.ndtr(sign * (high - s))
    slopes = (
        1 / (discount * vega),
        -by_forward / vega,
        by_strike / vega,
        -sigma / (2 * maturity),
        -price / vega / discount**2,
    )
    return sigma, sum(map(jnp.multiply, slopes, tangents), jnp.zeros_like(sigma))


@in_float64
def implied_vol(
    price: Given,
    forward: Given,
    strike: Given,
    maturity: Given,
    *,
    discount: Given = 1,
    kind: str = "call",
) -> Numbers:
    """The volatility at which Black's formula, times `discount`, gives `price`.

    The arguments broadcast, and `kind` is "call" or "put". It is as exact as the price's last digit
    allows, and works under `jax.grad`, `jit` and `vmap`. Where there is no such volatility it gives
    NaN, with a warning that says where and why.
    """
    call = checks.one_of("kind", kind, ("call", "put")) == "call"
    named = {
        "price": (getattr(price, "value", price), checks.REAL),
        "forward": (forward, checks.POSITIVE),
        "strike": (strike, checks.POSITIVE),
        "maturity": (maturity, checks.NON_NEGATIVE),
        "discount": (discount, checks.POSITIVE),
    }
    numbers = [
        checks.number(name, given, allowed, checks.ANY_RANK)
        for name, (given, allowed) in named.items()
    ]
    try:
        shape = np.broadcast_shapes(*map(np.shape, numbers))
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(a)}" for name, a in zip(named, numbers, strict=True))
        raise ValueError(
            f"the shapes {shapes} do not broadcast. For a surface, pass maturity[:, None]."
        ) from None
    if is_traced(numbers):
        return _traced(call, *(jnp.broadcast_to(a, shape) for a in numbers))
    paid, forward, strike, maturity, discount = numbers
    return volatility(paid, forward, strike, maturity, discount, call)[()]
