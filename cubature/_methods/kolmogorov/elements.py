"""Spectral elements: on each, a function is the polynomial through its values at Lobatto's nodes.

A mesh is a product of two axes. In one dimension the second has a single node. Neighbouring
elements share the nodes on their common edge, so an array is either *global*, with an entry per
node, or *local*, with the axes [element, node, element, node] and the shared nodes repeated.

A *side* of an axis is 0 for its low end and 1 for its high end.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.polynomial import legendre

SIDES = 0, 1
# For each side, these are the index of the end in an increasing array, the index of its neighbour,
# and the signs of a step out of the axis and into it.
END = 0, -1
NEXT_TO_END = 1, -2
OUTWARD = -1, 1
INWARD = 1, -1

# Coefficients are read no closer to a bound than this share of the start's distance from it. A
# typed-in equation holds them still from a thousand times closer.
DEEPEST = 2.0**-90

# This is added to a distance before its logarithm is taken, so that an end has a finite place.
_TINY = 1e-300

# Linear interpolation places a point in its element to two digits, and each of so many of Newton's
# steps doubles those.
_NEWTON_STEPS = 4


class UnitElement(NamedTuple):
    """The element [-1, 1]."""

    nodes: np.ndarray
    weights: np.ndarray
    # These take the values at the nodes to the slopes there, and to Legendre coefficients.
    derivative: np.ndarray
    modes: np.ndarray


@cache
def unit_element(degree: int) -> UnitElement:
    inner = legendre.Legendre.basis(degree).deriv().roots().real
    nodes = np.concatenate([[-1], inner, [1]])
    basis = legendre.legvander(nodes, degree)
    gaps = nodes[:, None] - nodes + np.eye(degree + 1)
    derivative = basis[:, -1:] / basis[:, -1] / gaps
    # The diagonal is chosen so that a constant has no slope at all.
    derivative -= np.diag(derivative.sum(axis=1))
    weights = 2 / (degree * (degree + 1) * basis[:, -1] ** 2)
    return UnitElement(nodes, weights, derivative, np.linalg.inv(basis))


class LogChart(NamedTuple):
    """A coordinate that is logarithmic toward each finite end, where the noise dies out."""

    low: float = -np.inf
    high: float = np.inf

    @property
    def is_linear(self) -> bool:
        return self.low == -np.inf and self.high == np.inf

    def of(self, x: np.ndarray | float) -> np.ndarray:
        logs = []
        if np.isfinite(self.low):
            logs.append(np.log(x - self.low + _TINY))
        if np.isfinite(self.high):
            logs.append(-np.log(self.high - x + _TINY))
        return np.asarray(sum(logs) if logs else x)

    def back(self, y: np.ndarray | float) -> np.ndarray:
        if self.is_linear:
            return np.asarray(y)
        if np.isinf(self.high):
            return np.asarray(self.low + np.exp(y))
        if np.isinf(self.low):
            return np.asarray(self.high - np.exp(-y))
        return self.low + (self.high - self.low) / (1 + np.exp(-y))

    def between(self, edges: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """[element, share]. One that touches an end is even in x, and the rest in the chart."""
        first = edges[:-1, None]
        last = edges[1:, None]
        even_in_chart = self.back(self.of(first) * (1 - shares) + self.of(last) * shares)
        touches_end = (first == self.low) | (last == self.high)
        x = np.where(touches_end, first + (last - first) * shares, even_in_chart)
        # The edges themselves must not be rounded, since neighbours share them.
        return np.where(shares == 0, first, np.where(shares == 1, last, x))


class ElementAxis:
    """The elements of one coordinate. Local arrays are [element, node].

    `operators[k]` takes an element's values to their k-th derivative, for k = 1 and 2. The second
    derivative is the weak one, with the slopes at the element's ends among its terms. Those of two
    neighbours cancel where their rows are joined, and at an end they reflect.
    """

    def __init__(self, edges: np.ndarray, degree: int, chart: LogChart) -> None:
        self.edges = edges
        self.degree = degree
        unit = unit_element(degree)
        self.x = chart.between(edges, (1 + unit.nodes) / 2)
        self.size = degree * (len(edges) - 1) + 1
        self.index = degree * np.arange(len(edges) - 1)[:, None] + np.arange(degree + 1)
        self.is_interior = np.arange(degree + 1) % degree > 0

        # The slope of the map from the unit element is that of its polynomial, so x is exact.
        self.stretch = (self.x - self.x[:, :1]) @ unit.derivative.T
        self.weights = unit.weights * self.stretch
        self.shares = self.weights / self.summed(self.weights)[self.index]
        first = unit.derivative / self.stretch[:, :, None]
        stiffness = -first.swapaxes(1, 2) @ (self.weights[:, :, None] * first)
        self.operators = {1: first, 2: stiffness / self.weights[:, :, None]}

    @property
    def nodes(self) -> np.ndarray:
        """Their places, as a global array."""
        return np.append(self.x[:, :-1], self.edges[-1])

    def summed(self, local: np.ndarray) -> np.ndarray:
        """From [..., element, node] to [..., node]."""
        found = np.empty((*local.shape[:-2], self.size))
        found[..., :-1] = local[..., :-1].reshape(*local.shape[:-2], -1)
        found[..., -1] = 0.0
        found[..., self.degree :: self.degree] += local[..., -1]
        return found

    def located(
        self, x: np.ndarray, on_edge: Literal["left", "right"] = "right"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The elements of these points, and their places in the unit element."""
        element = np.clip(np.searchsorted(self.edges, x, on_edge) - 1, 0, len(self.x) - 1)
        nodes = self.x[element]
        if ((x == nodes[:, 0]) | (x == nodes[:, -1])).all():
            return element, np.where(x == nodes[:, 0], -1.0, 1.0)

        unit = unit_element(self.degree)
        below = np.clip((nodes < x[:, None]).sum(axis=1), 1, self.degree) - 1
        points = np.arange(len(x))
        low = nodes[points, below]
        high = nodes[points, below + 1]
        z = unit.nodes[below] + np.diff(unit.nodes)[below] * (x - low) / (high - low)
        for _ in range(_NEWTON_STEPS):
            basis = self.basis(z)
            miss = (basis * (nodes - x[:, None])).sum(axis=1)
            z = z - miss / (basis * self.stretch[element]).sum(axis=1)
        return element, z

    def basis(self, z: np.ndarray) -> np.ndarray:
        """[..., node]: what interpolates at these places of the unit element."""
        return legendre.legvander(z, self.degree) @ unit_element(self.degree).modes

    def reading(self, x: np.ndarray, order: int) -> np.ndarray:
        """[point, node]: what gives a derivative of this order there.

        On an edge each element's own derivative is at its worst. The weak second derivative, and
        the slope that goes with it, are as accurate there as the value.
        """
        element, z = self.located(x)
        value = np.zeros((len(x), *self.x.shape))
        value[np.arange(len(x)), element] = self.basis(z)
        if order == 0:
            return self.summed(value)

        def through(rows: np.ndarray, operator: np.ndarray) -> np.ndarray:
            return np.einsum("pei,eij->pej", rows, operator)

        def shared(rows: np.ndarray) -> np.ndarray:
            return self.summed(rows)[:, self.index] * self.shares

        slope = self.operators[1]
        strong = slope @ slope
        weak = self.operators[2].copy()
        # At the ends of the axis the weak form would read the reflection, and not the function.
        weak[END, END] = strong[END, END]
        if order == 2:
            return self.summed(through(shared(value), weak))

        outward_weights = np.zeros(self.x.shape)
        outward_weights[:, END] = self.weights[:, END] * OUTWARD
        at_edges = value * outward_weights
        corrected = through(value, slope) + through(shared(at_edges), weak)
        return self.summed(corrected - through(at_edges, strong))


