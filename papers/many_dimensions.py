"""Equations with indices, turned Sobol points, and exercise by regression.

python -m papers.many_dimensions [indices] [turning] [regression] [lattice]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import cubature as cb
from papers._common import Loose, duration, ratio, table, timed
from papers.first_answers import first_answer

_REPLICATES = 16
# Three standard errors are to be under this share of the scale. The time for that is scaled from
# the run with the most points, at the rate that these powers of two show.
_TARGET = 1e-6
_POWERS = range(12, 19)
_RATES = 10
_TENOR = 0.5
_STEPS = 4
_ASSETS = 5
_FIXINGS = 12


def indices() -> Iterator[tuple[object, ...]]:
    for name, work, sizes in (
        ("Indexed basket", "indexed", (4, 100)),
        ("Ring, a line each", "plain", (25, 100)),
    ):
        for n in sizes:
            first, again, _ = first_answer(
                f"expectation(*{work}({n}), steps=8, method=Sobol(2**14))"
            )
            yield name, n, duration(first), duration(again / (8 * 2**14))


def libor() -> cb.SDE:
    lines = [
        "dL_i/L_i = -s sum_{j=i+1}^n (rho_{ij} s tau L_j / (1 + tau L_j)) dt + s dW_i",
        "dW_i dW_j = rho_{ij} dt",
        "rho_{ij} = exp(-0.1 |i - j|)",
    ]
    return cb.SDE.from_text(lines, {"L": [0.04] * _RATES}, {"s": 0.2, "tau": _TENOR, "n": _RATES})


def swaption(rates: Loose) -> Loose:
    """A payer's at the money, in units of the last bond."""
    later = jnp.cumprod(1 + _TENOR * rates[::-1])[::-1] / (1 + _TENOR * rates)
    return jnp.maximum(_TENOR * jnp.sum((rates - 0.04) * later), 0)


def _ours(problem: Loose, steps: int, turned: bool, samples: int) -> float:
    method = cb.Sobol(samples, _REPLICATES, turned=turned)
    return float(cb.expectation(*problem, steps=steps, method=method).stderr)


def _by_qmcpy(
    paid: Callable[..., Loose], correlation: np.ndarray, steps: int, samples: int
) -> float:
    """Its Sobol points, along the principal components of the whole Brownian path."""
    import qmcpy

    times = np.arange(1, steps + 1) / steps
    covariance = np.kron(np.minimum.outer(times, times), correlation)
    points = qmcpy.DigitalNetB2(len(covariance), replications=_REPLICATES, seed=0)
    paths = qmcpy.Gaussian(points, covariance=covariance, decomp_type="PCA")(samples // _REPLICATES)
    means = [np.mean(paid(own.reshape(len(own), steps, -1))) for own in paths]
    return float(np.std(means, ddof=1) / _REPLICATES**0.5)


@jax.jit
@jax.vmap
def _swaption_by_diffrax(w: Loose) -> Loose:
    import diffrax

    distance = np.subtract.outer(range(_RATES), range(_RATES))
    later = np.exp(-0.1 * np.abs(distance)) * (distance < 0)
    times = jnp.linspace(0, 1, _STEPS + 1)
    path = diffrax.LinearInterpolation(times, jnp.vstack([jnp.zeros(_RATES), w]))

    def drift(t: Loose, y: Loose, _: None) -> Loose:
        rates = jnp.exp(y + 0.2 * path.evaluate(t))
        return -0.04 * (later @ (_TENOR * rates / (1 + _TENOR * rates)) + 0.5)

    start = jnp.full(_RATES, np.log(0.04))
    term = diffrax.ODETerm(drift)
    solved = diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 1 / _STEPS, start, max_steps=_STEPS)
    return swaption(jnp.exp(solved.ys[0] + 0.2 * w[-1]))


def _asian_by_numpy(w: np.ndarray) -> np.ndarray:
    times = np.arange(1, _FIXINGS + 1)[:, None] / _FIXINGS
    return np.maximum(np.exp(0.3 * w - 0.045 * times).mean(axis=(1, 2)) - 1, 0)


def _reaching(stderr: Callable[[int], float]) -> tuple[float, float]:
    """The standard error with the most points, and the wall time to the target."""
    errors = [stderr(2**power) for power in _POWERS]
    slope = np.polyfit(_POWERS, np.log2(errors), 1)[0]
    seconds = timed(partial(stderr, 2 ** _POWERS[-1]), 0, 0).seconds
    return errors[-1], seconds * (3 * errors[-1] / _TARGET) ** (-1 / slope)


