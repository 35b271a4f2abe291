"""Backward SDEs, against solutions in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest

import cubature as cb

typed, P = cb.SDE.from_text, cb.Payoff
WALK = typed("dX = dW", {"X": 0})
# Fisher's travelling wave, and Y = sin(t + X).
WAVE = cb.BSDE(P("(1 + exp(X/sqrt(3)))^(-2)"), "Y*(1 - Y)"), 0.4858916453623664, -0.1699677195588828
SINE = cb.BSDE(P("sin(X + 1)"), "Y*Z - Z + 2.5*Y - sin(t + X)*(cos(t + X) + 2)"), 0, 1
SPREAD = cb.BSDE(P("max(S - 95, 0) - 2*max(S - 105, 0)"), "-0.01*Y - 0.2*Z + 0.05*max(5*Z - Y, 0)")


def logistic(n):
    """Y is the logistic function of t + X1 + ... + Xn."""
    numbers = range(1, n + 1)
    model = typed([f"dX{i} = dW{i}" for i in numbers], {f"X{i}": 0 for i in numbers})
    payoff = P(f"1/(1 + exp(-1 - {' - '.join(f'X{i}' for i in numbers)}))")
    return model, cb.BSDE(payoff, lambda t, x, y, z: (y - 0.5 - 1 / n) * z.sum())


def holds(result, y, z, tol, slack=0.0):
    assert result.converged and max(result.error, *result.z_error) <= tol
    assert abs(result.value - y) <= result.error + slack
    assert (np.abs(result.z - z) <= result.z_error + slack).all()


@pytest.mark.parametrize(("payoff", "y", "z"), [WAVE, SINE])
def test_the_limit_in_one_dimension(payoff, y, z):
    holds(cb.price(WALK, payoff, 1.0, tol=1e-7), y, z, 1e-7)


@pytest.mark.parametrize("method", [cb.Lattice(), cb.Recombination()])
def test_the_limit_of_steps(method):
    holds(cb.price(WALK, WAVE[0], 1.0, tol=1e-6, method=method), *WAVE[1:], 1e-6)


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_limit_in_more(n):
    holds(cb.price(*logistic(n), 1.0, tol=1e-5), 0.5, 0.25, 1e-5)


def test_a_call_spread_with_unequal_rates():
    """The values are from a separate spectral solution, to 2e-7 and 3e-6."""
    found = cb.price(typed("dS = 0.05*S*dt + 0.2*S*dW", {"S": 100}), SPREAD, 0.25, tol=1e-5)
    holds(found, 2.9584536, 0.553260, 1e-5, slack=1e-6)


@pytest.mark.parametrize(
    ("method", "scheme", "steps"),
    [
        (cb.Tree(), None, 5),
        (cb.Recombination(), None, 16),
        (cb.Lattice(), None, 16),
        (cb.Lattice(), cb.NinomiyaVictoir(), 16),
    ],
)
def test_y_and_z_have_order_two(method, scheme, steps):
    named = {"method": method, "scheme": scheme}
    runs = [cb.expectation(WALK, SINE[0], 1.0, steps=k, **named) for k in (steps, 2 * steps)]
    coarse, fine = (np.array([r.value, r.z[0] - 1]) for r in runs)
    assert np.log2(coarse / fine) == pytest.approx([2, 2], abs=0.35)


@pytest.mark.parametrize("method", [cb.Tree(), cb.Recombination(), cb.Lattice()])
def test_no_driver_gives_the_plain_value(method):
    model, named = (
        cb.BlackScholes(1, 0.2, rate=0.05),
        {"steps": 6, "method": method, "smooth": True},
    )
    plain = cb.expectation(model, cb.Put(1.0), 1.0, **named).value
    found = cb.expectation(model, cb.BSDE(cb.Put(1.0), 0, discount=True), 1.0, **named).value
    assert found == pytest.approx(plain, abs=1e-6)


def test_a_linear_driver_discounts_and_changes_the_measure():
    """A call under the real-world drift, whose parity and bounds would both be wrong."""
    real, neutral = cb.BlackScholes(1, 0.2, dividend=-0.15), cb.BlackScholes(1, 0.2, rate=0.05)
    true = cb.greeks(neutral, cb.Call(0.5), 1.0, wrt=["spot"], tol=1e-9)
    for method in (None, cb.Lattice()):
        found = cb.price(real, cb.BSDE(cb.Call(0.5), "-0.05*Y - 0.5*Z"), 1.0, method=method)
        holds(found, true.price, 0.2 * true.delta, 1e-5)


@pytest.mark.parametrize(
    ("method", "tol"),
    [(None, 1e-6), pytest.param(cb.Lattice(), 1e-5, marks=pytest.mark.slow), (cb.Tree(), None)],
)
def test_heston_whose_rate_discounts_as_well(method, tol):
    """A driver of -q Y is a further rate, and one in Z along the spot's noise a dividend."""

    def heston(**rates):
        return cb.Heston(1, 0.09, 2, 0.09, 0.2, 0.0, **rates)

    payoff, plain = P("sin(S)"), heston(rate=0.05, dividend=0.02)
    true = cb.greeks(plain, payoff, 1.0, wrt=["spot"], tol=1e-8)
    driver = "-0.03*Y + 0.01*Z2/sqrt(max(variance, 1e-12))"
    given = heston(rate=0.02), cb.BSDE(payoff, driver, discount=True), 1.0
    if tol:
        found = cb.price(*given, method=method, tol=tol)
        assert (found.value, found.z[1]) == pytest.approx((true.price, 0.3 * true.delta), abs=tol)
    else:
        found = cb.expectation(*given, steps=4, method=method)
        assert found.value * np.exp(-0.02) == pytest.approx(true.price, abs=2e-4)


