"""Find where functions break or peak on a mesh, so that elements can have their edges there."""

from collections.abc import Sequence

import numpy as np

from cubature._graph import search
from cubature._graph.expression import Expr
from cubature._graph.graph import Landscape
from cubature._graph.peaks import thin_peaks
from cubature._methods.kolmogorov.method import Unserved
from cubature._methods.kolmogorov.region import Line

_THIN = 0.1  # of an element; the coarser of two degrees has a node on anything wider
# A peak that is thinner than this share of its place and its element cannot hold an element.
_POINTLIKE = 1e-11
# Edges lie at so many widths from a peak's top. They widen by steps, since its tails may be heavy.
_AROUND = np.append([1.0, 3.0], 3 * 8.0 ** np.arange(1, 14))


def inner_edges(line: Line) -> np.ndarray:
    """Its edges, but just short of the ends, where a function may be guarded or undefined."""
    edges = line.edges.copy()
    beside = 1e-9 * np.diff(edges)[[0, -1]] + 2e-11 * np.abs(edges[[0, -1]])
    edges[[0, -1]] += beside * [1, -1]
    return edges


def flips(
    function: Landscape,
    marks: Sequence[Expr],
    through: np.ndarray,
    axis: int,
    line: Line,
    most: int,
) -> np.ndarray:
    """The places on the line at which the marks change. Those apart by rounding are one."""
    found = np.sort(search.flips(function, marks, through, axis, inner_edges(line), 2 * most))
    apart = 1e-12 * (np.abs(found) + 1e-3 * np.ptp(line.edges))
    return found[np.diff(found, prepend=-np.inf) > apart]


def around_peaks(
    function: Landscape, lines: Sequence[Line], times: np.ndarray | None = None
) -> list[np.ndarray]:
    """For each line, edges that resolve the thin peaks. With `times`, it reads (t, x)."""
    first = 0 if times is None else 1
    edges = dict(enumerate(map(inner_edges, lines), first))
    widest = {axis: _THIN * np.diff(each).max() for axis, each in edges.items()}
    middle = [line.centre for line in lines]
    if times is not None:
        edges[0] = times
        middle.insert(0, times[-1] / 2)
    found = [np.zeros(0) for _ in lines]
    tops = [np.zeros(0) for _ in lines]
    for peak in thin_peaks(function.with_factors(), np.array(middle), edges, widest):
        i = peak.axis - first
        place = peak.place[peak.axis]
        element = np.diff(lines[i].edges)[np.searchsorted(lines[i].edges, place) - 1]
        is_known = np.any(np.abs(tops[i] - place) < peak.width / 2)
        if peak.width < _POINTLIKE * (abs(place) + element):
            # On a kink it is a pole, which the payoff's own rule integrates.
            if times is None and not peak.switched:
                raise Unserved(f"the payoff has a peak at {place:.6g} that is as thin as rounding")
            found[i] = np.append(found[i], place)
        elif peak.width < _THIN * element and not is_known:
            tops[i] = np.append(tops[i], place)
            distances = peak.width * _AROUND[peak.width * _AROUND < element / 2]
            found[i] = np.concatenate([found[i], [place], place - distances, place + distances])
    return found
