"""What Greeks, surfaces and many starts cost, and how often the errors of Greeks hold.

    python -m papers.greeks [costs | errors [COUNT]]

With no argument it runs both.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np

import cubature as cb
from papers import _fourier
from papers._common import Loose, given, hardware, ratio, table, timed
from papers._problems import Draw
from papers._scaling import peak

_NAMES = "heston", "sabr"
_SURFACE = cb.Call(np.linspace(0.7, 1.3, 20)), np.linspace(0.2, 2, 10)
_PAIRS = {"heston": (("v0", "v0"), ("xi", "rho")), "sabr": (("vol", "vol"), ("volvol", "rho"))}


def _ratios(name: str) -> dict[str, float]:
    jax.clear_caches()
    model = given(name)[0]
    problem = given(name)
    price = timed(partial(cb.price, *problem), 5)
    greeks = timed(partial(cb.greeks, *problem), 5)
    lattice = cb.greeks(*problem, scheme=cb.Strang()).result
    same: Loose = {"method": lattice.method, "steps": lattice.steps, "tol": 1e-2}
    plain, derived = (timed(partial(f, *problem, **same), 5) for f in (cb.price, cb.greeks))
    starts = [(spot, getattr(model, _PAIRS[name][0][0])) for spot in np.linspace(0.7, 1.3, 100)]
    ladder = timed(partial(cb.price, *problem, starts=starts), 5)
    second = [timed(partial(cb.greeks, *problem, wrt=[pair]), 1) for pair in _PAIRS[name]]
    one = timed(partial(cb.price, *problem, tol=1e-6), 5)
    surface = timed(partial(cb.price, model, *_SURFACE, tol=1e-6), 5)
    assert greeks.result.converged and surface.result.converged
    return {
        "`price`, in milliseconds": 1e3 * price.seconds,
        "Compiling it, in seconds": price.compile_seconds,
        "All first derivatives and gamma, in prices": greeks.seconds / price.seconds,
        "Compiling them too, in seconds": greeks.compile_seconds,
        "A second derivative, the longer of two, in prices": (
            max(t.seconds for t in second) / price.seconds
        ),
        "All first derivatives and gamma on one lattice, in prices on it": (
            derived.seconds / plain.seconds
        ),
        "100 starts, in prices": ladder.seconds / price.seconds,
        "10 maturities × 20 strikes to 1e-6, in prices to 1e-6": surface.seconds / one.seconds,
    }


def costs() -> None:
    both = [_ratios(name) for name in _NAMES]
    table(
        "greeks", ("Work", "Heston", "SABR"), ((k, *(ratio(r[k]) for r in both)) for k in both[0])
    )
    call = "cb.greeks(*given('heston'), steps={}, method=cb.Lattice((128, 96)), tol=1e-2)".format
    rows = ((f"{steps:,}", f"{peak(call(steps)):.2f} GB") for steps in (10, 1000))
    table("adjoint", ("Steps", "Peak memory of Heston's Greeks on 128 × 96 nodes"), rows)


def error_ratios(seed: int) -> tuple[list[float], cb.Greeks]:
    """True errors over reported ones, for a random Heston call at spot 1."""
    draw = Draw(seed)
    maturity = draw.between(1 / 52, 5)
    sigma = draw.between(0.1, 0.5)
    reverting = draw.between(0.5, 5), sigma**2 * draw.between(0.5, 2), draw.between(0.1, 0.8)
    rates = draw.uniform(0, 0.06), draw.uniform(0, 0.03)
    model = cb.Heston(1.0, sigma**2, *reverting, draw.uniform(-0.9, 0.3), *rates)
    strike = float(np.exp(draw.uniform(-1.5, 1.5) * sigma * maturity**0.5))
    found = cb.greeks(model, cb.Call(strike), maturity)
    true = _fourier.greeks(model, strike, maturity)
    return [abs(value - true[label]) / error for label, value, error in found.rows()], found


def errors(count: str = "40") -> None:
    warnings.filterwarnings("ignore", "not converged")
    ratios, results = zip(*map(error_ratios, range(int(count))), strict=True)
    converged = sum(bool(r.converged) for r in results)
    within = np.sum(np.array(ratios) <= 1)
    header = "Problems", "Converged", "Numbers", "Within their errors", "Worst ratio"
    table(
        "greek-errors",
        header,
        [(count, converged, np.size(ratios), within, f"{np.max(ratios):.2f}")],
    )


if __name__ == "__main__":
    print(hardware())
    for part in (costs, errors):
        if sys.argv[1:2] in ([], [part.__name__]):
            part(*sys.argv[2:])
