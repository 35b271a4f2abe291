"""The payoff on a mesh, with its derivatives by its parameters.

On each element it is replaced by its best polynomial in the mean square, integrated piece by piece
between its kinks. So a kink need not be an edge, and one law serves every strike. A kink that a
parameter moves adds the terms of Leibniz's rule, which are a point mass and a dipole.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import legendre

from cubature._graph.expression import Roughness
from cubature._methods.kolmogorov.elements import END, SIDES, ElementAxis, ElementMesh, unit_element
from cubature._methods.kolmogorov.method import Unserved
from cubature._methods.kolmogorov.tabulator import Tabulator, flattened
from cubature._payoffs.atom import AtPoints
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import OnCoordinate

# The two sides of a kink are read at this share of its size and its element's width from it, which
# is clear of its rounding and too close to change a smooth part.
_BESIDE = 1e-12

# A pole's power is read between the first two of these shares of an element's width from it. The
# third tells a pole from a second jump that lies between those.
_NEAR_POLE = np.array([1e-8, 1e-9, 1e-10])

# A power under this marks a pole. That of a bounded payoff is far closer to zero at such distances.
_FLAT = -0.01

# From a power of -1 down there is no mean. Just above that, the mean goes with 1 / (1 + power), so
# the rounding of the power would take its digits.
_STEEPEST = -0.99

# Each layer is four times nearer to a pole, and so many leave a place its last seven digits.
_MOST_LAYERS = 16


@cache
def _gauss(degree: int) -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(degree + 3)


def _kernel(degree: int, z: np.ndarray, order: int = 0) -> np.ndarray:
    """[..., node]: the projection of a point mass at z in the unit element, or its slope."""
    at_z = legendre.legvander(z, degree - order) @ legendre.legder(np.eye(degree + 1), order)
    at_nodes = legendre.legvander(unit_element(degree).nodes, degree)
    return at_z * (np.arange(degree + 1) + 0.5) @ at_nodes.T


def _gauss_points(
    axis: ElementAxis, element: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those between two places of the unit element, and what each adds to its element's nodes."""
    nodes, weights = _gauss(axis.degree)
    half = (high - low)[:, None] / 2
    z = low[:, None] + half * (1 + nodes)
    x = np.einsum("pqi,pi->pq", axis.basis(z), axis.x[element])
    return x, _kernel(axis.degree, z) * (half * weights)[..., None]


def _point_masses(axis: ElementAxis, x: np.ndarray, order: int) -> np.ndarray:
    """[place, element, node]: a unit mass at each place, or its derivative by the place."""
    found = np.zeros((len(x), *axis.x.shape))
    inside = np.flatnonzero((axis.edges[0] < x) & (x < axis.edges[-1]))
    if not len(inside):
        return found
    bends = axis.stretch @ unit_element(axis.degree).derivative.T
    # On an edge, each element has half.
    for element, z in axis.located(x[inside], "left"), axis.located(x[inside], "right"):
        basis = axis.basis(z)
        stretch = (basis * axis.stretch[element]).sum(axis=1)[:, None]
        mass = _kernel(axis.degree, z) / stretch
        if order == 1:
            bend = (basis * bends[element]).sum(axis=1)[:, None]
            mass = (_kernel(axis.degree, z, 1) / stretch - mass * bend / stretch) / stretch
        found[inside, element] += mass / 2
    return found


def _value(claim: Claim, x: Array) -> Array:
    return claim.value(x, x[:0]) + 0 * x[:1]


class ProjectedPayoff(ABC):
    """`atoms[side, coordinate]` has the places of the ends that keep their paths, or NaN."""

    def __init__(self, claim: Claim, atoms: np.ndarray) -> None:
        self.claim = claim
        self.atoms = atoms

    @property
    def known_kinks(self) -> list[np.ndarray] | None:
        """All its kinks along each axis, or None if they must be searched for."""
        return None

    @abstractmethod
    def along(self, i: int, states: np.ndarray) -> np.ndarray:
        """[output, point]: what is paid at these states, which lie on a line along one axis."""

    @abstractmethod
    def on(
        self, mesh: ElementMesh, kinks: Sequence[np.ndarray], tangents: Sequence[Claim]
    ) -> np.ndarray:
        """The payoff, or its derivative along one or two tangents: a local array for each output.

        `kinks` has its kinks along each axis.
        """


