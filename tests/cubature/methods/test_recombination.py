import jax
import numpy as np
import pytest

import cubature as cb


def run(model, payoff, steps, method):
    return cb.expectation(model, payoff, 1.0, steps=steps, method=method, smooth=True)


@pytest.mark.slow
def test_the_error_against_the_exact_tree_falls_with_the_tolerance(paper):
    exact = run(paper.sabr, paper.call, 4, cb.Tree((8, 3))).value
    errors = [
        abs(run(paper.sabr, paper.call, 4, cb.Recombination(t)).value - exact)
        for t in (10, 1e-2, 1e-6)
    ]
    assert errors[0] > 5 * errors[1] > 50 * errors[2]
    assert errors[2] < 1e-10


def test_levels_are_reported_and_compile_nothing(paper, compilations):
    run(paper.sabr, paper.call, 3, cb.Recombination(1e-2))
    compilations.clear()
    levels = run(paper.sabr, paper.call, 20, cb.Recombination(1e-2)).levels
    assert not compilations
    assert len(levels) == 20
    assert all(level.points < level.children / 5 and level.residual < 1e-13 for level in levels[2:])


def test_the_recombined_tree_can_be_inspected():
    tree = cb.tree(cb.BlackScholes(1.0, 0.3), 1.0, steps=12, method=cb.Recombination())
    assert len(tree.weights) < 500
    assert tree.expectation(lambda x: x[0] ** 2) == pytest.approx(np.exp(0.09), abs=1e-8)
    assert tree.to_networkx().in_degree((12, 0)) == 1
    assert tree.plot().get_title().startswith("12 steps")


@pytest.mark.slow
def test_grad_equals_that_of_the_exact_tree(x64):
    """Weights that did not move with the parameters would be off by several percent."""

    def value(p, method):
        return run(cb.BlackScholes(p[0], p[1], p[2]), cb.Call(p[3]), 6, method).value

    point, tree = np.array([1.0, 0.3, 0.02, 1.05]), cb.Tree(7)
    exact = [(value(point + e, tree) - value(point - e, tree)) / 2e-5 for e in 1e-5 * np.eye(4)]
    found = jax.grad(value)(point, cb.Recombination(1e-5, points=7))
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-7)


def test_jax_gets_no_second_derivative_across_a_flat_cloud(x64):
    def value(v0):
        model = cb.Heston(spot=1.0, v0=v0, kappa=2.0, theta=0.09, xi=0.0, rho=-0.5)
        return run(model, cb.Call(1.05), 4, cb.Recombination(points=5)).value

    with pytest.raises(ValueError, match="not random here.*second derivative by v0"):
        jax.hessian(value)(0.04)


def test_jax_gets_no_second_derivative_by_the_volatility_through_exercise(x64):
    def value(sigma):
        put = cb.Bermudan(cb.Put(1.0), exercises=2)
        return run(cb.BlackScholes(1.0, sigma, 0.05), put, 4, cb.Recombination()).value

    with pytest.raises(ValueError, match="second derivatives by the initial state only"):
        jax.hessian(value)(0.3)


def cross_gammas(sigma, rho, method):
    model = cb.BlackScholes([1.0, 1.1], sigma, correlation=[[1, rho], [rho, 1]])
    payoff = cb.Payoff(lambda x: (x[0] * x[1]) ** 2)
    found = cb.derivatives(model, payoff, 1.0, steps=4, method=method, wrt=[("spot", "spot")])
    return found["spot", "spot"]


@pytest.mark.parametrize(
    ("sigma", "rho", "words"),
    [([0.2, 0.0], 0.0, "is not random"), ([0.2, 0.3], 1.0, "move together exactly")],
)
def test_assets_on_a_flat_cloud_have_no_gamma(sigma, rho, words):
    with pytest.raises(ValueError, match=words):
        cross_gammas(sigma, rho, cb.Recombination(points=5))


def gamma_with_one_noise(lines, method):
    problem = cb.SDE.from_text(lines, {"X": 0, "Y": 1}), cb.Payoff("sin(X) Y^2 + cos(2 Y)"), 1.0
    return cb.derivatives(*problem, steps=7, method=method, wrt=[("X", "X")])["X", "X"]


def test_a_cloud_on_a_curve_has_no_gamma():
    with pytest.raises(ValueError, match="noises are too few"):
        gamma_with_one_noise(["dX = dW", "dY = 0.5 Y dW"], cb.Recombination(points=3))


@pytest.mark.slow
def test_a_cloud_that_the_drift_spreads_has_one():
    lines = ["dX = Y dt", "dY = -X dt + dW"]
    exact = gamma_with_one_noise(lines, cb.Tree())
    assert gamma_with_one_noise(lines, cb.Recombination(points=3)) == pytest.approx(exact, 3e-2)


def test_assets_that_nearly_move_together_keep_their_gamma():
    exact = cross_gammas([0.2, 0.3], 0.9, cb.Tree(5))
    found = cross_gammas([0.2, 0.3], 0.9, cb.Recombination(points=5))
    np.testing.assert_allclose(found, exact, rtol=1e-2)


def test_jit_is_refused(x64):
    with pytest.raises(TypeError, match="cannot run under jax.jit"):
        jax.jit(lambda s: run(cb.BlackScholes(s, 0.3), cb.Call(1.0), 4, cb.Recombination()).value)(
            1.0
        )
