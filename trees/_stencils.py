"""The inner loop of a mesh: Lagrange interpolation at many children, and its derivatives.

Autodiff alone would store eight numbers for every child at each step of Horner's rule. The rule
here says instead that the derivative by an offset is one more interpolation, of the slope.
"""

from collections.abc import Sequence
from functools import partial, reduce
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, Int

# A stencil has this many nodes. That gives order 8, and fills one vector register of doubles.
WIDTH = 8
# Row p holds the stencil's weights on x^p, where x is measured from the middle of the cell.
POWERS = np.linalg.inv(np.vander(np.arange(WIDTH) - (WIDTH - 1) / 2, increasing=True))
# From this many children per cell, it pays to work out the cell's polynomial first.
_SHARED = 3
# XLA sums up to this many branches quicker without a loop.
_UNROLLED = 12

# What passes through this is computed once, in a loop of its own.
materialize = jax.lax.optimization_barrier


class Located(NamedTuple):
    """Positions along one axis: the cell, and the distance from its middle."""

    cell: Int[Array, "branches ..."]
    offset: Float[Array, "branches ..."]


def polynomial(coefficients: Sequence[ArrayLike] | np.ndarray | Array, x: Array) -> Array:
    total = jnp.asarray(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _powers(order: int) -> np.ndarray:
    """`POWERS` for the polynomial's derivative of this order."""
    return np.polynomial.polynomial.polyder(POWERS, order)


def basis(offset: Array, order: int = 0) -> Float[Array, "... width"]:
    """The weight of each node of the stencil in the interpolant, or in its derivative."""
    shape = (1,) * offset.ndim + (WIDTH,)
    return polynomial([row.reshape(shape) for row in _powers(order)], offset[..., None])


def cell_polynomials(extended: Float[Array, "... nodes"]) -> Float[Array, "... cells powers"]:
    cells = extended.shape[-1] - WIDTH + 1
    shape = (1,) * extended.ndim + (WIDTH,)
    terms = (extended[..., k : k + cells, None] * POWERS[:, k].reshape(shape) for k in range(WIDTH))
    return materialize(reduce(jnp.add, terms))


def _rows(values: Array, joint: list[int], end: int) -> tuple[np.ndarray, Array]:
    """The values as a table that leads with the `joint` axes, and where each line starts in it."""
    leading = [axis for axis in range(end) if axis not in joint]
    rows = [1 if axis in joint or axis >= end else size for axis, size in enumerate(values.shape)]
    table = values.transpose(*leading, *joint, *range(end, values.ndim))
    return np.arange(prod(rows), dtype=np.int32).reshape(rows), table


def _summed(children: Array, weights: Array | None) -> Array:
    if weights is None:
        return children
    weighted = materialize(children) * weights
    return reduce(jnp.add, weighted) if len(weighted) <= _UNROLLED else weighted.sum(axis=0)


def _by_cells(values: Array, axis: int, place: Located, order: int) -> Array:
    """Each child's value from its cell's polynomial."""
    row, table = _rows(values, [axis], values.ndim)
    table = cell_polynomials(table)
    index = row * table.shape[-2] + place.cell
    table = table.reshape(-1, WIDTH)
    factors = np.polynomial.polynomial.polyder(np.ones(WIDTH), order)
    terms = [factor * _taken(table[:, p], index) for p, factor in enumerate(factors, order)]
    return polynomial(terms, place.offset)


def _across_lines(values: Array, axis: int, place: Located) -> Array:
    """The same from each child's stencil, taking the lines in turn.

    The transpose then never adds to nodes that it has just written, which would stall it.
    """
    row, table = _rows(values, [axis], values.ndim)
    first, offset = jnp.broadcast_arrays(row * table.shape[-1] + place.cell, place.offset)
    first = first.swapaxes(-1, -2)
    offset = offset.swapaxes(-1, -2)
    numbers = jax.lax.GatherDimensionNumbers((1,), (), (0,))
    windows = jax.lax.gather(
        table.ravel(), first.reshape(-1, 1), numbers, (WIDTH,), mode="promise_in_bounds"
    )
    return (windows * basis(offset.ravel())).sum(axis=1).reshape(first.shape).swapaxes(-1, -2)


def _by_matrix(values: Array, axis: int, place: Located, order: int) -> Array:
    """Where all lines move alike. A dense product has a quicker transpose than a gather has."""
    cell, offset = (a.reshape(len(a), -1) for a in place)
    # Entry (k, node) of this is the cell whose stencil has that node in its place k.
    cells = np.arange(values.shape[axis])[None, None, None] - np.arange(WIDTH)[None, None, :, None]
    hit = cells == cell[..., None, None]
    matrix = jnp.where(hit, basis(offset, order)[..., None], 0).sum(axis=2)
    return jnp.moveaxis(jnp.tensordot(matrix, values[0], (2, axis - 1)), 1, axis)


def _taken(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _evaluated(
    joint: tuple[int, ...],
    orders: tuple[int, ...],
    tangent: bool,
    values: Array,
    places: Sequence[Located],
    weights: Array | None,
) -> Array:
    """By whichever way is quickest for these shapes. A `tangent` may be transposed later."""
    shape = jnp.broadcast_shapes(*(place.cell.shape for place in places))
    values = materialize(values)
    # Trailing axes along which nothing varies are read as whole rows.
    end = max(axis for axis, size in enumerate(shape) if size > 1 or axis in joint) + 1
    if len(joint) == 1 and end == values.ndim:
        if tangent and not orders[0]:
            children = _across_lines(values, joint[0], places[0])
            return children if weights is None else (children * weights).sum(axis=0)
        if shape[0] >= _SHARED * len(values):
            return _summed(_by_cells(values, joint[0], places[0], orders[0]), weights)
    alone = len(joint) == 1 and prod(shape) == shape[0] * shape[joint[0]] and len(values) == 1
    if alone and end < values.ndim and (tangent or orders[0]):
        return _summed(_by_matrix(values, joint[0], places[0], orders[0]), weights)
    return _by_windows(joint, orders, end, values, places, weights)


def _by_windows(
    joint: tuple[int, ...],
    orders: tuple[int, ...],
    end: int,
    values: Array,
    places: Sequence[Located],
    weights: Array | None,
) -> Array:
    """The general way: gather each child's whole stencil, with all the axes from `end` on."""
    row, table = _rows(values, list(joint), end)
    trailing = values.shape[end:]
    first = row * values.shape[joint[0]] + places[0].cell
    starts = jnp.stack(jnp.broadcast_arrays(first, *(p.cell for p in places[1:])), -1)
    table = table.reshape(-1, *(values.shape[axis] for axis in joint[1:]), *trailing)
    starts = starts.reshape(*starts.shape[:end], -1)
    numbers = jax.lax.GatherDimensionNumbers(
        tuple(range(end, end + table.ndim)), (), tuple(range(len(joint)))
    )
    sizes = (WIDTH,) * len(joint) + trailing
    windows = jax.lax.gather(table, starts, numbers, sizes, mode="promise_in_bounds")
    for k, (place, order) in enumerate(zip(places, orders, strict=True)):
        window = tuple(WIDTH if j == k else 1 for j in range(table.ndim))
        windows *= basis(place.offset, order).reshape(*place.offset.shape[:end], *window)
    stencil = tuple(range(end, end + len(joint)))
    if weights is None or trailing:
        return _summed(windows.sum(axis=stencil), weights)
    summed = (windows * weights.reshape(weights.shape + (1,) * len(joint))).sum(axis=0)
    return materialize(summed).sum(axis=tuple(axis - 1 for axis in stencil))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(
    joint: tuple[int, ...],
    orders: tuple[int, ...],
    values: Array,
    places: Sequence[Located],
    weights: Array | None,
) -> Array:
    """The interpolant's derivative of these orders, along the `joint` axes of the array."""
    return _evaluated(joint, orders, False, values, places, weights)


@partial(_derivative.defjvp, symbolic_zeros=True)
def _derivative_jvp(
    joint: tuple[int, ...],
    orders: tuple[int, ...],
    primals: tuple[Array, Sequence[Located], Array | None],
    tangents: tuple[Array, Sequence[Located], Array | None],
) -> tuple[Array, Array]:
    values, places, weights = primals
    of_values, of_places, of_weights = tangents
    value = _derivative(joint, orders, values, places, weights)
    changes = []
    for k, place in enumerate(of_places):
        if not isinstance(place.offset, SymbolicZero):
            higher = tuple(order + 1 if j == k else order for j, order in enumerate(orders))
            slope = materialize(_derivative(joint, higher, values, places, None))
            changes.append(slope * (1.0 if weights is None else weights) * place.offset)
    if of_weights is not None and not isinstance(of_weights, SymbolicZero):
        changes.append(materialize(_derivative(joint, orders, values, places, None)) * of_weights)
    if weights is not None:
        changes = [change.sum(axis=0) for change in changes]
    if not isinstance(of_values, SymbolicZero):
        changes.append(_evaluated(joint, orders, True, of_values, places, weights))
    return value, reduce(jnp.add, changes, jnp.zeros_like(value))


def interpolated(values: Array, stencils: dict[int, Located], weights: Array | None) -> Array:
    """Interpolate (branches, *mesh) values along some axes; with `weights`, sum the branches."""
    joint = tuple(1 + axis for axis in stencils)
    return _derivative(joint, (0,) * len(joint), values, list(stencils.values()), weights)
