"""What a price is the price of, and what follows: volatilities, pictures and where to exercise."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cubature._core import figures
from cubature._results import implied

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A legend has room for this many curves. More maturities get a colour bar.
_MOST_CURVES = 12
# With this many points on a curve, their markers would run together.
_CROWDED = 30


@dataclass(frozen=True)
class ExerciseBoundary:
    """The points (`times[i]`, `spots[i]`) at which exercise becomes best, to within `error[i]`.

    Any other coordinates are at their starting values. `above[i]` says that exercise is best above
    the point, as for a call. A time has no point if no path comes near one, and may have several.
    """

    times: np.ndarray
    spots: np.ndarray
    error: np.ndarray
    above: np.ndarray

    def plot(self, *, size: figures.Size = (7, 4.4)) -> "Figure":
        """The boundary against time. Each marker points into the region of exercise."""
        figure, axes = figures.subplots(size)
        for above, marker, word in ((False, "v", "below"), (True, "^", "above")):
            own = self.above == above
            if own.any():
                axes.errorbar(
                    self.times[own],
                    self.spots[own],
                    self.error[own],
                    fmt=marker,
                    ms=4,
                    lw=0.8,
                    label=f"exercise {word}",
                )
        if len(self.times):
            axes.legend()
        else:
            axes.set_title("Early exercise is best nowhere that paths go")
        axes.set(xlabel="time", ylabel="spot")
        axes.grid(alpha=0.3)
        return figure


class Market(NamedTuple):
    """An entry per maturity. `error` is that of the discounted forward."""

    forward: np.ndarray
    discount: np.ndarray
    error: np.ndarray


@dataclass
class Quotes:
    """`kind` is "call" or "put" if the prices have an implied volatility.

    `market` and `boundary` take a computation, so each may be a function until it is first needed.
    `names` are those of the coordinates of the `starts`.
    """

    maturity: np.ndarray
    strike: np.ndarray | None
    kind: str | None
    market: Market | Callable[[], Market] | None
    boundary: ExerciseBoundary | Callable[[], ExerciseBoundary] | None = None
    starts: np.ndarray | None = None
    names: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        """A model's functions may not pickle."""
        return {name: None if callable(value) else value for name, value in vars(self).items()}

    def exercise_boundary(self) -> ExerciseBoundary:
        if callable(self.boundary):
            self.boundary = self.boundary()
        if self.boundary is None:
            raise ValueError(
                "only an American or a Bermudan with one strike and one positive maturity has an "
                "exercise boundary. Read it before the result is pickled."
            )
        return self.boundary

    def by_maturity(self, numbers: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The numbers have the maturity's axes, and perhaps that of the starts before."""
        leading = self.maturity.ndim if self.starts is None else self.maturity.ndim + 1
        ones = (1,) * (len(shape) - leading)
        return np.broadcast_to(np.reshape(numbers, np.shape(numbers) + ones), shape)

    def labels(self, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """The start, the maturity and the strike of each value."""
        found = {}
        if self.starts is not None:
            ones = (1,) * (len(shape) - 1)
            for name, starts in zip(self.names, self.starts.T, strict=True):
                found[f"start {name}"] = np.broadcast_to(starts.reshape(-1, *ones), shape)
        found["maturity"] = self.by_maturity(self.maturity, shape)
        if self.strike is not None:
            found["strike"] = np.broadcast_to(self.strike, shape)
        return found

    def _black(
        self, value: np.ndarray, error: np.ndarray
    ) -> tuple[Callable[..., np.ndarray], np.ndarray]:
        """Black's volatility as a function of prices, and their error with the forward's."""
        if self.kind is None or self.strike is None:
            raise ValueError(
                "only the price of a Call or a Put from one start has an implied volatility."
            )
        if callable(self.market):
            self.market = self.market()
        if self.market is None:
            raise ValueError(
                "this result was pickled without its model's forward. Read implied_vol first."
            )
        forward, discount, doubt = (self.by_maturity(a, np.shape(value)) for a in self.market)
        call = self.kind == "call"
        # In the money, the forward's error enters the time value through the intrinsic value.
        in_the_money = forward > self.strike if call else forward < self.strike
        error = error + np.where(in_the_money, doubt, 0.0)
        black = partial(
            implied.volatility,
            forward=forward,
            strike=self.strike,
            maturity=self.by_maturity(self.maturity, np.shape(value)),
            discount=discount,
            call=call,
        )
        return black, error

    def volatility(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        black, error = self._black(value, error)
        return black(value, error=error)[()]

    def volatility_error(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        """How far the volatility moves, either way, as the price moves by its error."""
        black, error = self._black(value, error)
        # `volatility` gives the warnings, so they are not repeated here.
        with warnings.catch_warnings(action="ignore"):
            low = black(value - error)
            middle = black(value, error=error)
            high = black(value + error)
        return np.nan_to_num(np.maximum(middle - low, high - middle), nan=np.inf)[()]

    def _against_starts(
        self, values: np.ndarray, missed: np.ndarray, name: str, size: figures.Size
    ) -> "Figure":
        assert self.starts is not None
        figure, axes = figures.subplots(size)
        first_varied = int((np.ptp(self.starts, axis=0) > 0).argmax())
        order = np.argsort(self.starts[:, first_varied])
        x = self.starts[order, first_varied]
        marker = "." if len(x) < _CROWDED else ""
        labels = self.labels(values.shape)
        varied = [n for n in ("maturity", "strike") if n in labels and np.ptp(labels[n])]
        for number, index in enumerate(np.ndindex(values.shape[1:])):
            curve = values[order, *index]
            flags = missed[order, *index]
            key = ", ".join(f"{n} {labels[n][0, *index]:.4g}" for n in varied)
            axes.plot(x, curve, figures.line(number), marker=marker, label=key)
            axes.plot(x[flags], curve[flags], "x", ms=10, color="C3")
        if varied and values[0].size <= _MOST_CURVES:
            figure.legend(loc="outside right center", fontsize=8)
        axes.set(xlabel=f"{self.names[first_varied]} at time 0", ylabel=name)
        axes.grid(alpha=0.3)
        return figure

    def plot(
        self, values: np.ndarray, missed: np.ndarray, name: str, size: figures.Size
    ) -> "Figure":
        """Against the strike with a curve per maturity, or against the maturity or the start."""
        from matplotlib import cm, colors, pyplot

        if self.starts is not None:
            return self._against_starts(values, missed, name, size)
        figure, axes = figures.subplots(size)
        times = np.ravel(self.maturity)
        curves = np.reshape(values, (len(times), -1))
        flags = np.reshape(missed, (len(times), -1))
        is_smile = np.size(values) > self.maturity.size or not self.maturity.ndim
        if is_smile and self.strike is not None:
            label = "strike"
            x = np.ravel(self.strike)
        else:
            # The maturities go along the axis, so no curve has one of its own.
            label = "maturity"
            x = times
            times = times[:0]
            curves = curves.T
            flags = flags.T
        span = colors.Normalize(times.min(initial=np.inf), times.max(initial=0))
        shades = cm.ScalarMappable(span)
        order = np.argsort(x)
        listed = len(times) <= _MOST_CURVES
        for i, (curve, flag) in enumerate(zip(curves[:, order], flags[:, order], strict=True)):
            # The last tenth of the map is too pale to see on white.
            evenly_spaced = pyplot.get_cmap("viridis")(0.9 * i / len(curves))
            colour = evenly_spaced if listed else shades.to_rgba(times[i])
            key = f"T = {times[i]:.4g}" if len(times) and listed else None
            style = figures.marker(i) + figures.line(i)
            axes.plot(x[order], curve, style, ms=4, color=colour, label=key)
            axes.plot(x[order][flag], curve[flag], "x", ms=10, color="C3")
        if flags.any():
            axes.plot([], [], "x", color="C3", label="not converged")
        if not listed:
            figure.colorbar(shades, ax=axes, label="maturity")
        if axes.get_legend_handles_labels()[0]:
            figure.legend(loc="outside right center", fontsize=8)
        axes.set(xlabel=label, ylabel=name)
        axes.grid(alpha=0.3)
        return figure
