"""A correlation matrix from a CSV file, as spreadsheets save them."""

import csv
import io
import re
from pathlib import Path

from cubature._core import files

MAX_BYTES = 4_000_000
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?%?", re.ASCII)


def _number(cell: str) -> float | None:
    text = cell.replace("\u2212", "-").replace(" %", "%")
    if not _NUMBER.fullmatch(text):
        return None
    return float(text.rstrip("%").replace(",", ".")) / (100 if text.endswith("%") else 1)


def _rows(text: str, path: Path) -> list[tuple[int, list[str]]]:
    """The lines that are not empty, numbered, under the separator that finds the most numbers."""
    readings = []
    for separator in ";\t, ":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise ValueError(
                f"{path}, line {reader.line_num}: {error}. Save it as plain CSV."
            ) from None
        rows = [(line, row) for line, row in rows if any(row)]
        # Decimal commas split by commas leave cells such as "5;0".
        spoilt = sum(bool(re.search(r"\d[;\t]", cell)) for _, row in rows for cell in row)
        found = sum(_number(cell) is not None for _, row in rows for cell in row)
        readings.append((found - len(text) * spoilt, rows))
    return max(readings, key=lambda reading: reading[0])[1]


def read_matrix(path: Path) -> list[list[float]]:
    """A title, row and column labels and empty rows may surround the numbers."""
    rows = _rows(files.read_text(path, MAX_BYTES), path)
    width = max((len(row) for _, row in rows), default=0)
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    numeric = [
        i for i, (_, row) in enumerate(rows) if sum(_number(c) is not None for c in row) >= 2
    ]
    if not numeric:
        raise ValueError(
            f"{path} holds no matrix. Give a row of numbers per line, separated by , or ;"
        )
    body, header = (
        rows[numeric[0] : numeric[-1] + 1],
        rows[numeric[0] - 1][1] if numeric[0] else None,
    )
    used = [j for j in range(width) if any(row[j] for _, row in body)]
    if _counts(body[0][1], used) and len(body) > 2:  # columns labelled 1, 2, 3, ...
        body, header = body[1:], body[0][1]
    first = [row[used[0]] for _, row in body]
    labelled = len(used) == len(body) + 1 and _counts(first, range(len(first)))
    if labelled or all(_number(cell) is None for cell in first):
        used = used[1:]
        names = [header[j].casefold() for j in used] if header else []
        own = [name.casefold() for name in first]
        if sorted(names) == sorted(own) and names != own:
            raise ValueError(
                f"{path}: the rows are labelled {first}, but the columns in another order. Use one "
                "order."
            )
    matrix = []
    for line, row in body:
        values = [_number(row[j]) for j in used]
        if None in values:
            j = used[values.index(None)]
            what = f"{row[j][:40]!r} is not a number" if row[j] else "the cell is empty"
            raise ValueError(
                f"{path}, line {line}, column {j + 1}: {what}. Fill in the whole matrix."
            )
        matrix.append([value for value in values if value is not None])
    if len(matrix) != len(used):
        raise ValueError(
            f"{path}, lines {body[0][0]} to {body[-1][0]}: {len(matrix)} rows of {len(used)} "
            "numbers, but a correlation matrix is square. With decimal commas, separate by ;"
        )
    return matrix


def _counts(row: list[str], places: list[int] | range) -> bool:
    """Whether these cells count up from 0 or 1, which no row of correlations does."""
    cells = [row[j] for j in places if _number(row[j]) is not None]
    return len(cells) > 1 and any(
        cells == [str(start + k) for k in range(len(cells))] for start in (0, 1)
    )
