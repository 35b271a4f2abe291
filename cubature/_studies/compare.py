"""Schemes against methods against steps."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cubature._core import checks
from cubature._core.compilation import compilations
from cubature._core.tracing import in_float64, replaced
from cubature._core.types import Given
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout, TooLarge
from cubature._methods.integration import integrate, reported
from cubature._methods.lattice import Lattice
from cubature._methods.paths import execution
from cubature._methods.paths.cluster import Client
from cubature._methods.recombination import Recombination
from cubature._methods.tree import Tree
from cubature._models.public import AbstractModel
from cubature._payoffs.base import AnyPayoff
from cubature._pricing.expectation import on_named_grid
from cubature._problem.operation import Linearity
from cubature._problem.points import at_start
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
from cubature._studies.plan import Choices, Curve, Quantity, Steps, plan
from cubature._studies.records import Data

# The times of runs under so many seconds scatter most, so the best of a few counts.
_SHORT = 0.1
_REPEATS = 3
# An error shows an order only if it is so many times its noise, and over rounding.
_CLEAR = 3
_ROUNDING = 1e-14


@dataclass(frozen=True)
class _Job:
    """One run. The `problem` has the scheme, and the flows that the method takes.

    `place` is that of the number that is compared, in the readout's vector.
    """

    curve: Curve
    problem: Problem
    method: AbstractMethod
    steps: int
    readout: Readout
    place: int

    def run(self, context: Context) -> Row | TooLarge:
        """Its error is still to be filled in. `compile_seconds` is None if it may have compiled."""
        problem = self.problem
        started = time.perf_counter()
        on_grid = partial(integrate, self.method, problem, readout=self.readout, context=context)
        try:
            with compilations() as compiled:
                grid, found = on_named_grid(problem, self.steps, on_grid)
                numbers = np.asarray(found.value)[self.place :][:1]
        except TooLarge as refusal:
            return refusal
        seconds = time.perf_counter() - started
        if not self.place:
            numbers = np.asarray(at_start(problem, numbers, Linearity.NONLINEAR))
        return Row(
            scheme=self.curve.names["scheme"],
            method=self.curve.names["method"],
            steps=grid.steps,
            value=float(numbers[0]),
            error=0.0,
            stderr=float(found.stderr[self.place]),
            order=None,
            paths=found.paths,
            seconds=seconds,
            compile_seconds=None if compiled or context.client else 0.0,
            seed=getattr(self.method, "seed", None),
            points=self.method._points(self._variants()[0]),
            support=self._support(found),
            evaluations=self._evaluations(grid.steps, found),
            settings=self._settings(),
            **reported(problem, self.method, found),
        )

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

    def timed(self, first: Row, context: Context) -> Row:
        """With a time in which nothing was compiled."""
        times = [] if first.compile_seconds is None else [first.seconds]
        while not times or (len(times) < _REPEATS and min(times) < _SHORT):
            again = self.run(context)
            assert isinstance(again, Row)
            times.append(again.seconds)
        waited = first.seconds - min(times) if first.compile_seconds is None else 0.0
        return replace(first, seconds=min(times), compile_seconds=max(waited, 0.0))


def _order(before: Row | None, row: Row, reference_error: float) -> float | None:
    """Only where both errors stand clear of the noise, and on the same side."""
    if before is None or before.steps == row.steps or before.error * row.error <= 0:
        return None
    clear = min(abs(each.error) - _CLEAR * each.stderr for each in (before, row))
    if clear <= _CLEAR * reference_error + _ROUNDING:
        return None
    return float(np.log(before.error / row.error) / np.log(row.steps / before.steps))


def _jobs(problem: Problem, curve: Curve, quantity: Quantity) -> list[_Job]:
    method = curve.runs[0][0]
    problem = method._with_flows(problem.with_scheme(curve.scheme))
    readout, place = quantity.readout(problem, Request(scheme=curve.scheme, method=method))
    return [_Job(curve, problem, method, steps, readout, place) for method, steps in curve.runs]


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
    wrt: Name | None = None,
    smooth: bool = True,
    reference: float | None = None,
    label: str | None = None,
    save: str | os.PathLike[str] | None = None,
    client: Client | None = None,
) -> Comparison:
    """Run `expectation` for every scheme, method and step count, against one reference.

    `schemes` and `methods` are lists, or mappings from labels. `steps` lists counts, or maps a
    method, its class or its label to its own; the first key that fits counts. `samples` lists the
    numbers of points for the samplers, at one K. With `wrt`, a name as in `greeks` or a pair of
    them, that derivative of the expectation is compared; "x0[1]" names an entry of an array.

    The reference is `reference`, else a closed form, else the limit as `price` finds it. Runs that
    are too large are listed as skipped. `save` names a .json, .csv or .tex file, rewritten after
    every row. On Ctrl-C it warns, and returns the rows that it has finished.
    """
    problem = pose(model, payoff, maturity, NinomiyaVictoir(), smooth=True, discounted=False)
    if problem.claim.shape:
        raise ValueError(f"payoff has shape {problem.claim.shape}; compare one strike at a time.")
    quantity = Quantity.of(wrt)
    given = {"model": model, "payoff": payoff}
    inputs = records.describe(given | {"maturity": float(problem.maturity)})
    inputs["smooth"] = checks.flag("smooth", smooth)
    if quantity.key:
        inputs["wrt"] = quantity.label
    label = ", ".join(inputs[name]["type"] for name in given) if label is None else str(label)
    # A label that cannot be saved fails here, before the work.
    label.encode()
    stepped = replaced(problem, smooth=problem.smooth and smooth)
    groups = [_jobs(stepped, s, quantity) for s in plan(problem, schemes, methods, steps, samples)]

    known = None if quantity.key else closed_form(model, payoff, float(maturity))
    if reference is not None:
        known = Reference(float(checks.number("reference", reference)), 0.0, "given")
    work: list[list[Callable[[Context], Any]]] = [[job.run for job in jobs] for jobs in groups]
    work.insert(0, [lambda context: known or quantity.limit(problem, context)])
    # The default runs are short, and nearly all compilation, so they go side by side at first.
    together = methods is None and steps is None and samples is None and client is None
    with (
        Context(client).entered() as context,
        contextlib.closing(_outcomes(work, together, context)) as outcomes,
    ):
        table = Comparison(label, inputs, next(outcomes)._asdict(), records.versions())
        try:
            _fill(table, groups, outcomes, together, context, save)
        except KeyboardInterrupt:
            table._save(save)
            warnings.warn(f"compare was interrupted after {len(table.rows)} rows.", stacklevel=3)
    table._save(save)
    return table


def _outcomes(
    work: list[list[Callable[[Context], Any]]], together: bool, context: Context
) -> Generator[Any, None, None]:
    """The jobs of a group share their compiled code, and so a thread."""

    def done(number: int) -> Generator[Any, None, None]:
        part = context.part(number, len(work))
        return (job(part.part(k, len(work[number]))) for k, job in enumerate(work[number]))

    numbers = range(len(work))
    groups = execution.in_threads(lambda k: [*done(k)], numbers) if together else map(done, numbers)
    for found in groups:
        yield from found


def _fill(
    table: Comparison,
    groups: list[list[_Job]],
    outcomes: Generator[Any, None, None],
    together: bool,
    context: Context,
    save: str | os.PathLike[str] | None,
) -> None:
    """Runs that were made `together` are timed afterwards, one at a time."""
    ran: list[_Job] = []
    for group in groups:
        row = None
        for job, found in zip(group, outcomes, strict=False):
            if isinstance(found, TooLarge):
                reason = str(found).split(". ")[0] + "."
                table.skipped.append({**job.curve.names, "steps": job.steps, "reason": reason})
            else:
                found = replace(found, error=found.value - table.reference["value"])
                row = replace(found, order=_order(row, found, table.reference["error"]))
                ran.append(job)
                # The row goes in before it is timed, so that an interruption keeps it.
                table.rows.append(replace(row, compile_seconds=None) if together else row)
                if not together:
                    table.rows[-1] = job.timed(row, context)
            table._save(save)
    if together:
        for place, job in enumerate(ran):
            table.rows[place] = job.timed(table.rows[place], context)
    table.complete = True
