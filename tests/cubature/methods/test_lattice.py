import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import cubature as cb
from cubature._models.sde.lattice.factors import SdeFactors
from cubature._studies.closed_forms import closed_form


def smooth(x):
    return jnp.sin(2 * x[0]) * jnp.exp(-x[-1])


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("sabr", cb.NinomiyaVictoir()),
        ("heston", cb.NinomiyaVictoir()),
        pytest.param("generalized", cb.LyonsVictoir(), marks=pytest.mark.slow),
    ],
)
def test_a_fine_lattice_reproduces_the_exact_tree(paper, name, scheme):
    exact, found = (
        cb.expectation(
            getattr(paper, name), smooth, 0.5, steps=3, scheme=scheme, method=method
        ).value
        for method in (cb.Tree(3), cb.Lattice((96, 48), points=3))
    )
    assert found == pytest.approx(exact, abs=1e-9)


@pytest.mark.slow
def test_it_reproduces_a_tree_with_an_average_and_a_kink():
    model, asian = cb.BlackScholes(1.0, 0.3, 0.05), cb.AsianCall(1.0)
    exact, found = (
        cb.expectation(
            model, asian, 1.0, steps=2, scheme=cb.Euler(), method=method, smooth=True
        ).value
        for method in (cb.Tree(3), cb.Lattice((96, 192), points=3))
    )
    assert found == pytest.approx(exact, abs=1e-7)


@pytest.mark.slow
def test_for_an_sde_without_drift_it_is_strangs_tree():
    """The lattice takes a drift in the middle of the step, and the tree at its ends."""

    def diffusion(t, x, p):
        return jnp.array([[0.3 * x[0], 0.1 * jnp.cos(x[1])], [0.1 * t, 0.2]])

    model = cb.SDE([1.0, 0.2], 0.0, diffusion, calculus="stratonovich")
    exact, found = (
        cb.expectation(model, smooth, 0.5, steps=2, scheme=cb.Strang(), method=method).value
        for method in (cb.Tree(5), cb.Lattice((48, 32), points=5))
    )
    assert found == pytest.approx(exact, abs=2e-6)  # the tree solves each flow in one step


def test_the_error_is_in_even_powers_of_the_step(paper):
    fine = cb.Lattice((96, 48), points=20)  # or its own error would hide the fourth power
    results = [
        cb.expectation(paper.heston, paper.call, 1.0, steps=k, method=fine, smooth=True)
        for k in (2, 4, 8)
    ]
    errors = np.array([result.value for result in results]) - paper.true["heston"]
    assert results[0].scheme == cb.Strang()
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.1)
    assert np.log2(np.divide(*(4 * errors[1:] - errors[:-1]))) == pytest.approx(4, abs=0.3)


@pytest.mark.slow
def test_children_that_are_interpolated_after_a_kink_give_the_solved_ones_value(monkeypatch):
    def value():
        jax.clear_caches()
        model = cb.SDE(1.0, lambda t, x, p: x - x**3, lambda t, x, p: 1 + 0.3 * jnp.sin(x))
        method = cb.Lattice(64, points=12)
        return cb.expectation(model, cb.Call(0.5), 0.5, steps=8, method=method, smooth=True).value

    interpolated = value()
    monkeypatch.setattr(SdeFactors, "interpolates", lambda *_: False)
    solved = value()
    jax.clear_caches()
    assert 0 < abs(solved - interpolated) < 2e-8


def test_no_number_recompiles(compilations):
    def run(model, strike, maturity, steps):
        return cb.expectation(model, cb.Put(strike), maturity, steps=steps, method=cb.Lattice(24))

    run(cb.SABR(1.0, 0.3, 0.9, 0.4, -0.7), 1.0, 1.0, 2)
    compilations.clear()
    run(cb.SABR(0.05, 0.4, 0.3, 0.6, 0.1), 0.04, 10.0, 40)
    run(cb.SABR(-0.01, 0.01, 0.0, 0.0, 0.0), 0.0, 0.1, 3)
    assert not compilations


def test_the_feller_condition_recompiles_nothing(compilations):
    def run(xi):
        model = cb.Heston(1.0, 0.04, 1.0, 0.04, xi, -0.5)
        return cb.expectation(model, smooth, 1.0, steps=2, method=cb.Lattice(16))

    run(0.1)
    compilations.clear()
    run(1.0), run(1.1)
    assert not compilations


@pytest.mark.slow
def test_jit_vmap_and_grad(x64):
    def value(p):
        model = cb.CIR(p[0], 0.5, p[1], p[2])
        return cb.expectation(
            model, cb.ZeroCouponBond(), p[3], steps=5, method=cb.Lattice(48)
        ).value

    points = np.array([[0.03, 0.04, 0.1, 2.0], [0.0, 0.04, 0.6, 1.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(points)
    for point, found, slope in zip(points, values, slopes, strict=True):
        assert found == pytest.approx(value(point), abs=1e-13)
        ahead = [
            np.dot([-3, 4, -1], [value(point + k * e) for k in range(3)]) / 2e-4
            for e in 1e-4 * np.eye(4)
        ]
        np.testing.assert_allclose(slope, ahead, atol=1e-6)


@pytest.mark.slow
def test_digitals_and_a_smile_by_the_forward_pass(paper):
    strikes = np.linspace(0.5, 1.8, 7)
    result = cb.price(paper.heston, cb.Digital(strikes), 1.0, scheme=cb.Strang())
    exact = [closed_form(paper.heston, cb.Digital(k), 1.0)[0] for k in strikes]
    assert isinstance(result.method, cb.Lattice)
    assert (np.abs(result.value - exact) <= result.error).all()


@pytest.mark.slow
def test_a_call_on_the_maximum_of_two_assets():
    """By Stulz's formula."""

    def both(a, b, rho):
        return multivariate_normal([0, 0], [[1, rho], [rho, 1]], abseps=1e-12).cdf([a, b])

    sigma, rho, strike = 0.3, 0.4, 1.1
    d, gap = sigma / 2 - np.log(strike) / sigma, sigma * np.sqrt(2 - 2 * rho)
    exact = 2 * both(d, gap / 2, np.sqrt((1 - rho) / 2)) - strike * (
        1 - both(sigma - d, sigma - d, rho)
    )
    result = cb.price(cb.BlackScholes([1.0, 1.0], sigma, correlation=rho), cb.MaxCall(strike), 1.0)
    assert abs(result.value - exact) <= result.error


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (cb.BlackScholes([1, 1, 1], 0.2), cb.Lattice(2000), "would take .* GB.*Lower nodes"),
        (cb.BlackScholes([1, 1, 1, 1], 0.2), cb.Lattice(), "4 dimensions.*Use Sobol"),
        (cb.BlackScholes(1, 0.2), cb.Lattice((16, 16)), r"nodes is \(16, 16\).*1 axes"),
    ],
)
def test_refusals(model, method, message):
    with pytest.raises(ValueError, match=message):
        cb.expectation(model, cb.Call(1.0), 1.0, steps=2, method=method)
