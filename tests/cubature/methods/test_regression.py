"""`Regression` against a binomial tree, the lattice and published bounds."""

import jax.numpy as jnp
import numpy as np
import pytest

import cubature as cb

STOCK = cb.BlackScholes(36.0, 0.2, rate=0.06)
PUT = cb.Bermudan(cb.Put(40.0), 4)
FEW = cb.Regression(2**13)


def binomial(spot=36.0, cost=0.0, steps=4000):
    """The put above. The holder gets `cost` a year until exercise, or until the maturity."""
    up = np.exp(0.2 / steps**0.5)
    growth = np.exp(0.06 / steps)
    odds = (growth - 1 / up) / (up - 1 / up)
    values = np.zeros(steps + 1)
    for k in range(steps, 0, -1):
        if k % (steps // 4) == 0:
            paid = np.maximum(40 - spot * up ** np.arange(-k, k + 1, 2), 0)
            values = np.maximum(values, paid)
        values = (odds * values[1:] + (1 - odds) * values[:-1]) / growth + cost / steps
    return values[0]


def holds(found, true):
    low, high = found.bounds
    return low - 4 * found.stderr < true < high + 4 * found.stderr and 0 <= high - low < 0.1


@pytest.mark.parametrize("scheme", [cb.NinomiyaVictoir(), cb.Girsanov(), cb.LyonsVictoir()])
def test_the_bounds_hold_the_binomial_value(scheme):
    found = cb.expectation(STOCK, PUT, 1.0, steps=8, scheme=scheme, method=FEW)
    assert holds(found, binomial() * np.exp(0.06))
    assert found.value == pytest.approx(np.mean(found.bounds))


def test_a_running_cost_ends_with_the_exercise():
    payoff = cb.Bermudan(cb.Running(cb.Put(40.0), -1.0), 4)
    found = cb.expectation(STOCK, payoff, 1.0, steps=8, method=FEW)
    assert holds(found, binomial(cost=-1.0) * np.exp(0.06))


def test_a_poor_basis_gives_wide_bounds_that_still_hold():
    own = cb.Regression(2**13, basis=lambda x: jnp.log(x))
    found = cb.price(STOCK, PUT, 1.0, method=own, tol=1.0)
    usual = cb.price(STOCK, PUT, 1.0, method=FEW, tol=1.0)
    assert np.ptp(found.bounds) > 2 * np.ptp(usual.bounds)
    assert abs(found.value - binomial()) <= found.error
    assert found.error > np.ptp(found.bounds) / 2


def test_delta_holds_the_rule_fixed_and_gamma_is_refused():
    found = cb.greeks(STOCK, PUT, 1.0, method=FEW, wrt=["spot"], tol=1.0)
    true = (binomial(36.2) - binomial(35.8)) / 0.4
    assert abs(found["spot"] - true) <= found.error["spot"] < 0.05
    with pytest.raises(ValueError, match="holds the dates of exercise fixed"):
        cb.greeks(STOCK, PUT, 1.0, method=FEW, wrt=[("spot", "spot")])


FIVE = cb.BlackScholes([100.0] * 5, 0.2, rate=0.05, dividend=0.1)


@pytest.mark.parametrize(
    ("payoff", "method", "words"),
    [
        (cb.American(cb.MaxCall(100.0)), None, "Name dates"),
        (cb.American(cb.MaxCall(100.0)), FEW, "needs dates"),
        (cb.MaxCall(100.0), FEW, "no date of exercise"),
        (cb.Bermudan(cb.MaxCall([90.0, 100.0]), 9), None, "one strike at a time"),
    ],
)
def test_what_it_does_not_serve_is_refused(payoff, method, words):
    with pytest.raises(ValueError, match=words):
        cb.price(FIVE, payoff, 3.0, method=method)


@pytest.mark.slow
def test_the_five_asset_call_holds_the_published_interval():
    found = cb.price(FIVE, cb.Bermudan(cb.MaxCall(100.0), 9), 3.0)
    assert found.converged and found.error <= 0.1
    assert found.value - found.error < 26.138 < 26.174 < found.value + found.error