@pytest.mark.parametrize("method", [cb.Kolmogorov(), cb.Tree()])
def test_z_is_along_the_correlated_noises_of_the_text(method):
    model = typed(["dX = 2*dW1", "dV = 3*dW2"], {"X": 0, "V": 0}, correlation=0.6)
    given = model, cb.BSDE(P("X + 5*V"), "Z1"), 1.0
    steps = isinstance(method, cb.Tree)
    found = cb.expectation(*given, steps=2) if steps else cb.price(*given, method=method)
    assert (found.value, *found.z) == pytest.approx((2, 2, 15), abs=1e-5)


@pytest.mark.parametrize(
    "method",
    [None, *(pytest.param(m, marks=pytest.mark.slow) for m in (cb.Lattice(), cb.Recombination()))],
)
def test_greeks_of_a_quadratic_driver(method):
    """By Cole and Hopf, Y = log E exp(a X_T^2) / a, plus the integral of the forcing."""

    def true(x, a, t):
        return -jnp.log(1 - 2 * a * t) / (2 * a) + x**2 / (1 - 2 * a * t) + t**2 / 2

    x, a, t = -0.3, -0.2, 0.8
    payoff = cb.BSDE(P("X^2"), "a*Z^2/2 + t", params={"a": a})
    found = cb.greeks(typed("dX = dW", {"X": x}), payoff, t, method=method, tol=1e-4)
    shrink = 1 - 2 * a * t
    by_a = np.log(shrink) / (2 * a**2) + t / (a * shrink) + 2 * t * x**2 / shrink**2
    slopes = 2 * x / shrink, 2 / shrink, by_a, 1 / shrink + 2 * a * x**2 / shrink**2 + t
    assert found.price == pytest.approx(float(true(x, a, t)), abs=1e-4)
    assert (found.delta, found.gamma, found["a"], found["maturity"]) == pytest.approx(
        slopes, rel=2e-3
    )


@pytest.mark.parametrize("method", [cb.Tree(), cb.Recombination(), cb.Lattice()])
def test_a_solution_that_blows_up_is_an_error(method):
    with pytest.raises(ValueError, match="blew up: Y or Z"):
        cb.expectation(WALK, cb.BSDE(2.0, "Y^2"), 1.0, steps=8, method=method)


def test_price_says_so_too():
    with pytest.raises(ValueError, match="blew up"):
        cb.price(WALK, cb.BSDE(2.0, "Y^2"), 1.0)


def test_what_is_refused():
    with pytest.raises(ValueError, match=r"has a driver.*Lattice\(\), Recombination\(\) or Tree"):
        cb.expectation(WALK, WAVE[0], 1.0, steps=2, method=cb.Sobol(64))
    for wrapped in (lambda: cb.American(WAVE[0]), lambda: cb.BSDE(cb.Running(0, 1), 0)):
        with pytest.raises(TypeError, match="cannot hold that"):
            wrapped()
    for payoff in (cb.Call([1, 2]), cb.AsianCall(1)):
        with pytest.raises(ValueError, match="one number that depends on the final state"):
            cb.price(WALK, cb.BSDE(payoff, 0), 1.0)
    with pytest.raises(ValueError, match="reads Y, which is the backward equation's own"):
        cb.price(typed("dY = dW", {"Y": 0}), cb.BSDE(1.0, "Y"), 1.0)
    with pytest.raises(ValueError, match="misses the driver's kink"):
        cb.greeks(WALK, cb.BSDE(P("X"), "abs(Y - a)", params={"a": 1}), 1.0, wrt=[("a", "a")])


@pytest.mark.parametrize(
    "model",
    [
        cb.SABR(1, 0.3, 0.9, 0.4, -0.7),
        cb.BlackScholes([1, 2], [0.2, 0.3], correlation=0.5),
        cb.Heston(1, 0.09, 2, 0.09, 0.3, -0.5),
    ],
)
def test_a_tree_has_z_along_the_columns_of_the_diffusion(model):
    payoff = cb.BSDE(lambda x: jnp.sin(x[0]) + x[1], "0.3*Z1 - 0.2*Z2")
    tree, limit = cb.expectation(model, payoff, 0.5, steps=4), cb.price(model, payoff, 0.5)
    assert (tree.value, *tree.z) == pytest.approx((limit.value, *limit.z), abs=2e-3)
