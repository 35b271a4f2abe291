"""The pictures of the README, and of the manual's worked examples.

python -m papers.pictures [FOLDER]
"""

import contextlib
import re
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cubature as cb
from papers._common import STYLES, TRUE, Loose, given

_ROOT = Path(__file__).parents[1]


def _panels(count: int = 2, **keywords: Loose) -> tuple[Figure, Loose]:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    return figure, figure.subplots(1, count, **keywords)


def _run_page(page: str) -> dict[str, Loose]:
    """The names that a page's examples leave."""
    names: dict[str, Loose] = {}
    for code in re.findall(r"```python\n(.*?)```", (_ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(code, names)
    return names


def readme() -> Figure:
    model = _run_page("README.md")["sabr"]
    figure, (left, right) = _panels(sharey=True, width_ratios=(4, 1))
    cb.tree(model, 1.0, steps=8, method=cb.Recombination(1.0, points=3)).plot(left)
    spots = np.linspace(0.1, 2, 191)
    right.fill_betweenx(spots, cb.law(model, 1.0).pdf(spots), color="navy", alpha=0.5, lw=0)
    left.set(title="The cubature tree, recombined", ylim=spots[[0, -1]])
    right.set(title="The law at T = 1", xlabel="density", xlim=(0, None))
    return figure


def tree() -> Figure:
    figure, (left, right) = _panels()
    cb.tree(cb.BlackScholes(1.0, 0.3), 1.0, steps=3).plot(left)
    left.set(title="Black-Scholes: three branches a step")
    counts = range(1, 6)
    for style, label in zip(STYLES, ("as it is", "with smooth=True"), strict=False):
        runs = (cb.expectation(*given("sabr"), steps=k, smooth="smooth" in label) for k in counts)
        right.semilogy(counts, [abs(r.value - TRUE["sabr"]) for r in runs], style, label=label)
    right.set(title="The SABR call on the whole tree", xlabel="steps K", ylabel="error")
    right.set_xticks(counts)
    right.legend()
    return figure


def drift_trick() -> Figure:
    figure, panels = _panels(sharey=True)
    m = given("sabr")[0]
    x, y = np.meshgrid(np.linspace(0.5, 1.5, 40), np.linspace(0.1, 0.6, 40))
    kept = -m.beta * y**2 * x ** (2 * m.beta - 1) / 2
    fields = {
        "$V_0$: both coordinates move": (
            kept - m.rho * m.volvol * y * x**m.beta / 2,
            -(m.volvol**2) * y / 2,
        ),
        r"$V_0 - \gamma_1 V_1 - \gamma_2 V_2$: the volatility stands still": (kept, 0 * y),
    }
    for axes, (title, field) in zip(panels, fields.items(), strict=True):
        axes.streamplot(x, y, *field, color="navy", density=0.55, linewidth=0.9)
        axes.set(title=title, xlabel="spot X")
    panels[0].set_ylabel("volatility Y")
    return figure


def path_drift() -> Figure:
    figure, panels = _panels(sharey=True)
    m = given("generalized-sabr")[0]
    formula = cb.Formula.of_degree(5, dim=2)
    # Bayer, Friz and Loeffen, section 3.2.
    gamma = (m.vol_power * m.volvol * m.rho**2 - 2 * m.kappa / m.volvol - m.volvol) / 2
    gamma /= np.sqrt(1 - m.rho**2)
    titles = (
        "The 13 paths of degree 5",
        rf"The same, plus $\gamma_2 t$ with $\gamma_2$ = {gamma:.1f}",
    )
    for axes, slope, title in zip(panels, (0, gamma), titles, strict=True):
        for t, w, weight in zip(*formula.scaled(0.25), formula.weights, strict=True):
            axes.plot(t, w[:, 1] + slope * t, color="navy", lw=0.5 + 5 * weight)
        axes.set(title=title, xlabel="time, within one step")
    panels[0].set_ylabel("second Brownian coordinate")
    return figure


def recombination() -> Figure:
    figure, panels = _panels(sharex=True, sharey=True)
    methods: Loose = cb.Tree(), cb.Recombination(0.1, points=3)
    for axes, method in zip(panels, methods, strict=True):
        found = cb.tree(given("generalized-sabr")[0], 1.0, steps=4, method=method)
        area = 300 * found.weights**0.6
        axes.scatter(*found.states.T, s=area, color="navy", alpha=0.45, linewidths=0)
        name = "The whole tree" if isinstance(method, cb.Tree) else "Recombined"
        axes.set(title=f"{name}: {len(area):,} leaves", xlabel="spot", xlim=(0, 3), ylim=(0.1, 0.7))
    panels[0].set_ylabel("volatility")
    return figure


def lattice() -> Figure:
    figure, (left, right) = _panels()
    nodes = np.sinh(np.linspace(-1.5, 1.5, 19))
    children = nodes[9] + 0.5 * np.polynomial.hermite_e.hermegauss(5)[0]
    for time in (0, 1):
        left.plot(0 * nodes + time, nodes, "o", color="grey", ms=3)
    for child in children:
        left.plot([0, 0.8], [nodes[9], child], "o-", color="navy", ms=4, lw=1)
    first = np.searchsorted(nodes, children[-2]) - 4
    for node in nodes[first : first + 8]:
        left.plot([0.8, 1], [children[-2], node], ":", color="C1")
    left.annotate("a node's children", (0.1, -1.9), color="navy")
    left.annotate("the eight nodes\nthat one is read from", (1.04, 0.5), color="C1")
    left.set(title="One step on a lattice", xlim=(-0.1, 1.75), ylabel="state", yticks=[])
    left.set_xticks([0, 1], ["t", "t + h"])
    counts = [16, 24, 32, 48, 128]
    *values, finest = (
        cb.expectation(*given("sabr"), steps=8, smooth=True, method=cb.Lattice((n, n // 2 + 4)))
        for n in counts
    )
    right.loglog(counts[:-1], [abs(v.value - finest.value) for v in values], "o-")
    right.set(title="The SABR call in 8 steps", xlabel="nodes along the spot")
    right.set_ylabel("error of the lattice")
    right.set_xticks(counts[:-1], map(str, counts[:-1]))
    right.set_xticks([], minor=True)
    return figure


def main(folder: str = ".") -> None:
    drawn: list[Callable[[], Figure]]
    drawn = [readme, tree, drift_trick, path_drift, recombination, lattice]
    with contextlib.chdir(folder):
        for draw in drawn:
            draw().savefig(f"{draw.__name__.replace('_', '-')}.png", dpi=110)
        for page in (
            "tutorial",
            "equations",
            "studies",
            "diffusions",
            "nonlinear",
            "filtering",
        ):  # these save pictures of their own
            _run_page(f"docs/{page}.md")
        Path("table.tex").unlink()  # which the study writes beside its picture


if __name__ == "__main__":
    main(*sys.argv[1:2])
