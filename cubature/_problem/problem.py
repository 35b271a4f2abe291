"""A model, a claim, the operations on its steps, and a scheme."""

from dataclasses import dataclass, field, replace
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from cubature._core import tracing
from cubature._core.types import Numbers, Scalar
from cubature._graph.expression import Roughness
from cubature._models.base import Model, Use
from cubature._models.breakpoints import distinct
from cubature._payoffs.claim import Claim
from cubature._problem.discounting import Discounting
from cubature._problem.grid import Interval, Stops, times
from cubature._problem.operation import Linearity, Nature, Operations, Step, Unseen
from cubature._schemes.base import AbstractScheme
from cubature._schemes.fitted import FittedScheme
from cubature._schemes.uses import use_of

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """Its numbers are leaves, so changing one of them compiles nothing."""

    model: Model
    claim: Claim
    operations: Operations  # the last of them is the discounting
    maturity: Array
    scheme: FittedScheme = field(metadata=_STATIC)
    smooth: bool = field(metadata=_STATIC)  # whether the last step is integrated across its kinks
    maturities: Array | None = None  # of a surface, as increasing fractions of the last
    starts: np.ndarray | None = None  # many initial states, a row each, in place of the model's

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the value."""
        leading = (len(a) for a in (self.starts, self.maturities) if a is not None)
        return (*leading, *self.claim.shape)

    @property
    def maturity_count(self) -> int:
        return 1 if self.maturities is None else len(self.maturities)

    @property
    def dim(self) -> int:
        return len(self.model.names) + self.claim.average.size

    @property
    def nature(self) -> Nature:
        return self.operations.nature

    @property
    def mean_field(self) -> bool:
        return bool(self.scheme.traits.mean_field)

    @property
    def roughness(self) -> Roughness:
        """That of the value at the maturity."""
        return Roughness.JUMP if self.nature.walls else self.claim.kinks.roughness

    @property
    def of_final_state(self) -> bool:
        """Whether the value is an integral against the discounted law at the maturity."""
        return self.nature.linearity == Linearity.LINEAR and not self.claim.average.size

    @property
    def one_step_is_exact(self) -> bool:
        return self.scheme.exact and self.of_final_state

    def discount(self, t: Scalar) -> Scalar:
        discounting = cast(Discounting, self.operations.each[-1])
        return discounting.known_factor(self.model, self.maturity, t)

    def step(self, row: Numbers) -> Step:
        t, h = times(row, self.maturity)  # type: ignore[arg-type]
        given = self.model.during(t, t + h), self.claim, self.discount, self.operations
        return Step(t, h, Interval(*row), self.maturity, *given)

    def stops(self, resolve: bool = False) -> Stops:
        """With `resolve`, brief but smooth changes of the coefficients count as breaks too."""
        breaks, end = self.model.breaks(self.maturity, resolve), tracing.concrete(self.maturity)
        for operation in self.operations.each:
            if len(more := operation.breaks(self.model, self.maturity, resolve)):
                breaks = distinct(np.append(breaks, more), float(np.asarray(end)))
        breaks, dates = breaks / np.asarray(end) if len(breaks) else breaks, self.nature.dates
        if self.maturities is not None:
            return Stops(np.asarray(self.maturities), breaks, surface=True)
        return Stops(
            dates.fractions(self.maturity), breaks, listed=dates.listed, always=dates.when is None
        )

    def with_scheme(self, scheme: AbstractScheme) -> "Problem":
        model = self.model.prepared(None, self.maturity)
        fitted = FittedScheme.of(scheme, model, self.scheme.traits)
        return tracing.replaced(self, model=model, scheme=fitted)


def with_flows(problem: Problem, by_factors: bool = False) -> Problem:
    """With the gamma and the closed flows for its scheme, or for the lattice's own factors."""
    model, scheme = problem.model, problem.scheme
    if not scheme.traits.typed_in:
        return problem
    use = Use.LATTICE if by_factors else use_of(scheme, len(model.names), model.noises)
    model = model.prepared(use, problem.maturity)
    traits = replace(scheme.traits, solved=model.traits().solved)
    return tracing.replaced(problem, model=model, scheme=replace(scheme, traits=traits))


def variants(problem: Problem) -> list[tuple[float, Problem]]:
    """A problem for each of the scheme's variants, with its weight. A method is handed one."""
    return [(w, tracing.replaced(problem, scheme=one)) for w, one in problem.scheme.split_up()]


def as_difference(problem: Problem) -> list[Problem]:
    """Two problems whose values differ by its own, if an operation goes backwards only so."""
    each = problem.operations.each
    for k, operation in enumerate(each):
        if both := operation.as_difference():
            parts = (replace(problem.operations, each=(*each[:k], o, *each[k + 1 :])) for o in both)
            return [tracing.replaced(problem, operations=part) for part in parts]
    return []


def european(problem: Problem) -> Problem:
    """With no path ended before the maturity."""
    if not problem.nature.stops:
        return problem
    smooth = problem.smooth and problem.claim.kinks.roughness < Roughness.SMOOTH
    operations = problem.operations.without(lambda nature: nature.stops)
    return tracing.replaced(problem, operations=operations, smooth=smooth)


def each_maturity(problem: Problem) -> list[Problem]:
    if problem.maturities is None:
        return [problem]
    ends = problem.maturity * problem.maturities
    return [tracing.replaced(problem, maturity=t, maturities=None) for t in ends]


def has_expired(problem: Problem) -> bool:
    return bool(tracing.concrete(problem.maturity) == 0)


def unseen_by_operations(problem: Problem, lattice: bool) -> list[Unseen]:
    given = problem.claim, len(problem.model.names), problem.smooth, lattice
    return [operation.unseen(*given) for operation in problem.operations.each]


def forward_only(problem: Problem) -> Problem:
    """For code that reverse mode will not enter."""
    return tracing.replaced(problem, model=problem.model.forward_only())


def require_ordinary(problem: Problem, what: str) -> None:
    if problem.mean_field:
        raise ValueError(
            f"the model is a mean field, which {what} does not serve. Use Recombination(), Tree() "
            "or Sobol(samples), in price, greeks or expectation."
        )
