"""Gamma and the flows that are found by themselves."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from pytest import approx as near
from scipy.integrate import solve_ivp

import cubature as cb
from cubature._drift_trick import solutions
from cubature._models.base import Use

PARAMS = {"a": 0.3, "b": 0.4, "c": -0.3, "alpha": 0.7, "beta": 0.9, "kappa": 2.0, "theta": 0.3}
PARAMS |= {"r": 0.05}
REVERTS = "kappa (theta - Y) dt + "
# The right-hand sides, and whether the drift needs a gamma (True), none (False) or the solver.
MODELS = {
    "Heston": (["r X dt + X sqrt(Y) dW1", REVERTS + "b sqrt(Y) dW2"], False),
    "SABR": (["Y X^beta dW1", "b Y dW2"], True),
    "generalized SABR": (["a Y^alpha X^beta dW1", REVERTS + "b Y dW2"], True),
    "exp(cx)": (["Y exp(c X) dW1", REVERTS + "b Y dW2"], True),
    "SABR with a rate": (["r X dt + Y X^beta dW1", "b Y dW2"], True),
    "GARCH": (["r X dt + X sqrt(Y) dW1", REVERTS + "b Y dW2"], False),
    "Schoebel-Zhu": (["r X dt + X Y dW1", REVERTS + "b dW2"], False),
    "Scott": (["r X dt + X exp(Y) dW1", REVERTS + "b dW2"], False),
    "3/2": (["r X dt + X sqrt(Y) dW1", "kappa Y (theta - Y) dt + b Y^1.5 dW2"], False),
    "Heston-CEV": (["X^beta sqrt(Y) dW1", REVERTS + "b sqrt(Y) dW2"], None),
    "CEV": (["r X dt + a X^beta dW"], False),
    "double well": (["(a X - b X^3) dt + c dW"], False),
    "logistic": (["(r X - kappa X^2) dt + a X dW"], False),
    "Gompertz": (["kappa X (theta - log(X)) dt + a X dW"], False),
    "in time": (["(sin(t) - t X) dt + (a + b X) exp(-t) dW"], False),
    "CKLS": (["kappa (theta - X) dt + a X^beta dW"], None),
}


def typed(name, gamma=None, **changed):
    sides = MODELS[name][0]
    params = PARAMS | {"rho": -0.7} | changed if len(sides) > 1 else PARAMS | changed
    lines = [f"d{x} = {side}" for x, side in zip("XY", sides, strict=False)]
    start = dict(zip("XY"[: len(sides)], (1.0, 0.3), strict=False))
    return cb.SDE.from_text(lines, start, params, "rho" if len(sides) > 1 else None, gamma=gamma)


def test_the_papers_gamma():
    """Bayer, Friz and Loeffen, section 3.2."""
    found = cb.flows(typed("generalized SABR"))
    alpha, b, kappa, rho = 0.7, 0.4, 2.0, -0.7
    second = (alpha * b * rho**2 - 2 * kappa / b - b) / (2 * (1 - rho**2) ** 0.5)
    np.testing.assert_allclose(found.gamma, [-alpha * b * rho / 2, second], rtol=1e-10)
    assert found.closed.all() and "gamma_1 = -alpha*b*rho/2" in str(found)
    assert r"\gamma_{1} &= - \frac{\alpha b \rho}{2}" in found.to_latex()


@pytest.mark.parametrize("name", MODELS)
def test_random_members_agree_with_a_solver(x64, name):
    """Both the flows that schemes take and the formulas that are shown."""
    rng = np.random.default_rng(len(name))
    numbers = {key: value * rng.uniform(0.6, 1.1) for key, value in PARAMS.items()}
    model, needs = typed(name, **numbers), MODELS[name][1]
    shown, flows = cb.flows(model), model._posed(1.0).prepared(Use.TRICK, 1.0).flows()
    assert (shown.gamma.any(), shown.closed[0]) == (bool(needs), needs is not None)
    assert shown.closed[1:].all()
    x, t, field = np.asarray(model.x0) * 1.2, 0.2, jax.jit(flows.field_at, static_argnums=0)
    for j, s in zip(np.flatnonzero(shown.closed), (0.25, -0.6, 0.5), strict=False):
        end = solve_ivp(
            lambda u, x, j=j: field(int(j), t + u * (j == 0), x),
            (0, s),
            x,
            "DOP853",
            rtol=1e-13,
            atol=1e-14,
        ).y[:, -1]
        ours = jax.jit(flows.closed_flow, static_argnums=0)(int(j), t, x[:, None], s)
        np.testing.assert_allclose(ours[:, 0], end, rtol=1e-10)
        at = numbers | {"rho": -0.7, "t": t, "s": s} | dict(zip("XY", x, strict=False))
        formulas = sp.lambdify(sp.symbols(list(at)), list(shown.solutions[:, int(j)]), "scipy")
        np.testing.assert_allclose(formulas(*at.values()), end, rtol=1e-9)


def test_the_tree_is_the_built_in_models():
    built_in = cb.GeneralizedSABR(1, 0.3, 0.9, 0.4, -0.7, 2.0, 0.3, 0.7, 0.3)
    ours, theirs = (
        cb.expectation(m, cb.Call(1.05), 1, steps=2).value
        for m in (typed("generalized SABR"), built_in)
    )
    assert ours == near(theirs, rel=1e-10)


@pytest.mark.parametrize("name", ["exp(cx)", "GARCH", "logistic", "CKLS"])
def test_order_two_on_the_tree(name):
    """The limit is that of the numerical flows, on a lattice."""
    model, steps = typed(name, kappa=0.5), np.array([2, 4] if len(MODELS[name][0]) > 1 else [4, 8])

    def payoff(x):
        return jnp.cos(2 * x[0])

    true = cb.price(typed(name, gamma=0, kappa=0.5), payoff, 0.5, tol=1e-8).value
    errors = [cb.expectation(model, payoff, 0.5, steps=int(k)).value - true for k in steps]
    assert np.log2(errors[0] / errors[1]) == near(2, abs=0.2)


@pytest.mark.parametrize("point", [{"rho": 0.0}, {"beta": 1.0}, {"kappa": 0.0}, {"alpha": -0.5}])
def test_values_and_derivatives_hold_where_formulas_divide_by_zero(x64, point):
    ((name, at),) = point.items()

    def value(number):
        model = typed("generalized SABR", **{name: number})
        return cb.expectation(model, lambda x: x[0] ** 2, 0.5, steps=1).value

    low, high = value(at - 1e-4), value(at + 1e-4)
    assert cb.flows(typed("generalized SABR", **point)).closed.all()
    assert jax.jvp(value, (at,), (1.0,)) == near(((low + high) / 2, (high - low) / 2e-4), rel=1e-6)


@pytest.mark.parametrize("point", [{"rho": 1.0}, {"b": 0.0}])
def test_where_gamma_does_not_exist_it_falls_back_and_says_so(point):
    with pytest.warns(UserWarning, match="gamma does not exist here"):
        ours = cb.expectation(typed("generalized SABR", **point), cb.Call(1.0), 1, steps=2)
    plain = cb.expectation(typed("generalized SABR", 0, **point), cb.Call(1.0), 1, steps=2)
    assert ours.value == near(plain.value, rel=1e-6)


def test_a_users_gamma_wins():
    formulas = ["-b rho / 2", "b (rho^2 - 1) / (2 sqrt(1 - rho^2))"]
    same, other = cb.flows(typed("SABR", formulas)), cb.flows(typed("SABR", [0.1, 0.2]))
    assert same.closed.all() and same.gamma == near(cb.flows(typed("SABR")).gamma)
    assert list(other.gamma) == [0.1, 0.2] and list(other.closed) == [False, True, True]
    numbers = cb.SDE(1.0, 0.0, lambda t, x, p: 0.2 * x, gamma=[0.5])
    assert list(cb.flows(numbers).closed) == [False, True]
    for model in (numbers, typed("SABR", [0.1, 0.2], beta=1.0)):
        assert cb.expectation(model, lambda x: x[0], 0.1, steps=2).value == near(1, abs=1e-6)
    with pytest.raises(ValueError, match="for each of dW1, dW2, or 0"):
        typed("SABR", [0.1])


def test_functions_subclasses_and_the_basket(x64, paper):
    class Logistic(cb.AbstractModel):
        growth: float

        def start(self):
            return jnp.ones(1)

        def drift(self, t, x):
            return self.growth * x * (1 - x)

        def diffusion(self, t, x):
            return jnp.diag(0.2 * x)

    coded = cb.SDE(
        [1.0, 0.3],
        0.0,
        lambda t, x, p: (
            x[1] * jnp.diag(jnp.array([x[0] ** p[0], p[1]])) @ jnp.linalg.cholesky(p[2])
        ),
        (0.9, 0.4, np.array([[1, -0.7], [-0.7, 1]])),
    )
    assert cb.flows(Logistic(0.5)).closed.all() and cb.flows(cb.CEV(1, 0.3, 0.7)).closed.all()
    assert cb.flows(coded).closed[1:].all()
    eight = cb.SDE.from_text(**paper.basket._as_text())._posed(1.0).closed_flows(Use.TRICK, 1.0)
    assert eight.fields == tuple(range(9))


@pytest.mark.parametrize("name", ["sabr", "generalized", "heston", "basket"])
def test_a_built_in_model_shows_its_own_gamma(x64, paper, name):
    model = getattr(paper, name)
    own = model._model().flows(model._model().traits().mode).gamma()
    np.testing.assert_allclose(cb.flows(model).gamma, own[:, 0], atol=1e-10)


def test_the_term_in_the_way_is_named():
    assert "-X**(2*beta - 1)*a**2*beta/2 of X stands in the way" in str(cb.flows(typed("CKLS")))


@pytest.mark.parametrize("fault", ["a wrong formula", "a crash"])
def test_no_fault_of_the_analysis_reaches_a_number(monkeypatch, fault):
    def faulty(x, order=1):
        return 1 / 0 if fault == "a crash" else solutions.lifted(1)

    monkeypatch.setattr(solutions, "_exprel", faulty)
    rate = 1.0625 + len(fault) / 64  # so that no other test's analysis is found, or spoilt
    model = cb.SDE.from_text(f"dX = (1 - {rate} X) dt + dW", {"X": 0})
    mean = cb.expectation(model, lambda x: x[0], 1, steps=8).value
    assert mean == near(-np.expm1(-rate) / rate, rel=1e-6)
    assert 0 not in model._posed(1.0).closed_flows(Use.TRICK, 1.0).fields


def test_sympy_is_left_alone_until_it_shows_something():
    code = (
        "import sys, cubature as cb; model = cb.SDE.from_text('dX = X dW', {'X': 1});"
        "cb.expectation(model, cb.Call(1), 1, steps=1); assert 'sympy' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
