"""The generator on one mesh, through time: its tables, its factorisations and its steps."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from cubature._methods.integration import NotFinite
from cubature._methods.kolmogorov import exponential
from cubature._methods.kolmogorov.coefficients import ORDERS, PER_JUMP, PER_WALL, SOURCE, TIMES
from cubature._methods.kolmogorov.elements import END, INWARD, ElementMesh, unit_element
from cubature._methods.kolmogorov.equation import BackwardEquation
from cubature._methods.kolmogorov.partition import Partition
from cubature._methods.kolmogorov.resolvent import Resolvent, Skeleton

# A node on an edge is read inside its element by this share of its size and the element's width.
# That is clear of rounding, so each side of a jump gets its own coefficients.
_INSIDE = 1e-13

# A drift counts as strong where an element is wider than so many of its layers a / b.
_TURNING = 2.0

# Magnus's step reads the generator at these shares of its length. Each of its halves gives the
# nearer of them the first weight, and the other the second.
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
_MAGNUS = 0.5 + np.array([1, -1]) / 3**0.5

# Factorisations are kept for the adjoint until they hold so many numbers, which take 320 MB.
_KEPT = 4e7

# In one dimension rounding kills no paths. A solve loses only what an element's inverse does, which
# is about this many last digits.
_INVERSE = 10.0

# Times that differ by less than this share of the maturity are the same but for rounding.
_SAME_TIME = 1e-12


class TimePoint(NamedTuple):
    """A time, and its piece, which tells the two sides of a break apart."""

    t: float
    piece: int


# This is a generator, as a weighted sum of those at some times.
Mixture: TypeAlias = tuple[tuple[TimePoint, float], ...]


class TimeStep(NamedTuple):
    mixture: Mixture
    length: float
    # For the number of each maturity that lies in it, this says how far through it that is.
    reads: dict[int, float]


class Pairs(NamedTuple):
    """A change dL of this step's generator moves a goal by the sum of laws[k] . dL values[k]."""

    step: TimeStep
    laws: np.ndarray
    values: np.ndarray


class NodeTable(NamedTuple):
    """The coefficients at a mesh's nodes. Those that the ends leave out are zero."""

    entries: np.ndarray
    is_kept: np.ndarray


