"""The outcome of `compare`: its table, its plot and its files."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from math import inf, nan
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cubature._core import checks, figures, files, tables
from cubature._studies import comparison_plot, comparison_table, greeks_table, records
from cubature._studies.comparison_table import Row, curves, is_sweep
from cubature._studies.records import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_KIND = "cubature-comparison"
_VERSION = 3


@dataclass(repr=False)
class Comparison:
    """Rows of schemes x methods x steps. `complete` is False after an interruption.

    `reference` holds `value`, `error` and `source`. `skipped` lists the runs that were refused.
    Where several Greeks are compared, `references` has that of each under its row's `quantity`.
    """

    label: str
    inputs: dict[str, Data]
    reference: dict[str, Data]
    versions: dict[str, str]
    rows: list[Row] = field(default_factory=list)
    skipped: list[dict[str, Data]] = field(default_factory=list)
    complete: bool = False
    references: dict[str, dict[str, Data]] = field(default_factory=dict)

    def _runs(self) -> list[Row]:
        """A row for each."""
        return [row for row in self.rows if row.quantity == self.rows[0].quantity]

    def _tables(self) -> list[tables.Table]:
        if self.references and self.rows:
            return greeks_table.for_terminal(self.rows, self.references)
        return [comparison_table.for_terminal(self.rows)]

    def _reference_error(self) -> float:
        return self.reference["error"] or 0.0

    def _reference(self) -> str:
        return tables.with_error(self.reference["value"], self._reference_error())

    def _title(self) -> list[str]:
        """The lines above the table: what is compared, and against what."""
        quantity = "undiscounted expectations"
        if "wrt" in self.inputs:
            quantity = f"derivatives by {self.inputs['wrt']} of {quantity}"
        smoothed = all(row.settings.get("smooth", True) for row in self.rows)
        last = (
            "the last step smoothed" if smoothed and self.inputs["smooth"] else "with no smoothing"
        )
        reference = "references" if self.references else f"reference {self._reference()}"
        return [f"{self.label}: {quantity}, {last}", f"{reference}: {self.reference['source']}"]

    def _notes(self) -> Iterator[str]:
        """The lines below the table."""
        timing = "Seconds exclude compilation"
        if any(row.compile_seconds is None for row in self.rows):
            timing += ", except at *, where a run was timed only once"
        if self.references:
            timing = "An error is the distance from the limit, which has the digits of its own"
        yield f"A Tree row is the exact expectation of its discrete scheme. {timing}."
        if len({row.points for row in self.rows} - {""}) > 1 and not self.references:
            yield "Points are per normal. With few, a rule's own error adds to the scheme's."
        if any(row.settings.get("trick") is False for row in self.rows):
            yield "This model's gamma is zero, so the drift trick changes nothing."
        if any(row.support for row in self.rows) and not self.references:
            yield "The support is the most points that recombination kept on a level."
        if self.references and (most := max((row.edge_share or 0 for row in self.rows), default=0)):
            yield f"Up to {tables.percent(most)} of a run's weight took the step for edges."
        elif any(row.edge_share for row in self.rows):
            yield "The edge share is the weight of the paths that took the step for edges."
        for curve in curves(self._runs()):
            if counts := [str(row.steps) for row in curve if row.dominant_paths]:
                yield (
                    f"{curve[0].scheme}, {curve[0].method}: at K = {', '.join(counts)} a few paths "
                    "hold most of the sum."
                )
        for curve in filter(is_sweep, curves(self._runs())):
            if all(0 < row.stderr < inf for row in curve):
                sizes = np.log([row.paths for row in curve])
                errors = np.log([row.stderr for row in curve])
                slope = np.polyfit(sizes, errors, 1)[0]
                yield (
                    f"{curve[0].scheme}, {curve[0].method}: the standard error falls at the rate "
                    f"{-slope:.2f} in the number of paths."
                )
        skipped: dict[tuple[str, str], list[dict[str, Data]]] = {}
        for run in self.skipped:
            skipped.setdefault((run["method"], run["scheme"]), []).append(run)
        for (method, scheme), runs in skipped.items():
            steps = ", ".join(str(run["steps"]) for run in runs)
            yield f"Skipped {method} at K = {steps}, for {scheme}: {runs[0]['reason']}"
        if not self.complete:
            yield "Interrupted: some rows are missing."

    def __repr__(self) -> str:
        lines = [line for table in self._tables() for line in (*table.lines(), "")]
        return "\n".join([*self._title(), "", *lines, *self._notes()])

    def _repr_html_(self) -> str:
        table = "".join(table.html() for table in self._tables())
        return tables.tagged("p", self._title()) + table + tables.tagged("p", self._notes())

    def plot(
        self, *, against: str | Sequence[str] | None = None, size: figures.Size = (11, 4.6)
    ) -> "Figure":
        """The error, in a panel for each of "steps", "seconds", "paths" or "evaluations".

        By default it is against the steps, or the paths of a sweep, and against the seconds.
        Several Greeks have a panel each. Hollow markers are within the noise.
        """
        if self.references:
            errors = {label: each["error"] or 0.0 for label, each in self.references.items()}
            return comparison_plot.draw(self.rows, errors, f"{self.label}: Greeks", against, size)
        what = f"derivative by {self.inputs['wrt']}, " if "wrt" in self.inputs else ""
        title = f"{self.label}: {what}reference {self._reference()}"
        return comparison_plot.draw(self.rows, {"": self._reference_error()}, title, against, size)

    def to_pandas(self) -> "DataFrame":
        """A row per run, and per Greek if there are several. It needs pandas."""
        hidden = ["settings"] if self.references else ["settings", "quantity"]
        names = [f.name for f in fields(Row) if f.name not in hidden]
        return comparison_table.table(self.rows).only(names).to_pandas()

    def to_latex(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        digits: int | None = None,
    ) -> str:
        """A booktabs table with its notes, which fits an `article` page; also written to `path`.

        `columns` names some of scheme, method, points, K, value, error, stderr, order, paths,
        evaluations, support, edge_share and seconds. Those of the first three that are left out
        head each group of rows.
        `digits` is the number of significant digits of every value. By default an
        exact tree has ten, and a sampled value ends at the first that its `stderr` touches.
        """
        notes = ["; ".join(self._title()) + ".", *self._notes()]
        if digits is not None:
            digits = checks.whole("digits", digits, 1, 15)
        if not (self.references and self.rows):
            error = self._reference_error()
            text = comparison_table.for_paper(self.rows, error, notes, columns, digits)
        elif columns is None:
            text = greeks_table.for_paper(self.rows, self.references, notes, digits)
        else:
            raise ValueError(
                f"columns is {columns!r}, but the columns of this table are its Greeks. Leave it "
                "out, or compare one Greek at a time."
            )
        return files.written(text, path)

    def _stored(self) -> dict[str, Data]:
        stored: dict[str, Data] = {"format": _KIND, "version": _VERSION}
        stored |= {entry.name: getattr(self, entry.name) for entry in fields(self)}
        stored["rows"] = comparison_table.table(self.rows).records()
        return stored

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The JSON text, also written to `path` if one is given."""
        return files.written(records.as_json(self._stored()), path)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The CSV text, also written to `path` if one is given."""
        common = self._stored()
        rows = common.pop("rows")
        return files.written(records.as_csv(rows, common), path)

    def _save(self, path: str | os.PathLike[str] | None) -> None:
        if path is not None:
            writers = {".csv": self.to_csv, ".tex": self.to_latex}
            writers.get(Path(path).suffix.lower(), self.to_json)(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Comparison":
        """Read what `to_json` or `to_csv` wrote, even after a spreadsheet has saved it again."""
        content = records.read(path)
        try:
            if isinstance(content, list) and content and "format" in content[0]:
                content = content[0] | {"rows": [line for line in content if "steps" in line]}
            files.require_format(content, path, _KIND, _VERSION)
            content.setdefault("references", {})
            loaded = cls(**{f.name: content[f.name] for f in fields(cls)})
            loaded.rows = [_stored_row(row, content["version"]) for row in content["rows"]]
            if content["version"] < 3:
                quantity = loaded.inputs.get("wrt", "")
                loaded.rows = [replace(row, quantity=quantity) for row in loaded.rows]
            # Printing reads every entry, so one of the wrong kind is reported here and not later.
            repr(loaded)
        except (KeyError, TypeError, IndexError, AttributeError) as error:
            raise ValueError(
                f"{path} is not a whole comparison: {records.fault(error)}. Save it again."
            ) from None
        return loaded


def _stored_row(entries: dict[str, Data], version: int) -> Row:
    """From a row of a JSON file, or a line of a CSV file, which has the common columns too."""
    entries = {"quantity": ""} | entries
    if version < 3:
        # These versions keep three of the columns among the settings, where they have them.
        settings = dict(entries["settings"])
        entries["points"] = settings.pop("points", "")
        entries["support"] = settings.pop("support", None)
        entries["evaluations"] = settings.pop("evaluations", None)
        entries["settings"] = settings
        entries["edge_share"] = None
        entries["dominant_paths"] = None
    # A standard error that was not finite is stored as nothing.
    if entries["stderr"] is None:
        entries["stderr"] = nan
    return Row(**{column.name: entries[column.name] for column in fields(Row)})
