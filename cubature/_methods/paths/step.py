"""One step of a scheme on a model: the only large program that an equation needs."""

from dataclasses import dataclass, field, replace

import jax
from jaxtyping import Array

from cubature._core.compilation import materialize
from cubature._core.noise import Noise
from cubature._core.types import Scalar, State
from cubature._models.base import Model, Traits
from cubature._models.charts import Chart, Flows
from cubature._problem.grid import StepRow, times
from cubature._problem.problem import Problem
from cubature._schemes.base import Fields
from cubature._schemes.fitted import Stepper

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SchemeStep:
    """It knows no payoff, no method and no number of steps, so they all share its code."""

    model: Model
    maturity: Array
    stepper: Stepper = field(metadata=_STATIC)
    traits: Traits = field(metadata=_STATIC)
    order: int = field(metadata=_STATIC)

    @classmethod
    def usual(cls, problem: Problem) -> "SchemeStep":
        scheme = problem.scheme
        return cls(problem.model, problem.maturity, scheme.stepper, scheme.traits, scheme.order)

    @classmethod
    def last(cls, problem: Problem) -> "SchemeStep":
        return replace(cls.usual(problem), stepper=problem.scheme.last_stepper(problem.smooth))

    def fields(self, row: StepRow | None = None) -> Fields:
        """Those of one step, or else of the start."""
        model = self.model
        if row is not None:
            t, h = times(row, self.maturity)
            model = model.during(t, t + h)
        return Fields(model, self.traits, self.stepper.scheme.ito, self.order)

    def take(self, row: StepRow, y: State, weight: Scalar, noise: Noise) -> tuple[State, Scalar]:
        """The next state in the scheme's chart, and the path's weight there."""
        row, scheme = materialize(row), self.stepper.scheme
        (t, h), fields = times(row, self.maturity), self.fields(row)

        def step(chart: Chart, y: State, noise: Noise) -> tuple[State, Scalar]:
            own = fields._with_chart(chart)
            weight = scheme.weight(own, h, noise)
            return scheme.step(own, t, h, y, noise), 1.0 if weight is None else weight

        if not scheme.ito and isinstance(fields.chart, Flows):
            noise = scheme._with_increments(fields, noise)
            moved, ratio = fields.chart.near_boundary(step, t, h, y, noise, scheme.splits)
        else:
            moved, ratio = step(fields.chart, y, noise)
        return materialize(moved), weight * ratio
