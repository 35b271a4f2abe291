"""Find the times at which coefficients jump, kink or change abruptly, however briefly.

Jumps and kinks are the switches that read the time and no state.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from cubature._core import tracing
from cubature._core.types import Numbers, Scalar
from cubature._graph import search
from cubature._graph.expression import TIME, leaves_of
from cubature._graph.graph import Graph, Landscape, marks_of

# Breaks that are closer than this share of the maturity are one, seen through rounding.
_APART = 1e-11
# A step is read this share of its end inside: more than a break's rounding, too little to matter.
_INSIDE = 4e-12
# So many breaks are daily data for over fifty years.
MAX_BREAKS = 20_000

# By the degree of a polynomial, the misfit that passes, as a share of a coefficient's variation.
# A few steps see the first whole. The second misses only what is brief, such as a bump's far tail.
_SEEN = {6: 1e-3, 12: 1e-7}
# The polynomials are fitted at so many even shares of a piece.
_SHARES = (np.arange(64) + 0.5) / 64
_FITS = {degree: np.linalg.pinv(legendre.legvander(2 * _SHARES - 1, degree)) for degree in _SEEN}
# At most so many pieces are halved, in about a second.
_MOST_HALVED = 2048


def interior(start: Scalar, end: Scalar) -> tuple[Scalar, Scalar]:
    """A step without its very ends, so that at a jump it reads the value on its own side."""
    return start + _INSIDE * end, end - _INSIDE * end


def distinct(times: np.ndarray, maturity: float) -> np.ndarray:
    """Those inside (0, maturity), in order, without the repeats that rounding makes."""
    times = np.unique(times[(times > _APART * maturity) & (times < (1 - _APART) * maturity)])
    return times[np.diff(times, prepend=-np.inf) > _APART * maturity]


def _jumps(graph: Graph, leaves: Sequence[np.ndarray], maturity: float) -> np.ndarray:
    """The times at which a switch flips."""
    function = Landscape(graph, leaves, [TIME])
    marks = marks_of(graph.timed_breaks)
    try:
        return search.flips(function, marks, np.zeros(1), 0, np.array([0, maturity]), MAX_BREAKS)
    except search.TooManyFlips:
        raise ValueError(
            f"the coefficients jump or kink at over {MAX_BREAKS:,} times before the maturity, "
            f"{maturity:g}. Use a coarser table, or a smooth curve through it."
        ) from None


class _Curves:
    """The coefficients at one state, as functions of time.

    Their factors that read the time alone count too, as that state or a parameter may be zero.
    """

    def __init__(
        self, graph: Graph, leaves: Sequence[np.ndarray], x: np.ndarray, end: float
    ) -> None:
        entries = graph.by_entry
        mixed = [node for node in entries.nodes if node.reads - {TIME}]
        factors = [a for node in mixed for a in node.args if a.reads == {TIME} and a.dtype == float]
        parts = [*entries.outputs, *factors, *graph.factors]
        nodes = dict.fromkeys(part for part in parts if TIME in part.reads)
        self.function = Landscape(Graph(list(nodes)), leaves, [TIME, *range(len(x))])
        self.through = np.append(0.0, x)
        ends = np.array([0, end])
        self.times = search.telling_places(
            self.function, self.through, 0, ends, search.allowance(), monotone_too=True
        )
        # A coefficient may be singular at either end.
        self.times = self.times[1:-1]
        values = self._at(self.times)
        self.is_finite = np.isfinite(values).all(axis=0)
        values = values[:, self.is_finite]
        # A smaller change is rounding.
        self.moves = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
        self.values = values[:, self.moves]
        self.variation = np.ptp(self.values, axis=0)
        usual = np.median(self.at(end * _SHARES), axis=0)
        self.area = np.trapezoid(np.abs(self.values - usual), self.times, axis=0)

    def _at(self, times: np.ndarray) -> np.ndarray:
        return self.function.values(search.on_line(self.through, 0, times))

    def at(self, times: np.ndarray) -> Float[np.ndarray, "times curves"]:
        return np.nan_to_num(self._at(times)[:, self.is_finite][:, self.moves])

    def is_plain(self, low: float, high: float) -> bool:
        """Whether a few steps see all that happens in between, or it is too little to matter."""
        length = high - low
        inside = slice(*np.searchsorted(self.times, [low + _APART * high, high - _APART * high]))
        even = self.at(low + length * _SHARES)
        shares = np.append(_SHARES, (self.times[inside] - low) / length)
        values = np.concatenate([even, self.values[inside]])
        basis = legendre.legvander(2 * shares - 1, max(_SEEN))
        misfits = {
            degree: np.abs(values - basis[:, : degree + 1] @ (fit @ even)).max(axis=0)
            for degree, fit in _FITS.items()
        }
        # A tall pulse must not set the scale of the long stretch beside it. A line's variation is
        # four times its mean distance from its middle.
        scale = np.minimum(self.variation, 4 * self.area / length)
        is_seen = np.all(
            [misfits[degree] <= seen * scale for degree, seen in _SEEN.items()], axis=0
        )
        is_slight = misfits[min(_SEEN)] * length <= min(_SEEN.values()) * self.area
        return bool((is_seen | is_slight).all())


def _abrupt(curves: _Curves, ends: np.ndarray) -> list[float]:
    """Times that cut the pieces between `ends` until the coefficients are plain on each."""
    found: list[float] = []
    halved = 0
    for first, last in zip(ends[:-1], ends[1:], strict=True):
        # Halving leaves a ladder of ever shorter pieces beside a pulse. Those that can are joined.
        cuts = [first]
        waiting = [last]
        while waiting:
            can_halve = halved < _MOST_HALVED and waiting[-1] - cuts[-1] > 4 * _APART * ends[-1]
            if can_halve and not curves.is_plain(cuts[-1], waiting[-1]):
                halved += 1
                waiting.append((cuts[-1] + waiting[-1]) / 2)
            elif len(cuts) > 1 and curves.is_plain(cuts[-2], waiting[-1]):
                cuts[-1] = waiting.pop()
            else:
                cuts.append(waiting.pop())
        found += cuts[1:-1]
    return found


def find(
    graph: Graph,
    leaves: Sequence[Numbers],
    start: Callable[[], Numbers],
    declared: Sequence[float],
    pieces: np.ndarray,
    maturity: Scalar,
    resolve: bool,
) -> np.ndarray:
    """The times that the user `declared`, those of `Piecewise` parameters, and the switches'.

    With `resolve` it gives those of abrupt changes too.
    """
    listed = np.append(declared, pieces)
    timed = graph.timed_breaks
    end = tracing.concrete(maturity)
    # Leaves that no switch reads may stay unknown.
    known = [tracing.concrete(leaf) for leaf in leaves]
    if end is None or any(known[place] is None for place in leaves_of(s.node for s in timed)):
        if (timed and not declared) or (end is None and len(listed)):
            raise TypeError(
                "the coefficients jump or kink in time, and the time grid must stop there, but "
                "under jit or vmap it is not known where that is. Keep the maturity static, and "
                "list the times in breakpoints."
            )
        return np.zeros(0) if end is None else distinct(listed, float(end))
    filled = [np.zeros(a.shape) if b is None else b for a, b in zip(leaves, known, strict=True)]
    if timed:
        listed = np.append(listed, _jumps(graph, filled, float(end)))
    found = distinct(listed, float(end))
    if resolve and TIME in graph.reads and graph.varies_between_jumps(TIME):
        curves = _Curves(graph, filled, np.asarray(tracing.concrete(start())), float(end))
        if curves.moves.any():
            found = np.union1d(found, _abrupt(curves, np.concatenate([[0], found, [end]])))
    return found
