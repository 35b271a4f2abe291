"""Barriers on the first coordinate, or on a function of the state."""

from collections.abc import Callable
from typing import ClassVar, Literal, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks
from cubature._core.tracing import concrete, float64, replaced, shown
from cubature._core.types import Given, Scalar
from cubature._graph.expression import TIME, Roughness
from cubature._models.base import Model
from cubature._payoffs import functions
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._payoffs.functions import Curve, StateFunction
from cubature._problem.grid import Schedule, When
from cubature._problem.operation import (
    Limits,
    Nature,
    Nodes,
    Occasion,
    Operation,
    Past,
    States,
    Step,
    Unseen,
    Wrapper,
    bound_times,
    lowest_spot,
)
from cubature._problem.walls import Side, Walls, survival

# "surviving" is what a knock-in lacks of the plain option: the payoff less the rebate, if alive.
_Kind: TypeAlias = Literal["out", "in", "surviving"]

_MovingLevel: TypeAlias = Callable[[Scalar], Given] | str
Level: TypeAlias = Given | _MovingLevel

_SIGNS = {"lower": -1, "upper": 1}

# A moving barrier is read at this share of the maturity on each side of a break. It jumps there if
# it changes by more than `_JUMP`, which a continuous one does only at a slope of thousands.
_BESIDE = 1e-9
_JUMP = 1e-5


def _moves(level: Level | None) -> bool:
    return isinstance(level, str) or callable(level)


def _checked_level(name: str, given: Level | None) -> Array | _MovingLevel | None:
    if given is None:
        return None
    if isinstance(given, str) or callable(given):
        with float64():
            Curve.of(name, given)
        return given
    return checks.number(name, given)


class Barrier(Wrapper):
    """`payoff`, unless the first coordinate touches `lower` or `upper`; with knock="in", only then.

    A level is a number, a `jax.numpy` function of the time, or a formula in t. `monitoring` is
    None for all of [0, T], a count n for the dates kT/n, k = 1..n, or a list of times in (0, T].
    `rebate` is paid on knocking out, or at maturity if never knocked in. For knocking out it may
    be a pair, for the lower barrier and the upper one.

    `of` is watched in place of the first coordinate: a function of the state, or a formula such as
    "min_i S_i". Only trees and samplers serve it, and they give no derivatives.
    """

    lower: Array | _MovingLevel | None
    upper: Array | _MovingLevel | None
    knock: str = eqx.field(static=True)
    monitoring: When | None = eqx.field(static=True)
    rebate: Array
    of: Callable[[Array], Given] | str | None

    _stops: ClassVar = True
    _formulas: ClassVar = ("lower", "upper", "of")

    def __init__(
        self,
        payoff: AnyPayoff,
        lower: Level | None = None,
        upper: Level | None = None,
        knock: str = "out",
        monitoring: Given | None = None,
        rebate: Given = 0,
        of: Callable[[Array], Given] | str | None = None,
    ) -> None:
        self.payoff = self._wrapped(payoff)
        if not (of is None or isinstance(of, str) or callable(of)):
            raise TypeError(f"of is {of!r:.60}; pass a JAX function of the state, or a formula.")
        self.of = of
        if of is not None:
            functions.checked("of", of, None)
        if lower is None and upper is None:
            raise ValueError("lower and upper are both None; give at least one barrier.")
        self.lower = _checked_level("lower", lower)
        self.upper = _checked_level("upper", upper)
        self.knock = checks.one_of("knock", knock, ("out", "in"))
        self.monitoring = None if monitoring is None else checks.dates("monitoring", monitoring)
        self.rebate = checks.number("rebate", rebate, max_rank=1)
        shapes = [(), (2,)] if knock == "out" else [()]
        if self.rebate.shape not in shapes:
            raise ValueError(
                f"rebate is {shown(rebate)}; pass a number, or with knock='out' a pair for the "
                "lower barrier and the upper one."
            )
        if lower is None or upper is None:
            return
        when = " at time 0" if _moves(lower) or _moves(upper) else ""
        message = f"lower is {shown(lower)} and upper is {shown(upper)}; lower must be less{when}."
        with float64():
            low, high = (side.level for side in self._knock().walls.sides)
            low = checks.require(low, low < high, lambda: message, "lower must be less than upper.")
        if not _moves(lower):
            # Under `jit` the check runs only if its result is used.
            self.lower = low

    def __repr__(self) -> str:
        names = "lower", "upper", "knock", "monitoring", "of"
        given = {name: getattr(self, name) for name in names}
        listed = [f"{name}={shown(value)}" for name, value in given.items() if value is not None]
        return f"Barrier({self.payoff!r}, {', '.join(listed)}, rebate={shown(self.rebate)})"

    def __call__(self, x: Given) -> Array:
        """What is paid for a path that has stayed at x, with the barriers as they are at first."""
        x = jnp.asarray(x)
        if isinstance(self.of, str):
            raise TypeError("a formula takes its names from a model. Pass it to expectation.")
        spot = jnp.ravel(x)[0] if self.of is None else jnp.asarray(self.of(x))
        # Only the walls of a knock-out carry the rebate.
        walls = replaced(self._knock(), kind="out").walls
        touched = walls.outside(spot) >= 0
        is_paid = touched if self.knock == "in" else ~touched
        return jnp.where(is_paid, jnp.asarray(self.payoff(x)), walls.payment_at(spot))

    def _knock(self) -> "_Knock":
        parameters: dict[str, Array] = {}
        curves: dict[str, Curve] = {}
        for place, name in enumerate(("lower", "upper")):
            level = getattr(self, name)
            if level is None:
                continue
            if _moves(level):
                curves[name] = Curve.of(name, level)
            else:
                parameters[name] = level
            if self.rebate.shape:
                parameters[f"{name}_rebate"] = self.rebate[place]
        if not self.rebate.shape:
            parameters["rebate"] = self.rebate
        return _Knock(
            parameters,
            curves=curves,
            active=np.ones(()),
            kind="in" if self.knock == "in" else "out",
            monitoring=Schedule("monitoring", self.monitoring or 0, always=self.monitoring is None),
        )

    def _operation(self, model: Model, claim: Claim) -> Operation:
        # JAX rebuilds a pytree without its constructor, so the numbers are checked again.
        checked = Barrier(
            self.payoff, self.lower, self.upper, self.knock, self.monitoring, self.rebate
        )
        knock = checked._knock()
        if (of := self.of) is None:
            return knock
        given = of if isinstance(of, str) else lambda t, x: of(x)
        found = functions.traced("of", given, None, model)
        graph = found.function.closure.graph
        if TIME in graph.reads:
            raise ValueError(f"of is {of!r:.60}, which reads t. Let lower or upper move instead.")
        if self.monitoring is None and graph.roughness == Roughness.JUMP:
            raise ValueError(
                f"of is {of!r:.60}, which may jump. Make it continuous, or monitor it on dates."
            )
        entry = graph.entries[0].flat[0]
        if entry.op == "variable" and entry.reads == {0}:
            return knock
        return replaced(knock, watched=(found.function, found.parameters))


