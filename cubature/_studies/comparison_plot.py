"""A comparison's errors, against the steps and against the cost."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from cubature._core import checks, figures
from cubature._studies.comparison_table import Row, curves, is_sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From this width, in inches, the key fits beside the panels.
_WIDE = 8
# A line holds so many panels at most.
_ACROSS = 4
# The guides to the slope stay under the lowest curve by this factor.
_CLEAR = 2.5
# An error so many times the median has blown up, if it also exceeds the values by the margin. It
# runs off the top, so that the others stay apart, with that margin around them.
_WILD = 1e6
_MARGIN = 30
AXES = {
    "steps": "steps K",
    "seconds": "seconds, once compiled",
    "paths": "paths, leaves or nodes",
    "evaluations": "evaluations of a step",
}


def _error(row: Row) -> float:
    """An error of zero has no place on a logarithmic axis, so it goes just under rounding."""
    return max(abs(row.error), 1e-17)


def _tame_errors(table: Sequence[Row]) -> list[float]:
    """Those of the rows that have not blown up."""
    if not table:
        return []
    errors = [_error(row) for row in table]
    usual_value = np.median([abs(row.value) for row in table])
    # Where most rows are exact, an ordinary error is far over the median too.
    most = max(_WILD * np.median(errors), _MARGIN * usual_value)
    return [error for error in errors if not error > most]


def _guides(ax: "Axes", ends: Sequence[int], top: float, slopes: dict[float, str]) -> None:
    for slope, text in slopes.items():
        end = top / _CLEAR * (ends[0] / ends[1]) ** slope
        ax.loglog(ends, [top / _CLEAR, end], color="0.45", lw=0.8)
        ax.annotate(f" {text}", (ends[1], end), va="center", fontsize=8, color="0.3")


def _orders(ax: "Axes", rows: Sequence[Row]) -> None:
    """A tick for each K, and under the curves a slope for each scheme's usual order."""
    counts = sorted({row.steps for row in rows})
    orders = set()
    for scheme in {row.scheme for row in rows}:
        seen = [row.order for row in rows if row.scheme == scheme and row.order]
        if seen:
            orders.add(max(round(np.median(seen)), 1))
    orders = orders or {1, 2}
    if len(counts) > 1:
        doubled = next((count for count in counts if count >= 2 * counts[0]), counts[-1])
        ends = [counts[0], doubled]
        top = min(_error(row) for row in rows if row.steps <= ends[1])
        _guides(ax, ends, top, {order: f"order {order}" for order in orders})
    ax.set_xticks(counts, map(str, counts))
    ax.set_xticks([], minor=True)


def _rates(ax: "Axes", swept: Sequence[Row], name: str) -> None:
    ends = sorted({getattr(row, name) for row in swept})[:2]
    top = min(min(row.stderr, _error(row)) for row in swept if getattr(row, name) in ends)
    _guides(ax, ends, top, {0.5: "rate 1/2", 1: "rate 1"})


def _panels(
    table: Sequence[Row], against: str | Sequence[str] | None, sweep: bool, several: bool
) -> list[str]:
    usual = ["paths" if sweep else "steps"]
    if not several:
        usual.append("seconds")
    names = usual if against is None else np.ravel(against).tolist() or [""]
    if "evaluations" in names and not all(row.evaluations for row in table):
        raise ValueError(
            "against is 'evaluations', which the release that saved this comparison did not count. "
            "Use 'paths', or run it again."
        )
    return [checks.one_of("against", name, list(AXES)) for name in names]


def _curves(ax: "Axes", table: Sequence[Row], name: str, reference_error: float) -> None:
    """A scheme has its marker and its colour, and a method its line."""
    schemes = list(dict.fromkeys(row.scheme for row in table))
    methods = list(dict.fromkeys(row.method for row in table))
    has_sweep = any(map(is_sweep, curves(table)))
    for rows in curves(table):
        scheme = schemes.index(rows[0].scheme)
        colour = f"C{scheme}"
        line = figures.line(methods.index(rows[0].method))
        style: dict[str, Any] = {"color": colour, "marker": figures.marker(scheme), "ms": 5}
        x = [getattr(row, name) for row in rows]
        errors = [_error(row) for row in rows]
        noisy = [2 * row.stderr + reference_error > abs(row.error) for row in rows]
        ax.loglog(x, errors, ls=line, label=f"{rows[0].scheme}, {rows[0].method}", **style)
        ax.loglog(x, errors, ls="", markevery=noisy, mfc="white", **style)
        if is_sweep(rows):
            # The error levels off at the scheme's bias, so only the standard error shows the rate.
            ax.loglog(x, [row.stderr for row in rows], ls=line, color=colour, alpha=0.35)
        elif has_sweep and len(rows) == 1:
            ax.axhline(errors[0], ls=line, color=colour, lw=0.6)


def _panel(ax: "Axes", table: Sequence[Row], name: str, reference_error: float) -> None:
    _curves(ax, table, name, reference_error)
    ax.grid(alpha=0.3)
    ax.set_xlabel(AXES[name])
    if name == "steps":
        _orders(ax, table)
    elif name == "seconds":
        from matplotlib.ticker import LogFormatterSciNotation

        ax.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(0.7, 0.2)))
        if any(row.compile_seconds is None for row in table):
            ax.set_xlabel("seconds, some with compiling")
    elif swept := _swept(table):
        _rates(ax, swept, name)
    tame = _tame_errors(table)
    if len(tame) < len(table):
        ax.set_ylim(min(tame) / _MARGIN, max(tame) * _MARGIN)


def _swept(table: Sequence[Row]) -> list[Row]:
    return [row for curve in curves(table) if is_sweep(curve) for row in curve]


def draw(
    table: Sequence[Row],
    reference_errors: Mapping[str, float],
    title: str,
    against: str | Sequence[str] | None,
    size: figures.Size,
) -> "Figure":
    """`reference_errors` has an entry for each of several Greeks, or else one under any name."""
    several = len(reference_errors) > 1
    swept = _swept(table)
    panels = list(product(reference_errors, _panels(table, against, bool(swept), several)))
    lines = -(-len(panels) // _ACROSS)
    columns = -(-len(panels) // lines)
    figure, grid = figures.subplots(size, columns, lines, sharey=not several, squeeze=False)
    axes = list(grid.flat)
    for ax, (label, name) in zip(axes, panels, strict=False):
        own = [row for row in table if row.quantity == label or not several]
        _panel(ax, own, name, reference_errors[label])
        if several:
            ax.set_title(f"by {label}", parse_math=False, fontsize=9)
    for ax in axes[len(panels) :]:
        ax.remove()
    for ax in grid[:, 0]:
        ax.set_ylabel("absolute error")
    axes[0].plot([], [], "ko", mfc="white", ms=5, label="hollow: within the noise")
    if swept:
        axes[0].plot([], [], "k", alpha=0.35, label="faint: the standard error")
    wide = size[0] >= _WIDE
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside right center" if wide else "outside lower center",
        ncols=1 if wide else max(int(size[0] / 2.1), 1),
        handlelength=3.5,
        fontsize=8 if wide else 7,
    )
    figure.suptitle(title, parse_math=False, fontsize=10)
    return figure
