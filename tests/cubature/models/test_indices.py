"""Equations with indices, sums and definitions, against plain loops and formulas."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import norm

import cubature as cb
from cubature._files import problem_file

text = cb.SDE.from_text
pytestmark = pytest.mark.usefixtures("x64")
LIBOR = [
    r"dL_i/L_i = -\sigma_i \sum_{j=i+1}^{n} \frac{\rho_{ij} \sigma_j \tau L_j}{1 + \tau L_j} dt"
    r" + \sigma_i dW_i",
    r"dW_i dW_j = \rho_{ij} dt",
    r"\rho_{ij} = \exp(-\beta |i - j|)",
]


def libor(start, sigma):
    return text(LIBOR, {"L": start}, {"sigma": sigma, "tau": 0.5, "beta": 0.1, "n": len(start)})


def ring(n):
    lines = ["dX_i = (X_{i+1} - X_i) dt + dW_i", "dX_n = (X_1 - X_n) dt + dW_n"]
    return text(lines, {"X": np.ones(n)}, {"n": n})


@pytest.mark.parametrize("n", [3, 14])
def test_a_libor_model_has_the_coefficients_of_a_plain_loop(n):
    x, sigma = np.random.default_rng(n).uniform(0.02, 0.3, (2, n))
    rho = np.exp(-0.1 * np.abs(np.subtract.outer(range(n), range(n))))
    terms = sigma * 0.5 * x / (1 + 0.5 * x)
    drift = [-x[i] * sigma[i] * (rho[i, i + 1 :] @ terms[i + 1 :]) for i in range(n)]
    model = libor(x, sigma)
    loading = np.asarray(model.diffusion(0.0, x))
    np.testing.assert_allclose(model.drift(0.0, x), drift, rtol=1e-12)
    np.testing.assert_allclose(loading @ loading.T, rho * np.outer(sigma * x, sigma * x), rtol=1e-9)


def test_caplets_have_blacks_formula():
    """Under the last bond's measure, a caplet is carried on to the end by the later rates."""
    model = libor([0.04] * 10, [0.2] * 10)
    caplet = cb.Payoff(r"(L_3 - 0.04)^+ \prod_{j=4}^{n} \frac{1 + \tau L_j}{1.02}")
    found = cb.expectation(model, caplet, 1.0, steps=4, method=cb.Sobol(2**13))
    assert abs(found.value - 0.04 * (2 * norm.cdf(0.1) - 1)) < 4 * found.stderr < 2e-5


@given(
    low=st.sampled_from(["1", "i", "i+1", "2"]),
    high=st.sampled_from(["n", "i", "i-1", "n-1"]),
    product=st.booleans(),
)
def test_sums_and_products_run_between_their_limits(low, high, product):
    x, w = np.random.default_rng(0).uniform(1, 2, (2, 4))
    line = rf"dX_i = ({'prod' if product else 'sum'}_{{j={low}}}^{{{high}}} w_j X_j) dt + dW_i"
    limits = {"1": lambda i: 1, "2": lambda i: 2, "n": lambda i: 4, "n-1": lambda i: 3}
    limits |= {"i": lambda i: i, "i+1": lambda i: i + 1, "i-1": lambda i: i - 1}
    over = np.prod if product else np.sum
    true = [over((w * x)[limits[low](i) - 1 : limits[high](i)]) for i in range(1, 5)]
    np.testing.assert_allclose(text(line, {"X": x}, {"w": w, "n": 4}).drift(0.0, x), true)


def test_a_term_that_is_left_out_does_not_spoil_the_derivatives():
    def drift(a):
        model = text("dX = (sum_{j != 1} 1 / (a_1 - a_j)) dt + dW", {"X": 0}, {"a": a})
        return model.drift(0.0, np.zeros(1))[0]

    np.testing.assert_allclose(jax.grad(drift)(np.array([1.0, 2.0, 3.0])), [-1.25, 1, 0.25])


def test_a_ring_has_the_variance_of_its_linear_equation():
    a = np.roll(np.eye(32), 1, axis=1) - np.eye(32)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    variance = sum(w / 2 * (expm(a * (s + 1) / 2)[0] ** 2).sum() for s, w in zip(nodes, weights))  # noqa: B905
    found = cb.price(ring(32), cb.Payoff("X_1^2"), 1.0, tol=0.01)
    assert abs(found.value - 1 - variance) <= found.error <= 0.01


def test_greeks_by_lists_and_by_named_correlations():
    lines = ["dX_i = s_i dW_i", "dW_1 dW_2 = a dt", "Q = sum_i w_i X_i"]
    model = text(lines, {"X": [0.0, 0.0, 0.0]}, {"s": [1.0, 2.0, 3.0], "a": 0.5, "w": [1.0] * 3})
    found = cb.derivatives(model, cb.Payoff("Q^2"), 1.0, steps=1, wrt=["s", "a", "w"])
    np.testing.assert_allclose(found["s"], [2 + 2, 4 + 1, 6])
    np.testing.assert_allclose(found["w"], [2 + 2, 8 + 2, 18])
    assert found["a"] == pytest.approx(4.0)


