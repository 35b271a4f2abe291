"""The graph of a function, against JAX's own values and against dense samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cubature._graph import search
from cubature._graph.expression import Roughness, parameter
from cubature._graph.graph import Landscape
from cubature._graph.peaks import thin_peaks

TABLE = np.array([0.3, -1.0, 2.0, 0.5])
UNARY = [
    *(jnp.sin, jnp.cos, jnp.tanh, jnp.abs, jnp.floor, jnp.sign, jnp.arctan, jnp.square),
    *(jax.nn.softplus, jax.nn.sigmoid, jax.lax.erf, jnp.cumsum, jnp.flip, jnp.round),
    lambda x: jnp.exp(-(x**2)),
    lambda x: jnp.log(1 + x**2),
    lambda x: jnp.abs(x) ** 0.7,
    lambda x: x**3,
    lambda x: jnp.roll(x, 1),
    lambda x: x.at[1].set(x[0]),
    lambda x: x.max() - x,
    lambda x: x * x.sum(),
    lambda x: jnp.outer(x, TABLE[:3]) @ x,
    lambda x: jnp.clip(x, -0.5, 1),
    lambda x: jnp.interp(x, np.arange(4.0) - 1.5, TABLE),
    lambda x: x % 0.7,
    lambda x: x.at[np.array([0, 2, 0])].add(x**2).at[1].add(1),
    lambda x: sum(jax.lax.scan(lambda c, a: (c * x + a, c[0]), x, x[::-1], reverse=True)),
    lambda x: jax.lax.cond(x[0] > 0, lambda: x**2, lambda: -x),
    lambda x: jnp.asarray(TABLE)[jnp.searchsorted(np.arange(3.0), jnp.round(x))],
    lambda x: 1.0 * jnp.searchsorted(np.arange(3.0), jnp.round(x), side="right"),
    lambda x: jnp.outer(TABLE, x)[x[0].astype(int)],
    lambda x: jnp.outer(TABLE, TABLE)[x.astype(int), (2 * x).astype(int)],
    lambda x: jnp.interp(x, np.arange(3.0) - 1, jnp.sin(x)),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum),
    lambda a, b: a / (1.5 + jnp.sin(b)),
    lambda a, b: jnp.where((a > b) | (a < -1), a, 2 * b),
]


def random_function(rng, depth):
    if depth == 0:
        shift = rng.normal(size=3)
        return lambda p, x: p * x + shift
    first = random_function(rng, depth - 1)
    if rng.random() < 0.6:
        unary = UNARY[rng.integers(len(UNARY))]
        return lambda p, x: unary(first(p, x))
    second = random_function(rng, depth - 1)
    binary = BINARY[rng.integers(len(BINARY))]
    return lambda p, x: binary(first(p, x), second(p, x))


@pytest.mark.parametrize("seed", range(len(UNARY)))
def test_values_are_those_of_jax_and_lie_within_the_bounds(x64, seed):
    rng = np.random.default_rng(seed)
    inner = random_function(rng, 2)

    def function(p, x):
        return UNARY[seed](inner(p, x))

    graph = Landscape.of(function, 0.75, range(3))
    low = rng.normal(size=(20, 3))
    high = low + 10 ** rng.uniform(-3, 0.5, (20, 3))
    points = low + rng.random((50, 20, 3)) * (high - low)
    true = np.asarray(jax.vmap(jax.vmap(lambda x: function(0.75, x)))(points))
    np.testing.assert_allclose(graph.values(points), true, rtol=1e-11, atol=1e-12)
    entries = list(graph.graph.entries[0])
    np.testing.assert_allclose(graph.values(points, entries), true, rtol=1e-11, atol=1e-12)

    (found,) = graph.bounds(low, high, axes=[0]).of(graph.graph.outputs)
    slack = 1e-10 * (1 + np.abs(true).max())
    assert np.all((found.value.low - slack <= true) & (true <= found.value.high + slack))


def test_dependence_is_read_entry_by_entry_whatever_the_numbers(x64):
    def function(a, x):
        return jnp.array([a * jnp.cos(x[0]), 1.0 * (x > 0)[::-1][0], 0 * x[1]])

    entries = Landscape.of(function, 0.0, range(3)).graph.entries[0]
    assert [entry.reads for entry in entries] == [{0}, {2}, set()]


def test_only_the_same_expression_cancels():
    a = parameter(0)
    b = parameter(1)
    root = (-(a * a) + 1) ** 0.5
    assert ((a + b) * (a - b) - a * a + b * b).number == 0
    assert ((b * root) * root + b * a * a - b).number == 0
    assert ((a * a) ** 0.5 - a).number is None and ((a * a) ** 0.5 + a).number is None
    assert (a * (1 + 1e-15) - a).number is None


@pytest.mark.parametrize(
    ("function", "roughness"),
    [
        (lambda k, x: jnp.where(x > k, x - k, 0), Roughness.KINK),
        (lambda k, x: (x > k) * (x - k), Roughness.KINK),
        (lambda k, x: jnp.where(x > k, x - k + 1e-12, 0), Roughness.JUMP),
        (lambda k, x: jnp.interp(x, np.arange(4.0), TABLE), Roughness.KINK),
        (lambda k, x: jnp.interp(x, np.arange(4.0), TABLE, left=0), Roughness.JUMP),
    ],
)
def test_a_jump_whose_sides_agree_is_a_kink(x64, function, roughness):
    assert Landscape.of(function, 1.0, [0]).graph.roughness == roughness


def test_both_ends_of_a_sliver_are_found(x64):
    sliver = Landscape.of(lambda _, x: (x[0] - 0.3) ** 2 < 1e-20, (), [0])
    found = search.flips(sliver, sliver.graph.outputs, np.zeros(1), 0, np.array([-5.0, 5.0]), 10)
    assert found == pytest.approx([0.3 - 1e-10, 0.3 + 1e-10], abs=1e-15)


def bump(given, x):
    centre, width = given
    return jnp.sin(x[0]) + jnp.exp(-((x - centre) ** 2).sum() / (2 * width**2))


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_a_bump_is_found_anywhere_and_measured(x64, size, width):
    centre = np.random.default_rng(size).uniform(-3, 3, size)
    edges = dict.fromkeys(range(size), np.array([-6.0, 6.0]))
    function = Landscape.of(bump, (centre, width), range(size))
    found = thin_peaks(function, np.zeros(size), edges, dict.fromkeys(range(size), 0.25))
    assert {peak.axis for peak in found} == set(range(size))
    for peak in found:
        assert peak.place[peak.axis] == pytest.approx(centre[peak.axis], abs=width / 10)
        assert peak.width == pytest.approx(2.355 * width, rel=0.3)
    assert max(peak.top - peak.foot for peak in found) == pytest.approx(1, abs=0.3)


def test_no_bump_on_a_line_is_lost_to_rounding(x64):
    rng = np.random.default_rng(0)
    edges = {0: np.array([-6.0, 6.0])}
    for centre, width in zip(rng.uniform(-4, 4, 60), 10 ** rng.uniform(-9, -2, 60), strict=True):
        function = Landscape.of(bump, (np.array([centre]), width), [0])
        peak = thin_peaks(function, np.zeros(1), edges, {0: 0.25})[0]
        assert peak.place[0] == pytest.approx(centre, abs=width / 10)


def test_an_ordinary_function_has_no_thin_peak(x64):
    function = Landscape.of(bump, (np.ones(2), 1.0), range(2))
    edges = dict.fromkeys(range(2), np.array([-6.0, 6.0]))
    assert not thin_peaks(function, np.zeros(2), edges, dict.fromkeys(range(2), 0.25))
