"""No wrong number is called converged. The true values are closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cubature as cb


def black(spot, strike, variance, discount=1.0):
    low = (np.log(spot / discount / strike) - variance / 2) / np.sqrt(variance)
    return spot * norm.cdf(low + np.sqrt(variance)) - discount * strike * norm.cdf(low)


def quietly(*given, **keywords):
    """A price, which must warn exactly if it has not converged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cb.price(*given, **keywords)
    assert [str(w.message)[:13] for w in caught] == ["not converged"] * (not result.converged)
    return result


@pytest.mark.parametrize(
    ("strike", "method"),
    [
        (1.5, cb.Tree(1)),
        (3.0, cb.Tree(2)),
        (3.0, cb.TreeSampling(2**12, points=1)),
        (1.5, cb.Recombination(points=1)),
    ],
)
def test_the_error_covers_a_named_quadrature_rule(strike, method):
    result = quietly(cb.BlackScholes(1.0, 0.3), cb.Call(strike), 1.0, method=method, budget=0.01)
    assert abs(result.value - black(1, strike, 0.09)) <= result.error


def test_a_huge_variance_stays_within_the_bounds():
    result = cb.price(cb.BlackScholes(200.0, 5.0, rate=0.02), cb.Call(200.0), 30.0)
    assert 200 - result.error <= result.value <= 200


def test_tails_that_no_path_reaches_count_as_error():
    """Nearly all of E[S] comes from eight deviations out."""
    model, method = cb.BlackScholes(1.0, 8.0), cb.Sobol(2**12)
    result = quietly(model, lambda x: x[0], 1.0, method=method)
    assert not result.converged
    assert abs(result.value - 1) <= 1.01 * result.error


def test_a_value_outside_its_bounds_is_not_converged():
    class Doubled(cb.AbstractMethod):
        def integrate(self, f):
            return np.tile(2 * f(np.zeros((1, f.normals)))[0], (4, 1))

    with pytest.warns(UserWarning, match="no-arbitrage bounds"):
        result = cb.price(cb.BlackScholes(1.0, 0.3), cb.Call(0.1), 1.0, method=Doubled())
    assert not result.converged


def test_a_bond_is_discounted_once():
    still = cb.SDE([0.05], lambda t, x, p: 0 * x, lambda t, x, p: jnp.zeros((1, 1)), rate=0.05)
    for compute in (cb.price, lambda *given: cb.expectation(*given, steps=2)):
        assert compute(still, cb.ZeroCouponBond(), 1.0).value == pytest.approx(np.exp(-0.05))


@pytest.mark.parametrize("dates", [1, 2])
def test_a_right_of_exercise_may_lapse(dates):
    result = cb.price(cb.BlackScholes(1.0, 0.4), cb.Bermudan(lambda x: x[0] - 1, dates), 1.0)
    assert abs(result.value - black(1, 1, 0.16)) <= result.error


def lognormal(sigma, rate=0.0, spot=1.0, **keywords):
    def diffusion(t, x, p):
        return sigma(t) * x[:, None]

    return cb.SDE([spot], lambda t, x, p: rate * x, diffusion, rate=rate, **keywords)


DAY = 1 / 365
EVENTS = {
    "window": (lambda t: jnp.where((t >= 17.3) & (t < 17.3 + DAY), 2.0, 0.1), 3.99 * DAY),
    "distance": (lambda t: 0.1 + 1.9 * (jnp.abs(t - 0.001) < 1e-5), 3.99 * 2e-5),
    "table": (
        lambda t: (
            jnp.interp(t, jnp.array([9, 9 + DAY, 9 + 2 * DAY]), jnp.array([0.01, 4, 0.01])) ** 0.5
        ),
        3.99 * DAY,
    ),
    "bump": (
        lambda t: jnp.sqrt(0.01 + 4 * jnp.exp(-(((t - 21.7) / DAY) ** 2))),
        4 * DAY * np.pi**0.5,
    ),
}


@pytest.mark.parametrize(
    "kind",
    ["window", *(pytest.param(k, marks=pytest.mark.slow) for k in ("distance", "table", "bump"))],
)
def test_a_day_in_thirty_years_is_found(kind):
    sigma, added = EVENTS[kind]
    result = cb.price(lognormal(sigma), cb.Call(1.0), 30.0)
    assert abs(result.value - black(1, 1, 0.3 + added)) <= result.error


