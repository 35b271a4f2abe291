import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

import cubature as cb

BS = cb.BlackScholes(1.0, 0.4)
STRIKES = np.array([-1.0, 1e-3, 0.3, 1.0, 1.7, 9.0, 1e3])


def black(strike, deviation=0.4):
    low = -np.log(np.maximum(strike, 1e-300)) / deviation - deviation / 2
    return norm.cdf(low + deviation) - strike * norm.cdf(low), norm.cdf(low)


def smoothed(model, payoff, method=cb.Tree(), steps=1):
    return cb.expectation(model, payoff, 1.0, steps=steps, smooth=True, method=method)


@pytest.mark.parametrize("sigma", [1e-4, 0.4, 2.5])
def test_one_smoothed_step_is_black_scholes(sigma):
    model, (call, digital) = cb.BlackScholes(1.0, sigma), black(STRIKES, sigma)
    for payoff, expected in ((cb.Call, call), (cb.Put, call - 1 + STRIKES), (cb.Digital, digital)):
        np.testing.assert_allclose(
            smoothed(model, payoff(STRIKES)).value, expected, rtol=1e-13, atol=1e-11
        )


def test_no_volatility_leaves_the_payoff():
    np.testing.assert_allclose(
        smoothed(cb.BlackScholes(1.0, 0.0), cb.Call(STRIKES)).value,
        np.maximum(1 - STRIKES, 0),
        atol=1e-14,
    )


@pytest.mark.parametrize(
    ("payoff", "expected"),
    [
        (
            cb.Payoff(lambda x: jnp.floor(jnp.minimum(x[0], 2.5)), kink=[1, 2]),
            black(1)[1] + black(2)[1],
        ),
        (
            cb.Payoff(
                lambda x: 1.0 * (jnp.log(x[0]) ** 2 > 0.25), 0.25, lambda x: jnp.log(x[0]) ** 2
            ),
            1 - black(np.exp(-0.5))[1] + black(np.exp(0.5))[1],
        ),
        (lambda x: jnp.clip(x[0] - 0.9, 0, 0.3), black(0.9)[0] - black(1.2)[0]),
    ],
)
def test_users_kinks_declared_or_found(payoff, expected):
    assert smoothed(BS, payoff).value == pytest.approx(expected, abs=1e-10)


def test_a_spread_is_margrabes():
    model = cb.BlackScholes([1.0, 1.0], [0.3, 0.2], correlation=0.4)
    expected = black(1.0, np.sqrt(0.09 + 0.04 - 2 * 0.4 * 0.06))[0]
    assert smoothed(model, cb.BasketCall(0.0, [1, -1]), cb.Tree(12)).value == pytest.approx(
        expected, abs=1e-10
    )


@pytest.mark.parametrize(
    ("sigma", "rho", "weights", "strike"),
    [
        ([0.1, 2.2], 0.5, [0.75, 0.25], 1.0),  # no single exponential fits the sum
        ([0.25, 1.5], 0.6, [1.0, -0.7], 0.4),  # its steepest line crosses the strike twice
        ([0.2, 0.3], -0.9, [1.0, 1.0], 2.1),
    ],
)
def test_unlike_assets_against_conditional_black_scholes(sigma, rho, weights, strike):
    def given_first(z):
        first = weights[0] * np.exp(sigma[0] * z - sigma[0] ** 2 / 2)
        forward = weights[1] * np.exp(sigma[1] * rho * z - (sigma[1] * rho) ** 2 / 2)
        relative = (strike - first) / forward
        call = black(relative, sigma[1] * np.sqrt(1 - rho**2))[0]
        return abs(forward) * (call if forward > 0 else call - 1 + relative) * norm.pdf(z)

    expected = quad(given_first, -10, 10, epsabs=1e-13, epsrel=1e-13, limit=500)[0]
    model = cb.BlackScholes([1.0, 1.0], sigma, correlation=rho)
    result = cb.price(model, cb.BasketCall(strike, weights), 1.0, tol=1e-6)
    assert abs(result.value - expected) <= result.error + 1e-11


def test_a_call_on_the_maximum_is_stulzs():
    sigma, rho, strike = 0.3, 0.4, 1.1
    gap, d = sigma * np.sqrt(2 - 2 * rho), -np.log(strike) / sigma + sigma / 2

    def both(a, b, r):
        return multivariate_normal([0, 0], [[1, r], [r, 1]]).cdf([a, b])

    expected = 2 * both(d, gap / 2, np.sqrt((1 - rho) / 2)) - strike * (
        1 - both(sigma - d, sigma - d, rho)
    )
    result = smoothed(
        cb.BlackScholes([1.0, 1.0], sigma, correlation=rho), cb.MaxCall(strike), cb.Sobol(2**14)
    )
    assert abs(result.value - expected) < 4 * result.stderr < 3e-5


@pytest.mark.parametrize("method", [cb.MonteCarlo(2**14), cb.TreeSampling(2**14, 7, "sobol")])
def test_samplers_smooth_too(method):
    result = smoothed(BS, cb.Digital(1.0), method, steps=3)
    assert abs(result.value - black(1.0)[1]) < 4 * result.stderr + 1e-5
