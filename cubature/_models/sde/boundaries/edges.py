"""The edges of an equation, read off its graph, and what the coefficients do beside one.

An edge is where a root or a power in the noise vanishes, or where a coefficient is unbounded. It is
the zero of some expression g, which need not be a coordinate. `xp` is NumPy or `jax.numpy`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cubature._core.types import Numbers, PyTree, Scalar
from cubature._drift_trick.evaluation import GENTLE
from cubature._graph.entries import apart_or_whole
from cubature._graph.expression import ONE, TIME, Expr, Variable, ordered, stacked, whole
from cubature._graph.values import Values, applied
from cubature._models.sde.params import at_time
from cubature._models.sde.structure import Structure

# Coefficients are read at these distances from an edge, as shares of the start's size. They are
# close enough to show the leading power, and beyond the 1e-8 at which people floor a variance.
OFFSETS = 1e-4, 1e-6
# The push is also read here, since a small one is lost in the drift's slope at those distances.
_CLOSEST = 1e-11
# An edge that is far from zero is measured by the start's distance, down to this share of the
# start's size. At the closest reading that leaves a few roundings.
_LEAST_SCALE = 1e-4
# A quantity vanishes if it falls to this share between them, as a power over 0.05 does.
_VANISHES = 0.8
# The push does if it falls to this share from the second to the closest, as that power does too.
_FADES = 0.56
# A pole repels if its push is this share of a Bessel process's. A bounded drift has far less.
_REPELS = 0.01
# Flows stay inside from the Bessel dimension 1 on. The offsets tell a dimension to four digits.
_LEAST_DIMENSION = 1 - 1e-4
# Central differences over this share of the start's size give a gradient to ten digits.
_DIFFERENCE = 1e-5
# So many of Newton's steps reach a curved edge from within a step's distance.
_NEWTON_STEPS = 5
# A state that is put back on an edge lies this share inside it, which is more than rounding.
_INSIDE = 1e-14
# A root reads this in the place of anything smaller, so that it has a derivative.
FLOOR = 1e-60
_TINY = 1e-300

States: TypeAlias = Float[Numbers, "n paths"]
# This gives the Itô drift and the diffusion at some states.
Coefficients: TypeAlias = Callable[[States], tuple[States, Float[Numbers, "n d paths"]]]


class Side(Enum):
    """The sign that g keeps."""

    POSITIVE = auto()
    # In a product either sign may be the valid one.
    OF_START = auto()
    # The coefficients are alike on both sides, as sqrt(|g|) and 1 / g are.
    PRESENT = auto()


@dataclass(frozen=True)
class Edge:
    """The zero of g. The state keeps to one `side` of it."""

    g: Expr = field(compare=False)
    key: int
    side: Side = Side.POSITIVE
    # The roots of the expressions with these keys vanish on it.
    roots: frozenset[int] = frozenset()
    # The coefficients hold these powers of g. A denominator has a negative one.
    powers: tuple[Expr, ...] = field(default=(), compare=False)
    is_affine: bool = True
    # The user's functions are defined beyond it, as sqrt(max(v, 0)) is.
    is_guarded: bool = False

    # The other fields depend on the numbers.
    is_pole: bool = False
    # It is an end of the `Domain`.
    is_bound: bool = False
    # Paths near it may need the step for edges.
    is_watched: bool = True
    # That step has this weak order here.
    order: float = field(default=1.0, compare=False)

    @property
    def coordinates(self) -> list[int]:
        return sorted(name for name in self.g.reads if isinstance(name, int))

    @property
    def is_upright(self) -> bool:
        """Whether it is a fixed level of one coordinate."""
        return self.is_affine and len(self.g.reads) == 1


def _reads_state(node: Expr) -> bool:
    return bool(node.reads - {TIME})


def _is_affine(root: Expr) -> bool:
    degree: dict[Expr, float] = {}
    for node in ordered([root], _reads_state):
        if not _reads_state(node):
            degree[node] = 0
        elif node.op == "variable":
            degree[node] = 1
        elif node.op == "add":
            degree[node] = max(degree[arg] for arg in node.args)
        elif node.op == "mul" or (node.op == "div" and not _reads_state(node.args[1])):
            degree[node] = sum(degree[arg] for arg in node.args)
        else:
            degree[node] = np.inf
    return degree[root] <= 1


class _Factor(NamedTuple):
    """An expression whose zero is one of a root's argument, or of a denominator."""

    g: Expr
    power: Expr
    is_guarded: bool
    is_two_sided: bool = False
    # In a product, either sign may be the valid one.
    is_in_product: bool = False


