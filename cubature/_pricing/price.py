"""The practitioner's call: discounted, smoothed, refined and extrapolated."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from cubature._core import checks
from cubature._core.tracing import in_float64, is_traced
from cubature._methods import execution
from cubature._methods.base import Method, Probe
from cubature._methods.problem import Problem
from cubature._models.base import Model
from cubature._pricing.refine import Answer, Refiner
from cubature._pricing.result import Result
from cubature._schemes.base import Scheme
from cubature._schemes.splitting import NinomiyaVictoir
from trees._compile import staging

DEFAULT_TOL = 1e-5  # times the spot


def posed(
    model: Any, payoff: Any, maturity: Any, tol: Any, scheme: Any, method: Any
) -> tuple[Problem, float]:
    """The checked problem, and its tolerance."""
    if method is not None:
        checks.instance("method", method, Method, "Recombination() or Sobol(2**16)")
    scheme = NinomiyaVictoir() if scheme is None else scheme
    problem = Problem.of(model, payoff, maturity, scheme, smooth=True, discounted=True)
    if is_traced(problem) or staging():
        raise TypeError(
            "price and greeks decide from the numbers when to stop, so JAX cannot transform them. "
            "Use greeks for derivatives, or expectation under jax.grad, jit and vmap."
        )
    tol = DEFAULT_TOL * problem.model.size() if tol is None else tol
    return problem, float(checks.number("tol", tol, checks.POSITIVE))


def refined(
    problem: Problem,
    probe: Probe,
    allowed: Callable[[np.ndarray], np.ndarray],
    describe: Callable[[int], str],
    tol: float,
    steps: Any,
    method: Method | None,
    budget: float,
    client: Any,
) -> tuple[Result, Answer]:
    """The price, and the probe's whole vector. Warns if any entry misses its tolerance."""
    started, shape = time.perf_counter(), problem.claim.shape
    refiner = Refiner(
        problem, probe, allowed, tol, float(checks.number("budget", budget, checks.POSITIVE))
    )
    with execution.on_cluster(client):
        answer = refiner.solve(steps, method)
    converged = bool((answer.error <= allowed(answer.value)).all())
    if not converged:
        limits = allowed(answer.value)
        worst = int(np.argmax(answer.error / limits))
        warnings.warn(
            f"not converged: the error of {describe(worst)} is {answer.error[worst]:.2g}, and its "
            f"tolerance {limits[worst]:.2g}. Cause: {answer.obstacle}.",
            UserWarning,
            stacklevel=4,
        )
    value, stderr, error = (
        a[: int(np.prod(shape))].reshape(shape)[()]
        for a in (answer.value, answer.stderr, answer.error)
    )
    order = answer.order[np.argmax(error)]
    result = Result(
        np.maximum(value, 0.0)
        if problem.claim.non_negative
        else value,  # extrapolation may overshoot
        stderr,
        error,
        converged,
        problem.scheme,
        answer.method,
        answer.steps,
        refiner.problem.smooth,
        sum(run.paths for run in refiner.runs.values()),
        time.perf_counter() - started,
        None if np.isnan(order) else float(order),
        answer.levels,
    )
    return result, answer


@in_float64
def price(
    model: Model,
    payoff: Any,
    maturity: float,
    *,
    tol: float | None = None,
    steps: Any = None,
    scheme: Scheme | None = None,
    method: Method | None = None,
    budget: float = 1.0,
    client: Any = None,
) -> Result:
    """The discounted price, to an absolute error of `tol` (by default 1e-5 x spot).

    `error` estimates discretisation, recombination and sampling errors together. Whatever is
    named is used as named: with `steps` there is no extrapolation, and other step counts only
    measure the error. `budget` scales the work allowed; 1 is about 30 s on two cores.
    If `tol` is not reached, it warns and `converged` is False.
    """
    problem, limit = posed(model, payoff, maturity, tol, scheme, method)
    return refined(
        problem,
        Probe(),
        lambda v: np.full(v.shape, limit),
        lambda _: "the price",
        limit,
        steps,
        method,
        budget,
        client,
    )[0]
