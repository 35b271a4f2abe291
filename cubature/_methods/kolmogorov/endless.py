"""First meshes for an endless time, which must hold all that paths ever get to."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cubature._methods.kolmogorov import breaks, feller, first_mesh, wells
from cubature._methods.kolmogorov.equation import Equation
from cubature._methods.kolmogorov.feller import Diffusion, End, Fate, Settled
from cubature._methods.kolmogorov.panels import NoScale, Read
from cubature._methods.kolmogorov.region import Line
from cubature._methods.kolmogorov.wells import Well

_SHARES = np.array([1e-4, 1e-2, 0.2, 0.5, 0.8, 1 - 1e-2, 1 - 1e-4])  # of a known law, at its edges
_SEARCHED = np.outer([-1, 1], 2.0 ** np.arange(-2, 9))  # for breaks and peaks, in the start's size
_ANYWHERE = np.outer([-1, 1], np.geomspace(1, 1e60, 13)).ravel()  # times a first mesh's span
_UNSEEN = 1e-6  # of the accuracy: a mass that no error shows, and so may lie in a wide element
_CLEAR = 0.25  # of an element; an edge that is closer than this to another adds little
_SETTLING = 3.0  # over a well's rate is the time in which paths fill it
_MOST_WELLS = 16  # each takes some five elements on both axes, and a mesh has room for forty
_BESIDE = 8.0  # times a ring's thickness, from its cycle to a far end
_AROUND = 6, 30  # elements across a cycle, at least and at most
_CLIMB = 4.0  # of the logarithm of the scale density in an element, which degree 6 follows
_MOST_PARTS = 32  # of one element
_SAMPLES = 512  # of the slope in an element, so that each of its parts has several


class Unresolved(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"maturity is inf, but this process has no stationary law that can be resolved, and "
            f"perhaps none at all: {cause}. Pass a finite maturity, or give a domain."
        )


def diffusion(equation: Equation) -> Diffusion:
    """That of a steady equation in one dimension. It may raise `NoScale`."""
    start = equation.starts[0, 0]
    limits = equation.limits[:, 0]
    holds = equation.ends.holding[:, 0] | ~np.isnan(equation.atoms[:, 0])
    on_bound = limits == equation.ends.bounds[:, 0]
    ends = [End(limits[k], k in equation.walls, on_bound[k], holds[k]) for k in (0, 1)]
    edges = np.unique(np.clip(start + (abs(start) or 1.0) * _SEARCHED, *limits))
    (line,) = breaks.fitted(equation, [Line(edges, limits, equation.charts[0], start)], False)
    return Diffusion(equation.along(0.0, equation.starts[0]), start, ends, line.edges)


def _of_known_law(equation: Equation, law: Settled, accuracy: float) -> Line:
    start = equation.starts[0, 0]
    limits = equation.limits[:, 0]
    x, masses, beyond = law.measure(np.zeros(0))
    if len(x):
        shares = np.concatenate([[accuracy / 100], _SHARES, [1 - accuracy / 100]])
        places = x[np.minimum(np.searchsorted(beyond[0] + np.cumsum(masses), shares), len(x) - 1)]
    else:
        places = np.clip(start + (abs(start) or 1.0) * np.array([-1, -0.5, 0, 0.5, 1]), *limits)
    centre = float(places[len(places) // 2])
    held = np.concatenate([places, law.wells()])
    ends = np.where(np.isfinite(limits), limits, [held.min(), held.max()])
    line = Line(ends, limits, equation.charts[0], centre, float(np.ptp(ends)))
    line = replace(line, inner=(places[1], places[-2]))
    line = line.with_edges(places, same=0.0)
    # Quantiles alone leave a heavy tail in elements so wide that two degrees may agree by luck.
    line = line.with_edges(law.steps(-np.log(accuracy * _UNSEEN)) if len(x) else (), same=0.0)
    for side in line.far_sides:
        line = line.widened(side, 0.3)
    return line


def _merged(lines: Sequence[Line]) -> Line:
    """One axis with the edges of all these, and the ends of the widest."""
    first = lines[0]
    if len(lines) == 1:
        return first
    ends = np.array([line.edges[[0, -1]] for line in lines])
    inner = np.array([line.inner for line in lines])
    line = replace(first, edges=np.array([ends.min(), ends.max()]), span=float(np.ptp(ends)))
    line = replace(line, inner=(inner.min(), inner.max()))
    line = line.with_edges([first.centre], 0.0)
    for own in lines:
        widths = np.diff(own.edges)
        for x, room in zip(own.edges[1:-1], np.minimum(widths[:-1], widths[1:]), strict=True):
            if np.abs(line.edges - x).min() > 2 * _CLEAR * room:
                line = line.with_edges([x], 0.0)
    return line


def _on_slopes(equation: Equation, line: Line, i: int, stops: np.ndarray) -> Line:
    """Cut so that the scale density changes little in each element between the stops[:, k].

    The chance of crossing is a product over the ridges on the way, and one that is unresolved can
    make it negligible at both degrees.
    """
    stops = stops[:, np.argsort(stops[i])]
    places = line.chart.between(line.edges, np.linspace(0, 1, _SAMPLES + 1))
    middles = (places[:, 1:] + places[:, :-1]) / 2
    states = np.array([np.interp(middles, stops[i], other) for other in stops])
    drift, half_variance = equation.at(0.0, states)[[i, equation.n + i]]
    climbs = np.nan_to_num(np.abs(drift / half_variance) * np.diff(places), posinf=0)
    climbs[(middles < stops[i, 0]) | (middles > stops[i, -1])] = 0
    new = list[float]()
    for x, own in zip(places, climbs, strict=True):
        # The parts climb equally. Parts of equal width would leave a narrow well's side in one.
        heights = np.append(0, np.cumsum(own))
        count = np.clip(np.ceil(heights[-1] / _CLIMB), 1, _MOST_PARTS)
        new.extend(np.interp(heights[-1] * np.arange(1, count) / count, heights, x))
    return line.with_edges(new)


def _found_wells(equation: Equation) -> list[Well]:
    if equation.n == 1:
        return []
    start = equation.starts[0]
    spread = np.sqrt(2 * equation.at(0.0, start[:, None])[2:4, 0] * equation.maturity)
    units = np.maximum(np.abs(start), spread)
    units[units == 0] = units.max() or 1.0
    read = partial(equation.at, 0.0)
    return wells.find(read, equation.landscape, start, units, equation.limits)


def _around_cycle(equation: Equation, lines: Sequence[Line], cycle: Well) -> list[Line]:
    """With even elements, since a thin ring crosses all of them, in place of those of the lines."""
    thickness = np.sqrt(equation.at(0.0, cycle.orbit)[2:4].max() / cycle.rate)
    found = []
    for line, x in zip(lines, cycle.orbit, strict=True):
        spare = max(_BESIDE * thickness, np.ptp(x) / 12)
        low = x.min() - spare
        high = x.max() + spare
        # Toward a bound the mesh goes half of the way, or all of it.
        low = line.reaching(0, max(low, (x.min() + line.limits[0]) / 2))
        high = line.reaching(1, min(high, (x.max() + line.limits[1]) / 2))
        count = int(np.clip((high - low) / (_BESIDE * thickness / 2), *_AROUND))
        edges = np.linspace(low, high, count + 1)
        inner = low + spare / 3, high - spare / 3
        # The start must lie inside.
        if not low < line.centre < high:
            edges = np.union1d(edges, line.edges[0 if line.centre <= low else -1])
        found.append(replace(line, edges=edges, inner=inner))
    return found


def _around_wells(equation: Equation, accuracy: float, found: Sequence[Well]) -> list[Line]:
    """Around the start and each well, and on the slopes between those and any walls."""
    start = equation.starts[0]
    surveys = [first_mesh.surveyed(equation, start[None], equation.maturity, accuracy)]
    cycles = [well for well in found if well.orbit.shape[1] > 1]
    surveys = [_around_cycle(equation, surveys[0], cycle) for cycle in cycles] or surveys
    for well in (well for well in found if well.orbit.shape[1] == 1):
        time = _SETTLING / well.rate
        surveys.append(first_mesh.surveyed(equation, well.place[None], time, accuracy))
    lines = [_merged(each) for each in zip(*surveys, strict=True)]
    stops = [well.place for well in found] or [start]
    for side in equation.walls:
        stops += [start, np.append(equation.limits[side, 0], start[1:])]
    for i, line in enumerate(lines):
        # An end that absorbs takes all the mass at last, however far away it is.
        reached = [equation.limits[k, i] for k in (0, 1) if not np.isnan(equation.atoms[k, i])]
        reached += [equation.limits[k, 0] for k in equation.walls if i == 0]
        line = replace(line, edges=np.union1d(line.edges, reached)).narrowed()
        lines[i] = _on_slopes(equation, line, i, np.transpose(stops))
    return lines


def law_lines(equation: Equation, accuracy: float) -> list[Line]:
    """For the stationary law, once the equation holds what `long_run` has found."""
    accuracy = float(np.clip(accuracy, 1e-13, 1e-4))
    if equation.known_law is not None:
        lines = [_of_known_law(equation, equation.known_law, accuracy)]
    else:
        lines = _around_wells(equation, accuracy, equation.wells)
    return breaks.fitted(equation, lines, to_payoff=False)


def long_run(equation: Equation) -> tuple[Settled | None, list[Well]]:
    """The stationary law if Feller's integrals give it, or else the wells. It may raise `NoLaw`."""
    if equation.n == 1:
        try:
            return Settled(diffusion(equation)), []
        except NoScale:
            return None, []
    if len(found := _found_wells(equation)) > _MOST_WELLS:
        raise Unresolved(f"the drift has over {_MOST_WELLS} stable states")
    return None, found


