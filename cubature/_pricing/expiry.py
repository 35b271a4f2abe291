"""A maturity of zero: the payoff at the start."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.tracing import concrete
from cubature._methods.estimate import Readout
from cubature._methods.problem import Problem
from cubature._models.charts import column
from cubature._pricing.guards import BAD_PAYOFF, NotFinite


def _paid(problem: Problem) -> Array:
    x = column(problem.model.start())
    return problem.claim.value(x, problem.claim.integrand(x))[:, 0]


def at_expiry(problem: Problem, readout: Readout) -> Array:
    x = column(problem.model.start())
    if readout.differentiates and np.any(
        problem.claim.smooth_gaps(x, problem.claim.integrand(x)) == 0
    ):
        raise ValueError(
            "maturity is 0 and the start lies on a kink or jump of the payoff, where it has no "
            "derivative. Pass a positive maturity."
        )
    value = readout(_paid, problem)
    if (known := concrete(value)) is not None and not np.isfinite(known).all():
        raise NotFinite(BAD_PAYOFF)
    return jnp.asarray(value)
