"""No derivative may be wrong in silence."""

import warnings

import jax
from jaxtyping import Array

from cubature._core.types import Numbers
from cubature._graph.switches import Roughness
from cubature._methods.base import AbstractMethod
from cubature._problem.operation import Unseen
from cubature._problem.problem import Problem, unseen_by_operations


def _unseen_in_claim(problem: Problem, lattice: bool) -> Unseen:
    kinks = problem.claim.kinks
    what = "jump" if kinks.roughness == Roughness.JUMP else "kink"
    astray = lattice and problem.nature.walls and kinks.crossing  # walls take the first axis
    if kinks.roughness < Roughness.SMOOTH and (astray or not kinks.located):
        return Unseen(
            kinks.roughness,
            f"the payoff may have a {what} that could not be located. Declare it with "
            "Payoff(function, kink=level, of=quantity), or say that there is none with kink=().",
        )
    if problem.smooth:
        return Unseen()
    reason = f"autodiff misses the payoff's {what}. Pass smooth=True, or use greeks."
    return Unseen(kinks.roughness, reason)


def unseen(
    problem: Problem, method: AbstractMethod | None, lattice: bool, by_start: bool = False
) -> Unseen:
    """The lowest order that autodiff gets wrong here, or 3, and what to do about it.

    With `by_start`, only derivatives by the initial state alone count.
    """
    each = [*unseen_by_operations(problem, lattice), _unseen_in_claim(problem, lattice)]
    if problem.nature.free_boundary and method and (reason := method._missed_kink(problem)):
        each.append(Unseen(2, reason))
    if problem.mean_field:
        reason = "autodiff misses a kink or a jump in a mean field's coefficients or observables."
        each.append(Unseen(problem.scheme.traits.roughness, f"{reason} Make them smooth."))
    names = {name: reason for one in each for name, reason in one.names.items()}
    each = [one for one in each if not (by_start and one.spares_start)]
    return min(each, key=lambda one: one.order)._replace(names=names)


def warn_from_order(value: Numbers, order: int, reason: str, taken: int = 1) -> Numbers:
    """`value`, with a warning for whoever differentiates it `order` times."""
    if order > 2:
        return value

    @jax.custom_jvp
    def watched(x: Numbers) -> Numbers:
        return x

    @watched.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Numbers, Numbers]:
        if taken < order:
            return warn_from_order(primals[0], order, reason, taken + 1), tangents[0]
        which = "derivative" if order == 1 else "second derivative"
        warnings.warn(f"this {which} may be wrong: {reason}", UserWarning, stacklevel=2)
        return primals[0], tangents[0]

    return watched(value)
