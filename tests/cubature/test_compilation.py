import sys
from pathlib import Path

import pytest

import cubature as cb
from cubature._core import compilation


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the memory maps")
def test_compiled_code_is_dropped_before_the_memory_maps_run_out(monkeypatch):
    def maps():
        return len(Path("/proc/self/maps").read_text().splitlines())

    cb.expectation(cb.BlackScholes(1.0, 0.3), cb.Put(1.0), 1.0, steps=1, method=cb.Lattice(11))
    before = maps()
    monkeypatch.setattr(compilation, "_CROWDED", 0.0)
    compilation.make_room()
    assert maps() < before - 100
