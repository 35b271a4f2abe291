"""How `price` sizes a lattice, and measures its error against a coarser one."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from cubature._methods.base import AbstractMethod
from cubature._methods.estimate import Estimate, Readout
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
    return Lattice(usual_nodes(problem))


class LatticeRefinement(Refinement):
    gaussian = False
    side_by_side = True
    keeps_levels = False

    def _coarser(self, run: Run, axes: tuple[int, ...]) -> Run:
        method = cast(Lattice, run.method)
        return Run(run.grid, _Coarser(method.nodes, method.points, axes))

    def parts(self, pieces: int) -> list[int]:
        parts = [1, *sorted(m * 2**j for m in (2, 3) for j in range(14))]
        return [k for k in parts if k * pieces >= 4]  # with fewer steps the rules are too small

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
        from cubature._methods.lattice.axes import reach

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
