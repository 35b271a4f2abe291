"""The call `flows`."""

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
from cubature._models.sde.analysis import Analysis, searched
from cubature._models.sde.model import SdeModel
from cubature._models.sde.public import SDE
from cubature._models.sde.subclassed import as_model
from cubature._results.flows import FoundFlows
from cubature._symbolic.expressions import canonical

if TYPE_CHECKING:
    from cubature._drift_trick.display import Display


def _as_equation(model: AbstractModel, maturity: Given) -> SdeModel:
    """A built-in model's code has guards at its boundaries, so its plain equation is read."""
    found = as_model(model, maturity)  # type: ignore[arg-type]
    if not isinstance(found, SdeModel):
        assert isinstance(model, BuiltInModel)
        written = SDE.from_text(**model._as_text())._model()
        found = replaced(written, equation=written.equation.with_noises_in_order())
    return found.during(0.0, 0.0)


def _variables(model: SdeModel) -> dict[Variable, str]:
    states = [canonical(name).replace("[", "").replace("]", "") for name in model.names]
    taken = {*states, *map(canonical, model.wiring.leaves)}
    free = (
        name for name in ("s", "u", "w", "tau", "xi", "zeta", "s_1", "s_2") if name not in taken
    )
    times: dict[Variable, str] = dict(zip((LENGTH, "u", "v"), free, strict=False))
    return {**dict(enumerate(states)), TIME: "t", **times}


def _note(found: Analysis, j: int, display: "Display") -> str:
    if j in found.equation.flows:
        return "Its flow was given."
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
    equation = _as_equation(model, checks.number("maturity", maturity, checks.POSITIVE))
    try:
        return _shown(model, equation, maturity)
    except RecursionError:
        raise ValueError(
            "the model's coefficients nest too deeply to be shown as formulas. All other calls "
            "take it as it is."
        ) from None


def _shown(model: AbstractModel, equation: SdeModel, maturity: float) -> FoundFlows:
    import sympy as sp

    from cubature._drift_trick.display import Display, tidied

    if equation.traits().mean_field:
        raise ValueError("the model is a mean field, whose flows are all solved numerically.")
    found = equation.analysed(Use.TRICK, maturity)
    if (given := equation.equation).unanalysed:
        found = searched(given, Use.PLAIN)._replace(reasons=found.reasons)
    if found.trick is None:
        raise ValueError(f"the flows of this model are solved numerically, as {found.reasons[0]}.")
    names = [*map(canonical, equation.wiring.leaves)]
    display = Display(_variables(equation), names, jax.device_get(jax.tree.leaves(equation.params)))
    states = [tidied(display.symbols[i]) for i in range(len(equation.names))]
    time = tidied(display.symbols[LENGTH])
    numbers = replaced(equation, equation=found.applied(on_lattice=False)).flows()
    gamma = np.asarray(numbers.gamma()).ravel()
    trick = found.trick
    if not found.has_gamma and gamma.any():  # it was given in numbers
        trick = trick.plain.with_gamma([*map(lifted, gamma)])

    def matrix(columns: list[list[sp.Expr]]) -> sp.Matrix:
        return sp.Matrix(columns).T.applyfunc(tidied)

    unknown = [sp.Function(x.name)(time) for x in states]
    every = range(len(trick.fields))
    own = found.equation.flows
    ends = [
        [*map(display, trick.flows[j].ends or ())]
        if j in found.closed and j not in own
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
        tuple(_note(found, j, display) for j in every),
        tuple(states),
        time,
        matrix([drift]),
        [tidied(display(entry)) for entry in trick.gamma],
        remark,
    )
