"""The law of the time at which the first coordinate first meets a barrier."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cubature._core import checks, figures
from cubature._core.tracing import in_float64, replaced
from cubature._core.types import Given
from cubature._methods.derivatives import Derivatives
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.kolmogorov import Equation, Kolmogorov, next_threat
from cubature._models.public import AbstractModel
from cubature._payoffs.custom import Payoff
from cubature._problem.barrier import Barrier, Level
from cubature._problem.discounting import NoDiscounting
from cubature._problem.problem import Problem, require_ordinary
from cubature._problem.running import Running
from cubature._refinement import limit
from cubature._refinement.goal import Goal
from cubature._refinement.request import Entry, Request
from cubature._results.result import Printable, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIDES = "lower", "upper"
_TOL = 1e-8, 1e-5  # by dimension: what takes a fraction of a second
_DENSITY = 10  # times the tolerance, for a density: it is of one more derivative
_ROUGH = 1e-4  # a tolerance for plots and for the first guess at a quantile
_MOST_TIMES = 2000  # in one computation
_LATER, _HORIZONS = 3.0, 12  # each horizon is so much longer, for an equation that changes in time
_MARGIN = 1.2  # times the horizon, for a second one that shows what late exits add
_NOTHING = Payoff(expression="0")


def _warn(what: str, error: np.ndarray | float, allowed: np.ndarray | float, cause: str) -> None:
    if np.max(excess := np.ravel(error / allowed)) > 1:
        error, allowed = (np.ravel(a + 0 * excess)[excess.argmax()] for a in (error, allowed))
        warnings.warn(
            f"not converged: the error of the {what} is {error:.2g}, and its tolerance "
            f"{allowed:.2g}. Cause: {cause.partition(';')[0]}. Raise tol.",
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
        if first.dim > len(_TOL):
            raise TooLarge(
                f"the state has {first.dim} dimensions, and exit_time serves one or two. For the "
                "chance of an exit by one time, price a Barrier with a rebate of 1."
            )
        self.tol = float(
            checks.number("tol", _TOL[first.dim - 1] if tol is None else tol, checks.POSITIVE)
        )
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
        self._scale = 1 / rate if 0 < rate < np.inf else 1.0  # a first guess at a usual time
        pieces = len(first.model.parameters.piece_starts())
        self._steady = first.scheme.traits.autonomous and pieces == 1 and not walls.move

    def _problem(
        self, maturity: float, side: str | None = None, cost: str | None = None
    ) -> Problem:
        rebate = 0 if cost else [side != "upper", side != "lower"]
        payoff = Running(0.0, cost) if cost else _NOTHING
        barrier = Barrier(payoff, self.lower, self.upper, rebate=np.array(rebate, float))
        problem = Request().pose(self.model, barrier, maturity)[0]
        each = *problem.operations.each[:-1], NoDiscounting({}, False, False)
        return replaced(problem, operations=replace(problem.operations, each=each))

    @staticmethod
    def _solved(problem: Problem, goal: Goal) -> tuple[Entry, str]:
        request = Request(method=Kolmogorov())
        solved = request.solve(problem, goal, request.new_budget())
        return [*solved.entries.values()][-1], solved.answer.obstacle if solved.answer else ""

    def _by(
        self, times: np.ndarray, side: str | None, tol: float, density: bool = False
    ) -> tuple[Entry, str]:
        """For increasing times, in one pass. A density is measured by itself, or by 1 / t."""

        def allowed(values: np.ndarray) -> np.ndarray:
            of_density = (
                _DENSITY
                * tol
                * np.maximum(np.abs(values[len(times) :]), 1 / times[: len(values) - len(times)])
            )
            return np.append(np.full(len(times), tol), of_density)

        problem = replaced(self._problem(times[-1], side), maturities=times / times[-1])
        readout = Derivatives(("maturity",), ()) if density else Readout()
        return self._solved(problem, Goal(readout, allowed, tol, 1.0))

    def _at(self, t: Given, side: str | None, density: bool) -> np.ndarray:
        side = side and checks.one_of("side", side, SIDES)
        endless = np.isposinf(
            given := np.asarray(t, float) if np.asarray(t).dtype.kind == "f" else 0.0
        )
        at = np.asarray(
            checks.number(
                "t", np.where(endless, 0, given) if np.any(endless) else t, max_rank=checks.ANY_RANK
            )
        )
        found = np.zeros((2, *at.shape))
        times, places = np.unique(at[at > 0], return_inverse=True)
        parts = [
            self._by(some, side, self.tol, density)
            for some in np.split(times, range(_MOST_TIMES, len(times), _MOST_TIMES))
            if len(some)
        ]
        for entry, cause in parts:
            _warn(
                "density" if density else "distribution function", entry.error, entry.allowed, cause
            )
        found[:, at > 0] = np.hstack([np.zeros((2, 0)), *(entry[:2] for entry, _ in parts)])[
            :, places
        ]
        if np.any(endless) and not density:
            found[:, endless] = [[self.probability(side)], [self._chances[1]]]
        self.errors["pdf" if density else "cdf"] = found[1]
        return np.clip(found[0], 0, np.inf if density else 1)

    @in_float64
    def cdf(self, t: Given, side: str | None = None) -> np.ndarray:
        """The chance of having left by the time t, through this side."""
        return self._at(t, side, density=False)

    @in_float64
    def pdf(self, t: Given, side: str | None = None) -> np.ndarray:
        """Its derivative, to 10 `tol` times the density, or over t if that is more."""
        return self._at(t, side, density=True)

    @cached_property
    def _for_ever(self) -> limit.SteadyExit:
        return limit.SteadyExit(self._problem(self._scale), self.tol)

    @cached_property
    def _horizon(self) -> tuple[float, float]:
        """For an equation that changes in time: a late time, and the chance of an exit after it.

        If some paths stay, exits must have died out, and nothing later may bring them back.
        """

        def staying(t: float) -> float:
            return 1 - float(self._by(np.array([t]), None, self.tol / 10)[0].value[0])

        t = self._scale / _LATER
        stay = 1.0
        for count in range(_HORIZONS, 0, -1):
            t = _LATER * t
            earlier = stay
            if (stay := staying(t)) < self.tol / 10:
                break
            died_out = stay < 1 - self.tol and earlier - stay < self.tol / 10
            if not (died_out or count == 1):
                continue
            with np.errstate(all="ignore"):
                threat = next_threat(Equation(self._problem(t)))
            if threat == np.inf:
                break
            if threat > t * _LATER ** (count - 2):
                raise ValueError(
                    f"the equation or a barrier changes in time, so that paths may leave after "
                    f"t = {threat:.3g}, and whether they ever do is not known. Use cdf, for the "
                    "chance of an exit by a finite time."
                )
        # Idle time costs steps, and most of all if barriers have met in it.
        while stay < self.tol / 10 and (sooner := staying(t / _MARGIN)) < self.tol / 10:
            t = t / _MARGIN
            stay = sooner
        return t, max(min(stay, _LATER * abs(earlier - stay)), 0)

    @cached_property
    def _chances(self) -> tuple[np.ndarray, float]:
        if self._steady:
            value, errors, cause = self._for_ever.chances()
            error = float(errors.sum())
        else:
            t, error = self._horizon
            cause = "paths are still leaving at the last horizon"
            sides = [self._by(np.array([t]), side, self.tol / 4)[0] for side in SIDES]
            value = np.hstack([entry.value for entry in sides])
            error += sum(entry.error[0] for entry in sides)
        _warn("chance of a side", error, self.tol, cause)
        self.errors["probability"] = error
        return np.clip(value, 0, 1), error

    @in_float64
    def probability(self, side: str | None = None) -> float:
        """The chance of ever leaving through this side."""
        chances = self._chances[0]
        return float(
            min(chances.sum(), 1)
            if side is None
            else chances[SIDES.index(checks.one_of("side", side, SIDES))]
        )

    def _moment(self, order: int, tol: float) -> tuple[float, float, str]:
        if 1 - self.probability() > 2 * self._chances[1] + self.tol:
            return np.inf, 0.0, ""
        if self._steady:
            value, error, cause = self._for_ever.moment(order, tol)
            return float(value), float(error), cause
        goal = Goal(Readout(), lambda v: 2 * tol * np.abs(v), tol, 1.0)
        near, far = (
            self._solved(self._problem(t, cost=("1", "2t")[order - 1]), goal)[0]
            for t in self._horizon[0] * np.array([1, _MARGIN])
        )
        cause = "late exits add too much, and it may be infinite"
        return float(far.value), float(far.error + abs(far.value - near.value)), cause

    @cached_property
    def _integrals(self) -> list[tuple[float, float, str]]:
        """The mean and the deviation, if Feller's integrals give them."""
        found = self._for_ever.mean_and_deviation() if self._steady else None
        if found is None:
            return []
        return [(float(found.value[k]), float(found.error[k]), found.cause) for k in (0, 1)]

    @cached_property
    def _mean(self) -> tuple[float, float, str]:
        if self._integrals:
            return self._integrals[0]
        return self._moment(1, self.tol / 10)

    @property
    @in_float64
    def mean(self) -> float:
        """It is `inf` if some paths never leave, or if they take too long."""
        mean, self.errors["mean"], cause = self._mean
        _warn("mean", self.errors["mean"], self.tol * mean, cause)
        return mean

    @cached_property
    def _deviation(self) -> tuple[float, float, str]:
        if self._integrals:
            return self._integrals[1]
        mean, doubt, cause = self._mean
        if np.isinf(mean):
            return mean, doubt, cause
        second, error, cause = self._moment(2, self.tol / 10)
        if np.isinf(second):
            return second, 0.0, cause
        deviation = max(second - mean**2, 0.0) ** 0.5
        error += 2 * mean * doubt
        return deviation, error / (deviation + error**0.5), cause

    @property
    @in_float64
    def std(self) -> float:
        """The standard deviation, to `tol` of itself or of the mean. It may be `inf` too."""
        deviation, self.errors["std"], cause = self._deviation
        _warn("deviation", self.errors["std"], self.tol * max(deviation, self._mean[0]), cause)
        return deviation

    def _spanning(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Times, and rough chances of an exit by them that run from under `low` to over `high`."""
        first = self._scale / 30
        last = self._scale
        tol = max(min(low, 1 - high) / 30, self.tol)
        for _ in range(2 * _HORIZONS):
            times = np.geomspace(
                first, last, int(np.log(last / first) * (6 if self._steady else 2))
            )
            chances = np.maximum.accumulate(self._by(times, None, min(tol, _ROUGH))[0].value)
            if chances[0] < low and chances[-1] > high:
                break
            first = first / (1, 100)[int(chances[0] >= low)]
            last = last * (1, 30 if self._steady else 3)[int(chances[-1] <= high)]
        return times, chances

    @in_float64
    def quantile(self, p: Given) -> np.ndarray:
        """The time by which the share p has left, or `inf` if fewer ever do."""
        inside = checks.Range(
            lambda p: (p > self.tol) & (p < 1 - self.tol),
            f"further than tol = {self.tol:g} from both 0 and 1",
        )
        p = np.asarray(checks.number("p", p, inside, checks.ANY_RANK))
        found = np.array([p + np.inf, 0 * p])
        finite = p < self.probability() - self.tol
        if finite.any():
            found[:, finite] = self._quantiles(p[finite])
        self.errors["quantile"] = found[1]
        return found[0]

    def _quantiles(self, p: np.ndarray) -> np.ndarray:
        """With their errors, by Newton's steps in the logarithm of the time."""
        times, chances = self._spanning(p.min(), p.max())
        t = np.exp(np.interp(p, chances, np.log(times)))
        for _ in range(10):
            some, places = np.unique(np.outer([1, 1 + 1e-4], t), return_inverse=True)
            entry, cause = self._by(some, None, self.tol / 2)
            now, later = entry.value[places.reshape(2, -1)]
            if np.abs(now - p).max() < self.tol / 10:
                break
            t = t * np.exp(
                np.clip((p - now) * np.log1p(1e-4) / np.maximum(later - now, 1e-300), -0.2, 0.2)
            )
        error = entry.error.max() + np.abs(now - p)
        _warn("distribution function at a quantile", error, self.tol, cause)
        return np.array([t, error * t * 1e-4 / np.maximum(later - now, 1e-300)])

    def _sides(self) -> list[str]:
        return [side for side in SIDES if getattr(self, side) is not None]

    def _rows(self) -> list[tuple[str, float, float]]:
        rows = [(f"chance of {s}", self.probability(s), self._chances[1]) for s in self._sides()]
        rows.append(("mean", self.mean, float(self.errors["mean"])))
        return [*rows, ("standard deviation", self.std, float(self.errors["std"]))]

    def __repr__(self) -> str:
        lines = (f"{name:<20}{with_error(value, error)}" for name, value, error in self._rows())
        return "\n".join([f"The first passage of {self.name}", *lines])

    @in_float64
    def plot(self, *, size: figures.Size = (9, 3.8)) -> "Figure":
        """The distribution function and the density, for each side."""
        if (whole := self.probability()) < 100 * _ROUGH:
            raise ValueError(f"the chance of any exit is {whole:.2g}, too small to plot. Use cdf.")
        times, chances = self._spanning(0.01 * whole, 0.97 * whole)
        first, last = np.exp(np.interp([0.01 * whole, 0.97 * whole], chances, np.log(times)))
        wide = bool(last > 300 * first)
        figure, both = figures.subplots(size, 2)
        times = np.geomspace(first / 3, last, 160 if self._steady else 50)
        for k, side in enumerate(self._sides()):
            for axes, density in zip(both, (False, True), strict=True):
                values = self._by(times, side, _ROUGH, density)[0].value
                axes.plot(
                    times, values * (times if wide and density else 1), figures.LINES[k], label=side
                )
        for axes, name in zip(
            both, ("chance of an exit by then", "density" + " in log t" * wide), strict=True
        ):
            axes.set(xlabel="time", ylabel=name, xscale="log" if wide else "linear", ylim=(0, None))
            axes.grid(alpha=0.3)
        both[0].legend()
        figure.suptitle(f"The first passage of {self.name}", parse_math=False)
        return figure


@in_float64
def exit_time(
    model: AbstractModel,
    lower: Level | None = None,
    upper: Level | None = None,
    *,
    tol: float | None = None,
) -> ExitTime:
    """The law of the time at which the first coordinate first meets `lower` or `upper`.

    Each is a number, a `jax.numpy` function of the time, or a formula in t. The result has `cdf`,
    `pdf`, `quantile`, `probability`, `mean`, `std` and `plot`. It serves one and two dimensions,
    where `tol` is by default 1e-8 and 1e-5.
    """
    return ExitTime(model, lower, upper, tol)
