import numpy as np
import pytest
from scipy import integrate, stats
from scipy.integrate import cumulative_simpson, quad
from scipy.special import erf

import cubature as cb

typed = cb.SDE.from_text


def test_brownian_motion_between_two_levels_against_its_series():
    x, t, k = 0.3, np.array([0.01, 0.2, 1.0, 5.0]), np.arange(1, 400)[:, None]
    found = cb.exit_time(typed("dX = dW", {"X": x}), -1, 1)
    terms = np.sin(k * np.pi * (x + 1) / 2) * np.exp(-((k * np.pi) ** 2) * t / 8)
    assert found.cdf(t, "lower") == pytest.approx(0.35 - (2 / (k * np.pi) * terms).sum(0), abs=1e-8)
    assert found.pdf(t, "lower") == pytest.approx((k * np.pi / 4 * terms).sum(0), abs=1e-8)
    assert found.cdf([0, np.inf], "upper") == pytest.approx([0, 0.65], abs=1e-12)
    assert (found.mean, found.std**2) == pytest.approx((1 - x**2, 2 / 3 * (1 - x**4)), abs=1e-12)


def test_a_drift_toward_one_level_gives_the_inverse_gaussian_law():
    found = cb.exit_time(typed("dX = 0.7*dt + 0.5*dW", {"X": 0}), upper=2)
    true, t, p = stats.invgauss(2 / 0.7 / 16, scale=16), [0.5, 1, 3, 8], [0.01, 0.5, 0.99]
    assert found.cdf(t) == pytest.approx(true.cdf(t), abs=1e-8)
    assert found.pdf(t) == pytest.approx(true.pdf(t), abs=1e-8)
    assert (found.mean, found.std) == pytest.approx((true.mean(), true.std()), abs=1e-8)
    assert (np.abs(found.quantile(p) - true.ppf(p)) < found.errors["quantile"]).all()
    assert found.errors["quantile"].max() < 1e-6


def test_a_start_a_thousandth_from_the_barrier_which_some_paths_never_meet():
    found = cb.exit_time(cb.BlackScholes(100, 0.2, rate=0.05), lower=99.9)
    t, b, drift = np.array([1e-5, 1e-3, 0.1, 1, 10]), np.log(0.999), 0.03
    ever, (direct, mirrored) = np.exp(2 * drift * b / 0.04), (b + np.outer([-drift, drift], t))
    true = stats.norm.cdf(direct, 0, 0.2 * t**0.5) + ever * stats.norm.cdf(
        mirrored, 0, 0.2 * t**0.5
    )
    assert found.cdf(t) == pytest.approx(true, abs=1e-8)
    assert found.probability() == pytest.approx(ever, abs=1e-8)
    assert found.mean == found.std == found.quantile(0.9999) == np.inf


@pytest.mark.slow
def test_moments_are_infinite_where_every_path_leaves_but_too_late():
    found = cb.exit_time(typed("dX = dW", {"X": 0}), upper=1)
    assert found.probability() == pytest.approx(1, abs=1e-8) and found.mean == np.inf
    # A Bessel process of dimension -1: the mean is x^2 - 1, and the second moment has no limit.
    for x in 2, 2.1, 3:
        model = typed("dX = -dt/X + dW", {"X": x}, domain={"X": (0, np.inf)})
        bessel = cb.exit_time(model, lower=1)
        assert bessel.mean == pytest.approx(x**2 - 1, rel=1e-8) and bessel.std == np.inf


def test_a_rare_side_behind_two_ridges():
    x = np.linspace(-1.5, 1.2, 27_001)
    variance = (0.3 + 10 / (1 + 100 * (x - 1) ** 2)) ** 2
    potential = cumulative_simpson(2 * (2 * np.sin(3 * x) - x) / variance, x=x, initial=0)
    scale = cumulative_simpson(np.exp(-potential), x=x, initial=0)
    model = typed("dX = (2 sin(3X) - X) dt + (0.3 + 10 / (1 + 100 (X - 1)^2)) dW", {"X": 0.3})
    found = cb.exit_time(model, -1.5, 1.2).probability("upper")
    assert found == pytest.approx(scale[18_000] / scale[-1], abs=1e-8)


