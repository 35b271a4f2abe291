"""The payoff on a mesh, with its derivatives by its parameters.

On each element it is replaced by its best polynomial in the mean square, integrated piece by piece
between its kinks. So a kink need not be an edge, and one law serves every strike. A kink that a
parameter moves adds the terms of Leibniz's rule, which are a point mass and a dipole.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import legendre

from cubature._graph import search
from cubature._graph.expression import Roughness
from cubature._methods.kolmogorov import scans
from cubature._methods.kolmogorov.elements import Axis, Mesh, reference
from cubature._methods.kolmogorov.method import Unserved
from cubature._methods.kolmogorov.programs import Program, flattened
from cubature._methods.kolmogorov.region import Line
from cubature._payoffs.atom import AtPoints
from cubature._payoffs.claim import Claim
from cubature._payoffs.vanilla import OnCoordinate
from cubature._problem import landscape

_MOST_KINKS = 400  # along an axis
_BESIDE = 1e-12  # of a kink's size and its element's width: where its two sides are read
_NEARER = np.array([1e-8, 1e-9])  # of an element's width: where a pole's power is read
_FLAT = -0.01  # the power of a payoff that is bounded there is far closer to zero
_MOST_LAYERS = 16  # each four times nearer to a pole, which leaves a place its last seven digits


@cache
def _gauss(degree: int) -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(degree + 3)


def _kernel(degree: int, z: np.ndarray, order: int = 0) -> np.ndarray:
    """[..., node]: the projection of a point mass at z in the reference element, or its slope."""
    basis = legendre.legvander(z, degree - order) @ legendre.legder(np.eye(degree + 1), order)
    return (
        basis
        * (np.arange(degree + 1) + 0.5)
        @ legendre.legvander(reference(degree).nodes, degree).T
    )


def _piece(
    axis: Axis, element: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points between two places of elements, and what each adds to the element's nodes."""
    nodes, weights = _gauss(axis.degree)
    half = (high - low)[:, None] / 2
    z = low[:, None] + half * (1 + nodes)
    x = np.einsum("pqi,pi->pq", axis.basis(z), axis.x[element])
    return x, _kernel(axis.degree, z) * (half * weights)[..., None]


def _masses(axis: Axis, x: np.ndarray, order: int) -> np.ndarray:
    """[place, element, node]: a unit mass at each place, or its derivative by the place."""
    found = np.zeros((len(x), *axis.x.shape))
    unit = reference(axis.degree)
    inside = np.flatnonzero((axis.edges[0] < x) & (x < axis.edges[-1]))
    for side in ("left", "right") if len(inside) else ():  # on an edge, each element has half
        element, z = axis.located(x[inside], side)
        stretch, bend = (
            (axis.basis(z) * a[element]).sum(axis=1)[:, None]
            for a in (axis.stretch, axis.stretch @ unit.derivative.T)
        )
        mass = _kernel(axis.degree, z) / stretch
        found[inside, element] += (
            (_kernel(axis.degree, z, 1) / stretch - mass * bend / stretch) / stretch
            if order
            else mass
        ) / 2
    return found


class Terminal(ABC):
    """Results are local arrays, after an axis for the payoff's outputs."""

    def __init__(self, claim: Claim, size: int) -> None:
        self.claim = claim
        self.kinks = [np.zeros(0)] * size

    def scan(self, lines: Sequence[Line]) -> list[np.ndarray]:
        """Look for kinks on these axes. Returns the edges that its thin peaks need."""
        return [np.zeros(0) for _ in lines]

    def at(self, states: np.ndarray) -> np.ndarray:
        """[output, point]: the payoff itself."""
        return Program(_value, self.claim)(states)

    @abstractmethod
    def on(self, mesh: Mesh, *directions: Claim) -> np.ndarray:
        """The payoff, or its derivative in one or two directions."""


