"""Decide which of an equation's edges its paths must watch, at the present numbers.

The step for edges judges each path by itself. What is left out here only spares compiling it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.tracing import frozen
from cubature._core.types import Scalar
from cubature._drift_trick.evaluation import GENTLE
from cubature._graph.bounds import Bounds
from cubature._graph.expression import TIME, Variable, leaves_of, variable
from cubature._graph.intervals import Interval
from cubature._graph.per_path import per_path
from cubature._graph.values import Values
from cubature._models.sde.boundaries import edges
from cubature._models.sde.boundaries.domain import INWARD, Box, Domain
from cubature._models.sde.boundaries.edges import (
    FLOOR,
    OFFSETS,
    Beside,
    Edge,
    Foot,
    Locator,
    States,
)
from cubature._models.sde.equation import Equation
from cubature._models.sde.flows.fields import SdeFlows, drift_and_noises
from cubature._models.sde.params import at_time, has_term_structure

# Edges are read at this share of the maturity, since a coefficient may be singular at time 0.
_EARLY = 1e-3
# An edge is an end of the domain if it lies within this share of it, which the search for bounds
# leaves.
_SAME_PLACE = 1e-9
# A curved edge is sought from this share of the start's size away, which is no round number.
_ASIDE = 0.137
# A coefficient is constant beside an edge if it changes by less than this share, which is rounding.
_CONSTANT = 1e-11
# It is smooth there if it changes as a power of the distance over this one, or as the first.
_SMOOTH = 0.95
# Extrapolation divides by 2^order - 1, so an order must stay clear of zero.
_LEAST_ORDER = 0.05


def _are_gentle(powers: np.ndarray) -> bool:
    """Whether flows need no help with noises that die as these powers, rounded as in `beside`."""
    return bool((np.round(1 - powers, 3) <= GENTLE).all())


def _first_foot(locator: Locator, edge: Edge, t: Scalar) -> Foot:
    """The point of an edge at which it is judged.

    A curved one is approached from beside the start, where the gradient of g may be zero.
    """
    x = locator.start[:, None]
    if not edge.is_affine:
        x = x + _ASIDE * locator.size[:, None]
        x = locator.foot(edge, t, locator.foot(edge, t, x).x).x
    return locator.foot(edge, t, x)


def _is_self_contained(edge: Edge, flows: SdeFlows) -> bool:
    """Whether its coordinate's equation reads nothing else, so that one reading tells all."""
    if not edge.is_upright or has_term_structure(flows.params):
        return False
    (i,) = edge.coordinates
    drift, diffusion = flows.equation.structure.graph.entries[:2]
    is_mean_field = flows.equation.nesting > 0
    return not is_mean_field and all(entry.reads <= {i} for entry in (drift[i], *diffusion[i]))