def _factors(whole_factor: _Factor) -> Iterator[_Factor]:
    """Take products, powers and the user's own guards apart."""
    waiting = [whole_factor]
    while waiting:
        factor = waiting.pop()
        node = factor.g
        parts = [arg for arg in node.args if _reads_state(arg)]
        if node.op == "abs":
            waiting.append(factor._replace(g=parts[0], is_guarded=True, is_two_sided=True))
        elif node.op in ("max", "min", "select"):
            cases = [part for part in parts if part.dtype.kind == "f"]
            waiting += [factor._replace(g=case, is_guarded=True) for case in cases]
        elif node.op == "mul":
            waiting += [factor._replace(g=part, is_in_product=True) for part in parts]
        elif node.op == "div":
            if _reads_state(node.args[0]):
                waiting.append(factor._replace(g=node.args[0], is_in_product=True))
        elif node.op == "pow" and not node.args[1].reads:
            waiting.append(factor._replace(g=node.args[0], power=factor.power * node.args[1]))
        elif node.op in ("add", "variable"):
            yield factor


def _singular(structure: Structure) -> Iterator[tuple[_Factor, int | None]]:
    """The factors of the noise's roots, each with its root's key, and those of denominators."""
    drift, diffusion = (list(entries.flat) for entries in structure.graph.entries[:2])
    in_noise = set(ordered(diffusion, _reads_state))
    always = set(ordered([*drift, *diffusion], lambda node: node.op != "select"))
    for node in ordered([*diffusion, *drift], _reads_state):
        if node.shape or node.op not in ("pow", "div", "log"):
            continue
        base = node.args[1] if node.op == "div" else node.args[0]
        power = node.args[1] if node.op == "pow" else -ONE
        if not _reads_state(base) or power.reads:
            continue
        is_root = node in in_noise and whole(power) is None
        may_be_pole = power.number is None or power.number < 0
        for factor in _factors(_Factor(base, power, is_guarded=node not in always)):
            if is_root:
                yield factor, base.key
            # A sum that is not affine, as 1 + x^2, stands in a denominator because it has no zero.
            elif may_be_pole and _is_affine(factor.g):
                yield factor._replace(is_two_sided=True), None


def _side(factors: Sequence[_Factor]) -> Side:
    one_sided = [factor for factor in factors if not factor.is_two_sided]
    if not one_sided:
        return Side.PRESENT
    return Side.OF_START if all(factor.is_in_product for factor in one_sided) else Side.POSITIVE


def candidates(structure: Structure) -> list[Edge]:
    """What may be an edge, whatever the numbers are."""
    by_key: dict[int, list[tuple[_Factor, int | None]]] = {}
    for factor, root in _singular(structure):
        by_key.setdefault(factor.g.key, []).append((factor, root))
    found = []
    for key, uses in by_key.items():
        factors = [factor for factor, _ in uses]
        g = factors[0].g
        edge = Edge(
            g,
            key,
            side=_side(factors),
            roots=frozenset(root for _, root in uses if root is not None),
            powers=tuple(factor.power for factor in factors),
            is_affine=_is_affine(g),
            is_guarded=all(factor.is_guarded for factor in factors),
        )
        found.append(edge)
    return found


class Floored(Values):
    """Values in which the `roots` read a negative argument as the `floor`."""

    roots: frozenset[int] = frozenset()
    floor: Scalar = FLOOR

    def _value(self, node: Expr) -> Any:
        if (
            node.op != "pow"
            or whole(node.args[1]) is not None
            or node.args[0].key not in self.roots
        ):
            return super()._value(node)
        base, power = (self._known[arg] for arg in node.args)
        return applied(self.xp, node, [self.xp.where(base < FLOOR, self.floor, base), power])


class Located(NamedTuple):
    """Each state's `distance` g from an edge, the gradient of g, and its change in time."""

    distance: Float[Numbers, "*edges paths"]
    normal: Float[Numbers, "*edges n paths"]
    speed: Float[Numbers, "*edges paths"]

    def per_unit(self) -> Float[Numbers, "*edges n paths"]:
        """The shortest move that adds 1 to the distance."""
        return self.normal / ((self.normal**2).sum(axis=-2, keepdims=True) + _TINY)