class _SingleNode:
    """The second axis of a mesh in one dimension. Its node lies on no edge."""

    size = 1
    degree = 0
    index = np.zeros((1, 1), int)
    is_interior = np.ones(1, bool)
    shares = np.ones((1, 1))


class ElementMesh:
    """`index` has the global number of each local node, and `shares` its weight in that."""

    def __init__(self, axes: Sequence[ElementAxis]) -> None:
        self.axes = list(axes)
        self.dim = len(axes)
        self.first = axes[0]
        self.second = axes[1] if self.dim > 1 else cast(ElementAxis, _SingleNode())
        self.shape = self.first.size, self.second.size
        self.size = self.first.size * self.second.size
        self.index = self.first.index[:, :, None, None] * self.second.size + self.second.index
        self.shares = self.first.shares[:, :, None, None] * self.second.shares

    @cached_property
    def by_element(self) -> np.ndarray:
        """[element, node]: the global numbers."""
        count = self.index[:, 0, :, 0].size
        return self.index.transpose(0, 2, 1, 3).reshape(count, -1)

    @cached_property
    def nodes(self) -> np.ndarray:
        """[coordinate, node]: their places."""
        places = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij")
        return np.reshape(places, (self.dim, -1))

    def face(self, side: int) -> np.ndarray:
        """The global numbers of the nodes on an end of the first axis."""
        return self.index[END[side], END[side]].ravel()

    def along(self, i: int, local: np.ndarray) -> np.ndarray:
        """An axis's local array, as one of the mesh."""
        return local[..., None, None] if i == 0 else local[..., None, None, :, :]

    def local(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.index]

    def summed(self, local: np.ndarray) -> np.ndarray:
        """The transpose of `local`."""
        leading = local.shape[:-4]
        local = np.broadcast_to(local, (*leading, *self.index.shape))
        lines = self.second.summed(local) if self.dim > 1 else local[..., 0]
        both = self.first.summed(np.moveaxis(lines, -1, -3))
        return both.swapaxes(-1, -2).reshape(*leading, -1)

    def joined(self, local: np.ndarray) -> np.ndarray:
        """A shared node gets the weighted mean of its elements' values."""
        return self.summed(local * self.shares)

    def derivative(
        self, local: np.ndarray, orders: Sequence[int], transposed: bool = False
    ) -> np.ndarray:
        """Of these orders along the axes, in each element by itself."""
        shape = local.shape
        for i, order in enumerate(orders):
            if order == 0:
                continue
            matrix = self.axes[i].operators[order]
            if transposed:
                matrix = matrix.swapaxes(1, 2)
            if i == 0:
                local = (matrix @ local.reshape(*shape[:-2], -1)).reshape(shape)
            else:
                lines = local.reshape(-1, *shape[-2:]).swapaxes(0, 1)
                local = (lines @ matrix.swapaxes(1, 2)).swapaxes(0, 1).reshape(shape)
        return local
