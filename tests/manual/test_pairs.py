"""A number for every pair among kind of model, payoff, method and call, against a second method.

In all five models the spot is the same geometric Brownian motion, so one reference serves them.
"""

from functools import cache, partial
from itertools import combinations, product

import jax.numpy as jnp
import numpy as np
import pytest

import cubature as cb

RATE, SIGMA = 0.04, 0.25
# Relative. Four of Euler's steps, which are of first order, miss by several times this.
SAME = 1e-3


class Subclass(cb.AbstractModel):
    spot: float
    sigma: float
    rate: float

    def start(self):
        return jnp.array([self.spot])

    def drift(self, t, x):
        return self.rate * x

    def diffusion(self, t, x):
        return self.sigma * x[:, None]


def typed(*lines, **start):
    return cb.SDE.from_text(lines, start, {"r": RATE, "s": SIGMA}, rate=RATE)


MODELS = {
    "built in": lambda: cb.BlackScholes(1.0, SIGMA, RATE),
    "one dimension": lambda: typed("dS = r*S*dt + s*S*dW", S=1),
    # The second coordinate turns the spot's noise, so the fields do not commute.
    "two dimensions": lambda: typed(
        "dS = r*S*dt + s*S*cos(Y)*dW1 + s*S*sin(Y)*dW2", "dY = -Y*dt + 0.3*dW2", S=1, Y=0.2
    ),
    "CEV": lambda: cb.CEV(1.0, SIGMA, 1.0, RATE),
    "subclass": lambda: Subclass(1.0, SIGMA, RATE),
}
PAYOFFS = {
    "call": cb.Call(1.0),
    "function": lambda x: jnp.abs(x[0] ** 2 - 1.1),
    "average": cb.AsianCall(1.0),
    "barrier": cb.Barrier(cb.Call(1.0), lower=0.8),
    "exercise": cb.Bermudan(cb.Put(1.05), 2),
    "cost": cb.Running(cb.Call(1.0), lambda t, x: t * x[0] ** 2),
}
METHODS = {
    "tree": cb.Tree(5),
    "lattice": cb.Lattice(),
    "recombination": cb.Recombination(1e-2),
    "Sobol": cb.Sobol(2**14),
    "Monte Carlo": cb.MonteCarlo(2**16),
    "sampled tree": cb.TreeSampling(2**14, points=5, sampler="sobol"),
}
# A step of this motion is exact, but these are summed by the trapezoidal rule. Their reference
# takes as many steps as the case does, so that the bias drops out. The others' is the limit.
BIASED = "average", "cost"
CALLS = "expectation", "price", "greeks"


def covering():
    """Few cases that hold every pair between them. Samplers cannot exercise."""
    cases = [
        case
        for case in product(MODELS, PAYOFFS, METHODS, CALLS)
        if case[1] != "exercise" or not hasattr(METHODS[case[2]], "samples")
    ]
    left = {pair for case in cases for pair in combinations(case, 2)}
    while left:
        case = max(cases, key=lambda case: len(left.intersection(combinations(case, 2))))
        left.difference_update(combinations(case, 2))
        yield case


@cache
def limit(payoff, maturity=1.0):
    return cb.price(MODELS["built in"](), PAYOFFS[payoff], maturity, tol=1e-6).value


@cache
def stepped(payoff, steps, method, maturity=1.0):
    given = MODELS["built in"](), PAYOFFS[payoff], maturity
    found = cb.expectation(*given, steps=steps, method=method, smooth=True)
    return found.value * np.exp(-RATE * maturity)


def reference(payoff, steps, method, maturity=1.0):
    if payoff not in BIASED:
        return limit(payoff, maturity)
    second = cb.Recombination() if method == "lattice" else cb.Lattice()
    return stepped(payoff, steps, second, maturity)


@pytest.mark.slow
@pytest.mark.parametrize("payoff", BIASED)
def test_the_bias_that_a_reference_shares_is_of_second_order(payoff):
    coarse, fine = (stepped(payoff, steps, cb.Lattice()) - limit(payoff) for steps in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_a_scheme_of_first_order_would_be_seen():
    given = MODELS["built in"](), PAYOFFS["function"], 1.0
    found = cb.expectation(*given, steps=4, scheme=cb.Euler(), method=cb.Tree(5), smooth=True)
    assert abs(found.value * np.exp(-RATE) / limit("function") - 1) > 2 * SAME


def allowed(payoff, method):
    """The relative error of a method beyond its noise."""
    few_nodes = method in ("tree", "sampled tree", "recombination")
    # Smoothing the last step leaves these a kink, which five nodes integrate to about 1%.
    kinked = payoff in ("average", "barrier", "exercise")
    return 1e-2 if few_nodes and kinked else SAME


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize(("model", "payoff", "method", "call"), list(covering()))
def test_each_pair_gives_the_number_of_a_second_method(model, payoff, method, call):
    steps = 2 if (model, method) == ("two dimensions", "tree") else 4
    second = partial(reference, payoff, steps, method)
    given = MODELS[model](), PAYOFFS[payoff], 1.0
    named = {"steps": steps, "method": METHODS[method]}
    share = allowed(payoff, method)
    discount = 1.0
    if call == "expectation":
        found = cb.expectation(*given, **named, smooth=True)
        discount = np.exp(-RATE)
    elif call == "price":
        found = cb.price(*given, **named, tol=1e-2)
    else:
        greeks = cb.greeks(*given, **named, tol=1e-2, wrt=["maturity"])
        theta = (second(1.05) - second(0.95)) / 0.1
        # A bias of order h^2 at a fixed K goes as the cube of the maturity.
        doubt = 3 * share * abs(theta) + 4 * greeks.stderr["maturity"]
        if payoff == "barrier" and share > SAME:
            # A rule's few nodes fall on one side of it or the other, which the error must show.
            doubt = max(doubt, greeks.error["maturity"])
        assert greeks["maturity"] == pytest.approx(theta, abs=doubt)
        found = greeks.result
    doubt = share * second() + 4 * found.stderr
    assert discount * found.value == pytest.approx(second(), abs=doubt)
