"""The outcome of `compare`: its table, its plot and its files."""

import csv
import html
import io
import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING

from cubature._core import files
from cubature._pricing.result import with_error
from cubature._studies import records
from cubature._studies.records import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KIND, _VERSION = "cubature-comparison", 1
_STRUCTURED = ("inputs", "reference", "versions", "skipped", "settings")
COLUMNS = ("scheme", "method", "K", "value", "error", "stderr", "order", "paths", "seconds")


@dataclass(frozen=True)
class Row:
    """One run. `error` is value less reference; `order` is measured against the run before.

    Where `compile_seconds` is None, the run was timed once only, and `seconds` may include them.
    """

    scheme: str
    method: str
    steps: int
    value: float
    error: float
    stderr: float
    order: float | None
    paths: int
    seconds: float
    compile_seconds: float | None
    seed: int | None
    settings: dict[str, Data]  # the scheme and the method in full

    def cells(self) -> tuple[str, ...]:
        return (
            self.scheme,
            self.method,
            str(self.steps),
            f"{self.value:.9g}",
            f"{self.error:+.1e}",
            f"{self.stderr:.0e}" if self.stderr else "",
            "" if self.order is None else f"{self.order:.1f}",
            f"{self.paths:.1e}" if self.paths >= 1e5 else str(self.paths),
            f"{self.seconds:.3f}" + "*" * (self.compile_seconds is None),
        )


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

    def _notes(self) -> tuple[list[str], list[str]]:
        shown = with_error(self.reference["value"], self.reference["error"] or 0.0)
        last = "the last step smoothed" if self.inputs["smooth"] else "with no smoothing"
        above = [
            f"{self.label}: undiscounted expectations, {last}",
            f"reference {shown}: {self.reference['source']}",
        ]
        below = [
            "A Tree row is the exact expectation of its discrete scheme. Seconds exclude "
            "compilation."
        ]
        if any(row.compile_seconds is None for row in self.rows):
            below[0] = below[0][:-1] + ", except at *: such a long run is timed only once."
        reasons: dict[str, list[str]] = {}
        for run in self.skipped:
            names = reasons.setdefault(run["method"], [run["reason"]])
            names += [str(run["steps"])] * (str(run["steps"]) not in names)
        below += [
            f"Skipped {method} at K = {', '.join(r[1:])}: {r[0]}" for method, r in reasons.items()
        ]
        return above, below + ["Interrupted: some rows are missing."] * (not self.complete)

    def __repr__(self) -> str:
        table = [COLUMNS, *(row.cells() for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                c.ljust(w) if j < 2 else c.rjust(w)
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
        body = "".join(f"<tr>{tagged('td', row.cells())}</tr>" for row in self.rows)
        table = f"<table><tr>{tagged('th', COLUMNS)}</tr>{body}</table>"
        return tagged("p", above) + table + tagged("p", below)

    def plot(self) -> "Figure":
        """The error against steps and against time. Hollow markers are within the noise."""
        from matplotlib import pyplot
        from matplotlib.ticker import LogFormatterSciNotation

        figure, axes = pyplot.subplots(1, 2, figsize=(11, 4.6), sharey=True, layout="constrained")
        schemes, methods = (
            list(dict.fromkeys(getattr(r, k) for r in self.rows)) for k in ("scheme", "method")
        )
        for scheme, method in dict.fromkeys((row.scheme, row.method) for row in self.rows):
            rows = [r for r in self.rows if (r.scheme, r.method) == (scheme, method)]
            errors, m = [max(abs(r.error), 1e-17) for r in rows], methods.index(method)
            noisy = [2 * r.stderr + (self.reference["error"] or 0) > abs(r.error) for r in rows]
            style: dict[str, Data] = {
                "color": f"C{schemes.index(scheme)}",
                "marker": "os^Dv"[m % 5],
                "ms": 5,
            }
            for ax, name in zip(axes, ("steps", "seconds"), strict=True):
                x = [getattr(r, name) for r in rows]
                ax.loglog(
                    x,
                    errors,
                    ls=("-", "--", ":", "-.")[m % 4],
                    label=f"{scheme}, {method}",
                    **style,
                )
                ax.loglog(x, errors, ls="", markevery=noisy, mfc="white", **style)
                ax.grid(alpha=0.3)
        counts = sorted({row.steps for row in self.rows})
        axes[0].set(xlabel="steps K", ylabel="absolute error")
        axes[0].set_xticks(counts, map(str, counts))
        axes[0].set_xticks([], minor=True)
        once = any(row.compile_seconds is None for row in self.rows)
        axes[1].set(xlabel="seconds" if once else "seconds, once compiled")
        axes[1].xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(0.7, 0.2)))
        axes[0].plot([], [], "ko", mfc="white", ms=5, label="hollow: within the noise")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
        figure.suptitle(self.label, parse_math=False)
        return figure

    def _stored(self) -> dict[str, Data]:
        return {"format": _KIND, "version": _VERSION, **asdict(self)}

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The JSON text, also written to `path` if one is given."""
        return _written(records.as_json(self._stored()), path)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The CSV text, also written to `path` if one is given."""
        common = self._stored()
        return _written(records.as_csv(common.pop("rows"), common), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Comparison":
        """Read what `to_json` wrote, or `to_csv` if the name ends in .csv."""
        try:
            if Path(path).suffix.lower() == ".csv":
                content = files.require_format(
                    _from_csv(files.read_text(path, 2**28)), path, _KIND, _VERSION
                )
            else:
                content = files.read_stored(path, _KIND, _VERSION)
            loaded = cls(**{f.name: content[f.name] for f in fields(cls)})
            loaded.rows = [Row(**row) for row in content["rows"]]
            repr(loaded)
        except (KeyError, TypeError, IndexError, csv.Error, json.JSONDecodeError) as error:
            raise ValueError(
                f"{path} is not a whole comparison ({error!r}). Save it again."
            ) from None
        return loaded


def _written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        files.write_atomically(path, text.encode())
    return text


def _from_csv(text: str) -> dict[str, Data]:
    def value(name: str, cell: str) -> Data:
        if name in ("label", "scheme", "method", "format"):
            return cell.removeprefix("'")
        return json.loads(cell if name in _STRUCTURED else cell.lower() or "null")

    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    lines = [line for line in csv.DictReader(io.StringIO(text)) if any(line.values())]
    if not lines or "format" not in lines[0]:
        return {}
    parsed = [{name: value(name, cell or "") for name, cell in line.items()} for line in lines]
    rows = [{f.name: line[f.name] for f in fields(Row)} for line in parsed if "steps" in line]
    return {**parsed[0], "rows": rows}
