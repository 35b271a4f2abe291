"""A comparison of several Greeks: K down, the Greeks across, and their limits in the last line."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, islice

from cubature._core import latex, tables
from cubature._core.tables import Column, Style, Table
from cubature._studies import comparison_table
from cubature._studies.comparison_table import Row
from cubature._studies.records import Data

# With their errors, so many Greeks fill the width of a page. The others follow below.
_ACROSS = 3
_LIMIT = "limit"

References = Mapping[str, Mapping[str, Data]]


def _in_order(rows: Sequence[Row]) -> list[Row]:
    """Scheme by scheme, with the methods beside each other at each K."""
    schemes = list(dict.fromkeys(row.scheme for row in rows))
    return sorted(rows, key=lambda row: (schemes.index(row.scheme), row.steps))


def _with_limit(rows: Sequence[Row], reference: Mapping[str, Data]) -> list[Row]:
    """The limit is one more row, whose digits follow its own error."""
    error = float("inf") if reference["error"] is None else reference["error"]
    # A limit that was given has the digits of an exact tree.
    settings = {"method": {"type": "Tree"}}
    last = replace(rows[0], value=reference["value"], error=0.0, stderr=error, settings=settings)
    return [*rows, replace(last, scheme=_LIMIT, method="", steps=0, paths=0)]


def _blank_zeros(column: Column, form: str) -> Column:
    def cell(number: float) -> str:
        return form.format(number) if number else ""

    assert column.text and column.latex
    return column._replace(text=column.text._replace(cells=tables.each(cell)))


def _blocks(rows: Sequence[Row], references: References, digits: int | None) -> Iterator[Table]:
    labels = list(references)
    for first in range(0, len(labels), _ACROSS):
        columns: dict[str, Column] = {}
        for label in labels[first : first + _ACROSS]:
            reference = references[label]
            own = _with_limit(_in_order([row for row in rows if row.quantity == label]), reference)
            found = comparison_table.table(own, reference["error"] or 0.0, digits).columns
            counts = tables.each(lambda steps: str(steps or ""))
            columns["scheme"] = found["scheme"]
            columns["K"] = Column(found["steps"].values, Style("K", counts), Style("$K$", counts))
            columns["method"] = found["method"]
            if any(map(comparison_table.is_sweep, comparison_table.curves(own[:-1]))):
                columns["paths"] = found["paths"]
            values, text, in_latex = found["value"]
            assert text and in_latex
            in_latex = in_latex._replace(heading=latex.escaped(label))
            columns[f"value {label}"] = Column(values, text._replace(heading=label), in_latex)
            columns[f"error {label}"] = _blank_zeros(found["error"], "{:+.1e}")
            if any(row.stderr for row in own):
                columns[f"stderr {label}"] = found["stderr"]._replace(latex=None)
        yield Table(columns)


def for_terminal(rows: Sequence[Row], references: References) -> list[Table]:
    return list(_blocks(rows, references, None))


def for_paper(
    rows: Sequence[Row], references: References, notes: Sequence[str], digits: int | None
) -> str:
    """Each scheme heads its group of lines."""
    tabulars: list[str] = []
    for block in _blocks(rows, references, digits):
        schemes = block.columns["scheme"].listed()
        shown = block.only(name for name in block.columns if name != "scheme")
        width = sum(column.latex is not None for column in shown.columns.values())
        lines = iter(shown.latex_rows())
        groups = []
        for scheme, own in groupby(schemes[:-1]):
            title = rf"\multicolumn{{{width}}}{{@{{}}l}}{{\emph{{{latex.escaped(scheme)}}}}} \\"
            groups.append([title, *islice(lines, len(list(own)))])
        limits = next(lines).split(" & ")
        groups.append([" & ".join([r"$\infty$", _LIMIT, *limits[2:]])])
        tabulars += map(shown.tabular, comparison_table.pages_of(groups))
    return comparison_table.in_small_type(tabulars, notes)
