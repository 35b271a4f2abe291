"""What a computation returns."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from cubature._core import files, latex, tables
from cubature._core.figures import Size
from cubature._core.tables import MISSED, Column, Style, Table, with_error
from cubature._core.tracing import concrete
from cubature._methods.base import AbstractMethod
from cubature._methods.estimate import LevelReport
from cubature._results.quotes import ExerciseBoundary, Quotes
from cubature._schemes.base import AbstractScheme

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Printable:
    """A notebook shows it as a terminal does."""

    def _repr_html_(self) -> str:
        return tables.tagged("pre", [repr(self)])


@dataclass(frozen=True, repr=False)
class Result(Printable):
    """A value, how it was made, and what it cost. `float()` gives the value.

    `stderr` is the sampling error alone. `error` and `converged` come from `price`, and cover
    every source. `paths` counts leaves, samples or visited nodes, and `seconds` includes
    compilation. `levels` reports each level of a recombined tree. `missed` is True for each value
    whose error is over its tolerance. For a `BSDE`, `z` is Z at time 0, with a last axis for the
    Brownian motions, and `z_error` its error.

    `edge_share` is the weight of the paths that took the step for edges at least once. Trees and
    samplers count it, and it is None where such steps may have gone uncounted. `dominant_paths` is
    None, unless about so few paths hold most of the sum.

    As a pytree its leaves are `value`, `stderr` and `error`. `jax.tree.map` over several results
    keeps the first one's account of how it was made, and refuses to mix converged with not.
    """

    value: Any
    stderr: Any
    error: Any = None
    converged: bool | None = None
    scheme: AbstractScheme | None = None
    method: AbstractMethod | None = None
    steps: int = 0
    smooth: bool = False
    paths: int = 0
    seconds: float = 0.0
    # This is the order that `price` observed.
    order: float | None = None
    levels: tuple[LevelReport, ...] = ()
    missed: Any = None
    quotes: Quotes | None = None
    z: Any = None
    z_error: Any = None
    edge_share: float | None = 0.0
    dominant_paths: int | None = None
    # The user has asked for an accuracy, so a value that misses it is marked.
    has_target: bool = True
    # This is the distance from the value to either of its `bounds`.
    leeway: float | None = None

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The lower and the upper bound that `Regression` found, each with noise. Else None."""
        if self.leeway is None or np.size(self.value) != 1:
            return None
        return float(self) - self.leeway, float(self) + self.leeway

    @property
    def _falls_short(self) -> bool:
        return self.has_target and self.converged is False

    def _quoted(self) -> Quotes:
        if self.quotes is None:
            raise ValueError("this result is an undiscounted expectation; take it from price.")
        return self.quotes

    @property
    def implied_vol(self) -> np.ndarray:
        """Black's volatility of a call or a put, on the model's forward. NaN brings a warning."""
        return self._quoted().volatility(self.value, self.error)

    @property
    def implied_vol_error(self) -> np.ndarray:
        """What the price's `error` makes of `implied_vol`. Far from the money it can be large."""
        return self._quoted().volatility_error(self.value, self.error)

    @property
    def exercise_boundary(self) -> ExerciseBoundary:
        """Where to exercise an American or a Bermudan. It is computed when it is first read."""
        return self._quoted().exercise_boundary()

    def plot(self, *, size: Size = (7, 4.4)) -> "Figure":
        """The exercise boundary, or the smile or surface: volatilities if any, and else prices."""
        quotes = self._quoted()
        if quotes.boundary is not None:
            return self.exercise_boundary.plot(size=size)
        if quotes.kind is None or quotes.starts is not None:
            return quotes.plot(self.value, self.missed, "price", size)
        return quotes.plot(self.implied_vol, self.missed, "implied volatility", size)

    def _beside(self, quickly: bool = True) -> dict[str, np.ndarray]:
        """What to show beside each value. `quickly` leaves out what would take a computation."""
        quotes = self.quotes
        if quotes is None:
            return {}
        found = quotes.labels(np.shape(self.value))
        if quotes.kind and quotes.market and not (quickly and callable(quotes.market)):
            found["implied_vol"] = self.implied_vol
            found["implied_vol_error"] = self.implied_vol_error
        return found

    def _by_row(self, numbers: Any) -> np.ndarray:
        """An entry for each value. Numbers that the result lacks are None in every row."""
        return np.broadcast_to(np.asarray(concrete(numbers)).ravel(), np.size(self.value))

    def _table(self, beside: dict[str, np.ndarray]) -> Table:
        """A row for each value, with what `_beside` gave."""
        bar_name = "stderr" if self.error is None else "error"
        bars = self._by_row(getattr(self, bar_name)).tolist()
        missed = (self._by_row(self.missed).astype(bool) & self.has_target).tolist()

        columns = {
            name: _label_column(name, np.ravel(labels))
            for name, labels in beside.items()
            if not name.startswith("implied")
        }
        heading = "price" if beside else "value"
        columns["value"] = tables.value_column(heading, self._by_row(self.value), bars)
        for name in ("error", "stderr", "missed"):
            columns[name] = Column(self._by_row(getattr(self, name)))
        if any(bars):
            heading = "error" if beside else "standard error"
            columns[bar_name] = tables.error_column(heading, columns[bar_name].values, missed)
        if "implied_vol" in beside:
            errors = np.ravel(beside["implied_vol_error"])
            columns["implied_vol"] = _volatility_column(np.ravel(beside["implied_vol"]), errors)
            columns["implied_vol_error"] = tables.error_column("its error", errors)
        return Table(columns, missed)

    def _quiet_table(self) -> Table:
        """A dash says enough of an implied volatility that does not exist, so nothing warns."""
        with warnings.catch_warnings(action="ignore"):
            return self._table(self._beside())

    def to_pandas(self) -> "DataFrame":
        """A row per value, with its maturity, strike and errors. It needs pandas."""
        beside = self._beside()
        numbers = ("value", "error", "stderr", "missed")
        known = [name for name in numbers if getattr(self, name) is not None]
        return self._table(beside).only([*beside, *known]).to_pandas()

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """A booktabs table with the digits that the errors support, also written to `path`."""
        return files.written(self._quiet_table().to_latex([self.summary()]), path)

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(
                f"the value has shape {np.shape(self.value)}; read .value for an array."
            )
        return float(self.value.reshape(()))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __repr__(self) -> str:
        value = concrete(self.value)
        bar = concrete(self.stderr if self.error is None else self.error)
        if value is None or bar is None:
            return f"Result({self.value})"
        lines = tables.aligned([with_error(*pair) for pair in np.broadcast(value, bar)])
        if self.converged is None:
            if bar.any():
                lines[-1] += " (standard error)"
        elif value.ndim and self.quotes and np.shape(self.missed) == value.shape:
            lines = self._quiet_table().lines()
        elif self._falls_short:
            lines[-1] += MISSED
        if self.bounds:
            ends = (with_error(end, float(np.max(self.stderr))) for end in self.bounds)
            lines.append(f"  bounds {' and '.join(ends)} (standard errors)")
        if self.z is not None and not value.ndim:
            pairs = np.broadcast(self.z, 0.0 if self.z_error is None else self.z_error)
            lines.append(f"  Z = {', '.join(with_error(*pair) for pair in pairs)}")
        return "\n".join([*lines, f"  {self.summary()}"])

    def summary(self) -> str:
        """What was used, and what it cost."""
        if self.method is None or not self.steps:
            return "no step was taken"
        if self.scheme is None:
            return f"{self.method}; {self.paths:,} values at nodes, {self.seconds:.3g} s"
        steps = "1 step" if self.steps == 1 else f"{self.steps} steps"
        if self.smooth:
            steps += ", smoothed"
        used = f"{self.scheme}, {self.method}, {steps}; {self.paths:,} paths, {self.seconds:.3g} s"
        if self.edge_share:
            used += f"; {tables.percent(self.edge_share)} of the weight took the step for edges"
        if self.dominant_paths:
            used += f"; a few paths (about {self.dominant_paths}) hold most of the sum"
        return used


