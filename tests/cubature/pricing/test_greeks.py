import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import cubature as cb
from cubature._methods.context import Context
from cubature._methods.derivatives import Derivatives
from cubature._problem.posing import pose
from cubature._studies.closed_forms import closed_form
from papers import _fourier

BS = cb.BlackScholes(100.0, 0.25, 0.03, 0.01)
POINT = {
    "spot": 100.0,
    "sigma": 0.25,
    "rate": 0.03,
    "dividend": 0.01,
    "maturity": 1.5,
    "strike": 95.0,
}


def formula(p, digital):
    deviation = p["sigma"] * jnp.sqrt(p["maturity"])
    forward = p["spot"] * jnp.exp((p["rate"] - p["dividend"]) * p["maturity"])
    low = jnp.log(forward / p["strike"]) / deviation - deviation / 2
    call = forward * norm.cdf(low + deviation) - p["strike"] * norm.cdf(low)
    return jnp.exp(-p["rate"] * p["maturity"]) * (norm.cdf(low) if digital else call)


@pytest.mark.parametrize(
    ("payoff", "digital"),
    [
        (cb.Call(95.0), False),
        (cb.Digital(95.0), True),
        pytest.param(lambda x: jnp.where(x[0] > 95, 1.0, 0.0), True, marks=pytest.mark.slow),
    ],
)
def test_black_scholes(x64, payoff, digital):
    found = cb.greeks(BS, payoff, 1.5)
    slopes = jax.jit(jax.grad(formula), static_argnums=1)(POINT, digital)
    names = set(POINT) if hasattr(payoff, "strike") else set(POINT) - {"strike"}
    assert set(found) == names | {("spot", "spot")}
    for name in names:
        assert found[name] == pytest.approx(float(slopes[name]), rel=1e-8)
    gamma = jax.jit(jax.hessian(formula), static_argnums=1)(POINT, digital)["spot"]["spot"]
    assert found.gamma == pytest.approx(float(gamma), rel=1e-7)
    assert (found.delta, found.vega) == (found["spot"], found["sigma"])


def within_errors(found, true):
    return [label for label, value, error in found.rows() if abs(value - true[label]) > error] == []


def test_heston_by_default(paper):
    found = cb.greeks(paper.heston, paper.call, 1.0)
    true = _fourier.greeks(paper.heston, 1.05, 1.0)
    assert within_errors(found, true)
    for name in _fourier.NAMES:
        assert found[name] == pytest.approx(true[name], abs=1e-5)
    assert found.gamma == pytest.approx(true["spot, spot"], abs=1e-4)
    assert found.converged and max(found.error[name] for name in _fourier.NAMES) <= 2e-5
    with pytest.raises(KeyError, match="add it to wrt"):
        found["xi", "xi"]


@pytest.mark.parametrize(
    "changed", [{"v0": 0.0}, {"xi": 0.0}, {"rho": -1.0}, {"rho": 1.0}], ids=str
)
@pytest.mark.slow
def test_heston_at_the_edges_of_its_ranges(paper, changed):
    model = cb.Heston(**paper.heston.arguments() | changed)
    found = cb.greeks(model, paper.call, 1.0, tol=3e-4, method=cb.Lattice((64, 32)))
    assert "rho" in found and within_errors(found, _fourier.greeks(model, 1.05, 1.0))


