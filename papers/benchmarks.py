"""Us against the peers, in one process and in float64; then how our own costs scale.

    python -m papers.benchmarks [FOLDER]

It needs the `peers` extra, prints Markdown, and draws error-against-time.png into FOLDER.
"""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyrecombine
from matplotlib.figure import Figure

import cubature as cb
import trees
from papers import _peers, _plain, _scaling
from papers._common import TRUE, Timing, given, hardware, table, timed

Line = tuple[str, ...]


def line(
    work: str, ours: Timing, rival: str, seconds: float, target: float, per: float = 1
) -> Line:
    """`per` divides our time, to make it that of one path or step."""
    ratio = seconds / (ours.seconds / per)
    shown = [
        f"{s * 1e9:.1f} ns" if s < 1e-5 else f"{s:.3g} s" for s in (ours.seconds / per, seconds)
    ]
    verdict = "met" if ratio >= target else "**missed**"
    times = f"{ratio:,.0f}" if ratio > 100 else f"{ratio:.2f}"
    return (
        work,
        shown[0],
        f"{ours.compile_seconds:.1f} s",
        rival,
        shown[1],
        times,
        f"{target:.4g}, {verdict}",
    )


def sobol(name: str, steps: int, samples: int, **keywords: Any) -> Any:
    return cb.expectation(*given(name), steps=steps, method=cb.Sobol(samples), **keywords)


def against_quantlib() -> Iterator[Line]:
    for tol, richardson, target in ((1e-6, False, 5), (1e-7, True, 2)):
        for name in ("sabr", "heston"):
            ours = timed(partial(cb.price, *given(name), tol=tol))
            assert abs(ours.result.value - TRUE[name]) <= tol
            seconds, grid = _peers.cheapest_grid(
                name, tol, richardson, max(target * ours.seconds, 2.5)
            )
            rival = f"QuantLib{' + Richardson' * richardson}, {grid}"
            yield line(f"`price` {name} to {tol:.0e}", ours, rival, seconds, target)


def against_diffrax() -> Iterator[Line]:
    """Euler needs the paper's 32 steps, and paths until two standard errors are 2e-5."""
    for name, steps in (("sabr", 3), ("generalized-sabr", 6), ("basket", 4)):
        paths = 2**14 if name == "basket" else 2**16
        rival = _peers.diffrax_euler(name, 32, paths)
        if name == "basket":
            samples = next(2**k for k in range(15, 24) if sobol(name, steps, 2**k).stderr < 1e-5)
            ours = timed(partial(sobol, name, steps, samples))
        else:
            ours = timed(
                partial(
                    cb.expectation,
                    *given(name),
                    steps=steps,
                    smooth=True,
                    method=cb.Recombination(0.3),
                )
            )
            assert abs(ours.result.value / TRUE[name] - 1) < 1e-3
        needed = rival.seconds / paths * (rival.result / 1e-5) ** 2
        yield line(f"The paper's accuracy, {name}", ours, "diffrax Euler, scaled", needed, 1000)
        if name == "sabr":
            step = timed(partial(sobol, name, 32, 2**20))
            yield line(
                "One Sobol step of SABR",
                step,
                "diffrax Euler step",
                rival.seconds / paths / 32,
                4,
                32 * 2**20,
            )


