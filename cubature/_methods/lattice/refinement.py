"""How `price` sizes a lattice, and measures its error against a coarser one."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from cubature._methods.base import AbstractMethod
from cubature._methods.estimate import Estimate, Readout
from cubature._methods.lattice.axes import reach
from cubature._methods.lattice.method import LEAST_NODES, Lattice, usual_nodes
from cubature._methods.problem import Problem
from cubature._methods.refinement import Finer, OwnError, Refinement, Run, Runs
from cubature._payoffs.base import Vanilla
from cubature._schemes.strang import Strang

_COARSER = 0.75  # of the nodes: ten times the interpolation error, and as much more mass outside
_FEWER = 2  # points less
_LEAST_POINTS = 6  # a smaller rule leaves too few to check it with
# Shares of the difference from the coarser lattice. Its error is mostly ten times ours, but under
# twice where a kink is unresolved. One part varies from level to level, and one does not.
_VARYING, _COMMON = 0.25, 0.25
_TIERS = 3e-7, 2e-8  # of the spot: the tolerances that the usual and the next lattice mostly meet
_MOST_NODES = 2048  # along one axis
_CHILD_COST = 0.008  # in children of a tree recombined by moments, for each axis beyond the first


@dataclass(frozen=True)
class _Coarser(Lattice):
    """The same compiled program, with fewer nodes in use along some axes, and fewer points."""

    axes: tuple[int, ...] = ()

    def _in_use(
        self, capacity: tuple[int, ...], sizes: tuple[int, int]
    ) -> tuple[tuple[int, ...], tuple[int, int]]:
        counts = tuple(
            max(int(n * _COARSER), LEAST_NODES) if i in self.axes else n
            for i, n in enumerate(capacity)
        )
        half, whole = (
            n - _FEWER * (n >= _LEAST_POINTS and len(self.axes) == len(capacity)) for n in sizes
        )
        return counts, (half, whole)


def default_lattice(problem: Problem, readout: Readout, tol: float) -> Lattice:
    """A third more nodes gain a digit."""
    relative = tol / problem.model.size()
    factor = (
        1
        if relative >= _TIERS[0] or problem.dim == 3
        else 4 / 3
        if relative >= _TIERS[1]
        else 8 / 3
    )
    return Lattice(tuple(round(n * factor) for n in usual_nodes(problem)))


class LatticeRefinement(Refinement):
    gaussian = False
    side_by_side = True
    keeps_levels = False

    def _coarser(self, run: Run, axes: tuple[int, ...]) -> Run:
        method = cast(Lattice, run.method)
        return Run(run.grid, _Coarser(method.nodes, method.points, axes))

    def parts(self, pieces: int, tol: float) -> list[int]:
        parts = [1, *sorted(m * 2**j for m in (2, 3) for j in range(14))]
        # With fewer steps, the comb of a rule's nodes shows through at this tolerance.
        least = (4, 6, 12)[sum(tol < tier * self.problem.model.size() for tier in _TIERS)]
        return [k for k in parts if k * pieces >= least]

    def powers(self) -> list[np.ndarray]:
        """Strang's product is symmetric, so away from a boundary its error has even powers only."""
        series = super().powers()
        if self.problem.stepper.scheme == Strang():
            series[0] = np.arange(2.0, 12, 2)
        return series

    def own_error(self, levels: list[Run], checked: list[Run], runs: Runs) -> OwnError:
        run = checked[-1]
        coarser = self._coarser(run, tuple(range(self.problem.dim)))
        runs([*levels, coarser])
        self._checked, self._runs = run, runs
        change = np.abs(runs([run])[0].value - runs([coarser])[0].value)
        return OwnError(np.tile(_VARYING * change, (len(levels), 1)), 1.0, common=_COMMON * change)

    def measures_itself(self, method: AbstractMethod, estimate: Estimate) -> bool:
        lattice = cast(Lattice, method)
        roomy = min(lattice._capacity(self.problem)) * _COARSER >= LEAST_NODES
        enough = (lattice.points or _LEAST_POINTS) >= _LEAST_POINTS
        return roomy and enough and self.problem.stepper.scheme == Strang()

    def reach(self, run: Run, estimate: Estimate) -> float:
        """The coarser lattice reaches less far, which shows any tail of a payoff that is tame."""
        if isinstance(self.problem.claim, Vanilla) or self.problem.claim.is_bond:
            return np.inf
        return float(reach(cast(Lattice, run.method)._capacity(self.problem)[0]))

    def wants_finer(self, share: float, excess: float) -> bool:
        return share * excess > 0.6  # leave the steps some of the tolerance

    def finer(self, method: AbstractMethod, excess: float, worst: int) -> Finer | None:
        """Twice the nodes along the axes that are most to blame."""
        lattice, run = cast(Lattice, method), self._checked
        nodes = np.array(lattice._capacity(self.problem))
        if not self.adjustable:
            return None
        blame = np.ones(1)
        if len(nodes) > 1:
            own, *others = self._runs([run, *(self._coarser(run, (i,)) for i in range(len(nodes)))])
            blame = np.array([abs(other.value[worst] - own.value[worst]) for other in others])
        grown = (blame >= blame.max() / min(excess, 4)) & (nodes < _MOST_NODES)
        factor = 4 if len(nodes) == 1 else 2
        if not grown.any():
            return None
        return Finer(
            Lattice(tuple(np.where(grown, nodes * factor, nodes).tolist()), lattice.points),
            float(factor ** grown.sum()),
        )

    def next_levels(self, run: Run, excess: float, affordable: float) -> tuple[int, float]:
        return 1 + (excess > 10 and affordable > 10), 3.0

    def cost(self, run: Run, estimate: Estimate) -> float:
        return self._passes() * _CHILD_COST * estimate.paths * max(self.problem.dim - 1, 1) ** 2
