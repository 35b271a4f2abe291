"""The law of the state at one time."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cubature._core import checks, figures
from cubature._core.tracing import in_float64, replaced
from cubature._core.types import Given
from cubature._graph.expression import Roughness
from cubature._methods.context import Context
from cubature._methods.derivatives import Derivatives
from cubature._methods.estimate import Readout, TooLarge
from cubature._methods.kolmogorov import (
    BackwardEquation,
    Kolmogorov,
    Stationary,
    Unresolved,
    require_recurrence,
)
from cubature._models.facts import Boundary
from cubature._models.public import AbstractModel
from cubature._payoffs.atom import AtPoints, NearBoundary
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import OnCoordinate
from cubature._pricing import law_plot
from cubature._pricing.decoupling import decoupled
from cubature._pricing.initial import Initial, law_of
from cubature._pricing.price import PriceCall
from cubature._pricing.stationary import AS_MATURITY, settling_time
from cubature._problem.advice import LATTICE_DIM
from cubature._problem.initial import InitialLaw
from cubature._refinement import mixture
from cubature._refinement.goal import Goal, Tolerances
from cubature._refinement.request import Entry, Request
from cubature._results.result import Printable, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By dimension, this is the default tolerance. A lattice reaches it in some seconds.
_TOL = {1: 1e-6, 2: 1e-5, 3: 1e-4}

# By dimension, refinement aims so many times under the tolerance. That is cheap only in one.
_SPARE = {1: 10, 2: 1, 3: 1}

# Densities and atoms have this many times the tolerance, since they are of one more derivative.
_DENSITY = 10

# Places are taken in blocks of these sizes, so that few programs are compiled.
_BLOCKS = 4, 64, 256

# A question may have so many places, and then takes minutes.
_MOST_PLACES = 10**6

# So many points of a joint density are taken together. Each is a vector on the mesh.
_POINTS = 1024

# This tolerance serves plots and widths. It is also the mass that a plot leaves out at each end.
_ROUGH = 1e-3

# These are the budgets of one question, and of a rough one.
_BUDGET = 0.5
_ROUGH_BUDGET = 0.1

# The kernels for an atom have these widths. Each leaves a twentieth of the last one's error.
_WIDTHS = 0.2 * 0.6 ** np.arange(8)

# The first lattice or mesh meets this tolerance.
_ANY = 1e30

# A quantile takes at most so many of Newton's steps, each of which gains about three digits.
_POLISHES = 6

# A bracket doubles at most so many times, which spans thirty powers of ten.
_MOST_DOUBLINGS = 100

_UNEVEN = "the density is too uneven there; raise tol"


class _Answered(NamedTuple):
    entry: Entry
    # This stood in the way, if the entry missed its tolerance.
    obstacle: str

    @classmethod
    def joined(cls, parts: Sequence["_Answered"]) -> "_Answered":
        """End to end, with the obstacle of the worst."""
        worst = max(parts, key=lambda part: np.max(part.entry.error / part.entry.allowed))
        return cls(Entry(*np.hstack([part.entry for part in parts])), worst.obstacle)


def _places(name: str, given: Given, allowed: checks.Range = checks.REAL) -> np.ndarray:
    """The numbers of one question. They are counted before any copy of them is made."""
    count = max(getattr(given, "size", 1), len(given) if isinstance(given, Sequence) else 1)
    if count <= _MOST_PLACES:
        found = np.asarray(checks.number(name, given, allowed, checks.ANY_RANK))
        count = found.size
    if count > _MOST_PLACES:
        raise TooLarge(
            f"{name} has {count:,} numbers, and a law takes up to {_MOST_PLACES:,} at once. Ask "
            "at some thousands of them, and interpolate."
        )
    return found


class Law(Printable):
    """The law of X_T. `axis` is a coordinate's number or name.

    Every answer is refined until its own error is within `tol`, or else comes with a warning. The
    weights on the nodes are kept, so only the first question takes a pass through time.
    """

    def __init__(
        self,
        model: AbstractModel,
        maturity: float,
        tol: float | None,
        initial: InitialLaw | None = None,
    ) -> None:
        is_stationary = isinstance(maturity, float | np.floating) and maturity == np.inf
        self.model = model
        if is_stationary and initial:
            raise ValueError("maturity is inf, and initial is given. Leave initial out.")
        if is_stationary:
            self.maturity = np.inf
            self._horizon = settling_time(model, AS_MATURITY)
        else:
            self.maturity = float(checks.number("maturity", maturity, checks.POSITIVE))
            self._horizon = self.maturity
        method = Stationary() if is_stationary else None
        context = Context(many_payoffs=True)
        self._request = Request(
            method=method, discounted=False, budget=_BUDGET, context=context, initial=initial
        )
        self._problem = self._request.pose(model, OnCoordinate.above(0.0, 0), self._horizon)[0]
        self.names = self._problem.model.names
        if len(self.names) > LATTICE_DIM:
            raise TooLarge(
                f"the state has {len(self.names)} dimensions, and law serves up to "
                f"{LATTICE_DIM}. Use expectation with Sobol(samples)."
            )
        tol = _TOL[len(self.names)] if tol is None else tol
        self.tol = float(checks.number("tol", tol, checks.POSITIVE))
        self._spare = _SPARE[len(self.names)]
        if self._problem.mean_field:
            self.model = decoupled(model, self.maturity, self.tol, initial)
            self._problem = self._request.pose(self.model, self._problem.claim, self.maturity)[0]
        # The rough copy of a law shares these, so an atom's mass is kept by its tolerance too.
        self._masses: dict[tuple[Boundary, float], float] = {}
        self._widths: dict[int, float] = {}
        if is_stationary:
            self._require_settling()

    def _require_settling(self) -> None:
        """A first question refuses a law that does not exist, or that no mesh resolves."""
        if len(self.names) > 1:
            require_recurrence(BackwardEquation(self._problem))
        try:
            self._roughly()._above(np.array([self._start(0)]), 0)
        except TooLarge:
            raise Unresolved("no mesh has room for its wells and the ridges between") from None

    def __repr__(self) -> str:
        return f"{self._title(' of ' + ', '.join(self.names))}, to {self.tol:g}"

    def _title(self, of: str = "") -> str:
        timed = f"The law{of} at time {self.maturity:g}"
        return timed if np.isfinite(self.maturity) else f"The stationary law{of}"

    def _solve(self, claim: Claim, readout: Readout, allowed: Tolerances) -> _Answered:
        """The readout's last entry."""
        problem = replace(
            self._problem, claim=claim, smooth=claim.kinks.roughness < Roughness.SMOOTH
        )
        least = float(np.min(allowed(np.zeros(1))))
        size = problem.model.facts().size()
        goal = Goal(readout, lambda v: allowed(v) / self._spare, least * size / self._spare, size)
        with self._request.context.entered() as context:
            request = replace(self._request, context=context)
            solved = mixture.solve(request, problem, goal, request.new_budget())
        entry = list(solved.entries.values())[-1]
        obstacle = solved.answer.obstacle if solved.answer and solved.excess > 1 else _UNEVEN
        return _Answered(entry._replace(allowed=entry.allowed * self._spare), obstacle)

    def _axis(self, axis: int | str) -> int:
        if isinstance(axis, str):
            return self.names.index(checks.one_of("axis", axis, self.names))
        return checks.whole("axis", axis, 0, len(self.names) - 1)

    @in_float64
    def expectation(self, f: AnyPayoff) -> Result:
        """E f(X_T), undiscounted, for a `jax.numpy` function or a payoff of the final state.

        Its tolerance is `tol`, or that times the value if this is more.
        """
        size = self._problem.model.facts().size()
        call = PriceCall(
            replace(self._request, tol=self.tol * size), self.model, f, self._horizon, depth=2
        )
        if not call.last.of_final_state or call.last.claim.is_bond:
            raise ValueError(f"f is {f!r}, which depends on the path. Use price, or expectation.")
        # The first mesh is that of the other questions, so that their pass through time serves.
        first = self.tol * size / self._spare
        goal = Goal(Readout(), lambda v: self.tol * np.maximum(np.abs(v), 1), first, size)
        result, _ = call.result(lambda _: goal)
        return replaced(result, quotes=None)

    def _above(self, x: np.ndarray, axis: int, density: float | None = None) -> _Answered:
        """P(X > x) at a vector of places, or with a tolerance for the `density` its derivative."""
        size = next((n for n in _BLOCKS if n >= len(x)), _BLOCKS[-1])
        readout = Readout() if density is None else Derivatives(("strike",), ())

        def allowed(values: np.ndarray) -> np.ndarray:
            if density is None:
                return np.full(values.shape, self.tol)
            least = np.repeat([_DENSITY * self.tol, density], size)
            return np.maximum(least, _DENSITY * self.tol * np.abs(values))

        # The last block is filled up by going through the places again.
        blocks = np.resize(x, (-(-len(x) // size), size))
        parts = [self._solve(OnCoordinate.above(block, axis), readout, allowed) for block in blocks]
        entry, obstacle = _Answered.joined(parts)
        return _Answered(Entry(*(numbers[: len(x)] for numbers in entry)), obstacle)

    def _checked(self, name: str, x: np.ndarray, answered: _Answered) -> np.ndarray:
        """The values at these places, with a warning if any has missed its tolerance."""
        entry, obstacle = answered
        excess = entry.error / entry.allowed
        if excess.max() > 1:
            i = excess.argmax()
            warnings.warn(
                f"not converged: the error of the {name} at {x.flat[i]:.6g} is "
                f"{entry.error.flat[i]:.2g}, and its tolerance {entry.allowed.flat[i]:.2g}; "
                f"{(excess > 1).sum()} of {x.size} values miss it. "
                f"Cause: {obstacle.replace('raise budget or', 'raise')}.",
                stacklevel=4,
            )
        return entry.value

    @in_float64
    def cdf(self, x: Given, axis: int | str = 0) -> np.ndarray:
        """P(X_T <= x) for one coordinate, atoms included, to within `tol`."""
        at = _places("x", x)
        i = self._axis(axis)
        found = np.array(at > self._start(i), float)
        inside = self._inside(at, i)
        for each in self._boundaries(i):
            if self._is_low(each) and (at == each.place).any():
                found[at == each.place] = self._atom(each)
        if inside.any():
            x = at[inside]
            found[inside] = 1 - self._checked("distribution function", x, self._above(x, i))
        return found[()]

    @in_float64
    def pdf(self, x: Given, axis: int | str = 0) -> np.ndarray:
        """The density of one coordinate, apart from its `atoms`.

        Its tolerance is 10 `tol`, times the density or over the distance from the 10% quantile to
        the 90% one, whichever is more.
        """
        at = _places("x", x)
        i = self._axis(axis)
        found = np.zeros(at.shape)
        inside = self._inside(at, i)
        if inside.any():
            slopes = self._above(at[inside], i, _DENSITY * self.tol / self._width(i))
            found[inside] = np.maximum(-self._checked("density", at[inside], slopes), 0.0)
        return found[()]

    @in_float64
    def joint_pdf(self, points: Given) -> np.ndarray:
        """The density in all coordinates, at points[..., coordinate], apart from any atoms.

        Its tolerance is as for `pdf`, with the product of the coordinates' distances.
        """
        at = _places("points", points)
        n = len(self.names)
        if n == 1:
            return self.pdf(at[..., 0] if at.ndim > 1 and at.shape[-1] == 1 else at)
        if n > 2 or at.shape[-1:] != (n,):
            raise ValueError(
                f"points has shape {at.shape} and the state {n} dimensions. joint_pdf serves one "
                "or two, and the last axis of points runs over them."
            )
        least = 1 / (self._width(0) * self._width(1))

        def allowed(values: np.ndarray) -> np.ndarray:
            return _DENSITY * self.tol * np.maximum(np.abs(values), least)

        # Only a mesh has a density at a point.
        request = replace(self._request, method=self._request.method or Kolmogorov())
        on_mesh = replaced(self, _request=request)
        flat = at.reshape(-1, n)
        blocks = np.split(flat, range(_POINTS, len(flat), _POINTS))
        parts = [on_mesh._solve(AtPoints({}, block), Readout(), allowed) for block in blocks]
        density = self._checked("density", flat[:, 0], _Answered.joined(parts))
        return np.maximum(density, 0).reshape(at.shape[:-1])[()]

    def _roughly(self) -> "Law":
        # A stationary law that misses even this tolerance is refused, so it gets the whole budget.
        budget = _ROUGH_BUDGET if np.isfinite(self.maturity) else _BUDGET
        request = replace(self._request, budget=budget)
        return replaced(self, tol=max(self.tol, _ROUGH), _request=request)

    def _width(self, axis: int) -> float:
        """From the 10% quantile to the 90% one. It is never zero, though an atom may hold both."""
        if axis not in self._widths:
            ends = self._roughly()._roots(np.array([0.1, 0.9]), axis, 0.01)
            self._widths[axis] = max(float(np.ptp(ends)), self._step(axis) / 100)
        return self._widths[axis]

    def _step(self, axis: int) -> float:
        """A first guess at the law's width."""
        model = self._problem.model
        noise = float(np.linalg.norm(model.diffusion(0.0, model.start())[axis]))
        return noise * self._horizon**0.5 or 0.1 * abs(self._start(axis)) or 0.1

    def _start(self, axis: int) -> float:
        return float(self._problem.model.start()[axis])

    def _roots(self, p: np.ndarray, axis: int, closeness: float) -> np.ndarray:
        """Places at which the distribution function is within this `closeness` of p."""
        from scipy.optimize import elementwise

        def gap(x: np.ndarray, p: np.ndarray) -> np.ndarray:
            inside = self._inside(x, axis)
            found = np.where(x > self._start(axis), 1.0, 0.0)
            if inside.any():
                found[inside] = 1 - self._above(x[inside], axis).entry.value
            return found - p

        start = self._start(axis)
        step = self._step(axis)
        around = elementwise.bracket_root(
            gap, start - step, start + step, args=(p,), maxiter=_MOST_DOUBLINGS
        )
        tolerances = {"fatol": closeness, "xatol": 1e-13 * step, "xrtol": 1e-13}
        found = elementwise.find_root(gap, around.bracket, args=(p,), tolerances=tolerances)
        if not found.success.all():
            raise ValueError(
                f"p is {p[~found.success][0]}, further in the tail than the lattice reaches. Lower "
                f"tol from {self.tol:g}, or take a p that is further from 0 and 1."
            )
        return found.x

    @in_float64
    def quantile(self, p: Given, axis: int | str = 0) -> np.ndarray:
        """The least x with `cdf(x)` >= p. Its error is about `tol` over the density there."""
        told = checks.Range(
            lambda p: (p > self.tol) & (p < 1 - self.tol),
            f"further than tol = {self.tol:g} from both 0 and 1",
        )
        p = _places("p", p, told)
        i = self._axis(axis)
        # Only the end of the search needs the full tolerance.
        x = self._roughly()._roots(p.ravel(), i, self.tol / 1000).reshape(p.shape)
        is_free = np.ones(p.shape, bool)
        for place, mass in self.atoms(i).items():
            is_in_atom = p <= mass if place <= self._start(i) else p > 1 - mass
            x[is_in_atom] = place
            is_free &= ~is_in_atom
        if is_free.any():
            x[is_free] = self._polished(x[is_free], p[is_free], i)
        return x[()]

    def _polished(self, x: np.ndarray, p: np.ndarray, axis: int) -> np.ndarray:
        """Newton's steps on the accurate distribution function, with the rough density."""
        for _ in range(_POLISHES):
            above, obstacle = self._above(x, axis)
            gap = 1 - above.value - p
            slope = -self._roughly()._above(x, axis, _ANY).entry.value
            if (np.abs(gap) < np.maximum(above.error / 10, self.tol / 1000)).all():
                break
            x = x - gap / np.where(slope > 0, slope, np.inf)
        missed = above._replace(error=np.maximum(above.error, np.abs(gap)))
        self._checked("distribution function", x, _Answered(missed, obstacle))
        return x

    def _atom(self, boundary: Boundary) -> float:
        """By ever narrower kernels, until two agree."""
        key = boundary, self.tol
        if key in self._masses:
            return self._masses[key]
        tol = _DENSITY * self.tol
        mass = np.inf
        reach = max(abs(self._start(boundary.axis) - boundary.place), self._step(boundary.axis))
        for width in reach * _WIDTHS ** (1 / boundary.exponent):
            claim = NearBoundary.of(boundary, len(self.names), width)
            entry, obstacle = self._solve(claim, Readout(), lambda v: np.full(v.shape, tol))
            change = abs(entry.value - mass)
            mass = float(entry.value)
            if change < max(tol / self._spare, entry.error):
                break
        entry = entry._replace(error=max(entry.error, change))
        self._checked("atom", np.array(boundary.place), _Answered(entry, obstacle))
        self._masses[key] = min(mass, 1.0) if mass > tol else 0.0
        return self._masses[key]

    def _boundaries(self, axis: int) -> list[Boundary]:
        return [boundary for boundary in self._absorbing if boundary.axis == axis]

    @cached_property
    def _absorbing(self) -> list[Boundary]:
        if len(self.names) == 1:
            # There a pole of the drift may absorb too.
            return BackwardEquation(self._problem).absorbing
        return self._problem.model.facts().absorbing()

    def _is_low(self, boundary: Boundary) -> bool:
        return boundary.place <= self._start(boundary.axis)

    @in_float64
    def atoms(self, axis: int | str = 0) -> dict[float, float]:
        """The mass that each boundary has absorbed, to within 10 `tol`, if it is more than that."""
        masses = {each.place: self._atom(each) for each in self._boundaries(self._axis(axis))}
        return {place: mass for place, mass in masses.items() if mass}

    def _inside(self, x: np.ndarray, axis: int) -> np.ndarray:
        inside = np.ones(x.shape, bool)
        for each in self._boundaries(axis):
            inside &= x > each.place if self._is_low(each) else x < each.place
        return inside

    @in_float64
    def plot(self, *, size: figures.Size | None = None) -> "Figure":
        """The density of each coordinate with its atoms, and in two dimensions the joint one."""
        rough = self._roughly()
        curves = []
        for i, name in enumerate(self.names):
            low, high = rough._roots(np.array([_ROUGH, 1 - _ROUGH]), i, _ROUGH / 10)
            edges = np.linspace(low, high, 2 * _BLOCKS[1] + 1)[1::2]
            density = None
            if high - low > _ROUGH * self._step(i):
                # Differences stay finite where a density does not, as at a boundary.
                density = -np.diff(rough._above(edges, i).entry.value) / np.diff(edges)
            curves.append(law_plot.Marginal(name, edges, density, self.atoms(i)))
        return law_plot.drawn(self._title(), curves, rough.joint_pdf, size)


@in_float64
def law(
    model: AbstractModel, maturity: float, *, tol: float | None = None, initial: Initial = None
) -> Law:
    """The law of X_T, in up to three dimensions: `expectation`, `cdf`, `pdf`, `quantile`, `atoms`.

    `tol` is the absolute error of a probability: by default 1e-6 in one dimension, 1e-5 in two and
    1e-4 in three. A `maturity` of `inf` gives the stationary law, in one and two dimensions.
    `initial` is a law to start from, as in `expectation`.
    """
    return Law(model, maturity, tol, law_of(initial, model))
