"""Find what samples would miss, by cutting boxes until bounds leave no room for it.

Every search has a cap on its work. Beyond that it keeps to what its samples show, and so it does
wherever the function could not be read.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cubature._graph.expression import Expr, Work
from cubature._graph.graph import Landscape, cost, in_one_row
from cubature._graph.intervals import ZERO
from cubature._graph.reading import has_calls

# The boxes that a search starts with. Bounds on so many cost hardly more than those on one.
_FIRST = 256
# The cells on a line where samples must stand in for bounds. A day in thirty years covers six.
_SAMPLED = 2**16
# The boxes times the entries of the graph, in one round and in one search. The latter take
# about half a second.
_ROUND = 2**20
_TOTAL = 2**22
# A box may hide something if a bound on a change is so many times what its samples span. The top of
# a parabola gives 4, and a bump more than 8 until the box is about as narrow as the bump.
_SLACK = 8
# A change below this share of the largest that a node makes is not looked into.
_NEGLIGIBLE = 1e-9
# A box is cut into so many parts, at most so often along an axis: to 2e-13 of its first width.
_WAYS = 4
_DEPTH = 21
# The same for a cell in which a switch flips. That ends at rounding.
_FLIP_WAYS = 16
_FLIP_DEPTH = 14
# So many halvings take a line from all the floats down to 1e-15.
_HALVINGS = 60


class TooManyFlips(Exception):
    """A line crosses more switches than its caller can use."""


class Cells(NamedTuple):
    """The boxes that a search ended with."""

    low: Float[np.ndarray, "boxes size"]
    high: Float[np.ndarray, "boxes size"]
    # Some node turns there, and far more than it usually does.
    striking: Bool[np.ndarray, " boxes"]


def allowance() -> Work:
    """For all the searches in one function."""
    return Work(3 * _TOTAL)


def on_line(through: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
    """The points at these places on the line along an axis."""
    return np.where(np.arange(len(through)) == axis, places[..., None], through)


def _subdivided(edges: np.ndarray, count: int) -> np.ndarray:
    """About so many cells, with the edges' own density."""
    return np.interp(np.linspace(0, len(edges) - 1, count + 1), np.arange(len(edges)), edges)


