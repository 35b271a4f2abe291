"""Equations as they are printed, through the three main uses.

Each true value is made without this package, in the way that its entry names.
"""

from typing import NamedTuple

import numpy as np
import pytest

import cubature as cb

pytestmark = pytest.mark.slow


class Case(NamedTuple):
    text: str
    start: dict
    params: dict
    payoff: object
    maturity: float
    value: float
    name: str
    slope: float
    # The scheme is within this share of the value at so many steps.
    steps: int = 3
    bias: float = 1e-2
    keywords: dict = {}  # noqa: RUF012

    def problem(self):
        model = cb.SDE.from_text(self.text, self.start, self.params, **self.keywords)
        payoff = cb.Payoff(self.payoff) if isinstance(self.payoff, str) else self.payoff
        return model, payoff, self.maturity


# fmt: off
FEW_STATES = {
    "arctan(W / 10 + tan u), by quadrature": Case(
        r"du_t = -\frac{1}{100}\sin(u)\cos^3(u)dt + \frac{1}{10}\cos^{2}(u_t) dW_t",
        {"u": 1}, {}, "u", 1.0, 0.998667940717, "u", 1.005361841),
    "a tanh of W, by quadrature": Case(
        "dx = -(a + x*b**2)*(1 - x**2)dt + b*(1 - x**2)dW",
        {"x": 0.1}, {"a": 1, "b": 0.8}, cb.Call(-0.5), 1.0, 0.153144007630, "b", 0.30138388,
        bias=5e-2),
    "(2 t + 1 + W / 3)^3": Case(
        r"du = \left(\frac{1}{3}u^{1/3} + 6u^{2/3}\right)dt + u^{2/3}dW_t",
        {"u": 1}, {}, "u", 1.0, 28, "u", 82 / 9),
    "Beneš, a mixture of two normals": Case(
        r"\mathrm{d}X_t = \tanh(X_t)\,\mathrm{d}t + \mathrm{d}B_t",
        {"X": 0.3}, {}, "1_{X > 1}", 2.0, 0.540057050685, "X", 0.49833278, steps=8, bias=5e-2),
    "Jacobi, by the equations of its moments": Case(
        r"dV_t = \kappa(\theta - V_t)\,dt + \sigma\sqrt{\frac{(V_t - v_{\min})(v_{\max} - V_t)}"
        r"{(\sqrt{v_{\max}} - \sqrt{v_{\min}})^2}}\,dW_{1t}",
        {"V": 0.04}, {"kappa": 0.5, "theta": 0.04, "sigma": 1, "v_min": 1e-4, "v_max": 0.08},
        "1000 V^3", 1 / 12, 0.188790043473, "sigma", 0.137299908, steps=6, bias=2e-2),
    "Ait-Sahalia, by extrapolated finite differences": Case(
        r"dX_t = (\alpha_{m1} X_t^{-1} - \alpha_0 + \alpha_1 X_t - \alpha_2 X_t^{r})\,dt"
        r" + \sigma X_t^{\rho}\,dW_t",
        {"X": 0.5},
        {"alpha_m1": 1.5, "alpha_0": 2, "alpha_1": 1, "alpha_2": 2, "sigma": 1, "r": 4, "rho": 1.5},
        "X", 1.0, 0.74104373954, "X", 0.001655506, steps=6, bias=2e-2),
    "Black-Karasinski, by Chebyshev collocation": Case(
        r"d\ln r_t = (\theta - a \ln r_t)\,dt + \sigma\,dW_t",
        {"r": 0.05}, {"theta": -0.6, "a": 0.2, "sigma": 0.4},
        cb.ZeroCouponBond(), 5.0, 0.760178383336, "sigma", -0.09476923),
    "Schöbel-Zhu, by Fourier inversion": Case(
        r"dS(t) = r S(t)\,dt + v(t) S(t)\,dW_1(t) \\"
        r"dv(t) = \kappa(\theta - v(t))\,dt + \sigma\,dW_2(t) \\ dW_1(t)\,dW_2(t) = \rho\,dt",
        {"S": 100, "v": 0.2}, {"r": 0.0953, "kappa": 4, "theta": 0.2, "sigma": 0.1, "rho": -0.5},
        cb.Call(100), 0.5, 8.24288078 * np.exp(0.0953 / 2), "S", 0.67509014 * np.exp(0.0953 / 2)),
    "3/2, by Kummer's function": Case(
        r"\frac{dS_t}{S_t} = \sqrt{V_t}\left(\rho\,dW_t^1 + \sqrt{1-\rho^2}\,dW_t^2\right) \\"
        r"dV_t = \kappa V_t(\theta - V_t)\,dt + \epsilon V_t^{3/2}\,dW_t^1",
        {"S": 100, "V": 0.060025}, {"kappa": 22.84, "theta": 0.218, "epsilon": 8.56, "rho": -0.99},
        cb.Call(100), 0.5, 7.386452, "S", 0.6181451, bias=0.1),
    "Fong-Vasicek, by Riccati's equations": Case(
        r"dr = \alpha(\bar r - r)\,dt + \sqrt{v}\,dW_1, \quad"
        r" dv = \gamma(\bar v - v)\,dt + \xi\sqrt{v}\,dW_2",
        {"r": 0.08, "v": 0.015}, {"alpha": 2, "rbar": 0.095, "gamma": 2, "vbar": 0.015, "xi": 0.3},
        cb.ZeroCouponBond(), 2.0, 0.835001894321, "v", 0.04309639, keywords={"correlation": 0.6}),
    "Gibson-Schwartz, a lognormal": Case(
        "dS = (r − δ)S dt + σ₁S dZ₁\ndδ = κ(α − δ)dt + σ₂ dZ₂\ndZ₁dZ₂ = ρ dt",
        {"S": 20, "delta": 0.1},
        {"r": 0.06, "kappa": 1.876, "alpha": 0.106, "sigma_1": 0.393, "sigma_2": 0.527,
         "rho": 0.766},
        cb.Call(20), 1.0, 1.544819378717 * np.exp(0.06), "rho", -1.8861009 * np.exp(0.06),
        bias=5e-2),
}
MORE_STATES = {
    "Kubo, (1 + cos(2 a T) exp(-2 σ² T)) / 2": Case(
        "dX₁ = −a X₂ dt − σ X₂ ∘ dW\ndX₂ = a X₁ dt + σ X₁ ∘ dW",
        {"X_1": 1, "X_2": 0}, {"a": 2, "sigma": 0.3},
        "X_1^2", 2.0, 0.449244035485, "sigma", 0.121814315),
    "Lévy's area, by his formula": Case(
        r"dX_t = dB^1_t,\quad dY_t = dB^2_t,\quad"
        r" dZ_t = \tfrac12\left(X_t\,dB^2_t - Y_t\,dB^1_t\right)",
        {"X": 0.5, "Y": 0, "Z": 0.2}, {}, "cos(2 Z)", 1.0, 0.542694290207, "X", -0.20665640,
        steps=4, bias=4e-2),
    "the sphere, 1/3 + (Z² - 1/3) exp(-3 σ² T)": Case(
        r"dX = \sigma Y \circ dW_3 - \sigma Z \circ dW_2 \\"
        r"dY = \sigma Z \circ dW_1 - \sigma X \circ dW_3 \\"
        r"dZ = \sigma X \circ dW_2 - \sigma Y \circ dW_1",
        {"X": 0.6, "Y": 0, "Z": 0.8}, {"sigma": 1},
        "Z^2", 0.5, 0.401759915779, "sigma", -0.205279747, steps=2),
}
MANY_STATES = {
    "interbank lending, a normal law": Case(
        r"dX^i_t = \frac{a}{N}\sum_{j=1}^N (X^j_t - X^i_t)\,dt"
        r" + \sigma\left(\rho\, dW^0_t + \sqrt{1-\rho^2}\, dW^i_t\right), \quad i = 1,\dots,N",
        {"X": np.arange(10) / 10}, {"a": 2, "sigma": 1, "rho": 0.5, "N": 10},
        "(X_1 - 0.5)^+", 1.0, 0.227492006, "rho", 0.190982766, steps=8),
    "a chain between two heat baths, by the equation of its covariance": Case(
        r"""dq_i = p_i\,dt
        dp_i = (q_{i+1} - 2q_i + q_{i-1})\,dt, \quad i = 2,\dots,N-1
        dp_1 = (q_2 - 2q_1 - \gamma p_1)\,dt + \sqrt{2\gamma T_L}\,dW_L
        dp_N = (q_{N-1} - 2q_N - \gamma p_N)\,dt + \sqrt{2\gamma T_R}\,dW_R""",
        {"q": np.zeros(10), "p": np.zeros(10)}, {"gamma": 1, "T_L": 2, "T_R": 0.5, "N": 10},
        r"\sum_i p_i^2/2", 4.0, 1.701092301, "T_L", 0.680436920, steps=16),
    "Lorenz-96, by a simulation that is good to 0.003": Case(
        r"""dX_i = ((X_{i+1} - X_{i-2}) X_{i-1} - X_i + F) dt + \sigma dW_i
        dX_1 = ((X_2 - X_{N-1}) X_N - X_1 + F) dt + \sigma dW_1
        dX_2 = ((X_3 - X_N) X_1 - X_2 + F) dt + \sigma dW_2
        dX_N = ((X_1 - X_{N-2}) X_{N-1} - X_N + F) dt + \sigma dW_N""",
        {"X": [1, 2, 3, 4] * 5}, {"F": 8, "sigma": 1, "N": 20},
        "X_1^2", 0.5, 3.952, "F", 1.3251, steps=8),
    "path-dependent volatility, by a simulation that is good to 1e-5": Case(
        r"""\frac{dS_t}{S_t} = \sigma_t dW_t
        \sigma_t = \beta_0 - 0.13 (0.75 R_{10} + 0.25 R_{11}) + 0.65 \sqrt{(R_{20} + R_{21}) / 2}
        dR_{10} = 55 (\sigma_t dW_t - R_{10} dt)
        dR_{11} = 10 (\sigma_t dW_t - R_{11} dt)
        dR_{20} = 20 (\sigma_t^2 - R_{20}) dt
        dR_{21} = 3 (\sigma_t^2 - R_{21}) dt""",
        {"S": 1, "R_10": 0.078, "R_11": 0.16, "R_20": 0.074, "R_21": 0.016}, {"beta_0": 0.04},
        "(1 - S)^+", 0.1, 0.018995, "beta_0", 0.1566, steps=16),
    "four CIR factors, a product of bonds": Case(
        r"""dx_i(t) = \kappa_i(\theta_i - x_i(t))\,dt + \sigma_i\sqrt{x_i(t)}\,dW_i(t)
        r(t) = \sum_{i=1}^4 x_i(t)""",
        {"x": [0.02, 0.01, 0.005, 0.01]},
        {"kappa": [1.8, 0.5, 0.1, 0.3], "theta": [0.02, 0.01, 0.02, 0.01],
         "sigma": [0.16, 0.2, 0.1, 0.25]},
        cb.ZeroCouponBond(), 5.0, 0.791585118, "sigma",
        [0.00321471, 0.01297766, 0.01465149, 0.02329478], steps=8, keywords={"rate": "r"}),
    "a volatility-stabilised market, by the equations of its moments": Case(
        r"""dX_i(t) = \frac{1+\alpha}{2} S(t)\,dt + \sqrt{X_i(t) S(t)}\,dW_i(t)
        S(t) = \sum_{j=1}^n X_j(t)""",
        {"X": [0.05, 0.1, 0.15, 0.3, 0.4]}, {"alpha": 0.5, "n": 5},
        "X_1^2", 0.25, 0.256288765, "alpha", 0.394955684, steps=8),
}
# fmt: on
CASES = FEW_STATES | MORE_STATES


