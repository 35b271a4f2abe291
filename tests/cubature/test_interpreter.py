"""NumPy gives what XLA gives, for every primitive that has a rule."""

import pickle
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry2x32_p

from cubature._core import primitives, programs, special
from cubature._core.columns import ColumnProgram, Columns, Found
from cubature._core.compilation import kernel
from cubature._core.interpreter import Interpreted

UNARY = """neg abs sign floor ceil square sqrt rsqrt cbrt exp exp2 expm1 log log1p sin cos tan asin
acos atan sinh cosh tanh asinh acosh atanh logistic erf erfc erf_inv is_finite"""
BINARY = "add sub mul div rem max min pow atan2 lt le gt ge eq ne"
BITWISE = """bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic
shift_right_logical div rem add mul"""


def by_entry(x, y, i):
    odd = x.at[0, :4].set(jnp.array([np.nan, np.inf, -np.inf, 0.0])).at[1, :2].set([2.5, -0.5])
    divisor = jnp.where(i == 0, 3, i)
    return [
        *(getattr(lax, name)(odd) for name in UNARY.split()),
        *(getattr(lax, name)(odd, y) for name in BINARY.split()),
        *(getattr(lax, name)(1000 * i + 7, abs(divisor)) for name in BITWISE.split()),
        lax.div(17 * i + 1, divisor),
        *(lax.integer_pow(odd, n) for n in (-3, 0, 1, 2, 7)),
        *(lax.round(odd, way) for way in lax.RoundingMethod),
        *((1e9 * odd).astype(kind) for kind in (np.int32, np.int64, bool, np.float32)),
        lax.pow(y, i),
        *([lax.polynomial(x, [2.0, y, -0.5])] if hasattr(lax, "polynomial") else []),
        lax.bitcast_convert_type(x, np.int64),
        lax.clamp(-0.5, odd, abs(y)),
        ~(x > y),
        jnp.where(x > y, x, 2.0),
        jnp.where(x > 99, x[:1], y),
        jnp.where(x < 99, x[:1], y),
        lax.select_n(abs(i).astype(np.int32) % 3, x, y, x * y),
        special.log(abs(x)),
    ]


def rearranged(x, y, i):
    row = i[0, 0]
    return [
        lax.reshape(x, (5, 4), (1, 0)),
        x[1],
        x[1:3, ::2][0],
        x[None].squeeze(0),
        x.T,
        x[::-1],
        jnp.concatenate([x, jnp.ones((4, 1))], axis=1),
        jnp.stack([x, y]),
        jnp.stack([x, y], axis=2),
        *jnp.unstack(x, axis=1),
        *jnp.split(x, [1, 4], axis=1),
        jnp.tile(x, (2, 3)),
        jnp.diag(x[:, :4]),
        lax.dynamic_slice(x, (row, 9), (2, 2)),
        lax.dynamic_update_slice(x, y[:2, :2], (row, 9)),
        lax.pad(x, 7.0, [(1, -1, 2), (-2, 1, 0)]),
        lax.broadcasted_iota(int, (4, 5), 0) + i,
        lax.broadcast_in_dim(x[0], (2, 5, 3), (1,)),
        jnp.empty(3).at[:].set(x[0, :3]),
    ]


def combined(x, y, i):
    words = [a.astype(np.uint32) for a in (abs(i), abs(i) * 99991, i**2, i**4)]
    return [
        *(f(x, axis=1) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)),
        *(f(x > -1, axis=0) for f in (jnp.all, jnp.any)),
        lax.reduce(words[1], np.uint32(0), lax.bitwise_xor, (1,)),
        lax.reduce_sum(i.astype(np.int32), (0, 1)),
        *(f(x, 1, back) for f in (lax.cumsum, lax.cumprod, lax.cummax) for back in (True, False)),
        lax.cummin(x),
        x @ y.T,
        jnp.einsum("ab,ac->abc", x, y),
        jnp.einsum("ab,ab->b", x, y),
        *threefry2x32_p.bind(*words),
    ]


def indexed(x, y, i):
    index = 2 * i[0]
    return [
        *(jnp.take(x, index, axis=1, mode=mode) for mode in ("clip", "fill")),
        x[index[:4], index[1:]],
        jnp.take_along_axis(x, i, axis=0, mode="clip"),
        jax.vmap(lambda row, k: lax.dynamic_slice(row, (k,), (2,)))(x, index[:4]),
        *(x.at[k].set(y[0]) for k in (1, index[0], index[1])),
        x.at[index[2], 1:3].add(5.0, mode="clip"),
        x.at[:, np.array([3, 0])].set(y[:, :2]),
        x.at[:, index].add(y),
        jax.grad(lambda x: (jnp.take_along_axis(x, i, axis=0, mode="clip") * x).sum())(x),
    ]


