"""Formulas as papers write them, each against the same formula with every sign spelt out."""

import re

import numpy as np
import pytest

import cubature as cb

PARAMS = {"kappa": 2.0, "theta": 0.3, "sigma": 0.4, "a": 0.7, "b": 1.3, "r": 0.05, "v0": 0.6}
PARAMS |= {"vbar": 0.8, "epsilon": 0.2}
X, T = 0.8, 0.35
kappa, theta, sigma, a, b, r, v0, vbar, epsilon = PARAMS.values()


def coefficients(lines, start=None, correlation=None):
    model = cb.SDE.from_text(lines, start or {"X": 1}, PARAMS, correlation)
    x = np.full(len(model.names), X)
    return np.asarray(model.drift(T, x)), np.asarray(model.diffusion(T, x))


@pytest.mark.parametrize(
    ("line", "drift", "noise"),
    [
        ("dX = 2X dt + sigma X dW", 2 * X, sigma * X),
        ("dX(t) = kappa(theta - X(t))dt + sigma X(t) dW(t)", kappa * (theta - X), sigma * X),
        ("dX = rXdt + |X - 1|dW_{t}", r * X, 1 - X),
        ("dX = X(1 - X) dt + a/b dW^1", X * (1 - X), a / b),
        ("dXₜ = κθ dt − ½σ²Xₜ dt + σ√Xₜ dWₜ", kappa * theta - sigma**2 * X / 2, sigma * X**0.5),
        (
            r"dX_t = \kappa(\theta - X_t)\,dt + \sigma\sqrt{X_t}\,dW_t",
            kappa * (theta - X),
            sigma * X**0.5,
        ),
        (
            r"\mathrm{d}X_t &= \frac{a}{2X_t}\mathrm{d}t + "
            r"\left(1 + X_t^2\right)^{1/2}\mathrm{d}W_t,",
            a / 2 / X,
            (1 + X**2) ** 0.5,
        ),
        (
            r"\frac{dX_t}{X_t} = e^{-rt}dt + \tfrac12 X^{\theta}_t\,d\tilde{W}_t.",
            X * np.exp(-r * T),
            X ** (1 + theta) / 2,
        ),
        (
            r"{\rm d}X = \sin X \cos X\,{\rm d}t + \sqrt[3]{X}\cdot d W",
            np.sin(X) * np.cos(X),
            X ** (1 / 3),
        ),
        (
            r"dX_t = \bar{v} v_0 \sin^2(X_t) dt + \varepsilon X_t^aX_tdB_t",
            vbar * v0 * np.sin(X) ** 2,
            epsilon * X ** (a + 1),
        ),
        (r"$dX_t = \mathbb{1}_{\{X_t \le 1\}} dt + (X_t - \theta)^+ dW_t$", 1, X - theta),
        (
            r"dX = \max\{X, 1\}[a - X]dt + \exp\left(-\lvert X\rvert\right) \circ dW",
            a - X - np.exp(-2 * X) / 2,
            np.exp(-X),
        ),
        ("dX = -X^2^a * dt + 2^-X * a/b*X * dW", -(X**2**a), 2**-X * a / b * X),
    ],
    ids=range(13),
)
def test_a_line_from_a_paper(x64, line, drift, noise):
    found = coefficients(line)
    assert (found[0].item(), found[1].item()) == pytest.approx((drift, noise), rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        r"""\begin{align}
        dX^1_t &= a X^2_t\,dt \\ &\quad + X^{(1)}_t\,dW^{2}_t, \label{eq:x} \\
        dX^2_t &= b\,dW_t^1 + dW^{(2)}(t)
        \end{align}""",
        r"dX_{1,t} = aX_{2,t}dt + X_{1,t}dW_{2,t} \\ dX_{2,t} = b dW_{1t} + dW²",
    ],
)
def test_indices_stand_above_or_below(x64, text):
    drift, noise = coefficients(text, {"X1": 1, "X2": 1}, correlation=0)
    np.testing.assert_allclose(drift, [a * X, 0])
    np.testing.assert_allclose(noise, [[0, X], [b, 1]])


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("a/2X dt", "(a/2) * X or a/(2 * X)"),
        ("1/2 sigma^2 dt", "(1/2) * sigma^2 or 1/(2 * sigma^2)"),
        ("sin 2X dt", "(sin 2) * X or sin (2 * X)"),
        ("sin X/2 dt", "(sin X) / 2 or sin (X / 2)"),
        ("e^2X dt", "(e^2) * X or e^(2 * X)"),
        ("e^rt * X_t dt", "(e^r) * t or e^(r * t)"),
        ("e^-r t dt", "(e^-r) * t or e^(-r * t)"),
        ("kappa(t) dt", "kappa * (t) or a function kappa"),
        ("sigma(X) dW", "sigma * (X) or a function sigma"),
        ("X(t - 1) dt", "X * (t - 1) or a function X"),
        ("Xt dt", "X * t or X"),
        ("dW + dW^2", "the square of dW or a second"),
        ("(X - 1)^+2 dt", "a positive part or a power"),
        (r"\sin^{-1} X dt", "the inverse of sin or a power"),
        ("bar dt", "'bar' is an unknown name"),
        ("beta dW", "'beta' is an unknown name"),
        ("rate dt", "'rate' is an unknown name"),
        ("\theta dt", "raw string"),
    ],
)
def test_what_could_mean_two_things_is_refused_with_both(right, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        cb.SDE.from_text(f"dX = {right}", {"X": 1}, PARAMS)


def test_a_payoff_is_read_at_the_maturity():
    model = cb.SDE.from_text("dX = dW", {"X": 0})
    values = [
        cb.expectation(model, cb.Payoff(text, params={"K": 0.5}), 1, steps=1).value
        for text in ("max(X - K, 0)", "(X_T - K)^+", r"\left(X(T) - K\right)^{+}")
    ]
    assert values == pytest.approx([(3**0.5 - 0.5) / 6] * 3)


def test_a_power_of_a_state_keeps_its_time():
    model = cb.SDE.from_text("dX(t) = (X(t) - X^3(t)) dt + dW(t)", {"X": 1})
    assert cb.price(model, cb.Payoff("X"), 1, tol=1e-7).value == pytest.approx(0.6975436, abs=2e-7)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("X^3(t)", X**3),
        ("X^-(t)", max(-X, 0)),
        (r"X^{\theta}(t)", X**theta),
        ("X^theta(t)", X**theta),
        ("X²(t)", X**2),
        (r"\sqrt{X}(t)", X**0.5),
        ("|X|(t)", X),
        ("X^2(1 - X)", X**2 * (1 - X)),
        ("(X - 0.5)^+b", (X - 0.5) * b),
        ("(X - 1)^+ b", 0),
        ("(X^- + b)", b),
        ("((-X)^- - b)", X - b),
        ("(X - 1)⁻", 1 - X),
        ("(X - a)_+", X - a),
        ("(X - 1)_{-}b", (1 - X) * b),
        ("X^-2", X**-2),
        ("X⁻¹", 1 / X),
        (r"\sqrt[b]{X}", X ** (1 / b)),
        ("sqrt[3](X)", X ** (1 / 3)),
        ("Xᶿ", X**theta),
        ("X¹⁄²", X**0.5),
        ("1⁄2 X", X / 2),
        (r"\sqrt2\sigma", 2**0.5 * sigma),
        (r"\frac\sigma2 X", sigma / 2 * X),
        (r"\operatorname{sgn}(X - 1)", -1),
        (r"X{\left(t \right)}", X),
    ],
)
def test_every_mark_has_its_meaning(x64, text, value):
    assert coefficients(f"dX = {text} dt")[0].item() == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "row"),
    [
        (r"\sigma dW_tX_t", [sigma * X]),
        ("dWₜXₜ", [X]),
        (r"dW_t\sigma", [sigma]),
        ("dW^10 + a dW^11", [1, a]),
        ("dW^{10} + a dW^{1}", [a, 1]),
        ("dW¹⁰ + a dW¹¹", [1, a]),
    ],
)
def test_a_noise_swallows_no_factor_and_loses_no_digit(x64, text, row):
    noise = coefficients(f"dX = {text}", correlation=0 if len(row) > 1 else None)[1]
    np.testing.assert_allclose(noise, [row])


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("X_{t-1} dt", "cannot be read at another time"),
        ("X^2(t - 1) dt", "at the present time"),
        ("dW_{t^2}", "cannot be read at another time"),
        ("dW_{X_t}", "cannot be read at another time"),
        ("X.2 dt", "start a number or mark a product"),
        ("dW(t^2)", "only (t) may follow"),
        ("dW_{2t}", "at another time"),
        ("dB^H", "fractional Brownian motion"),
        ("dB^{H}_t", "fractional Brownian motion"),
        (r"\sin 2\sqrt{X} dt", "may mean"),
        (r"\sqrt23 dt", "first digit alone"),
        ("X ³√X dt", "the root's index"),
        (r"\operatorname{var}X dt", "var}' is an unknown name"),
        ("max(X-0,5, 0) dt", "one number or two arguments"),
        (r"\dot{X} dt", "Write the derivative out"),
        ("X' dt", "is not allowed"),
        ("X! dt", "is not allowed"),
        (r"X \wedge 1 dt", "Write min(a, b)"),
        ("2 3 dt", "two numbers stand side by side"),
        (r"\begin{cases} 1 & X > 0 \\ 0 \end{cases} dt", "where(test, a, b)"),
        (r"\begin{pmatrix} X \end{pmatrix} dt", "a matrix is not read"),
    ],
)
def test_what_is_not_understood_is_refused_with_the_reason(right, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        cb.SDE.from_text(f"dX = {right}", {"X": 1}, PARAMS | {"v": 1})


@pytest.mark.parametrize(
    "text",
    [
        r"dX = a dt + X dW, \quad dY = b dt",
        r"dX_{t} = \max(a, 0) dt + X dW \qquad dY = b dt.",
        "dX = a dt + X dW; dY = b dt",
        "dX = a dt +\n X dW\ndY =\n b dt",
        r"\begin{cases} dX = a dt + X dW, \\[2pt] dY = b dt \end{cases}",
        r"\left\{\begin{array}{rcl} dX &=& a dt + \\ && X dW \\ dY &=& b dt \end{array}\right.",
    ],
)
def test_a_system_may_be_laid_out_in_many_ways(x64, text):
    drift, noise = coefficients(text, {"X": 1, "Y": 1})
    np.testing.assert_allclose(drift, [a, b])
    np.testing.assert_allclose(noise, [[X], [0]])
