"""Schemes against methods against steps."""

import os
import textwrap
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cubature._core import checks
from cubature._core.compilation import compilations
from cubature._core.tracing import in_float64, replaced
from cubature._core.types import Given
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, TooLarge
from cubature._methods.integration import decided_at_start, integrate, reported
from cubature._methods.lattice import Lattice
from cubature._methods.paths.cluster import Client
from cubature._methods.recombination import Recombination
from cubature._methods.tree import Tree
from cubature._models.public import AbstractModel
from cubature._payoffs.base import AnyPayoff, BuiltInPayoff
from cubature._pricing.expectation import on_named_grid
from cubature._problem.posing import pose
from cubature._problem.problem import Problem, variants
from cubature._refinement.request import Request
from cubature._results.greeks import Name
from cubature._schemes.base import AbstractScheme
from cubature._schemes.drift_trick import NinomiyaVictoir
from cubature._studies import records
from cubature._studies.closed_forms import Reference, closed_form
from cubature._studies.comparison import Comparison
from cubature._studies.comparison_table import Row
from cubature._studies.plan import Choices, Curve, Steps, plan
from cubature._studies.quantities import Quantity, limits, quantities_of, readout_of
from cubature._studies.records import Data

# The times of runs under so many seconds scatter most, so the best of a few counts.
_SHORT = 0.1
_REPEATS = 3
# An error shows an order only if it is so many times its noise, and over rounding.
_CLEAR = 3
_ROUNDING = 1e-14
# An error that falls faster than the scheme's by this order is on its way through zero.
_TOO_FAST = 1.5
# A title has room for so many characters of the equation, and as many of the payoff.
_LONGEST_PART = 44


@dataclass(frozen=True)
class _Job:
    """One run. The `problem` has the scheme, and the flows that the method takes.

    `places` are those of the numbers that are compared, in the readout's vector, by their labels.
    """

    curve: Curve
    problem: Problem
    method: AbstractMethod
    steps: int
    readout: Readout
    places: dict[str, int]

    def run(self, context: Context) -> list[Row] | TooLarge:
        """A row for each number, with no error yet. `compile_seconds` is None if it compiled."""
        problem = self.problem
        started = time.perf_counter()
        on_grid = partial(integrate, self.method, problem, readout=self.readout, context=context)
        try:
            with compilations() as compiled:
                grid, found = on_named_grid(problem, self.steps, on_grid)
                found = replace(found, value=np.asarray(found.value))
        except TooLarge as refusal:
            return refusal
        seconds = time.perf_counter() - started
        found = decided_at_start(problem, self.readout, found)
        account = reported(problem, self.method, found)
        row = Row(
            scheme=self.curve.names["scheme"],
            method=self.curve.names["method"],
            steps=grid.steps,
            value=0.0,
            error=0.0,
            stderr=0.0,
            order=None,
            paths=found.paths,
            seconds=seconds,
            compile_seconds=None if compiled or context.client else 0.0,
            seed=getattr(self.method, "seed", None),
            points=self.method._points(self._variants()[0]),
            support=self._support(found),
            evaluations=self._evaluations(grid.steps, found),
            settings=self._settings(),
            edge_share=account["edge_share"],
            dominant_paths=account["dominant_paths"],
        )
        return [
            replace(row, quantity=label, value=float(found.value[k]), stderr=float(found.stderr[k]))
            for label, k in self.places.items()
        ]

    def _variants(self) -> list[Problem]:
        return [problem for _, problem in variants(self.problem)]

    def _support(self, found: Estimate) -> int | None:
        if not isinstance(self.method, Recombination):
            return None
        return max((level.points for level in found.levels), default=None)

    def _evaluations(self, steps: int, found: Estimate) -> int:
        """How often the scheme's step was taken. What `paths` counts depends on the method."""
        method = self.method
        problems = self._variants()
        if isinstance(method, Recombination) and found.levels:
            # No step leads to a root, and the children of the last level were not counted.
            branches = sum(method._reduction(p).rules(p)[1].size for p in problems)
            return found.paths - len(problems) + found.levels[-1].points * branches
        if isinstance(method, Tree | Recombination):
            inner_nodes = (method._rule(p).size ** k for p in problems for k in range(1, steps))
            return found.paths + sum(inner_nodes)
        if isinstance(method, Lattice):
            return found.paths
        return found.paths * steps

    def _settings(self) -> dict[str, Data]:
        settings = {
            "scheme": records.describe(self.curve.scheme),
            "method": records.describe(self.method),
            "smooth": self.problem.smooth,
        }
        if self.curve.trick is not None:
            settings["trick"] = self.curve.trick
        return settings

    def timed(self, rows: list[Row], context: Context) -> list[Row]:
        """With a time in which nothing was compiled."""
        first = rows[0]
        times = [] if first.compile_seconds is None else [first.seconds]
        while not times or (len(times) < _REPEATS and min(times) < _SHORT):
            again = self.run(context)
            assert not isinstance(again, TooLarge)
            times.append(again[0].seconds)
        waited = first.seconds - min(times) if first.compile_seconds is None else 0.0
        return [replace(row, seconds=min(times), compile_seconds=max(waited, 0.0)) for row in rows]


