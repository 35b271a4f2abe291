"""Derivatives of the price."""

import warnings
from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from cubature._core.tracing import in_float64
from cubature._core.types import Given
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.derivatives import Derivatives
from cubature._methods.paths.cluster import Client
from cubature._models.public import AbstractModel
from cubature._payoffs.base import AnyPayoff
from cubature._pricing.initial import Initial, law_of
from cubature._pricing.price import PriceCall
from cubature._pricing.wrt import wanted, wrong_derivative
from cubature._problem.problem import Problem
from cubature._refinement.goal import Goal
from cubature._refinement.request import Request
from cubature._results.greeks import Greeks, Name
from cubature._schemes.base import AbstractScheme

# These are measured in spots.
_MONEY = "spot strike shift x0 lower upper rebate lower_rebate upper_rebate".split()
# By the order of a derivative, its absolute and its relative tolerance, in units of the price's.
_ABSOLUTE = 1, 1, 10
_RELATIVE = 0, 3, 6


def goal(readout: Derivatives, tol: float, problem: Problem) -> Goal:
    layout = readout.layout(problem)
    size = problem.model.facts().size()
    initial = problem.model.parameters.roles.initial
    # A start is measured in spots too, unless it is an interest rate.
    money = _MONEY if initial[0] == "r0" else [*_MONEY, initial[0]]
    sizes = [prod(shape) for shape in layout.values()]
    units = [size ** sum(name in money for name in key) for key in layout]
    absolute = np.repeat([tol * _ABSOLUTE[len(key)] for key in layout] / np.array(units), sizes)
    relative = np.repeat([_RELATIVE[len(key)] * tol / size for key in layout], sizes)

    def allowed(values: np.ndarray) -> np.ndarray:
        small = np.clip(15 * relative * np.abs(values), absolute / 10, absolute)
        return np.maximum(np.where(relative > 0, small, absolute), relative * np.abs(values))

    return Goal(readout, allowed, tol, size)


@in_float64
def greeks(
    model: AbstractModel,
    payoff: AnyPayoff,
    maturity: Given,
    *,
    wrt: Name | Sequence[Name] | None = None,
    tol: float | None = None,
    steps: Given | None = None,
    scheme: AbstractScheme | None = None,
    method: AbstractMethod | None = None,
    budget: float = 1.0,
    client: Client | None = None,
    starts: Given | None = None,
    initial: Initial = None,
) -> Greeks:
    """Derivatives of `price` by autodiff, refined and extrapolated like it.

    `wrt` lists names of parameters, "maturity" and "strike", and pairs of them for second
    derivatives; by default, every first derivative and gamma. With r = tol / spot, a first
    derivative is refined to r in units of the spot, or to 3 r relative if that is more; a second
    to 10 r, or 6 r relative. Small ones are refined up to ten times further.
    """
    law = law_of(initial, model)
    request = Request(tol, steps, scheme, method, budget, Context(client), initial=law)
    return differentiated(request, model, payoff, maturity, wrt, starts)


def differentiated(
    request: Request,
    model: AbstractModel,
    payoff: AnyPayoff,
    maturity: Given,
    wrt: Name | Sequence[Name] | None,
    starts: Given | None = None,
) -> Greeks:
    call = PriceCall(request, model, payoff, maturity, starts)
    readout, left_out = wanted(call.last, wrt, request, expires=call.times[0] == 0)
    for key, why in left_out.items():
        if len(key) == 1:
            raise wrong_derivative(key, why)
        warnings.warn(f"gamma is left out: {why}", UserWarning, stacklevel=4)
    result, entries = call.result(partial(goal, readout, call.tol))
    return Greeks(
        {key: entry.value for key, entry in entries.items()},
        {key: entry.stderr for key, entry in entries.items()},
        call.last.model.parameters.roles,
        result,
        error={key: entry.error for key, entry in entries.items()},
        missed={key: entry.error > entry.allowed for key, entry in entries.items()},
        left_out=left_out,
    )
