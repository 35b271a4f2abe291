"""The limit of many steps, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
from jax.scipy.stats import norm
from pytest import approx as near

import cubature as cb
from cubature._core import blas
from cubature._methods.kolmogorov import coefficients, exponential, resolvent
from cubature._methods.kolmogorov.elements import ElementAxis, ElementMesh, LogChart
from papers import _fourier
from papers._problems import Draw, lipton

LIMIT = cb.Kolmogorov()


def line(right, start=0.0, **more):
    return cb.SDE.from_text(f"dX = {right}", {"X": start}, **more)


def holds(result, true, tol):
    assert result.converged and np.all(result.error <= tol)
    assert np.all(np.abs(result.value - true) <= result.error + 1e-13)


@pytest.mark.parametrize("dim", [1, 2])
def test_the_condensed_solve_and_the_fit_are_the_dense_exponential(dim):
    rng = np.random.default_rng(dim)
    mesh = ElementMesh([ElementAxis(np.array([0.0, 0.4, 1.0, 2.5]), 4, LogChart(0.0))] * dim)
    table = rng.uniform(0.1, 0.2, (len(coefficients.ORDERS[dim]) + 1, *mesh.index.shape))
    dense = resolvent.applied(mesh, table, np.eye(mesh.size + 1)).T
    np.testing.assert_allclose(
        resolvent.applied(mesh, table, np.eye(len(dense)), True), dense, atol=1e-11
    )
    solve, u = (
        resolvent.Resolvent(resolvent.Skeleton(mesh), table, exponential.shift(40)),
        rng.random((2, len(dense))),
    )
    for transposed, matrix in enumerate((dense.T, dense)):
        _, terms = exponential.powers(lambda u, t=transposed: solve(u, t), u, 40)
        found = np.tensordot(exponential.fitted(40), terms, 1)
        np.testing.assert_allclose(found, u @ scipy.linalg.expm(matrix), atol=1e-8)


def test_the_order_is_twice_the_degree():
    """For Brownian motion reflected in (0, pi), the cosine decays at the rate 1/2."""
    errors = []
    for count in (2, 4):
        mesh = ElementMesh([ElementAxis(np.linspace(0, np.pi, count + 1), 3, LogChart())])
        table = np.array([0, 0.5, 0, 0]).reshape(-1, 1, 1, 1, 1) + np.zeros(mesh.index.shape)
        dense = resolvent.applied(mesh, table, np.eye(mesh.size + 1))
        errors.append(np.abs(np.linalg.eigvals(dense) + 0.5).min())
    assert np.log2(errors[0] / errors[1]) == near(6, abs=0.3)


def wall(level, side="upper", rebate=0):
    return cb.Barrier(cb.Payoff(f"{1 - rebate}"), rebate=rebate, **{side: level})


# Values with few digits are from separate spectral or finite-difference solutions.
ONE_DIMENSION = {
    "a layer": (line("-dt + 0.1 dW"), wall(0.01), 10, 1 - np.exp(-2), 0),
    "a strip": (line("-50 (X > 0.53)(X < 0.532) dt + dW"), "X^2", 1, 0.960121, 5e-7),
    "a bump": (line("-X dt + dW"), "exp(-((X - 0.53)/0.001)^2)", 1, 7.771209e-4, 5e-11),
    "a drift that jumps": (line("-sign(X) dt + dW"), "X^2", 1, 0.333369, 5e-7),
    "a noise that jumps": (line("(1 + (X > 0)) dW"), cb.Digital(0), 1, 1 / 3, 0),
    "a first passage": (line("-3X dt + dW", -0.5), wall(1.35, rebate=1), 10, 0.12972768, 5e-9),
    "two exits": (line("sqrt(X (1 - X)) dW", 0.3), "X (1 - X)", 1, 0.21 / np.e, 0),
    "stiff": (line("500 (1 - X) dt + dW"), "X^2", 1, 1.001, 0),
    "reflected": (line("dW", domain={"X": (0, None)}), "X", 1, (2 / np.pi) ** 0.5, 0),
    "a running cost": (line("dW", 0.5), cb.Barrier(cb.Running(0, 1), -1, 1), 50, 0.75, 0),
    "a random rate": (line("dW", rate="X"), "1", 1, np.exp(1 / 6), 0),
    "in time": (line("t dt + dW"), "X^2", 1, 1.25, 0),
}


@pytest.mark.parametrize("name", ONE_DIMENSION)
def test_one_dimension_reaches_ten_digits(name):
    model, payoff, maturity, true, doubt = ONE_DIMENSION[name]
    result = cb.price(
        model, cb.Payoff(payoff) if isinstance(payoff, str) else payoff, maturity, tol=1e-10
    )
    assert result.method == LIMIT and result.converged
    assert abs(result.value - true) <= result.error + doubt


def test_the_error_covers_rounding():
    """Fast reversion takes fine nodes, whose rounding adds up over the many times it settles."""
    rng = np.random.default_rng(0)
    for rate, start in zip(rng.uniform(100, 1000, 12), rng.random(12), strict=True):
        model = line("a (1 - X) dt + dW", start, params={"a": rate})
        found = cb.price(model, cb.Payoff("X^2"), 1, tol=1e-10, method=LIMIT)
        assert found.converged and abs(found.value - 1 - 0.5 / rate) <= found.error


@pytest.mark.parametrize("power", [0.75, 1.0])
def test_a_noise_that_grows_faster_than_the_state(power):
    """By T = 10 the law is all but the stationary one, whose density is 1 over the variance."""
    found = cb.price(line(f"(1 + X^2)^{power} dW", 0.2), cb.Payoff("1 / (1 + X^2)"), 10)
    assert found.method == LIMIT and found.converged
    assert abs(found.value - (1 - 1 / (4 * power))) <= found.error


def test_the_papers_calls_reach_nine(paper):
    for name, true in paper.true.items():
        result = cb.price(getattr(paper, name), paper.call, 1, tol=1e-9)
        assert result.converged and result.value == near(true, abs=3e-9)


@pytest.mark.parametrize("seed", range(3))
def test_barriers_far_outside_the_feller_condition(seed):
    model, payoff, maturity, true, _ = lipton(Draw(seed))
    holds(cb.price(model, payoff, maturity, tol=1e-7, method=LIMIT), true, 1e-7)


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize(
    "pair", [("spot", "spot"), ("xi", "rho"), ("v0", "maturity"), ("maturity", "maturity")]
)
def test_hestons_greeks_on_a_surface_and_alone(paper, typed, pair):
    """One value takes the adjoint, and several carry their derivatives forwards."""
    model, names = paper.heston, {"spot": "S", "v0": "v"} if typed else {}
    if typed:
        model = cb.SDE.from_text(**model._as_text())
    first = ["spot", "v0", "kappa", "xi", "rho", "strike", "maturity"]
    wrt = [*(names.get(n, n) for n in first), tuple(names.get(n, n) for n in pair)]
    alone = cb.greeks(model, cb.Call(1.05), 1.0, wrt=wrt, method=LIMIT)
    surface = cb.greeks(model, cb.Call([0.9, 1.05]), [0.6, 1.0], wrt=wrt, method=LIMIT)
    for found, index, at in (
        (alone, (), (1.05, 1)),
        (surface, (1, 1), (1.05, 1)),
        (surface, (0, 0), (0.9, 0.6)),
    ):
        true = _fourier.greeks(paper.heston, *at, pair)
        for key, label in zip(wrt, [*first, ", ".join(pair)], strict=True):
            assert abs(found[key][index] - true[label]) <= found.error[key][index], key


def down_and_out(p):
    """Merton's formula by images, for a call and a rebate of `cash` at the maturity if it lives."""

    def plain(spot):
        deviation = p["sigma"] * jnp.sqrt(p["maturity"])
        d = (jnp.log(spot / p["K"]) + p["rate"] * p["maturity"]) / deviation - deviation / 2
        discount = jnp.exp(-p["rate"] * p["maturity"])
        return spot * norm.cdf(d + deviation) + (p["cash"] - p["K"]) * discount * norm.cdf(d)

    power = 2 * p["rate"] / p["sigma"] ** 2 - 1
    return plain(p["spot"]) - (p["lower"] / p["spot"]) ** power * plain(p["lower"] ** 2 / p["spot"])