class _Knock(Operation):
    """A path's `share` is the chance that it is still alive, or for a knock-in that it is in.

    Levels that stand still are among the `parameters`, and those that move are `curves`.
    """

    curves: dict[str, Curve]
    # This is 1, or 0 for walls that end no path.
    active: Scalar
    kind: _Kind = eqx.field(static=True)
    monitoring: Schedule = eqx.field(static=True)
    # This is the function of the state that it watches, with its numbers.
    watched: tuple[StateFunction, dict[str, Array]] | None = None

    label: ClassVar = "barrier"

    @property
    def walls(self) -> Walls:
        sides = []
        for name, sign in _SIGNS.items():
            curve = self.curves.get(name)
            if curve is not None:
                sides.append(Side(sign, curve(0.0), self._paid_on_touching(name), curve))
            elif name in self.parameters:
                sides.append(Side(sign, self.parameters[name], self._paid_on_touching(name)))
        of = None if self.watched is None else self._watched_at
        return Walls(sides, self.active, self.monitoring.always, of)

    def _watched_at(self, x: States) -> Array:
        assert self.watched is not None
        function, parameters = self.watched
        return function(0.0, x, parameters)[0]

    def _paid_on_touching(self, name: str) -> Scalar:
        if self.kind != "out":
            return 0.0
        own = f"{name}_rebate"
        return self.parameters[own if own in self.parameters else "rebate"]

    @property
    def nature(self) -> Nature:
        return Nature(
            pays=True,
            walls=self.walls,
            dates=self.monitoring,
            parity=1 - self.active if self.kind == "surviving" else 0.0,
            only_paths="has a barrier on a function of the state" if self.watched else "",
        )

    def forward(
        self, occasion: Occasion, step: Step, before: States, after: States, past: Past
    ) -> Past:
        if occasion == Occasion.START:
            return self._at_start(step, self.walls.watched(before), past)
        if occasion == Occasion.BETWEEN and self.monitoring.always:
            return self._on_the_way(step, before, after, past)
        if occasion == Occasion.DATE:
            return self._on_date(step, self.walls.watched(after), past)
        return past

    def _at_start(self, step: Step, spot: Array, past: Past) -> Past:
        if self.kind == "in":
            # No path is in before the first step.
            past = past._replace(share=jnp.where(step.row.start == 0, 0.0, past.share))
        if not self.monitoring.always:
            return past
        walls = self.walls.at(step.start)
        untouched = jnp.where(walls.outside(spot) < 0, 1.0, 0.0)
        return self._touched(past, untouched, walls.payment_at(spot) * step.discount(step.start))

    def _on_the_way(self, step: Step, before: States, after: States, past: Past) -> Past:
        untouched, paid = survival(step.model, self.walls, step.start, step.length, before, after)
        # The rebate is paid in the middle of the step.
        early = step.discount(step.start)
        late = step.discount(step.end)
        return self._touched(past, untouched, paid * early * (late / early) ** 0.5)

    def _on_date(self, step: Step, spot: Array, past: Past) -> Past:
        walls = self.walls.at(step.end)
        discount = step.discount(step.end)
        touched = (walls.outside(spot) >= 0) & (step.row.date > 0)
        past = self._touched(past, jnp.where(touched, 0.0, 1.0), walls.payment_at(spot) * discount)
        if self.kind == "out":
            return past
        # At the maturity, a knock-in pays its rebate to the paths that never came in.
        owed = 1 - past.share if self.kind == "in" else -self.active * past.share
        rebate = step.row.last * owed * self.parameters["rebate"] * discount
        return past._replace(cash=past.cash + rebate)

    def _touched(self, past: Past, untouched: Array, payment: Scalar) -> Past:
        """After a part of the step in which each path stays clear with the chance `untouched`."""
        if self.kind == "in":
            return past._replace(share=1 - (1 - past.share) * untouched)
        paid = past.share * (1 - untouched) * payment
        return past._replace(share=past.share * untouched, cash=past.cash + paid)

    def backward(self, occasion: Occasion, step: Step, nodes: Nodes, values: Array) -> Array:
        return nodes.bounded(values, self.walls.at(step.end, step.start), step.discount(step.end))

    def breaks(self, model: Model, maturity: Scalar, resolve: bool) -> np.ndarray:
        found = np.zeros(0)
        if not self.monitoring.always:
            return found
        for name, curve in self.curves.items():
            breaks = curve.breaks(maturity, resolve)
            _require_no_jump(name, curve, breaks, maturity)
            found = np.append(found, breaks)
        return found

    def limits(self, whole: Step, inner: Limits) -> Limits:
        """Some paths lose the payoff, and may have the rebate."""
        amounts = [amount for name, amount in self.parameters.items() if "rebate" in name]
        largest_discount = np.max([whole.discount(t) for t in bound_times(whole)])
        rebates = np.array([0.0, *amounts]) * largest_discount
        # Losing a payoff that can be negative may be a gain, so nothing is known of such a one.
        least_payoff = whole.claim.bounds(None, lowest_spot(whole))[0]
        inner_low, inner_high = inner
        known = np.isfinite(inner_low) & np.ravel(np.greater_equal(least_payoff, 0))
        low = np.where(known, rebates.min(), -np.inf)
        high = np.where(known, inner_high + rebates.max(), np.inf)
        return low, high

    def unseen(self, claim: Claim, states: int, smooth: bool, lattice: bool) -> Unseen:
        if lattice:
            return Unseen()
        if self.watched:
            cure = "Take differences of prices with one seed."
            return Unseen(1, f"paths miss the jump where they meet the barrier. {cure}")
        # The bridge's chance of survival goes to zero at the barrier, so only a kink is left.
        if self.monitoring.always and smooth and claim.kinks.located:
            order = 2
            what = "kink"
        else:
            order = 1
            what = "jump"
        return Unseen(
            order,
            f"paths miss the {what} where they meet the barrier. Use Lattice(), which serves up "
            "to three dimensions.",
        )

    def as_difference(self) -> tuple[Operation, Operation] | None:
        """In and out make up the plain option."""
        if self.kind != "in":
            return None
        surviving = replaced(self, kind="surviving")
        plain = replaced(surviving, active=np.zeros(()))
        return plain, surviving


def _require_no_jump(name: str, curve: Curve, breaks: np.ndarray, maturity: Scalar) -> None:
    """A barrier that acts at every instant counts as a straight line within each step."""
    end = concrete(maturity)
    if end is None:
        return
    for t in breaks:
        before = concrete(curve(t - _BESIDE * end))
        after = concrete(curve(t + _BESIDE * end))
        if before is None or after is None:
            continue
        if not np.isclose(before, after, rtol=_JUMP, atol=_JUMP):
            raise ValueError(
                f"{name} jumps from {before:.6g} to {after:.6g} at the time {t:.6g}. Make it "
                "continuous, or monitor it on dates."
            )
