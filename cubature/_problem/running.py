"""A cost that runs along the path: the source term of the Feynman-Kac formula."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from cubature._core.types import Given, Scalar
from cubature._graph.expression import Roughness
from cubature._models.base import Model
from cubature._payoffs import functions
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._payoffs.custom import as_payoff
from cubature._payoffs.functions import AnyFunction, StateFunction
from cubature._problem.operation import (
    ENDS,
    Nature,
    Nodes,
    Occasion,
    Operation,
    Past,
    States,
    Step,
    Unseen,
    Wrapper,
)


class Running(Wrapper):
    """`payoff` at the maturity, plus the integral of `cost(t, x)` until then, all discounted.

    `cost` is a `jax.numpy` function, a number, or a formula in t, the model's coordinates and
    `params`. `payoff` may be a number too. It is added, so what the holder pays is negative.
    Inside a `Barrier`, a `Bermudan` or an `American`, it runs only while the path is alive.
    """

    cost: AnyFunction
    params: dict[str, Given] | None = eqx.field(default=None)

    _formulas: ClassVar = ("cost",)

    def __init__(
        self,
        payoff: AnyPayoff | float,
        cost: AnyFunction,
        *,
        params: Mapping[str, Given] | None = None,
    ) -> None:
        self.payoff = self._wrapped(as_payoff(payoff))
        self.cost = functions.checked("cost", cost, params)
        self.params = dict(params) if params else None

    def __repr__(self) -> str:
        return f"Running({self.payoff!r}, {self.cost!r})"

    def __call__(self, x: Given) -> Array:
        """What is paid at the maturity."""
        return self.payoff(x)  # type: ignore[arg-type, return-value]

    def _operation(self, model: Model, claim: Claim) -> Operation:
        found = functions.traced("cost", self.cost, self.params, model)
        return _Cost(found.parameters, found.function, shared=found.shared, listed=found.listed)


class _Cost(Operation):
    cost: StateFunction

    label: ClassVar = "cost"

    @property
    def nature(self) -> Nature:
        return Nature(pays=True, has_term=True, roughness=self.cost.kinks.roughness)

    def term(self, step: Step, t: Scalar, x: States, values: Scalar = 0, z: Scalar = 0) -> Array:
        within = self.cost.within(t, step.start, step.end)
        return self.cost(within, x, self.parameters) * step.discount(t)

    def forward(
        self, occasion: Occasion, step: Step, before: States, after: States, past: Past
    ) -> Past:
        if occasion not in ENDS:
            return past
        x = before if occasion == Occasion.START else after
        cost = self.term(step, step.time_of(occasion), x)[0]
        return past._replace(cash=past.cash + past.share * step.length / 2 * cost)

    def backward(self, occasion: Occasion, step: Step, nodes: Nodes, values: Array) -> Array:
        t = step.time_of(occasion)
        kinks = self.cost.kinks
        gaps = None
        if kinks.roughness < Roughness.SMOOTH and kinks.located:
            gaps = partial(self.cost.gaps, t, parameters=self.parameters)
        return values + step.length / 2 * nodes.of(partial(self.term, step, t), gaps)

    def breaks(self, model: Model, maturity: Scalar, resolve: bool) -> np.ndarray:
        return self.cost.breaks(model.start(), self.parameters, maturity, resolve)

    def unseen(self, claim: Claim, states: int, smooth: bool, lattice: bool) -> Unseen:
        """The lattice integrates across the cost's kinks, if they lie along the payoff's."""
        reason = "it moves a time at which the cost switches, and autodiff misses that"
        names = dict.fromkeys(self.cost.timing(self.parameters), reason)
        kinks = self.cost.kinks
        both_on_first_axis = (states == 1 or kinks.on_spot) and claim.kinks.crossing == 0
        if lattice and kinks.located and both_on_first_axis:
            return Unseen(names=names)
        what = "jump" if kinks.roughness == Roughness.JUMP else "kink"
        cure = (
            "Use a smooth cost"
            if lattice
            else "Use a smooth cost, or Lattice() in up to three dimensions"
        )
        return Unseen(kinks.roughness, f"autodiff misses the cost's {what}. {cure}.", names)
