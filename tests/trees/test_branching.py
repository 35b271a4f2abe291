import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import trees
from trees import Particles, Stream, Walk, descend

COUNTING = trees.Branching([np.array([0.7, 0.3])], lambda level, x, choice: (x + choice, 1.0))


def test_a_binomial_tree_without_any_sde():
    tree = trees.grow(COUNTING, [0.0], depth=6)
    law = np.bincount(tree.states[:, 0].astype(int), tree.weights)
    np.testing.assert_allclose(law, binom.pmf(np.arange(7), 6, 0.3), rtol=1e-13)
    assert tree.expectation(lambda x: x[0]) == pytest.approx(1.8)
    assert tree.to_networkx().number_of_nodes() == 2**7 - 1
    with pytest.raises(IndexError, match="levels 0 to 6"):
        tree.level(7)


def test_an_oversized_tree_is_refused():
    with pytest.raises(ValueError, match=r"2\^40 leaves"):
        trees.grow(COUNTING, [0.0], depth=40)


@pytest.mark.parametrize("nodes", [24, 200])
def test_chunks_visit_every_leaf_once(x64, nodes):
    digits = trees.Branching([np.full(3, 1 / 3)], lambda level, x, choice: (3 * x + choice, 1.0))
    walk = Walk.plan(3, 5, nodes)
    chunk = jax.jit(lambda i: walk.chunk(digits, jnp.zeros((1, 1)), i))
    parts = [chunk(i) for i in range(walk.chunks)]
    assert sorted(np.concatenate([x[0][w > 0] for x, w in parts])) == list(range(3**5))


def test_one_program_walks_every_deeper_level(x64):
    digits = trees.Branching([np.full(3, 1 / 3)], lambda level, x, choice: (3 * x + choice, 1.0))
    walk = Walk(branches=3, depth=1, shared=1, stems=32)
    chunk = jax.jit(lambda deeper: walk.chunk(digits, jnp.zeros((1, 1)), 0, deeper))
    for deeper in range(4):
        x, weight = chunk(deeper)
        assert sorted(x[0][weight > 0]) == list(range(3 ** (1 + deeper)))


def test_the_branching_algorithm_rounds_every_due_without_bias(x64):
    factors = [np.array([0.5, 0.3, 0.2])]
    digits = trees.Branching(factors, lambda level, x, choice: (3 * x + choice, 1.0))
    particles = 37

    def counts(seed):
        x = jnp.zeros((1, particles))
        source = Particles.at_root(Stream.of(seed), particles, jnp.arange(particles))
        for level in range(3):
            x, _, source = descend(digits, level, x, source)
        return jnp.bincount(x[0].astype(int), length=27)

    got = np.asarray(jax.jit(jax.vmap(counts))(jnp.arange(4000)))
    due = particles * np.einsum("i,j,k->ijk", *factors * 3).ravel()
    assert ((got == np.floor(due)) | (got == np.ceil(due))).all()
    np.testing.assert_allclose(got.mean(axis=0), due, atol=0.03)


def test_a_stream_is_jaxs_default_whatever_the_settings(x64):
    key = jax.random.fold_in(jax.random.key(2**40 + 5), 3)
    wide, uniform = jax.random.bits(key, (2, 4), jnp.uint64), jax.random.uniform(key)
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        stream = Stream.of(2**40 + 5).child(3)
        assert stream.uniform() == uniform
        np.testing.assert_array_equal(stream.bits(2, 8), np.hstack([wide >> 32, wide % 2**32]))
