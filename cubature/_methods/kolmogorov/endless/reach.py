"""All that paths get to in an endless time: Feller's whole line, or a first mesh that holds it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cubature._methods.kolmogorov import breaks
from cubature._methods.kolmogorov.elements import OUTWARD, SIDES
from cubature._methods.kolmogorov.endless.feller import Diffusion, FinalLaw, Terminus
from cubature._methods.kolmogorov.endless.wells import Well
from cubature._methods.kolmogorov.equation import BackwardEquation
from cubature._methods.kolmogorov.first_mesh import CLEAR, surveyed
from cubature._methods.kolmogorov.partition import Partition

# A mesh has room for so many wells. Each takes some five elements on both axes, of forty.
MOST_WELLS = 16

# Feller's panels get edges at the breaks and peaks within these distances, in the start's size.
# Further out, the panels find them by themselves unless they are thin.
_SEARCHED = np.outer(OUTWARD, 2.0 ** np.arange(-2, 9))

# A mesh for a known law has edges at these quantiles.
_QUANTILES = np.array([1e-4, 1e-2, 0.2, 0.5, 0.8, 1 - 1e-2, 1 - 1e-4])

# A mass under this share of the accuracy shows in no error, and so may lie in a wide element.
_UNSEEN = 1e-6

# Paths fill a well in this time, over the well's rate.
_SETTLING = 3.0

# A far end lies so many times a ring's thickness from its cycle. An element is half of that wide,
# with between these numbers of them across the cycle. The second nearly fills the largest mesh.
_BESIDE = 8.0
_FEWEST_ACROSS = 6
_MOST_ACROSS = 30

# The logarithm of the scale density changes by at most this in an element, which degree 6 follows.
_CLIMB = 4.0

# For that an element is cut into so many parts at most. Its slope is read at the second number of
# places, so that each part has several.
_MOST_PARTS = 32
_SAMPLES = 512


def whole_line(equation: BackwardEquation) -> Diffusion:
    """A steady equation in one dimension, for Feller's integrals. It may raise `NoScale`."""
    start = equation.starts[0, 0]
    limits = equation.limits[:, 0]
    ends = [
        Terminus(
            limit=limits[side],
            is_wall=side in equation.walls,
            is_on_bound=limits[side] == equation.ends.bounds[side, 0],
            holds=equation.ends.holding[side, 0] or equation.has_atom(0, side),
        )
        for side in SIDES
    ]
    edges = np.unique(np.clip(start + (abs(start) or 1.0) * _SEARCHED, *limits))
    searched = Partition(edges, limits, equation.charts[0], start).with_edges([start], same=0.0)
    edges = breaks.fitted_to_coefficients(equation, searched).edges
    return Diffusion(equation.along(0.0, equation.starts[0]), start, ends, edges)