class Foot(NamedTuple):
    """The point of an edge that lies nearest to each state, if one `exists` nearby."""

    x: States
    there: Located
    # The start is of this size in the units of g, or this far away if that is less.
    scale: Float[Numbers, " paths"]
    exists: Bool[Numbers, " paths"]


class Locator:
    """Finds the edges of an equation at its numbers."""

    def __init__(self, xp: ModuleType, params: PyTree, start: Numbers) -> None:
        self.xp = xp
        self.params = params
        start = start if xp is np else jax.lax.stop_gradient(start)
        self.start = start
        self.size = xp.where(start == 0, 1.0, xp.abs(start))

    def _g(self, edge: Edge, t: Scalar, x: Sequence[Scalar]) -> Numbers:
        variables: dict[Variable, Scalar] = {TIME: t, **dict(enumerate(x))}
        return Values(self.xp, jax.tree.leaves(at_time(self.params, t)), variables)(edge.g)

    def _slope(self, edge: Edge, t: Scalar, x: list[Numbers], i: int) -> Scalar:
        if i not in edge.g.reads:
            return 0.0
        if edge.is_affine:
            unit = np.eye(len(x))[i]
            return self._g(edge, t, list(unit)) - self._g(edge, t, list(0 * unit))
        step = _DIFFERENCE * self.size[i]
        above, below = ([*x[:i], x[i] + change, *x[i + 1 :]] for change in (step, -step))
        return (self._g(edge, t, above) - self._g(edge, t, below)) / (2 * step)

    def located(self, edge: Edge, t: Scalar, x: States) -> Located:
        xp = self.xp
        rows = list(x)
        g = self._g(edge, t, rows)
        side: Scalar = 1.0
        if edge.side != Side.POSITIVE:
            deciding = g if edge.side == Side.PRESENT else self._g(edge, 0.0, list(self.start))
            side = xp.where(deciding < 0, -1.0, 1.0)
        slopes = [side * self._slope(edge, t, rows, i) for i in range(len(x))]
        speed = xp.zeros_like(g)
        if TIME in edge.g.reads:
            # The difference looks forwards, since a coefficient need not exist before time 0.
            speed = side * (self._g(edge, t + _DIFFERENCE, rows) - g) / _DIFFERENCE
        return Located(side * g, xp.stack([xp.broadcast_to(s, g.shape) for s in slopes]), speed)

    def foot(self, edge: Edge, t: Scalar, x: States) -> Foot:
        there = self.located(edge, t, x)
        for _ in range(1 if edge.is_affine else _NEWTON_STEPS):
            x = x - there.distance[None] * there.per_unit()
            if not edge.is_affine:
                there = self.located(edge, t, x)
        scale = (self.xp.abs(there.normal) * self.size[:, None]).sum(axis=0)
        if edge.is_upright:
            away = self.located(edge, t, self.start[:, None]).distance
            scale = self.xp.where(away > 0, self.xp.clip(away, _LEAST_SCALE * scale, scale), scale)
        missed = self.xp.zeros_like(scale) if edge.is_affine else self.xp.abs(there.distance)
        return Foot(x, there, scale, exists=missed < OFFSETS[1] * scale)

    def inside(self, edges: Sequence[Edge], clipped: Callable[[Array], Array], x: Array) -> Array:
        """States beyond these edges, which do not move, put back on them and into their box."""
        for edge in edges:
            foot = self.foot(edge, 0.0, x)
            on_edge = foot.x + _INSIDE * foot.scale[None] * foot.there.per_unit()
            x = jnp.where((self.located(edge, 0.0, x).distance < 0)[None], on_edge, x)
        # In a corner that takes a state across another edge. It then goes toward the start.
        x = clipped(x)
        start = self.start[:, None]
        for edge in edges:
            first = self.located(edge, 0.0, start).distance
            last = self.located(edge, 0.0, x).distance
            share = (1 - _INSIDE) * first / jnp.where(last < 0, first - last, 1.0)
            x = jnp.where((last < 0)[None], start + share[None] * (x - start), x)
        return x


