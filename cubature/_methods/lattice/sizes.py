"""How large a lattice is: its nodes along each axis, and the points of its rules.

A compiled sweep has room for so many nodes, and may use fewer. So the coarser lattices that measure
its error compile nothing.
"""

from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cubature._core.noise import Quadrature, gauss_hermite
from cubature._core.types import Numbers
from cubature._methods.estimate import TooLarge
from cubature._methods.lattice.steps import NormalRules
from cubature._methods.paths.rules import rules
from cubature._problem.advice import LATTICE_DIM, other_methods
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem
from cubature._schemes.classical import Strang

_MAX_BYTES = 4 * 2**30
# A child takes so much memory for its cells and its weight, and for their copies in a loop.
_CHILD_BYTES = 120

# These rules for half of a step and for a whole one each leave about 1e-9, from six steps on.
_HALF_POINTS = 8
_WHOLE_POINTS = 10
# On a single axis points cost little, and no other noise smooths the gaps between them.
_LINE_POINTS = 24
# Other schemes than Strang's get fewer, since their branches are a product over the noises.
_TREE_POINTS = 5

# The fine rule, which follows a kink, covers so many standard deviations.
_FINE_REACH = 7.0
_LEAST_FINE_POINTS = 32
# With more points, placing its children would take longer than all the steps.
_MOST_FINE_POINTS = 384

# The usual lattice resolves the noise between so many dates.
_FEW_DATES = 16
# The usual nodes are listed by the number of states, and then by that and the number of averages.
_NODES = {1: (128,), 2: (48, 24), 3: (48, 24, 24)}
_NODES_WITH_AVERAGES = {(1, 1): (32, 64), (1, 2): (32, 32, 32), (2, 1): (28, 16, 56)}


def usual_nodes(problem: Problem) -> tuple[int, ...]:
    """They give about seven digits on everyday problems. The axis across the kink needs most."""
    states = len(problem.model.names)
    nature = problem.nature
    if averages := problem.claim.average.size:
        return _NODES_WITH_AVERAGES[states, averages]
    first, *others = _NODES[states]
    if problem.model.assets > 1:
        kink_across_both = states == 2 and not problem.claim.kinks.on_spot
        others = [40 if kink_across_both else 32 for _ in others]
    if nature.stops and states < 3:
        # The spot's nodes must be closer than the noise from one date to the next.
        often = problem.is_american or nature.dates.count > _FEW_DATES
        if states == 2 and nature.mirrored:
            # They crowd at a continuous barrier, so fewer will do.
            first = 96
        elif often:
            first = 512 if states == 1 else 192
        else:
            first = 128
    return first, *others


