"""Spectral elements: on each, a function is the polynomial through its values at Lobatto's nodes.

A mesh is a product of two axes. In one dimension the second has a single node. Neighbouring
elements share the nodes on their common edge, so an array is either *global*, with an entry per
node, or *local*, with the axes [element, node, element, node] and the shared nodes repeated.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from cubature._core.types import PyTree


class Reference(NamedTuple):
    """The element [-1, 1]."""

    nodes: np.ndarray
    weights: np.ndarray
    derivative: np.ndarray
    modes: np.ndarray  # from values at the nodes to Legendre coefficients


@cache
def reference(degree: int) -> Reference:
    nodes = np.concatenate([[-1], legendre.Legendre.basis(degree).deriv().roots().real, [1]])
    basis = legendre.legvander(nodes, degree)
    gaps = nodes[:, None] - nodes + np.eye(degree + 1)
    derivative = basis[:, -1:] / basis[:, -1] / gaps
    derivative -= np.diag(derivative.sum(axis=1))  # so that a constant has no slope at all
    weights = 2 / (degree * (degree + 1) * basis[:, -1] ** 2)
    return Reference(nodes, weights, derivative, np.linalg.inv(basis))


class Chart(NamedTuple):
    """Logarithmic toward each finite end, which is one where the noise dies out."""

    low: float = -np.inf
    high: float = np.inf

    def of(self, x: np.ndarray | float) -> np.ndarray:
        logs = [
            s * np.log(s * (x - end) + 1e-300)
            for s, end in zip((1, -1), self, strict=True)
            if np.isfinite(end)
        ]
        return np.asarray(sum(logs) if logs else x)

    def back(self, y: np.ndarray | float) -> np.ndarray:
        low, high = np.isfinite(self)
        if low and high:
            return self.low + (self.high - self.low) / (1 + np.exp(-y))
        return np.asarray(self.low + np.exp(y) if low else self.high - np.exp(-y) if high else y)

    def between(self, edges: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """[element, share]. One that touches an end is even in x, and the rest in the chart."""
        first = edges[:-1, None]
        last = edges[1:, None]
        even = self.back(self.of(first) * (1 - shares) + self.of(last) * shares)
        x = np.where(
            (first == self.low) | (last == self.high), first + (last - first) * shares, even
        )
        return np.where(shares == 0, first, np.where(shares == 1, last, x))


class Axis:
    """`operators[k]` takes an element's values to their k-th derivative.

    The second derivative is the weak one, with the slopes at the element's ends among its terms.
    Those of two neighbours cancel where their rows are joined, and at an end they reflect.
    """

    def __init__(self, edges: np.ndarray, degree: int, chart: Chart) -> None:
        self.edges = edges
        self.degree = degree
        self.chart = chart
        unit = reference(degree)
        self.x = chart.between(edges, (1 + unit.nodes) / 2)
        self.stretch = (self.x - self.x[:, :1]) @ unit.derivative.T  # so that x itself is exact
        self.index = degree * np.arange(len(edges) - 1)[:, None] + np.arange(degree + 1)
        self.size = degree * (len(edges) - 1) + 1
        self.weights = unit.weights * self.stretch
        self.shares = self.weights / self.summed(self.weights)[self.index]
        first = unit.derivative / self.stretch[:, :, None]
        second = -first.swapaxes(1, 2) @ (self.weights[:, :, None] * first)
        self.operators: Sequence[PyTree] = [None, first, second / self.weights[:, :, None]]
        self.inner = np.arange(degree + 1) % degree > 0

    def summed(self, local: np.ndarray) -> np.ndarray:
        """From [..., element, node] to [..., node]."""
        found = np.empty((*local.shape[:-2], self.size))
        found[..., :-1] = local[..., :-1].reshape(*local.shape[:-2], -1)
        found[..., -1] = 0.0
        found[..., self.degree :: self.degree] += local[..., -1]
        return found

    def located(self, x: np.ndarray, side: str = "right") -> tuple[np.ndarray, np.ndarray]:
        """The elements of these points, and their places in the reference element."""
        element = np.clip(np.searchsorted(self.edges, x, side) - 1, 0, len(self.x) - 1)  # type: ignore[call-overload]
        nodes = self.x[element]
        unit = reference(self.degree)
        if ((x == nodes[:, 0]) | (x == nodes[:, -1])).all():
            return element, np.where(x == nodes[:, 0], -1.0, 1.0)
        right = np.clip((nodes < x[:, None]).sum(axis=1), 1, self.degree)
        low, high = (np.take_along_axis(nodes, right[:, None] - k, 1)[:, 0] for k in (1, 0))
        z = unit.nodes[right - 1] + np.diff(unit.nodes)[right - 1] * (x - low) / (high - low)
        for _ in range(4):  # Newton's steps, from two digits
            basis = self.basis(z)
            miss = (basis * (nodes - x[:, None])).sum(axis=1)
            z = z - miss / (basis * self.stretch[element]).sum(axis=1)
        return element, z

    def basis(self, z: np.ndarray) -> np.ndarray:
        """[..., node]: what interpolates at these places of the reference element."""
        return legendre.legvander(z, self.degree) @ reference(self.degree).modes

    def reading(self, x: np.ndarray, order: int) -> np.ndarray:
        """[point, node]: what gives a derivative there.

        On an edge each element's own derivative is at its worst. The weak second derivative, and
        the slope that goes with it, are as accurate there as the value.
        """
        element, z = self.located(x)
        found = np.zeros((len(x), *self.x.shape))
        found[np.arange(len(x)), element] = self.basis(z)
        if not order:
            return self.summed(found)
        first = self.operators[1]
        strong = self.operators[1] @ self.operators[1]
        weak = self.operators[2].copy()
        ends = ([0, -1], [0, -1])
        weak[ends] = strong[ends]
        if order == 2:
            spread = self.summed(found)[:, self.index] * self.shares
            return self.summed(np.einsum("pei,eij->pej", spread, weak))
        signed = np.zeros(self.x.shape)
        signed[:, [0, -1]] = self.weights[:, [0, -1]] * [-1, 1]
        spread = self.summed(found * signed)[:, self.index] * self.shares
        parts = (found, first), (spread, weak), (-found * signed, strong)
        return self.summed(np.sum([np.einsum("pei,eij->pej", *part) for part in parts], axis=0))


class _Point:
    """The second axis of a mesh in one dimension. Its node lies on no edge."""

    size = 1
    degree = 0
    index = np.zeros((1, 1), int)
    inner = np.ones(1, bool)
    shares = weights = np.ones((1, 1))


class Mesh:
    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = list(axes)
        self.both: tuple[Axis, Axis] = (*axes, _Point())[:2]  # type: ignore[assignment]
        first, second = self.both
        self.shape = (first.size, second.size)
        self.size = first.size * second.size
        self.index = first.index[:, :, None, None] * second.size + second.index
        self.shares = first.shares[:, :, None, None] * second.shares

    def along(self, i: int, local: np.ndarray) -> np.ndarray:
        """An axis's local array, as one of the mesh."""
        return local[..., None, None] if i == 0 else local[..., None, None, :, :]

    def local(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.index]

    def summed(self, local: np.ndarray) -> np.ndarray:
        """The transpose of `local`."""
        first, second = self.both
        local = np.broadcast_to(local, (*local.shape[:-4], *self.index.shape))
        lines = second.summed(local) if second.degree else local[..., 0]
        return (
            first.summed(np.moveaxis(lines, -1, -3)).swapaxes(-1, -2).reshape(*local.shape[:-4], -1)
        )

    def joined(self, local: np.ndarray) -> np.ndarray:
        """A shared node gets the weighted mean of its elements' values."""
        return self.summed(local * self.shares)

    def derivative(
        self, local: np.ndarray, orders: Sequence[int], transposed: bool = False
    ) -> np.ndarray:
        for i, order in enumerate(orders):
            if order:
                matrix = self.axes[i].operators[order]
                matrix = matrix.swapaxes(1, 2) if transposed else matrix
                shape = local.shape
                if i == 0:
                    local = (matrix @ local.reshape(*shape[:-2], -1)).reshape(shape)
                else:
                    lines = local.reshape(-1, *shape[-2:]).swapaxes(0, 1)
                    local = (lines @ matrix.swapaxes(1, 2)).swapaxes(0, 1).reshape(shape)
        return local

    @cached_property
    def by_element(self) -> np.ndarray:
        """[element, node]: the global numbers."""
        return self.index.transpose(0, 2, 1, 3).reshape(self.index[:, 0, :, 0].size, -1)
