"""Solve (1 - shift L) s = u, where L is the generator on a mesh.

Each element's interior is eliminated by a small dense inverse. What is left lies on the edges, and
is banded. That is several times quicker than a general sparse factorisation.

A vector has one more entry than there are nodes. It stands for the constant 1, which makes a
source term linear.

The rounding of a row's diagonal acts like a rate of killing, which long times and rare exits feel.
What each row should add up to is known exactly, so both cures use that in place of the diagonal.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from cubature._methods.kolmogorov.elements import Mesh

# For each row of a table, the derivatives that it multiplies. One more row holds the source.
ORDERS: dict[int, list[tuple[int, ...]]] = {
    1: [(1,), (2,), (0,)],
    2: [(1, 0), (0, 1), (2, 0), (0, 2), (1, 1), (0, 0)],
}
_TINY = 1e-300  # stands for a pivot of zero
_POLISHES = 3  # each leaves of the error the share of the paths that rounding loses


def applied(
    mesh: Mesh, table: np.ndarray, values: np.ndarray, transposed: bool = False
) -> np.ndarray:
    """L times the vectors values[..., :]."""
    every = zip(table, ORDERS[len(mesh.axes)], strict=False)
    local = mesh.local(values)
    rows = [(row, order) for row, order in every if row.any()]
    found = np.zeros(values.shape)
    if transposed:
        local = local * mesh.shares
        parts = (mesh.derivative(row * local, order, True) for row, order in rows)
        found[..., :-1] = mesh.summed(sum(parts, 0 * local))
        found[..., -1] = np.tensordot(local, table[-1], 4)
    else:
        source = np.multiply.outer(values[..., -1], table[-1])
        found[..., :-1] = mesh.joined(
            sum((row * mesh.derivative(local, o) for row, o in rows), source)
        )
    return found


def sensitivity(mesh: Mesh, laws: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The derivative of the sum over k of laws[k] . L values[k], by each entry of the table."""
    law = mesh.local(laws)
    local = mesh.local(values)
    parts = [mesh.derivative(local, order) for order in ORDERS[len(mesh.axes)]]
    found = [np.einsum("k...,k...->...", law, part) for part in parts]
    return np.array([*found, np.tensordot(values[:, -1], law, 1)]) * mesh.shares


class Skeleton:
    """The nodes on the edges of a mesh's elements, numbered for a narrow band."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        first, second = mesh.both
        inner = (first.inner[:, None] & second.inner).ravel()
        self.order = np.argsort(~inner, kind="stable")
        self.count = int(inner.sum())
        self.interior, outer = np.split(mesh.by_element[:, self.order], [self.count], axis=1)
        numbers = np.arange(mesh.size).reshape(mesh.shape)
        ranked = (numbers if first.size >= second.size else numbers.T).ravel()
        on_edge = np.zeros(mesh.size, bool)
        on_edge[outer] = True
        self.nodes = ranked[on_edge[ranked]]
        place = np.zeros(mesh.size, int)
        place[self.nodes] = np.arange(len(self.nodes))
        self.outer = place[outer]
        self.band = int(np.ptp(self.outer, axis=1).max())

    @cached_property
    def entries(self) -> np.ndarray:
        """Where the elements' blocks go, in LAPACK's storage of a band."""
        rows = self.outer[:, :, None]
        columns = self.outer[:, None, :]
        return (columns * (3 * self.band + 1) + 2 * self.band + rows - columns).ravel()

    def blocks(self, table: np.ndarray) -> np.ndarray:
        """[element, node, node]: the rows of L with their shares, the interior nodes first."""
        mesh = self.mesh
        first, second = self.mesh.both
        c = (table * mesh.shares).transpose(0, 1, 3, 2, 4)[..., None]  # [row, e, f, i, j, 1]
        own = [a[:, None, :, None] for a in first.operators[1:]]
        if not second.degree:
            found = (c[0] * own[0] + c[1] * own[1])[:, 0, :, 0]
        else:
            other = [a[None, :, None] for a in second.operators[1:]]
            found = (c[4] * own[0])[..., None] * other[0][..., None, :]
            np.einsum("efijkj->efijk", found)[...] += c[0] * own[0] + c[2] * own[1]
            np.einsum("efijil->efijl", found)[...] += c[1] * other[0] + c[3] * other[1]
            found = found.reshape(*mesh.by_element.shape, -1)
        np.einsum("eii->ei", found)[...] += c[-2].reshape(mesh.by_element.shape)
        return found[:, self.order[:, None], self.order]


def _banded(skeleton: Skeleton, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK's factors and pivots, from each element's block on its edges."""
    size = len(skeleton.nodes)
    band = skeleton.band
    stored = np.bincount(skeleton.entries, blocks.ravel(), size * (3 * band + 1))
    factors, pivots, _ = lapack.dgbtrf(stored.reshape(size, -1).T, band, band, overwrite_ab=True)
    # An endless step is singular on purpose.
    diagonal = factors[2 * band]
    diagonal[diagonal == 0] = np.finfo(float).eps
    return factors, pivots


