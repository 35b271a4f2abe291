"""Section 4 of Bayer, Friz and Loeffen, "Semi-closed form cubature", ours beside theirs.

    python -m papers.reproduce [--quick] [--folder FOLDER]

It prints Markdown, and draws convergence.png and methods.png. `--quick` stops doubling early.
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import cubature as cb
from papers import _corrections
from papers._common import STYLES, TRUE, given, hardware, table, timed

NAMES = ("sabr", "generalized-sabr", "basket")
SCHEMES = {
    "Euler": cb.Euler(),
    "NV": cb.NinomiyaVictoir(False),
    "NV with drift": cb.NinomiyaVictoir(),
}
THEIRS = {  # their three tables: K, M, relative error and seconds, for each scheme
    "sabr": [
        (32, 512_000, 0.00150, 5.87),
        (2, 512_000, 0.00134, 2.44),
        (2, 128_000, 0.00140, 0.28),
    ],
    "generalized-sabr": [
        (32, 8_192_000, 0.00174, 91.94),
        (4, 2_048_000, 0.00204, 13.93),
        (4, 1_024_000, 0.00104, 2.88),
    ],
    "basket": [
        (32, 2_048_000, 0.000934, 246.65),
        (4, 1_024_000, 0.002017, 52.33),
        (4, 1_024_000, 0.000862, 35.31),
    ],
}


@cache
def run(name: str, scheme: Any, steps: int, method: Any, smooth: bool = False) -> cb.Result:
    return cb.expectation(*given(name), steps=steps, scheme=scheme, method=method, smooth=smooth)


class Study:
    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.paths = 2**20 if quick else 2**23
        coarse, fine = (
            run("basket", SCHEMES["NV with drift"], k, cb.Sobol(2 * self.paths)) for k in (4, 8)
        )
        self.true = TRUE | {"basket": (4 * fine.value - coarse.value) / 3}
        self.basket_stderr = np.hypot(4 * fine.stderr, coarse.stderr) / 3

    def bias(self, name: str, scheme: Any, steps: int) -> tuple[float, float]:
        """Relative, with its standard error; recombination has none to speak of."""
        if name == "basket":
            result = run(name, scheme, steps, cb.Sobol(self.paths))
        else:
            result = run(name, scheme, steps, cb.Recombination(3e-3 if self.quick else 3e-4), True)
        return abs(result.value / self.true[name] - 1), result.stderr / self.true[name]

    def convergence(self, path: Path) -> None:
        figure = Figure(figsize=(11, 3.9), layout="constrained")
        for ax, name in zip(figure.subplots(1, 3, sharey=True), NAMES, strict=True):
            for i, (label, scheme) in enumerate(SCHEMES.items()):
                counts = (
                    [2, 4, 8, 16, 32] if name != "basket" else [1, 2, 4, 8] if i else [2, 8, 32]
                )
                biases, noise = np.transpose([self.bias(name, scheme, k) for k in counts])
                ax.errorbar(counts, biases, noise, fmt=STYLES[i], ms=4, color=f"C{i}", label=label)
                steps, _, error, _ = THEIRS[name][i]
                ax.plot(steps, error, "x", color=f"C{i}", ms=11)
            ax.set(xscale="log", yscale="log", title=name, xlabel="steps K")
            ticks = [1, 2, 4, 8, 16, 32] if name == "basket" else [2, 4, 8, 16, 32]
            ax.set_xticks(ticks, [str(k) for k in ticks])
            ax.set_xticks([], minor=True)
            ax.grid(alpha=0.3)
        figure.axes[0].plot([], [], "kx", label="the paper's table")
        figure.axes[0].set_ylabel("relative bias")
        figure.axes[0].legend(fontsize=8)
        figure.savefig(path, dpi=110)

    def timings(self) -> Iterator[tuple[Any, ...]]:
        """Double M until a run's rms error over eight scrambles is under 2e-5 twice running."""
        for name in NAMES:
            for (label, scheme), (steps, *theirs) in zip(
                SCHEMES.items(), THEIRS[name], strict=True
            ):
                sizes = 2 ** np.arange(12, 19 if self.quick else 24)
                ours = ("more", "")
                passed: list[int] = []
                for size in sizes.tolist():
                    result = run(name, scheme, steps, cb.Sobol(8 * size))
                    passed = [*passed, size] if result.stderr * np.sqrt(8) < 2e-5 else []
                    if len(passed) == 2:
                        again = partial(run.__wrapped__, name, scheme, steps, cb.Sobol(8 * size))
                        ours = f"{passed[0]:,}", f"{timed(again, repeats=1).seconds / 16:.3f}"
                        break
                bias = f"{self.bias(name, scheme, steps)[0]:.5f}"
                yield (
                    name,
                    label,
                    steps,
                    f"{theirs[0]:,}",
                    ours[0],
                    theirs[1],
                    bias,
                    theirs[2],
                    ours[1],
                )

    def girsanov(self) -> Iterator[tuple[Any, ...]]:
        for name in NAMES[:2]:
            m = given(name)[0]
            alpha = getattr(m, "vol_power", 1)
            kappa = getattr(m, "kappa", 0)
            b = m.volvol
            gamma = (
                -alpha * b * m.rho / 2,
                (alpha * b * m.rho**2 - 2 * kappa / b - b) / (2 * np.sqrt(1 - m.rho**2)),
            )
            both = cb.expectation(
                m,
                lambda x: np.array([1.0, 0.0]) + np.array([0.0, 1.0]) * (x[0] - 1.05).clip(0),
                1.0,
                steps=4,
                scheme=cb.Girsanov(),
                method=cb.MonteCarlo(2**20),
            )
            trick = run(name, SCHEMES["NV with drift"], 4, cb.MonteCarlo(2**20))
            shown = [
                f"{v:.4f} ± {s:.4f}"
                for v, s in ((both.value[1], both.stderr[1]), (trick.value, trick.stderr))
            ]
            yield (
                name,
                f"{np.expm1(np.sum(np.square(gamma))):.3g}",
                f"{both.stderr[0] ** 2 * 2**20:.3g}",
                *shown,
            )

    def _contenders(self, name: str) -> dict[str, list[tuple[Any, int, Any, bool]]]:
        nv = cb.NinomiyaVictoir()
        lv = cb.LyonsVictoir()
        sizes = (2**15, 2**18, self.paths)
        runs: dict[str, list[tuple[Any, int, Any, bool]]] = {
            "Sobol": [(nv, k, cb.Sobol(n), False) for k in (4, 8) for n in sizes],
            "Sampling on the tree": [
                (nv, 4, cb.TreeSampling(n, 5, "tbba"), False) for n in sizes[:2]
            ],
        }
        if name == "basket":
            runs["Exact tree"] = [(nv, 2, cb.Tree(sparse=True), True)]
            return runs | {"Lyons-Victoir tree": [(lv, 2, cb.Tree(), True)]}
        runs["Exact tree"] = [
            (nv, k, cb.Tree((8, 3)), True) for k in ([3] if self.quick else [2, 3, 4])
        ]
        runs["Lyons-Victoir tree"] = [
            (lv, k, cb.Tree(), True) for k in ([4] if self.quick else [2, 4, 6])
        ]
        return runs | {
            "Recombination": [(nv, k, cb.Recombination(1e-2), True) for k in (2, 4, 8, 16, 32)],
            "Lattice": [(cb.Strang(), k, cb.Lattice(), True) for k in (2, 8, 32, 128)],
        }

    def methods(self, path: Path) -> Iterator[tuple[Any, ...]]:
        """A run overtakes Sobol if no Sobol run is both as quick and as accurate."""
        figure = Figure(figsize=(11, 3.9), layout="constrained")
        for ax, name in zip(figure.subplots(1, 3, sharey=True), NAMES, strict=True):
            sobol: list[tuple[float, float]] = []
            for i, (label, runs) in enumerate(self._contenders(name).items()):
                times = [timed(partial(run.__wrapped__, name, *one), repeats=1) for one in runs]
                points = [
                    (t.seconds, np.hypot(t.result.value - self.true[name], t.result.stderr))
                    for t in times
                ]
                ax.loglog(*zip(*points, strict=True), STYLES[i][0], label=label)
                if label == "Sobol":
                    sobol = points
                    continue
                ahead = [e for s, e in points if not any(s2 <= s and e2 <= e for s2, e2 in sobol)]
                where = (
                    " to ".join(dict.fromkeys(f"{f(ahead):.0e}" for f in (max, min)))
                    if ahead
                    else "none"
                )
                yield name, label, f"{min(e for _, e in points):.0e}", where
            ax.set(title=name, xlabel="seconds, once compiled")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
            ax.grid(alpha=0.3)
        figure.axes[0].set_ylabel("absolute error")
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6
        )
        figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--folder", type=Path, default=Path())
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    print(hardware())
    beside = ThreadPoolExecutor(1)  # for what is not timed, while the convergence study compiles
    corrections = beside.submit(lambda: list(_corrections.evidence(options.quick)))
    study = Study(options.quick)
    girsanov = beside.submit(lambda: list(study.girsanov()))
    print(f"The basket, extrapolated: {study.true['basket']:.6f} ± {study.basket_stderr:.0e}")
    study.convergence(options.folder / "convergence.png")
    beside.shutdown()
    pairs = [
        f"{what}, {whose}" for what in ("M", "Bias", "Seconds") for whose in ("theirs", "ours")
    ]
    table("paper", ("Problem", "Scheme", "K", *pairs), study.timings())
    table(
        "girsanov",
        ("Problem", "Weight's variance", "As sampled", "Call, Girsanov", "Call, drift trick"),
        girsanov.result(),
    )
    table(
        "mentioned",
        ("Problem", "Method", "Least error", "Errors at which it is ahead of Sobol"),
        study.methods(options.folder / "methods.png"),
    )
    table("corrections", ("Correction", "Evidence"), corrections.result())


if __name__ == "__main__":
    main()
