"""Where the elements of one axis lie, and the ways in which refinement changes that."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from cubature._methods.kolmogorov.elements import (
    DEEPEST,
    END,
    INWARD,
    NEXT_TO_END,
    OUTWARD,
    SIDES,
    ElementAxis,
    LogChart,
)

# No element is wider than this in a logarithmic chart. A polynomial of degree 6, which is that of
# the usual check, still rises across such an element as the exponential does.
_WIDEST = 3.0

# Where the noise dies out, a value is a power of the distance. An element that is added there is at
# least this many times closer to the end, and closer still by this power of its excess error.
_GRADING = 6.0
_GRADING_POWER = 0.3

# In a corner each layer is this many times closer, and then cuts the error by about the gain. One
# round adds so many layers at most, since that gain is only a guess.
_CORNER = 4.0
_CORNER_GAIN = 8
_MOST_CORNER_LAYERS = 4

# A mesh that gets within this share of the way from a limit to the start goes all the way, since an
# end on the limit is exact.
_NEAR = 0.25

# A new edge within this share of an element from an old one would only add rounding.
_SAME = 1e-3

# No element is narrower than this share of its place, which leaves its width six digits.
_FINEST = 1e-10

# When an end is drawn in, an element under this share of its neighbour would add rounding too.
_SLIVER = 0.01

# An end where the noise dies out is drawn in by making its element at least this many times wider.
_MERGED = 4.0

# A far end lies at most this far from the start, in the logarithm. The cube of such a number, which
# a coefficient may well hold, is still a float.
_FARTHEST = 230.0

# A new far element ends at most this many times further from the start than it begins, so that its
# polynomial can follow a power of the distance.
_STRIDE = 5.0

# A far end's last move, in the logarithm of its distance, counts as lying between these. A shorter
# one would take many rounds to get anywhere, and a longer one would add dozens of elements at once.
_LEAST_STEP = 0.2
_LONGEST_STEP = 20.0


def _no_places() -> np.ndarray:
    return np.zeros(0)


def _with_side(pair: tuple[float, float], side: int, x: float) -> tuple[float, float]:
    return (x, pair[1]) if side == 0 else (pair[0], x)


@dataclass(frozen=True)
class Partition:
    """The edges of one axis. An end of them that is short of its limit is a *far end*."""

    edges: np.ndarray
    # These are the domain's bounds, or the walls inside them.
    limits: np.ndarray
    chart: LogChart
    # This is the start, or the middle of a stationary law.
    centre: float
    # This is the length of the first mesh.
    span: float = np.inf

    # These sides must not reach their limits, where drift and noise both die out.
    natural: tuple[int, ...] = ()
    # On these sides a wall meets an end whose noise dies out.
    corners: tuple[int, ...] = ()
    # The far ends on these sides reflect paths. Any other stops them.
    reflecting: tuple[int, ...] = ()
    # The far ends are drawn in to these places, to measure their error.
    inner: tuple[float, float] = (np.nan, np.nan)
    # They stood here before they last moved.
    earlier: tuple[float, float] = (np.nan, np.nan)

    # The payoff and the coefficients break at these places, as far as `breaks.fitted` has looked.
    kinks: np.ndarray = field(default_factory=_no_places)
    switches: np.ndarray = field(default_factory=_no_places)

    def end(self, side: int) -> float:
        return self.edges[END[side]]

    def next_to_end(self, side: int) -> float:
        return self.edges[NEXT_TO_END[side]]

    def is_far(self, side: int) -> bool:
        return self.end(side) != self.limits[side]

    def is_quiet(self, side: int) -> bool:
        """Whether this end lies on a bound where the noise dies out."""
        return self.end(side) == self.chart[side]

    @property
    def far_sides(self) -> list[int]:
        return [side for side in SIDES if self.is_far(side)]

    def axis(self, degree: int) -> ElementAxis:
        return ElementAxis(self.edges, degree, self.chart)

    # More edges

    def with_edges(self, new: Iterable[float], same: float = _SAME) -> "Partition":
        """Those that lie inside, unless they are within the share `same` of an edge already."""
        edges = self.edges
        for x in new:
            if not edges[0] < x < edges[-1]:
                continue
            k = np.searchsorted(edges, x)
            room = min(x - edges[k - 1], edges[k] - x)
            least = same * min(edges[k] - edges[k - 1], *np.abs(x - self.limits))
            if room > max(least, _FINEST * abs(x)) and not self._is_too_deep(x):
                edges = np.insert(edges, k, x)
        return replace(self, edges=edges)

    def _is_too_deep(self, x: float) -> bool:
        """Whether it is so near a bound that the coefficients there would not be the equation's."""
        bounds = [bound for bound in self.chart if np.isfinite(bound)]
        return any(abs(x - bound) < DEEPEST * abs(self.centre - bound) for bound in bounds)

    def with_switches(self, places: np.ndarray) -> "Partition":
        """These are edges exactly. Any other that is nearly one of them gives way."""
        widths = np.diff(self.edges)
        distances = np.abs(self.edges[1:-1, None] - places).min(axis=1, initial=np.inf)
        stays = (distances > _SAME * np.minimum(widths[:-1], widths[1:])) | (distances == 0)
        others = self.edges[np.concatenate([[True], stays, [True]])]
        return replace(self, edges=others, switches=places).with_edges(places, same=0.0)

    def narrowed(self) -> "Partition":
        """With no element wider than the chart allows."""
        if self.chart.is_linear:
            return self
        y = self.chart.of(self.edges)
        is_off_ends = (self.edges[:-1] != self.chart.low) & (self.edges[1:] != self.chart.high)
        # An element that was made as wide as it may be must not be cut for its rounding.
        counts = np.ceil(np.diff(y) / _WIDEST - 1e-9).astype(int)
        edges = [self.edges]
        for e in np.flatnonzero(is_off_ends & (counts > 1)):
            edges.append(self.chart.back(np.linspace(y[e], y[e + 1], counts[e] + 1)[1:-1]))
        return replace(self, edges=np.unique(np.concatenate(edges)))

    def _layer(self, side: int, ratio: float) -> float:
        """The place that is so many times closer to an end than the edge next to it."""
        return self.end(side) + (self.next_to_end(side) - self.end(side)) / ratio

    def cornered(self, sides: Iterable[int]) -> "Partition":
        """In such a corner the value is a low power of the distance, so the mesh is graded."""
        new = tuple(side for side in sides if side not in self.corners)
        graded = self.with_edges([self._layer(side, _CORNER) for side in new], same=0.0)
        return replace(graded, corners=self.corners + new)

    def rougher(self) -> "Partition":
        """Without each corner's last layer, since a lower degree changes too little there."""
        last_layers = [NEXT_TO_END[side] for side in self.corners]
        return replace(self, edges=np.delete(self.edges, last_layers))

    def split(self, excess: np.ndarray) -> "Partition":
        """Cut the elements that have an `excess`, which is their error over the tolerance."""
        new = [x for e in np.flatnonzero(excess).tolist() for x in self._cuts(e, excess[e])]
        return self.with_edges(new, same=0.0)

    def _cuts(self, element: int, excess: float) -> Iterable[float]:
        """At a corner or a quiet end they are graded, as suits a power of the distance."""
        ends = self.edges[element : element + 2]
        touched = [side for side in SIDES if ends[side] == self.end(side)]
        if len(touched) == 1:
            (side,) = touched
            if side in self.corners:
                needed = 1 + np.log(max(excess, 1)) // np.log(_CORNER_GAIN)
                layers = np.arange(1, 1 + min(needed, _MOST_CORNER_LAYERS))
                return [self._layer(side, ratio) for ratio in _CORNER**layers]
            if self.is_quiet(side):
                ratio = min(_GRADING * max(excess, 1) ** _GRADING_POWER, np.exp(_WIDEST))
                return [self._layer(side, ratio)]

        # There are two parts, three from an excess of 1e3, and four from 1e5.
        count = int(np.clip(1.5 + np.log10(excess) / 2, 2, 4))
        shares = np.arange(1, count) / count
        near, far = ends - self.centre
        if not self.chart.is_linear or near * far <= 0:
            return self.chart.between(ends, shares)[0]
        # Away from the start, a value changes with the logarithm of the distance.
        return self.centre + near * (far / near) ** shares

    # Other ends

    def reaching(self, side: int, x: float) -> float:
        """An end at x, or at the limit if that is passed or nearly reached."""
        limit = self.limits[side]
        if side in self.natural or np.isinf(limit):
            return float(x)
        left = INWARD[side] * (x - limit)
        whole = INWARD[side] * (self.centre - limit)
        return float(limit if left <= _NEAR * whole else x)

    def drawn_in(self, side: int) -> "Partition":
        """With this end at its inner place, so that the change measures what it leaves out.

        At a limit where the noise dies out, the last layers become one element. Any other end is
        exact, and then the partition itself comes back.
        """
        inwards = self.edges[:: INWARD[side]]
        if self.is_far(side):
            inner = self.inner[side]
            rest = inwards[1:]
            rest = rest[INWARD[side] * (rest - inner) > 0]
            y = self.chart.of(np.array([inner, *rest[:2]]))
            is_sliver = len(y) > 2 and abs(y[1] - y[0]) < _SLIVER * abs(y[2] - y[1])
            # An edge that is nearly at the inner place serves for it, unless it is the start.
            inwards = rest if is_sliver and rest[0] != self.centre else np.append(inner, rest)
        elif self.is_quiet(side) and side not in self.corners:
            distances = np.abs(inwards - inwards[0])
            first = np.searchsorted(distances, _MERGED * distances[1])
            if first >= len(inwards) or distances[first] > _NEAR * abs(self.centre - inwards[0]):
                return self
            inwards = np.append(inwards[0], inwards[first:])
        else:
            return self
        return replace(self, edges=inwards[:: INWARD[side]])

    def widened(self, side: int, share: float) -> "Partition":
        """With an end further out. The `share` is from 0.3 for a small error, up to 1."""
        if not self.is_far(side):
            return self._layered(side, share)
        if self.chart.is_linear:
            new = self._further(side, share)
        else:
            new = self._further_in_chart(side, share)
        if not len(new):
            return self

        old_end = self.end(side)
        new_end = self.reaching(side, float(new[-1]))
        on_the_way = new[OUTWARD[side] * (new_end - new) > 0][: len(new) - 1]
        # Drawn back all the way after a long step, the end would show only the error that it had.
        outermost = (min, max)[side]
        inner = outermost(old_end, self._well_inside(side, new_end))
        return replace(
            self,
            edges=np.unique([*self.edges, *on_the_way, new_end]),
            inner=_with_side(self.inner, side, inner),
            earlier=_with_side(self.earlier, side, old_end),
        ).narrowed()

    def _layered(self, side: int, share: float) -> "Partition":
        """What an end on its limit leaves out lies within the last element, which gets layers."""
        width = abs(self.next_to_end(side) - self.end(side))
        depth = -np.log(width / (abs(self.centre - self.end(side)) or self.span))
        count = 1 + int(share * max(depth, 0) / _WIDEST)
        ratios = np.exp(_WIDEST * np.arange(1, 1 + count))
        return self.with_edges([self._layer(side, ratio) for ratio in ratios], same=0.0)

    def _well_inside(self, side: int, end: float) -> float:
        """Far enough inside an end that even a heavy tail is several times heavier there."""
        if self.chart.is_linear:
            return self.centre + (end - self.centre) / _STRIDE
        y = self.chart.of(end)
        distance = 0.0 if self.centre in self.chart else abs(y - self.chart.of(self.centre))
        return float(self.chart.back(y + INWARD[side] * max(_WIDEST, distance / 6)))

    def _further_in_chart(self, side: int, share: float) -> np.ndarray:
        """A new end, further by this share of its distance in the chart, or none."""
        origin = self.next_to_end(side) if self.centre in self.chart else self.centre
        y = self.chart.of(self.end(side))
        distance = abs(y - self.chart.of(origin))
        step = min(share * distance, _FARTHEST - distance)
        new = self.chart.back(np.array([y + OUTWARD[side] * step]))
        bound = self.chart[side]
        closest = max(_FINEST * abs(bound), DEEPEST * abs(self.centre - bound))
        if np.isfinite(bound) and abs(new[0] - bound) < closest:
            new = np.array([bound + INWARD[side] * closest])
        # A step that is cut too short would measure nothing.
        is_long_enough = abs(self.chart.of(new[0]) - y) >= min(share * distance / 2, 1)
        return new if is_long_enough else _no_places()

    def _further(self, side: int, share: float) -> np.ndarray:
        """New edges out to a new end, or none.

        A light tail needs a short step, and a long one would take in stiff coefficients. So the
        step is like the last one in the logarithm, and grows while the error stays large.
        """
        has_moved = np.isfinite(self.earlier[side])
        before = self.earlier[side] if has_moved else self.inner[side]
        distance = self.end(side) - self.centre
        last_step = np.log(distance / (before - self.centre or distance))
        growth = 2 * share + 1 if has_moved else 2 * share
        step = min(np.fmax(last_step, _LEAST_STEP), _LONGEST_STEP) * growth
        if step + np.log(abs(distance) / self.span) > _FARTHEST:
            return _no_places()
        count = int(np.ceil(step / np.log(_STRIDE)))
        return self.centre + distance * np.exp(step * np.arange(1, count + 1) / count)
