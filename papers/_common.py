"""The problems and the stopwatch that the scripts share."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from cubature._studies import examples, problem_file

PROBLEMS = {name: problem_file.load(name) for name in examples.NAMES}
# SABR: QuantLib's extrapolated finite differences agree to 3e-9. Heston: by Fourier inversion.
# The Asian, undiscounted: a converged PDE solution.
TRUE = {
    "sabr": 0.094002214,
    "generalized-sabr": 0.176753111,
    "heston": 0.094710713042,
    "heston-asian": 0.0604736423,
}


class Timing(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float


def given(name: str) -> tuple[Any, Any, float]:
    return PROBLEMS[name].model, PROBLEMS[name].payoff, PROBLEMS[name].maturity


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """The best of some runs after a first one; what the first took beyond that is compilation.

    With `repeats` over 1, short runs go on for up to 2 s, since a busy machine hits them hardest.
    """
    seconds: list[float] = []
    while len(seconds) <= repeats or (repeats > 1 and sum(seconds[1:]) < min(repeats / 2, 2)):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return Timing(result, min(seconds[1:]), max(seconds[0] - min(seconds[1:]), 0))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def hardware(*libraries: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    listed = ", ".join(f"{library} {version(library)}" for library in ("jax", *libraries))
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {listed}"
