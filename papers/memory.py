"""The memory of a process that is given one new equation after another.

    python -m papers.memory [EQUATIONS]

Each equation has a constant of its own in its text, and so its own compiled programs.
"""

import gc
import resource
import sys
from collections.abc import Iterator

from jax.extend.backend import get_backend

import cubature as cb
from papers._common import hardware, table

_ROWS = 4


def _peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _solve(number: int) -> None:
    model = cb.SDE.from_text(f"dX = (X - {1 + number / 1000} X^3) dt + 0.5 dW", {"X": 0.5})
    cb.price(model, cb.Call(0.0), 1.0)
    # Less work than this would compile nothing.
    cb.expectation(model, cb.Call(0.0), 1.0, steps=8, method=cb.Sobol(2**15))


def rows(equations: int) -> Iterator[tuple[int, int, str, str]]:
    batch = equations // _ROWS
    _solve(0)
    before = _peak_megabytes()
    for done in range(batch, equations + 1, batch):
        for number in range(done - batch, done):
            _solve(number + 1)
        gc.collect()
        programs = len(get_backend().live_executables())
        peak = _peak_megabytes()
        yield done, programs, f"{peak:.0f} MB", f"{(peak - before) / batch:.2f} MB"
        before = peak


if __name__ == "__main__":
    print(hardware())
    header = "Equations", "Programs alive", "Peak memory", "Growth for each equation"
    table("memory", header, rows(int(sys.argv[1]) if len(sys.argv) > 1 else 120))