def test_a_rare_exit_keeps_its_digits_until_its_time_overflows():
    def well(noise):
        return cb.exit_time(typed("dX = -20 X dt + s dW", {"X": 0}, {"s": noise}), -1.2, 1.2)

    for noise in 1.0, 0.3:
        area = quad(lambda u: np.exp(u**2) * erf(u), 0, 1.2 * 20**0.5 / noise, epsrel=1e-12)[0]
        assert well(noise).mean == pytest.approx(np.pi**0.5 / 20 * area, rel=1e-10)
    assert well(0.1).probability("upper") == pytest.approx(0.5, abs=1e-8)
    with pytest.raises(ValueError, match="an exit is so rare"):
        _ = well(0.1).mean


def test_fellers_test_decides_whether_a_level_is_ever_met():
    rising = cb.exit_time(cb.BlackScholes(100, 0.3, 0.03), upper=200)
    assert rising.probability() == pytest.approx(0.5 ** (1 / 3), abs=1e-10)
    assert rising.mean == np.inf
    never = cb.exit_time(cb.CIR(0.04, 1.5, 0.05, 0.3), lower=0)
    assert never.probability() == never.cdf(50.0) == 0


def test_a_long_way_back_from_another_well():
    found = cb.exit_time(typed("dX = (X - X^3) dt + 0.2 dW", {"X": 1}), upper=1.1)
    assert found.mean == pytest.approx(2.685835, abs=1e-6) and 1e3 < found.std < 1e4


def test_a_drift_that_turns_after_exits_have_died_out():
    def turning(when):
        model = typed("dX = where(t < c, -1, 1) dt + dW", {"X": 0}, {"c": when})
        return cb.exit_time(model, upper=1, tol=1e-4)

    assert turning(200).probability() == pytest.approx(1, abs=1e-4)
    with pytest.raises(ValueError, match=r"may leave after t = 1e\+08"):
        turning(1e8).probability()


def test_a_barrier_that_runs_away():
    found = cb.exit_time(typed("dX = dW", {"X": 0}), upper="1 + t", tol=1e-5)
    assert found.probability() == pytest.approx(np.exp(-2), abs=1e-5)


def test_an_escape_in_the_plane_against_a_separate_solver():
    lines = ["du = (u - u^3 - 10 u v^2) dt + 0.25 dW1", "dv = -(1 + u^2) v dt + 0.25 dW2"]
    found = cb.exit_time(typed(lines, {"u": -1, "v": 0}), upper=1)
    assert found.mean == pytest.approx(295.14337, rel=1e-6)


def test_a_martingale_in_the_plane_may_never_rise_to_a_level():
    found = cb.exit_time(cb.Heston(1, 0.04, 2, 0.04, 0.3, -0.5), upper=2)
    assert found.probability() == pytest.approx(0.5, abs=1e-5) and found.mean == np.inf


def test_an_escape_from_a_well_that_takes_a_million_units_of_time():
    def scale(x):
        return np.exp(50 * (x**4 / 4 - x**2 / 2))

    def speed_below(y):
        return integrate.quad(lambda z: 50 / scale(z), -2.5, y, epsrel=1e-13, limit=200)[0]

    true = integrate.quad(lambda y: scale(y) * speed_below(y), -1, 1, epsrel=1e-12)[0]
    found = cb.exit_time(typed("dX = (X - X^3)*dt + 0.2*dW", {"X": -1}), upper=1)
    assert true > 1e6 and found.mean == pytest.approx(true, rel=1e-8)
    assert found.cdf(true) == pytest.approx(1 - np.exp(-1), abs=1e-5)  # nearly exponential


def test_the_chance_of_each_side_against_the_scale_function():
    def below(x):
        return integrate.quad(lambda y: y**-0.5 * np.exp(12.5 * y), 0.01, x, epsrel=1e-13)[0]

    found = cb.exit_time(cb.CIR(0.03, 1.0, 0.04, 0.4), 0.01, 0.1)
    assert found.probability("upper") == pytest.approx(below(0.03) / below(0.1), abs=1e-8)


