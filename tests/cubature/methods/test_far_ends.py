"""Values that lie in far tails, at a boundary or at a singularity."""

import numpy as np
import pytest
from scipy import special, stats

import cubature as cb
from papers import far_ends
from papers._far import FAMILIES, normal_sabr


def line(right, start=0.0, **more):
    return cb.SDE.from_text(f"dX = {right}", {"X": start}, **more)


def plane(right, start=0.0):
    """The second coordinate is independent, so the first has the answers of one dimension."""
    return cb.SDE.from_text([f"dX = {right} dt + dW1", "dY = -Y dt + dW2"], {"X": start, "Y": 0})


def holds(result, true, doubt=0.0):
    assert result.method == cb.Kolmogorov() and result.converged
    assert abs(result.value - true) <= result.error + doubt


def test_a_logarithm_whose_mean_lies_at_a_bound():
    holds(cb.price(line("2 X dW", 1), cb.Payoff("log(X)"), 10), -20)


def test_a_huge_payment_beyond_the_first_mesh():
    holds(cb.price(line("dW"), cb.Payoff("1e12 (X > 7)"), 1), 1e12 * stats.norm.sf(7))


def test_a_payment_so_far_out_that_more_stages_gain_nothing():
    found = cb.price(line("dW"), cb.Payoff("1e16 (X > 8) (X < 8.1)"), 1)
    holds(found, 1e16 * (stats.norm.sf(8) - stats.norm.sf(8.1)))


def test_the_theta_of_a_payment_that_far_out():
    found = cb.greeks(line("dW"), cb.Payoff("1e15 (X > 8)"), 1, wrt=["maturity"])
    assert abs(found["maturity"] - 4e15 * stats.norm.pdf(8)) <= found.error["maturity"] < 1e-4


@pytest.mark.parametrize(("depth", "width"), [(20, 0.1), (20, 0.003), (60, 1e-4)])
def test_a_narrow_well_far_from_the_start(depth, width):
    model = plane(f"(-X - {2 * depth / width} (X - 6) exp(-(X - 6)^2 / {width}))")
    x = np.linspace(-8, 8, 160_000, endpoint=False) + 5e-5
    gibbs = np.exp(2 * depth * np.exp(-((x - 6) ** 2) / width) - x**2)
    law = cb.law(model, np.inf)
    assert law.cdf(4.0) == pytest.approx(gibbs[x < 4].sum() / gibbs.sum(), abs=law.tol)


def test_a_finite_mean_time_that_no_mesh_holds_is_not_called_infinite():
    """With the drift -c / X the mean is 3 / (2 c - 1), and infinite up to c = 1/2."""
    escape = cb.exit_time(plane("-0.75/X", 2), lower=1)
    with pytest.warns(match="not converged"):
        assert abs(escape.mean - 6) <= escape.errors["mean"] < 0.06
    assert cb.exit_time(plane("-0.25/X", 2), lower=1).mean == np.inf


def test_a_mean_time_with_no_digit_is_refused():
    """It is 30, of which a mesh holds 23."""
    with pytest.raises(ValueError, match="moments of an exit cannot be resolved"):
        _ = cb.exit_time(plane("-0.55/X", 2), lower=1).mean


def test_an_exit_with_no_noise_takes_the_time_of_its_flow():
    assert cb.exit_time(line("(2 - X) dt + 0 dW"), upper=1).mean == pytest.approx(np.log(2), 1e-8)


def test_an_exit_whose_elements_agree_by_luck_is_refused():
    """X - t is a martingale, so the mean is 1. One round gives 0.89, and so does its check."""
    with pytest.raises(ValueError, match="moments of an exit cannot be resolved"):
        _ = cb.exit_time(line("dt + max(X - 0.5, 0) dW"), upper=1).mean


def test_an_exit_that_is_too_rare_for_a_mesh_says_so():
    with pytest.raises(ValueError, match="so rare that rounding"):
        cb.exit_time(plane("-X"), upper=6.1).probability()


def test_a_slow_drift_away_from_the_barrier():
    escape = cb.exit_time(plane("0.1"), lower=-1)
    assert escape.probability() == pytest.approx(np.exp(-0.2), abs=escape.tol)


