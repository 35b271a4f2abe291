"""What an operation is: something that happens on every step, besides the diffusion itself.

A value u solves Kolmogorov's equation du/dt + L u + term = 0 between dates. An operation may add a
`term` to that, as a discount or a running cost does, or act on dates, as a barrier does. It says
what that does to a path going `forward`, and to values going `backward`. Methods drive whichever
direction suits them, and read no more of an operation than its `Nature`. A user asks for one by
putting a `Wrapper` around a payoff.

Values are in the money of time 0, as far as the discount is known beforehand.
"""

from abc import abstractmethod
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

from cubature._core.tracing import frozen
from cubature._core.types import Averages, Scalar
from cubature._graph.expression import Roughness
from cubature._models.base import Model
from cubature._models.facts import Means
from cubature._payoffs.base import AbstractPayoff, AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._problem.grid import GridStep, Schedule
from cubature._problem.walls import Walls

States: TypeAlias = Float[Array, "n paths"]
OfStates: TypeAlias = Callable[[States], Float[Array, "rows paths"]]

# What the price lies between, with an entry for each output.
Limits: TypeAlias = tuple[np.ndarray, np.ndarray]

# The bounds of a payoff with dates or averages are the widest among so many times. They come from
# means and discount factors, which change slowly.
_BOUND_TIMES = 65


class Linearity(IntEnum):
    """How the values before an operation depend on those after it."""

    # A law can be carried forwards through it.
    LINEAR = 0
    # It pays something too, which a path can add up.
    AFFINE = 1
    # It needs backward induction.
    NONLINEAR = 2


class Occasion(IntEnum):
    """The points of a step at which an operation may act, in the order of time."""

    START = 0
    # On the way from one end to the other. Only paths that go forwards pass through it.
    BETWEEN = 1
    END = 2
    # Just after the end.
    DATE = 3


# A term acts for half of the step at each of these, as in the trapezoidal rule.
ENDS = Occasion.START, Occasion.END


class Nature(NamedTuple):
    """All that a method may know of an operation, or of several together.

    The fields are what an operation declares, and the properties follow from them.
    """

    # It pays cash along the way, so a path must carry its `share` and its `cash`.
    pays: bool = False
    # It adds a term to Kolmogorov's equation, which has this roughness in the state.
    has_term: bool = False
    roughness: Roughness = Roughness.SMOOTH
    # That term is a BSDE's driver. It is not affine, and each method integrates it in its own way.
    driven: bool = False
    # The values decide where paths end, as under a right of early exercise.
    free_boundary: bool = False
    # Paths end on these levels, which are known beforehand.
    walls: Walls | None = None
    dates: Schedule = Schedule()
    # This is 1 if a call is still a put and a forward under it, and 0 otherwise.
    parity: Scalar = 0.0
    # Only trees and samplers serve it, since the payoff does this.
    only_paths: str = ""

    @property
    def linearity(self) -> Linearity:
        if self.driven or self.free_boundary:
            return Linearity.NONLINEAR
        return Linearity.AFFINE if self.pays else Linearity.LINEAR

    @property
    def stops(self) -> bool:
        """Whether it may end a path early, which leaves a kink or a jump in the value."""
        return self.free_boundary or self.walls is not None

    @property
    def continuous(self) -> bool:
        """Whether it may end a path at every instant, and not only on dates."""
        return self.dates.always

    @property
    def mirrored(self) -> bool:
        """Whether it has walls that act at every instant."""
        return self.walls is not None and self.continuous


class Past(NamedTuple):
    """A path is worth weight (cash + share x the discounted payoff of its state and averages).

    The share and the cash are carried only if some operation `pays`.
    """

    weight: Scalar
    averages: Averages
    share: Scalar = 1.0
    cash: Scalar = 0.0


class Step(NamedTuple):
    """One step of a problem, with all that an operation may read."""

    start: Array
    length: Array
    row: GridStep
    maturity: Array
    # It has the coefficients of this step.
    model: Model
    claim: Claim
    # The factor for a payment at a time. A random rate has no part in it.
    discount: Callable[[Scalar], Scalar]
    operations: "Operations"

    @property
    def end(self) -> Array:
        return self.start + self.length

    def time_of(self, occasion: Occasion) -> Array:
        """For one of the two `ENDS`."""
        return self.start if occasion == Occasion.START else self.end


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

    # The lowest derivative that is wrong. No method takes a third one.
    order: int = 3
    # Why it is, and what to do about it.
    reason: str = ""
    # The parameters that have no derivative at all, each with its reason.
    names: Mapping[str, str] = {}
    # Whether derivatives by the initial state alone are right at any order.
    spares_start: bool = False


class Operation(eqx.Module):
    """The defaults do nothing, and promise nothing."""

    # Equinox's own lookup takes 0.1 ms to bind a method.
    __getattribute__ = object.__getattribute__

    # What a Greek may be taken by. The entries of each move together.
    parameters: dict[str, Array]
    # Those of them that are the model's parameters too.
    shared: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    # These are a formula's, and have a derivative by each entry.
    listed: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)

    # It is put in front of a parameter's name, if something else has that name already.
    label: ClassVar[str] = ""

    @property
    def nature(self) -> Nature:
        return Nature()

    def forward(
        self, occasion: Occasion, step: Step, before: States, after: States, past: Past
    ) -> Past:
        """For paths that go from `before` to `after` in this step."""
        return past

    def backward(self, occasion: Occasion, step: Step, nodes: Nodes, values: Array) -> Array:
        """The values just before this occasion, from those just after it.

        It is called on dates if the operation ends paths, and at both `ENDS` if it has an affine
        term.
        """
        return values

    def term(self, step: Step, t: Scalar, x: States, values: Scalar, z: Scalar) -> Scalar:
        """`z` has the values' slopes along the noises, a row each."""
        return 0.0

    def breaks(self, model: Model, maturity: Scalar, resolve: bool) -> np.ndarray:
        """The times at which its term jumps or kinks, as in `Model.breaks`."""
        return np.zeros(0)

    def limits(self, whole: Step, inner: Limits) -> Limits:
        """No-arbitrage bounds, from those without it. `whole` is one step to the maturity."""
        low, high = inner
        return np.full_like(low, -np.inf), np.full_like(high, np.inf)

    def unseen(self, claim: Claim, states: int, smooth: bool, lattice: bool) -> Unseen:
        """On the lattice, or else along paths whose last step may be `smooth`."""
        return Unseen()

    def as_difference(self) -> "tuple[Operation, Operation] | None":
        """If it has no `backward` of its own: two that have, and whose values differ by its own."""
        return None


