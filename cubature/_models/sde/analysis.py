"""Find an equation's gamma and closed flows, and decide which of them its numbers allow.

The search depends on the equation alone, and runs once. Whatever goes wrong in it, the fields are
then solved numerically, as are those that fail the check against their ODE.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from cubature._core.tracing import frozen
from cubature._core.types import PyTree, Scalar
from cubature._drift_trick.gamma import StratonovichFields, Trick
from cubature._graph.entries import MOST_ENTRIES, apart
from cubature._graph.expression import ZERO, Roughness, Unsuited
from cubature._models.base import Use
from cubature._models.sde import flow_checks
from cubature._models.sde.closed import ClosedForms
from cubature._models.sde.equation import Equation
from cubature._models.sde.flows import SdeFlows
from cubature._models.sde.structure import Structure

T = TypeVar("T")

# The flows of a diffusion with more entries take longer to compile than the solver.
_LARGEST_DIFFUSION = 144


class Analysis(NamedTuple):
    """`equation` has the Brownian motions that the `trick` refers to."""

    equation: Equation
    trick: Trick | None
    reasons: dict[int, str]  # why a field that has a closed form goes without it, or all do
    no_gamma: str = ""  # why the gamma that was found does not exist at these numbers

    @property
    def closed(self) -> list[int]:
        flows = self.trick.flows if self.trick else []
        return [j for j, flow in enumerate(flows) if flow.ends and j not in self.reasons]

    @property
    def has_gamma(self) -> bool:
        return bool(self.trick and any(entry.number != 0 for entry in self.trick.gamma))

    def without(self, fields: Iterable[int], reason: str) -> "Analysis":
        return self._replace(reasons=dict.fromkeys(fields, reason) | self.reasons)

    def applied(self, on_lattice: bool) -> Equation:
        return replace(self.equation, forms=self.forms(on_lattice))

    def forms(self, on_lattice: bool) -> ClosedForms:
        if self.trick is None:
            return ClosedForms(on_lattice=on_lattice)
        ends = {j: self.trick.flows[j].ends or [] for j in self.closed}
        gamma = self.trick.gamma if self.has_gamma else None
        return ClosedForms(
            (self.has_gamma, *ends), gamma, ends, on_lattice, self.trick.flows[0].by_rule
        )


def _entries(structure: Structure, *names: str) -> list[np.ndarray]:
    """Flows are differentiated, so a function with a rule of its own stays as it is."""
    return apart([structure.read(name, opens_rules=False) for name in names], most=MOST_ENTRIES)


def _fields(equation: Equation) -> StratonovichFields:
    structure = equation.structure
    if structure.size * structure.noises > _LARGEST_DIFFUSION:
        raise Unsuited(f"the diffusion has over {_LARGEST_DIFFUSION} entries")
    drift, diffusion = _entries(structure, "drift", "diffusion")
    return StratonovichFields(
        list(drift), [list(column) for column in diffusion.T], equation.is_ito
    )


def _trick(equation: Equation, fields: StratonovichFields, use: Use) -> Trick:
    if use == Use.TRICK and equation.gamma is not None:
        return fields.with_gamma(list(_entries(equation.structure, "gamma")[0]))
    if use == Use.PLAIN:
        return fields.with_gamma([ZERO] * equation.noises)
    return fields.best(gentle=use == Use.LATTICE)


def _attempt(equation: Equation, key: Hashable, search: Callable[[], T]) -> T | str:
    """What a search finds, or why it gave up. Either is kept with the equation's structure."""

    def tried() -> T | str:
        try:
            return search()
        except Unsuited as reason:
            return str(reason)
        except Exception as error:  # noqa: BLE001  (the solver needs none of this)
            return f"the analysis met {error!r:.80}"

    return equation.structure.memory.get(key, tried)


def searched(equation: Equation, use: Use) -> Analysis:
    every = range(1 + equation.noises)
    fields = _attempt(equation, StratonovichFields, lambda: _fields(equation))
    trick: Trick | StratonovichFields | str = fields
    if not isinstance(fields, str):
        trick = _attempt(equation, use, lambda: _trick(equation, fields, use))
    if not isinstance(trick, Trick):
        return Analysis(equation, None, dict.fromkeys(every, str(trick)))
    found = Analysis(equation, trick, {})
    if use == Use.TRICK and found.has_gamma and equation.in_order is not None:
        return searched(equation.with_noises_in_order(), use)
    rough = equation.structure.graph.roughness < Roughness.SMOOTH
    ruled = [j for j in every if rough and trick.flows[j].by_rule]
    return found.without(ruled, "its Gauss rule needs smooth coefficients")


def _admitted(found: Analysis, flows: SdeFlows, maturity: Scalar, on_lattice: bool) -> Analysis:
    """Without the flows that these numbers and boundaries rule out."""
    domain = flows.domain
    if found.trick is None:
        return found
    walled = np.array(domain.may_reach)
    if (known := frozen(domain)) is not None:
        walled = np.asarray((np.isfinite(known.bounds) & known.regular).any(axis=0))
    found = found.without(
        (j for j, flow in enumerate(found.trick.flows) if walled[list(flow.kinds)].any()),
        "it meets an end of the domain at which the noise does not die out",
    )
    if on_lattice and (any(domain.may_cross) or domain.holds_kinks):
        found = found.without([0], "near a boundary the lattice splits the drift otherwise")
    numbers: PyTree = frozen((flows.x0, flows.params, maturity))
    if numbers is None or known is None:
        return found
    wrong = flow_checks.failing(found.equation, found.forms(on_lattice), known, *numbers)
    return found.without(wrong, "its formula does not agree with its ODE at these numbers")


def _why_no_gamma(found: Analysis, flows: SdeFlows, on_lattice: bool, singular: bool) -> str:
    """Why the gamma that was found does not exist at these numbers, if that is known."""
    params = frozen(flows.params)
    if not found.has_gamma or params is None:
        return ""
    if singular and not on_lattice:
        return "the correlation is singular"
    if not np.isfinite(found.forms(on_lattice).gamma_at(np, params)).all():
        return "it divides by a parameter, or a function of them, that is zero"
    return ""


def analysed(flows: SdeFlows, use: Use, maturity: Scalar, singular: bool) -> Analysis:
    """What the user has given wins, except on the lattice, which has its own factors."""
    equation = flows.equation
    if equation.unanalysed:
        reasons = dict.fromkeys(range(1 + equation.noises), "gamma=0 asks for the solver")
        return Analysis(equation, None, reasons)
    on_lattice = use == Use.LATTICE
    is_fixed = 0 in equation.flows or flows.given_gamma is not None
    is_users = equation.gamma is not None and use == Use.TRICK and not is_fixed
    is_sought = equation.gamma is None and use != Use.PLAIN and not is_fixed
    no_gamma = ""
    if is_users or is_sought:
        found = searched(equation, use)
        if is_sought:
            no_gamma = _why_no_gamma(found, flows, on_lattice, singular)
        if found.trick and not no_gamma:
            found = _admitted(found, flows, maturity, on_lattice)
            if is_users or 0 in found.closed or not found.has_gamma:
                return found
    found = _admitted(searched(equation, Use.PLAIN), flows, maturity, on_lattice)
    if flows.has_gamma and not on_lattice:
        found = found.without([0], "gamma is given as numbers, which cancel no term for certain")
    return found._replace(no_gamma=no_gamma)