class _OfVanilla(ProjectedPayoff):
    """Each strike cuts one element, and nothing is compiled."""

    claim: OnCoordinate

    @cached_property
    def _strikes(self) -> np.ndarray:
        return np.ravel(self.claim.strike)

    @property
    def known_kinks(self) -> list[np.ndarray]:
        axes = range(self.atoms.shape[1])
        return [self._strikes if i == self.claim.axis else np.zeros(0) for i in axes]

    def along(self, i: int, states: np.ndarray) -> np.ndarray:
        gaps = states[self.claim.axis] - self._strikes[:, None]
        if self.claim.kind == "digital":
            return np.where(gaps > 0, 1.0, 0.0)
        return np.maximum(-gaps if self.claim.kind == "put" else gaps, 0.0)

    def _ramp(self, axis: ElementAxis, power: int, sign: int) -> np.ndarray:
        """[strike, element, node]: this power of sign (x - strike), where that is positive."""
        strikes = self._strikes
        middles = (axis.edges[:-1] + axis.edges[1:])[:, None] / 2
        is_paid = sign * (middles - strikes[:, None, None]) > 0
        found = np.where(is_paid, (sign * (axis.x - strikes[:, None, None])) ** power, 0.0)

        is_inside = (axis.edges[0] < strikes) & (strikes < axis.edges[-1])
        cutting = np.flatnonzero(is_inside & ~np.isin(strikes, axis.edges))
        if len(cutting):
            element, z = axis.located(strikes[cutting])
            low = z if sign > 0 else np.full_like(z, -1)
            high = np.ones_like(z) if sign > 0 else z
            x, weights = _gauss_points(axis, element, low, high)
            paid = (sign * (x - strikes[cutting, None])) ** power
            found[cutting, element] = np.einsum("pq,pqi->pi", paid, weights)

        lowest = self.atoms[0, self.claim.axis]
        if axis.edges[0] == lowest and sign > 0:
            # An atom on the strike is not above it.
            found[strikes == lowest, 0, 0] = 0
        return found

    def on(
        self, mesh: ElementMesh, kinks: Sequence[np.ndarray], tangents: Sequence[Claim]
    ) -> np.ndarray:
        axis = mesh.axes[self.claim.axis]
        is_digital = self.claim.kind == "digital"
        sign = -1 if self.claim.kind == "put" else 1
        # Each derivative lowers the power by one: from a ramp to a step, a mass, and a dipole.
        power = (0 if is_digital else 1) - len(tangents)
        if power >= 0:
            found = self._ramp(axis, power, sign) * (-sign) ** len(tangents)
        else:
            found = _point_masses(axis, self._strikes, -1 - power) * (-1 if is_digital else 1)
        speed = np.prod([np.ravel(each.parameters["strike"]) for each in tangents], axis=0)
        return mesh.along(self.claim.axis, found * np.reshape(speed, (-1, 1, 1)))


class _OfPoints(ProjectedPayoff):
    """A unit mass at each point, whose price is the density there."""

    claim: AtPoints

    @property
    def known_kinks(self) -> list[np.ndarray]:
        return [np.zeros(0)] * self.atoms.shape[1]

    def along(self, i: int, states: np.ndarray) -> np.ndarray:
        """No sample would show a point mass, so its integral stands in for it."""
        return np.where(states[i] > self.claim.points[:, i, None], 1.0, 0.0)

    def on(
        self, mesh: ElementMesh, kinks: Sequence[np.ndarray], tangents: Sequence[Claim]
    ) -> np.ndarray:
        masses = (
            mesh.along(i, _point_masses(axis, self.claim.points[:, i], 0))
            for i, axis in enumerate(mesh.axes)
        )
        return reduce(np.multiply, masses)