def _acts_backwards(nature: Nature, occasion: Occasion) -> bool:
    if occasion == Occasion.DATE:
        return nature.stops
    return occasion in ENDS and nature.has_term and not nature.driven


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Operations:
    """Those of one problem, the outermost first. The last of them is the discounting."""

    each: tuple[Operation, ...]
    # The mean distance between dates as a share of the maturity, or zero if there are none.
    spacing: Scalar = 0.0

    @property
    def nature(self) -> Nature:
        """That of all together. At most one of them has walls, and at most one has dates."""
        natures = [operation.nature for operation in self.each]
        walls = (each.walls for each in natures if each.walls is not None)
        schedules = (each.dates for each in natures if each.dates.count or each.dates.always)
        return Nature(
            pays=any(each.pays for each in natures),
            has_term=any(each.has_term for each in natures),
            roughness=min(each.roughness for each in natures),
            driven=any(each.driven for each in natures),
            free_boundary=any(each.free_boundary for each in natures),
            walls=next(walls, None),
            dates=next(schedules, Schedule()),
            parity=prod(each.parity for each in natures),  # type: ignore[misc]
            only_paths=max(each.only_paths for each in natures),
        )

    def _in_order(self, occasions: Sequence[Occasion]) -> Iterator[tuple[Occasion, Operation]]:
        """The outermost acts first at the start and last at the end, so a step is symmetric."""
        for occasion in occasions:
            operations = self.each if occasion == Occasion.START else self.each[::-1]
            for operation in operations:
                yield occasion, operation

    def forward(
        self,
        step: Step,
        before: States,
        after: States,
        past: Past,
        occasions: Sequence[Occasion] = tuple(Occasion),
    ) -> Past:
        for occasion, operation in self._in_order(occasions):
            past = operation.forward(occasion, step, before, after, past)
        return past

    def backwards(self, least: Linearity) -> list[tuple[Occasion, Operation]]:
        """What is left for backward induction, if those under `least` are driven forwards."""
        acting = []
        for occasion, operation in self._in_order(tuple(Occasion)):
            nature = operation.nature
            if nature.linearity >= least and _acts_backwards(nature, occasion):
                acting.append((occasion, operation))
        return acting[::-1]

    def term(self, step: Step, t: Scalar, x: States, values: Scalar, z: Scalar = 0.0) -> Array:
        terms = (operation.term(step, t, x, values, z) for operation in self.each)
        return jnp.zeros((1, x.shape[1])) + sum(terms)

    def without(self, unwanted: Callable[[Nature], bool]) -> "Operations":
        kept = tuple(operation for operation in self.each if not unwanted(operation.nature))
        return Operations(kept, self.spacing)


class Wrapper(AbstractPayoff):
    """A payoff under terms that depend on the path. Those become an operation."""

    payoff: AnyPayoff

    # Whether it may end a path, which is needed before there is an operation to ask.
    _stops: ClassVar[bool] = False
    # Whether the holder may let it lapse, so that nothing negative is ever paid.
    _lapses: ClassVar[bool] = False
    # Whether it goes with no other wrapper.
    _alone: ClassVar[bool] = False
    # The arguments that may be text.
    _formulas: ClassVar[tuple[str, ...]] = ()

    def _wrapped(self, payoff: AnyPayoff) -> AnyPayoff:
        """What ends a path must end all that goes on along it, so it is the outermost."""
        if not isinstance(payoff, Wrapper):
            return payoff
        name = type(self).__name__
        if self._alone or payoff._alone or (self._stops and payoff._stops):
            cure = "Pass a payoff of the state, such as Put(1.0)."
        elif payoff._stops:
            cure = f"Put {name} inside {type(payoff).__name__}."
        else:
            return payoff
        raise TypeError(f"payoff is {payoff!r}, and {name} cannot hold that. {cure}")

    def _ignores_rate(self) -> bool:
        """Whether the model's rate is to discount nothing."""
        return False

    @abstractmethod
    def _operation(self, model: Model, claim: Claim) -> Operation | None:
        """Checked against the model. None if it changes nothing."""


# The operations build their `limits` from the following.


def bound_times(whole: Step) -> np.ndarray:
    """The times from 0 to the maturity at which bounds are compared."""
    return np.linspace(0, float(whole.maturity), _BOUND_TIMES)


def lowest_spot(whole: Step) -> float:
    floor = frozen(whole.model.facts().floor())
    return -np.inf if floor is None else float(floor)


def paid_at(whole: Step, t: float, means: Means | None) -> Limits:
    """The bounds of the claim if it is paid at the time t, when the assets have these means."""
    each_output = np.zeros(whole.claim.shape).ravel()
    discount = np.asarray(whole.discount(t))
    low, high = whole.claim.bounds(means, lowest_spot(whole))
    return (each_output + low) * discount, (each_output + high) * discount
