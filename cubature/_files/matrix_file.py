"""A correlation matrix from a CSV file, as spreadsheets save them."""

import csv
import io
import re
from pathlib import Path

from cubature._core import files

# A line has its number in the file, and its cells.
CsvLine = tuple[int, list[str]]

# A larger file is more likely the wrong one than a correlation matrix.
MAX_BYTES = 4_000_000
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?%?", re.ASCII)


def _number(cell: str) -> float | None:
    text = cell.replace("\u2212", "-").replace(" %", "%")
    if not _NUMBER.fullmatch(text):
        return None
    return float(text.rstrip("%").replace(",", ".")) / (100 if text.endswith("%") else 1)


def _rows(text: str, path: Path) -> list[CsvLine]:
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
        cells = [cell for _, row in rows for cell in row]
        # Decimal commas split by commas leave cells such as "5;0", and one outweighs all numbers.
        spoilt = [cell for cell in cells if re.search(r"\d[;\t]", cell)]
        numbers = [cell for cell in cells if _number(cell) is not None]
        readings.append(((-len(spoilt), len(numbers)), rows))
    return max(readings, key=lambda reading: reading[0])[1]


def _body(rows: list[CsvLine], path: Path) -> tuple[list[CsvLine], list[str] | None]:
    """The lines of the matrix, and the line above them."""
    found = [[n for n in map(_number, row) if n is not None] for _, row in rows]
    numeric = [i for i, numbers in enumerate(found) if len(numbers) >= 2]
    if not numeric:
        raise ValueError(
            f"{path} holds no matrix. Give a row of numbers per line, separated by , or ;"
        )
    first = numeric[0]
    last = numeric[-1]
    # A triangle begins or ends in a line with its diagonal entry alone.
    if first > 0 and found[first - 1] == [1] and len(found[first]) == 2:
        first -= 1
    if last + 1 < len(found) and found[last + 1] == [1] and len(found[last]) == 2:
        last += 1
    header = rows[first - 1][1] if first else None
    return rows[first : last + 1], header


def _unlabelled(
    body: list[CsvLine], header: list[str] | None, path: Path
) -> tuple[list[CsvLine], list[int]]:
    """The lines and the columns that hold the entries."""
    used = [j for j in range(len(body[0][1])) if any(row[j] for _, row in body)]
    # Columns of notes may follow the numbers.
    while len(used) > 2 and all(_number(row[used[-1]]) is None for _, row in body):
        used.pop()
    top = [body[0][1][j] for j in used]
    side = [row[used[0]] for _, row in body]
    # An empty corner, or one with a word, cannot be the diagonal's 1.
    cornered = _number(top[0]) is None and sorted(top[1:]) == sorted(side[1:])
    if len(body) > 2 and (cornered or _counts(body[0][1], used)):
        header = body[0][1]
        body = body[1:]
        side = side[1:]
    labelled = cornered or (len(used) == len(body) + 1 and _counts(side, range(len(side))))
    if labelled or all(_number(cell) is None for cell in side):
        used = used[1:]
        names = [header[j].casefold() for j in used] if header else []
        own = [name.casefold() for name in side]
        if sorted(names) == sorted(own) and names != own:
            raise ValueError(
                f"{path}: the rows are labelled {side}, but the columns in another order. Use one "
                "order."
            )
    return body, used


def _fill_triangle(cells: list[list[str]]) -> None:
    """If one triangle of a square is wholly empty, it gets the mirror image of the other."""
    upper = [(i, j) for j in range(len(cells)) for i in range(j)]
    lower = [(j, i) for i, j in upper]
    for triangle in (upper, lower):
        if not any(cells[i][j] for i, j in triangle):
            for i, j in triangle:
                cells[i][j] = cells[j][i]


def read_matrix(path: Path) -> list[list[float]]:
    """A title, labels and empty rows may surround the numbers, and one triangle may be empty."""
    rows = _rows(files.read_text(path, MAX_BYTES), path)
    width = max((len(row) for _, row in rows), default=0)
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    body, used = _unlabelled(*_body(rows, path), path)
    cells = [[row[j] for j in used] for _, row in body]
    if len(cells) == len(used):
        _fill_triangle(cells)
    matrix = []
    for (line, _), row in zip(body, cells, strict=True):
        values = list(map(_number, row))
        if None in values:
            j = values.index(None)
            what = f"{row[j][:40]!r} is not a number" if row[j] else "the cell is empty"
            raise ValueError(
                f"{path}, line {line}, column {used[j] + 1}: {what}. Fill in the whole matrix, or "
                "one whole triangle."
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
