"""diffrax at its best: any of three solvers, extrapolated, on all cores, with free normals.

Its solvers are stepped by hand, which skips the set-up of `diffeqsolve`. Spots are logarithms.
"""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count, product

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array
from scipy.special import ndtri
from scipy.stats import qmc

import cubature as cb
from papers import _plain
from papers._common import Loose, timed
from papers.rivals.problems import Attempt, Problem, frontier

Numbers = dict[str, Array]
State = tuple[Array, ...]  # log-spots and perhaps volatilities, each (assets, paths)

SOLVERS = diffrax.Euler(), diffrax.Heun(), diffrax.GeneralShARK()
_STEPS = 8, 24, 72
_REPLICATES = 8
_CHUNK = 1024  # a chunk of paths fits the cache
_TRIAL = 0.15
_LONGEST = 1.5  # seconds for each setting, and for the one that does best in that
_OPTIONS: Loose = {  # ours too: the threads use every core, and short loops are left to XLA
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_FLOOR = 1e-12  # under a variance, so that its root has a derivative


def _coefficients(p: Numbers, y: State) -> tuple[State, State, State]:
    """Itô's drift, the noise of each coordinate, and what Stratonovich's drift has less."""
    x = y[0]
    v = y[-1]
    zero = jnp.zeros_like(y[0])
    if "sigma" in p:
        return (p["rate"] - p["sigma"] ** 2 / 2 + zero,), (p["sigma"] + zero,), (zero,)
    if "v0" in p:
        v = jnp.maximum(v, _FLOOR)
        xi = p["xi"]
        drift = p["rate"] - p["dividend"] - v / 2, p["kappa"] * (p["theta"] - v)
        return drift, (jnp.sqrt(v), xi * jnp.sqrt(v)), (p["rho"] * xi / 4, xi**2 / 4)
    alpha = p.get("vol_power", 1.0)
    b = p["volvol"]
    e = p["beta"] - 1
    # The cap only holds paths that are as good as absorbed at zero.
    local = p.get("scale", 1.0) * jnp.exp(jnp.minimum(alpha * v + e * x, 2.0))
    pull = p["kappa"] * (p["theta"] * jnp.exp(-v) - 1) if "kappa" in p else zero
    less = local * (e * local + alpha * b * p["rho"]) / 2
    return (-(local**2) / 2, pull - b**2 / 2), (local, b + zero), (less, zero)


def _start(p: Numbers) -> tuple[State, Array]:
    """The state, and the Cholesky factor of the noises' correlation."""
    x = jnp.log(p["spot"] + p.get("shift", 0.0)).reshape(-1, 1)
    if "sigma" in p:
        return (x,), jnp.eye(1)
    y = x, (p["v0"] if "v0" in p else jnp.log(p["vol"])) + 0 * x
    if "cholesky" in p:
        return y, p["cholesky"]
    return y, jnp.array([[1, 0], [p["rho"], jnp.sqrt(1 - p["rho"] ** 2)]])


class _Piece(diffrax.AbstractPath):
    """One step of a Brownian path, and its space-time Lévy area."""

    t0: Loose  # type: ignore[misc]
    t1: Loose  # type: ignore[misc]
    w: State
    area: State

    def evaluate(self, t0: Loose, t1: Loose = None, left: bool = True, **wanted: bool) -> Loose:
        whole = diffrax.SpaceTimeLevyArea(dt=self.t1 - self.t0, W=self.w, H=self.area)
        return whole if wanted.get("use_levy") else self.w


def _paid(solver: Loose, payoff: Loose, p: Numbers, w: Array, area: Array) -> Array:
    """The discounted payoff of each path."""
    start = tuple(jnp.broadcast_to(part, (len(part), _CHUNK)) for part in _start(p)[0])
    h = p["maturity"] / len(w)
    stratonovich = not isinstance(solver, diffrax.Euler)

    def drift(t: Loose, y: State, _: None) -> State:
        ito, _noise, less = _coefficients(p, y)
        return jax.tree.map(jnp.subtract, ito, less) if stratonovich else ito

    def noise(t: Loose, y: State, _: None) -> Loose:
        return lineax.DiagonalLinearOperator(_coefficients(p, y)[1])

    def step(carry: tuple[State, Array], piece: tuple[Array, Array]) -> Loose:
        y, past = carry
        path = _Piece(0 * h, h, *(tuple(jnp.split(part, len(y))) for part in piece))
        control = diffrax.ControlTerm(noise, path)
        terms: Loose = diffrax.MultiTerm(diffrax.ODETerm(drift), control)
        state = solver.init(terms, 0 * h, h, y, None)
        after = solver.step(terms, 0 * h, h, y, None, state, made_jump=False)[0]
        if isinstance(payoff, cb.Barrier):  # the chance that a Brownian bridge stays below it
            a, b = (jnp.maximum(jnp.log(p["upper"]) - end[0], 0) for end in (y, after))
            past *= 1 - jnp.exp(-4 * a * b / (h * jnp.maximum(y[1] + after[1], _FLOOR)))
        elif isinstance(payoff, cb.AsianCall):
            past += jnp.exp(after[0]) / len(w)
        return (after, past), None

    (end, past), _ = jax.lax.scan(step, (start, jnp.ones((1, _CHUNK))), (w, area))
    spot = jnp.exp(end[0]).mean(axis=0) - p.get("shift", 0.0)
    if isinstance(payoff, cb.AsianCall):  # without fixings, by the trapezoidal rule
        spot = past - 1 + (0 if payoff.fixings else (jnp.exp(start[0]) - spot) / (2 * len(w)))
    alive = past if isinstance(payoff, cb.Barrier) else 1
    return alive * jnp.maximum(spot - p["strike"], 0) * jnp.exp(-p.get("rate", 0) * p["maturity"])


def _mean(solver: Loose, payoff: Loose, p: Numbers, z: Array) -> Array:
    """Over a chunk. `z` is (1 or 2, steps, noises, paths): the increments, and perhaps areas."""
    z = sum(column[:, None] * z[:, :, j, None] for j, column in enumerate(_start(p)[1].T))  # type: ignore[assignment]
    z *= jnp.sqrt(p["maturity"] / z.shape[1])
    w = z[0]
    area = z[-1] / np.sqrt(12)
    paid = partial(_paid, solver, payoff, p)
    if "sigma" in p:  # the steps are exact
        return paid(w, area).mean()
    # Every solver has weak order 1 here. The same paths in half as many steps remove that term.
    coarse = paid(w[::2] + w[1::2], (area[::2] + area[1::2]) / 2 + (w[::2] - w[1::2]) / 4)
    return (2 * paid(w, area) - coarse).mean()


def _normals(shape: tuple[int, int, int], seed: int, sobol: bool) -> Iterator[Array]:
    """Chunks for `_mean`. Sobol points go through a Brownian bridge."""
    size = int(np.prod(shape))
    rng = np.random.default_rng(seed)
    engine = qmc.Sobol(size, rng=rng)
    bridge = _plain.bridge(shape[1])
    while True:
        if sobol:
            z = ndtri(engine.random(_CHUNK).T + 2.0**-31).reshape(*shape[:2], -1)
            z[0] = bridge @ z[0]
        else:
            z = rng.standard_normal((size, _CHUNK))
        yield jnp.asarray(z.reshape(*shape, _CHUNK))


class _Setting:
    """A solver and a number of steps, compiled."""

    def __init__(self, problem: Problem, solver: Loose, steps: int) -> None:
        model, payoff, maturity = problem.posed
        call: Loose = payoff.payoff if isinstance(payoff, cb.Barrier) else payoff
        p: Loose = model.parameters() | {"maturity": maturity, "strike": call.strike}
        if isinstance(payoff, cb.Barrier):
            p["upper"] = payoff.upper
        if isinstance(model, cb.MultiSABR):
            matrix = p.pop("correlation")
            n = len(model.beta)
            p = {k: np.resize(v, (n, 1)) if k in model.parameters() else v for k, v in p.items()}
            p |= {"cholesky": np.linalg.cholesky(matrix), "rho": np.diagonal(matrix, n)[:, None]}
        p = {name: jnp.asarray(value, float) for name, value in p.items()}

        def values(p: Numbers, z: Array) -> Numbers:
            if not problem.greeks:
                return {"price": _mean(solver, payoff, p, z)}
            price, slopes = jax.value_and_grad(partial(_mean, solver, payoff))(p, z)
            return {"price": price, **slopes}  # gamma is spared, as paths have none

        self.problem = problem
        self.name = f"{type(solver).__name__}, {steps} steps"
        self.shape = 1 + isinstance(solver, diffrax.AbstractSRK), steps, len(_start(p)[1])
        compiled = jax.jit(values, compiler_options=_OPTIONS)
        self.run: Callable[[Array], Loose] = lambda z: jax.device_get(compiled(p, z))
        trial = partial(self.run, next(_normals(self.shape, 0, False)))
        self.compile_seconds = timed(trial, repeats=1).compile_seconds

    def attempts(self, sobol: bool, longest: float) -> Iterator[Attempt]:
        """Ever more paths, until time is up, the bias is all that is left, or they are enough."""
        streams = [_normals(self.shape, seed, sobol) for seed in range(_REPLICATES)]
        rows = []
        seconds = 0.0
        cpu = 0.0
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for rounds in count(1):
                chunks = list(pool.map(next, streams))
                start = time.perf_counter()
                cpu_start = time.process_time()
                rows.append(list(pool.map(self.run, chunks)))
                seconds += time.perf_counter() - start
                cpu += time.process_time() - cpu_start
                if rounds & (rounds - 1):  # Sobol points come in powers of two
                    continue
                error, noise = self.problem.sampled_error(
                    {k: np.mean([[r[k] for r in row] for row in rows], 0) for k in rows[0][0]}
                )
                settings = f"{self.name}, {rounds * _CHUNK * _REPLICATES:,} paths"
                yield Attempt(seconds, error, cpu, self.compile_seconds, settings)
                if seconds > longest or error > 5 * noise or error < self.problem.tol / 2:
                    return


def contenders(problem: Problem, ours: float) -> dict[str, list[Attempt]]:
    """Each setting has a trial. Those of the solver that wins it go on, and with random paths.

    The finest gets at least as many seconds as `ours`.
    """
    payoff = problem.posed[1]
    exact = isinstance(problem.posed[0], cb.BlackScholes)
    pairs = [(SOLVERS[0], payoff.fixings)] if exact else list(product(SOLVERS, _STEPS))
    settings = [_Setting(problem, *pair) for pair in pairs]
    trials = [list(setting.attempts(True, _TRIAL)) for setting in settings]
    winner = pairs[int(np.argmin([min(a.error for a in trial) for trial in trials]))][0]
    kept = [setting for setting, pair in zip(settings, pairs, strict=True) if pair[0] is winner]
    times = [_LONGEST / 2] * (len(kept) - 1) + [max(_LONGEST, ours)]
    longer = [list(s.attempts(True, time)) for s, time in zip(kept, times, strict=True)]
    return {
        "diffrax, Sobol points": frontier(a for run in trials + longer for a in run),
        "diffrax, random paths": frontier(kept[0].attempts(False, _LONGEST / 4)),
    }
