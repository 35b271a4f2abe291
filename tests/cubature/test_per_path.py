"""The pieces that keep a user's equation small and quick once compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import RK45

from cubature._core import ode, once
from cubature._graph.per_path import per_path

TABLE = np.linspace(0, 3, 400)
FUNCTIONS = {
    "matrix": lambda t, x: jnp.array([[x[0] * x[1], 0.0], [t, jnp.log(x[1]) ** 2]]).T * x[None],
    "sums": lambda t, x: (x[:, None] * x[None]).sum(axis=0) + x.sum() + jnp.diag(x).sum(axis=1),
    "choices": lambda t, x: jnp.where(x > 1, jnp.clip(x, 0, 1.5), -x[::-1]) * (x[0] > t),
    "constant": lambda t, x: jnp.array([1.0, 0.0, t]),
    "table": lambda t, x: jnp.interp(x, TABLE, TABLE**2),
    "extrapolated": lambda t, x: jnp.interp(x, TABLE / 3, TABLE, right="extrapolate"),
    "applied": lambda t, x: x.at[1].apply(jnp.square),
    "product": lambda t, x: jnp.ones((2, 2)) @ x**t,
    "joined": lambda t, x: jnp.concatenate([*jnp.split(x, 2), x.reshape(2, 1)[:, 0] ** -1.5]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_entry_by_entry_equals_a_plain_loop(name, x64):
    x, function = np.random.default_rng(0).uniform(0.2, 2, (2, 5)), FUNCTIONS[name]
    looped = np.stack([function(0.7, jnp.asarray(column)) for column in x.T], axis=-1)
    assert jax.jit(per_path, static_argnums=0)(function, 0.7, x) == pytest.approx(looped, rel=1e-14)


@jax.jit
def powers(x, y):
    return per_path(lambda x, y: jnp.array([x**y, jnp.log(x)]), x, y)


@given(st.floats(1e-20, 1e20), st.floats(-6, 6))
def test_powers_and_logarithms_are_numpys(size, exponent):
    x, y = np.meshgrid([size, -size, 0, 1, np.inf], [exponent, 0, 2, -3, 0.5])
    y = np.where(np.abs(y) < 1e-200, 0, y).ravel()
    with jax.enable_x64(True), np.errstate(all="ignore"):
        expected = np.array([x.ravel() ** y, np.log(x.ravel())])
        np.testing.assert_allclose(powers(x.ravel(), y), expected, rtol=2e-13, atol=1e-16)


def test_the_derivatives_of_a_power(x64):
    def ours(both):
        return per_path(jnp.power, both[:1], both[1:])[0]

    for point in ([1.7, 0.3], [0.0, 3.5]):
        expected = jax.hessian(lambda both: both[0] ** both[1])(jnp.array(point))
        assert jax.hessian(ours)(jnp.array(point)) == pytest.approx(np.array(expected), rel=1e-13)


def test_the_tableau_is_that_of_dormand_and_prince():
    a, b = ode.tableau(5)
    assert a[:, :5] == pytest.approx(RK45.A, abs=1e-16)
    assert b == pytest.approx(RK45.B, abs=1e-16)
    assert ode._DORMAND_PRINCE[-1] == pytest.approx(RK45.E, abs=1e-16)


def test_pooled_calls_give_what_direct_ones_do_from_one_copy(x64):
    def function(kinds, which, turn, x, data):
        return jnp.sin(x) * jnp.array(kinds)[which] + data + turn

    def compose(call, x):
        first = call(once.Invocation(2.0, x, 0.1))
        second = call(once.Invocation(3.0, first**2, 0.2, repeats=3))
        return first + call(once.Invocation(2.0, second - x, 0.3))

    def pooled(x):
        return once.pooled(function, lambda call: compose(call, x), x).sum()

    def direct(x):
        return compose(lambda call: once.directly(function, call), x).sum()

    x = jnp.array([0.3, 0.4])
    assert pooled(x) == pytest.approx(float(direct(x)), rel=1e-14)
    assert jax.grad(pooled)(x) == pytest.approx(np.array(jax.grad(direct)(x)), rel=1e-13)
    assert str(jax.make_jaxpr(pooled)(x)).count(" sin ") == 1
