"""The gamma and the closed flows that were found for an equation, as functions of its numbers."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Float

from cubature._core.types import Numbers, PyTree, Scalar
from cubature._drift_trick.evaluation import Ending, FlowValues
from cubature._drift_trick.gamma import Trick
from cubature._drift_trick.solutions import LENGTH
from cubature._graph.expression import TIME, Variable
from cubature._models.sde.boundaries.domain import PerEnd
from cubature._models.sde.equation import Equation

# This is added to a coordinate that is exactly zero, since formulas divide by it.
_NEAR_ZERO = 1e-100


@dataclass(frozen=True, eq=False)
class ClosedFlows:
    """The `trick` that the search found, less the flows that are not to be taken.

    Two of one equation are equal where they compile alike. `xp` is NumPy or `jax.numpy`.
    """

    trick: Trick | None = None
    # These say why a field goes without its closed form, or why there is no trick.
    reasons: Mapping[int, str] = field(default_factory=dict)
    # This says why the gamma that was found does not exist at the present numbers.
    no_gamma: str = ""
    # The trick refers to the noises in the order that papers take.
    in_order: bool = False
    on_lattice: bool = False
    # The other flows are solved to ten digits.
    is_exact: bool = False

    @cached_property
    def fields(self) -> tuple[int, ...]:
        """Those whose flows are closed."""
        flows = self.trick.flows if self.trick else []
        return tuple(j for j, flow in enumerate(flows) if flow.ends and j not in self.reasons)

    @cached_property
    def has_gamma(self) -> bool:
        return bool(self.trick and any(entry.number != 0 for entry in self.trick.gamma))

    @property
    def by_rule(self) -> bool:
        """Whether the drift's flow takes some integral by a Gauss rule."""
        return bool(self.trick and self.trick.flows[0].by_rule)

    @property
    def _key(self) -> Hashable:
        return self.fields, self.has_gamma, self.in_order, self.on_lattice, self.is_exact

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ClosedFlows) and self._key == other._key

    def without(self, fields: Iterable[int], reason: str) -> "ClosedFlows":
        return replace(self, reasons={**dict.fromkeys(fields, reason), **self.reasons})

    def equation_for(self, given: Equation) -> Equation:
        """The equation with the Brownian motions that the trick refers to."""
        return given.with_noises_in_order() if self.in_order else given

    def gamma_at(self, xp: ModuleType, params: PyTree) -> Float[Numbers, " d"]:
        assert self.trick is not None
        values = FlowValues(xp, jax.tree.leaves(params), {})
        return xp.array([values(entry) for entry in self.trick.gamma], float)

    def flow(
        self,
        xp: ModuleType,
        j: int,
        t: Scalar,
        x: Float[Numbers, "n ..."],
        params: PyTree,
        s: Scalar,
        box: PerEnd | None,
    ) -> Float[Numbers, "n ..."]:
        """Follow field j from the states x for the times s. Integrals keep to the `box`."""
        assert self.trick is not None
        variables: dict[Variable, Scalar] = {TIME: t, LENGTH: s}
        for i, coordinate in enumerate(x):
            variables[i] = coordinate + xp.where(coordinate == 0, _NEAR_ZERO, 0.0)
        values = FlowValues(xp, jax.tree.leaves(params), variables, self._ending(j, box))
        formulas = self.trick.flows[j].ends or ()
        ends = [x[i] if end.op == "variable" else values(end) for i, end in enumerate(formulas)]
        shape = np.broadcast_shapes(*map(np.shape, (t, s, *ends)))
        return xp.stack([xp.broadcast_to(end, shape) for end in ends])

    def _ending(self, j: int, box: PerEnd | None) -> Ending:
        """A noise's flow may explode where the equation does not, as in the 3/2 model."""
        is_noise = j > 0
        if self.on_lattice:
            return Ending(is_noise, "far", box)
        return Ending(is_noise, "euler" if is_noise else "nan", box)


NONE_CLOSED = ClosedFlows()
