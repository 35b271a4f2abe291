"""The powers of the step that a method's bias may hold, which extrapolation then removes."""

from typing import NamedTuple

import numpy as np

from cubature._graph.expression import Roughness
from cubature._problem.problem import Problem

_TERMS = np.arange(5.0)
# Two powers this close act as one, and as that one times a logarithm.
_APART = 0.01


class Series(NamedTuple):
    # Each series that may lead has these powers. The first is the scheme's own.
    powers: list[np.ndarray]
    # Several series are in this one list if they may well be of one size.
    competing: np.ndarray


def _own(problem: Problem, symmetric: bool) -> np.ndarray:
    """The scheme's series, unless something rough caps its order and brings half powers."""
    nature = problem.nature
    average = problem.claim.average
    order = problem.scheme.order
    if nature.has_term or problem.mean_field or (average.size and not average.fixings):
        # That is the order of the trapezoidal rule in time.
        order = min(order, 2)
    # Dates of exercise leave a layer of width sqrt(h) at the boundary.
    if problem.is_american:
        if problem.claim.kinks.roughness == Roughness.JUMP:
            return 0.5 + _TERMS / 2
        # With the smooth fit, the boundary's haste near the maturity puts logarithms on order 3/2.
        return np.append(1.25 if symmetric and problem.smooth else 1, 1 + _TERMS[1:] / 2)
    # A bridge on a function of the state sees only the function's ends. So it has order 1/2 where
    # that turns at the barrier, as |X| does at 0, and noise would hide that from a fit of order 1.
    if nature.mirrored and nature.only_paths:
        return 0.5 + _TERMS / 2
    if nature.mirrored or problem.scheme.traits.kinked_noise:
        return (1.5 if symmetric else 1) + _TERMS / 2
    return 2 + 2 * _TERMS if symmetric else order + _TERMS


def series(problem: Problem, lattice: bool, symmetric: bool) -> Series:
    """`symmetric` says that the steps are the model's own factors, and not those of the scheme."""
    own = _own(problem, symmetric)
    facts = problem.model.facts()
    nature = problem.nature
    boundary = np.inf if problem.scheme.stepper.scheme.ito else facts.boundary_order(symmetric)
    powers = [own]
    competing = np.zeros(0)
    if boundary < own[0]:
        theirs = boundary + _TERMS / 2
        powers.append(theirs)
        apart = np.where(np.abs(theirs - own[0]) < _APART / 2, theirs + _APART, theirs)
        competing = np.insert(apart[:4], 1, own[0])
        # A volatility's heavy tail can put a logarithm on the first term.
        if lattice:
            powers.append(np.append(boundary + np.array([0, _APART]), theirs[1:]))
    # A start on a term's jump or kink lingers there, and a driver reads the payoff's.
    if nature.roughness < Roughness.SMOOTH or (
        nature.driven and problem.roughness < Roughness.SMOOTH
    ):
        powers.append(1 + _TERMS / 2)
    # A payoff that jumps at a boundary sees the mass within a step of it, which has order 1. So
    # does a barrier where another coordinate lets the noise die.
    jumps = problem.roughness == Roughness.JUMP and facts.absorbing()
    if lattice and (jumps or (nature.walls and problem.dim > 1)):
        powers.append(1 + _TERMS)
    if lattice and nature.mirrored and problem.dim > 1:
        if symmetric:
            powers.insert(0, 2 + _TERMS / 2)
        # A mirror's first two terms tend to have opposite signs.
        competing = competing if len(competing) else powers[0]
    return Series(powers, competing)
