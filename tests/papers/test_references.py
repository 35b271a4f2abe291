import numpy as np
import pytest

from papers import error_bars, references

FEW = """heston_broadie_kaya_1_call_K100 heston_benchop_slv_call_K100
bs_longstaff_schwartz_S36_vol0.2_T1 sabr_benchop_slv_I_K0.5 sabr_lewis2016_T0.25_K1000
bs_asian_linetsky_2 bs_basket_krekel_K100 cir_alfonsi_B_bond"""


@pytest.mark.parametrize("name", FEW.split())
def test_published_values(name):
    outcome = references.run(next(case for case in references.CASES if case["id"] == name))
    assert outcome.converged
    assert abs(outcome.error) <= outcome.allowed


def test_reported_errors_hold_the_true_ones():
    ratios = np.array([error_bars.run(seed)[0] for seed in range(100, 120)])
    assert np.mean(ratios <= 1) >= 0.95
    assert ratios.max() <= 5
