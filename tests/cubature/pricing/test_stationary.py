import numpy as np
import pytest
from scipy import integrate, stats

import cubature as cb

typed = cb.SDE.from_text


def gibbs(variance):
    def weight(x):
        return np.exp((x**2 - x**4 / 2) / variance)

    total = integrate.quad(weight, -5, 5, epsrel=1e-12)[0]
    return lambda x: weight(x) / total


def test_the_double_well():
    law, true = cb.law(typed("dX = (X - X^3)*dt + 0.7*dW", {"X": 1}), np.inf), gibbs(0.49)
    x = np.array([-1, 0, 0.5, 1.5])
    assert law.pdf(x) == pytest.approx(true(x), abs=1e-7)
    assert law.quantile(0.5) == pytest.approx(0, abs=1e-6)
    second = integrate.quad(lambda x: x**2 * true(x), -5, 5)[0]
    assert law.expectation(lambda x: x[0] ** 2).value == pytest.approx(second, abs=1e-7)


def test_kramers_equation_has_gibbs_joint_density():
    model = typed(["dX = V*dt", "dV = (X - X^3 - V)*dt + dW"], {"X": 1, "V": 0})
    x, v = points = np.array([[1, 0, -1.2], [0, 0.5, -1]])
    true = gibbs(1)(x) * stats.norm.pdf(v, 0, 0.5**0.5)
    assert cb.law(model, np.inf).joint_pdf(points.T) == pytest.approx(true, abs=1e-5)


@pytest.mark.parametrize("sigma", [0.1, 0.5])
def test_cir_has_a_gamma_law_on_both_sides_of_fellers_condition(sigma):
    law, x = cb.law(cb.CIR(0.03, 1.0, 0.04, sigma), np.inf), [0.001, 0.02, 0.04, 0.1]
    true = stats.gamma(0.08 / sigma**2, scale=sigma**2 / 2)
    assert law.cdf(x) == pytest.approx(true.cdf(x), abs=1e-8)
    assert law.pdf(x) == pytest.approx(true.pdf(x), abs=1e-6)


def test_the_joint_density_at_a_finite_time():
    model = typed(["dX = dW1", "dY = 0.6*dW1 + 0.8*dW2"], {"X": 0, "Y": 1})
    points, true = [[0, 1], [1, 0.5]], stats.multivariate_normal([0, 1], [[2, 1.2], [1.2, 2]])
    assert cb.law(model, 2.0).joint_pdf(points) == pytest.approx(true.pdf(points), abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        *(typed(f"dX = {b}*dt + dW", {"X": 0}) for b in ("0", "X", "-0.3*X/(1 + X^2)", "(t - X)")),
        *(typed(f"dX = ({b})*dt + dW", {"X": 0}) for b in ("X + 1", "X^3", "X^3/100 - X")),
        typed(["dX = -X*dt + dW1", "dY = (Y/2 + sin(X))*dt + dW2"], {"X": 0, "Y": 0}),
        typed("dX = -sin(X) dt + 0.3 dW", {"X": 0}),
        typed(["dX = -sin(X) dt + 0.3 dW1", "dY = -Y dt + dW2"], {"X": 0, "Y": 0}),
        typed(["dX = (0.1 X - Y) dt + dW1", "dY = (X + 0.1 Y) dt + dW2"], {"X": 0, "Y": 0}),
        cb.BlackScholes(1, 0.2),
        cb.Heston(1, 0.04, 2, 0.04, 0.3, -0.5),
    ],
)
def test_a_process_that_has_none_says_so(model):
    with pytest.raises(ValueError, match="no stationary law"):
        cb.law(model, np.inf)


@pytest.mark.parametrize("noise", ["0.7", "(0.1 + X^2)", "0.02"])
def test_equal_wells_share_the_mass_however_high_the_ridge(noise):
    law = cb.law(typed(f"dX = 10 (X - X^3) dt + {noise} dW", {"X": -1}), np.inf)
    assert law.cdf(0.0) == pytest.approx(0.5, abs=1e-6)


def test_the_deepest_well_is_far_from_the_start():
    def weight(x):
        return np.exp(60 * np.exp(-((x - 10) ** 2) / 2) - x**2 / 2)

    near, far = (integrate.quad(weight, *ends, epsrel=1e-12)[0] for ends in ((-9, 5), (5, 15)))
    model = typed("dX = (-X - 60 (X - 10) exp(-(X - 10)^2/2)) dt + sqrt(2) dW", {"X": 0})
    assert cb.law(model, np.inf).cdf(5.0) == pytest.approx(near / (near + far), abs=1e-8)


