"""Payoffs that hold another, and which of them go together."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from cubature._models.base import Model
from cubature._payoffs.base import AbstractPayoff, AnyPayoff
from cubature._payoffs.claim import Claim
from cubature._problem.operation import Linearity, Nature, Operation


class Wrapper(AbstractPayoff):
    """A payoff under terms that depend on the path. Those become an operation."""

    payoff: AnyPayoff

    _stops: ClassVar[bool] = False  # as its operation's nature will say
    _lapses: ClassVar[bool] = False  # nothing negative is ever paid
    _alone: ClassVar[bool] = False  # it goes with no other wrapper
    _formulas: ClassVar[tuple[str, ...]] = ()  # the arguments that may be text

    def _wrapped(self, payoff: AnyPayoff) -> AnyPayoff:
        """What ends a path must end all that goes on along it, so it is the outermost."""
        if isinstance(payoff, Wrapper) and (payoff._stops or payoff._alone or self._alone):
            name, inner = type(self).__name__, type(payoff).__name__
            cure = "Pass a payoff of the state, such as Put(1.0)."
            nests = not (self._stops or self._alone or payoff._alone)
            raise TypeError(
                f"payoff is {payoff!r}, and {name} cannot hold that. "
                + (f"Put {name} inside {inner}." if nests else cure)
            )
        return payoff

    def _ignores_rate(self) -> bool:
        """Whether the model's rate is to discount nothing."""
        return False

    @abstractmethod
    def _operation(self, model: Model, claim: Claim) -> Operation | None:
        """Checked against the model. None if it changes nothing."""


def require_compatible(wrappers: Sequence[Wrapper], claim: Claim) -> None:
    """A path that ends early has no average, and a bond is no payoff that could be exercised."""
    for wrapper in wrappers:
        if (wrapper._stops and claim.average.size) or (wrapper._lapses and claim.is_bond):
            raise ValueError(
                f"{type(wrapper).__name__}'s payoff is {wrapper.payoff!r}; pass a payoff of the "
                "state alone."
            )


def require_forwards(nature: Nature) -> None:
    """For the methods that only follow paths."""
    if nature.linearity == Linearity.NONLINEAR:
        what = "may be exercised early" if nature.stops else "has a driver"
        raise ValueError(
            f"the payoff {what}, and that needs backward induction, which sampled paths cannot "
            "do. Use Lattice(), Recombination() or Tree()."
        )
