"""The error that a mesh's ends leave, measured by moving them.

The mass at an end says nothing where the value grows there, where a driver shifts the law, or where
time is endless. Solving again with the ends drawn well in sees all of these.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from cubature._methods.kolmogorov import Partition
from cubature._refinement import margins

# This is an axis and a side.
_End: TypeAlias = tuple[int, ...]

# Refinement aims at these shares of the tolerance: for each end, and for the elements that it
# leaves as they are. With four ends that leaves room for rounding.
_OF_EACH_END = 0.1
OF_ELEMENTS = 0.3


def worth_moving(of_elements: float) -> float:
    """The error from which an end moves out, if the elements have this one. Both in tolerances.

    A change that is smaller than the elements' error may be only the echo of that, which goes
    when they are split.
    """
    return margins.DRAWN_IN * of_elements if of_elements > OF_ELEMENTS else _OF_EACH_END


def negligible(distance: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """An error of all the ends together that needs none of them to move."""
    of_elements = float(np.max(distance / allowed))
    return allowed * max(worth_moving(of_elements), 1 - _OF_EACH_END - of_elements)


def measured(
    solve: Callable[[Sequence[Partition]], np.ndarray],
    partitions: Sequence[Partition],
    known: np.ndarray,
    *,
    small: np.ndarray | None,
    reflecting: bool,
) -> tuple[np.ndarray, int]:
    """The errors as [axis, side, number], and the solves that they took.

    `known` is what `solve` gives on the partitions themselves.

    An end that stops paths keeps the mean of a local martingale wherever it stands, though the mean
    of a strict one falls. So the ends that are drawn in may be `reflecting`.

    Where a solve is dear, all ends move at once, and then one by one only if the change is not
    `small`. With None for that they always move one by one, and no two changes can cancel.
    """

    def error_of(moving: Sequence[_End]) -> np.ndarray:
        moved = list(partitions)
        for i, side in moving:
            moved[i] = moved[i].drawn_in(side)
            if reflecting:
                moved[i] = replace(moved[i], reflecting=(*moved[i].reflecting, side))
        return margins.DRAWN_IN * np.abs(solve(moved) - known)

    every = np.ndindex(len(partitions), 2)
    ends = [(i, side) for i, side in every if partitions[i].drawn_in(side) is not partitions[i]]
    found = np.zeros((len(partitions), 2, len(known)))
    solves = 0
    if small is not None and len(ends) > 1:
        together = error_of(ends)
        solves += 1
        if np.all(together <= small):
            for end in ends:
                found[end] = together / len(ends)
            return found, solves
    for end in ends:
        found[end] = error_of([end])
    return found, solves + len(ends)
