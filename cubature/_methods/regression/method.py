"""The method `Regression`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.types import Given
from cubature._graph.function import Closure
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, TooLarge
from cubature._methods.paths.execution import Reading, in_threads, power_of_two
from cubature._methods.regression import bounds
from cubature._methods.regression.rule import Stages, fitted
from cubature._methods.sampling import MAX_SAMPLES, PlainDraws, checked_seed, independent_seed
from cubature._problem.advice import other_methods
from cubature._problem.grid import Grid
from cubature._problem.problem import Problem, european, with_flows

# The bounds come from so many independent replicates.
_REPLICATES = 16
# With fewer samples, a replicate of the upper bound would have under eight paths.
_FEWEST = 2**10
# The rule is fitted on this share of the samples. Its error enters the bounds squared.
_FITTING = 1 / 4
# The fit holds its paths on all dates, in at most so many numbers, which take half a gigabyte.
_MOST_HELD = 2**26
# It holds the basis on one date too, which has some hundred functions at most.
_BASIS_HELD = 128


def _require_served(problem: Problem) -> None:
    if problem.is_american:
        raise ValueError(
            "the payoff is an American, and Regression needs dates of exercise. Name them, as in "
            "Bermudan(payoff, exercises=50)."
        )
    if not problem.nature.free_boundary:
        raise ValueError(
            "method is Regression, but the payoff has no date of exercise before the maturity. Use "
            f"{other_methods(problem)}."
        )
    if problem.claim.shape:
        raise ValueError(
            f"the payoff has the shape {problem.claim.shape}, and Regression fits one rule of "
            "exercise. Price one strike at a time."
        )


@dataclass(frozen=True, repr=False)
class Regression(AbstractMethod):
    """A `Bermudan` in any dimension, between a lower and an upper bound, on Sobol points.

    A rule of exercise is fitted by least squares. `samples` new paths give the lower bound, and the
    dual gives the upper one. `Result.bounds` has both, and the value is their middle. Derivatives
    are those of the lower bound, with each path's date of exercise held fixed.

    `basis(x)` returns the functions of the state to regress on, besides a constant. By default they
    are quadratics in the state, and powers of the payoff now and of its mean one date on.
    """

    samples: int
    seed: int = 0
    basis: Callable[[Array], Given] | None = None

    def __post_init__(self) -> None:
        samples = checks.whole("samples", self.samples, _FEWEST, MAX_SAMPLES)
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "seed", checked_seed(self.seed))
        above = power_of_two(samples)
        if samples != above:
            raise ValueError(
                f"samples is {samples}, but Sobol points come in powers of two. Use "
                f"samples={above // 2} or {above}."
            )
        if not (self.basis is None or callable(self.basis)):
            raise TypeError(
                f"basis is {self.basis!r:.60}; pass a JAX function of the state that returns a "
                "vector, such as lambda x: jnp.append(x, x**2)."
            )

    def _independent(self, number: int) -> "Regression":
        return replace(self, seed=independent_seed(self.seed, number))

    def _with_flows(self, problem: Problem) -> Problem:
        return with_flows(replace(problem, smooth=False))

    def _missed_kink(self, problem: Problem) -> str:
        return "Regression holds the dates of exercise fixed. Ask for first derivatives."

    def _users_basis(self, problem: Problem) -> Closure | None:
        if (basis := self.basis) is None:
            return None
        return Closure("basis", lambda x, _: basis(x), [range(problem.dim)], {})

    def _fitting(self, problem: Problem) -> int:
        """The paths that the rule is fitted on."""
        per_path = (problem.nature.dates.count + 1) * (problem.dim + 3) + _BASIS_HELD
        most = power_of_two(_MOST_HELD / per_path) // 2
        if most < _FEWEST:
            raise TooLarge(
                f"the payoff has {problem.nature.dates.count:,} dates in {problem.dim} dimensions, "
                f"and a fit may hold {_MOST_HELD:,} numbers. Use fewer dates."
            )
        return min(int(_FITTING * self.samples), most)

    def _estimate(
        self, problem: Problem, grid: Grid, readout: Readout, context: Context
    ) -> Estimate:
        _require_served(problem)
        context.require_numbers("Regression", "Use derivatives or greeks.")
        # Paths carry no decision, so they are those of the same problem without it.
        forwards = european(problem)
        reading = Reading.of(forwards, readout, self.samples * grid.steps)
        stages = Stages.of(reading.simulation, grid)
        seeds = iter(np.random.SeedSequence(self.seed).generate_state(3 + len(stages.steps)))

        def draws(grid: Grid, samples: int, groups: int = _REPLICATES) -> PlainDraws:
            small = reading.simulation.is_small
            return PlainDraws.of(forwards, grid, samples, groups, int(next(seeds)), small)

        # The dual's error comes from its inner paths and its noise from the outer. They grow alike,
        # and together are half as many as the samples.
        each_inner = power_of_two(self.samples**0.5 / 4)
        with np.errstate(invalid="ignore", over="ignore"):
            training = draws(grid, self._fitting(problem), groups=1)
            rule = fitted(stages, training, self._users_basis(problem))
        new = draws(grid, self.samples)
        outer = draws(grid, max(self.samples // (2 * each_inner), 2 * _REPLICATES))
        inner = [
            draws(stages.own_grid(k), _REPLICATES * each_inner) for k in range(len(rule.fits) + 1)
        ]

        def replicate(group: int) -> tuple[np.ndarray, float]:
            with np.errstate(invalid="ignore", over="ignore"):
                low = sum(bounds.lower(rule, reading, new.source(k)) for k in new.chunks_of(group))
                gap = sum(
                    bounds.gap(rule, outer.source(k), inner, group) for k in outer.chunks_of(group)
                )
            context.progress.report((group + 1) / _REPLICATES)
            return np.asarray(low) / new.per_group, gap / outer.per_group

        lows, gaps = map(np.array, zip(*in_threads(replicate, range(_REPLICATES)), strict=True))
        paths = self.samples + training.per_group + _REPLICATES * outer.per_group * each_inner
        return _between(lows[:, 0], gaps, lows[:, 1].mean(axis=0), paths)


def _between(lows: np.ndarray, gaps: np.ndarray, shifted: np.ndarray, paths: int) -> Estimate:
    """The middle of the bounds, with the noise of the upper one, which has that of both.

    A rule that is off by d loses in proportion to d^2, and moves a derivative in proportion to d.
    It loses at most the gap, so what a known shift loses tells how far a derivative may be off.
    """
    highs = lows.copy()
    highs[:, 0] += gaps
    found = Estimate.of_replicates(highs, paths)
    gap = gaps.mean()
    with np.errstate(invalid="ignore", divide="ignore"):
        # A shift whose loss is lost in the noise is taken to lose a ninth of the gap.
        leeway = np.abs(shifted) * np.nan_to_num(np.sqrt(gap / max(shifted[0], gap / 9)))
    leeway[0] = gap / 2
    value = np.append(found.value[0] - gap / 2, found.value[1:])
    return replace(found, value=value, replicates=None, leeway=leeway)
