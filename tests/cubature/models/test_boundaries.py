"""The square-root diffusion at zero, and the absorbed SABR spot."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ncx2, norm

import cubature as cb
from cubature._models.transition import Transition
from cubature._studies.closed_forms import closed_form
from papers._problems import schroder


@pytest.mark.parametrize("v", [0.0, 1e-4, 0.04, 3.0])
def test_the_variance_step_has_the_exact_moments(x64, v):
    kappa, theta, xi, h = 0.5, 0.04, 1.0, 0.1
    law = Transition.after(kappa, theta, xi, np.full((1, 1), v), h)
    deviation, weights = map(np.ravel, law.gauss_rule(3))
    scale = xi**2 * -np.expm1(-kappa * h) / (4 * kappa)
    exact = ncx2(4 * kappa * theta / xi**2, v * np.exp(-kappa * h) / scale + 1e-300, scale=scale)
    nodes = np.ravel(law.mean) + xi * deviation
    assert (nodes >= 0).all()
    np.testing.assert_allclose(
        [weights @ nodes**k for k in range(5)], [exact.moment(k) for k in range(5)], rtol=1e-9
    )
    z = np.linspace(-9, 9, 40001)
    drawn = np.ravel(law.mean + law.from_normal(z[None]))
    sampled = [np.trapezoid(drawn**k * norm.pdf(z), z) for k in (1, 2)]
    np.testing.assert_allclose(sampled, [exact.moment(1), exact.moment(2)], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (cb.CIR(0.05, 0.1, 0.1, 0.5), 0.723687625316),  # FinanceModels.jl, test/Stochastic.jl
        (cb.CIR(0.03, 0.1, 0.05, 1e-10), 0.688268752814),  # FinancePy, issue 264
    ],
)
def test_ten_year_bonds(model, value):
    result = cb.price(model, cb.ZeroCouponBond(), 10.0, tol=1e-7)
    assert abs(result.value - value) <= result.error <= 1e-7
    assert closed_form(model, cb.ZeroCouponBond(), 10.0)[0] == pytest.approx(value, abs=1e-12)


def test_second_order_beyond_the_splitting_bound():
    model, bond = cb.CIR(0.3, 0.1, 0.4, 2.0), cb.ZeroCouponBond()
    exact = closed_form(model, bond, 1.0)[0]
    values = [cb.expectation(model, bond, 1.0, steps=k, method=cb.Recombination()) for k in (8, 16)]
    assert np.log2((values[0].value - exact) / (values[1].value - exact)) == pytest.approx(
        2, abs=0.1
    )
    sampled = cb.expectation(model, bond, 1.0, steps=32, method=cb.Sobol(2**16))
    assert abs(sampled.value - exact) < 4 * sampled.stderr + 1e-4


@pytest.mark.slow
def test_sampling_follows_the_matched_tree():
    model, bond = cb.CIR(0.3, 0.1, 0.4, 2.0), cb.ZeroCouponBond()
    exact = cb.expectation(model, bond, 1.0, steps=6).value
    sampled = cb.expectation(
        model, bond, 1.0, steps=6, method=cb.TreeSampling(2**19, sampler="tbba")
    )
    assert abs(sampled.value - exact) < 4 * sampled.stderr < 1e-3


def test_heston_with_a_wild_variance():
    result = cb.price(cb.Heston(1.0, 0.04, 1.0, 0.04, 2.0, -0.7), cb.Call(1.0), 0.08)
    assert abs(result.value - 0.0167835680) <= result.error  # by Fourier inversion


def test_heston_from_zero_variance():
    model = cb.Heston(1.0, 0.0, 2.0, 0.04, 0.7, -0.5)
    result = cb.price(model, cb.Call(1.0), 0.5)
    assert abs(result.value - closed_form(model, cb.Call(1.0), 0.5)[0]) <= result.error


def test_far_from_the_money_for_a_day():
    model = cb.Heston(100.0, 0.007, 0.8, 0.007, 0.1, -0.2)
    assert 0 <= cb.price(model, cb.Call(200.0), 1 / 365).value < 1e-12
    assert cb.price(model, cb.Put(200.0), 1 / 365).value == pytest.approx(100, abs=1e-8)


def test_heston_without_xi_is_black_scholes():
    sigma = np.sqrt(0.04 + 0.05 * -np.expm1(-2.0) / 2)
    result = cb.price(cb.Heston(1.0, 0.09, 2.0, 0.04, 0.0, -0.5), cb.Call(1.0), 1.0, tol=1e-7)
    assert abs(result.value - (2 * norm.cdf(sigma / 2) - 1)) <= result.error


def test_the_absorbed_spot_is_a_martingale():
    model = cb.SABR(0.05, 0.4, 0.6, 0.6, -0.3)
    leaves = cb.tree(model, 1.0, steps=3)
    assert leaves.states[:, 0].min() == 0
    mean = cb.expectation(
        model, cb.Call(-1.0), 1.0, steps=24, smooth=True, method=cb.Recombination(1e-2)
    )
    assert (mean.value - 1) / 0.05 == pytest.approx(1, abs=1e-4)


def test_no_volvol_is_cev_and_a_shift_only_shifts():
    spot, strike, vol, beta, maturity = 0.5, 0.55, 0.4, 0.5, 2.0
    exact = schroder(spot, strike, beta, vol**2 * maturity)
    model = cb.SABR(spot - 0.6, vol, beta, 0.0, 0.0, shift=0.6)
    result = cb.price(model, cb.Call(strike - 0.6), maturity, tol=1e-5)
    assert abs(result.value - exact) <= result.error


def test_normal_sabr_has_no_boundary():
    result = cb.price(cb.SABR(-0.01, 0.02, 0.0, 0.0, 0.0), cb.Call(0.0), 1.0, tol=1e-8)
    assert result.value == pytest.approx(0.02 * norm.pdf(0.5) - 0.01 * norm.sf(0.5), abs=1e-8)


def test_a_wild_lognormal_volatility_keeps_parity():
    model = cb.SABR(1.0, 0.2, 1.0, 1.0, -0.75)
    call, put = (cb.price(model, p(1.0), 2.0, tol=2e-5) for p in (cb.Call, cb.Put))
    assert abs(call.value - put.value) <= call.error + put.error


def test_heavy_tails_do_not_swell_the_tree():
    model, method = cb.SABR(0.07, 0.4, 0.5, 0.8, 0.0), cb.Recombination(0.1)
    result = cb.expectation(model, cb.Call(0.07), 10.0, steps=16, smooth=True, method=method)
    assert max(level.points for level in result.levels) < 5000


def sized(low, high):
    return st.floats(low, high) | st.just(float(low))


rho = st.floats(-0.95, 0.95)
MODELS = {
    "Heston": st.builds(
        cb.Heston, st.just(1.0), sized(0, 0.5), sized(0, 8), sized(0, 0.5), sized(0, 2.5), rho
    ),
    "SABR": st.builds(
        cb.SABR, st.just(1.0), st.floats(0.05, 1), sized(0, 1), sized(0, 1), st.floats(-0.95, 0)
    ),
}


@pytest.mark.parametrize("kind", MODELS)
@settings(max_examples=8)
@given(data=st.data(), maturity=st.floats(0.01, 3))
@pytest.mark.slow
def test_no_arbitrage_over_the_whole_range(kind, data, maturity):
    model, strikes = data.draw(MODELS[kind]), np.array([0.6, 0.8, 1.0, 1.2, 1.4])
    call, put = (cb.price(model, p(strikes), maturity, tol=1e-3) for p in (cb.Call, cb.Put))
    assert call.converged and put.converged
    assert (np.abs(call.value - put.value - (1 - strikes)) <= call.error + put.error + 1e-9).all()
    assert (call.value >= np.maximum(1 - strikes, 0) - call.error - 1e-9).all()
    assert (call.value <= 1 + call.error).all() or model.floor() < 0
    assert (np.diff(call.value, 2) >= -4 * call.error.max() - 1e-9).all()