def _chained(blocks: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same in one dimension, where the edges are the states of a birth and death chain.

    Each pivot is what its row adds up to, less the entry beside it. Both have one sign, so nothing
    cancels, and a chance of 1e-100 keeps its digits.
    """
    above = [*blocks[:, 0, 1].tolist(), 0.0]
    below = [*blocks[:, 1, 0].tolist(), 0.0]
    diagonal = []
    multipliers = []
    passed = 0.0
    for own, right, under in zip(sums.tolist(), above, below, strict=True):
        total = own - passed
        diagonal.append(total - right or _TINY)
        multipliers.append(under / diagonal[-1])
        passed = multipliers[-1] * total
    factors = np.array([np.zeros(len(sums)), [0.0, *above[:-1]], diagonal, multipliers], order="F")
    return factors, np.arange(len(sums), dtype=np.int32)


class Resolvent:
    def __init__(self, skeleton: Skeleton, table: np.ndarray, shift: float) -> None:
        self.skeleton = skeleton
        mesh = skeleton.mesh
        k = skeleton.count
        self.source = shift * mesh.joined(table[-1]) if table[-1].any() else None
        self.table = -shift * table
        self.table[-2] += 1
        blocks = skeleton.blocks(self.table)
        # Rows differ by many powers of ten, and pivoting needs them alike.
        scale = 1 / np.abs(blocks[:, :k, :k]).sum(axis=2, keepdims=True)
        inverse = np.linalg.inv(blocks[:, :k, :k] * scale) * scale.swapaxes(1, 2)
        inward = inverse @ blocks[:, :k, k:]
        outward = blocks[:, k:, :k] @ inverse
        reduced = blocks[:, k:, k:] - blocks[:, k:, :k] @ inward
        places = skeleton.outer.ravel()
        self.scale = 1 / np.bincount(places, np.abs(reduced).sum(axis=2).ravel())
        reduced *= self.scale[skeleton.outer][:, :, None]
        if len(mesh.axes) == 1:
            sums = self._sums()
            sums = sums[:, k:] - np.einsum("eij,ej->ei", outward, sums[:, :k])
            sums = self.scale * np.bincount(places, sums.ravel())
            self.factors, self.pivots = _chained(reduced, sums)
        else:
            self.factors, self.pivots = _banded(skeleton, reduced)
        # Vectors are rows, so each matrix stands transposed.
        self.parts: Sequence[tuple[np.ndarray, ...]] = [
            tuple(a.swapaxes(1, 2) for a in (inverse, outward, inward)),
            (inverse, inward, outward),
        ]

    def __call__(self, u: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For the vectors u[column, :]."""
        found = u.copy()
        if self.source is not None and not transposed:
            found[:, :-1] += u[:, -1:] * self.source
        found[:, :-1] = self._solved(found[:, :-1], transposed)
        if self.source is not None and transposed:
            found[:, -1] += found[:, :-1] @ self.source
        return found

    def _sums(self) -> np.ndarray:
        """[element, node]: what the rows of the blocks add up to."""
        sums = (self.table[-2] * self.skeleton.mesh.shares).transpose(0, 2, 1, 3)
        return sums.reshape(len(self.skeleton.outer), -1)[:, self.skeleton.order]

    def polished(self, u: np.ndarray) -> np.ndarray:
        """For no source, with corrections by residuals that read only differences of values.

        They take longer than the solve, and one dimension needs none.
        """
        found = self(u)
        mesh = self.skeleton.mesh
        if len(mesh.axes) == 1:
            return found
        nodes = mesh.by_element[:, self.skeleton.order]
        blocks = self.skeleton.blocks(self.table)
        for given, values in zip(u[:, :-1], found[:, :-1], strict=True):
            for _ in range(_POLISHES):
                local = values[nodes]
                rows = np.einsum("eij,eij->ei", blocks, local[:, None] - local[:, :, None])
                rows += self._sums() * local
                residual = given - np.bincount(nodes.ravel(), rows.ravel())
                values += self._solved(residual[None], False)[0]
        return found

    def _on_edges(self, given: np.ndarray, transposed: bool) -> np.ndarray:
        band = self.skeleton.band
        scaled = given if transposed else given * self.scale
        found = lapack.dgbtrs(self.factors, band, band, scaled.T, self.pivots, transposed)[0].T
        return found * self.scale if transposed else found

    def _solved(self, u: np.ndarray, transposed: bool) -> np.ndarray:
        u = u.copy()
        skeleton = self.skeleton
        inverse, outward, inward = self.parts[transposed]
        inside = u.take(skeleton.interior, axis=1).swapaxes(0, 1)
        places = skeleton.outer
        size = len(skeleton.nodes)
        if len(u) > 1:
            places = places[:, None] + size * np.arange(len(u))[:, None]
        passed = np.bincount(places.ravel(), (inside @ outward).ravel()).reshape(len(u), size)
        u[:, skeleton.nodes] = edges = self._on_edges(
            u.take(skeleton.nodes, axis=1) - passed, transposed
        )
        inside = inside @ inverse - edges.take(skeleton.outer, axis=1).swapaxes(0, 1) @ inward
        u[:, skeleton.interior] = inside.swapaxes(0, 1)
        return u
