"""What an operation is: something that happens on every step, besides the diffusion itself.

A value u solves Kolmogorov's equation du/dt + L u + term = 0 between dates. An operation may add a
`term` to that, as a discount or a running cost does, or act on dates, as a barrier does. It says
what that does to a path going `forward`, and to values going `backward`. Methods drive whichever
direction suits them, and read no more of an operation than its `Nature`.

Values are in the money of time 0, as far as the discount is known beforehand.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from math import prod
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.types import PyTree, Scalar
from cubature._graph.expression import Roughness
from cubature._models.base import Model
from cubature._payoffs.claim import Claim
from cubature._problem.dates import Schedule
from cubature._problem.grid import Interval
from cubature._problem.walls import Walls

States: TypeAlias = Float[Array, "n paths"]
OfStates: TypeAlias = Callable[[States], Float[Array, "rows paths"]]
Limits: TypeAlias = tuple[np.ndarray, np.ndarray]  # what the price lies between, by output


class Linearity(IntEnum):
    """How the values before an operation depend on those after it."""

    LINEAR = 0  # so a law can be carried forwards through it
    AFFINE = 1  # it pays something too, which a path can add up
    NONLINEAR = 2  # it needs backward induction


class Moment(IntEnum):
    """The points of a step at which an operation may act, in the order of time."""

    START = 0
    BETWEEN = 1  # on the way from one end to the other; forwards only
    END = 2
    DATE = 3  # just after the end


class Nature(NamedTuple):
    """All that a method may know of an operation, or of several together."""

    linearity: Linearity = Linearity.LINEAR
    backward_at: tuple[Moment, ...] = ()
    pays: bool = False  # going forwards, it needs a path's `share` and `cash`
    has_term: bool = False
    roughness: Roughness = Roughness.SMOOTH  # of that term, in the state
    driven: bool = False  # the term is not affine, and each method integrates it in its own way
    stops: bool = False  # it may end a path early, which leaves a kink or a jump in the value
    continuous: bool = False  # it may do so at every instant
    dates: Schedule = Schedule()
    walls: Walls | None = None
    parity: Scalar = 0.0  # 1 if under it a call is still a put and a forward

    @property
    def free_boundary(self) -> bool:
        """Whether the values decide where paths end."""
        return self.stops and self.linearity == Linearity.NONLINEAR

    @property
    def mirrored(self) -> bool:
        """Whether it has walls that act at every instant."""
        return self.walls is not None and self.walls.continuous


class Past(NamedTuple):
    """A path is worth weight (cash + share x the discounted payoff of its state and averages)."""

    weight: PyTree
    averages: PyTree
    share: PyTree = 1.0  # these two are carried only if some operation `pays`
    cash: PyTree = 0.0


class Step(NamedTuple):
    """One step of the time grid, with all that an operation may read."""

    start: Array
    length: Array
    row: Interval
    maturity: Array
    model: Model  # with the coefficients of this step
    claim: Claim
    discount: Callable[[Scalar], Scalar]  # from a time; a random rate has no part in it
    operations: "Operations"

    @property
    def end(self) -> Array:
        return self.start + self.length


class Nodes(Protocol):
    """The states that a backward method holds values at. Results broadcast against the values."""

    @property
    def spot(self) -> Array: ...

    @property
    def following(self) -> Step | None:
        """The next step, if the method's values are exact enough to correct for its length."""

    def of(self, function: OfStates, gaps: OfStates | None = None) -> Array:
        """A function with a row per output or one for all, and kinks at any zeros of `gaps`."""

    def switched(self, values: Array, change: Array, gap: Array | None = None) -> Array:
        """The values, with `change` added where `gap` is positive, or else where it is itself."""

    def bounded(self, values: Array, walls: Walls, discount: Scalar) -> Array:
        """The values, made to meet the discounted payments on the walls."""


class Unseen(NamedTuple):
    """What autodiff gets wrong."""

    order: int = 3  # the lowest such derivative
    reason: str = ""  # with what to do about it
    names: Mapping[str, str] = {}  # parameters that have no derivative, and why
    spares_start: bool = False  # derivatives by the initial state alone are right at any order


