"""From a user's model, payoff and maturity to a checked problem."""

import numpy as np

from cubature._core import checks, tracing
from cubature._core.types import Given
from cubature._graph.expression import Roughness
from cubature._models.base import Model
from cubature._models.public import AbstractModel
from cubature._models.sde.subclassed import as_model
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._payoffs.custom import as_claim
from cubature._problem.averaging import Averaging
from cubature._problem.dates import Schedule
from cubature._problem.discounting import Discounting, NoDiscounting
from cubature._problem.operation import Linearity, Operations
from cubature._problem.problem import Problem
from cubature._problem.wrapper import Wrapper, require_compatible
from cubature._schemes.base import AbstractScheme
from cubature._schemes.fitted import FittedScheme


def unwrapped(
    payoff: AnyPayoff | Claim, model: Model, discounted: bool
) -> tuple[Claim, Operations]:
    """The innermost payoff, and an operation for each layer around it."""
    wrappers = []
    while isinstance(payoff, Wrapper):
        wrappers.append(payoff)
        payoff = payoff.payoff
    lapses = any(wrapper._lapses for wrapper in wrappers)
    claim = payoff if isinstance(payoff, Claim) else as_claim(payoff, model, lapses)
    require_compatible(wrappers, claim)
    each = [found for w in wrappers if (found := w._operation(model, claim)) is not None]
    if claim.average.size:
        each.append(Averaging({}, Schedule("fixings", claim.average.fixings or 0)))
    if any(wrapper._ignores_rate() for wrapper in wrappers):
        each.append(NoDiscounting({}, to_start=False, random=False))
    else:
        each.append(Discounting.of(model, claim, discounted))
    dates = Operations(tuple(each)).nature.dates.count
    return claim, Operations(tuple(each), np.float64(1 / dates if dates else 0))


def pose(
    model: AbstractModel,
    payoff: AnyPayoff | Claim,
    maturity: Given,
    scheme: AbstractScheme,
    smooth: bool,
    discounted: bool,
    may_expire: bool = False,
) -> Problem:
    """With `may_expire`, the caller handles a maturity of zero, which no method can."""
    known = may_expire and not tracing.is_traced(maturity)
    maturity = checks.number(
        "maturity", maturity, checks.NON_NEGATIVE if known else checks.POSITIVE
    )
    equation = as_model(model, maturity)
    claim, operations = unwrapped(payoff, equation, discounted)
    nature = operations.nature
    if equation.traits().mean_field and (nature.linearity == Linearity.NONLINEAR or claim.is_bond):
        raise ValueError(
            f"payoff is {payoff!r:.200}, but a mean field takes no driver, no early exercise and "
            "no bond. Pass a payoff of the state or of its averages."
        )
    if nature.dates.listed:
        nature.dates.fractions(maturity)  # which checks them
    rough = bool(nature.walls) or claim.kinks.roughness < Roughness.SMOOTH
    smooth, fitted = (
        checks.flag("smooth", smooth),
        FittedScheme.of(scheme, equation, equation.traits()),
    )
    return Problem(equation, claim, operations, maturity, fitted, smooth and rough)