def test_named_steps_stop_at_the_breakpoints():
    def variance(**more):
        model = cb.SDE(0.0, 0.0, lambda t, x, p: jnp.where(t <= 0.3, 0.2, 0.4), **more)
        return cb.expectation(model, lambda x: x[0] ** 2, 1.0, steps=2, scheme=cb.Euler())

    found, listed = variance(), variance(breakpoints=[0.3, 0.8, 5])
    assert (found.steps, listed.steps) == (3, 4)
    assert found.value == pytest.approx(0.3 * 0.04 + 0.7 * 0.16, abs=1e-12)


def test_the_derivative_by_maturity_leaves_a_jump_in_place():
    model = lognormal(lambda t: jnp.where(t < 0.5, 0.2, 0.4), rate=0.05)
    found = cb.greeks(model, cb.Call(1.0), 2.0, wrt=["maturity"])

    def true(t):
        return black(1, 1, 0.2**2 * 0.5 + 0.4**2 * (t - 0.5), np.exp(-0.05 * t))

    assert abs(found.price - true(2)) <= found.error.price
    slope = (true(2 + 1e-5) - true(2 - 1e-5)) / 2e-5
    assert abs(found["maturity"] - slope) <= found.error["maturity"]


def test_a_parameter_that_moves_a_jump_has_no_derivative(x64):
    def diffusion(t, x, p):
        return jnp.where(t < p["event"], p["calm"], 0.4) * x[:, None]

    model = cb.SDE([1.0], lambda t, x, p: 0 * x, diffusion, {"event": 0.5, "calm": 0.2})
    assert list(model._posed(1.0).facts().undefined_derivatives(False)) == ["event"]
    with pytest.raises(ValueError, match="moves a time at which"):
        cb.greeks(model, cb.Call(1.0), 1.0, wrt=["event"])


def test_a_kink_behind_many_others_is_examined():
    def ladder(x):
        return jnp.maximum(x[0] - jnp.linspace(0.5, 1.5, 20), 0).sum() + jnp.abs(x[1] - 1)

    with pytest.raises(ValueError, match="could not be located"):
        cb.greeks(cb.BlackScholes([1.0, 1.0], 0.3), ladder, 1.0, wrt=[("spot", "spot")])


def test_results_can_be_mapped_together():
    a, b = (cb.expectation(cb.BlackScholes(1.0, 0.3), cb.Call(1.0), 1.0, steps=k) for k in (1, 2))
    assert jax.tree.map(np.subtract, a, b).value == a.value - b.value


def test_the_default_tolerance_of_sabr_is_continuous_in_the_spot():
    sizes = [
        cb.SABR(spot, 0.01, 0.0, 0.3, 0.0)._model().facts().size() for spot in (-1e-9, 0.0, 1e-9)
    ]
    assert sizes == [0.01] * 3
    assert cb.SABR(1e-9, 0.1, 0.5, 0.3, 0.0, shift=0.02)._model().facts().size() == 0.02


def test_a_normal_spot_is_not_held_to_the_bounds_of_a_positive_one():
    """With beta = 0 and no volvol this is Bachelier's call, which is worth more than its spot."""
    model = cb.GeneralizedSABR(0.01, 0.3, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
    assert cb.price(model, cb.Call(0.01), 1.0).value == pytest.approx(
        0.3 / (2 * np.pi) ** 0.5, 1e-5
    )


def test_smoothing_one_step_of_many_does_not_reach_a_far_strike():
    """The call is worth 1.2e-3, nearly all of it from beyond four deviations."""
    model = cb.Heston(1.0, 29.66, 6.45, 29.66, 0.18, -0.24)
    with pytest.warns(UserWarning, match="not converged"):
        found = cb.price(
            model, cb.Call(426.0), 0.0984, method=cb.Sobol(4096), tol=1e-3, budget=0.02
        )
    true = cb.price(model, cb.Call(426.0), 0.0984).value
    assert found.error == pytest.approx(true - found.value, rel=0.2)
