"""Time: a payoff's dates, the grids that stop on them, and what happens on each of their steps."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from cubature._core import checks
from cubature._core.tracing import concrete, is_traced
from cubature._core.types import Given, Scalar

# A count n for the dates kT/n, or the times themselves.
When: TypeAlias = int | tuple[float, ...]

# The entries of a `GridStep` in one array, which is how compiled code receives them.
StepRow = Float[Array, " columns"]

# With more steps than this, rounding outweighs the bias of a second-order scheme.
MAX_STEPS = 100_000

# Times that are closer than this share of the maturity differ by rounding only.
_SAME = 1e-12

# A surface takes at least so many steps up to each of its maturities, as a single price does.
_LEAST_STEPS = 4

# A count of steps is made smaller by this share before it is rounded up. Otherwise a whole
# number that came out a little too large would gain a step.
_COUNT_ROUNDING = 1e-9


@dataclass(frozen=True)
class Schedule:
    """The dates on which a payoff is fixed, exercised or monitored.

    Dates shape the time grid and nothing else. They are left out of comparisons, so that all
    schedules share their compiled code. Acting `always`, at every instant, takes other code.
    """

    # That of the argument which gave the dates, for messages.
    name: str = field(default="", compare=False)
    when: When = field(default=0, compare=False)
    always: bool = False

    @property
    def listed(self) -> bool:
        """Whether the dates stay where they are when the maturity moves."""
        return isinstance(self.when, tuple)

    @property
    def count(self) -> int:
        return len(self.when) if isinstance(self.when, tuple) else self.when

    def fractions(self, maturity: Scalar) -> np.ndarray:
        """The dates over the maturity."""
        if not isinstance(self.when, tuple):
            return np.arange(1, self.count + 1) / max(self.count, 1)
        end = concrete(maturity)
        if end is None:
            raise TypeError(
                f"maturity is traced by jit or vmap, but {self.name} lists times, which set the "
                "grid. Pass a plain number."
            )
        last = self.when[-1]
        if last > end * (1 + _SAME):
            raise ValueError(
                f"{self.name}[{self.count - 1}] is {last}, after the maturity {end}. List times in "
                "(0, maturity], in the same unit."
            )
        fractions = np.array(self.when) / end
        if fractions[0] <= _SAME:
            raise ValueError(
                f"{self.name}[0] is {self.when[0]}, which no grid until the maturity {end} tells "
                "from 0. Leave it out, or list a later time."
            )
        return np.unique(np.where(fractions > 1 - _SAME, 1.0, fractions))


class GridStep(NamedTuple):
    """One step of a grid, or all of them with an array in each field.

    Times are fractions of the maturity, and a flag is 1 or 0.
    """

    start: Array
    length: Array
    # The weights of its two ends in a time average, and the weight that later steps hold.
    before: Array
    after: Array
    rest: Array
    # Whether it ends on a date of fixing, exercise or monitoring.
    date: Array
    # The parts of `start` and `length` that stay as they are when the maturity moves.
    fixed_start: Array
    fixed_length: Array
    # Whether it starts on one of the model's breaks.
    fresh: Array
    # Whether it ends at the maturity.
    last: Array


def instant(last: bool) -> np.ndarray:
    """The row of a step of no length at time 0, which ends on a date."""
    row = dict.fromkeys(GridStep._fields, 0.0)
    row["date"] = 1.0
    row["last"] = float(last)
    return np.array(list(row.values()))


def times(row: StepRow, maturity: Array) -> tuple[Array, Array]:
    """A step's start and length. A derivative by the maturity leaves the breaks in place."""
    step = GridStep(*row)
    # This is zero, and only its derivative matters.
    moved = maturity - jax.lax.stop_gradient(maturity)
    start = step.start * maturity - step.fixed_start * moved
    length = step.length * maturity - step.fixed_length * moved
    return start, length


def padded(rows: np.ndarray, room: int) -> np.ndarray:
    """With the last row repeated, so that one compiled program serves fewer steps too."""
    full = np.empty((room, rows.shape[1]), rows.dtype)
    full[: len(rows)] = rows
    full[len(rows) :] = rows[-1]
    return full


