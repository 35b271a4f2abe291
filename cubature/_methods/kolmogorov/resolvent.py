"""Apply the generator L on a mesh, and solve (1 - shift L) s = u.

Each element's interior is eliminated by a small dense inverse. What is left lies on the edges, and
is banded. That is several times quicker than a general sparse factorisation.

A vector has one more entry than there are nodes. It stands for the constant 1, which makes a
source term linear.

The rounding of a row's diagonal acts like a rate of killing, which long times and rare exits feel.
What each row should add up to is known exactly, so that stands in for the diagonal: in the pivots
of one dimension, and in the corrections of `Resolvent.polished` for two.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cubature._methods.kolmogorov.coefficients import COVARIANCE, ORDERS, REACTION, SOURCE
from cubature._methods.kolmogorov.elements import ElementMesh

# This stands for a pivot of zero.
_TINY = 1e-300

# Each of so many corrections leaves, of the error, the share of the paths that rounding loses.
_POLISHES = 3


def applied(
    mesh: ElementMesh, table: np.ndarray, values: np.ndarray, transposed: bool = False
) -> np.ndarray:
    """L times the vectors values[..., :]."""
    rows = zip(table[:SOURCE], ORDERS[mesh.dim], strict=True)
    terms = [(row, orders) for row, orders in rows if row.any()]
    local = mesh.local(values)
    found = np.zeros(values.shape)
    if transposed:
        local = local * mesh.shares
        parts = (mesh.derivative(row * local, orders, transposed=True) for row, orders in terms)
        found[..., :-1] = mesh.summed(sum(parts, 0 * local))
        found[..., -1] = np.tensordot(local, table[SOURCE], 4)
    else:
        source = np.multiply.outer(values[..., -1], table[SOURCE])
        parts = (row * mesh.derivative(local, orders) for row, orders in terms)
        found[..., :-1] = mesh.joined(sum(parts, source))
    return found


def sensitivity(mesh: ElementMesh, laws: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The derivative of the sum over k of laws[k] . L values[k], by each entry of the table."""
    local_laws = mesh.local(laws)
    local_values = mesh.local(values)
    rows = [
        np.einsum("k...,k...->...", local_laws, mesh.derivative(local_values, orders))
        for orders in ORDERS[mesh.dim]
    ]
    by_source = np.tensordot(values[:, -1], local_laws, 1)
    return np.array([*rows, by_source]) * mesh.shares


class Skeleton:
    """The `nodes` on the edges of a mesh's elements, numbered for a narrow band.

    For each element, `interior` has the global numbers of its inner nodes, and `outer` the places
    of its other nodes in the skeleton. `order` puts an element's inner nodes first.
    """

    def __init__(self, mesh: ElementMesh) -> None:
        self.mesh = mesh
        is_interior = (mesh.first.is_interior[:, None] & mesh.second.is_interior).ravel()
        self.order = np.argsort(~is_interior, kind="stable")
        self.interior_count = int(is_interior.sum())
        ordered = mesh.by_element[:, self.order]
        self.interior, outer = np.split(ordered, [self.interior_count], axis=1)

        # The band is narrowest if the shorter axis runs fastest.
        numbers = np.arange(mesh.size).reshape(mesh.shape)
        ranked = (numbers if mesh.first.size >= mesh.second.size else numbers.T).ravel()
        is_on_edge = np.zeros(mesh.size, bool)
        is_on_edge[outer] = True
        self.nodes = ranked[is_on_edge[ranked]]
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
        # Its axes are the row, the elements e and f, their nodes i and j, and one for the column.
        c = (table * mesh.shares).transpose(0, 1, 3, 2, 4)[..., None]
        dx, dxx = (each[:, None, :, None] for each in mesh.first.operators.values())
        if mesh.dim == 1:
            found = (c[0] * dx + c[1] * dxx)[:, 0, :, 0]
        else:
            dy, dyy = (each[None, :, None] for each in mesh.second.operators.values())
            found = (c[COVARIANCE] * dx)[..., None] * dy[..., None, :]
            # Each `einsum` is a view of a diagonal, on which the other axis's node stays the same.
            np.einsum("efijkj->efijk", found)[...] += c[0] * dx + c[2] * dxx
            np.einsum("efijil->efijl", found)[...] += c[1] * dy + c[3] * dyy
            found = found.reshape(*mesh.by_element.shape, -1)
        np.einsum("eii->ei", found)[...] += c[REACTION].reshape(mesh.by_element.shape)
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
    for row_sum, right, under in zip(sums.tolist(), above, below, strict=True):
        total = row_sum - passed
        diagonal.append(total - right or _TINY)
        multipliers.append(under / diagonal[-1])
        passed = multipliers[-1] * total
    factors = np.array([np.zeros(len(sums)), [0.0, *above[:-1]], diagonal, multipliers], order="F")
    return factors, np.arange(len(sums), dtype=np.int32)


