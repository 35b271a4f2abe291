"""What compiles, by the names of the programs. Each test has an equation that no other compiles."""

import jax
import jax.numpy as jnp
import pytest

import cubature as cb
from cubature._core import programs
from cubature._methods import tree
from cubature._methods.lattice import method as lattice
from cubature._methods.lattice import table
from cubature._methods.paths import execution, simulation
from cubature._methods.paths.simulation import Drawn, Simulation
from cubature._methods.paths.smoothing import lines as smoothing
from cubature._models.sde.lattice import survey
from cubature._problem.posing import pose

# From the functions themselves, so that after a rename no test looks for a name that is gone.
STEP = simulation._stepped.__name__
WHOLE_RUN = execution._task.__name__
INDUCTION = tree._fused_induction.__name__
SURVEY = survey._explored.__name__
SMOOTHING = smoothing._by_moments.__name__
CHILDREN = table._children.__name__
SWEEP = lattice._value.__name__


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setattr(simulation, "_SMALL", 0)
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def equation(constant):
    lines = [f"dS = V*S*dW1 + {constant}*dt", "dV = nu*V*dW2"]
    return cb.SDE.from_text(lines, {"S": 1, "V": 0.3}, {"nu": 0.4}, correlation=-0.5)


@pytest.mark.parametrize(
    "model", [equation(0.011), cb.SABR(1.0, 0.3, 0.9, 0.4, -0.7)], ids=["typed in", "built in"]
)
def test_one_step_serves_all_methods_sizes_and_payoffs(model, compiled):
    cb.expectation(model, cb.Call(1.0), 1.0, steps=2)
    compiled.clear()
    for payoff, steps, method in [
        (cb.Call(1.0), 4, cb.Tree()),
        (cb.Put([0.9, 1.0]), 2, cb.Tree(5)),
        (cb.AsianCall(1.0), 3, cb.Sobol(2**10)),
        (cb.Barrier(cb.Call(1.0), upper=2), 20, cb.MonteCarlo(5000)),
        (lambda x: jnp.abs(x[0] - 1), 3, cb.TreeSampling(2**9)),
        (cb.Bermudan(cb.Put(1.0), 2), 2, cb.Tree()),
        (cb.Digital(1.0), 4, cb.Recombination(0.1)),
    ]:
        cb.expectation(model, payoff, 1.0, steps=steps, method=method, smooth=True)
    cb.tree(model, 1.0, steps=2)
    assert compiled
    assert not {STEP, WHOLE_RUN, INDUCTION, SURVEY} & set(compiled)


@pytest.mark.slow
def test_other_keys_and_steps_compile_no_derivative_again(compiled):
    given = equation(0.012), cb.Call(1.0), 1.0
    cb.derivatives(*given, steps=2, smooth=True)
    assert compiled.count(STEP) == 3  # for values, for the way back, and for gamma
    assert SURVEY not in compiled
    compiled.clear()
    cb.derivatives(*given, wrt=["nu", "V", "maturity"], steps=3, smooth=True)
    cb.derivatives(*given, wrt=[("V", "V")], steps=3, smooth=True)
    cb.derivatives(*given, steps=2, method=cb.Sobol(2**10), smooth=True)
    assert not {STEP, SMOOTHING, WHOLE_RUN} & set(compiled)


@pytest.mark.slow
def test_equations_of_one_shape_share_the_sweep(compiled):
    def price(constant):
        given = equation(constant), cb.Call(1.0), 1.0
        return cb.expectation(*given, steps=4, method=cb.Lattice(20)).value

    first = price(0.013)
    compiled.clear()
    assert price(0.023) > first + 0.003
    assert CHILDREN in compiled
    assert SWEEP not in compiled


@pytest.mark.parametrize(
    "scheme",
    [cb.NinomiyaVictoir(), cb.Strang(), cb.NinomiyaNinomiya(), cb.LyonsVictoir()],
    ids=repr,
)
def test_a_step_holds_one_adaptive_solver(scheme, x64):
    problem = pose(equation(0.014), cb.Call(1.0), 1.0, scheme, False, False)
    row, demand = problem.stops().level(1).intervals[0], problem.scheme.stepper.sampled

    def step(z, coin):
        paths = Simulation.inline(problem)
        return paths.advance(row, paths.start(4), Drawn(z, (coin,) * len(demand.choices)))

    program = jax.make_jaxpr(step)(jnp.ones((demand.normals, 4)), jnp.zeros(4, int))
    names = [e.primitive.name for part in programs.nested(program) for e in part.eqns]
    assert names.count("while") == 1


@pytest.mark.parametrize("method", [cb.Tree(), cb.Sobol(2**10), cb.TreeSampling(2**10)], ids=repr)
@pytest.mark.parametrize(
    "payoff", [cb.Call(1.0), lambda x: jnp.abs(x[0] ** 2 - 1)], ids=["call", "any"]
)
@pytest.mark.slow
def test_a_long_run_is_compiled_whole_and_gives_the_same(
    paper, method, payoff, monkeypatch, compiled
):
    def run():
        return cb.expectation(paper.heston, payoff, 1.0, steps=3, method=method, smooth=True).value

    from_host = run()
    monkeypatch.setattr(execution, "LONG", 0)
    assert run() == pytest.approx(from_host, rel=1e-13)
    assert WHOLE_RUN in compiled


def test_the_implied_volatility_of_greeks_compiles_nothing_large(compiled):
    model = cb.SDE.from_text("dS = 0.0151*S*dt + 0.2*S*dW", {"S": 1}, rate=0.01)
    found = cb.greeks(model, cb.Call(1.1), 1.0, tol=1e-4)
    compiled.clear()
    assert found.result.implied_vol == pytest.approx(0.2, abs=1e-4)
    assert not {CHILDREN, SWEEP, STEP, WHOLE_RUN} & set(compiled)


def test_a_function_that_has_changed_is_not_traced_for_an_equal_one():
    speed = 0.0161

    def run(drift, **named):
        return cb.expectation(cb.SDE(0.0, drift, 1e-3), lambda x: x[0], 1.0, steps=1, **named).value

    assert run(lambda t, x, p: speed + 0 * x) == pytest.approx(0.0161)
    speed = 5.0
    same = cb.SDE(0.0, lambda t, x, p: 0.0161 + 0 * x, 1e-3)
    found = cb.greeks(same, lambda x: x[0], 1.0, wrt=["maturity"], method=cb.Sobol(64), tol=1)
    assert found["maturity"] == pytest.approx(0.0161, abs=1e-3)