@dataclass(frozen=True, eq=False)
class Grid:
    """Its times run from 0 to 1, and each of the `intervals` between them is a `StepRow`."""

    fractions: np.ndarray
    intervals: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.intervals)

    @property
    def columns(self) -> GridStep:
        """All steps at once: each field has an entry for each step."""
        return GridStep(*self.intervals.T)

    def __hash__(self) -> int:
        return hash(self.fractions.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and np.array_equal(self.intervals, other.intervals)


def kusuoka_grid(maturity: float, steps: int, gamma: float = 2.0) -> np.ndarray:
    """The times T (1 - (1 - k/K)^gamma), k = 0..K, which crowd toward maturity."""
    end = checks.number("maturity", maturity, checks.POSITIVE)
    power = checks.number("gamma", gamma, checks.POSITIVE)
    steps = checks.whole("steps", steps, 1, MAX_STEPS)
    return np.asarray(end * (1 - (1 - np.arange(steps + 1) / steps) ** power))


def _given_fractions(steps: Given, maturity: Scalar) -> np.ndarray:
    """A user's count of steps or grid of times, as fractions of the maturity."""
    if is_traced(steps):
        raise TypeError(
            "steps is traced, but it sets array sizes. Pass a count or a NumPy grid; a grid is "
            "stretched with the maturity when that is differentiated."
        )
    if not isinstance(steps, list | tuple) and np.ndim(steps) == 0:
        count = checks.whole("steps", steps, 1, MAX_STEPS)
        return np.arange(count + 1) / count
    given = np.asarray(checks.number("steps", steps, checks.NON_NEGATIVE, max_rank=1))
    if given[0] != 0:
        given = np.append(0.0, given)
    if len(given) < 2 or (np.diff(given) <= 0).any():
        raise ValueError(f"steps is {steps}; a time grid must increase strictly from 0.")
    end = concrete(maturity)
    if end is not None and abs(given[-1] - end) > _SAME * end:
        raise ValueError(f"steps ends at {given[-1]}, but maturity is {end}. End the grid there.")
    return given / given[-1]


def _is_among(fractions: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each time, whether it is one of the sorted `others`, up to rounding."""
    fenced = np.concatenate([[-np.inf], others, [np.inf]])
    following = np.searchsorted(fenced, fractions)
    distance = np.minimum(fenced[following] - fractions, fractions - fenced[following - 1])
    return distance <= _SAME


def _joined(fractions: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The sorted times, with those of `more` that are not among them yet."""
    return np.union1d(fractions, more[~_is_among(more, fractions)])


@dataclass(frozen=True, eq=False)
class Stops:
    """Where every grid of a problem must stop, as fractions of the maturity.

    The payoff's `dates` move with the maturity, unless they were `listed`. The model's `breaks`
    stay where they are. The dates of a `surface` are its maturities, which all move by as much as
    the last. With `always`, every step ends on a date.
    """

    dates: np.ndarray
    breaks: np.ndarray
    surface: bool = False
    listed: bool = False
    always: bool = False

    @property
    def pieces(self) -> int:
        """How many steps the coarsest level has."""
        return int(self._pieces_between.sum())

    @cached_property
    def _all(self) -> np.ndarray:
        """The dates, the breaks and the two ends, in order."""
        return _joined(np.union1d(self.dates, [0.0, 1.0]), self.breaks)

    @cached_property
    def _pieces_between(self) -> np.ndarray:
        """How many steps the coarsest level has between each stop and the next."""
        lengths = np.diff(self._all)
        if not self.surface:
            return np.ones(len(lengths), int)
        next_maturity = self.dates[np.searchsorted(self.dates, self._all[1:] - _SAME)]
        return np.ceil(_LEAST_STEPS * (1 - _COUNT_ROUNDING) * lengths / next_maturity).astype(int)

    def named(self, steps: Given, maturity: Scalar) -> Grid:
        """A user's count or grid, and the breaks and listed dates besides."""
        fractions = _given_fractions(steps, maturity)
        if self.listed:
            fractions = _joined(fractions, self.dates)
        missed = self.dates[~_is_among(self.dates, fractions)]
        if len(missed):
            count = len(self.dates)
            raise ValueError(
                f"steps is {steps}, which misses the payoff's date at {missed[0]:.6g} of the "
                f"maturity. Use a multiple of {count} steps, or a grid with all {count} dates."
            )
        return self.grid(_joined(fractions, self.breaks))

    def level(self, parts: int) -> Grid:
        """Every piece between stops in equal parts, so that the error is smooth in their number."""
        pieces_so_far = np.arange(parts * self.pieces + 1) / parts
        pieces_at_stops = np.append(0, np.cumsum(self._pieces_between))
        return self.grid(np.interp(pieces_so_far, pieces_at_stops, self._all))

    def grid(self, fractions: np.ndarray) -> Grid:
        """The grid with these times, which must hold all the stops."""
        starts = fractions[:-1]
        lengths = np.diff(fractions)
        on_date = _is_among(fractions[1:], self.dates) | self.always
        # An average over dates weighs them equally, and any other is the trapezoidal rule.
        if len(self.dates):
            before = np.zeros(len(lengths))
            after = np.where(on_date, 1 / len(self.dates), 0.0)
        else:
            before = after = lengths / 2
        fixed = np.interp(fractions, self._all, self._fixed_parts())
        columns = {
            "start": starts,
            "length": lengths,
            "before": before,
            "after": after,
            "rest": np.maximum(1 - np.cumsum(before + after), 0),
            "date": on_date,
            "fixed_start": fixed[:-1],
            "fixed_length": np.diff(fixed),
            "fresh": _is_among(starts, self.breaks),
            "last": np.arange(len(lengths)) == len(lengths) - 1,
        }
        return Grid(fractions, np.column_stack([columns[name] for name in GridStep._fields]))

    def _fixed_parts(self) -> np.ndarray:
        """For each stop at the fraction s, the f such that it moves by s - f with the maturity."""
        stops = self._all
        stays = stops < 1 if self.listed else _is_among(stops, self.breaks)
        fixed = np.where(stays, stops, 0.0)
        if self.surface:
            return np.where(_is_among(stops, self.dates), stops - 1, fixed)
        return fixed
