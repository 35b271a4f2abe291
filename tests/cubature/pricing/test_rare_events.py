"""A sample in which nothing varies has an error of zero only if nothing can vary."""

import numpy as np
import pytest
from scipy.stats import norm

import cubature as cb

LINES = ["dX = -X dt + s dW1", "dY = -Y dt + s dW2", "dV = -V dt + s dW3"]
DEVIATION = np.sqrt((1 - np.exp(-2)) / 2)
ALL_PASS = "(X > 1.5) (Y > 1.5) (V > 1.5)"
CHANCE = norm.sf(1.5 / DEVIATION) ** 3
FEW = cb.Sobol(2**8)


def model(fourth="dt", s=1):
    return cb.SDE.from_text([*LINES, f"dU = {fourth}"], dict.fromkeys("XYVU", 0), {"s": s})


@pytest.mark.slow
def test_points_are_added_until_the_event_is_seen():
    found = cb.price(model("dW4"), cb.Payoff(ALL_PASS), 1)
    assert found.converged and found.value > 0
    assert abs(found.value - CHANCE) <= found.error


@pytest.mark.parametrize(
    ("fourth", "payoff", "method", "true"),
    [
        ("dt", ALL_PASS, FEW, CHANCE),
        ("dt", f"0.3 + 1e6 {ALL_PASS}", cb.MonteCarlo(256), 0.3 + 1e6 * CHANCE),
        pytest.param(f"{ALL_PASS} dt", "U", FEW, 1e-8, marks=pytest.mark.slow),  # at the least
    ],
)
def test_an_event_that_no_path_meets_is_flagged(fourth, payoff, method, true):
    with pytest.warns(UserWarning, match="every sampled path paid the same.*raise budget"):
        found = cb.price(model(fourth), cb.Payoff(payoff), 1, method=method)
    assert not found.converged and abs(found.value - true) <= found.error


@pytest.mark.slow
def test_its_derivatives_are_flagged_too():
    payoff = cb.Payoff("max(min(X, Y, V) - 1.5, 0)")
    with pytest.warns(UserWarning, match="every sampled path paid the same"):
        found = cb.greeks(model(), payoff, 1, wrt=["X"], method=FEW)
    assert found["X"] == 0 and found.error["X"] > CHANCE


@pytest.mark.slow
def test_a_bounded_payoff_has_a_finite_error():
    """It is the chance that 256 paths miss once in 200 times."""
    with pytest.warns(UserWarning, match="every sampled path paid the same"):
        found = cb.price(model(), cb.Digital(12), 1, method=FEW)
    assert found.error == pytest.approx(1 - 0.005 ** (1 / 256), rel=0.02)


@pytest.mark.parametrize(
    ("s", "payoff", "true"),
    [
        (1, "U^2", 1),
        (0, ALL_PASS, 0),
        pytest.param(1, "(U > 0.5) (U < 2)", 1, marks=pytest.mark.slow),
    ],
)
def test_what_chance_does_not_decide_is_exact(s, payoff, true):
    found = cb.price(model(s=s), cb.Payoff(payoff), 1, method=FEW, tol=1e-10)
    assert found.converged and found.value == pytest.approx(true, abs=1e-12)


@pytest.mark.slow
def test_a_path_that_starts_beyond_its_barrier_is_sure_of_the_rebate():
    payoff = cb.Barrier(cb.Call(100), upper=90, rebate=1)
    found = cb.price(cb.BlackScholes(100, 0.2), payoff, 1, method=FEW)
    assert found.converged and found.value == pytest.approx(1)
