"""The practitioner's call: discounted, smoothed, refined and extrapolated."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cubature._core import checks
from cubature._core.tracing import in_float64
from cubature._core.types import Given
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Key, Readout, WithZ, Z
from cubature._methods.integration import reported
from cubature._methods.kolmogorov import Kolmogorov
from cubature._methods.paths.cluster import Client
from cubature._models.public import AbstractModel
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.vanilla import OnCoordinate
from cubature._pricing import markets
from cubature._pricing.exercise_boundary import exercise_boundary
from cubature._pricing.initial import Initial, law_of
from cubature._problem.problem import Problem, has_expired
from cubature._refinement import batches, mixture
from cubature._refinement.goal import Goal, price_goal
from cubature._refinement.request import Entry, Request, Solved
from cubature._results.quotes import Quotes
from cubature._results.result import Result
from cubature._schemes.base import AbstractScheme

# This is the tolerance of a derivative that nobody reads.
_ANY = 1e100
# Each of a payoff's values has a kink of its own to integrate, and so many take the usual budget.
_MOST_VALUES = 20_000


class PriceCall:
    """One call of `price` or `greeks`, checked. `depth` frames lie between it and the user's."""

    def __init__(
        self,
        request: Request,
        model: AbstractModel,
        payoff: AnyPayoff,
        maturity: Given,
        starts: Given | None = None,
        depth: int = 3,
    ) -> None:
        self.started = time.perf_counter()
        self.request = request
        self.depth = depth
        given = checks.number("maturity", maturity, checks.NON_NEGATIVE, max_rank=1)
        self.posed = lambda t: request.pose(model, payoff, t)[0]
        self.last, self.tol = request.pose(model, payoff, given.max())
        values = np.prod(self.last.shape)
        by_formula = self.last.one_step_is_exact and self.last.dim == 1
        if values > _MOST_VALUES and not by_formula:
            raise ValueError(
                f"the payoff has {values:,} values, as many strikes do, and the limit is "
                f"{_MOST_VALUES:,}. Price them in blocks, or interpolate a smaller smile."
            )
        if starts is not None and request.initial:
            raise ValueError("starts and initial are both given. Keep one.")
        self.model = model
        self.maturity = np.asarray(given)
        self.starts = None if starts is None else batches.checked_starts(starts, self.last)
        self.times, self.places = np.unique(self.maturity, return_inverse=True)
        if len(self.times) > batches.MAX_MATURITIES:
            raise ValueError(
                f"maturity has {len(self.times):,} entries; pass at most "
                f"{batches.MAX_MATURITIES:,}."
            )

    def _quotes(self, readout: Readout) -> Quotes:
        problem = self.last
        claim = self.last.claim
        given = claim.parameters.get("strike", ())
        strike = np.asarray(given) if np.shape(given) == claim.shape else None
        labels = partial(
            Quotes, self.maturity, strike, starts=self.starts, names=problem.model.names
        )
        if problem.initial:
            return labels(None, None)
        if isinstance(claim, OnCoordinate) and claim.kind != "digital" and problem.of_final_state:
            known = problem.model.facts().means(float(problem.maturity)) is not None
            market = partial(markets.by_formula, problem, self.maturity, self.starts)
            given = self.model, problem, self.maturity, self.starts, self.tol, readout
            computed = partial(markets.by_prices, _priced, *given)
            return labels(
                claim.kind, (market if self.starts is not None else market()) if known else computed
            )
        several = self.maturity.ndim or claim.shape or self.starts is not None
        single = problem.nature.free_boundary and not (several or has_expired(problem))
        return labels(None, None, partial(exercise_boundary, problem) if single else None)

    def _rows(self, request: Request, goal: Callable[[Problem], Goal]) -> list[Solved]:
        """One for each maturity."""
        if self.starts is None:
            given = self.last, self.posed, self.times, goal
            return batches.over_maturities(request, *given, mixture.solve)
        problems = (self.last if t == self.times[-1] else self.posed(t) for t in self.times)
        return [batches.over_starts(request, problem, self.starts, goal) for problem in problems]

    def result(self, goal: Callable[[Problem], Goal]) -> tuple[Result, dict[Key, Entry]]:
        """The price, and every entry of the readout. Warns if any misses its tolerance."""
        with self.request.context.entered() as context:
            rows = self._rows(replace(self.request, context=context), goal)
        axis = 1 if self.starts is None else 2
        entries = {
            key: Entry(*np.stack([row.entries[key] for row in rows], axis).take(self.places, axis))
            for key in rows[0].entries
        }
        quotes = self._quotes(goal(self.last).readout)
        worst = max(rows, key=lambda row: row.excess)
        if worst.excess > 1 and self.request.has_target:
            # With no step taken, only the rule for an initial law can have an error.
            obstacle = worst.answer.obstacle if worst.answer else mixture.COARSE
            warnings.warn(_complaint(entries, quotes, obstacle), stacklevel=self.depth + 2)
        value, error, stderr, allowed = entries[()]
        result = Result(
            value,
            stderr,
            error,
            converged=worst.excess <= 1,
            scheme=self.request.scheme,
            method=self.request.method,
            missed=error > allowed,
            quotes=quotes,
            has_target=self.request.has_target,
        )
        if isinstance(goal(self.last).readout, WithZ):
            result = replace(result, z=entries[Z].value, z_error=entries[Z].error)
        if (answer := rows[-1].answer) is None:
            return result, entries
        order = answer.order[np.argmax(answer.error[: np.prod(answer.problem.shape, dtype=int)])]
        stepped = not isinstance(answer.run.method, Kolmogorov)
        account = reported(answer.problem, answer.run.method, answer.estimate) if stepped else {}
        if self.last.initial and answer.problem.initial is None:
            # The run is that of one start of the law, and so are its bounds.
            account.pop("leeway", None)
        return replace(
            result,
            scheme=self.request.scheme or answer.run.method._scheme() if stepped else None,
            method=answer.run.method,
            steps=answer.run.grid.steps,
            smooth=answer.problem.smooth and stepped,
            paths=sum(row.paths for row in rows),
            seconds=time.perf_counter() - self.started,
            order=None if np.isnan(order) else float(order),
            levels=answer.estimate.levels,
            **account,
        ), entries


