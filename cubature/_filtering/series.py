"""The data of a filter, and what one pass over them finds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from cubature._problem.initial import Cloud

# It gives rows of numbers for states in columns. Their posterior means are wanted.
Statistic: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Two passes that differ by this much on one datum's log-likelihood may both have missed where its
# mass lies. With an outlier, the true error has then been fifty times their distance.
UNRESOLVED = 0.02


def _shown(row: np.ndarray) -> str:
    return ", ".join(f"{entry:g}" for entry in row)


class Series(NamedTuple):
    times: Float[np.ndarray, " times"]
    # An entry that is missing is NaN.
    data: Float[np.ndarray, "times entries"]

    def has_datum(self, row: int) -> bool:
        return not np.isnan(self.data[row]).all()

    def some_rows(self, count: int) -> list[int]:
        """About so many of those that have a datum, evenly spaced."""
        rows = [row for row in range(len(self.times)) if self.has_datum(row)]
        return rows[:: max(len(rows) // count, 1)]

    @property
    def usual_gap(self) -> float:
        return float(np.median(np.diff(self.times, prepend=0)))

    def shown(self, row: int) -> str:
        return f"row {row} of data, {_shown(self.data[row])} at {self.times[row]:g},"


def _numbers(name: str, given: Any, cure: str) -> np.ndarray:
    if hasattr(given, "to_numpy"):
        types = given.dtypes if given.ndim > 1 else [given.dtype]
        if all(each.kind in "fiub" for each in types):
            return np.asarray(given.to_numpy(dtype=float, na_value=np.nan))
        given = given.to_numpy()
    rows = given if isinstance(given, list | tuple) else ()
    for row, entry in enumerate(rows):
        if np.shape(entry) != np.shape(rows[0]):
            raise ValueError(
                f"row {row} of {name} has the shape {np.shape(entry)}, and row 0 has "
                f"{np.shape(rows[0])}. Write NaN for what is missing."
            )
    found = (
        np.ma.filled(given.astype(float), np.nan)
        if np.ma.isMaskedArray(given)
        else np.asarray(given)
    )
    if found.dtype.kind in "fiub":
        return found.astype(float)
    for row, entries in enumerate(np.atleast_1d(found)):
        for entry in np.ravel(entries):
            if not (entry is None or isinstance(entry, int | float)) or found.dtype.kind != "O":
                raise TypeError(
                    f"row {row} of {name} holds {entry!r:.60}, which is no number. {cure}"
                )
    return found.astype(float)


def checked_series(times: Any, data: Any) -> Series:
    """With `times` None, they are the index of `data`."""
    if times is None and hasattr(data, "to_numpy"):
        times = data.index
    at = _numbers("times", times, "Count the time from 0, in the equation's unit.")
    values = _numbers("data", data, "Write NaN for what is missing.")
    if at.ndim != 1 or not len(at) or values.ndim > 2 or values.shape[:1] != at.shape:
        raise ValueError(
            f"times has the shape {at.shape} and data {values.shape}. Pass a vector of times, and "
            "a row of data for each."
        )
    values = values.reshape(len(at), -1)
    is_bad = ~np.isfinite(at) | np.append(at[0] < 0, np.diff(at) <= 0)
    if is_bad.any():
        row = int(is_bad.argmax())
        before = f"after {at[row - 1]:g}" if row else "before the start"
        raise ValueError(
            f"row {row} of times is {at[row]:g}, {before}. Times must increase strictly from 0 on. "
            "Sort the rows, and put data of one time side by side."
        )
    series = Series(at, values)
    is_infinite = np.isinf(values).any(axis=1)
    if is_infinite.any():
        row = int(is_infinite.argmax())
        raise ValueError(f"{series.shown(row)} is infinite. Write NaN for what is missing.")
    return series


class Found(NamedTuple):
    """The numbers of one pass, or their errors."""

    # Each datum adds this to the log-likelihood.
    gains: Float[np.ndarray, " times"]
    # These are the means, the deviations, and then any statistic's.
    posterior: Float[np.ndarray, "times rows"]


def described(cloud: Cloud, statistic: Statistic | None) -> np.ndarray:
    """A row of `Found.posterior`."""
    x, weights = cloud
    mean = x @ weights
    deviation = np.sqrt(np.abs((x - mean[:, None]) ** 2 @ weights))
    more = [] if statistic is None else [statistic(x) @ weights]
    return np.concatenate([mean, deviation, *more])


def distance(one: Found, other: Found) -> float:
    """That of two log-likelihoods. The data's parts may cancel by luck, so they count too."""
    parts = one.gains - other.gains
    return float(max(abs(parts.sum()), np.linalg.norm(parts)))


def is_resolved(one: Found, other: Found) -> bool:
    """Whether two passes are near enough on every datum for their distance to be an error."""
    return bool(np.abs(one.gains - other.gains).max() < UNRESOLVED)


def scaled_densities(series: Series, row: int, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """The densities over the largest, and the logarithm of that."""
    if np.isnan(logs).any() or np.isposinf(logs).any():
        raise ValueError(
            f"the observation's log-density of {series.shown(row)} is NaN or infinite at some "
            "state. Make it finite or -inf at every state, and keep any noise above 0."
        )
    if np.isneginf(top := logs.max()):
        raise ValueError(
            f"{series.shown(row)} is impossible at every state that the filter reaches. Correct "
            "it, or write NaN."
        )
    return np.exp(logs - top), float(top)


class Filtered(NamedTuple):
    """A refined filter."""

    log_likelihood: float
    error: float
    posterior: np.ndarray
    posterior_error: np.ndarray
    # This says what stood in the way, if the error is over the tolerance.
    obstacle: str
    # This row of the data has the largest part in the error.
    worst: int
    # These give the gradient's vector, and the means of a statistic with their errors.
    gradient: Callable[[Any], np.ndarray]
    means: Callable[[Statistic], tuple[np.ndarray, np.ndarray]]
    steps: int
