"""Features that every level of a refinement could miss alike, and problems that once failed.

Values without a formula beside them are from spectral or finite-difference solutions of
Kolmogorov's equation, made apart from this package.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cubature as cb
from cubature._refinement import goal, request

text = cb.SDE.from_text


def square(x):
    return x[0] ** 2


def check(true, *given, flagged_within=None, **keywords):
    """It must converge, to a value whose error holds.

    A method that cannot resolve the feature may instead be flagged, with an error of at most
    `flagged_within`. That error may be up to three times short.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cb.price(*given, **keywords)
    if result.converged:
        assert not caught
        assert abs(result.value - true) <= result.error
    else:
        assert flagged_within is not None, [str(w.message) for w in caught]
        assert [str(w.message)[:13] for w in caught] == ["not converged"]
        assert abs(result.value - true) / 3 <= result.error <= flagged_within


# The lattice misses the layer, and may doubt all that a call without the barrier is worth.
@pytest.mark.parametrize(
    ("method", "within"),
    [(None, None), (cb.Tree(), None), (cb.Sobol(2**12), 0.05), (cb.Lattice(), 63.3)],
    ids=repr,
)
def test_the_layer_at_a_barrier_from_which_the_drift_leads_away(method, within):
    """The call ends in the money on every path, so the reflection principle is simple."""
    spot, barrier, power = 100, 99.9, 2 * 0.1 / 0.01**2
    true = spot * (1 - (barrier / spot) ** (power + 1))
    true -= 100 * np.exp(-1) * (1 - (barrier / spot) ** (power - 1))
    payoff = cb.Barrier(cb.Call(100.0), lower=barrier)
    given = cb.BlackScholes(spot, 0.01, rate=0.1), payoff, 10.0
    check(true, *given, method=method, budget=0.05, flagged_within=within)


@pytest.mark.slow
def test_that_layer_in_a_typed_equation():
    payoff = cb.Barrier(lambda x: 1.0 + 0 * x[0], upper=0.01)
    check(1 - np.exp(-2), text("dX = -dt + 0.1*dW", {"X": 0}), payoff, 10.0)


@pytest.mark.slow
def test_an_oscillator_goes_further_than_any_steady_push():
    model = text(["dX = V*dt", "dV = -X*dt + 0.1*dW"], {"X": 0, "V": 0})
    check(1 - np.sin(400) / 400, model, square, 200.0, tol=0.1)


@pytest.mark.slow
def test_a_rotation_that_the_first_levels_sample_in_phase():
    model = text(["dX = 48*pi*Y*dt", "dY = -48*pi*X*dt + dW"], {"X": 1, "Y": 0})
    check(1.5, model, square, 1.0, tol=1e-3)


@pytest.mark.parametrize(("method", "within"), [(None, None), (cb.Sobol(2**12), 0.5)], ids=repr)
def test_a_thin_strip_in_the_drift(method, within):
    model = text("dX = -50*(X > 0.53)*(X < 0.532)*dt + dW", {"X": 0})
    true = 0.96012085  # by finite volumes, extrapolated in their width
    check(true, model, square, 1.0, tol=1e-3, method=method, budget=0.05, flagged_within=within)


@pytest.mark.parametrize("shape", ["bump", "butterfly"])
def test_a_payoff_that_is_thinner_than_the_nodes(shape):
    variance, width = (1 - np.exp(-2)) / 2, 0.001
    payoffs = {
        "bump": lambda x: jnp.exp(-(((x[0] - 0.53) / width) ** 2)),
        "butterfly": lambda x: jnp.maximum(1 - jnp.abs(x[0] - 0.53) / width, 0),
    }
    area = width * (np.sqrt(np.pi) if shape == "bump" else 1)  # the density is flat to 1e-6 there
    model = text("dX = -X*dt + dW", {"X": 0})
    check(area * norm.pdf(0.53, scale=variance**0.5), model, payoffs[shape], 1.0)


def test_plain_paths_contradict_a_method_that_has_gone_astray():
    class Frozen(cb.AbstractMethod):
        def integrate(self, f):
            return np.tile(f(np.zeros((4096, f.normals)))[0], (4, 1))

    model = text("dX = -X*dt + dW", {"X": 0})
    with pytest.warns(UserWarning, match="plain paths give"):
        result = cb.price(model, lambda x: jnp.cos(x[0]), 1.0, method=Frozen())
    assert abs(result.value - np.exp((np.exp(-2) - 1) / 4)) <= result.error


@pytest.mark.slow
def test_the_average_of_a_function_that_turns():
    payoff = cb.PathPayoff(lambda x, a: a, square)
    true = 1 / 2 + (1 - np.exp(-4)) / 8
    check(true, text("dX = -X*dt + dW", {"X": 1}), payoff, 2.0, tol=1e-3)


@pytest.mark.slow
def test_an_asian_option_on_cev():
    given = cb.CEV(1.0, 0.3, 0.5), cb.AsianCall(1.0), 1.0
    sampled = cb.expectation(*given, steps=16, method=cb.Sobol(2**15))
    assert cb.price(*given).value == pytest.approx(sampled.value, abs=1e-4)


def test_a_bounded_drift_that_jumps_does_not_blow_up():
    model = text("dX = -sign(X)*dt + dW", {"X": 0})
    check(0.333369, model, square, 1.0, tol=1e-3)


@pytest.mark.slow
def test_roots_that_are_floored_at_zero():
    """An epidemic, whose third flow runs dry."""
    flows = "20.7*S*I/1e4", "I/10", "(1e4 - S - I)/100"
    a, b, c = (f"sqrt(max({flow}, 0))" for flow in flows)
    lines = [
        f"dI = ({flows[0]} - {flows[1]})*dt + {a}*dW1 - {b}*dW2",
        f"dS = ({flows[2]} - {flows[0]})*dt - {a}*dW1 + {c}*dW3",
    ]
    model, method = text(lines, {"I": 100, "S": 8900}), cb.Sobol(2**11)
    found = cb.expectation(model, lambda x: x[0], 5.0, steps=128, method=method)
    assert found.value == pytest.approx(5702.56, abs=4 * found.stderr + 0.1)


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize(
    ("maturity", "method"),
    [(1.0, cb.Sobol(2**24)), (1.0, cb.Tree(20)), ([0.5, 1.0, 2.0], cb.Tree())],
    ids=["first levels", "a tree and its check", "several maturities"],
)
def test_one_budget_bounds_a_whole_call(paper, maturity, method, monkeypatch):
    budgets = []

    class Noted(goal.Budget):
        def __init__(self, budget):
            super().__init__(budget)
            budgets.append(self)

    monkeypatch.setattr(request, "Budget", Noted)
    found = cb.price(paper.heston, paper.call, maturity, method=method, tol=1e-9, budget=0.02)
    assert not found.converged
    assert 0 < sum(made.spent for made in budgets) < 0.15 * goal.USUAL_WORK
    assert len(budgets) == 1
