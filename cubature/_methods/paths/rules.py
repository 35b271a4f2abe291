"""The branches of a tree: a node for each normal, and an outcome of each choice."""

import numpy as np

from cubature._core.noise import Quadrature, Rule
from cubature._formulas import gaussian
from cubature._graph.expression import Roughness
from cubature._problem.problem import Problem
from cubature._schemes.fitted import Stepper

# With two noises, smoothing leaves ripples across the other normal, which fewer nodes would alias.
_LAST_POINTS = 7
# With more noises than this, a last step that the package chooses takes the sparse rule.
_TENSOR_NOISES = 3


def smooths_spot(problem: Problem) -> bool:
    """Whether all the kinks and jumps at the maturity lie in the first coordinate."""
    kinks = problem.claim.kinks
    only_walls = bool(problem.nature.walls) and kinks.roughness == Roughness.SMOOTH
    return kinks.on_spot or only_walls


def smoothed_normal(problem: Problem) -> int | None:
    """The normal along which to smooth, if one serves every path."""
    return problem.scheme.traits.spot_noise if smooths_spot(problem) else None


def rules(
    problem: Problem, points: int | tuple[int, ...], sparse: bool = False
) -> tuple[Rule, Rule]:
    """The branches of an ordinary step, and of the last."""
    usual = problem.scheme.stepper
    last = problem.scheme.last_stepper(problem.smooth)
    noises = problem.model.noises
    normals = usual.on_tree.normals
    counts = points if isinstance(points, tuple) else (points,) * noises
    if len(counts) not in (noises, normals):
        raise ValueError(
            f"points is {points}; give one number, or one for each of the {noises} normals."
        )
    rule = _rule(problem, usual, counts, sparse)
    if not problem.smooth:
        return rule, rule
    if last != usual:
        sparse = noises > _TENSOR_NOISES
    if noises == 2:
        counts = tuple(np.resize(counts, max(normals, noises)).tolist())
        increments = tuple(max(n, _LAST_POINTS) for n in counts[:noises])
        counts = increments + counts[noises:]
    # Where each path finds its own direction, that is turned to the first normal's.
    smoothed = smoothed_normal(problem) or 0
    return rule, _rule(problem, last, counts, sparse).skipping(smoothed)


def _rule(problem: Problem, stepper: Stepper, counts: tuple[int, ...], sparse: bool) -> Rule:
    """Normals beyond the Brownian increments take the counts again, in turn."""
    normals = stepper.on_tree.normals
    choices = tuple(map(np.array, stepper.on_tree.choices))
    if not sparse or not normals:
        return Rule(tuple(np.resize(counts, normals).tolist()), choices)
    reason = problem.scheme.traits.hermite_only
    if reason and not stepper.scheme.ito:
        raise ValueError(f"sparse is True, but {reason}. Use sparse=False.")
    return Rule((), choices, Quadrature(*gaussian.degree_five(normals)))