class _Elimination(NamedTuple):
    """Each element's matrices. Vectors are rows, so they multiply these from the left."""

    # This solves for the interior while the edges are zero.
    inverse: np.ndarray
    # These take the interior's right side to the edges, and the edges' values to the interior.
    outward: np.ndarray
    inward: np.ndarray


class Resolvent:
    """The inverse of 1 - shift L, for the generator with this table."""

    def __init__(self, skeleton: Skeleton, table: np.ndarray, shift: float) -> None:
        self._skeleton = skeleton
        mesh = skeleton.mesh
        self._source = shift * mesh.joined(table[SOURCE]) if table[SOURCE].any() else None
        self._table = -shift * table
        self._table[REACTION] += 1
        blocks = skeleton.blocks(self._table)

        # Rows differ by many powers of ten, and pivoting needs them alike.
        k = skeleton.interior_count
        scale = 1 / np.abs(blocks[:, :k, :k]).sum(axis=2, keepdims=True)
        inverse = np.linalg.inv(blocks[:, :k, :k] * scale) * scale.swapaxes(1, 2)
        inward = inverse @ blocks[:, :k, k:]
        outward = blocks[:, k:, :k] @ inverse
        self._plain = _Elimination(*(each.swapaxes(1, 2) for each in (inverse, outward, inward)))
        self._transposed = _Elimination(inverse, outward=inward, inward=outward)

        on_edges = blocks[:, k:, k:] - blocks[:, k:, :k] @ inward
        places = skeleton.outer.ravel()
        self._scale = 1 / np.bincount(places, np.abs(on_edges).sum(axis=2).ravel())
        on_edges *= self._scale[skeleton.outer][:, :, None]
        if mesh.dim == 1:
            sums = self._row_sums()
            sums = sums[:, k:] - np.einsum("eij,ej->ei", outward, sums[:, :k])
            sums = self._scale * np.bincount(places, sums.ravel())
            self._factors, self._pivots = _chained(on_edges, sums)
        else:
            self._factors, self._pivots = _banded(skeleton, on_edges)

    def __call__(self, u: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For the vectors u[column, :]."""
        found = u.copy()
        if self._source is not None and not transposed:
            found[:, :-1] += u[:, -1:] * self._source
        found[:, :-1] = self._solved(found[:, :-1], transposed)
        if self._source is not None and transposed:
            found[:, -1] += found[:, :-1] @ self._source
        return found

    def polished(self, u: np.ndarray) -> np.ndarray:
        """For no source, with corrections by residuals that read only differences of values.

        They take longer than the solve, and one dimension needs none.
        """
        found = self(u)
        mesh = self._skeleton.mesh
        if mesh.dim == 1:
            return found
        nodes = mesh.by_element[:, self._skeleton.order]
        blocks = self._skeleton.blocks(self._table)
        for given, values in zip(u[:, :-1], found[:, :-1], strict=True):
            for _ in range(_POLISHES):
                local = values[nodes]
                rows = np.einsum("eij,eij->ei", blocks, local[:, None] - local[:, :, None])
                rows += self._row_sums() * local
                residual = given - np.bincount(nodes.ravel(), rows.ravel())
                values += self._solved(residual[None], transposed=False)[0]
        return found

    def _row_sums(self) -> np.ndarray:
        """[element, node]: what the rows of the blocks add up to."""
        skeleton = self._skeleton
        sums = (self._table[REACTION] * skeleton.mesh.shares).transpose(0, 2, 1, 3)
        return sums.reshape(len(skeleton.outer), -1)[:, skeleton.order]

    def _on_edges(self, given: np.ndarray, transposed: bool) -> np.ndarray:
        band = self._skeleton.band
        scaled = given if transposed else given * self._scale
        found = lapack.dgbtrs(self._factors, band, band, scaled.T, self._pivots, transposed)[0].T
        return found * self._scale if transposed else found

    def _solved(self, u: np.ndarray, transposed: bool) -> np.ndarray:
        skeleton = self._skeleton
        inverse, outward, inward = self._transposed if transposed else self._plain
        size = len(skeleton.nodes)
        places = skeleton.outer
        if len(u) > 1:
            places = places[:, None] + size * np.arange(len(u))[:, None]

        inside = u.take(skeleton.interior, axis=1).swapaxes(0, 1)
        passed = np.bincount(places.ravel(), (inside @ outward).ravel()).reshape(len(u), size)
        edges = self._on_edges(u.take(skeleton.nodes, axis=1) - passed, transposed)
        inside = inside @ inverse - edges.take(skeleton.outer, axis=1).swapaxes(0, 1) @ inward

        found = np.empty(u.shape)
        found[:, skeleton.nodes] = edges
        found[:, skeleton.interior] = inside.swapaxes(0, 1)
        return found