class _Vanilla(Terminal):
    """Each strike cuts one element, and nothing is compiled."""

    claim: OnCoordinate

    def __init__(self, claim: OnCoordinate, size: int, holding: np.ndarray) -> None:
        super().__init__(claim, size)
        self.lowest = holding[0, claim.axis]
        self.kinks[claim.axis] = self.strikes = np.ravel(claim.strike)

    def at(self, states: np.ndarray) -> np.ndarray:
        gaps = states[self.claim.axis] - self.strikes[:, None]
        if self.claim.kind == "digital":
            return 1.0 * (gaps > 0)
        return np.maximum(-gaps if self.claim.kind == "put" else gaps, 0.0)

    def _paid(self, axis: Axis, power: int, sign: int) -> np.ndarray:
        strikes = self.strikes[:, None, None]
        beyond = sign * ((axis.edges[:-1] + axis.edges[1:])[:, None] / 2 - strikes) > 0
        found = beyond * (sign * (axis.x - strikes)) ** power
        cut = (axis.edges[0] < self.strikes) & (self.strikes < axis.edges[-1])
        if len(cut := np.flatnonzero(cut & ~np.isin(self.strikes, axis.edges))):
            element, z = axis.located(self.strikes[cut])
            x, weights = _piece(axis, element, *((z, 1 + 0 * z) if sign > 0 else (0 * z - 1, z)))
            paid = (sign * (x - self.strikes[cut, None])) ** power
            found[cut, element] = np.einsum("pq,pqi->pi", paid, weights)
        if axis.edges[0] == self.lowest and sign > 0:
            # An atom on the strike is not above it.
            found[self.strikes == self.lowest, 0, 0] = 0
        return found

    def on(self, mesh: Mesh, *directions: Claim) -> np.ndarray:
        kind = self.claim.kind
        axis = mesh.axes[self.claim.axis]
        sign = -1 if kind == "put" else 1
        power = (kind != "digital") - len(directions)
        if power >= 0:
            found = self._paid(axis, power, sign) * (-sign) ** len(directions)
        else:
            found = _masses(axis, self.strikes, -1 - power) * (-1 if kind == "digital" else 1)
        speed = np.prod([np.ravel(each.parameters["strike"]) for each in directions], axis=0)
        return mesh.along(self.claim.axis, found * np.reshape(speed, (-1, 1, 1)))


class _Points(Terminal):
    claim: AtPoints

    def on(self, mesh: Mesh, *directions: Claim) -> np.ndarray:
        masses = (
            _masses(axis, x, 0) for axis, x in zip(mesh.axes, self.claim.points.T, strict=True)
        )
        return reduce(np.multiply, (mesh.along(i, each) for i, each in enumerate(masses)))


def _value(claim: Claim, x: Array) -> Array:
    return claim.value(x, x[:0]) + 0 * x[:1]


def _leibniz(claim: Claim, points: Array) -> Array:
    """What moving a kink adds, to second order: a mass, and a dipole.

    The inputs are a state on the kink, and a small step across it.
    """
    x, across = jnp.split(points, 2)
    unit = jnp.sign(across)

    def gaps(moved: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: claim.gaps(0, x, x[:0]), (x + moved * unit,), (unit,))

    gap, slope = jax.lax.stop_gradient(gaps(jnp.zeros(())))
    own = jnp.where(slope == 0, jnp.inf, jnp.abs(gap / slope)).argmin(axis=0)[None]
    moved = jnp.zeros((1, x.shape[1]))
    for _ in range(2):  # Newton's steps, each good for one more derivative
        gap, slope = (jnp.take_along_axis(a, own, 0) for a in gaps(moved))
        moved -= (gap - jax.lax.stop_gradient(gap)) / jnp.where(slope == 0, 1.0, slope)
    middle = x + moved / 2 * unit
    mass = moved * (_value(claim, middle - across) - _value(claim, middle + across))
    return jnp.concatenate([mass, mass * moved / 2])


