"""How our own time and memory grow. Peak memory is read from /proc, so on Linux only."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import cubature as cb
from papers._common import given, timed


def _row(what: str, value: float, most: float, unit: str = "") -> tuple[str, str, str]:
    verdict = "met" if value <= most else "**missed**"
    return what, f"{value:.3g}{unit}", f"at most {most:g}{unit}, {verdict}"


def _peak(call: str) -> float:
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


def rows() -> Iterator[tuple[str, str, str]]:
    sabr, call, _ = given("sabr")
    run = partial(cb.expectation, sabr, call, 1.0)
    for tol in (1e-5, 1e-6):
        one = timed(partial(cb.price, sabr, call, 1.0, tol=tol))
        smile = timed(partial(cb.price, sabr, cb.Call(np.linspace(0.7, 1.4, 50)), 1.0, tol=tol))
        yield _row(
            f"`price` SABR to {tol:.0e}: 50 strikes over one", smile.seconds / one.seconds, 3
        )
    yield _row("`price` SABR to 1e-06", one.seconds, 0.5, " s")
    recombined = partial(run, method=cb.Recombination(1e-2), smooth=True)
    few, many = timed(partial(recombined, steps=32), 1).seconds, recombined(steps=320).seconds
    yield _row("Recombination: the power of K in its time, 32 to 320", np.log10(many / few), 1.5)

    def sampled(m: int) -> cb.Sobol:
        return cb.Sobol(m * 2**20, replicates=8 * m)

    few, many = (
        timed(partial(run, steps=8, method=sampled(m)), repeats=2).seconds for m in (1, 10)
    )
    yield _row("Sobol: time per path at 10 × 2^20, over that at 2^20", many / few / 10, 1.2)
    cpu, result = time.process_time(), run(steps=8, method=sampled(10))
    yield "Sobol: cores in use", f"{(time.process_time() - cpu) / result.seconds:.2f}", "2"

    def basket(n: int) -> float:
        model = cb.MultiSABR(np.ones(n), 0.3, 0.8, 0.4, 0.2, 0.5, 0.3, 0.7)
        return timed(
            partial(cb.expectation, model, cb.BasketCall(1.0), 1.0, steps=4, method=cb.Sobol(2**16))
        ).seconds

    yield _row(
        "Sobol: the power of N in its time, 4 to 40 assets", np.log10(basket(40) / basket(4)), 2
    )

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "not converged")
        for name, method in (
            ("heston", cb.Sobol(2**19)),
            ("sabr", cb.Sobol(2**19)),
            ("heston", cb.Recombination(1e-2)),
            ("heston", None),
        ):
            wrt = [*given(name)[0].parameters(), "strike", "maturity"]
            named: Any = {"steps": 8, "method": method} if method else {}
            price = timed(partial(cb.price, *given(name), **named))
            greeks = timed(partial(cb.greeks, *given(name), wrt=wrt, **named))
            how = f"{type(method).__name__} at K = 8" if method else "each refined by default"
            what = f"All first derivatives over the price: {name}, {how}"
            yield _row(what, greeks.seconds / price.seconds, 4)

    if sys.platform == "linux":
        sobol = "cb.expectation(*given('sabr'), steps=8, method=cb.Sobol({0} * 2**20, 8 * {0}))"
        yield _row(
            "Sobol: peak memory at 10 × 2^20, over that at 2^20",
            _peak(sobol.format(10)) / _peak(sobol.format(1)),
            1.1,
        )
        for what, code in (
            ("the tree at K = 7", "cb.expectation(*given('sabr'), steps=7)"),
            (
                "recombination at K = 320",
                "cb.expectation(*given('sabr'), steps=320, method=cb.Recombination(0.1))",
            ),
        ):
            yield _row(f"Peak memory of {what}", _peak(code), 1, " GB")
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        yield _row("`cubature --help`", _command("--help", first), 0.5, " s")
        yield _row("`cubature price sabr`, cold", _command("price sabr", first), 8, " s")
        yield _row("The same, a second time", _command("price sabr", first), 4, " s")
        yield _row("`cubature compare sabr`, cold", _command("compare sabr", second), 60, " s")
