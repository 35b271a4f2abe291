"""The wait for a first answer.

    python -m papers.first_answers

Each piece of work runs in a new process with an empty cache, and its time is CPU time after the
import; a command's includes the import. It is then run again, for its wall time once compiled.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from papers._common import duration, hardware, table

_SCRIPT = """
import contextlib, json, time
from cubature import *
from papers._common import given

def command(*words):
    global start
    start = 0
    from cubature._cli.app import app
    with contextlib.redirect_stdout(None):
        app(list(words), standalone_mode=False)

def reverting():
    text, params = "dS = kappa*(110 - S)*dt + sigma*S^0.75*dW", dict(kappa=1.0, sigma=0.8)
    return SDE.from_text(text, dict(S=100), params), Call(100), 1.0

def heston():
    return Heston(1, 0.09, 2, 0.09, 0.3, -0.5), Call(1.05), 1.0

def at_edge():
    lines = ["dS/S = sqrt(v) dW1", "dv = 0.5 (0.04 - v) dt + sqrt(v) dW2"]
    return SDE.from_text(lines, dict(S=1, v=0.04), correlation=-0.9), Call(1.0), 1.0

def typed():
    text, params = "dS = V*S^beta*dW1; dV = nu*V*dW2", dict(beta=0.9, nu=0.4, rho=-0.7)
    return SDE.from_text(text.split(";"), dict(S=1, V=0.3), params, "rho"), Call(1.05), 1.0

def four():
    lines = [
        "dS = r*S*dt + s*S*dW1",
        "ds = 2*(m - s)*dt + 0.2*dW2",
        "dm = 0.5*(0.2 - m)*dt + 0.05*dW3",
        "dr = 0.3*(0.03 - r)*dt + 0.01*dW4",
    ]
    return SDE.from_text(lines, dict(S=1, s=0.2, m=0.2, r=0.03), rate="r"), Call(1.0), 1.0

def double_heston():
    lines = [
        "dS/S = 0.03*dt + sqrt(u)*dW1 + sqrt(v)*dW2",
        "du = 0.9*(0.1 - u)*dt + 0.1*sqrt(u)*dW3",
        "dv = 1.2*(0.15 - v)*dt + 0.2*sqrt(v)*dW4",
    ]
    rho = [[1, 0, -0.5, 0], [0, 1, 0, -0.5], [-0.5, 0, 1, 0], [0, -0.5, 0, 1]]
    return SDE.from_text(lines, dict(S=61.9, u=0.36, v=0.49), None, rho, rate=0.03), Call(61.9), 1.0

def indexed(n):
    lines = ["dS_i/S_i = r dt + sigma_i dW_i", "dW_i dW_j = rho dt"]
    model = SDE.from_text(lines, dict(S=[1.0] * n), dict(sigma=[0.2] * n, r=0.05, rho=0.3, n=n))
    return model, Payoff("(sum_i S_i / n - 1)^+"), 1.0

def plain(n):
    lines = [f"dX{{i}} = (X{{i % n + 1}} - X{{i}}) dt + dW{{i}}" for i in range(1, n + 1)]
    return SDE.from_text(lines, {{f"X{{i}}": 1.0 for i in range(1, n + 1)}}), Payoff("X1^2"), 1.0

def lorenz():
    lines = [
        "dx = 10*(y - x)*dt + 0.1*x*dW",
        "dy = (x*(2.33 - z) - y)*dt + 0.1*y*dW",
        "dz = (x*y - 26*z)*dt + 0.1*z*dW",
    ]
    return SDE.from_text(lines, dict(x=1, y=0, z=0)), lambda x: x[2], 1.0

start = time.process_time()
converged = getattr({work}, "converged", None) is not False
seconds = time.process_time() - start
again = time.perf_counter()
{work}
print(json.dumps([seconds, time.perf_counter() - again, converged]))
"""
WORK = {
    "Typed in: the exact tree at K = 3": "expectation(*typed(), steps=3)",
    "Typed in: the exact tree at K = 5": "expectation(*typed(), steps=5)",
    "Typed in: Heston's tree at K = 3, at its edge": "expectation(*at_edge(), steps=3)",
    "Typed in: Sobol, 2^16 points, K = 4": "expectation(*typed(), steps=4, method=Sobol(2**16))",
    "Typed in: `derivatives` at K = 3, smoothed": "derivatives(*typed(), steps=3, smooth=True)",
    "Typed in: `derivatives` at K = 5, smoothed": "derivatives(*typed(), steps=5, smooth=True)",
    "Typed in: `compare`": "compare(*typed())",
    "`cubature compare sabr`": "command('compare', 'sabr')",
    "Typed in, one dimension: `greeks`, by `Kolmogorov`": "greeks(*reverting())",
    "Typed in: `greeks`, by `Kolmogorov`": "greeks(*typed())",
    "Built-in Heston: `greeks`, by `Kolmogorov`": "greeks(*heston())",
    "Typed in: Greeks on the lattice": "greeks(*typed(), method=Lattice()).price",
    "Typed in: a call on four factors to 1e-4, by Sobol": "price(*four(), tol=1e-4)",
    "Typed in: double Heston, with no `tol`": "price(*double_heston())",
    "Typed in: Lorenz's equations, with no `tol`": "price(*lorenz())",
    "Built in: the basket to 1e-5, by Sobol": "price(*given('basket'), tol=1e-5)",
}


def first_answer(work: str) -> tuple[float, float, bool]:
    """The CPU time of the first run, the wall time of the second, and whether it converged."""
    folder = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": cache}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "-W", "ignore", "-c", _SCRIPT.format(work=work)]
        printed = subprocess.check_output(command, cwd=folder, env=settings, text=True)
    first, again, converged = json.loads(printed)
    return first, again, converged


def row(name: str) -> tuple[str, ...]:
    first, again, converged = first_answer(WORK[name])
    return name, duration(first) + ("" if converged else ", not converged"), duration(again)


if __name__ == "__main__":
    print(hardware())
    table("first-answers", ("Work", "First", "Again"), map(row, WORK))