class Sizes(NamedTuple):
    """`points` are those of Strang's rules, for half of a step and for a whole one.

    Any other scheme takes all the branches of its tree at once, with `tree_points` for each noise.
    """

    nodes: tuple[int, ...]
    points: tuple[int, int]
    tree_points: int | None

    @classmethod
    def of(
        cls, problem: Problem, nodes: int | tuple[int, ...] | None, points: int | None
    ) -> "Sizes":
        """The defaults filled in, or a refusal."""
        if problem.dim > LATTICE_DIM:
            way = other_methods(problem) if problem.needs_induction else "Sobol(samples)"
            raise TooLarge(
                f"the state has {problem.dim} dimensions, time averages counted, and a lattice "
                f"serves up to {LATTICE_DIM}. Use {way}."
            )
        counts = (nodes,) * problem.dim if isinstance(nodes, int) else nodes
        if counts is not None and len(counts) != problem.dim:
            raise ValueError(
                f"nodes is {nodes}; give one count, or one for each of the {problem.dim} axes, "
                "the model's coordinates and then the time averages."
            )
        if points is not None:
            rule_sizes = points, points
        elif problem.dim == 1:
            rule_sizes = _LINE_POINTS, _LINE_POINTS
        else:
            rule_sizes = _HALF_POINTS, _WHOLE_POINTS
        tree_points = None
        if problem.scheme.stepper.scheme != Strang():
            tree_points = points or max(_TREE_POINTS, problem.scheme.order + 1)
        return cls(counts or usual_nodes(problem), rule_sizes, tree_points)

    @property
    def splits(self) -> bool:
        """Whether a step takes the model's factors one at a time."""
        return self.tree_points is None

    def branches(self, problem: Problem) -> int:
        """The children of a node, over all the factors of a step."""
        if self.tree_points is not None:
            return rules(problem, self.tree_points)[0].size
        noises = problem.model.noises
        half, whole = self.points
        if problem.scheme.traits.exact:
            return noises * whole
        return 2 * (noises - 1) * half + whole

    def fine_points(self, problem: Problem) -> int:
        """The fine rule follows the lattice's spacing, over a whole step if the axis is alone."""
        alone = problem.dim == 1
        nodes = self.nodes[0]
        if problem.nature.mirrored and not alone:
            # Here the rule is used only once, and the nodes crowd at the jump.
            return min(nodes, _MOST_FINE_POINTS)
        points = 4 * nodes if alone else nodes
        points //= 2 if problem.maturities is None else 3
        most = _MOST_FINE_POINTS
        if problem.nature.continuous:
            # Here every step ends on a date, and there are many steps.
            most = 128 if alone else 64
        return min(max(points, _LEAST_FINE_POINTS), most)

    def children(self, problem: Problem, grid: Grid) -> int:
        """How many children a sweep visits, with a date's own work counted in children too."""
        branches = self.branches(problem)
        of_a_node = branches * grid.steps
        if problem.nature.stops:
            dates = int(grid.columns.date.sum())
            if problem.nature.continuous and problem.dim > 1:
                of_a_node += dates * (branches // 2)
            else:
                of_a_node += dates * self.fine_points(problem)
        return prod(self.nodes) * of_a_node

    def require_room(self, problem: Problem) -> None:
        branches = self.branches(problem)
        if self.splits:
            branches += self.fine_points(problem)
        needed = prod(self.nodes) * branches * _CHILD_BYTES
        if needed > _MAX_BYTES:
            raise TooLarge(
                f"a lattice of {' x '.join(map(str, self.nodes))} nodes with {branches:,} children "
                f"each would take {needed / 2**30:,.0f} GB, and the limit is "
                f"{_MAX_BYTES / 2**30:.0f} GB. Lower nodes or points."
            )


def _padded_rule(used: int, room: int) -> Quadrature:
    rule = gauss_hermite(used)
    spare = 0, room - used
    return Quadrature(np.pad(rule.nodes, spare), np.pad(rule.weights, spare))


def _lagrange(nodes: Numbers, z: np.ndarray) -> Float[np.ndarray, "z nodes"]:
    """Each node's Lagrange polynomial, at the points z."""
    diagonal = np.eye(len(nodes), dtype=bool)
    gaps = np.where(diagonal, 1, nodes[:, None] - nodes)
    ratios = (z[:, None] - nodes)[:, None] / gaps
    return np.where(diagonal, 1, ratios).prod(axis=2)


@cache
def normal_rules(used: tuple[int, int], room: tuple[int, int], fine_points: int) -> NormalRules:
    """Rules with `room` for so many points. Those that are not `used` have weight zero."""
    half = _padded_rule(used[0], room[0])
    whole = _padded_rule(used[1], room[1])
    z = np.linspace(-_FINE_REACH, _FINE_REACH, fine_points)
    density = np.exp(-(z**2) / 2)
    fine = Quadrature(z, density / density.sum())
    half_to_fine = np.zeros((fine_points, room[0]))
    half_to_fine[:, : used[0]] = _lagrange(half.nodes[: used[0]], z)
    return NormalRules(half, whole, fine, half_to_fine)