def _leibniz(claim: Claim, points: Array) -> Array:
    """What moving a kink adds, to second order: a mass for each output, and then a dipole.

    The inputs are a state on the kink, and a small step across it. Its value is zero, and its
    derivatives by the claim's numbers are what is wanted.
    """
    x, across = jnp.split(points, 2)
    unit = jnp.sign(across)

    def gaps_and_slopes(moved: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: claim.gaps(0, x, x[:0]), (x + moved * unit,), (unit,))

    gaps, slopes = jax.lax.stop_gradient(gaps_and_slopes(jnp.zeros(())))
    nearest = jnp.where(slopes == 0, jnp.inf, jnp.abs(gaps / slopes)).argmin(axis=0)[None]
    moved = jnp.zeros((1, x.shape[1]))
    # Each of Newton's steps makes one more derivative of the kink's place right.
    for _ in range(2):
        gap, slope = (jnp.take_along_axis(each, nearest, 0) for each in gaps_and_slopes(moved))
        moved -= (gap - jax.lax.stop_gradient(gap)) / jnp.where(slope == 0, 1.0, slope)
    middle = x + moved / 2 * unit
    mass = moved * (_value(claim, middle - across) - _value(claim, middle + across))
    return jnp.concatenate([mass, mass * moved / 2])


class _PayoffPole(NamedTuple):
    """On one side of a kink, the payoff grows like this power of the distance."""

    place: float
    # This is the width of its element, and is negative for the side below the kink.
    width: float
    power: float


