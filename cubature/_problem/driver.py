"""The driver of a backward SDE: a term that reads the value and its slopes."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core.types import Given, Scalar
from cubature._graph.switches import Roughness
from cubature._models.base import Model
from cubature._payoffs import functions
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._payoffs.custom import as_payoff
from cubature._payoffs.functions import AnyFunction, StateFunction
from cubature._problem.operation import Linearity, Nature, Operation, States, Step, Unseen
from cubature._problem.wrapper import Wrapper


class BSDE(Wrapper):
    """Y at time 0, where -dY = driver(t, X, Y, Z) dt - Z dW, and Y is `payoff` at the maturity.

    `driver` is a `jax.numpy` function, whose y is a number and whose z has an entry for each
    Brownian motion. Or it is a formula in t, the model's coordinates, Y, Z or Z1, Z2, ..., and
    `params`. The model's rate discounts as well. `Result.z` is Z at time 0.
    """

    driver: AnyFunction
    params: dict[str, Given] | None = eqx.field(default=None)

    _alone: ClassVar = True
    _formulas: ClassVar = ("driver",)

    def __init__(
        self,
        payoff: AnyPayoff | float,
        driver: AnyFunction,
        *,
        params: Mapping[str, Given] | None = None,
    ) -> None:
        self.payoff = self._wrapped(as_payoff(payoff))
        self.driver = functions.checked("driver", driver, params)
        self.params = dict(params) if params else None

    def __repr__(self) -> str:
        return f"BSDE({self.payoff!r}, {self.driver!r})"

    def __call__(self, x: Given) -> Array:
        """What is paid at the maturity."""
        return self.payoff(x)  # type: ignore[arg-type, return-value]

    def _operation(self, model: Model, claim: Claim) -> Operation:
        if claim.shape or claim.average.size or claim.is_bond:
            raise ValueError(
                f"BSDE's payoff is {self.payoff!r}; pass one number that depends on the final "
                "state alone, such as a Call with one strike."
            )
        found = functions.traced("driver", self.driver, self.params, model, backward=True)
        return _Driver(found.parameters, found.function, shared=found.shared)


class _Driver(Operation):
    driver: StateFunction

    label: ClassVar = "driver"

    @property
    def nature(self) -> Nature:
        roughness = self.driver.kinks.roughness
        return Nature(Linearity.NONLINEAR, has_term=True, roughness=roughness, driven=True)

    def term(self, step: Step, t: Scalar, x: States, values: Scalar, z: Scalar) -> Array:
        unit, paths = step.discount(t), x.shape[1]
        z = step.model.facts().as_written(jnp.broadcast_to(z, (step.model.noises, paths)))
        given = jnp.concatenate([x, jnp.broadcast_to(values, (1, paths)) / unit, z / unit])
        within = self.driver.within(t, step.start, step.end)
        return self.driver(within, given, self.parameters) * unit

    def breaks(self, model: Model, maturity: Scalar, resolve: bool) -> np.ndarray:
        # Y and Z are not known yet, and at 0 they could hide a factor that switches.
        given = jnp.append(model.start(), np.full(1 + model.noises, 0.7))
        return self.driver.breaks(given, self.parameters, maturity, resolve)

    def unseen(self, claim: Claim, states: int, smooth: bool, lattice: bool) -> Unseen:
        reason = "it moves a time at which the driver switches, and autodiff misses that"
        names = dict.fromkeys(self.driver.timing(self.parameters), reason)
        roughness = self.driver.kinks.roughness
        what = "jump" if roughness == Roughness.JUMP else "kink"
        reason = f"autodiff misses the driver's {what}. Use a smooth driver."
        return Unseen(roughness, reason, names, spares_start=lattice)
