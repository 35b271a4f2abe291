import pytest

import cubature as cb
from papers import many_states


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Lifted Heston, 3 states", "A ring, 5 states"])
def test_reported_errors_hold_on_equations_with_many_states(name):
    runs = [many_states.run(name, seed) for seed in (1000, 1001)]
    assert all(result.converged and ratio < 1.5 for ratio, result in runs)


@pytest.mark.slow
def test_three_states_go_to_sobol_points_where_those_cost_less():
    text = [
        "dx = 10*(y - x)*dt + 0.1*x*dW",
        "dy = (x*(2.33 - z) - y)*dt + 0.1*y*dW",
        "dz = (x*y - 26*z)*dt + 0.1*z*dW",
    ]
    result = cb.price(cb.SDE.from_text(text, {"x": 1, "y": 0, "z": 0}), lambda x: x[2], 1.0)
    assert isinstance(result.method, cb.Sobol)
    assert result.converged
    assert abs(result.value - 0.00900763) <= result.error <= 1e-4
