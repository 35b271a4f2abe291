"""The files that a command writes, and the codes that it exits with."""

import io
import os
import re
from dataclasses import dataclass
from pathlib import Path

from cubature._core import checks, figures, files
from cubature._studies.comparison_plot import AXES
from cubature._studies.records import Data

PLOTS = (".png", ".svg", ".pdf")
TABLES = (".json", ".csv", ".tex")
GRAPHS = (".graphml", ".gexf")
UNCONVERGED = 3
INTERRUPTED = 130


def ending_of(path: Path | None) -> str:
    return path.suffix.lower() if path else ""


def check_target(option: str, path: Path | None, suffixes: tuple[str, ...], source: str) -> None:
    """Before the work, so that none is lost to a typing mistake."""
    if path is None:
        return
    checks.one_of(f"the ending of {option} {path}", ending_of(path), suffixes)
    folder = path.resolve().parent
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(
            f"{option} is {path}; give a file in a folder that exists and is writable."
        )
    if files.is_read_only(path):
        raise ValueError(f"{option} is {path}, which is read-only. Give another name.")
    if path.resolve() == Path(source).resolve():
        raise ValueError(f"{option} is {path}, the problem file itself. Give another name.")


@dataclass
class Picture:
    path: Path | None
    size: str | None
    against: str | None = None  # the panels of a comparison

    def __post_init__(self) -> None:
        check_target("--plot", self.path, PLOTS, "")
        self.keywords: dict[str, Data] = {}
        if self.against is not None:
            names = (name.strip() for name in self.against.split(","))
            self.keywords["against"] = [checks.one_of("--against", n, list(AXES)) for n in names]
        if self.size is not None:
            if not (both := re.fullmatch(r"\s*(\d*\.?\d+)\s*[x×,]\s*(\d*\.?\d+)\s*", self.size)):
                raise ValueError(f"--size is {self.size!r}; give inches, as in 6.5x3.")
            self.keywords["size"] = figures.checked_size("--size", [*map(float, both.groups())])

    def draw(self, drawable: Data) -> None:
        if self.path is not None:
            import matplotlib

            matplotlib.use("agg")
            image = io.BytesIO()
            figure = drawable.plot(**self.keywords).figure
            figure.savefig(image, format=ending_of(self.path)[1:], dpi=150)
            files.write_atomically(self.path, image.getvalue())
