"""Weak orders, free of sampling noise, and then the limits."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import cubature as cb

B = np.array([[[0.0, 0.5], [0.0, 0.0]], [[0.2, 0.0], [0.4, -0.3]]])
A = np.array([[-0.4, 0.3], [-0.2, 0.1]])
LINEAR = cb.SDE([1.0, 0.5], lambda t, x, p: A @ x, lambda t, x, p: (B @ x).T)


def square(x):
    return x[0] ** 2


def second_moment(model_time, noises=B):
    """E x0^2 for dX = A X dt + B_j X dW_j, whose matrices do not commute."""
    generator = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + sum(np.kron(b, b) for b in noises)
    return (expm(generator * model_time) @ np.kron(LINEAR.x0, LINEAR.x0))[0]


@pytest.mark.parametrize(
    ("degree", "steps"),
    [
        pytest.param(3, (4, 8), marks=pytest.mark.slow),
        (5, (3, 6)),
        pytest.param(7, (1, 2), marks=pytest.mark.slow),
    ],
)
def test_lyons_victoir_orders(degree, steps):
    scheme = cb.LyonsVictoir(degree)
    errors = [
        cb.expectation(LINEAR, square, 0.5, steps=k, scheme=scheme).value - second_moment(0.5)
        for k in steps
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree // 2, abs=0.25)


@pytest.mark.parametrize("scheme", [cb.Strang(), cb.NinomiyaNinomiya()], ids=repr)
def test_order_two_without_a_coin(scheme):
    errors = [
        cb.expectation(LINEAR, square, t, steps=1, scheme=scheme).value - second_moment(t)
        for t in (0.1, 0.05)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)  # one step's error


@pytest.mark.parametrize(("order", "steps"), [(4, (2, 4)), (6, (1, 2))])
def test_fujiwara_orders(order, steps):
    """The CIR variance is known in closed form."""
    model, scheme, method = cb.CIR(0.5, 1.0, 0.3, 0.4), cb.Fujiwara(order), cb.Tree(order + 1)
    decay = np.exp(-1)
    exact = (0.3 + 0.2 * decay) ** 2 + 0.16 * (1 - decay) * (0.5 * decay + 0.15 * (1 - decay))
    errors = [
        cb.expectation(model, square, 1.0, steps=k, scheme=scheme, method=method).value - exact
        for k in steps
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.slow
def test_fujiwara_with_numerical_flows_that_do_not_commute():
    errors = [
        cb.expectation(LINEAR, square, t, steps=1, scheme=cb.Fujiwara(), method=cb.Tree(5)).value
        - second_moment(t)
        for t in (0.2, 0.1)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.2)  # one step's error


@pytest.mark.parametrize(
    ("scheme", "method"),
    [
        (cb.Strang(), cb.Recombination(1e-2)),
        (cb.Strang(), cb.TreeSampling(2**17, sampler="sobol")),
        (cb.NinomiyaNinomiya(), cb.Sobol(2**17)),
        (cb.Fujiwara(), cb.Sobol(2**15)),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_the_limit_on_other_methods(paper, scheme, method):
    result = cb.price(paper.heston, paper.call, 1.0, scheme=scheme, method=method, tol=5e-4)
    assert abs(result.value - paper.true["heston"]) <= result.error


def test_the_tree_of_a_signed_combination():
    model, scheme = cb.CIR(0.5, 1.0, 0.3, 0.4), cb.Fujiwara()
    tree = cb.tree(model, 1.0, steps=2, scheme=scheme)
    assert len(tree.weights) == 6**2 + 18**2
    exact = cb.expectation(model, square, 1.0, steps=2, scheme=scheme).value
    assert tree.expectation(square) == pytest.approx(exact, rel=1e-13)


@pytest.mark.slow
def test_degree_seven_has_order_three_with_three_noises():
    b = np.concatenate([B, [[[0.0, 0.0], [0.3, 0.2]]]])
    model = cb.SDE([1.0, 0.5], lambda t, x, p: A @ x, lambda t, x, p: (b @ x).T)
    errors = [
        cb.expectation(model, square, t, steps=1, scheme=cb.LyonsVictoir(7)).value
        - second_moment(t, b)
        for t in (0.1, 0.05)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)  # one step's error


def volatile(x):
    return x[0] * x[1]


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (cb.Euler(), 1),
        pytest.param(cb.NinomiyaVictoir(False), 2, marks=pytest.mark.slow),
        (cb.NinomiyaVictoir(), 2),
        pytest.param(cb.Girsanov(), 2, marks=pytest.mark.slow),
    ],
)
def test_orders_on_exact_trees(scheme, order):
    """With beta = 1 and no correlation, E[X Y] is that of Y alone."""
    model = cb.GeneralizedSABR(1.0, 0.2, 1.0, 0.5, 0.0, 0.3, 0.4, 0.5)
    exact = 0.4 - 0.2 * np.exp(-0.15)
    method = cb.Tree((4, 5 if scheme == cb.Girsanov() else 3))
    errors = [
        cb.expectation(model, volatile, 0.5, steps=k, scheme=scheme, method=method).value - exact
        for k in (2, 4)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.slow
def test_heston_keeps_order_two_where_feller_fails():
    model, exact = (
        cb.Heston(1.0, 0.04, 1.5, 0.04, 0.4, -0.7),
        0.048260629483,
    )  # by Fourier inversion
    method = cb.Recombination(3e-3)
    errors = [
        cb.expectation(model, cb.Call(1.05), 1.0, steps=k, method=method, smooth=True).value - exact
        for k in (16, 32, 64)
    ]
    np.testing.assert_allclose(np.log2(np.divide(errors[:2], errors[1:])), 2, atol=0.3)
    assert abs(errors[-1]) < 1.5e-6


@pytest.mark.parametrize("name", ["sabr", "generalized"])
@pytest.mark.slow
def test_path_drift_solves_the_same_ode_and_has_the_right_limit(paper, name):
    model = getattr(paper, name)
    drifted, plain = (
        cb.expectation(model, paper.call, 1.0, steps=2, scheme=cb.LyonsVictoir(5, trick)).value
        for trick in (True, False)
    )
    assert drifted == pytest.approx(plain, abs=1e-12)
    result = cb.price(model, paper.call, 1.0, scheme=cb.LyonsVictoir(), tol=1e-5)
    assert abs(result.value - paper.true[name]) <= result.error


@pytest.mark.parametrize("degree", [5, 7])
@pytest.mark.slow
def test_samplers_drive_lyons_victoir(degree):
    result = cb.expectation(
        LINEAR, square, 0.5, steps=2, scheme=cb.LyonsVictoir(degree), method=cb.Sobol(2**18)
    )
    assert abs(result.value - second_moment(0.5)) < 4 * result.stderr + 1e-4 < 3e-3


def test_a_sparse_rule_gives_the_basket_a_small_tree(paper):
    def smooth(x):
        return jnp.sum(x[:4]) ** 2 / 16

    sparse = cb.expectation(paper.basket, smooth, 0.25, steps=1, method=cb.Tree(sparse=True))
    tensor = cb.expectation(paper.basket, smooth, 0.25, steps=1)
    assert (sparse.paths, tensor.paths) == (288, 13122)
    assert sparse.value == pytest.approx(tensor.value, abs=2e-5)