def first_edges(nodes: Sequence[Expr], edges: np.ndarray) -> np.ndarray:
    """The cells that a line starts with, between the first of the `edges` and the last."""
    wanted = _SAMPLED if has_calls(nodes) else _FIRST
    return _subdivided(edges, max(min(wanted, _TOTAL // cost(nodes)), 1))


def flips(
    function: Landscape,
    marks: Sequence[Expr],
    through: np.ndarray,
    axis: int,
    edges: np.ndarray,
    most: int,
) -> np.ndarray:
    """The places on a line at which the `marks` change, to rounding. Each lies just past it."""
    marks = [mark for mark in marks if function.variables[axis] in mark.reads]
    if not marks:
        return np.zeros(0)
    affordable = _ROUND // cost(marks)
    cuts = first_edges(marks, edges)[None]
    for depth in range(_FLIP_DEPTH + 1):
        points = on_line(through, axis, cuts)
        stands = np.nan_to_num(function.values(points, marks))
        differ = (stands[:, 1:] != stands[:, :-1]).any(axis=-1)
        if differ.sum() > most:
            raise TooManyFlips
        # Where both ends stand alike, a switch may still flip twice in between.
        is_open = differ.copy()
        if depth < _FLIP_DEPTH and differ.size <= max(affordable, _FIRST):
            starts, stops = (a.reshape(differ.size, -1) for a in _pairs(points))
            bounds = function.bounds(starts, stops)
            ends = zip(*(each.value for each in bounds.of(marks)), strict=True)
            least, greatest = (in_one_row(marks, end, (differ.size,)) for end in ends)
            undecided = (least < greatest).any(axis=-1).reshape(differ.shape)
            if undecided.sum() <= most:
                is_open |= undecided
        low, high = (a[is_open] for a in _pairs(cuts))
        if not len(low):
            break
        cuts = np.linspace(low, high, _FLIP_WAYS + 1, axis=1)
    return high


def _pairs(cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return cuts[:, :-1], cuts[:, 1:]


def may_flip(function: Landscape, mark: Expr, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether it may change within a box, which may be unbounded. If in doubt, it may."""
    axes = [axis for axis, name in enumerate(function.variables) if name in mark.reads]
    if has_calls([mark]):
        return True
    low = low[None]
    high = high[None]
    stands = np.zeros((0, mark.size))
    for depth in range(_HALVINGS):
        least, greatest = (
            in_one_row([mark], [end], (len(low),)) for end in function.bounds(low, high)(mark)
        )
        is_open = (least < greatest).any(axis=1)
        stands = np.unique(np.nan_to_num(np.concatenate([stands, least[~is_open]])), axis=0)
        if len(stands) > 1 or is_open.sum() > _FIRST or not is_open.any():
            return bool(len(stands) > 1 or is_open.any())
        low, high = _halved(low[is_open], high[is_open], axes[depth % len(axes)])
    return True


def _halved(low: np.ndarray, high: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly in a scale that is logarithmic far out, so that an unbounded box is cut too."""
    ends = np.arcsinh(np.nan_to_num([low[:, axis], high[:, axis]]))
    middle = np.where(np.arange(low.shape[1]) == axis, np.sinh(ends.mean(axis=0))[:, None], np.nan)
    lows = np.concatenate([low, np.fmax(low, middle)])
    highs = np.concatenate([np.fmin(high, middle), high])
    return lows, highs


def _grid(through: np.ndarray, edges: Mapping[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The low and the high corners of the boxes between these edges."""
    numbers = np.indices([len(each) - 1 for each in edges.values()]).reshape(len(edges), -1)
    low = np.tile(through, (numbers.shape[1], 1)).astype(float)
    high = low.copy()
    for (axis, each), number in zip(edges.items(), numbers, strict=True):
        low[:, axis] = each[number]
        high[:, axis] = each[number + 1]
    return low, high


def _spans(
    function: Landscape, nodes: Sequence[Expr], low: np.ndarray, high: np.ndarray, axes: list[int]
) -> Float[np.ndarray, "boxes entries"]:
    """What the nodes span at the middle of each box and of its faces."""
    faces = np.eye(low.shape[1])[axes] / 2
    shares = 0.5 + np.concatenate([0 * faces[:1], faces, -faces])
    samples = function.values(low + shares[:, None] * (high - low), nodes)
    return np.fmax.reduce(samples) - np.fmin.reduce(samples)


def _cut(low: np.ndarray, high: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each box in `_WAYS` parts, along its own axis."""
    is_cut = np.arange(low.shape[1]) == along[:, None]
    cuts = np.linspace(low, high, _WAYS + 1)
    lows = np.where(is_cut, cuts[:-1], low)
    highs = np.where(is_cut, cuts[1:], high)
    return lows.reshape(-1, low.shape[1]), highs.reshape(-1, low.shape[1])


def cells(
    function: Landscape,
    through: np.ndarray,
    edges: Mapping[int, np.ndarray],
    work: Work,
    monotone_too: bool = False,
) -> Cells:
    """Boxes along some axes, in which no node of the graph turns unseen by the samples.

    Every node is watched, since a bump that is slight beside the whole function is all of some
    part of it. With `monotone_too`, a steep rise is resolved as a turn is. It takes at most a
    third of the `work` that is left, as terms that cancel would take it all.
    """
    axes = list(edges)
    names = {function.variables[axis] for axis in axes}
    nodes = [
        n for n in function.graph.nodes if n.reads & names and n.op not in ("take", "variable")
    ]
    each_box = cost(function.graph.outputs) * len(axes)
    count = max(int(min(_FIRST, _ROUND / each_box) ** (1 / len(axes))), 1)
    low, high = _grid(through, {axis: _subdivided(each, count) for axis, each in edges.items()})
    narrowest = (high - low).min(axis=0)[axes] * float(_WAYS) ** -_DEPTH
    found: list[Cells] = []
    usual = None
    largest = np.zeros(sum(node.size for node in nodes))
    reserve = work.left * 2 / 3
    while len(low) and nodes and each_box <= _ROUND:
        work.left -= each_box * max(len(low), _FIRST // _WAYS)
        with np.errstate(all="ignore"):
            spans = _spans(function, nodes, low, high, axes)
            finite = np.where(np.isfinite(spans), spans, 0.0)
            usual = np.median(finite, axis=0) if usual is None else usual
            largest = np.maximum(largest, finite.max(axis=0))
            floor = usual + _NEGLIGIBLE * largest
            changes = (each.change or ZERO for each in function.bounds(low, high, axes).of(nodes))
            falls, rises = (
                in_one_row(nodes, end, (len(axes), len(low))) for end in zip(*changes, strict=True)
            )
            turns = (falls < 0) & (rises > 0)
            unseen = np.where(turns | monotone_too, np.maximum(-falls, rises) / (spans + floor), 0)
        widths = (high - low).T[axes]
        can_be_cut = widths > np.maximum(narrowest[:, None], _WAYS * np.spacing(abs(low.T[axes])))
        doubt = np.where(can_be_cut, np.nan_to_num(unseen, posinf=1e300).max(axis=-1), 0.0)
        is_open = (doubt.max(axis=0) > _SLACK) & (work.left > reserve)
        # Where the round would be too large, the boxes with the most room for a surprise go first.
        is_open[np.argsort(-doubt.max(axis=0))[max(_ROUND // each_box // _WAYS, 1) :]] = False
        striking = (turns.any(axis=0) & (spans > _SLACK * floor)).any(axis=-1)
        found.append(Cells(low[~is_open], high[~is_open], striking[~is_open]))
        # The widest of the doubtful axes, so that a box does not become a needle.
        relative = np.where(doubt > _SLACK, widths / narrowest[:, None], 0.0)
        along = np.array(axes)[relative.argmax(axis=0)]
        low, high = _cut(low[is_open], high[is_open], along[is_open])
    found.append(Cells(low, high, np.zeros(len(low), bool)))
    return Cells(*map(np.concatenate, zip(*found, strict=True)))


def telling_places(
    function: Landscape,
    through: np.ndarray,
    axis: int,
    edges: np.ndarray,
    work: Work,
    monotone_too: bool = False,
) -> np.ndarray:
    """Places on a line, in order, between which the function hides nothing."""
    low, high, _ = cells(function, through, {axis: edges}, work, monotone_too)
    found = np.linspace(low[:, axis], high[:, axis], 3)
    return np.union1d(found, first_edges(function.graph.outputs, edges))
