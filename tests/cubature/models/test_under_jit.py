"""A call gives the same value under `jit` as outside it, or an error."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubature as cb

slow = pytest.mark.slow
DRIFTS = "a*(0.3 - X)", "a*X*(1 - X)", "-a*X"
NOISES = "0.6*sqrt(X)", "sqrt(X - X^2)", "0.5*X^0.7", "0.5*sqrt(abs(X))"


def assert_same(value, number):
    assert jax.jit(value)(number) == pytest.approx(value(number), rel=1e-9)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_random_equations(x64, seed):
    rng = np.random.default_rng(seed)
    text = f"dX = {rng.choice(DRIFTS)}*dt + {NOISES[seed % len(NOISES)]}*dW"
    domain = {"X": (0, None)} if seed % 3 == 0 else None
    start = rng.uniform(0.05, 0.5)

    def value(a):
        model = cb.SDE.from_text(text, {"X": start}, {"a": a}, domain=domain)
        return cb.expectation(model, cb.Call(start), 1.0, steps=3).value

    assert_same(value, rng.uniform(0.1, 1))


@slow
def test_the_drift_trick_is_kept_where_a_domain_is_given(x64):
    def value(beta):
        text = ["dX = Y*X^beta*dW1", "dY = 0.499*Y*dW2"]
        domain = dict.fromkeys("XY", (0, None))
        model = cb.SDE.from_text(text, {"X": 1, "Y": 0.3}, {"beta": beta}, -0.7, domain)
        return cb.expectation(model, cb.Call(1.05), 1.0, steps=3).value

    assert_same(value, 0.7)


def test_a_stiff_drift_is_too_much_for_a_gauss_rule(x64):
    def mean(k):
        model = cb.SDE.from_text("dX = k*(cos(t) - X)*dt + dW", {"X": 0}, {"k": k})
        return cb.expectation(model, lambda x: x[0], 1.0, steps=2).value

    k = 1000.0
    assert jax.jit(mean)(k) == pytest.approx(k * (k * np.cos(1) + np.sin(1)) / (k**2 + 1), abs=1e-8)


def test_a_wrong_flow_is_refused(x64):
    def value(sigma):
        flows = {1: lambda t, x, p, s: x * jnp.exp(2 * p * s)}
        model = cb.SDE(1.0, 0.0, lambda t, x, p: p * x, sigma, flows=flows)
        return cb.expectation(model, cb.Call(1.0), 1.0, steps=2).value

    with pytest.raises(jax.errors.JaxRuntimeError, match=r"flows\[1\] is not the flow"):
        jax.jit(value)(0.3).block_until_ready()


def test_a_jump_in_time_needs_a_static_maturity(x64):
    model = cb.SDE(1.0, 0.0, lambda t, x, p: jnp.where(t < 0.3, 0.1, 0.5) * x)
    with pytest.raises(TypeError, match="Keep the maturity static"):
        jax.jit(lambda t: cb.expectation(model, cb.Call(1.0), t, steps=2).value)(1.0)


@pytest.mark.parametrize(
    "method", [cb.Sobol(64), pytest.param(cb.TreeSampling(64), marks=slow)], ids=repr
)
def test_a_seed_gives_the_same_paths_outside_the_feller_condition(x64, method):
    def value(xi):
        model = cb.Heston(1.0, 0.04, 0.5, 0.04, xi, -0.7)
        return cb.expectation(model, cb.Call(1.0), 1.0, steps=2, method=method).value

    assert_same(value, 1.0)


def test_a_term_structure_does_not_stand_for_a_traced_jump(x64):
    def value(when):
        def sigma(t, x, p):
            return p["level"] * jnp.where(t < p["when"], 0.1, 0.5)

        model = cb.SDE(0.0, 0.0, sigma, {"when": when, "level": cb.Piecewise([0.7], [1.0, 2.0])})
        return cb.expectation(model, lambda x: x[0] ** 2, 1.0, steps=2).value

    with pytest.raises(TypeError, match="list the times in breakpoints"):
        jax.jit(value)(0.3)


@pytest.mark.parametrize(("volvol", "rho"), [(0.0, 0.0), (0.3, 1.0)])
def test_girsanov_has_no_weight_where_gamma_does_not_exist(x64, volvol, rho):
    def value(volvol, rho):
        model = cb.GeneralizedSABR(1.0, 0.3, 0.5, volvol, rho, 2.0, 0.3, 1.0)
        return cb.expectation(model, cb.Call(1.0), 1.0, steps=1, scheme=cb.Girsanov()).value

    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="outside jit"):
        jax.jit(value)(volvol, rho).block_until_ready()


def test_a_singular_correlation_has_no_gamma(x64):
    def value(rho):
        text = ["dX = Y*X^0.9*dW1", "dY = 0.4*Y*dW2"]
        model = cb.SDE.from_text(text, {"X": 1, "Y": 0.3}, {"rho": rho}, "rho")
        return cb.expectation(model, cb.Call(1.05), 1.0, steps=1).value

    compiled = jax.jit(value)
    assert compiled(-0.7) == pytest.approx(value(-0.7), rel=1e-9)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="singular.*gamma=0"):
        compiled(-1.0).block_until_ready()


def solved_root(text, a, **named):
    model = cb.SDE.from_text(text, {"X": 0.05}, {"a": a})
    return cb.expectation(model, lambda x: x[0] ** 2, 1.0, steps=2, **named).value


@slow
@pytest.mark.parametrize("noise", ["0.6 sqrt(X (1 - X))", "sqrt(X) (0.5 + 0.1 sin(X))"])
def test_solved_flows_turn_at_a_roots_zero_with_no_domain(x64, noise):
    value = partial(solved_root, f"dX = (a - X) dt + {noise} dW")
    compiled = jax.jit(value)
    assert compiled(0.3) == pytest.approx(value(0.3), rel=1e-9)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="Pass the domain"):
        compiled(-0.3).block_until_ready()


def test_a_lattice_must_be_told_where_a_root_vanishes_if_its_drift_changes(x64):
    text = "dX = (a cos(t) - X) dt + sqrt(X) dW"
    with pytest.raises(ValueError, match="Pass the domain"):
        jax.jit(partial(solved_root, text, method=cb.Lattice()))(0.5)


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_a_correlation_of_one_has_no_derivative(x64, differentiate):
    def value(rho):
        model = cb.BlackScholes([1.0, 1.0], 0.2, correlation=rho)
        return cb.expectation(model, lambda x: x[0] * x[1], 1.0, steps=1, method=cb.Tree(8)).value

    slope = jax.jit(differentiate(value))
    assert slope(0.5) == pytest.approx(0.04 * np.exp(0.02))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="is singular"):
        slope(1.0).block_until_ready()
