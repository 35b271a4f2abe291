"""The driver of a backward SDE: a term that reads the value and its slopes."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cubature._core import checks, tracing
from cubature._core.types import Given, Scalar
from cubature._graph import reading
from cubature._graph.expression import Roughness, leaves_of
from cubature._graph.graph import as_parameters
from cubature._models.base import Model, Rates
from cubature._models.piecewise import Piecewise
from cubature._payoffs import functions
from cubature._payoffs.base import AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._payoffs.custom import as_payoff
from cubature._payoffs.functions import AnyFunction, StateFunction
from cubature._problem.operation import Nature, Operation, States, Step, Unseen, Wrapper

_CURE = (
    "Give the BSDE discount=False if its driver does all the discounting, or discount=True if the "
    "model's rate discounts as well"
)

# Y and Z are not known yet when the times of a driver's switches are sought. This value stands for
# them, since zero could hide a factor that switches.
_SOME_VALUE = 0.7


class BSDE(Wrapper):
    """Y at time 0, where -dY = driver(t, X, Y, Z) dt - Z dW, and Y is `payoff` at the maturity.

    `driver` is a `jax.numpy` function, whose y is a number and whose z has an entry for each
    Brownian motion. Or it is a formula in t, the model's coordinates, Y, Z or Z1, Z2, ..., and
    `params`. `Result.z` is Z at time 0.

    `discount` says whether the model's rate discounts as well as the driver. It must be given
    unless that rate is the number zero, and for a Greek by the rate.
    """

    driver: AnyFunction
    params: dict[str, Given] | None = eqx.field(default=None)
    discount: bool | None = eqx.field(default=None, static=True)

    _alone: ClassVar = True
    _formulas: ClassVar = ("driver",)

    def __init__(
        self,
        payoff: AnyPayoff | float,
        driver: AnyFunction,
        *,
        params: Mapping[str, Given] | None = None,
        discount: bool | None = None,
    ) -> None:
        self.payoff = self._wrapped(as_payoff(payoff))
        self.driver = functions.checked("driver", driver, params)
        self.params = dict(params) if params else None
        self.discount = None if discount is None else checks.flag("discount", discount)

    def __repr__(self) -> str:
        discount = "" if self.discount is None else f", discount={self.discount}"
        return f"BSDE({self.payoff!r}, {self.driver!r}{discount})"

    def __call__(self, x: Given) -> Array:
        """What is paid at the maturity."""
        return self.payoff(x)  # type: ignore[arg-type, return-value]

    def _ignores_rate(self) -> bool:
        return self.discount is False

    def _operation(self, model: Model, claim: Claim) -> Operation:
        if claim.shape or claim.average.size or claim.is_bond:
            raise ValueError(
                f"BSDE's payoff is {self.payoff!r}; pass one number that depends on the final "
                "state alone, such as a Call with one strike."
            )
        undecided: tuple[str, ...] = ()
        if self.discount is None:
            _require_zero_rate(model)
            undecided = _parameters_of_rate(model)
        found = functions.traced("driver", self.driver, self.params, model, backward=True)
        return _Driver(
            found.parameters, found.function, undecided, shared=found.shared, listed=found.listed
        )


def _known_values(rates: Rates) -> Scalar:
    return rates.known.values if isinstance(rates.known, Piecewise) else rates.known


def _require_zero_rate(model: Model) -> None:
    """Only then does it not matter whether the model's rate discounts."""
    # A rate that is a constant must stay a number under `jit`.
    with jax.ensure_compile_time_eval():
        rates = model.rates()
    known = _known_values(rates)
    if rates.random is not None:
        what = "a function or a formula"
    elif tracing.is_traced(known):
        # Even at a rate of zero, the derivative by it depends on the answer.
        what = "traced by JAX"
    elif np.any(np.asarray(known) != 0):
        what = str(np.asarray(known).tolist())
    else:
        return
    raise ValueError(f"discount is not given, and the model's rate is {what}. {_CURE}.")


def _parameters_of_rate(model: Model) -> tuple[str, ...]:
    """The names of those that the rate reads. A subclass may compute its rate from any."""
    arrays = model.parameters.arrays()

    def rate(*numbers: Array) -> Scalar:
        parameters = model.parameters.replaced(dict(zip(arrays, numbers, strict=True)))
        return _known_values(tracing.replaced(model, parameters=parameters).rates())

    program = jax.make_jaxpr(rate)(*arrays.values())
    read = leaves_of(reading.read(program, as_parameters(arrays.values())))
    return tuple(name for place, name in enumerate(arrays) if place in read)


class _Driver(Operation):
    driver: StateFunction
    # The parameters whose Greeks depend on `discount`, where that was not given.
    undecided: tuple[str, ...] = eqx.field(static=True)

    label: ClassVar = "driver"

    @property
    def nature(self) -> Nature:
        return Nature(has_term=True, roughness=self.driver.kinks.roughness, driven=True)

    def term(self, step: Step, t: Scalar, x: States, values: Scalar, z: Scalar) -> Array:
        # The user's driver reads Y and Z in the money of the time t, and along the user's noises.
        discount = step.discount(t)
        paths = x.shape[1]
        y = jnp.broadcast_to(values, (1, paths))
        z = step.model.facts().as_written(jnp.broadcast_to(z, (step.model.noises, paths)))
        arguments = jnp.concatenate([x, y / discount, z / discount])
        within = self.driver.within(t, step.start, step.end)
        return self.driver(within, arguments, self.parameters) * discount

    def breaks(self, model: Model, maturity: Scalar, resolve: bool) -> np.ndarray:
        arguments = jnp.append(model.start(), np.full(1 + model.noises, _SOME_VALUE))
        return self.driver.breaks(arguments, self.parameters, maturity, resolve)

    def unseen(self, claim: Claim, states: int, smooth: bool, lattice: bool) -> Unseen:
        names = {}
        for name in self.driver.timing(self.parameters):
            names[name] = "it moves a time at which the driver switches, and autodiff misses that"
        for name in self.undecided:
            names[name] = f"it moves the model's rate, and discount is not given. {_CURE}"
        roughness = self.driver.kinks.roughness
        what = "jump" if roughness == Roughness.JUMP else "kink"
        reason = f"autodiff misses the driver's {what}. Use a smooth driver."
        return Unseen(roughness, reason, names, spares_start=lattice)
