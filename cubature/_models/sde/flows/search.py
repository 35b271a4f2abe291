"""Find an equation's gamma and closed flows, and decide which of them its numbers admit.

The search depends on the equation alone, and runs once. Whatever goes wrong in it, the fields are
then solved numerically, as are those that fail the check against their ODE.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cubature._core.tracing import frozen
from cubature._core.types import Scalar
from cubature._drift_trick.gamma import StratonovichFields, Trick
from cubature._graph.entries import MOST_ENTRIES, apart
from cubature._graph.expression import ZERO, Roughness, Unsuited
from cubature._models.base import Use
from cubature._models.sde.equation import Equation
from cubature._models.sde.flows import checks
from cubature._models.sde.flows.closed import ClosedFlows
from cubature._models.sde.flows.fields import SdeFlows
from cubature._models.sde.structure import LARGEST_BY_ENTRY, Structure

T = TypeVar("T")


def _entries(structure: Structure, *names: str) -> list[np.ndarray]:
    """Flows are differentiated, so a function with a rule of its own stays as it is."""
    return apart([structure.read(name, opens_rules=False) for name in names], most=MOST_ENTRIES)


def _fields(structure: Structure) -> StratonovichFields:
    if structure.is_large:
        raise Unsuited(f"the diffusion or the sums have over {LARGEST_BY_ENTRY} entries")
    drift, diffusion = _entries(structure, "drift", "diffusion")
    noises = [list(column) for column in diffusion.T]
    return StratonovichFields(list(drift), noises, structure.is_ito)


def _trick(structure: Structure, fields: StratonovichFields, use: Use) -> Trick:
    if use == Use.TRICK and "gamma" in structure.programs:
        (gamma,) = _entries(structure, "gamma")
        return fields.with_gamma(list(gamma))
    if use == Use.PLAIN:
        return fields.with_gamma([ZERO] * structure.noises)
    return fields.best(gentle=use == Use.LATTICE)


def _attempt(structure: Structure, key: Hashable, search: Callable[[], T]) -> T | str:
    """What a search finds, or why it gave up. Either is kept with the structure."""

    def tried() -> T | str:
        try:
            return search()
        except Unsuited as reason:
            return str(reason)
        except Exception as error:  # noqa: BLE001  (the solver needs none of this)
            return f"the analysis met {error!r:.80}"

    return structure.memory.get(key, tried)


def _none_closed(equation: Equation, reason: str) -> ClosedFlows:
    return ClosedFlows(reasons=dict.fromkeys(range(1 + equation.noises), reason))


def searched(equation: Equation, use: Use) -> ClosedFlows:
    """What the equation has, whatever its numbers."""
    structure = equation.structure
    fields = _attempt(structure, StratonovichFields, lambda: _fields(structure))
    if isinstance(fields, str):
        return _none_closed(equation, fields)
    trick = _attempt(structure, use, lambda: _trick(structure, fields, use))
    if isinstance(trick, str):
        return _none_closed(equation, trick)
    found = ClosedFlows(trick)
    if use == Use.TRICK and found.has_gamma and equation.in_order is not None:
        return replace(searched(equation.with_noises_in_order(), use), in_order=True)
    if structure.graph.roughness == Roughness.SMOOTH:
        return found
    by_rule = [j for j, flow in enumerate(trick.flows) if flow.by_rule]
    return found.without(by_rule, "its Gauss rule needs smooth coefficients")


def _at_these_numbers(found: ClosedFlows, flows: SdeFlows, maturity: Scalar) -> ClosedFlows:
    """Without the flows that these numbers and boundaries rule out, or that they might.

    Under `jit` a flow that might be right is solved to ten digits, so the value is the same.
    """
    if found.trick is None:
        return found
    domain = flows.domain
    walled = np.array(domain.may_reach)
    if (known := frozen(domain)) is not None:
        walled = np.asarray((np.isfinite(known.bounds) & known.regular).any(axis=0))
    meeting = [j for j, flow in enumerate(found.trick.flows) if walled[list(flow.kinds)].any()]
    kept = found.without(
        meeting, "it meets an end of the domain at which the noise does not die out"
    )
    if found.on_lattice and (any(domain.may_cross) or domain.holds_kinks):
        kept = kept.without([0], "near a boundary the lattice splits the drift otherwise")

    equation = found.equation_for(flows.equation)
    numbers = frozen((SdeFlows(equation, flows.x0, flows.params, domain, found=kept), maturity))
    if numbers is not None:
        wrong = checks.failing(*numbers)
        return kept.without(wrong, "its formula does not agree with its ODE at these numbers")
    if found.on_lattice:
        return kept
    if found.by_rule:
        kept = kept.without([0], "the drift may be too stiff for its Gauss rule")
    return replace(kept, is_exact=found.is_exact or kept.fields != found.fields)


def _why_no_gamma(found: ClosedFlows, flows: SdeFlows, singular: bool) -> str:
    """Why the gamma that was found does not exist at these numbers, if that is known."""
    params = frozen(flows.params)
    if not found.has_gamma or params is None:
        return ""
    if singular and not found.on_lattice:
        return "the correlation is singular"
    if not np.isfinite(found.gamma_at(np, params)).all():
        return "it divides by a parameter, or a function of them, that is zero"
    return ""


def admitted(
    flows: SdeFlows, use: Use, maturity: Scalar, singular: bool, exact: bool
) -> ClosedFlows:
    """What the user has given wins, except on the lattice, which has its own factors."""
    equation = flows.equation
    on_lattice = use == Use.LATTICE

    def marked(found: ClosedFlows) -> ClosedFlows:
        return replace(found, on_lattice=on_lattice, is_exact=exact)

    if not equation.seeks_flows:
        return marked(_none_closed(equation, "gamma=0 asks for the solver"))
    is_fixed = 0 in flows.given_flows or flows.numeric_gamma is not None
    is_users = equation.has("gamma") and use == Use.TRICK and not is_fixed
    is_sought = not equation.has("gamma") and use != Use.PLAIN and not is_fixed
    no_gamma = ""
    if is_users or is_sought:
        found = marked(searched(equation, use))
        if is_sought:
            no_gamma = _why_no_gamma(found, flows, singular)
        if found.trick and not no_gamma:
            kept = _at_these_numbers(found, flows, maturity)
            # Along paths gamma is part of the scheme, which must be the same under `jit`.
            closes_drift = 0 in (kept if on_lattice else found).fields
            if is_users or closes_drift or not found.has_gamma:
                return kept
    found = _at_these_numbers(marked(searched(equation, Use.PLAIN)), flows, maturity)
    if flows.has_gamma and not on_lattice:
        found = found.without([0], "gamma is given as numbers, which cancel no term for certain")
    return replace(found, no_gamma=no_gamma)