def turning() -> Iterator[tuple[object, ...]]:
    stocks = cb.BlackScholes(np.ones(_ASSETS), 0.3, correlation=0.4)
    even = 0.6 * np.eye(_ASSETS) + 0.4
    by_distance = np.exp(-0.1 * np.abs(np.subtract.outer(range(_RATES), range(_RATES))))
    asian = cb.PathPayoff(lambda x, a: jnp.maximum(a - 1, 0), jnp.mean, fixings=_FIXINGS)
    cases: Loose = {
        "Swaption": (
            (libor(), swaption, 1.0),
            _STEPS,
            "QMCPy and diffrax",
            _swaption_by_diffrax,
            by_distance,
        ),
        "Asian basket": ((stocks, asian, 1.0), _FIXINGS, "QMCPy and NumPy", _asian_by_numpy, even),
    }
    for name, (problem, steps, rival, paid, correlation) in cases.items():
        each = {
            "`Sobol`": partial(_ours, problem, steps, False),
            "`Sobol`, turned": partial(_ours, problem, steps, True),
            rival: partial(_by_qmcpy, paid, correlation, steps),
        }
        found = {who: _reaching(stderr) for who, stderr in each.items()}
        for who, (error, seconds) in found.items():
            yield name, who, f"{error:.1e}", duration(seconds), ratio(found["`Sobol`"][1] / seconds)


def _by_quantlib(order: int) -> tuple[float, float]:
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate
    days = ql.Actual365Fixed()
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.05, 0.1)
    )
    sigma = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    stock = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, sigma)
    stocks = ql.StochasticProcessArray([stock] * _ASSETS, ql.Matrix(np.eye(_ASSETS).tolist()))
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
    sizes = {"timeSteps": 9, "requiredSamples": 2**17, "nCalibrationSamples": 2**14}
    option.setPricingEngine(
        ql.MCAmericanBasketEngine(
            stocks, "pr", antitheticVariate=True, seed=1, polynomOrder=order, **sizes
        )
    )
    return option.NPV(), option.errorEstimate()


def regression() -> Iterator[tuple[object, ...]]:
    """The call on the largest of five assets."""
    stocks = cb.BlackScholes([100.0] * _ASSETS, 0.2, rate=0.05, dividend=0.1)
    ours = timed(partial(cb.price, stocks, cb.Bermudan(cb.MaxCall(100.0), 9), 3.0), 0, 0)
    low, high = ours.result.bounds or (np.nan, np.nan)
    yield (
        "`price`",
        f"{low:.3f}",
        f"{high:.3f}",
        f"{ours.result.stderr:.3f}",
        duration(ours.seconds),
    )
    for order in 2, 3:
        theirs = timed(partial(_by_quantlib, order), 0, 0)
        low, stderr = theirs.result
        yield (
            f"QuantLib, degree {order}",
            f"{low:.3f}",
            "none",
            f"{stderr:.3f}",
            duration(theirs.seconds),
        )


def against_lattice() -> Iterator[tuple[object, ...]]:
    """On 30 seeded Bermudans: calls on the largest of two or three assets, and Heston's puts."""
    found: dict[str, list[tuple[float, float]]] = {}
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rate = rng.uniform(0.02, 0.08)
        strike = rng.uniform(90, 110)
        assets = 1 + seed % 3
        name = f"Calls on the largest of {assets}"
        payoff: Loose = cb.MaxCall(strike)
        sigma = rng.uniform(0.15, 0.35, assets)
        model: Loose = cb.BlackScholes(
            [100.0] * assets, sigma, rate, 0.1, rng.uniform(-0.3, 0.6) if assets > 1 else None
        )
        if assets == 1:
            name = "Heston's puts"
            payoff = cb.Put(strike)
            model = cb.Heston(100.0, sigma[0] ** 2, 2.0, 0.06, 0.4, rng.uniform(-0.8, 0), rate=rate)
        problem = model, cb.Bermudan(payoff, 4), rng.uniform(0.5, 2)
        with warnings.catch_warnings(action="ignore"):
            true = cb.price(*problem, tol=0.02)
            own = cb.price(*problem, method=cb.Regression(2**15, seed), tol=0.5)
        found.setdefault(name, []).append((abs(own.value - true.value) / own.error, own.error))
    for name, rows in found.items():
        excess, errors = np.array(rows).T
        yield name, len(rows), (excess <= 1).sum(), ratio(excess.max()), ratio(np.median(errors))


if __name__ == "__main__":
    parts = sys.argv[1:] or ["indices", "turning", "regression", "lattice"]
    if "indices" in parts:
        table("indices", ["Equation", "States", "First answer", "A step of a path"], indices())
    if "turning" in parts:
        header = ["Problem", "Who", "Standard error at 2^18", "Time to 1e-6", "Times sooner"]
        with jax.enable_x64(True):
            table("turning", header, turning())
    if "regression" in parts:
        header = ["Who", "Lower bound", "Upper bound", "Standard error", "First answer"]
        table("regression", header, regression())
    if "lattice" in parts:
        header = ["Problems", "Count", "Error holds", "Worst ratio", "Median error"]
        table("regression-errors", header, against_lattice())
