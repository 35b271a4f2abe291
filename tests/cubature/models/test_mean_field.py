"""McKean-Vlasov equations, against the ODEs that their moments solve."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import cubature as cb

typed, P, e = cb.SDE.from_text, cb.Payoff, np.e
KURAMOTO = typed("dX = 2*(E[sin(X)]*cos(X) - E[cos(X)]*sin(X))*dt + dW", {"X": 0})
IN_NOISE = typed("dX = -X*dt + sqrt(1 + E[X^2])*dW", {"X": 2})
# Its law is normal, with the mean exp((a - 1) t).
LINEAR = cb.MeanField(1.0, lambda t, x, m, p: p["a"] * m - x, 1.0, lambda x: x[0], {"a": 2.0})
VARIANCE = (1 - e**-2) / 2
TWO = typed(
    ["dX = E[Y]*dt + dW1", "dY = (a*E[cos(X)] - Y)*dt + 0.5*dW2"], {"X": 0.3, "Y": 1}, {"a": 1}
)


def of_two(a=1.0):
    """E sin(X) Y."""

    def rates(t, m):
        return m[1], a * np.cos(m[0]) * np.exp(-t / 2) - m[1]

    x, y = integrate.solve_ivp(rates, (0, 1), [0.3, 1], rtol=1e-12, atol=1e-13).y[:, -1]
    return np.sin(x) * y / e**0.5


# Kuramoto's value is from the equations of its Fourier modes.
PROBLEMS = {
    "drift": (typed("dX = E[sin(X)]*dt + dW", {"X": 1}), P("cos(X)"), 1.0, -0.10939473034541612),
    "noise": (IN_NOISE, P("X^4"), 1.0, 12.68978214403501),
    "second moment": (IN_NOISE, P("X^2"), 1.0, 1 + 3 / e),
    "Kuramoto": (KURAMOTO, P("cos(X)"), 2.0, 0.837002933418715),
    "nested": (
        typed(r"dX = dt + \sqrt{1 + \mathbb{E}[(X - E[X])^2]} dW", {"X": 1}),
        P("X^2"),
        1.0,
        3 + e,
    ),
    "call": (LINEAR, cb.Call(e), 1.0, np.sqrt(VARIANCE / (2 * np.pi))),
    "two": (TWO, P("sin(X)*Y"), 1.0, of_two()),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_limit(name):
    (*given, true), tol = PROBLEMS[name], 1e-5 if name == "two" else 1e-7
    found = cb.price(*given, tol=tol)
    assert found.converged and abs(found.value - true) <= found.error <= tol


@pytest.mark.parametrize(
    ("name", "method", "steps"),
    [
        ("Kuramoto", cb.Tree(), 6),
        ("second moment", cb.Tree(2), 10),  # two points are enough for it, and allow more steps
        ("Kuramoto", cb.Recombination(), 16),
        ("noise", cb.Recombination(), 16),
    ],
)
def test_order_two(name, method, steps):
    *given, true = PROBLEMS[name]
    coarse, fine = (
        cb.expectation(*given, steps=k, method=method).value for k in (steps, 2 * steps)
    )
    assert np.log2((coarse - true) / (fine - true)) == pytest.approx(2, abs=0.25)


def test_a_tree_against_a_plain_loop():
    """Euler's step reads the means at its start only."""
    x, w, (z, p) = np.zeros(1), np.ones(1), ([-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6])
    for _ in range(4):
        x = x + w @ np.sin(x[:, None] - x)
        x, w = np.add.outer(x, 0.5**0.5 * np.array(z)).ravel(), np.outer(w, p).ravel()
    found = cb.expectation(KURAMOTO, P("cos(X)"), 2.0, steps=4, scheme=cb.Euler())
    assert found.value == pytest.approx(w @ np.cos(x), abs=1e-13)


@pytest.mark.parametrize(
    "method", [cb.Sobol(2**14), cb.MonteCarlo(20_001), cb.TreeSampling(2**14, sampler="tbba")]
)
def test_particles_scatter_about_the_tree(method):
    given = PROBLEMS["Kuramoto"][:3]
    found, tree = (cb.expectation(*given, steps=8, method=m) for m in (method, cb.Recombination()))
    assert 0 < found.stderr < 5e-3 and abs(found.value - tree.value) < 4 * found.stderr + 3e-4


def test_recombination_keeps_the_means_exactly():
    """Both trees have the same children on the first level that is cut."""
    rough = cb.Recombination(10.0, points=3, degree=1)
    whole, cut = (cb.tree(TWO, 1.0, steps=2, method=m) for m in (cb.Tree(), rough))
    assert len(cut.weights) < 10 < len(whole.weights)
    for f in (lambda x: x[1], lambda x: jnp.cos(x[0])):
        assert cut.expectation(f) == pytest.approx(whole.expectation(f), abs=1e-13)


