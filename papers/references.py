"""Run the published values in published.json through `price` and `greeks`.

    python -m papers.references [REGEX]

Errors are relative to the spot, and for derivatives to the value. The target is allowed on top
of each source's own tolerance. A case that compiles is run again for its time. It ends with the
worst of each source, and the totals.
"""

import json
import re
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import cubature as cb
from papers._common import Loose, build, duration, hardware, table

CASES: list[dict[str, Loose]] = json.loads(Path(__file__).with_name("published.json").read_text())


class Outcome(NamedTuple):
    error: float
    reported: float
    allowed: float
    converged: bool
    seconds: float


def spot(model: Loose) -> float:
    """The unit of a price; that of a bond is 1."""
    return float(np.abs(getattr(model, "spot", 1.0)).mean())


def target(case: dict[str, Loose]) -> float:
    """The accuracy asked for, relative to the spot or, for a derivative, to the value."""
    if case["quantity"] == "derivative":
        return 1e-3  # the sources print four decimals
    payoff = case["payoff"]["type"]
    assets = np.size(case["model"].get("spot"))
    if payoff == "Barrier":
        return 1e-7 if case["model"]["type"] == "BlackScholes" else 1e-5
    return 1e-5 if assets > 1 else 1e-6


@cache
def _greeks(problem: str) -> Loose:
    """All the derivatives that are published for one problem, in one call."""
    cases = [c for c in CASES if _problem(c) == problem and "wrt" in c]
    model, payoff, maturity = json.loads(problem)
    model = build(model)
    wrt = [tuple(case["wrt"]) for case in cases]
    tol = spot(model) * target(cases[0]) / 6  # `greeks` allows second derivatives six times this
    return cb.greeks(model, build(payoff), maturity, wrt=wrt, tol=tol)


def _problem(case: dict[str, Loose]) -> str:
    return json.dumps([case["model"], case["payoff"], case["maturity"]])


def run(case: dict[str, Loose]) -> Outcome:
    if case["quantity"] == "derivative":
        found = _greeks(_problem(case))
        key = tuple(case["wrt"])
        unit = abs(case["value"])
        value = found[key]
        error = found.error[key]
        result = found.result
    else:
        model = build(case["model"])
        payoff = build(case["payoff"])
        unit = spot(model)
        result = cb.price(model, payoff, case["maturity"], tol=target(case) * unit)
        growth = 1.0 if case["quantity"] == "price" else np.exp(model.rate * case["maturity"])
        value = growth * result.value
        error = growth * result.error
    allowed = target(case) + case["tolerance"] / unit
    return Outcome(
        (value - case["value"]) / unit, error / unit, allowed, result.converged, result.seconds
    )


def _kind(case: dict[str, Loose]) -> tuple[str, str]:
    what = "Greeks" if "wrt" in case else case["payoff"]["type"].replace("Put", "Call")
    source = re.split(r",|;|@| \(| table| param| cases?\b|/issues", case["source"])[0]
    source = source.removeprefix("https://github.com/")
    return f"{case['model']['type']}, {'European' if what == 'Call' else what}", source


def _worst(outcomes: list[Outcome]) -> tuple[Loose, ...]:
    worst = max(outcomes, key=lambda got: abs(got.error) / got.allowed)
    errors = (f"{abs(e):.1e}" for e in (worst.error, worst.allowed, worst.reported))
    converged = f"{sum(got.converged for got in outcomes)} of {len(outcomes)}"
    return *errors, converged, duration(max(got.seconds for got in outcomes))


def main(pattern: str = "") -> int:
    warnings.filterwarnings("ignore", "not converged")
    print(f"{'case':44} {'error':>8} {'reported':>8} {'allowed':>8} {'seconds':>7}")
    missed = 0
    compiled = []
    firsts = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event)
    )
    kinds: dict[tuple[str, str], list[Outcome]] = {}
    for case in CASES:
        if re.search(pattern, case["id"]):
            compiled.clear()
            got = run(case)
            firsts.append(got.seconds)
            if any("compile" in event for event in compiled):
                _greeks.cache_clear()
                got = run(case)
            kinds.setdefault(_kind(case), []).append(got)
            wrong = bool(abs(got.error) > got.allowed)
            missed += wrong
            notes = " MISSED" * wrong + " not converged" * (not got.converged)
            numbers = f"{got.error:+8.1e} {got.reported:8.1e} {got.allowed:8.1e} {got.seconds:7.1f}"
            print(f"{case['id']:44} {numbers}{notes}", flush=True)
    header = "Problem", "Source", "Error", "Allowed", "Reported", "Converged", "Longest"
    table("published", header, (kind + _worst(outcomes) for kind, outcomes in kinds.items()))
    every = [got for outcomes in kinds.values() for got in outcomes]
    seconds = [got.seconds for got in every]
    counts = len(every), sum(got.converged for got in every), len(every) - missed
    times = (duration(float(t)) for t in (np.median(seconds), max(seconds), max(firsts)))
    totals = "Values", "Converged", "Agree", "Median time", "Longest", "Longest, with compiling"
    table("published-totals", totals, [(*counts, *times)])
    print(f"\n{hardware()}")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:2]))
