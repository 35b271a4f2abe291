"""A problem's coefficients and its payoff, as functions whose graphs can be searched."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from cubature._core.types import Averages
from cubature._graph.expression import TIME
from cubature._graph.graph import Landscape
from cubature._models.base import Model
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem.grid import GridStep, instant
from cubature._problem.operation import Operations, States, Step
from cubature._problem.problem import Problem


class _Generator(NamedTuple):
    """The parts of a problem that the coefficients of Kolmogorov's equation depend on.

    Their structure is the key of the graph, so all payoffs and all schemes share one.
    """

    model: Model
    # Only whether it is a bond matters, since a bond may be discounted at another rate.
    claim: Claim
    operations: Operations
    maturity: Array


def _coefficients(generator: _Generator, point: Array) -> Array:
    t = point[0]
    x = point[1:]
    model = generator.model
    whole = Step(
        start=0.0,  # type: ignore[arg-type]
        length=generator.maturity,
        row=GridStep(*instant(last=True)),
        maturity=generator.maturity,
        model=model,
        claim=generator.claim,
        discount=lambda t: 1.0,
        operations=generator.operations,
    )
    *others, discounting = generator.operations.each
    nothing = jnp.zeros((1, 1))
    rate = (nothing - discounting.term(whole, t, x[:, None], 1.0, 0.0))[0]
    # A driver's Y and Z are not known yet, and at 0 they could hide a factor.
    terms = (each.term(whole, t, x[:, None], 0.7, 0.7) for each in others)
    cost = (nothing + sum(terms))[0]
    variances = (model.diffusion(t, x) ** 2).sum(axis=1)
    return jnp.concatenate([model.drift(t, x), variances, rate, cost])


def coefficients(problem: Problem) -> Landscape:
    """Of (t, x): each coordinate's drift, then its variance, and last a rate and a cost."""
    generator = _Generator(
        model=problem.model.prepared(None, problem.maturity),
        claim=problem.claim if problem.claim.is_bond else OnCoordinate({}, "call"),
        operations=problem.operations.without(lambda each: each.stops or each.dates.count > 0),
        maturity=problem.maturity,
    )
    return Landscape.of(_coefficients, generator, [TIME, *range(len(problem.model.names))])


def _state_and_averages(claim: Claim, point: Array) -> tuple[States, Averages]:
    x, averages = jnp.split(point[:, None], [len(point) - claim.average.size])
    return x, averages


def _payoff(claim: Claim, point: Array) -> Array:
    x, averages = _state_and_averages(claim, point)
    return jnp.concatenate([claim.value(x, averages), claim.integrand(x)])[:, 0]


def _sides(claim: Claim, point: Array) -> Array:
    x, averages = _state_and_averages(claim, point)
    return claim.gaps(0, x, averages)[:, 0] > 0


def payoff(claim: Claim, size: int) -> Landscape:
    """Of so many coordinates, the averages among them: its values, and then its integrands."""
    return Landscape.of(_payoff, claim, range(size))


def sides(claim: Claim, size: int) -> Landscape:
    """On which side of each of the payoff's kinks a point lies."""
    return Landscape.of(_sides, claim, range(size))