def over_law(equation: BackwardEquation, law: FinalLaw, accuracy: float) -> Partition:
    """For a law in one dimension that is known already."""
    start = equation.starts[0, 0]
    limits = equation.limits[:, 0]
    x, masses, beyond = law.measure(np.zeros(0))
    if len(x):
        shares = np.concatenate([[accuracy / 100], _QUANTILES, [1 - accuracy / 100]])
        places = x[np.minimum(np.searchsorted(beyond[0] + np.cumsum(masses), shares), len(x) - 1)]
    else:
        # All the mass is in atoms on the ends, so any edges between them serve.
        places = np.clip(start + (abs(start) or 1.0) * np.array([-1, -0.5, 0, 0.5, 1]), *limits)
    held = np.concatenate([places, law.wells()])
    ends = np.where(np.isfinite(limits), limits, [held.min(), held.max()])
    partition = Partition(
        ends,
        limits,
        equation.charts[0],
        centre=float(places[len(places) // 2]),
        span=float(np.ptp(ends)),
        inner=(places[1], places[-2]),
    ).with_edges(places, same=0.0)
    if len(x):
        # Quantiles alone leave a heavy tail in elements so wide that two degrees may agree by luck.
        partition = partition.with_edges(law.steps(-np.log(accuracy * _UNSEEN)), same=0.0)
    for side in partition.far_sides:
        partition = partition.widened(side, 0.3)
    return partition


def _merged(partitions: Sequence[Partition]) -> Partition:
    """One axis with the edges of all these, and the ends of the widest."""
    first = partitions[0]
    if len(partitions) == 1:
        return first
    ends = np.array([each.edges[[0, -1]] for each in partitions])
    inner = np.array([each.inner for each in partitions])
    merged = replace(
        first,
        edges=np.array([ends.min(), ends.max()]),
        span=float(np.ptp(ends)),
        inner=(inner.min(), inner.max()),
    ).with_edges([first.centre], same=0.0)
    for each in partitions:
        widths = np.diff(each.edges)
        for x, room in zip(each.edges[1:-1], np.minimum(widths[:-1], widths[1:]), strict=True):
            if np.abs(merged.edges - x).min() > 2 * CLEAR * room:
                merged = merged.with_edges([x], same=0.0)
    return merged


def _on_slopes(
    equation: BackwardEquation, partition: Partition, i: int, stops: np.ndarray
) -> Partition:
    """Cut so that the scale density changes little in each element between the stops[:, k].

    The chance of crossing is a product over the ridges on the way, and one that is unresolved can
    make it negligible at both degrees.
    """
    stops = stops[:, np.argsort(stops[i])]
    places = partition.chart.between(partition.edges, np.linspace(0, 1, _SAMPLES + 1))
    middles = (places[:, 1:] + places[:, :-1]) / 2
    states = np.array([np.interp(middles, stops[i], coordinate) for coordinate in stops])
    coefficients = equation.at(0.0, states)
    drift = coefficients[i]
    half_variance = coefficients[equation.dim + i]
    climbs = np.nan_to_num(np.abs(drift / half_variance) * np.diff(places), posinf=0)
    climbs[(middles < stops[i, 0]) | (middles > stops[i, -1])] = 0
    new: list[float] = []
    for x, of_element in zip(places, climbs, strict=True):
        # The parts climb equally. Parts of equal width would leave a narrow well's side in one.
        heights = np.append(0, np.cumsum(of_element))
        count = np.clip(np.ceil(heights[-1] / _CLIMB), 1, _MOST_PARTS)
        new.extend(np.interp(heights[-1] * np.arange(1, count) / count, heights, x))
    return partition.with_edges(new)


def _around_cycle(
    equation: BackwardEquation, partitions: Sequence[Partition], cycle: Well
) -> list[Partition]:
    """With even elements in place of their own, since a thin ring crosses all of them."""
    thickness = np.sqrt(equation.at(0.0, cycle.orbit)[2:4].max() / cycle.rate)
    found = []
    for partition, x in zip(partitions, cycle.orbit, strict=True):
        spare = max(_BESIDE * thickness, np.ptp(x) / 12)
        # Toward a bound the mesh goes half of the way, or all of it.
        low = partition.reaching(0, max(x.min() - spare, (x.min() + partition.limits[0]) / 2))
        high = partition.reaching(1, min(x.max() + spare, (x.max() + partition.limits[1]) / 2))
        count = int(np.clip((high - low) / (_BESIDE * thickness / 2), _FEWEST_ACROSS, _MOST_ACROSS))
        edges = np.linspace(low, high, count + 1)
        # The start must lie inside.
        if not low < partition.centre < high:
            edges = np.union1d(edges, partition.end(0 if partition.centre <= low else 1))
        found.append(replace(partition, edges=edges, inner=(low + spare / 3, high - spare / 3)))
    return found


def around_wells(
    equation: BackwardEquation, wells: Sequence[Well], accuracy: float
) -> list[Partition]:
    """Around the start and each well, and on the slopes between those and any walls."""

    def around(place: np.ndarray, time: float) -> list[Partition]:
        return surveyed(equation, place[None], time, accuracy, endless=True)

    start = equation.starts[0]
    of_start = around(start, equation.maturity)
    meshes = [_around_cycle(equation, of_start, well) for well in wells if well.is_cycle]
    meshes = meshes or [of_start]
    meshes += [around(well.place, _SETTLING / well.rate) for well in wells if not well.is_cycle]

    stops = [well.place for well in wells] or [start]
    for side in equation.walls:
        stops += [start, np.append(equation.limits[side, 0], start[1:])]
    found = []
    for i, of_axis in enumerate(zip(*meshes, strict=True)):
        # An end that absorbs takes all the mass at last, however far away it is.
        absorbing = [k for k in SIDES if equation.has_atom(i, k) or equation.has_wall(i, k)]
        merged = _merged(of_axis)
        merged = replace(merged, edges=np.union1d(merged.edges, equation.limits[absorbing, i]))
        found.append(_on_slopes(equation, merged.narrowed(), i, np.transpose(stops)))
    return found
