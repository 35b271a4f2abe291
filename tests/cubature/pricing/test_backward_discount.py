"""Whether a model's rate discounts on top of a BSDE's driver, against Black's formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cubature as cb

SPOT = 100.0
SIGMA = 0.2
RATE = 0.05
MARKET = cb.BlackScholes(SPOT, SIGMA, rate=RATE)


def black(growth, discounting):
    """The call at the money, for one year."""
    high = growth / SIGMA + SIGMA / 2
    return SPOT * np.exp(-discounting) * (np.exp(growth) * norm.cdf(high) - norm.cdf(high - SIGMA))


def call(discount=None):
    return cb.BSDE(cb.Call(SPOT), f"-{RATE} Y", discount=discount)


def typed(rate, **params):
    return cb.SDE.from_text(f"dS = {RATE} S dt + {SIGMA} S dW", {"S": SPOT}, params, rate=rate)


class Spread(cb.AbstractModel):
    """Its rate is no parameter, but is computed from two."""

    sigma: float
    lending: float
    borrowing: float

    @property
    def rate(self):
        return self.borrowing - self.lending

    def start(self):
        return jnp.array([SPOT])

    def drift(self, t, x):
        return RATE * x

    def diffusion(self, t, x):
        return self.sigma * x[:, None]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (MARKET, "0.05"),
        (cb.BlackScholes(SPOT, SIGMA, rate=cb.Piecewise([0.5], [0, 0.1])), r"\[0.0, 0.1\]"),
        (typed(-0.01), "-0.01"),
        (typed("r", r=0.0), "a function or a formula"),
        (cb.SDE(SPOT, 0.0, 1.0, rate=lambda t, x, p: 0.1 * t), "a function or a formula"),
        (cb.CIR(0.03, 0.5, 0.04, 0.1), "a function or a formula"),
        (Spread(SIGMA, 0.0, 0.5), "0.5"),
    ],
)
def test_a_rate_that_is_not_zero_needs_an_answer(model, words):
    message = f"rate is {words}.*discount=False.*discount=True"
    with pytest.raises(ValueError, match=message):
        cb.price(model, call(), 1.0)
    with pytest.raises(ValueError, match=message):
        cb.expectation(model, call(), 1.0, steps=2)


@pytest.mark.parametrize(
    ("model", "method"),
    [(MARKET, None), (MARKET, cb.Lattice()), (typed("0.1 t"), None)],
    ids=["a number", "on the lattice", "a formula"],
)
@pytest.mark.parametrize(("discount", "total"), [(False, RATE), (True, 2 * RATE)])
def test_the_rate_discounts_only_if_asked(model, method, discount, total):
    found = cb.price(model, call(discount), 1.0, method=method, tol=1e-4)
    assert found.converged
    assert found.value == pytest.approx(black(RATE, total), abs=1e-4)
    delta = np.exp(RATE - total) * norm.cdf(RATE / SIGMA + SIGMA / 2)
    assert found.z[0] == pytest.approx(SIGMA * SPOT * delta, abs=1e-3)


def test_a_greek_by_a_rate_of_zero_needs_an_answer_too():
    model = cb.BlackScholes(SPOT, SIGMA)
    with pytest.raises(ValueError, match="wrt holds 'rate'.*discount is not given"):
        cb.greeks(model, call(), 1.0, wrt=["rate"])
    found = cb.greeks(model, call(), 1.0)
    assert "rate" not in found
    assert "dividend" in found

    by_growth = (black(1e-5, RATE) - black(-1e-5, RATE)) / 2e-5
    for discount, true in (False, by_growth), (True, by_growth - black(0, RATE)):
        found = cb.greeks(model, call(discount), 1.0, wrt=["rate"])
        assert found["rate"] == pytest.approx(true, rel=1e-4)


def test_so_does_one_by_whatever_the_rate_is_computed_from():
    found = cb.greeks(Spread(SIGMA, 0.03, 0.03), call(), 1.0)
    assert "sigma" in found
    assert "lending" not in found
    assert "borrowing" not in found


def test_a_traced_rate_needs_an_answer_and_a_constant_zero_does_not(x64):
    def value(model):
        return cb.expectation(model, call(), 1.0, steps=2, method=cb.Lattice()).value

    for transform in jax.jit, jax.grad:
        with pytest.raises(ValueError, match="rate is traced"):
            transform(lambda rate: value(cb.BlackScholes(SPOT, SIGMA, rate)))(0.0)
    for make in (lambda s: cb.BlackScholes(SPOT, s)), (lambda s: Spread(s, 0.03, 0.03)):
        assert jax.eval_shape(lambda sigma, make=make: value(make(sigma)), SIGMA).shape == ()


def test_discount_is_a_flag():
    with pytest.raises((TypeError, ValueError), match="discount is 0.05"):
        call(0.05)
