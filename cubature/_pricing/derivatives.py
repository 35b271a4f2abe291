"""The derivatives of exactly what `expectation` returns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cubature._core.tracing import in_float64
from cubature._core.types import Given
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.integration import decided_at_start
from cubature._methods.paths.cluster import Client
from cubature._methods.tree import Tree
from cubature._models.public import AbstractModel
from cubature._payoffs.base import AnyPayoff
from cubature._pricing.expectation import NamedCall
from cubature._pricing.initial import Initial
from cubature._pricing.wrt import wanted
from cubature._refinement.request import Request
from cubature._results.greeks import Greeks, Name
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
    call = NamedCall(model, payoff, maturity, scheme, method, smooth, initial)
    with Context(client).entered(call.problem) as context:
        context.require_numbers("derivatives", "Transform expectation instead.")
        # At a maturity of zero there is no last step, and the payoff's kink is met or it is not.
        seen = replace(call.problem, smooth=True) if call.expires else call.problem
        request = Request(scheme=call.scheme, method=method, context=context)
        readout, left_out = wanted(seen, wrt, request, call.expires)
        problem, estimate, account = call.run(steps, readout, context)
        if not call.expires:
            estimate = decided_at_start(problem, readout, estimate)
    by_key = readout.split(problem, np.asarray(estimate.value))
    stderr = readout.split(problem, np.asarray(estimate.stderr))
    result = call.result(account, by_key[()], stderr[()])
    return Greeks(by_key, stderr, problem.model.parameters.roles, result, left_out=left_out)