def test_the_papers_basket_keeps_its_gamma_and_its_flows():
    lines = [
        "dS_i = a_i Y_i S_i^{beta_i} dB_i",
        "dY_i = kappa_i (theta_i - Y_i) dt + b_i Y_i dW_i",
        "dB_i dW_i = rho dt",
    ]
    lists = {"a": [1.0, 0.8], "beta": [0.6, 0.7], "kappa": [2.0, 1.0], "b": [0.4, 0.5]}
    model = text(
        lines, {"S": [1.0, 1.0], "Y": [0.2, 0.3]}, lists | {"theta": [0.3] * 2, "rho": -0.5}
    )
    found = cb.flows(model)
    assert np.any(found.gamma) and "solved" not in str(found)


@pytest.mark.parametrize(
    ("written", "drift", "noise"),
    [
        (r"d\log X = \mu dt + \sigma dW", 2 * (0.5 + 0.045), 0.6),
        (r"dX = \sqrt2 dt + \frac\sigma2 dW, \quad X_0 = 2", 2**0.5, 0.15),
        ("dX = (X - 1)_+ dt +\n" r"\operatorname{sgn}(X) dW", 1.0, 1.0),
        (r"\begin{cases} dX = g(X) dt + dW \\[2pt] g(x) = x^2 \end{cases}", 4.0, 1.0),
        ("dX = u dt + dW\nu = -X", -2.0, 1.0),
        (r"\begin{array}{rcl} dX &=& \theta(t) dt + dW \\ \theta(t) &=& 1 + t \end{array}", 1, 1),
    ],
)
def test_latex_as_it_is_pasted(written, drift, noise):
    model = text(written, {"X": 2.0}, {"mu": 0.5, "sigma": 0.3})
    x = np.array([2.0])
    assert model.drift(0.0, x)[0] == pytest.approx(drift)
    assert model.diffusion(0.0, x)[0, 0] == pytest.approx(noise)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["dX_i = X_{i+1} dt"], r"column 8 .* reaches the index 4"),
        (["dX_i = w_i dt"], r"column 8 .* w has 2 entries along i, but X has 3"),
        (["dX_i = a dt", "a = b", "b = a"], "a reads b reads a"),
        (["dX_i = X dt"], "is not an entry of X"),
        (["dX_i = s_i dt"], "s is one number"),
        (["dX = -X dt + dW"], "a vector is not read"),
        ([r"\dot X_i = -X_i"], "derivative by the time"),
        (["dX_i = dW_j"], "index j, which runs over nothing"),
        (["dX_i = X^2 dt"], "may mean X_2 or the power"),
        (["dX_i = (X_i / sum_j X_j / 2) dt"], "inside the sum or outside"),
        (["dX_i = (log sum_j X_j / 3) dt"], "inside the sum or outside"),
        (["dX_i = (sum_{j != 1, j != 2} X_j) dt"], "column"),
        (["dX_i = dW_i", "dW_i dW_j = -0.9 dt"], "correlation"),
    ],
)
def test_mistakes_are_pointed_at(lines, words):
    with pytest.raises(ValueError, match=words):
        text(lines, {"X": [1.0, 2.0, 3.0]}, {"w": [1.0, 2.0], "s": 1.0})


@pytest.mark.parametrize(
    ("lines", "covariance"),
    [
        (["dX_i = dW_{1i} + dW_{2i}"], 2 * np.eye(3)),
        (["dX_i = dW^{Xi} + dW_0"], np.eye(3) + 1),
        (["dX_i = dW_{1i} + dW_{2i}", "dW_{1i} dW_{2i} = 0.5 dt"], 3 * np.eye(3)),
        (["dX_i = dW_i", "dW_1 dW_n = 0.5 dt"], [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]),
        (["dX_i = dW_i + dW_n"], [[2, 1, 2], [1, 2, 2], [2, 2, 4]]),
    ],
)
def test_the_indices_of_brownian_motions(lines, covariance):
    loading = np.asarray(text(lines, {"X": np.zeros(3)}, {"n": 3}).diffusion(0.0, np.zeros(3)))
    np.testing.assert_allclose(loading @ loading.T, covariance, atol=1e-9)


def test_a_lattice_keeps_the_correlation_of_an_equation_with_a_long_sum():
    lines = ["dX = sum_k a_k dt + dW1", "dY = dW2"]
    model = text(lines, {"X": 0, "Y": 0}, {"a": np.zeros(150)}, correlation=0.8)
    found = cb.expectation(model, cb.Payoff("X Y"), 1.0, steps=1, method=cb.Lattice(24))
    assert found.value == pytest.approx(0.8, abs=1e-3)


def test_a_number_may_not_hide_an_entry():
    with pytest.raises(ValueError, match="reads like an entry"):
        text("dX_i = a_i dW_i", {"X": [1.0, 2.0]}, {"a": [1.0, 2.0], "a1": 7.0})


def test_too_many_states_are_refused():
    assert len(ring(256).names) == 256
    with pytest.raises(ValueError, match="257 states; the limit is 256"):
        ring(257)


def test_a_problem_file_reads_lists_definitions_and_names_in_a_matrix(tmp_path):
    path = tmp_path / "pair.toml"
    path.write_text(
        """maturity = 1
        [model]
        type = "SDE"
        equations = ["dX_i = s_i dW_i", "Q = X_1 X_2"]
        start = {X = [0, 0]}
        params = {s = [1, 2], a = 0.5}
        correlation = [[1, "a"], ["a", 1]]
        [payoff]
        type = "Barrier"
        of = "max_i X_i"
        upper = 100
        payoff = {type = "Payoff", expression = "Q"}
        """
    )
    read = problem_file.load(str(path), ["s=[1, 3]"])
    assert cb.expectation(read.model, read.payoff, 1.0, steps=1).value == pytest.approx(1.5)
