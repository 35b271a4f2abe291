"""The step for edges, against moments in closed form and published prices."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj, ellipk

import cubature as cb

KAPPA, THETA, XI, V0 = 1.5, 0.04, 1.0, 0.3
slow = pytest.mark.slow


def cir(v0=V0, xi=XI):
    text = "dv = kappa*(theta - v)*dt + xi*sqrt(v)*dW"
    return cb.SDE.from_text(text, {"v": v0}, {"kappa": KAPPA, "theta": THETA, "xi": xi})


def cir_moments(t):
    decay = np.exp(-KAPPA * t)
    mean = THETA + (V0 - THETA) * decay
    variance = XI**2 * (1 - decay) / KAPPA * (V0 * decay + THETA * (1 - decay) / 2)
    return np.array([mean, mean**2 + variance])


def powers(x):
    return jnp.array([x[0], x[0] ** 2])


def heston():
    text = ["dS = sqrt(v)*S*dW1", "dv = 0.5*(0.04 - v)*dt + sqrt(v)*dW2"]
    return cb.SDE.from_text(text, {"S": 1, "v": 0.04}, correlation=-0.9)


def lifted(root):
    v = "(0.02 + 0.55543*U1 + 1.111*U2 + 6.0858*U3)"
    noise = root.format(v)
    lines = [
        f"dU{i} = (-{x}*U{i} + 0.02 - 0.3*{v})*dt + 0.3*{noise}*dW2"
        for i, x in enumerate((0.033333, 2.2416, 46.831), 1)
    ]
    start = {"S": 100, "U1": 0, "U2": 0, "U3": 0}
    return cb.SDE.from_text([f"dS/S = {noise}*dW1", *lines], start, correlation=-0.7)


def test_the_tree_keeps_the_mean_and_has_order_two_in_the_variance():
    found = np.array([cb.expectation(cir(), powers, 1.0, steps=k).value for k in (2, 4, 8)])
    errors = found - cir_moments(1.0)
    # With two steps every path takes the step for edges.
    assert errors[0, 0] == pytest.approx(0, abs=1e-12)
    assert np.log2(errors[:-1, 1] / errors[1:, 1]) == pytest.approx([2, 2], abs=0.15)
    assert abs(errors[-1, 1]) < 2e-4


def test_the_edge_share_is_the_weight_of_the_paths_that_came_near():
    """Near is within four deviations of a step, in the root of v."""
    maturity, steps = 0.2, 5
    paths = cb.paths(cir(), maturity, steps=steps, method=cb.Tree())
    is_near = np.sqrt(paths.states[:, :-1, 0]) <= 4 * XI / 2 * np.sqrt(maturity / steps)
    share = paths.weights @ is_near.any(axis=1)
    result = cb.expectation(cir(), powers, maturity, steps=steps)
    assert 0.1 < share < 0.9
    assert result.edge_share == pytest.approx(share, abs=1e-9)
    assert "took the step for edges" in repr(result)
    assert paths.states.min() >= 0


def test_a_scheme_keeps_its_own_step_where_that_is_defined():
    inside = cb.expectation(cir(xi=0.4), powers, 1.0, steps=4)
    built_in = cb.expectation(cb.CIR(V0, KAPPA, THETA, 0.4), powers, 1.0, steps=4)
    np.testing.assert_allclose(inside.value, built_in.value, rtol=1e-12)
    assert inside.edge_share == built_in.edge_share == 0
    assert "edge" not in repr(inside)
    assert cb.expectation(cir(), powers, 1.0, steps=4, scheme=cb.Euler()).edge_share == 0
    assert cb.expectation(cb.CIR(V0, KAPPA, THETA, XI), powers, 1.0, steps=4).edge_share == 1


@slow
@pytest.mark.parametrize(
    ("scheme", "method"),
    [
        (cb.NinomiyaNinomiya(), cb.Sobol(2**16)),
        (cb.LyonsVictoir(), cb.MonteCarlo(2**17)),
        (cb.Fujiwara(), cb.Sobol(2**16)),
        (cb.Strang(), cb.Recombination(1e-3)),
        (cb.NinomiyaVictoir(), cb.TreeSampling(2**17)),
    ],
)
def test_every_scheme_and_method_takes_it(scheme, method):
    found = cb.expectation(cir(), powers, 1.0, steps=16, scheme=scheme, method=method)
    assert (np.abs(found.value - cir_moments(1.0)) < 4 * found.stderr + 2e-4).all()
    assert (found.stderr < 1e-3).all()
    assert (
        found.edge_share is None if isinstance(method, cb.Recombination) else found.edge_share > 0.5
    )


@slow
def test_typed_in_heston_is_about_as_good_as_the_built_in_model():
    built_in = cb.Heston(1, 0.04, 0.5, 0.04, 1, -0.9)
    true = cb.price(built_in, cb.Call(1), 1.0, tol=1e-7).value
    for named in {"method": cb.Sobol(2**17)}, {"smooth": True}:
        for steps in 2, 4:
            ours, theirs = (
                cb.expectation(model, cb.Call(1), 1.0, steps=steps, **named).value - true
                for model in (heston(), built_in)
            )
            assert abs(ours) < 2 * abs(theirs)


@slow
@pytest.mark.parametrize("root", ["sqrt{}", "sqrt(max({}, 0))"])
def test_an_edge_on_a_slant(root):
    found = cb.expectation(lifted(root), cb.Call(100), 1.0, steps=64, method=cb.Sobol(2**16))
    assert found.value == pytest.approx(5.6828704, abs=0.05)


@slow
def test_a_noise_that_is_unbounded_at_the_edge():
    text = [
        "dS/S = 0.02*dt + (0.6*sqrt(v) + 0.015/sqrt(v))*dW1",
        "dv = 1.8*(0.04 - v)*dt + 0.25*sqrt(v)*dW2",
    ]
    model = cb.SDE.from_text(text, {"S": 100, "v": 0.04}, correlation=-0.7)
    assert cb.expectation(model, cb.Call(100), 1.0, steps=5).value == pytest.approx(9.083, abs=0.1)
    found = cb.expectation(model, cb.Call(100), 1.0, steps=32, method=cb.Sobol(2**16))
    assert found.value == pytest.approx(9.082981, abs=0.03)


@slow
def test_a_drift_that_is_unbounded_at_the_edge():
    """The Bessel process of dimension 3 is the length of a Brownian motion in space."""
    from scipy.special import erf

    model = cb.SDE.from_text("dX = dt/X + dW", {"X": 0.5})
    mean = np.sqrt(2 / np.pi) * np.exp(-(0.5**2) / 2) + (0.5 + 1 / 0.5) * erf(0.5 / 2**0.5)
    found = cb.expectation(model, powers, 1.0, steps=32, method=cb.Sobol(2**15))
    np.testing.assert_allclose(found.value, [mean, 0.5**2 + 3], rtol=3e-3)


@slow
@pytest.mark.parametrize("method", [cb.Tree(), cb.Sobol(2**16)])
def test_an_edge_that_absorbs_keeps_the_mean_and_its_paths(method):
    model = cb.SDE.from_text("dN = sqrt(N)*dW", {"N": 0.5})
    payoff = cb.Payoff(lambda x: jnp.array([x[0], jnp.where(x[0] <= 0, 1.0, 0.0)]))
    coarse, fine = (
        cb.expectation(model, payoff, 1.0, steps=k, method=method).value for k in (6, 12)
    )
    assert fine[0] == pytest.approx(0.5, abs=2e-3)
    # The chance of extinction converges with order 1.
    assert 2 * fine[1] - coarse[1] == pytest.approx(np.exp(-1), abs=0.01)


@slow
def test_it_has_derivatives():
    found = cb.greeks(cir(), lambda x: x[0] ** 2, 1.0, wrt=["xi"], method=cb.Sobol(2**14), tol=2e-2)
    mean, second = cir_moments(1.0)
    assert found["xi"] == pytest.approx(2 * (second - mean**2) / XI, rel=0.1)


@slow
def test_no_path_is_seen_outside_a_simplex():
    text = [
        "dX = (0.3 - 0.9*X)*dt + sqrt(X*Y)*dW1 + sqrt(X*(1 - X - Y))*dW2",
        "dY = (0.3 - 0.9*Y)*dt - sqrt(X*Y)*dW1 + sqrt(Y*(1 - X - Y))*dW3",
    ]
    model = cb.SDE.from_text(text, {"X": 0.2, "Y": 0.5})
    states = cb.paths(model, 1.0, steps=2, method=cb.Sobol(2**12)).states
    assert states.min() >= 0
    assert states.sum(axis=2).max() <= 1


def test_a_root_that_paths_cross_is_not_floored():
    model = cb.SDE.from_text(
        ["dX = dW1", "dY = dW2", "dZ = sqrt(X + Y)*dW3"], {"X": 0.1, "Y": 0.1, "Z": 0}
    )
    with pytest.raises(ValueError, match="blew up"):
        cb.expectation(model, lambda x: x[2] ** 2, 1.0, steps=3, scheme=cb.Euler())


def test_an_exact_tree_solves_its_flows_to_ten_digits():
    """With c = 0 the drift is linear, but its flow is not closed for every c."""
    solved = cb.SDE.from_text("dX = (X + c*X^2 + 0.1)*dt + 0.3*X*dW", {"X": 1}, {"c": 0})
    x = np.ones(1)
    weights = np.ones(1)
    rate = 1 - 0.3**2 / 2
    for _ in range(2):
        x = (x + 0.1 / rate) * np.exp(rate / 4) - 0.1 / rate
        x = np.outer(x, np.exp(0.3 * np.sqrt(1.5) * np.array([-1, 0, 1]))).ravel()
        x = (x + 0.1 / rate) * np.exp(rate / 4) - 0.1 / rate
        weights = np.outer(weights, [1 / 6, 2 / 3, 1 / 6]).ravel()
    found = cb.expectation(solved, powers, 1.0, steps=2).value
    np.testing.assert_allclose(found, [weights @ x, weights @ x**2], rtol=1e-10)


def test_an_exact_tree_keeps_its_digits_through_many_swings_or_refuses():
    def angle(w, steps):
        lines = ["dX = w Y dt", "dY = -w sin(X) dt + s dW"]
        pendulum = cb.SDE.from_text(lines, {"X": 1, "Y": 0}, {"w": w, "s": 0})
        return cb.expectation(pendulum, lambda x: x[0], 1.0, steps=steps, method=cb.Tree(1)).value

    def true(w):
        m = np.sin(0.5) ** 2
        return 2 * np.arcsin(np.sin(0.5) * ellipj(ellipk(m) - w, m)[0])

    assert angle(100, 1) == pytest.approx(true(100), abs=1e-10)
    with pytest.raises(ValueError, match="more steps"):
        angle(1000, 1)
    assert angle(1000, 10) == pytest.approx(true(1000), abs=1e-9)


def test_a_sum_that_rests_on_few_paths_says_so():
    model = cb.BlackScholes(1.0, 1.0)
    heavy = cb.expectation(model, lambda x: x[0] ** 8, 1.0, steps=1, method=cb.Sobol(2**12))
    assert heavy.dominant_paths < 5
    assert "hold most of the sum" in repr(heavy)
    assert (
        cb.expectation(model, cb.Call(1), 1.0, steps=1, method=cb.Sobol(2**12)).dominant_paths
        is None
    )


def test_an_overflow_is_blamed_on_the_step():
    model = cb.SDE.from_text("dX = -40*X*dt + dW", {"X": 1})
    with pytest.raises(ValueError, match="a step took some path so far"):
        cb.expectation(model, lambda x: jnp.exp(x[0] ** 2), 1.0, steps=2, scheme=cb.Euler())


def test_a_tree_that_cannot_stop_at_every_jump_is_refused():
    def by_turns(t, x, p):
        return jnp.where(jnp.floor(40 * t) % 2 == 0, 0.1, 0.5) * x

    with pytest.raises(ValueError, match="jump or kink at 39 times"):
        cb.expectation(cb.SDE(1.0, 0.0, by_turns), powers, 1.0, steps=2)


def test_no_message_advises_a_method_that_would_refuse():
    wide = cb.BlackScholes(np.ones(8), np.full(8, 0.2))
    with pytest.raises(ValueError, match=r"Use Sobol\(samples\), or raise") as refusal:
        cb.expectation(wide, cb.Call(1), 1.0, steps=5)
    assert "Lattice" not in str(refusal.value)
