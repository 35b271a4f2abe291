import sys
from pathlib import Path

import pytest

import cubature as cb
from cubature._core import compilation
from cubature._pricing import refine


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the memory maps")
def test_compiled_code_is_dropped_before_the_memory_maps_run_out(monkeypatch):
    def maps():
        return len(Path("/proc/self/maps").read_text().splitlines())

    cb.expectation(cb.BlackScholes(1.0, 0.3), cb.Put(1.0), 1.0, steps=1, method=cb.Lattice(11))
    before = maps()
    monkeypatch.setattr(compilation, "_CROWDED", 0.0)
    compilation.make_room()
    assert maps() < before - 100


def test_only_brief_work_that_is_used_once_is_compiled_in_haste(monkeypatch):
    drafts, make = [], refine._Runs._make

    def watched(self, run):
        drafts.append(compilation._drafts.get())
        return make(self, run)

    def price():
        drafts.clear()
        return cb.price(cb.CIR(0.03, 0.5, 0.04, 0.1), cb.ZeroCouponBond(), 2.0).value

    monkeypatch.setattr(refine._Runs, "_make", watched)
    usual = price()
    assert set(drafts) == {False}
    with compilation.used_once():
        assert price() == pytest.approx(usual, abs=1e-13)
        assert set(drafts) == {True}
        monkeypatch.setattr(refine, "_BRIEF", 1.0)
        assert price() == usual
        assert set(drafts) == {False}


@pytest.mark.parametrize("method", [cb.Tree(), cb.Sobol(1024), cb.TreeSampling(1024)], ids=repr)
def test_a_few_more_steps_compile_nothing(method, compilations):
    def run(steps):
        model = cb.CIR(0.03, 0.5, 0.04, 0.1)
        return cb.expectation(model, cb.Call(0.03), 1.0, steps=steps, method=method).value

    first = run(2)
    compilations.clear()
    assert run(7) != first
    assert not compilations