@pytest.mark.parametrize(
    ("right", "payoff", "true"),
    [("(1 - 0.1 X) dt + X dW", "X", 10), ("-1.57 X/(1 + X^2) dt + dW", "X^2", 1 / 0.14)],
)
def test_a_stationary_mean_that_barely_exists(right, payoff, true):
    with pytest.warns(match="not converged"):
        found = cb.law(line(right, 1), np.inf).expectation(cb.Payoff(payoff))
    assert abs(found.value - true) <= found.error < 0.01 * true


@pytest.mark.parametrize(("strength", "payoff"), [(1, "X"), (1.51, "X^2"), (1.51, "1e-4 X^2")])
def test_a_stationary_mean_with_no_digit_is_refused(strength, payoff):
    """Cauchy's law has no mean. The other has the variance 50, of which a mesh holds 30."""
    with pytest.raises(ValueError, match="perhaps there is none"):
        cb.law(line(f"-{strength} X/(1 + X^2) dt + dW"), np.inf).expectation(cb.Payoff(payoff))


@pytest.mark.parametrize(
    ("payoff", "cause"), [("1/abs(X)", "power -1 of the distance"), ("1/X", "has a pole near")]
)
def test_a_pole_that_has_no_mean_is_refused(payoff, cause):
    with pytest.raises(ValueError, match=cause):
        cb.law(line("-X dt + dW", 1), np.inf).expectation(cb.Payoff(payoff))


def test_a_pole_whose_place_is_found_twice_with_different_rounding():
    found = cb.price(line("-X dt + dW", 1), cb.Payoff("abs(X)^(-0.98)"), 1)
    mean = np.exp(-1)
    variance = (1 - np.exp(-2)) / 2
    size = (2 * variance) ** -0.49 * special.gamma(0.01) / np.sqrt(np.pi)
    holds(found, size * special.hyp1f1(0.49, 0.5, -(mean**2) / (2 * variance)))


@pytest.mark.parametrize(("power", "place"), [(-0.5, 0.0), (-0.9, 0.3), (-0.2, -4.0)])
def test_a_payoff_with_a_pole(power, place):
    payoff = cb.Payoff("abs(X - c)^p", params={"c": place, "p": power})
    true = 2 ** (power / 2) * special.gamma((power + 1) / 2) / np.sqrt(np.pi)
    holds(cb.price(line("dW", place), payoff, 1), true)


def test_a_pole_on_a_bound_shows_from_round_to_round():
    reflected = line("dW", domain={"X": (0, None)})
    found = cb.price(reflected, cb.Payoff("X^(-0.5)"), 1, tol=1e-4, method=cb.Kolmogorov())
    holds(found, special.gamma(0.25) / (2**0.25 * np.sqrt(np.pi)))


@pytest.mark.slow
def test_a_driver_that_shifts_the_law_beyond_the_first_mesh():
    holds(cb.price(line("dW"), cb.BSDE(cb.Digital(15), "15 Z"), 1), 0.5)


def test_a_barrier_that_fellers_condition_keeps_out_of_reach():
    model = line("(0.5 - X) dt + sqrt(X) dW", 1)
    holds(cb.price(model, cb.Barrier(cb.Payoff("1"), lower=0), 5), 1)


@pytest.mark.parametrize("domain", [None, {"X": (0, np.inf)}])
def test_a_pole_of_the_drift_that_holds_its_paths(domain):
    """A Bessel process of the dimension -198 is absorbed at 112.5 over a gamma variable."""
    model = line("-3.98/X * dt + 0.2 dW", 3, domain=domain)
    holds(cb.price(model, cb.Payoff("X"), 1), 0.9415630, 1e-7)
    assert cb.law(model, 1).atoms() == pytest.approx({0: stats.gamma.sf(112.5, 100)}, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "strike"), [(0, 350), (-0.3, 700)])
def test_normal_sabr_over_thirty_years(rho, strike):
    found = cb.price(cb.SABR(350, 100, 0, 0.5, rho), cb.Call(strike), 30, tol=3.5e-4)
    holds(found, normal_sabr(350, 100, 0.5, rho, strike, 30))


@pytest.mark.parametrize("seed", range(2 * len(FAMILIES)))
def test_the_start_of_the_sweep(seed):
    _, outcome, found = far_ends.outcome(seed)
    assert outcome is far_ends.Outcome.ANSWERED, found
