import gc
import io
import re
import sys
import threading
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

import cubature as cb
from cubature._core import compilation, progress
from cubature._methods.paths import simulation


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the memory maps")
def test_only_our_code_is_dropped_before_the_memory_maps_run_out(monkeypatch, compilations):
    def maps():
        return len(Path("/proc/self/maps").read_text().splitlines())

    users = jax.jit(lambda x: 3 * x)
    users(1.0)
    ours = compilation.kernel(static=1)(lambda power, x: x**power)
    powers = range(2, 22)
    for power in powers:
        ours(power, np.arange(3.0))
    before = maps()
    monkeypatch.setattr(compilation, "_CROWDED", 0.0)
    compilation.make_room()
    # How many maps a program takes is XLA's affair, but it takes at least one.
    assert maps() <= before - len(powers)
    compilations.clear()
    assert float(users(2.0)) == 6
    assert not compilations


def test_the_programs_that_were_used_last_are_kept():
    traced = []

    @compilation.kernel(static=1)
    def scaled(factor, x):
        traced.append(factor)
        return factor * x

    def use(*factors):
        # Tracing alone takes a place among those kept, and is much quicker than compiling.
        traced.clear()
        jax.eval_shape(lambda x: [scaled(factor, x) for factor in factors], 1.0)
        return list(traced)

    first = list(range(compilation.KEPT))
    assert use(*first) == first
    assert use(*first) == []
    assert use(0, -1) == [-1]
    assert use(0, *first[2:]) == []
    assert use(1) == [1]


@pytest.mark.parametrize(
    "call",
    [
        lambda model, payoff: cb.price(model, payoff, 1.0, tol=1e-3),
        lambda model, payoff: cb.expectation(model, payoff, 1.0, steps=2, smooth=True),
    ],
    ids=["price", "expectation"],
)
def test_an_equation_leaves_no_program_alive_outside_those_kept(call, monkeypatch):
    """XLA counts them, so this also sees one that is compiled by anything but a kernel."""
    kept = cache(compilation._place.__wrapped__)
    monkeypatch.setattr(compilation, "_place", kept)
    monkeypatch.setattr(simulation, "_SMALL", 0)

    def alive_after(speed):
        model = cb.SDE.from_text(f"dX = ({speed} cos(t) - X) dt + dW", {"X": 0})
        call(model, cb.Payoff(f"max(X - {speed}, 0)"))
        kept.cache_clear()
        gc.collect()
        return len(get_backend().live_executables())

    settled = alive_after(0.171)
    assert alive_after(0.172) <= settled


def test_static_arguments_that_are_equal_but_of_other_types_are_told_apart():
    scaled = compilation.kernel(static=1)(lambda factor, x: factor * x)
    assert [scaled(factor, np.int32(2)).dtype.kind for factor in (1, 1.0)] == ["i", "f"]


@pytest.mark.parametrize("method", [cb.Tree(), cb.Sobol(1024), cb.TreeSampling(1024)], ids=repr)
def test_a_few_more_steps_compile_nothing(method, compilations, monkeypatch):
    monkeypatch.setattr(simulation, "_SMALL", 0)

    def run(steps):
        model = cb.CIR(0.03, 0.5, 0.04, 0.1)
        return cb.expectation(model, cb.Call(0.03), 1.0, steps=steps, method=method).value

    first = run(2)
    compilations.clear()
    assert run(7) != first
    assert not compilations


def test_a_long_call_tells_a_terminal_what_it_is_doing(monkeypatch):
    shown = {"compiling": threading.Event(), "running": threading.Event()}

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            for word in re.findall("cubature: ([a-z]+)", text):
                shown[word].set()
            return len(text)

    class Patient(cb.AbstractMethod):
        def integrate(self, f):
            shown["running"].clear()
            assert shown["running"].wait(60)
            shown["compiling"].clear()
            assert jax.jit(lambda: shown["compiling"].wait(60))()
            return f(np.zeros((1, f.normals))).mean(axis=0)

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    found = cb.expectation(cb.BlackScholes(1, 0.2), lambda x: x[0], 1, steps=1, method=Patient())
    assert found.value == pytest.approx(np.exp(-0.02))