def _order(before: Row | None, row: Row, reference_error: float, expected: float) -> float | None:
    """Only where both errors stand clear of the noise, and stay on one side."""
    if before is None or before.steps == row.steps or before.error * row.error <= 0:
        return None
    clear = min(abs(each.error) - _CLEAR * each.stderr for each in (before, row))
    if clear <= _CLEAR * reference_error + _ROUNDING:
        return None
    order = float(np.log(before.error / row.error) / np.log(row.steps / before.steps))
    return order if order < expected + _TOO_FAST else None


def _label(inputs: dict[str, Data], problem: Problem, payoff: AnyPayoff) -> str:
    """The equation and the payoff, as far as they can be said in a title."""
    model = inputs["model"]
    equation = model["type"]
    if "equations" in model:
        equation = ", ".join(model["equations"])
    elif equation in ("SDE", "MeanField"):
        equation = f"An equation in {', '.join(problem.model.names)}"
    own = inputs["payoff"]
    paid = (
        repr(payoff) if isinstance(payoff, BuiltInPayoff) else own.get("expression") or own["type"]
    )
    parts = (textwrap.shorten(part, _LONGEST_PART, placeholder=" ...") for part in (equation, paid))
    return "; ".join(parts)


def _jobs(problem: Problem, curve: Curve, quantities: list[Quantity]) -> list[_Job]:
    method = curve.runs[0][0]
    problem = method._with_flows(problem.with_scheme(curve.scheme))
    readout, places = readout_of(quantities, problem, Request(scheme=curve.scheme, method=method))
    by_label = {quantity.label: k for quantity, k in zip(quantities, places, strict=True)}
    return [_Job(curve, problem, method, steps, readout, by_label) for method, steps in curve.runs]


def _given_references(reference: Given, count: int) -> list[Reference]:
    values = np.ravel(checks.number("reference", reference, max_rank=1 if count > 1 else 0))
    if len(values) != count:
        raise ValueError(
            f"reference is {reference!r}, but wrt names {count} numbers. Pass one for each, in "
            "the same order."
        )
    return [Reference(float(value), 0.0, "given") for value in values]


