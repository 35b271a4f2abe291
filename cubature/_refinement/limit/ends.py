"""The error that a mesh's ends leave, measured by moving them.

The mass at an end says nothing where the value grows there, where a driver shifts the law, or where
time is endless. Solving again with the ends drawn well in sees all of these.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from cubature._methods.kolmogorov import Line
from cubature._refinement import margins

Solve = Callable[[Sequence[Line]], np.ndarray]  # the numbers of a question, on other lines
End = tuple[int, int]  # an axis and a side

AIM = 0.1  # of the tolerance, for each end
OF_ELEMENTS = 0.3  # of the tolerance, for the elements that are left as they are


def worth_moving(spatial: float) -> float:
    """The error from which an end moves out, if the elements have this one. Both in tolerances.

    A change that is smaller than the elements' error may be only the echo of that, which goes
    when they are split.
    """
    return margins.DRAWN_IN * spatial if spatial > OF_ELEMENTS else AIM


def small(distance: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """An error of all the ends together that needs none of them to move."""
    spatial = float(np.max(distance / allowed))
    return allowed * max(worth_moving(spatial), 1 - AIM - spatial)


def _drawn_in(lines: Sequence[Line], ends: Iterable[End], reflecting: bool) -> list[Line]:
    found = list(lines)
    for i, side in ends:
        line = found[i].drawn_in(side)
        found[i] = replace(line, reflecting=(*line.reflecting, side)) if reflecting else line
    return found


def measured(
    solve: Solve,
    lines: Sequence[Line],
    known: np.ndarray,
    small: np.ndarray | None,
    reflecting: bool,
) -> np.ndarray:
    """[axis, side, number], where `known` is what `solve` gives on the lines themselves.

    An end that stops paths keeps the mean of a local martingale wherever it stands, though the mean
    of a strict one falls. So the ends that are drawn in may be `reflecting`.

    Where a solve is dear, all ends move at once, and then one by one only if the change is not
    `small`. With None for that they always move one by one, and no two changes can cancel.
    """
    found = np.zeros((len(lines), 2, len(known)))
    ends = [end for end in np.ndindex(len(lines), 2) if _moves(lines, end)]

    def change(some: Iterable[End]) -> np.ndarray:
        moved = np.abs(solve(_drawn_in(lines, some, reflecting)) - known)
        return margins.DRAWN_IN * moved

    if small is not None and len(ends) > 1 and np.all((together := change(ends)) <= small):
        for end in ends:
            found[end] = together / len(ends)
        return found
    for end in ends:
        found[end] = change([end])
    return found


def _moves(lines: Sequence[Line], end: tuple[int, ...]) -> bool:
    i, side = end
    return lines[i].drawn_in(side) is not lines[i]
