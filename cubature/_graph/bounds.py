"""Bounds on expressions over many boxes at once.

Beside its value, each node gets a bound on its change along some axes: its slope times the box's
width, and a jump at its full height. That shows where it is monotone. It also stays tight where the
value's bound does not, as for a sum of kinks that cancel.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from cubature._graph import intervals, tables, values
from cubature._graph.expression import Expr, Variable, ordered
from cubature._graph.intervals import (
    ANYTHING,
    ONE,
    UNDEFINED,
    ZERO,
    Interval,
    hull,
    inverse,
    point,
    power,
    size,
    spanning,
    square,
    where,
)
from cubature._graph.operations import BY_ENTRY

# A sum counts as zero if it is below this share of a term, which is some roundings of it.
_CANCELLED = 8 * np.finfo(float).eps


class Enclosure(NamedTuple):
    value: Interval
    # Its first axis runs over the axes of the box. It is None if the node reads none of them.
    change: Interval | None = None


class _Monotone(NamedTuple):
    """A smooth function that is monotone on its domain."""

    # It takes the bounds on the argument and on the value.
    slope: Callable[[Interval, Interval], Interval]
    low: float = -np.inf
    high: float = np.inf


def _inverse_root(x: Interval) -> Interval:
    return power(x, point(-0.5))


def _bell(x: Interval) -> Interval:
    return point(2 / np.sqrt(np.pi)) * (-square(x)).map(np.exp)


_MONOTONE = {
    "exp": _Monotone(lambda x, y: y),
    "exp2": _Monotone(lambda x, y: point(np.log(2)) * y),
    "expm1": _Monotone(lambda x, y: x.map(np.exp)),
    "log": _Monotone(lambda x, y: inverse(x), low=0),
    "log1p": _Monotone(lambda x, y: inverse(ONE + x), low=-1),
    "cbrt": _Monotone(lambda x, y: inverse(point(3) * square(y))),
    "sinh": _Monotone(lambda x, y: size(x).map(np.cosh)),
    "tanh": _Monotone(lambda x, y: inverse(square(size(x).map(np.cosh)))),
    "logistic": _Monotone(lambda x, y: inverse(point(2) * (ONE + size(x).map(np.cosh)))),
    "asin": _Monotone(lambda x, y: _inverse_root(ONE - square(x)), low=-1, high=1),
    "acos": _Monotone(lambda x, y: -_inverse_root(ONE - square(x)), low=-1, high=1),
    "atan": _Monotone(lambda x, y: inverse(ONE + square(x))),
    "asinh": _Monotone(lambda x, y: _inverse_root(ONE + square(x))),
    "acosh": _Monotone(lambda x, y: _inverse_root(square(x) - ONE), low=1),
    "atanh": _Monotone(lambda x, y: inverse(ONE - square(x)), low=-1, high=1),
    "erf": _Monotone(lambda x, y: _bell(x)),
    "erfc": _Monotone(lambda x, y: -_bell(x)),
    "erf_inv": _Monotone(lambda x, y: inverse(_bell(y)), low=-1, high=1),
}


def _sum(*changes: Interval | None) -> Interval | None:
    given = [change for change in changes if change is not None]
    return reduce(Interval.__add__, given) if given else None


def _chained(x: Enclosure, slope: Callable[[], Interval]) -> Interval | None:
    return None if x.change is None else slope() * x.change


def _stepped(value: Interval, cause: Interval | None) -> Enclosure:
    """A function that only rises, by jumps, of something that changes by `cause`."""
    if cause is None:
        return Enclosure(value)
    height = value.high - value.low
    falls = np.where(cause.low < 0, -height, 0.0)
    return Enclosure(value, Interval(falls, np.where(cause.high > 0, height, 0.0)))


def _monotone(op: str, x: Enclosure) -> Enclosure:
    rule = _MONOTONE[op]
    inside = Interval(np.maximum(x.value.low, rule.low), np.minimum(x.value.high, rule.high))
    value = spanning(*map(BY_ENTRY[op].in_numpy, inside))
    return Enclosure(value, _chained(x, lambda: rule.slope(inside, value)))


def _add(a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(a.value + b.value, _sum(a.change, b.change))


def _negative(x: Enclosure) -> Enclosure:
    return Enclosure(-x.value, x.change and -x.change)


def _mul(a: Enclosure, b: Enclosure) -> Enclosure:
    change = _sum(_chained(a, lambda: b.value), _chained(b, lambda: a.value))
    return Enclosure(a.value * b.value, change)


def _div(a: Enclosure, b: Enclosure) -> Enclosure:
    value = inverse(b.value)
    return _mul(a, Enclosure(value, _chained(b, lambda: -square(value))))


def _pow(x: Enclosure, p: Enclosure) -> Enclosure:
    value = power(x.value, p.value)
    lower = point(p.value.low - 1) if p.value.is_point else p.value - ONE
    by_base = _chained(x, lambda: p.value * power(x.value, lower))
    by_exponent = _chained(p, lambda: value * _monotone("log", Enclosure(x.value)).value)
    return Enclosure(value, _sum(by_base, by_exponent))


def _abs(x: Enclosure) -> Enclosure:
    sign = Interval(np.where(x.value.low < 0, -1.0, 1.0), np.where(x.value.high > 0, 1.0, -1.0))
    return Enclosure(size(x.value), _chained(x, lambda: sign))


def _max(a: Enclosure, b: Enclosure) -> Enclosure:
    value = Interval(np.maximum(a.value.low, b.value.low), np.maximum(a.value.high, b.value.high))
    if a.change is None and b.change is None:
        return Enclosure(value)
    first = a.change or ZERO
    second = b.change or ZERO
    unless_first = where(b.value.low >= a.value.high, second, hull(first, second))
    return Enclosure(value, where(a.value.low >= b.value.high, first, unless_first))


def _min(a: Enclosure, b: Enclosure) -> Enclosure:
    return _negative(_max(_negative(a), _negative(b)))


def _truth(surely: np.ndarray, never: np.ndarray) -> Interval:
    """The bounds on a condition, as a number."""
    return Interval(np.where(surely, 1.0, 0.0), np.where(never, 0.0, 1.0))


def _compared(above: Callable[..., np.ndarray], a: Enclosure, b: Enclosure) -> Enclosure:
    surely = above(a.value.low, b.value.high)
    never = ~above(a.value.high, b.value.low) & ~np.isnan(a.value.high) & ~np.isnan(b.value.low)
    value = _truth(surely, never)
    return _stepped(value, _sum(a.change, _negative(b).change))


def _equal(a: Enclosure, b: Enclosure) -> Enclosure:
    """It holds on a null set or on a whole region, so it adds no change of its own."""
    surely = (a.value.low == b.value.high) & (a.value.high == b.value.low)
    never = (a.value.low > b.value.high) | (a.value.high < b.value.low)
    return Enclosure(_truth(surely, never))


def _not(x: Enclosure) -> Enclosure:
    return _add(Enclosure(ONE), _negative(x))


def _select(which: Enclosure, *cases: Enclosure) -> Enclosure:
    found = cases[0]
    for number, case in enumerate(cases[1:], 1):
        before = which.value.high < number
        beyond = which.value.low >= number

        def chosen(a: Interval, b: Interval) -> Interval:
            return where(before, a, where(beyond, b, hull(a, b)))  # noqa: B023

        change = None
        if found.change is not None or case.change is not None:
            change = chosen(found.change or ZERO, case.change or ZERO)
        height = where(before | beyond, ZERO, case.value - found.value)
        jump = None if which.change is None else height * which.change
        found = Enclosure(chosen(found.value, case.value), _sum(change, jump))
    return found


def _rounded(function: Callable[[np.ndarray], np.ndarray], x: Enclosure) -> Enclosure:
    return _counted(x.value.map(function), x.change)


def _remainder(a: Enclosure, b: Enclosure) -> Enclosure:
    return _add(a, _negative(_mul(b, _rounded(np.trunc, _div(a, b)))))


def _sin(x: Enclosure) -> Enclosure:
    return Enclosure(intervals.sine(x.value), _chained(x, lambda: intervals.cosine(x.value)))


def _cos(x: Enclosure) -> Enclosure:
    return Enclosure(intervals.cosine(x.value), _chained(x, lambda: -intervals.sine(x.value)))


_RULES: dict[str, Callable[..., Enclosure]] = {
    **{op: partial(_monotone, op) for op in _MONOTONE},
    **{op: partial(_rounded, BY_ENTRY[op].in_numpy) for op in ("floor", "ceil", "round")},
    "sign": lambda x: _stepped(x.value.map(np.sign), x.change),
    "add": _add,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "abs": _abs,
    "max": _max,
    "min": _min,
    "gt": partial(_compared, np.greater),
    "ge": partial(_compared, np.greater_equal),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "signbit": lambda x: _compared(np.greater, Enclosure(ZERO), x),
    "is_finite": lambda x: Enclosure(point(~np.isnan(x.value.low))),
    "select": _select,
    "rem": _remainder,
    "quotient": lambda a, b: _rounded(np.trunc, _div(a, b)),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _div(_sin(x), _cos(x)),
    "cosh": lambda x: Enclosure(
        size(x.value).map(np.cosh), _chained(x, lambda: x.value.map(np.sinh))
    ),
    "stop_gradient": lambda x: x,
}
_ON_TRUTHS: dict[str, Callable[..., Enclosure]] = {"and": _min, "or": _max, "not": _not}


class Bounds:
    """Over the `boxes`, whose ends broadcast against each other. A leaf may be an interval too.

    Changes are bounded along the `axes`. If it is to be `certain`, what could not be read may have
    any value. Otherwise that is judged by its values at two corners, and promises nothing.
    """

    def __init__(
        self,
        leaves: Sequence[np.ndarray | Interval],
        boxes: Mapping[Variable, Interval],
        axes: Sequence[Variable] = (),
        certain: bool = False,
    ) -> None:
        self.leaves = leaves
        self.boxes = boxes
        self.axes = axes
        self.certain = certain
        self._known: dict[Expr, Enclosure] = {}

    def __call__(self, root: Expr) -> Interval:
        return self.of([root])[0].value

    def of(self, roots: Iterable[Expr]) -> list[Enclosure]:
        roots = list(roots)
        with np.errstate(all="ignore"):
            for node in ordered(roots, lambda node: node not in self._known):
                if node not in self._known:
                    self._known[node] = self._range(node, [self._known[a] for a in node.args])
        return [self._known[root] for root in roots]

    def _range(self, node: Expr, given: list[Enclosure]) -> Enclosure:
        if node.op == "variable":
            return self._variable(node.data)
        if node.op == "parameter":
            leaf = self.leaves[node.data]
            return Enclosure(leaf if isinstance(leaf, Interval) else point(leaf))
        if self.certain and node.op == "exp":
            # Zero times it could be anything, while zero times a logarithm's infinity is zero.
            given = [Enclosure(where(given[0].value.low == np.inf, UNDEFINED, given[0].value))]
        is_point = all(each.value.is_point and each.change is None for each in given)
        if is_point and not (self.certain and node.reads and node.op in _RULES):
            return Enclosure(point(_at(node, [each.value.low for each in given])))
        if node.op == "take":
            return _taken(node, given)
        if node.op == "reduce":
            return _reduced(node.data, given[0])
        if node.op in tables.OPERATIONS:
            return _from_table(node, given)
        if node.op == "convert":
            return _converted(node, given[0])
        # That asks whether it is NaN.
        if node.op == "ne" and node.args[0] is node.args[1]:
            return Enclosure(point(np.zeros(node.shape)))
        if node.op == "add" and self.certain:
            return _add_without_rounding(*given)
        if node.op in _ON_TRUTHS and node.dtype == bool:
            return _ON_TRUTHS[node.op](*given)
        if node.op in _RULES:
            return _RULES[node.op](*given)
        if self.certain:
            return Enclosure(ANYTHING.map(lambda end: np.full(node.shape, end)))
        return _sampled(node, given)

    def _variable(self, name: Variable) -> Enclosure:
        box = self.boxes[name]
        if name not in self.axes:
            return Enclosure(box)
        change = np.zeros((len(self.axes), *np.shape(box.low)))
        change[self.axes.index(name)] = box.high - box.low
        return Enclosure(box, point(change))


def _at(node: Expr, given: Sequence[np.ndarray]) -> np.ndarray:
    typed = [np.asarray(a).astype(arg.dtype) for a, arg in zip(given, node.args, strict=True)]
    return np.asarray(values.applied(np, node, typed), float)


def _add_without_rounding(a: Enclosure, b: Enclosure) -> Enclosure:
    """At a boundary terms cancel exactly, and what rounding leaves of them must not count."""
    total = a.value + b.value
    ends = (
        np.where(np.abs(end) < _CANCELLED * np.abs(term), 0.0, end)
        for end, term in zip(total, a.value, strict=True)
    )
    return Enclosure(Interval(*ends))


def _taken(node: Expr, given: list[Enclosure]) -> Enclosure:
    def of(parts: Sequence[Interval]) -> Interval:
        low, high = (values.taken(np, node, ends) for ends in zip(*parts, strict=True))
        return Interval(np.asarray(low), np.asarray(high))

    value = of([each.value for each in given])
    if all(each.change is None for each in given):
        return Enclosure(value)
    still = (point(np.zeros(arg.shape)) for arg in node.args)
    return Enclosure(
        value, of([each.change or zero for each, zero in zip(given, still, strict=True)])
    )


def _reduced(op: str, x: Enclosure) -> Enclosure:
    def along_last(function: Callable[[np.ndarray], np.ndarray]) -> Enclosure:
        return Enclosure(x.value.map(function), x.change and x.change.map(function))

    if op == "add":
        return along_last(lambda a: a.sum(axis=-1))
    count = x.value.low.shape[-1]
    return reduce(_RULES[op], (along_last(lambda a, k=k: a[..., k]) for k in range(count)))  # type: ignore[misc]


def _converted(node: Expr, x: Enclosure) -> Enclosure:
    if node.dtype == bool:
        return _not(_equal(x, Enclosure(point(np.zeros(node.shape)))))
    is_cut = node.dtype.kind != "f" and node.args[0].dtype.kind == "f"
    return _rounded(np.trunc, x) if is_cut else x


def _counted(value: Interval, cause: Interval | None) -> Enclosure:
    """Where a count steps, its change is undefined, and so is that of all that reads it.

    Its jumps mostly cancel, as in the interpolation of a table, and bounds cannot show that.
    """
    return Enclosure(
        value, None if cause is None else where(value.low < value.high, UNDEFINED, ZERO) * cause
    )


def _from_table(node: Expr, given: list[Enclosure]) -> Enclosure:
    *fixed, x = given
    if node.op == "lookup":
        table = fixed[0]
        value = tables.looked_up(node, table.value, x.value)
        own = table.change and tables.looked_up(node, table.change, x.value)
        return Enclosure(value, _sum(own, x.change))
    if not all(each.value.is_point for each in fixed):
        return Enclosure(ANYTHING.map(lambda end: np.full(node.shape, end)))
    knots = fixed[0].value.low
    if node.op == "place":
        return _counted(
            x.value.map(lambda end: 1.0 * np.searchsorted(knots, end, node.data)), x.change
        )
    value, slope = tables.interpolated(knots, fixed[1].value.low, x.value)
    return Enclosure(value, _chained(x, lambda: slope))


def _sampled(node: Expr, given: list[Enclosure]) -> Enclosure:
    """From two corners of the box, which is right only for what is monotone."""
    return Enclosure(spanning(*(_at(node, [each.value[end] for each in given]) for end in (0, 1))))
