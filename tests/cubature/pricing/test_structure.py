"""Equations that mislead whoever judges them by some points, or by their present numbers."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from scipy.special import voigt_profile
from scipy.stats import norm

import cubature as cb

text = cb.SDE.from_text
BROWNIAN = text("dX = dW", {"X": 0})
PLANE = text(["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0})
MEAN = cb.Payoff("X")


def is_right(result, true):
    return result.converged and abs(result.value - true) <= result.error


def test_the_response_to_a_force_that_is_switched_off():
    model = text("dX = (-X + a cos(t)) dt + dW", {"X": 0}, {"a": 0})
    true = (np.cos(10) + np.sin(10) - np.exp(-10)) / 2
    assert cb.greeks(model, MEAN, 10, wrt="a")["a"] == pytest.approx(true, abs=1e-5)


def test_derivatives_by_a_coordinate_that_stands_still():
    """E X^2 is 1 + (Y + a / 2)^2."""
    model = text(["dX = Y dt + dW", "dY = a dt"], {"X": 0, "Y": 0}, {"a": 0})
    found = cb.greeks(model, cb.Payoff("X^2"), 1, wrt=[("a", "a"), ("a", "Y")])
    assert [found["a", "a"], found["a", "Y"]] == pytest.approx([0.5, 1], abs=1e-4)


def test_the_response_to_a_noise_that_is_switched_off():
    model = text("dX = -X dt + a dW", {"X": 1}, {"a": 0})
    found = cb.greeks(model, cb.Payoff("X^2"), 1, wrt=[("a", "a")], tol=1e-4)
    assert found["a", "a"] == pytest.approx(1 - np.exp(-2), abs=1e-3)


def test_a_thin_bump_off_the_axes():
    payoff = cb.Payoff("exp(-((X - 1)^2 + (Y - 1)^2) / (2 w^2)) / (2 pi w^2)", params={"w": 0.01})
    true = norm.pdf(1, scale=np.sqrt(1 + 0.01**2)) ** 2
    assert is_right(cb.price(PLANE, payoff, 1), true)


@pytest.mark.parametrize(
    ("formula", "true"),
    [
        ("X^2 + exp(-((X - 0.7) / 1e-5)^2) / 1e-5", 1 + np.sqrt(np.pi) * norm.pdf(0.7)),
        ("1e-7 / ((X - 0.7)^2 + 1e-14) / pi", voigt_profile(0.7, 1, 1e-7)),
        ("5000 (tanh(1e6 (X - 0.7)) - tanh(1e6 (X - 0.7001)))", norm.pdf(0.70005)),
    ],
)
def test_a_peak_that_is_far_thinner_than_an_element(formula, true):
    assert is_right(cb.price(BROWNIAN, cb.Payoff(formula), 1), true)


def test_a_peak_in_a_loop_or_in_a_table():
    def in_loop(x):
        def add(total, centre):
            return total + jnp.exp(-(((x[0] - centre) / 1e-5) ** 2)) / 1e-5, None

        return jax.lax.scan(add, 0.0, np.array([0.7, -0.2]))[0]

    def in_table(x):
        return jnp.interp(x[0], np.array([0.6999, 0.7, 0.7001]), np.array([0, 1e4, 0]))

    assert is_right(cb.price(BROWNIAN, in_loop, 1), np.sqrt(np.pi) * norm.pdf([0.7, 0.2]).sum())
    assert is_right(cb.price(BROWNIAN, in_table, 1), norm.pdf(0.7))


def test_the_response_to_a_thin_term_that_is_switched_off():
    pulsed = text("dX = a exp(-((t - 0.37) / 1e-4)^2) / 1e-4 dt + dW", {"X": 0}, {"a": 0})
    assert cb.greeks(pulsed, MEAN, 1, wrt="a")["a"] == pytest.approx(np.sqrt(np.pi), abs=1e-5)
    bump = cb.Payoff("X^2 + a X exp(-((X - 0.7) / 1e-4)^2) / 1e-4", params={"a": 0})
    true = 0.7 * np.sqrt(np.pi) * norm.pdf(0.7)
    assert cb.greeks(BROWNIAN, bump, 1, wrt="a")["a"] == pytest.approx(true, abs=1e-5)


@pytest.mark.slow
def test_a_sampler_says_that_it_misses_a_thin_term_that_is_switched_off():
    bump = cb.Payoff("3 + X + a exp(-((X - 0.7) / 1e-7)^2) / 1e-7", params={"a": 0})
    with pytest.warns(UserWarning, match="term that a parameter multiplies has a peak"):
        cb.greeks(BROWNIAN, bump, 1, wrt="a", method=cb.Sobol(2**10), tol=0.05, budget=0.01)


@pytest.mark.slow
def test_a_spot_that_is_thin_in_four_coordinates_is_not_taken_for_a_ridge():
    model = text([f"d{name} = dW{k}" for k, name in enumerate("XYUV", 1)], dict.fromkeys("XYUV", 0))
    spot = cb.Payoff("9 + X + 1e8 exp(-1e4 ((X - 0.5)^2 + (Y + 0.3)^2 + (U - 0.8)^2 + V^2))")
    with pytest.warns(UserWarning, match="not converged"):
        found = cb.price(model, spot, 1, tol=1e-3, budget=0.02)
    assert abs(found.value - 9 - np.pi**2 * norm.pdf([0.5, 0.3, 0.8, 0]).prod()) < found.error


@pytest.mark.parametrize("push", ["a", "-a"])
def test_no_derivative_by_what_decides_whether_a_boundary_holds_its_paths(push):
    model = text(f"dX = {push} dt + sqrt(X) dW", {"X": 0.3}, {"a": 0})
    with pytest.raises(ValueError, match="changes its kind"):
        cb.greeks(model, MEAN, 1, wrt="a")


def test_an_indicator_that_is_thinner_than_any_scan():
    true = norm.cdf(0.3 + 1e-4) - norm.cdf(0.3 - 1e-4)
    assert is_right(cb.price(BROWNIAN, cb.Payoff("(X - 0.3)^2 < 1e-8"), 1), true)


@pytest.mark.parametrize(
    "pulse", ["exp(-t / w) / w", "exp(-((t - 0.37) / w)^2 / 2) / (w sqrt(2 pi))"]
)
def test_a_brief_pulse_in_the_drift(pulse):
    model = text(f"dX = {pulse} dt + dW", {"X": 0}, {"w": 1e-6})
    assert is_right(cb.price(model, cb.Call(0), 1), norm.cdf(1) + norm.pdf(1))


def test_no_boundary_is_invented():
    model = text(["dX = (3 + Y) dt + sqrt(|X|) dW", "dY = -10 dt"], {"X": 0.2, "Y": 0.01})
    assert is_right(cb.price(model, MEAN, 1), 0.2 + 3.01 - 5)


INF = np.inf
BOUNDS = [
    (["dX = (1 - X) dt + sqrt(X) dW"], [(0, INF)]),
    (["dX = (1 - X) dt + sqrt(X - 0.1) dW"], [(0.1, INF)]),
    (["dX = (0.5 - X) dt + sqrt(X - X^2) dW"], [(0, 1)]),
    (["dX = X log(X) dt + X dW"], [(0, INF)]),
    (["dX = (-0.1 - X) dt + sqrt(X) ∘ dW"], [(0, INF)]),
    (["dX = (-0.3 - X) dt + sqrt(|X|) ∘ dW"], [(-INF, INF)]),
    (["dX = (1.01 + sin(9 t) - X) dt + sqrt(|X|) dW"], [(0, INF)]),
    (["dX = (1 - 99 exp(-1e12 (t - 0.4)^2)) dt + sqrt(|X|) dW"], [(-INF, INF)]),
    (["dX = (1e9 - Y) dt + sqrt(|X|) dW1", "dY = dW2"], [(-INF, INF), (-INF, INF)]),
    (["dX = Y dt + sqrt(|X|) dW1", "dY = X dt + Y dW2"], [(0, INF), (0, INF)]),
    (["dX = Y dt + sqrt(|X|) dW", "dY = (X - Y) dt"], [(0, INF), (-INF, INF)]),
    (["dX = (E[X] - X) dt + sqrt(|X|) dW"], [(0, INF)]),
    (["dX = E[cos(X)] dt + sqrt(|X|) dW"], [(-INF, INF)]),
]


@pytest.mark.parametrize(("lines", "bounds"), BOUNDS, ids=[lines[0] for lines, _ in BOUNDS])
def test_a_boundary_is_taken_only_where_no_path_crosses(x64, lines, bounds):
    model = text(lines, dict.fromkeys("XY"[: len(lines)], 0.5))
    np.testing.assert_allclose(model._posed(1.0).domain.bounds.T, bounds, rtol=1e-14)


def test_a_drift_from_a_table_keeps_its_boundary(x64):
    knots = np.linspace(0, 1, 200)

    def low_end(levels):
        model = cb.SDE(
            0.5,
            lambda t, x, p: jnp.interp(t, knots, levels) - x,
            lambda t, x, p: jnp.sqrt(jnp.abs(x)),
        )
        return model._posed(1.0).domain.bounds[0, 0]

    levels = np.random.default_rng(0).uniform(0.01, 1, 200)
    assert low_end(levels) == 0
    assert low_end(np.where(knots == knots[77], -0.01, levels)) == -np.inf


def occupation(start=0.5, idle=0, drift="(X > 0)"):
    still = dict.fromkeys("AC"[:idle], 0)
    lines = ["dX = dW", f"dY = {drift} dt + c dt", *(f"d{name} = 0 dt" for name in still)]
    return text(lines, {"X": start, "Y": 0} | still, {"c": 0.0})


def test_a_derivative_that_paths_cannot_see_is_refused_in_any_dimension():
    time_above = cb.Payoff("Y")
    true = 2 * norm.pdf(0.5) - norm.sf(0.5)
    assert cb.greeks(occupation(), time_above, 1, wrt="X")["X"] == pytest.approx(true, abs=1e-6)
    for model, method in [(occupation(idle=2), None), (occupation(), cb.Sobol(64))]:
        with pytest.raises(ValueError, match="by X would be wrong: paths cannot see the drift's j"):
            cb.greeks(model, time_above, 1, wrt="X", method=method)
    with pytest.raises(ValueError, match="paths cannot see the drift's kink"):
        cb.greeks(occupation(idle=2, drift="|X|"), time_above, 1, wrt=[("X", "X")])


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_jax_refuses_it_too_but_only_by_what_moves_paths_across_the_jump(x64, transform):
    def mean(start, c):
        model = cb.SDE(
            jnp.array([start, 0.0]),
            lambda t, x, p: jnp.array([0, (x[0] > 0) + p]),
            np.array([[1.0], [0.0]]),
            c,
        )
        return cb.expectation(model, lambda x: x[1], 1, steps=1, scheme=cb.Euler()).value

    with pytest.raises(ValueError, match="paths cannot see the drift's jump"):
        transform(lambda start: mean(start, 0.0))(0.5)
    assert transform(lambda c: mean(0.5, c))(0.0) == pytest.approx(1)


def test_a_kink_that_no_path_meets_spoils_nothing(x64):
    def mean(start):
        model = cb.SDE(start, lambda t, x, p: -jnp.clip(x, -50, 50), 1.0)
        return cb.expectation(model, lambda x: x[0] ** 2, 1, steps=1, scheme=cb.Euler()).value

    assert jax.hessian(mean)(0.5) == 0  # Euler's one step takes every start to the same law


def test_a_payoff_that_is_written_with_where_has_a_delta(x64):
    def delta(payoff):
        def value(spot):
            return cb.expectation(cb.BlackScholes(spot, 0.2), payoff, 1, steps=2).value

        return jax.grad(value)(1.0)

    assert delta(lambda x: jnp.where(x[0] > 1, x[0] - 1, 0)) == pytest.approx(delta(cb.Call(1)))
    with pytest.raises(ValueError, match="smooth=True"):
        delta(cb.Digital(1))


def test_a_renamed_parameter_and_a_changed_global():
    def mean(model):
        return cb.expectation(model, lambda x: x[0], 1, steps=1).value

    for name in "ab":
        model = text(f"dX = -{name} X dt + dW", {"X": 1}, {name: 2})
        assert mean(model) == pytest.approx(np.exp(-2))
    first = np.array([2.0])
    second = np.array([2.0])
    changing = cb.SDE(1.0, lambda t, x, p: -first * x, 1.0)
    assert mean(changing) == pytest.approx(np.exp(-2))
    first[0] = 3
    assert mean(cb.SDE(1.0, lambda t, x, p: -second * x, 1.0)) == pytest.approx(np.exp(-2))
    assert mean(changing) == pytest.approx(np.exp(-3))


def test_no_cache_keeps_a_users_function():
    def drift(t, x, p):
        return -0.123 * x

    def payoff(x):
        return 0.321 * x[0]

    model = cb.SDE(1.0, drift, 1.0)
    cb.expectation(model, payoff, 1, steps=1)
    cb.price(model, payoff, 1)
    watched = [weakref.ref(drift), weakref.ref(payoff)]
    del drift, payoff, model
    gc.collect()
    assert [each() for each in watched] == [None, None]


def test_a_wall_that_is_flat_at_most_points_stays_in_the_drift():
    model = text("dX = (-0.1 X + 5 (1 - 1 / (1 + exp(-20 (X + 1.5))))) dt + dW", {"X": 0})
    found = cb.flows(model)
    drift = sp.lambdify(found.states, found.fields[0, 0])
    assert [drift(-3.0), drift(0.0)] == pytest.approx([5.3, 0], abs=1e-9)
    assert not found.closed[0]


def test_a_comparison_of_the_whole_state_keeps_its_entries_apart():
    """The last state is 1 + 3 W, and the first the time that it spends above zero."""
    model = cb.SDE([0, 1, 1], lambda t, x, p: [1.0 * (x > 0)[::-1][0], 0, 0], [[0], [0], [3]])
    found = cb.expectation(model, lambda x: x[0], 1, steps=64, method=cb.Sobol(2**12))
    assert found.value == pytest.approx(
        norm.cdf(1 / 3 / np.linspace(1e-9, 1, 10**5) ** 0.5).mean(), abs=5e-3
    )


@pytest.mark.slow
def test_payoffs_whose_kinks_have_no_simple_place():
    pair = cb.BlackScholes([1, 1], 0.2)
    assert is_right(cb.price(pair, jnp.max, 1, tol=1e-4), 2 * norm.cdf(0.1 * np.sqrt(2)))
    steps = norm.cdf(-np.log(np.arange(1, 9)) / 0.2 - 0.1).sum()
    assert is_right(cb.price(cb.BlackScholes(1, 0.2), lambda x: jnp.floor(x[0]), 1), steps)
    z, w = np.polynomial.hermite_e.hermegauss(40)
    spots = np.exp(0.2 * z - 0.02)
    length = w @ np.hypot(spots[:, None], spots) @ w / w.sum() ** 2
    assert is_right(cb.price(pair, jnp.linalg.norm, 1, tol=1e-4), length)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: jax.nn.softplus(x),
        lambda x: jnp.cumsum(x),
        lambda x: jnp.clip(x, -np.inf, 2),
        lambda x: jnp.where((x > 0) & (x < 1), jnp.abs(x - 0.5), jnp.floor(x)),
        lambda x: jax.nn.softmax(x) * x.max(),
    ],
)
def test_flows_show_what_the_equation_says(x64, drift):
    found = cb.flows(cb.SDE([0.1, 0.2], lambda t, x, p: drift(x), np.ones(2)))
    for x in np.array([[-3.0, 0.3], [2.5, 0.7]]):
        shown = found.fields[:, 0].subs(dict(zip(found.states, x, strict=True)))
        np.testing.assert_allclose(np.array(shown, float).ravel(), drift(jnp.asarray(x)))


def test_names_stay_names_in_latex_and_states_are_real():
    model = text("dX = (vbar - local X) dt + (1 + |X|) dW", {"X": 1}, {"local": 1, "vbar": 1})
    found = cb.flows(model)
    assert r"\mathrm{local}" in found.to_latex() and r"\bar{v}" in found.to_latex()
    assert not found.fields.has(sp.re, sp.im)


def test_the_search_gives_up_on_integrals_that_nest_ten_deep():
    """In a LIBOR model each rate's drift reads all the later ones."""
    correlation = np.exp(-0.1 * np.abs(np.subtract.outer(range(10), range(10))))
    factor = np.linalg.cholesky(correlation)
    model = cb.SDE(
        np.full(10, 0.04),
        lambda t, x, p: -0.04 * x * (np.triu(correlation, 1) @ (x / (2 + x))),
        lambda t, x, p: 0.2 * x[:, None] * factor,
    )
    found = cb.flows(model)
    assert found.closed.tolist() == [False] + [True] * 10
    assert "nested too deeply" in found.notes[0]
