"""The rows of a comparison, and their table for a terminal or a paper."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import groupby, islice
from typing import Any

import numpy as np

from cubature._core import checks, latex, tables
from cubature._core.tables import Column, Style, Table
from cubature._studies.records import Data

# These are the columns that people see, in order. A user calls the steps K.
_FIELDS = {
    "scheme": "scheme",
    "method": "method",
    "points": "points",
    "K": "steps",
    "value": "value",
    "error": "error",
    "stderr": "stderr",
    "order": "order",
    "paths": "paths",
    "evaluations": "evaluations",
    "support": "support",
    "edge_share": "edge_share",
    "seconds": "seconds",
}
_WORDS = ("scheme", "method", "points")
# A tree's value is exact, but flows that are solved numerically have about so many digits.
_EXACT_DIGITS = 10
# A larger value has blown up, and its digits would not fit the page.
_HUGE = 1e12
# A tabular of this many lines in small type leaves an article's page room for the notes.
_PAGE_LINES = 44
# A sampled value is shown to no more than ten digits, as an exact one is.
_LEAST_SCATTER = 1e-9


@dataclass(frozen=True)
class Row:
    """One run. `error` is value less reference; `order` is measured against the run before.

    `seconds` never include compiling, unless `compile_seconds` is None, as after an interruption.
    `points` gives the nodes of the rule for each normal, and is empty for Gaussian increments.
    `support` is the most points that recombination kept on a level. `evaluations` is how often the
    scheme's step was taken, which early files do not say. `settings` holds the scheme and the
    method in full, and what the run used. `edge_share` and `dominant_paths` are as in `Result`.
    `quantity` names the derivative, if it is one. A run has a row for each.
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
    points: str
    support: int | None
    evaluations: int | None
    settings: dict[str, Data]
    edge_share: float | None = None
    dominant_paths: int | None = None
    quantity: str = ""


