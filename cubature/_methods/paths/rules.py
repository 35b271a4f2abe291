"""The branches of a tree: a node for each normal, and an outcome of each choice."""

import numpy as np

from cubature._core.noise import Quadrature, Rule
from cubature._formulas import gaussian
from cubature._graph.expression import Roughness
from cubature._problem.problem import Problem
from cubature._schemes.fitted import Stepper

_LAST_POINTS = 7  # smoothing leaves ripples across the other normal, which fewer nodes would alias
_TENSOR_NOISES = 3  # with more, a last step that the package chooses takes the sparse rule


def smoothed_normal(problem: Problem) -> int | None:
    """The normal along which to smooth, if one serves every path."""
    kinks = problem.claim.kinks
    on_spot = kinks.on_spot or (problem.nature.walls and kinks.roughness == Roughness.SMOOTH)
    return problem.scheme.traits.spot_noise if on_spot else None


def rules(
    problem: Problem, points: int | tuple[int, ...], sparse: bool = False
) -> tuple[Rule, Rule]:
    """The branches of an ordinary step, and of the last."""
    usual, last = problem.scheme.stepper, problem.scheme.last_stepper(problem.smooth)
    d, normals = problem.model.noises, usual.on_tree.normals
    counts = points if isinstance(points, tuple) else (points,) * d
    if len(counts) not in (d, normals):
        raise ValueError(
            f"points is {points}; give one number, or one for each of the {d} normals."
        )
    rule = _rule(problem, usual, counts, sparse)
    if not problem.smooth:
        return rule, rule
    sparse = d > _TENSOR_NOISES if last != usual else sparse
    if d == 2:
        counts = tuple(np.resize(counts, max(normals, d)).tolist())
        counts = (*(max(n, _LAST_POINTS) for n in counts[:d]), *counts[d:])
    return rule, _rule(problem, last, counts, sparse).skipping(smoothed_normal(problem) or 0)


def _rule(problem: Problem, stepper: Stepper, counts: tuple[int, ...], sparse: bool) -> Rule:
    """Normals beyond the Brownian increments take the counts again, in turn."""
    normals, choices = stepper.on_tree.normals, tuple(map(np.array, stepper.on_tree.choices))
    if not sparse or not normals:
        return Rule(tuple(np.resize(counts, normals).tolist()), choices)
    if (reason := problem.scheme.traits.hermite_only) and not stepper.scheme.ito:
        raise ValueError(f"sparse is True, but {reason}. Use sparse=False.")
    return Rule((), choices, Quadrature(*gaussian.degree_five(normals)))
