import re
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import cubature as cb
from papers import _fourier

PI = Decimal("3.14159265358979323846264338327950288419716939937510582097494459")


def normal(z):
    """The distribution function to some 40 digits: a series, or Laplace's continued fraction."""
    density = (-z * z / 2).exp() / (2 * PI).sqrt()
    if abs(z) < 5:
        total = term = z
        for k in range(3, 400, 2):
            term *= z * z / k
            total += term
        return density * total + Decimal("0.5")
    rest = Decimal(0)
    for k in range(400, 0, -1):
        rest = k / (abs(z) + rest)
    tail = density / (abs(z) + rest)
    return tail if z < 0 else 1 - tail


def black(forward, strike, deviation, kind):
    with localcontext(prec=60):
        f, k, s, sign = *map(Decimal, (forward, strike, deviation)), 1 if kind == "call" else -1
        high = (f / k).ln() / s + s / 2
        return float(sign * (f * normal(sign * high) - k * normal(sign * (high - s))))


@given(st.floats(-35, 35), st.floats(-9, 1))
def test_machine_precision_out_of_the_money(deviations, log_size):
    s = float(np.exp(log_size))
    strike, kind = float(np.exp(deviations * s)), "call" if deviations > 0 else "put"
    found = cb.implied_vol(black(1.0, strike, s, kind), 1.0, strike, 4.0, kind=kind)
    assert found == pytest.approx(s / 2, rel=4e-15, abs=0)


@pytest.mark.parametrize(("strike", "s"), [(0.8, 0.2), (1e-3, 3.0), (1.0, 7.0), (1e8, 9.0)])
def test_in_the_money_and_near_the_upper_bound(strike, s):
    price = 0.9 * black(1.0, strike, s, "call")
    assert cb.implied_vol(price, 1.0, strike, 1.0, discount=0.9) == pytest.approx(s, rel=1e-13)


@pytest.mark.parametrize("s", [3.0, 4.0, 5.0, 8.0])
def test_far_out_of_the_money_and_under_half_the_upper_bound(s):
    strikes = np.exp(s**2 / 2 + s * np.array([0.0, 0.1, 0.3, 0.6]))
    prices = [black(1.0, float(strike), s, "call") for strike in strikes]
    np.testing.assert_allclose(cb.implied_vol(prices, 1.0, strikes, 1.0), s, rtol=1e-13)


def test_against_quantlib():
    for strike in (60.0, 100.0, 250.0):
        price = ql.blackFormula(ql.Option.Put, strike, 100.0, 0.3 * 2**0.5, 0.95)
        found = cb.implied_vol(price, 100.0, strike, 2.0, discount=0.95, kind="put")
        assert found == pytest.approx(0.3, rel=1e-12)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_derivatives_equal_differences(x64, kind):
    def vol(p):
        return cb.implied_vol(*p[:4], discount=p[4], kind=kind)

    point, steps = np.array([0.15, 1.0, 1.1, 2.0, 0.9]), 1e-6 * np.eye(5)
    gradient = jax.jit(jax.grad(vol))
    slopes = [(vol(point + e) - vol(point - e)) / 2e-6 for e in steps]
    np.testing.assert_allclose(gradient(point), slopes, rtol=1e-7)
    curvature = [(gradient(point + e) - gradient(point - e)) / 2e-6 for e in steps]
    np.testing.assert_allclose(jax.jit(jax.hessian(vol))(point), curvature, rtol=1e-6, atol=1e-8)
    both = jax.vmap(vol)(jnp.array([point, 1.01 * point]))
    np.testing.assert_allclose(both, [vol(point), vol(1.01 * point)], rtol=1e-15)


@pytest.mark.parametrize(
    ("price", "maturity", "why"),
    [(0.1, 1, "below the option's intrinsic"), (1.0, 1, "infinite"), (0.3, 0, "maturity 0")],
)
def test_a_price_without_one_is_nan_and_says_why(price, maturity, why):
    with pytest.warns(UserWarning, match=f"at strike 0.8 .*{why}"):
        found = cb.implied_vol([0.1, price], 1.0, [1.0, 0.8], [1, maturity])
    assert np.isnan(found).tolist() == [False, True]


def test_a_result_knows_its_forward_and_its_error():
    model = cb.BlackScholes(100.0, 0.25, 0.03, 0.01)
    np.testing.assert_allclose(cb.price(model, cb.Put([80, 130]), [0.5, 2]).implied_vol, 0.25)
    with pytest.warns(UserWarning, match="strike 1 .*swamps its time value"):
        assert np.isnan(cb.price(model, cb.Call([1, 130]), 0.5).implied_vol[0])
    with pytest.raises(ValueError, match="Call or a Put"):
        _ = cb.price(model, cb.Digital(100), 0.5).implied_vol
    with pytest.raises(ValueError, match=r"maturity\[:, None\]"):
        cb.implied_vol(np.ones((2, 3)), 9.0, [9, 10, 11], [1, 2])


def test_an_implied_volatility_has_an_error_and_its_digits():
    """Far from the money, against the volatility of the Fourier integral's price."""
    model, strikes = cb.Heston(82.8, 0.071, 5.382, 0.066, 0.5, -0.999), [85.0, 115.0]
    found = cb.price(model, cb.Call(strikes), 0.5)
    prices = [_fourier.greeks(model, strike, 0.5)["price"] for strike in strikes]
    true = cb.implied_vol(prices, 82.8, strikes, 0.5)
    assert (np.abs(found.implied_vol - true) <= found.implied_vol_error).all()
    assert found.implied_vol_error[0] < 1e-4 < 1e-3 < found.implied_vol_error[1] < 0.1
    assert re.search(r"  0\.1\d{2,3} ± \d\.\de-0[23]$", repr(found).splitlines()[2])
    assert found.to_pandas().implied_vol_error.tolist() == found.implied_vol_error.tolist()
