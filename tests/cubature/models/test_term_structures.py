import numpy as np
import pytest
from scipy.stats import norm

import cubature as cb

SIGMA = cb.Piecewise([0.3, 0.35], [0.2, 0.9, 0.3])
DURATIONS = np.array([0.3, 0.05, 0.65])


def black(variance):
    """At the money, with no rates."""
    return 2 * norm.cdf(np.sqrt(variance) / 2) - 1


@pytest.mark.parametrize(
    ("method", "allowed"),
    [(cb.Tree(8), 1e-5), (cb.Lattice(), 1e-7), (cb.Sobol(2**13), 1e-4)],
    ids=["Tree", "Lattice", "Sobol"],
)
def test_black_scholes_sees_the_total_variance(method, allowed):
    """No step of two would see the brief piece, unless the grid stopped at it."""
    model = cb.BlackScholes(1.0, SIGMA)
    found = cb.expectation(model, cb.Call(1.0), 1.0, steps=2, method=method, smooth=True)
    assert found.value == pytest.approx(black(DURATIONS @ SIGMA.values**2), abs=allowed)


@pytest.mark.slow
def test_greeks_by_each_piece():
    model = cb.BlackScholes(1.0, SIGMA)
    found = cb.greeks(model, cb.Call(1.0), 1.0, wrt=["sigma", "maturity"], tol=1e-7)
    deviation = np.sqrt(DURATIONS @ SIGMA.values**2)
    by_variance = norm.pdf(deviation / 2) / (2 * deviation)
    np.testing.assert_allclose(found.vega, 2 * by_variance * DURATIONS * SIGMA.values, atol=1e-7)
    assert found["maturity"] == pytest.approx(by_variance * 0.3**2, abs=1e-7)


def test_heston_against_quantlib():
    """The value is by QuantLib 1.44's AnalyticPTDHestonEngine."""
    pieces = [2, 1, 3], [0.04, 0.09, 0.05], [0.3, 0.9, 0.5], [-0.5, -0.7, 0]
    model = cb.Heston(1.0, 0.04, *(cb.Piecewise([0.4, 1], p) for p in pieces), 0.03, 0.01)
    result = cb.price(model, cb.Call(1.05), 2.0)
    assert abs(result.value - 0.10810814336752378) <= result.error <= 1e-5


def test_a_hundred_pieces_compile_no_more_than_three(compilations):
    counts = []
    for n in (3, 100):
        values = np.random.default_rng(n).uniform(0.1, 0.5, n)
        model = cb.BlackScholes(1.0, cb.Piecewise(np.arange(1, n) / n, values))
        found = cb.expectation(model, cb.Put(1.0), 1.0, steps=n, method=cb.Lattice())
        assert found.value == pytest.approx(black(np.mean(values**2)), abs=1e-6)
        counts.append(len(compilations) - sum(counts))
    assert counts[1] <= counts[0] + 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cb.Piecewise([1.0], [0.2]), "needs 2 entries"),
        (lambda: cb.Piecewise([2.0, 1.0], [0.1, 0.2, 0.3]), "times"),
        (lambda: cb.BlackScholes(1.0, cb.Piecewise([1.0], [0.2, -0.1])), "sigma.*-0.1"),
        (lambda: cb.BlackScholes(cb.Piecewise([1.0], [1.0, 2.0]), 0.2), "spot"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
