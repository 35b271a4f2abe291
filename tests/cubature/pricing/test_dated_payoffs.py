import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cubature as cb

BS = cb.BlackScholes(1.0, 0.3, 0.05)


@pytest.mark.parametrize("fixings", [None, 4])
def test_geometric_asians_are_lognormal(fixings):
    n = fixings or 1e12
    mean, variance = 0.005 * (n + 1) / (2 * n), 0.09 * (n + 1) * (2 * n + 1) / (6 * n**2)
    low = mean / np.sqrt(variance)
    put = norm.cdf(-low) - np.exp(mean + variance / 2) * norm.cdf(-low - np.sqrt(variance))
    result = cb.price(BS, cb.AsianPut(1.0, "geometric", fixings), 1.0, tol=1e-6)
    assert abs(result.value - np.exp(-0.05) * put) <= result.error


def test_a_users_path_payoff_is_the_same_mechanism():
    own = cb.PathPayoff(lambda x, a: jnp.maximum(a - 1.0, 0), lambda x: x[0], fixings=2, kink=1.0)
    values = [
        cb.expectation(BS, p, 1.0, steps=4, smooth=True).value
        for p in (own, cb.AsianCall(1.0, fixings=2))
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-10)


@pytest.mark.slow
def test_averages_of_a_vector():
    swap = cb.PathPayoff(lambda x, a: a, lambda x: jnp.array([x[0], x[0] ** 2]))
    result = cb.price(BS, swap, 1.0)
    np.testing.assert_allclose(
        result.value * np.exp(0.05), np.expm1([0.05, 0.19]) / [0.05, 0.19], atol=1e-5
    )


def test_a_constant_rate_bond():
    assert cb.expectation(BS, cb.ZeroCouponBond(), 2.0, steps=1).value == pytest.approx(
        np.exp(-0.1)
    )


def test_bermudan_induction_against_a_plain_recursion():
    h, rule = 0.25, [(-(3**0.5), 1 / 6), (0, 2 / 3), (3**0.5, 1 / 6)]

    def value(spot, k):
        if k == 4:
            return max(1.1 - spot, 0)
        held = sum(w * value(spot * np.exp(0.005 * h + 0.3 * h**0.5 * z), k + 1) for z, w in rule)
        return max(np.exp(-0.05 * h) * held, 1.1 - spot if k == 2 else 0)

    result = cb.expectation(BS, cb.Bermudan(cb.Put(1.1), 2), 1.0, steps=4)
    assert result.value * np.exp(-0.05) == pytest.approx(value(1.0, 0), abs=1e-14)


def test_bermudan_greeks_against_a_binomial_tree():
    def binomial(n=4000):
        h = 1 / n
        up = np.exp(0.3 * h**0.5)
        p = (np.exp(0.05 * h) - 1 / up) / (up - 1 / up)
        spots = up ** np.arange(-n - 2, n + 3, 2.0)
        value = np.maximum(1.1 - spots, 0)
        for k in range(n - 1, -1, -1):
            spots, value = (
                spots[:-1] * up,
                np.exp(-0.05 * h) * (p * value[1:] + (1 - p) * value[:-1]),
            )
            value = np.maximum(value, 1.1 - spots) if k and k % (n // 4) == 0 else value
        return np.polyfit(spots - 1, value, 2)[::-1] * [1, 1, 2]

    option, expected = cb.Bermudan(cb.Put(1.1), 4), binomial()
    found = cb.greeks(BS, option, 1.0, wrt=[("spot", "spot")])
    # The binomial tree's own errors are of the order of 1 / n, times 0.1, 0.4 and 8.
    assert (np.abs([found.price, found.delta, found.gamma] - expected) < [3e-5, 1e-4, 2e-3]).all()
