"""QuantLib and diffrax, set up to be as quick as we can make them."""

import time
from collections.abc import Callable, Iterator
from functools import cache

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from jax import Array
from scipy.special import ndtri
from scipy.stats import qmc

from papers import _plain
from papers._common import TRUE, Loose, Timing, given, timed

Grid = tuple[int, int, int]  # time, spot, volatility

SHAPES = {"sabr": ((1, 8, 1), (2, 12, 1), (2, 64, 1)), "heston": ((1, 8, 8), (1, 8, 4), (1, 8, 2))}
_REPLICATES = 8


@cache
def finite_differences(name: str, grid: Grid) -> tuple[float, float]:
    """The error and the seconds of QuantLib's engine, with its default ADI scheme."""
    m, payoff, _ = given(name)
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    call = ql.PlainVanillaPayoff(ql.Option.Call, payoff.strike)
    option = ql.VanillaOption(call, ql.EuropeanExercise(today + 365))
    start = time.perf_counter()
    if name == "sabr":
        engine = ql.FdSabrVanillaEngine(m.spot, m.vol, m.beta, m.volvol, m.rho, flat, *grid)
    else:
        spot = ql.QuoteHandle(ql.SimpleQuote(m.spot))
        process = ql.HestonProcess(flat, flat, spot, m.v0, m.kappa, m.theta, m.xi, m.rho)
        engine = ql.FdHestonVanillaEngine(ql.HestonModel(process), *grid)
    option.setPricingEngine(engine)
    value, seconds = option.NPV(), time.perf_counter() - start
    for _ in range(2 if seconds < 0.5 else 0):  # warming up and noise would show on a small grid
        start = time.perf_counter()
        option.recalculate()
        seconds = min(seconds, time.perf_counter() - start)
    return value - TRUE[name], seconds


def refinements(
    name: str, shape: Grid, richardson: bool, longest: float = 2.5
) -> Iterator[tuple[float, float, Grid]]:
    """Errors and seconds on ever finer grids of one shape, until one takes over `longest`."""
    for n in (6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256):
        grid = n * shape[0], n * shape[1], n * shape[2]
        error, seconds = finite_differences(name, grid)
        if richardson and n >= 12:
            coarse = finite_differences(name, (grid[0] // 2, grid[1] // 2, grid[2] // 2))
            yield (4 * error - coarse[0]) / 3, seconds + coarse[1], grid
        elif not richardson:
            yield error, seconds, grid
        if seconds > longest:
            return


def cheapest_grid(name: str, tol: float, richardson: bool, longest: float) -> tuple[float, str]:
    """Chosen with the answer known. The next finer grid must get there too, which rules out luck.

    If none does, the time of the quickest of the finest grids tried stands as a lower bound.
    """
    found, finest = [], []
    for shape in SHAPES[name]:
        runs = list(refinements(name, shape, richardson, longest))
        finest.append(runs[-1][1])
        for i, (_, seconds, grid) in enumerate(runs):
            if all(abs(run[0]) <= tol for run in runs[i : i + 2]):
                found.append((seconds, "×".join(map(str, grid))))
    return min(found, default=(min(finest), "no grid: a lower bound"))


def _euler_payoff(name: str, steps: int) -> tuple[int, Callable[[Loose], Array]]:
    """The number of Brownian motions, and the payoff along one path, solved with no adjoint."""
    m, payoff, maturity = given(name)
    n, reverts = np.size(m.spot), hasattr(m, "kappa")
    cholesky = np.linalg.cholesky(m.correlation if n > 1 else [[1, m.rho], [m.rho, 1]])

    def drift(t: Loose, y: Array, _: None) -> Array:
        return jnp.concatenate(
            [jnp.zeros(n), m.kappa * (m.theta - y[n:]) if reverts else jnp.zeros(n)]
        )

    def diffusion(t: Loose, y: Array, _: None) -> Array:
        x, vol = jnp.maximum(y[:n], 0), jnp.maximum(y[n:], 0)
        local = m.scale * vol**m.vol_power if reverts else vol
        return jnp.concatenate([local * x**m.beta, m.volvol * vol])[:, None] * cholesky

    def value(path: Loose) -> Array:
        terms: Loose = diffrax.MultiTerm(
            diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path)
        )
        settings: Loose = {"adjoint": diffrax.ForwardMode(), "max_steps": steps, "throw": False}
        end = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, maturity, maturity / steps, m.start(), **settings
        )
        return jnp.maximum(end.ys[0, :n].mean() - payoff.strike, 0)

    return 2 * n, value


def diffrax_monte_carlo(name: str, steps: int, paths: int) -> Timing[float]:
    """With its cheapest Brownian path. The result is the payoff's standard deviation."""
    d, value = _euler_payoff(name, steps)

    def path(key: Array) -> Array:
        return value(diffrax.UnsafeBrownianPath((d,), key))

    run = jax.jit(lambda keys: jax.lax.map(path, keys, batch_size=8192).std())
    keys = jax.random.split(jax.random.key(0), paths)
    return timed(lambda: float(run(keys)), repeats=2)


def diffrax_sobol(name: str, steps: int) -> Callable[[int], float]:
    """From a number of paths to the standard error, with scrambled Sobol points and a bridge."""
    (d, value), bridge = _euler_payoff(name, steps), _plain.bridge(steps) / np.sqrt(steps)

    @jax.jit
    def total(z: Array) -> Array:
        def path(dw: Array) -> Array:
            return value(lambda t0, t1, **_: dw[jnp.round(t0 * steps).astype(int)])

        return jax.vmap(path)(jnp.einsum("sk,pkd->psd", bridge, z)).sum()

    def stderr(paths: int) -> float:
        means, size = [], min(paths // _REPLICATES, 4096)
        for seed in range(_REPLICATES):
            engine = qmc.Sobol(steps * d, rng=seed)
            draws = (engine.random(size) + 2.0**-31 for _ in range(paths // _REPLICATES // size))
            means.append(np.mean([total(ndtri(u).reshape(size, steps, d)) for u in draws]) / size)
        return float(np.std(means, ddof=1) / np.sqrt(_REPLICATES))

    return stderr
