"""The wait for a first answer, against that of another checkout such as an earlier release.

    python -m papers.first_answers FOLDER [LIMIT]

Each piece of work runs in a new process with an empty cache, and its time is CPU time after the
import; a command's includes the import. It is then run again, for its wall time once compiled. A
process is stopped after LIMIT seconds of CPU time, by default 250.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from papers._common import duration, hardware, ratio, table

_SCRIPT = """
import contextlib, json, os, threading, time
from cubature import *
from papers._common import given

def finish(**more):
    print(json.dumps({{"seconds": time.process_time() - start}} | found | more), flush=True)
    os._exit(0)

def watch():
    while time.process_time() - start < {limit}:
        time.sleep(0.5)
    finish(stopped="seconds" not in found)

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

def sabr():
    return SABR(1.0, 0.3, 0.9, 0.4, -0.7), Call(1.05), 1.0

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

def lorenz():
    lines = [
        "dx = 10*(y - x)*dt + 0.1*x*dW",
        "dy = (x*(2.33 - z) - y)*dt + 0.1*y*dW",
        "dz = (x*y - 26*z)*dt + 0.1*z*dW",
    ]
    return SDE.from_text(lines, dict(x=1, y=0, z=0)), lambda x: x[2], 1.0

found, start = {{}}, time.process_time()
threading.Thread(target=watch, daemon=True).start()
found["converged"] = getattr({work}, "converged", None) is not False
found["seconds"], again = time.process_time() - start, time.perf_counter()
{work}
finish(again=time.perf_counter() - again)
"""
WORK = {
    "Typed in: the exact tree at K = 3 and then K = 5": (
        "[expectation(*typed(), steps=k) for k in (3, 5)]"
    ),
    "Typed in: Sobol, 2^16 points, K = 4": "expectation(*typed(), steps=4, method=Sobol(2**16))",
    "Typed in: Greeks on the tree at K = 3": "greeks(*typed(), steps=3, method=Tree()).price",
    "Built in: Greeks on the tree at K = 3": "greeks(*sabr(), steps=3, method=Tree()).price",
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


def _run(folder: Path, script: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": cache}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "-W", "ignore", "-c", script]
        return json.loads(subprocess.check_output(command, cwd=folder, env=settings, text=True))


def _cells(found: dict[str, float]) -> tuple[str, str]:
    first = "over " * bool(found.get("stopped")) + duration(found["seconds"])
    missed = ", not converged" * (found.get("converged") is False)
    return first + missed, duration(found["again"]) if "again" in found else "stopped"


def row(name: str, folders: tuple[Path, Path], limit: float) -> tuple[str, ...]:
    ours, theirs = (_run(f, _SCRIPT.format(work=WORK[name], limit=limit)) for f in folders)
    gain = "over " * bool(theirs.get("stopped")) + ratio(theirs["seconds"] / ours["seconds"])
    return name, *_cells(ours), *_cells(theirs), gain


if __name__ == "__main__":
    both = Path(__file__).parents[1], Path(sys.argv[1]).resolve()
    most = float(sys.argv[2]) if len(sys.argv) > 2 else 250.0
    print(hardware())
    header = "Work", "First", "Again", "Earlier, first", "Earlier, again", "First, times quicker"
    table("first-answers", header, (row(name, both, most) for name in WORK))
