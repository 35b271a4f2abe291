"""A problem's coefficients and its payoff, as functions whose graphs can be searched."""

import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.tracing import replaced
from cubature._graph.expression import TIME
from cubature._graph.graph import Landscape
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.grid import Interval, instant
from cubature._problem.operation import Step
from cubature._problem.problem import Problem


def _coefficients(problem: Problem, point: Array) -> Array:
    t = point[0]
    x = point[1:]
    model = problem.model
    given = problem.maturity, model, problem.claim, lambda t: 1.0, problem.operations
    whole = Step(0.0, problem.maturity, Interval(*instant(last=True)), *given)  # type: ignore[arg-type]
    cost, less = (problem.operations.term(whole, t, x[:, None], value)[0] for value in (0.0, 1.0))
    variances = (model.diffusion(t, x) ** 2).sum(axis=1)
    return jnp.concatenate([model.drift(t, x), variances, cost - less, cost])


def coefficients(problem: Problem) -> Landscape:
    """Of (t, x): each coordinate's drift, then its variance, and last a rate and a cost."""
    # With only the operations that have terms, all payoffs share one graph.
    terms = problem.operations.without(lambda nature: nature.stops or nature.dates.count > 0)
    lean = replaced(
        problem,
        model=problem.model.prepared(None, problem.maturity),
        claim=problem.claim if problem.claim.is_bond else OnCoordinate({}, "call"),
        operations=terms,
        scheme=None,
        smooth=False,
        maturities=None,
        starts=None,
    )
    return Landscape.of(_coefficients, lean, [TIME, *range(len(problem.model.names))])


def _apart(claim: Claim, point: Array) -> list[Array]:
    return jnp.split(point[:, None], [len(point) - claim.average.size])


def _payoff(claim: Claim, point: Array) -> Array:
    x, a = _apart(claim, point)
    return jnp.concatenate([claim.value(x, a), claim.integrand(x)])[:, 0]


def _sides(claim: Claim, point: Array) -> Array:
    return claim.gaps(0, *_apart(claim, point))[:, 0] > 0


def payoff(claim: Claim, size: int) -> Landscape:
    """Of so many coordinates, the averages among them: its values, and then its integrands."""
    return Landscape.of(_payoff, claim, range(size))


def sides(claim: Claim, size: int) -> Landscape:
    """On which side of each of the payoff's kinks a point lies."""
    return Landscape.of(_sides, claim, range(size))
