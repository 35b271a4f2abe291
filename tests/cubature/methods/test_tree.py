import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubature as cb


@pytest.mark.parametrize(
    ("name", "steps", "value"),
    [  # from an independent implementation of the paper's formulas
        ("sabr", 1, 0.07476295949806),
        ("sabr", 3, 0.09106017387337),
        ("generalized", 1, 0.15267861234683),
        ("generalized", 3, 0.17712730861347),
    ],
)
def test_exact_values(paper, name, steps, value):
    result = cb.expectation(getattr(paper, name), paper.call, 1.0, steps=steps)
    assert float(result) == pytest.approx(value, abs=1e-12)
    assert (result.stderr, result.paths) == (0, 18**steps)


@pytest.mark.slow
def test_the_graph_sums_to_the_same(paper):
    tree = cb.tree(paper.sabr, 1.0, steps=3)
    graph = tree.to_networkx()
    leaves = [data for node, data in graph.nodes(data=True) if not graph.out_degree(node)]
    total = sum(leaf["weight"] * max(leaf["state"][0] - 1.05, 0) for leaf in leaves)
    assert total == pytest.approx(0.09106017387337, abs=1e-12)
    assert tree.expectation(paper.call) == pytest.approx(total, abs=1e-14)
    assert graph.edges[(0, 0), (1, 0)]["branch"] == "z=(-1.732, -1.732), coin=-1"
    assert tree.plot().get_ylabel() == "spot"


def test_euler_on_an_uneven_grid_against_a_plain_loop():
    times, strikes = cb.kusuoka_grid(2.0, 3), np.array([0.8, 1.1])
    np.testing.assert_allclose(times, [0, 10 / 9, 16 / 9, 2])
    rule, expected = list(zip(*np.polynomial.hermite_e.hermegauss(4), strict=True)), 0.0
    for path in itertools.product(itertools.product(rule, repeat=2), repeat=3):
        x, v, weight = 0.0, 0.04, 1.0
        for h, ((z1, w1), (z2, w2)) in zip(np.diff(times), path, strict=True):
            seen = max(v, 0)
            x += (0.03 - seen / 2) * h + np.sqrt(seen * h) * (-0.6 * z1 + 0.8 * z2)
            v += 1.5 * (0.04 - seen) * h + 0.4 * np.sqrt(seen * h) * z1
            weight *= w1 * w2 / (2 * np.pi)
        expected += weight * np.maximum(strikes - np.exp(x), 0)
    model = cb.Heston(1.0, 0.04, 1.5, 0.04, 0.4, -0.6, rate=0.03)
    result = cb.expectation(
        model, cb.Put(strikes), 2.0, steps=times, scheme=cb.Euler(), method=cb.Tree(4)
    )
    np.testing.assert_allclose(result.value, expected, rtol=1e-12)


def test_new_numbers_compile_nothing(paper, compilations):
    cb.expectation(paper.sabr, paper.call, 1.0, steps=3)
    compilations.clear()
    cb.expectation(cb.SABR(2, 0.5, 0.5, 0.1, 0), cb.Call(2), 3, steps=3)
    assert not compilations


def test_gradients_equal_central_differences(x64):
    def value(p):
        model = cb.Heston(*p[:6])
        return cb.expectation(model, lambda x: jnp.sin(p[7] * x[0]) + x[1], p[6], steps=2).value

    point = np.array([1.0, 0.09, 2.0, 0.09, 0.3, -0.5, 1.0, 0.7])
    differences = [(value(point + e) - value(point - e)) / 2e-5 for e in 1e-5 * np.eye(8)]
    np.testing.assert_allclose(jax.grad(value)(point), differences, atol=1e-7)


def test_jit_and_vmap(x64):
    def value(xi):
        return cb.expectation(cb.CIR(0.04, 1.0, 0.04, xi), cb.ZeroCouponBond(), 1.0, steps=2).value

    either_side = np.array([0.3, 0.9])
    np.testing.assert_allclose(
        jax.jit(jax.vmap(value))(either_side), [value(0.3), value(0.9)], rtol=1e-13
    )


def test_induction_inside_a_program_equals_that_from_the_host(x64):
    """The deeper levels are too large to take at once, and do not divide into equal parts."""
    payoff = cb.Bermudan(cb.Running(cb.Put(1.1), "-0.1 * S"), 3)

    def value(sigma):
        model = cb.BlackScholes(1.0, sigma, rate=0.05)
        return cb.expectation(model, payoff, 1.0, steps=9, method=cb.Tree(5)).value

    assert jax.jit(value)(0.3) == pytest.approx(value(0.3), rel=1e-13)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.slow
def test_600_million_leaves_in_under_a_gigabyte():
    script = (
        "import cubature as cb\n"
        "r = cb.expectation(cb.SABR(1, .3, .9, .4, -.7), cb.Call(1.05), 1, steps=7)\n"
        "print(r.paths, r.value, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    leaves, value, peak = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert int(leaves) == 18**7
    assert float(value) == pytest.approx(0.094, abs=5e-4)
    assert int(peak) < 1e6
