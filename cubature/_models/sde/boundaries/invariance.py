"""Find the bounds that no path of an equation crosses.

Candidates are 0, 1, -1 and the places beyond which a coefficient is NaN. One is taken only if
interval bounds show that on the whole face of the box, until the maturity, the coordinate has no
noise and no drift outwards. A wrong bound would change the equation.

One bound may rest on another, as in an epidemic. So all are assumed, and those that fail are
dropped until the rest hold together.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from cubature._core.types import Scalar
from cubature._drift_trick import terms
from cubature._graph.bounds import Bounds
from cubature._graph.builder import Builder
from cubature._graph.expression import TIME, Expr, Unsuited, Variable, Work
from cubature._graph.graph import Graph, batches, cost
from cubature._graph.intervals import ANYTHING, Interval
from cubature._models.sde.boundaries.domain import INWARD, Domain
from cubature._models.sde.boundaries.kinds import size_at
from cubature._models.sde.flows.fields import SdeFlows, drift_and_noises
from cubature._models.sde.params import WithMeans, at_time

# Most bounds in papers are at one of these places.
_USUAL = 0.0, 1.0, -1.0
# NaN begins at one of those if it does so within this share, which is some hundred roundings.
_BESIDE = 1e-13
# Only these operations turn a finite number into NaN.
_PARTIAL = "pow log log1p asin acos acosh atanh erf_inv call".split()
# NaN is looked for so far from the start, in units of its size.
_SCAN = np.append(0, 2.0 ** np.arange(-8, 24))
# So many rounds of so many parts narrow a bracket around its edge down to rounding.
_ROUNDS = 12
_WAYS = 32
# Bounds on a sum such as 1.1 + sin(t) - t / 20 are tight enough on so many cells of time.
_CELLS = 64
# The entries times the boxes that the proof may take. They cost about a second.
_MOST_WORK = 2**24
# The terms that may be handled to multiply out one coefficient, in some 50 ms.
_MOST_TERMS = 1000
# A drift that is undefined on a face is bounded on a layer of this relative thickness.
_LAYER = 1e-12


class _Face(NamedTuple):
    axis: int
    # This is 0 for a low end, and 1 for a high one.
    side: int
    place: float


def undefined_beyond(flows: SdeFlows, maturity: Scalar) -> np.ndarray:
    """How far each coordinate may move from the start until a coefficient is NaN, either way."""
    function = flows.equation.landscape(flows.params)
    start = np.asarray(flows.x0)
    edges = np.array(Domain.everywhere(len(start)).bounds)
    risky = [node for node in function.graph.nodes if node.op in _PARTIAL and _may_be_nan(node)]
    read = {name for node in risky for name in node.reads if isinstance(name, int)}
    # Sums and products are five times as quick as their bounds.
    if not read or 2 * len(read) * len(_SCAN) * cost(function.graph.outputs) > 5 * _MOST_WORK:
        return edges
    # The largest of a coefficient's entries is NaN if any is.
    build = Builder()
    largest = [build.reduce("max", node, range(len(node.shape))) for node in function.graph.outputs]
    # There is a line for each side of each such coordinate.
    sides, axes = np.array([(side, axis) for side in (0, 1) for axis in read]).T
    inward = INWARD[sides]
    first = start[axes, None]

    def is_undefined(places: Float[np.ndarray, "lines places"]) -> np.ndarray:
        is_moved = np.arange(1 + len(start)) == 1 + axes[:, None, None]
        points = np.where(is_moved, places[..., None], np.append(1e-3 * maturity, start))
        return np.isnan(function.values(points, largest)).any(axis=-1)

    def bracket(places: np.ndarray, undefined: np.ndarray) -> list[np.ndarray]:
        beyond = undefined.argmax(axis=1)
        return [places[np.arange(len(places)), np.maximum(beyond - k, 0)] for k in (1, 0)]

    scanned = first - inward * size_at(0.0, first) * _SCAN
    beside = inward * _BESIDE * size_at(np.array(_USUAL), first)
    found = is_undefined(np.hstack([_USUAL + beside, _USUAL - beside, scanned]))
    inside, outside, along = np.split(found, [len(_USUAL), 2 * len(_USUAL)], axis=1)
    good, bad = bracket(scanned, along)
    exists = good != bad
    for k, usual in enumerate(_USUAL):
        is_edge = ((good - usual) * (bad - usual) <= 0) & ~inside[:, k] & outside[:, k]
        good[is_edge] = bad[is_edge] = usual
    for _ in range(_ROUNDS if (good != bad).any() else 0):
        places = np.linspace(good, bad, _WAYS + 1, axis=1)
        good, bad = bracket(places, is_undefined(places))
    edges[sides[exists], axes[exists]] = good[exists]
    return edges


def _may_be_nan(node: Expr) -> bool:
    number = node.args[1].number if node.op == "pow" else None
    return bool(node.reads) and (number is None or not number.is_integer())


def _candidates(start: np.ndarray, edges: np.ndarray) -> list[_Face]:
    found = []
    for side, axis in np.ndindex(edges.shape):
        inward = INWARD[side, 0]
        edge = float(edges[side, axis])
        # A start at zero is on the low end, and any start is on the end beyond which there is NaN.
        is_on_other_end = edges[1 - side, axis] == start[axis] or (side and start[axis] == 0)
        usual = [a for a in _USUAL if not (is_on_other_end and a == start[axis])]
        found += [
            _Face(axis, side, place)
            for place in {edge, *usual}
            if np.isfinite(place) and inward * edge <= inward * place <= inward * start[axis]
        ]
    return found


def _box(faces: Sequence[_Face], size: int) -> np.ndarray:
    box = np.array(Domain.everywhere(size).bounds)
    for axis, side, place in faces:
        box[side, axis] = (max, min)[side](box[side, axis], place)
    return box


class _Prover:
    def __init__(self, flows: SdeFlows, maturity: Scalar) -> None:
        self.flows = flows
        self.maturity = float(maturity)
        self.structure = flows.equation.structure
        self.nodes = drift_and_noises(flows.equation, ito=True)
        self.graph = Graph(self.nodes)
        self.work = Work(_MOST_WORK)

    def _leaves(self, box: np.ndarray) -> list[np.ndarray | Interval]:
        """A mean field's means may be anything that its observables are in the box."""
        params = at_time(self.flows.params, 0.0)
        if not isinstance(params, WithMeans):
            return jax.tree.leaves(params)
        own = jax.tree.leaves(params.params)
        shape = np.shape(params.means)
        # Within a span that never ends, the means are those of the first row.
        span = [np.zeros(()), np.array(np.inf)]
        means = ANYTHING.map(lambda end: np.full(shape, end))
        boxes = self._boxes(np.array([0, self.maturity]), *box[:, None])
        for _ in range(self.flows.equation.nesting):
            found = Bounds([*own, means, *span], boxes, certain=True)(
                self.structure.parts["observables"]
            )
            low, high = (np.broadcast_to(np.ravel(end), shape) for end in found)
            means = Interval(np.fmax(low, means.low), np.fmin(high, means.high))
        return [*own, means, *span]

    def _boxes(
        self, times: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> dict[Variable, Interval]:
        """Their axes are [cell of time, box]."""
        states: dict[Variable, Interval] = {
            i: Interval(*ends) for i, ends in enumerate(zip(low.T, high.T, strict=True))
        }
        return {TIME: Interval(times[:-1, None], times[1:, None]), **states}

    def holding(self, faces: Sequence[_Face]) -> list[_Face]:
        """Those that no path crosses while it is inside all of them."""
        box = _box(faces, self.structure.size)
        leaves = self._leaves(box)
        each_cell = len(faces) * cost(self.nodes)
        # An eighth of what is left is spent, so that later rounds can be afforded.
        affordable = int(np.clip(self.work.left / 8 / each_cell, 1, _CELLS))
        cells = affordable if TIME in self.graph.reads else 1
        self.work.spend(each_cell * cells)
        times = np.linspace(0, self.maturity, cells + 1)
        found = []
        for batch in batches(len(faces), self.nodes * cells):
            some = faces[batch]
            axes, sides, places = map(np.array, zip(*some, strict=True))
            on_face = np.arange(self.structure.size) == axes[:, None]
            low, high = np.where(on_face, places[:, None], box[:, None])
            bounds = Bounds(leaves, self._boxes(times, low, high), certain=True)
            drift, noise = (
                np.array(
                    [np.broadcast_to(end, (cells, len(some), *node.shape)) for end in bounds(node)]
                )
                for node in self.nodes
            )
            for k, face in enumerate(some):
                push = INWARD[face.side] * drift[:, :, k, face.axis]
                row = noise[:, :, k, face.axis]
                if (push < 0).any() or (np.abs(row) > 0).any():
                    continue
                is_defined = not (np.isnan(push).any() or np.isnan(row).any())
                if is_defined or self._holds_in_the_limit(face, leaves, times, low[k], high[k]):
                    found.append(face)
        return found

    def is_noisy(self, box: np.ndarray) -> np.ndarray:
        """For each coordinate, whether it may have noise somewhere in the box."""
        boxes = self._boxes(np.array([0, self.maturity]), *box[:, None])
        noise = Bounds(self._leaves(box), boxes, certain=True)(self.nodes[1])
        return ((noise.low != 0) | (noise.high != 0)).any(axis=-1).ravel()

    def _holds_in_the_limit(
        self,
        face: _Face,
        leaves: Sequence[np.ndarray | Interval],
        times: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> bool:
        """Where a coefficient is 0/0 or infinite on the face.

        Multiplying out lets the powers in sqrt(x) / sqrt(x) cancel. A drift that is infinite on the
        face has a sign in a layer beside it.
        """
        drift, noises = (entries[face.axis] for entries in self.graph.entries)
        # An entry has a shape if the graph was too large to be taken apart.
        if drift.shape:
            return False
        inward = INWARD[face.side, 0]
        layer = np.array([low, high])
        layer[1 - face.side, face.axis] += (
            inward * _LAYER * size_at(face.place, self.flows.x0[face.axis])
        )
        on_face, beside = (
            Bounds(leaves, self._boxes(times, *corners[:, None]), certain=True)
            for corners in (np.array([low, high]), layer)
        )
        is_quiet = all(any(not np.any(on_face(form)) for form in _forms(noise)) for noise in noises)
        return is_quiet and any(
            all(np.all(inward * end >= 0) for end in bounds(form))
            for form in _forms(drift)
            for bounds in (on_face, beside)
        )


def _forms(entry: Expr) -> list[Expr]:
    with contextlib.suppress(Unsuited):
        return [entry, terms.total(terms.expanded(entry, {}, Work(_MOST_TERMS)))]
    return [entry]


def bounds(flows: SdeFlows, maturity: Scalar) -> np.ndarray:
    """The low ends and the high ones of the smallest box that is shown to hold every path."""
    start = np.asarray(flows.x0)
    edges = undefined_beyond(flows, maturity)
    prover = _Prover(flows, maturity)
    faces = _candidates(start, edges)
    try:
        while faces and len(held := prover.holding(faces)) < len(faces):
            faces = held
    except Unsuited:
        faces = []
    # A bound on a coordinate without noise may support others. But schemes need not know it, and a
    # derivative by a noise that is switched off would cross it.
    is_noisy = prover.is_noisy(_box([], len(start)))
    kept = [f for f in faces if is_noisy[f.axis] or f.place == edges[f.side, f.axis]]
    found = _box(kept, len(start))
    found[1, found[0] == found[1]] = np.inf
    return found
