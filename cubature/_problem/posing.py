"""From a user's model, payoff and maturity to a checked problem."""

from collections.abc import Sequence

import numpy as np

from cubature._core import checks, tracing
from cubature._core.compilation import staging
from cubature._core.types import Given, Scalar
from cubature._graph.expression import Roughness
from cubature._models.base import Model
from cubature._models.public import AbstractModel
from cubature._models.sde.model import SdeModel
from cubature._models.sde.subclassed import as_model
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._payoffs.custom import as_claim
from cubature._problem.averaging import Averaging, Keeping
from cubature._problem.discounting import Discounting, NoDiscounting
from cubature._problem.grid import Schedule
from cubature._problem.initial import InitialLaw
from cubature._problem.operation import Linearity, Operation, Operations, Wrapper
from cubature._problem.problem import Problem
from cubature._schemes.base import AbstractScheme
from cubature._schemes.fitted import FittedScheme


def _require_compatible(wrappers: Sequence[Wrapper], claim: Claim) -> None:
    """A path that ends early has no average, and a bond is no payoff that could be exercised."""
    for wrapper in wrappers:
        if (wrapper._stops and claim.average.size) or (wrapper._lapses and claim.is_bond):
            raise ValueError(
                f"{type(wrapper).__name__}'s payoff is {wrapper.payoff!r}; pass a payoff of the "
                "state alone."
            )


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
    _require_compatible(wrappers, claim)

    each: list[Operation] = []
    for wrapper in wrappers:
        operation = wrapper._operation(model, claim)
        if operation is not None:
            each.append(operation)
    if claim.average.by_date:
        each.append(Keeping({}, Schedule("dates", claim.average.fixings or 0)))
    elif claim.average.size:
        each.append(Averaging({}, Schedule("fixings", claim.average.fixings or 0)))
    if any(wrapper._ignores_rate() for wrapper in wrappers):
        each.append(NoDiscounting({}, to_start=False, random=False))
    else:
        each.append(Discounting.of(model, claim, discounted))

    date_count = Operations(tuple(each)).nature.dates.count
    spacing = np.float64(1 / date_count if date_count else 0)
    return claim, Operations(tuple(each), spacing)


def _from_law(model: Model, law: InitialLaw, maturity: Scalar) -> tuple[Model, InitialLaw]:
    """The model starts from a typical point, as seen from which an undeclared domain is found."""
    names = model.names
    if law.size != len(names):
        raise ValueError(
            f"initial has {law.size} coordinates, and the state has {len(names)}. Give a law or a "
            f"number for each of {', '.join(names):.200}, or points with a column for each."
        )
    if tracing.is_traced((model, maturity)) or staging():
        raise TypeError(
            "initial cannot run under jax.grad, jit or vmap. Use derivatives or greeks."
        )
    if not (isinstance(model, SdeModel) and model.equation.bounds is None):
        law.within(model.facts().ends(len(names)).bounds, names)
    model = model.started(law.typical(), maturity)
    return model, law.within(model.facts().ends(len(names)).bounds, names)


def pose(
    model: AbstractModel,
    payoff: AnyPayoff | Claim,
    maturity: Given,
    scheme: AbstractScheme,
    smooth: bool,
    discounted: bool,
    may_expire: bool = False,
    initial: InitialLaw | None = None,
) -> Problem:
    """With `may_expire`, the caller handles a maturity of zero, which no method can."""
    # The caller could not tell whether a traced maturity is zero.
    may_be_zero = may_expire and not tracing.is_traced(maturity)
    allowed = checks.NON_NEGATIVE if may_be_zero else checks.POSITIVE
    maturity = checks.number("maturity", maturity, allowed)
    equation = as_model(model, maturity)
    if initial is not None:
        equation, initial = _from_law(equation, initial, maturity)
    claim, operations = unwrapped(payoff, equation, discounted)
    nature = operations.nature
    traits = equation.traits()
    if traits.mean_field and (nature.linearity == Linearity.NONLINEAR or claim.is_bond):
        raise ValueError(
            f"payoff is {payoff!r:.200}, but a mean field takes no driver, no early exercise and "
            "no bond. Pass a payoff of the state or of its averages."
        )
    if nature.dates.listed:
        # This refuses a date after the maturity.
        nature.dates.fractions(maturity)
    is_rough = nature.walls is not None or claim.kinks.roughness < Roughness.SMOOTH
    smooth = checks.flag("smooth", smooth) and is_rough and not nature.only_paths
    fitted = FittedScheme.of(scheme, equation, traits)
    return Problem(equation, claim, operations, maturity, fitted, smooth, initial=initial)