def _held_anywhere(equation: Equation, lines: Sequence[Line], i: int) -> list[Read]:
    """The coefficients along one axis, for each of many places of the other coordinate."""
    other = lines[i - 1]
    places = np.append(other.edges, other.centre + other.span * _ANYWHERE)
    places = places[(other.limits[0] < places) & (places < other.limits[1])]
    if equation.n == 1:
        places = places[:1]
    return [equation.along(0.0, np.full(equation.n, place), i) for place in places]


def fates(equation: Equation, lines: Sequence[Line], i: int, side: int) -> set[Fate | None]:
    """Of an end of one axis, with the other coordinate held anywhere.

    If they all agree, so does the whole equation, since one function of this coordinate alone is
    then a supermartingale out there.
    """
    origin = lines[i].centre
    limit = equation.ends.bounds[side, i]
    if origin == limit:
        return {None}
    return {feller.fate_at(read, origin, limit) for read in _held_anywhere(equation, lines, i)}


def returns_slowly(equation: Equation, lines: Sequence[Line], order: int) -> bool:
    """Whether a far end of the first axis makes this moment infinite, wherever the other is."""
    line = lines[0]
    readers = _held_anywhere(equation, lines, 0)
    limits = [equation.ends.bounds[side, 0] for side in line.far_sides]
    return any(
        all(feller.returns_slowly(read, line.centre, limit, order) for read in readers)
        for limit in limits
    )


def exit_lines(equation: Equation, accuracy: float) -> list[Line]:
    """They reach the walls. A far end of the first axis reflects only if all paths return."""
    lines = _around_wells(equation, accuracy, _found_wells(equation)[: _MOST_WELLS // 2])
    far = lines[0].far_sides
    returning = [side for side in far if fates(equation, lines, 0, side) == {Fate.RETURN}]
    lines[0] = replace(lines[0], reflecting=tuple(returning))
    return breaks.fitted(equation, lines, to_payoff=False)
