import json
import math

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import cubature as cb
from cubature._files.problem_file import load
from cubature._studies import records


def coefficients(model, t, x):
    noise = np.asarray(model.diffusion(t, np.array(x)))
    return np.asarray(model.drift(t, np.array(x))), noise @ noise.T


@pytest.mark.parametrize(
    "lines",
    [
        ["dS = r*S*dt + S*sqrt(v)*dW1", "dv = kappa*(theta - v)*dt + xi*v**0.5*dW2"],
        "dS_t/S_t = r·dt + √(v_t)·dB\ndv = −(κ*dt)*(v − θ) + ξ * v^(1/2) * dZ_t",
        ["dS = S*(dW_1*v^.5 + r*dt)", "dv = (kappa*theta*dt + 2*xi*sqrt(v)*dW_2/2) - kappa*v*dt"],
    ],
)
def test_heston_in_several_hands(x64, lines):
    params = {"r": 0.03, "kappa": 2, "θ": 0.09, "xi": 0.3, "rho": -0.5}
    model = cb.SDE.from_text(lines, {"S": 1, "v": 0.04}, params, correlation="rho")
    built_in = cb.Heston(1, 0.04, 2, 0.09, 0.3, -0.5, 0.03)
    for ours, true in zip(
        *(coefficients(m, 0.0, [1.2, 0.05]) for m in (model, built_in)), strict=True
    ):
        np.testing.assert_allclose(ours, true, rtol=1e-10)


def test_stratonovich_time_and_a_matrix(x64):
    model = cb.SDE.from_text("dX = -X² * t * dt + lambda * X ∘ dW", {"X": 1}, {"λ": 0.4})
    assert coefficients(model, 0.5, [-2.0])[0] == pytest.approx(-2 - 0.16)
    matrix = [[1, 0.3, -0.2], [0.3, 1, 0.5], [-0.2, 0.5, 1]]
    lines = ["da = dW2", "db = dW10", "dc = dW1"]
    three = cb.SDE.from_text(lines, dict.fromkeys("abc", 0), correlation=matrix)
    order = np.ix_([1, 2, 0], [1, 2, 0])
    np.testing.assert_allclose(coefficients(three, 0.0, [0.0] * 3)[1], np.array(matrix)[order])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("dX = -kapa * X * dt + dW", "column 7 .*'kapa' is an unknown name. Did you mean 'kappa'"),
        ("dX = -kappa * X + dW", r"column 6 .*the term '-kappa \* X' has no dt or dW"),
        ("dX = dt * dW", "one dt or dW"),
        ("dX = sqrt(dt)", "one dt or dW"),
        ("dX = (X * dt", "brackets do not match"),
        ("dX = 0,5 * dt", "with a point"),
        ("X = dt", "must start as in"),
        ("dX = 9^9^9^9 * dt", "is inf"),
        ("dX = X.real * dt", "'.' is not allowed"),
        ("dX = __import__(X) * dt", "unknown name or function"),
        ("dX = " + "-" * 500 + "dt", "nests over 100"),
        ("dX = " + "(" * 900 + "dt" + ")" * 900, "nest"),
        ("dX = " + "X + " * 600 + "dt", "the limit is 2,000"),
    ],
    ids=range(13),
)
def test_errors_point_at_the_place(line, words):
    with pytest.raises(ValueError, match=words):
        cb.SDE.from_text(line, {"X": 1}, {"kappa": 1})


WORDS = "X t dt dW dW2 a 2 9 .5 1e999 + - * / ^ ** ( ) , < ∘ ² max sqrt where λ if [ ' \n"
WORDS += r" ] { } | _ _t ^+ ⁺ \frac \left( \mathrm{d} \sqrt 1_{ sin aX X(t) \\ & d"


@settings(max_examples=300, deadline=5000)
@example("9^9^9^9")
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS.split(" ")), max_size=9).map(" ".join))
def test_any_text_gives_a_model_or_one_line(text):
    try:
        assert cb.SDE.from_text([f"dX = {text}"], {"X": 1}, {"a": 2}).names == ("X",)
    except ValueError as error:
        assert str(error).startswith(("equations", "params")) and "\n" not in str(error)
    try:
        assert cb.Payoff(text).expression == text
    except ValueError as error:
        assert str(error).startswith("expression") and "\n" not in str(error)