class Operator:
    """It keeps what it has tabulated and factorised, which changes no result."""

    def __init__(
        self, equation: BackwardEquation, partitions: Sequence[Partition], degree: int
    ) -> None:
        self.equation = equation
        self.partitions = partitions
        self.mesh = ElementMesh([partition.axis(degree) for partition in partitions])
        # On these sides the mesh reaches a wall.
        self.walled = [side for side in equation.walls if not partitions[0].is_far(side)]
        self._tables: dict[TimePoint, NodeTable] = {}
        self._resolvents: dict[tuple[Mixture, float], Resolvent] = {}

    # Tables

    def carried_shares(self, side: int) -> np.ndarray:
        """[derivative, element, node]: the share of a wall's movement that each node makes."""
        x = self.mesh.first.x
        if side not in self.walled:
            return np.zeros((PER_WALL, *x.shape))
        wall = self.equation.limits[side, 0]
        length = self.equation.carried_to(self.partitions[0], side) - wall
        left = np.maximum(1 - (x - wall) / length, 0)
        return np.array([left**3, -3 * left**2 / length, 6 * left / length**2])

    def inputs(self, when: TimePoint) -> np.ndarray:
        """Those of `coefficients.table` for the mesh's nodes, as local arrays."""
        mesh = self.mesh
        equation = self.equation
        places = []
        x = np.empty((mesh.dim, *mesh.index.shape))
        for i, axis in enumerate(mesh.axes):
            inside = axis.x.copy()
            widths = np.diff(axis.edges)[:, None]
            inside[:, END] += _INSIDE * (np.abs(inside[:, END]) + widths) * INWARD
            places.append(inside)
            x[i] = mesh.along(i, inside)
        found = equation.inputs(when.t, x, when.piece)

        for side, number in equation.walls.items():
            first = TIMES + mesh.dim + PER_WALL * number
            found[first : first + PER_WALL] = mesh.along(0, self.carried_shares(side))
        if equation.noise_jumps:
            for i, inside in enumerate(places):
                across = inside.copy()
                across[1:, 0] = inside[:-1, -1]
                across[:-1, -1] = inside[1:, 0]
                first = PER_JUMP * (i - mesh.dim)
                found[first] = mesh.along(i, across)
                found[first + 1] = mesh.along(i, 1 - mesh.axes[i].shares)
        return found

    def _is_kept(self, table: np.ndarray) -> np.ndarray:
        """Which entries count. On a wall nothing moves.

        At a far end that stops, and where the noise dies out, that coordinate has no noise, and no
        drift outwards. Stopping the other coordinate there too would cost digits. Any other end
        reflects. If it is far it must make no layer, so it has no drift outwards, and no noise
        where the drift is strong enough to turn paths back by itself.
        """
        ends = self.equation.ends
        dim = self.mesh.dim
        orders = np.array(ORDERS[dim])
        is_kept = np.ones(table.shape, bool)
        for i, side in np.ndindex(dim, 2):
            partition = self.partitions[i]
            face = (slice(None),) * (1 + 2 * i) + (END[side], END[side])
            inward = INWARD[side] * table[face][i]
            half_variance = table[face][dim + i]
            is_on_bound = partition.end(side) == ends.bounds[side, i]
            holds = is_on_bound and ends.holding[side, i]
            if is_on_bound:
                is_noisy = not (holds or ends.quiet[side, i])
            elif side in partition.reflecting:
                is_noisy = inward * np.diff(partition.edges)[END[side]] < _TURNING * half_variance
            else:
                is_noisy = False
            reflects = is_on_bound & is_noisy & (half_variance > 0)

            noise_rows = (orders[:, i] > 0) & (orders.sum(axis=1) == 2)
            is_kept[face][:SOURCE][noise_rows] &= is_noisy
            is_kept[face][i] &= (reflects | (inward >= 0)) & (not holds)
            if i == 0 and side in self.walled:
                is_kept[face] = False
        return is_kept

    def at(self, when: TimePoint) -> NodeTable:
        if when not in self._tables:
            entries = self.equation.table(self.inputs(when))
            is_kept = self._is_kept(entries)
            entries = np.where(is_kept, entries, 0.0)
            if not np.isfinite(entries).all():
                trouble = self.equation.problem.model.facts().trouble(self.equation.maturity)
                raise NotFinite(
                    "a coefficient or a cost is NaN or infinite at some state near the paths. "
                    + (trouble or "Make it finite there, or give a domain.")
                )
            self._tables[when] = NodeTable(entries, is_kept)
        return self._tables[when]

    def table(self, mixture: Mixture) -> np.ndarray:
        return np.asarray(sum(weight * self.at(when).entries for when, weight in mixture))

    def masses(self, t: float) -> np.ndarray | float:
        """A factor on the elements' shares in their nodes: a density jumps with the noise."""
        if not self.equation.noise_jumps:
            return 1.0
        dim = self.mesh.dim
        inputs = self.inputs(self.before(t))
        joined = self.equation.table(inputs)[dim]
        alone = self.equation.at(t, inputs[TIMES : TIMES + dim])[dim]
        return np.where(alone > 0, joined / alone, 1.0)

    def rates(self, mixture: Mixture) -> np.ndarray:
        """About the generator's diagonal, as a global array. Its last digit acts like killing."""
        mesh = self.mesh
        half_variances = self.table(mixture)[mesh.dim : 2 * mesh.dim]
        spacings = [mesh.along(i, axis.weights) for i, axis in enumerate(mesh.axes)]
        by_axis = [np.abs(a / h**2) for a, h in zip(half_variances, spacings, strict=True)]
        return mesh.joined(np.sum(by_axis, axis=0))

    # Factorisations

    @cached_property
    def skeleton(self) -> Skeleton:
        return Skeleton(self.mesh)

    def resolvent(self, mixture: Mixture, shift: float) -> Resolvent:
        # Steps that are equal but for rounding share one.
        key = mixture, float(f"{shift:.13g}")
        if key not in self._resolvents:
            elements, nodes = self.mesh.by_element.shape
            if len(self._resolvents) * elements * nodes**2 > _KEPT:
                self._resolvents.popitem()
            self._resolvents[key] = Resolvent(self.skeleton, self.table(mixture), shift)
        return self._resolvents[key]

    # Steps

    def _middle(self, piece: int) -> TimePoint:
        return TimePoint(self.equation.times[piece : piece + 2].mean(), piece)

    def standing_for(self, when: TimePoint) -> TimePoint:
        """One time serves the whole of a steady piece."""
        return self._middle(when.piece) if self.equation.is_steady else when

    def before(self, t: float) -> TimePoint:
        """Just before a time, which may be a break."""
        piece = max(int(np.searchsorted(self.equation.times, t * (1 - _SAME_TIME))) - 1, 0)
        return self.standing_for(TimePoint(t, piece))

    def _magnus(self, piece: int, first: float, last: float) -> list[Mixture]:
        """The two halves of the commutator-free step of order 4."""
        early, late = (TimePoint(first + share * (last - first), piece) for share in _GAUSS)
        near, far = _MAGNUS
        halves: list[Mixture] = [((early, near), (late, far)), ((early, far), (late, near))]
        dim = self.mesh.dim
        # One weight is negative, so a noise that leaps up would get a negative variance.
        if any((self.table(half)[dim : 2 * dim] < 0).any() for half in halves):
            return [((early, 1.0),), ((late, 1.0),)]
        return halves

    def steps_between(
        self, piece: int, first: float, last: float, maturities: np.ndarray
    ) -> list[TimeStep]:
        """One step if the equation is steady, and else the halves of Magnus's."""
        near = _SAME_TIME * maturities[-1]
        length = last - first
        inside = np.flatnonzero((maturities > first + near) & (maturities <= last + near))
        reads = {int(m): min(round((maturities[m] - first) / length, 12), 1.0) for m in inside}
        if self.equation.is_steady:
            return [TimeStep(((self._middle(piece), 1.0),), length, reads)]
        early, late = self._magnus(piece, first, last)
        return [TimeStep(early, length / 2, {}), TimeStep(late, length / 2, reads)]

    def steps(self, maturities: np.ndarray, parts: int, fine_parts: int) -> list[TimeStep]:
        """A steady stretch is cut into `parts`. Any other gets `fine_parts` per half maturity.

        A stretch ends at a maturity or a break. A steady one may pass over earlier maturities.
        """
        found = []
        is_steady = self.equation.is_steady
        near = _SAME_TIME * maturities[-1]
        for piece, (t, end) in enumerate(pairwise(self.equation.times)):
            while t < end - near:
                inside = maturities[(maturities > t + near) & (maturities < end - near)]
                stops = np.append(inside, end)
                if is_steady:
                    stop = stops[stops <= max((1 + exponential.GROWTH) * t, stops[0])][-1]
                    count = parts
                else:
                    stop = stops[0]
                    count = fine_parts * int(np.ceil(2 * (stop - t) / self.equation.times[-1]))
                for first, last in pairwise(np.linspace(t, stop, count + 1)):
                    found += self.steps_between(piece, first, last, maturities)
                t = stop
        return found

    # Errors

    def rounding(self, pairs: Sequence[Pairs], stages: int) -> float:
        """What rounding in the solves may add to the goal of these pairs, to first order."""
        found = np.zeros(self.mesh.size)
        for step, laws, values in pairs:
            rates = (
                self.rates(step.mixture) if self.mesh.dim > 1 else _INVERSE * stages / step.length
            )
            found += np.finfo(float).eps * rates * np.einsum("ki,ki->i", laws, values)[:-1]
        return float(np.abs(found).sum())

    def errors_by_element(self, pairs: Sequence[Pairs]) -> list[np.ndarray]:
        """For each axis, what each element's two highest modes add to the goal of these pairs.

        Galerkin's error is the generator's form on what the values and the law each leave
        unresolved. So this is about the error of a degree that is lower by two.
        """
        return [self._errors_along(i, pairs) for i in range(self.mesh.dim)]

    def _errors_along(self, i: int, pairs: Sequence[Pairs]) -> np.ndarray:
        mesh = self.mesh
        axis = mesh.axes[i]
        unit = unit_element(axis.degree)
        # A slope has one mode fewer than a value. These read its two highest, and have these norms.
        top = unit.modes[-3:-1]
        norms = 1 / (np.arange(axis.degree - 2, axis.degree) + 0.5)
        top_of_slope = top @ unit.derivative
        top_of_flux = (top / axis.stretch[:, None]) @ unit.derivative
        weights = axis.summed(axis.weights)[axis.index]

        def on_lines(values: np.ndarray) -> np.ndarray:
            """From [..., global node] to [..., node of the other axis, element, node]."""
            grid = values[..., : mesh.size].reshape(*values.shape[:-1], *mesh.shape)
            return (grid.swapaxes(-1, -2) if i == 0 else grid).take(axis.index, axis=-1)

        of_noise = 0.0
        of_drift = 0.0
        for step, laws, values in pairs:
            rows = mesh.joined(self.table(step.mixture)[[i, mesh.dim + i]])
            drift, half_variance = on_lines(rows) / weights
            slopes = on_lines(values) @ top_of_slope.T
            # The stages are summed first, which leaves few numbers for the rest.
            both = np.einsum("kaem,kaei->aemi", slopes, on_lines(laws), optimize=True)
            of_noise += (both * half_variance[:, :, None] * top_of_flux).sum(axis=-1)
            of_drift += (both * drift[:, :, None] * top).sum(axis=-1)
        return (np.abs([of_noise, of_drift]) @ norms).sum(axis=(0, 1))
