"""The lattice that `price` starts with, for a tolerance and for the features that it must see."""

import numpy as np

from cubature._graph.expression import Roughness
from cubature._methods.context import Context
from cubature._methods.estimate import Readout
from cubature._methods.lattice import Lattice, Layout, cell, focus, usual_nodes
from cubature._methods.paths.execution import power_of_two
from cubature._problem.problem import Problem
from cubature._refinement.goal import Feature, Goal

_TIERS = 3e-7, 2e-8  # of the spot: the tolerances that the usual and the next lattice mostly meet
_STEEPER = 40  # times a price's error has its derivative by the strike, or a digital
# Factors on a surface's first axis and on the others, for maturities within 2, 30 and more times.
_SURFACES = (0.78, (1, 1)), (0.3, (2, 4 / 3)), (0.0, (8 / 3, 2))
_ACROSS_FEATURE = 1.5  # cells: then the coarser lattice has a node on it too, and shows the error
_MOST_FOR_FEATURES = 8192, 384, 96  # nodes along one of 1, 2 or 3 axes, that the budget allows


def tier(problem: Problem, readout: Readout, tol: float) -> int:
    """0 for an everyday tolerance, and 1 or 2 for finer ones."""
    derivatives = readout.differentiates + (problem.claim.kinks.roughness <= Roughness.JUMP)
    relative = tol / problem.model.facts().size() / _STEEPER**derivatives
    return sum(relative < limit for limit in _TIERS)


def crowding(problem: Problem, nodes: tuple[int, ...], feature: Feature, context: Context) -> float:
    """How many times closer the nodes must be to resolve the feature."""
    layout = Layout.of(problem, problem.stops().level(1), nodes, context.survey(problem))
    place = np.resize(feature.place, problem.dim)
    return (
        _ACROSS_FEATURE
        * float(cell(nodes, feature.axis, problem, layout, place, feature.time))
        / feature.width
    )


def default_lattice(problem: Problem, goal: Goal, context: Context) -> Lattice:
    """A third more nodes gain a digit. A surface's axis is longer by the log of its range."""
    factor = (1, 4 / 3, 8 / 3)[tier(problem, goal.readout, goal.tol) * (problem.dim < 3)]
    first, *others = (round(n * factor) for n in usual_nodes(problem))
    longer, wider = next(factors for least, factors in _SURFACES if focus(problem) >= least)
    usual = round(first * longer), *(round(n * wider) for n in others)
    nodes, most = list(usual), _MOST_FOR_FEATURES[problem.dim - 1]
    for feature in goal.worth_resolving():
        if (closer := crowding(problem, usual, feature, context)) > 1:
            needed = usual[feature.axis] * power_of_two(closer)
            nodes[feature.axis] = max(nodes[feature.axis], needed * (needed <= most))
    return Lattice(tuple(nodes))