@pytest.mark.parametrize("name", CASES)
def test_the_tree_and_sobol_points_come_near(name):
    case = CASES[name]
    tree = cb.expectation(*case.problem(), steps=case.steps, smooth=True)
    sampled = cb.expectation(*case.problem(), steps=2 * case.steps, method=cb.Sobol(2**11))
    assert tree.value == pytest.approx(case.value, rel=case.bias)
    assert abs(sampled.value - case.value) < case.bias * abs(case.value) / 2 + 4 * sampled.stderr


@pytest.mark.parametrize("name", FEW_STATES)
def test_the_true_value_and_a_greek(name):
    case = CASES[name]
    found = cb.greeks(*case.problem(), wrt=[case.name])
    # The independent values have about seven digits.
    assert abs(found.price - case.value) <= found.error.price + 2e-7 * abs(case.value)
    assert abs(found[case.name] - case.slope) <= found.error[case.name] + 1e-7


@pytest.mark.parametrize("name", MANY_STATES)
def test_a_sampled_value_and_a_greek(name):
    case = MANY_STATES[name]
    named = {"steps": case.steps, "method": cb.Sobol(2**11), "wrt": [case.name]}
    found = cb.derivatives(*case.problem(), **named)
    for key, true in ((), case.value), (case.name, case.slope):
        value, stderr = (each[key] if key else each.price for each in (found, found.stderr))
        assert np.all(np.abs(value - true) < case.bias * np.abs(true) + 4 * stderr)