@in_float64
def compare(
    model: AbstractModel,
    payoff: AnyPayoff,
    maturity: float,
    *,
    steps: Steps | None = None,
    schemes: Choices[AbstractScheme] | None = None,
    methods: Choices[AbstractMethod] | None = None,
    samples: Given | None = None,
    wrt: Name | Sequence[Name] | None = None,
    smooth: bool = True,
    reference: Given | None = None,
    label: str | None = None,
    save: str | os.PathLike[str] | None = None,
    client: Client | None = None,
) -> Comparison:
    """Run `expectation` for every scheme, method and step count, against one reference.

    `schemes` and `methods` are lists, or mappings from labels. `steps` lists counts, or maps a
    method, its class or its label to its own; the first key that fits counts. `samples` lists the
    numbers of points for the samplers, at one K. With `wrt`, derivatives of the expectation are
    compared: one for a name or a tuple of two, and several for a list, as in `greeks`. "x0[1]"
    names an entry of an array.

    The reference is `reference`, else a closed form, else the limit as `price` finds it. Runs that
    are too large are listed as skipped. `save` names a .json, .csv or .tex file, rewritten after
    every row. On Ctrl-C it warns, and returns the rows that it has finished.
    """
    problem = pose(model, payoff, maturity, NinomiyaVictoir(), smooth=True, discounted=False)
    if problem.claim.shape:
        raise ValueError(f"payoff has shape {problem.claim.shape}; compare one strike at a time.")
    quantities = quantities_of(problem, wrt)
    labels = [quantity.label for quantity in quantities]
    given = {"model": model, "payoff": payoff}
    inputs = records.describe(given | {"maturity": float(problem.maturity)})
    inputs["smooth"] = checks.flag("smooth", smooth)
    if wrt is not None:
        inputs["wrt"] = "; ".join(labels)
    label = _label(inputs, problem, payoff) if label is None else str(label)
    # A label that cannot be saved fails here, before the work.
    label.encode()
    stepped = replaced(problem, smooth=problem.smooth and smooth)
    curves = plan(problem, schemes, methods, steps, samples)
    groups = [_jobs(stepped, curve, quantities) for curve in curves]

    known = None
    if reference is not None:
        known = _given_references(reference, len(quantities))
    elif wrt is None and (exact := closed_form(model, payoff, float(maturity))):
        known = [exact]
    with Context(client).entered() as context:
        known = known or limits(quantities, problem, context.part(0, 1 + len(groups)))
        found = [limit._asdict() for limit in known]
        table = Comparison(label, inputs, found[0], records.versions())
        if len(labels) > 1:
            table.references = dict(zip(labels, found, strict=True))
        try:
            for number, jobs in enumerate(groups, 1):
                _add_curve(table, jobs, context.part(number, 1 + len(groups)), save)
            table.complete = True
        except KeyboardInterrupt:
            table._save(save)
            warnings.warn(f"compare was interrupted after {len(table.rows)} rows.", stacklevel=3)
    table._save(save)
    return table


def _add_curve(
    table: Comparison, jobs: list[_Job], context: Context, save: str | os.PathLike[str] | None
) -> None:
    before: dict[str, Row] = {}
    for number, job in enumerate(jobs):
        part = context.part(number, len(jobs))
        found = job.run(part)
        if isinstance(found, TooLarge):
            reason = str(found).split(". ")[0] + "."
            table.skipped.append({**job.curve.names, "steps": job.steps, "reason": reason})
        else:
            expected = job.problem.scheme.order
            rows = [_judged(table, row, before.get(row.quantity), expected) for row in found]
            for place, row in enumerate(rows, -len(before)) if before else ():
                if table.rows[place].error * row.error < 0:
                    # That error was about to change its sign.
                    table.rows[place] = replace(table.rows[place], order=None)
            before = {row.quantity: row for row in rows}
            # The rows go in before they are timed, so that an interruption keeps them.
            table.rows += rows
            table.rows[-len(rows) :] = job.timed(rows, part)
        table._save(save)


def _judged(table: Comparison, row: Row, before: Row | None, expected: float) -> Row:
    """With its error and its order."""
    reference = table.references.get(row.quantity, table.reference)
    row = replace(row, error=row.value - reference["value"])
    return replace(row, order=_order(before, row, reference["error"], expected))
