import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import cubature as cb


def linear(**more):
    params = {"mu": 0.05, "sigma": 0.3}
    return cb.SDE(
        [1.0], lambda t, x, p: p["mu"] * x, lambda t, x, p: p["sigma"] * x[:, None], params, **more
    )


@pytest.mark.slow
def test_a_damped_oscillator():
    """Its second moments solve a linear equation, here by Van Loan's matrix exponential."""
    a, b, x0 = np.array([[0.0, 1.0], [-4.0, -0.5]]), np.array([[0.0], [0.7]]), np.array([1.0, 0.0])
    block = expm(np.block([[-a, b @ b.T], [np.zeros((2, 2)), a.T]]))
    mean = expm(a) @ x0
    exact = block[2:, 2:].T @ block[:2, 2:] + np.outer(mean, mean)
    model = cb.SDE(x0, lambda t, x, p: a @ x, lambda t, x, p: b)
    result = cb.price(model, lambda x: jnp.outer(x, x), 1.0, tol=1e-7)
    np.testing.assert_allclose(result.value, exact, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_a_nonlinear_equation_with_time():
    """X = sinh(asinh(x0) + t^2 / 2 + W / 2) in Stratonovich form."""
    model = cb.SDE(
        [0.3],
        lambda t, x, p: t * jnp.sqrt(1 + x**2),
        lambda t, x, p: jnp.sqrt(1 + x**2)[:, None] / 2,
        calculus="stratonovich",
    )
    exact = np.sinh(np.arcsinh(0.3) + 0.5) * np.exp(1 / 8)
    assert cb.price(model, lambda x: x[0], 1.0, tol=1e-7).value == pytest.approx(exact, abs=1e-7)
    euler = cb.expectation(model, lambda x: x[0], 1.0, steps=10, scheme=cb.Euler()).value
    assert 1e-3 < abs(euler - exact) < 0.1


def test_flows_and_gamma_make_every_scheme_exact():
    flows = {0: lambda t, x, p, s: x, 1: lambda t, x, p, s: x * jnp.exp(p["sigma"] * s)}
    model = linear(flows=flows, gamma=lambda p: jnp.array([p["mu"] / p["sigma"] - p["sigma"] / 2]))
    assert max(model.check_flows().values()) < 1e-9
    for scheme in (cb.NinomiyaVictoir(), cb.Girsanov()):
        result = cb.expectation(
            model, lambda x: x[0] ** 2, 1.0, steps=1, scheme=scheme, method=cb.Tree(20)
        )
        assert result.value == pytest.approx(np.exp(0.19), abs=1e-13)


def test_a_wrong_flow_is_caught_before_any_number():
    model = linear(flows={1: lambda t, x, p, s: x * (1 + p["sigma"] * s)})
    with pytest.raises(ValueError, match=r"flows\[1\] is not the flow of column 0"):
        cb.expectation(model, cb.Call(1.0), 1.0, steps=1)


@pytest.mark.slow
def test_greeks_by_params_and_x0():
    found, value = cb.greeks(linear(), lambda x: x[0] ** 2, 1.0, tol=1e-6), np.exp(0.19)
    got = [found.price, found["mu"], found["sigma"], found.delta[0], found.gamma[0, 0]]
    np.testing.assert_allclose(got, np.array([1, 2, 0.6, 2, 2]) * value, rtol=1e-5)


def test_a_changed_global_is_seen():
    speed = [1.0]

    def drift(t, x, p):
        return speed[0] * jnp.ones(1)

    model = cb.SDE([0.0], drift, lambda t, x, p: jnp.ones((1, 1)))
    for speed[0] in (1.0, 2.0):
        assert cb.expectation(
            model, lambda x: x[0], 1.0, steps=1, scheme=cb.Euler()
        ).value == pytest.approx(speed[0])


def noise(t, x, p):
    return jnp.ones((1, 1))


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda t, x, p: jnp.ones(2), noise, r"drift.*has shape \(2,\); it must have shape \(1,\)"),
        (0.0, lambda t, x, p: jnp.ones((2, 2)), r"diffusion.*must have shape \(1, d\)"),
        (lambda t, x, p: np.sin(x), noise, "drift passes a traced value to NumPy"),
        (lambda x: x, noise, "drift failed.*signature"),
        (lambda t, x, p: 50 * x**3, noise, "solution blew up"),
        (-3.0, lambda t, x, p: jnp.sqrt(x), r"NaN where x\[0\] is below 0.*domain=\[\(0.0, None"),
    ],
)
def test_mistakes_in_the_users_terms(drift, diffusion, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cb.expectation(
            cb.SDE([1.0], drift, diffusion), cb.Put(1.0), 1.0, steps=8, scheme=cb.Euler()
        )


@pytest.mark.parametrize(
    ("x0", "drift", "diffusion", "expected"),
    [
        (2.0, lambda t, x, p: -x[0], 0.3, ([-2], [[0.3]])),
        (2.0, -2, lambda t, x, p: [x, 0.3], ([-2], [[2, 0.3]])),
        ([1.0, 2.0], 0, lambda t, x, p: 3 * x, ([0, 0], [[3, 0], [0, 6]])),
        ([1.0, 2.0], lambda t, x, p: [x[1], 1], [[0], [0.5]], ([2, 1], [[0], [0.5]])),
    ],
)
def test_shapes_as_people_write_them(x0, drift, diffusion, expected, x64):
    model = cb.SDE(x0, drift, diffusion)
    x = jnp.atleast_1d(jnp.array(x0))
    assert (model.drift(0.0, x).tolist(), model.diffusion(0.0, x).tolist()) == expected


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"diffusion": 0.3}, r"two things.*jnp.ones\(2\).*jnp.ones\(\(2, 1\)\)"),
        ({"domain": [(0, None)]}, "domain is.*each of the 2 coordinates"),
        ({"domain": [None, (3, 1)]}, r"domain of x\[1\].*low must lie below high"),
        ({"domain": [None, (0, 1)], "names": ["S", "v"]}, "v starts at 2.0, outside its domain"),
    ],
)
def test_ambiguous_or_impossible_arguments(more, message):
    with pytest.raises(ValueError, match=message):
        cb.SDE(**{"x0": [1.0, 2.0], "drift": 0, "diffusion": [0.3, 0.3]} | more)


@pytest.mark.slow
def test_heston_typed_in(paper):
    def drift(t, x, p):
        return jnp.array([0.0, 2.0 * (0.09 - x[1])])

    def diffusion(t, x, p):
        return jnp.sqrt(jnp.abs(x[1])) * jnp.array([[-0.5 * x[0], 0.75**0.5 * x[0]], [0.3, 0.0]])

    result = cb.price(cb.SDE([1.0, 0.09], drift, diffusion), paper.call, 1.0)
    assert abs(result.value - paper.true["heston"]) <= result.error <= 1e-5


def test_price_does_not_depend_on_a_single_step_that_would_blow_up():
    model = cb.SDE([1.0], lambda t, x, p: -3 * x * jnp.sqrt(x), lambda t, x, p: 0 * x[:, None])
    result = cb.price(model, lambda x: x[0], 2.0, tol=1e-3)
    assert abs(result.value - 1 / 16) <= result.error  # x = (1 + 3 t / 2)^-2
