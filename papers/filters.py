"""`filter` against Kalman's filter, and against a bootstrap particle filter.

python -m papers.filters [errors] [particles] [scaling]
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

import cubature as cb
from papers._common import Loose, duration, ratio, table, timed

_NOISE = 0.55
# A particle filter's error is measured with so many particles, in so many runs.
_PARTICLES = 10**5
_RUNS = 16
_TARGET = 1e-3


class Exact(NamedTuple):
    log_likelihood: float
    mean: np.ndarray
    std: np.ndarray


def linear_model(drift: np.ndarray, loading: np.ndarray) -> cb.SDE:
    """dX = drift X dt + loading dW, from 0."""
    line = "dX_i = sum_j A_{ij} X_j dt + sum_j B_{ij} dW_j"
    return cb.SDE.from_text(line, {"X": np.zeros(len(drift))}, {"A": drift, "B": loading})


def transition(drift: np.ndarray, loading: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """The exact one's matrix and covariance, from the exponential of one block matrix."""
    n = len(drift)
    both = linalg.expm(gap * np.block([[-drift, loading @ loading.T], [0 * drift, drift.T]]))
    return both[n:, n:].T, both[n:, n:].T @ both[:n, n:]


def simulated(
    drift: np.ndarray,
    loading: np.ndarray,
    times: np.ndarray,
    noise: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Data of the first coordinate."""
    x = np.zeros(len(drift))
    data = []
    for gap in np.diff(times, prepend=0):
        matrix, covariance = transition(drift, loading, gap)
        x = rng.multivariate_normal(matrix @ x, covariance)
        data.append(x[0] + noise * rng.standard_normal())
    return np.array(data)


def kalman(
    drift: np.ndarray,
    loading: np.ndarray,
    times: np.ndarray,
    data: np.ndarray,
    noise: float,
    mean: Loose = None,
    covariance: Loose = None,
) -> Exact:
    mean = np.zeros(len(drift)) if mean is None else mean
    covariance = 0 * drift if covariance is None else covariance
    total = 0.0
    rows = []
    for gap, y in zip(np.diff(times, prepend=0), data, strict=True):
        matrix, added = transition(drift, loading, gap)
        mean = matrix @ mean
        covariance = matrix @ covariance @ matrix.T + added
        if not np.isnan(y):
            variance = covariance[0, 0] + noise**2
            miss = y - mean[0]
            total -= (miss**2 / variance + np.log(2 * np.pi * variance)) / 2
            mean = mean + covariance[0] * miss / variance
            covariance = covariance - np.outer(covariance[0], covariance[0]) / variance
        rows.append([mean, np.sqrt(np.diag(covariance))])
    return Exact(total, *np.array(rows).swapaxes(0, 1))


def errors() -> Iterator[tuple[object, ...]]:
    """On 100 seeded systems, with eight data at uneven times and the default tolerance."""
    found: dict[tuple[str, int], list[tuple[float, bool]]] = {}
    for seed in range(100):
        rng = np.random.default_rng(seed)
        n = 1 + seed % 3
        drift = rng.normal(0, 0.6, (n, n)) - rng.uniform(0, 1.5) * np.eye(n)
        loading = np.tril(rng.normal(0, 0.4, (n, n)), -1) + np.diag(rng.uniform(0.3, 1, n))
        times = np.cumsum(rng.uniform(0.15, 0.4, 8))
        noise = rng.uniform(0.25, 1)
        data = simulated(drift, loading, times, noise, rng)
        true = kalman(drift, loading, times, data, noise).log_likelihood
        model = linear_model(drift, loading)
        methods: Loose = [cb.Recombination()] if n == 3 else [cb.Recombination(), cb.Kolmogorov()]
        for method in methods:
            with warnings.catch_warnings(action="ignore"):
                own = cb.filter(model, times, data, cb.Observation("X_1", noise), method=method)
            excess = abs(own.log_likelihood - true) / own.error
            found.setdefault((type(method).__name__, n), []).append((excess, own.converged))
    for (name, n), rows in sorted(found.items()):
        excess, converged = np.array(rows).T
        yield (
            f"`{name}`",
            n,
            len(rows),
            int(converged.sum()),
            (excess <= 1).sum(),
            ratio(excess.max()),
        )


def _bootstrap(system: Loose, data: np.ndarray, rng: np.random.Generator) -> float:
    """With the exact transition, and systematic resampling."""
    matrix, covariance = system
    root = np.linalg.cholesky(covariance)
    x = np.zeros((len(matrix), _PARTICLES))
    total = 0.0
    for y in data:
        x = matrix @ x + root @ rng.standard_normal(x.shape)
        weights = np.cumsum(np.exp(-(((y - x[0]) / _NOISE) ** 2) / 2))
        total += np.log(weights[-1] / _PARTICLES / _NOISE / np.sqrt(2 * np.pi))
        places = (np.arange(_PARTICLES) + rng.random()) * (weights[-1] / _PARTICLES)
        x = x[:, np.searchsorted(weights[:-1], places)]
    return total


def _rotating(n: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    drift = -0.5 * np.eye(n) + np.eye(n, k=1) - np.eye(n, k=-1)
    times = np.arange(1, count + 1) / 4
    data = simulated(drift, np.eye(n), times, _NOISE, np.random.default_rng(n))
    return drift, np.eye(n), times, data


def particles() -> Iterator[tuple[object, ...]]:
    """The CPU time to an error of 1e-3 on 20 data. The particles' is scaled by their root law."""
    rng = np.random.default_rng(0)
    for n in 1, 2, 3:
        drift, loading, times, data = _rotating(n, 20)
        true = kalman(drift, loading, times, data, _NOISE).log_likelihood
        given = linear_model(drift, loading), times, data, cb.Observation("X_1", _NOISE)
        run = partial(cb.filter, *given, method=cb.Recombination())
        cb.filter(given[0], times[:2], data[:2], given[3], method=cb.Recombination(), tol=1)
        with warnings.catch_warnings(action="ignore"):
            each = [
                timed(partial(run, tol=tol), 0, 0) for tol in (100 * _TARGET, 10 * _TARGET, _TARGET)
            ]
        system = transition(drift, loading, times[0])
        start = time.process_time()
        misses = np.array([_bootstrap(system, data, rng) - true for _ in range(_RUNS)])
        theirs = (time.process_time() - start) / _RUNS * np.mean(misses**2) / _TARGET**2
        there = [own for own in each if abs(own.result.log_likelihood - true) <= _TARGET]
        known = [own for own in each if own.result.error <= _TARGET]
        sooner = (
            ratio(theirs / own[0].cpu_seconds) if own else "not there" for own in (there, known)
        )
        yield n, duration(theirs), *sooner


def scaling() -> Iterator[tuple[object, ...]]:
    """In one dimension."""
    for method, tol, few in (cb.Kolmogorov(), 1e-10, 1000), (cb.Recombination(), 1e-2, 100):

        def run(count: int, method: Loose = method, tol: float = tol, **more: Loose) -> Loose:
            drift, loading, times, data = _rotating(1, count)
            given = linear_model(drift, loading), times, data, cb.Observation("X_1", _NOISE)
            return partial(cb.filter, *given, method=method, tol=tol * count, **more)

        wrt = ["A", "B", "noise"]
        run(5, wrt=wrt)()
        short, long, both = (
            timed(call, 0, 0).cpu_seconds for call in (run(few), run(10 * few), run(few, wrt=wrt))
        )
        peaks = []
        for call in run(few), run(2 * few):
            tracemalloc.start()
            call()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        growth = f"{max(peaks[1] - peaks[0], 0) / few / 1e3:.1f} kB"
        yield (
            f"`{type(method).__name__}`",
            f"{few:,}",
            duration(short),
            ratio(long / short),
            growth,
            ratio(both / short),
        )


if __name__ == "__main__":
    parts = sys.argv[1:] or ["errors", "particles", "scaling"]
    if "errors" in parts:
        header = ["Method", "Dimensions", "Systems", "Converged", "Error holds", "Worst ratio"]
        table("kalman", header, errors())
    if "particles" in parts:
        header = ["Dimensions", "Particles", "Times sooner", "Until our error says so"]
        table("particles", header, particles())
    if "scaling" in parts:
        header = ["Method", "Data", "Time", "Ten times as many, in those", "Memory for a datum"]
        table("filter-scaling", [*header, "With the gradient, in likelihoods"], scaling())