def against_plain_code() -> Iterator[Line]:
    model, call, _ = given("sabr")
    ours = timed(partial(sobol, "sabr", 8, 2**20))
    rival = timed(partial(_plain.sabr_call, model, call.strike, 8, 2**20), repeats=1)
    assert abs(ours.result.value - rival.result) < 3e-5
    yield line("Sobol run of SABR, K = 8, 2^20 paths", ours, "SciPy and NumPy", rival.seconds, 5)
    for name in ("sabr", "generalized-sabr", "basket"):
        ours = timed(partial(sobol, name, 8, 2**19))
        rival = timed(partial(sobol, name, 8, 2**19, scheme=cb.NinomiyaVictoir(False)))
        yield line(
            f"NV with drift, a path of {name}",
            ours,
            "our classical NV",
            rival.seconds / 2**19,
            2,
            2**19,
        )

    @jax.jit
    def bare(m: Any, r: Any, vol: Any, dw: Any, coin: Any) -> Any:
        spot = jnp.exp(jnp.log(_plain.sabr_step(jnp, m, 1 / 6, r, vol, dw, coin)[0]) / (1 - m.beta))
        return jnp.maximum(spot - 1.05, 0)

    size, rng = 2**18, np.random.default_rng(0)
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
        1 / 1.5,
        18**6,
    )


def against_pyrecombine() -> Iterator[Line]:
    for size, dim in ((10**5, 20), (10**5, 100), (10**6, 20)):
        rng = np.random.default_rng(0)
        points, weights = rng.random((size, dim)), rng.random(size)
        ours = timed(partial(trees.recombine, points, weights))
        rival = timed(partial(pyrecombine.recombine, points, weights=weights), repeats=2)
        yield line(f"`trees.recombine`, {size:,} × {dim}", ours, "PyRecombine", rival.seconds, 5)


def against_sobol() -> Iterator[Line]:
    """Sobol gets K = 6 and 12, extrapolated, and paths until two standard errors are 1e-6."""
    name = "heston-asian"
    ours = timed(partial(cb.price, *given(name), tol=1e-6), repeats=1)
    assert abs(ours.result.value * np.exp(0.05) - TRUE[name]) < 1e-6

    def extrapolated(samples: int) -> float:
        coarse, fine = sobol(name, 6, samples // 2), sobol(name, 12, samples)
        return float(np.hypot(4 * fine.stderr, coarse.stderr) / 3)

    samples = next(2**k for k in range(18, 28) if extrapolated(2**k) < 5e-7)
    rival = timed(partial(extrapolated, samples), repeats=1)
    yield line(
        "`price` Heston Asian to 1e-06",
        ours,
        f"our Sobol, 2^{samples.bit_length() - 1} paths",
        rival.seconds,
        5,
    )


def draw(path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2, sharey=True), ("sabr", "heston"), strict=True):
        curves = {}
        for richardson in (False, True):
            runs = list(_peers.refinements(name, _peers.SHAPES[0], richardson))
            curves["QuantLib" + " + Richardson" * richardson] = [(r[1], abs(r[0])) for r in runs]
        prices = [cb.price(*given(name), tol=tol) for tol in (1e-5, 1e-6, 1e-7)]
        curves["price, with its error estimate"] = [
            (r.seconds, abs(r.value - TRUE[name])) for r in prices
        ]
        sampled = [
            timed(partial(sobol, name, k, n), repeats=1)
            for k, n in ((8, 2**15), (8, 2**19), (32, 2**22))
        ]
        curves["Sobol, bias and standard error"] = [
            (t.seconds, np.hypot(t.result.value - TRUE[name], t.result.stderr)) for t in sampled
        ]
        for label, points in curves.items():
            ax.loglog(*zip(*points, strict=True), "o-", label=label, ms=4)
        ax.set(title=f"{name} call", xlabel="seconds, once compiled")
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("true absolute error")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main(folder: str = ".") -> None:
    jax.config.update("jax_enable_x64", True)
    print(hardware("QuantLib", "diffrax", "PyRecombine"))
    groups = (
        against_quantlib,
        against_diffrax,
        against_plain_code,
        against_pyrecombine,
        against_sobol,
    )
    header = "Work", "Ours", "Compiling", "Rival", "Theirs", "Times faster", "Target"
    table(header, (row for group in groups for row in group()))
    draw(Path(folder) / "error-against-time.png")
    table(("Measure", "Measured", "Target"), _scaling.rows())


if __name__ == "__main__":
    main(*sys.argv[1:2])
