"""`derivatives` against `jax.grad` and differences of `expectation`, and against formulas."""

import tracemalloc
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubature as cb
from cubature._methods import tree
from cubature._methods.paths import simulation

slow = pytest.mark.slow
NUMBERS = {"X": 1.0, "Y": 0.3, "beta": 0.9, "nu": 0.4, "rho": -0.7, "maturity": 1.0}
SCHEMES = [
    cb.Euler(),
    cb.NinomiyaVictoir(),
    cb.Strang(),
    cb.Girsanov(),
    cb.Fujiwara(),
    cb.NinomiyaNinomiya(),
    cb.LyonsVictoir(),
]
SAMPLERS = [
    cb.Sobol(2**7, time_reversal=True),
    cb.MonteCarlo(101),
    cb.TreeSampling(2**7, sampler="tbba"),
]


def sabr(p, payoff):
    start = {name: p[name] for name in "XY"}
    params = {name: p[name] for name in ("beta", "nu", "rho")}
    model = cb.SDE.from_text(["dX = Y X^beta dW1", "dY = nu Y dW2"], start, params, "rho")
    return model, payoff, p["maturity"]


def heston(p, payoff):
    return cb.Heston(p["spot"], p["v0"], p["kappa"], 0.09, p["xi"], -0.5, 0.05), payoff, 1.0


def differences(problem, numbers, payoff, **named):
    """Central ones, of the value by each number, and the second by the first."""

    def value(name, shift):
        moved = numbers | {name: numbers[name] + shift}
        return cb.expectation(*problem(moved, payoff), **named).value

    found = {name: (value(name, 1e-6) - value(name, -1e-6)) / 2e-6 for name in numbers}
    spot = next(iter(numbers))
    return found, (value(spot, 1e-4) - 2 * value(spot, 0) + value(spot, -1e-4)) / 1e-8


def assert_like_differences(problem, numbers, payoff, **named):
    found = cb.derivatives(*problem(numbers, payoff), **named)
    slopes, gamma = differences(problem, numbers, payoff, **named)
    plain = cb.expectation(*problem(numbers, payoff), **named)
    assert found.price == pytest.approx(plain.value, rel=1e-12)
    for name, slope in slopes.items():
        assert found[name] == pytest.approx(slope, abs=1e-7), name
    spot = next(iter(numbers))
    if (spot, spot) in found:
        assert found.gamma == pytest.approx(gamma, abs=1e-4)
    return found


@pytest.mark.parametrize(
    "scheme", [pytest.param(s, marks=[slow] * (k > 3)) for k, s in enumerate(SCHEMES)], ids=repr
)
def test_every_scheme_on_its_tree(scheme):
    named = {"steps": 2, "scheme": scheme, "smooth": True}
    assert ("X", "X") in assert_like_differences(sabr, NUMBERS, cb.Call(1.05), **named)


@pytest.mark.parametrize("method", SAMPLERS, ids=repr)
def test_samplers(method):
    found = assert_like_differences(sabr, NUMBERS, cb.Call(1.05), steps=3, method=method)
    assert 0 < found.stderr["nu"] < 0.1
    assert found.error is found.converged is None


@pytest.mark.parametrize(
    "payoff",
    [
        pytest.param(cb.AsianCall(1.0), marks=slow),
        cb.Bermudan(cb.Put(1.02), 3),
        cb.Call([0.9, 1.1]),
        cb.Running(cb.Payoff("abs(spot - 1.1)"), lambda t, x: x[0] ** 2),
    ],
    ids=lambda payoff: type(payoff).__name__,
)
def test_payoffs(payoff, monkeypatch):
    # With so few leaves at a time, the way back makes its parts again.
    monkeypatch.setattr(tree, "_LEAVES", 1000)
    numbers = {"spot": 1.0, "v0": 0.09, "kappa": 2.0, "xi": 0.3}
    assert_like_differences(heston, numbers, payoff, steps=3, smooth=True)


@slow
@pytest.mark.parametrize("method", [cb.Tree(), cb.Sobol(2**8), cb.Recombination(0.01)], ids=repr)
def test_it_is_the_gradient_of_expectation_to_rounding(method, x64):
    named = {"steps": 3, "method": method, "smooth": True}
    found = cb.derivatives(*sabr(NUMBERS, cb.Call(1.05)), wrt=list(NUMBERS), **named)
    slopes = jax.grad(lambda p: cb.expectation(*sabr(p, cb.Call(1.05)), **named).value)(NUMBERS)
    assert dict(found.items()) == pytest.approx(jax.tree.map(float, slopes), abs=1e-12)


@slow
def test_compiled_code_gives_what_numpy_does(monkeypatch):
    def run():
        return dict(cb.derivatives(*sabr(NUMBERS, cb.Call(1.05)), steps=2, smooth=True).items())

    in_numpy = run()
    monkeypatch.setattr(simulation, "_SMALL", 0)
    monkeypatch.setattr(simulation, "LONG", 0)
    assert run() == pytest.approx(in_numpy, abs=1e-12)


