"""The three main uses on this machine's default device, beside its CPU.

    python -m papers.devices

Each runs in a new process. The values on both must agree.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator

from papers._common import duration, table

_SCRIPT = """
import json, time
import jax
from cubature import *

lines = ["dX = Y X^beta dW1", "dY = nu Y dW2"]
model = SDE.from_text(lines, dict(X=1, Y=0.3), dict(beta=0.9, nu=0.4, rho=-0.7), "rho")
problem = model, Call(1.05), 1.0
found = []
for _ in range(2):
    start = time.perf_counter()
    value = float({work})
    found.append(time.perf_counter() - start)
print(json.dumps([value, jax.devices()[0].device_kind, *found]))
"""
_WORK = {
    "The exact tree at K = 6": "expectation(*problem, steps=6)",
    "Sobol, 2^20 points, K = 8": "expectation(*problem, steps=8, method=Sobol(2**20))",
    "`derivatives` of the tree at K = 4": "derivatives(*problem, steps=4, smooth=True).gamma",
    "`greeks`": "greeks(*problem).gamma",
}
# Sums in another order differ by this share.
_ROUNDING = 1e-9


def rows() -> Iterator[tuple[str, ...]]:
    for name, work in _WORK.items():
        command = [sys.executable, "-c", _SCRIPT.format(work=work)]
        settings = [os.environ | more for more in ({}, {"JAX_PLATFORMS": "cpu"})]
        default, cpu = (json.loads(subprocess.check_output(command, env=own)) for own in settings)
        if abs(default[0] - cpu[0]) > _ROUNDING * abs(cpu[0]):
            sys.exit(f"{name} is {default[0]} on {default[1]}, and {cpu[0]} on the CPU.")
        yield name, default[1], *map(duration, default[2:] + cpu[2:])


if __name__ == "__main__":
    table("devices", ["Work", "Device", "First", "Again", "CPU, first", "CPU, again"], rows())
