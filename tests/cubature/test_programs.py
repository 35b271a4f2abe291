"""What is read off the program of a user's function: its kinks, and its fingerprint."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from scipy.stats import norm

import cubature as cb
from cubature._core import compilation
from cubature._core.tracing import replaced
from cubature._graph.expression import Roughness
from cubature._graph.function import Closure

BS = cb.BlackScholes(1.0, 0.2)


def softplus(x):
    """It shares a name with a smooth function of JAX's, and nothing else."""
    return jnp.maximum(x, 0)


FUNCTIONS = {
    "ndtr": (special.ndtr, True),
    "jitted cdf": (jax.jit(lambda x: stats.norm.cdf(x)), True),
    "logaddexp": (lambda x: jnp.logaddexp(x[0], 1), True),
    "logsumexp": (jax.nn.logsumexp, True),
    "polyval": (lambda x: jnp.polyval(x, x[0]), True),
    "solve": (lambda x: jnp.linalg.solve(jnp.diag(x), x), True),
    "loop": (lambda x: jax.lax.fori_loop(0, 3, lambda i, x: x * x, x), True),
    "root of more than a square": (lambda x: jnp.sqrt(1 + x**2), True),
    "root of a square": (lambda x: jnp.sqrt((x - 1) ** 2), False),
    "arctan2": (lambda x: jnp.arctan2(x[0], x[1]), False),
    "hypot": (lambda x: jnp.hypot(x[0], x[1]), False),
    "norm": (jnp.linalg.norm, False),
    "copysign": (lambda x: jnp.copysign(1.0, x), False),
    "callback": (lambda x: jax.pure_callback(np.abs, x, x), False),
    "namesake": (jax.jit(softplus), False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_only_what_is_known_to_be_smooth_is_taken_for_it(x64, name):
    function, smooth = FUNCTIONS[name]
    graph = Closure(name, lambda x, _: function(x), [range(2)], {}).graph
    assert (graph.roughness == Roughness.SMOOTH) == smooth


def test_the_jump_of_a_sign_bit_is_found():
    found = cb.greeks(BS, lambda x: 1.0 * jnp.signbit(1.05 - x[0]), 1.0, wrt="spot")
    low = -np.log(1.05) / 0.2 - 0.1
    assert found.price == pytest.approx(norm.cdf(low), abs=1e-10)
    assert found.delta == pytest.approx(norm.pdf(low) / 0.2, abs=1e-8)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_corrected_derivative_rule_is_used(x64, kind):
    def delta(slope):
        payoff = getattr(jax, f"custom_{kind}")(lambda x: 2 * x[0])
        if kind == "jvp":
            payoff.defjvps(lambda dx, _, x: slope * dx[0])
        else:
            payoff.defvjp(lambda x: (2 * x[0], None), lambda _, g: (slope * g[None],))

        def value(spot):
            model = cb.BlackScholes(spot, 0.2)
            return cb.expectation(model, payoff, 1.0, steps=1, method=cb.Tree(12)).value

        return jax.grad(value)(1.0)

    assert [delta(3.0), delta(2.0)] == pytest.approx([3, 2], abs=1e-12)


def test_the_numbers_that_a_function_closes_over_compile_nothing(x64, compilations):
    def value(weights):
        return cb.expectation(BS, lambda x: x[0] * weights.sum(), 1.0, steps=2).value

    first = value(np.array([1.0, 2.0]))
    compilations.clear()
    assert value(np.array([1.0, 2.0])) == first and not compilations
    with jax.checking_leaks():
        assert jax.grad(value)(np.array([1.0, 2.0])) == pytest.approx([first / 3] * 2)


def test_a_changed_copy_of_a_module_is_freed():
    changed = replaced(cb.Call(1.0), strike=2.0)
    assert changed.strike == 2.0
    watched = weakref.ref(changed)
    del changed
    assert watched() is None


def test_an_unknown_compiler_option_takes_no_other_with_it():
    known = {"xla_backend_optimization_level": 1}
    assert compilation._if_known(known | {"xla_no_such_option": 1}) == known
