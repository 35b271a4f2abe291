"""Random Black-Scholes Americans and barriers, against QuantLib's special engines.

    python -m papers.stopping [americans | barriers] [COUNT [FIRST_SEED]]

It needs the `peers` extra. It lists every problem that misses, and ends with the counts. The
engines' own errors are allowed for, as a fiftieth of the tolerance.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np

import cubature as cb
from papers import _quantlib
from papers._common import Loose, duration, hardware, table
from papers._problems import Draw

Posed = tuple[Loose, Loose, Loose]  # a model, a payoff and a maturity


def _market(draw: Draw, least_sigma: float) -> tuple[cb.BlackScholes, Loose, float, float]:
    """A model, a call or a put, a maturity and the deviation of the log-spot by then."""
    spot = draw.between(0.1, 1000)
    maturity = round(draw.between(5, 1800)) / 360
    sigma = draw.between(0.08, 0.8) if draw.uniform(0, 1) < 0.8 else draw.between(least_sigma, 0.08)
    rate = draw.uniform(-0.03, 0.12)
    dividend = draw.uniform(-0.02, 0.1) * (draw.uniform(0, 1) < 0.7)
    deviation = sigma * maturity**0.5
    strike = spot * np.exp(draw.uniform(-1.5, 1.5) * max(deviation, 0.02))
    kind = cb.Call if draw.uniform(0, 1) < 0.5 else cb.Put
    return cb.BlackScholes(spot, sigma, rate, dividend), kind(strike), maturity, deviation


def american(seed: int) -> Posed:
    model, payoff, maturity, _ = _market(Draw(seed), 1e-4)
    return model, cb.American(payoff), maturity


def barrier(seed: int) -> Posed:
    draw = Draw(seed)
    model, payoff, maturity, deviation = _market(draw, 0.01)
    near = draw.uniform(0, 1) < 0.2
    away = (1e-3 if near else draw.uniform(0.05, 3) * deviation), draw.uniform(0.3, 3) * deviation
    up = draw.uniform(0, 1) < 0.5
    levels = model.spot * np.exp(np.array(away) * ((1, -1) if up else (-1, 1)))
    terms = dict(zip(("upper", "lower") if up else ("lower", "upper"), levels, strict=True))
    # QuantLib's series for two barriers has no rebate, and needs the strike between them.
    if draw.uniform(0, 1) < 0.6 or not terms["lower"] < payoff.strike < terms["upper"]:
        terms = dict([next(iter(terms.items()))])
        has_rebate = draw.uniform(0, 1) < 0.4 and model.parameters()["rate"] > 0
        terms["rebate"] = 0.05 * model.spot if has_rebate else 0.0
    knock = "out" if draw.uniform(0, 1) < 0.6 else "in"
    return model, cb.Barrier(payoff, knock=knock, **terms), maturity


def sweep(pose: Callable[[int], Posed], tol: float, seeds: range) -> tuple[Loose, ...]:
    rows: list[Loose] = []
    for seed in seeds:
        model, *rest = pose(seed)
        try:
            true = _quantlib.special(model, *rest)
        except RuntimeError:  # it refuses two exercise boundaries
            continue
        if not np.isfinite(true):
            continue
        found = cb.price(model, *rest, tol=tol * model.spot)
        error = abs(found.value - true) / model.spot
        reported = found.error / model.spot
        rows.append((found.converged, error <= tol, error <= reported + tol / 50, found.seconds))
        if not all(rows[-1]):
            print(
                seed,
                model,
                *rest,
                f"error {error:.1e}, reported {reported:.1e};",
                found.summary(),
                flush=True,
            )
    *counts, seconds = np.transpose(rows)
    name = f"{pose.__name__.title()}s"
    median = duration(np.median(seconds))
    return name, f"{tol:g}", len(rows), *(int(c.sum()) for c in counts), median


def main(which: str = "", count: str = "300", first: str = "0") -> None:
    warnings.filterwarnings("ignore", "not converged")
    print(hardware())
    seeds = range(int(first), int(first) + int(count))
    parts = [
        (p, tol) for p, tol in ((american, 1e-6), (barrier, 1e-7)) if which in f"{p.__name__}s"
    ]
    header = "Problems", "`tol` / spot", "Count", "Converged", "Within `tol`", "Within the error"
    table("stopping", (*header, "Median time"), [sweep(*part, seeds) for part in parts])


if __name__ == "__main__":
    main(*sys.argv[1:])
