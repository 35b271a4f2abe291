"""The forwards and discount factors that implied volatilities refer to."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from cubature._core.tracing import in_float64
from cubature._methods.estimate import Readout
from cubature._models.public import AbstractModel
from cubature._payoffs.built_in import Call, ZeroCouponBond
from cubature._problem.problem import Problem, started_at
from cubature._results.quotes import Market
from cubature._results.result import Result


def _spot(x: Array) -> Array:
    return x[0]


@in_float64
def by_formula(problem: Problem, maturity: np.ndarray, starts: np.ndarray | None) -> Market:
    def forwards(problem: Problem) -> np.ndarray:
        means = (problem.model.facts().means(t) for t in maturity.ravel())
        return np.reshape([each.high[0] for each in means if each], maturity.shape)

    several = (
        None if starts is None else np.array([forwards(started_at(problem, x)) for x in starts])
    )
    discount = np.reshape([problem.discount(t) for t in maturity.ravel()], maturity.shape)
    return Market(forwards(problem) if several is None else several, discount, 0 * discount)


@in_float64
def by_prices(
    price: Callable[..., Result],
    model: AbstractModel,
    problem: Problem,
    maturity: np.ndarray,
    starts: np.ndarray | None,
    tol: float,
    readout: Readout,
) -> Market:
    """Where no formula gives the forward, it is a price too.

    A spot that cannot be negative is a call struck at zero, whose programs are compiled already.
    """
    facts = problem.model.facts()
    leading = (() if starts is None else starts.shape[:1]) + maturity.shape
    is_positive = facts.ends(len(problem.model.names)).bounds[0, 0] >= 0
    if is_positive and getattr(problem.claim, "kind", "") == "call":
        found = price(model, Call(np.zeros(problem.claim.shape)), maturity, starts, tol, readout)
    else:
        found = price(model, _spot, maturity, starts, tol, Readout())
    asset, error = (np.reshape(a, (*leading, -1))[..., 0] for a in (found.value, found.error))
    if not problem.nature.has_term:
        discount = np.vectorize(problem.discount)(maturity)
        return Market(asset / discount, discount, error)
    bond = price(model, ZeroCouponBond(), maturity, starts, tol / facts.size(), Readout())
    return Market(asset / bond.value, bond.value, error + facts.size() * bond.error)
