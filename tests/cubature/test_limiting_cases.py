"""Parameters at zero, starts on an edge, and tiny and huge scales, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cubature as cb

text = cb.SDE.from_text
slow = pytest.mark.slow


def first(x):
    return x[0]


@pytest.mark.parametrize("beta", [0.0, 0.5])
def test_an_exponent_keeps_its_derivative_where_a_flow_is_linear(beta):
    def problem(beta):
        return text("dX = 0.2 X^b dW", {"X": 1.0}, {"b": beta}), cb.Payoff("X^3"), 0.5

    values = [cb.expectation(*problem(beta + k * 1e-4), steps=2).value for k in range(3)]
    slope = np.dot([-1.5, 2, -0.5], values) / 1e-4
    assert cb.derivatives(*problem(beta), steps=2, wrt="b")["b"] == pytest.approx(slope, abs=1e-8)


@pytest.mark.parametrize(
    ("level", "start", "theta"), [(1e3, 0.04, 0.04), (1e6, 0.04, 0.04), (0, 0, 1e-5), (0, 0, 1e-8)]
)
def test_an_edge_far_from_zero_or_with_a_faint_push_lets_its_paths_go(level, start, theta):
    line = "dv = 1.5 (L + theta - v) dt + sqrt(v - L) dW"
    model = text(line, {"v": level + start}, {"L": level, "theta": theta})
    mean = cb.expectation(model, first, 0.2, steps=3).value - level
    assert mean == pytest.approx(theta + (start - theta) * np.exp(-0.3), rel=1e-4)


def test_a_start_on_the_upper_end_stays_there():
    found = cb.expectation(text("dX = sqrt(X (1 - X)) dW", {"X": 1}), first, 0.5, steps=2)
    assert found.value == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    ("shift", "deviation", "accuracy"), [(0, 6, 1e-9), (0, 8, 1e-9), (0.3, 3, 0.01), (0.3, 5, 0.01)]
)
def test_a_very_long_step_is_smoothed_or_summed(shift, deviation, accuracy):
    model = text(f"dS = s * (S + {shift}) dW", {"S": 1}, {"s": deviation})
    put = cb.expectation(model, cb.Put(1.0), 1.0, steps=1, smooth=True).value
    assert put == pytest.approx((1 + shift) * (2 * stats.norm.cdf(deviation / 2) - 1), abs=accuracy)


def test_no_noise_on_a_kink_has_no_greeks():
    still = cb.BlackScholes(1.0, 0.0)
    assert cb.greeks(still, cb.Call(0.9), 1.0).delta == pytest.approx(1)
    with pytest.raises(ValueError, match="ends where the payoff breaks"):
        cb.greeks(still, cb.Call(1.0), 1.0)


def test_a_barrier_at_which_its_function_turns():
    survives = cb.Barrier(lambda x: 1 + 0 * x[0], lower=0.0, of="|X|")
    found = cb.price(text("dX = dW", {"X": 1}), survives, 1.0, tol=1e-2, budget=0.1)
    assert abs(found.value - (2 * stats.norm.cdf(1) - 1)) <= found.error <= 1e-2


def test_a_date_that_no_grid_tells_from_zero_is_refused():
    payoff = cb.PathFunction(lambda x: x[0, 0] ** 2, [1e-13, 1.0])
    with pytest.raises(ValueError, match="tells from 0"):
        cb.expectation(text("dX = dW", {"X": 0}), payoff, 1.0, steps=2)


def test_certain_payments_on_dates_are_exact():
    found = cb.price(cb.BlackScholes(1, 0.2, 0.05), cb.PathFunction(lambda x: jnp.ones(2), 2), 1.0)
    assert abs(found.value - np.exp(-0.025) - np.exp(-0.05)) <= found.error < 1e-12


@pytest.mark.parametrize(
    ("law", "points"),
    [
        (stats.gamma(0.01), 3),
        (stats.gamma(0.1), 7),
        (stats.expon(), 7),
        (stats.rv_discrete(values=([0.5, 2.25], [0.5, 0.5]))(loc=1), 3),
    ],
)
def test_a_skewed_law_keeps_its_moments_on_the_first_level(law, points):
    named = {"steps": 1, "method": cb.Tree(points), "initial": law}
    found = cb.expectation(text("dX = 0.5 dW", {"X": 0}), cb.Payoff("X^2"), 1.0, **named)
    assert found.value == pytest.approx(law.var() + law.mean() ** 2 + 0.25, rel=1e-9)


@slow
def test_a_stationary_start_on_a_slanting_ridge_is_right_or_refused():
    def variance(rho):
        lines = ["dX = -X dt + 0.5 dW1", "dY = (1 - Y) dt + 0.5 dW2"]
        model = text(lines, {"X": 0, "Y": 1}, correlation=rho)
        return cb.price(model, cb.Payoff("(Y - 1)^2"), 0.1, initial="stationary")

    found = variance(0.8)
    assert abs(found.value - 0.125) <= found.error < 1e-6
    with pytest.raises(ValueError, match="too thin a ridge"):
        variance(0.99)


def test_a_filter_whose_state_never_moves():
    given = text("dX = X dW", {"X": 0}), [1.0], [0.1], cb.Observation("X", noise=0.3)
    with pytest.raises(ValueError, match=r"Recombination\(\)"):
        cb.filter(*given)
    found = cb.filter(*given, method=cb.Recombination())
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(0.1, 0, 0.3))
