"""Starting from a law, against Gaussian formulas and a published value."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import expit
from scipy import integrate, stats

import cubature as cb

OU = cb.SDE.from_text("dX = -a X dt + 0.5 dW", {"X": 0.0}, {"a": 1.0})
START = stats.norm(0.5, 0.25)
MEAN = 0.5 / np.e
VARIANCE = 0.0625 / np.e**2 + 0.125 * (1 - np.e**-2)
SQUARE = cb.Payoff("X^2")
STOCK = cb.BlackScholes(1.0, 0.2)


def bachelier(mean, variance, strike):
    d = (mean - strike) / variance**0.5
    return variance**0.5 * (d * stats.norm.cdf(d) + stats.norm.pdf(d))


@pytest.mark.parametrize(
    "method",
    [
        cb.Tree(),
        cb.Sobol(2**12, time_reversal=True),
        cb.MonteCarlo(4001),
        cb.TreeSampling(2**12, sampler="sobol"),
        cb.Recombination(),
        cb.Lattice(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_takes_eulers_steps_from_the_law(method):
    second = 0.5**2 + 0.25**2
    for _ in range(4):
        second = 0.75**2 * second + 0.25 / 4
    named = {"steps": 4, "scheme": cb.Euler(), "method": method, "initial": START}
    found = cb.expectation(OU, SQUARE, 1.0, **named)
    assert abs(found.value - second) < 1e-7 + 4 * found.stderr < 0.02


def test_a_trees_first_level_is_the_laws_own_gauss_rule():
    first = cb.tree(OU, 1.0, steps=1, initial=stats.uniform(-1, 2)).level(0)
    np.testing.assert_allclose(first.states[:, 0], np.array([-1, 0, 1]) * 0.6**0.5, atol=1e-9)
    np.testing.assert_allclose(first.weights, np.array([5, 8, 5]) / 18, atol=1e-9)


@pytest.mark.parametrize("method", [cb.Tree(), cb.Sobol(64)])
def test_paths_are_those_that_expectation_averages(method):
    named = {"steps": 2, "method": method, "initial": ([1.0, 2.0], [0.25, 0.75])}
    found = cb.paths(STOCK, 1.0, **named)
    assert found.weights @ found.states[:, 0, 0] == pytest.approx(1.75)
    mean = cb.expectation(STOCK, cb.Call(0.0), 1.0, **named).value
    assert found.weights @ found.states[:, -1, 0] == pytest.approx(mean)


def test_a_price_and_its_greeks_by_kolmogorov():
    found = cb.greeks(OU, cb.Call(0.3), 1.0, initial=START, tol=1e-7)
    assert abs(found.price - bachelier(MEAN, VARIANCE, 0.3)) <= found.result.error <= 1e-7
    assert found["strike"] == pytest.approx(-stats.norm.sf(0.3, MEAN, VARIANCE**0.5), abs=1e-6)
    assert "X" not in found.keys()  # noqa: SIM118


def test_a_law_from_a_law():
    found = cb.law(OU, 1.0, initial=START).cdf([0.0, 0.5])
    np.testing.assert_allclose(found, stats.norm.cdf([0.0, 0.5], MEAN, VARIANCE**0.5), atol=1e-6)


def test_a_barrier_inside_the_law_counts_the_rules_error():
    motion = cb.SDE.from_text("dX = dW", {"X": 1.0})
    true = integrate.quad(lambda x: (2 * stats.norm.cdf(x) - 1) * START.pdf(x), 0, 4)[0]
    found = cb.price(motion, cb.Barrier(cb.Payoff("1"), lower=0.0), 1.0, initial=START, tol=1e-5)
    assert abs(found.value - true) <= found.error <= 1e-5


def test_many_coordinates_go_to_sobol_points():
    model = cb.SDE.from_text("dX_i = dW_i", {"X": np.zeros(4)})
    laws = [stats.norm(), stats.uniform(), 2.0, stats.bernoulli(0.25)]
    found = cb.price(model, cb.Payoff("sum_i X_i^2"), 1.0, initial=laws, tol=0.02)
    assert abs(found.value - (4 + 1 + 1 / 3 + 4 + 0.25)) <= found.error <= 0.02


@pytest.mark.filterwarnings("ignore:not converged")
def test_tails_that_no_mesh_holds():
    def above(x):
        return stats.norm.sf(0.5, x / np.e, (0.125 * (1 - np.e**-2)) ** 0.5)

    true = integrate.quad(lambda x: above(x) * stats.cauchy.pdf(x), -np.inf, np.inf)[0]
    found = cb.price(OU, cb.Digital(0.5), 1.0, initial=stats.cauchy(), tol=5e-3)
    assert abs(found.value - true) <= found.error
    starts = np.array([-1e15, 0.0, 1.0, 1e15])
    found = cb.price(OU, cb.Digital(0.5), 1.0, starts=starts)
    np.testing.assert_allclose(found.value[1:3], above(starts[1:3]), atol=1e-5)


def test_an_american_decides_at_each_start():
    put = cb.American(cb.Put(1.0))
    each = [cb.expectation(cb.BlackScholes(x, 0.2, 0.1), put, 1.0, steps=3).value for x in (0.5, 1)]
    law = [0.5, 1.0], [0.5, 0.5]
    found = cb.expectation(cb.BlackScholes(3.0, 0.2, 0.1), put, 1.0, steps=3, initial=law)
    assert found.value == pytest.approx(np.mean(each))


def test_the_stationary_law_stays():
    found = cb.price(OU, cb.Call(0.3), 0.5, initial="stationary", tol=1e-6)
    assert abs(found.value - bachelier(0, 0.125, 0.3)) <= found.error <= 1e-6
    with pytest.raises(ValueError, match="moves the stationary law"):
        cb.greeks(OU, SQUARE, 1.0, initial="stationary", wrt="a")


def test_derivatives_on_the_tree_are_differences_of_it():
    def value(a):
        model = cb.SDE.from_text("dX = -a X dt + 0.5 dW", {"X": 0.0}, {"a": a})
        return cb.expectation(model, SQUARE, 1.0, steps=2, initial=START).value

    found = cb.derivatives(OU, SQUARE, 1.0, steps=2, initial=START)
    assert found["a"] == pytest.approx((value(1.0001) - value(0.9999)) / 2e-4, rel=1e-6)


@pytest.mark.slow
def test_a_mean_field_from_a_law():
    model = cb.SDE.from_text("dX = (X - X^3 - (X - E[X])) dt + 0.7 dW", {"X": 0.0})
    found = cb.price(model, lambda x: x[0], 2.0, initial=START, tol=1e-6)
    assert abs(found.value - 0.70023292) <= found.error + 1e-8 < 1.1e-6


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        (stats.norm(1, 0.5), "outside the domain"),
        (([1.0, 2.0], [0.5, 0.6]), "add up to 1.1"),
        (([1.0, 2.0], [-0.5, 1.5]), "weights"),
        (([1.0, 2.0, 3.0], [0.5, 0.5]), "a row and a weight"),
        ([1.0, stats.uniform()], "2 coordinates"),
        (stats.norm, "frozen"),
        (stats.norm(1, -1), "median"),
        ("stationery", "frozen"),
    ],
)
def test_bad_laws_are_refused(initial, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cb.expectation(STOCK, lambda x: jnp.sum(x), 1.0, steps=1, initial=initial)


def test_value_in_the_laws_own_tail_is_not_passed_over():
    """No point starts beyond four deviations, and the payoff waits at 6.5."""
    model = cb.SDE.from_text("dX = dW", {"X": 0.0})
    named = {"initial": stats.norm(), "method": cb.Sobol(2**10), "budget": 0.02}
    with pytest.warns(UserWarning, match="standard deviations out"):
        found = cb.price(model, lambda x: 1 + 1e12 * expit(20 * (x[0] - 6.5)), 0.01, **named)
    density = stats.norm(0, 1.01**0.5).pdf
    true = 1 + integrate.quad(lambda x: 1e12 * density(x) / (1 + np.exp(130 - 20 * x)), 4, 9)[0]
    assert found.error == pytest.approx(true - found.value, rel=0.2)


def test_a_cost_that_no_path_meets_is_not_called_zero():
    model = cb.SDE.from_text("dX = dW", {"X": 0.0})
    named = {"initial": stats.norm(0, 0.1), "method": cb.Sobol(2**10), "budget": 0.02}
    with pytest.warns(UserWarning, match="not converged"):
        found = cb.price(model, cb.Running(0, "1e6 (X > 5)"), 1.0, **named)
    true = integrate.quad(lambda t: 1e6 * stats.norm.sf(5 / (t + 0.01) ** 0.5), 0, 1)[0]
    assert found.error > true - found.value


def test_a_subclass_starts_from_the_law_and_not_beside_it():
    class Brownian(cb.AbstractModel):
        def start(self):
            return jnp.ones(1)

        def drift(self, t, x):
            return 0 * x

        def diffusion(self, t, x):
            return jnp.ones((1, 1))

    found = cb.price(Brownian(), lambda x: x[0], 1.0, initial=([3.0, 5.0], [0.5, 0.5]), steps=1)
    assert found.value == pytest.approx(4.0)


def test_delta_is_refused():
    with pytest.raises(ValueError, match="no start to move"):
        cb.derivatives(OU, SQUARE, 1.0, steps=1, initial=START, wrt="X")
