"""Schemes against methods against steps."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from cubature._core import checks
from cubature._core.tracing import in_float64
from cubature._methods import execution
from cubature._methods.base import Method, Probe, TooLarge
from cubature._methods.problem import Problem
from cubature._methods.recombination import Recombination
from cubature._methods.sampling import Sobol
from cubature._methods.tree import Tree
from cubature._models.base import Model
from cubature._pricing.expectation import expectation
from cubature._pricing.refine import Refiner
from cubature._schemes.base import Scheme
from cubature._schemes.euler import Euler
from cubature._schemes.splitting import NinomiyaVictoir
from cubature._studies import records
from cubature._studies.closed_forms import closed_form
from cubature._studies.comparison import Comparison, Row

_RETIMED = 15.0  # seconds under which a run is repeated, to time it without compilation


def short_name(choice: Any) -> str:
    """A scheme or a method, with only the arguments that differ from the defaults."""
    if isinstance(choice, NinomiyaVictoir):
        return "NV drift" if choice.drift_trick else "NV"
    defaults = (
        {"degree": 5, "drift_trick": True, "formula": None} if isinstance(choice, Scheme) else {}
    )
    shown = []
    for field in dataclasses.fields(choice):
        value = getattr(choice, field.name)
        if value != defaults.get(field.name, field.default) and field.name != "max_leaves":
            bare = field.name in ("samples", "sampler", "tolerance")
            shown.append(str(value) if bare else f"{field.name}={value}")
    return type(choice).__name__ + (f"({', '.join(shown)})" if shown else "")


def _listed(name: str, given: Any, kind: type, example: str) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise ValueError(f"{name} is empty; pass a list such as [{example}].")
    for item in items:
        checks.instance(f"an entry of {name}", item, kind, example)
    return items


def _default_methods(problem: Problem) -> list[Method]:
    small = problem.model.noises <= 3
    sparse = not (small or problem.traits.hermite_only)
    methods: list[Method] = [Tree(sparse=sparse, max_leaves=3_000_000)]
    if not problem.exercises:
        methods.append(Sobol(2**18 if small else 2**16))
    return methods + [Recombination()] * (small and problem.dim <= 3)


def _reference(problem: Problem, payoff: Any, given: Any) -> dict[str, Any]:
    if given is not None:
        return {"value": float(checks.number("reference", given)), "error": 0.0, "source": "given"}
    known = closed_form(problem.model, payoff, float(problem.maturity))
    if known is not None:
        return dict(zip(("value", "error", "source"), known, strict=True))
    tol = problem.model.size() * (2e-7 if problem.dim <= 2 and not problem.exercises else 1e-5)
    refiner = Refiner(problem, Probe(), lambda values: np.full(values.shape, tol), tol, budget=0.2)
    answer = refiner.solve(None, None)
    source = f"a finer run, {type(answer.method).__name__} to K = {answer.steps}"
    return {"value": float(answer.value[0]), "error": float(answer.error[0]), "source": source}


def _order(
    before: Row | None, steps: int, error: float, stderr: float, reference: float
) -> float | None:
    """Only where both errors stand clear of the noise, and on the same side."""
    if before is None or before.steps == steps or before.error * error <= 0:
        return None
    if min(abs(before.error) - 3 * before.stderr, abs(error) - 3 * stderr) <= 3 * reference + 1e-14:
        return None
    return float(np.log(before.error / error) / np.log(steps / before.steps))


@in_float64
def compare(
    model: Model,
    payoff: Any,
    maturity: float,
    *,
    steps: Sequence[int] | None = None,
    schemes: Sequence[Scheme] | None = None,
    methods: Sequence[Method] | None = None,
    smooth: bool = True,
    reference: float | None = None,
    label: str | None = None,
    save: str | os.PathLike[str] | None = None,
    client: Any = None,
) -> Comparison:
    """Run `expectation` for every scheme, method and step count, against one reference.

    The reference is `reference`, else a closed form, else a much finer run. Runs that are too
    large are listed as skipped. `save` names a .json or .csv file that is rewritten after every
    row. On Ctrl-C it warns, and returns the rows that it has finished.
    """
    problem = Problem.of(model, payoff, maturity, NinomiyaVictoir(), smooth=True, discounted=False)
    if problem.claim.shape:
        raise ValueError(f"payoff has shape {problem.claim.shape}; compare one strike at a time.")
    schemes = _listed(
        "schemes", [Euler(), NinomiyaVictoir()] if schemes is None else schemes, Scheme, "Euler()"
    )
    methods = _listed(
        "methods", _default_methods(problem) if methods is None else methods, Method, "Tree()"
    )
    for scheme in schemes:
        scheme.check(problem.model, problem.traits)
    counts = (
        [k * (problem.dates or 2) for k in (1, 2, 4)] if steps is None else np.ravel(steps).tolist()
    )
    counts = sorted({problem.grid(count).steps for count in counts or [0]})
    inputs = {"model": records.describe(model), "payoff": records.describe(payoff)}
    label = (
        f"{inputs['model']['type']}, {inputs['payoff']['type']}" if label is None else str(label)
    )
    inputs |= {"maturity": float(problem.maturity), "smooth": checks.flag("smooth", smooth)}
    runs = list(product(schemes, methods, counts))

    with execution.on_cluster(client):
        with execution.part_of_progress(0, len(runs) + 1):
            table = Comparison(
                label, inputs, _reference(problem, payoff, reference), records.versions()
            )
        try:
            for number, (scheme, method, count) in enumerate(runs, 1):
                with execution.part_of_progress(number, len(runs) + 1):
                    _add_row(table, (model, payoff, maturity), scheme, method, count)
                _save(table, save)
            table.complete = True
        except KeyboardInterrupt:
            _save(table, save)
            warnings.warn(f"compare was interrupted after {len(table.rows)} rows.", stacklevel=3)
    _save(table, save)
    return table


def _save(table: Comparison, path: str | os.PathLike[str] | None) -> None:
    if path is not None:
        (table.to_csv if Path(path).suffix.lower() == ".csv" else table.to_json)(path)


def _add_row(
    table: Comparison, given: tuple[Any, Any, Any], scheme: Scheme, method: Method, steps: int
) -> None:
    def run() -> Any:
        return expectation(
            *given, steps=steps, scheme=scheme, method=method, smooth=table.inputs["smooth"]
        )

    names = {"scheme": short_name(scheme), "method": short_name(method)}
    try:
        first = run()
    except TooLarge as refusal:
        table.skipped.append({**names, "steps": steps, "reason": str(refusal).split(". ")[0] + "."})
        return
    result = run() if first.seconds < _RETIMED else first
    settings = {"scheme": records.describe(scheme), "method": records.describe(method)}
    before = next((row for row in reversed(table.rows) if row.settings == settings), None)
    error, stderr = float(result) - table.reference["value"], float(result.stderr)
    table.rows.append(
        Row(
            **names,
            steps=steps,
            value=float(result),
            error=error,
            stderr=stderr,
            order=_order(before, steps, error, stderr, table.reference["error"]),
            paths=result.paths,
            seconds=result.seconds,
            compile_seconds=None if result is first else max(first.seconds - result.seconds, 0.0),
            seed=getattr(method, "seed", None),
            settings=settings,
        )
    )