def test_two_dimensions():
    """A martingale's sides follow from its start, and its mean time from X^2 - t."""
    heston = cb.exit_time(cb.Heston(1, 0.04, 2, 0.04, 0.3, -0.5), 0.8, 1.3)
    assert heston.probability("upper") == pytest.approx(0.4, abs=1e-5)
    turning = typed(["dX = cos(Y)*dW1 + sin(Y)*dW2", "dY = -Y*dt + dW1"], {"X": 0.3, "Y": 0})
    found, plain = (cb.exit_time(m, -1, 1) for m in (turning, typed("dX = dW", {"X": 0.3})))
    assert found.mean == pytest.approx(0.91, abs=1e-5)
    assert found.cdf([0.3, 1]) == pytest.approx(plain.cdf([0.3, 1]), abs=1e-5)


# From separate spectral and finite-difference solutions.
@pytest.mark.parametrize(
    ("equation", "start", "lower", "upper", "t", "side", "true"),
    [
        ("dX = -2*dt + dW", 0.5, 0, 1, 0.7, "lower", 0.8711989211),
        ("dX = (1 - X/2)*dt + dW", 1.7, None, "2*(1 - sinh(t/2))", 1, None, 0.9730057773),
        ("dX = 2*dt + 1.5*dW", -0.25, "t/2 - 1", lambda t: 1 - t / 2, 1, None, 1 - 0.0016951931),
        ("dX = 2*dt + 1.5*dW", -0.25, "t/2 - 1", lambda t: 1 - t / 2, 2, None, 1),
    ],
)
def test_known_chances(equation, start, lower, upper, t, side, true):
    found = cb.exit_time(typed(equation, {"X": start}), lower, upper)
    assert found.cdf(t, side) == pytest.approx(true, abs=1e-8)


def test_a_barrier_that_comes_nearer_is_a_drift():
    found = cb.exit_time(typed("dX = 0.5*dW", {"X": 0}), upper="2 - 0.7*t", tol=1e-5)
    assert found.mean == pytest.approx(2 / 0.7, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "sides", "words"),
    [
        (cb.BlackScholes(1, 0.2), (2, 0.5), "lower must be less"),
        (cb.BlackScholes(1, 0.2), (1.5, 2), "not inside the barriers"),
        (cb.BlackScholes(1, 0.2), (None, "2 + S"), "Only t may stand in upper"),
        (cb.BlackScholes(1, 0.2), (None, None), "at least one barrier"),
        (cb.BlackScholes([1, 1, 1], 0.2), (0.5, 2), "serves one or two"),
    ],
)
def test_bad_input(model, sides, words):
    with pytest.raises(ValueError, match=words):
        cb.exit_time(model, *sides)


def test_a_mean_that_is_barely_finite():
    heavy = typed("dX = -0.51*dt/X + dW", {"X": 2}, domain={"X": (0, np.inf)})
    assert cb.exit_time(heavy, lower=1).mean == pytest.approx(3 / 0.02, rel=1e-9)


def test_a_tolerance_that_is_missed_brings_a_warning():
    """The scale density is 1 / (x log^3 x), whose tail no power follows."""
    slow = typed("dX = (0.5 + 1.5 / log(X)) / X dt + dW", {"X": 4}, domain={"X": (1, np.inf)})
    found = cb.exit_time(slow, lower=2)
    with pytest.warns(UserWarning, match="not converged: the error of the chance"):
        chance = found.probability()
    assert abs(chance - 0.25) < 2 * found.errors["probability"] < 1e-3


def test_a_plane_with_no_drift_at_all():
    """Every cell holds a zero of this drift, so the search for wells must keep few of them."""
    plane = typed(["dX = dW1", "dY = dW2"], {"X": 0.0, "Y": 1.0})
    assert cb.exit_time(plane, -1, 2).mean == pytest.approx(2, abs=1e-10)
