"""The call `flows`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from cubature._core import checks
from cubature._core.tracing import in_float64, replaced
from cubature._core.types import Given
from cubature._drift_trick.solutions import LENGTH
from cubature._graph.expression import TIME, Variable, lifted
from cubature._models.base import Use
from cubature._models.public import AbstractModel, BuiltInModel
from cubature._models.sde.flows.closed import ClosedFlows
from cubature._models.sde.flows.search import searched
from cubature._models.sde.model import SdeModel
from cubature._models.sde.public import SDE
from cubature._models.sde.subclassed import as_model
from cubature._results.flows import FoundFlows
from cubature._text.expressions import canonical

if TYPE_CHECKING:
    from cubature._drift_trick.display import Display


def _as_typed_in(model: AbstractModel, maturity: Given) -> SdeModel:
    """A built-in model's code has guards at its boundaries, so its plain equation is read."""
    found = as_model(model, maturity)  # type: ignore[arg-type]
    if not isinstance(found, SdeModel):
        assert isinstance(model, BuiltInModel)
        written = SDE.from_text(**model._as_text())._model()
        found = replaced(written, equation=written.equation.with_noises_in_order())
    return found.during(0.0, 0.0)


def _variables(model: SdeModel) -> dict[Variable, str]:
    states = [canonical(name).replace("[", "").replace("]", "") for name in model.names]
    taken = {*states, *map(canonical, model.equation.leaves)}
    free = (
        name for name in ("s", "u", "w", "tau", "xi", "zeta", "s_1", "s_2") if name not in taken
    )
    times: dict[Variable, str] = dict(zip((LENGTH, "u", "v"), free, strict=False))
    return {**dict(enumerate(states)), TIME: "t", **times}


def _note(found: ClosedFlows, j: int, display: "Display") -> str:
    flow = found.trick.flows[j] if found.trick else None
    if flow and flow.obstacle:
        i, term, why = flow.obstacle
        what = f"The term {display(term)} of {display.symbols[i]} stands in the way: {why}"
        return f"Solved numerically. {what}."
    if j in found.reasons or not flow:
        return f"Solved numerically, as {found.reasons[j]}."
    kinds = [f"that of {display.symbols[i]} is {kind}" for i, kind in flow.kinds.items()]
    how = f"Of its equations, {', '.join(kinds)}." if kinds else "It vanishes."
    if flow.by_rule:
        how += " A Gauss rule takes the integral."
    return f"In closed form. {how}"


@in_float64
def flows(model: AbstractModel, maturity: float = 1.0) -> FoundFlows:
    """What the drift trick makes of a model: gamma, the fields and their flows.

    These are what `NinomiyaVictoir()` steps with until `maturity`. Term structures are read at
    time 0. A constant that is too long to be read as a formula is given by its value.
    """
    typed = _as_typed_in(model, checks.number("maturity", maturity, checks.POSITIVE))
    try:
        return _shown(model, typed, maturity)
    except RecursionError:
        raise ValueError(
            "the model's coefficients nest too deeply to be shown as formulas. All other calls "
            "take it as it is."
        ) from None


def _shown(model: AbstractModel, typed: SdeModel, maturity: float) -> FoundFlows:
    import sympy as sp

    from cubature._drift_trick.display import Display, tidied

    if typed.traits().mean_field:
        raise ValueError("the model is a mean field, whose flows are all solved numerically.")
    found = typed.closed_flows(Use.TRICK, maturity)
    if not typed.equation.seeks_flows:
        found = replace(searched(typed.equation, Use.PLAIN), reasons=found.reasons)
    if found.trick is None:
        raise ValueError(f"the flows of this model are solved numerically, as {found.reasons[0]}.")
    names = [*map(canonical, typed.equation.leaves)]
    display = Display(_variables(typed), names, jax.device_get(jax.tree.leaves(typed.params)))
    states = [tidied(display.symbols[i]) for i in range(len(typed.names))]
    time = tidied(display.symbols[LENGTH])
    numbers = replaced(typed, closed=found).flows()
    gamma = np.asarray(numbers.gamma()).ravel()
    trick = found.trick
    # Gamma may have been given in numbers.
    if not found.has_gamma and gamma.any():
        trick = trick.plain.with_gamma([*map(lifted, gamma)])

    def matrix(columns: list[list[sp.Expr]]) -> sp.Matrix:
        return sp.Matrix(columns).T.applyfunc(tidied)

    unknown = [sp.Function(x.name)(time) for x in states]
    every = range(len(trick.fields))
    own = numbers.given_flows
    ends = [
        [*map(display, trick.flows[j].ends or ())]
        if j in found.fields and j not in own
        else unknown
        for j in every
    ]
    drift, *fields = (
        [sum((display(term.value) for term in terms), sp.S.Zero) for terms in field]
        for field in (trick.plain.drift, *trick.fields)
    )
    closed = np.array([j in numbers.closed for j in every])
    remark = ""
    if found.no_gamma:
        remark = f"The drift trick's gamma does not exist here, as {found.no_gamma}."
        if isinstance(model, BuiltInModel) and not model._model().traits().mode:
            remark += (
                " Typed in, it would be solved as below; built in, it takes the trick's limit."
            )
            closed[:] = True
    return FoundFlows(
        gamma,
        closed,
        matrix(fields),
        matrix(ends),
        tuple("Its flow was given." if j in own else _note(found, j, display) for j in every),
        tuple(states),
        time,
        matrix([drift]),
        [tidied(display(entry)) for entry in trick.gamma],
        remark,
    )