def controlled(x, y, i):
    def turn(carry, row):
        return jnp.sin(carry) * y[0] + row, carry[0]

    def stepped(x):
        chosen = lax.switch(i[0, 0], [jnp.sin, jnp.cos, lambda x: x * y], x)
        return jax.checkpoint(lambda x: lax.scan(turn, y[1], x)[0])(chosen).sum()

    return [
        *lax.scan(turn, x[0], x, reverse=True),
        lax.while_loop(lambda a: a.sum() < 50 + y[0, 0], lambda a: 2 * abs(a) + y**2, x),
        lax.cond(x[0, 0] > 0, lambda a: a, lambda a: a * y, jnp.broadcast_to(x[:1], (4, 5))),
        jax.grad(stepped)(x),
        lax.optimization_barrier(lax.stop_gradient(jax.nn.relu(x))),
    ]


GROUPS = by_entry, rearranged, combined, indexed, controlled


def arguments(seed):
    rng = np.random.default_rng(seed)
    return [*rng.standard_normal((2, 4, 5)), rng.integers(-4, 5, (4, 5))]


@pytest.mark.parametrize("group", GROUPS)
def test_the_rules_agree_with_xla(group, x64):
    interpreted = Interpreted(jax.make_jaxpr(group)(*arguments(0)))
    sent = pickle.loads(pickle.dumps(interpreted))
    compiled = jax.jit(group)
    for seed in range(20):
        given = arguments(seed)
        for number, (ours, theirs) in enumerate(zip(sent(given), compiled(*given), strict=True)):
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), number
            if ours.dtype.kind == "f":
                np.testing.assert_allclose(ours, theirs, 1e-12, 1e-14, err_msg=f"{number}")
            else:
                np.testing.assert_array_equal(ours, theirs, err_msg=f"{number}")


def test_no_rule_goes_untested(x64):
    traced = (jax.make_jaxpr(group)(*arguments(0)) for group in GROUPS)
    met = {e.primitive.name for each in traced for part in programs.nested(each) for e in part.eqns}
    # Which of these JAX has depends on its release.
    varying = {"empty", "empty2", "stack", "unstack", "polynomial"}
    assert {*primitives.BY_ENTRY, *primitives.WHOLE} - met <= varying


def test_a_primitive_with_no_rule_goes_to_xla(x64, compilations):
    x = np.array([3.0, 1.0, 2.0])
    assert kernel()(lambda x: jnp.cumsum(x))(x, small=True).tolist() == [3, 4, 6]
    assert not compilations
    assert kernel()(lambda x: jnp.sort(x))(x, small=True).tolist() == [1, 2, 3]
    assert compilations


@pytest.mark.parametrize("small", [True, False])
def test_one_program_serves_any_number_of_columns(small, x64):
    def function(given):
        x = given.each
        doubled = jnp.concatenate([x, given.shared * x], axis=1) + np.ones(2 * x.shape[1])[None]
        first, second = jnp.split(doubled, 2, axis=1)
        return Found(first * second, (x * given.weights).sum(axis=1))

    program = ColumnProgram(function, (), Columns(3.0, *np.ones((2, 2, 7))), small, "function")
    for count in (1, 7, 9000):
        x, weights = np.random.default_rng(count).random((2, 2, count))
        each, sums = program(Columns(3.0, x, weights))
        assert each == pytest.approx((x + 1) * (3 * x + 1))
        assert sums == pytest.approx((x * weights).sum(axis=1))


SMALL_WORK = """
import jax, cubature as cb
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: compiled.append(more) if "backend_compile" in event else None
)
lines = ["dX = Y X^beta dW1", "dY = nu Y dW2"]
sabr = cb.SDE.from_text(lines, dict(X=1, Y=0.3), dict(beta=0.9, nu=0.4, rho=-0.7), "rho")
solved = cb.SDE.from_text("dX = sin(X) dt + (2 + cos(X)) dW", dict(X=1))
for model in (sabr, solved, cb.Heston(1, 0.09, 2, 0.09, 0.3, -0.5), cb.BlackScholes(1, 0.2)):
    cb.expectation(model, cb.Call(1.05), 1.0, steps=3)
cb.derivatives(sabr, cb.Call(1.05), 1.0, steps=3, smooth=True)
cb.expectation(sabr, cb.Put(1.0), 1.0, steps=3, method=cb.Sobol(256))
cb.tree(sabr, 1.0, steps=2)
print(compiled)
"""


def test_small_work_compiles_nothing_in_a_new_process():
    run = partial(subprocess.check_output, text=True)
    assert run([sys.executable, "-c", SMALL_WORK]).strip() == "[]"
