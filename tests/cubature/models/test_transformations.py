"""A user's equation under `jit`, `vmap` and `grad`, and its Greeks in two dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cubature as cb


def near(expected, **tolerance):
    return pytest.approx(np.array(expected), **tolerance)


def reverting(kappa):
    model = cb.SDE(1.0, lambda t, x, p: -p["kappa"] * x, 0.5, {"kappa": kappa})
    return model, lambda x: x[0] ** 2, 1.0


def second_moment(kappa):
    return jnp.exp(-2 * kappa) + 0.25 * (1 - jnp.exp(-2 * kappa)) / (2 * kappa)


@pytest.mark.parametrize("method", [cb.Tree(), cb.Sobol(2**13), cb.Lattice(32)], ids=repr)
def test_jit_vmap_and_grad(method, x64):
    def value(kappa):
        return cb.expectation(*reverting(kappa), steps=8, method=method).value

    kappas = jnp.array([0.4, 0.9])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(kappas)
    assert values == near(second_moment(kappas), abs=5e-4)
    assert slopes == near(jax.vmap(jax.grad(second_moment))(kappas), abs=1e-3)
    assert value(0.4) == near(values[0], abs=1e-6)


@pytest.mark.slow
def test_reverse_mode_through_steps_of_adaptive_length(x64):
    """One Runge-Kutta step cannot follow dx = -k x^3 dt from 3."""

    def end(k):
        model = cb.SDE(3.0, lambda t, x, p: -p * x**3, 0.0, k, gamma=0)
        return cb.expectation(model, lambda x: x[0], 1.0, steps=1, method=cb.Tree(1)).value

    def solution(k):
        return (1 / 9 + 2 * k) ** -0.5

    slope = jax.grad(end)(2.0)
    assert slope == near((end(2.001) - end(1.999)) / 0.002, rel=1e-5)
    assert slope == near(jax.grad(solution)(2.0), rel=2e-3)  # the second half is one plain step


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize(
    ("named", "accuracy"),
    [({}, 1e-4), ({"method": cb.Sobol(2**12), "steps": 8}, 3e-3)],
    ids=["lattice", "Sobol"],
)
def test_greeks_in_two_dimensions(named, accuracy, x64):
    """X is normal, with the mean and the variance of a Brownian motion plus an integrated one."""
    numbers = {"X": 0.1, "V": 0.3, "a": 0.4, "b": 0.6, "maturity": 1.0, "strike": 0.5}

    def bachelier(n):
        t = n["maturity"]
        deviation = jnp.sqrt(n["a"] ** 2 * t + n["b"] ** 2 * t**3 / 3)
        z = (n["X"] + n["V"] * t - n["strike"]) / deviation
        return deviation * (z * jax.scipy.stats.norm.cdf(z) + jax.scipy.stats.norm.pdf(z))

    lines = ["dX = V*dt + a*dW1", "dV = b*dW2"]
    model = cb.SDE.from_text(lines, {"X": 0.1, "V": 0.3}, {"a": 0.4, "b": 0.6})
    pairs = [("X", "V"), ("a", "b"), ("b", "b")] if named else [("X", "V")]
    found = cb.greeks(model, cb.Call(0.5), 1.0, wrt=[*numbers, *pairs], tol=1e-5, **named)
    assert found.price == near(bachelier(numbers), abs=accuracy)
    for name, slope in jax.grad(bachelier)(numbers).items():
        assert found[name] == near(slope, abs=accuracy), name
    for a, b in pairs:
        curvature = jax.hessian(bachelier)(numbers)[a][b]
        assert found[a, b] == near(curvature, abs=3 * accuracy), (a, b)


def test_second_derivatives_by_a_parameter_on_the_lattice():
    model = cb.SDE(0.0, 0.0, lambda t, x, p: p["s"] * (1 + t), {"s": 0.3})
    found = cb.greeks(model, cb.Call(0.2), 1.0, wrt=[("s", "s")], tol=1e-5)
    scale = np.sqrt(7 / 3)
    z = 0.2 / (0.3 * scale)
    assert found["s"] == near(scale * norm.pdf(z), abs=1e-4)
    assert found["s", "s"] == near(scale * norm.pdf(z) * z**2 / 0.3, abs=1e-3)


def test_a_parameter_with_no_derivative_does_not_spoil_the_others():
    model = cb.SDE(0.0, lambda t, x, p: p["a"] + jnp.sqrt(p["b"]), 1.0, {"a": 0.2, "b": 0.0})
    found = cb.greeks(model, lambda x: x[0], 2.0, wrt=["a"], method=cb.Sobol(2**8), tol=0.1)
    assert found["a"] == near(2.0)


def test_a_parameter_that_moves_a_jump_is_refused_and_one_that_moves_a_kink_is_not(x64):
    def drift(t, x, p):
        return p["size"] * (x > p["jump"]) + jnp.where(x > p["kink"], p["kink"] - x, 0.0)

    model = cb.SDE(0.0, drift, 1.0, {"size": 0.5, "jump": 0.3, "kink": -0.2})
    assert set(model._posed(1.0).facts().undefined_derivatives(False)) == {"jump"}
    with pytest.raises(ValueError, match="moves a jump of the coefficients"):
        cb.greeks(model, lambda x: x[0], 1.0, wrt=["jump"])
