"""Read a program (jaxpr) into the graph. This is the only place that runs through one.

Text, Python functions and subclasses have all been traced to such a program, so they share this
route. An operation on an array stays one node, and what cannot be read becomes a "call".
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from cubature._core import primitives, programs
from cubature._core.programs import AnyJaxpr
from cubature._graph import libraries
from cubature._graph.builder import Builder, places
from cubature._graph.expression import BOOL, REAL, Expr, Roughness, known, ordered
from cubature._graph.operations import BY_ENTRY
from cubature._graph.values import OpaqueCall

# The tables of places that one reading may hold, in entries. They take 34 MB.
_MOST_PLACES = 2**22
# Loops are written out up to so many operations in all, which take a quarter of a second.
_MOST_UNROLLED = 2000
# The largest of so few entries is read as a chain of maxima, so that each kink has its own node.
_FEW = 8

_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint"}
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}
_RENAMED = {"add_any": "add", "select_n": "select"}
_REVERSED = {"lt": "gt", "le": "ge"}
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2}
_REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_or": "max",
    "reduce_and": "min",
}


class OutOfRange(IndexError):
    """The program reads this entry of an axis of this length. JAX would silently clamp it."""


def _broadcast(a: np.ndarray, *, shape: Any, broadcast_dimensions: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


# What moves entries about is applied to their places, by the interpreter's rule if it has one.
_BY_RULE = "concatenate dynamic_slice pad reshape rev slice split squeeze stack transpose unstack"
_MOVES: dict[str, primitives.Rule] = {
    **{name: primitives.WHOLE[name] for name in _BY_RULE.split()},
    "broadcast_in_dim": _broadcast,
    "copy": lambda a: a,
}
# The arguments whose entries these primitives move. The others say where to.
_MOVED = {"dynamic_slice": [0], "dynamic_update_slice": [0, 1], "gather": [0], "scatter": [0, 2]}
_MOVES_IN_JAX = {"dynamic_update_slice", "gather", "scatter", "tile"}


class _Reader:
    def __init__(self, opens_rules: bool, guarded: Expr | None) -> None:
        self.opens_rules = opens_rules
        self.guarded = guarded
        self.build = Builder()
        self.places_left = _MOST_PLACES
        self.unrolling_left = _MOST_UNROLLED
        self._calls: dict[object, OpaqueCall] = {}

    def _is_guarded(self, node: Expr) -> bool:
        """Whether it is that argument, perhaps in another shape."""
        guarded = self.guarded
        if guarded is None or node is guarded:
            return node is guarded
        sources = guarded.args if guarded.op == "take" else (guarded,)
        return len(node.shape) == 2 and node.size == guarded.size and node.args == sources

    def run(self, program: AnyJaxpr, arguments: Sequence[Expr]) -> list[Expr]:
        constants = [self.build.constant(a) for a in getattr(program, "consts", ())]
        inputs = [*program.constvars, *program.invars]
        found = dict(zip(inputs, [*constants, *arguments], strict=True))

        def node(given: Var | Literal) -> Expr:
            if isinstance(given, Literal):
                return self.build.constant(np.asarray(given.val, programs.dtype(given)))
            return found[given]

        outside = self.build.vouched
        vouched = libraries.vouched_for(program)
        for number, equation in enumerate(program.eqns):
            self.build.vouched = max(outside, vouched.get(number, outside))
            results = self._results(program, equation, [*map(node, equation.invars)])
            found.update(zip(equation.outvars, results, strict=True))
        self.build.vouched = outside
        return [*map(node, program.outvars)]

    def _results(self, program: AnyJaxpr, equation: JaxprEqn, args: list[Expr]) -> list[Expr]:
        name = equation.primitive.name
        variables = [*equation.invars, *equation.outvars]
        found = None
        if all(programs.kind(v) in ("f", "i", "u", "b") for v in variables):
            if name in _CALLS | _WITH_RULES:
                found = self._opened(equation, args)
            elif name == "scan" and self.opens_rules:
                found = self._unrolled(equation, args)
            elif name == "cond" and self.opens_rules and not equation.effects:
                branches = [self.run(branch, args[1:]) for branch in equation.params["branches"]]
                cases = zip(*branches, strict=True)
                found = [self.build.by_entry("select", [args[0], *each]) for each in cases]
            elif name in ("scatter-add", "scatter_add"):
                found = self._added_at(equation, args)
            elif name in _MOVES or name in _MOVES_IN_JAX:
                found = self._moved(equation, args)
            elif len(equation.outvars) == 1 and (single := self._single(equation, args)):
                found = [single]
        return self._unread(program, equation, args) if found is None else found

    def _opened(self, equation: JaxprEqn, args: list[Expr]) -> list[Expr] | None:
        inner = programs.inner(equation)[0]
        if any(isinstance(a, jax.core.Tracer) for a in getattr(inner, "consts", ())):
            return None
        name = libraries.name_of(inner)
        if name in libraries.AS_OPERATIONS:
            dtype = programs.dtype(equation.outvars[0])
            return [self.build.by_entry(libraries.AS_OPERATIONS[name], args, dtype)]
        is_level = name == "interp" and len(args) == 3 and libraries.is_level_beyond_table(inner)
        if is_level and all(map(_is_table, args[1:])):
            x, knots, heights = (self._converted(arg, REAL) for arg in args)
            # The node speaks for itself.
            self.build.vouched = Roughness.JUMP
            return [self.build.node("interp", [knots, heights, x], shape=x.shape)]
        if name == "searchsorted":
            side = libraries.side_of_search(inner)
            if side is None or len(args) != 2 or not _is_table(args[0]):
                return None
            dtype = programs.dtype(equation.outvars[0])
            return [self.build.node("place", args, side, args[1].shape, dtype)]
        if equation.primitive.name in _WITH_RULES and not self.opens_rules:
            return None
        return self.run(inner, args)

    def _unrolled(self, equation: JaxprEqn, args: list[Expr]) -> list[Expr] | None:
        """A short loop, turn by turn."""
        body = programs.inner(equation)[0]
        length = equation.params["length"]
        work = length * sum(len(part.eqns) for part in programs.nested(body))
        if not 0 < work <= self.unrolling_left or equation.effects:
            return None
        self.unrolling_left -= work
        first, carried = programs.scan_counts(equation)
        carry = args[first : first + carried]
        rows: dict[int, list[Expr]] = {}
        for turn in sorted(range(length), reverse=equation.params["reverse"]):
            slices = [self.build.take([a], places(a)[turn]) for a in args[first + carried :]]
            results = self.run(body, [*args[:first], *carry, *slices])
            carry = results[:carried]
            rows[turn] = results[carried:]
        collected = zip(*(rows[turn] for turn in range(length)), strict=True)
        return carry + [
            self.build.take(each, np.arange(length * each[0].size).reshape(length, *each[0].shape))
            for each in collected
        ]

    def _affords(self, count: int) -> bool:
        if count > self.places_left:
            return False
        self.places_left -= count
        return True

    def _moved(self, equation: JaxprEqn, args: list[Expr]) -> list[Expr] | None:
        name = equation.primitive.name
        # x.at[i].apply(f) is a scatter too, but it changes the entries.
        if name == "scatter" and equation.params["update_jaxpr"] is not None:
            return None
        moved = _MOVED.get(name, range(len(args)))
        given: list[Any] = [known(arg) for arg in args]
        if any(a is None for k, a in enumerate(given) if k not in moved):
            return self._looked_up(equation, args)
        if name == "dynamic_slice" and self._is_guarded(args[0]):
            lengths = equation.params["slice_sizes"]
            for first, size, length in zip(given[1:], args[0].shape, lengths, strict=True):
                _require_in_range(int(first), size, length)
        sizes = [math.prod(programs.shape(v)) for v in equation.outvars]
        if not self._affords(sum(sizes)):
            return None
        first = 0
        for k in moved:
            given[k] = first + places(args[k])
            first += args[k].size
        if name in _MOVES:
            rule = _MOVES[name]
            found = rule(*given, **primitives.named_by(rule, equation.params))
        else:
            typed = [a.astype(float) if k in moved else a for k, a in enumerate(given)]
            found = _bound(equation, typed)
        indices = found if equation.primitive.multiple_results else [found]
        if name not in _MOVES and not _are_places(indices[0], first):
            return None
        sources = [args[k] for k in moved]
        return [self.build.take(sources, np.asarray(index, int)) for index in indices]

    def _added_at(self, equation: JaxprEqn, args: list[Expr]) -> list[Expr] | None:
        """x.at[index].add(terms). Its transpose tells where each of the terms goes."""
        total, index, terms = args
        if (
            known(index) is None
            or total.dtype != REAL
            or not self._affords(total.size * terms.size)
        ):
            return None

        def add(given: jax.Array) -> jax.Array:
            return equation.primitive.bind(
                np.zeros(total.shape), known(index), given, **equation.params
            )

        with jax.core.eval_context(), jax.enable_x64(True):
            (numbers,) = jax.vjp(add, np.zeros(terms.shape))[1](1.0 + places(total))
        goes_there = np.ravel(numbers) == 1 + places(total)[..., None]
        zero = self.build.constant(0.0)
        rows = self.build.take(
            [terms, zero], np.where(goes_there, places(terms).ravel(), terms.size)
        )
        return [self.build.by_entry("add", [total, self.build.reduce("add", rows, [-1])])]

    def _looked_up(self, equation: JaxprEqn, args: list[Expr]) -> list[Expr] | None:
        """A slice whose start is not known yet."""
        build = self.build
        table, *starts = args
        params = equation.params
        shape = programs.shape(equation.outvars[0])
        if equation.primitive.name == "dynamic_slice":
            axes = list(range(len(starts)))
            spanned = tuple(range(len(shape)))
        elif equation.primitive.name == "gather" and _is_plain_gather(params):
            axes = list(params["dimension_numbers"].start_index_map)
            spanned = params["dimension_numbers"].offset_dims
            starts = [build.take(starts, at) for at in np.moveaxis(places(starts[0]), -1, 0)]
        else:
            return None
        if not self._affords(table.size + math.prod(shape)):
            return None
        sizes = params["slice_sizes"]
        first = build.constant(np.zeros(starts[0].shape, int))
        for axis, given in zip(axes, starts, strict=True):
            start = self._converted(given, first.dtype)
            start = build.by_entry("max", [start, build.number(0, start)])
            start = build.by_entry(
                "min", [start, build.number(table.shape[axis] - sizes[axis], start)]
            )
            stride = build.number(math.prod(table.shape[axis + 1 :]), start)
            first = build.by_entry("add", [first, build.by_entry("mul", [start, stride])])
        within = places(table)[tuple(map(slice, sizes))]
        within = within.reshape([size if k in spanned else 1 for k, size in enumerate(shape)])
        first = build.take([first], np.expand_dims(places(first), spanned))
        index = build.by_entry("add", [first, build.constant(within)])
        row = build.take([table], places(table).ravel())
        return [build.node("lookup", [row, index], shape=shape, dtype=table.dtype)]

    def _single(self, equation: JaxprEqn, args: list[Expr]) -> Expr | None:
        build = self.build
        name = _RENAMED.get(equation.primitive.name, equation.primitive.name)
        params = equation.params
        dtype = programs.dtype(equation.outvars[0])
        shape = programs.shape(equation.outvars[0])
        if not self._affords(math.prod(shape)):
            return None
        if name == "iota":
            return build.constant(np.indices(shape, dtype)[params["dimension"]])
        if name == "convert_element_type":
            return self._converted(args[0], dtype)
        if name in _REDUCTIONS and args[0].size:
            return self._reduced(_REDUCTIONS[name], args[0], params["axes"])
        if name == "dot_general":
            return self._product([self._converted(a, dtype) for a in args], params)
        if name == "cumsum":
            return self._running_sum(args[0], params["axis"], params["reverse"])
        if name == "neg" and dtype.kind != "u":
            return build.negated(args[0])
        if name == "sub" and dtype.kind != "u":
            return build.difference(args[0], args[1])
        if (name in _POWERS or name == "integer_pow") and dtype == REAL:
            power = build.number(_POWERS.get(name) or params["y"], args[0])
            return build.by_entry("pow", [args[0], power])
        if name in _REVERSED:
            return build.by_entry(_REVERSED[name], args[::-1], BOOL)
        if name == "clamp":
            return build.by_entry("min", [build.by_entry("max", args[:2]), args[2]])
        if name == "div" and dtype.kind != "f":
            return build.by_entry("quotient", args)
        if name == "round" and params["rounding_method"] != jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            half = build.by_entry("add", [build.by_entry("abs", args), build.number(0.5, args[0])])
            size = build.by_entry("floor", [half])
            return build.by_entry("mul", [build.by_entry("sign", args), size])
        if name in ("log", "pow") and dtype != REAL:
            return None
        if name == "pow":
            return build.by_entry("pow", [self._converted(a, dtype) for a in args])
        return build.by_entry(name, args, dtype) if name in BY_ENTRY else None

    def _converted(self, node: Expr, dtype: np.dtype) -> Expr:
        if node.dtype == dtype:
            return node
        return self.build.node("convert", [node], str(dtype), node.shape, dtype)

    def _reduced(self, op: str, node: Expr, axes: Sequence[int]) -> Expr:
        found = self.build.reduce(op, node, axes)
        if op in ("add", "mul") or found.op != "reduce" or found.args[0].shape[-1] > _FEW:
            return found
        rows = found.args[0]
        first, *others = (self.build.take([rows], at) for at in np.moveaxis(places(rows), -1, 0))
        for other in others:
            first = self.build.by_entry(op, [first, other])
        return first

    def _product(self, args: list[Expr], params: dict[str, Any]) -> Expr | None:
        """A matrix product is the sum of the products of its entries."""
        tables = []
        for arg, summed, shared in zip(args, *params["dimension_numbers"], strict=True):
            free = [i for i in range(len(arg.shape)) if i not in (*summed, *shared)]
            tables.append((places(arg).transpose(*shared, *free, *summed), len(shared), len(free)))
        (left, common, own), (right, _, other) = tables
        left = np.expand_dims(left, tuple(range(common + own, common + own + other)))
        right = np.expand_dims(right, tuple(range(common, common + own)))
        left, right = np.broadcast_arrays(left, right)
        if not left.size or not self._affords(2 * left.size):
            return None
        factors = [self.build.take([args[0]], left), self.build.take([args[1]], right)]
        summed_axes = range(common + own + other, left.ndim)
        return self.build.reduce("add", self.build.by_entry("mul", factors), summed_axes)

    def _running_sum(self, node: Expr, axis: int, reverse: bool) -> Expr | None:
        length = node.shape[axis]
        if not node.size or not self._affords(node.size * length):
            return None
        counted = np.tri(length, dtype=bool).T if reverse else np.tri(length, dtype=bool)
        rows = np.where(counted, np.moveaxis(places(node), axis, -1)[..., None, :], node.size)
        zero = self.build.constant(node.dtype.type(0))
        terms = self.build.take([node, zero], np.moveaxis(rows, -2, axis))
        return self.build.reduce("add", terms, [-1])

    def _unread(self, program: AnyJaxpr, equation: JaxprEqn, args: list[Expr]) -> list[Expr]:
        alone = programs.alone(program, equation)
        pairs = list(zip(args, equation.invars, strict=True))
        inputs = [arg for arg, v in pairs if not isinstance(v, Literal)]
        literals = tuple(arg if isinstance(v, Literal) else None for arg, v in pairs)
        inner = programs.inner(equation)
        is_function = equation.primitive.name in _CALLS | _WITH_RULES
        name = inner[0].debug_info.func_name if is_function else equation.primitive.name
        found = []
        for k, result in enumerate(equation.outvars):
            shape = programs.shape(result)
            same = equation.primitive, *equation.params.items(), literals, shape, k
            same += tuple(arg.shape for arg in args)
            call = self._calls.setdefault(same, OpaqueCall(name.lstrip("_"), alone, k))
            node = self.build.node("call", inputs, call, shape, programs.dtype(result))
            found.append(self._folded(node, equation))
        return found

    def _folded(self, node: Expr, equation: JaxprEqn) -> Expr:
        """Whole numbers that are known beforehand may be places, so they are worked out now."""
        given = [known(arg) for arg in node.args]
        is_whole = programs.kind(equation.outvars[node.data.result]) in ("i", "b")
        if not is_whole or equation.effects or any(a is None for a in given):
            return node
        return self.build.constant(node.data(np, given))


def _is_table(node: Expr) -> bool:
    return len(node.shape) == 1 and not node.reads


def _is_plain_gather(params: dict[str, Any]) -> bool:
    """Whether it clamps its indices, and reads one table for all of them."""
    is_filled = params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
    return not is_filled and not params["dimension_numbers"].operand_batching_dims


def _bound(equation: JaxprEqn, given: Sequence[np.ndarray]) -> np.ndarray:
    params = dict(equation.params)
    if "fill_value" in params:
        params["fill_value"] = -1
    if equation.primitive.name == "gather":
        # Binding it would compile it.
        return primitives.gathered(*given, **primitives.named_by(primitives.gathered, params))
    with jax.core.eval_context(), jax.enable_x64(True):
        return np.asarray(equation.primitive.bind(*given, **params))


def _are_places(index: np.ndarray, count: int) -> bool:
    """Not so if entries out of range were filled in."""
    return bool(((index >= 0) & (index < count)).all())


def _require_in_range(first: int, size: int, length: int) -> None:
    """A negative index has had the size added once."""
    if first < 0 or first + length > size:
        raise OutOfRange(first - size if first < 0 else first + length - 1, size)


def read(
    program: AnyJaxpr,
    arguments: Sequence[Expr],
    opens_rules: bool = True,
    guarded: Expr | None = None,
) -> list[Expr]:
    """The program's results, as expressions of its arguments.

    A function with a derivative rule of its own is read for what it computes if the reader
    `opens_rules`. Otherwise it stays a call, and the result may be differentiated.
    """
    return _Reader(opens_rules, guarded).run(program, arguments)


def has_calls(roots: Sequence[Expr]) -> bool:
    """Whether something that reads a variable could not be read."""
    return any(node.op == "call" and node.reads for node in ordered(roots))
