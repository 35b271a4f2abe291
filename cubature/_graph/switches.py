"""Where an expression may kink or jump.

A switch is an operation whose result is not known to be smooth: a comparison, a maximum, a
rounding, a call back into Python. Equality is none, as it holds on a null set only.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cubature._core import programs
from cubature._graph import reading
from cubature._graph.builder import Builder, places
from cubature._graph.expression import BOOL, Expr, Roughness, known, ordered, variable, whole
from cubature._graph.operations import BY_ENTRY
from cubature._graph.values import OpaqueCall

# Primitives that the graph does not read, and that are smooth wherever they are finite.
_SMOOTH_CALLS = set(
    """add add_any sub mul div neg square integer_pow pow sqrt rsqrt exp log lgamma digamma
    polygamma igamma igammac regularized_incomplete_beta zeta reduce_sum reduce_prod cumsum cumprod
    cumlogsumexp dot_general conv_general_dilated cholesky lu triangular_solve complex real imag
    conj fft broadcast_in_dim reshape squeeze transpose rev concatenate stack unstack split tile pad
    slice dynamic_slice dynamic_update_slice gather scatter scatter-add scatter_add select_n copy
    device_put convert_element_type optimization_barrier polynomial fma fmuladd one_minus_square
    log2 log2p1 exp2m1 sinpi cospi tanpi asinpi acospi atanpi qr tridiagonal_solve""".split()
)
# A table with up to so many knots has a gap for each. Methods look for the zeros of no more.
_MOST_KNOTS = 200
_KINKED_CALLS = {"abs", "cummax", "cummin", "sort", "top_k", "reduce_max", "reduce_min"}


class Switch(NamedTuple):
    node: Expr
    roughness: Roughness
    # It flips where this is zero.
    gap: Expr | None = None
    # These whole numbers change when it flips.
    mark: Expr | None = None


def _is_square(node: Expr) -> bool:
    """A sum of squares may touch zero without crossing, and its root has a kink there."""
    moving = [arg for arg in node.args if arg.reads]
    if node.op == "pow":
        count = whole(node.args[1])
        return count is not None and count > 0 and count % 2 == 0
    if node.op == "add":
        return all(map(_is_square, node.args))
    if node.op == "div":
        return _is_square(node.args[0])
    is_sum = node.op == "reduce" and node.data == "add"
    if node.op in ("mul", "take") or is_sum:
        return bool(moving) and all(map(_is_square, moving))
    return False


def _is_positive(node: Expr) -> bool:
    is_sum = node.op in ("add", "take") or (node.op == "reduce" and node.data == "add")
    return node.op == "exp" or (is_sum and all(map(_is_positive, node.args)))


def _roughness_of(call: OpaqueCall) -> Roughness:
    """A loop or a branch counts by what it holds."""
    equation = call.program.eqns[0]
    name = equation.primitive.name
    parts = programs.inner(equation)
    # A scatter may apply any function to the entries, and then holds it.
    if name in _SMOOTH_CALLS and not (name == "scatter" and parts):
        return Roughness.SMOOTH
    if not parts:
        return Roughness.KINK if name in _KINKED_CALLS else Roughness.JUMP
    found = Roughness.SMOOTH
    for part in parts:
        inputs = [
            Expr("take", [variable(k)], np.zeros(shape, int), shape=shape, dtype=programs.dtype(v))
            for k, v in enumerate(part.invars)
            for shape in [programs.shape(v)]
        ]
        found = min([found, *(each.roughness for each in switches(reading.read(part, inputs)))])
    return found


def _switch(node: Expr, build: Builder) -> Switch | None:
    def at_zero_of(gap: Expr, roughness: Roughness) -> Switch:
        mark = build.by_entry("gt", [gap, build.number(0, gap)], BOOL)
        return Switch(node, roughness, gap, mark)

    def at_whole(value: Expr, mark: Expr, wave: str = "sin") -> Switch:
        angle = build.by_entry("mul", [build.number(np.pi, value), value])
        return Switch(node, Roughness.JUMP, build.by_entry(wave, [angle]), mark)

    is_whole = node.dtype.kind in "biu"
    first = node.args[0]
    match node.op:
        case "max" | "min":
            return at_zero_of(build.difference(*node.args), Roughness.KINK)
        case "abs" | "cbrt" if not _is_positive(first):
            return at_zero_of(first, Roughness.KINK)
        case "gt" | "ge":
            return Switch(node, Roughness.JUMP, build.difference(*node.args), node)
        case "sign" | "signbit" | "atan2" if not _is_positive(first):
            return at_zero_of(first, Roughness.JUMP)
        case "floor" | "ceil":
            return at_whole(first, node)
        case "round":
            return at_whole(first, node, "cos")
        case "convert" if is_whole and node.dtype != bool:
            return at_whole(first, node)
        case "rem":
            quotient = build.by_entry("div", node.args)
            return at_whole(quotient, build.by_entry("floor", [quotient]))
        case "place":
            return Switch(node, Roughness.JUMP, mark=node)
        case "interp":
            mark = build.node("place", [first, node.args[2]], "right", node.shape, np.dtype(int))
            knots = known(first)
            is_stepped = knots is not None and bool((np.diff(knots) == 0).any())
            gap = None
            if first.size <= _MOST_KNOTS:
                each = build.take([node.args[2]], places(node)[..., None])
                gap = build.difference(each, first)
            return Switch(node, Roughness.JUMP if is_stepped else Roughness.KINK, gap, mark)
        case "pow" if whole(node.args[1]) is None and _is_square(first):
            if first.op == "pow":
                return at_zero_of(first.args[0], Roughness.KINK)
            return Switch(node, Roughness.KINK)
        case "reduce" if node.data in ("max", "min"):
            spread = np.broadcast_to(np.arange(node.size).reshape(*node.shape, 1), first.shape)
            mark = build.by_entry("eq", [first, build.take([node], spread)], BOOL)
            return Switch(node, Roughness.KINK, mark=mark)
        case "call" if (roughness := _roughness_of(node.data)) < Roughness.SMOOTH:
            # The bits of a number change with every digit, so they mark nothing.
            counts = is_whole and node.data.name != "bitcast_convert_type"
            return Switch(node, roughness, mark=node if counts else None)
    return None


def switches(roots: Sequence[Expr]) -> list[Switch]:
    """Those that read a variable.

    A kink that is hidden from derivatives does not count. It is the usual guard against overflow,
    the shift by a maximum in a softmax.
    """
    build = Builder()
    seen = set(ordered(roots, lambda node: node.op != "stop_gradient"))
    found = []
    for node in ordered(roots):
        is_real = any(arg.dtype.kind in "fc" for arg in node.args)
        if node.reads and is_real and node.vouched < Roughness.SMOOTH:
            switch = _switch(node, build)
            if switch and (node in seen or switch.roughness == Roughness.JUMP):
                found.append(switch._replace(roughness=max(switch.roughness, node.vouched)))
    return found


def joins_up(switch: Switch, roots: Sequence[Expr]) -> bool:
    """Whether a jump's two sides are shown to agree where it flips, as in where(x > a, x - a, 0).

    The roots must be single numbers.
    """
    node = switch.node
    build = Builder()
    if node.op in ("gt", "ge"):
        moving, level = sorted(node.args, key=lambda arg: not arg.reads)
        sides = [0, 1]
    elif node.op == "sign":
        moving = node.args[0]
        level = build.number(0, moving)
        sides = [-1, 1]
    else:
        return False

    def keys_on(side: float) -> list[int]:
        changed = {moving: level, node: build.number(side, node)}
        for each in ordered(roots):
            # Other switches are left alone, since they may flip at the same place.
            is_open = each.op not in ("gt", "ge", "sign", "signbit", "eq", "ne")
            if each not in changed and is_open and any(arg in changed for arg in each.args):
                args = [changed.get(arg, arg) for arg in each.args]
                if each.op in BY_ENTRY:
                    changed[each] = build.by_entry(each.op, args, each.dtype)
                else:
                    changed[each] = build.node(each.op, args, each.data, each.shape, each.dtype)
        return [changed.get(root, root).key for root in roots]

    return keys_on(sides[0]) == keys_on(sides[1])
