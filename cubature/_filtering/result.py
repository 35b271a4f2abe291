"""What `filter` returns."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array
from scipy import ndimage

from cubature._core import figures
from cubature._core.tables import MISSED, with_error
from cubature._core.tracing import in_float64, replaced
from cubature._filtering.series import Filtered, Series
from cubature._methods.paths.runners import whole_problem
from cubature._methods.paths.simulation import Simulation
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.custom import Payoff
from cubature._problem.posing import unwrapped
from cubature._problem.problem import Problem
from cubature._results.result import Printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# A posterior mean comes with a warning if its error is over this share of the largest of them.
_DOUBTFUL = 1e-3
# The band of a plot reaches so many deviations to each side.
_BAND = 2


def _paid(problem: Problem, x: Array) -> Array:
    return problem.claim.value(x, x[:0])


def _worst_of_neighbours(errors: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """An entry's own change between two passes may vanish by accident, as where it changes sign.

    So each takes the worst of the times before and after it, and then the worst of all moments at
    its time, in their own deviations. The columns are the means, and then the deviations.
    """
    errors = ndimage.maximum_filter1d(errors, 3, axis=0)
    units = np.tile(np.split(moments, 2, axis=1)[1], 2)
    # A coordinate that varies by less than its error has no deviation to measure by.
    shares = np.divide(errors, units, out=np.zeros_like(errors), where=errors < units)
    return np.maximum(errors, shares.max(axis=1, keepdims=True) * units)


class Filter(Printable):
    """The posteriors at the `times`, and the `log_likelihood` with its `error`.

    `mean` and `std` are [time, coordinate], and `mean_error` and `std_error` are their errors.
    `gradient` has the log-likelihood's derivative by each name in `wrt`.
    """

    def __init__(
        self,
        problem: Problem,
        series: Series,
        found: Filtered,
        tol: float,
        gradient: dict[str, Any],
        summary: str,
    ) -> None:
        self.log_likelihood = float(found.log_likelihood)
        self.error = float(found.error)
        self.converged = self.error <= tol
        self.times = series.times
        self.names = problem.model.names
        self.mean, self.std = np.split(found.posterior, 2, axis=1)
        errors = _worst_of_neighbours(found.posterior_error, found.posterior)
        self.mean_error, self.std_error = np.split(errors, 2, axis=1)
        self.gradient = gradient
        self._problem = problem
        self._data = series.data
        self._means = found.means
        self._summary = summary

    def __repr__(self) -> str:
        value = with_error(self.log_likelihood, self.error) + ("" if self.converged else MISSED)
        slopes = (f"  by {name}: {np.round(own, 6)}" for name, own in self.gradient.items())
        return "\n".join([f"log-likelihood {value}", *slopes, f"  {self._summary}"])

    @in_float64
    def expectation(self, f: AnyPayoff | str) -> np.ndarray:
        """The posterior mean at each time of a JAX function of the state, or of a formula.

        No posterior is kept, so this runs the filter again. Kinks and jumps of f are not smoothed,
        and it warns if they leave fewer than three digits.
        """
        claim, operations = unwrapped(
            Payoff(expression=f) if isinstance(f, str) else f, self._problem.model, False
        )
        if len(operations.each) > 1 or claim.is_bond:
            raise ValueError(
                f"f is {f!r}, which depends on the path. Pass a function of the state."
            )
        simulation = Simulation.from_host(replaced(self._problem, claim=claim), np.inf)
        paid = simulation.run(_paid, whole_problem)
        size = 2 * len(self.names)
        found, error = (part[:, size:] for part in self._means(lambda x: np.asarray(paid(x))))
        if not np.isfinite(found).all():
            raise ValueError("f is NaN or infinite at some state. Make it finite at all of them.")
        scale = np.maximum(
            np.abs(found).max(axis=0), np.abs(paid(self.mean.T + self.std.T)).max(axis=1)
        )
        if (error > _DOUBTFUL * scale).any():
            warnings.warn(
                f"not converged: the error of the means of f is up to {error.max():.2g}. Make f "
                "smooth, or lower tol.",
                stacklevel=3,
            )
        return found.reshape(len(found), *claim.shape)

    def to_pandas(self) -> "DataFrame":
        """A row for each time, with each coordinate's mean and deviation. It needs pandas."""
        import pandas

        columns = {
            f"{name} {what}": getattr(self, what)[:, i]
            for i, name in enumerate(self.names)
            for what in ("mean", "std", "mean_error", "std_error")
        }
        return pandas.DataFrame(columns, index=pandas.Index(self.times, name="time"))

    def _data_of(self, i: int) -> np.ndarray:
        """The columns of the data that are this coordinate itself, plus noise."""
        claim: Any = self._problem.claim
        means = [] if claim.normal is None else claim.normal.graph.entries[0][0]
        return self._data[
            :, [j for j, m in enumerate(means) if m.op == "variable" and m.reads == {i}]
        ]

    def plot(self, *, size: figures.Size | None = None) -> "Figure":
        """Each coordinate's posterior mean, a band of two deviations, and any data of it."""
        count = len(self.names)
        size = size or (7, 1.4 + 2.2 * count)
        figure, axes = figures.subplots(size, rows=count, sharex=True, squeeze=False)
        for i, own in enumerate(axes[:, 0]):
            mean = self.mean[:, i]
            width = _BAND * self.std[:, i]
            own.fill_between(
                self.times, mean - width, mean + width, alpha=0.25, label="two deviations"
            )
            own.plot(self.times, mean, label="posterior mean")
            for column in self._data_of(i).T:
                own.plot(self.times, column, ".", color="black", markersize=3, label="data")
            own.set_ylabel(self.names[i], parse_math=False)
            own.grid(alpha=0.3)
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
        axes[-1, 0].set_xlabel("time")
        return figure
