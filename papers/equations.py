"""Typed-in equations with boundaries, stiff drifts and kinks, against independent values.

    python -m papers.equations [REGEX]

It needs the `peers` extra. Most of its time goes into compiling, as each row is a new equation.
"""

import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from scipy.stats import foldnorm, norm

import cubature as cb
from papers._common import Loose, closed_form, hardware, table
from papers._plain import backward_equation
from papers._problems import schroder
from papers._typed import typed_heston, typed_sabr

_SPOTS = np.linspace(0.8, 1.2, 5)
_VOLS = np.array([0.3, 0.24, 0.2, 0.19, 0.21])


class Case(NamedTuple):
    name: str
    model: Loose
    payoff: Loose
    maturity: float
    tol: float
    witness: str
    true: Callable[[], float]
    doubt: float = 1e-9  # the witness's own error


def _mean(x: Loose) -> Loose:
    return x[0]


def _square(x: Loose) -> Loose:
    return x[0] ** 2


def _one_dimensional() -> Iterator[Case]:
    """The equation, the interval that holds its paths, its start, payoff and maturity."""
    rows: dict[str, tuple[Loose, ...]] = {
        "Noise that fades at ±1": (
            lambda x: -(1 + 0.64 * x) * (1 - x**2),
            lambda x: 0.8 * (1 - x**2),
            *((-1, 1), 0.1, _mean, 1),
        ),
        "Steep double well": (
            lambda x: 8 * x / 3 - 3 * x**3,
            lambda x: 1 + 0 * x,
            *((-3, 3), 8**0.5 / 3, _mean, 1),
        ),
        "Double well, T = 10": (lambda x: x - x**3, lambda x: 1 + 0 * x, (-4, 4), 1, _square, 10),
        "Wright-Fisher": (
            lambda x: 0.6 * (1 - x) - 1.35 * x,
            lambda x: (x * (1 - x)) ** 0.5,
            *((0, 1), 0.2, _mean, 0.5),
        ),
        "Wright-Fisher, absorbed": (
            lambda x: 0 * x,
            lambda x: (x * (1 - x)) ** 0.5,
            *((0, 1), 0.2, _square, 1),
        ),
    }
    for name, (a, b, ends, x0, f, maturity) in rows.items():
        model = cb.SDE(x0, lambda t, x, p, a=a: a(x), lambda t, x, p, b=b: b(x))
        true = partial(backward_equation, a, b, ends, x0, f, maturity)
        yield Case(name, model, f, maturity, 1e-7, "Chebyshev collocation", true, 1e-8)


def _local_vol_by_quantlib() -> float:
    """Two grids, extrapolated. Far nodes keep the table flat, which QuantLib would extend."""
    today = ql.Settings.instance().evaluationDate
    days = ql.Actual365Fixed()
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, days))
    vols = ql.Matrix([[vol, vol] for vol in np.pad(_VOLS, 1, "edge")])
    surface = ql.FixedLocalVolSurface(today, [0.5, 2.0], [0.0, *_SPOTS, 100.0], vols, days)
    width = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, days))
    process = ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(1.0)),
        *(flat, flat, width, ql.LocalVolTermStructureHandle(surface)),
    )
    call = ql.PlainVanillaPayoff(ql.Option.Call, 1.0)
    option = ql.VanillaOption(call, ql.EuropeanExercise(today + 365))
    values = []
    for n in (2000, 4000):
        scheme = ql.FdmSchemeDesc.Douglas()
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, n, n, 2, scheme, True))
        values.append(option.NPV())
    return (4 * values[1] - values[0]) / 3


def cases() -> Iterator[Case]:
    yield from _one_dimensional()
    formula = "Closed form"
    call = cb.Call(1.0)
    stiff = cb.SDE(1.0, lambda t, x, p: -500 * x, 1.0)
    yield Case("Ornstein-Uhlenbeck, κ = 500", stiff, _square, 1, 1e-7, formula, lambda: 1e-3)
    reflected = cb.SDE(0.5, 0.0, 1.0, domain=(0, None))
    true = foldnorm(0.5).mean
    yield Case("Reflected Brownian motion", reflected, _mean, 1, 1e-7, formula, true)
    inverse = cb.SDE(1.0, 0.0, lambda t, x, p: x**2)
    yield Case("dX = X² dW", inverse, _mean, 1, 1e-5, formula, lambda: 2 * norm.cdf(1) - 1)
    cir = cb.CIR(0.03, 0.5, 0.04, 0.6)
    bond = cb.ZeroCouponBond()
    typed = cb.SDE(0.03, lambda t, x, p: 0.5 * (0.04 - x), lambda t, x, p: 0.6 * jnp.sqrt(x))
    yield Case("CIR, σ² = 18 κθ", typed, bond, 5, 1e-6, formula, lambda: closed_form(cir, bond, 5))
    cev = cb.CEV(1.0, cb.Piecewise([1.0], [0.4, 0.6]), 0.5)
    yield Case(
        "`CEV`, piecewise",
        cev,
        call,
        2,
        1e-7,
        formula,
        lambda: schroder(1, 1, 0.5, 0.4**2 + 0.6**2),
    )
    local = cb.LocalVol(1.0, lambda t, s: jnp.interp(s, _SPOTS, _VOLS))
    yield Case(
        "`LocalVol`, a table", local, call, 1, 1e-6, "QuantLib", _local_vol_by_quantlib, 1e-7
    )
    for xi in (0.3, 0.8):
        heston = cb.Heston(1.0, 0.04, 1.5, 0.04, xi, -0.7)
        fourier = partial(closed_form, heston, call, 1)
        name = f"Heston, ξ² = {xi**2 / 0.06:.1f} κθ"
        yield Case(name, typed_heston(heston), call, 1, 1e-6, "Fourier inversion", fourier)
    for beta in (0.9, 0.5):
        sabr = cb.SABR(1.0, 0.3, beta, 0.4, -0.7)

        def built_in(sabr: Loose = sabr) -> float:
            return float(cb.price(sabr, call, 1, tol=1e-7))

        yield Case(f"SABR, β = {beta}", typed_sabr(sabr), call, 1, 1e-6, "`SABR`", built_in, 1e-7)


def main(pattern: str = "") -> int:
    faults = []

    def row(case: Case) -> tuple[object, ...]:
        result = cb.price(case.model, case.payoff, case.maturity, tol=case.tol)
        error = abs(result.value - case.true())
        if not (result.converged and error <= result.error + case.doubt):
            faults.append(case.name)
        sizes = (f"{size:.0e}" for size in (case.tol, error, result.error))
        return (
            case.name,
            case.witness,
            *sizes,
            f"`{type(result.method).__name__}`",
            f"{result.seconds:.1f}",
        )

    header = "Equation", "Against", "`tol`", "Difference", "Reported", "Method", "Seconds"
    table("equations", header, (row(case) for case in cases() if re.search(pattern, case.name)))
    print(f"\nNot converged, or outside the reported error: {faults or 'none'}. {hardware()}")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:2]))
