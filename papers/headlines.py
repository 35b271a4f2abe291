"""The README's figures, read off the manual's tables. Nothing is measured here.

python -m papers.headlines [DOCS]
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from papers._common import table

Rows: TypeAlias = list[dict[str, str]]

_TIMES = {
    "The exact tree at K = 3": "Typed in: the exact tree at K = 3",
    "The exact tree at K = 5": "Typed in: the exact tree at K = 5",
    "QMC with 2^16 points at K = 4": "Typed in: Sobol, 2^16 points, K = 4",
    "Every Greek of the tree at K = 3": "Typed in: `derivatives` at K = 3, smoothed",
    "Every Greek of the tree at K = 5": "Typed in: `derivatives` at K = 5, smoothed",
    "The true value and every Greek": "Typed in: `greeks`, by `Kolmogorov`",
    "Heston's tree at K = 3, at its edge": "Typed in: Heston's tree at K = 3, at its edge",
    "A call on four factors, to 1e-4": "Typed in: a call on four factors to 1e-4, by Sobol",
}
# Each sweep's table, and its columns for the count, for the converged, and for errors that hold.
_SWEEPS = {
    "Published values": ("published-totals", "Values", "Converged", "Agree"),
    "Random European problems": ("errors", "Problems", "Converged", "Within the error"),
    "Two to six states, most with edges": (
        "many-states",
        "Problems",
        "Converged",
        "Within the error",
    ),
    "Americans and barriers": ("stopping", "Count", "Converged", "Within the error"),
    "Extreme scales, under every method": ("extremes", "Problems", "Converged", "No fault"),
    "Filters": ("kalman", "Systems", "Converged", "Error holds"),
}
_RIVALS = "QuantLib, finite differences", "diffrax, Sobol points"


def read(name: str, docs: Path) -> Rows:
    """The manual's table of this name."""
    text = "\n".join(page.read_text(encoding="utf-8") for page in docs.glob("*.md"))
    (found,) = re.findall(rf"<!-- table: {name} -->\n\n((?:\|.*\n)+)", text)
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in found.splitlines()
    )
    return [dict(zip(header, row, strict=True)) for row in rows]


def times(docs: Path) -> Iterator[tuple[str, ...]]:
    rows = {row["Work"]: row for row in read("first-answers", docs)}
    for work, measured in _TIMES.items():
        yield work, rows[measured]["First"], rows[measured]["Again"]


def failures(docs: Path) -> Iterator[tuple[object, ...]]:
    for problems, (name, *columns) in _SWEEPS.items():
        rows = [row for row in read(name, docs) if "All" not in row.values()]
        count, converged, held = (sum(int(row[column]) for row in rows) for column in columns)
        yield problems, f"{count:,}", count - converged, count - held


def rivals(docs: Path) -> Iterator[tuple[str, ...]]:
    rows = read("rivals", docs)
    by_problem: dict[str, dict[str, str]] = {}
    title = ""
    for row in rows:
        # Only a problem's first row names it, and that row is ours.
        title = row["Problem"] or title
        by_problem.setdefault(title, {})[row["Who"]] = row["Wall over ours"].partition(":")[0]
    for ours in (row for row in rows if row["Problem"]):
        theirs = (by_problem[ours["Problem"]].get(rival, "none") for rival in _RIVALS)
        yield ours["Problem"], ours["First call"], ours["Wall"], *theirs


def main(docs: Path) -> None:
    table("headline-times", ("Work", "First answer, CPU time", "Again, wall time"), times(docs))
    table(
        "headline-failures",
        ("Problems", "Count", "Not converged, and flagged", "Further off than allowed for"),
        failures(docs),
    )
    table(
        "headline-rivals",
        ("Problem", "Our first call", "Once compiled", "QuantLib's grids", "diffrax"),
        rivals(docs),
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs")
