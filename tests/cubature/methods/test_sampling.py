from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc, t

import cubature as cb
from cubature._methods.grid import Grid
from cubature._methods.paths import bridge
from cubature._methods.sampling import normals
from cubature._studies.closed_forms import closed_form

BS = cb.BlackScholes(1.0, 0.3)
EXACT = closed_form(BS, cb.Call(1.05), 1.0)[0]


def test_the_points_are_scipys(x64):
    directions, shift = normals.scrambles(7, 2, seed=5)
    ours = np.hstack([normals.sobol(directions[1], shift[1], jnp.array(i), 128) for i in (0, 128)])
    theirs = qmc.Sobol(7, bits=32, rng=np.random.default_rng(5).spawn(2)[1]).random(256) * 2**32
    assert sorted(map(tuple, ours.T.tolist())) == sorted(map(tuple, theirs.tolist()))


def test_normals_are_finite_and_accurate_to_the_last_integer(x64):
    low = np.unique(np.geomspace(1, 2**31, 5000).astype(np.uint32)) - 1
    expected = ndtri((low + 0.5) / 2**32)
    np.testing.assert_allclose(normals.normal(jnp.array(low)), expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(normals.normal(jnp.array(~low)), -expected, rtol=0, atol=1e-10)


def test_the_bridge_is_orthogonal_and_sets_the_end_first():
    grid = Grid(cb.kusuoka_grid(1.0, 7), np.zeros((7, 1)))
    lengths, matrix = np.diff(grid.fractions), bridge(SimpleNamespace(smooth=False), grid)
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
def test_error_bars_cover_as_often_as_they_claim(make, freedom):
    def run(method):
        return cb.expectation(BS, cb.Call(1.05), 1.0, steps=7, method=method)

    truth = run(cb.Tree()).value if isinstance(make(0), cb.TreeSampling) else EXACT
    results = [run(make(seed)) for seed in range(200)]
    scores = np.array([abs(r.value - truth) / r.stderr for r in results])
    assert 0.90 <= np.mean(scores < t.ppf(0.975, freedom)) <= 0.99
    assert 0.40 <= np.mean(scores < t.ppf(0.75, freedom)) <= 0.60
    assert run(make(0)).value == results[0].value