@pytest.mark.slow
def test_all_second_derivatives_where_a_wall_and_a_jump_move(x64):
    p = {
        "spot": 1.0,
        "sigma": 0.25,
        "rate": 0.04,
        "lower": 0.8,
        "K": 1.1,
        "cash": 0.3,
        "maturity": 0.7,
    }
    payoff = cb.Payoff("(S > K) * (S - K + cash)", params={"K": 1.1, "cash": 0.3})
    pairs = [(a, b) for a in p for b in p if a <= b]
    found = cb.greeks(
        cb.BlackScholes(1, 0.25, 0.04), cb.Barrier(payoff, 0.8), 0.7, wrt=[*p, *pairs], method=LIMIT
    )
    slopes, curvatures = jax.jit(
        lambda p: (jax.grad(down_and_out)(p), jax.hessian(down_and_out)(p))
    )(p)
    for key, true in [*slopes.items(), *(((a, b), curvatures[a][b]) for a, b in pairs)]:
        assert abs(found[key] - true) <= found.error[key] + 1e-9, key


def test_a_digitals_derivatives_by_its_strike():
    wrt = ["strike", ("strike", "strike")]
    for strikes in (0.4, np.linspace(-1, 1, 7)):
        found = cb.greeks(line("dW"), cb.Digital(strikes), 1, wrt=wrt, tol=1e-8)
        density = np.exp(-np.square(strikes) / 2) / np.sqrt(2 * np.pi)
        np.testing.assert_allclose(
            [found[k] for k in wrt], [-density, strikes * density], atol=1e-7
        )


