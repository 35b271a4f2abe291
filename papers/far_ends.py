"""Exits, stationary laws and far tails, on random problems with known answers.

    python -m papers.far_ends [COUNT [FIRST]]
    python -m papers.far_ends sabr

A problem is answered if it meets its tolerance, or if a law that does not exist is refused. A fault
is an answer that is over twice its error off. The second form prices calls in the normal SABR model
over 30 years, whose value lies in far tails.
"""

import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from enum import Enum

import numpy as np

import cubature as cb
from papers._common import duration, table
from papers._far import FAMILIES, normal_sabr
from papers._problems import Draw

# A closed form may be off by this share of itself, from rounding alone.
_ROUNDING = 1e-13


class Outcome(Enum):
    ANSWERED = "Answered"
    FLAGGED = "Warned"
    REFUSED = "Refused"
    FAULT = "Silently over twice the error off"


def outcome(seed: int) -> tuple[str, Outcome, str]:
    """The problem's family, how it went, and what was found."""
    family = [*FAMILIES][seed % len(FAMILIES)]
    ask, true, doubt = FAMILIES[family](Draw(seed))
    with warnings.catch_warnings(record=True) as seen:
        warnings.filterwarnings("always", "not converged")
        try:
            value, error = ask()
        except ValueError as refusal:
            rightly = true is None and "no stationary law" in str(refusal)
            return family, Outcome.ANSWERED if rightly else Outcome.REFUSED, str(refusal)
    found = f"{value!r} ± {error:.2g} for {true!r}"
    if any("not converged" in str(warning.message) for warning in seen):
        return family, Outcome.FLAGGED, found
    if true is None or np.isinf(true):
        holds = value == true
    else:
        holds = abs(value - true) <= 2 * error + doubt + _ROUNDING * abs(true)
    return family, Outcome.ANSWERED if holds else Outcome.FAULT, found


def sweep(count: int = 540, first: int = 0) -> bool:
    counts = defaultdict[str, Counter[Outcome]](Counter)
    for seed in range(first, first + count):
        family, kind, found = outcome(seed)
        counts[family][kind] += 1
        if kind is not Outcome.ANSWERED:
            print(f"seed {seed}, {family}: {kind.value}: {found}", file=sys.stderr)
    whole = sum(counts.values(), Counter[Outcome]())
    counts["All"] = whole
    rows = [(name, own.total(), *(own[kind] for kind in Outcome)) for name, own in counts.items()]
    table("far-ends", ("Family", "Problems", *(kind.value for kind in Outcome)), rows)
    return not whole[Outcome.FAULT] and whole[Outcome.ANSWERED] >= 0.95 * count


def sabr() -> bool:
    passed = []

    def rows() -> Iterator[tuple[object, ...]]:
        for rho, strike in (0, 350), (0, 0), (-0.3, 200), (-0.3, 700), (-0.6, 350), (-0.9, 500):
            started = time.perf_counter()
            found = cb.price(cb.SABR(350, 100, 0, 0.5, rho), cb.Call(strike), 30, tol=3.5e-4)
            seconds = duration(time.perf_counter() - started)
            off = abs(found.value - normal_sabr(350, 100, 0.5, rho, strike, 30))
            passed.append(found.converged and off <= found.error)
            yield rho, strike, f"{found.value:.5f}", f"{off:.0e}", f"{found.error:.0e}", seconds

    table("far-sabr", ("ρ", "Strike", "Call", "Difference", "Reported", "Time"), rows())
    return all(passed)


if __name__ == "__main__":
    sys.exit(not (sabr() if sys.argv[1:] == ["sabr"] else sweep(*map(int, sys.argv[1:3]))))
