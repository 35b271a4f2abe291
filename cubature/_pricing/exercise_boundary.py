"""Find where it becomes best to exercise, from the gains along a lattice's first axis."""

import numpy as np

from cubature._core.tracing import in_float64
from cubature._graph.expression import Roughness
from cubature._methods.context import Context
from cubature._methods.estimate import TooLarge
from cubature._methods.lattice import Lattice, exercise_gains
from cubature._problem.advice import LATTICE_DIM
from cubature._problem.problem import Problem
from cubature._results.quotes import ExerciseBoundary
from cubature._schemes.classical import Strang

# By dimension: what takes a second or so. The finest of three levels has 16 steps to each time.
_NODES = (2048,), (384, 32), (96, 32, 32)
_TIMES = 64, 32, 8
# Each date keeps a line of the lattice in memory.
_MOST_DATES = 5000
# A gain under this share of the spot, over the whole maturity, may be the lattice's error.
_WORTHWHILE = 1e-5


def _crossings(line: np.ndarray, least: float) -> list[tuple[float, bool]]:
    """The ends of the stretches where the gain is positive, and somewhere at least `least`."""
    from scipy.interpolate import CubicSpline

    spots, gain = line
    seen = np.isfinite(gain) & (np.diff(spots, prepend=-np.inf) != 0)
    order = np.argsort(spots[seen])
    spots = spots[seen][order]
    gain = gain[seen][order]
    cells = np.flatnonzero(np.diff(gain > 0))
    peaks = [part.max(initial=0) for part in np.split(gain, cells + 1)]
    found = []
    for number, cell in enumerate(cells):
        if max(peaks[number : number + 2]) > least:
            near = slice(max(cell - 2, 0), cell + 4)
            roots = CubicSpline(spots[near], gain[near]).roots()
            found.append((roots[np.abs(roots - spots[cell]).argmin()], bool(gain[cell] <= 0)))
    return found


@in_float64
def exercise_boundary(problem: Problem) -> ExerciseBoundary:
    """An American's is extrapolated in the step, with order 1, or 1/2 if the payoff jumps."""
    stops = problem.stops(resolve=True)
    always = problem.nature.continuous
    if problem.dim > LATTICE_DIM or stops.pieces > _MOST_DATES:
        raise TooLarge(
            f"the state has {problem.dim} dimensions and the grid {stops.pieces:,} dates; an "
            f"exercise boundary is found for up to {LATTICE_DIM} and {_MOST_DATES:,}."
        )
    method = Lattice(_NODES[problem.dim - 1])
    problem = method._with_flows(problem.with_scheme(Strang()))
    parts = -(-_TIMES[problem.dim - 1] // stops.pieces)
    marked = stops.level(parts if always else 1)
    with Context().entered() as context:
        grids = (stops.level(parts * k) for k in ((1, 4, 16) if always else (1, 2, 4)))
        levels = [exercise_gains(method, problem, grid, marked.steps, context) for grid in grids]
    fits = problem.smooth and problem.roughness > Roughness.JUMP
    # Extrapolation adds this share of the change between two levels.
    share = 1 / 3 if fits else 1.0
    if not always:
        share = 0.0
    step = marked.columns
    points = []
    for i in np.flatnonzero(step.date[:-1]):
        least = _WORTHWHILE * problem.model.facts().size() * float(step.length[i]) / 16
        *coarser, finest = (_crossings(level[i], least) for level in levels)
        for fine, above in finest:
            alike = ([s for s, side in found if side == above] or [np.inf] for found in coarser)
            coarse, middle = (spots[np.abs(np.subtract(spots, fine)).argmin()] for spots in alike)
            if np.isfinite(coarse + middle):
                spot = fine + share * (fine - middle)
                earlier = middle + share * (middle - coarse)
                points.append(
                    (marked.fractions[i + 1] * problem.maturity, spot, abs(spot - earlier), above)
                )
    times, spots, error, above = np.reshape(points, (-1, 4)).T
    return ExerciseBoundary(times, spots, error, above > 0)