FORMULAS = st.recursive(
    st.sampled_from(["X", "a", "t", "2", "9"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*<"), inner)
        | st.builds("{}({})".format, st.sampled_from(["-", "abs", "tanh", "sign"]), inner)
    ),
    max_leaves=6,
)


@given(FORMULAS)
def test_a_formula_in_pythons_grammar_is_read_with_pythons_value(text):
    names = {"X": 0.7, "a": 2.0, "t": 0.25, "tanh": math.tanh}
    true = eval(text, names | {"sign": lambda x: np.sign(float(x))})
    model = cb.SDE.from_text([f"dX = {text} * dt + dW"], {"X": 1}, {"a": 2})
    with jax.enable_x64(True):
        assert coefficients(model, 0.25, [0.7])[0] == pytest.approx(float(true))
    assert cb.Payoff(text).expression == text


@pytest.mark.slow
def test_a_parameter_moves_the_model_the_rate_and_the_payoff_together():
    """With X = x + a T + W, E exp(-a T) (X - a + k) is known, and a tree is exact for it."""
    model = cb.SDE.from_text("dX = a * dt + dW", {"X": 0.3}, {"a": 0.1}, rate="a")
    payoff = cb.Payoff("X - a + k", params={"k": 1})
    found = cb.greeks(model, payoff, 2, wrt=["a", "X", "k"], steps=1, method=cb.Sobol(64), tol=9)
    assert (found["X"], found["k"]) == pytest.approx([np.exp(-0.2)] * 2)
    assert found["a"] == pytest.approx(np.exp(-0.2) - 2 * found.price)


def test_a_payoff_names_a_built_in_models_coordinates(paper):
    values = [
        cb.expectation(paper.heston, payoff, 1, steps=1).value
        for payoff in (cb.Payoff("(S > 1) * variance"), lambda x: (x[0] > 1) * x[1])
    ]
    assert values[0] == values[1] > 0
    with pytest.raises(ValueError, match="'sopt' is an unknown name. Did you mean 'spot'"):
        cb.price(paper.heston, cb.Payoff("sopt"), 1)


def test_a_saved_result_runs_again(tmp_path):
    spec = load("three-halves")
    inputs = {
        name: records.describe(getattr(spec, name)) for name in ("model", "payoff", "maturity")
    }
    stored = {"format": "cubature-result", "version": 1, "label": "", "inputs": inputs}
    (tmp_path / "r.json").write_text(records.as_json(stored))
    again = load(str(tmp_path / "r.json"))
    assert json.dumps([records.describe(m) for m in (again.model, again.payoff)]) == json.dumps(
        [inputs["model"], inputs["payoff"]]
    )


def covariance(lines, **more):
    model = cb.SDE.from_text(lines, dict.fromkeys([line[1] for line in lines], 1), **more)
    return coefficients(model, 0.0, [1.0] * len(lines))[1]


@pytest.mark.parametrize(
    "spellings",
    ["dW1 dW_1", "dW_t dWₜ", "dW_t dWt", "dW dW_t", "dW₂ dW_2t", "dB_v dB_vt", "dW_spot dWspot_t"],
)
def test_one_noise_has_one_name_however_it_is_spelt(x64, spellings):
    first, second = spellings.split()
    np.testing.assert_array_equal(covariance([f"dX = {first}", f"dY = {second}"]), np.ones((2, 2)))


def test_noises_are_ordered_by_number_or_with_a_warning(x64):
    matrix = np.array([[1, 0.3, -0.2], [0.3, 1, 0.5], [-0.2, 0.5, 1]])
    found = covariance(["dX = dW_2t", "dY = dW_1t", "dU = dW_3t"], correlation=matrix)
    np.testing.assert_allclose(found, matrix[np.ix_([1, 0, 2], [1, 0, 2])])
    with pytest.warns(UserWarning, match="taken to be dZ, dW, dB"):
        found = covariance(["dX = dZ", "dY = dW", "dU = dB"], correlation=matrix)
    np.testing.assert_allclose(found, matrix)


@pytest.mark.parametrize(
    ("lines", "drift"),
    [
        (["dX = X ∘ dW1", "dY = Y * dW2"], None),
        (["dX = X ∘ dW1 + X * dW2", "dY = dt"], None),
        (["dX = X ∘ dW1", "dY = 2 * dW2"], [0.5, 0]),
        (["dX = X ∘ (dW1 + dW2)", "dY = X * dW3"], [1, 0]),
        (["dX = 2 ∘ dW1", "dY = Y * dW2"], [0, 0]),
    ],
)
def test_calculi_mix_only_where_they_agree(x64, lines, drift):
    if drift is None:
        with pytest.raises(ValueError, match="one calculus"):
            cb.SDE.from_text(lines, {"X": 1, "Y": 1})
        return
    model = cb.SDE.from_text(lines, {"X": 1, "Y": 1})
    for each in (model, cb.SDE.from_text(**model.arguments())):
        np.testing.assert_allclose(coefficients(each, 0.0, [1.0, 1.0])[0], drift)


@pytest.mark.parametrize("name", ["rho", "ρ", "r12", "c"])
def test_a_parameter_that_may_be_a_forgotten_correlation_is_refused(x64, name):
    lines = ["dX = Y X^beta dW1", "dY = nu Y dW2"]
    params = {"beta": 0.9, "nu": 0.4, name: -0.7}
    with pytest.raises(ValueError, match=f"correlation='{name}'.*correlation=0"):
        covariance(lines, params=params)
    assert covariance(lines, params=params, correlation=name)[0, 1] == pytest.approx(-0.28)
    assert covariance(lines, params=params, correlation=0)[0, 1] == 0


@pytest.mark.parametrize(
    ("lines", "correlation", "words"),
    [
        (["dX = dW", "dY = dW"], None, "share the one Brownian motion"),
        (["dX = dW1", "dY = dW2", "dU = dW3"], "rho12", "that of every pair"),
    ],
)
def test_other_correlations_that_would_be_lost_are_refused(lines, correlation, words):
    with pytest.raises(ValueError, match=words):
        covariance(lines, params={"rho12": 0.3, "rho13": 0.5}, correlation=correlation)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["dX = W * dW", "dW = -W * dt"], "'dW' clashes with W.*Brownian motion dB"),
        (["dX = dW", "dY = X * dX"], "'dX' clashes with X.*Write it out"),
        (["dX = dW + dN", "dY = dt"], "jumps are not supported"),
        (["dX = X * dJ_t", "dY = dt"], "jumps are not supported"),
    ],
)
def test_other_differentials_are_refused_with_their_cause(lines, words):
    with pytest.raises(ValueError, match=words):
        cb.SDE.from_text(lines, dict.fromkeys([line[1] for line in lines], 1))