@pytest.mark.parametrize(("tilt", "noise"), [(0.1, 0.15), (0.002, 0.1)])
def test_wells_in_the_plane_that_paths_from_the_start_do_not_show(tilt, noise):
    """In the second a crossing takes e^50 units of time, far more than rounding allows a solve."""

    def weight(x):
        return np.exp((x**2 - x**4 / 2 - 2 * tilt * x - 0.5) / noise**2)

    left, right = (integrate.quad(weight, a, a + 2, epsabs=0)[0] for a in (-2, 0))
    lines = ["dX = (X - X^3 - c) dt + s dW1", "dY = -Y dt + dW2"]
    law = cb.law(typed(lines, {"X": 1, "Y": 0}, {"c": tilt, "s": noise}), np.inf)
    assert law.cdf(0.0) == pytest.approx(left / (left + right), abs=1e-5)


def test_an_end_that_absorbs_takes_all_the_mass_at_last():
    law = cb.law(typed("dX = X (1 - X/30) dt + sqrt(X) dW", {"X": 1}), np.inf)
    assert law.cdf(0.5) == pytest.approx(1, abs=1e-6)
    assert law.atoms() == pytest.approx({0: 1}, abs=1e-5)


def test_two_ends_share_it_by_the_scale_function():
    law = cb.law(typed("dX = 2 X (1 - X) dt + sqrt(X (1 - X)) dW", {"X": 0.1}), np.inf)
    fixed = np.expm1(-0.4) / np.expm1(-4)
    assert law.atoms() == pytest.approx({0: 1 - fixed, 1: fixed}, abs=1e-5)


def test_a_gamma_law_with_a_quarter_of_its_mass_under_1e_minus_30():
    law, x = cb.law(typed("dX = X (1 - X) dt + 1.4 X dW", {"X": 1}), np.inf), [1e-20, 0.01, 0.5]
    assert law.cdf(x) == pytest.approx(stats.gamma.cdf(x, 1 / 0.98 - 1, scale=0.98), abs=1e-6)


def test_a_cycle_that_turns_without_changing_gibbs_density():
    """r^2 is normal about 1, with the deviation of the noise, and cut off at zero."""
    lines = [
        "dX = (X (1 - X^2 - Y^2) - 2 Y) dt + 0.3 dW1",
        "dY = (Y (1 - X^2 - Y^2) + 2 X) dt + 0.3 dW2",
    ]
    found = cb.law(typed(lines, {"X": 3, "Y": 0}), np.inf).expectation(lambda x: x[0] ** 2)
    true = stats.truncnorm.mean(-1 / 0.3, np.inf, 1, 0.3) / 2
    assert abs(found.value - true) <= found.error < 1e-5


@pytest.mark.slow
def test_a_thin_cycle_takes_the_largest_mesh():
    """The value is from long paths, to 2e-4."""
    model = typed(["dX = Y dt", "dY = (4 (1 - X^2) Y - X) dt + 0.2 dW"], {"X": 1, "Y": 0})
    found = cb.law(model, np.inf, tol=2e-4).expectation(lambda x: x[0] ** 2)
    assert found.value == pytest.approx(2.4096, abs=2e-4)


def test_too_many_points_are_refused_before_they_are_copied():
    law = cb.law(cb.CIR(0.03, 1.0, 0.04, 0.1), np.inf)
    with pytest.raises(ValueError, match="x has 1,000,000,000,000 numbers"):
        law.cdf(np.broadcast_to(0.1, 10**12))


def test_a_law_that_only_its_noise_keeps_together():
    """The density is 1 over the variance."""
    found = cb.law(typed("dX = (1 + X^2) dW", {"X": 0.3}), np.inf).cdf(0.5)
    assert found == pytest.approx(0.5 + (0.4 + np.arctan(0.5)) / np.pi, abs=1e-6)


def test_an_oscillator_shares_its_energy_equally():
    model = typed(["dX = V*dt", "dV = (X - X^3 - V)*dt + dW"], {"X": 1, "V": 0})
    found = cb.law(model, np.inf).expectation(lambda x: x[1] ** 2)
    assert abs(found.value - 0.5) <= found.error < 1e-5
