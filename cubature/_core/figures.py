"""Figures that a journal will take."""

from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

from cubature._core import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A size is a width and a height, in inches.
Size: TypeAlias = tuple[float, float]

# Curves differ in their markers and lines, so that they can be told apart without colour.
_MARKERS = "os^DvP"
LINES = ("-", "--", ":", "-.")
_INCHES = checks.Range(lambda x: (x >= 1) & (x <= 50), "between 1 and 50 inches")


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def line(number: int) -> str:
    return LINES[number % len(LINES)]


@cache
def _embedding() -> type["Figure"]:
    import matplotlib.figure

    class Embedding(matplotlib.figure.Figure):
        """It saves TrueType fonts: publishers refuse Matplotlib's usual Type 3."""

        def savefig(self, *arguments: Any, **keywords: Any) -> None:
            with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
                super().savefig(*arguments, **keywords)

    return Embedding


def checked_size(name: str, size: object) -> Size:
    both = checks.number(name, size, _INCHES, max_rank=1)
    if both.shape != (2,):
        raise ValueError(f"{name} is {size!r}; give a width and a height, in inches.")
    return float(both[0]), float(both[1])


def subplots(size: Size, columns: int = 1, rows: int = 1, **keywords: Any) -> tuple["Figure", Any]:
    from matplotlib import pyplot

    settings = {"figsize": checked_size("size", size), "FigureClass": _embedding(), **keywords}
    return pyplot.subplots(rows, columns, layout="constrained", **settings)
