"""What the coefficients of a user's equation say of its law, and of its derivatives.

Autodiff misses some derivatives where the coefficients kink or jump. A jump that moves past a path
adds a point mass to the first derivative, and a kink to the second. Schemes that follow flows have
the slope of the noise in their drift, so there a kink in the noise is a jump.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks
from cubature._core.tracing import frozen, replaced
from cubature._core.types import Scalar
from cubature._graph.expression import Expr, Roughness, leaves_of
from cubature._graph.graph import worst
from cubature._graph.switches import Switch
from cubature._models.facts import SINGULAR, Boundary, Ends, Facts, Followed, RangeEnd
from cubature._models.parameters import Parameters
from cubature._models.sde.boundaries import invariance, kinds
from cubature._models.sde.boundaries.domain import Domain
from cubature._models.sde.boundaries.edges import Locator, candidates
from cubature._models.sde.flows.fields import SdeFlows

# A parameter is moved by this share, to see whether a boundary moves with it.
_NUDGE = 1e-4
# So many switches are tried for whether they flip, at some milliseconds each. Any others may.
_MOST_TRIED = 200

_MISSED = "it moves {}, and autodiff misses that"


class SdeFacts(Facts):
    def __init__(self, p: Parameters, flows: SdeFlows) -> None:
        super().__init__(p, flows.equation.noises)
        self.flows = flows
        self.domain = flows.domain
        self.names = flows.equation.names
        self.leaves = flows.equation.leaves
        self.structure = flows.equation.structure

    def size(self) -> float:
        return float(abs(np.asarray(self.flows.x0)[0])) or 1.0

    def floor(self) -> Scalar | None:
        return None

    def absorbing(self) -> list[Boundary]:
        domain = self.domain
        ends = np.argwhere((np.asarray(domain.absorbing) > 0) & (np.asarray(domain.accessible) > 0))
        return [
            Boundary(int(i), float(domain.bounds[side, i]), float(domain.exponent[side, i]))
            for side, i in ends
        ]

    def ends(self, size: int) -> Ends:
        bounds = np.array(self.domain.bounds)
        quiet = np.isfinite(bounds) & ~self.domain.regular
        return Ends(bounds, quiet, holding=np.asarray(self.domain.absorbing) > 0)

    def boundary_order(self, lattice: bool) -> float:
        """The layer within a step of an end holds h^(dimension / 2) of the paths that it releases.

        The lattice misses their variance, unless the end is degenerate. Of an end that absorbs, the
        SABR family's facts give the account. Along paths, each edge knows its own order.
        """
        if not lattice:
            return min((edge.order for edge in self.flows.edges if edge.is_watched), default=np.inf)
        domain = self.domain
        absorbs = np.asarray(domain.absorbing) > 0
        first_power = 2 if len(self.names) == 1 else 1
        absorbed = (first_power + 1 / np.asarray(domain.exponent)) / 2
        orders = np.where(absorbs, absorbed, 1 + np.asarray(domain.dimension) / 2)
        errs = (np.asarray(domain.crossed) > 0) & (absorbs | (np.asarray(domain.degenerate) == 0))
        return float(np.where(errs, orders, np.inf).min())

    def has_singular_correlation(self) -> bool:
        """Whether it is known to have one. Under `jit` it is not known."""
        equation = self.flows.equation
        known = frozen({name: self.p[name] for name in equation.in_correlation})
        if equation.correlation is None or known is None:
            return False
        with jax.core.eval_context():
            return checks.is_singular(np.asarray(equation.correlation(known)))

    def as_written(self, z: Array) -> Array:
        mixing = self.flows.equation.mixing
        if mixing is None:
            return z
        return jnp.linalg.inv(jnp.asarray(mixing(self.flows.params))).T @ z

    def trouble(self, maturity: Scalar) -> str:
        edges = invariance.undefined_beyond(self.flows.bare(), float(maturity))
        known = np.asarray(self.domain.bounds)
        start = np.asarray(self.flows.x0)
        nearer = np.argwhere(np.abs(edges - start) < np.abs(known - start))
        if not len(nearer):
            return ""
        side, i = nearer[0]
        roots = (edge for edge in candidates(self.structure) if edge.roots)
        if any(i in edge.g.reads and len(edge.g.reads) > 1 for edge in roots):
            # The place was found with the others at their starts, and is no bound of a box.
            return (
                f"The coefficients are NaN beyond an edge that depends on {self.names[i]} and on "
                "something else. Write each root's argument as max(..., 0), and keep any "
                "denominator above 0."
            )
        box = np.where(np.isfinite(edges), edges, known)
        pairs = [tuple(map(_as_typed, ends)) for ends in box.T]
        return (
            f"The coefficients are NaN where {self.names[i]} is {('below', 'above')[side]} "
            f"{edges[side, i]:.12g}. If that is a boundary, pass domain={pairs}. If paths cross "
            "it, write the root's argument as max(..., 0)."
        )

    # These find the derivatives that autodiff misses.

    def moving_switches(self) -> dict[str, str]:
        graph = self.structure.graph
        jumps = [
            switch
            for switch in graph.state_breaks
            if switch.roughness == Roughness.JUMP and leaves_of([switch.node])
        ]
        moved = {
            "a jump of the coefficients": self._flipping(jumps, np.inf, self._bounds()),
            "a time at which the coefficients switch": [each.node for each in graph.timed_breaks],
        }
        return {
            name: _MISSED.format(what)
            for what, nodes in moved.items()
            for name in self._named(leaves_of(nodes))
        }

    def undefined_derivatives(self, along_paths: bool) -> dict[str, str]:
        found = self.moving_switches()
        if any(self.domain.may_reach):
            reason = _MISSED.format("a boundary, or changes its kind")
            found |= dict.fromkeys(self._moving_a_boundary(), reason)
        return found | super().undefined_derivatives(along_paths)

    def range_ends(self, along_paths: bool) -> list[RangeEnd]:
        flows = self.flows
        equation = flows.equation
        is_on_end = (flows.x0[None] == self.domain.bounds).any()
        is_singular: Array | bool = self.has_singular_correlation()
        if frozen(flows) is None:
            # No bounds were sought, but the zeros of the roots are known.
            locator = Locator(jnp, flows.params, flows.x0)
            for edge in (edge for edge in flows.edges if edge.roots and edge.is_upright):
                is_on_end |= locator.located(edge, 0.0, flows.x0[:, None]).distance[0] == 0
            if equation.correlation is not None:
                is_singular = ~checks.is_regular(equation.correlation(flows.params))
        reason = "the start lies on a boundary, where flows have no derivative"
        return [
            RangeEnd(self.p.roles.initial, is_on_end, reason),
            RangeEnd(equation.in_correlation, is_singular, SINGULAR),
        ]

    def unseen_by_paths(self, order: int, paths: Followed) -> dict[str, str]:
        parts = self._rough_parts(order, paths)
        bounds = self._bounds()
        if parts and (reach := paths.reach()) is not None:
            bounds = np.array([np.maximum(bounds[0], reach[0]), np.minimum(bounds[1], reach[1])])
        found: dict[str, str] = {}
        for part, switches in parts.items():
            if not (nodes := self._flipping(switches, paths.maturity, bounds)):
                continue
            jumps = worst(switches) == Roughness.JUMP
            cure = "Make it smooth, or in up to three dimensions use Lattice()"
            if order == 1 and not jumps:
                cure = "Pass scheme=Euler(). Or " + cure[0].lower() + cure[1:]
            reason = f"paths cannot see the {part}'s {'jump' if jumps else 'kink'}. {cure}"
            coordinates, places = self.structure.upstream(nodes)
            names = [*self._starts(coordinates), *self._named(places), "maturity"]
            found |= dict.fromkeys(names, reason)
        return found

    def _rough_parts(self, order: int, paths: Followed) -> dict[str, list[Switch]]:
        """By the coefficient, the switches that paths cannot see in a derivative of this order."""
        if not self.structure.graph.state_breaks:
            return {}
        found = {}
        for name, graph in self.structure.graphs.items():
            unseen = Roughness.KINK if name == "diffusion" and paths.by_flows else order
            rough = [switch for switch in graph.state_breaks if switch.roughness <= unseen]
            if rough and (paths.discounted or name != "rate"):
                found[name] = rough
        return found

    def _flipping(
        self, switches: list[Switch], maturity: Scalar, bounds: Float[np.ndarray, "2 n"]
    ) -> list[Expr]:
        """The nodes of those switches that may flip inside the bounds."""
        return [
            switch.node
            for number, switch in enumerate(switches)
            if number >= _MOST_TRIED or kinds.may_flip(self.flows, maturity, bounds, switch.mark)
        ]

    def _moving_a_boundary(self) -> list[str]:
        bare = self.flows.bare()
        leaves, layout = jax.tree.flatten(bare.params)

        def moves(place: int, share: float) -> bool:
            nudged = list(leaves)
            size = np.where(leaves[place] == 0, 1, abs(leaves[place]))
            nudged[place] = leaves[place] + share * size
            other = replaced(bare, params=jax.tree.unflatten(layout, nudged))
            return kinds.differ(self.domain, other)

        return [
            name
            for place, name in enumerate(self.leaves)
            if moves(place, _NUDGE) or moves(place, -_NUDGE)
        ]

    def _bounds(self) -> Float[np.ndarray, "2 n"]:
        known = frozen(self.domain.bounds)
        return np.asarray(Domain.everywhere(len(self.names)).bounds if known is None else known)

    def _named(self, places: Iterable[int]) -> list[str]:
        """A mean field's means come after the user's params, and have no names."""
        return [self.leaves[place] for place in sorted(places) if place < len(self.leaves)]

    def _starts(self, coordinates: Iterable[int]) -> list[str]:
        """The names that move these coordinates' starts."""
        initial = self.p.roles.initial
        if len(initial) > 1:
            owners = [name for name in initial for _ in range(np.size(self.p[name]))]
            return [owners[i] for i in coordinates]
        if "start" not in self.structure.programs:
            return list(initial)
        return [*initial, *self._named(leaves_of([self.structure.read("start")]))]


def _as_typed(bound: float) -> float | None:
    return float(f"{bound:.12g}") if np.isfinite(bound) else None
