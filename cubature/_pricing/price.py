"""The practitioner's call: discounted, smoothed, refined and extrapolated."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cubature._core import checks
from cubature._core.compilation import staging
from cubature._core.tracing import in_float64, is_traced, replaced
from cubature._core.types import Given
from cubature._methods import execution
from cubature._methods.base import AbstractMethod
from cubature._methods.cluster import Client
from cubature._methods.estimate import Readout
from cubature._methods.problem import Problem
from cubature._models.base import AbstractModel
from cubature._payoffs.custom import AnyPayoff
from cubature._pricing import audit, defaults
from cubature._pricing.expiry import at_expiry
from cubature._pricing.refine import Answer, Goal, Ledger, Refiner
from cubature._pricing.result import Result
from cubature._schemes.base import AbstractScheme

DEFAULT_TOL = 1e-5  # times the spot: a tenth of a basis point


class Vectors(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    stderr: np.ndarray


@dataclass(frozen=True)
class Request:
    """What the user has named. The rest is chosen."""

    tol: float | None = None
    steps: Given | None = None
    scheme: AbstractScheme | None = None
    method: AbstractMethod | None = None
    budget: float = 1.0
    client: Client | None = None

    def pose(
        self, model: AbstractModel, payoff: AnyPayoff, maturity: Given
    ) -> tuple[Problem, float]:
        """The checked problem, and its tolerance."""
        if self.method is not None:
            checks.instance(
                "method", self.method, AbstractMethod, "Recombination() or Sobol(2**16)"
            )
        scheme = (self.method or AbstractMethod)._scheme() if self.scheme is None else self.scheme
        problem = Problem.of(
            model, payoff, maturity, scheme, smooth=True, discounted=True, may_expire=True
        )
        if is_traced(problem) or staging():
            raise TypeError(
                "price and greeks decide from the numbers when to stop, so JAX cannot transform "
                "them. Use greeks for derivatives, or expectation under jax.grad, jit and vmap."
            )
        tol = DEFAULT_TOL * problem.model.size() if self.tol is None else self.tol
        return replaced(problem, specialised=True), float(
            checks.number("tol", tol, checks.POSITIVE)
        )

    def answer(self, problem: Problem, goal: Goal) -> tuple[Answer, int]:
        """The readout's whole vector with its errors, and the paths that it took."""
        budget = float(checks.number("budget", self.budget, checks.POSITIVE))
        ledger, stops = Ledger(budget), problem.stops(resolve=True)
        with execution.on_cluster(self.client):
            if self.method is None:
                answer = defaults.solve(problem, goal, ledger, stops, self.steps, self.scheme)
            else:
                sampled = self.method._refinement(problem, goal.readout, False).gaussian
                if sampled and not problem.claim.located:  # no stderr shows a kink that is missed
                    problem = replaced(problem, smooth=False)
                answer = Refiner(problem, goal, ledger, self.method, False).solve(stops, self.steps)
                answer = audit.against_witness(answer, goal, Ledger(budget), stops)
        return audit.audited(answer, goal, stops), ledger.paths

    def result(
        self, problem: Problem, goal: Goal, describe: Callable[[int], str]
    ) -> tuple[Result, Vectors]:
        """The price, and the readout's whole vector. Warns if any entry misses its tolerance."""
        started, shape = time.perf_counter(), problem.claim.shape
        outputs = int(np.prod(shape))
        if problem.expired:
            exact = np.asarray(at_expiry(problem, goal.readout))
            paid, zero = exact[:outputs].reshape(shape)[()], np.zeros(shape)[()]
            result = Result(paid, zero, zero, True, self.scheme, self.method)
            return result, Vectors(exact, 0 * exact, 0 * exact)
        answer, paths = self.answer(problem, goal)
        limits = goal.allowed(answer.value)
        converged = bool((answer.error <= limits).all())
        if not converged:
            worst = int(np.argmax(answer.error / limits))
            warnings.warn(
                f"not converged: the error of {describe(worst)} is {answer.error[worst]:.2g}, and "
                f"its tolerance {limits[worst]:.2g}. Cause: {answer.obstacle}.",
                UserWarning,
                stacklevel=4,
            )
        value, stderr, error = (a[:outputs] for a in (answer.value, answer.stderr, answer.error))
        if self.steps is None:  # extrapolation may overshoot a bound, within its error
            value = np.clip(value, *audit.bounds(problem))
        order = answer.order[np.argmax(error)]
        result = Result(
            value.reshape(shape)[()],
            stderr.reshape(shape)[()],
            error.reshape(shape)[()],
            converged=converged,
            scheme=self.scheme or answer.run.method._scheme(),
            method=answer.run.method,
            steps=answer.run.grid.steps,
            smooth=answer.refinement.problem.smooth,
            paths=paths,
            seconds=time.perf_counter() - started,
            order=None if np.isnan(order) else float(order),
            levels=answer.estimate.levels,
        )
        return result, Vectors(answer.value, answer.error, answer.stderr)


def price_goal(tol: float) -> Goal:
    return Goal(Readout(), lambda values: np.full(values.shape, tol), tol)


@in_float64
def price(
    model: AbstractModel,
    payoff: AnyPayoff,
    maturity: float,
    *,
    tol: float | None = None,
    steps: Given | None = None,
    scheme: AbstractScheme | None = None,
    method: AbstractMethod | None = None,
    budget: float = 1.0,
    client: Client | None = None,
) -> Result:
    """The discounted price, to an absolute error of `tol` (by default 1e-5 x spot).

    `error` estimates the errors of the steps, of the method and of the tails together. Whatever is
    named is used as named: with `steps` there is no extrapolation, and other step counts only
    measure the error. `budget` scales the work allowed; 1 is about 30 s on two cores.
    If `tol` is not reached, it warns and `converged` is False.
    """
    request = Request(tol, steps, scheme, method, budget, client)
    problem, limit = request.pose(model, payoff, maturity)
    return request.result(problem, price_goal(limit), lambda _: "the price")[0]
