"""Us against the peers, in one process and in float64; then how our own costs scale.

    python -m papers.benchmarks [FOLDER [GROUP ...]]

It needs the `peers` extra, prints Markdown, and draws error-against-time.png into FOLDER. The
groups are quantlib, diffrax, plain_code, pyrecombine, picture and scaling; by default, all.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pyrecombine
from matplotlib.figure import Figure

import cubature as cb
import trees
from papers import _peers, _plain, _scaling
from papers._common import TRUE, Loose, Timing, given, hardware, table, timed
from papers._typed import typed_sabr

Line = tuple[str, ...]


def line(work: str, ours: Timing, rival: str, seconds: float, per: float = 1) -> Line:
    """`per` divides our time, to make it that of one path or step."""
    ratio = seconds / (ours.seconds / per)
    shown = [
        f"{s * 1e9:.1f} ns" if s < 1e-5 else f"{s:.3g} s" for s in (ours.seconds / per, seconds)
    ]
    times = f"{ratio:,.0f}" if ratio > 100 else f"{ratio:.{1 + (ratio < 0.1)}f}"
    return work, shown[0], f"{ours.compile_seconds:.1f} s", rival, shown[1], times


def sobol(name: str, steps: int, samples: int, **keywords: Loose) -> cb.Result:
    return cb.expectation(*given(name), steps=steps, method=cb.Sobol(samples), **keywords)


def against_quantlib() -> Iterator[Line]:
    """We extrapolate, so QuantLib may too, and it gets the quicker of the two ways."""
    for name, tol in product(("sabr", "heston"), (1e-6, 1e-7)):
        ours = timed(partial(cb.price, *given(name), tol=tol))
        assert ours.result.converged and abs(ours.result.value - TRUE[name]) <= tol
        plain, extrapolated = (_peers.cheapest_grid(name, tol, way, 0.6) for way in (False, True))
        reached = [run for run in (plain, extrapolated) if "bound" not in run[1]]
        seconds, grid = min(reached or [plain, extrapolated])
        rival = f"QuantLib{', extrapolated' * ((seconds, grid) == extrapolated)}, {grid}"
        yield line(f"`price` {name} to {tol:.0e}", ours, rival, seconds)
        if (name, tol) == ("sabr", 1e-6):
            model, payoff, maturity = given(name)
            typed = timed(partial(cb.price, typed_sabr(model), payoff, maturity, tol=tol))
            assert typed.result.converged and abs(typed.result.value - TRUE[name]) <= tol
            yield line("The same, typed in as an `SDE`", typed, rival, seconds)


def against_diffrax() -> Iterator[Line]:
    """The paper's accuracy: a relative bias near 1e-3, and two standard errors under 2e-5."""

    def enough(stderr: Callable[[int], float]) -> int:
        return next(2**k for k in range(14, 24) if stderr(2**k) < 1e-5)

    for name, steps in (("sabr", 2), ("basket", 4)):
        samples = enough(lambda n, name=name, steps=steps: sobol(name, steps, n).stderr)  # type: ignore[misc]
        ours, work = (
            timed(partial(sobol, name, steps, samples)),
            f"The paper's accuracy by Sobol, {name}",
        )
        stderr = _peers.diffrax_sobol(name, 32)
        rival = timed(partial(stderr, enough(stderr)), repeats=1)
        yield line(work, ours, "diffrax Euler, Sobol and a bridge", rival.seconds)
        random = _peers.diffrax_monte_carlo(name, 32, 2**14)
        needed = random.seconds / 2**14 * (random.result / 1e-5) ** 2
        yield line(work, ours, "diffrax Euler, Monte Carlo, scaled", needed)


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
        18**6,
    )


def against_pyrecombine() -> Iterator[Line]:
    for size, dim in ((10**5, 20), (10**5, 100), (10**6, 20)):
        rng = np.random.default_rng(0)
        points, weights = rng.random((size, dim)), rng.random(size)
        ours = timed(partial(trees.recombine, points, weights))
        rival = timed(partial(pyrecombine.recombine, points, weights=weights), repeats=2)
        yield line(f"`trees.recombine`, {size:,} × {dim}", ours, "PyRecombine", rival.seconds)


def draw(path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2, sharey=True), ("sabr", "heston"), strict=True):
        curves = {}
        for richardson in (False, True):
            runs = list(_peers.refinements(name, _peers.SHAPES[name][0], richardson, 0.6))
            curves["QuantLib" + " + Richardson" * richardson] = [(r[1], abs(r[0])) for r in runs]
        prices = [timed(partial(cb.price, *given(name), tol=tol), 1) for tol in (1e-6, 1e-7, 1e-8)]
        curves["price, at the error that it reports"] = [
            (r.seconds, r.result.error) for r in prices
        ]
        sampled = [
            timed(partial(sobol, name, k, n), repeats=1)
            for k, n in ((8, 2**15), (8, 2**19), (32, 2**20))
        ]
        curves["Sobol, bias and standard error"] = [
            (t.seconds, np.hypot(t.result.value - TRUE[name], t.result.stderr)) for t in sampled
        ]
        for label, points in curves.items():
            ax.loglog(*zip(*points, strict=True), "o-", label=label, ms=4)
        ax.set(title=f"{name} call", xlabel="seconds, once compiled")
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("absolute error")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main(folder: str = ".", *groups: str) -> None:
    jax.config.update("jax_enable_x64", True)
    print(hardware("QuantLib", "diffrax", "PyRecombine"))
    rivals = against_quantlib, against_diffrax, against_plain_code, against_pyrecombine
    chosen = [rows for rows in rivals if not groups or rows.__name__[len("against_") :] in groups]
    header = "Work", "Ours", "Compiling", "Rival", "Theirs", "Times faster"
    table(header, (row for rows in chosen for row in rows()))
    if not groups or "picture" in groups:
        draw(Path(folder) / "error-against-time.png")
    if not groups or "scaling" in groups:
        table(("Measure", "Measured"), _scaling.rows())


if __name__ == "__main__":
    main(*sys.argv[1:])
