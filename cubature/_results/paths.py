"""Whole paths, to look at."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cubature._core import checks, figures, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, repr=False)
class SampledPaths:
    """`states[path, time, coordinate]`. An expectation is the sum of `weights` times a payoff."""

    times: np.ndarray
    states: np.ndarray
    weights: np.ndarray
    names: tuple[str, ...]

    def __repr__(self) -> str:
        count = len(self.weights)
        steps = len(self.times) - 1
        return f"{count:,} paths of {', '.join(self.names)}, in {steps} steps to {self.times[-1]:g}"

    def _table(self) -> tables.Table:
        path, step = np.indices(self.states.shape[:2]).reshape(2, -1)
        data = {"path": path, "time": self.times[step], "weight": self.weights[path]}
        headings = [f"state {name}" if name in data else name for name in self.names]
        data.update(zip(headings, self.states.reshape(len(path), -1).T, strict=True))
        return tables.Table({name: tables.Column(values) for name, values in data.items()})

    def to_pandas(self) -> "DataFrame":
        """A row for each path at each time. It needs pandas."""
        return self._table().to_pandas()

    def plot(self, *, most: int = 200, size: figures.Size | None = None) -> "Figure":
        """Up to three coordinates of the `most` heaviest paths. Heavier ones are drawn darker."""
        from matplotlib.collections import LineCollection

        heaviest_first = np.argsort(-np.abs(self.weights), kind="stable")
        shown = heaviest_first[: checks.whole("most", most, 1)]
        names = self.names[:3]
        size = size or (1 + 4.2 * len(names), 3.8)
        figure, row = figures.subplots(size, len(names), squeeze=False)
        # The more paths there are, the fainter each is, so that the crowd shows their density.
        darkest = np.clip(3 / np.sqrt(len(shown)), 0.3, 0.9)
        weights = np.abs(self.weights[shown])
        darkness = np.sqrt(weights / weights.max()) * darkest
        for i, (axes, name) in enumerate(zip(row[0], names, strict=True)):
            lines = np.stack(np.broadcast_arrays(self.times, self.states[shown, :, i]), axis=-1)
            axes.add_collection(LineCollection(list(lines), linewidths=0.8, alpha=darkness))
            axes.autoscale()
            axes.set_xlabel("time")
            axes.set_ylabel(name, parse_math=False)
        figure.suptitle(f"{len(shown):,} of {len(self.weights):,} paths")
        return figure