def test_dysons_particles_keep_their_second_moment():
    """The sum of the squares grows at the rate n + β n (n - 1) / 2."""
    line = r"d\lambda_i = dB_i + \frac{\beta}{2}\sum_{j \ne i} \frac{1}{\lambda_i - \lambda_j} dt"
    model = cb.SDE.from_text(line, {"lambda": [-1.5, -0.5, 0.5, 1.5]}, {"beta": 2})
    found = cb.expectation(model, cb.Payoff(r"\sum_i \lambda_i^2"), 1.0, steps=1)
    assert found.value == pytest.approx(5 + 16)


def test_the_domain_that_a_message_gives_may_be_pasted():
    model = cb.SDE.from_text("dX_i = dW_i", {"X": [0.0, 0.0]}, domain=[(0.0, None), (None, None)])
    found = cb.price(model, cb.Payoff("X_1"), 1.0)
    assert found.value == pytest.approx(np.sqrt(2 / np.pi), abs=1e-5)


def test_a_greek_takes_any_spelling_of_its_name():
    case = MORE_STATES["Kubo, (1 + cos(2 a T) exp(-2 σ² T)) / 2"]
    found = cb.derivatives(*case.problem(), steps=2, method=cb.Tree(6), wrt=["X_1", "σ"])
    assert found["X_1"] == found["X₁"] == pytest.approx(2 * case.value, rel=1e-6)
    assert found["σ"] == pytest.approx(case.slope, rel=1e-4)
