"""What `price`, `greeks` and `tree` save, and how it is shown again."""

from pathlib import Path

import numpy as np

from cubature._core import files, tables
from cubature._files import problem_file
from cubature._files.problem_file import Specification
from cubature._results.greeks import index_label
from cubature._results.result import Result
from cubature._studies import records
from cubature._studies.records import Data

KIND = "cubature-result"
# A saved result is also a problem file, so the two formats are numbered alike.
VERSION = problem_file.VERSION


def heading(command: str, label: str, inputs: dict[str, Data]) -> dict[str, Data]:
    given = records.describe(inputs)
    return {"format": KIND, "version": VERSION, "command": command, "label": label, "inputs": given}


def account(command: str, spec: Specification, result: Result) -> dict[str, Data]:
    """All but the numbers."""
    given = "model", "payoff", "maturity", "steps", "tol", "starts"
    used = "converged", "scheme", "method", "steps", "smooth", "paths", "seconds", "edge_share"
    return {
        **heading(command, spec.label, {name: getattr(spec, name) for name in given}),
        **{name: records.describe(getattr(result, name)) for name in used},
        **({"bounds": list(result.bounds)} if result.bounds else {}),
        "seed": getattr(result.method, "seed", None),
        "versions": records.versions(),
    }


def _labels(entries: dict[str, Data]) -> list[str]:
    return [n for n in entries if n in ("maturity", "strike") or n.startswith("start ")]


def _rows(stored: dict[str, Data]) -> list[dict[str, Data]]:
    """Those that the same result has in CSV."""
    if "quantities" in stored:
        return stored["quantities"]
    if "derivatives" in stored:
        rows = []
        first, bar = ("value", "stderr") if stored["converged"] is None else ("price", "error")
        for entry in [{"wrt": [first], **stored}, *stored["derivatives"]]:
            errors = np.array(entry[bar])
            for index, value in np.ndenumerate(entry["value"]):
                quantity = ", ".join(entry["wrt"]) + index_label(index)
                rows.append({"quantity": quantity, "value": value, bar: errors[index]})
        return rows
    names = [*_labels(stored), *(n for n in ("value", "error", "stderr", "missed") if n in stored)]
    columns = np.broadcast(*(np.array(stored[name], dtype=object) for name in names))
    return [dict(zip(names, row, strict=True)) for row in columns]


def _table(stored: dict[str, Data], rows: list[dict[str, Data]]) -> tables.Table:
    # Some files name their strikes among the inputs only.
    strikes = stored["inputs"].get("payoff", {}).get("strike")
    if np.shape(strikes) == (len(rows),) and not {"strike", "quantity"} & {*rows[0]}:
        rows = [row | {"strike": strike} for row, strike in zip(rows, strikes, strict=True)]
    bar_name = "stderr" if stored["converged"] is None else "error"
    quantities = []
    for row in rows:
        label = row.get("quantity") or ", ".join(f"{name} {row[name]:g}" for name in _labels(row))
        value = row["value"]
        # JSON holds an infinite moment, or an unknown error, as null.
        if value is None and stored["command"] == "exit-time":
            value = np.inf
        elif value is None or np.isnan(value):
            raise ValueError(f"{label or 'the value'} is {value}")
        bar = np.inf if row[bar_name] is None else row[bar_name]
        quantities.append((label, value, bar))
    return tables.of_quantities(quantities, [bool(row.get("missed")) for row in rows])


def _summary(stored: dict[str, Data]) -> str:
    parts = ["NOT converged"] if stored["converged"] is False else []
    if stored["command"] not in ("exit-time", "law"):
        scheme = (stored["scheme"] or {}).get("type")
        method = (stored["method"] or {}).get("type")
        used = [name for name in (scheme, method) if name]
        if method != "Kolmogorov":
            used.append(f"{stored['steps']} steps")
        parts.append(", ".join(used))
    if stored.get("edge_share"):
        parts.append(
            f"{tables.percent(stored['edge_share'])} of the weight took the step for edges"
        )
    return "; ".join(parts)


def shown(path: Path) -> str | None:
    """A saved result as text, or None if the file holds something else."""
    content = records.read(path)
    rows = content if isinstance(content, list) else None
    first = rows[0] if rows else content
    if not isinstance(first, dict) or first.get("format") != KIND:
        return None
    files.require_format(first, path, KIND, VERSION)
    try:
        lines = _table(first, rows or _rows(first)).lines(headings=False)
        if summary := _summary(first):
            lines.append(f"  {summary}")
        return "\n".join([f"{first['label']}: {first['command']}", *lines])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} is not a whole result: {records.fault(error)}. Restore it."
        ) from None