def curves(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows of each scheme on each method."""
    return [list(own) for _, own in groupby(rows, lambda row: (row.scheme, row.method))]


def is_sweep(curve: Sequence[Row]) -> bool:
    """Whether its rows differ in their points, and not in their steps."""
    return len({row.steps for row in curve}) == 1 < len({row.paths for row in curve})


def _text_values(values: Sequence[float]) -> list[str]:
    """They are padded to one width, so that their points stay in line when they are set right."""
    cells = tables.aligned([f"{value:.9g}" for value in values])
    width = max(map(len, cells), default=0)
    return [cell.ljust(width) for cell in cells]


def _text_count(count: int) -> str:
    return f"{count:.1e}" if count >= 1e5 else str(count)


def _share(share: float | None) -> str:
    if share is None:
        return "not counted"
    return tables.percent(share) if share else ""


def _latex_count(count: int | None) -> str:
    if not count:
        return ""
    return latex.two_digits(count) if count >= 1e6 else f"${count}$"


def _last_digit(row: Row, reference_error: float, digits: int | None) -> float:
    """A number of the size of the last digit that LaTeX shows. If it is not finite, none shows."""
    if digits is None and row.stderr:
        # Where smoothing leaves a sampler nothing to draw, its scatter is only rounding.
        return max(row.stderr, _LEAST_SCATTER * abs(row.value))
    if digits is None and row.settings.get("method", {}).get("type") != "Tree":
        # These digits are enough to check the two that are given of the error.
        return max(abs(row.error) / 10, reference_error)
    first_digit = np.floor(np.log10(abs(row.value) or 1))
    # The factor keeps the logarithm of the answer clear of a whole number.
    return 1.5 * 10 ** (first_digit + 1 - (digits or _EXACT_DIGITS))


def _supported(values: Sequence[float], last_digits: Sequence[float]) -> list[str]:
    """A row that has blown up must not set the width of the others."""
    tame = [abs(value) <= _HUGE for value in values]
    return latex.supported(
        np.where(tame, values, 0).tolist(), np.where(tame, last_digits, 1).tolist()
    )


def table(rows: Sequence[Row], reference_error: float = 0.0, digits: int | None = None) -> Table:
    """A column for each field of a row. The last two arguments set the digits in LaTeX."""

    def style(heading: str, cell: Callable[[Any], str]) -> Style:
        return Style(heading, tables.each(cell), left=heading in _WORDS)

    def unless_none(form: str) -> Callable[[float | None], str]:
        return lambda number: "" if number is None else form.format(number)

    def latex_values(values: Sequence[float]) -> list[str]:
        last_digits = [_last_digit(row, reference_error, digits) for row in rows]
        return [
            latex.two_digits(value) if abs(value) > _HUGE else cell
            for value, cell in zip(values, _supported(values, last_digits), strict=True)
        ]

    def seconds(form: str) -> Style:
        stars = ["*" if row.compile_seconds is None else "" for row in rows]

        def cells(times: Sequence[float]) -> list[str]:
            return [form.format(time) + star for time, star in zip(times, stars, strict=True)]

        return Style("seconds", cells)

    in_text = {
        **{name: Style(name, list, left=True) for name in _WORDS},
        "steps": style("K", str),
        "value": Style("value", _text_values),
        "error": style("error", "{:+.1e}".format),
        "stderr": style("stderr", lambda stderr: f"{stderr:.0e}" if stderr else ""),
        "order": style("order", unless_none("{:.1f}")),
        "paths": style("paths", _text_count),
        "seconds": seconds("{:.3f}"),
    }
    if any(row.support for row in rows):
        in_text["support"] = style("support", lambda support: str(support or ""))
    if any(row.edge_share for row in rows):
        in_text["edge_share"] = style("edge share", _share)
    in_latex = {
        "edge_share": style("edge share", lambda share: latex.escaped(_share(share))),
        **{name: style(name, latex.escaped) for name in _WORDS},
        "steps": style("$K$", str),
        "value": Style("value", latex_values),
        "error": style("error", lambda error: latex.two_digits(error, signed=True)),
        "stderr": style(r"std.\ error", latex.two_digits),
        "order": style("order", unless_none("${:.1f}$")),
        **{name: style(name, _latex_count) for name in ("paths", "evaluations", "support")},
        "seconds": seconds("${:.3f}$"),
    }
    columns = {}
    for field in fields(Row):
        values = [getattr(row, field.name) for row in rows]
        columns[field.name] = Column(values, in_text.get(field.name), in_latex.get(field.name))
    return Table(columns)


def for_terminal(rows: Sequence[Row]) -> Table:
    return table(rows).only(_FIELDS.values())


def _paper_columns(rows: Sequence[Row], given: Sequence[str] | None) -> list[str]:
    """The fields that the user has asked for, or else the usual ones that are not empty."""
    if given is None:
        usual = ["steps", "value", "error", "stderr", "order", "support", "edge_share", "seconds"]
        if any(map(is_sweep, curves(rows))):
            usual = ["steps", "paths", "value", "error", "stderr", "edge_share", "seconds"]
        columns = table(rows).columns

        def has_cells(column: Column) -> bool:
            return column.latex is not None and any(column.latex.cells(column.listed()))

        if not any(row.edge_share for row in rows):
            usual.remove("edge_share")
        return [name for name in usual if name == "value" or has_cells(columns[name])]
    if isinstance(given, str) or not isinstance(given, Sequence) or not given:
        raise ValueError(f"columns is {given!r}; pass a list such as ['K', 'value', 'error'].")
    return [_FIELDS[checks.one_of("an entry of columns", name, _FIELDS)] for name in given]


def _groups(rows: Sequence[Row], shown: Table) -> Iterator[list[str]]:
    """The lines of each curve, under those of its words that have no column."""
    lines = iter(shown.latex_rows())
    for curve in curves(rows):
        words = []
        for name in _WORDS:
            word = latex.escaped(getattr(curve[0], name))
            if word and name not in shown.columns:
                words.append(f"{word} points" if name == "points" else word)
        group = list(islice(lines, len(curve)))
        if words:
            title = rf"\emph{{{', '.join(words)}}}"
            group.insert(0, rf"\multicolumn{{{len(shown.columns)}}}{{@{{}}l}}{{{title}}} \\")
        yield group


def pages_of(groups: Iterable[list[str]]) -> list[list[str]]:
    """A group is split only if it is longer than a page."""
    pages: list[list[str]] = [[]]
    for group in groups:
        for first in range(0, len(group), _PAGE_LINES):
            part = group[first : first + _PAGE_LINES]
            if len(pages[-1]) + len(part) > _PAGE_LINES:
                pages.append([])
            if pages[-1]:
                pages[-1].append(r"\addlinespace[2pt]")
            pages[-1] += part
    return pages


def for_paper(
    rows: Sequence[Row],
    reference_error: float,
    notes: Sequence[str],
    columns: Sequence[str] | None,
    digits: int | None,
) -> str:
    """A long table is several tabulars, between which a page may end."""
    names = _paper_columns(rows, columns)
    shown = table(rows, reference_error, digits).only(names)
    pages = pages_of(_groups(rows, shown))
    return in_small_type([shown.tabular(page) for page in pages], notes)


def in_small_type(tabulars: Sequence[str], notes: Sequence[str]) -> str:
    lines = [r"{\small\setlength{\tabcolsep}{4pt}"]
    lines += [rf"\noindent{tabular}\par\smallskip" for tabular in tabulars]
    lines += [r"\footnotesize\raggedright", *map(latex.escaped, notes), r"\par}"]
    return "\n".join(lines) + "\n"
