"""Fit SABR and Heston to quotes from independent formulas, with the Jacobian from `greeks`.

    python -m papers.calibration [FOLDER]

It prints both fits. With FOLDER it also draws calibration.png there, which needs the `peers` extra.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.optimize import least_squares

import cubature as cb
from papers._common import Loose, closed_form, table

SABR = {"vol": 0.25, "volvol": 0.4, "rho": 0.0}
HESTON = {"v0": 0.05, "kappa": 1.5, "theta": 0.08, "xi": 0.4, "rho": -0.6}
_BETA = 0.8
_YEARS = 10.0
_STRIKES = np.array([0.3, 0.5, 0.7, 0.9, 1.1, 1.5, 2.0, 3.0])
_SURFACE = np.linspace(0.7, 1.3, 7), np.array([0.25, 0.5, 1.0, 2.0])


def uncorrelated_sabr(vol: float, beta: float, volvol: float, strike: float, t: float) -> float:
    """The call at spot 1 and rho = 0, by Antonov, Konikov and Spector's exact double integral."""
    e = 1 - beta
    clock = volvol**2 * t
    low, high = (abs(strike**e + sign) * volvol / (vol * e) for sign in (-1, 1))

    def kernel(x: float) -> float:
        """G(clock, s) / sinh s at sinh s = x, times ds / dx."""
        s = np.arcsinh(x)

        def inner(w: float) -> float:
            u = s + w**2
            gap = 2 * np.sinh((u + s) / 2) * np.sinh(w**2 / 2)  # cosh u - cosh s
            return 2 * w * u * np.exp(-(u**2) / (2 * clock)) * np.sqrt(gap)

        scale = 2 * np.exp(-clock / 8) / (clock * np.sqrt(np.pi * clock))
        return scale * quad(inner, 0, np.sqrt(clock + 12 * clock**0.5))[0] / (x * np.hypot(1, x))

    def between(angle: float) -> float:
        x = np.hypot(low * np.cos(angle / 2), high * np.sin(angle / 2))
        return np.sin(angle / (2 * e)) * kernel(x) * (high**2 - low**2) * np.sin(angle) / (4 * x)

    def beyond(angle: float) -> float:
        x = np.sqrt(high**2 + (high**2 - low**2) * np.sinh(angle / 2) ** 2)
        return np.exp(-angle / (2 * e)) * kernel(x) * (high**2 - low**2) * np.sinh(angle) / (4 * x)

    total = quad(between, 0, np.pi)[0] + np.sin(np.pi / (2 * e)) * quad(beyond, 0, 40)[0]
    return max(1 - strike, 0) + 2 / np.pi * np.sqrt(strike) * total


def fit(
    model: Callable[..., Loose],
    guess: dict[str, float],
    calls: Loose,
    maturity: Loose,
    quotes: Loose,
) -> dict[str, float]:

    def at(p: np.ndarray) -> Loose:
        return model(**dict(zip(guess, p, strict=True))), calls, maturity

    def residuals(p: np.ndarray) -> np.ndarray:
        return (cb.price(*at(p), tol=1e-6).value - quotes).ravel()

    def jacobian(p: np.ndarray) -> np.ndarray:
        found = cb.greeks(*at(p), wrt=list(guess), tol=1e-3)
        return np.column_stack([found[name].ravel() for name in guess])

    low = [-0.99 if name == "rho" else 0.01 for name in guess]
    high = [0.99 if name == "rho" else 10 for name in guess]
    found = least_squares(
        residuals, list(guess.values()), jacobian, (low, high), xtol=1e-6, gtol=None
    )
    return dict(zip(guess, found.x, strict=True))


def sabr_quotes() -> np.ndarray:
    return np.array(
        [uncorrelated_sabr(SABR["vol"], _BETA, SABR["volvol"], k, _YEARS) for k in _STRIKES]
    )


def fit_sabr() -> dict[str, float]:
    guess = {"vol": 0.2, "volvol": 0.3, "rho": -0.3}
    return fit(
        lambda **p: cb.SABR(1.0, beta=_BETA, **p), guess, cb.Call(_STRIKES), _YEARS, sabr_quotes()
    )


def fit_heston() -> dict[str, float]:
    strikes, times = _SURFACE
    true = cb.Heston(1.0, **HESTON)
    quotes = np.array([[closed_form(true, cb.Call(k), t) for k in strikes] for t in times])
    guess = {"v0": 0.08, "kappa": 1.0, "theta": 0.06, "xi": 0.25, "rho": -0.3}
    return fit(lambda **p: cb.Heston(1.0, **p), guess, cb.Call(strikes), times, quotes)


def draw(fitted: dict[str, float], path: Path) -> None:
    import QuantLib as ql

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    strikes = np.linspace(0.25, 3.1, 58)
    axes = figure.subplots()
    p = SABR
    ours = cb.price(cb.SABR(1.0, beta=_BETA, **fitted), cb.Call(strikes), _YEARS)
    hagan = [
        ql.sabrVolatility(k, 1.0, _YEARS, p["vol"], _BETA, p["volvol"], p["rho"]) for k in strikes
    ]
    axes.plot(
        _STRIKES, cb.implied_vol(sabr_quotes(), 1.0, _STRIKES, _YEARS), "ko", label="exact quotes"
    )
    axes.plot(strikes, ours.implied_vol, label="our fit")
    axes.plot(strikes, hagan, "--", label="Hagan's formula, at the true parameters")
    axes.set(xlabel="strike", ylabel="implied volatility", title=f"SABR at {_YEARS:g} years")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main(folder: str | None = None) -> None:
    rows = []
    for name, run, true in (("SABR", fit_sabr, SABR), ("Heston", fit_heston, HESTON)):
        start = time.perf_counter()
        fitted = run()
        worst = max(abs(fitted[key] - true[key]) for key in true)
        rows.append((name, len(true), f"{worst:.0e}", f"{time.perf_counter() - start:.0f} s"))
        if folder and run is fit_sabr:
            draw(fitted, Path(folder) / "calibration.png")
    table("calibration", ("Model", "Parameters", "Largest error", "Time, with compiling"), rows)


if __name__ == "__main__":
    main(*sys.argv[1:2])
