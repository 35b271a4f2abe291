from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc, t

import cubature as cb
from cubature._methods.paths.whole import bridge
from cubature._methods.sampling import draws
from cubature._problem.grid import Grid
from cubature._studies.closed_forms import closed_form

BS = cb.BlackScholes(1.0, 0.3)
EXACT = closed_form(BS, cb.Call(1.05), 1.0)[0]


def test_the_points_are_scipys(x64):
    directions, shift = draws.scrambles(7, 2, seed=5)
    ours = np.hstack([draws.sobol(directions[1], shift[1], jnp.array(i), 128) for i in (0, 128)])
    theirs = qmc.Sobol(7, bits=32, rng=np.random.default_rng(5).spawn(2)[1]).random(256) * 2**32
    assert sorted(map(tuple, ours.T.tolist())) == sorted(map(tuple, theirs.tolist()))


def test_normals_are_finite_and_accurate_to_the_last_integer(x64):
    low = np.unique(np.geomspace(1, 2**31, 5000).astype(np.uint32)) - 1
    expected = ndtri((low + 0.5) / 2**32)
    np.testing.assert_allclose(draws.normal(jnp.array(low)), expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(draws.normal(jnp.array(~low)), -expected, rtol=0, atol=1e-10)


def test_the_bridge_is_orthogonal_and_sets_the_end_first():
    grid = Grid(cb.kusuoka_grid(1.0, 7), np.zeros((7, 1)))
    sources, weights = bridge(SimpleNamespace(smooth=False), grid, room=7)
    lengths, matrix = np.diff(grid.fractions), (np.eye(7)[sources] * weights[..., None]).sum(axis=1)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(7), atol=1e-14)
    np.testing.assert_allclose(np.sqrt(lengths) @ matrix, np.eye(7)[0], atol=1e-14)


@pytest.mark.parametrize(
    ("name", "steps", "value", "known_to"),
    [  # from an independent implementation, with Gaussian increments
        ("sabr", 2, 0.0938647, 1e-7),
        ("sabr", 4, 0.09396711, 1e-8),
        ("generalized", 4, 0.17656728, 1e-8),
        ("basket", 4, 0.048713, 4e-6),
    ],
)
def test_sobol_values(paper, name, steps, value, known_to):
    payoff = cb.BasketCall(1.05) if name == "basket" else paper.call
    result = cb.expectation(getattr(paper, name), payoff, 1.0, steps=steps, method=cb.Sobol(2**21))
    assert abs(result.value - value) < 3.5 * result.stderr + known_to
    assert result.stderr < 1e-5


@pytest.mark.parametrize(
    ("make", "freedom"),
    [
        (lambda seed: cb.Sobol(2048, seed=seed), 7),
        (lambda seed: cb.MonteCarlo(5001, seed=seed), 5000),
        (lambda seed: cb.TreeSampling(5001, seed=seed), 5000),
        (lambda seed: cb.TreeSampling(2048, sampler="sobol", seed=seed), 7),
        (lambda seed: cb.TreeSampling(1003, sampler="tbba", seed=seed), 7),
    ],
)
@pytest.mark.slow
def test_error_bars_cover_as_often_as_they_claim(make, freedom):
    steps = 7 if freedom == 7 else 2  # independent paths gain no structure from more

    def run(method):
        return cb.expectation(BS, cb.Call(1.05), 1.0, steps=steps, method=method)

    truth = run(cb.Tree()).value if isinstance(make(0), cb.TreeSampling) else EXACT
    results = [run(make(seed)) for seed in range(200)]
    scores = np.array([abs(r.value - truth) / r.stderr for r in results])
    assert 0.90 <= np.mean(scores < t.ppf(0.975, freedom)) <= 0.99
    assert 0.40 <= np.mean(scores < t.ppf(0.75, freedom)) <= 0.60
    assert run(make(0)).value == results[0].value


def test_time_reversal_keeps_the_mean_and_cancels_noise(paper):
    plain, both = (
        cb.expectation(
            paper.basket,
            cb.BasketCall(1.05),
            1.0,
            steps=4,
            method=cb.Sobol(samples, replicates=32, time_reversal=reversal),
        )
        for samples, reversal in ((2**20, False), (2**19, True))
    )
    assert plain.paths == both.paths
    assert abs(both.value - 0.048713) < 3 * both.stderr + 4e-6  # as in test_sobol_values
    assert both.stderr < 0.8 * plain.stderr


def test_a_reversed_path_ends_at_the_same_place():
    def run(payoff, reversal):
        method = cb.Sobol(4, replicates=2, time_reversal=reversal)
        return cb.expectation(BS, payoff, 1.0, steps=3, method=method).value

    both = cb.PathPayoff(lambda x, a: jnp.array([x[0], a]), integrand=lambda x: x[0])
    change = run(both, True) - run(both, False)
    assert abs(change[0]) < 1e-14
    assert abs(change[1]) > 1e-4


def test_time_reversal_is_checked_and_shown():
    assert repr(cb.Sobol(16)).startswith("Sobol(samples=16, replicates=8, seed=0, time_reversal=F")
    assert "time_reversal=True" in repr(cb.Sobol(16, time_reversal=True))
    with pytest.raises((TypeError, ValueError), match="time_reversal is 'yes'"):
        cb.Sobol(16, time_reversal="yes")


def test_price_goes_on_with_its_points_as_if_it_had_run_them_all():
    model, payoff = cb.BlackScholes(np.ones(4), 0.3), lambda x: jnp.maximum(x.max() - 1.0, 0)
    found = cb.price(model, payoff, 1.0, tol=1e-5)
    # One trial of turned points comes on top.
    assert found.paths - 2**16 == found.method.samples > 2**16
    once = found.method._independent(found.steps)
    again = cb.expectation(model, payoff, 1.0, steps=found.steps, method=once, smooth=found.smooth)
    np.testing.assert_allclose([found.value, found.stderr], [again.value, again.stderr], rtol=1e-8)
