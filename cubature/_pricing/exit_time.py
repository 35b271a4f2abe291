"""The law of the time at which the first coordinate first meets a barrier."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cubature._core import checks, figures
from cubature._core.tables import with_error
from cubature._core.tracing import in_float64
from cubature._core.types import Given
from cubature._methods.derivatives import Derivatives
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.kolmogorov import BackwardEquation, Kolmogorov, next_threat
from cubature._models.public import AbstractModel
from cubature._models.sde.reordered import with_first
from cubature._payoffs.custom import Payoff
from cubature._problem.advice import require_ordinary
from cubature._problem.barrier import Barrier, Level
from cubature._problem.discounting import NoDiscounting
from cubature._problem.problem import Problem
from cubature._problem.running import Running
from cubature._refinement import limit
from cubature._refinement.goal import Goal
from cubature._refinement.request import Entry, Request
from cubature._results.result import Printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIDES = "lower", "upper"

# By dimension, this is the default tolerance. It takes a fraction of a second.
_TOL = {1: 1e-8, 2: 1e-5}

# A density has this many times the tolerance, since it is of one more derivative.
_DENSITY = 10

# This tolerance serves plots, and the first guess at a quantile.
_ROUGH = 1e-4

# One pass takes so many times, each of which keeps a value on the mesh.
_MOST_TIMES = 2000

# An equation that changes in time is solved to at most so many horizons, each so many times as long
# as the last. They span five powers of ten from a first guess at a usual time.
_HORIZONS = 12
_LATER = 3.0

# A second horizon, this many times as long, shows what late exits add to a moment.
_MARGIN = 1.2

# A quantile takes at most so many of Newton's steps. Each takes its slope over this share of the
# time, and changes the time's logarithm by at most the last number, in case that slope is poor.
_NEWTON_STEPS = 10
_NUDGE = 1e-4
_LONGEST_STEP = 0.2

_NOTHING = Payoff(expression="0")


class _Statistic(NamedTuple):
    """The mean or the deviation."""

    value: float
    error: float = 0.0
    # This is for the user, if the error is too large.
    cause: str = ""


def _warn(what: str, error: np.ndarray | float, allowed: np.ndarray | float, cause: str) -> None:
    errors, tolerances = np.broadcast_arrays(np.ravel(error), np.ravel(allowed))
    excess = errors / tolerances
    if excess.max() > 1:
        worst = excess.argmax()
        warnings.warn(
            f"not converged: the error of the {what} is {errors[worst]:.2g}, and its tolerance "
            f"{tolerances[worst]:.2g}. Cause: {cause.partition(';')[0]}. Raise tol.",
            stacklevel=4,
        )


class ExitTime(Printable):
    """The law of the first passage. `side` is "lower", "upper", or None for either.

    Probabilities are within `tol`, and moments within `tol` of their size, or else they come with
    a warning. `errors` has, by name, the errors of what was read last.
    """

    def __init__(
        self, model: AbstractModel, lower: Level | None, upper: Level | None, tol: float | None
    ) -> None:
        self.model = model
        self.lower = lower
        self.upper = upper
        self.errors: dict[str, float | np.ndarray] = {}
        first = self._problem(1.0)
        require_ordinary(first, "exit_time")
        if first.dim not in _TOL:
            raise TooLarge(
                f"the state has {first.dim} dimensions, and exit_time serves one or two. For the "
                "chance of an exit by one time, price a Barrier with a rebate of 1."
            )
        tol = _TOL[first.dim] if tol is None else tol
        self.tol = float(checks.number("tol", tol, checks.POSITIVE))

        walls = first.nature.walls
        start = first.model.start()
        assert walls is not None
        gaps = -np.asarray(walls.gaps(start[0]))
        self.name = first.model.names[0]
        if gaps.min() <= 0:
            raise ValueError(
                f"{self.name} starts at {start[0]:g}, which is not inside the barriers "
                f"{[float(side.level) for side in walls.sides]}. Move the start or a barrier."
            )

        noise = np.asarray(first.model.diffusion(0.0, start))[0]
        drift = first.model.drift(0.0, start)[0]
        rate = noise @ noise / gaps.max() ** 2 + abs(float(drift)) / gaps.max()
        # This is a first guess, from how soon noise and drift cover the way to the further barrier.
        self._usual_time = 1 / rate if 0 < rate < np.inf else 1.0
        pieces = len(first.model.parameters.piece_starts())
        self._is_steady = first.scheme.traits.autonomous and pieces == 1 and not walls.move

    def _problem(
        self, maturity: float, side: str | None = None, cost: str | None = None
    ) -> Problem:
        """It pays 1 on an exit through this side, or else a running `cost` until any exit."""
        if cost is None:
            rebates = np.array([1.0 if side in (None, each) else 0.0 for each in SIDES])
            barrier = Barrier(_NOTHING, self.lower, self.upper, rebate=rebates)
        else:
            barrier = Barrier(Running(0.0, cost), self.lower, self.upper, rebate=np.zeros(()))
        problem = Request().pose(self.model, barrier, maturity)[0]
        each = *problem.operations.each[:-1], NoDiscounting({}, False, False)
        return replace(problem, operations=replace(problem.operations, each=each))

    @staticmethod
    def _solved(problem: Problem, goal: Goal) -> tuple[Entry, str]:
        """The readout's last entry, and what stood in the way if it missed its tolerance."""
        request = Request(method=Kolmogorov())
        solved = request.solve(problem, goal, request.new_budget())
        obstacle = solved.answer.obstacle if solved.answer else ""
        return list(solved.entries.values())[-1], obstacle

    # The distribution

    def _by(
        self, times: np.ndarray, side: str | None, tol: float, density: bool = False
    ) -> tuple[Entry, str]:
        """For increasing times, in one pass. A density is measured by itself, or by 1 / t."""

        def allowed(values: np.ndarray) -> np.ndarray:
            of_chances = np.full(len(times), tol)
            if not density:
                return of_chances
            sizes = np.maximum(np.abs(values[len(times) :]), 1 / times)
            return np.append(of_chances, _DENSITY * tol * sizes)

        problem = self._problem(times[-1], side)
        problem = replace(problem, maturities=times / times[-1])  # type: ignore[arg-type]
        readout = Derivatives(("maturity",), ()) if density else Readout()
        return self._solved(problem, Goal(readout, allowed, tol, 1.0))

    def _at(self, t: Given, side: str | None, density: bool) -> np.ndarray:
        """At any times, in any order. They may be infinite."""
        side = side and checks.one_of("side", side, SIDES)
        given = np.asarray(t)
        is_endless = np.isposinf(given) if given.dtype.kind == "f" else np.array(False)
        if is_endless.any():
            t = np.where(is_endless, 0, given)
        at = np.asarray(checks.number("t", t, max_rank=checks.ANY_RANK))

        times, places = np.unique(at[at > 0], return_inverse=True)
        at_times = np.zeros((2, len(times)))
        for first in range(0, len(times), _MOST_TIMES):
            some = slice(first, first + _MOST_TIMES)
            entry, cause = self._by(times[some], side, self.tol, density)
            what = "density" if density else "distribution function"
            _warn(what, entry.error, entry.allowed, cause)
            at_times[:, some] = entry.value, entry.error

        found = np.zeros((2, *at.shape))
        found[:, at > 0] = at_times[:, places]
        if is_endless.any() and not density:
            found[:, is_endless] = [[self.probability(side)], [self._chance_error]]
        values, errors = found
        self.errors["pdf" if density else "cdf"] = errors
        return np.clip(values, 0, np.inf if density else 1)

    @in_float64
    def cdf(self, t: Given, side: str | None = None) -> np.ndarray:
        """The chance of having left by the time t, through this side."""
        return self._at(t, side, density=False)

    @in_float64
    def pdf(self, t: Given, side: str | None = None) -> np.ndarray:
        """Its derivative, to 10 `tol` times the density, or over t if that is more."""
        return self._at(t, side, density=True)

    # The chance of ever leaving

    @cached_property
    def _for_ever(self) -> limit.SteadyExit:
        return limit.SteadyExit(self._problem(self._usual_time), self.tol)

    @cached_property
    def _horizon(self) -> tuple[float, float]:
        """For an equation that changes in time: a late time, and the chance of an exit after it.

        If some paths stay, exits must have died out, and nothing later may bring them back.
        """
        negligible = self.tol / 10

        def staying(t: float) -> float:
            entry, _ = self._by(np.array([t]), None, negligible)
            return 1 - float(entry.value[0])

        t = self._usual_time / _LATER
        stay = 1.0
        for horizons_left in reversed(range(_HORIZONS)):
            t = _LATER * t
            earlier = stay
            stay = staying(t)
            if stay < negligible:
                break
            has_died_out = stay < 1 - self.tol and earlier - stay < negligible
            if horizons_left and not has_died_out:
                continue
            threat = next_threat(BackwardEquation(self._problem(t)))
            if threat == np.inf:
                break
            if threat > t * _LATER ** (horizons_left - 1):
                raise ValueError(
                    f"the equation or a barrier changes in time, so that paths may leave after "
                    f"t = {threat:.3g}, and whether they ever do is not known. Use cdf, for the "
                    "chance of an exit by a finite time."
                )
        # Idle time costs steps, and most of all if barriers have met in it.
        while stay < negligible and (sooner := staying(t / _MARGIN)) < negligible:
            t = t / _MARGIN
            stay = sooner
        return t, max(min(stay, _LATER * abs(earlier - stay)), 0)

    @cached_property
    def _chances(self) -> tuple[np.ndarray, float]:
        """Those of the two sides, and their error together."""
        if self._is_steady:
            chances, errors, cause = self._for_ever.chances()
            error = float(errors.sum())
        else:
            t, error = self._horizon
            cause = "paths are still leaving at the last horizon"
            by_side = [self._by(np.array([t]), side, self.tol / 4)[0] for side in SIDES]
            chances = np.hstack([entry.value for entry in by_side])
            error += sum(entry.error[0] for entry in by_side)
        _warn("chance of a side", error, self.tol, cause)
        self.errors["probability"] = error
        return np.clip(chances, 0, 1), error

    @property
    def _chance_error(self) -> float:
        return self._chances[1]

    @in_float64
    def probability(self, side: str | None = None) -> float:
        """The chance of ever leaving through this side."""
        chances, _ = self._chances
        if side is None:
            return float(min(chances.sum(), 1))
        return float(chances[SIDES.index(checks.one_of("side", side, SIDES))])

    # Moments

    def _moment(self, order: int) -> _Statistic:
        """On a mesh, ten times as accurately as was asked, since the variance is a difference."""
        tol = self.tol / 10
        if 1 - self.probability() > 2 * self._chance_error + self.tol:
            return _Statistic(np.inf)
        if self._is_steady:
            value, error, cause = self._for_ever.moment(order, tol)
            return _Statistic(float(value), float(error), cause)

        # The power of the time is the integral of its derivative, as a running cost.
        cost = "1" if order == 1 else "2t"
        goal = Goal(Readout(), lambda values: 2 * tol * np.abs(values), tol, 1.0)
        horizon, _ = self._horizon
        near, _ = self._solved(self._problem(horizon, cost=cost), goal)
        far, _ = self._solved(self._problem(_MARGIN * horizon, cost=cost), goal)
        cause = "late exits add too much, and it may be infinite"
        return _Statistic(float(far.value), float(far.error + abs(far.value - near.value)), cause)

    @cached_property
    def _integrals(self) -> list[_Statistic]:
        """The mean and the deviation, if Feller's integrals give them."""
        found = self._for_ever.mean_and_deviation() if self._is_steady else None
        if found is None:
            return []
        return [
            _Statistic(float(found.value[k]), float(found.error[k]), found.cause) for k in (0, 1)
        ]

    @cached_property
    def _mean(self) -> _Statistic:
        return self._integrals[0] if self._integrals else self._moment(1)

    @property
    @in_float64
    def mean(self) -> float:
        """It is `inf` if some paths never leave, or if they take too long."""
        mean, error, cause = self._mean
        self.errors["mean"] = error
        _warn("mean", error, self.tol * mean, cause)
        return mean

    @cached_property
    def _deviation(self) -> _Statistic:
        if self._integrals:
            return self._integrals[1]
        mean = self._mean
        if np.isinf(mean.value):
            return mean
        second = self._moment(2)
        if np.isinf(second.value):
            return _Statistic(np.inf)
        deviation = max(second.value - mean.value**2, 0.0) ** 0.5
        of_variance = second.error + 2 * mean.value * mean.error
        return _Statistic(deviation, of_variance / (deviation + of_variance**0.5), second.cause)

    @property
    @in_float64
    def std(self) -> float:
        """The standard deviation, to `tol` of itself or of the mean. It may be `inf` too."""
        deviation, error, cause = self._deviation
        self.errors["std"] = error
        _warn("deviation", error, self.tol * max(deviation, self._mean.value), cause)
        return deviation

    # Quantiles

    def _spanning(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Times, and rough chances of an exit by them that run from under `low` to over `high`."""
        # A steady equation reads many times in one step. Any other takes steps for each.
        per_factor_of_e = 6 if self._is_steady else 2
        longer = 30 if self._is_steady else _LATER
        tol = min(max(min(low, 1 - high) / 30, self.tol), _ROUGH)
        first = self._usual_time / 30
        last = self._usual_time
        for _ in range(2 * _HORIZONS):
            times = np.geomspace(first, last, int(np.log(last / first) * per_factor_of_e))
            chances = np.maximum.accumulate(self._by(times, None, tol)[0].value)
            if chances[0] < low and chances[-1] > high:
                break
            if chances[0] >= low:
                first /= 100
            if chances[-1] <= high:
                last *= longer
        return times, chances

    @in_float64
    def quantile(self, p: Given) -> np.ndarray:
        """The time by which the share p has left, or `inf` if fewer ever do."""
        inside = checks.Range(
            lambda p: (p > self.tol) & (p < 1 - self.tol),
            f"further than tol = {self.tol:g} from both 0 and 1",
        )
        p = np.asarray(checks.number("p", p, inside, checks.ANY_RANK))
        times = np.full(p.shape, np.inf)
        errors = np.zeros(p.shape)
        is_reached = p < self.probability() - self.tol
        if is_reached.any():
            times[is_reached], errors[is_reached] = self._quantiles(p[is_reached])
        self.errors["quantile"] = errors[()]
        return times[()]

    def _quantiles(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their errors, by Newton's steps in the logarithm of the time."""
        times, chances = self._spanning(p.min(), p.max())
        t = np.exp(np.interp(p, chances, np.log(times)))
        for _ in range(_NEWTON_STEPS):
            some, places = np.unique(np.outer([1, 1 + _NUDGE], t), return_inverse=True)
            entry, cause = self._by(some, None, self.tol / 2)
            now, later = entry.value[places.reshape(2, -1)]
            slope = np.maximum(later - now, 1e-300) / np.log1p(_NUDGE)
            if np.abs(now - p).max() < self.tol / 10:
                break
            t = t * np.exp(np.clip((p - now) / slope, -_LONGEST_STEP, _LONGEST_STEP))
        error = entry.error.max() + np.abs(now - p)
        _warn("distribution function at a quantile", error, self.tol, cause)
        return t, t * error / slope

    # Showing it

    def _sides(self) -> list[str]:
        return [side for side in SIDES if getattr(self, side) is not None]

    def _rows(self) -> list[tuple[str, float, float]]:
        rows = [(f"chance of {s}", self.probability(s), self._chance_error) for s in self._sides()]
        rows.append(("mean", self.mean, self._mean.error))
        rows.append(("standard deviation", self.std, self._deviation.error))
        return rows

    def __repr__(self) -> str:
        lines = (f"{name:<20}{with_error(value, error)}" for name, value, error in self._rows())
        return "\n".join([f"The first passage of {self.name}", *lines])

    @in_float64
    def plot(self, *, size: figures.Size = (9, 3.8)) -> "Figure":
        """The distribution function and the density, for each side."""
        whole = self.probability()
        if whole < 100 * _ROUGH:
            raise ValueError(f"the chance of any exit is {whole:.2g}, too small to plot. Use cdf.")
        shown = 0.01 * whole, 0.97 * whole
        times, chances = self._spanning(*shown)
        first, last = np.exp(np.interp(shown, chances, np.log(times)))
        times = np.geomspace(first / 3, last, 160 if self._is_steady else 50)
        in_logs = last > 300 * first

        figure, (left, right) = figures.subplots(size, 2)
        for side, line in zip(self._sides(), figures.LINES, strict=False):
            left.plot(times, self._by(times, side, _ROUGH)[0].value, line, label=side)
            density = self._by(times, side, _ROUGH, density=True)[0].value
            right.plot(times, density * times if in_logs else density, line, label=side)
        left.set_ylabel("chance of an exit by then")
        right.set_ylabel("density in log t" if in_logs else "density")
        for axes in left, right:
            axes.set(xlabel="time", xscale="log" if in_logs else "linear", ylim=(0, None))
            axes.grid(alpha=0.3)
        left.legend()
        figure.suptitle(f"The first passage of {self.name}", parse_math=False)
        return figure


@in_float64
def exit_time(
    model: AbstractModel,
    lower: Level | None = None,
    upper: Level | None = None,
    *,
    tol: float | None = None,
    of: str | None = None,
) -> ExitTime:
    """The law of the time at which the first coordinate first meets `lower` or `upper`.

    Each is a number, a `jax.numpy` function of the time, or a formula in t. The result has `cdf`,
    `pdf`, `quantile`, `probability`, `mean`, `std` and `plot`. It serves one and two dimensions,
    where `tol` is by default 1e-8 and 1e-5. `of` names another coordinate to watch.
    """
    return ExitTime(model if of is None else with_first(model, of), lower, upper, tol)
