"""How our own time and memory grow. Peak memory is read from /proc, so on Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

import cubature as cb
from papers._common import duration, given, ratio, timed


def _row(what: str, value: float, unit: str = "") -> tuple[str, str]:
    return what, duration(value) if unit == " s" else ratio(value) + unit


def peak(call: str) -> float:
    """Gigabytes, in a process of its own."""
    script = (
        f"import cubature as cb; from papers._common import given; {call}; "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.check_output([sys.executable, "-W", "ignore", "-c", script])) / 1e6


def _command(words: str, cache: str) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "cubature", *words.split()]
    subprocess.run(
        command, env=os.environ | {"XDG_CACHE_HOME": cache}, check=True, capture_output=True
    )
    return time.perf_counter() - start


def _lattice() -> Iterator[tuple[str, str]]:
    def run(steps: int, nodes: tuple[int, int] = (48, 24)) -> float:
        call = partial(cb.expectation, *given("sabr"), steps=steps, method=cb.Lattice(nodes))
        return timed(call, repeats=2).seconds

    least = run(1)
    usual = run(100)
    yield _row("Lattice: a run of one step on 48 × 24 nodes", least, " s")
    yield _row("Lattice: each further step", (usual - least) / 99, " s")
    yield _row("Lattice: time at K = 1,000 over that at K = 100", run(1000) / usual)
    yield _row("Lattice: time on 192 × 60 nodes over that on 48 × 24", run(100, (192, 60)) / usual)


def _others() -> Iterator[tuple[str, str]]:
    run = partial(cb.expectation, *given("sabr"))
    recombined = partial(run, method=cb.Recombination(1e-2), smooth=True)
    few = timed(partial(recombined, steps=16), 1).seconds
    many = recombined(steps=160).seconds
    yield _row("Recombination: time at K = 160 over that at K = 16", many / few)
    few, many = (
        timed(partial(run, steps=8, method=cb.Sobol(m * 2**20, 8 * m)), 1).seconds for m in (1, 10)
    )
    yield _row("Sobol: time at 10 × 2^20 paths over that at 2^20", many / few)

    def basket(n: int) -> float:
        model = cb.MultiSABR(np.ones(n), 0.3, 0.8, 0.4, 0.2, 0.5, 0.3, 0.7)
        call = partial(
            cb.expectation, model, cb.BasketCall(1.0), 1.0, steps=4, method=cb.Sobol(2**16)
        )
        return timed(call, 1).seconds

    yield _row("Sobol: time with 40 assets over that with 4", basket(40) / basket(4))


def _memory() -> Iterator[tuple[str, str]]:
    call = "cb.expectation(*given('sabr'), steps={}, method=cb.{})".format
    few, many = (peak(call(steps, "Lattice()")) for steps in (100, 1000))
    yield _row("Lattice: peak memory at K = 1,000 over that at K = 100", many / few)
    few, many = (peak(call(8, f"Sobol({m} * 2**20, 8 * {m})")) for m in (1, 10))
    yield _row("Sobol: peak memory at 10 × 2^20 paths over that at 2^20", many / few)
    yield _row("Tree: peak memory at K = 7", peak(call(7, "Tree()")), " GB")


def rows() -> Iterator[tuple[str, str]]:
    yield from _lattice()
    yield from _others()
    yield from _memory() if sys.platform == "linux" else ()
    with tempfile.TemporaryDirectory() as first:
        yield _row("`cubature --help`", _command("--help", first), " s")
        yield _row(
            "`cubature price sabr`, with an empty cache", _command("price sabr", first), " s"
        )
        yield _row("The same, a second time", _command("price sabr", first), " s")