class Operation(eqx.Module):
    """The defaults do nothing, and promise nothing."""

    __getattribute__ = object.__getattribute__  # Equinox's own takes 0.1 ms to bind a method

    parameters: dict[str, Array]  # what a Greek may be taken by; the entries of each move together
    shared: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)  # with the model

    label: ClassVar[str] = ""  # sets its parameters apart from others of the same name

    @property
    def nature(self) -> Nature:
        return Nature()

    def forward(
        self, moment: Moment, step: Step, before: States, after: States, past: Past
    ) -> Past:
        """For paths that go from `before` to `after` in this step."""
        return past

    def backward(self, moment: Moment, step: Step, nodes: Nodes, values: Array) -> Array:
        """The values just before this moment, from those just after it."""
        return values

    def term(self, step: Step, t: Scalar, x: States, values: Scalar, z: Scalar) -> Scalar:
        """`z` has the values' slopes along the noises, a row each."""
        return 0.0

    def breaks(self, model: Model, maturity: Scalar, resolve: bool) -> np.ndarray:
        """The times at which its term jumps or kinks, as in `Model.breaks`."""
        return np.zeros(0)

    def limits(self, whole: Step, inner: Limits) -> Limits:
        """No-arbitrage bounds, from those without it. `whole` is one step to the maturity."""
        return np.full_like(inner[0], -np.inf), np.full_like(inner[1], np.inf)

    def unseen(self, claim: Claim, states: int, smooth: bool, lattice: bool) -> Unseen:
        """On the lattice, or else along paths whose last step may be `smooth`."""
        return Unseen()

    def as_difference(self) -> "tuple[Operation, Operation] | None":
        """If it has no `backward` of its own: two that have, and whose values differ by its own."""
        return None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Operations:
    """Those of one problem, the outermost first."""

    each: tuple[Operation, ...]
    spacing: Scalar = 0.0  # of the dates on average, as a share of the maturity

    @property
    def nature(self) -> Nature:
        each = [operation.nature for operation in self.each]
        return Nature(
            max(n.linearity for n in each),
            tuple(sorted({moment for n in each for moment in n.backward_at})),
            any(n.pays for n in each),
            any(n.has_term for n in each),
            min(n.roughness for n in each),
            any(n.driven for n in each),
            any(n.stops for n in each),
            any(n.continuous for n in each),
            next((n.dates for n in each if n.dates.when != 0), Schedule()),
            next((n.walls for n in each if n.walls), None),
            prod(n.parity for n in each),  # type: ignore[misc]
        )

    def in_order(
        self, moments: Sequence[Moment] = tuple(Moment)
    ) -> Iterator[tuple[Moment, Operation]]:
        """The outermost acts first at the start and last at the end, so a step is symmetric."""
        for moment in moments:
            for operation in self.each if moment == Moment.START else self.each[::-1]:
                yield moment, operation

    def forward(
        self,
        step: Step,
        before: States,
        after: States,
        past: Past,
        moments: Sequence[Moment] = tuple(Moment),
    ) -> Past:
        for moment, operation in self.in_order(moments):
            past = operation.forward(moment, step, before, after, past)
        return past

    def backwards(self, least: Linearity) -> list[tuple[Moment, Operation]]:
        """What is left for backward induction, if those under `least` are driven forwards."""
        acting = (pair for pair in self.in_order() if pair[0] in pair[1].nature.backward_at)
        return [pair for pair in acting if pair[1].nature.linearity >= least][::-1]

    def term(self, step: Step, t: Scalar, x: States, values: Scalar, z: Scalar = 0.0) -> Array:
        terms = (each.term(step, t, x, values, z) for each in self.each)
        return jnp.zeros((1, x.shape[1])) + sum(terms)

    def without(self, unwanted: Callable[[Nature], bool]) -> "Operations":
        return Operations(tuple(o for o in self.each if not unwanted(o.nature)), self.spacing)
