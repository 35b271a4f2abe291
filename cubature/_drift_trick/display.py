"""Expressions as SymPy objects, for people to read. No text is passed to SymPy."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp
from jax.extend.core import Literal

from cubature._core.types import PyTree
from cubature._drift_trick.evaluation import FlowValues
from cubature._drift_trick.solutions import GAUSS_POINTS
from cubature._graph import reading, tables
from cubature._graph.entries import apart
from cubature._graph.expression import Expr, Variable, lifted, ordered

# SymPy takes seconds to tidy a constant with more nodes or more symbols than these.
_MOST_NODES = 1000
_MOST_SYMBOLS = 6
# A tidied constant with more operations does not fit a line, and its value is shown.
_MOST_OPERATIONS = 24

_SAME_NAME = "sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh atan2 sign erf erfc floor"
_FUNCTIONS: dict[str, Callable[..., sp.Basic]] = {
    **{name: getattr(sp, name) for name in _SAME_NAME.split()},
    **{name: getattr(sp, name.title()) for name in "add mul abs max min gt ge eq ne".split()},
    **{name: getattr(sp, name.title()) for name in "and or not xor".split()},
    "ceil": sp.ceiling,
    "erf_inv": sp.erfinv,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "affine": lambda a, b, x: a + b * x,
    "log": sp.log,
    "log1p": lambda x: sp.log(1 + x),
    "expm1": lambda x: sp.exp(x) - 1,
    "exp2": lambda x: 2**x,
    "cbrt": lambda x: sp.sign(x) * sp.Abs(x) ** sp.Rational(1, 3),
    "logistic": lambda x: 1 / (1 + sp.exp(-x)),
    "signbit": lambda x: x < 0,
    "is_finite": lambda x: sp.true,
    "stop_gradient": lambda x: x,
    "stretch": lambda e, z: sp.log(1 + e * z) / (e * z) if e * z != 0 else sp.S.One,
    "grown": lambda e, z, _: (1 + e * z) ** (1 / e),
}
_ON_TRUTHS = {"max": "or", "min": "and"}


def _number(node: Expr) -> sp.Basic:
    value = float(node.data)
    if node.dtype == bool:
        return sp.true if value else sp.false
    if not np.isfinite(value):
        return sp.Float(value)
    simple = sp.Rational(value).limit_denominator(12)
    return simple if abs(simple - value) <= 1e-11 * abs(value) else sp.Float(value, 15)


def _counted(part: sp.Basic) -> sp.Expr:
    """A truth as 0 or 1."""
    return part if isinstance(part, sp.Expr) else sp.Piecewise((1, part), (0, True))


def _chosen(which: sp.Basic, cases: Sequence[sp.Basic]) -> sp.Basic:
    if not isinstance(which, sp.Expr):
        return sp.Piecewise((cases[1], which), (cases[0], True))
    earlier = [(case, which <= k) for k, case in enumerate(cases[:-1])]
    return sp.Piecewise(*earlier, (cases[-1], True))


def _is_root(part: sp.Expr) -> bool:
    return part.is_Pow and part.exp.is_Rational and not part.exp.is_Integer


def _expanded_root(part: sp.Expr) -> sp.Expr:
    return sp.expand(part.base) ** part.exp


def _exponential(x: sp.Expr) -> sp.Expr:
    """A power, if x is a multiple of a logarithm."""
    logs = [factor for factor in sp.Mul.make_args(x) if isinstance(factor, sp.log)]
    return logs[0].args[0] ** (x / logs[0]) if logs else sp.exp(x)


class Display:
    """`names` and `leaves` are those of the parameters. Its symbols are real, until `tidied`."""

    def __init__(
        self, variables: Mapping[Variable, str], names: Sequence[str], leaves: Sequence[PyTree]
    ) -> None:
        self.symbols = {key: sp.Symbol(name, real=True) for key, name in variables.items()}
        self.names = names
        self.values = FlowValues(np, leaves, {})
        self._known: dict[Expr, sp.Basic] = {}
        self._tables: dict[tuple[object, ...], str] = {}

    def __call__(self, root: Expr) -> sp.Basic:
        for node in ordered([root], lambda node: bool(node.reads) and not _is_whole(node)):
            if node not in self._known:
                self._known[node] = self._plain(node, self) if node.reads else self._constant(node)
        return self._known[root]

    def _constant(self, node: Expr) -> sp.Basic:
        sizes: dict[Expr, int] = {}
        for part in ordered([node]):
            sizes[part] = 1 + sum(sizes[arg] for arg in part.args)
        if node.dtype == float and sizes[node] <= _MOST_NODES:
            found = self._written(node)
            if len(found.free_symbols) <= _MOST_SYMBOLS and not found.has(sp.Piecewise, sp.oo):
                roots = sp.factor(sp.cancel(found)).replace(_is_root, _expanded_root)
                found = min(roots, found, key=sp.count_ops)
            if found.count_ops() <= _MOST_OPERATIONS:
                return found
        return self._value(node)

    def _value(self, node: Expr) -> sp.Basic:
        return _number(Expr("number", data=float(self.values(node)), dtype=node.dtype))

    def _written(self, node: Expr) -> sp.Basic:
        return self._plain(node, self._written)

    def _within(self, node: Expr, values: Sequence[sp.Expr]) -> sp.Expr:
        assert node.inner is not None
        bound = (self.symbols[name] for name in node.data[0])
        return self(node.inner).xreplace(dict(zip(bound, values, strict=True)))

    def _entry(self, array: Expr, place: int) -> sp.Basic:
        """Of a parameter, or of what a call returns."""
        index = [str(k) for k in np.unravel_index(place, array.shape)]
        if array.op == "parameter":
            return sp.Symbol("_".join([self.names[array.data], *index]), real=True)
        call = array.data
        # The program of this function guards against overflow, and reads badly.
        if call.name == "logaddexp":
            given = (entries.flat[place % entries.size] for entries in apart(array.args))
            inputs = call.program.eqns[0].invars
            both = (lifted(v.val) if isinstance(v, Literal) else next(given) for v in inputs)
            return sp.log(sum(sp.exp(self(each)) for each in both))
        opened = reading.read(call.program, array.args)[call.result]
        if not reading.has_calls([opened]):
            return self(apart([opened])[0].flat[place])
        return self._unnamed("_".join([call.name, *index]), array)

    def _unnamed(self, name: str, node: Expr) -> sp.Basic:
        """A function of the arguments that move. With other tables it gets another name."""
        same = name, *(arg.key for arg in node.args if not arg.reads)
        count = sum(other[0] == name for other in self._tables)
        name = self._tables.setdefault(same, f"{name}{count + 1}" if count else name)
        moving = apart([arg for arg in node.args if arg.reads])
        arguments = (_counted(self(entry)) for each in moving for entry in each.flat)
        return sp.Function(name, real=True)(*arguments)

    def _plain(self, node: Expr, part: Callable[[Expr], sp.Basic]) -> sp.Basic:
        if node.op == "parameter":
            return self._entry(node, 0)
        if node.op in tables.OPERATIONS:
            return self._unnamed(node.op, node) if node.reads else self._value(node)
        if _is_whole(node):
            array = node if node.op == "call" else node.args[0]
            if array.reads or array.op == "parameter":
                return self._entry(array, 0 if array is node else int(node.data))
            return self._value(node)
        a = [*map(part, node.args)]
        match node.op:
            case "number":
                return _number(node)
            case "variable":
                return self.symbols[node.data]
            case "convert":
                return self._converted(node, a[0])
            case "select":
                return _chosen(a[0], a[1:])
            case "exp":
                return _exponential(a[0])
            case "exprel":
                return (_exponential(a[0]) - 1 - (node.data - 1) * a[0]) / a[0] ** node.data
            case "at":
                return self._within(node, a)
            case "gauss":
                u = self.symbols[node.data[0][0]]
                if node.data[1] == GAUSS_POINTS:
                    return sp.Integral(self._within(node, [u]), (u, 0, a[0]))
                return sp.Poly(self._within(node, [u]), u).integrate().as_expr().xreplace({u: a[0]})
            case "derivative":
                return sp.diff(self._within(node, a), a[0])
        op = _ON_TRUTHS.get(node.op, node.op) if node.dtype == bool else node.op
        return _FUNCTIONS.get(op, sp.Function(op, real=True))(*a)

    def _converted(self, node: Expr, given: sp.Basic) -> sp.Basic:
        if node.dtype == bool:
            return sp.Ne(given, 0)
        if node.dtype.kind != "f" and node.args[0].dtype.kind == "f":
            return sp.sign(given) * sp.floor(sp.Abs(given))
        return _counted(given)


def _is_whole(node: Expr) -> bool:
    return node.op in ("take", "call", *tables.OPERATIONS)


def tidied(expression: sp.Expr) -> sp.Expr:
    """With plain symbols, which are the ones that a user gets from `sympy.Symbol(name)`."""
    found = sp.powsimp(expression, deep=True, combine="exp")
    return found.xreplace({x: sp.Symbol(x.name) for x in found.atoms(sp.Symbol)})
