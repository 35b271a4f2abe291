"""QuantLib and diffrax, set up to be as quick as we can make them."""

import time
from collections.abc import Iterator
from functools import cache
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import QuantLib as ql

from papers._common import TRUE, Timing, given, timed

Grid = tuple[int, int, int]  # time, spot, volatility

SHAPES = ((1, 8, 1), (2, 64, 1), (2, 12, 1))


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
    for shape in SHAPES:
        runs = list(refinements(name, shape, richardson, longest))
        finest.append(runs[-1][1])
        for i, (_, seconds, grid) in enumerate(runs):
            if all(abs(run[0]) <= tol for run in runs[i : i + 2]):
                found.append((seconds, "×".join(map(str, grid))))
    return min(found, default=(min(finest), "no grid: a lower bound"))


def diffrax_euler(name: str, steps: int, paths: int) -> Timing:
    """Monte Carlo with the cheapest Brownian path and no adjoint. The result is the deviation."""
    m, payoff, maturity = given(name)
    n, p = m.assets, {k: jnp.asarray(v) for k, v in m.parameters().items()}
    matrix = p["correlation"] if n > 1 else jnp.array([[1, m.rho], [m.rho, 1]])
    cholesky = jnp.linalg.cholesky(matrix)

    def drift(t: Any, y: Any, _: Any) -> Any:
        pull = p["kappa"] * (p["theta"] - y[n:]) if "kappa" in p else jnp.zeros(n)
        return jnp.concatenate([jnp.zeros(n), pull])

    def diffusion(t: Any, y: Any, _: Any) -> Any:
        x, vol = jnp.maximum(y[:n], 0), jnp.maximum(y[n:], 0)
        local = m.scale * vol**m.vol_power if "kappa" in p else vol
        return jnp.concatenate([local * x**m.beta, m.volvol * vol])[:, None] * cholesky

    def path(key: Any) -> Any:
        noise = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath((2 * n,), key))
        terms: Any = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        settings: Any = {"adjoint": diffrax.ForwardMode(), "max_steps": steps, "throw": False}
        end = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, maturity, maturity / steps, m.start(), **settings
        )
        return jnp.maximum(end.ys[0, :n].mean() - payoff.strike, 0)

    run = jax.jit(lambda keys: jax.lax.map(path, keys, batch_size=8192).std())
    keys = jax.random.split(jax.random.key(0), paths)
    return timed(lambda: float(run(keys)), repeats=2)