def test_eulers_mean_of_a_linear_equation_over_many_steps():
    """E X = x (1 + a h)^K on any paths that have no noise, so the long loop's way back is exact."""
    model = cb.SDE.from_text("dX = (a X + b) dt + c dW", {"X": 2}, {"a": -0.5, "b": 0, "c": 0})
    named = {"steps": 150, "scheme": cb.Euler(), "method": cb.MonteCarlo(2)}
    found = cb.derivatives(model, lambda x: x[0], 1.0, **named)
    factor = 1 - 0.5 / 150
    assert found.delta == pytest.approx(factor**150, rel=1e-12)
    assert found["a"] == pytest.approx(2 * factor**149, rel=1e-12)
    assert found["b"] == pytest.approx(2 * (1 - factor**150), rel=1e-12)


def test_an_entry_of_a_correlation_matrix_takes_its_mirror_image_along():
    """E[S1 S2] = exp(rho sigma1 sigma2 T)."""
    model = cb.BlackScholes([1, 1], [0.2, 0.3], correlation=[[1, 0.5], [0.5, 1]])
    found = cb.derivatives(model, lambda x: x[0] * x[1], 1.0, steps=1, method=cb.Tree(12))
    assert found["correlation"] == pytest.approx(0.06 * np.exp(0.03) * (1 - np.eye(2)))
    assert found.gamma == pytest.approx(np.exp(0.03) * (1 - np.eye(2)))


def test_what_needs_smoothing_is_left_out_or_refused():
    model = cb.BlackScholes(1.0, 0.2)
    found = cb.derivatives(model, cb.Call(1.0), 1.0, steps=2)
    assert ("spot", "spot") not in found
    assert "smooth=True" in repr(found)
    with pytest.raises(KeyError, match="smooth=True"):
        _ = found.gamma
    with pytest.raises(ValueError, match="smooth=True"):
        cb.derivatives(model, cb.Call(1.0), 1.0, steps=2, wrt=[("spot", "spot")])
    with pytest.raises(ValueError, match="smooth=True"):
        cb.derivatives(model, cb.Digital(1.0), 1.0, steps=2)


def test_an_american_that_is_exercised_at_once_has_the_payoffs_derivatives():
    model = cb.BlackScholes(1.0, 0.1, rate=0.2)
    found = cb.derivatives(
        model, cb.American(cb.Put([0.9, 3.0])), 1.0, steps=3, wrt=["spot", "sigma"]
    )
    # What is paid early earns interest until the maturity.
    at_once = [found.price[1], found.delta[1], found.vega[1]]
    assert at_once == pytest.approx(np.exp(0.2) * np.array([2, -1, 0]))
    assert -1 < found.delta[0] <= 0


def looped(x):
    return jax.lax.while_loop(lambda a: a[0] < 2, lambda a: (a[0] + 1, a[1] * x[0]), (0, 1.0))[1]


def half_guarded(x):
    return jnp.where(x[0] > -9, x[0] ** 2, jnp.sqrt(-9 - x[0]))


@pytest.mark.parametrize("function", [looped, half_guarded])
def test_what_reverse_mode_cannot_do_goes_forwards(function):
    """Both are X^2, whose mean is (x + a T)^2 + s^2 T."""
    model = cb.SDE.from_text("dX = a dt + s dW", {"X": 1}, {"a": 0.5, "s": 0.3})
    payoff = cb.Payoff(function, kink=())
    found = cb.derivatives(model, payoff, 1.0, steps=2, wrt=["X", "a", "s"])
    assert dict(found.items()) == pytest.approx({"X": 3, "a": 3, "s": 0.6})


@slow
def test_memory_does_not_grow_with_the_paths():
    def peak(method):
        tracemalloc.start()
        cb.derivatives(cb.BlackScholes(1.0, 0.2), cb.AsianCall(1.0), 1.0, steps=4, method=method)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    few = cb.Sobol(2**16)
    peak(few)
    assert peak(replace(few, samples=2**19)) < 2 * peak(few)


def test_named_steps_warn_only_of_a_tolerance_that_was_given():
    given = cb.BlackScholes(1.0, 0.2), cb.Call(1.0), 1.0
    named = {"steps": 2, "scheme": cb.Euler(), "method": cb.Tree()}
    found = cb.greeks(*given, wrt=["spot"], **named)
    assert abs(found.price - 0.0796556746) < found.error.price < 0.01
    assert "converged" not in repr(found) + repr(cb.price(*given, **named))
    with pytest.warns(UserWarning, match="not converged"):
        assert "NOT converged" in repr(cb.price(*given, tol=1e-6, **named))


def test_solved_flows_with_a_bound_have_a_reverse_pass():
    def value(nu):
        model = cb.SDE.from_text(
            ["dX = Y X^0.9 dW1", "dY = nu Y dW2"], {"X": 1, "Y": 0.3}, {"nu": nu}
        )
        return model, cb.Call(1.05), 1.0

    named = {"steps": 1, "scheme": cb.NinomiyaVictoir(drift_trick=False)}
    up, down = (cb.expectation(*value(0.4 + h), **named).value for h in (1e-4, -1e-4))
    assert cb.derivatives(*value(0.4), **named)["nu"] == pytest.approx((up - down) / 2e-4, rel=1e-4)
