"""Make nodes as a program asks for them, with the same values to the last digit.

What is computed twice is one node, what is known beforehand is a constant, and all ways of moving
entries about are the one operation "take".
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from cubature._graph import values
from cubature._graph.expression import REAL, Expr, Roughness, Shape, constant, known


def _identity(data: Any) -> Hashable:
    return (data.dtype, data.tobytes()) if isinstance(data, np.ndarray) else data


class Builder:
    """What it makes belongs to a function that is no rougher than is `vouched` for at the time."""

    def __init__(self) -> None:
        self.vouched = Roughness.JUMP
        self._made: dict[Hashable, Expr] = {}

    def constant(self, value: Any) -> Expr:
        node = constant(np.asarray(value))
        return self._made.setdefault((_identity(node.data), node.shape, node.dtype), node)

    def number(self, value: float, like: Expr) -> Expr:
        return self.constant(np.broadcast_to(like.dtype.type(value), like.shape))

    def node(
        self, op: str, args: Sequence[Expr], data: Any = None, shape: Shape = (), dtype: Any = REAL
    ) -> Expr:
        name = op, tuple(args), _identity(data), shape, dtype, self.vouched
        if name not in self._made:
            node = Expr(op, args, data, None, shape, dtype, self.vouched)
            given = [known(arg) for arg in args]
            if op != "call" and all(a is not None for a in given):
                with np.errstate(all="ignore"):
                    node = self.constant(np.asarray(values.applied(np, node, given), dtype))
            self._made[name] = node
        return self._made[name]

    def by_entry(self, op: str, args: Sequence[Expr], dtype: Any = None) -> Expr:
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
        wide = [self.broadcast(arg, shape) for arg in args]
        simple = self._simplified(op, wide)
        return simple or self.node(op, wide, None, shape, dtype or wide[-1].dtype)

    def negated(self, node: Expr) -> Expr:
        return self.by_entry("mul", [self.number(-1, node), node])

    def difference(self, a: Expr, b: Expr) -> Expr:
        return self.by_entry("add", [a, self.negated(b)])

    def _simplified(self, op: str, args: Sequence[Expr]) -> Expr | None:
        """The argument that the result is, if its constants decide that."""
        first = args[0]
        last = args[-1]
        neutral = {"add": 0, "mul": 1, "max": -np.inf, "min": np.inf}.get(op)
        if neutral is not None and first.number == neutral:
            return last
        if neutral is not None and last.number == neutral:
            return first
        if op in ("mul", "div") and first.number == 0 and last.number is None:
            return first
        if op == "mul" and last.number == 0 and first.number is None:
            return last
        if op in ("div", "pow") and last.number == 1:
            return first
        if op == "mul" and first is last and first.dtype.kind == "f":
            return self.by_entry("pow", [first, self.number(2, first)])
        if op == "select" and (which := known(first)) is not None:
            cases = np.clip(which.astype(int), 0, len(args) - 2)
            return self.take(args[1:], cases * first.size + places(first))
        return None

    def broadcast(self, node: Expr, shape: Shape) -> Expr:
        if node.shape == shape:
            return node
        if node.number is not None:
            return self.constant(np.broadcast_to(node.dtype.type(node.data), shape))
        return self.take([node], np.broadcast_to(places(node), shape))

    def take(self, args: Sequence[Expr], index: np.ndarray) -> Expr:
        """The entries at these places, when those of all the `args` stand in one row."""
        dtype = args[0].dtype
        index = np.asarray(index)
        sources: dict[Expr, int] = {}
        owners = np.zeros(index.size, int)
        within = np.zeros(index.size, int)
        for arg, wanted, own in _by_argument(args, index):
            # What is taken from what was taken comes straight from the first source.
            inner = arg.args if arg.op == "take" else [arg]
            own = arg.data.ravel()[own] if arg.op == "take" else own
            numbers = np.zeros(own.shape, int)
            for source, part, place in _by_argument(inner, own):
                numbers[part] = sources.setdefault(source, len(sources))
                own[part] = place
            owners[wanted] = numbers
            within[wanted] = own
        kept = list(sources)
        firsts = np.cumsum([0, *(source.size for source in kept)])
        index = (firsts[owners] + within).reshape(index.shape)
        if len(kept) == 1 and np.array_equal(index, places(kept[0])):
            return kept[0]
        return self.node("take", kept, index, index.shape, dtype)

    def reduce(self, op: str, node: Expr, axes: Sequence[int]) -> Expr:
        last = np.moveaxis(places(node), axes, range(-len(axes), 0))
        shape = last.shape[: last.ndim - len(axes)]
        rows = last.reshape(*shape, int(np.prod(last.shape[len(shape) :])))
        if rows.shape[-1] == 1:
            return self.take([node], rows[..., 0])
        return self.node("reduce", [self.take([node], rows)], op, shape, node.dtype)


def places(node: Expr) -> np.ndarray:
    """The numbers of its entries, in its shape."""
    return np.arange(node.size).reshape(node.shape)


def _by_argument(
    args: Sequence[Expr], index: np.ndarray
) -> list[tuple[Expr, np.ndarray, np.ndarray]]:
    """Each argument that the index reaches, with where it does, and which of its entries."""
    firsts = np.cumsum([0, *(arg.size for arg in args)])
    owners = np.searchsorted(firsts, index, "right") - 1
    flat = np.ravel(owners)
    order = np.argsort(flat, kind="stable")
    if not flat.size:
        return []
    found = []
    for part in np.split(order, np.flatnonzero(np.diff(flat[order])) + 1):
        k = flat[part[0]]
        found.append((args[k], part, np.ravel(index)[part] - firsts[k]))
    return found
