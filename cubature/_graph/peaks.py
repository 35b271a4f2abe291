"""Find the thin peaks and dips of functions, and measure them.

A jump or a kink changes a function on a whole half space, so every method sees it. A thin peak may
lie between all the points that a method reads.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cubature._graph import search
from cubature._graph.expression import Expr, Variable, Work, whole
from cubature._graph.graph import Graph, Landscape, marks_of

# A cell beside a turn is cut into so many parts, so many times, to find the very top.
_WAYS = 16
_ZOOMS = 4
# The turns that are followed on a line, and the functions that are measured there: the sharpest.
_MOST = 64
# Peaks away from the middle are measured on lines through so many points.
_ANCHORS = 8
# The lines through the middle, and the sets of coordinates that are searched together. Each takes
# some milliseconds, and the coordinates of a larger set are searched one by one.
_MOST_LINES = 32
_MOST_SETS = 16
_LARGEST_SET = 8
# A change by less than this share of a value may be rounding.
_NOISE = 1e-12
# Twice as far from a smooth top a function has fallen four times as much, from a kink twice, and
# from a root's cusp 1.4 times. With less than this, the peak's foot has been reached.
_LEVELS_OFF = 1.25
# A peak is measured at distances that double in so many rungs, up from 1e-13 of the furthest.
_RUNGS = 8
_LADDER = 2 ** (np.arange(-43 * _RUNGS, 1) / _RUNGS)
_SIDES = np.array([-1, 1])


class Peak(NamedTuple):
    # This is its number among the entries of the outputs.
    function: int
    # It is thin along this axis.
    axis: int
    place: np.ndarray
    # The width is taken at half of the height.
    width: float
    top: float
    foot: float
    # A switch flips on it.
    switched: bool


def _turns(values: np.ndarray) -> np.ndarray:
    """The middles of the sharpest tops and bottoms, flat ones too."""
    change = np.diff(values)
    moving = np.flatnonzero(np.abs(change) > _NOISE * np.abs(values[1:]))
    rising = change[moving] > 0
    before = np.flatnonzero(rising[1:] != rising[:-1])
    left = moving[before]
    right = moving[before + 1]
    sharpest = np.argsort(-np.minimum(np.abs(change[left]), np.abs(change[right])))[:_MOST]
    return (left + 1 + right)[sharpest] // 2


def _foot(radii: np.ndarray, fall: np.ndarray) -> tuple[float, np.ndarray] | None:
    """How far a peak falls before it levels off, and how far on either side it is half as high.

    `fall` is [side, radius].
    """
    deepest = np.fmax.accumulate(fall, axis=1)
    depth = deepest.min(axis=0)
    nearer = depth[:-_RUNGS]
    further = depth[_RUNGS:]
    is_level = (nearer > _NOISE * np.nanmax(np.abs(fall))) & (further < _LEVELS_OFF * nearer)
    if not is_level.any():
        return None
    height = further[is_level][-1]
    return height, radii[(deepest > height / 2).argmax(axis=1)]


def _on_line(
    function: Landscape,
    through: np.ndarray,
    axis: int,
    edges: np.ndarray,
    widest: float,
    work: Work,
) -> Iterator[Peak]:
    def values(x: np.ndarray) -> np.ndarray:
        return function.values(search.on_line(through, axis, x)).T

    x = search.telling_places(function, through, axis, edges, work)
    rows = values(x)
    numbers = [k for k, row in enumerate(rows) if len(_turns(row))][:_MOST]
    if not numbers:
        return
    flips = np.zeros(0)
    with contextlib.suppress(search.TooManyFlips):
        flips = search.flips(
            function, marks_of(function.graph.switches), through, axis, edges, _MOST
        )
    x = np.unique([*x, *flips, *(flips - _NOISE * (np.abs(flips) + widest))])
    for _ in range(_ZOOMS):
        turns = np.concatenate([_turns(row) for row in values(x)[numbers]])[:_MOST]
        x = np.union1d(x, np.linspace(x[turns - 1], x[turns + 1], 2 * _WAYS + 1))
    radii = 4 * widest * _LADDER
    for number, row in zip(numbers, values(x)[numbers], strict=True):
        for top in _turns(row):
            beside = np.clip(x[top] + _SIDES[:, None] * radii, x[0], x[-1])
            fall = row[top] - values(beside.ravel())[number].reshape(beside.shape)
            fall = np.where(np.abs(fall) > _NOISE * abs(row[top]), fall, 0.0)
            # Rounding may fake a turn, or hide which way it goes, so both ways are tried.
            sign = 1 if _foot(radii, fall) else -1
            found = _foot(radii, sign * fall)
            if found is None or not np.isfinite(found[0]) or found[1].sum() > widest:
                continue
            height, halves = found
            low, high = x[top] + _SIDES * halves
            switched = bool(((low <= flips) & (flips <= high)).any())
            place = search.on_line(through, axis, x[top])
            foot = row[top] - sign * height
            yield Peak(number, axis, place, high - low, row[top], foot, switched)


def _may_peak(graph: Graph) -> list[frozenset[Variable]]:
    """The largest sets of variables that a term reads, of the terms that are no polynomials."""
    is_sharp: dict[Expr, bool] = {}
    for node in graph.by_entry.nodes:
        is_power = node.op == "pow" and (whole(node.args[1]) or -1) > 0
        is_scaled = node.op == "div" and not node.args[1].reads
        is_plain = node.op in ("variable", "take", "add", "mul") or is_power or is_scaled
        is_sharp[node] = bool(node.reads) and (not is_plain or any(map(is_sharp.get, node.args)))
    sets = dict.fromkeys(n.reads for n, sharp in is_sharp.items() if sharp and n.op != "add")
    return sorted(sets, key=len)


def _anchors(
    function: Landscape, through: np.ndarray, edges: Mapping[int, np.ndarray], work: Work
) -> list[np.ndarray]:
    """Points on the peaks in these coordinates, where the function is furthest from the usual."""
    low, high, striking = search.cells(function, through, edges, work)
    if not striking.any():
        return []
    middles = (low + high) / 2
    values = np.nan_to_num(function.values(middles), posinf=0, neginf=0)
    # An output's change across a box tells a peak from a slope, once the box is small.
    away = np.abs(values - function.values(low)) + np.abs(values - function.values(high))
    away = np.nan_to_num(away[striking], posinf=0)
    score = (away / np.maximum(away.max(axis=0), np.finfo(float).tiny)).max(axis=1)
    middles = middles[striking]
    widths = (high - low)[striking]
    found: list[np.ndarray] = []
    while len(found) < _ANCHORS and score.max() > 0:
        best = score.argmax()
        found.append(middles[best])
        # A line through it measures all that lies within its box's neighbours.
        is_near = np.abs(middles - middles[best]) <= 2 * (widths + widths[best])
        score[is_near.all(axis=1)] = 0
    return found


def _is_known(peak: Peak, known: Sequence[Peak]) -> bool:
    """Whether it is one of these, seen on another line where it is no higher."""
    return any(
        (other.function, other.axis) == (peak.function, peak.axis)
        and abs(other.place[peak.axis] - peak.place[peak.axis]) < min(other.width, peak.width)
        for other in known
    )


def thin_peaks(
    function: Landscape,
    middle: np.ndarray,
    edges: Mapping[int, np.ndarray],
    widest: Mapping[int, float],
) -> list[Peak]:
    """Those between the `edges` that are at most so wide along one of the axes in `widest`.

    The edges of an axis should be dense where it matters. Other coordinates stay in the `middle`.
    """
    place = {name: axis for axis, name in enumerate(function.variables) if axis in edges}
    sets = [{place[name] for name in names if name in place} for names in _may_peak(function.graph)]
    axes = sorted(set().union(*sets) & widest.keys())
    joint = [each for each in sets if 1 < len(each) <= _LARGEST_SET]
    largest = [each for each in joint if not any(each < other for other in joint)]
    seen: list[Peak] = []
    work = search.allowance()
    lines_left = 2 * _MOST_LINES

    def climb(through: np.ndarray, along: Sequence[int]) -> None:
        """Each line goes through the nearest top on the line before."""
        nonlocal lines_left
        for axis in along[:lines_left]:
            lines_left -= 1
            peaks = list(_on_line(function, through, axis, edges[axis], widest[axis], work))
            seen.extend(peaks)
            if peaks:
                tops = np.array([peak.place for peak in peaks])
                through = tops[np.abs(tops[:, axis] - through[axis]).argmin()]

    # The search goes where the function need not exist.
    with np.errstate(all="ignore"):
        for axis in axes[:_MOST_LINES]:
            climb(middle, [axis])
        for each in largest[:_MOST_SETS]:
            thin = sorted(each & widest.keys())
            for anchor in _anchors(
                function, middle, {axis: edges[axis] for axis in sorted(each)}, work
            ):
                climb(anchor, [*thin, *thin[:-1]])
    found: list[Peak] = []
    for peak in sorted(seen, key=lambda peak: -abs(peak.top - peak.foot)):
        if not _is_known(peak, found):
            found.append(peak)
    return found
