"""The one table behind every way to show a result.

A result lists its columns, and the table lays them out. Programs get each value in full, from
`records`, `to_pandas` or `to_csv`. People get the columns that have a style for the terminal, which
also serves HTML, or one for LaTeX.
"""

import csv
import html
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from cubature._core import latex

if TYPE_CHECKING:
    from pandas import DataFrame

# A column's values are words, numbers, flags or None, one for each row.
Values: TypeAlias = Sequence[Any] | np.ndarray
Cells: TypeAlias = Callable[[Sequence[Any]], list[str]]

MISSED = " (NOT converged)"
# With a larger error, most of the digits of a whole number would mean nothing.
_WHOLE = 1e4


class Style(NamedTuple):
    """How people see a column. `cells` takes all its values, so that it can line them up."""

    heading: str
    cells: Cells
    left: bool = False


class Column(NamedTuple):
    """It is left out of the text, or of the LaTeX, if it has no style for that."""

    values: Values
    text: Style | None = None
    latex: Style | None = None

    def listed(self) -> list[Any]:
        """The values as Python's own numbers."""
        return self.values.tolist() if isinstance(self.values, np.ndarray) else list(self.values)


@dataclass(frozen=True)
class Table:
    """Columns of one length, by name. The text marks each row that has `missed` its tolerance."""

    columns: Mapping[str, Column]
    missed: Sequence[bool] = ()

    def only(self, names: Iterable[str]) -> "Table":
        """These columns, in this order."""
        return replace(self, columns={name: self.columns[name] for name in names})

    def with_data(self, data: Mapping[str, Values]) -> "Table":
        """With more columns, which only programs see."""
        added = {name: Column(values) for name, values in data.items()}
        return replace(self, columns={**self.columns, **added})

    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*(column.listed() for column in self.columns.values()), strict=True))

    def records(self) -> list[dict[str, Any]]:
        """The rows by name, as saved results hold them in JSON and in CSV."""
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows()]

    def to_pandas(self) -> "DataFrame":
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas.") from None
        return pandas.DataFrame({name: column.values for name, column in self.columns.items()})

    def to_csv(self) -> str:
        """For a table of numbers alone. A saved result also keeps words from spreadsheets."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(self.columns)
        writer.writerows(self.rows())
        return text.getvalue()

    def _text_columns(self) -> list[tuple[Style, list[str]]]:
        columns = self.columns.values()
        return [(c.text, c.text.cells(c.listed())) for c in columns if c.text]

    def lines(self, headings: bool = True) -> list[str]:
        """The text for a terminal."""
        padded = []
        for style, cells in self._text_columns():
            if headings:
                cells = [style.heading, *cells]
            width = max(map(len, cells))
            padded.append(
                [cell.ljust(width) if style.left else cell.rjust(width) for cell in cells]
            )
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        for row in np.flatnonzero(self.missed):
            if headings:
                lines[row + 1] += MISSED
            else:
                lines[row] = lines[row].rstrip() + MISSED
        return [line.rstrip() for line in lines]

    def html(self) -> str:
        columns = self._text_columns()
        rows = [tagged("th", (style.heading for style, _ in columns))]
        for row in zip(*(cells for _, cells in columns), strict=True):
            rows.append(tagged("td", map(str.strip, row)))
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    def latex_rows(self) -> list[str]:
        cells = [c.latex.cells(c.listed()) for c in self.columns.values() if c.latex]
        return [" & ".join(row) + r" \\" for row in zip(*cells, strict=True)]

    def tabular(self, body: Sequence[str]) -> str:
        """A booktabs table with our headings, around these lines."""
        styles = [column.latex for column in self.columns.values() if column.latex]
        layout = "".join("l" if style.left else "r" for style in styles)
        lines = [
            rf"\begin{{tabular}}{{@{{}}{layout}@{{}}}}",
            r"\toprule",
            " & ".join(style.heading for style in styles) + r" \\",
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines)

    def to_latex(self, comments: Iterable[str]) -> str:
        """All the rows in one booktabs table, under comments that are plain text."""
        above = "".join(f"% {latex.escaped(comment)}\n" for comment in comments)
        return above + self.tabular(self.latex_rows()) + "\n"


def tagged(tag: str, texts: Iterable[str]) -> str:
    """Each text in an HTML element of its own."""
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


def each(cell: Callable[[Any], str]) -> Cells:
    """For a column whose cells do not depend on each other."""
    return lambda values: [cell(value) for value in values]


def aligned(numbers: Sequence[str]) -> list[str]:
    """Padded so that the decimal points, and then any ± signs, stand under each other."""
    matches = (re.fullmatch(r"([-+]?\d*)(\S*)(.*)", number) for number in numbers)
    parts = [match.groups() for match in matches if match]
    before = max((len(whole) for whole, _, _ in parts), default=0)
    after = max((len(decimals) for _, decimals, _ in parts), default=0)
    return [f"{whole:>{before}}{decimals:<{after}}{bar}".rstrip() for whole, decimals, bar in parts]


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def with_error(value: float, error: float) -> str:
    """A number to the digits that its error supports."""
    if error == 0:
        return f"{value:.14g}"
    if not 0 < error < np.inf:
        return f"{value:.14g} ± inf"
    if error > _WHOLE:
        digits = int(np.clip(1 + np.floor(np.log10(max(abs(value), error) / error)), 1, 13))
        return f"{value:.{digits}e} ± {error:.1e}"
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 15))
    return f"{value:.{decimals}f} ± {error:.1e}"


def value_column(heading: str, values: Values, errors: Sequence[float]) -> Column:
    """The text has each error beside its value, and LaTeX leaves that to an `error_column`."""

    def text(values: Sequence[float]) -> list[str]:
        return aligned([with_error(*pair) for pair in zip(values, errors, strict=True)])

    return Column(
        values,
        text=Style(heading, text, left=True),
        latex=Style(heading, partial(latex.supported, errors=errors)),
    )


def error_column(heading: str, errors: Values, missed: Sequence[bool] = ()) -> Column:
    """In LaTeX it has a word on each error that is over its tolerance."""

    def marked(errors: Sequence[float]) -> list[str]:
        cells = [latex.two_digits(error) for error in errors]
        for row in np.flatnonzero(missed):
            cells[row] += MISSED
        return cells

    return Column(errors, latex=Style(heading, marked))


def of_quantities(
    rows: Iterable[tuple[str, float, float]], missed: Sequence[bool] = (), bar: str = "error"
) -> Table:
    """The table of these names, each with its value and its `bar`, which is "error" or "stderr"."""
    names, values, errors = zip(*rows, strict=True)
    quantity = Column(
        names,
        text=Style("quantity", each(str), left=True),
        latex=Style("quantity", each(latex.escaped), left=True),
    )
    columns = {
        "quantity": quantity,
        "value": value_column("value", values, errors),
        bar: error_column("error" if bar == "error" else "standard error", errors, missed),
    }
    if bar == "stderr" and not any(errors):
        columns[bar] = Column(errors)
    return Table(columns, missed)