class _Any(Terminal):
    def __init__(self, claim: Claim, size: int, holding: np.ndarray) -> None:
        super().__init__(claim, size)
        self.value = Program(_value, claim)
        self.holding = holding

    def scan(self, lines: Sequence[Line]) -> list[np.ndarray]:
        centre = np.array([line.centre for line in lines])
        if self.claim.kinks.roughness < Roughness.SMOOTH:
            sides = landscape.sides(self.claim, len(lines))
            marks = sides.graph.outputs
            try:
                self.kinks = [
                    scans.flips(sides, marks, centre, i, line, _MOST_KINKS)
                    for i, line in enumerate(lines)
                ]
            except search.TooManyFlips:
                raise Unserved(f"the payoff has over {_MOST_KINKS} kinks") from None
        return scans.around_peaks(landscape.payoff(self.claim, len(lines)), lines)

    def _poles(self, mesh: Mesh, i: int, kinks: np.ndarray) -> list[tuple[float, float, float]]:
        """Where the payoff has no bound beside a kink: the kink, a signed width, and the power."""
        edges = mesh.axes[i].edges
        across = mesh.axes[i - 1].x.ravel()
        widths = np.diff(edges)[np.searchsorted(edges, kinks) - 1]
        places = np.tile(kinks, 2)
        widths = np.append(-widths, widths)
        x = places + np.outer(_NEARER, widths)
        states = [x if k == i else 0 * x + np.median(across) for k in range(len(mesh.axes))]
        far, near = np.abs(self.value(np.array(states))).max(axis=0)
        powers = np.log(near / far) / np.log(_NEARER[1] / _NEARER[0])
        return [each for each in zip(places, widths, powers, strict=True) if -1 < each[2] < _FLAT]

    def _rule(self, i: int, mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[piece, point], what those add to nodes, and each element's first piece."""
        axis = mesh.axes[i]
        kinks = self.kinks[i][(axis.edges[0] < self.kinks[i]) & (self.kinks[i] < axis.edges[-1])]
        # A kink that is an edge but for rounding would leave a piece with all its points on it.
        nearest = axis.edges[np.abs(axis.edges[:, None] - kinks).argmin(axis=0)]
        kinks = np.where(np.abs(kinks - nearest) <= _BESIDE * np.abs(kinks), nearest, kinks)
        poles = self._poles(mesh, i, kinks) if len(kinks) else []
        # A lower degree has fewer layers toward a pole, so that the check sees what they leave.
        shares = 0.25 ** np.arange(min(6 + axis.degree, _MOST_LAYERS))
        layers = [place + width * shares for place, width, _ in poles]
        cuts = np.unique(np.concatenate([axis.edges, kinks, *layers]))
        cuts = cuts[(axis.edges[0] <= cuts) & (cuts <= axis.edges[-1])]
        element, low = axis.located(cuts[:-1])
        _, high = axis.located(cuts[1:], "left")
        x, weights = _piece(axis, element, low, high)
        for place, width, power in poles:
            # The piece beside the pole is made exact for that power.
            nodes, plain = _gauss(axis.degree)
            piece = np.searchsorted(cuts, place + width * shares[-1]) - int(width > 0)
            weights[piece] *= 2 / (1 + power) / (plain @ ((1 + nodes) / 2) ** power)
        # An end that holds paths has an atom, which is paid the value right there.
        x = np.pad(x, ((0, 0), (0, 1)), "edge")
        weights = np.pad(weights, ((0, 0), (0, 1), (0, 0)))
        for k in (k for k in (0, -1) if axis.edges[k] == self.holding[k, i]):
            weights[element == element[k], :, k] = 0
            x[k, -1] = axis.edges[k]
            weights[k, -1, k] = 1
        return x, weights, np.searchsorted(element, np.arange(len(axis.x)))

    def on(self, mesh: Mesh, *directions: Claim) -> np.ndarray:
        rules = [self._rule(i, mesh) for i in range(len(mesh.axes))]
        vectors = [*map(flattened, directions)]

        def jet(program: Program, points: np.ndarray) -> np.ndarray:
            return (
                program.jets(points, vectors[0], vectors[-1])[len(vectors) - 1]
                if vectors
                else program(points)
            )

        def projected(values: np.ndarray, i: int) -> np.ndarray:
            """From the last axis, of points, to [element, node]."""
            x, weights, firsts = rules[i]
            pieces = np.einsum(
                "...pq,pqi->...pi", values.reshape(*values.shape[:-1], *x.shape), weights
            )
            return np.add.reduceat(pieces, firsts, axis=-2)

        def grid(*lines: np.ndarray) -> np.ndarray:
            return np.array(np.meshgrid(*lines, indexing="ij"))

        places = [rule[0].ravel() for rule in rules]
        two = len(rules) > 1
        found = jet(self.value, grid(*places))
        found = (
            np.moveaxis(projected(np.moveaxis(projected(found, 1), 1, -1), 0), (1, 2), (3, 4))
            if two
            else mesh.along(0, projected(found, 0))
        )
        for i, kinks in enumerate(self.kinks if vectors else ()):
            if len(kinks):
                x = grid(*(kinks if k == i else a for k, a in enumerate(places)))
                across = np.zeros(x.shape)
                across[i] = _BESIDE * (np.abs(x[i]) + np.ptp(mesh.axes[i].edges[:2]))
                terms = np.moveaxis(
                    jet(Program(_leibniz, self.claim), np.concatenate([x, across])), 1 + i, 1
                )
                terms = projected(terms, 1 - i) if two else terms[..., None, None]
                for order, part in enumerate(np.split(terms, 2)):
                    both = np.einsum("kei,okfj->oeifj", _masses(mesh.axes[i], kinks, order), part)
                    found = found + (both if i == 0 else both.transpose(0, 3, 4, 1, 2))
        if (
            len(vectors) > 1
            and sum(map(bool, map(len, self.kinks))) > 1
            and self.claim.kinks.roughness == Roughness.JUMP
        ):
            raise Unserved(
                "a second derivative by the payoff's parameters may move a corner of its jumps"
            )
        return found


def terminal(claim: Claim, size: int, holding: np.ndarray) -> Terminal:
    """`holding` has the places of the ends that keep their paths, and NaN for the others."""
    if isinstance(claim, AtPoints):
        return _Points(claim, size)
    if isinstance(claim, OnCoordinate):
        return _Vanilla(claim, size, holding)
    return _Any(claim, size, holding)
