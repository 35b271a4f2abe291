"""The researcher's calls: exactly what was named."""

import time
from typing import Any

import jax.numpy as jnp
import numpy as np

from cubature._core import checks
from cubature._core.tracing import in_float64, is_traced
from cubature._methods import execution
from cubature._methods.base import Method, Probe
from cubature._methods.problem import Problem
from cubature._methods.tree import Tree
from cubature._models.base import Model
from cubature._pricing import guards
from cubature._pricing.result import Result
from cubature._schemes.base import Scheme
from cubature._schemes.splitting import NinomiyaVictoir


def shaped(vector: Any, shape: tuple[int, ...]) -> Any:
    """NumPy float64, unless a transformation is tracing it."""
    return (
        jnp.reshape(vector, shape) if is_traced(vector) else np.asarray(vector).reshape(shape)[()]
    )


@in_float64
def expectation(
    model: Model,
    payoff: Any,
    maturity: Any,
    *,
    steps: Any,
    scheme: Scheme = NinomiyaVictoir(),
    method: Method = Tree(),
    smooth: bool = False,
    client: Any = None,
) -> Result:
    """E[payoff] under the discrete scheme: undiscounted, and with no extrapolation.

    `steps` is a count or a grid of times that ends at `maturity`. With `smooth`, the last step
    is integrated against the true Gaussian across the payoff's kink or jump. `client` is a Dask
    client for trees and samplers. It works under `jax.grad`, and, except with `Recombination`,
    under `jax.jit` and `jax.vmap`; read `.value`.
    """
    started = time.perf_counter()
    checks.instance("method", method, Method, "Tree() or Sobol(2**16)")
    problem = Problem.of(model, payoff, maturity, scheme, smooth, discounted=False)
    grid, shape = problem.grid(steps), problem.claim.shape
    with execution.on_cluster(client):
        estimate = guards.integrate(method, problem, grid, Probe())
    value = estimate.value
    if is_traced(value):
        value = guards.warn_from_order(value, *guards.first_wrong_derivative(problem, method))
    return Result(
        shaped(value, shape),
        shaped(estimate.stderr, shape),
        scheme=scheme,
        method=method,
        steps=grid.steps,
        smooth=problem.smooth,
        paths=estimate.paths,
        seconds=time.perf_counter() - started,
        levels=estimate.levels,
    )
