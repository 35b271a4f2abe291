"""`PathFunction`, and barriers on functions of the state, against formulas and plain loops."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cubature as cb

RATE = 0.05
STOCK = cb.BlackScholes(1.0, 0.2, rate=RATE)
PAIR = cb.SDE.from_text(["dX = 0.6 dW1", "dY = 0.8 dW2"], {"X": 1.0, "Y": 1.5})
ONE = cb.Payoff("1")


def at_the_money(sigma, t):
    d = (RATE + sigma**2 / 2) * np.sqrt(t) / sigma
    return norm.cdf(d) - np.exp(-RATE * t) * norm.cdf(d - sigma * np.sqrt(t))


def gains(x):
    return jnp.maximum(x[:, 0] / jnp.append(1.0, x[:-1, 0]) - 1, 0)


def test_a_cliquet_that_pays_on_each_date_is_a_row_of_calls():
    dates = np.array([0.25, 0.5, 1.0])

    def true(sigma):
        starts = np.append(0, dates[:-1])
        return np.exp(-RATE * starts) @ at_the_money(sigma, dates - starts)

    with pytest.warns(UserWarning, match="gamma is left out: paths cannot see"):
        found = cb.greeks(STOCK, cb.PathFunction(gains, dates), 1.5, tol=1e-3)
    assert abs(found.price - true(0.2)) <= found.result.error < 1e-3
    assert found["sigma"] == pytest.approx((true(0.2001) - true(0.1999)) / 2e-4, abs=3e-3)


def test_a_lookback_on_the_tree_is_the_sum_over_its_leaves():
    nodes = {-(3**0.5): 1 / 6, 0.0: 2 / 3, 3**0.5: 1 / 6}
    total = 0.0
    for z in product(nodes, repeat=4):
        path = np.exp(np.cumsum(0.03 / 4 + 0.1 * np.array(z)))
        total += np.prod([nodes[each] for each in z]) * (max(path[1], path[3]) - path[3])
    lookback = cb.PathFunction(lambda x: x[:, 0].max() - x[-1, 0], 2)
    assert cb.expectation(STOCK, lookback, 1.0, steps=4).value == pytest.approx(total, rel=1e-12)


def test_payments_on_dates_are_discounted_by_a_random_rate():
    """Each is a bond, and with dr = sigma dW a bond is exp(-r t + sigma^2 t^3 / 6)."""
    model = cb.SDE.from_text("dr = 0.1 dW", {"r": 0.05}, rate="r")
    coupons = cb.PathFunction(lambda x: jnp.array([1.0, 2.0]) + 0 * x[:, 0], 2)
    found = cb.price(model, coupons, 2.0, tol=1e-3)
    true = np.exp(-0.05 + 0.01 / 6) + 2 * np.exp(-0.1 + 0.08 / 6)
    assert abs(found.value - true) <= found.error < 1e-3


@pytest.mark.parametrize("method", [cb.Lattice(), cb.Recombination(), cb.Kolmogorov()])
def test_methods_without_paths_refuse_them(method):
    for payoff in cb.PathFunction(lambda x: x[0, 0], 1), cb.Barrier(ONE, 0.0, of="X - Y + 1"):
        with pytest.raises(ValueError, match=r"Sobol\(samples\)"):
            cb.price(PAIR if isinstance(payoff, cb.Barrier) else STOCK, payoff, 1.0, method=method)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: x, r"shape \(3, 1\)"),
        (lambda x: x[3, 0], "reads entry 3"),
        (lambda x: x[:, 1], "reads entry 1"),
    ],
)
def test_a_path_function_of_the_wrong_shape_is_refused(function, words):
    with pytest.raises(ValueError, match=words):
        cb.expectation(STOCK, cb.PathFunction(function, 3), 1.0, steps=3)


def test_an_autocallable_has_a_price_and_no_greeks():
    called = cb.PathFunction(lambda x: jnp.where(x[0, 0] > 1, 1.0, 0.0), [0.5])
    found = cb.price(STOCK, called, 1.0, tol=1e-3)
    assert abs(found.value - np.exp(-RATE) * norm.cdf(0.03 * 0.5**0.5 / 0.2)) <= found.error
    with pytest.raises(ValueError, match="path function's jump"):
        cb.greeks(STOCK, called, 1.0)


def survives(distance, sigma):
    return 2 * norm.cdf(distance / sigma) - 1


@pytest.mark.parametrize(
    ("of", "true"),
    [
        ("Y - X", survives(0.5, 1.0)),
        (lambda x: x.min(), survives(1.0, 0.6) * survives(1.5, 0.8)),
    ],
)
def test_a_barrier_watches_a_spread_or_a_worst_of(of, true):
    found = cb.price(PAIR, cb.Barrier(ONE, lower=0.0, of=of), 1.0, tol=5e-3)
    assert abs(found.value - true) <= found.error < 5e-3


def test_a_barrier_on_the_first_coordinate_by_name_is_the_usual_one():
    found = cb.price(PAIR, cb.Barrier(ONE, lower=0.0, of="X"), 1.0, tol=1e-4)
    assert isinstance(found.method, cb.Kolmogorov)
    assert found.value == pytest.approx(survives(1.0, 0.6), abs=1e-4)


def test_the_exit_time_of_the_second_coordinate():
    passage = cb.exit_time(PAIR, lower=0.0, of="Y", tol=1e-4)
    assert passage.cdf(1.0) == pytest.approx(1 - survives(1.5, 0.8), abs=1e-4)
    with pytest.raises(ValueError, match="of is 'Z'"):
        cb.exit_time(PAIR, lower=0.0, of="Z")


@pytest.mark.slow
def test_the_exit_time_of_hestons_variance_is_that_of_cir():
    heston = cb.Heston(1.0, 0.04, 1.5, 0.04, 0.3, -0.5)
    own = cb.exit_time(heston, upper=0.08, of=heston.names[1], tol=1e-4).cdf(1.0)
    cir = cb.SDE.from_text("dv = 1.5 (0.04 - v) dt + 0.3 sqrt(v) dW", {"v": 0.04})
    assert own == pytest.approx(cb.exit_time(cir, upper=0.08).cdf(1.0), abs=1e-4)
