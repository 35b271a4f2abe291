import numpy as np
import pytest

import cubature as cb
from cubature._refinement import extrapolation
from cubature._studies.closed_forms import closed_form


@pytest.mark.parametrize(
    ("name", "known_to"),
    [
        pytest.param("sabr", 3e-9, marks=pytest.mark.slow),
        pytest.param("generalized", 3e-9, marks=pytest.mark.slow),
        ("heston", 1e-12),
    ],
)
@pytest.mark.parametrize(("scheme", "method"), [(None, cb.Kolmogorov), (cb.Strang(), cb.Lattice)])
def test_the_papers_calls(paper, name, known_to, scheme, method):
    result = cb.price(getattr(paper, name), paper.call, 1.0, tol=1e-9, scheme=scheme)
    assert (result.converged, type(result.method), result.scheme) == (True, method, scheme)
    assert abs(result.value - paper.true[name]) <= result.error + known_to


def test_a_smile_in_one_pass(paper):
    strikes = np.linspace(0.6, 1.4, 5)
    result = cb.price(paper.heston, cb.Call(strikes), 1.0)
    exact = [closed_form(paper.heston, cb.Call(k), 1.0)[0] for k in strikes]
    assert (np.abs(result.value - exact) <= result.error).all()
    assert len(repr(result).splitlines()) == 7  # a header, the strikes and a summary


def test_a_spent_budget_warns(paper):
    with pytest.warns(UserWarning, match="not converged.*budget"):
        result = cb.price(paper.sabr, paper.call, 1.0, tol=1e-11, budget=1e-3)
    assert not result.converged
    assert abs(result.value - paper.true["sabr"]) <= result.error + 3e-9  # as it is known
    assert "NOT converged" in repr(result)


@pytest.mark.slow
def test_what_is_named_is_used(paper):
    method = cb.Recombination(1e-2)
    result = cb.price(paper.sabr, paper.call, 1.0, steps=4, method=method)
    assert not result.converged
    assert (result.steps, result.method) == (4, method)
    assert (
        result.value
        == cb.expectation(paper.sabr, paper.call, 1.0, steps=4, method=method, smooth=True).value
    )
    assert 1 <= result.error / abs(result.value - paper.true["sabr"]) < 4


def test_high_dimensions_go_to_sobol():
    """The geometric mean of lognormals is lognormal."""
    model = cb.BlackScholes(np.ones(12), 0.3, correlation=0.5)
    variance = 0.09 * (1 + 11 * 0.5) / 12
    single = cb.BlackScholes(np.exp(variance / 2 - 0.045), np.sqrt(variance))
    payoff = cb.Payoff(
        lambda x: (x.prod() ** (1 / 12) - 1).clip(0), kink=1.0, of=lambda x: x.prod()
    )
    result = cb.price(model, payoff, 1.0)
    assert isinstance(result.method, cb.Sobol)
    assert abs(result.value - closed_form(single, cb.Call(1.0), 1.0)[0]) <= result.error + 1e-10


STEPS, POWERS = np.array([4.0, 6, 8, 12, 16]), np.arange(2.0, 6)


def limit(errors):
    return extrapolation.limit(STEPS, 1 + errors[:, None], np.zeros((5, 1)), [POWERS], cover=0)


def test_second_order_is_extrapolated():
    found = limit(0.1 / STEPS**2 + 0.05 / STEPS**3)
    assert abs(found.value - 1) <= found.bias + 1e-14 < 1e-5
    assert found.order == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "errors", [0.1 / STEPS, 0.1 / STEPS**0.5, 1e-3 * np.array([1, -1, 1, -1, 1])]
)
def test_another_order_is_not_trusted(errors):
    found = limit(errors)
    assert found.value == 1 + errors[-1]
    assert found.bias >= abs(errors[-1])


def test_a_last_change_that_is_small_by_luck_is_not_trusted():
    """The lattice's error on the last level cancels nearly all of the change."""
    steps = np.array([24.0, 32, 64])
    errors = 1 / steps**2 + [0, 0, 0.9 * (32.0**-2 - 64.0**-2)]
    found = extrapolation.plain_limit(steps, errors[:, None], np.zeros((3, 1)), order=2)
    assert errors[-1] <= found.bias < 2 * errors[-1]


def test_a_boundarys_order_is_extrapolated():
    values = 1 + (0.1 / STEPS**1.2 + 0.02 / STEPS**1.7)[:, None]
    found = extrapolation.limit(STEPS, values, np.zeros((5, 1)), [POWERS, POWERS / 2 + 0.2], 0)
    assert abs(found.value - 1) <= found.bias + 1e-14 < 1e-10


def test_two_series_that_cancel_are_not_taken_for_one():
    steps = np.array([8.0, 12, 16, 24])
    values, series = 1 + (1e-2 / steps**1.2 - 1 / steps**2 + 2 / steps**4)[:, None], [2, 4, 6]
    alone, both = (
        extrapolation.limit(steps, values, 0 * values, [np.array(series)], 0, competing=powers)
        for powers in ((), (1.2, 2, 1.7))
    )
    assert alone.bias < abs(alone.value - 1)
    assert abs(both.value - 1) <= both.bias


def test_the_error_holds_where_a_boundarys_term_hides_behind_the_schemes():
    """BENCHOP-SLV set II (von Sydow et al., 2019), whose value is good to about 1e-6."""
    result = cb.price(cb.SABR(0.07, 0.4, 0.5, 0.8, -0.6), cb.Call(0.07), 10.0, tol=1e-5)
    assert abs(result.value - 0.04658575) <= result.error + 1.5e-6


def test_the_error_holds_where_the_first_levels_turn_round():
    """On the true value, Kolmogorov and 256 steps on 256 x 192 nodes agree to 3e-7."""
    model = cb.SABR(1.0, 0.70485098, 0.18064161, 1.31929371, -0.44079308)
    for scheme in (None, cb.Strang()):
        result = cb.price(model, cb.Call(0.63606620), 1.58893010, tol=1e-4, scheme=scheme)
        assert abs(result.value - 0.5272326) <= result.error


def test_a_smile_lends_its_order_to_the_strike_where_the_leading_error_vanishes():
    errors = np.outer(STEPS**-2, [0.1, 0.0025, -0.1]) - np.outer(STEPS**-3, [0.01] * 3)
    alone, together = (
        extrapolation.limit(STEPS[:4], 1 + errors[:4], np.zeros((4, 3)), [POWERS], 0, (1, smile))
        for smile in (0, 3)
    )
    assert (abs(together.value - 1) <= together.bias).all()
    assert together.value[1] != alone.value[1]
