"""The picture of a law."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cubature._core import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Marginal(NamedTuple):
    name: str
    edges: np.ndarray
    # This is its mean between each two edges, or None if the coordinate is not random.
    density: np.ndarray | None
    atoms: dict[float, float]


def _joint(
    marginals: Sequence[Marginal], pdf: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """None where there is no such density, or none that can be trusted."""
    if len(marginals) == 2 and all(each.density is not None for each in marginals):
        grid = np.meshgrid(*(each.edges[::2] for each in marginals))
        with warnings.catch_warnings(action="error"), contextlib.suppress(ValueError, UserWarning):
            return np.array([*grid, pdf(np.stack(grid, axis=-1))])
    return None


def drawn(
    title: str,
    marginals: Sequence[Marginal],
    joint_pdf: Callable[[np.ndarray], np.ndarray],
    size: figures.Size | None,
) -> "Figure":
    joint = _joint(marginals, joint_pdf)
    count = len(marginals) if joint is None else len(marginals) + 1
    figure, (row,) = figures.subplots(size or (1 + 4.2 * count, 3.8), count, squeeze=False)
    for axes, (name, edges, density, atoms) in zip(row, marginals, strict=False):
        if density is None:
            axes.axvline(edges[0])
        else:
            axes.plot((edges[1:] + edges[:-1]) / 2, density)
        for place, mass in atoms.items():
            axes.axvline(place, color="C3", label=f"atom of {mass:.3g} at {place:.6g}")
            axes.legend()
        axes.set_xlabel(name, parse_math=False)
        axes.set(ylabel="density", ylim=(0, None))
        axes.grid(alpha=0.3)
    if joint is not None:
        figure.colorbar(row[-1].contourf(*joint, 12), label="joint density")
        row[-1].set_xlabel(marginals[0].name, parse_math=False)
        row[-1].set_ylabel(marginals[1].name, parse_math=False)
    figure.suptitle(title)
    return figure
