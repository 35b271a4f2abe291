"""Measure every figure that the manual quotes, and write the tables and pictures into it.

    python -m papers [PART ...] [--docs FOLDER]

It needs the `peers` extra. Each part runs in a process of its own, so none finds code compiled.
"""

import argparse
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_TABLE = re.compile(r"<!-- table: (\S+) -->\n\n(?:\|.*\n)+")
# Each is a module of this package, with its arguments. These count what is right, two at a time.
SWEEPS = {
    "extremes": "extremes",
    "two-methods": "two_methods",
    "kalman": "filters errors",
    "many-states": "many_states",
    "errors": "error_bars",
    "far-ends": "far_ends",
    "regression": "many_dimensions lattice",
    "pictures": "pictures {pictures}",
    "stopping": "stopping",
    "memory": "memory",
    "published": "references",
    "far-sabr": "far_ends sabr",
    "equations": "equations",
}
# These compare times, so each has the machine to itself. The last reads what the others wrote.
BENCHMARKS = {
    "first-answers": "first_answers",
    "rivals": "benchmarks {pictures} rivals",
    "costs": "benchmarks {pictures} digits plain scaling",
    "greeks": "greeks",
    "paper": "reproduce --quick --folder {pictures}",
    "many-dimensions": "many_dimensions indices turning regression",
    "filters": "filters particles scaling",
    "flows": "found_flows",
    "mean-field": "mean_field",
    "path-drift": "path_drift",
    "calibration": "calibration {pictures}",
    "headlines": "headlines {docs}",
}
PARTS = SWEEPS | BENCHMARKS
_writing = threading.Lock()


def splice(printed: str, docs: Path) -> None:
    """Put each printed table in the place of the one that has its name, in the README too."""
    tables = {match[1]: match[0] for match in _TABLE.finditer(printed)}
    for page in sorted([*docs.glob("*.md"), *docs.parent.glob("README.md")]):
        text = page.read_text(encoding="utf-8")
        if (new := _TABLE.sub(lambda old: tables.get(old[1], old[0]), text)) != text:
            page.write_text(new, encoding="utf-8")


def run(part: str, docs: Path) -> bool:
    """Whether it passed its own checks. If not, the manual's tables are left as they are."""
    module, *arguments = (
        word.format(docs=docs, pictures=docs / "img") for word in PARTS[part].split()
    )
    command = [sys.executable, "-X", "utf8", "-m", f"papers.{module}", *arguments]
    started = time.monotonic()
    child = subprocess.run(
        command, stdout=subprocess.PIPE, encoding="utf-8", cwd=_ROOT, check=False
    )
    with _writing:
        print(f"{child.stdout}\n{part}: {time.monotonic() - started:.0f} s", flush=True)
        if child.returncode == 0:
            splice(child.stdout, docs)
    return child.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser("python -m papers", description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--docs", type=Path, default=_ROOT / "docs", help="the manual, or a copy")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    docs = options.docs.resolve()
    (docs / "img").mkdir(parents=True, exist_ok=True)
    chosen = [part for part in PARTS if part in (options.parts or PARTS)]
    with ThreadPoolExecutor(2) as pool:
        passed = list(pool.map(partial(run, docs=docs), (p for p in chosen if p in SWEEPS)))
    passed += [run(part, docs) for part in chosen if part in BENCHMARKS]
    if failed := [part for part, is_passed in zip(chosen, passed, strict=True) if not is_passed]:
        sys.exit(f"These parts failed, and their tables are unchanged: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
