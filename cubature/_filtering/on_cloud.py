"""The filter on a recombined cloud, refined until its log-likelihood meets the tolerance.

The bias is the scheme's, and is extrapolated away. A finer cloud shows what recombination and the
rule before each datum leave.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from cubature._core import blas
from cubature._filtering.cloud_pass import BEFORE_DATUM, CloudPass, Passed, usual_sharpness
from cubature._filtering.series import (
    Filtered,
    Found,
    Series,
    Statistic,
    distance,
    is_resolved,
)
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.integration import BlewUp
from cubature._methods.paths.execution import in_threads
from cubature._problem.problem import Problem, variants
from cubature._refinement import extrapolation, margins
from cubature._refinement.series import series as bias_series

# A usual gap takes so many steps on each level. Four levels are the fewest that extrapolate.
_LEVELS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64
_FIRST_LEVELS = 4
# An extrapolation may use so many levels. Coarser ones are far from the limit.
_WINDOW = 6
# All passes together may have so many children for each datum.
_BUDGET = 3e6
# However few the data, they have the budget of so many, which takes about a minute.
_LEAST_DATA = 20


class _Refinement:
    def __init__(self, problem: Problem, series: Series) -> None:
        self.problem = problem
        self.series = series
        end = float(problem.maturity)
        self._stops = replace(
            problem.stops(resolve=True), dates=series.times[series.times > 0] / end, listed=True
        )
        self._sharpness = usual_sharpness(problem, series)
        self._done: dict[tuple[int, int], Passed] = {}

    def _runs(self, parts: int, fineness: int) -> list[tuple[float, CloudPass]]:
        return [
            (weight, CloudPass(one, self.series, self._stops, self._sharpness, parts, fineness))
            for weight, one in variants(self.problem)
        ]

    def _passed(self, setting: tuple[int, int], statistic: Statistic | None = None) -> Passed:
        weights, runs = zip(*self._runs(*setting), strict=True)
        each, works, thin = zip(*(run.forwards(statistic) for run in runs), strict=True)
        found = jax.tree.map(lambda *parts: np.tensordot(weights, parts, 1), *each)
        return Passed(found, sum(works), np.any(thin, axis=0))

    def _all(self, settings: list[tuple[int, int]]) -> list[Passed]:
        new = sorted({*settings} - self._done.keys(), reverse=True)
        if new:
            self._done |= zip(new, in_threads(self._passed, new), strict=True)
        return [self._done[setting] for setting in settings]

    def _limit(
        self, parts: list[int], values: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The limit, the error that the steps leave, and the cloud's.

        The rougher cloud is this `change` away, and has several times the error.
        """
        powers, competing = bias_series(self.problem, False, False)
        if len(self.problem.scheme.variants) > 1:
            # The variants' terms of first order cancel in the likelihood, and not in its logarithm.
            powers = [2 + np.arange(5.0)]
        noise = np.tile(change / margins.HALVED**3, (len(parts), 1))
        counts = np.array(parts, float)
        found = extrapolation.limit(
            counts, values, noise, powers, margins.RECOMBINED, (0, 0), competing
        )
        return found.value, found.bias, margins.RECOMBINED * found.stderr + change

    def _answer(self, parts: list[int], fineness: int) -> tuple[Filtered, float, float]:
        """Also the cloud's part in the error, and the work of the dearest level."""
        settings = [*((k, fineness) for k in parts), (parts[-2], fineness - 1)]
        each, works, thin = zip(*self._all(settings), strict=True)
        *fine, rough = each
        change = np.array([distance(fine[-2], rough)])
        totals = np.array([[found.gains.sum()] for found in fine])
        (value,), (bias,), (own,) = self._limit(parts, totals, change)
        worst = int(np.abs(fine[-2].gains - rough.gains).argmax())
        if not is_resolved(fine[-2], rough):
            own = np.inf
        if thin[-2].any():
            own = np.inf
            worst = int(thin[-2].argmax())
        doubt = 0.0 if np.isfinite(own) else np.inf

        def posterior(each: list[Found]) -> tuple[np.ndarray, np.ndarray]:
            *rows, rough = (found.posterior.ravel() for found in each)
            value, bias, own = self._limit(parts, np.array(rows), np.abs(rows[-2] - rough))
            count = len(self.series.times)
            return value.reshape(count, -1), (bias + own).reshape(count, -1) + doubt

        def means(statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
            passes = in_threads(partial(self._passed, statistic=statistic), settings)
            return posterior([passed.found for passed in passes])

        def gradient(readout: Readout) -> np.ndarray:
            def of_level(k: int) -> Any:
                return sum(
                    weight * run.gradient(readout) for weight, run in self._runs(k, fineness)
                )

            last = parts[-_FIRST_LEVELS:]
            values = np.array(list(in_threads(of_level, last[::-1]))[::-1])
            return self._limit(last, values, np.full(values.shape[1], change[0]))[0]

        moments, errors = posterior(list(each))
        found = Filtered(value, bias + own, moments, errors, "", worst, gradient, means, parts[-1])
        return found, own, works[-2]

    def refined(self, tol: float) -> Filtered:
        levels = list(_LEVELS)
        top = _FIRST_LEVELS
        fineness = 1
        budget = _BUDGET * max(len(self.series.times), _LEAST_DATA)
        best = None
        while True:
            parts = levels[max(top - _WINDOW, 0) : top]
            try:
                found, own, work = self._answer(parts, fineness)
            except BlewUp:
                if top == len(levels):
                    raise
                levels.pop(0)
                continue
            except TooLarge as refusal:
                if best is None:
                    raise TooLarge(f"{refusal}. Use fewer Brownian motions.") from None
                return best._replace(obstacle="the cloud is as large as it may be")
            if best is not None:
                # An earlier answer must allow for what a later one has found.
                apart = abs(best.log_likelihood - found.log_likelihood) - found.error
                best = best._replace(error=max(best.error, apart))
            if best is None or not found.error > best.error:
                best = found
            if best.error <= tol:
                return best
            if own > tol / 2 and own >= found.error / 3:
                fineness += 1
                # A finer cloud runs all the levels again, each at about three times the work.
                ahead = 8 * work
                obstacle = "no finer cloud is affordable"
            else:
                top += 1
                ahead = 1.5 * work
                obstacle = "no more steps are affordable"
            exists = fineness < len(BEFORE_DATUM) and top <= len(levels)
            spent = sum(passed.work for passed in self._done.values())
            if not exists or spent + ahead > budget:
                return best._replace(obstacle=obstacle)


@blas.on_one_thread()
def filtered(problem: Problem, series: Series, tol: float) -> Filtered:
    return _Refinement(problem, series).refined(tol)
