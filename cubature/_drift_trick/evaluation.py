"""The values of the formulas for flows: in JAX for use, and in NumPy for a check.

They have these operations besides the graph's own:

    affine       a + b x
    exprel       (e^x less its first Taylor terms) / x^order
    stretch      log(1 + e z) / (e z)
    grown        (1 + e z)^(1 / e)
    at           the inner expression, where some variables have moved
    gauss        its integral from 0, by a Gauss rule
    derivative   its slope in one coordinate
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cubature._core import special
from cubature._core.compilation import materialize
from cubature._core.types import Numbers
from cubature._graph.expression import Expr, Variable
from cubature._graph.values import Values

# A noise of size d^(1 - e) counts as reaching zero if e is more than this. With less, stopping its
# flow there leaves errors of an order over 3.
GENTLE = 0.15
# This is the logarithm of a number beyond any lattice, whose cube is still finite.
_FAR = 100.0
# This stands for the zero that a flow has reached.
_LEAST = 1e-100
# A flow begins or ends on zero if its two ends differ by more than this factor.
_BESIDE = 1e-8
# A noise's flow counts as exploding once less than this share of its life is left. Until then the
# 3/2 model's variance grows at most 16-fold, where a node beside the pole would swamp a whole tree.
_LIFE_LEFT = 0.25


class Ending(NamedTuple):
    """What becomes of a flow that meets zero or infinity before its time is up."""

    # From zero it goes back along its own line, if the process can get there.
    reflects: bool
    explosion: Literal["nan", "euler", "far"]
    # Integrands are read between these low ends and high ones.
    box: Numbers | None = None


def _exprel(xp: ModuleType, x: Numbers, order: int) -> Numbers:
    if xp is jnp:
        return special.exprel(x) if order == 1 else special.exprel2(x)
    series = (1 + x / (order + 1) + x**2 / (order + 1) / (order + 2)) / order
    return np.where(np.abs(x) < 1e-4, series, (np.expm1(x) - (order - 1) * x) / x**order)


def _stretch(xp: ModuleType, e: Numbers, z: Numbers, to_zero: bool, ending: Ending) -> Numbers:
    """log(1 + x) / x for x = e z, with the logarithm's argument mended where it is not positive."""
    x = e * z
    passed = x <= _LEAST - 1
    explodes = (e < 0) | (not to_zero)
    reflects = ending.reflects & ~explodes & (e > GENTLE)
    mended = xp.where(reflects, xp.maximum(-1 - x, _LEAST), _LEAST)
    if ending.explosion == "euler":
        passed |= explodes & (x <= _LIFE_LEFT - 1)
        # Euler's step takes w to w (1 + z), or an exponent to itself plus z.
        mended = xp.where(explodes, 1 + xp.abs(z), mended)
        x = xp.where(passed & explodes, z, x)
    if xp is np:
        found = np.where(x == 0, 1.0, np.where(passed, np.log(mended), np.log1p(x)) / x)
    else:
        found = special.logrel(x, jnp.where(passed, mended, 1 + x))
    return xp.where(passed & explodes, np.nan, found) if ending.explosion == "nan" else found


class FlowValues(Values):
    """What reads none of its own `variables` is left to the `outer` values."""

    def __init__(
        self,
        xp: ModuleType,
        leaves: Sequence[Any],
        variables: Mapping[Variable, Any],
        ending: Ending = Ending(False, "nan"),
        outer: "FlowValues | None" = None,
    ) -> None:
        super().__init__(xp, leaves, variables)
        self.ending = ending
        self.outer = outer
        self.rank: int = max([outer.rank if outer else 0, *map(np.ndim, variables.values())])

    def _is_outside(self, node: Expr) -> bool:
        return self.outer is not None and node.reads.isdisjoint(self.variables)

    def _needs_arguments(self, node: Expr) -> bool:
        return super()._needs_arguments(node) and not self._is_outside(node)

    def _within(self, node: Expr, xp: ModuleType, *values: Any) -> Any:
        assert node.inner is not None
        bound = dict(zip(node.data[0], values, strict=True))
        return FlowValues(xp, self.leaves, bound, self.ending, self)(node.inner)

    def _inside(self, name: Variable, value: Any) -> Any:
        if self.ending.box is None or isinstance(name, str):
            return value
        low, high = self.ending.box[:, name]
        return self.xp.where(value < low, low, self.xp.where(value > high, high, value))

    def _kept(self, value: Any) -> Any:
        """Computed once, or XLA would repeat it in every loop that reads it."""
        return materialize(value) if self.xp is jnp and np.ndim(value) else value

    def _integral(self, node: Expr, length: Any) -> Any:
        rule = np.polynomial.legendre.leggauss(node.data[1])
        nodes, weights = (part.reshape(-1, *(1,) * self.rank) for part in rule)
        values = self._within(node, self.xp, length * (1 + nodes) / 2)
        return length / 2 * (weights * values).sum(axis=0)

    def _slope(self, node: Expr, x: Any) -> Any:
        def function(x: jax.Array) -> jax.Array:
            return jnp.asarray(self._within(node, jnp, x), float)

        return self.xp.asarray(jax.jvp(function, (jnp.asarray(x),), (jnp.ones_like(x),))[1])

    def _value(self, node: Expr) -> Any:
        if self.outer and self._is_outside(node):
            return self.outer(node)
        xp = self.xp
        a = [self._known[arg] for arg in node.args]
        match node.op:
            case "affine":
                return a[0] + a[1] * a[2]
            case "pow" if node.args[1].number is not None and node.args[1].number % 1 == 0.5:
                return xp.sqrt(a[0]) ** int(2 * node.args[1].data)
            case "exp" if self.ending.explosion == "far":
                return xp.exp(xp.minimum(a[0], _FAR))
            case "exprel":
                return _exprel(xp, a[0], node.data)
            case "stretch":
                return self._kept(_stretch(xp, a[0], self._kept(a[1]), node.data, self.ending))
            case "grown":
                # For e = 1 the coordinate moves freely, to zero and through it. Elsewhere the
                # general formula must serve, as it alone has a derivative by e.
                is_free = (a[0] == 1) & ((1 + a[1] < _BESIDE) | (1 + a[1] > 1 / _BESIDE))
                return xp.where(is_free, 1 + a[1], xp.exp(xp.minimum(a[1] * a[2], _FAR)))
            case "at":
                return self._within(node, xp, *map(self._inside, node.data[0], a))
            case "gauss":
                return self._integral(node, a[0])
            case "derivative":
                return self._slope(node, a[0])
        return super()._value(node)
