"""Saved results: their inputs and versions, as JSON and as CSV."""

import contextlib
import csv
import dataclasses
import io
import json
import os
import platform
import re
import threading
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

import cubature
from cubature._core import files, subclasses
from cubature._formulas.formula import Formula
from cubature._methods.base import AbstractMethod
from cubature._models.public import PackagedModel
from cubature._payoffs.base import BuiltInPayoff
from cubature._schemes.base import AbstractScheme

# This is whatever JSON can hold.
Data: TypeAlias = Any

_TEXTS = "format", "label", "command", "quantity", "scheme", "method", "points"
_STRUCTURED = "inputs", "reference", "references", "versions", "skipped", "settings"
_COUNTS = "version", "steps", "paths", "seed", "support", "evaluations", "dominant_paths"
_NUMBERS = (
    "value error stderr order seconds compile_seconds maturity strike complete converged missed"
    " edge_share"
)
_COLUMNS = {*_TEXTS, *_STRUCTURED, *_COUNTS, *_NUMBERS.split()}
_INNER_FORMULA = re.compile(r"([;\t\r\n])(?=[\s\"']*[=+@-])")
_limit_lock = threading.Lock()


def describe(thing: object) -> Data:
    """Plain data, laid out as in a problem file. A function is recorded by its name."""
    if isinstance(thing, Formula):
        return thing.to_dict()
    fields: Mapping[str, object]
    if isinstance(thing, PackagedModel | BuiltInPayoff) and subclasses.is_built_in(type(thing)):
        fields = thing.arguments()
    elif dataclasses.is_dataclass(thing) or isinstance(thing, AbstractScheme | AbstractMethod):
        fields = subclasses.settings(thing)
    elif callable(thing):
        return {"type": "function", "name": getattr(thing, "__qualname__", type(thing).__name__)}
    else:
        return _plain(thing)
    kind = thing.title if isinstance(thing, PackagedModel) else type(thing).__name__
    given = {name: describe(value) for name, value in fields.items() if value is not None}
    return {"type": kind, **given}


def _plain(thing: object) -> Data:
    if isinstance(thing, Mapping):
        return {str(key): describe(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [describe(value) for value in thing]
    array = np.asarray(thing)
    return array.tolist() if array.dtype.kind in "biufU" or thing is None else repr(thing)


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {
        "wiener-cubature": cubature.__version__,
        "python": platform.python_version(),
        **libraries,
    }


def _finite(data: Data) -> Data:
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(value) for value in data]
    return None if isinstance(data, float) and not np.isfinite(data) else data


def as_json(data: Data) -> str:
    """Strict JSON: an unknown error is null."""
    return json.dumps(_finite(data), indent=1, allow_nan=False) + "\n"


def _cell(value: Data) -> Data:
    if isinstance(value, float) and np.isnan(value):
        return None
    if isinstance(value, dict | list):
        return json.dumps(_finite(value))
    if not isinstance(value, str) or not value:
        return value
    # A spreadsheet would run "=1+1" and turn "007" into 7; a leading apostrophe keeps them text.
    # One that splits at semicolons or tabs finds the start of a cell after those too.
    value = _INNER_FORMULA.sub(r"\1'", value)
    is_word = value[0].isalpha() and value.lower() not in ("true", "false")
    return value if is_word else "'" + value


def as_csv(rows: list[dict[str, Data]], common: dict[str, Data]) -> str:
    """A line per row, each with the `common` columns too, so that any line stands alone."""
    lines = [row | common for row in rows] or [common]
    text = io.StringIO()
    csv.writer(text).writerow(lines[0])
    writer = csv.DictWriter(text, list(lines[0]), quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows({key: _cell(value) for key, value in line.items()} for line in lines)
    return text.getvalue()


def _parsed(name: str, cell: str, separator: str) -> Data:
    if name in _TEXTS and not (name in ("scheme", "method") and cell.startswith("{")):
        return re.sub(r"([;\t\r\n])'(?=[\s\"']*[=+@-])", r"\1", cell.removeprefix("'"))
    if name in _STRUCTURED or name in _TEXTS:
        return json.loads(cell or "null")
    cell = cell.strip().lower().replace("\u2212", "-")
    if cell in ("", "true", "false"):
        return json.loads(cell or "null")
    if name in _COUNTS:
        # A count is whole, so any separator in it is of thousands.
        cell = re.sub(r"(?<=\d)[,.\s'](?=\d{3}(?!\d|e))", "", cell)
    elif separator == "," and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell):
        raise ValueError("the comma is ambiguous")
    number = int(cell) if cell.lstrip("+-").isdigit() else float(cell.replace(",", "."))
    return int(number) if name in _COUNTS and number == int(number) else number


@contextlib.contextmanager
def _cells_as_long_as(length: int) -> Iterator[None]:
    """One cell holds all the inputs. Python's limit on a cell is a setting of the whole process."""
    with _limit_lock:
        before = csv.field_size_limit()
        csv.field_size_limit(max(before, length))
        try:
            yield
        finally:
            csv.field_size_limit(before)


def _header(cells: list[str], names: list[str]) -> list[str]:
    """The plain `names`, but a start's column keeps the letter case of its coordinate."""
    # Unless our own columns were put in another case, "Start date" is a column of the user's.
    recased = "format" not in map(str.strip, cells)
    header = []
    for cell, name in zip(cells, names, strict=True):
        first, _, coordinate = cell.strip().partition(" ")
        is_start = coordinate and (first.lower() if recased else first) == "start"
        header.append(f"start {coordinate}" if is_start else name)
    return header


def _line(header: list[str], cells: list[str], separator: str, place: str) -> dict[str, Data]:
    """The entries of our own columns. A spreadsheet may have dropped empty cells at the end."""
    line = {}
    for name, cell in zip_longest(header, cells[: len(header)], fillvalue=""):
        if name not in _COLUMNS and not name.startswith("start "):
            continue
        try:
            line[name] = _parsed(name, cell if name == "label" else cell.strip(), separator)
        except (ValueError, OverflowError, RecursionError):
            raise ValueError(
                f"{place}: {name} is {cell!r:.60}, which cannot be read. Restore that cell."
            ) from None
    return line


def _from_csv(text: str, path: str | os.PathLike[str]) -> list[dict[str, Data]]:
    """Titles, notes and columns of the user's own are passed over."""
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        header = None
        lines: list[dict[str, Data]] = []
        for cells in reader:
            names = ["_".join(cell.lower().split()) for cell in cells]
            if {"format", "version", "label"} <= set(names):
                header = _header(cells, names)
            elif header and any(name.startswith("cubature-") for name in names):
                lines.append(_line(header, cells, separator, f"{path}, line {reader.line_num}"))
        if header:
            return lines
    return []


def read(path: str | os.PathLike[str]) -> Data:
    """What a saved file holds: JSON's own data, or the lines of a table."""
    text = files.read_text(path, files.MOST_STORED_BYTES)
    if Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return files.json_of(text, path)
    try:
        with _cells_as_long_as(len(text)):
            return _from_csv(text, path)
    except csv.Error as error:
        raise ValueError(f"{path} is not valid CSV: {error}. Restore it.") from None


def fault(error: Exception) -> str:
    """What went wrong in reading a saved file's entries, in the reader's words."""
    if isinstance(error, KeyError):
        return f"it lacks the entry {error}"
    return str(error) if type(error) is ValueError else "an entry has the wrong kind of value"
