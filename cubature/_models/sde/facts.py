"""What the coefficients of a user's equation say of its law."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import frozen
from cubature._core.types import PyTree, Scalar
from cubature._graph.expression import Roughness, leaves_of
from cubature._graph.graph import worst
from cubature._models.facts import Boundary, Ends, Facts, Followed
from cubature._models.parameters import Parameters
from cubature._models.sde import boundaries, invariance, unseen
from cubature._models.sde.domain import Domain
from cubature._models.sde.flows import SdeFlows

# A parameter is moved by this share, to see whether a boundary moves with it.
_NUDGE = 1e-4
# Extrapolation divides by 2^order - 1, so an order must stay clear of zero.
_LEAST_ORDER = 0.05
_MISSED = "it moves {}, and autodiff misses that"


class SdeFacts(Facts):
    """`leaves` names the leaves of the user's params."""

    def __init__(
        self, p: Parameters, flows: SdeFlows, names: tuple[str, ...], leaves: tuple[str, ...]
    ) -> None:
        super().__init__(p, flows.equation.noises)
        self.flows = flows
        self.names = names
        self.leaves = leaves

    def size(self) -> float:
        return float(abs(np.asarray(self.flows.x0)[0])) or 1.0

    def floor(self) -> Scalar | None:
        return None

    def absorbing(self) -> list[Boundary]:
        domain = self.flows.domain
        ends = np.argwhere(np.asarray(domain.absorbing) * np.asarray(domain.accessible))
        return [
            Boundary(int(i), float(domain.bounds[k, i]), float(domain.exponent[k, i]))
            for k, i in ends
        ]

    def ends(self, size: int) -> Ends:
        domain = self.flows.domain
        bounds = np.array(domain.bounds)
        return Ends(bounds, np.isfinite(bounds) & ~domain.regular, np.asarray(domain.absorbing) > 0)

    def boundary_order(self, lattice: bool) -> float:
        """The layer within a step of an end holds h^(dimension / 2) of the paths that it releases.

        Euler's step misses their law. The lattice misses only their variance, and nothing if the
        end is degenerate. Of an end that absorbs, the SABR family's facts give the account.
        """
        domain = self.flows.domain
        absorbs = np.asarray(domain.absorbing) > 0
        errs = np.asarray(domain.crossed) > 0
        orders = np.where(absorbs, 1.0, np.asarray(domain.dimension) / 2)
        if lattice:
            absorbed = ((2 if len(self.names) == 1 else 1) + 1 / np.asarray(domain.exponent)) / 2
            orders = np.where(absorbs, absorbed, 1 + orders)
            errs &= absorbs | (np.asarray(domain.degenerate) == 0)
        return float(np.where(errs, np.maximum(orders, _LEAST_ORDER), np.inf).min())

    def _moving_a_boundary(self) -> list[str]:
        given = boundaries.Instance.of(self.flows, 1.0)
        leaves, structure = jax.tree.flatten(given.params)

        def nudged(place: int, share: float) -> PyTree:
            moved = leaves[place] + share * np.where(leaves[place] == 0, 1, abs(leaves[place]))
            return jax.tree.unflatten(structure, [*leaves[:place], moved, *leaves[place + 1 :]])

        return [
            name
            for place, name in enumerate(self.leaves)
            if any(
                boundaries.moved_by(given, self.flows.domain, nudged(place, share))
                for share in (_NUDGE, -_NUDGE)
            )
        ]

    def _named(self, places: Iterable[int]) -> list[str]:
        """A mean field's means come after the user's params, and have no names."""
        return [self.leaves[place] for place in sorted(places) if place < len(self.leaves)]

    def _starts(self, coordinates: Iterable[int]) -> list[str]:
        """The names that move these coordinates' starts."""
        initial = self.p.roles.initial
        structure = self.flows.equation.structure
        if len(initial) == len(self.names) > 1:
            return [initial[i] for i in coordinates]
        fields = leaves_of([structure.read("start")]) if "start" in structure.programs else []
        return [*initial, *self._named(fields)]

    def moving_switches(self) -> dict[str, str]:
        given = boundaries.Instance.of(self.flows, np.inf)
        moved = {
            "a jump of the coefficients": unseen.moving_jumps(given, self._bounds()),
            "a time at which the coefficients switch": unseen.moving_times(given),
        }
        return {
            name: _MISSED.format(what)
            for what, places in moved.items()
            for name in self._named(places)
        }

    def _bounds(self) -> np.ndarray:
        known = frozen(self.flows.domain.bounds)
        return np.asarray(Domain.everywhere(len(self.names)).bounds if known is None else known)

    def undefined_derivatives(self, along_paths: bool) -> dict[str, str]:
        domain = self.flows.domain
        found = self.moving_switches()
        if any(domain.may_reach):
            found |= dict.fromkeys(
                self._moving_a_boundary(), _MISSED.format("a boundary, or changes its kind")
            )
        if np.any(domain.bounds == np.asarray(self.flows.x0)):
            reason = "the start lies on a boundary, where flows have no derivative"
            found |= dict.fromkeys(self.p.roles.initial, reason)
        return found | super().undefined_derivatives(along_paths=False)

    def unseen_by_paths(self, order: int, paths: Followed) -> dict[str, str]:
        given = boundaries.Instance.of(self.flows, paths.maturity)
        parts = unseen.rough_parts(given, order, paths.by_flows, paths.discounted)
        found: dict[str, str] = {}
        bounds = self._bounds()
        if parts and (reach := paths.reach()) is not None:
            bounds = np.array([np.maximum(bounds[0], reach[0]), np.minimum(bounds[1], reach[1])])
        for part, switches in parts.items():
            if nodes := list(unseen.flipping(given, bounds, switches)):
                jumps = worst(switches) == Roughness.JUMP
                cure = "Make it smooth, or in up to three dimensions use Lattice()"
                if order == 1 and not jumps:
                    cure = "Pass scheme=Euler(). Or " + cure[0].lower() + cure[1:]
                reason = f"paths cannot see the {part}'s {'jump' if jumps else 'kink'}. {cure}"
                coordinates, places = self.flows.equation.structure.upstream(nodes)
                names = [*self._starts(coordinates), *self._named(places), "maturity"]
                found |= dict.fromkeys(names, reason)
        return found

    def as_written(self, z: Array) -> Array:
        mixing = self.flows.equation.mixing
        return z if mixing is None else jnp.linalg.inv(jnp.asarray(mixing(self.flows.params))).T @ z

    def trouble(self, maturity: Scalar) -> str:
        edges = invariance.undefined_beyond(boundaries.Instance.of(self.flows, maturity))
        known = np.asarray(self.flows.domain.bounds)
        start = np.asarray(self.flows.x0)
        for side, i in np.argwhere(np.abs(edges - start) < np.abs(known - start)):
            both = np.where(np.isfinite(edges), edges, known).T
            pairs = [tuple(float(f"{e:.12g}") if np.isfinite(e) else None for e in p) for p in both]
            return (
                f"The coefficients are NaN where {self.names[i]} is {('below', 'above')[side]} "
                f"{edges[side, i]:.12g}. If that is a boundary, pass domain={pairs}."
            )
        return ""
