"""Each way to integrate, against the scheme as its paper gives it, written out in NumPy.

The equation is dS = V S dW1, dV = nu V dW2, with independent noises. Its Stratonovich drift is
(-V^2 S / 2, -nu^2 V / 2), and every flow is an exponential.
"""

from functools import cache
from itertools import product

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss

import cubature as cb

NU = 0.6
START = {"S": 1.0, "V": 0.4}
STEPS = 2
PLAIN = cb.NinomiyaVictoir(drift_trick=False)
MODELS = {
    "built in": cb.SABR(*START.values(), 1.0, NU, 0.0),
    "typed in": cb.SDE.from_text(["dS = V S dW1", "dV = nu V dW2"], START, {"nu": NU}, gamma=0),
}
# Beyond 32 bits, so that both words of a seed count.
SEED = 2**40 + 15


def payoff(x):
    return x[1] / (1 + x[0] ** 2)


def drift(s, v, h):
    variance = v**2 * -np.expm1(-(NU**2) * h) / NU**2
    return s * np.exp(-variance / 2), v * np.exp(-(NU**2) * h / 2)


def ninomiya_victoir(s, v, h, w1, w2, coin):
    s, v = drift(s, v, h / 2)
    moved = v * np.exp(NU * w2)
    s = s * np.exp((v if coin else moved) * w1)
    return drift(s, moved, h / 2)


def euler(s, v, h, w1, w2, coin):
    return s * (1 + v * w1), v * (1 + NU * w2)


@cache
def summed(step, points):
    """Over every path of a Gauss-Hermite rule. With twelve points it is the Gaussian mean."""
    nodes, weights = hermegauss(points)
    rule = list(zip(nodes / np.sqrt(STEPS), weights / weights.sum(), strict=True))
    s, v = (np.array([x]) for x in START.values())
    mass = np.ones(1)
    for _ in range(STEPS):
        children = [
            (*step(s, v, 1 / STEPS, w1, w2, coin), mass * p1 * p2 / 2)
            for (w1, p1), (w2, p2), coin in product(rule, rule, (True, False))
        ]
        s, v, mass = (np.concatenate(part) for part in zip(*children, strict=True))
    return mass @ payoff((s, v))


@pytest.mark.parametrize("model", MODELS)
def test_a_tree_of_euler_steps_is_the_sum_over_its_paths(model):
    found = cb.expectation(MODELS[model], payoff, 1.0, steps=STEPS, scheme=cb.Euler())
    assert found.value == pytest.approx(summed(euler, 3), abs=1e-13)


# Runge-Kutta steps solve the built-in model's drift, and every flow of the other one.
@pytest.mark.parametrize(("model", "solver_error"), [("built in", 1e-8), ("typed in", 1e-5)])
def test_so_is_one_of_ninomiya_victoir_steps(model, solver_error):
    found = cb.expectation(MODELS[model], payoff, 1.0, steps=STEPS, scheme=PLAIN)
    assert found.value == pytest.approx(summed(ninomiya_victoir, 3), abs=solver_error)


@pytest.mark.parametrize(
    ("method", "points"),
    [
        (cb.MonteCarlo(2**18, seed=SEED), 12),
        (cb.Sobol(2**16, seed=SEED), 12),
        (cb.Sobol(2**16, seed=SEED, time_reversal=True), 12),
        (cb.TreeSampling(2**18, seed=SEED), 3),
        (cb.TreeSampling(2**16, sampler="sobol", seed=SEED), 3),
        (cb.TreeSampling(2**16, sampler="tbba", seed=SEED), 3),
    ],
    ids=repr,
)
def test_a_sampler_is_within_its_noise_of_that_sum(method, points):
    def run():
        return cb.expectation(
            MODELS["built in"], payoff, 1.0, steps=STEPS, scheme=PLAIN, method=method
        )

    found = run()
    # The noise must be small enough to tell the scheme from Euler's.
    assert 0 < 8 * found.stderr < abs(summed(euler, points) - summed(ninomiya_victoir, points))
    assert found.value == pytest.approx(summed(ninomiya_victoir, points), abs=4 * found.stderr)
    assert run().value == found.value