class _Projection(NamedTuple):
    """A quadrature along one axis, in pieces that each lie in one element and hold no kink."""

    # These are [piece, point], and what each of those adds to its element's nodes.
    x: np.ndarray
    weights: np.ndarray
    first_pieces: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From [..., point] to [..., element, node]."""
        by_piece = values.reshape(*values.shape[:-1], *self.x.shape)
        pieces = np.einsum("...pq,pqi->...pi", by_piece, self.weights)
        return np.add.reduceat(pieces, self.first_pieces, axis=-2)


def _grid(places: Sequence[np.ndarray]) -> np.ndarray:
    return np.array(np.meshgrid(*places, indexing="ij"))


class _OfFunction(ProjectedPayoff):
    @cached_property
    def _values(self) -> Tabulator:
        return Tabulator(_value, self.claim)

    def along(self, i: int, states: np.ndarray) -> np.ndarray:
        return self._values(states)

    def _poles(self, mesh: ElementMesh, i: int, kinks: np.ndarray) -> list[_PayoffPole]:
        if not len(kinks):
            return []
        edges = mesh.axes[i].edges
        widths = np.diff(edges)[np.searchsorted(edges, kinks) - 1]
        places = np.tile(kinks, 2)
        widths = np.append(-widths, widths)
        x = places + np.outer(_NEAR_POLE, widths)
        other = np.full(x.shape, np.median(mesh.axes[i - 1].x))
        states = np.array([x if k == i else other for k in range(mesh.dim)])
        sizes = np.abs(self._values(states)).max(axis=0)
        powers, nearer_powers = (
            np.diff(np.log(sizes), axis=0) / np.diff(np.log(_NEAR_POLE))[:, None]
        )
        found = []
        for place, width, power, nearer in zip(places, widths, powers, nearer_powers, strict=True):
            if power < _STEEPEST and nearer < _FLAT:
                raise ValueError(
                    f"the payoff grows like the power {power:.3g} of the distance from "
                    f"{round(place, 12) + 0.0:.6g}, so it has no mean, or none that can be "
                    "resolved. Cap it there, with min."
                )
            if _STEEPEST <= power < _FLAT:
                found.append(_PayoffPole(place, width, power))
        return found

    def _projection(self, mesh: ElementMesh, i: int, kinks: np.ndarray) -> _Projection:
        axis = mesh.axes[i]
        edges = axis.edges
        kinks = kinks[(edges[0] < kinks) & (kinks < edges[-1])]
        # A kink that is an edge but for rounding would leave a piece with all its points on it.
        nearest = edges[np.abs(edges[:, None] - kinks).argmin(axis=0)]
        kinks = np.where(np.abs(kinks - nearest) <= _BESIDE * np.abs(kinks), nearest, kinks)

        # A lower degree has fewer layers toward a pole, so that the check sees what they leave.
        poles = self._poles(mesh, i, kinks)
        shares = 0.25 ** np.arange(min(6 + axis.degree, _MOST_LAYERS))
        layers = [pole.place + pole.width * shares for pole in poles]
        cuts = np.unique(np.concatenate([edges, kinks, *layers]))
        cuts = cuts[(edges[0] <= cuts) & (cuts <= edges[-1])]
        element, low = axis.located(cuts[:-1])
        _, high = axis.located(cuts[1:], "left")
        x, weights = _gauss_points(axis, element, low, high)

        # The piece beside a pole is made exact for its power, at its points as they were rounded.
        _, plain_weights = _gauss(axis.degree)
        for place, width, power in poles:
            length = width * shares[-1]
            last_cut = np.searchsorted(cuts, place + length)
            piece = last_cut - 1 if width > 0 else last_cut
            distances = (x[piece] - place) / (cuts[last_cut] - place)
            weights[piece] *= 2 / (1 + power) / (plain_weights @ distances**power)

        # An end that keeps its paths has an atom, which is paid the value right there. Each piece
        # gets one more point for that, which has no weight anywhere else.
        x = np.pad(x, ((0, 0), (0, 1)), "edge")
        weights = np.pad(weights, ((0, 0), (0, 1), (0, 0)))
        for side in SIDES:
            end = END[side]
            if edges[end] == self.atoms[side, i]:
                weights[element == element[end], :, end] = 0
                x[end, -1] = edges[end]
                weights[end, -1, end] = 1
        return _Projection(x, weights, np.searchsorted(element, np.arange(len(axis.x))))

    def _moved_kinks(
        self,
        mesh: ElementMesh,
        projections: Sequence[_Projection],
        i: int,
        kinks: np.ndarray,
        directions: list[np.ndarray],
    ) -> list[np.ndarray]:
        """The masses and the dipoles on the kinks of one axis, as local arrays."""
        places = [each.x.ravel() for each in projections]
        places[i] = kinks
        x = _grid(places)
        across = np.zeros(x.shape)
        across[i] = _BESIDE * (np.abs(x[i]) + np.ptp(mesh.axes[i].edges[:2]))
        terms = Tabulator(_leibniz, self.claim).derivative(np.concatenate([x, across]), directions)
        # They become [output, kink, element, node], with the elements of the other axis.
        terms = np.moveaxis(terms, 1 + i, 1)
        terms = projections[1 - i](terms) if mesh.dim > 1 else terms[..., None, None]
        found = []
        for order, sizes in enumerate(np.split(terms, 2)):
            local = np.einsum("kei,okfj->oeifj", _point_masses(mesh.axes[i], kinks, order), sizes)
            found.append(local if i == 0 else local.transpose(0, 3, 4, 1, 2))
        return found

    def on(
        self, mesh: ElementMesh, kinks: Sequence[np.ndarray], tangents: Sequence[Claim]
    ) -> np.ndarray:
        kinked_axes = [i for i in range(mesh.dim) if len(kinks[i])]
        jumps = self.claim.kinks.roughness == Roughness.JUMP
        if jumps and len(tangents) > 1 and len(kinked_axes) > 1:
            raise Unserved(
                "a second derivative by the payoff's parameters may move a corner of its jumps"
            )
        projections = [self._projection(mesh, i, kinks[i]) for i in range(mesh.dim)]
        directions = [flattened(tangent) for tangent in tangents]
        values = self._values.derivative(
            _grid([each.x.ravel() for each in projections]), directions
        )
        if mesh.dim == 1:
            found = mesh.along(0, projections[0](values))
        else:
            along_second = np.moveaxis(projections[1](values), 1, -1)
            found = np.moveaxis(projections[0](along_second), (1, 2), (3, 4))
        if directions:
            for i in kinked_axes:
                found = sum(self._moved_kinks(mesh, projections, i, kinks[i], directions), found)
        return found


def projected_payoff(claim: Claim, atoms: np.ndarray) -> ProjectedPayoff:
    if isinstance(claim, AtPoints):
        return _OfPoints(claim, atoms)
    if isinstance(claim, OnCoordinate):
        return _OfVanilla(claim, atoms)
    return _OfFunction(claim, atoms)