@pytest.mark.parametrize(
    ("method", "tol"), [(None, 1e-5), pytest.param(cb.Sobol(2**12), 3e-2, marks=pytest.mark.slow)]
)
def test_greeks_go_through_the_law(method, tol):
    found = cb.greeks(LINEAR, lambda x: x[0] ** 2, 1.0, method=method, tol=tol)
    true = 2 * e**2, 2 * e**2, 2 * e**2, 2 * e**2 + e**-2
    assert (*found.delta, *found.gamma[0], found["a"], found["maturity"]) == pytest.approx(
        true, rel=3 * tol
    )


@pytest.mark.slow
def test_greeks_in_two_dimensions():
    found = cb.greeks(TWO, P("sin(X)*Y"), 1.0, wrt=["a"], tol=1e-4)
    assert found["a"] == pytest.approx((of_two(1.001) - of_two(0.999)) / 0.002, abs=1e-4)


def test_the_law():
    law, true, x = cb.law(LINEAR, 1.0), stats.norm(e, VARIANCE**0.5), np.array([1.5, 2.7, 3.2])
    assert law.cdf(x) == pytest.approx(true.cdf(x), abs=1e-6)
    assert law.pdf(x) == pytest.approx(true.pdf(x), abs=1e-5)


@pytest.mark.slow
def test_the_law_in_two_dimensions():
    assert cb.law(TWO, 1.0).expectation(P("sin(X)*Y")).value == pytest.approx(of_two(), abs=1e-5)


@pytest.mark.parametrize("method", [cb.Tree(), cb.Sobol(256, 4)])
def test_paths(method):
    found = cb.paths(KURAMOTO, 2.0, steps=4, method=method)
    true = cb.expectation(KURAMOTO, P("cos(X)"), 2.0, steps=4, method=method).value
    assert found.weights @ np.cos(found.states[:, -1, 0]) == pytest.approx(true, abs=1e-13)


def test_a_bound_must_hold_whatever_the_means_become():
    """X crosses 0 once the mean of Y is negative, though at first it could not."""
    model = typed(["dX = E[Y]*dt + 0.1*X*dW", "dY = -4*dt"], {"X": 0.1, "Y": 1})
    assert cb.expectation(model, P("X"), 1.0, steps=6).value == pytest.approx(-0.9, abs=1e-4)


def with_bump(width):
    """The model, and E X. Its law is normal with the variance t, so the mean solves an ODE."""

    def rate(t, m):
        return np.exp(-((m - 0.37) ** 2) / (2 * t + width**2)) / np.sqrt(2 * t + width**2)

    true = integrate.solve_ivp(rate, (0, 1), [0.0], max_step=0.01).y[0, -1]
    return typed("dX = E[exp(-((X - 0.37)/w)^2)]/w dt + dW", {"X": 0}, {"w": width}), true


@pytest.mark.slow
def test_a_thin_observable_is_left_to_particles():
    model, true = with_bump(0.01)
    with pytest.warns(UserWarning, match="not converged"):
        found = cb.price(model, P("X"), 1.0, budget=0.02)
    assert true == pytest.approx(0.9643, abs=1e-4)
    assert abs(found.value - true) <= found.error < 0.1


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_recombination_says_that_it_misses_a_thin_observable(width):
    """The first falls on some of its nodes, and the second on none."""
    model, true = with_bump(width)
    with pytest.warns(UserWarning, match="not converged"):
        found = cb.price(model, P("X"), 1.0, method=cb.Recombination(), budget=0.002)
    assert abs(found.value - true) <= found.error
    assert abs(found.value) < 10
    with pytest.raises(ValueError, match="an observable has a peak.*Sobol"):
        cb.law(model, 1.0)


def test_a_root_and_an_average():
    model = typed("dX = (2*E[X] - X)*dt + 0.3*sqrt(X)*dW", {"X": 1})
    found = cb.price(model, cb.PathPayoff(lambda x, a: a[0], lambda x: x), 1.0, tol=1e-4)
    assert abs(found.value - (e - 1)) <= found.error


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cb.price(LINEAR, cb.BSDE(1.0, "Y"), 1.0), "a mean field takes no driver"),
        (lambda: cb.price(LINEAR, cb.American(cb.Put(1)), 1.0), "no early exercise"),
        (lambda: cb.price(LINEAR, cb.Put(1), 1.0, method=cb.Lattice()), "lattice does not serve"),
        (lambda: cb.price(LINEAR, cb.Put(1), 1.0, method=cb.Kolmogorov()), "is a mean field"),
        (lambda: cb.exit_time(LINEAR, 0, 2), "exit_time does not serve"),
        (lambda: cb.law(LINEAR, np.inf), "many stationary laws"),
        (lambda: cb.expectation(LINEAR, cb.Put(1), 1.0, steps=16), "must hold them all"),
        (lambda: cb.price(KURAMOTO, P("E[X]"), 1.0), "only in a model's equations"),
        (lambda: typed("dX = E[X*dt]", {"X": 0}), "a coefficient times one dt"),
        (lambda: typed("dX = E[X]*dt", {"X": 0}, {"E": 1}), "an expectation or a product"),
    ],
)
def test_what_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