def _label_column(name: str, labels: np.ndarray) -> Column:
    """A start, a maturity or a strike. The terminal leaves out one that all the rows share."""

    def text(labels: Sequence[float]) -> list[str]:
        return tables.aligned([f"{label:.10g}" for label in labels])

    return Column(
        labels,
        text=Style(name, text, left=True) if np.ptp(labels) else None,
        latex=Style(latex.escaped(name), tables.each("${:.10g}$".format)),
    )


def _volatility_column(volatilities: np.ndarray, errors: np.ndarray) -> Column:
    def text(volatilities: Sequence[float]) -> list[str]:
        pairs = zip(volatilities, errors, strict=True)
        return ["-" if np.isnan(value) else with_error(value, error) for value, error in pairs]

    return Column(
        volatilities,
        text=Style("implied vol", text, left=True),
        latex=Style("implied volatility", partial(latex.supported, errors=errors.tolist())),
    )


class _Account(dict[str, Any]):
    """How a result was made, which is no part of its structure as a pytree."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Account) and self["converged"] == other["converged"]

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self["converged"])


_LEAVES = "value", "stderr", "error"


def _flatten(result: Result) -> tuple[Sequence[tuple[object, object]], _Account]:
    named = {field.name: getattr(result, field.name) for field in fields(result)}
    leaves = [(jax.tree_util.GetAttrKey(name), named.pop(name)) for name in _LEAVES]
    return leaves, _Account(named)


jax.tree_util.register_pytree_with_keys(
    Result, _flatten, lambda account, leaves: Result(*leaves, **account)
)
