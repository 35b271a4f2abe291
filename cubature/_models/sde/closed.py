"""The gamma and the flows that were found for an equation, as functions of its numbers."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from cubature._core.types import PyTree
from cubature._drift_trick.evaluation import Ending, FlowValues
from cubature._drift_trick.solutions import LENGTH
from cubature._graph.expression import TIME, Expr

# This is added to a coordinate that is exactly zero, since formulas divide by it.
_NEAR_ZERO = 1e-100


@dataclass(frozen=True)
class ClosedForms:
    """Equations that are equal have equal forms under one `key`. `xp` is NumPy or `jax.numpy`."""

    key: Hashable = None
    gamma: Sequence[Expr] | None = field(default=None, compare=False)
    ends: Mapping[int, Sequence[Expr]] = field(default_factory=dict, compare=False)  # by field
    on_lattice: bool = False
    by_rule: bool = False  # the drift's flow takes some integral by a Gauss rule

    def gamma_at(self, xp: PyTree, params: PyTree) -> PyTree:
        values = FlowValues(xp, jax.tree.leaves(params), {})
        return xp.array([values(entry) for entry in self.gamma or ()], float)

    def flow(
        self, xp: PyTree, j: int, t: PyTree, x: PyTree, params: PyTree, s: PyTree, box: PyTree
    ) -> PyTree:
        """Follow field j from the states x[:, ...] for the times s. Integrals keep to the `box`."""
        # A noise's flow may explode where the equation does not, as in the 3/2 model.
        ending = Ending(j > 0, "far" if self.on_lattice else "euler" if j else "nan", box)
        variables: dict[int | str, PyTree] = {
            i: a + xp.where(a == 0, _NEAR_ZERO, 0.0) for i, a in enumerate(x)
        }
        values = FlowValues(xp, jax.tree.leaves(params), {**variables, TIME: t, LENGTH: s}, ending)
        ends = [x[i] if e.op == "variable" else values(e) for i, e in enumerate(self.ends[j])]
        shape = np.broadcast_shapes(*map(np.shape, (t, s, *ends)))
        return xp.stack([xp.broadcast_to(end, shape) for end in ends])
