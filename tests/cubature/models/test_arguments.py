import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubature as cb

BS, CALL = cb.BlackScholes(1.0, 0.2), cb.Call(1.0)
HESTON = cb.Heston(1.0, 0.04, 1.0, 0.04, 2.0, -0.7)
IMPOSSIBLE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


def run(model=BS, payoff=CALL, maturity=1.0, steps=2, **keywords):
    return cb.expectation(model, payoff, maturity, steps=steps, **keywords)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cb.SABR(1, 0.3, 1.5, 0.4, 0), "beta is 1.5; it must be between 0 and 1"),
        (lambda: cb.SABR(1, np.nan, 0.5, 0.4, 0), "vol is nan"),
        (lambda: cb.SABR(-1, 0.3, 0.5, 0.4, 0), "spot is -1.0 and shift is 0"),
        (lambda: cb.Heston(1, 0.04, 1, 0.04, 0.3, -1.2), "rho is -1.2"),
        (lambda: cb.CIR("0.1", 1, 1, 1), "r0 is '0.1'"),
        (lambda: cb.BlackScholes([1, 1], [0.2] * 3), "spot has 2, sigma has 3"),
        (lambda: cb.BlackScholes([1] * 2000, 0.2), "2,000 entries"),
        (lambda: cb.BlackScholes([1, 1], 0.2, correlation=np.eye(3)), r"shape \(3, 3\)"),
        (
            lambda: cb.BlackScholes([1, 1], 0.2, correlation=[[1, 0.2], [0.3, 1]]),
            r"\[0, 1\] = 0.2 but .*\[1, 0\] = 0.3",
        ),
        (
            lambda: cb.BlackScholes([1] * 3, 0.2, correlation=IMPOSSIBLE),
            r"not positive semidefinite.*correlation\[0, 2\] = -0.9",
        ),
        (lambda: cb.Call([1.0, np.inf]), r"strike\[1\] is inf"),
        (lambda: cb.AsianCall(1.0, average="geometrical"), "Did you mean 'geometric'"),
        (lambda: cb.Sobol(1000), "samples=512 or 1024"),
        (lambda: cb.Sobol(1024, replicates=1), "replicates is 1"),
        (lambda: cb.MonteCarlo(10**15), "samples is"),
        (lambda: cb.TreeSampling(1024, sampler="tba"), "Did you mean 'tbba'"),
        (lambda: cb.Tree(points=0), "points is 0"),
        (lambda: cb.Recombination(tolerance=0), "tolerance is 0"),
        (lambda: cb.LyonsVictoir(4), "must be odd"),
        (lambda: run(steps=0), "steps is 0"),
        (lambda: run(steps=2.5), "steps is 2.5"),
        (lambda: run(steps=[0, 0.6, 0.5, 1]), "increase strictly"),
        (lambda: run(steps=[0, 0.5, 2]), "ends at 2.0, but maturity is 1.0"),
        (lambda: run(maturity=-1), "maturity is -1"),
        (lambda: run(method=cb.Tree), "note the brackets"),
        (lambda: run(method=cb.Tree((3, 3))), "one for each of the 1 normals"),
        (lambda: run(payoff=1.05), "payoff is 1.05"),
        (lambda: run(payoff=lambda x: x[3]), "reads entry 3"),
        (lambda: run(payoff=lambda x: max(x[0] - 1, 0)), "jnp.maximum"),
        (lambda: run(payoff=lambda x: jnp.log(x[0] - 1)), "payoff is NaN"),
        (lambda: run(payoff=cb.BasketCall(1.0, [0.5, 0.5])), "model has 1 assets"),
        (lambda: run(payoff=cb.AsianCall(1.0, fixings=12)), "multiple of 12"),
        (lambda: run(payoff=cb.Bermudan(CALL, 2), method=cb.Sobol(1024)), "backward induction"),
        (lambda: run(steps=30000, method=cb.Sobol(1024)), "Sobol dimension 30,000"),
        (lambda: run(steps=25), r"847,288,609,443 leaves.*Recombination.*Sobol.*max_leaves=\.\.\."),
        (lambda: run(steps=5000), r"e\+2385 leaves"),
        (lambda: run(cb.BlackScholes([1] * 9, 0.2), method=cb.Recombination()), "9 dim.*Sobol"),
        (lambda: cb.price(BS, CALL, 1.0, tol=0), "tol is 0"),
        (lambda: cb.greeks(BS, CALL, 1.0, wrt=["sigm"]), "Did you mean 'sigma'"),
        (lambda: cb.compare(BS, cb.Call([1, 2]), 1.0), "one strike at a time"),
        (lambda: jax.grad(lambda s: run(cb.BlackScholes(s, 0.2)).value)(1.0), "jax.enable_x64"),
        (lambda: jax.jit(lambda: run().value)(), "jax.enable_x64"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


def test_the_papers_printed_matrix_is_refused_by_its_entry(paper):
    printed = np.array(paper.basket.correlation)
    printed[5, 0] = -0.642
    with pytest.raises(ValueError, match=r"correlation\[5, 0\] = -0.642"):
        cb.MultiSABR(**{**paper.basket.parameters(), "correlation": printed})


def test_a_plain_call_is_float64_and_leaves_jax_alone():
    assert run().value.dtype == np.float64
    assert jnp.ones(1).dtype == np.float32
