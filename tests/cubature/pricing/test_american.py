from functools import partial

import numpy as np
import pytest

import cubature as cb

PUT = cb.American(cb.Put(100.0))


@pytest.mark.parametrize(
    ("model", "maturity", "true"),
    [  # QuantLib 1.44, QdFpAmericanEngine with its high-precision scheme
        (cb.BlackScholes(100, 0.15, 0.03), 1, 4.820643786777355),
        (cb.BlackScholes(100, 0.2, 0.05, 0.02), 1, 6.660686230722923),
        (cb.BlackScholes(85, 0.2, 0.06), 1, 15.15845995836394),  # close to the boundary
        (cb.BlackScholes(100 / 1.1, 0.4, 0.1), 5, 23.784895211928583 / 1.1),
    ],
)
def test_puts_to_six_digits(model, maturity, true):
    found = cb.price(model, PUT, maturity, tol=1e-4)
    assert abs(found.value - true) <= found.error <= 1e-4


@pytest.mark.parametrize("sigma", [0.2, 1e-3, 0.0])
def test_deep_in_the_money_it_is_the_payoff(sigma):
    assert cb.price(cb.BlackScholes(80, sigma, 0.05, 0.02), PUT, 0.5).value == pytest.approx(
        20, 1e-14
    )


def test_where_waiting_is_best_it_is_the_european():
    model = cb.BlackScholes(100, 0.2, -0.02)
    assert 0 <= cb.price(model, PUT, 1).value - cb.price(model, PUT.payoff, 1).value < 1e-6


def test_on_a_tree_it_is_a_bermudan_with_time_zero():
    run = partial(cb.expectation, cb.BlackScholes(100, 0.2, 0.05), maturity=1, steps=4)
    assert run(PUT).value == run(cb.Bermudan(PUT.payoff, 4)).value
    assert run(cb.American(cb.Put(200.0))).value == pytest.approx(100 * np.exp(0.05))


def test_listed_dates_may_end_before_the_maturity():
    model, listed = cb.BlackScholes(100, 0.4, 0.03, 0.02), np.arange(1, 11) / 20
    for exercises, maturity in (10, 0.5), (listed, 0.5), (listed, 0.8):
        found = cb.price(model, cb.Bermudan(PUT.payoff, exercises), maturity, tol=1e-5)
        assert found.value == pytest.approx(10.9083954, abs=1e-6)  # by quadrature, date by date


def test_the_boundary_solves_its_integral_equation():
    """At the boundary, Kim's European value and premium add up to the payoff."""
    from scipy.stats import norm

    result = cb.price(cb.BlackScholes(100, 0.15, 0.03), PUT, 1)
    edge = result.exercise_boundary
    assert not edge.above.any() and (np.diff(edge.spots) > 0).all()
    spot, left = edge.spots[0], 1 - edge.times[0]
    roots = np.sqrt(1 - np.append(edge.times, 1))[::-1]
    s = np.linspace(0, left**0.5, 4001)[1:] ** 2
    later = np.interp(np.sqrt(np.maximum(left - s, 0)), roots, np.append(edge.spots, 100)[::-1])
    d = (np.log(spot / later) + (0.03 - 0.15**2 / 2) * s) / (0.15 * s**0.5)
    premium = np.trapezoid(3 * np.exp(-0.03 * s) * norm.cdf(-d), s)
    european = cb.price(cb.BlackScholes(spot, 0.15, 0.03), PUT.payoff, left).value
    assert european + premium == pytest.approx(100 - spot, abs=5e-4)
    assert result.plot().axes[0].get_legend().get_texts()[0].get_text() == "exercise below"


@pytest.mark.slow
def test_greeks():
    """Differences of QuantLib's prices, as above; then a start inside the region of exercise."""
    found = cb.greeks(cb.BlackScholes(100, 0.2, 0.05, 0.02), PUT, 1)
    assert found.delta == pytest.approx(-0.4230163, abs=1e-5)
    assert (found.gamma, found.vega) == pytest.approx((0.0214769, 38.03636), rel=1e-4)
    inside = cb.greeks(cb.BlackScholes(100, 0.1, 0.05), cb.American(cb.Put(110.0)), 10 / 365)
    assert (inside.price, inside.delta, inside.gamma, inside.vega) == (10, -1, 0, 0)


@pytest.mark.slow
def test_a_digital_is_a_rebate_on_touching():
    model = cb.BlackScholes(100, 0.2, 0.05)
    found = cb.price(model, cb.American(cb.Digital(110.0)), 1, tol=1e-3)
    touch = cb.price(model, cb.Barrier(cb.Call(1e3), upper=110, rebate=1), 1)
    assert abs(found.value - touch.value) <= found.error


def test_what_cannot_be_done_is_refused():
    four = cb.BlackScholes([100] * 4, 0.2, 0.05, 0.1)
    with pytest.raises(ValueError, match="4 dimensions.*Name dates"):
        cb.price(four, cb.American(cb.MaxCall(100)), 3)
    with pytest.raises(ValueError, match="at least 100,000 steps"):
        cb.price(cb.BlackScholes(100, 0.2), cb.Bermudan(PUT.payoff, 100_000), 1)
    with pytest.raises(ValueError, match="100,000 values"):
        cb.price(cb.BlackScholes(100, 0.2), cb.American(cb.Put(np.arange(1e5))), 1)
    with pytest.raises(ValueError, match="backward induction"):
        cb.price(cb.BlackScholes(100, 0.2), PUT, 1, method=cb.Sobol(1024))
    with pytest.raises(ValueError, match="only an American or a Bermudan"):
        _ = cb.price(cb.BlackScholes(100, 0.2), PUT.payoff, 1).exercise_boundary
