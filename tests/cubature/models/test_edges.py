"""The ends of the parameters' ranges."""

import numpy as np
import pytest

import cubature as cb


def test_maturity_zero_gives_the_payoff(paper):
    found = cb.greeks(paper.heston, cb.Call(0.75), 0.0)
    assert (found.price, found.delta, found.gamma, found.vega) == (0.25, 1, 0, 0)
    assert cb.price(paper.sabr, cb.Put([0.5, 1.5]), 0).value.tolist() == [0, 0.5]
    assert cb.expectation(paper.sabr, cb.AsianCall(0.75), 0, steps=3).value == 0.25


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_a_singular_correlation(sign):
    """One normal drives both assets, so the price is an integral over it."""
    spots, sigma, z = np.array([109.998, 100]), np.array([0.1, 0.15]), np.linspace(-9, 9, 200_001)
    ends = spots * np.exp(np.outer(z, sigma * [1, sign]) - sigma**2 / 2)
    weights = np.exp(-(z**2) / 2)
    true = np.exp(-0.05) * np.average(np.maximum(ends @ [1, -1] - 5, 0), weights=weights)
    model = cb.BlackScholes(spots, sigma, 0.05, 0.05, correlation=sign)
    result = cb.price(model, cb.BasketCall(5, [1, -1]), 1.0)
    assert result.converged and abs(result.value - true) <= result.error + 1e-8


@pytest.mark.parametrize("rho", [-1.0, 1.0])
@pytest.mark.slow
def test_full_correlation_is_the_limit(paper, rho):
    for build in (
        lambda rho: cb.Heston(1.0, 0.09, 2.0, 0.09, 0.3, rho),
        lambda rho: cb.SABR(1.0, 0.3, 0.9, 0.4, rho),
    ):
        edge, near = (cb.price(build(rho * k), paper.call, 1.0) for k in (1, 1 - 1e-6))
        assert edge.converged and abs(edge.value - near.value) <= edge.error


def test_lyons_victoir_where_the_variance_flow_would_turn_negative():
    model, scheme = cb.Heston(1.0, 0.04, 1.5, 0.04, 0.8, -0.7), cb.LyonsVictoir(3)
    found = cb.expectation(
        model, cb.Call(1.0), 1.0, steps=32, scheme=scheme, method=cb.Sobol(2**14)
    )
    # The value is by Fourier inversion. Allow four standard errors, and a bias of first order.
    assert abs(found.value - 0.0622805617) < 4 * found.stderr + 0.02 / 32
