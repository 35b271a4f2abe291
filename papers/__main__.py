"""Measure every figure that the manual quotes, and write the tables and pictures into it.

    python -m papers [PART ...] [--docs FOLDER]

It needs the `peers` extra. Each part runs in a process of its own, so none finds code compiled.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_TABLE = re.compile(r"<!-- table: (\S+) -->\n\n(?:\|.*\n)+")
# Each is a module of this package, with its arguments. The last reads what the others wrote.
PARTS = {
    "rivals": "benchmarks {pictures} rivals",
    "costs": "benchmarks {pictures} digits plain scaling",
    "greeks": "greeks",
    "published": "references",
    "errors": "error_bars",
    "extremes": "extremes",
    "two-methods": "two_methods",
    "many-states": "many_states",
    "many-dimensions": "many_dimensions",
    "filters": "filters",
    "far-ends": "far_ends",
    "far-sabr": "far_ends sabr",
    "stopping": "stopping",
    "equations": "equations",
    "flows": "found_flows",
    "mean-field": "mean_field",
    "paper": "reproduce --quick --folder {pictures}",
    "path-drift": "path_drift",
    "memory": "memory",
    "calibration": "calibration {pictures}",
    "pictures": "pictures {pictures}",
    "first-answers": "first_answers",
    "headlines": "headlines {docs}",
}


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
    lines = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8", cwd=_ROOT) as child:
        for line in child.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    if child.returncode == 0:
        splice("".join(lines), docs)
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
    if failed := [p for p in options.parts or PARTS if not run(p, docs)]:
        sys.exit(f"These parts failed, and their tables are unchanged: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