class Beside(NamedTuple):
    """What the coefficients do beside an edge. The noise of g is of size g^(1 - exponent) there."""

    exponent: Float[Numbers, " paths"]
    # The noise of g dies out.
    dies: Bool[Numbers, " paths"]
    # This is that noise's loading on each Brownian motion.
    loading: Float[Numbers, "d paths"]
    # The state has this drift, and g this one.
    drift: States
    push: Float[Numbers, " paths"]
    # The push dies out too.
    fades: Bool[Numbers, " paths"]
    # This is 2 g times the push, over the variance rate of g. In Heston's model it is
    # 2 kappa theta / xi^2, and the law has the density g^(alpha - 1) near the edge.
    alpha: Float[Numbers, " paths"]
    # A coordinate's share in the noise of g dies out as fast as that noise does.
    follows: Bool[Numbers, "n paths"]

    @property
    def is_outward(self) -> Bool[Numbers, " paths"]:
        return (self.push < 0) & ~self.fades


def beside(xp: ModuleType, coefficients: Coefficients, foot: Foot) -> Beside:
    """From the coefficients at the two `OFFSETS`, and the drift at the `_CLOSEST` one."""
    normal = foot.there.normal
    unit = foot.there.per_unit() * foot.scale[None]
    points = xp.concatenate([foot.x + offset * unit for offset in (*OFFSETS, _CLOSEST)], axis=1)
    drifts, diffusions = (xp.stack(xp.split(a, 3, axis=-1)) for a in coefficients(points))
    diffusions = diffusions[:2]

    loadings = (normal[None, :, None] * diffusions).sum(axis=1)
    variances = (loadings**2).sum(axis=1) + _TINY
    pushes = (normal[None] * drifts).sum(axis=1) + foot.there.speed[None]
    shares = xp.abs((diffusions * loadings[:, None]).sum(axis=2)) / variances[:, None]
    power = xp.log(variances[0] / variances[1]) / (2 * np.log(OFFSETS[0] / OFFSETS[1]))
    # Where g has no noise at all, it counts as dying faster than any root.
    power = xp.where(variances[1] > 2 * _TINY, xp.round(power, 3), 1.0)
    return Beside(
        exponent=xp.clip(1 - power, 0.0, 1.0),
        dies=(OFFSETS[1] / OFFSETS[0]) ** power <= _VANISHES,
        loading=loadings[1],
        drift=drifts[1],
        push=pushes[2],
        fades=(xp.abs(pushes[2]) <= _FADES * xp.abs(pushes[1])) & (pushes[1] * pushes[2] >= 0),
        alpha=2 * pushes[1] * OFFSETS[1] * foot.scale / variances[1],
        follows=_VANISHES * shares[1] <= shares[0],
    )


class Verdict(NamedTuple):
    """What paths near an edge need."""

    # The noise could take them across, so a step must keep them inside.
    holds: Bool[Numbers, " paths"]
    # A scheme's own flows would not do that.
    defeats_flows: Bool[Numbers, " paths"]
    # Those that reach it stay.
    keeps: Bool[Numbers, " paths"]


def verdict(edge: Edge, found: Beside, reflects: bool, absorbs: bool) -> Verdict:
    """The flows are reflected at it if it `reflects`. It `absorbs` if the user says so."""
    repels = (found.alpha > _REPELS) & edge.is_pole
    holds = (found.exponent > GENTLE) & (found.dies | repels | absorbs)
    stays = found.fades | (found.is_outward & edge.is_bound)
    keeps = holds & ((found.dies & stays) | absorbs)
    # The Bessel dimension is alpha over the noise's power.
    stays_inside = found.alpha >= _LEAST_DIMENSION * (1 - found.exponent)
    by_flows = stays_inside & ~keeps & (reflects and not edge.is_pole)
    return Verdict(holds, holds & ~by_flows, keeps)


def floored(
    structure: Structure, name: str, roots: frozenset[int], floor: Scalar, *arguments: PyTree
) -> Numbers:
    """One of the coefficients at one point (t, x, params), with these roots floored."""
    t, x, params = arguments
    node = structure.memory.get(("entries", name), lambda: _joined(structure, name))
    values = Floored(jnp, jax.tree.leaves(at_time(params, t)), {TIME: t, **dict(enumerate(x))})
    values.roots = roots
    values.floor = floor
    return jnp.asarray(values(node), float)


def _joined(structure: Structure, name: str) -> Expr:
    """A coefficient entry by entry, where each root has a key of its own."""
    (entries,) = apart_or_whole([structure.read(name, opens_rules=False)])
    first = entries.flat[0]
    return first if first.shape else stacked(list(entries.flat), entries.shape)
