"""Is every price right within its reported error, or flagged, far from the usual problems?

    python -m papers.extremes [COUNT [FIRST]]

Total deviations run from 1e-6 to 10, spots from 1e-4 to 1e6, and strikes up to eight deviations
out, under every method. Black-Scholes and Heston have formulas. SABR has none, so it must keep
put-call parity, the no-arbitrage bounds, and its price when the currency changes.

Typed-in equations have features that steps and nodes may miss: a strong drift beside a barrier, a
lightly damped oscillator over many periods, and a drift that jumps in space.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import cubature as cb
from papers._common import closed_form, table
from papers._features import FEATURES
from papers._problems import Draw, black

METHODS: tuple[cb.AbstractMethod | None, ...] = (
    None,
    cb.Lattice(),
    cb.Tree(),
    cb.Tree(2),
    cb.Recombination(1e-2),
    cb.Sobol(2**12),
    cb.MonteCarlo(2**12),
    cb.TreeSampling(2**12),
)
MODELS = "BlackScholes", "Heston", "SABR", *FEATURES
# A sampler's error is a 99% interval, so in a long run a few must fall a little outside it.
_SLACK = 2.0
_ORACLE = 1e-11  # of the strike or the spot: what the Fourier integral itself may be off by


def _feature_faults(seed: int, name: str, method: cb.AbstractMethod | None) -> Iterator[str]:
    """Here a flagged price must be honest too: its error may be at most three times short."""
    model, payoff, maturity, true = FEATURES[name](Draw(seed))
    result = cb.price(model, payoff, maturity, method=method, tol=1e-2 * true, budget=0.05)
    if (
        not abs(result.value - true)
        <= (_SLACK if result.converged else 3) * result.error + 1e-5 * true
    ):
        yield f"seed {seed}, {method}, {model}: {result.value} ± {result.error:.2g}, not {true}"


def faults(seed: int, name: str, method: cb.AbstractMethod | None) -> Iterator[str]:
    """What is wrong with the prices of one problem that are called converged."""
    if name in FEATURES:
        yield from _feature_faults(seed, name, method)
        return
    draw = Draw(seed)
    spot = draw.between(1e-4, 1e6)
    maturity = draw.between(1e-3, 30)
    deviation = draw.between(1e-6, 10)
    deviation = deviation if seed % 2 else draw.between(0.05, 10)
    sigma = deviation / maturity**0.5
    rho = draw.uniform(-0.9, 0.0)
    strike = spot * np.exp(np.clip(draw.uniform(-8, 8) * deviation, -8, 8))
    # A loose tolerance, since a method that is always flagged would pass untested.
    price = partial(cb.price, maturity=maturity, method=method, budget=0.02)

    def both(model: cb.AbstractModel, scale: float = 1.0) -> list[cb.Result]:
        return [price(model, p(scale * strike), tol=1e-3 * scale * spot) for p in (cb.Call, cb.Put)]

    def check(what: str, gap: float, *results: cb.Result) -> Iterator[str]:
        allowed = _SLACK * sum(r.error for r in results) + _ORACLE * max(spot, strike)
        if all(result.converged for result in results) and not gap <= allowed:
            where = f"seed {seed}, {method}, {model}, strike {strike}, maturity {maturity}"
            yield f"{where}: {what} is off by {gap:.2g}, over {allowed:.2g}"

    model: cb.AbstractModel
    if name == "SABR":
        beta = draw.uniform(0.2, 1)
        volvol = draw.between(0.01, 1.5) / maturity**0.5
        model, scaled = (
            cb.SABR(k * spot, sigma * (k * spot) ** (1 - beta), beta, volvol, rho)
            for k in (1, 1024)
        )
        call, put = both(model)
        large, _ = both(scaled, 1024)
        yield from check("parity", abs(call.value - put.value - spot + strike), call, put)
        yield from check("a bound", max(spot - strike - call.value, call.value - spot), call)
        yield from check(
            "scaling", abs(call.value - large.value / 1024) - large.error / 1024 * _SLACK, call
        )
        return
    model = cb.BlackScholes(spot, sigma)
    true = [black(spot, strike, deviation**2, put) for put in (False, True)]
    if name == "Heston":
        kappa = draw.between(0.1, 10) / maturity
        xi = sigma * draw.between(0.01, 3) / maturity**0.5
        model = cb.Heston(spot, sigma**2, kappa, sigma**2, xi, rho)
        true = [closed_form(model, payoff(strike), maturity) for payoff in (cb.Call, cb.Put)]
    for result, value in zip(both(model), true, strict=True):
        yield from check("the price", abs(result.value - value), result)


def main(count: int = 480, first: int = 0) -> None:
    flagged = wrong = 0
    for seed in range(first, first + count):
        method = METHODS[seed // 12 % len(METHODS)]
        name = MODELS[seed // 2 % len(MODELS)]
        with warnings.catch_warnings(record=True, action="always") as warned:
            found = list(faults(seed, name, method))
        flagged += any(str(each.message).startswith("not converged") for each in warned)
        wrong += bool(found)
        for fault in found:
            print(fault, file=sys.stderr, flush=True)
    table(
        "extremes", ("Problems", "Converged", "No fault"), [(count, count - flagged, count - wrong)]
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
