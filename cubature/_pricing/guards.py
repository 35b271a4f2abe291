"""No derivative may be wrong in silence."""

from collections.abc import Sequence
from functools import partial
from itertools import permutations
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from cubature._core.tracing import frozen
from cubature._core.types import Numbers, PyTree
from cubature._graph.expression import Roughness
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._problem.operation import Unseen
from cubature._problem.parameters import places, tables
from cubature._problem.problem import Problem, unseen_by_operations
from cubature._refinement import tails
from cubature._refinement.choice import FIRST_REGRESSION, needs_regression, unseen_by_paths

# The one path of a model with no noise is followed to about this share of its size.
_ON_KINK = 1e-9


class Missed(NamedTuple):
    """Autodiff gets a derivative wrong if it is by a name from each of these sets."""

    names: tuple[frozenset[str], ...]
    # It also says what to do.
    reason: str

    def covers(self, key: Sequence[str]) -> bool:
        return any(
            all(name in names for name, names in zip(some, self.names, strict=True))
            for some in permutations(key, len(self.names))
        )


def _unseen_in_claim(problem: Problem, lattice: bool) -> Unseen:
    kinks = problem.claim.kinks
    what = "jump" if kinks.roughness == Roughness.JUMP else "kink"
    if problem.claim.average.by_date:
        cure = "Round it off, as with jax.nn.sigmoid or softplus, or take differences of prices."
        return Unseen(kinks.roughness, f"paths cannot see the path function's {what}. {cure}")
    # Walls take the first axis.
    astray = lattice and problem.nature.walls and kinks.crossing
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


def _ends_on_kink(problem: Problem, context: Context) -> bool:
    """Whether a model with no noise takes its one path to just where the payoff breaks."""
    kinks = problem.claim.kinks
    is_plain = problem.of_final_state and kinks.located and not problem.initial
    if kinks.roughness == Roughness.SMOOTH or not is_plain or context.staged:
        return False
    known = frozen(problem)
    if known is None or tails.at_start(known.model, small=True)[1].any():
        return False
    if (paths := context.pilot(known).fine) is None:
        return False
    final = paths.states[-1]
    gaps = np.abs(np.asarray(known.claim.gaps(0, final, final[:0]))).max(axis=-1)
    return bool((gaps <= _ON_KINK * known.model.facts().size()).any())


def undefined(problem: Problem, lattice: bool) -> dict[str, str]:
    """The names by which there is no derivative that autodiff finds, and why."""
    known = frozen(problem)
    if known is None:
        found = problem.model.facts().moving_switches()
    else:
        found = known.model.facts().undefined_derivatives(along_paths=not lattice)
    for unseen in unseen_by_operations(problem, lattice):
        found |= unseen.names
    if problem.initial and problem.initial.is_stationary:
        reason = "it moves the stationary law too, which is held fixed"
        found |= dict.fromkeys(problem.model.parameters.table, reason)
    if problem.initial:
        reason = "initial gives the start a law, so there is no start to move"
        found |= dict.fromkeys(problem.model.parameters.roles.initial, reason)
    return found


def missed(
    problem: Problem, method: AbstractMethod | None, lattice: bool, context: Context
) -> list[Missed]:
    """The derivatives that exist, but that this method cannot see. The lowest order is first."""
    each = [*unseen_by_operations(problem, lattice), _unseen_in_claim(problem, lattice)]
    if method is None and needs_regression(problem):
        method = FIRST_REGRESSION
    if problem.nature.free_boundary and method and (reason := method._missed_kink(problem)):
        each.append(Unseen(2, reason))
    if _ends_on_kink(problem, context):
        reason = "the model has no noise, and ends where the payoff breaks. Give it a little."
        each.append(Unseen(1, reason))
    if problem.mean_field:
        reason = "autodiff misses a kink or a jump in a mean field's coefficients or observables."
        each.append(Unseen(problem.scheme.traits.roughness, f"{reason} Make them smooth."))
    every = frozenset(places(problem))
    found = []
    for unseen in each:
        first = every
        if unseen.spares_start:
            first = every - set(problem.model.parameters.roles.initial)
        if unseen.order < Roughness.SMOOTH:
            found.append(Missed((first, every)[: unseen.order], unseen.reason))
    if not (lattice or problem.mean_field):
        reasons = unseen_by_paths(problem, 1, context)
        for reason in dict.fromkeys(reasons.values()):
            names = frozenset(name for name in reasons if reasons[name] == reason)
            found.append(Missed((names,), reason))
        reasons = unseen_by_paths(problem, 2, context)
        for reason in dict.fromkeys(reasons.values()):
            found.append(Missed((frozenset(reasons), frozenset(reasons)), reason))
    return sorted(found, key=lambda one: len(one.names))


def guarded(
    value: Numbers, problem: Problem, method: AbstractMethod, lattice: bool, context: Context
) -> Numbers:
    """`value`, which raises if a transformation of JAX takes a derivative that would be wrong."""
    named = [
        Missed((frozenset([name]),), f"it is by {name}, but {reason}.")
        for name, reason in undefined(problem, lattice).items()
    ]
    given = tables(problem)
    numbers = {name: given[at[0].table][at[0].key] for name, at in places(problem).items()}
    for one in [*missed(problem, method, lattice, context), *named]:
        # The value stands for all names, and for what a user's function closes over too.
        watched = [
            [value] if names >= numbers.keys() else [numbers[n] for n in names & numbers.keys()]
            for names in one.names
        ]
        which = "derivative" if len(one.names) == 1 else "second derivative"
        value = _refusing(f"this {which} would be wrong: {one.reason}", value, watched)
    if frozen(problem) is None:
        for end in problem.model.facts().range_ends(along_paths=not lattice):
            for name in sorted(numbers.keys() & end.names):
                message = f"this derivative would be wrong: it is by {name}, but {end.reason}."
                value = _refusing_if(message, value, numbers[name], end.is_reached)
    return value


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing_if(message: str, value: Numbers, number: Numbers, condition: PyTree) -> Numbers:
    """The value. A derivative by the number raises as it runs, if the traced condition holds."""
    return value


@partial(_refusing_if.defjvp, symbolic_zeros=True)
def _if_moved(message: str, primals: PyTree, tangents: PyTree) -> tuple[Numbers, Numbers]:
    value, _, condition = primals
    if isinstance(tangents[0], SymbolicZero) or isinstance(tangents[1], SymbolicZero):
        return value, tangents[0]
    # The check rides on a factor, since reverse mode must be able to transpose the tangent.
    return value, tangents[0] * eqx.error_if(jnp.ones(()), condition, message)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, value: Numbers, watched: list[list[Numbers]]) -> Numbers:
    """The value. Derivatives by one number of each `watched` list raise the message."""
    return value


@partial(_refusing.defjvp, symbolic_zeros=True)
def _(message: str, primals: PyTree, tangents: PyTree) -> tuple[Numbers, Numbers]:
    value, watched = primals
    # The primals may be differentiated again, by a transformation further out.
    value = _refusing(message, value, watched)
    for k, moves in enumerate(tangents[1]):
        if not all(isinstance(tangent, SymbolicZero) for tangent in moves):
            if len(watched) == 1:
                raise ValueError(message)
            value = _refusing(message, value, watched[:k] + watched[k + 1 :])
    return value, tangents[0]
