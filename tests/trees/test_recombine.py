from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trees

KINDS = ("plain", "duplicates", "flat", "line", "zeros", "wild weights", "one point")


def moments(x, w, degree):
    powers = [p for p in product(range(degree + 1), repeat=x.shape[1]) if sum(p) <= degree]
    return np.array([w @ np.prod(x**p, axis=1) for p in powers])


def cloud(kind, size, dim, rng):
    x, w = rng.uniform(-1, 1, (size, dim)), rng.random(size)
    if kind == "duplicates":
        x = x[rng.integers(0, min(size, 5), size)]
    elif kind == "flat":
        x[:, 0] = 0.25
    elif kind == "line":
        x = x[:, :1] * rng.uniform(-1, 1, dim)
    elif kind == "zeros":
        w[1:] *= rng.random(size - 1) < 0.3
    elif kind == "wild weights":
        w = 10.0 ** rng.uniform(-300, 0, size)
    elif kind == "one point":
        x[:] = x[0]
    return x, w / w.sum()


@pytest.mark.parametrize("kind", KINDS)
@given(
    size=st.integers(1, 3000),
    shape=st.sampled_from([(1, 5), (2, 2), (5, 1), (2, 5)]),
    seed=st.integers(0, 2**32),
)
def test_moments_are_kept_by_few_positive_weights(kind, size, shape, seed):
    dim, degree = shape
    x, w = cloud(kind, size, dim, np.random.default_rng(seed))
    index, new = trees.recombine(x, w, degree)
    before = moments(x, w, degree)
    assert len(set(index)) == len(index) <= len(before)
    assert (new > 0).all()
    assert (w[index] > 0).all()
    np.testing.assert_allclose(moments(x[index], new, degree), before, rtol=0, atol=1e-12)


def test_weights_are_equal_by_default():
    x = np.random.default_rng(0).random((500, 3))
    index, new = trees.recombine(x)
    assert new.sum() == pytest.approx(1, rel=1e-14)
    np.testing.assert_allclose(new @ x[index], x.mean(axis=0), rtol=1e-13)


@pytest.mark.parametrize("size", [40, 5000])
@pytest.mark.parametrize("offset", [0, 100])
def test_data_of_lower_rank_keeps_rank_plus_one_points(size, offset):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((size, 30)) @ rng.standard_normal((30, 50)) + offset
    index, new = trees.recombine(x)
    assert len(index) <= 31
    np.testing.assert_allclose(new @ x[index], x.mean(axis=0), rtol=1e-13, atol=1e-12)


def test_a_circle_has_fewer_independent_moments():
    angle = np.random.default_rng(0).uniform(0, 7, 2000)
    x, w = np.column_stack([np.cos(angle), np.sin(angle)]), np.full(2000, 5e-4)
    index, new = trees.recombine(x, w, degree=4)
    assert len(index) <= 9  # the trigonometric polynomials of degree 4
    np.testing.assert_allclose(moments(x[index], new, 4), moments(x, w, 4), atol=1e-13)


def test_own_functions_of_very_different_sizes():
    x = np.random.default_rng(0).random((5000, 1))

    def functions(x):
        return np.hstack([1e-40 * np.sin(x), np.exp(x), 1e40 * np.sqrt(x), x > 0.5, 2 * np.exp(x)])

    index, new = trees.recombine(x, np.ones(5000), functions=functions)
    assert len(index) <= 6
    assert new.sum() == pytest.approx(5000, rel=1e-13)
    np.testing.assert_allclose(new @ functions(x[index]), functions(x).sum(axis=0), rtol=1e-12)


@pytest.mark.parametrize(
    ("points", "weights", "degree", "message"),
    [
        ([[0.0], [1.0]], [1.0], 1, "points has shape"),
        ([[0.0], [1.0]], [1.0, -1.0], 1, r"weights\[1\] is -1"),
        ([[0.0], [1.0]], [0.0, 0.0], 1, "not all zero"),
        ([[0.0], [1.0], [np.nan]], [1.0, 1.0, 1.0], 1, r"points\[2, 0\] is nan"),
        ([[0.0], [1.0]], [1.0, 1.0], -1, "degree is -1"),
        (np.ones((9000, 8)), np.ones(9000), 7, "6,435 moments"),
    ],
)
def test_bad_input(points, weights, degree, message):
    with pytest.raises(ValueError, match=message):
        trees.recombine(points, weights, degree)


def test_every_patch_keeps_its_own_moments():
    rng = np.random.default_rng(1)
    x, w = rng.standard_normal((2, 20000)), rng.random(20000) / 1e4
    out = trees.recombine_patches(x, w, scaled=x, mass=w, degree=5, tolerance=1e-2)
    assert 10 < out.count < 200
    for patch in range(out.count):
        full, kept = out.label == patch, out.label[out.kept] == patch
        reduced = moments(x.T[out.kept[kept]], out.weights[kept], 5)
        np.testing.assert_allclose(reduced, moments(x.T[full], w[full], 5), atol=1e-12)