class _Known:
    """An equation whose numbers are known, read in NumPy near its start."""

    def __init__(self, flows: SdeFlows, domain: Domain, maturity: float) -> None:
        self.flows = flows
        self.domain = domain
        self.maturity = maturity
        self.t = _EARLY * maturity
        self.locator = Locator(np, flows.params, flows.x0)
        self.leaves = jax.tree.leaves(at_time(flows.params, self.t))
        equation = flows.equation
        self.function = equation.landscape(flows.params, drift_and_noises(equation, ito=True))

    def coefficients(self, x: States) -> tuple[States, Float[np.ndarray, "n d paths"]]:
        values = self.function.values(np.insert(x, 0, self.t, axis=0).T).T
        return values[: len(x)], values[len(x) :].reshape(len(x), -1, x.shape[1])

    def powers(self, edge: Edge) -> np.ndarray:
        return np.array(Values(np, self.leaves, {}).of(edge.powers), float)

    def end_at(self, edge: Edge, foot: Foot) -> tuple[int, int] | None:
        """The side and the coordinate of the domain's end that it is, if it is one."""
        if not edge.is_upright:
            return None
        (i,) = edge.coordinates
        side = 0 if foot.there.normal[i, 0] > 0 else 1
        gap = abs(self.domain.bounds[side, i] - foot.x[i, 0])
        return (side, i) if gap <= _SAME_PLACE * self.locator.size[i] else None

    def is_out_of_reach(self, edge: Edge) -> bool:
        """Whether bounds show that g keeps away from zero in the whole domain."""
        ends = np.asarray(self.domain.bounds).T[:, :, None]
        box: dict[Variable, Interval] = {i: Interval(*pair) for i, pair in enumerate(ends)}
        box[TIME] = Interval(np.zeros(1), np.full(1, self.maturity))
        low, high = Bounds(self.leaves, box, certain=True)(edge.g)
        return bool(np.all(low > 0) or np.all(high < 0))

    def order(self, foot: Foot, found: Beside) -> float:
        """The step's weak order, which is 2 where the generator is smooth in g.

        The layer within a step of the edge holds h^alpha of the paths. So a coefficient that holds
        the power q of g leaves the order alpha + q.
        """
        if abs(found.exponent[0] - 0.5) > 1 - _SMOOTH or found.fades[0]:
            return 1.0
        ratio = (OFFSETS[0] / OFFSETS[1]) ** 0.5
        offsets = OFFSETS[0] / ratio ** np.arange(3)
        drift, diffusion = self.coefficients(foot.x + foot.there.per_unit() * foot.scale * offsets)
        covariance = np.einsum("ijp,kjp->ikp", diffusion, diffusion)
        values = np.vstack([drift, covariance.reshape(-1, len(offsets))])
        far, near = np.abs(np.diff(values, axis=1)).T
        changes = near > _CONSTANT * np.abs(values).max(axis=1)
        power = np.min(np.log(far / near)[changes] / np.log(ratio), initial=np.inf)
        if power > _SMOOTH:
            return 2.0
        return float(np.clip(found.alpha[0] + power, _LEAST_ORDER, 2.0))

    def judged(self, edge: Edge) -> tuple[Edge, tuple[int, int] | None] | None:
        """The edge and the end that it is, or None if it does not hold the paths."""
        powers = self.powers(edge)
        is_pole = bool((powers < 0).any())
        has_root = bool(edge.roots) and bool((powers % 1 != 0).any())
        if not (is_pole or has_root) or self.is_out_of_reach(edge):
            return None

        foot = _first_foot(self.locator, edge, self.t)
        end = self.end_at(edge, foot)
        edge = replace(edge, is_pole=is_pole, is_bound=end is not None)
        if not foot.exists[0]:
            # Each path near a curved edge may still find it. But no root is floored on a guess.
            return replace(edge, roots=frozenset()), None
        found = edges.beside(np, self.coefficients, foot)

        if has_root and not (edge.is_bound or edge.is_guarded):
            # The roots are floored only if nothing says that paths cross. Else they give NaN.
            was_disproved = edge.is_upright and self.flows.equation.bounds is None
            if was_disproved or not found.dies[0] or found.is_outward[0]:
                return None

        absorbs = edge.is_bound and self.flows.equation.absorbing
        needs_step = edges.verdict(edge, found, edge.is_upright, absorbs).defeats_flows[0]
        is_gentle = not is_pole and _are_gentle(powers)
        is_spared = not needs_step and (is_gentle or _is_self_contained(edge, self.flows))
        return replace(edge, is_watched=not is_spared, order=self.order(foot, found)), end


def _of_end(domain: Domain, side: int, i: int) -> Edge:
    g = variable(i) - float(domain.bounds[side, i])
    g = -g if side else g
    return Edge(g, g.key, is_bound=True)


def _unjudged(edge: Edge, flows: SdeFlows) -> Edge:
    """Under `jit` only the powers that are plain numbers are known."""
    leaves = [frozen(leaf) for leaf in jax.tree.leaves(at_time(flows.params, 0.0))]
    known = [p for p in edge.powers if all(leaves[place] is not None for place in leaves_of([p]))]
    powers = np.array(Values(np, leaves, {}).of(known), float)
    is_pole = bool((powers < 0).any())
    is_gentle = len(known) == len(edge.powers) and _are_gentle(powers)
    return replace(edge, is_pole=is_pole, is_watched=not is_gentle)


def stands_alone(equation: Equation, found: Sequence[Edge]) -> bool:
    """Whether paths go by the edges alone, and not by the bounds that were found for them.

    Under `jit` no bounds are found, and the step would see a curved edge otherwise without them.
    """
    is_curved = any(edge.roots and edge.is_watched and not edge.is_affine for edge in found)
    return is_curved and equation.bounds is None


