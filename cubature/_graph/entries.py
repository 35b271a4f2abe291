"""The entries of an array, each as an expression of single numbers.

Then it shows which entries are zero, and what each of the others reads.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cubature._graph import tables
from cubature._graph.builder import Builder
from cubature._graph.expression import Expr, Unsuited, Work, known, ordered, stacked

# The entries that may be visited to tell what each result reads. They take under half a second.
MOST_ENTRIES = 60_000


def _flat(shape: tuple[int, ...], entries: Sequence[Expr]) -> np.ndarray:
    found = np.empty(len(entries), object)
    found[:] = entries
    return found.reshape(shape)


class _Splitter:
    def __init__(self, is_whole: Callable[[Expr], bool], largest: float, work: Work) -> None:
        self.work = work
        self.is_whole = is_whole
        self.largest = largest
        self.build = Builder()
        self.found: dict[Expr, np.ndarray] = {}

    def splits(self, node: Expr) -> bool:
        is_leaf = node.op in ("variable", "parameter", "number", "constant")
        is_fixed_call = node.op == "call" and not node.reads
        return not (is_leaf or is_fixed_call or self.is_whole(node))

    def entry(self, node: Expr, place: int) -> Expr:
        """A large table is asked for few of its entries, so those of a whole node are made late."""
        if node in self.found:
            return self.found[node].flat[place]
        if (numbers := known(node)) is not None:
            return self.build.constant(numbers.flat[place])
        if not node.shape:
            return node
        return self.build.node("take", [node], np.asarray(place), (), node.dtype)

    def entries(self, node: Expr) -> np.ndarray:
        if node not in self.found:
            self._count(node)
            self.found[node] = _flat(node.shape, [self.entry(node, k) for k in range(node.size)])
        return self.found[node]

    def _count(self, node: Expr) -> None:
        if node.size > self.largest:
            raise Unsuited(f"the coefficients hold an array of {node.size:,} entries")
        self.work.spend(node.size)

    def split(self, node: Expr) -> list[Expr]:
        self._count(node)
        self.build.vouched = node.vouched
        if node.op == "take":
            firsts = np.cumsum([0, *(arg.size for arg in node.args)])
            index = node.data.ravel()
            owners = np.searchsorted(firsts, index, "right") - 1
            pairs = zip(owners.tolist(), (index - firsts[owners]).tolist(), strict=True)
            return [self.entry(node.args[k], place) for k, place in pairs]
        if node.op == "call":
            args = [self._joined(arg) for arg in node.args]
            call = self.build.node("call", args, node.data, node.shape, node.dtype)
            return [self.entry(call, place) for place in range(node.size)]
        if node.op in tables.OPERATIONS:
            whole = [self._joined(arg) for arg in node.args[:-1]]
            each = self.entries(node.args[-1]).flat
            return [self.build.node(node.op, [*whole, x], node.data, (), node.dtype) for x in each]
        given = [self.entries(arg) for arg in node.args]
        if node.op == "reduce":
            return [self._folded(node.data, row) for row in given[0].reshape(node.size, -1)]
        rows = zip(*(a.flat for a in given), strict=True)
        if node.op == "convert":
            return [self.build.node("convert", row, node.data, (), node.dtype) for row in rows]
        return [self.build.by_entry(node.op, row, node.dtype) for row in rows]

    def _joined(self, node: Expr) -> Expr:
        return stacked(list(self.entries(node).flat), node.shape) if node.reads else node

    def _folded(self, op: str, row: np.ndarray) -> Expr:
        total = row[0]
        for entry in row[1:]:
            total = self.build.by_entry(op, [total, entry])
        return total


def apart(
    roots: Sequence[Expr],
    is_whole: Callable[[Expr], bool] = lambda node: False,
    largest: float = np.inf,
    most: float = np.inf,
) -> list[np.ndarray]:
    """For each root, an array of its entries. Nodes for which `is_whole` holds are not split.

    It raises `Unsuited` at an array with more entries than the `largest`, or after the `most` in
    all.
    """
    splitter = _Splitter(is_whole, largest, Work(most))
    for node in ordered(roots, splitter.splits):
        if splitter.splits(node):
            splitter.found[node] = _flat(node.shape, splitter.split(node))
    return [splitter.entries(root) for root in roots]


def is_fixed(node: Expr) -> bool:
    """Whether it is the same for all paths, and best kept whole. A "take" may show its zeros."""
    return not node.reads and node.op != "take"


def apart_or_whole(roots: Sequence[Expr]) -> list[np.ndarray]:
    """As `apart`. If that is too much work, each entry is its whole array, and reads as much."""
    try:
        return apart(roots, is_fixed, most=MOST_ENTRIES)
    except Unsuited:
        return [np.full(root.shape, root, object) for root in roots]
