"""A model, a claim, the operations on its steps, and a scheme.

A method asks what it needs to know of a problem through the properties of `Problem`, and of its
`nature`. The functions after the class make related problems, and refuse those that a method does
not serve.
"""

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
from cubature._payoffs.built_in import Unit
from cubature._payoffs.claim import Claim
from cubature._problem.discounting import Discounting
from cubature._problem.grid import GridStep, Stops, times
from cubature._problem.initial import InitialLaw
from cubature._problem.operation import Linearity, Nature, Operations, Step, Unseen
from cubature._schemes.base import AbstractScheme
from cubature._schemes.fitted import FittedScheme

_STATIC = {"static": True}
NO_OPERATIONS = Operations((Discounting({}, to_start=False, random=False),))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """Its numbers are leaves, so changing one of them compiles nothing."""

    model: Model
    claim: Claim
    operations: Operations
    maturity: Array
    scheme: FittedScheme = field(metadata=_STATIC)
    # Whether the last step is integrated across its kinks.
    smooth: bool = field(metadata=_STATIC)
    # Those of a surface, as increasing fractions of the last.
    maturities: Array | None = None
    # Many initial states, a row each, in place of the model's.
    starts: np.ndarray | None = None
    # Smoothing takes one point on each side of a kink, which only Gaussian increments allow.
    samples_pieces: bool = field(default=False, metadata=_STATIC)
    # The law of the initial state. The model's own start is then a typical point of it.
    initial: InitialLaw | None = field(default=None, metadata=_STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the value."""
        leading = (len(axis) for axis in (self.starts, self.maturities) if axis is not None)
        return (*leading, *self.claim.shape)

    @property
    def maturity_count(self) -> int:
        return 1 if self.maturities is None else len(self.maturities)

    @property
    def dim(self) -> int:
        """The size of the state, with the averages that extend it."""
        return len(self.model.names) + self.claim.average.size

    @property
    def nature(self) -> Nature:
        return self.operations.nature

    @property
    def is_linear(self) -> bool:
        """Whether the value is linear in the payoff, so that a law can be carried forwards."""
        return self.nature.linearity == Linearity.LINEAR

    @property
    def needs_induction(self) -> bool:
        """Whether only backward induction finds the value: there is early exercise or a driver."""
        return self.nature.linearity == Linearity.NONLINEAR

    @property
    def is_american(self) -> bool:
        """Whether it may be exercised at every instant."""
        nature = self.nature
        return nature.free_boundary and nature.continuous

    @property
    def acts_along_paths(self) -> bool:
        """Whether anything happens before the maturity, besides discounting at a known rate."""
        return len(self.operations.each) > 1 or self.discounting.random

    @property
    def of_final_state(self) -> bool:
        """Whether the value is an integral against the discounted law at the maturity."""
        return self.is_linear and not self.claim.average.size

    @property
    def one_step_is_exact(self) -> bool:
        return self.scheme.exact and self.of_final_state

    @property
    def mean_field(self) -> bool:
        """Whether the model's coefficients read the law of its state."""
        return bool(self.scheme.traits.mean_field)

    @property
    def roughness(self) -> Roughness:
        """That of the value at the maturity."""
        return Roughness.JUMP if self.nature.walls else self.claim.kinks.roughness

    @property
    def discounting(self) -> Discounting:
        return cast(Discounting, self.operations.each[-1])

    def discount(self, t: Scalar) -> Scalar:
        """The factor for a payment at this time, as far as it is known beforehand."""
        return self.discounting.known_factor(self.model, self.maturity, t)

    def step(self, row: Numbers) -> Step:
        start, length = times(row, self.maturity)  # type: ignore[arg-type]
        return Step(
            start=start,
            length=length,
            row=GridStep(*row),
            maturity=self.maturity,
            model=self.model.during(start, start + length),
            claim=self.claim,
            discount=self.discount,
            operations=self.operations,
        )

    def stops(self, resolve: bool = False) -> Stops:
        """With `resolve`, brief but smooth changes of the coefficients count as breaks too."""
        breaks = self._breaks(resolve)
        if self.maturities is not None:
            return Stops(np.asarray(self.maturities), breaks, surface=True)
        dates = self.nature.dates
        fractions = dates.fractions(self.maturity)
        return Stops(fractions, breaks, listed=dates.listed, always=dates.always)

    def _breaks(self, resolve: bool) -> np.ndarray:
        """Those of the model and of the operations, as fractions of the maturity."""
        # Whatever finds a break has made sure that the maturity is known.
        end = np.asarray(tracing.concrete(self.maturity))
        breaks = self.model.breaks(self.maturity, resolve)
        for operation in self.operations.each:
            more = operation.breaks(self.model, self.maturity, resolve)
            if len(more):
                breaks = distinct(np.append(breaks, more), float(end))
        return breaks / end if len(breaks) else breaks

    def with_scheme(self, scheme: AbstractScheme) -> "Problem":
        model = self.model.prepared(None, self.maturity)
        fitted = FittedScheme.of(scheme, model, self.scheme.traits)
        return replace(self, model=model, scheme=fitted)


def has_expired(problem: Problem) -> bool:
    return bool(tracing.concrete(problem.maturity) == 0)


def unseen_by_operations(problem: Problem, lattice: bool) -> list[Unseen]:
    states = len(problem.model.names)
    return [
        operation.unseen(problem.claim, states, problem.smooth, lattice)
        for operation in problem.operations.each
    ]


def with_flows(problem: Problem, by_factors: bool = False, exact: bool = False) -> Problem:
    """With the gamma and the closed flows for its scheme, or for the lattice's own factors."""
    scheme = problem.scheme
    if not scheme.traits.typed_in:
        return problem
    use = Use.LATTICE if by_factors else scheme.use_of_flows(problem.model)
    model = problem.model.prepared(use, problem.maturity, exact)
    traits = replace(scheme.traits, solved=model.traits().solved)
    return replace(problem, model=model, scheme=replace(scheme, traits=traits))


def forward_only(problem: Problem) -> Problem:
    """For code that reverse mode will not enter."""
    return replace(problem, model=problem.model.forward_only())


def variants(problem: Problem) -> list[tuple[float, Problem]]:
    """A problem for each of the scheme's variants, with its weight. A method is handed one."""
    return [(weight, replace(problem, scheme=one)) for weight, one in problem.scheme.split_up()]


def as_difference(problem: Problem) -> list[Problem]:
    """Two problems whose values differ by its own, if an operation goes backwards only so."""
    each = problem.operations.each
    for k, operation in enumerate(each):
        parts = operation.as_difference()
        if parts is None:
            continue
        problems = []
        for part in parts:
            operations = replace(problem.operations, each=(*each[:k], part, *each[k + 1 :]))
            problems.append(replace(problem, operations=operations))
        return problems
    return []


def european(problem: Problem) -> Problem:
    """With no path ended before the maturity."""
    if not problem.nature.stops:
        return problem
    smooth = problem.smooth and problem.claim.kinks.roughness < Roughness.SMOOTH
    operations = problem.operations.without(lambda nature: nature.stops)
    return replace(problem, operations=operations, smooth=smooth)


def bare(problem: Problem) -> Problem:
    """The model and the scheme alone, with a payoff of 1."""
    return replace(problem, claim=Unit({}), operations=NO_OPERATIONS, smooth=False, maturities=None)


def started_at(problem: Problem, start: np.ndarray) -> Problem:
    return replace(problem, model=problem.model.started(start, problem.maturity), initial=None)


def each_maturity(problem: Problem) -> list[Problem]:
    if problem.maturities is None:
        return [problem]
    maturities = problem.maturity * problem.maturities
    return [replace(problem, maturity=maturity, maturities=None) for maturity in maturities]
