"""The problems and the stopwatch that the scripts share."""

import os
import platform
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import cubature as cb

T = TypeVar("T")
Loose: TypeAlias = Any  # a model, payoff or table whose kind the script knows from its name

STYLES = "o-", "s--", "^:", "D-.", "v-", "P--"  # so that no curve depends on its colour

# SABR: QuantLib's extrapolated finite differences agree to 3e-9. Heston: by Fourier inversion.
# The Asian, undiscounted: a converged PDE solution. The basket: `price`, to within 3e-6.
TRUE = {
    "sabr": 0.094002214,
    "generalized-sabr": 0.176753111,
    "heston": 0.094710713042,
    "heston-asian": 0.0604736423,
    "basket": 0.048713,
}


class Timing(NamedTuple, Generic[T]):
    result: T
    seconds: float
    compile_seconds: float
    cpu_seconds: float  # of all threads


def build(table: dict[str, Loose]) -> Loose:
    """A model or a payoff, from its type and its arguments."""
    arguments = {k: build(v) if isinstance(v, dict) else v for k, v in table.items() if k != "type"}
    return getattr(cb, table["type"])(**arguments)


@cache
def given(name: str) -> tuple[Loose, Loose, float]:
    """The model, payoff and maturity of a built-in problem."""
    text = subprocess.check_output([sys.executable, "-m", "cubature", "example", name], text=True)
    content = tomllib.loads(text)
    return build(content["model"]), build(content["payoff"]), content["maturity"]


def closed_form(model: Loose, payoff: Loose, maturity: float) -> float:
    """The undiscounted expectation that `compare` takes for its reference, with no row run."""
    refused = cb.Tree(max_leaves=1)
    found = cb.compare(model, payoff, maturity, steps=2, schemes=cb.Euler(), methods=refused)
    assert found.reference["source"].startswith("closed form")
    return found.reference["value"]


def timed(function: Callable[[], T], repeats: int = 3, at_least: float | None = None) -> Timing[T]:
    """The best of some runs after a first one; what the first took beyond that is compilation.

    Short runs go on for `at_least` seconds, since a busy machine hits them hardest.
    """
    at_least = min(repeats // 2, 2) if at_least is None else at_least
    runs: list[tuple[float, float]] = []
    while len(runs) <= repeats or sum(wall for wall, _ in runs[1:]) < at_least:
        start = time.perf_counter()
        cpu_start = time.process_time()
        result = function()
        runs.append((time.perf_counter() - start, time.process_time() - cpu_start))
    wall, cpu = min(runs[1:] or runs)
    return Timing(result, wall, max(runs[0][0] - wall, 0), cpu)


def ratio(size: float) -> str:
    """To two digits, which is all that a timing holds."""
    return f"{float(f'{size:.2g}'):,g}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if seconds >= size:
            return f"{ratio(seconds / size)} {unit}"
    return "none"


def table(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row as soon as it is known. The manual has a place under the same name."""
    print(f"\n<!-- table: {name} -->\n")
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def hardware(*libraries: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    listed = ", ".join(f"{library} {version(library)}" for library in ("jax", *libraries))
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {listed}"
