"""Any kind of payoff, as the claim and the decisions that methods work with."""

from cubature._core import subclasses
from cubature._models.base import Model
from cubature._payoffs.base import Claim
from cubature._payoffs.custom import AnyPayoff, Custom
from cubature._payoffs.exercise import Bermudan, Decision


def bind(payoff: AnyPayoff, model: Model) -> tuple[Claim, Decision | None]:
    """The payoff, checked against the model."""
    if not isinstance(payoff, Bermudan):
        return _claim(payoff, model, lapses=False), None
    claim = _claim(payoff.payoff, model, lapses=True)
    if claim.averages or claim.is_bond:
        raise ValueError(
            f"Bermudan's payoff is {payoff.payoff!r}; pass a payoff of the state alone."
        )
    return claim, payoff.decision()


def _claim(payoff: AnyPayoff, model: Model, lapses: bool) -> Claim:
    if not callable(payoff) or isinstance(payoff, type):
        raise TypeError(
            f"payoff is {payoff!r}; pass one such as Call(strike=1.05), or a JAX function of the "
            "state."
        )
    if isinstance(payoff, Claim) and not subclasses.overrides(payoff, "__call__", "integrand"):
        return payoff.bind(model)  # never negative, so nothing lapses
    return Custom(payoff, model, lapses)
