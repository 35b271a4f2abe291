"""Patch-wise recombination of a cloud, after Litterer and Lyons."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from trees import _monomials
from trees._caratheodory import reduce_rows

# The first round keeps or drops this many neighbours together. It must be a power of 4.
_GROUP = 16
# A block of monomials stays in the cache if it holds no more numbers than this.
_CACHED = 2**17


@dataclass(frozen=True)
class Patches:
    """A reduced cloud, and the patches on which it has the moments of the full one."""

    # These are indices into the full cloud, grouped by patch.
    kept: np.ndarray
    weights: np.ndarray
    # Every point of the full cloud lies in this patch.
    label: np.ndarray
    count: int
    # This is the largest change of a moment, each patch's on its own box, summed over the patches.
    residual: float


@cache
def _spread_bits(dim: int, bits: int) -> np.ndarray:
    """For each cell along an axis, its number with the bits set `dim` places apart."""
    cells = np.arange(2**bits, dtype=np.int64)
    return np.sum([((cells >> b) & 1) << (b * dim) for b in range(bits)], axis=0)


def _radix_order(code: np.ndarray, bits: int) -> np.ndarray:
    """Argsort by 16-bit digits, which NumPy does in linear time."""
    order = np.argsort(code.astype(np.uint16), kind="stable")
    for shift in range(16, bits, 16):
        order = order[np.argsort((code >> shift).astype(np.uint16)[order], kind="stable")]
    return order


def _partition(
    scaled: np.ndarray, mass: np.ndarray, power: int, tolerance: float, fewest: int, grain: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bisect until mass * radius^power <= tolerance. Patches are runs of the Morton order.

    Returns that order, the start of each patch, and whether it is too sparse to cut further.
    A side with under `fewest` points stays with its neighbour, so every patch can carry a fit.
    So does one that occupies too few cells of size `grain` to show curvature.
    """
    dim, size = scaled.shape
    # A Morton code has at most 48 bits, so that three passes sort it.
    bits = min(16, 48 // dim)
    low = scaled.min(axis=1)
    extent = scaled.max(axis=1) - low
    # The cube is a little larger than the cloud, so that the highest point lies in its last cell.
    side = max(extent.max(), 1e-100) * (1 + 1e-9)
    code = np.zeros(size, dtype=np.int64)
    for axis in range(dim):
        cell = ((scaled[axis] - low[axis]) * (2**bits / side)).astype(np.intp)
        code |= (_spread_bits(dim, bits) << (dim - 1 - axis))[cell]
    order = _radix_order(code, bits * dim)
    code = code[order]
    below = np.concatenate([[0], np.cumsum(mass[order])])

    # Like `below`, `occupied` is cumulative: it counts the cells of size `grain` before each point.
    occupied = np.arange(size + 1)
    enough = 0
    if grain:
        cells = code >> dim * int(np.clip(bits - np.ceil(np.log2(side / grain)), 0, bits))
        occupied = np.concatenate([[0], np.cumsum(np.diff(cells, prepend=-1) > 0)])
        enough = 4 ** int(np.count_nonzero(extent > grain))

    def thin(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return (stop - start < fewest) | (occupied[stop] - occupied[start] < enough)

    width = np.full(dim, side)
    # These describe the boxes that may still be cut: their runs of points, and their lowest codes.
    start = np.array([0])
    stop = np.array([size])
    prefix = np.array([0])
    starts = []
    sparse = []
    for depth in range(bits * dim + 1):
        radius = np.linalg.norm(np.minimum(width, extent)) / 2
        coarse = (below[stop] - below[start]) * radius**power > tolerance
        cut = coarse & (stop - start >= 2 * fewest) & (depth < bits * dim)
        starts.append(start[~cut])
        sparse.append((coarse & (stop - start < 2 * fewest))[~cut])
        if not cut.any():
            break
        start, stop, prefix = (a[cut] for a in (start, stop, prefix))
        upper = prefix | (1 << (bits * dim - 1 - depth))
        middle = np.clip(np.searchsorted(code, upper), start, stop)
        middle = np.where(thin(start, middle), start, middle)
        middle = np.where(thin(middle, stop), stop, middle)
        start = np.concatenate([start, middle])
        stop = np.concatenate([middle, stop])
        prefix = np.concatenate([prefix, upper])
        filled = stop > start
        start, stop, prefix = (a[filled] for a in (start, stop, prefix))
        width[depth % dim] /= 2
    first = np.concatenate(starts)
    rank = np.argsort(first)
    return order, first[rank], np.concatenate(sparse)[rank]


def _group_moments(x: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """Moments of each column of points: (dim, group, N) gives (N, moments)."""
    group, size = weights.shape
    out = np.empty((size, _monomials.count(len(x), degree)))
    block = max(256, _CACHED // (group * out.shape[1]))
    for i in range(0, size, block):
        part = slice(i, i + block)
        out[part] = _monomials.weighted(x[:, :, part], weights[:, part], degree).sum(axis=1).T
    return out


def _by_owner(rows: np.ndarray, owner: np.ndarray) -> np.ndarray:
    return np.add.reduceat(rows, np.flatnonzero(np.diff(owner, prepend=-1)), axis=0)


def _quarter(a: np.ndarray) -> np.ndarray:
    """Split every column, a group of points, into four adjacent ones."""
    *lead, group, size = a.shape
    return np.moveaxis(a.reshape(*lead, 4, group // 4, size), -3, -1).reshape(*lead, -1, 4 * size)


def _reduced(
    points: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    size: np.ndarray,
    sparse: np.ndarray,
    degree: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The places and weights of the points that are kept in the dense patches, and the residual.

    Each patch is a run of `size` points from `start`. Its points are first kept or dropped in
    groups, and the groups that stay are quartered until they are single points.
    """
    low = np.minimum.reduceat(points, start, axis=1)
    high = np.maximum.reduceat(points, start, axis=1)
    centre = (low + high) / 2
    half_width = (high - low) / 2

    # A column is a group. The last of a patch is filled up with copies that weigh nothing.
    groups = np.where(sparse, 0, -(-size // _GROUP))
    owner = np.repeat(np.arange(len(start)), groups)
    rank = np.arange(len(owner)) - (np.cumsum(groups) - groups)[owner]
    position = start[owner] + _GROUP * rank + np.arange(_GROUP)[:, None]
    last = (start + size - 1)[owner]
    inside = position <= last
    position = np.minimum(position, last)
    w = np.where(inside, weights[position], 0.0)
    x = np.take(points, position, axis=1)
    x -= centre[:, None, owner]
    x /= np.where(half_width > 0, half_width, 1)[:, None, owner]

    rows = _group_moments(x, w, degree)
    before = _by_owner(rows, owner)
    while True:
        index, factor = reduce_rows(rows, owner)
        x, w, position, owner = (a[..., index] for a in (x, w, position, owner))
        w = w * factor
        if len(w) == 1:
            break
        x, w, position = map(_quarter, (x, w, position))
        owner = np.repeat(owner, 4)
        filled = np.flatnonzero(w.any(axis=0))
        x, w, position, owner = (np.take(a, filled, axis=-1) for a in (x, w, position, owner))
        rows = _group_moments(x, w, degree)
    after = _by_owner(rows[index] * factor[:, None], owner)
    return position[0], w[0], float(np.abs(after - before).max(axis=1).sum())


def recombine_patches(
    points: np.ndarray,
    weights: np.ndarray,
    *,
    scaled: np.ndarray,
    mass: np.ndarray,
    degree: int,
    tolerance: float,
    grain: float = 0.0,
    label: np.ndarray | None = None,
) -> Patches:
    """Reduce a (dim, N) cloud, keeping each patch's moments up to `degree`.

    Patches are cut in the `scaled` coordinates, in which the integrand varies over lengths of
    about one, until their share of `mass` times radius^(degree + 1) is under `tolerance`.
    With `grain`, each spans several cells of that size, so that it can show curvature.
    A `label` for each point gives the patches instead.
    """
    moments = _monomials.count(len(points), degree)
    if label is None:
        order, start, sparse = _partition(scaled, mass, degree + 1, tolerance, moments, grain)
    else:
        order = np.argsort(label, kind="stable")
        _, start, counts = np.unique(label[order], return_index=True, return_counts=True)
        sparse = counts <= moments
    size = np.diff(start, append=len(order))
    label = np.empty(len(order), dtype=np.int32)
    label[order] = np.repeat(np.arange(len(start), dtype=np.int32), size)

    # A sparse patch keeps all its points.
    kept = order[np.repeat(sparse, size)]
    kept_weights = weights[kept]
    residual = 0.0
    if not sparse.all():
        ordered = np.take(points, order, axis=1)
        places, new, residual = _reduced(ordered, weights[order], start, size, sparse, degree)
        kept = np.append(kept, order[places])
        kept_weights = np.append(kept_weights, new)
    grouped = np.argsort(label[kept], kind="stable")
    return Patches(kept[grouped], kept_weights[grouped], label, len(start), residual)
