"""The derivatives of exactly what `expectation` returns."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cubature._core import checks
from cubature._core.tracing import in_float64
from cubature._core.types import Given
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate
from cubature._methods.integration import decided_at_start, integrate, reported
from cubature._methods.paths.cluster import Client
from cubature._methods.tree import Tree
from cubature._models.public import AbstractModel
from cubature._payoffs.base import AnyPayoff
from cubature._pricing.expectation import expired, on_named_grid
from cubature._pricing.initial import Initial, law_of
from cubature._pricing.wrt import wanted
from cubature._problem.posing import pose
from cubature._problem.problem import has_expired
from cubature._refinement.request import Request
from cubature._results.greeks import Greeks, Name
from cubature._results.result import Result
from cubature._schemes.base import AbstractScheme


@in_float64
def derivatives(
    model: AbstractModel,
    payoff: AnyPayoff,
    maturity: Given,
    *,
    steps: Given,
    scheme: AbstractScheme | None = None,
    method: AbstractMethod = Tree(),
    smooth: bool = False,
    wrt: Name | Sequence[Name] | None = None,
    client: Client | None = None,
    initial: Initial = None,
) -> Greeks:
    """The derivatives of `expectation`, with the same arguments: undiscounted, from that one run.

    `wrt` is as in `greeks`: by default every first derivative, and gamma. Without `smooth`, a kink
    of the payoff hides the second derivatives and a jump the first. The default leaves those out,
    and asking for one is refused. `stderr` takes the same keys. There is no `error`; `greeks` with
    the same `steps` gives the distance from the limit.
    """
    started = time.perf_counter()
    checks.instance("method", method, AbstractMethod, "Tree() or Sobol(2**16)")
    scheme = method._scheme() if scheme is None else scheme
    law = law_of(initial, model)
    problem = pose(model, payoff, maturity, scheme, smooth, False, may_expire=True, initial=law)
    result = Result(None, None, scheme=scheme, method=method)
    with Context(client).entered(problem) as context:
        context.require_numbers("derivatives", "Transform expectation instead.")
        expires = has_expired(problem)
        # At a maturity of zero there is no last step, and the payoff's kink is met or it is not.
        seen = replace(problem, smooth=True) if expires else problem
        request = Request(scheme=scheme, method=method, context=context)
        readout, left_out = wanted(seen, wrt, request, expires)
        if expires:
            values = np.asarray(expired(problem, method, readout))
            estimate = Estimate(values, np.zeros(len(values)), paths=0)
        else:
            problem = method._with_flows(problem)
            grid, estimate = on_named_grid(
                problem, steps, lambda grid: integrate(method, problem, grid, readout, context)
            )
            estimate = decided_at_start(problem, readout, estimate)
            result = replace(
                result,
                steps=grid.steps,
                smooth=problem.smooth,
                paths=estimate.paths,
                levels=estimate.levels,
                **reported(problem, method, estimate),
            )
    by_key = readout.split(problem, np.asarray(estimate.value))
    stderr = readout.split(problem, np.asarray(estimate.stderr))
    seconds = time.perf_counter() - started
    result = replace(result, value=by_key[()], stderr=stderr[()], seconds=seconds)
    return Greeks(by_key, stderr, problem.model.parameters.roles, result, left_out=left_out)