def _priced(
    model: AbstractModel,
    payoff: AnyPayoff,
    maturity: np.ndarray,
    starts: np.ndarray | None,
    tol: float,
    readout: Readout,
) -> Result:
    """The price alone, but by this readout, whose programs are compiled already."""

    def goal(problem: Problem) -> Goal:
        sizes = [int(np.prod(shape)) for shape in readout.layout(problem).values()]
        allowed = np.where(np.arange(sum(sizes)) < sizes[0], tol, _ANY)
        return Goal(readout, lambda values: allowed, tol, problem.model.facts().size())

    return PriceCall(Request(tol), model, payoff, maturity, starts).result(goal)[0]


def _complaint(entries: dict[Key, Entry], quotes: Quotes, obstacle: str) -> str:
    key, entry = max(entries.items(), key=lambda pair: np.max(pair[1].error / pair[1].allowed))
    index = np.unravel_index(np.argmax(entry.error / entry.allowed), np.shape(entry.error))
    shape = np.shape(entries[()].value)
    labels = quotes.labels(shape).items()
    place = " and ".join(f"{name} {a[index[: len(shape)]]:.6g}" for name, a in labels if np.ptp(a))
    what = f"the derivative by {', '.join(key)}" if key else "the price"
    if key == Z:
        what = "Z"
    if place:
        what += f" at {place}"
    complaint = (
        f"not converged: the error of {what} is {entry.error[index]:.2g}, and its tolerance "
        f"{entry.allowed[index]:.2g}. Cause: {obstacle}."
    )
    others = sum(int(np.sum(e.error > e.allowed)) for e in entries.values()) - 1
    return f"{complaint} `missed` marks it and {others} more." if others else complaint


@in_float64
def price(
    model: AbstractModel,
    payoff: AnyPayoff,
    maturity: Given,
    *,
    tol: float | None = None,
    steps: Given | None = None,
    scheme: AbstractScheme | None = None,
    method: AbstractMethod | None = None,
    budget: float = 1.0,
    client: Client | None = None,
    starts: Given | None = None,
    initial: Initial = None,
) -> Result:
    """The discounted price, to an absolute error of `tol` (by default 1e-5 x spot).

    With no `tol`, a sampled answer aims at 1e-4 x spot.

    `error` estimates the errors of the steps, of the method and of the tails together. Whatever is
    named is used as named: with `steps` there is no extrapolation, and other step counts only
    measure the error. `budget` scales the work allowed; 1 is about 30 s on two cores.
    If `tol` is not reached, it warns, `converged` is False, and `missed` says where. With `steps`
    it warns only of a `tol` that was given.

    `maturity` may be a vector. Then `value[i, j]` belongs to maturity i and strike j.
    `starts` has a row for each of several initial states, and their axis comes first.
    `initial` is a law to start from, as in `expectation`. Its rule's error is counted too.
    """
    law = law_of(initial, model)
    request = Request(tol, steps, scheme, method, budget, Context(client), initial=law)
    return priced(request, model, payoff, maturity, starts)


def priced(
    request: Request,
    model: AbstractModel,
    payoff: AnyPayoff,
    maturity: Given,
    starts: Given | None = None,
) -> Result:
    call = PriceCall(request, model, payoff, maturity, starts)
    return call.result(lambda problem: price_goal(problem, call.tol))[0]
