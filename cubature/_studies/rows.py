"""One run of a comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from cubature._studies.records import Data

COLUMNS = (
    "scheme",
    "method",
    "points",
    "K",
    "value",
    "error",
    "stderr",
    "order",
    "paths",
    "seconds",
)


@dataclass(frozen=True)
class Row:
    """One run. `error` is value less reference; `order` is measured against the run before.

    `seconds` never include compiling, unless `compile_seconds` is None, as after an interruption.
    """

    scheme: str
    method: str
    steps: int
    value: float
    error: float
    stderr: float
    order: float | None
    paths: int
    seconds: float
    compile_seconds: float | None
    seed: int | None
    points: str  # the nodes of the rule for each normal; nothing for Gaussian increments
    support: int | None  # the most points that recombination kept on a level
    evaluations: int | None  # how often the scheme's step was taken; early files do not say
    settings: dict[str, Data]  # the scheme and the method in full, and what the run used

    def cells(self) -> tuple[str, ...]:
        return (
            self.scheme,
            self.method,
            self.points,
            str(self.steps),
            f"{self.value:.9g}",
            f"{self.error:+.1e}",
            f"{self.stderr:.0e}" if self.stderr else "",
            "" if self.order is None else f"{self.order:.1f}",
            f"{self.paths:.1e}" if self.paths >= 1e5 else str(self.paths),
            f"{self.seconds:.3f}" + "*" * (self.compile_seconds is None),
        )


def curves(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows of each scheme on each method."""
    return [list(own) for _, own in groupby(rows, lambda row: (row.scheme, row.method))]


def is_sweep(curve: Sequence[Row]) -> bool:
    """Whether its rows differ in their points, and not in their steps."""
    return len({row.steps for row in curve}) == 1 < len({row.paths for row in curve})
