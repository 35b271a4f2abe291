"""The outcome of `compare`: its table, its plot and its files."""

import html
import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, fields
from math import inf, nan
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cubature._core import figures, files, tables
from cubature._results.result import with_error
from cubature._studies import comparison_latex, comparison_plot, records
from cubature._studies.records import Data
from cubature._studies.rows import COLUMNS, Row, curves, is_sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_KIND = "cubature-comparison"
_VERSION = 3


@dataclass(repr=False)
class Comparison:
    """Rows of schemes x methods x steps. `complete` is False after an interruption.

    `reference` holds `value`, `error` and `source`. `skipped` lists the runs that were refused.
    """

    label: str
    inputs: dict[str, Data]
    reference: dict[str, Data]
    versions: dict[str, str]
    rows: list[Row] = field(default_factory=list)
    skipped: list[dict[str, Data]] = field(default_factory=list)
    complete: bool = False

    def _reference(self) -> str:
        return with_error(self.reference["value"], self.reference["error"] or 0.0)

    def _quantity(self) -> str:
        return f"derivatives by {self.inputs['wrt']} of " if "wrt" in self.inputs else ""

    def _notes(self) -> tuple[list[str], list[str]]:
        smooth = (
            all(row.settings.get("smooth", True) for row in self.rows) and self.inputs["smooth"]
        )
        last = "the last step smoothed" if smooth else "with no smoothing"
        above = [
            f"{self.label}: {self._quantity()}undiscounted expectations, {last}",
            f"reference {self._reference()}: {self.reference['source']}",
        ]
        below = [
            "A Tree row is the exact expectation of its discrete scheme. Seconds exclude "
            "compilation."
        ]
        if any(row.compile_seconds is None for row in self.rows):
            below[0] = below[0][:-1] + ", except at *, where a run was timed only once."
        if len({row.points for row in self.rows} - {""}) > 1:
            below.append(
                "Points are per normal. With few, a rule's own error adds to the scheme's."
            )
        if any(row.settings.get("trick") is False for row in self.rows):
            below.append("This model's gamma is zero, so the drift trick changes nothing.")
        if any(row.support for row in self.rows):
            below.append("The support is the most points that recombination kept on a level.")
        for curve in filter(is_sweep, curves(self.rows)):
            if all(0 < row.stderr < inf for row in curve):
                sizes, errors = np.log([(r.paths, r.stderr) for r in curve]).T
                slope = np.polyfit(sizes, errors, 1)[0]
                below.append(
                    f"{curve[0].scheme}, {curve[0].method}: the standard error falls at the rate "
                    f"{-slope:.2f} in the number of paths."
                )
        skipped: dict[tuple[str, str], list[dict[str, Data]]] = {}
        for run in self.skipped:
            skipped.setdefault((run["method"], run["scheme"]), []).append(run)
        below += [
            f"Skipped {method} at K = {', '.join(str(run['steps']) for run in runs)}, for "
            f"{scheme}: {runs[0]['reason']}"
            for (method, scheme), runs in skipped.items()
        ]
        return above, below + ["Interrupted: some rows are missing."] * (not self.complete)

    def _cells(self) -> list[tuple[str, ...]]:
        """The header, and then the rows."""
        table = [COLUMNS, *(row.cells() for row in self.rows)]
        if not any(row.support for row in self.rows):
            return table
        support = ["support", *(str(row.support or "") for row in self.rows)]
        return [(*cells[:-1], s, cells[-1]) for cells, s in zip(table, support, strict=True)]

    def __repr__(self) -> str:
        header, *body = self._cells()
        values = tables.aligned([cells[4] for cells in body])
        values = [value.ljust(max(map(len, values))) for value in values]
        table = [header, *((*c[:4], value, *c[5:]) for c, value in zip(body, values, strict=True))]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                c.ljust(w) if j < 3 else c.rjust(w)
                for j, (c, w) in enumerate(zip(cells, widths, strict=True))
            )
            for cells in table
        ]
        above, below = self._notes()
        return "\n".join([*above, "", *lines, "", *below])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        above, below = self._notes()
        header, *rows = self._cells()
        body = "".join(f"<tr>{tagged('td', cells)}</tr>" for cells in rows)
        table = f"<table><tr>{tagged('th', header)}</tr>{body}</table>"
        return tagged("p", above) + table + tagged("p", below)

    def plot(
        self, *, against: str | Sequence[str] | None = None, size: figures.Size = (11, 4.6)
    ) -> "Figure":
        """The error, in a panel for each of "steps", "seconds", "paths" or "evaluations".

        By default it is against the steps, or the paths of a sweep, and against the seconds.
        Hollow markers are within the noise.
        """
        what = f"derivative by {self.inputs['wrt']}, " if "wrt" in self.inputs else ""
        title = f"{self.label}: {what}reference {self._reference()}"
        return comparison_plot.draw(self.rows, self.reference["error"] or 0.0, title, against, size)

    def to_pandas(self) -> "DataFrame":
        """A row per run. It needs pandas."""
        names = [f.name for f in fields(Row) if f.name != "settings"]
        return tables.frame({name: [getattr(row, name) for row in self.rows] for name in names})

    def to_latex(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        digits: int | None = None,
    ) -> str:
        """A booktabs table with its notes, which fits an `article` page; also written to `path`.

        `columns` names some of scheme, method, points, K, value, error, stderr, order, paths,
        evaluations, support and seconds. Those of the first three that are left out head each
        group of rows. `digits` is the number of significant digits of every value. By default an
        exact tree has ten, and a sampled value ends at the first that its `stderr` touches.
        """
        above, below = self._notes()
        notes = [f"{above[0]}; {above[1]}.", *below]
        doubt = self.reference["error"] or 0.0
        return files.written(comparison_latex.table(self.rows, doubt, notes, columns, digits), path)

    def _stored(self) -> dict[str, Data]:
        return {"format": _KIND, "version": _VERSION, **asdict(self)}

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The JSON text, also written to `path` if one is given."""
        return files.written(records.as_json(self._stored()), path)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The CSV text, also written to `path` if one is given."""
        common = self._stored()
        return files.written(records.as_csv(common.pop("rows"), common), path)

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
            loaded = cls(**{f.name: content[f.name] for f in fields(cls)})
            loaded.rows = [_stored_row(row, content["version"]) for row in content["rows"]]
            repr(loaded)
        except (KeyError, TypeError, IndexError, AttributeError) as error:
            raise ValueError(
                f"{path} is not a whole comparison: {records.fault(error)}. Save it again."
            ) from None
        return loaded


def _stored_row(entries: dict[str, Data], version: int) -> Row:
    """From a row of a JSON file, or a line of a CSV file, which has the common columns too."""
    entries = dict(entries)
    if version < 3:
        # These versions keep three of the columns among the settings, where they have them.
        settings = dict(entries["settings"])
        entries["points"] = settings.pop("points", "")
        entries["support"] = settings.pop("support", None)
        entries["evaluations"] = settings.pop("evaluations", None)
        entries["settings"] = settings
    # A standard error that was not finite is stored as nothing.
    if entries["stderr"] is None:
        entries["stderr"] = nan
    return Row(**{column.name: entries[column.name] for column in fields(Row)})
