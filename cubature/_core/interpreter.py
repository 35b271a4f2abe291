"""Run a traced program in NumPy, so that small work never waits for XLA to compile.

The program is written out as straight-line Python, a call of one of `primitives.py` a line. On the
way its inner calls are opened, constants are folded, and what is repeated or unused is left out.
A broadcast is put off until some operation needs all the entries.

A function of many paths is traced once, for `ANY_COUNT` of them. Every size that is a multiple of
that is then written as the same multiple of the true count, so no path is run for padding.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import count
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from cubature._core import primitives, programs, special
from cubature._core.primitives import Rule, Shape
from cubature._core.programs import AnyJaxpr

# It is a prime, and far larger than any other axis of a step.
ANY_COUNT = 100_003
# A constant with more entries is computed when it is needed, and not kept.
_LARGEST_FOLDED = 4096

# These return their operands, and these others the results of the program that they hold.
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "optimization_barrier", "name"}
_CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}


class NoRule(Exception):
    """The program holds something that only XLA can run."""


class _Value(NamedTuple):
    """A variable of the Python text."""

    name: str
    # It is () for a number, and has 1 on each axis along which a broadcast has been put off.
    shape: Shape
    constant: Any = None


class _Line(NamedTuple):
    results: list[str]
    # It unpacks a list of results.
    unpacks: bool
    call: str
    reads: list[str]


def _is_own_log(program: AnyJaxpr) -> bool:
    """Ours takes forty operations, which only XLA needs.

    JAX may split its constants off, and both parts then keep its name.
    """
    about = program.debug_info
    is_whole = len(program.invars) == len(program.outvars) == 1
    return is_whole and about.func_filename == special.__file__ and about.func_name == "log"


class _Text:
    """The Python functions of one program, and the objects that they name."""

    def __init__(self, any_count: bool) -> None:
        self.any_count = any_count
        self.functions: list[str] = []
        self.scope: dict[str, object] = {}
        self._names: dict[Hashable, str] = {}
        self._numbers = count()

    def fresh(self) -> str:
        return f"v{next(self._numbers)}"

    def named(self, thing: object, key: Hashable = None) -> str:
        key = id(thing) if key is None else key
        if key not in self._names:
            self._names[key] = name = f"c{len(self.scope)}"
            self.scope[name] = thing
        return self._names[key]

    def counts_paths(self, size: int) -> bool:
        return self.any_count and size != 0 and size % ANY_COUNT == 0

    def written(self, parameter: object) -> str:
        """Sizes are written in terms of n, the count of the paths."""
        if type(parameter) in (tuple, list):
            return f"({''.join(self.written(part) + ',' for part in parameter)})"  # type: ignore[attr-defined]
        if type(parameter) is int or isinstance(parameter, np.integer):
            size = int(parameter)
            return f"{size // ANY_COUNT}*n" if self.counts_paths(size) else str(size)
        return self.named(parameter)

    def constant(self, given: object, dtype: np.dtype | None = None) -> _Value:
        array = np.asarray(given, dtype)
        if any(map(self.counts_paths, array.shape)):
            one = array[tuple(slice(1 if self.counts_paths(n) else n) for n in array.shape)]
            if not (array == one).all():
                raise NoRule("a constant differs from path to path")
            array = one.copy()
        key = (array.dtype, array.shape, array.tobytes()) if array.size <= _LARGEST_FOLDED else None
        value = array if array.ndim else array[()]
        return _Value(self.named(value, key), array.shape, value)

    def function(self, program: AnyJaxpr, known: Sequence[_Value] = ()) -> str:
        """Write one, whose first arguments are like the `known` values. Returns its name."""
        rest = [_Value("", programs.shape(v)) for v in program.invars[len(known) :]]
        arguments = [value._replace(name=self.fresh()) for value in (*known, *rest)]
        body = _Body(self)
        given = [a if a.constant is None else self.constant(a.constant) for a in arguments]
        found = zip(body.run(program, given), program.outvars, strict=True)
        results = [body.widened(value, programs.shape(v)).name for value, v in found]
        name = self.fresh()
        head = f"def {name}({', '.join(['n', *(a.name for a in arguments)])}):"
        lines = [head, *body.needed(results), f"return [{', '.join(results)}]"]
        self.functions.append("\n ".join(lines))
        return name


class _Body:
    """The lines of one function."""

    def __init__(self, text: _Text) -> None:
        self.text = text
        self.lines: list[_Line] = []
        self._made: dict[str, list[_Value]] = {}
        # A value that is a slice has the array and the index that it comes from.
        self._slices: dict[str, tuple[_Value, list[str]]] = {}

    def needed(self, results: list[str]) -> list[str]:
        """The lines that the results depend on. Each array is dropped after its last use."""
        alive = set(results)
        kept = []
        for line in reversed(self.lines):
            if alive.isdisjoint(line.results):
                continue
            last_read = sorted(set(line.reads) - alive)
            alive.update(last_read)
            targets = ",".join(line.results) + ("," if line.unpacks else "")
            dropped = f"; del {','.join(last_read)}" if last_read else ""
            kept.append(f"{targets} = {line.call}{dropped}")
        return kept[::-1]

    def _line(
        self, head: str, operands: Sequence[_Value], tail: str, shapes: list[Shape] | Shape
    ) -> list[_Value]:
        """A call with the operands between `head` and `tail`. A list of shapes is unpacked."""
        call = head + ",".join(a.name for a in operands) + tail
        if call not in self._made:
            each = shapes if isinstance(shapes, list) else [shapes]
            self._made[call] = made = [_Value(self.text.fresh(), shape) for shape in each]
            reads = [a.name for a in operands if a.constant is None]
            self.lines.append(_Line([a.name for a in made], each is shapes, call, reads))
        return self._made[call]

    def _applied(
        self, rule: Rule, operands: Sequence[_Value], shapes: list[Shape] | Shape, **named: object
    ) -> list[_Value]:
        text = self.text
        each = shapes if isinstance(shapes, list) else [shapes]
        if all(a.constant is not None for a in operands) and all(
            prod(shape) <= _LARGEST_FOLDED and not any(map(text.counts_paths, shape))
            for shape in each
        ):
            found = rule(*(a.constant for a in operands), **named)
            return [text.constant(a) for a in (found if each is shapes else [found])]
        keywords = "".join(f",{name}={text.written(value)}" for name, value in named.items())
        tail = keywords if operands else keywords.removeprefix(",")
        return self._line(f"{text.named(rule)}(", operands, f"{tail})", shapes)

    def widened(self, value: _Value, shape: Shape) -> _Value:
        """With all its entries."""
        if value.shape == shape:
            return value
        return self._applied(np.broadcast_to, [value], shape, shape=shape)[0]

    def run(self, program: AnyJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        constants = [self.text.constant(a) for a in getattr(program, "consts", ())]
        inputs = [*program.constvars, *program.invars]
        found = dict(zip(inputs, [*constants, *arguments], strict=True))

        def value(given: Var | Literal) -> _Value:
            if isinstance(given, Literal):
                return self.text.constant(given.val, programs.dtype(given))
            return found[given]

        for equation in program.eqns:
            results = self._results(equation, [*map(value, equation.invars)])
            found.update(zip(equation.outvars, results, strict=True))
        return [*map(value, program.outvars)]

    def _results(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        params = equation.params
        if name in _IDENTITIES:
            return operands
        if name in _CALLS:
            inner = programs.inner(equation)[0]
            if name == "jit" and _is_own_log(inner):
                return self._applied(primitives.finite_log, operands, operands[0].shape)
            return self.run(inner, operands)
        kinds = {programs.kind(v) for v in (*equation.invars, *equation.outvars)}
        if not kinds <= set("fiub") or params.get("out_dtype") is not None:
            raise NoRule(f"{name} has a type of its own")
        if name == "scatter" and params["update_jaxpr"] is not None:
            raise NoRule("a scatter applies a function")
        if name == "broadcast_in_dim":
            return [
                self._aligned(operands[0], len(params["shape"]), params["broadcast_dimensions"])
            ]
        if name in ("cond", "while", "scan"):
            return self._flow(equation, operands)
        if name in ("slice", "squeeze") and operands[0].constant is None:
            return [self._indexed(equation, *self._whole(equation, operands))]

        shapes: list[Shape] | Shape = [programs.shape(v) for v in equation.outvars]
        if name in primitives.BY_ENTRY:
            rule = primitives.BY_ENTRY[name]
            shapes = _joined([a.shape for a in operands])
        elif name in primitives.WHOLE:
            rule = primitives.WHOLE[name]
            operands = self._whole(equation, operands)
            if not equation.primitive.multiple_results:
                shapes = programs.shape(equation.outvars[0])
        else:
            raise NoRule(name)
        if (
            name == "convert_element_type"
            and programs.dtype(equation.invars[0]) == params["new_dtype"]
        ):
            return operands
        return self._applied(rule, operands, shapes, **primitives.named_by(rule, params))

    def _whole(self, equation: JaxprEqn, operands: list[_Value], first: int = 0) -> list[_Value]:
        """The operands, from the `first` on with all their entries."""
        pairs = zip(operands[first:], equation.invars[first:], strict=True)
        return operands[:first] + [self.widened(a, programs.shape(v)) for a, v in pairs]

    def _indexed(self, equation: JaxprEqn, value: _Value) -> _Value:
        """Python's own indexing, which is five times quicker than a call. A row takes one line."""
        params = equation.params
        whole = value
        if equation.primitive.name == "slice":
            strides = params["strides"] or [1 for _ in value.shape]
            spans = zip(params["start_indices"], params["limit_indices"], strides, strict=True)
            index = [":".join(map(self.text.written, span)) for span in spans]
        else:
            whole, index = self._slices.get(value.name, (value, ["0:" for _ in value.shape]))
            dropped = params["dimensions"]
            index = [s.partition(":")[0] if k in dropped else s for k, s in enumerate(index)]
        shape = programs.shape(equation.outvars[0])
        (found,) = self._line("(", [whole], f")[{','.join(index) or '()'}]", shape)
        if equation.primitive.name == "slice":
            self._slices[found.name] = whole, index
        return found

    def _aligned(self, value: _Value, rank: int, axes: Shape) -> _Value:
        """With its own axes in these places among so many. NumPy broadcasts along the others."""
        if not value.shape or len(value.shape) == rank:
            return value
        own = dict(zip(axes, value.shape, strict=True))
        shape = tuple(own.get(axis, 1) for axis in range(rank))
        return self._applied(primitives.reshaped, [value], shape, new_sizes=shape)[0]

    def _flow(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        """A branch or a loop."""
        text = self.text
        params = equation.params
        if equation.primitive.name == "cond":
            which, *given = operands
            branches = params["branches"]
            if which.constant is not None:
                return self.run(branches[np.clip(which.constant, 0, len(branches) - 1)], given)
            names = ",".join(text.function(branch, given) for branch in branches)
            head = f"{text.named(primitives.branched)}([{names}],"
        elif equation.primitive.name == "while":
            counts = params["cond_nconsts"], params["body_nconsts"]
            test = text.function(params["cond_jaxpr"], operands[: counts[0]])
            body = text.function(params["body_jaxpr"], operands[counts[0] : sum(counts)])
            operands = self._whole(equation, operands, sum(counts))
            head = f"{text.named(primitives.repeated)}({test},{body},{counts},"
        else:
            length = params["length"]
            if not length or text.counts_paths(length):
                raise NoRule("a loop has no turn, or one for each path")
            counts = programs.scan_counts(equation)
            body = text.function(params["jaxpr"], operands[: counts[0]])
            turns = range(length)[:: -1 if params["reverse"] else 1]
            operands = self._whole(equation, operands, counts[0])
            head = f"{text.named(primitives.scanned)}({body},{counts},{turns},"
        return self._line(f"{head}n,", operands, ")", [programs.shape(v) for v in equation.outvars])


def _joined(shapes: list[Shape]) -> Shape:
    """The shape that they broadcast to. All have one rank, or none."""
    arrays = [shape for shape in shapes if shape]
    if len(arrays) <= 1:
        return arrays[0] if arrays else ()
    return tuple(0 if 0 in sizes else max(sizes) for sizes in zip(*arrays, strict=True))


class Interpreted:
    """A program as a function of NumPy arrays. It can be pickled, and holds nothing of JAX's trace.

    With `any_count`, it was traced for `ANY_COUNT` paths, and each call says how many it has.
    """

    def __init__(self, program: AnyJaxpr, any_count: bool = False) -> None:
        if program.effects:
            raise NoRule("it has effects")
        text = _Text(any_count)
        with np.errstate(all="ignore"):
            self._name = text.function(program)
        self._source = "\n".join(text.functions)
        self._scope = text.scope

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_function"}

    @cached_property
    def _function(self) -> Rule:
        scope: dict[str, Any] = dict(self._scope)
        exec(self._source, scope)
        return scope[self._name]

    def __call__(self, arrays: Sequence[np.ndarray], paths: int = 0) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            # NumPy's own scalars are many times quicker than arrays with no axis.
            return self._function(paths, *[a[()] for a in arrays])
