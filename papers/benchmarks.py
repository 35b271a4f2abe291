"""Us against the peers, in one process and in float64; then how our own costs scale.

    python -m papers.benchmarks [FOLDER [GROUP ...]]

It needs the `peers` extra, prints Markdown, and draws error-against-time.png into FOLDER. The
groups are rivals, digits, plain and scaling; by default, all. `rivals=REGEX` picks some problems.
"""

import sys
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pyrecombine

import cubature as cb
import trees
from papers import _plain, _quantlib, _scaling
from papers._common import (
    Loose,
    Timing,
    closed_form,
    duration,
    given,
    hardware,
    ratio,
    table,
    timed,
)
from papers.rivals import race

Line = tuple[str, ...]


def line(work: str, ours: Timing, rival: str, seconds: float, per: float = 1) -> Line:
    """`per` divides our time, to make it that of one path or step."""
    each = ours.seconds / per
    return work, duration(each), rival, duration(seconds), ratio(seconds / each)


def sobol(name: str, steps: int, samples: int, **keywords: Loose) -> cb.Result:
    return cb.expectation(*given(name), steps=steps, method=cb.Sobol(samples), **keywords)


def digits() -> Iterator[Line]:
    """The built-in problems, as far as they go in seconds."""
    model, call, maturity = given("sabr")
    p = _quantlib.numbers(model)
    coarse, fine = (_quantlib.on_grid(p, call, maturity, (n, 8 * n, n)).NPV() for n in (96, 192))
    witnesses = {
        "sabr": f"{(4 * fine - coarse) / 3:.9f}, by QuantLib's finite differences, extrapolated",
        "heston": f"{closed_form(*given('heston')):.12f}, by Fourier inversion",
    }
    for name in ("sabr", "generalized-sabr", "heston", "basket"):
        tol = 1e-5 if name == "basket" else 1e-9
        found = cb.price(*given(name), tol=tol)
        shown = f"{found.value:.{2 - round(np.log10(tol))}f} ± {found.error:.1e}"
        yield f"`{name}`", f"{tol:.0e}", shown, witnesses.get(name, "None as fine")


def against_plain_code() -> Iterator[Line]:
    model, call, _ = given("sabr")
    ours = timed(partial(sobol, "sabr", 8, 2**20))
    rival = timed(partial(_plain.sabr_call, model, call.strike, 8, 2**20), repeats=1)
    assert abs(ours.result.value - rival.result) < 3e-5
    yield line("Sobol run of SABR, K = 8, 2^20 paths", ours, "SciPy and NumPy", rival.seconds)
    for name in ("sabr", "generalized-sabr", "basket"):
        ours = timed(partial(sobol, name, 8, 2**19))
        classical = timed(partial(sobol, name, 8, 2**19, scheme=cb.NinomiyaVictoir(False)))
        yield line(
            f"NV with drift, a path of {name}",
            ours,
            "our classical NV",
            classical.seconds / 2**19,
            2**19,
        )

    @jax.jit
    def bare(m: Loose, r: Loose, vol: Loose, dw: Loose, coin: Loose) -> Loose:
        spot = jnp.exp(jnp.log(_plain.sabr_step(jnp, m, 1 / 6, r, vol, dw, coin)[0]) / (1 - m.beta))
        return jnp.maximum(spot - 1.05, 0)

    size = 2**18
    rng = np.random.default_rng(0)
    arrays = jax.device_put(
        (*rng.uniform(0.3, 1, (2, size)), rng.normal(0, 0.4, (2, size)), rng.random(size) < 0.5)
    )
    rival = timed(lambda: bare(model, *arrays).block_until_ready(), repeats=50)
    ours = timed(partial(cb.expectation, *given("sabr"), steps=6))
    yield line(
        "A leaf of the exact tree",
        ours,
        "one bare jitted step",
        rival.seconds / size,
        18**6,
    )


def against_pyrecombine() -> Iterator[Line]:
    for size, dim in ((10**5, 20), (10**5, 100), (10**6, 20)):
        rng = np.random.default_rng(0)
        points = rng.random((size, dim))
        weights = rng.random(size)
        ours = timed(partial(trees.recombine, points, weights))
        rival = timed(partial(pyrecombine.recombine, points, weights=weights), repeats=2)
        yield line(f"`trees.recombine`, {size:,} × {dim}", ours, "PyRecombine", rival.seconds)


def main(folder: str = ".", *groups: str) -> None:
    jax.config.update("jax_enable_x64", True)
    chosen = dict(g.partition("=")[::2] for g in groups or ("rivals", "digits", "plain", "scaling"))
    machine = hardware("QuantLib", "diffrax", "PyRecombine").split("; ")
    table("hardware", ("Processor", "Software"), [machine])
    if "rivals" in chosen:
        race.main(Path(folder), chosen["rivals"])
    if "digits" in chosen:
        table("digits", ("Problem", "`tol`", "Ours", "Independent value"), digits())
    if "plain" in chosen:
        rows = chain(against_plain_code(), against_pyrecombine())
        table("plain", ("Work", "Ours", "Against", "Theirs", "Times quicker"), rows)
    if "scaling" in chosen:
        table("scaling", ("Measure", "Measured"), _scaling.rows())


if __name__ == "__main__":
    main(*sys.argv[1:])