def test_the_adjoint_passes_its_checkpoints_on_an_uneven_grid(paper):
    """Seventy steps are three segments, and their lengths change inside the first and second."""
    steps, lattice = np.cumsum(np.repeat([1.0, 2.0, 3.0], [20, 30, 20])) / 140, cb.Lattice((64, 32))
    found = cb.greeks(paper.heston, paper.call, 1.0, steps=steps, method=lattice, tol=1e-2)

    def value(name, h):
        model = cb.Heston(**paper.heston.arguments() | {name: getattr(paper.heston, name) + h})
        return cb.expectation(
            model, paper.call, 1.0, steps=steps, method=lattice, smooth=True
        ).value

    for name in ("v0", "kappa", "xi", "rho"):
        assert found[name] == pytest.approx(
            (value(name, 1e-3) - value(name, -1e-3)) / 2e-3, abs=3e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("pair", [("spot", "spot"), ("v0", "v0"), ("xi", "rho")], ids=str)
def test_heston_to_seven_digits(paper, pair):
    wrt = None if pair[0] == "spot" else [pair]
    found = cb.greeks(paper.heston, paper.call, 1.0, wrt=wrt, tol=1e-7)
    true = _fourier.greeks(paper.heston, 1.05, 1.0, pair)
    assert found.converged and within_errors(found, true)
    for label, value, _ in found.rows():
        assert value == pytest.approx(true[label], abs=1e-6 if "," in label else 1e-7)


@pytest.mark.slow
def test_a_digital_a_day_before_expiry(paper):
    found = cb.greeks(paper.heston, cb.Digital(1.0), 1 / 365, wrt=["v0", "xi", ("spot", "spot")])
    true = _fourier.greeks(paper.heston, 1.0, 1 / 365, formula=_fourier.digital)
    assert found.converged and within_errors(found, true)


@pytest.mark.slow
def test_heston_where_the_formulas_are_singular():
    point = {"spot": 1.0, "v0": 0.09, "kappa": 0.0, "theta": 0.04, "xi": 0.0, "rho": 0.0}
    found = cb.greeks(cb.Heston(**point), cb.Call(1.05), 1.0, wrt=list(point))

    def fourier(name, shift):
        return closed_form(cb.Heston(**point | {name: point[name] + shift}), cb.Call(1.05), 1.0)[0]

    for name in point:
        slope = np.dot([-3, 4, -1], [fourier(name, k * 1e-4) for k in range(3)]) / 2e-4
        assert found[name] == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("method", [cb.Tree(), cb.TreeSampling(2**15, sampler="tbba")])
@pytest.mark.slow
def test_gamma_with_the_other_methods(paper, method):
    problem = pose(paper.heston, paper.call, 1.0, cb.NinomiyaVictoir(), True, True)
    with jax.enable_x64(True):
        found = method._estimate(
            problem, problem.stops().level(4), Derivatives((), (("spot", "spot"),)), Context()
        )
    assert found.value[-1] == pytest.approx(1.426234, rel=0.05)


@pytest.mark.slow
def test_absorbed_paths_and_beta_one_have_finite_true_derivatives(x64):
    def value(p):
        return cb.expectation(cb.SABR(*p), lambda x: x[0] ** 2, 1.0, steps=2).value

    for point in np.array([[0.05, 0.4, 0.5, 0.6, -0.3], [1.0, 0.3, 1.0, 0.4, 0.0]]):
        backward = [
            np.dot([3, -4, 1], [value(point - k * e) for k in range(3)]) / 2e-6
            for e in 1e-6 * np.eye(5)
        ]
        np.testing.assert_allclose(jax.grad(value)(point), backward, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_a_basket_smile_has_an_axis_per_strike_and_asset():
    def model(spots=(1.0, 1.2), rho=0.3):
        return cb.BlackScholes(spots, [0.3, 0.2], correlation=[[1, rho], [rho, 1]])

    payoff, method = cb.BasketCall([0.9, 1.0, 1.2]), cb.Sobol(2**13)
    found = cb.greeks(
        model(), payoff, 1.0, wrt=["correlation", ("spot", "spot")], method=method, tol=1e-3
    )
    assert (found.delta.shape, found.gamma.shape) == ((3, 2), (3, 2, 2))

    def price(**changed):
        return cb.expectation(
            model(**changed), payoff, 1.0, steps=1, smooth=True, method=cb.Tree(20)
        ).value

    np.testing.assert_allclose(
        found["correlation"][:, 0, 1], (price(rho=0.301) - price(rho=0.299)) / 2e-3, atol=1e-4
    )
    curvature = (price(spots=(1.001, 1.2)) - 2 * price() + price(spots=(0.999, 1.2))) / 1e-6
    np.testing.assert_allclose(found.gamma[:, 0, 0], curvature, atol=1e-3)
    assert (found.stderr.delta > 0).all()


def test_a_jump_that_cannot_be_located_is_refused():
    with pytest.raises(ValueError, match=r"Payoff\(function, kink="):
        cb.greeks(BS, lambda x: jnp.floor(x[0]), 1.0)


def test_plain_autodiff_through_a_break_is_refused(x64):
    def value(spot, payoff):
        return cb.expectation(cb.BlackScholes(spot, 0.2), payoff, 1.0, steps=1).value

    assert jax.grad(value)(1.0, cb.Call(1.0)) > 0
    with pytest.raises(ValueError, match="this derivative.*smooth=True"):
        jax.grad(value)(1.0, cb.Digital(1.0))
    with pytest.raises(ValueError, match="second derivative.*smooth=True"):
        jax.grad(jax.grad(value))(1.0, cb.Call(1.0))
