"""What `price`, `greeks` and `tree` save, and how it is shown again."""

from pathlib import Path

import numpy as np

from cubature._core import files, tables
from cubature._files import problem_file
from cubature._files.problem_file import Specification
from cubature._results.result import MISSED, Result, with_error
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
    used = "converged", "scheme", "method", "steps", "smooth", "paths", "seconds"
    return {
        **heading(command, spec.label, {name: getattr(spec, name) for name in given}),
        **{name: records.describe(getattr(result, name)) for name in used},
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
        entries = [{"wrt": ["price"], **stored}, *stored["derivatives"]]
        return [
            {
                "quantity": ", ".join(e["wrt"]) + str(list(i)) * bool(i),
                "value": v,
                "error": np.array(e["error"])[i],
            }
            for e in entries
            for i, v in np.ndenumerate(e["value"])
        ]
    names = [*_labels(stored), *(n for n in ("value", "error", "stderr", "missed") if n in stored)]
    columns = np.broadcast(*(np.array(stored[name], dtype=object) for name in names))
    return [dict(zip(names, row, strict=True)) for row in columns]


def shown(path: Path) -> str | None:
    """A saved result as text, or None if the file holds something else."""
    content = records.read(path)
    rows = content if isinstance(content, list) else None
    first = rows[0] if rows else content
    if not isinstance(first, dict) or first.get("format") != KIND:
        return None
    files.require_format(first, path, KIND, VERSION)
    try:
        rows = rows or _rows(first)
        strikes = first["inputs"].get("payoff", {}).get("strike")
        if np.shape(strikes) == (len(rows),) and not {"strike", "quantity"} & {*rows[0]}:
            rows = [row | {"strike": strike} for row, strike in zip(rows, strikes, strict=True)]
        kind = "stderr" if first["converged"] is None else "error"
        labels = [
            row.get("quantity") or ", ".join(f"{n} {row[n]:g}" for n in _labels(row))
            for row in rows
        ]
        for label, row in zip(labels, rows, strict=True):
            if row["value"] is None and first["command"] == "exit-time":
                row["value"] = np.inf  # as JSON holds an infinite moment
            elif row["value"] is None or np.isnan(row["value"]):
                raise ValueError(f"{label or 'the value'} is {row['value']}")
        bars = [np.inf if row[kind] is None else row[kind] for row in rows]
        numbers = tables.aligned(
            [with_error(r["value"], b) for r, b in zip(rows, bars, strict=True)]
        )
        width = max(map(len, labels))
        lines = [
            f"{label:<{width}}  {number}" + MISSED * bool(row.get("missed"))
            for label, number, row in zip(labels, numbers, rows, strict=True)
        ]
        summary = "NOT converged; " * (first["converged"] is False)
        if first["command"] not in ("exit-time", "law"):
            used = [(first[name] or {}).get("type") for name in ("scheme", "method")]
            steps = [f"{first['steps']} steps"] * (used[1] != "Kolmogorov")
            summary += ", ".join([*filter(None, used), *steps])
        lines += [f"  {summary.removesuffix('; ')}"] * bool(summary)
        return "\n".join([f"{first['label']}: {first['command']}", *lines])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} is not a whole result: {records.fault(error)}. Restore it."
        ) from None
