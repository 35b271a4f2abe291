"""Where the elements lie: the edges of each axis, its ends, and how they are refined."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from cubature._methods.kolmogorov.elements import Axis, Chart
from cubature._methods.kolmogorov.panels import DEEPEST

_WIDEST = 3.0  # of an element, in the logarithm; a polynomial of degree 6 still rises across it
_GRADING = 6.0  # times closer to an end, for each element that is added at it
_CORNER = 4.0  # the same in a corner, where each layer then gains a factor of about 8
_NEAR = 0.25  # of the way from an end to the start; a mesh that gets this close goes all the way
_SAME = 1e-3  # of an element; a new edge this close to an old one would only add rounding
_FARTHEST = 230.0  # from the start, in the logarithm: the cube of such a number still has a float
_STRIDE = 5.0  # times further from the start than its other edge, that a new far element may end
_LEAST_STEP, _LONGEST_STEP = 0.2, 20.0  # by which a far end moves, in the logarithm
_SLIVER = 0.01  # of the element beside it
_MERGED = 4.0  # times as wide is the element at a quiet end, when that end is drawn in
_FINEST = 1e-10  # of a coordinate's size, for an element's width


def _with(pair: tuple[float, float], side: int, x: float) -> tuple[float, float]:
    return (pair[0], x) if side else (x, pair[1])


@dataclass(frozen=True)
class Line:
    """One axis. An end of the `edges` that is short of its limit is a far end."""

    edges: np.ndarray
    limits: np.ndarray  # the domain's bounds, or the walls inside them
    chart: Chart
    centre: float  # the start
    span: float = np.inf  # of the first mesh
    natural: tuple[int, ...] = ()  # the sides whose limits it must not reach
    corners: tuple[int, ...] = ()  # the sides where a wall meets an end whose noise dies out
    inner: tuple[float, float] = (np.nan, np.nan)  # where the far ends are drawn in to
    earlier: tuple[float, float] = (np.nan, np.nan)  # where they stood before they last moved
    reflecting: tuple[int, ...] = ()  # the sides whose far ends reflect, where others stop paths

    @property
    def far(self) -> np.ndarray:
        return self.edges[[0, -1]] != self.limits

    @property
    def far_sides(self) -> list[int]:
        return [side for side in (0, 1) if self.far[side]]

    def axis(self, degree: int) -> Axis:
        return Axis(self.edges, degree, self.chart)

    def with_edges(self, new: Iterable[float], same: float = _SAME) -> "Line":
        """Those inside, unless they are nearly edges already."""
        edges = self.edges
        for x in new:
            if edges[0] < x < edges[-1]:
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

    def with_breaks(self, places: np.ndarray) -> "Line":
        """These are edges exactly. Any other that is nearly one of them gives way."""
        inner = self.edges[1:-1]
        widths = np.diff(self.edges)
        distances = np.abs(inner[:, None] - places).min(axis=1, initial=np.inf)
        kept = (distances > _SAME * np.minimum(widths[:-1], widths[1:])) | (distances == 0)
        others = replace(self, edges=self.edges[np.concatenate([[True], kept, [True]])])
        return others.with_edges(places, same=0.0)

    def narrowed(self) -> "Line":
        """With no element wider than the chart allows."""
        if not np.isfinite(self.chart).any():
            return self
        y = self.chart.of(self.edges)
        clear = (self.edges[:-1] != self.chart.low) & (self.edges[1:] != self.chart.high)
        counts = np.ceil(np.diff(y) / _WIDEST - 1e-9).astype(int)
        wide = np.flatnonzero(clear & (counts > 1))
        new = (self.chart.back(np.linspace(y[e], y[e + 1], counts[e] + 1)[1:-1]) for e in wide)
        return replace(self, edges=np.unique(np.concatenate([self.edges, *new])))

    def reaching(self, side: int, x: float) -> float:
        """An end at x, or at the limit if that is passed or nearly reached."""
        limit = self.limits[side]
        left, whole = (np.array([1, -1])[side] * (a - limit) for a in (x, self.centre))
        if side in self.natural:
            return x
        return float(limit if left <= _NEAR * whole and np.isfinite(limit) else x)

    def drawn_in(self, side: int) -> "Line":
        """With this end at its inner place, so that the change measures what it leaves out.

        At a limit where the noise dies out, the last layers become one element. Any other end is
        exact, and then the line itself comes back.
        """
        edges = self.edges[:: 1 - 2 * side]
        if self.far[side]:
            inner = self.inner[side]
            rest = edges[1:]
            rest = rest[(1 - 2 * side) * (rest - inner) > 0]
            # An edge that is nearly there serves, since a sliver of an element adds rounding.
            y = self.chart.of(np.array([inner, *rest[:2]]))
            is_near = len(y) > 2 and abs(y[1] - y[0]) < _SLIVER * abs(y[2] - y[1])
            edges = rest if is_near and rest[0] != self.centre else np.append(inner, rest)
        elif edges[0] == self.chart[side] and side not in self.corners:
            distances = np.abs(edges - edges[0])
            first = np.searchsorted(distances, _MERGED * distances[1])
            if first >= len(edges) or distances[first] > _NEAR * abs(self.centre - edges[0]):
                return self
            edges = np.append(edges[0], edges[first:])
        else:
            return self
        return replace(self, edges=edges[:: 1 - 2 * side])

    def widened(self, side: int, share: float) -> "Line":
        """With an end further out. The `share` is from 0.3 for a small error, up to 1."""
        end = self.edges[-side]
        other = self.edges[1 - 3 * side]
        if not self.far[side]:
            # What is left out then lies within the last element, which gets layers.
            depth = np.log(abs(other - end) / (abs(self.centre - end) or self.span))
            count = 1 + int(share * max(-depth, 0) / _WIDEST)
            ratios = np.exp(_WIDEST * np.arange(1, 1 + count))
            return self.with_edges([self._layer(side, ratio) for ratio in ratios], same=0.0)
        if np.isfinite(self.chart).any():
            new = self._further_in_chart(side, share)
        else:
            new = self._further(side, share)
        if not len(new):
            return self
        last = self.reaching(side, float(new[-1]))
        kept = new[(2 * side - 1) * (last - new) > 0][: len(new) - 1]
        # Drawn back all the way after a long step, the end would show only the error that it had.
        place = (max if side else min)(end, self._well_inside(side, last))
        inner = _with(self.inner, side, place)
        earlier = _with(self.earlier, side, end)
        edges = np.unique([*self.edges, *kept, last])
        return replace(self, edges=edges, inner=inner, earlier=earlier).narrowed()

    def _well_inside(self, side: int, end: float) -> float:
        """Far enough inside an end that even a heavy tail is several times heavier there."""
        if not np.isfinite(self.chart).any():
            return self.centre + (end - self.centre) / _STRIDE
        y = self.chart.of(end)
        distance = 0.0 if self.centre in self.chart else abs(y - self.chart.of(self.centre))
        return float(self.chart.back(y - (2 * side - 1) * max(_WIDEST, distance / 6)))

    def _further_in_chart(self, side: int, share: float) -> np.ndarray:
        centre = self.centre if self.centre not in self.chart else self.edges[1 - 3 * side]
        y = self.chart.of(self.edges[-side])
        distance = abs(y - self.chart.of(centre))
        step = min(share * distance, _FARTHEST - distance)
        new = self.chart.back(np.array([y + (2 * side - 1) * step]))
        bound = self.chart[side]
        closest = max(_FINEST * abs(bound), DEEPEST * abs(self.centre - bound))
        if np.isfinite(bound) and abs(new[0] - bound) < closest:
            new = np.array([bound + (1 - 2 * side) * closest])
        # A step that is cut too short would measure nothing.
        return new if abs(self.chart.of(new[0]) - y) >= min(share * distance / 2, 1) else new[:0]

    def _further(self, side: int, share: float) -> np.ndarray:
        """A light tail needs a short step, and a long one would take in stiff coefficients.

        So the step is like the last one in the logarithm, and grows while the error stays large.
        """
        distance = self.edges[-side] - self.centre
        before = self.earlier[side] if np.isfinite(self.earlier[side]) else self.inner[side]
        last = np.log(distance / (before - self.centre or distance))
        growth = 2 * share + (1.0 if before == self.earlier[side] else 0.0)
        step = min(np.fmax(last, _LEAST_STEP), _LONGEST_STEP) * growth
        if step + np.log(abs(distance) / self.span) > _FARTHEST:
            return np.zeros(0)
        count = int(np.ceil(step / np.log(_STRIDE)))
        return self.centre + distance * np.exp(step * np.arange(1, count + 1) / count)

    def cornered(self, sides: Iterable[int]) -> "Line":
        """In such a corner the value is a low power of the distance, so the mesh is graded."""
        new = tuple(side for side in sides if side not in self.corners)
        line = self.with_edges([self._layer(side, _CORNER) for side in new], same=0.0)
        return replace(line, corners=self.corners + new)

    def _layer(self, side: int, ratio: float) -> float:
        end = self.edges[-side]
        return end + (self.edges[1 - 3 * side] - end) / ratio

    def rougher(self) -> "Line":
        """Without each corner's last layer, since a lower degree changes too little there."""
        return replace(self, edges=np.delete(self.edges, [1 - 3 * side for side in self.corners]))

    def split(self, excess: np.ndarray) -> "Line":
        """Cut the elements with an `excess`. At an end, a power of the distance wants grading."""
        new = list[float]()
        for e in np.flatnonzero(excess):
            ends = self.edges[e : e + 2]
            sides = [k for k in (0, 1) if ends[k] == self.edges[-k]]
            if len(sides) == 1 and sides[0] in self.corners:
                layers = np.arange(1, 2 + min(np.log(max(excess[e], 1)) // np.log(8), 3))
                new.extend(self._layer(sides[0], ratio) for ratio in _CORNER**layers)
            elif len(sides) == 1 and self.edges[-sides[0]] == self.chart[sides[0]]:
                ratio = min(_GRADING * max(excess[e], 1) ** 0.3, np.exp(_WIDEST))
                new.append(self._layer(sides[0], ratio))
            else:
                count = int(np.clip(1.5 + np.log10(excess[e]) / 2, 2, 4))
                new.extend(self._between(ends, np.arange(1, count) / count))
        return self.with_edges(new, same=0.0)

    def _between(self, ends: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Far from the start, a value changes with the logarithm of the distance."""
        near, far = ends - self.centre
        if np.isfinite(self.chart).any() or near * far <= 0:
            return self.chart.between(ends, shares)[0]
        return self.centre + near * (far / near) ** shares