def watched(flows: SdeFlows, domain: Domain, maturity: Scalar) -> tuple[Edge, ...]:
    """The edges of these `bare` flows, and those ends of the domain that flows would cross."""
    structure = flows.equation.structure
    possible = structure.memory.get(Edge, lambda: edges.candidates(structure))
    bounds = np.asarray(domain.bounds)
    known = frozen((flows, domain, maturity))
    found: list[Edge] = []
    if known is None:
        ends = [_of_end(domain, side, i) for side, i in np.argwhere(np.isfinite(bounds)).tolist()]
        keys = {end.key for end in ends}
        found = [_unjudged(replace(e, is_bound=e.key in keys), flows) for e in possible]
        found += [end for end in ends if end.key not in {edge.key for edge in found}]
    else:
        flows, domain, maturity = known
        crossed = {(side, i) for side, i in np.argwhere(np.asarray(domain.crossed) > 0).tolist()}
        reader = _Known(flows, domain, float(maturity)) if possible else None
        for candidate in possible:
            with np.errstate(all="ignore"):
                judged = reader.judged(candidate) if reader else None
            if judged is not None:
                edge, end = judged
                found.append(replace(edge, is_watched=True) if end in crossed else edge)
                crossed.discard(end)
        found += [_of_end(domain, side, i) for side, i in sorted(crossed)]

    if stands_alone(flows.equation, found):
        found = [replace(edge, is_bound=False) for edge in found if edge.powers]

    diffusion = structure.graph.entries[1]

    def is_noisy(edge: Edge) -> bool:
        return any(entry.number != 0 for i in edge.coordinates for entry in diffusion[i])

    found = [edge if is_noisy(edge) else replace(edge, is_watched=False) for edge in found]
    return tuple(edge for edge in found if edge.is_watched or (edge.roots and not edge.is_bound))


def _traced_beside(flows: SdeFlows, edge: Edge, maturity: Scalar) -> tuple[Foot, Beside]:
    """What `bare` flows with traced numbers do at the point where an edge is judged."""
    flows, t = jax.lax.stop_gradient((flows, _EARLY * maturity))

    def coefficients(x: States) -> tuple[States, Array]:
        drift = per_path(partial(flows.drift_at, ito=True), t, x)
        return drift, per_path(flows.diffusion_at, t, x)

    foot = _first_foot(Locator(jnp, flows.params, flows.x0), edge, t)
    return foot, edges.beside(jnp, coefficients, foot)


def floor_of_roots(flows: SdeFlows, found: tuple[Edge, ...], maturity: Scalar) -> Scalar:
    """What a root reads beyond its edge: NaN if paths cross one where it is not defined.

    This is for numbers that are traced. For known ones such an edge has been left out already.
    """
    floor: Scalar = FLOOR
    for edge in found:
        if edge.roots and not (edge.is_bound or edge.is_guarded):
            foot, there = _traced_beside(flows, edge, maturity)
            is_crossed = foot.exists & (~there.dies | there.is_outward)
            floor = jnp.where(is_crossed[0], np.nan, floor)
    return floor


class Assumed(NamedTuple):
    """Bounds for traced numbers, and whether known ones might have shown others."""

    bounds: Box
    # Each upright root has become one of them.
    is_complete: bool
    is_in_doubt: Array | bool


def assumed(flows: SdeFlows, found: Sequence[Edge], maturity: Scalar) -> Assumed:
    """The ends that the solver and the lattice need, where `jit` hides the numbers that show them.

    A root's zero is taken for an end if one reading can tell that paths keep to it. That reading is
    made within the program. At any other zero, a drift inwards might have made an end too.
    """
    size = len(flows.x0)
    box = np.array(Domain.everywhere(size).bounds)
    is_complete = True
    is_in_doubt: Array | bool = False
    for edge in found:
        if not (edge.roots and edge.is_watched and edge.is_upright):
            continue
        _, there = _traced_beside(flows, edge, maturity)
        holds = (there.dies & ~there.is_outward)[0]
        is_fixed = not leaves_of([edge.g]) and not edge.is_guarded
        if not (is_fixed and _is_self_contained(edge, flows)):
            is_complete = False
            is_in_doubt |= holds & ~there.fades[0]
            continue
        (i,) = edge.coordinates
        at_zero, at_one = Values(np, [], {i: np.arange(2.0)})(edge.g)
        place = at_zero / (at_zero - at_one) + 0.0
        side = 0 if at_one > at_zero else 1
        box[side, i] = (max, min)[side](box[side, i], place)
        is_in_doubt |= ~holds | (INWARD[side, 0] * (flows.x0[i] - place) < 0)
    return Assumed(tuple(map(tuple, box.T.tolist())), is_complete, is_in_doubt)
