"""The operations that read a table: their values, and their ranges over intervals.

    place    how many entries of a sorted table lie below x; `data` is the side, as in searchsorted
    lookup   the table's entry at an index
    interp   the line through the table of abscissae and that of ordinates, level beyond them

The last argument is x or the index, in the node's shape. The others are vectors, and only that of
a lookup may read a variable.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from cubature._graph.expression import Expr
from cubature._graph.intervals import Interval, hull, spanning

OPERATIONS = "place", "lookup", "interp"


def _beside(xp: ModuleType, node: Expr, table: Any, index: Any) -> list[Any]:
    """A table for each entry of each point, with the index as a last axis of one."""
    table = xp.expand_dims(table, tuple(range(-1 - len(node.shape), -1)))
    shape = np.broadcast_shapes(table.shape[:-1], np.shape(index))
    return [
        xp.broadcast_to(table, (*shape, table.shape[-1])),
        xp.broadcast_to(index, shape)[..., None],
    ]


def value(xp: ModuleType, node: Expr, given: Sequence[Any]) -> Any:
    *tables, x = given
    if node.op == "place":
        return xp.searchsorted(xp.asarray(tables[0]), x, side=node.data).astype(node.dtype)
    if node.op == "interp":
        return xp.interp(x, *tables)
    if np.ndim(tables[0]) == 1:
        return xp.asarray(tables[0])[x]
    return xp.take_along_axis(*_beside(xp, node, tables[0], x), axis=-1)[..., 0]


def _between(table: Interval, first: np.ndarray, last: np.ndarray) -> Interval:
    """The range of the entries from the `first` to the `last`, both included."""
    first, last = np.broadcast_arrays(first, last)
    stretches = np.stack([first.ravel(), last.ravel() + 1], axis=1).ravel()
    low, high = (
        extreme.reduceat(np.append(end, 0), stretches)[::2].reshape(first.shape)
        for extreme, end in zip((np.minimum, np.maximum), table, strict=True)
    )
    return Interval(low, high)


def looked_up(node: Expr, table: Interval, index: Interval) -> Interval:
    last_entry = node.args[0].size - 1
    first = np.nan_to_num(index.low).clip(0, last_entry).astype(int)
    last = np.nan_to_num(index.high, nan=last_entry).clip(0, last_entry).astype(int)
    if table.low.ndim == table.high.ndim == 1:
        return _between(table, first, last)
    first, last = np.broadcast_arrays(first, last)
    numbers = np.arange(last_entry + 1)
    is_read = (first[..., None] <= numbers) & (numbers <= last[..., None])
    low, high = (_beside(np, node, end, first)[0] for end in table)
    return Interval(
        np.where(is_read, low, np.inf).min(-1), np.where(is_read, high, -np.inf).max(-1)
    )


def interpolated(knots: np.ndarray, heights: np.ndarray, x: Interval) -> tuple[Interval, Interval]:
    """The range of the values, and that of the slopes."""
    first = np.searchsorted(knots, x.low, "right")
    last = np.maximum(np.searchsorted(knots, x.high, "left"), first)
    slopes = np.concatenate([[0], np.diff(heights) / np.diff(knots), [0]])
    ends = spanning(*(np.interp(end, knots, heights) for end in x))
    padded = np.append(heights, 0)
    inside = hull(ends, _between(Interval(padded, padded), first, np.maximum(last - 1, first)))
    values = Interval(*(np.where(last > first, a, b) for a, b in zip(inside, ends, strict=True)))
    return values, _between(Interval(slopes, slopes), first, last)