def test_a_jump_that_moves_along_the_second_axis():
    model = cb.SDE.from_text(["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0}, correlation=0.5)
    found = cb.greeks(
        model, cb.Payoff("X * (Y > k)", params={"k": 0.3}), 1, wrt=["k"], method=LIMIT
    )
    density = np.exp(-0.045) / np.sqrt(2 * np.pi)
    assert (found.price, found["k"]) == near((density / 2, -0.3 * density / 2), abs=1e-6)


def test_term_structures_and_their_vegas():
    sigma = cb.Piecewise([0.3], [0.1, 0.3])
    ours, exact = (
        cb.greeks(cb.BlackScholes(1, sigma, 0.02), cb.Put(1.1), 1, method=method)
        for method in (LIMIT, None)
    )
    assert exact.result.method != LIMIT
    for key in exact:
        assert np.all(np.abs(ours[key] - exact[key]) <= ours.error[key] + exact.error[key]), key


@pytest.mark.slow
def test_the_mean_of_a_strict_local_martingale_comes_from_the_lattice():
    found = cb.price(cb.SDE.from_text("dX = X^2 dW", {"X": 1}), cb.Payoff("X"), 1, tol=1e-4)
    assert abs(found.value - 0.6826894921) <= found.error < 1e-4  # 2 Phi(1) - 1


@pytest.mark.slow
def test_it_gives_way_where_it_does_not_converge():
    """The true value is the mean of a strict local martingale, 2 Phi(2) - 1."""
    with pytest.warns(UserWarning, match="beyond any far end"):
        result = cb.price(cb.CEV(1, 0.5, 2.0), cb.Call(0.0), 1, method=LIMIT)
    assert abs(result.value - 0.9544997) <= 2 * result.error
    turning = cb.SDE.from_text(["dX = 9 Y dt", "dY = -9 X dt + 0.001 dW"], {"X": 1, "Y": 0})
    result = cb.price(turning, cb.Payoff("X"), 1, tol=1e-4)
    assert isinstance(result.method, cb.Lattice) and result.value == near(np.cos(9), abs=1e-4)


@pytest.mark.parametrize(
    ("payoff", "more", "words"),
    [
        (cb.AsianCall(1.0), {}, "time average"),
        (cb.American(cb.Put(1.0)), {}, "exercised early"),
        (cb.Barrier(cb.Call(1.0), 0.8, monitoring=4), {}, "on dates"),
        (cb.Payoff("max(S - variance, 0)"), {}, "not lie along the axes"),
        (cb.Call(1.0), {"steps": 4}, "no scheme and no steps"),
        (cb.Call(1.0), {"scheme": cb.Euler()}, "no scheme and no steps"),
    ],
    ids=range(6),
)
def test_what_it_does_not_serve_is_refused(paper, payoff, more, words):
    with pytest.raises(ValueError, match=words):
        cb.price(paper.heston, payoff, 1, method=LIMIT, **more)


def test_a_jump_of_a_cost_that_moves_is_left_to_the_lattice():
    payoff = cb.Running(0, "X > k", params={"k": 0.2})
    with pytest.raises(ValueError, match="k moves a place where"):
        cb.greeks(line("dW"), payoff, 1, wrt=["k"], method=LIMIT)


def test_new_numbers_and_payoffs_compile_nothing(compilations):
    cb.greeks(line("a (1 - X) dt + dW", params={"a": 1}), cb.Call(1.0), 1)
    compilations.clear()
    cb.greeks(line("a (1 - X) dt + dW", 2, params={"a": 3}), cb.Digital(0.5), 7, tol=1e-8)
    assert not compilations


def test_it_leaves_the_threads_of_blas_as_they_were():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with blas.on_one_thread():
            cb.price(cb.CEV(1, 0.3, 0.5), cb.Call(1.0), 1, method=LIMIT)
            inside = [p for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]
        assert {pool["num_threads"] for pool in inside} == {1}
        assert threadpoolctl.threadpool_info() == before
