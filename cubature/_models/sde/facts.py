"""What the coefficients of a user's equation say of its law."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.types import PyTree, Scalar
from cubature._graph.switches import Roughness
from cubature._models.facts import Boundary, Ends, Facts
from cubature._models.parameters import Parameters
from cubature._models.sde import boundaries
from cubature._models.sde.flows import SdeFlows

_NUDGE = 1e-4  # of a parameter, to see whether a boundary moves with it


class SdeFacts(Facts):
    """`leaves` names the leaves of the user's params."""

    def __init__(
        self, p: Parameters, flows: SdeFlows, names: tuple[str, ...], leaves: tuple[str, ...]
    ) -> None:
        super().__init__(p, flows.equation.noises)
        self.flows, self.names, self.leaves = flows, names, leaves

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
        domain, alone = self.flows.domain, len(self.names) == 1
        released = lattice + np.asarray(domain.dimension) / 2
        absorbed = (1 + alone + 1 / np.asarray(domain.exponent)) / 2 if lattice else 1.0
        orders = np.maximum(np.where(domain.absorbing, absorbed, released), 0.05)
        errs = domain.crossed - lattice * domain.degenerate * (1 - domain.absorbing)
        return float(np.where(errs, orders, np.inf).min())

    def undefined_derivatives(self, along_paths: bool) -> dict[str, str]:
        equation, domain = self.flows.equation, self.flows.domain
        given, found = boundaries.Instance.of(self.flows, 1.0), dict[str, str]()
        leaves, structure = jax.tree.flatten(given.params)

        def nudged(place: int, share: float) -> PyTree:
            moved = (a + (k == place) * share * (abs(a) + (a == 0)) for k, a in enumerate(leaves))
            return jax.tree.unflatten(structure, moved)

        jumps = equation.roughness == Roughness.JUMP
        for place, name in enumerate(self.leaves):
            moved = None
            if place in equation.switching.leaves:
                moved = "a time at which the coefficients switch"
            elif jumps and boundaries.moves_a_jump(given, partial(nudged, place)):
                moved = "a jump of the coefficients"
            if any(domain.may_reach) and boundaries.moved_by(given, domain, nudged(place, _NUDGE)):
                moved = "a boundary"
            found |= {name: f"it moves {moved}, and autodiff misses that"} if moved else {}
        if np.any(domain.bounds == given.start):
            reason = "the start lies on a boundary, where flows have no derivative"
            found |= dict.fromkeys(self.p.roles.initial, reason)
        return found | super().undefined_derivatives(along_paths=False)

    def as_written(self, z: Array) -> Array:
        mixing = self.flows.equation.mixing
        return z if mixing is None else jnp.linalg.inv(jnp.asarray(mixing(self.flows.params))).T @ z

    def trouble(self, maturity: Scalar) -> str:
        edges = boundaries.undefined_beyond(boundaries.Instance.of(self.flows, maturity))
        known, start = np.asarray(self.flows.domain.bounds), np.asarray(self.flows.x0)
        for side, i in np.argwhere(np.abs(edges - start) < np.abs(known - start)):
            both = np.where(np.isfinite(edges), edges, known).T
            pairs = [tuple(float(f"{e:.12g}") if np.isfinite(e) else None for e in p) for p in both]
            return (
                f"The coefficients are NaN where {self.names[i]} is {('below', 'above')[side]} "
                f"{edges[side, i]:.12g}. If that is a boundary, pass domain={pairs}."
            )
        return ""
